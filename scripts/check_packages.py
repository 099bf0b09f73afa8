"""Install the committed package as users do, outside the checkout, and run it. Needs uv.

From a wheel, an sdist and a git URL, with the required dependencies alone; then on the oldest
Python with the lowest stated versions of those and of the extras, and on the newest Python.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Mapping
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# What is left of the suite without the development tools, which pin their own dependencies.
LIGHT_TESTS = ["test_read.py", "test_command_line.py"]
# These reach the extras, and the numerical code's calls of LAPACK.
LOWEST_TESTS = [*LIGHT_TESTS, "test_chain.py", "test_export.py"]
EXTRAS = ("control", "arviz", "parquet", "dask", "uff")


def run(*command: object, cwd: Path, quiet: bool = False) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(
        [str(part) for part in command],
        cwd=cwd,
        env=environment | {"MPLBACKEND": "Agg"},
        stdout=subprocess.DEVNULL if quiet else None,
        check=True,
    )


def check_contents(wheel: Path, sdist: Path) -> None:
    """The wheel has py.typed and every module but the site's. No archive has a DaISy record."""
    with zipfile.ZipFile(wheel) as archive, tarfile.open(sdist) as source:
        in_wheel, in_sdist = archive.namelist(), source.getnames()
    clone = wheel.parents[1]
    modules = {path.relative_to(clone).as_posix() for path in clone.glob("bayessid_nb/**/*.py")}
    book = {name for name in modules if name.startswith("bayessid_nb/book/")}
    if absent := {"bayessid_nb/py.typed", *(modules - book)} - set(in_wheel):
        sys.exit(f"The wheel lacks {sorted(absent)}.")
    if book & set(in_wheel):
        sys.exit("The wheel holds bayessid_nb.book, which only builds the site.")
    if data := [name for name in in_wheel + in_sdist if name.endswith((".dat", ".dat.gz"))]:
        sys.exit(f"These data files must not be shipped: {data}.")


def new_environment(folder: Path, python: str) -> Path:
    """The folder of the programs of an empty environment."""
    print(f"== {folder.name}", flush=True)
    folder.mkdir()
    run("uv", "venv", "--quiet", "--python", python, "env", cwd=folder)
    return folder / "env" / ("Scripts" if os.name == "nt" else "bin")


def install(scripts: Path, *requirements: object) -> None:
    run("uv", "pip", "install", "--quiet", "--python", "env", *requirements, cwd=scripts.parents[1])


def run_demo(scripts: Path, example: str = "") -> None:
    """Run the demo, and the README's code if it is given."""
    run(scripts / "bayessid", "demo", cwd=scripts.parents[1], quiet=True)
    if example:
        run(scripts / "python", "-c", example, cwd=scripts.parents[1], quiet=True)


def run_tests(scripts: Path, clone: Path, *arguments: str) -> None:
    """Run a copy of the tests, beside which there is no package but the installed one."""
    tests = scripts.parents[1] / "tests"
    shutil.copytree(clone / "tests", tests)
    install(scripts, "pytest")
    run(scripts / "python", "-m", "pytest", "-q", *arguments, cwd=tests)


def lowest(settings: Mapping[str, str]) -> list[str]:
    """Each `name>=1.2` of the package and its extras as `name==1.2.*`."""
    keys = ["requirements", *(f"{extra}_requirements" for extra in EXTRAS)]
    stated = [requirement for key in keys for requirement in settings[key].split()]
    if unbounded := [requirement for requirement in stated if ">=" not in requirement]:
        sys.exit(f"settings.ini states no lowest version of {unbounded}.")
    return [requirement.replace(">=", "==") + ".*" for requirement in stated]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--oldest", metavar="PYTHON", help="path of the oldest Python supported")
    parser.add_argument("--newest", metavar="PYTHON", help="path of the newest Python supported")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        run("git", "clone", "--quiet", ROOT, clone := work / "clone", cwd=work)
        settings = ConfigParser(delimiters=["="])
        settings.read(clone / "settings.ini", encoding="utf-8")
        readme = (clone / "README.md").read_text(encoding="utf-8")
        example = "\n".join(
            re.findall(r"^``` ?python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)
        )
        if not example:
            sys.exit("README.md has no Python example to run.")
        run("uv", "build", "--quiet", cwd=clone)
        (wheel,), (sdist,) = clone.glob("dist/*.whl"), clone.glob("dist/*.tar.gz")
        check_contents(wheel, sdist)
        # One environment serves all three, so that the dependencies are compiled once.
        scripts = new_environment(work / "installed", sys.executable)
        for source in (wheel, sdist, f"git+{clone.as_uri()}"):
            install(scripts, "--reinstall-package", "bayessid_nb", source)
            run_demo(scripts, example if source == wheel else "")
        # A dependency that has to be compiled does not yet support this Python.
        binary = ["--only-binary", ":all:", wheel]
        if arguments.oldest:
            scripts = new_environment(work / "oldest", arguments.oldest)
            install(scripts, "--resolution", "lowest-direct", *lowest(settings["DEFAULT"]), *binary)
            run_demo(scripts, example)
            run_tests(scripts, clone, *LOWEST_TESTS)
        if arguments.newest:
            scripts = new_environment(work / "newest", arguments.newest)
            install(scripts, *binary)
            run_demo(scripts, example)
            run_tests(scripts, clone, "-k", "not parquet and not UFF", *LIGHT_TESTS)


if __name__ == "__main__":
    main()
