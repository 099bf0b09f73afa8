"""Install the committed package as users do, outside the checkout, and run it. Needs uv.

From a wheel, an sdist and a git URL, with the required dependencies alone; then on the oldest
Python with the lowest versions of those, and on the newest Python.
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
from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# What is left of the suite without the development tools, which pin their own dependencies.
LIGHT_TESTS = ["test_read.py", "test_command_line.py"]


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
    """The wheel has every module and py.typed, and neither archive has a DaISy record."""
    with zipfile.ZipFile(wheel) as archive, tarfile.open(sdist) as source:
        in_wheel, in_sdist = archive.namelist(), source.getnames()
    modules = {
        path.relative_to(wheel.parents[1]) for path in wheel.parents[1].glob("bayessid_nb/**/*.py")
    }
    if absent := {"bayessid_nb/py.typed", *(path.as_posix() for path in modules)} - set(in_wheel):
        sys.exit(f"The wheel lacks {sorted(absent)}.")
    if data := [name for name in in_wheel + in_sdist if name.endswith((".dat", ".dat.gz"))]:
        sys.exit(f"These data files must not be shipped: {data}.")


def try_install(folder: Path, python: str, requirements: list, example: str) -> Path:
    """Run the demo and the README's code in a new environment. Returns its Python."""
    print(f"== {folder.name}", flush=True)
    folder.mkdir()
    scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
    run("uv", "venv", "--quiet", "--python", python, "env", cwd=folder)
    run("uv", "pip", "install", "--quiet", "--python", "env", *requirements, cwd=folder)
    run(scripts / "bayessid", "demo", cwd=folder, quiet=True)
    run(scripts / "python", "-c", example, cwd=folder, quiet=True)
    return scripts / "python"


def run_light_tests(python: Path, clone: Path) -> None:
    folder = python.parents[2]
    for name in ("conftest.py", *LIGHT_TESTS):
        shutil.copy(clone / "tests" / name, folder)
    run("uv", "pip", "install", "--quiet", "--python", "env", "pytest", cwd=folder)
    without_extras = "not parquet and not UFF"
    run(python, "-m", "pytest", "-q", "-k", without_extras, *LIGHT_TESTS, cwd=folder)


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
        for name, source in {
            "wheel": wheel,
            "sdist": sdist,
            "git": f"git+{clone.as_uri()}",
        }.items():
            try_install(work / name, sys.executable, [source], example)
        # A dependency that has to be compiled does not yet support this Python.
        binary = ["--only-binary", ":all:", wheel]
        if arguments.oldest:
            lowest = ["--resolution", "lowest-direct", *settings["DEFAULT"]["requirements"].split()]
            python = try_install(work / "oldest", arguments.oldest, lowest + binary, example)
            run_light_tests(python, clone)
        if arguments.newest:
            run_light_tests(try_install(work / "newest", arguments.newest, binary, example), clone)


if __name__ == "__main__":
    main()
