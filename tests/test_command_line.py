"""The command line, as a user meets it: results on stdout, remarks on stderr, no traceback."""

import csv
import dataclasses
import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io

import bayessid_nb as bs
from bayessid_nb.__main__ import STUDIES, TOOLS, main
from bayessid_nb.commands import identify_command
from bayessid_nb.commands.demo import demo_plant, demo_record
from bayessid_nb.identification.comparison import compare
from bayessid_nb.identification.fit import load
from bayessid_nb.identification.identify import identify

RECORD, FRESH = demo_record(400), demo_record(200, seed=1)
NAMES = [*RECORD.input_names, *RECORD.output_names]
COLUMNS = "--inputs heater,valve --outputs temperature,flow"
QUICK = "--method truncation --order 4"


def frame(record, names=NAMES):
    time = pd.Index(record.dt * np.arange(len(record)), name="t")
    return pd.DataFrame(np.c_[record.u, record.y], time, names)


@pytest.fixture
def bayessid(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds log.csv and fresh.csv. Gives its stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESSID_TRACEBACK", "1")
    frame(RECORD).to_csv("log.csv")
    frame(FRESH).to_csv("fresh.csv")

    def run(line, status=0):
        code = main(line.split())
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def assert_same_model(answer, model):
    for name in ("A", "B", "C", "D", "K", "noise_cov", "u_offset", "y_offset"):
        np.testing.assert_allclose(answer[name], getattr(model, name), rtol=1e-6, atol=1e-9)


def test_demo_is_close_to_the_truth(bayessid):
    gains = [line.split() for line in bayessid("demo").out.splitlines() if "gain from" in line]
    true, found = np.array([words[5:7] for words in gains], dtype=float).T
    np.testing.assert_allclose(true, demo_plant().impulse(500).sum(axis=0).ravel(), atol=1e-3)
    np.testing.assert_allclose(found, true, atol=0.25)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--method kernel --horizon 8,6 --seed 3",
            {"method": "kernel", "horizon": (8, 6), "seed": 3},
        ),
        (
            "--method gibbs --order 4 --horizon 6 --variant hankel --sweeps 20",
            {"method": "gibbs", "order": 4, "horizon": 6, "variant": "hankel", "sweeps": 20},
        ),
    ],
)
def test_json_is_the_model_that_python_gives(bayessid, flags, options):
    answer = json.loads(bayessid(f"identify log.csv {COLUMNS} --time t --json {flags}").out)
    model = identify(RECORD, **options).model
    assert_same_model(answer, model)
    assert (answer["order"], answer["dt"]) == (model.order, 0.5)
    assert answer["inputs"] + answer["outputs"] == NAMES


def test_flags_for_what_is_known_and_for_frequencies(bayessid, monkeypatch):
    asked = {}

    def recorded(records, **options):
        asked.update(options)
        return identify(records, method="truncation", order=4)

    monkeypatch.setattr(identify_command, "identify", recorded)
    facts = (
        "--gain flow,valve=0: --gain 0,0=-2 --dead-time flow,valve=1:3 --unconnected flow,heater"
    )
    bayessid(
        f"identify log.csv {COLUMNS} {facts} --integrating flow --no-at-rest --frequencies 0:0.4"
    )
    gains, delays = {("flow", "valve"): (0, None), (0, 0): -2}, {("flow", "valve"): (1, 3)}
    expected = bs.Known(
        at_rest=False,
        integrating=["flow"],
        dead_time=delays,
        unconnected=[("flow", "heater")],
        gain=gains,
    )
    assert vars(asked["known"]) == vars(expected) and asked["frequencies"] == (0, 0.4)
    assert {field.name for field in dataclasses.fields(bs.Known)} == set(
        identify_command.KNOWN_FLAGS
    )
    switches = "--connected all --no-oscillatory --linear --no-offset --no-drift"
    bayessid(f"identify log.csv {COLUMNS} {switches}")
    expected = bs.Known(connected="all", oscillatory=False, linear=True, offset=False, drift=False)
    assert vars(asked["known"]) == vars(expected)


def test_a_model_that_counts_rows_takes_a_log_with_times(bayessid):
    bayessid(f"identify log.csv {COLUMNS} {QUICK} --no-time --save m.npz")
    assert len(bayessid("predict m.npz fresh.csv").out.splitlines()) == len(FRESH) + 1


def test_messy_and_bare_files_give_the_clean_model(bayessid, tmp_path):
    model = identify(RECORD, method="truncation", order=4).model
    messy = "Kühler\n\n" + frame(RECORD).to_csv(sep=";", decimal=",") + "Total;1;2;3;4\n"
    (tmp_path / "messy.csv").write_bytes(messy.encode("utf-16"))
    printed = bayessid(f"identify messy.csv {COLUMNS} --time t --json {QUICK}")
    assert_same_model(json.loads(printed.out), model)
    assert "footer" in printed.err
    with gzip.open("bare.dat.gz", "wt") as file:
        np.savetxt(file, frame(RECORD))
    printed = bayessid(f"identify bare.dat.gz --inputs 0,1 --outputs 2-3 --dt 2 --json {QUICK}")
    assert_same_model(answer := json.loads(printed.out), model)
    assert answer["dt"] == 2


def test_several_files_are_several_experiments(bayessid):
    answer = json.loads(bayessid(f"identify log.csv fresh.csv {COLUMNS} --json {QUICK}").out)
    assert_same_model(answer, identify([RECORD, FRESH], method="truncation", order=4).model)


def test_outputs_only(bayessid):
    answer = json.loads(
        bayessid(f"identify log.csv --outputs flow --json {QUICK} --save m.npz").out
    )
    assert (answer["inputs"], answer["B"]) == ([], [[]] * 4)
    assert len(bayessid("predict m.npz fresh.csv").out.splitlines()) == len(FRESH) + 1
    assert "no inputs" in bayessid("predict m.npz fresh.csv --simulate", 2).err


def test_validation_file_is_scored_and_not_fitted(bayessid):
    line = f"identify log.csv {COLUMNS} --time t {QUICK} --validate fresh.csv --mat m.mat"
    fit, answer = identify(RECORD, method="truncation", order=4), bayessid(f"{line} --json").out
    assert_same_model(answer := json.loads(answer), fit.model)
    np.testing.assert_allclose(answer["validation"]["simulation"], compare(fit, FRESH).fit_percent)
    np.testing.assert_array_equal(scipy.io.loadmat("m.mat")["A"], answer["A"])
    assert str(compare(fit, FRESH)) in bayessid(line).out


@pytest.mark.parametrize("files", ["log.csv", "log.csv fresh.csv", "log.csv --validate fresh.csv"])
def test_report(bayessid, tmp_path, files):
    printed = bayessid(f"identify {files} {COLUMNS} {QUICK} --json --report page.html")
    assert json.loads(printed.out)["order"] == 4
    assert "temperature" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_predict(bayessid):
    bayessid(f"identify log.csv {COLUMNS} --time t --method gibbs --sweeps 20 --save m.npz")
    fit = load("m.npz")
    frame(FRESH).iloc[:, ::-1].to_csv("reversed.csv")
    assert not bayessid("predict m.npz reversed.csv --time t --ahead 3 --out p.csv").out
    table, band = pd.read_csv("p.csv"), fit.predict(FRESH, ahead=3)
    parts = {
        "measured": FRESH.y,
        "predicted": band.center,
        "lower": band.lower,
        "upper": band.upper,
    }
    for part, expected in parts.items():
        np.testing.assert_allclose(table[[f"{part} temperature", f"{part} flow"]], expected)

    bayessid("predict m.npz fresh.csv --simulate --out p.csv")
    np.testing.assert_allclose(
        pd.read_csv("p.csv").filter(like="sim"), compare(fit, FRESH).predicted
    )
    frame(FRESH)[["heater", "valve"]].to_csv("plan.csv")
    bayessid("predict m.npz plan.csv --simulate --out p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").iloc[:, 1:], fit.model.simulate(FRESH.u))
    assert "--simulate" in bayessid("predict m.npz plan.csv", 2).err
    frame(FRESH).iloc[::2].to_csv("slow.csv")
    assert "dt = 1" in bayessid("predict m.npz slow.csv --time t", 2).err


def test_names_stay_text_in_a_spreadsheet(bayessid):
    frame(RECORD, ["a", "b", "=1+1", '@x,"y"']).to_csv("odd.csv")
    bayessid(f"identify odd.csv --inputs 1,2 --outputs 3,4 {QUICK} --save m.npz")
    headings = next(csv.reader(bayessid("predict m.npz odd.csv").out.splitlines()))
    assert len(headings) == 9 and all(heading[0].isalpha() for heading in headings)
    assert {"predicted =1+1", 'predicted @x,"y"'} < set(headings)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("identfy log.csv", "invalid choice"),
        ("identify", "FILE"),
        ("identify log.csv", "The columns are 0 't', 1 'heater'"),
        ("identify absent.csv --outputs 0", "No such file"),
        ("identify log.csv --outputs flw", "Did you mean 'flow'"),
        ("identify log.csv --outputs flow --method gibs", "gibbs"),
        ("identify log.csv --outputs flow --order four", "--order"),
        ("identify log.csv --outputs flow --order -1", "order"),
        ("identify log.csv --outputs flow --horizon 1,2,3", "horizon"),
        ("identify log.csv --outputs flow --dt 0", "dt"),
        ("identify log.csv --outputs flow --seed -1", "seed"),
        ("identify log.csv --outputs flow --encoding klingon", "klingon"),
        ("identify log.csv --outputs flow --save absent/m.npz", "no folder"),
        ("identify log.csv --outputs flow --report log.csv", "would replace"),
        ("identify log.csv --outputs flow --validate log.csv", "fitted too"),
        ("identify log.csv --outputs flow --gain flow=2", "like level,valve=2"),
        ("predict absent.npz log.csv", "absent.npz"),
        ("predict fresh.csv log.csv", "fresh.csv"),
        ("demo --samples 3", "samples"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(bayessid, line, message):
    printed = bayessid(line, status=2)
    assert not printed.out
    assert printed.err.count("\n") == 1 and message in printed.err


def help_of(capsys, *words):
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", [*TOOLS, "study"])
def test_every_command_has_help(command, capsys):
    assert f"usage: bayessid {command}" in help_of(capsys, command)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_is_listed_in_its_group_and_also_runs_without_it(name, capsys):
    assert name in help_of(capsys, "study") and name not in help_of(capsys)
    assert "--out" in help_of(capsys, name) == help_of(capsys, "study", name)


@pytest.mark.parametrize(
    "line",
    [
        *(f"{name} --systems" for name in ("risk", "convergence", "coverage")),
        *("ablation --seeds", "daisy --seeds", "benchmark --threads", "structures --records"),
    ],
)
def test_a_huge_study_is_refused_with_the_limit_that_its_help_states(line, capsys):
    assert main(["study", *line.split(), str(10**12)]) == 2
    limit = capsys.readouterr().err.split("from 1 to ")[1].split(",")[0]
    assert f"(at most {limit}" in " ".join(help_of(capsys, line.split()[0]).split())


def test_as_a_process_on_an_ascii_terminal(tmp_path):
    frame(RECORD, ["a", "b", "Kühler °C", "流量"]).to_csv(tmp_path / "log.csv")
    command = [sys.executable, "-m", "bayessid_nb", "identify", tmp_path / "log.csv"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    for columns, status in (("3,4", 0), ("9", 2)):
        words = [*command, "--outputs", columns, *QUICK.split()]
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert done.returncode == status and "Traceback" not in done.stderr
        assert "K\\xfchler" in done.stdout + done.stderr


def test_preparing_a_record_matches_python(bayessid):
    wrapped = frame(RECORD).assign(flow=RECORD.y[:, 1] % 50)
    wrapped.to_csv("log.csv")
    steps = "--time t --start 10 --stop 190 --unwrap 4=50 --resample 1 --detrend"
    printed = bayessid(
        f"identify log.csv --inputs 1-2 --outputs 3-4 {steps} {QUICK} --json --save m.npz"
    )
    record = RECORD.select(10, 190).resample(1).detrend()
    assert_same_model(json.loads(printed.out), identify(record, method="truncation", order=4).model)
    rows = list(
        csv.reader(
            bayessid(f"predict m.npz log.csv {steps.replace('4=', 'flow=')}").out.splitlines()
        )
    )
    np.testing.assert_allclose(
        np.array(rows[1:], float)[:, :2], np.c_[10:190, record.y[:, 0]], atol=1e-9
    )
    assert "no channel 'shaft'" in bayessid(f"identify log.csv {COLUMNS} --unwrap shaft", 2).err
