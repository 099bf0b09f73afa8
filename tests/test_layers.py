"""Imports point down the layers, and the package is light to import."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "bayessid_nb"
NUMERICAL = [
    *("foundations", "subspace", "inference", "noise", "proposals"),
    *("families", "instruments", "estimator"),
]
TOOLS = ["records", "analysis", "identification", "display", "commands"]
LAYERS = [*NUMERICAL, *TOOLS, "studies", "book"]
HEAVY = [
    *("scipy.signal", "scipy.stats", "scipy.io", "scipy.optimize", "scipy.ndimage"),
    *("pandas", "matplotlib", "joblib", "tqdm"),
    *("openpyxl", "pyarrow", "control", "arviz", "dask", "hypothesis", "IPython", "nbdev"),
]


def imports(source, package):
    """Every name that a module imports, in full, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def dotted(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


@cache
def layer_imports(layer):
    return [
        (dotted(path), name)
        for path in sorted((PACKAGE / layer).rglob("*.py"))
        for name in imports(path.read_text(encoding="utf-8"), f"bayessid_nb.{dotted(path.parent)}")
    ]


def points_up(layer, name):
    """Whether `layer` may not import `name`. The top-level package sits above every layer."""
    package, _, rest = name.partition(".")
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
    return package == "bayessid_nb" and rest.split(".")[0] not in allowed


def test_the_check_sees_lazy_and_relative_imports():
    source = "from ..subspace import a\ndef f():\n from ..display.b import c\n import bayessid_nb"
    found = [n for n in imports(source, "bayessid_nb.subspace") if points_up("subspace", n)]
    assert found == ["bayessid_nb.display.b.c", "bayessid_nb"]


def test_every_module_is_in_a_layer():
    folders = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")}
    assert folders <= set(LAYERS)
    assert {path.stem for path in PACKAGE.glob("*.py")} <= {"__init__", "__main__", "_modidx"}


def test_imports_point_down():
    upward = [
        f"{module} imports {name}"
        for layer in LAYERS
        for module, name in layer_imports(layer)
        if points_up(layer, name)
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    modules = {dotted(path) for path in PACKAGE.glob("*/**/*.py")}
    graph = TopologicalSorter()
    for layer in LAYERS:
        for module, name in layer_imports(layer):
            if (other := ".".join(name.split(".")[1:-1])) in modules:
                graph.add(module, other)
    order = list(graph.static_order())  # A circle raises a CycleError, which names it.
    assert order.index("foundations.model") < order.index("identification.fit")


def test_numerical_code_imports_neither_pandas_nor_matplotlib():
    found = [
        f"{module} imports {name}"
        for layer in NUMERICAL
        for module, name in layer_imports(layer)
        if name.split(".")[0] in ("pandas", "matplotlib") and module != "foundations.checks"
    ]
    assert not found


def test_import_loads_no_heavy_package():
    script = "import sys, bayessid_nb; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "bayessid_nb" in loaded
    assert not set(HEAVY) & set(loaded)
