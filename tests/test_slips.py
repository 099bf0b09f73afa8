"""Slips with frames, paths and plots give the right result, or a DataError that explains."""

import io

import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record

RNG = np.random.default_rng(0)
Y, U = (
    pd.DataFrame(values, index=0.5 * np.arange(300), columns=names)
    for values, names in zip(
        simulate_record(RNG, random_system(RNG, 2, 2, 2), 300),
        (["level", "flow"], ["valve", "pump"]),
        strict=True,
    )
)


@pytest.fixture(scope="module")
def fit():
    return bs.identify(Y, U, method="truncation", order=2)


def test_columns_are_matched_by_name(fit):
    model, y, u = fit.model, Y.iloc[:, ::-1], U.iloc[:, ::-1]
    np.testing.assert_allclose(model.simulate(u), model.simulate(U.to_numpy()))
    np.testing.assert_allclose(model.predict(y, u), model.predict(Y.to_numpy(), U.to_numpy()))
    capitals = bs.compare(fit, y.rename(columns=str.upper), u)
    np.testing.assert_allclose(capitals.predicted, bs.compare(fit, Y, U).predicted)


def test_a_frame_at_another_rate_is_refused_even_if_that_rate_is_one(fit):
    with pytest.raises(bs.DataError, match=r"dt = 1, but the model has dt = 0\.5"):
        bs.compare(fit, Y.iloc[::2], U.iloc[::2])
    counted = (frame.reset_index(drop=True).iloc[200:] for frame in (Y, U))
    assert len(bs.compare(fit, *counted).record) == 100


def test_dates_left_as_text_give_the_sample_time():
    dates = pd.date_range("2024-02-01", periods=300, freq="min")
    for texts in (dates.astype(str), dates.strftime("%d/%m/%Y %H:%M")):
        assert bs.identify(Y.set_axis(texts), method="truncation").model.dt == 60


def test_a_path_that_cannot_be_used(fit, tmp_path):
    for write in (fit.save, fit.model.save_mat):
        for path, message in [(tmp_path / "no" / "model", "no folder"), (tmp_path, "is a folder")]:
            with pytest.raises(bs.DataError, match=message):
                write(path)
    for use in (fit.save, bs.load, bs.read):
        with pytest.raises(bs.DataError, match="name of a file, not a StringIO"):
            use(io.StringIO())
    with pytest.raises(bs.DataError, match="by name or by position"):
        bs.read("log.csv", outputs=slice(3, 5))


@pytest.mark.parametrize(
    "plot", ["impulse", "step", "bode", "poles", "singular_values", "orders", "residuals"]
)
def test_a_plot_of_a_bare_model(fit, plot):
    with pytest.raises(bs.DataError, match="the Fit that identify gave"):
        getattr(bs.plots, plot)(fit.model)
