"""The Gibbs chain on awkward records: a right answer, or an error that says what to do."""

import numpy as np
import pytest

from bayessid_nb.foundations.conventions import DataError
from bayessid_nb.foundations.data import Data
from bayessid_nb.foundations.data_equation import data_matrices
from bayessid_nb.foundations.systems import random_system, simulate_record
from bayessid_nb.subspace.gibbs import VARIANTS, run_chain, start
from bayessid_nb.subspace.regression import compress, least_squares, regress, restore_H_fp

pytestmark = pytest.mark.filterwarnings("error")
both_variants = pytest.mark.parametrize("variant", VARIANTS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def unexplained(compressed, H_fp):
    """The share of the future outputs that H_fp and the best H_f leave."""
    rest = compressed.Y_f - H_fp @ compressed.Z_p
    rest -= regress(rest, compressed.U_f) @ compressed.U_f
    return np.linalg.norm(rest) / np.linalg.norm(compressed.Y_f)


def loss(plant, compressed, H_fp):
    units = restore_H_fp(compressed.data, np.ones_like(H_fp))
    truth = data_matrices(plant, compressed.horizon).H_fp / units
    return np.sum(((H_fp - truth) @ compressed.Z_p) ** 2)


@both_variants
@pytest.mark.parametrize("rank", [3, 9])
@pytest.mark.parametrize("excitation", ["white", "sine", "step"])
def test_noise_free_data_are_fitted(rng, variant, rank, excitation):
    time = np.arange(400.0)[:, None]
    u = {
        "white": rng.standard_normal((400, 2)),
        "sine": np.sin(time * [0.3, 0.7]),
        "step": 1.0 * (time > [60, 200]),
    }[excitation]
    compressed = compress(Data.from_arrays(random_system(rng, 3, 2, 2).simulate(u), u), 6)
    assert compressed.past_rank < len(compressed.Z_p)
    chain = run_chain(rng, compressed, rank, variant, 60)
    # Two sines cannot tell H_fp from H_f, and without spare rank the chain sorts them out slowly.
    tolerance = 0.05 if (excitation, rank) == ("sine", 3) else 1e-4
    assert unexplained(compressed, chain.H_fp) < tolerance


@both_variants
def test_an_output_that_repeats_another_does_no_harm(rng, variant):
    y, u = simulate_record(rng, random_system(rng, 3, 1, 2), 600)
    compressed = compress(Data.from_arrays(np.column_stack([y, 2 * y[:, 0] + u[:, 0]]), u), 6)
    least = unexplained(compressed, least_squares(compressed).H_fp)
    assert unexplained(compressed, run_chain(rng, compressed, 3, variant, 60).H_fp) < 1.1 * least


@both_variants
@pytest.mark.parametrize(
    ("n_inputs", "n_outputs", "lengths"),
    [(0, 2, [400]), (2, 2, [200, 150, 30, 14, 12, 5]), (2, 28, [1500])],
    ids=["outputs only", "segments", "28 outputs"],
)
def test_the_chain_beats_least_squares(rng, variant, n_inputs, n_outputs, lengths):
    plant = random_system(rng, 4, n_inputs, n_outputs)
    ys, us = zip(*(simulate_record(rng, plant, length) for length in lengths), strict=True)
    compressed = compress(Data.from_arrays(list(ys), list(us)), 6)
    chain = run_chain(rng, compressed, 4, variant, 60)
    baseline = loss(plant, compressed, least_squares(compressed).H_fp)
    assert loss(plant, compressed, chain.H_fp) < baseline


@both_variants
def test_the_draws_find_the_noise_and_the_impulse_response(rng, variant):
    plant = random_system(rng, 2, 1, 2)
    data = Data.from_arrays(*simulate_record(rng, plant, 20000))
    chain = run_chain(rng, compress(data, 10), 2, variant, 50, keep=7)
    s_u, s_y = data.scale[:1], data.scale[1:]
    assert len(chain.draws) == 7
    for draw in chain.draws:
        error = draw.noise_cov * np.outer(s_y, s_y) - plant.noise_cov
        assert np.linalg.norm(error) < 0.1 * np.linalg.norm(plant.noise_cov)
    impulse = chain.H_f[:, :1].reshape(10, 2, 1) * s_y[:, None] / s_u
    np.testing.assert_allclose(impulse, plant.impulse(10), atol=0.06)


@both_variants
@pytest.mark.parametrize(("n_inputs", "horizon", "sweeps"), [(0, 3, 5), (1, 3, 5), (1, 1, 1)])
def test_rank_zero_gives_zero(rng, variant, n_inputs, horizon, sweeps):
    record = simulate_record(rng, random_system(rng, 1, n_inputs, 2), 200)
    chain = run_chain(rng, compress(Data.from_arrays(*record), horizon), 0, variant, sweeps)
    np.testing.assert_array_equal(chain.H_fp, np.zeros((2 * horizon, (2 + n_inputs) * horizon)))


@pytest.mark.parametrize(("samples", "cause"), [(53, "needs 48 samples"), (57, "diverged")])
def test_a_record_too_short_for_hankel_noise_names_the_way_out(rng, samples, cause):
    record = simulate_record(rng, random_system(rng, 4, 1, 8), samples - 1)
    compressed = compress(Data.from_arrays(*record), 6)
    with pytest.raises(DataError, match=f'{cause}.*variant="independent".*shorter horizon'):
        run_chain(rng, compressed, 4, "hankel")
    assert unexplained(compressed, run_chain(rng, compressed, 4, "independent").H_fp) < 1


@both_variants
def test_nothing_that_a_sweep_touches_grows_with_the_record(rng, variant):
    plant = random_system(rng, 3, 2, 2)

    def shapes(samples):
        data = Data.from_arrays(*simulate_record(rng, plant, samples))
        problem, state = start(compress(data, 5), 3, variant)
        parts = [part for part in (problem, problem.future, problem.windows, state) if part]
        return [getattr(value, "shape", ()) for part in parts for value in vars(part).values()]

    assert shapes(200) == shapes(20000)
