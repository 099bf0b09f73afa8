"""`identify(y, u)` on plant tests as engineers run them: bands must be tight and hold the truth."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.foundations.recursion import spectral_radius

RECORDS = Path(os.environ.get("BAYESSID_RECORDS_DIR", "unset"))
measured = pytest.mark.skipif(not RECORDS.is_dir(), reason="BAYESSID_RECORDS_DIR is not set")


def lag(u, gain=2.0, time_constant=20.0, dead_time=0):
    """The response of one lag, from rest at u = 0."""
    pole = np.exp(-1 / time_constant)
    return lfilter(np.pad([gain * (1 - pole)], (dead_time + 1, 0)), [1, -pole], u)


def step(samples, at=20):
    return (np.arange(samples) >= at).astype(float)


def noise(seed, samples, size):
    return size * np.random.default_rng(seed).standard_normal(samples)


def switching(seed, samples, hold):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], samples // hold), hold)


def assert_tight_around(band_at, truth, within):
    """The 90% band is tight. One record in ten misses it, so the truth is held to the 99% band."""
    usual, sure = band_at(0.9), band_at(0.99)
    assert truth - within < usual.lower.item() <= usual.upper.item() < truth + within
    assert sure.lower.item() <= truth <= sure.upper.item()


@measured
def test_a_heater_board_gets_a_useful_gain():
    record = bs.read(RECORDS / "tests" / "tclab_step_test.xlsx", inputs=[1], outputs=[2], time=0)
    gain = bs.identify(record).dc_gain()
    assert 0.29 < gain.lower.item() < gain.upper.item() < 0.41


def test_one_step_without_noise_gives_the_exact_plant():
    fit = bs.identify(5 + lag(step(200)), step(200))
    assert_tight_around(fit.dc_gain, 2, within=0.002)
    np.testing.assert_allclose(fit.step(100).center.ravel(), lag(np.ones(100)), atol=0.002)


def test_two_days_have_their_own_ambient_levels():
    u = step(150)
    days = [20 + lag(u) + noise(0, 150, 0.05), 14 + lag(2 * u) + noise(1, 150, 0.05)]
    assert_tight_around(bs.identify(days, [u, 1 + 2 * u]).dc_gain, 2, within=0.05)


def test_a_dead_time_of_150_samples_costs_no_dynamics():
    u = switching(0, 1500, 30)
    fit = bs.identify(lag(u, dead_time=150) + noise(1, 1500, 0.1), u)
    plant, delays = fit.model.without_delays()
    assert plant.order <= 2 and abs(delays.item() - 150) <= 1
    assert_tight_around(fit.dead_times, 150, within=1.5)
    assert_tight_around(fit.dc_gain, 2, within=0.05)
    assert not fit.modes().poles.imag.any()


def test_a_bad_last_sample_is_set_aside():
    y = 50 + lag(step(200)) + noise(0, 200, 0.05)
    y[-1] = 0
    fit = bs.identify(y, step(200))
    assert fit.outliers.tolist() == [[0, 199, 0]]
    assert_tight_around(fit.dc_gain, 2, within=0.08)
    assert any("fit.outliers" in warning for warning in fit.warnings)


def pi_loop(set_point):
    """A lag of gain 1.5 and 10 samples under PI control, against a random walk."""
    pole, walk = np.exp(-0.1), np.cumsum(noise(0, len(set_point), 0.05))
    x, integral, (y, u) = 0.0, 0.0, np.zeros((2, len(set_point)))
    for k, target in enumerate(set_point):
        y[k] = x + walk[k]
        integral += 0.06 * (target - y[k])
        u[k] = 0.6 * (target - y[k]) + integral
        x = pole * x + 1.5 * (1 - pole) * u[k]
    return y, u


def test_a_loop_at_a_fixed_set_point_says_that_it_cannot_tell():
    fit = bs.identify(*pi_loop(np.zeros(1500)))
    (warning,) = [text for text in fit.warnings if "no excitation" in text]
    assert "move the set point" in warning and not fit.calibrated
    band = fit.step(11)
    assert band.lower[10].item() < lag(np.ones(11), 1.5, 10)[10] < band.upper[10].item()


def test_moving_the_set_point_cures_that_loop():
    fit = bs.identify(*pi_loop(switching(1, 1500, 50)))
    assert not any("no excitation" in text for text in fit.warnings)
    assert_tight_around(fit.dc_gain, 1.5, within=0.25)


def test_a_loop_with_set_point_steps_gives_the_early_response():
    band = bs.identify(*pi_loop(switching(1, 1500, 50))).step(11, level=0.99)
    assert band.lower[10].item() < lag(np.ones(11), 1.5, 10)[10] < band.upper[10].item()


@measured
def test_a_positioning_stage_is_a_rigid_body_at_high_frequencies():
    log, omega = loadmat(RECORDS / "tests" / "DATA_EMPS.mat"), np.array([20.0, 50.0, 100.0])
    fit = bs.identify(log["qm"], log["vir"], dt=np.diff(log["t"].ravel()).mean())
    band, rigid = fit.bode(omega).magnitude, 35.15 / (95.1 * omega**2)
    ratios = np.array([band.lower.ravel(), band.upper.ravel()]) / rigid
    assert ((ratios > 0.7) & (ratios < 1.3)).all(), ratios


@measured
def test_rounding_does_not_change_the_model_of_a_tanker():
    u, y = np.hsplit(np.loadtxt(RECORDS / "tanker_zigzag.csv.gz", delimiter=",", skiprows=1), [1])
    u, y = u[:1000], y[:1000]  # The roll's sensor ties here, which rounding must not hide.
    rounded = y * (1 + noise(0, y.shape, 1e-13))
    first, second = (bs.identify(outputs, u).model.simulate(u) for outputs in (y, rounded))
    assert (np.std(first - second, axis=0) < 0.01 * y.std(axis=0)).all()


@pytest.mark.parametrize(("dead_time", "order"), [(6, None), (0, 12)])
def test_no_invented_mode_is_shown_as_certain(dead_time, order):
    u, pole = noise(0, 1000, 1), 0.8 + 0.4j
    below = np.poly([pole, pole.conjugate()])
    y = lfilter(np.pad([1, 0.5], (dead_time + 1, 0)), below, u) + noise(1, 1000, 0.5)
    modes = bs.identify(y, u, order=order).modes()
    np.testing.assert_allclose(modes.poles[~modes.doubtful], [pole], atol=0.01)


def test_calibrated_is_true_only_where_it_was_earned():
    u = switching(0, 400, 10)
    y = lag(u, time_constant=5) + noise(1, 400, 0.1)
    assert bs.identify(y, u).calibrated
    holed = np.where(np.random.default_rng(2).random(400) < 0.39, np.nan, y)
    for fit in (bs.identify(holed, u), bs.identify(y, u, focus="simulation")):
        assert not fit.calibrated and any("not calibrated" in text for text in fit.warnings)


def test_a_regulator_can_be_designed_on_a_drifting_record():
    control = pytest.importorskip("control")
    u = switching(0, 600, 10)
    y = lag(u, time_constant=8) + np.cumsum(noise(1, 600, 0.05)) + noise(2, 600, 0.05)
    model = bs.identify(y, u).model
    assert 0.99 < spectral_radius(model.A) < 1  # The drift, which no input can move.
    # The design of the controller tutorial: state feedback with integral action.
    A = np.block([[model.A, np.zeros((model.order, 1))], [-model.C, np.eye(1)]])
    cost = np.block([[model.C.T @ model.C, 0 * model.C.T], [0 * model.C, 0.05 * np.eye(1)]])
    F, _, poles = control.dlqr(A, np.vstack([model.B, -model.D]), cost, 0.1)
    assert np.isfinite(F).all() and np.abs(poles).max() < 1


@pytest.mark.parametrize("seed", range(4))
def test_an_inverse_response_is_not_taken_for_a_dead_time(seed):
    u = np.repeat([0.0, 0.6, 0.0], [12, 156, 156])
    y = lag(u, 2, 39, 2) + lag(u, -1, 8, 2) + noise(seed, len(u), 0.02)
    assert_tight_around(bs.identify(y, u).dc_gain, 1, within=0.06)
