"""`identify(y, u)`, with no other argument, on the things that real plants do."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.foundations.data_equation import data_matrices
from bayessid_nb.foundations.recursion import spectral_radius
from bayessid_nb.foundations.systems import random_system, simulate_record

POLES = np.array([0.8 + 0.4j, 0.8 - 0.4j, -0.5])
PLANT = bs.Model(
    A=[[0.8, 0.4, 0], [-0.4, 0.8, 0], [0, 0, -0.5]],
    B=[[1, 0], [0.5, 1], [1, -1]],
    C=[[1, 0, 1], [0, 1, -1]],
    D=np.zeros((2, 2)),
    K=[[0.3, 0], [0, 0.3], [0, 0]],
    noise_cov=0.1 * np.eye(2),
)
Y, U = simulate_record(np.random.default_rng(0), PLANT, 800)


def pole_error(model, poles):
    return np.abs(model.poles()[:, None] - poles).min(axis=0).max()


def impulse_error(model, plant, steps=20):
    truth = plant.impulse(steps)
    return np.linalg.norm(model.impulse(steps) - truth) / np.linalg.norm(truth)


def under_feedback(seed, pole, gain, lag=0, noise=0.3, samples=2000):
    """x⁺ = pole x + u + 0.3 e and y = x + e, under u = r - gain y with a white reference r."""
    rng = np.random.default_rng(seed)
    r, e = rng.standard_normal(samples), noise * rng.standard_normal(samples)
    x, y, u = 0.0, np.zeros(samples), np.zeros(samples)
    for t in range(samples):
        y[t] = x + e[t]
        u[t] = r[t] - gain * y[t - lag]
        x = pole * x + u[t] + 0.3 * e[t]
    return y, u


@pytest.fixture(scope="module")
def fit():
    return bs.identify(Y, U)


def test_the_plant_and_its_order_are_found(fit):
    assert fit.model.order == 3 and pole_error(fit.model, POLES) < 0.02
    assert fit.order_probabilities[3] > 0.8
    assert sum(fit.order_probabilities.values()) == pytest.approx(1)
    assert fit.calibrated and fit.delays == (1, 1) and not fit.model.D.any()


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_plant_under_feedback_stays_unstable(seed, lag):
    fit = bs.identify(*under_feedback(seed, 1.05, 0.4, lag))
    assert spectral_radius(fit.model.A) == pytest.approx(1.05, abs=0.02)
    assert not fit.model.D.any()
    assert "open-loop simulation diverges" in " ".join(fit.summary().split())


def test_a_controller_is_not_taken_for_feedthrough():
    y, u = under_feedback(0, 0.8, 0.9, noise=1.0)
    fit = bs.identify(y, u)
    assert not fit.model.D.any() and pole_error(fit.model, 0.8) < 0.06
    assert any("feedthrough=True" in warning for warning in fit.warnings)
    assert bs.identify(y, u, feedthrough=True).model.D[0, 0] < -0.3


def test_true_feedthrough_is_found_and_can_be_forbidden():
    plant = replace(PLANT, D=[[1.0, 0], [-0.5, 0]])
    y, u = simulate_record(np.random.default_rng(1), plant, 600)
    fit = bs.identify(y, u)
    np.testing.assert_allclose(fit.model.D, plant.D, atol=0.05)
    assert fit.delays == (0, 1)
    assert not bs.identify(y, u, feedthrough=False).model.D.any()


def test_stability_is_forced_only_on_request_and_never_silently():
    fit = bs.identify(*under_feedback(0, 1.05, 0.4), stable=True)
    assert max(spectral_radius(model.A) for model in (fit.model, *fit.draws)) < 1
    assert any("stable=True" in warning and "unstable" in warning for warning in fit.warnings)
    assert not fit.calibrated


def test_one_sinusoid_informs_one_frequency():
    rng, u = np.random.default_rng(0), np.sin(0.5 * np.arange(1200))
    y = lfilter([0, 0.5, 0.3], [1, -1.2, 0.5], u) + 0.1 * rng.standard_normal(len(u))
    fit = bs.identify(y[200:], u[200:])
    assert any("excit" in warning for warning in fit.warnings)
    band = fit.bode([0.5, 0.05, 2.0]).magnitude
    width = ((band.upper - band.lower) / band.center).ravel()
    assert width[0] < 0.05 and width[1:].min() > 1


@pytest.mark.parametrize("seed", range(3))
def test_an_integrator(seed):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal(1000)
    y = lfilter([0, 1], np.poly([1, 0.6]), u) + 0.3 * rng.standard_normal(len(u))
    model = bs.identify(y, u).model
    assert pole_error(model, 1.0) < 0.002 and pole_error(model, 0.6) < 0.03


@pytest.mark.parametrize(("pole", "samples"), [(0.98, 2000), (0.998, 5000)])
def test_a_slow_plant_behind_white_sensor_noise(pole, samples):
    rng = np.random.default_rng(1)
    u = rng.standard_normal(samples // 100).repeat(100)
    y = lfilter([0, 5 * (1 - pole)], [1, -pole], u) + 0.05 * rng.standard_normal(samples)
    fit = bs.identify(y, u)
    gain = fit.dc_gain()
    below, above = gain.center - gain.lower, gain.upper - gain.center
    assert fit.model.order == 1 and abs(gain.center - 5) < 0.03
    assert below + above < 0.06 and 0.5 < below / above < 2


def test_an_offset_of_a_million():
    model = bs.identify(Y + 1e6, U - 1e6).model
    assert model.order == 3 and pole_error(model, POLES) < 0.02
    assert np.std(model.simulate(U - 1e6) - 1e6 - PLANT.simulate(U)) < 0.1


def test_units_that_differ_by_a_billion(fit):
    model = bs.identify(Y * [1e-5, 1e4], U * [1e6, 1e-3]).model
    assert model.order == 3 and pole_error(model, fit.model.poles()) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_pure_noise_has_no_dynamics(seed):
    y, u = np.random.default_rng(seed).standard_normal((2, 500, 1 + seed % 3))
    fit = bs.identify(y, u if seed < 4 else None)
    assert fit.model.order == 0 and not fit.model.D.any()


def test_outputs_only():
    y = lfilter([1, 0.5], np.poly(POLES[:2]).real, np.random.default_rng(0).standard_normal(2000))
    model = bs.identify(y).model
    assert model.order == 2 and pole_error(model, POLES[:2]) < 0.02


def test_a_dead_time_of_twenty_samples():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((600, 2))
    filters = [np.r_[np.zeros(20), 1.0], [0, 0.5]]
    paths = np.column_stack([lfilter(b, [1, -0.8], u[:, a]) for a, b in enumerate(filters)])
    fit = bs.identify(paths.sum(axis=1) + 0.2 * rng.standard_normal(600), u)
    truth = np.column_stack([lfilter(b, [1, -0.8], np.eye(40)[0]) for b in filters])
    assert fit.delays == (20, 1) and fit.model.order <= 21
    np.testing.assert_allclose(fit.model.impulse(40)[:, 0], truth, atol=0.03)


def test_a_drift_does_not_bias_the_plant_or_the_predictions():
    rng = np.random.default_rng(0)
    u, drift = rng.standard_normal(1500), np.cumsum(0.1 * rng.standard_normal(1500))
    y = lfilter([0, 1], [1, -0.7], u) + drift + 0.2 * rng.standard_normal(1500)
    y[1000:] += 10
    model = bs.identify(y[:500], u[:500]).model
    np.testing.assert_allclose(model.impulse(8)[1:, 0, 0], 0.7 ** np.arange(7), atol=0.06)
    assert np.sqrt(np.mean((model.predict(y, u)[1100:, 0] - y[1100:]) ** 2)) < 0.6


def test_short_experiments_from_different_states_in_any_order():
    rng, ys, us = np.random.default_rng(0), [], []
    for samples in rng.integers(40, 81, 10):
        y, u = simulate_record(rng, PLANT, samples)
        ys.append(y + PLANT.simulate(0 * u, x0=10 * rng.standard_normal(3)))
        us.append(u)
    model, backwards = bs.identify(ys, us).model, bs.identify(ys[::-1], us[::-1]).model
    assert model.order == 3 and pole_error(model, POLES) < 0.02
    np.testing.assert_array_equal(model.impulse(10), backwards.impulse(10))


@pytest.mark.parametrize("samples", [300, 6000])
def test_noise_free_data_give_exact_poles(samples):
    u = np.random.default_rng(0).standard_normal((samples, 2))
    model = bs.identify(PLANT.simulate(u, x0=np.ones(3)), u).model
    assert model.order == 3 and pole_error(model, POLES) < 1e-6


def test_a_long_record_is_used_in_full():
    plant = random_system(np.random.default_rng(0), 6, 3, 3)
    y, u = simulate_record(np.random.default_rng(1), plant, 200_000)
    long, short = bs.identify(y, u), bs.identify(y[:2000], u[:2000])
    assert long.model.order == 6
    assert impulse_error(long.model, plant) < impulse_error(short.model, plant) / 5


def test_the_simulation_focus_simulates_better_when_the_order_is_too_low():
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.8], rng.standard_normal(1000))
    y = lfilter([0, 1], np.poly([0.9, 0.7, 0.5]), u) + 0.1 * rng.standard_normal(1000)
    models = [bs.identify(y, u, order=1, focus=f).model for f in ("prediction", "simulation")]
    simulation = [np.std(model.simulate(u)[:, 0] - y) for model in models]
    prediction = [np.std(model.predict(y, u)[:, 0] - y) for model in models]
    assert simulation[1] < 0.8 * simulation[0]
    assert prediction[0] < prediction[1] < 0.8 * simulation[1]


@pytest.mark.parametrize("method", ["auto", "kernel"])
@pytest.mark.parametrize("horizon", [8, (12, 5)])
def test_a_given_order_and_horizon_are_kept(method, horizon):
    fit = bs.identify(Y, U, method=method, order=3, horizon=horizon)
    past, future = np.broadcast_to(horizon, 2)
    truth = data_matrices(PLANT, future).Gamma @ data_matrices(PLANT, past).L_p
    assert fit.horizon == (past, future) and {model.order for model in fit.draws} == {3}
    assert np.linalg.norm(fit.H_fp - truth) < 0.2 * np.linalg.norm(truth)


def test_an_order_at_its_limit_is_reported():
    y = lfilter([0, 1], np.poly([0.9, -0.8, 0.5j, -0.5j]).real, U[:, 0]) + 0.01 * U[:, 1]
    fit = bs.identify(y, U[:, 0], horizon=(12, 2))
    assert any("limit" in warning for warning in fit.warnings)
