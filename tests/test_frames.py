"""A frame's time is found in any form, a record can be prepared, and advice works if followed."""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import simulate_record
from bayessid_nb.records.record import as_records

LAG = bs.Model([[0.95]], [[0.1]], [[1.0]], [[0.0]], [[0.0]], [[1e-4]])  # with a gain of 2
RNG = np.random.default_rng(0)
Y, U = simulate_record(RNG, LAG, 2000, RNG.standard_normal((200, 1)).repeat(10, axis=0))
DAYS = pd.date_range("2024-01-01", periods=200, name="t")
FULL = pd.DataFrame({"level": Y[:200, 0], "valve": U[:200, 0]}, index=DAYS)
FRAME = FULL.drop(DAYS[50:53])
T = FRAME.index


def library(name):
    return pytest.importorskip(name)


def arrow_index(kind):
    return FRAME.set_axis(pd.Index(T.tz_localize("Europe/Lisbon"), dtype=pd.ArrowDtype(kind)))


INDEXES = {
    "dates": lambda: FRAME.set_axis(T.date),
    "datetime objects": lambda: FRAME.set_axis(T.astype(object)),
    "duration objects": lambda: FRAME.set_axis((T - T[0]).astype(object)),
    "periods": lambda: FRAME.to_period("D"),
    "categories": lambda: FRAME.set_axis(pd.CategoricalIndex(T)),
    "time last": lambda: pd.concat({"tank": FRAME}),
    "time first": lambda: pd.concat({"tank": FRAME}).swaplevel(),
    "seconds in a level": lambda: pd.concat({"a": FRAME.set_axis((T - T[0]).total_seconds())}),
    "Arrow, zoned": lambda: arrow_index(library("pyarrow").timestamp("us", "Europe/Lisbon")),
    "Arrow dates": lambda: FRAME.set_axis(
        pd.Index(T.date, pd.ArrowDtype(library("pyarrow").date32()))
    ),
}
OTHERS = {
    "xarray": lambda part: library("xarray").DataArray(part),
    "xarray, time last": lambda part: library("xarray").DataArray(part).T,
    "xarray data set": lambda part: library("xarray").Dataset(part),
    "xarray, time beside": lambda part: (
        library("xarray").Dataset(part.reset_index()).set_coords("t")
    ),
    "Polars": lambda part: library("polars").from_pandas(part.reset_index()),
    "Polars, lazy": lambda part: library("polars").from_pandas(part.reset_index()).lazy(),
    "Arrow table": lambda part: library("pyarrow").table(part.reset_index()),
}


def assert_found(record):
    assert record.dt == pytest.approx(86400, rel=1e-3)
    np.testing.assert_array_equal(np.c_[record.y, record.u], FRAME.reindex(DAYS))


@pytest.mark.parametrize("form", INDEXES | OTHERS)
def test_the_time_is_found(form):
    frame, convert = INDEXES.get(form, FRAME.copy)(), OTHERS.get(form, lambda part: part)
    y, u = convert(frame[["level"]]), convert(frame[["valve"]])
    (record,) = as_records(y, u)
    assert_found(record)
    assert_found(bs.Record(y, u))
    assert (record.output_names, record.input_names) == (("level",), ("valve",))


def test_a_sample_time_that_is_given_to_a_record_stands():
    assert (record := bs.Record(FRAME, dt=1.0)).dt == 1 and len(record) == len(FRAME)


def test_polars_with_the_time_on_one_side_or_on_none():
    frame = library("polars").from_pandas(FRAME.reset_index())
    assert_found(*as_records(frame["t", "level"], frame["valve"]))
    (record,) = as_records(frame["level"], frame["valve"])
    assert (record.dt, len(record), record.input_names) == (1, len(FRAME), ("valve",))


def test_clocks_pass_midnight():
    clocks = pd.date_range("2024-01-01 23:00", periods=200, freq="min").time
    (record,) = as_records(FULL.set_axis(clocks))
    assert record.dt == 60 and np.array_equal(record.y, FULL)


def test_business_days_have_no_gaps():
    days = pd.bdate_range("2024-01-01", periods=200)
    for index in (days, pd.DatetimeIndex(days.to_numpy()), days.date):
        (record,) = as_records(FULL.set_axis(index))
        assert record.dt == 86400 and np.array_equal(record.y, FULL)
    (record,) = as_records(FULL.set_axis(days).drop(days[7]))
    assert len(record) == 200 and np.flatnonzero(np.isnan(record.y[:, 0])).tolist() == [7]


def test_other_levels_label_experiments():
    runs = pd.concat({"cold": FRAME, "warm": FRAME})
    for record in (records := as_records(runs["level"], runs["valve"])):
        assert_found(record)
    assert len(records) == 2


def advice(call, pattern=r"\n    (.*)"):
    with pytest.raises(bs.DataError) as refusal:
        call()
    return re.search(pattern, str(refusal.value))[1]


@pytest.mark.parametrize(
    "u", [FULL.valve.resample("6h").ffill(), FULL.valve[::-1], FULL.valve.shift(1, "min")]
)
def test_different_indexes_are_aligned_by_time(u):
    for record in (*as_records(FULL.level, u), bs.Record(FULL.level, u)):
        assert (record.dt, record.input_names, record.output_names) == (
            86400,
            ("valve",),
            ("level",),
        )
        np.testing.assert_array_equal(np.c_[record.y, record.u][:199], FULL[:199])


@pytest.mark.parametrize("index", [DAYS, 0.5 * np.arange(200), pd.Index(range(200), name="t")])
def test_series_that_were_cut_differently_are_paired_by_time(index):
    frame = FULL.set_axis(index)
    record = bs.Record(frame.level.iloc[7:], frame.valve.iloc[:-7])
    np.testing.assert_array_equal(np.c_[record.y, record.u], FULL[7:-7])


@pytest.mark.parametrize(
    ("y", "u"),
    [
        (FULL.level, FULL.valve.tz_localize("UTC")),
        (FULL.level.set_axis(range(7, 207)), FULL.valve.reset_index(drop=True)),
    ],
)
def test_advice_for_indexes_that_cannot_be_compared(y, u):
    names = {"y": y, "u": u}
    exec(advice(lambda: bs.Record(y, u)), names)
    record = bs.Record(names["y"], names["u"])
    np.testing.assert_array_equal(np.c_[record.y, record.u], FULL)


@pytest.mark.parametrize("minutes", [1, 60, 190])
@pytest.mark.parametrize("form", [lambda df: df, lambda df: df.set_axis(df.index.astype(str))])
def test_series_that_are_staggered_in_one_table(tmp_path, minutes, form):
    df = form(pd.concat([FULL.level, FULL.valve.shift(-minutes, "min")], axis=1, sort=True))
    df.to_csv(path := tmp_path / "log.csv")
    late = minutes / 1440 * (minutes > 1)  # The share of a day for which the next value holds.
    valve = (1 - late) * FULL.valve + late * FULL.valve.shift(-1).ffill()
    for record in (bs.read(path, "valve", "level"), bs.Record(df.level, df.valve)):
        assert record.dt == 86400
        np.testing.assert_allclose(np.c_[record.y, record.u], np.c_[FULL.level, valve], atol=1e-12)


def test_a_column_of_times_is_the_time():
    seconds = FRAME.set_axis((T - T[0]).total_seconds().rename("time_s"))
    for frame in (FRAME.reset_index(), seconds.reset_index()):
        assert_found(record := bs.Record(frame.drop(columns="valve"), frame["valve"]))
        assert record.time_unit == "s"


def test_nulls_in_an_arrow_dictionary_are_missing(tmp_path):
    arrow, parquet = library("pyarrow"), library("pyarrow.parquet")
    column = arrow.array([1.5, None, 2.5, 1.5] * 5).dictionary_encode()
    parquet.write_table(table := arrow.table({"y": column}), path := tmp_path / "log.parquet")
    for record in (*map(bs.Record, (table, table["y"], column)), bs.read(path, outputs="y")):
        np.testing.assert_array_equal(record.y[:, 0], [1.5, np.nan, 2.5, 1.5] * 5)


def test_advice_for_labels_that_alternate():
    df = pd.concat({"cold": FRAME, "warm": -FRAME}).swaplevel().sort_index()
    assert len(as_records(eval(advice(lambda: as_records(df), r"use (df.sort\S+)\. ")))) == 2
    (record,) = as_records(eval(advice(lambda: as_records(df), r"use (df.unstack\S+)\. ")))
    assert record.y.shape == (200, 4)


def test_words_in_a_frame_are_read_as_in_a_file():
    y = FULL.astype(object).where(np.arange(400).reshape(200, 2) != 14, "Bad")
    assert np.argwhere(np.isnan(bs.Record(y).y)).tolist() == [[7, 0]]
    with pytest.raises(bs.DataError, match="'level' has 'high' on row 7"):
        bs.Record(y.replace("Bad", "high"))


def gain(record, **options):
    return bs.identify(record, **options).dc_gain().center.item()


def every(signal, rows):
    return np.where(np.arange(len(signal))[:, None] % rows, np.nan, signal)


def test_a_slow_input_is_held():
    fit = bs.identify(Y, every(U, 10), method="truncation")
    assert np.array_equal(fit.model.B, bs.identify(Y, U, method="truncation").model.B)
    assert "held each until the next" in fit.notes[0]


def test_advice_for_an_output_that_is_too_slow_for_the_method():
    y, u = simulate_record(RNG, LAG, 4000, RNG.standard_normal((100, 1)).repeat(40, axis=0))
    record = bs.Record(every(y, 40), u, dt=0.5)
    line = advice(lambda: bs.identify(record, method="truncation"), r"with (record\S+)")
    assert gain(eval(line), method="truncation") == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("period", [2 * np.pi, 360])
def test_a_wrapped_angle_is_unwrapped(period):
    record = bs.Record((period * Y / 2) % period, U, output_names="shaft")
    for ready in (record, record.resample(2), record.unwrap("shaft", period)):
        fit = bs.identify(ready, method="truncation")
        assert fit.dc_gain().center.item() == pytest.approx(period, rel=0.03)
        assert str(fit.notes).count("Unwrapped 'shaft'") == 1


def test_an_angle_on_disk_that_wraps_late_is_unwrapped(tmp_path):
    angle = 200 + 20 * np.sin(np.arange(90_000) / 50) + np.linspace(0, 250, 90_000)
    np.save(tmp_path / "y.npy", angle % 360)
    (record,) = as_records(np.load(tmp_path / "y.npy", mmap_mode="r"))
    np.testing.assert_allclose(record.y[:, 0], angle)


RECORD = bs.Record(np.c_[Y, -Y], U, 0.1, "valve", ("level", "flow"), "%", ("m", "l/s"))


def test_select():
    part = RECORD.select(start=0.3, stop=2.4, outputs=["flow"])
    assert np.array_equal(np.c_[part.y, part.u], np.c_[-Y, U][3:24])
    assert (part.output_names, part.output_units, part.input_names) == (
        ("flow",),
        ("l/s",),
        ("valve",),
    )
    stamped = replace(RECORD, time=500 + 0.1 * np.arange(2000)).select(stop=501, inputs=[])
    assert (len(stamped), stamped.time[0], stamped.input_names) == (10, 500, ())


@pytest.mark.parametrize("ratio", [0.5, 2, 2.5, 5])
def test_resampling_keeps_the_plant_and_its_delay(ratio):
    model = bs.identify(RECORD.select(outputs=0).resample(0.1 * ratio), method="truncation").model
    omega = np.array([0.1, 0.5, 1.0])

    def response(m, dt):
        z = np.exp(1j * omega * dt)
        G = [(m.C @ np.linalg.solve(p * np.eye(m.order) - m.A, m.B) + m.D).item() for p in z]
        return G * np.exp(0.5j * omega * dt)  # without the half sample of the hold

    np.testing.assert_allclose(response(model, model.dt), response(LAG, 0.1), rtol=0.03)


def test_resampling_keeps_gaps_and_time():
    record = bs.Record(FULL.drop(DAYS[50:80])).resample(4 * 86400)
    assert np.flatnonzero(np.isnan(record.y[:, 0])).tolist() == list(range(13, 20))
    np.testing.assert_allclose(record.time, 4 * 86400 * np.arange(50))


def test_detrend_fits_what_is_known():
    y = every(Y, 3) + 0.01 * np.arange(2000)[:, None]
    known = ~np.isnan(y[:, 0])
    line = np.polyval(np.polyfit(np.flatnonzero(known), y[known, 0], 1), np.arange(2000))
    np.testing.assert_allclose(bs.Record(y).detrend().y[:, 0], y[:, 0] - line, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RECORD.select(start=900), "runs from 0 to 199.9"),
        (lambda: RECORD.select(start="2024-01-01"), "must be numbers"),
        (lambda: RECORD.select(outputs="levl"), "no output 'levl'"),
        (lambda: RECORD.select(outputs=[]), "at least one output"),
        (lambda: RECORD.resample(0), "dt must be a positive"),
        (lambda: RECORD.resample(1e-12), "Check the unit of dt"),
        (lambda: RECORD.resample(1e4), "Check the unit of dt"),
        (lambda: RECORD.unwrap("shaft", 360), "no channel 'shaft'"),
        (lambda: RECORD.unwrap(0, -1), "period must be a positive"),
    ],
)
def test_bad_preparation(call, message):
    with pytest.raises(bs.DataError, match=message):
        call()


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_select_and_exclude_take_dates(zone):
    hours = pd.date_range("2024-10-25", periods=200, freq="h", tz=zone)  # past a change of clocks
    frame = FULL.set_axis(hours)
    record, chosen = bs.Record(frame), frame.loc["2024-10-28 06:00":"2024-10-29 23:00"]
    for start in (
        "2024-10-28 06:00",
        "28 Oct 2024 6:00",
        chosen.index[0],
        chosen.index[0].isoformat(),
    ):
        np.testing.assert_array_equal(record.select(start, datetime.date(2024, 10, 30)).y, chosen)
    gapped = record.exclude("2024-10-28 06:00", np.datetime64("2024-10-30"))
    np.testing.assert_array_equal(gapped.y, frame.drop(chosen.index).reindex(hours))
    assert np.isfinite(record.y).all() and len(record.select(stop="90min")) == 2
    assert record.resample("2h").dt == 7200
    with pytest.raises(bs.DataError, match="year first"):
        record.select("01/11/2024")
