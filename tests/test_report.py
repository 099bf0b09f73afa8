"""The plots with few channels and with many, and what the report says."""

import html
import io
import re
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, shaken, simulate_record
from bayessid_nb.identification.trial import run_trial

SCRIPT = "<script>document.title='hacked'</script>"
IMAGE = '"><img src=x onerror=alert(1)>'


def simulated(n_inputs, n_outputs, samples=600):
    rng = np.random.default_rng(1)
    plant = random_system(rng, 3, n_inputs, n_outputs)
    return bs.Record(*simulate_record(rng, replace(plant, B=10 * plant.B), samples), dt=0.5)


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    plt.close("all")  # Another module may have left a figure open in this process.
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def record():
    names = {"input_names": (SCRIPT, IMAGE), "output_names": ("$a_$", "_温度")}
    return replace(simulated(2, 2), output_units=("$^$", "<b>"), **names)


@pytest.fixture(scope="module")
def fit(record):
    return bs.identify(record)


def draw(name, fit, record, **keywords):
    if name == "spectrum":
        return bs.plots.spectrum(fit, record, **keywords)
    subject = {"data": record, "stabilisation": record}.get(name, fit)
    subject = bs.compare(fit, record) if name == "compare" else subject
    return getattr(bs.plots, name)(subject, **keywords)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "name", sorted(set(bs.plots.__all__) - {"mac", "shapes", "tuning", "plan", "track"})
)
def test_each_plot_draws_into_the_axes_given(name, fit, record):
    figure, ax = plt.subplots()
    fit = replace(fit, order_probabilities={2: 0.1, 3: 0.9})
    assert draw(name, fit, record, ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel() and plt.get_fignums() == [figure.number]
    figure.savefig(io.BytesIO())


def test_bands_that_are_not_calibrated_are_labelled(record):
    rough = bs.identify(record, method="gibbs", order=3, sweeps=30)
    assert not rough.calibrated and "NOT calibrated" in rough.summary()
    for name in ("impulse", "step", "bode"):
        assert "NOT calibrated" in draw(name, rough, record)[0, 0].figure.texts[0].get_text()


def test_28_outputs_get_panels_of_their_own_that_do_not_overlap():
    record = simulated(1, 28, 1500)
    axes = draw("step", bs.identify(record, method="truncation", order=3, horizon=3), record)
    assert [ax.get_title("left") for ax in axes.flat] == [f"u0 → y{o}" for o in range(28)]
    boxes = [ax.get_tightbbox() for ax in axes.flat]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert min(ax.bbox.height for ax in axes.flat) > 0.8 * axes[0, 0].figure.dpi


def test_the_held_out_score_comes_from_a_model_that_never_saw_those_data(record):
    quick = {"method": "truncation", "order": 3}
    fit = bs.identify(record, **quick)
    y = np.r_[record.y[:450], record.y[450:] + 100 * record.y.std(axis=0)]
    expected = bs.identify(record[:450], **quick).simulate(record.u[450:], past=record[:450])
    trial = run_trial(fit, replace(record, y=y), own=True)
    np.testing.assert_allclose(trial.judged.predicted, expected)


@pytest.mark.parametrize("kind", ["outputs only", "noise", "too short to split"])
def test_a_report_is_written_for_thin_material(kind, tmp_path):
    rng = np.random.default_rng(0)
    record, method, expected = {
        "outputs only": (simulated(0, 1), "auto", "prediction 1 step ahead"),
        "noise": (bs.Record(*rng.standard_normal((2, 300))), "auto", "No dynamics were found"),
        "too short to split": (simulated(1, 1, 15), "truncation", "No data could be held out"),
    }[kind]
    path = bs.write_report(tmp_path / "report.html", bs.identify(record, method=method), record)
    assert expected in path.read_text(encoding="utf-8")
    assert not plt.get_fignums()


def test_dates_and_the_unit_of_time_reach_the_record_and_the_saved_fit(tmp_path):
    log = simulated(1, 1, 100)
    dates = pd.date_range("2024-03-13 22:15", periods=100, freq="min")
    frame = pd.DataFrame(
        {"at": dates, "t [min]": range(100), "clock": dates.time, "y": log.y[:, 0]}
    )
    frame.to_csv(tmp_path / "log.csv", columns=["at", "y", "t [min]", "clock"], index=False)
    dated, counted, clocked = (
        bs.read(tmp_path / "log.csv", outputs="y", time=time) for time in ("at", "t [min]", "clock")
    )
    framed = bs.Record(frame.set_index(dates.tz_localize("Asia/Tokyo"))["y"])
    assert dated.epoch == framed.epoch == np.datetime64("2024-03-13T22:15")
    assert counted.epoch is None and clocked.epoch is None
    assert [r.time_unit for r in (dated, framed, counted, clocked)] == ["s", "s", "min", "s"]
    bs.identify(counted, method="truncation").save(tmp_path / "fit.npz")
    assert bs.load(tmp_path / "fit.npz").time_unit == "min"
    assert bs.identify(counted, method="truncation", dt=60).time_unit == ""


def page_of(tmp_path, fit, record, **keywords):
    path = bs.write_report(tmp_path / "report.html", fit, record, **keywords)
    return html.unescape(re.sub(r"base64,[^\"]*", "", path.read_text(encoding="utf-8")))


def test_a_gain_of_unknown_sign_is_never_green(tmp_path):
    rng, names = np.random.default_rng(0), {"input_names": ("valve",), "output_names": ("level",)}
    lag = bs.Model([[0.9]], [[0.1]], [[1.0]], [[0.0]], [[0.0]], [[1e-4]], **names)
    log, fresh = (bs.Record(*simulate_record(rng, lag, 300), **names) for _ in range(2))
    sure = bs.identify(log)
    assert 'class="good"' in page_of(tmp_path, sure, log, validation=fresh)
    draws = tuple(replace(lag, B=[[0.1 * gain]]) for gain in np.linspace(-1, 3, 40))
    page = page_of(tmp_path, replace(sure, draws=draws), log, validation=fresh)
    assert 'class="bad"' in page and "from 'valve' to 'level'" in page and "The next test" in page


def test_the_report_counts_the_rows_that_hold_data(tmp_path):
    log = simulated(1, 1, 900)
    frame = pd.DataFrame(np.c_[log.y, log.u], pd.date_range("2024-01-01", periods=900, freq="h"))
    frame.iloc[20, 0] = np.nan
    frame = frame.drop(frame.index[300:600])
    log = bs.Record(frame[0], frame[1])
    fit = bs.identify(log, method="kernel")
    page = page_of(tmp_path, fit, log, validation=log[:300])
    assert "600 rows of data, of which 1 lack a value." in page and "leaves out" not in page
    assert re.search("2024-01-13 11:00:00.*2024-01-26 00:00:00.*all channels", page)


def test_step_panels_of_one_output_share_their_scale(fit, record):
    axes = bs.plots.step(fit)
    assert axes[0, 0].get_ylim() == axes[0, 1].get_ylim() != axes[1, 0].get_ylim()
    mixed = replace(fit, input_units=("Pa", "%"))
    assert len({ax.get_ylim() for ax in bs.plots.step(mixed)[0]}) == 2
    sized = bs.plots.step(mixed, 30, sizes=[1000, 1])
    assert sized[0, 0].get_ylim() == sized[0, 1].get_ylim()
    np.testing.assert_allclose(
        sized[0, 0].lines[0].get_ydata(), 1000 * fit.step(30).center[:, 0, 0]
    )


def sections_of(page):
    return re.findall(r"<h2>(.*?)</h2>", page)[1:]


def test_the_report_on_a_structure_leads_with_its_modes(tmp_path):
    shapes = np.array([[1, 0.7, 0.3], [-0.5, 0.4, 1]])
    y = shaken(np.random.default_rng(0), [0.04, 0.11], 0.02, shapes, 3000)
    log = bs.Record(y, dt=0.01, time_unit="s")
    page = page_of(tmp_path, bs.identify(log, method="truncation", order=4), log)
    expected = ["Modes", "Spectrum", "Mode shapes", "Stabilisation"]
    assert sections_of(page)[:4] == expected
    assert all(text in page for text in ("frequency (Hz)", "damping (%)", "MAC matrix"))
    assert "does not say how certain" in page


def test_a_measured_response_lies_under_its_band_also_after_loading(tmp_path):
    hertz, rng = np.geomspace(0.01, 3, 40), np.random.default_rng(0)
    response = np.exp(-1j * np.pi * hertz) / (1 + 2j * np.pi * hertz)
    data = bs.FrequencyData(hertz, response * (1 + 0.02 * rng.standard_normal((40, 2)) @ [1, 1j]))
    bs.identify(data).save(tmp_path / "fit.npz")
    fit = bs.load(tmp_path / "fit.npz")
    x, phase = bs.plots.bode(fit)[1, 0].lines[1].get_data()
    np.testing.assert_allclose(x, hertz)
    np.testing.assert_allclose(phase, np.degrees(np.unwrap(np.angle(response))), atol=5)
    page = page_of(tmp_path, fit, data, validation=data)
    assert "made from 40 points" in page and "every fourth point" in page
    with pytest.raises(bs.DataError, match="as a FrequencyData"):
        page_of(tmp_path, fit, simulated(1, 1))


def test_a_grey_box_or_a_reduced_model_is_not_scored_by_another_model(fit, record, tmp_path):
    values = {"<mass>": np.linspace(2, 3, 1 + len(fit.draws))}
    grey = replace(fit, _parameters=values)
    for changed in (grey, fit.reduce(1)):
        assert not changed.verdict(record).validated
    page = page_of(tmp_path, grey, record)
    assert "Parameters" in sections_of(page) and "No data could be held out" in page


def test_a_fit_of_format_1_gets_a_report(tmp_path):
    fit = bs.load(Path(__file__).parent / "fixtures" / "fit_v1.npz")
    model, rng = fit.model, np.random.default_rng(0)
    u = model.u_offset + rng.standard_normal((300, model.n_inputs))
    log = bs.Record(model.simulate(u), u, model.dt, model.input_names, model.output_names)
    assert "The matrices" in sections_of(page_of(tmp_path, fit, log, validation=log))


def test_a_gain_takes_its_unit_from_the_names(fit):
    named = replace(fit.model, input_names=("heater (%)", "u[1]"), output_names=("T [K]", "y[1]"))
    units = replace(fit, model=named, draws=(), output_units=("", "")).process().units
    assert units.tolist() == [["K/%", "K/unit"], ["unit/%", ""]]
