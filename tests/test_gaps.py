"""Records with missing samples, through `identify` and back into predictions."""

import numpy as np
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record


def simulated(seed, samples=800):
    rng = np.random.default_rng(seed)
    plant = random_system(rng, 3, 2, 2)
    return rng, plant, *simulate_record(rng, plant, samples)


def holed(rng, values, share):
    return np.where(rng.random(values.shape) < share, np.nan, values)


def impulse_error(fit, plant):
    return np.linalg.norm(fit.model.impulse(15) - plant.impulse(15))


def error_ratio_with_holes(seed):
    rng, plant, y, u = simulated(seed)
    given = holed(rng, y, 0.05)
    kept = given.copy()
    whole, fit = bs.identify(y, u), bs.identify(given, u)
    assert "missing values" in fit.notes[0] and fit.warnings == ()
    np.testing.assert_array_equal(given, kept)
    return impulse_error(fit, plant) / impulse_error(whole, plant)


def test_five_percent_of_outputs_missing_cost_little():
    # One record's ratio is mostly the luck of the whole record's fit.
    assert np.median([error_ratio_with_holes(seed) for seed in range(3)]) <= 1.5


def test_dropped_rows_are_filled_too_and_the_result_repeats():
    rng, plant, y, u = simulated(3)
    whole, dropped = bs.identify(y, u, order=3), rng.random(len(y)) < 0.05
    y[dropped], u[dropped] = np.nan, np.nan
    fit = bs.identify(y, u, order=3)
    assert impulse_error(fit, plant) <= 1.5 * impulse_error(whole, plant)
    quick = [bs.identify(y, u, method="truncation", order=3).model.A for _ in range(2)]
    np.testing.assert_array_equal(*quick)


def test_a_long_gap_is_the_same_as_two_experiments():
    _, _, y, u = simulated(4)
    two = bs.identify([y[:300], y[400:]], [u[:300], u[400:]], method="truncation")
    y[300:400, 0] = np.nan
    fit = bs.identify(y, u, method="truncation")
    np.testing.assert_allclose(fit.model.impulse(10), two.model.impulse(10), atol=1e-10)


def test_a_channel_at_half_the_rate_gets_a_warning():
    _, _, y, u = simulated(5, 400)
    y[1::2, 0] = np.nan
    fit = bs.identify(y, u, method="truncation", order=3)
    assert any("50% of one channel is missing" in warning for warning in fit.warnings)


def test_a_channel_with_no_values_is_refused():
    _, _, y, u = simulated(5, 400)
    y[:, 1] = np.nan
    with pytest.raises(bs.DataError, match="missing"):
        bs.identify(y, u)


@pytest.mark.parametrize("inputs_too", [False, True])
def test_intervals_widen_in_a_gap_and_recover(inputs_too):
    rng = np.random.default_rng(0)
    plant = bs.Model([[0.95]], [[1.0]], [[1.0]], [[0.0]], [[0.9]], [[1.0]], y_offset=[1e6])
    y, u = simulate_record(rng, plant, 600)
    fit = bs.identify(y, u)
    y[300:340] = np.nan
    if inputs_too:
        u[300:340] = np.nan
    band = fit.predict(y, u)
    width = (band.upper - band.lower).ravel()
    assert np.all(np.diff(width[300:340]) > -0.05 * width[299]) and width[339] > 2 * width[299]
    assert width[400] < 1.1 * width[299]
    np.testing.assert_allclose(fit.model.predict(y, u)[250:], band.center[250:], atol=0.05, rtol=0)
