"""Logs as historians write them give the right record, with its time and its units."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.__main__ import main
from bayessid_nb.records.record import as_records

N = 300
RNG = np.random.default_rng(0)
U = RNG.choice([20.0, 35.0, 60.0], N // 10).repeat(10)
Y = (lfilter([0, 0.2], [1, -0.9], U - U[0]) + 0.1 * RNG.standard_normal(N)).round(4)
DATES = pd.date_range("2024-03-14 08:00", periods=N, freq="5s", name="time")
WIDE = pd.DataFrame({"valve": U, "level": Y})
NAMES = {"inputs": "valve", "outputs": "level"}
QUICK = {"method": "truncation", "order": 1}


@pytest.fixture
def read(tmp_path):
    """Reads a frame as a CSV file, or a text as it is."""

    def read(content, name="log.csv", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return bs.read(tmp_path / name, **NAMES | options)

    return read


def assert_log(record, dt=5, unit="s"):
    np.testing.assert_allclose(np.c_[record.u, record.y], WIDE, rtol=1e-12)
    assert (record.dt, record.time_unit) == (pytest.approx(dt, rel=1e-6), unit)


def on_change(series):
    return series[series.diff() != 0]


def long_table(*channels):
    parts = (
        pd.DataFrame({"time": c.index, "tag": c.name, "value": c.to_numpy()}) for c in channels
    )
    return pd.concat(parts)


def gain_of(record):
    """By least squares, for a lag of first order."""
    y, u = record.y[:, 0], record.u[:, 0]
    rows = np.c_[y[:-1], u[:-1], np.ones(len(y) - 1), y[1:]]
    rows = rows[np.isfinite(rows).all(axis=1)]
    pole, step, _ = np.linalg.lstsq(rows[:, :3], rows[:, 3], rcond=None)[0]
    return step / (1 - pole)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 4]))
def test_a_log_gives_the_same_fit_in_every_form(tmp_path_factory, seed, digits):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("logs") / "log.csv"
    u = rng.choice([0.0, 1.0, 2.5], N).repeat(rng.integers(1, 40, N))[:N]
    y = lfilter([0, 0.2], [1, -rng.uniform(0.7, 0.9)], u) + 0.03 * rng.standard_normal(N)
    y[-1] += 0.2  # A log on change ends at its last change.
    frame = pd.DataFrame({"valve": u, "level": y.round(digits)}, DATES)
    valve, level = on_change(frame.valve), on_change(frame.level)
    files = {
        "wide": frame.reset_index(),
        "cells on change": pd.concat([valve, level], axis=1, sort=True).reset_index(),
        "rows on change": frame[frame.diff().ne(0).any(axis=1)].reset_index(),
        "long": long_table(frame.valve, frame.level).sort_values("time", kind="stable"),
        "long, on change": long_table(valve, level),
    }
    forms = {"frame": bs.Record(frame.level, frame.valve), "series": bs.Record(level, valve)}
    for form, table in files.items():
        table.to_csv(path, index=False)
        forms[form] = bs.read(path, **NAMES, tag="tag" if "long" in form else None)
    band = bs.identify(frame.level.to_numpy(), u, dt=5, progress=False).step(30, 0.99)
    fitted = {frame[["level", "valve"]].to_numpy().tobytes()}
    for form, record in forms.items():
        assert (record.dt, len(record)) == (5, N), form
        if (values := np.c_[record.y, record.u].tobytes()) not in fitted:
            fitted.add(values)
            step = bs.identify(record, progress=False).step(30).center
            assert np.all((band.lower <= step) & (step <= band.upper)), form


def heater_log(rng, stamps):
    """A room with a gain of 0.004, whose heater is switched at any moment, and read at `stamps`."""
    switched = np.append(0, np.cumsum(rng.exponential(150, 200)))
    heater = pd.Series(2000.0 * (np.arange(201) % 2), switched, name="heater")[:20_000.0]
    power = heater.reindex(np.arange(0, 20_000, 0.5), method="ffill")
    warmth = lfilter([0, 0.004 * 0.5 / 600], [1, 0.5 / 600 - 1], power)
    return heater, pd.Series(np.interp(stamps, power.index, warmth), stamps, name="room")


@pytest.mark.parametrize("jitter", [0, 25])
def test_a_heater_that_is_logged_on_change_keeps_its_gain(read, jitter):
    rng = np.random.default_rng(1)
    heater, room = heater_log(rng, np.cumsum(60 + rng.uniform(-jitter, jitter, 320)))
    table = pd.concat([heater, room], axis=1, sort=True)
    table = table.set_axis((1e6 * table.index).rename("time (us)")).reset_index()
    record = read(table, inputs="heater", outputs="room")
    assert gain_of(record) == pytest.approx(0.004, rel=0.05 if jitter else 0.01)
    assert record.time_unit == "µs" and record.dt == pytest.approx(6e7, rel=0.2)
    assert gain_of(bs.Record(room, heater)) == pytest.approx(gain_of(record))
    assert any("grid" in note for note in record.notes)


def test_dt_is_the_grid_of_events_and_an_output_is_missing_between_its_readings(read):
    rng = np.random.default_rng(2)
    heater, room = heater_log(rng, np.cumsum(rng.uniform(30, 300, 100)))
    table = long_table(heater, room).rename(columns={"time": "time_s"})
    names = {"inputs": "heater", "outputs": "room", "tag": "tag"}
    for record in (
        read(table, **names, dt=20),
        read(table, **names, dt="20s"),
        *as_records(room, heater, 20),
    ):
        known = ~np.isnan(record.y[:, 0])
        assert record.dt == 20 and np.isfinite(record.u).all()
        np.testing.assert_array_equal(record.y[known, 0], room)
        assert np.abs(record.time[known] - room.index).max() <= 10


def test_a_grid_that_cannot_be_is_refused_though_the_time_was_only_found(read):
    with pytest.raises(bs.DataError, match="Check the unit of dt"):
        read(WIDE.assign(t=np.cumsum(RNG.exponential(1, N))), dt=1e6)


def test_dt_resamples_regular_stamps_and_stands_in_for_none(read):
    assert len(read(WIDE.assign(time=DATES), dt=10)) == N // 2
    assert_log(read(WIDE.assign(time=DATES), time=False, dt=2), 2, "")
    with pytest.raises(bs.DataError, match="finer than the regular stamps"):
        read(WIDE.assign(t_ms=500 * np.arange(N)), dt=0.5)


VALVE, LEVEL = WIDE.set_axis(DATES).valve, WIDE.set_axis(DATES).level
LONG = long_table(VALVE, LEVEL)
MODE = long_table(pd.Series("AUTO", DATES[::7], name="mode"))
LONG_FORMS = {
    "by tag": LONG,
    "by time": LONG.sort_values("time"),
    "newest first": LONG.sort_values("time", ascending=False),
    "shuffled": LONG.sample(frac=1, random_state=0),
    "value first": LONG[["tag", "value", "time"]],
    "a tag of words": pd.concat([LONG, MODE]).sort_values("time"),
    "tags in two spellings": LONG.assign(
        tag=np.where(LONG.index % 50, LONG.tag, LONG.tag.str.upper())
    ),
    "exported twice": pd.concat([LONG, LONG]),
    "stamped a moment apart": long_table(VALVE.shift(3, "ms"), LEVEL),
    "day first": LONG.assign(time=LONG.time.dt.strftime("%d.%m.%Y %H:%M:%S")),
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_long_tables(read, form):
    assert_log(read(LONG_FORMS[form], tag="tag", value="value"))


@pytest.mark.parametrize("form", ["by tag", "by time"])
@pytest.mark.parametrize("names", [NAMES, {"inputs": None, "outputs": "value"}, {"outputs": None}])
def test_a_long_table_read_as_a_wide_one_names_the_options(read, form, names):
    with pytest.raises(bs.DataError, match="tag='tag' and value="):
        read(LONG_FORMS[form], **names)


def test_a_long_tables_tags_units_and_qualities(read):
    table = LONG.assign(unit=["%"] * N + ["m"] * N, quality="Good").reset_index(drop=True)
    table.loc[[20, N + 50], "quality"] = "Bad"
    table["tag"] = table.tag.map({"valve": 101, "level": 0})
    record = read(table, inputs=101, outputs="0", tag="tag", value="value")
    assert (record.input_units, record.output_units) == (("%",), ("m",))
    assert np.argwhere(np.isnan(np.c_[record.u, record.y])).tolist() == [[20, 0], [50, 1]]
    with pytest.raises(bs.DataError, match=r"no tag 'levl'\. Did you mean 'level'"):
        read(LONG, outputs="levl", tag="tag")


@pytest.mark.parametrize("time", [None, "time", [0, 2]])
def test_a_time_column_for_each_channel(read, tmp_path, time):
    valve = on_change(VALVE)
    assert_log(read(pd.concat([valve.reset_index(), LEVEL.reset_index()], axis=1), time=time))
    t_u, t_y = ((series.index - DATES[0]).total_seconds() for series in (valve, LEVEL))
    columns = {"time_valve": t_u, "valve": valve, "level time": t_y, "level": LEVEL}
    assert_log(read(pd.DataFrame({k: pd.Series(list(v)) for k, v in columns.items()})), unit="")
    np.savez(tmp_path / "log.npz", t_u=t_u, t_y=t_y, u=valve, y=LEVEL)
    assert_log(bs.read(tmp_path / "log.npz", "u", "y"), unit="")


def test_an_outage_splits_a_log_of_events():
    stamps = DATES + pd.to_timedelta(np.where(np.arange(N) < 150, 0, 30), "D")
    record = bs.Record(LEVEL.set_axis(stamps), on_change(VALVE.set_axis(stamps)))
    empty = np.isnan(np.c_[record.u, record.y]).all(axis=1)
    assert len(record) < 2 * N and empty[150]
    np.testing.assert_array_equal(np.c_[record.u, record.y][~empty], WIDE)


def test_the_hour_that_a_local_clock_repeats_is_left_out_of_a_log_of_events():
    local = pd.date_range("2024-10-27", periods=N, freq="2min", tz="Europe/Berlin").tz_localize(
        None
    )
    record = bs.Record(LEVEL.set_axis(local), VALVE.set_axis(local + pd.Timedelta("1s")))
    hour = (record.epoch + record.time.astype("m8[s]")).astype("M8[h]").astype(int) % 24
    assert np.isnan(record.y[hour == 2]).all() and np.isfinite(record.y[hour > 3]).all()


def test_a_long_table_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    long_table(on_change(VALVE), LEVEL).to_csv("log.csv", index=False)
    line = "identify log.csv --inputs valve --outputs level --method truncation --order 1 --json"
    assert main(line.split()) == 2 and "--tag, --value" in capsys.readouterr().err
    span = "--start 2024-03-14T08:01 --exclude 2024-03-14T08:10 2024-03-14T08:12"
    assert main(f"{line} --tag tag --value value {span} --save m.npz".split()) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["dt"], answer["time_unit"], answer["samples"]) == (5, "s", N - 12 - 24)
    assert answer["verdict"] == bs.load("m.npz").verdict().to_dict()
    long_table(on_change(VALVE)).to_csv("plan.csv", index=False)
    line = "predict m.npz plan.csv --tag tag --simulate --out p.csv"
    assert main(line.split()) == 0
    assert set(pd.read_csv("p.csv").time.diff()[1:]) == {5}


SECONDS = 5.0 * np.arange(N)
CLOCKS = {
    "when": (DATES, 5, "s"),
    "time_s": (SECONDS, 5, "s"),
    "t_ms": (1e3 * SECONDS, 5000, "ms"),
    "Time (min)": (SECONDS / 60, 1 / 12, "min"),
    "t": (SECONDS, 5, ""),
    "timestamp": (1.7e9 + SECONDS, 5, "s"),
    "time": (739_325.25 + SECONDS / 86400, 5, "s"),
    "Time (mm:ss)": ((DATES - pd.Timedelta("8h")).strftime("%M:%S"), 5, "s"),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", CLOCKS)
def test_the_column_that_is_plainly_time_is_used(read, name, order):
    stamps, dt, unit = CLOCKS[name]
    assert_log(record := read(WIDE.assign(**{name: stamps})[::order]), dt, unit)
    assert f"Took {name!r} as the time" in str(record.notes)


@pytest.mark.parametrize(
    "column",
    [{"T": 20 + np.sqrt(SECONDS)}, {"residence time": SECONDS}, {"time": RNG.random(N)}],
)
def test_a_column_that_is_no_time_leaves_figures_in_samples(read, column):
    assert_log(record := read(WIDE.assign(**column)), 1, "samples")
    assert " samples" in str(bs.identify(record, **QUICK).process())


def test_coarse_stamps_give_way_to_finer_ones_and_still_show_the_order(read):
    coarse = WIDE.assign(time=DATES.floor("min"))
    assert_log(read(coarse.assign(elapsed_s=SECONDS)))
    assert_log(record := read(coarse[::-1]), 1, "samples")
    assert "coarser than the sampling" in record.notes[0]


def test_zones_by_name(read):
    zoned = pd.date_range("2024-10-27", periods=N, freq="min", tz="Europe/Berlin")
    for form in ("%Y-%m-%d %H:%M:%S %Z", "%d.%m.%Y %H:%M %Z", "%a %b %d %H:%M:%S %Z %Y"):
        assert_log(read(WIDE.assign(time=zoned.strftime(form)), time="time"), 60)


def test_times_that_are_ambiguous_are_refused(read):
    with pytest.raises(bs.DataError, match="minutes and seconds or hours and minutes"):
        read(WIDE.assign(t=CLOCKS["Time (mm:ss)"][0]), time="t")
    spans = WIDE.assign(t=DATES - DATES[0])
    with pytest.raises(bs.DataError, match="counts milliseconds"):
        read(WIDE.assign(t=5000 * np.arange(N)).to_json(orient="records"), "log.json", time="t")
    assert_log(read(spans.to_json(orient="records", date_format="iso"), "log.json", time="t"))
    assert_log(read(spans, time="t"))


INDEXES = {
    "range": (pd.RangeIndex(0, 5 * N, 5), 5, ""),
    "named range": (pd.RangeIndex(0, 5 * N, 5, name="t_ms"), 5, "ms"),
    "periods": (DATES.to_period("5s").rename(None), 5, "s"),
    "dates": (DATES.rename(None), 5, "s"),
    "floats": (pd.Index(SECONDS), 5, ""),
    "rows": (pd.RangeIndex(N), 1, "samples"),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_parquet_files_index(tmp_path, kind):
    pytest.importorskip("pyarrow")
    index, dt, unit = INDEXES[kind]
    WIDE.set_axis(index).to_parquet(path := tmp_path / "log.parquet")
    assert_log(bs.read(path, **NAMES), dt, unit)


@pytest.mark.parametrize(
    ("beside", "dt", "unit"), [({"Fs": 0.2}, 5, "s"), ({"dt": 5}, 5, ""), ({"dt_ms": 5}, 5, "ms")]
)
def test_a_sample_time_beside_the_signals(read, tmp_path, beside, dt, unit):
    scipy.io.savemat(path := tmp_path / "log.mat", {"valve": U, "level": Y} | beside)
    (packed := tmp_path / "log.mat.gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, packed):
        assert_log(bs.read(file, **NAMES), dt, unit)
    for data in (WIDE.to_dict("list"), {"data": WIDE.to_dict("records")}, {"data": WIDE.to_dict()}):
        assert_log(read(json.dumps(data | beside), "log.json"), dt, unit)


@pytest.mark.parametrize("orient", ["columns", "index"])
@pytest.mark.parametrize("kind", ["rows", "floats"])
def test_json_with_its_keys_sorted_as_text(read, kind, orient):
    index, dt, unit = INDEXES[kind]
    data = json.loads(WIDE.set_axis(index).to_json(orient=orient))
    assert_log(read(json.dumps(data, sort_keys=True), "log.json"), dt, unit)


def test_simulinks_structure_with_time(tmp_path):
    def structure(*signals):
        fields = [(values[:, None], 1, label) for label, values in signals]
        array = np.array(fields, [("values", "O"), ("dimensions", "O"), ("label", "O")])
        return {"time": SECONDS[:, None], "signals": array, "blockName": "rig/Scope"}

    scipy.io.savemat(
        path := tmp_path / "a.mat", {"ScopeData": structure(("valve", U), ("level", Y))}
    )
    assert_log(bs.read(path, **NAMES), unit="")
    scipy.io.savemat(path, {"u": structure(("", U)), "y": structure(("level", Y))})
    for names in (("u", "y"), ("u.signals.values", "y.signals.values", "u.time")):
        assert_log(bs.read(path, *names), unit="")


def test_a_percentage_is_read_as_it_is_shown(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["valve", "level"])
    for row, (u, y) in enumerate(zip(U, Y, strict=True), 2):
        book.active.append([(u + 0.3) / 100, y])
        book.active.cell(row, 1).number_format = "0.0%"
    book.save(path := tmp_path / "log.xlsx")
    for record in (bs.read(path, **NAMES), read(WIDE.assign(valve=[f"{u + 0.3}%" for u in U]))):
        assert record.input_units == ("%",) and np.array_equal(record.u[:, 0], U + 0.3)


def test_units_are_compared_wherever_records_and_fits_meet(read, tmp_path, capsys):
    def log(time="t [s]", dt=4, level="m"):
        return read(
            WIDE.assign(**{time: dt * np.arange(N)}).rename(columns={"level": f"level [{level}]"})
        )

    fit = bs.identify([log(), log("t_ms", 4000, "metres")], **QUICK)
    assert bs.compare(fit, log("t_ms", 4000)).fit_percent.item() > 90
    fit.save(model := tmp_path / "m.npz")
    for other, cause in [({"level": "ft"}, "in 'ft'"), ({"time": "t [min]"}, "dt = 240 s")]:
        record = log(**other)
        for meet in (
            fit.predict,
            fit.check,
            fit.verdict,
            lambda r: bs.identify([log(), r], **QUICK),
        ):
            with pytest.raises(bs.DataError, match=cause):
                meet(record)
        log(**other)
        assert main(["predict", str(model), str(tmp_path / "log.csv")]) == 2
        assert cause in capsys.readouterr().err
    with pytest.raises(bs.DataError, match="in 'ft'"):
        bs.compare(fit, LEVEL.rename("level [ft]").reset_index(drop=True), U)


@pytest.mark.parametrize("title", ["Setting {0},{0}", "A remark"])
def test_the_limit_on_titles_is_named(read, title):
    with pytest.raises(bs.DataError, match="first 1000 rows"):
        read("".join(title.format(k) + "\n" for k in range(1500)) + WIDE.assign(t=SECONDS).to_csv())


@pytest.mark.parametrize("depth", [150, 100_000])
def test_the_limit_on_nesting_is_named(read, depth):
    with pytest.raises(bs.DataError, match="more than 100 levels"):
        read('{"a":' * depth + "[1, 2]" + "}" * depth, "log.json")


def test_the_work_on_a_wide_file_is_proportional_to_its_width(read, monkeypatch):
    from bayessid_nb.records import units

    calls, split = [], units.split_unit
    monkeypatch.setattr(
        "bayessid_nb.records.table.split_unit", lambda n: calls.append(n) or split(n)
    )
    wide = pd.DataFrame(RNG.random((20, 5000)).round(3)).add_prefix("c")
    assert np.array_equal(read(wide, inputs="c7", outputs="c4999").y[:, 0], wide.c4999)
    with pytest.raises(bs.DataError, match="Did you mean 'c4999'"):
        read(wide, inputs="c7", outputs="c4999x")
    assert 5000 < len(calls) < 20 * 5000
