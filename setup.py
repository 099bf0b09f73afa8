"""Build the package from the metadata in settings.ini, which nbdev reads too."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
parser = ConfigParser(delimiters=["="])
parser.read(HERE / "settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]

extras = {
    name: settings[f"{name}_requirements"].split()
    for name in ("control", "arviz", "parquet", "dask", "uff")
}
extras["all"] = [requirement for group in extras.values() for requirement in group]
extras["dev"] = extras["all"] + settings["dev_requirements"].split()

setup(
    name=settings["lib_name"],
    version=settings["version"],
    description=settings["description"],
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    author=settings["author"],
    keywords=settings["keywords"],
    license="Apache-2.0",
    python_requires=f">={settings['min_python']}",
    # `book` only builds the site, from a clone.
    packages=find_packages(include=["bayessid_nb*"], exclude=["bayessid_nb.book"]),
    package_data={"bayessid_nb": ["py.typed"]},
    install_requires=settings["requirements"].split(),
    extras_require=extras,
    entry_points={
        "console_scripts": settings["console_scripts"].split(),
        "nbdev": ["bayessid_nb=bayessid_nb._modidx:d"],
    },
)
