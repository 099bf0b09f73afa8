"""A record on disk gives the model that it gives in memory, and is read only in chunks."""

import dask.array
import h5py
import numpy as np
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record

SAMPLES = 150_000


@pytest.fixture(scope="module")
def signals():
    rng = np.random.default_rng(0)
    y, u = simulate_record(rng, random_system(rng, 3, 1, 2), SAMPLES)
    y[70_000:70_500] = np.nan
    return y, u[:, 0]


class Watched:
    """An array that can only be sliced, and that remembers its longest slice."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.longest = values, values.shape, values.dtype, 0

    def __len__(self):
        return len(self.values)

    def __getitem__(self, rows):
        part = self.values[rows]
        self.longest = max(self.longest, len(part))
        return part


@pytest.mark.parametrize("method", ["auto", "gibbs", "truncation"])
def test_every_store_gives_the_same_model(signals, method, tmp_path):
    expected = bs.identify(*signals, method=method, order=3).model.impulse(10)
    with h5py.File(tmp_path / "record.h5", "w") as file:
        for name, values in zip("yu", signals, strict=True):
            np.save(tmp_path / name, values)
            file[name] = values
        for stored in (
            [np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "yu"],
            [file["y"], file["u"]],
            [dask.array.from_array(values, chunks=40_000) for values in signals],
        ):
            model = bs.identify(*stored, method=method, order=3).model
            np.testing.assert_allclose(model.impulse(10), expected, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "gibbs"])
def test_the_record_is_never_read_whole(signals, method):
    y, u = map(Watched, signals)
    bs.identify(y, u, method=method)
    assert 0 < y.longest < SAMPLES / 3
    assert 0 < u.longest < SAMPLES / 3
