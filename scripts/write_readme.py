"""Write README.md and its figures from nbs/index.ipynb, or check that they match it."""

import argparse
import base64
import re
import sys
from pathlib import Path

import nbformat

ROOT = Path(__file__).resolve().parents[1]
WARNING = "<!-- Written from nbs/index.ipynb by scripts/write_readme.py. Edit the notebook. -->"


def readme_files() -> dict[str, bytes]:
    """The content of the README and of each figure, by path from the root."""
    blocks, files = [WARNING], {}
    for cell in nbformat.read(ROOT / "nbs" / "index.ipynb", 4).cells:
        directives = " ".join(re.findall(r"^#\|.*", cell.source, re.MULTILINE))
        if cell.cell_type == "markdown":
            # Relative links start from nbs/ in the notebook, and from the root in the README.
            linked = re.sub(r"\]\((?![a-z]+:|#)", "](nbs/", cell.source)
            blocks.append(linked.replace("](nbs/../", "]("))
        elif cell.cell_type == "code" and not re.search(r"hide|export|include: false", directives):
            if "echo: false" not in directives:
                code = re.sub(r"^#\|.*\n", "", cell.source, flags=re.MULTILINE)
                blocks.append(f"```python\n{code}\n```")
            if "output: false" not in directives:
                blocks += [shown(output, files) for output in cell.outputs]
    return files | {"README.md": ("\n\n".join(blocks) + "\n").encode()}


def shown(output: dict, files: dict[str, bytes]) -> str:
    """One output of a cell as Markdown. A figure is added to `files`."""
    data = output.get("data", {})
    if "image/png" in data:
        name = f"nbs/figures/readme_{len(files) + 1}.png"
        files[name] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({name})"
    text = output.get("text") or data.get("text/plain", "")
    return data.get("text/markdown") or f"```text\n{text.rstrip()}\n```"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if out of date")
    check = parser.parse_args().check
    for name, content in readme_files().items():
        path = ROOT / name
        if not check:
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        elif not path.exists() or path.read_bytes() != content:
            sys.exit(f"{name} does not match nbs/index.ipynb. Run python scripts/write_readme.py.")


if __name__ == "__main__":
    main()
