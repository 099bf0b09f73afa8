"""Records that look like something they are not. None may get a tight, wrong, calibrated answer."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter
from test_plant_tests import RECORDS, lag, measured, noise, step, switching

import bayessid_nb as bs
from bayessid_nb.studies.daisy import daisy_present, load_case, load_daisy, score


def ringing(u, omega=0.4, damping=0.03):
    """A resonance of unit gain."""
    below = np.poly(np.exp(omega * (-damping + np.array([1j, -1j])))).real
    return lfilter([0, below.sum()], below, u)


def test_a_short_pulse_is_no_hammer_test():
    u = 5 * (step(600, 20) - step(600, 23))
    gain = bs.identify(lag(u, 2, 40) + ringing(u) + noise(0, 600, 0.01), u).dc_gain(level=0.99)
    assert 2.7 < gain.lower.item() <= 3 <= gain.upper.item() < 3.3


def test_further_outputs_do_not_hide_a_loop_at_a_fixed_set_point():
    load, pole = lfilter([1], [1, -0.9], noise(0, 1500, 0.1)), np.exp(-1 / 20)
    plant, controller = ([0, 2 * (1 - pole)], [1, -pole]), ([1.05, -1], [1, -1])
    closed = np.polyadd(np.convolve(plant[1], controller[1]), np.convolve(plant[0], controller[0]))
    y = lfilter(np.convolve(plant[1], controller[1]), closed, load)
    u = -lfilter(*controller, y)
    others = [lag(u, gain, 8) + noise(seed, 1500, 0.05) for seed, gain in ((1, 1), (2, -1))]
    fit = bs.identify(np.column_stack([y, *others]), u)
    band, truth = fit.step(30, level=0.99), lag(np.ones(30))[-1]
    assert band.lower[-1, 0, 0] < truth < band.upper[-1, 0, 0]
    assert not fit.calibrated and fit.warnings


def test_an_order_with_no_room_for_the_dead_time_still_finds_the_gain():
    u = switching(0, 1000, 50)
    fit = bs.identify(lag(u, 2, 20, dead_time=5) + noise(1, 1000, 0.05), u, order=1)
    gain = fit.dc_gain()
    assert fit.model.order == 1 and not fit.calibrated
    assert abs(gain.center.item() - 2) < 0.3 and gain.lower.item() < 2.3


@measured
def test_no_heater_cools_a_sensor_of_the_board():
    log = np.loadtxt(RECORDS / "tests" / "tclab_mimo.txt", delimiter=",", skiprows=1)
    gain = bs.identify(log[:, 3:5], log[:, 1:3]).dc_gain()
    assert (gain.upper > 0.01).all()


@pytest.mark.skipif(not daisy_present(), reason="the DaISy records are not downloaded")
def test_the_simulation_of_the_ball_and_beam_stays_bounded():
    y, u = load_daisy("ballbeam")
    simulated = bs.identify(y[:700], u[:700]).model.simulate(u)
    assert np.abs(simulated).max() < 1e3 * np.ptp(y)
    noisy = load_case("ballbeam", 0.3)
    assert score(bs.identify(*noisy.estimation).model, noisy).simulation < 10


def test_an_unstable_plant_stays_so_under_a_wrong_model():
    rng, x = np.random.default_rng(0), 0.0
    (y, u), set_point = np.zeros((2, 1500)), np.repeat(rng.uniform(-1, 1, 30), 50)
    for k in range(1500):
        y[k] = x + 0.01 * rng.standard_normal()
        u[k] = set_point[k] - y[k]
        x = 1.2 * x + (0.5 + 0.1 * k / 1500) * u[k]
    fit = bs.identify(y, u, feedthrough=False)
    assert any("disagree" in note for note in fit.notes)
    assert abs(np.abs(fit.model.poles()).max() - 1.2) < 0.05


def test_a_start_up_that_follows_no_model_leaves_no_mark():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(150), 10)
    y = lfilter([0, 0, 0.1], [1, -0.9], u) + rng.normal(0, 0.02, 1500)
    y[:120] += rng.normal(0, 0.4, 120).cumsum()[::-1]
    fit = bs.identify(y, u)
    gain = fit.dc_gain()
    np.testing.assert_allclose([gain.lower, gain.upper], 1, atol=0.01)
    assert fit.calibrated and fit.delays == (2,) and "No model explains" in " ".join(fit.notes)
    assert fit.quality.simulation[0] > 95 and fit.verdict().grade == "good"


def step_test(rng, steps):
    u = np.repeat(np.cumsum([0, *rng.choice([-1, 1], steps) * rng.uniform(0.5, 1, steps)]), 140)[
        125:
    ]
    return lfilter([0] * 6 + [0.03], [1, -0.97], u) + rng.normal(0, 0.02, len(u)), u


@pytest.mark.parametrize("seed", range(4))
def test_an_upset_is_not_taken_for_the_late_response_to_a_step(seed):
    y, u = step_test(rng := np.random.default_rng(seed), 4)
    y -= lfilter([0.6], [1, -0.85], np.abs(np.arange(len(y)) - rng.integers(200, 260)) < 15)
    fit = bs.identify(y, u)
    np.testing.assert_allclose(fit.dc_gain().center, 1, atol=0.02)
    assert fit.calibrated and abs(fit.delays[0] - 6) <= 1


@pytest.mark.parametrize("fault", ["stuck valve", "calibrations"])
def test_several_or_long_faults_are_left_out(fault):
    rng, k = np.random.default_rng(0), np.arange(1500)
    u = np.repeat(rng.choice([-1.0, 1.0], 75), 20)
    stem = np.where((k > 500) & (k < 780) & (fault == "stuck valve"), u[500], u)
    x = np.where(
        (k % 200 > 187) & (fault == "calibrations"), 3, lfilter([0, 0.05], [1, -0.95], stem)
    )
    fit = bs.identify(x + rng.normal(0, 0.05, 1500), u)
    gain = fit.dc_gain()
    np.testing.assert_allclose([gain.lower, gain.upper], 1, atol=0.02)
    assert fit.calibrated and "No model explains" in " ".join(fit.notes)


def test_an_input_does_not_take_the_response_to_the_next_one():
    k, gains = np.arange(1500)[:, None], np.array([0.17, -0.2, -2.3, -0.9, -0.4, 0.6])
    u = 1.0 * (np.abs(k - 90 - 240 * np.arange(6)) < 60)
    pairs = zip(
        u.T,
        gains,
        np.exp(-1 / np.array([18, 10, 8, 21, 18, 15])),
        (5, 6, 32, 20, 24, 25),
        strict=True,
    )
    y = sum(lfilter([0] * lag + [gain * (1 - p)], [1, -p], x) for x, gain, p, lag in pairs)
    fit = bs.identify(y + np.random.default_rng(0).normal(0, 0.005, 1500), u)
    np.testing.assert_allclose(fit.dc_gain().center[0], gains, atol=0.01)


def test_an_operator_is_not_taken_for_feedthrough():
    rng, y, u, x, last = np.random.default_rng(0), np.zeros(2000), np.zeros(2000), 0.0, 0
    load = lfilter([0.05], [1, -0.95], np.cumsum(rng.normal(0, 0.04, 2000)))
    for k in range(1, 2000):
        y[k], u[k] = x + load[k] + rng.normal(0, 0.02), u[k - 1]
        if abs(y[k]) > 0.3 and k > last + 40:
            u[k], last = u[k] - y[k], k
        x = 0.95 * x + 0.05 * u[max(k - 3, 0)]
    fit = bs.identify(y, u)
    assert not fit.model.D.any() and "a controller's work" in " ".join(fit.warnings)


@pytest.mark.parametrize("begin", [700, 1380])
def test_a_trip_is_left_out_and_named(begin):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(150), 10)
    x = lfilter([0, 0, 0.1], [1, -0.9], u)
    x[begin : begin + 120] = -3
    fit = bs.identify(x + rng.normal(0, 0.02, 1500), u)
    gain = fit.dc_gain()
    np.testing.assert_allclose([gain.lower, gain.upper], 1, atol=0.01)
    rows = re.search(r"explains 'y0' in the rows (\d+) to (\d+):", " ".join(fit.notes)).groups()
    assert begin - 10 < int(rows[0]) <= begin and begin + 119 <= int(rows[1]) < begin + 130
    assert fit.calibrated and fit.verdict().grade == "good"
