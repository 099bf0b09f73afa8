"""Every notebook runs on its own, calls its properties, and is the source of its module."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from notebook_runner import NotebookError, run_notebook

from bayessid_nb.foundations.checks import SKIP_PREFIX

ROOT = Path(__file__).parents[1]
NBS = ROOT / "nbs"
HOME = NBS / "index.ipynb"  # It runs in a real kernel, and the others in a quicker stand-in.
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


def skips(sources, folder, scratch):
    """Run all cells, and return the reasons that they gave for skipping."""
    lines = run_notebook(sources, folder, scratch).splitlines()
    return [line.removeprefix(SKIP_PREFIX) for line in lines if line.startswith(SKIP_PREFIX)]


@pytest.fixture
def scratch(tmp_path_factory):
    """A folder with a short name, since the path of a socket has a length limit."""
    return tmp_path_factory.mktemp("k")


@pytest.mark.parametrize(
    "path",
    [path for path in NOTEBOOKS if path != HOME],
    ids=lambda path: path.relative_to(NBS).with_suffix("").as_posix(),
)
def test_notebook_runs(path, scratch):
    if reasons := skips(code_cells(path), path.parent, scratch):
        pytest.skip("the other cells passed; " + "; ".join(dict.fromkeys(reasons)))


def test_runner_sees_skips(scratch):
    assert skips([f"print('before'); print('{SKIP_PREFIX}no data')"], NBS, scratch) == ["no data"]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("1 +", "SyntaxError"),
        ("raise SystemExit", "SystemExit"),
        ("import os; os._exit(0)", "died"),
        (r"import matplotlib.pyplot as plt; plt.title(r'$\unknown$')", "Unknown symbol"),
    ],
)
def test_runner_sees_errors(scratch, source, cause):
    with pytest.raises(NotebookError, match=cause):
        run_notebook(["first = 1", source, "last = 1"], scratch, scratch)


def test_notebooks_leave_nothing_to_the_next(scratch):
    marks = "hasattr(np, 'mark'), 'MARK' in os.environ, 'mark' in globals()"
    look = f"import os, numpy as np; print({marks})"
    leave = "np.mark = os.environ['MARK'] = mark = 'x'"
    for _ in range(2):
        printed = run_notebook([look, leave, look], scratch, scratch)
        assert printed == "False False False\nTrue True True\n"


def test_notebooks_are_valid():
    for path in NOTEBOOKS:
        nbformat.validate(json.loads(path.read_text(encoding="utf-8")))


def test_the_home_page_runs_in_a_real_kernel(scratch):
    # With no folders to search, "python3" is this interpreter and not one that the user registered.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    if os.name == "posix":
        # Kernels that start side by side can pick the same TCP port.
        kernel.transport, kernel.connection_file = "ipc", str(scratch / "k.json")
        kernel.ip = str(scratch / "k")
    notebook = nbformat.read(HOME, 4)
    client = NotebookClient(notebook, km=kernel, timeout=900, startup_timeout=180)
    client.execute(cwd=str(NBS), cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def uncalled_properties(source):
    """The functions under `@given` in one cell that the cell never calls."""
    nodes = list(ast.walk(ast.parse(source)))
    called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    return [
        node.name
        for node in nodes
        if isinstance(node, ast.FunctionDef)
        and any("given(" in ast.unparse(decorator) for decorator in node.decorator_list)
        and node.name not in called
    ]


def test_every_property_is_called():
    forgotten = "@given(seeds)\ndef test_it(seed): ...\n"
    assert uncalled_properties(forgotten) == ["test_it"]
    assert uncalled_properties(forgotten + "test_it()") == []
    uncalled = [
        f"{path.name}: {name}"
        for path in NOTEBOOKS
        for source in code_cells(path)
        if "given(" in source
        for name in uncalled_properties(source)
    ]
    assert not uncalled


def modules(root):
    files = (root / "bayessid_nb").rglob("*.py")
    return {path.relative_to(root).as_posix(): path.read_text(encoding="utf-8") for path in files}


def test_package_is_a_fresh_export(tmp_path):
    shutil.copy(ROOT / "settings.ini", tmp_path)
    for path in NOTEBOOKS:
        copy = tmp_path / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    export = "from nbdev.doclinks import nbdev_export; nbdev_export.__wrapped__()"
    subprocess.run([sys.executable, "-c", export], cwd=tmp_path, check=True)
    fresh, committed = modules(tmp_path), modules(ROOT)
    if "bayessid_nb/_modidx.py" not in committed:
        del fresh["bayessid_nb/_modidx.py"]
    stale = sorted(name for name in fresh | committed if fresh.get(name) != committed.get(name))
    assert not stale, "Edit the notebooks, never the modules, and then run nbdev_export."


def test_skips_can_be_forbidden(tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_body.py").write_text("import pytest\ndef test_it(): pytest.skip('why')")
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('absent_package')")

    def run(forbid):
        command = [sys.executable, "-m", "pytest", "-n1", "--continue-on-collection-errors"]
        environment = os.environ | {"BAYESSID_FORBID_SKIPS": forbid}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    allowed, forbidden = run("0"), run("1")
    assert allowed.returncode == 0 and "2 skipped" in allowed.stdout
    assert forbidden.returncode == 1 and "1 failed, 1 error" in forbidden.stdout
