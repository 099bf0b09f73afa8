"""The book holds together: links, citations, alternative texts and examples. Nothing is built."""

import ast
import inspect
import json
import re
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.book.site import api_page, heading, members, public_names
from bayessid_nb.identification.identify import METHODS

ROOT = Path(__file__).parents[1]
NBS = ROOT / "nbs"
API = NBS / "B_reference" / "01_api.ipynb"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
BUILT_WITH_THE_SITE = [NBS / "sample_report.html"]
DEVELOPMENT = ["hypothesis", "pytest", "nbdev", "execnb", "fastcore", "h5py", "polars", "xarray"]


@cache
def cells(path):
    found = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell | {"source": "".join(cell["source"])} for cell in found]


def outputs(cell, kind):
    return ["".join(o["data"][kind]) for o in cell.get("outputs", []) if kind in o.get("data", {})]


@cache
def markdown(path):
    """All the Markdown that a page shows, without blocks of code."""
    if path.suffix == ".md":
        parts = [path.read_text(encoding="utf-8")]
    else:
        parts = [cell["source"] for cell in cells(path) if cell["cell_type"] == "markdown"]
        shown = [text for cell in cells(path) for text in outputs(cell, "text/markdown")]
        parts += [api_page(bs)] if path == API else shown
    return re.sub(r"(?ms)^```.*?^```", "", "\n\n".join(parts))


def anchors(path):
    """The identifiers that Pandoc gives to the headings."""
    titles = re.findall(r"(?m)^#+ (.*)", markdown(path))
    words = [re.sub(r"[^\w .-]", "", title.lower()).split() for title in titles]
    automatic = {re.sub(r"^[^a-z]+", "", "-".join(parts)) for parts in words}
    return automatic | set(re.findall(r"\{#([\w.-]+)", markdown(path)))


def dead_links(path):
    prose = re.sub(r"(?s)\$\$.*?\$\$|\$[^$\n]+\$|`[^`\n]*`", "x", markdown(path))
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = (path.parent / name).resolve() if name else path
        if target in BUILT_WITH_THE_SITE:
            continue
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield f"{path.parent.name}/{path.name}: {link}"


def test_the_check_of_links_sees_lost_files_and_headings(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## The `end`, at last\n[a](#the-end-at-last) [b](#lost) ![c](lost.png)")
    assert [fault.split()[-1] for fault in dead_links(page)] == ["#lost", "lost.png"]


def test_links_between_notebooks_resolve():
    dead = [fault for path in NOTEBOOKS for fault in dead_links(path)]
    assert not dead, "\n".join(dead)


def test_links_of_the_readme_resolve():
    assert "](nbs/" in markdown(ROOT / "README.md")
    assert not list(dead_links(ROOT / "README.md"))


def test_no_two_pages_share_a_title():
    pages = defaultdict(list)
    for path in NOTEBOOKS:
        pages[heading(path)[0].casefold()].append(path.relative_to(NBS).as_posix())
    assert not [paths for paths in pages.values() if len(paths) > 1]


def test_no_two_pages_share_an_address():
    """The site drops the number from a notebook's name."""
    addresses = Counter(path.parent / re.sub(r"^\d[^_]*_", "", path.name) for path in NOTEBOOKS)
    assert not [address for address, count in addresses.items() if count > 1]


def test_every_part_has_an_opening_page():
    folders = {path.parent.relative_to(NBS).as_posix() for path in NOTEBOOKS}
    assert not [folder for folder in sorted(folders) if not (NBS / folder / "index.ipynb").exists()]


def test_the_citation_file_has_the_version():
    assert f"\nversion: {bs.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_every_citation_is_in_the_bibliography_once():
    keys = re.findall(r"(?m)^@\w+\{([^,]+),", (NBS / "references.bib").read_text(encoding="utf-8"))
    assert len(keys) == len(set(keys))
    prose = [re.sub(r"`[^`\n]*`", "", markdown(path)) for path in NOTEBOOKS]
    cited = {key for text in prose for key in re.findall(r"(?<!\w)@([a-z]\w+)", text)}
    assert cited and not cited - set(keys)


def test_every_figure_has_alternative_text():
    bare = [
        f"{path.parent.name}/{path.name}"
        for path in NOTEBOOKS
        for cell in cells(path)
        if outputs(cell, "image/png") and not re.search(r"(?m)^#\| fig-alt: ", cell["source"])
    ]
    assert not bare, "\n".join(bare)


def test_tutorials_import_nothing_from_the_development_extra():
    pytest.importorskip("control")
    statements = {
        ast.unparse(node)
        for path in NBS.glob("0_tutorials/*.ipynb")
        for cell in cells(path)
        if cell["cell_type"] == "code"
        for node in ast.walk(ast.parse(cell["source"]))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    hide = f"import sys; sys.modules.update(dict.fromkeys({DEVELOPMENT}))"
    subprocess.run([sys.executable, "-c", "\n".join([hide, *sorted(statements)])], check=True)


def documented():
    for name, thing in public_names(bs).items():
        yield name, thing
        if isinstance(thing, type):
            yield from ((f"{name}.{inner}", member) for inner, member in members(thing).items())


def test_every_public_name_has_a_docstring():
    assert not [name for name, thing in documented() if not thing.__doc__]


def entries():
    """The Markdown under each heading of the API page."""
    _, *parts = re.split(r"(?m)^###? (.*)\n", api_page(bs))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def test_every_attribute_is_described():
    bare = [
        f"{name}: {line}"
        for name, text in entries().items()
        for line in text.splitlines()
        if line.startswith("- `") and not re.search(r": \S", line)
    ]
    assert not bare, "\n".join(bare)


def test_every_parameter_of_a_function_or_a_plot_is_described():
    texts = entries()
    bare = [
        f"{name}: {parameter}"
        for name, thing in public_names(bs).items()
        if inspect.isfunction(thing)
        for parameter in inspect.signature(thing).parameters
        if not re.search(rf"(?m)^- [^:\n]*`\**{parameter}`.*: \S", texts[name])
    ]
    assert not bare, "\n".join(bare)


def test_every_method_is_described():
    rows = re.findall(r"(?m)^\| (`\".*?) \| \S", entries()["identify"])
    assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(METHODS)


def test_the_examples_of_the_api_page_run(tmp_path, monkeypatch):
    """Each runs as the page shows it, after the page's first lines, beside a file log.csv."""
    for extra in ("control", "arviz"):
        pytest.importorskip(extra)
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    (lines,) = re.findall(r"(?s)```python\n(.*?)```", "".join(c["source"] for c in cells(API)))
    exec(lines, start := {})
    record, failures = start["record"], []
    table = np.column_stack([record.dt * np.arange(len(record)), record.u, record.y])
    columns = ["t", *record.input_names, *record.output_names]
    pd.DataFrame(table, columns=columns).to_csv("log.csv", index=False)
    example = re.compile(r"(?s)\*\*Example\*\*\s+```python\n(.*?)```")
    examples = {name: example.findall(text) for name, text in entries().items()}
    assert examples["identify"] and examples["mac"]
    for name, blocks in examples.items():
        try:
            exec("".join(blocks), dict(start))
        except Exception as error:
            failures.append(f"{name}: {error!r}")
        plt.close("all")
    assert not failures, "\n".join(failures)


def test_each_figure_of_the_readme_is_on_the_page_that_it_links_to():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    section = text.split("## How good it is")[1].split("\n## ")[0]
    claims = re.findall(r"\]\((\S+)\)\. (.*)", " ".join(section.split()).replace(" - [", "\n["))
    assert len(claims) >= 5
    for page, claim in claims:
        assert claim.replace("’", "'") in " ".join(markdown(ROOT / page).split()), page
