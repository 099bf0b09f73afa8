"""Prior knowledge, as a user states it: every draw obeys, and a false item is named."""

import numpy as np
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.families.box_jenkins.example import running_plant
from bayessid_nb.foundations.model import parts_of
from bayessid_nb.proposals import setting

HEATER, PAIR = running_plant(), (0, 0)


def lagged(u, gain, tau, delay=0):
    pole = np.exp(-1 / tau)
    return lfilter([0] * (delay + 1) + [gain * (1 - pole)], [1, -pole], u - u[0])


def steps(rng, count, hold, inputs=1):
    return np.repeat(rng.standard_normal((count, inputs)), hold, axis=0)


def models(fit):
    return [fit.model, *fit.draws]


def gains(fit, lags=6000):
    """Of the point model and of every fifth draw, by summing the impulse response."""
    return np.array([model.impulse(lags).sum(axis=0) for model in models(fit)[::5]])


def dead_times(fit):
    return np.array([parts_of(model).dead_times for model in models(fit)]) * fit.model.dt


def contradictions(fit):
    return [warning for warning in fit.warnings if "contradicts" in warning]


def heater(samples=150, **known):
    return bs.identify(HEATER.y[:samples], HEATER.u[:samples], known=bs.Known(**known))


@pytest.fixture(scope="module")
def column():
    """Two inputs and two outputs by name, in two experiments, with holes and a long gap."""
    rng, records = np.random.default_rng(0), []
    for level in (0, 5):
        u = steps(rng, 12, 25, 2)
        top = lagged(u[:, 0], 20, 8, 3) + lagged(u[:, 1], -10, 15, 6)
        y = np.column_stack([top, lagged(u[:, 1], 0.5, 5, 2)]) + level
        y += [0.5, 0.02] * rng.standard_normal(y.shape)
        y[40:45, 0] = np.nan
        u[150 : 150 + 4 * level] = np.nan
        names = {"input_names": ("reflux", "steam"), "output_names": ("top", "bottom")}
        records.append(bs.Record(y, u, dt=0.1, **names))
    known = bs.Known(
        at_rest=True,
        dead_time={("top", "reflux"): 0.31, (0, "steam"): (0.55, 0.8)},
        unconnected=[("bottom", "reflux")],
        gain={("top", "reflux"): 20, ("top", 1): (None, 0), (1, 1): (0.5, 0.6)},
    )
    return bs.identify(records, known=known)


def test_every_draw_obeys_with_several_channels_experiments_and_gaps(column):
    g, d = gains(column), dead_times(column)
    np.testing.assert_allclose(g[:, 0, 0], 20, rtol=1e-8)
    np.testing.assert_allclose(g[:, 0, 1], -10, rtol=0.05)
    assert g[:, 1, 1].min() >= 0.5 and 0 < np.ptp(g[:, 1, 1]) < 0.02
    assert not any(model.impulse(50)[:, 1, 0].any() for model in models(column))
    np.testing.assert_allclose(d[:, 0, 0], 0.31)
    assert 0.55 <= d[:, 0, 1].min() <= d[:, 0, 1].max() <= 0.8
    assert column.segments == 3 and not contradictions(column)


def test_knowledge_is_told_and_saved(column, tmp_path):
    column.save(tmp_path / "fit.npz")
    loaded = bs.load(tmp_path / "fit.npz")
    assert loaded.known == column.known and loaded.known.gain["top", "steam"] == (None, 0)
    summary = " ".join(loaded.summary().split())
    assert "the gain from 'reflux' to 'top' is 20" in summary
    assert "the dead time from 'steam' to 'top' is between 0.55 and 0.8" in summary


def test_an_integrating_output_has_its_slope():
    rng = np.random.default_rng(2)
    u = steps(rng, 8, 25)[:, 0]
    y = lagged(u, 0.04 * 0.5, 4).cumsum() + 0.05 * rng.standard_normal(200)
    fit = bs.identify(y, u, dt=0.5, known=bs.Known(integrating=["y0"], gain={PAIR: 0.04}))
    slopes = [model.impulse(5000)[-1, 0, 0] / 0.5 for model in models(fit)[::5]]
    np.testing.assert_allclose(slopes, 0.04, rtol=1e-3)
    assert not contradictions(fit)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"gain": {PAIR: (None, 0)}}, "gain from 'u0' to 'y0' is at most 0."),
        ({"unconnected": [PAIR]}, "'u0' is unconnected to 'y0'."),
        ({"integrating": [0]}, "'y0' is integrating."),
    ],
)
def test_a_false_item_is_obeyed_and_named(known, words):
    fit = heater(**known)
    (warning,) = contradictions(fit)
    assert words in warning and "nats" in warning
    assert not fit.calibrated
    if fit.known.integrating:
        assert fit.process().integrating.all()
    else:
        assert gains(fit).max() <= 1e-3


def test_a_start_in_motion_contradicts_rest():
    rng = np.random.default_rng(3)
    u = steps(rng, 8, 25)[:, 0]
    y = lagged(u, 1, 10) + 2 * np.exp(-np.arange(200) / 10) * np.cos(0.5 * np.arange(200))
    y += lfilter([0, 0.25], [1, -2 * np.exp(-0.1) * np.cos(0.5), np.exp(-0.2)], u - u[0])
    fit = bs.identify(y + 0.02 * rng.standard_normal(200), u, known=bs.Known(at_rest=True))
    assert "'y0' starts at rest" in contradictions(fit)[0]


def test_a_resonant_plant_on_a_record_of_several_batches(monkeypatch):
    monkeypatch.setattr(setting, "BATCH", 800)
    u, e = np.random.default_rng(4).standard_normal((2, 2400))
    modes = [[1, -2 * 0.97 * np.cos(omega), 0.97**2] for omega in (0.3, 1.1)]

    def plant(x):
        return sum(lfilter([0, 0, 0, sum(a) / 2, sum(a) / 2], a, x) for a in modes)

    known = bs.Known(at_rest=True, gain={PAIR: 2}, dead_time={PAIR: (1, 3)})
    fit = bs.identify(plant(u) + 0.3 * e, u, known=known)
    np.testing.assert_allclose(gains(fit), 2, rtol=1e-6)
    assert np.abs(fit.model.impulse(80)[:, 0, 0] - plant(np.eye(80)[0])).max() < 0.03
    assert 1 <= dead_times(fit).min() <= dead_times(fit).max() <= 3
    assert fit.samples == 2400 and not contradictions(fit) and "not tested" in " ".join(fit.notes)


def test_the_doubt_of_an_unexcited_loop_obeys_too():
    rng, y, u = np.random.default_rng(5), np.zeros(500), np.zeros(500)
    walk, x, total = 0.05 * rng.standard_normal(500).cumsum(), 0.0, 0.0
    for k in range(500):
        y[k] = x + walk[k]
        total += y[k]
        u[k] = -0.8 * y[k] - 0.08 * total
        x = 0.9 * x + 0.15 * u[k]
    fit = bs.identify(y, u, known=bs.Known(gain={PAIR: (1, 2)}))
    assert any("no excitation" in warning for warning in fit.warnings)
    assert 1 - 1e-3 <= gains(fit).min() <= gains(fit).max() <= 2 + 1e-3
    assert not contradictions(fit)


def test_empty_knowledge_changes_nothing():
    fit, free = heater(50), bs.identify(HEATER.y[:50], HEATER.u[:50])
    assert fit.known is None and fit.summary() == free.summary()
    np.testing.assert_array_equal(fit.step(30).upper, free.step(30).upper)


@pytest.mark.parametrize(
    ("known", "options", "words"),
    [
        ({"at_rest": "yes"}, {}, "True, False or None"),
        ({"integrating": True}, {}, "must list outputs"),
        ({"integrating": ["u0"]}, {}, "output 'u0', but the outputs are 'y0'"),
        ({"gain": 2}, {}, "dictionary by pair"),
        ({"gain": {"y0": 2}}, {}, "needs pairs"),
        ({"gain": {("u0", "y0"): 2}}, {}, r"A pair is \(output, input\)"),
        ({"gain": {(0, 1): 2}}, {}, "input 1"),
        ({"gain": {(0, -1): 2}}, {}, "input -1"),
        ({"gain": {PAIR: np.nan}}, {}, "must be a number"),
        ({"gain": {PAIR: "positive"}}, {}, "must be a number"),
        ({"gain": {PAIR: (1, 2, 3)}}, {}, "must be a number"),
        ({"gain": {PAIR: (None, None)}}, {}, "at least one finite bound"),
        ({"gain": {PAIR: (2, 1)}}, {}, "Swap them"),
        ({"gain": {PAIR: 1, ("y0", 0): 2}}, {}, "twice"),
        ({"gain": {PAIR: 1}, "unconnected": [PAIR]}, {}, "unconnected, yet"),
        ({"integrating": [0], "unconnected": [PAIR]}, {}, "no input reaches it"),
        ({"dead_time": {PAIR: -1}}, {}, "negative"),
        ({"dead_time": {PAIR: 500}}, {}, "unit of time"),
        ({"at_rest": True}, {"order": 2}, "order="),
        (
            {"at_rest": True},
            {"structure": bs.GreyBox(lambda k: (-k, k, 1, 0), k=(1, 2))},
            "structure=",
        ),
        ({"at_rest": True}, {"method": "gibbs"}, "'gibbs' cannot use"),
        ({"at_rest": True}, {"method": "kernel"}, "'kernel' cannot use"),
        ({"at_rest": True}, {"frequencies": (0.1, 0.2)}, "frequencies="),
        ({"at_rest": True}, {"u": None}, "no inputs"),
        ({"integrating": [0]}, {"stable": True}, "not stable"),
        ({"dead_time": {PAIR: 3}}, {"feedthrough": True}, "feedthrough"),
    ],
)
def test_what_cannot_be_honoured_is_refused(known, options, words):
    with pytest.raises(bs.DataError, match=words):
        bs.identify(HEATER.y, **{"u": HEATER.u, **options}, known=bs.Known(**known))


def test_a_dictionary_is_not_knowledge():
    with pytest.raises(bs.DataError, match="must be a Known"):
        bs.identify(HEATER.y, HEATER.u, known={"at_rest": True})


def test_a_fit_to_the_simulation_error_obeys_a_fact_that_it_could_better():
    rng = np.random.default_rng(0)
    u = steps(rng, 30, 25, inputs=2)
    y = lagged(u[:, 0], 1, 10) + lagged(u[:, 1], 2, 5) + 0.05 * rng.standard_normal(len(u))
    fit = bs.identify(y, u, known=bs.Known(unconnected=[(0, 1)]), focus="simulation")
    assert not any(model.impulse(20)[:, 0, 1].any() for model in models(fit))


def plant_poles(fit):
    return np.concatenate([np.linalg.eigvals(parts_of(m).plant.A) for m in models(fit)])


def two_inputs(second_gain, seed=6):
    rng = np.random.default_rng(seed)
    u = steps(rng, 12, 20, 2)
    y = lagged(u[:, 0], 1, 8) + lagged(u[:, 1], second_gain, 5)
    return y + 0.1 * rng.standard_normal(len(u)), u


@pytest.mark.parametrize("connected", ["all", [("y0", "u1")]])
def test_a_path_too_faint_to_show_stays_in_every_draw_if_it_is_connected(connected):
    y, u = two_inputs(0.005)
    fit = bs.identify(y, u, known=bs.Known(connected=connected))
    assert all(model.impulse(model.order + 1)[:, 0, 1].any() for model in models(fit))
    gain = fit.dc_gain()
    assert gain.lower[0, 1] < 0.005 < gain.upper[0, 1] and not contradictions(fit)


def test_all_connected_leaves_out_what_is_listed_as_unconnected(tmp_path):
    fit = bs.identify(*two_inputs(0), known=bs.Known(connected="all", unconnected=[(0, 1)]))
    assert not any(model.impulse(50)[:, 0, 1].any() for model in models(fit))
    fit.save(tmp_path / "fit.npz")
    assert bs.load(tmp_path / "fit.npz").known.connected == (("y0", "u0"),)


def test_a_plant_that_cannot_oscillate_has_real_poles_in_every_draw():
    fit = heater(oscillatory=False)
    assert np.abs(plant_poles(fit).imag).max() < 1e-3 and not contradictions(fit)
    np.testing.assert_allclose(fit.dc_gain().center, HEATER.gain, rtol=0.05)


def test_a_resonance_contradicts_real_poles():
    rng = np.random.default_rng(7)
    u = steps(rng, 8, 30)[:, 0]
    y = lfilter([0, 0.2], [1, -1.7, 0.9], u - u[0]) + 0.05 * rng.standard_normal(len(u))
    fit = bs.identify(y, u, known=bs.Known(oscillatory=False))
    (warning,) = contradictions(fit)
    assert "does not oscillate" in warning and not fit.calibrated
    assert np.abs(plant_poles(fit).imag).max() < 1e-3


def small_move(level):
    """A lag of gain 2 that is moved by a fiftieth of its input, and read with much noise."""
    u = np.where(np.arange(150) < 50, 50.0, 51.0)
    noise = 0.5 * np.random.default_rng(8).standard_normal(150)
    return level + 100 + lagged(u, 2, 10) + noise, u


def test_with_no_offset_the_operating_point_gives_the_gain(tmp_path):
    y, u = small_move(0)
    free, fit = bs.identify(y, u), bs.identify(y, u, known=bs.Known(offset=False))
    (wide, narrow) = (band.upper - band.lower for band in (free.dc_gain(), fit.dc_gain()))
    assert narrow < wide / 10 and not contradictions(fit)
    assert fit.dc_gain().lower < 2 < fit.dc_gain().upper
    np.testing.assert_allclose(fit.simulate(np.zeros(5)), 0, atol=1e-3)
    fit.save(tmp_path / "fit.npz")
    assert bs.load(tmp_path / "fit.npz").known == bs.Known(offset=False)


def test_an_offset_contradicts_none():
    fit = bs.identify(*small_move(200), known=bs.Known(offset=False))
    (warning,) = contradictions(fit)
    assert "has no offset" in warning and not fit.calibrated


def test_a_load_change_contradicts_no_drift():
    rng = np.random.default_rng(9)
    u = steps(rng, 15, 20)[:, 0]
    y = lagged(u, 1, 6) + lagged(1.0 * (np.arange(300) > 150), 2, 6)
    y += 0.05 * rng.standard_normal(300)
    fit = bs.identify(y, u, known=bs.Known(drift=False))
    (warning,) = contradictions(fit)
    assert "does not drift" in warning and not fit.calibrated
    assert all(np.abs(np.linalg.eigvals(model.A)).max() < 1 for model in models(fit))


def test_a_ramp_that_was_denied_costs_the_calibration():
    rng = np.random.default_rng(9)
    u = steps(rng, 15, 20)[:, 0]
    y = lagged(u, 1, 6) + 0.02 * np.arange(300) + 0.05 * rng.standard_normal(300)
    fit = bs.identify(y, u, known=bs.Known(drift=False))
    assert not fit.calibrated and fit.warnings


def test_a_stationary_disturbance_does_not_contradict_no_drift():
    fit = heater(drift=False)
    assert all(np.abs(np.linalg.eigvals(model.A)).max() < 1 for model in models(fit))
    assert fit.calibrated and not contradictions(fit)


def test_a_plant_that_is_said_to_be_linear_among_other_facts_gets_no_curve():
    rng = np.random.default_rng(10)
    u = np.repeat(rng.uniform(0, 2, 15), 20)
    y = lagged(u**2, 1, 5) + 0.02 * rng.standard_normal(300)

    def bend(**known):
        fit = bs.identify(y, u, known=bs.Known(**known))
        low, middle, high = (fit.simulate(np.full(3, x))[-1, 0] for x in (0.5, 1, 1.5))
        return high - 2 * middle + low

    assert bend() == pytest.approx(0.5, rel=0.2)
    assert abs(bend(linear=True, at_rest=True)) < 1e-6


def test_linear_goes_with_an_order():
    fit = bs.identify(HEATER.y[:100], HEATER.u[:100], order=3, known=bs.Known(linear=True))
    assert fit.model.order == 3 and fit.known.linear


@pytest.mark.parametrize(
    ("known", "options", "words"),
    [
        *(
            ({flag: value}, {}, rf"Known\({flag}=\) must be True, False or None")
            for flag, value in {"oscillatory": "no", "offset": 0, "drift": [0], "linear": 1}.items()
        ),
        ({"connected": True}, {}, 'or "all"'),
        ({"connected": "ALL"}, {}, 'or "all"'),
        ({"connected": ["u0"]}, {}, "needs pairs"),
        ({"connected": [("u0", "y0")]}, {}, r"A pair is \(output, input\)"),
        ({"connected": [PAIR], "unconnected": [("y0", "u0")]}, {}, "both connected and"),
        ({"oscillatory": False}, {"order": 2}, "order="),
        ({"offset": False}, {"method": "gibbs"}, "'gibbs' cannot use"),
        ({"drift": False}, {"u": None}, "no inputs"),
    ],
)
def test_a_bad_switch_or_connection_is_refused(known, options, words):
    with pytest.raises(bs.DataError, match=words):
        bs.identify(HEATER.y, **{"u": HEATER.u, **options}, known=bs.Known(**known))
