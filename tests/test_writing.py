"""No writer replaces a file that is not its own, and a failed write loses nothing."""

import errno
import json
import os
import stat

import numpy as np
import pytest
import scipy.io

import bayessid_nb as bs
from bayessid_nb.__main__ import main
from bayessid_nb.commands import identify_command
from bayessid_nb.foundations.systems import random_system, simulate_record

RNG = np.random.default_rng(0)
Y, U = simulate_record(RNG, random_system(RNG, 1, 1, 1), 200)
IDENTIFY = "identify log.csv --inputs u0 --outputs y0 --method truncation"


@pytest.fixture(scope="module")
def fit():
    return bs.identify(Y, U, method="truncation")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, fit):
    """A working folder with a saved fit, and a log in three formats."""
    monkeypatch.chdir(tmp_path)
    for name in ("log.csv", "run1.csv"):
        np.savetxt(name, np.c_[U, Y], delimiter=",", header="u0,y0", comments="")
    np.savez("run1.npz", A=Y, header="rig 2")
    scipy.io.savemat("run1.mat", {"A": Y, "u": U, "Ts": 1.0})
    fit.save("fit.npz")
    return tmp_path


def bayessid(line):
    return main(line.split())


@pytest.mark.parametrize("data", ["run1.csv", "run1.npz", "run1.mat"])
def test_data_are_never_replaced(folder, fit, data, monkeypatch, capsys):
    before = (folder / data).read_bytes()
    for write in (
        fit.save,
        fit.model.save_mat,
        lambda to: bs.write_report(to, fit, bs.Record(Y, U)),
    ):
        with pytest.raises(bs.DataError, match=f"{data} exists and is not"):
            write(data)
    monkeypatch.setattr(identify_command, "identify", None)  # The refusal comes before the fit.
    lines = [f"{IDENTIFY} --{flag}" for flag in ("save", "mat", "report")]
    for line in (*lines, "predict fit.npz log.csv --out"):
        assert bayessid(f"{line} {data}") == 2 and "left as it is" in capsys.readouterr().err
    assert (folder / data).read_bytes() == before


def test_each_writer_replaces_its_own_kind_and_an_empty_file(folder):
    for name in ("m.npz", "m.mat", "m.html", "p.csv"):
        (folder / name).touch()
    for _ in range(2):
        assert bayessid(f"{IDENTIFY} --save m.npz --mat m.mat --report m.html") == 0
        assert bayessid("predict m.npz log.csv --out p.csv") == 0
    assert bayessid(f"{IDENTIFY} --save m.mat") == 2


@pytest.mark.skipif(os.name != "posix", reason="modes and links are those of POSIX")
def test_a_link_and_a_mode_are_kept(folder, fit):
    (real := folder / "fit.npz").chmod(0o640)
    (link := folder / "latest.npz").symlink_to(real)
    bs.identify(Y, U, method="truncation", order=3).save(link)
    assert link.is_symlink() and bs.load(real).order == 3 != fit.order
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


def test_a_read_only_folder_is_refused_before_the_fit(folder, monkeypatch, capsys):
    (locked := folder / "locked").mkdir()
    # A mode would not stop an administrator.
    monkeypatch.setattr(os, "access", lambda path, mode: not locked.samefile(path))
    monkeypatch.setattr(identify_command, "identify", None)
    assert bayessid(f"{IDENTIFY} --save locked/m.npz") == 2
    assert "m.npz" in (message := capsys.readouterr().err) and "read-only" in message


def test_a_full_disk_leaves_the_summary_the_old_file_and_the_other_results(
    folder, monkeypatch, capsys
):
    def full(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = (folder / "fit.npz").read_bytes()
    monkeypatch.setattr(np, "savez_compressed", full)
    assert bayessid(f"{IDENTIFY} --json --save fit.npz --mat m.mat") == 2
    printed = capsys.readouterr()
    assert json.loads(printed.out)["samples"] == 200 and "fit.npz: No space left" in printed.err
    assert (folder / "fit.npz").read_bytes() == before and (folder / "m.mat").exists()
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize(
    "change",
    [
        *({"input_names": ["a", "b"]}, {"output_units": ["m", "s"]}, {"output_names": "y"}),
        *(
            {"delays": [1, 2, 3]},
            {"horizon": [5]},
            {"dt": np.inf},
            {"version": 1},
            {"samples": "x"},
        ),
    ],
)
def test_a_header_that_disagrees_with_its_arrays_is_refused(change):
    with np.load("fit.npz") as archive:
        arrays = dict(archive)
    np.savez(
        "bad.npz", **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | change)}
    )
    with pytest.raises(bs.DataError, match=f"damaged.*'{next(iter(change))}' does not agree"):
        bs.load("bad.npz")
