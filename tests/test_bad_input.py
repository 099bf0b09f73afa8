"""Every method meets awkward data with a right result or a DataError that names the cause."""

from dataclasses import replace

import numpy as np
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record
from bayessid_nb.identification.identify import METHODS

every_method = pytest.mark.parametrize("method", METHODS)
PLANT = random_system(np.random.default_rng(0), 3, 2, 2)
Y, U = simulate_record(np.random.default_rng(1), PLANT, 600)


def spoilt(signal, where, value):
    signal = signal.copy()
    signal[where] = value
    return signal


def impulse_error(model, plant):
    return np.linalg.norm(model.impulse(15) - plant.impulse(15)) / np.linalg.norm(plant.impulse(15))


@pytest.mark.parametrize(
    ("y", "u", "options", "cause"),
    [
        (Y, U[:-1], {}, "600 samples and u has 599"),
        (Y.T, U.T, {}, "transposed"),
        (Y, U.T, {}, "transposed"),
        (spoilt(Y, (17, 1), np.inf), U, {}, "'y1' is infinite at row 17"),
        (Y, spoilt(U, (3, 0), -np.inf), {}, "'u0' is infinite at row 3"),
        (spoilt(Y, np.s_[:, 0], 4.2), U, {}, "'y0' is constant"),
        (Y, spoilt(U, np.s_[:, 1], 0), {}, "'u1' is constant"),
        (Y, U[:, [0, 0]], {}, "duplicates"),
        (Y[:, [1, 1]], U, {}, "duplicates"),
        (Y[:8], U[:8], {}, "(?i)too few samples"),
        (Y[:0], U[:0], {}, "(?i)too few samples"),
        (spoilt(Y, np.s_[:, 0], np.nan), U, {}, "missing"),
        (Y, U, {"order": -2}, "order"),
        (Y, U, {"order": 2.5}, "order"),
        (Y[:100], U[:100], {"order": 150}, "(?i)order"),
        (Y, U, {"horizon": 0}, "horizon"),
        (Y[:100], U[:100], {"horizon": 150}, "horizon"),
        (Y, U, {"order": 12, "horizon": 3}, "horizon"),
        (Y, U, {"dt": -1}, "dt"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "gibbs", "truncation"])
def test_bad_input_is_refused_with_its_cause(method, y, u, options, cause):
    with pytest.raises(bs.DataError, match=cause):
        bs.identify(y, u, method=method, **options)


@every_method
def test_read_only_integers_work_and_stay_as_they_were(method):
    y, u = (np.rint(1000 * signal).astype(np.int16) for signal in (Y / 2, U / 2))
    before = y.copy(), u.copy()
    y.flags.writeable = u.flags.writeable = False
    assert impulse_error(bs.identify(y, u, method=method).model, PLANT) < 0.3
    assert np.array_equal(y, before[0]) and np.array_equal(u, before[1])


@every_method
def test_float_arrays_are_not_changed(method):
    y, u = np.asfortranarray(Y), np.asfortranarray(U)
    bs.identify(y, u, method=method, order=3)
    assert np.array_equal(y, Y) and np.array_equal(u, U)


@pytest.mark.parametrize("order", [3, None, 6])
@every_method
def test_noise_free_data_give_the_plant(method, order):
    plant = replace(PLANT, D=np.eye(2), y_offset=[5.0, -3.0])
    model = bs.identify(plant.simulate(U), U, method=method, order=order).model
    assert impulse_error(model, plant) < 1e-3
    assert model.order == 3 or order == 6


@pytest.mark.parametrize(("seed", "samples"), [(1, 6000), (3, 6000), (4, 600), (7, 600)])
def test_noise_free_data_keep_their_direct_term_and_their_order(seed, samples):
    plant = replace(random_system(np.random.default_rng(seed), 3, 2, 2), D=np.eye(2))
    u = np.random.default_rng(1).standard_normal((samples, 2))
    fit = bs.identify(plant.simulate(u), u)
    assert impulse_error(fit.model, plant) < 1e-5
    assert fit.model.order == 3 and not any("controller" in warning for warning in fit.warnings)


@pytest.mark.parametrize("variant", ["independent", "hankel"])
def test_the_chain_copes_with_noise_free_data_in_both_variants(variant):
    fit = bs.identify(PLANT.simulate(U), U, method="gibbs", variant=variant)
    assert impulse_error(fit.model, PLANT) < 1e-3


@every_method
def test_one_output_in_two_units_gives_the_plant(method):
    y = np.column_stack([Y, 1.8 * Y[:, 0] + 32])
    response = bs.identify(y, U, method=method).model.impulse(15)
    assert np.linalg.norm(response[:, :2] - PLANT.impulse(15)) < 0.3 * np.linalg.norm(
        response[:, :2]
    )
    np.testing.assert_allclose(response[:, 2], 1.8 * response[:, 0], atol=0.02)


@every_method
def test_a_static_gain_needs_no_state(method):
    model = bs.identify(3 * U[:, 0] - U[:, 1], U, method=method).model
    np.testing.assert_allclose(model.impulse(3)[:, 0], [[3, -1], [0, 0], [0, 0]], atol=1e-4)


@every_method
@pytest.mark.parametrize("samples", [12, 16, 25, 40])
def test_a_very_short_record_gives_a_finite_model_or_says_it_is_too_short(method, samples):
    try:
        model = bs.identify(Y[:samples], U[:samples], method=method).model
    except bs.DataError as error:
        assert "few samples" in str(error)
    else:
        assert np.isfinite(model.predict(Y, U)).all()


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_seed_alone_decides_the_draws(method):
    first, again, other = (bs.identify(Y, U, method=method, seed=seed) for seed in (0, 0, 1))
    assert np.array_equal(first.impulse(5).upper, again.impulse(5).upper)
    assert not np.array_equal(first.impulse(5).upper, other.impulse(5).upper)


@pytest.mark.parametrize("name", ["N4SID", "moesp", "cva"])
def test_a_method_of_another_tool_points_to_the_nearest(name):
    with pytest.raises(bs.DataError, match="nearest here is method='truncation'"):
        bs.identify(Y, U, method=name)


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("truncation", {"sweeps": 50}),
        ("sure", {"variant": "hankel"}),
        ("kernel", {"route": "shift"}),
    ],
)
def test_an_option_that_the_method_ignores_gets_a_warning(method, option):
    plain, fit = (bs.identify(Y, U, method=method, **given) for given in ({}, option))
    (warning,) = set(fit.warnings) - set(plain.warnings)
    assert warning.startswith(next(iter(option))) and "was ignored" in warning
    assert np.array_equal(fit.model.A, plain.model.A)
    assert "ignored" not in str(bs.identify(Y, U, method="gibbs", **option))


def test_sizes_have_limits():
    fit = bs.identify(Y, method="gibbs", sweeps=10)
    for ask in (
        lambda: fit.forecast(Y, steps=10**8),
        lambda: fit.step(10**8),
        lambda: fit.to_arviz(10**8),
        lambda: bs.identify(Y, method="gibbs", sweeps=10**9),
        lambda: bs.identify_many([Y], workers=10**6),
    ):
        with pytest.raises(bs.DataError, match=r"must be a whole number from 1 to \d+"):
            ask()


@pytest.mark.parametrize("size", [1e-200, 1e-320, 1e200])
def test_an_extreme_unit_gets_advice_that_works(size):
    with pytest.raises(bs.DataError, match="floating point") as refusal:
        bs.identify(size * Y[:, 0], U)
    unit = float(str(refusal.value).split()[-1].rstrip("."))
    model = bs.identify(size * Y[:, 0] / unit, U, method="truncation", order=3).model
    plain = bs.identify(Y[:, 0], U, method="truncation", order=3).model
    np.testing.assert_allclose(model.impulse(5) * (unit / size), plain.impulse(5), atol=1e-2)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_units_up_to_the_limit_give_the_plant(size):
    fit = bs.identify(size * Y, U)
    assert (
        impulse_error(replace(fit.model, C=fit.model.C / size, D=fit.model.D / size), PLANT) < 0.3
    )
