"""Build the docs site into _docs/ from the notebooks' saved outputs. Needs Quarto and npm."""

import argparse
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import yaml
from execnb.nbio import read_nb, write_nb
from nbdev.processors import FilterDefaults, add_fold, add_links, add_show_docs, mv_exports

ROOT = Path(__file__).resolve().parents[1]
NBS = ROOT / "nbs"
KATEX = "katex@0.16.22"

# The reading order. Notebooks numbered from 90 on are plumbing, and come last.
SIDEBAR = {
    "Tutorials": ["0_tutorials/*"],
    "Theory": {
        "Models and data": ["1_foundations/[0-8]*"],
        "The paper's method": ["2_subspace/*"],
        "Inference": ["3_inference/*"],
        "The default posterior": ["4_posterior/*"],
        "What to ask of the draws": ["6_analysis/*"],
        "From a record to a fit": ["7_identification/*"],
    },
    "Evidence": ["A_studies/*"],
    "Reference": {
        "": ["B_reference/[0-8]*"],
        "Records and files": ["5_records/*"],
        "Plots and commands": ["8_display/*", "9_commands/*", "1_foundations/9*", "B_reference/9*"],
    },
}


class BookPage(FilterDefaults):
    """A page shows each function's source, so nbdev's rendered signature would only repeat it."""

    def base_procs(self) -> list:
        unwanted = (add_show_docs, add_links, add_fold, mv_exports)
        return [proc for proc in super().base_procs() if proc not in unwanted]


def prepare(page: Path) -> None:
    """Apply nbdev's directives to a copy of a notebook, without running any cell."""
    notebook = read_nb(page)
    notebook.has_docs_ = False
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            # Quarto takes any HTML output for a widget, and would fetch scripts for it.
            if html := output.get("data", {}).get("text/html"):
                output["data"] = {"text/markdown": ["```{=html}\n", *html, "\n```"]}
        if cell.source.startswith("#| exports"):
            cell.source = "#| classes: exported\n" + cell.source
        elif re.fullmatch(r"((import |from |    |\)).*\n+){2,}", cell.source + "\n"):
            cell.source = "#| code-fold: true\n#| code-summary: Imports\n" + cell.source
    BookPage()(notebook)
    write_nb(notebook, page)


def sidebar_entries(section: dict | list, folder: Path) -> list:
    """Quarto's sidebar for a part of `SIDEBAR`. An empty title adds no level."""
    if isinstance(section, list):
        pages = [page for pattern in section for page in sorted(folder.glob(f"{pattern}.ipynb"))]
        return [page.relative_to(folder).as_posix() for page in pages]
    entries = []
    for title, part in section.items():
        if contents := sidebar_entries(part, folder):
            entries += [{"section": title, "contents": contents}] if title else contents
    return entries


def fetch_katex(folder: Path) -> None:
    """Copy KaTeX from npm into the site, so that formulas render with no network."""
    with tempfile.TemporaryDirectory() as scratch:
        npm = shutil.which("npm") or sys.exit("Install npm: it fetches KaTeX for the formulas.")
        subprocess.run([npm, "pack", "--silent", KATEX], cwd=scratch, check=True)
        with tarfile.open(next(Path(scratch).glob("*.tgz"))) as package:
            for member in package:
                name = member.name.removeprefix("package/").removeprefix("dist/")
                if name.endswith(".woff2") or name in ("katex.min.js", "katex.min.css", "LICENSE"):
                    target = folder / ("fonts" if name.endswith(".woff2") else "") / Path(name).name
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(package.extractfile(member).read())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="render only pages with one of these in their path")
    only = parser.parse_args().only
    quarto = shutil.which("quarto") or sys.exit("Install Quarto, from quarto.org or conda-forge.")
    if not (NBS / "katex" / "katex.min.js").exists():
        fetch_katex(NBS / "katex")
    pages = ROOT / "_proc"
    shutil.rmtree(pages, ignore_errors=True)
    shutil.copytree(NBS, pages, ignore=shutil.ignore_patterns(".*"))
    for page in sorted(pages.rglob("*.ipynb")):
        if only and not any(part in page.relative_to(pages).as_posix() for part in only):
            page.unlink()
        else:
            prepare(page)
    start = [{"text": "Start here", "href": page.name} for page in pages.glob("index.ipynb")]
    sidebar = {"website": {"sidebar": {"contents": start + sidebar_entries(SIDEBAR, pages)}}}
    (pages / "sidebar.yml").write_text(yaml.safe_dump(sidebar, sort_keys=False))
    subprocess.run([quarto, "render"], cwd=pages, check=True)
    shutil.rmtree(ROOT / "_docs", ignore_errors=True)
    shutil.move(pages / "_docs", ROOT / "_docs")
    print("To read the site: python -m http.server --bind 127.0.0.1 --directory _docs")


if __name__ == "__main__":
    main()
