"""`bayessid daisy` on a slice of the real records, and against the table that the book plots."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bayessid_nb.__main__ import main
from bayessid_nb.studies.daisy import NO_DAISY, daisy_present
from bayessid_nb.studies.jobs import read_table

COMMITTED = Path(__file__).parents[1] / "nbs/A_studies/results/daisy.csv.gz"
needs_daisy = pytest.mark.skipif(not daisy_present(), reason=NO_DAISY)


def daisy(out, *words):
    return main(["daisy", "--out", str(out), "--workers", "1", *map(str, words)])


@needs_daisy
def test_a_second_run_reuses_the_jobs_and_workers_change_nothing(tmp_path):
    words = ["--records", "dryer,powerplant", "--alphas", "0.3", "--methods", "gibbs-hankel,sure"]
    assert daisy(tmp_path / "one", *words) == 0
    first = (tmp_path / "one" / "daisy.csv").read_text()
    assert daisy(tmp_path / "one", *words) == 0
    # The table holds CPU times, which a job that ran again would not repeat.
    assert (tmp_path / "one" / "daisy.csv").read_text() == first

    command = [sys.executable, "-m", "bayessid_nb", "daisy", "--workers", "2", *words]
    done = subprocess.run([*command, "--out", tmp_path / "two"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "2/2" in done.stderr or os.environ.get("TQDM_DISABLE")
    one, two = (read_table(tmp_path / name / "daisy.csv") for name in ("one", "two"))
    assert one.drop(columns="cpu_seconds").equals(two.drop(columns="cpu_seconds"))
    for name in ("mean_error.png", "box_plot.png"):
        assert (tmp_path / "two" / name).read_bytes().startswith(b"\x89PNG")


@needs_daisy
def test_methods_can_be_run_apart_and_merged(tmp_path):
    words = ["--records", "dryer", "--alphas", "0,1", "--methods"]
    assert daisy(tmp_path / "both", *words, "hard,soft") == 0
    assert daisy(tmp_path / "apart", *words, "hard") == 0
    assert daisy(tmp_path / "apart", *words, "soft", "--merge", tmp_path / "apart/daisy.csv") == 0
    both, apart = (
        read_table(tmp_path / name / "daisy.csv")
        .drop(columns="cpu_seconds")
        .sort_values(["alpha", "method", "protocol", "route"], ignore_index=True)
        for name in ("both", "apart")
    )
    assert both.equals(apart)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--records", "drier"], "no DaISy record 'drier'"),
        (["--methods", "gibs"], "no method 'gibs'"),
        (["--alphas", "0;1"], "--alphas takes"),
        (["--seeds", "0"], "--seeds must be"),
        (["--alphas", ",".join(map(str, range(31)))], "at most 30 noise levels"),
        (["--merge", __file__], "not a table of this study"),
        (["--records", "dryer"], "does not exist"),
        (["--records", "flutter"], "fails its checksum"),
    ],
)
def test_bad_input_stops_the_command_before_any_job(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BAYESSID_DAISY_DIR", str(tmp_path))
    (tmp_path / "flutter.dat.gz").write_bytes(gzip.compress(b"1 2\n"))
    assert daisy(tmp_path / "out", *words) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@needs_daisy
def test_a_slice_reproduces_the_committed_table(tmp_path):
    words = ["--records", "dryer,heating_system", "--alphas", "0,0.3"]
    assert daisy(tmp_path, *words) == 0
    fresh, stored = (
        read_table(path)
        .query("chosen")
        .set_index(["method", "protocol", "record", "alpha", "seed"])
        for path in (tmp_path / "daisy.csv", COMMITTED)
    )
    assert len(fresh) == 4 * (2 * 9 + 2) and (fresh.error == "").all()
    change = (fresh.one_step / stored.one_step.loc[fresh.index] - 1).abs()
    for method, changes in change.groupby(level="method"):
        # Another BLAS may flip a singular vector, which gives the chain other draws, or stop an
        # optimiser elsewhere. It may also tip one close choice of order or route.
        usual = 0.02 if method.startswith(("gibbs", "kernel", "auto")) else 1e-3
        assert changes.median() < usual and changes.max() < 0.15, (
            f"{method} no longer gives the committed scores. If that is intended, run the study "
            f"again for it, as nbs/A_studies/07_daisy_results.ipynb describes.\n{changes}"
        )
