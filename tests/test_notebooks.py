"""Every notebook runs on its own, calls its properties, and is the source of its module."""

import ast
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

from bayessid_nb.foundations.checks import SKIP_PREFIX

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(
    path for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts
)
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def run_in_fresh_kernel(notebook, folder, scratch):
    """Run all cells, and return the reasons that they gave for skipping."""
    # With no folders to search, "python3" is this interpreter and not one that the user registered.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    if os.name == "posix":
        # Kernels that start side by side can pick the same TCP port.
        kernel.transport, kernel.connection_file = "ipc", str(scratch / "k.json")
        kernel.ip = str(scratch / "k")
    client = NotebookClient(
        notebook, km=kernel, timeout=900, startup_timeout=180, coalesce_streams=True
    )
    client.execute(cwd=str(folder), cleanup_kc=True)
    printed = [out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", [])]
    lines = "\n".join(printed).splitlines()
    return [line.removeprefix(SKIP_PREFIX) for line in lines if line.startswith(SKIP_PREFIX)]


@pytest.fixture
def scratch(tmp_path_factory):
    """A folder with a short name, since the path of a socket has a length limit."""
    return tmp_path_factory.mktemp("k")


@each_notebook
def test_notebook_runs(path, scratch):
    reasons = run_in_fresh_kernel(nbformat.read(path, 4), path.parent, scratch)
    if reasons:
        pytest.skip("the other cells passed; " + "; ".join(dict.fromkeys(reasons)))


def test_runner_sees_skips_and_errors(scratch):
    def run(source):
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
        return run_in_fresh_kernel(notebook, scratch, scratch)

    assert run(f"print('before'); print('{SKIP_PREFIX}no data')") == ["no data"]
    with pytest.raises(Exception, match="ZeroDivisionError"):
        run("1 / 0")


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
        for cell in nbformat.read(path, 4).cells
        if cell.cell_type == "code" and "given(" in cell.source
        for name in uncalled_properties(cell.source)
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
