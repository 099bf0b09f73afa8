"""What an engineer asks of a fit: process figures, margins, a check of a new log, fewer states."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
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
