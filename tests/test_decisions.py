"""What an engineer asks of a fit: its figures, a verdict, a tuning, a test, and what changed."""

import html
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.__main__ import main
from bayessid_nb.commands.identify_command import describe

HEATER = Path(os.environ.get("BAYESSID_RECORDS_DIR", "unset")) / "tests" / "tclab_step_test.xlsx"
POLE, DELAY, DT = np.exp(-1 / 20), 4, 0.5


def loop_log(seed, gain=1.0, noise=0.02):
    """A lag after a dead time, under a PI controller whose set point moves."""
    rng = np.random.default_rng(seed)
    b, a = np.r_[np.zeros(DELAY + 1), gain * (1 - POLE)], [1, -POLE]
    law, disturbance = [1.05, -1], lfilter([noise], [1, -0.8], rng.standard_normal(800))
    closed = np.convolve(law, b)
    closed[:3] += np.convolve([1, -1], a)
    target = np.repeat([0, 1, -1, 0.5, 0, -1, 1, 0], 100)
    u = lfilter(np.convolve(law, a), closed, target - disturbance)
    return lfilter(b, a, u) + disturbance, u


@pytest.fixture(scope="module")
def fit():
    return bs.identify(*loop_log(0), dt=DT, feedthrough=False)


@pytest.mark.skipif(not HEATER.is_file(), reason="BAYESSID_RECORDS_DIR is not set")
def test_the_heater_board_has_its_known_figures():
    fit = bs.identify(bs.read(HEATER, time=0, inputs=[1], outputs=[2]))
    process = fit.process()
    assert 0.30 < process.gain.center.item() < 0.40
    assert 105 < process.time_constant.center.item() < 160
    assert 8 < process.dead_time.center.item() < 25
    assert not any("Poor excitation" in warning for warning in fit.warnings)
    assert fit.model.to_continuous().poles().real.max() < 0


def test_the_figures_are_in_the_summary_and_the_json_in_units_of_time(fit):
    (pair,) = json.loads(json.dumps(describe(fit), allow_nan=False))["process"]
    found = [pair[name] for name in ("gain", "time_constant", "dead_time")]
    np.testing.assert_allclose(found, [1, 20 * DT, DELAY * DT], rtol=0.1)
    assert pair["gain_lower"] < pair["gain"] < pair["gain_upper"]
    assert fit.process().rows()[1][2] in str(fit)


def test_the_margins_of_single_draws_are_python_controls(fit):
    control = pytest.importorskip("control")
    controller, omega = control.tf([20, 2], [10, 0]), np.geomspace(1e-2, 0.99 * np.pi / DT, 600)
    for draw in fit.draws[::50]:
        loop = control.frd(draw.to_control() * controller.sample(DT, "tustin"), omega)
        gain, phase, _, _, crossover, _ = control.stability_margins(loop)
        found = replace(fit, model=draw, draws=()).margins(controller)
        ours = [band.center.item() for band in (found.gain, found.phase, found.delay)]
        np.testing.assert_allclose(ours, [gain, phase, np.radians(phase) / crossover], rtol=1e-3)


def test_an_unchanged_plant_seldom_raises_an_alarm(fit):
    alarms = 0
    for seed in range(1, 13):
        y, u = loop_log(seed, noise=0.01 * (1 + seed % 4))
        y[300 : 300 + seed % 3] = np.nan
        y[500] += 2 * (seed % 2)
        alarms += fit.check(y[seed:] + seed, u[seed:] - 3).changed
    assert alarms <= 1


@pytest.mark.parametrize("gain", [0.8, 1.2])
def test_a_fifth_of_the_gain_is_caught_and_measured(fit, gain):
    for seed in range(1, 4):
        check = fit.check(*loop_log(seed, gain))
        assert check.changed and check.pairs == [("y0", "u0")]
        np.testing.assert_allclose(check.gain_ratio, gain, atol=0.06)


def test_a_log_that_cannot_tell_is_refused(fit):
    y, u = loop_log(1)
    for log, cause in [((y[:20], u[:20]), "too short"), ((y, 0 * u), "No input moves")]:
        with pytest.raises(bs.DataError, match=cause):
            fit.check(*log)


def test_a_fit_without_draws_answers_without_intervals():
    u = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (2, 100)), 6, axis=1)
    noise = 0.02 * np.random.default_rng(1).standard_normal(u.shape)
    y = lfilter([0, 0.1, 0.05], [1, -1.1, 0.25], u) + noise
    fit = bs.identify(y[0], u[0], method="truncation")
    assert fit.process().gain.lower is None and fit.reduce(1).draws == ()
    assert not fit.check(y[1], u[1]).changed and fit.check(1.2 * y[1], u[1]).changed


def test_a_reduced_fit_keeps_gain_and_dead_time_through_a_file(tmp_path):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 100), 6)
    late = np.r_[np.zeros(13), u[:-13]]
    y = lfilter([0.1], [1, -0.95], late) + lfilter([0.1], [1, -0.5], late)
    y += 0.01 * rng.standard_normal(600)
    full = bs.identify(y, u)
    full.reduce(1).save(tmp_path / "small.npz")
    small = bs.load(tmp_path / "small.npz")
    (plant, delays), (_, before) = small.model.without_delays(), full.model.without_delays()
    assert plant.order == 1 and delays == before >= 12 and "What was lost" in small.notes[-1]
    np.testing.assert_allclose(small.dc_gain().upper, full.dc_gain().upper)
    better, worse = bs.compare([full, small], y, u)
    assert better.fit_percent > worse.fit_percent > 70
    assert bs.plots.compare([better, worse]) is not None
    with pytest.raises(bs.DataError, match="only 1 state"):
        small.reduce(2)


def test_a_fit_of_format_version_1_answers():
    old = bs.load(Path(__file__).with_name("fixtures") / "fit_v1.npz")
    np.testing.assert_allclose(old.process().gain.center, old.dc_gain().center)
    np.testing.assert_allclose(old.reduce(0).dc_gain().center, old.dc_gain().center)


def test_a_step_at_the_third_sample_is_good_excitation():
    u = 1.0 * (np.arange(200) >= 3)
    y = lfilter([0, 0.05], [1, -0.95], u) + 0.01 * np.random.default_rng(0).standard_normal(200)
    assert not any("Poor excitation" in warning for warning in bs.identify(y, u).warnings)


def test_a_log_that_barely_moves_cannot_tell(fit):
    rng = np.random.default_rng(0)
    u = 0.01 * np.repeat(rng.choice([-1.0, 1.0], 20), 10)
    y = 0.14 * fit.simulate(u)[:, 0] + lfilter([0.02], [1, -0.8], rng.standard_normal(200))
    check = fit.check(y, u)
    assert check.answer == "cannot tell" and "cannot tell" in repr(check) and not check.changed
    assert fit.check(*loop_log(1)).answer == "unchanged"


@pytest.mark.parametrize("ahead", [None, 3])
def test_a_continuation_sees_no_output_that_it_should_not(fit, ahead):
    y, u = loop_log(1)
    spoilt = np.r_[y[:600], y[600:] + 5]
    true, other = (bs.compare(fit, z, u, ahead, start=600 * DT) for z in (y, spoilt))
    blind = slice(ahead)
    np.testing.assert_array_equal(true.predicted[blind], other.predicted[blind])
    assert len(true.predicted) == 200 and true.fit_percent > 80 and other.fit_percent < 60


def test_no_constant_scores_above_zero():
    y, u = loop_log(1)
    for level in (y[600:].mean(), y.mean(), y[599]):
        flat = bs.Model([[0.0]], [[0.0]], [[0.0]], [[0.0]], [[0.0]], [[1.0]], y_offset=[level])
        assert bs.compare(flat, y, u, start=600).fit_percent < 1e-9


def test_the_verdict_is_one_and_survives_a_file(fit, tmp_path):
    own = bs.Record(*loop_log(0), dt=DT)
    fit.save(tmp_path / "fit.npz")
    loaded = bs.load(tmp_path / "fit.npz")
    assert loaded.verdict() == fit.verdict() and str(fit).endswith(repr(fit.verdict()))
    assert loaded._rows_seen(own) == len(own) and not fit.verdict().validated
    sound, worn = (loaded.verdict(loop_log(1, gain)) for gain in (1, 2.5))
    assert (sound.grade, worn.grade, worn.validated) == ("good", "bad", True)
    page = bs.write_report(tmp_path / "page.html", fit, own, bs.Record(*loop_log(1, 2.5), dt=DT))
    text = html.unescape(page.read_text("utf-8"))
    assert all(words in text for words in (worn.headline, *worn.reasons, *worn.advice))


@pytest.mark.skipif(not HEATER.is_file(), reason="BAYESSID_RECORDS_DIR is not set")
def test_the_score_of_the_two_heater_board_is_that_of_a_true_forecast():
    log = bs.read(HEATER.with_name("tclab_mimo.txt"), time=0, inputs=[1, 2], outputs=[3, 4])
    early = bs.identify(log[:449])
    forecast = early.forecast(log[:449], u_future=log.u[449:]).center
    spread = np.linalg.norm(log.y[449:] - log.y[449:].mean(axis=0), axis=0)
    expected = 100 * (1 - np.linalg.norm(log.y[449:] - forecast, axis=0) / spread)
    found = bs.compare(early, log, start=log.time[449]).fit_percent
    np.testing.assert_allclose(found, expected, atol=0.1, rtol=0.02)
    assert bs.compare(early, log, ahead=1, start=log.time[449]).fit_percent.min() > 50
    assert bs.compare(early, log[449:], ahead=1).fit_percent.min() > 50


@pytest.mark.parametrize("kind", ["PI", "PID"])
def test_a_tuning_keeps_its_bound_on_the_true_plant_and_is_not_timid(fit, kind):
    pytest.importorskip("control")
    tuning, z = fit.tune(kind=kind), np.exp(1j * np.geomspace(1e-3, np.pi, 2000))
    plant = (1 - POLE) / (z - POLE) * z**-DELAY
    assert 1.45 < np.abs(1 / (1 + plant * tuning.to_control()(z))).max() < 1.65
    assert tuning.kind == kind and tuning.probability >= 0.95
    assert fit.margins(tuning.to_control()).probability(gain=2.6, phase=36) >= 0.95


def test_a_planned_test_uses_its_limits_and_keeps_them(fit):
    plan = fit.plan_test(300 * DT, (-3, 4), output_limits=(-1, 2))
    y = lfilter(np.r_[np.zeros(DELAY + 1), 1 - POLE], [1, -POLE], plan.u[:, 0] - plan.u[0])
    assert plan.to_frame().shape == (300, 1) and plan.u.min() >= -3 and plan.u.max() <= 4
    assert np.ptp(y) > 2.7 and np.abs(y + plan.u[0] - 0.5).max() < 1.55
    assert plan.enough and not fit.plan_test(20 * DT, (0, 0.1)).enough


def test_joint_draws_of_parameters_make_a_frame(fit):
    row = np.arange(1.0 + len(fit.draws))
    frame = replace(fit, _parameters={"R": row, "C": 1 / (1 + row)}).parameter_draws()
    np.testing.assert_allclose((1 + frame.R) * frame.C, np.ones(len(fit.draws)))
    assert frame.R[0] == 1


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fit: fit.parameter_draws(), "black box"),
        (lambda fit: fit.tune("level"), "no output 'level'"),
        (lambda fit: fit.tune(kind="PD"), "PI.*PID"),
        (lambda fit: fit.tune(sensitivity=0.9), "above 1"),
        (lambda fit: fit.tune(probability=95), "between 0 and 1"),
        (lambda fit: fit.tune(probability=0.9999), "at most"),
        (lambda fit: fit.plan_test(-1, (0, 1)), "positive"),
        (lambda fit: fit.plan_test(100, 1), "pair"),
        (lambda fit: fit.plan_test(100, (0, np.nan)), "pair"),
        (lambda fit: fit.simulate([1, np.nan]), "number in every place"),
        (lambda fit: fit.simulate(np.ones((5, 2))), "1 column"),
        (lambda fit: fit.verdict((np.ones((50, 2)), np.ones(50))), "1 output"),
        (lambda fit: bs.compare(fit, *loop_log(1), start=1e6), "No sample"),
        (lambda fit: bs.track(loop_log(1), 10), "at least 30"),
        (lambda fit: bs.track(loop_log(1), "3D"), "no known unit"),
        (lambda fit: bs.track(bs.Record(loop_log(1)[0]), 200), "with inputs"),
    ],
)
def test_a_question_that_has_no_answer_names_the_cause(fit, ask, cause):
    with pytest.raises(bs.DataError, match=cause):
        ask(fit)


def test_a_long_hole_in_one_output_is_no_fault_of_the_model():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], 50), 8)
    y = lfilter([0, 0, 0, 0, 0.4], [1, -0.8], u)[:, None] + 0.05 * rng.standard_normal((400, 2))
    y[200:230, 1] = np.nan
    assert bs.identify(y, u).verdict().grade == "good"


def test_the_commands_give_what_python_gives(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.npz")
    assert main(["tune", "fit.npz", "--sensitivity", "1.4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gain"] == pytest.approx(
        fit.tune(sensitivity=1.4).gain
    )
    plan = ["plan", "fit.npz", "--duration", "50", "--limits", "-1", "1", "--out"]
    assert main([*plan, "test.csv"]) == main([*plan, "test.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("test.csv")[["u0"]], fit.plan_test(50, (-1, 1)).u)

    y, u = np.hstack([loop_log(1), loop_log(2), loop_log(3, 0.7)])
    pd.DataFrame({"t": DT * np.arange(2400), "u": u, "y": y}).to_csv("log.csv", index=False)
    before, columns = (
        Path("log.csv").read_bytes(),
        ["--inputs", "u", "--outputs", "y", "--time", "t"],
    )
    assert main([*plan, "log.csv"]) == 2 and Path("log.csv").read_bytes() == before
    capsys.readouterr()
    assert main(["track", "log.csv", *columns, "--window", "300", "--workers", "2", "--json"]) == 0
    (change,) = json.loads(capsys.readouterr().out)["changes"]
    assert abs(change - 1600 * DT) < 150 * DT
    assert main(["tune", "log.csv", *columns, "--stop", "200"]) == 0
    assert "integral time" in capsys.readouterr().out
