"""Valves, sensors and historians, as a user meets them through `identify`."""

import json
import re
from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.commands.identify_command import describe

PLAY, GAIN, NOISE = 3.0, 0.5, 0.1
VERSION_3 = Path(__file__).parent / "fixtures" / "fit_v3.npz"


def commands(rng, samples=600, hold=15):
    return np.repeat(rng.uniform(20, 80, samples // hold), hold)


def stem(u, play=PLAY):
    positions = [u[0]]
    for command in u[1:]:
        positions.append(np.clip(positions[-1], command - play / 2, command + play / 2))
    return np.array(positions)


def opening(u):
    return 100 * (u / 100) ** 2


def lag(v, pole=0.8):
    return GAIN * (v[0] + lfilter([0, 0, 1 - pole], [1, -pole], v - v[0]))


def noisy(rng, x):
    return x + NOISE * rng.standard_normal(x.shape)


def valve_log(seed, samples=600):
    rng = np.random.default_rng(seed)
    u = commands(rng, samples)
    y = noisy(rng, lag(opening(stem(u))))
    return bs.Record(y, u, 1.0, ("valve",), ("flow",), input_units=("%",))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors), axis=0))


def holds(band, truth):
    return (band.lower <= truth) & (truth <= band.upper)


@pytest.fixture(scope="module")
def fit():
    return bs.identify(valve_log(0))


@pytest.fixture(scope="module")
def linear_log():
    rng = np.random.default_rng(1)
    u = commands(rng)
    return noisy(rng, lag(u)), u


def test_the_backlash_is_found(fit):
    band = fit.backlash(0.99)
    assert holds(band, PLAY).all() and band.upper - band.lower < 0.2 * PLAY


def test_the_curve_is_found(fit):
    band, x = fit.curve("valve", level=0.99), valve_log(0).u[:, 0]
    slope, level = np.polyfit(x, opening(x), 1)
    truth = (opening(band.values) - level) / slope
    assert band.probability > 0.99 and np.abs(band.center - truth).max() < 0.6
    assert holds(band, truth).mean() > 0.7
    np.testing.assert_array_equal(fit.curve(1).center, fit.curve("valve").center)


def test_beyond_the_data_a_curve_is_straight_and_its_band_widens(fit):
    band = fit.curve("valve", [70, 85, 95, 105])
    assert abs(np.diff(band.center[1:], 2)) < 1e-6
    assert (np.diff(band.upper - band.lower) > 0.5).all()


def test_simulations_and_predictions_pass_the_valve(fit):
    log = valve_log(5)
    y, u = log.y, log.u
    assert rms(fit.model.simulate(u) - y)[0] > 8 * NOISE
    for foretold in (
        fit.simulate(u)[300:],
        fit.simulate(u[300:], past=(y[:300], u[:300])),
        fit.reduce(1).simulate(u)[300:],
        fit.forecast(y[:300], u[:300], u_future=u[300:]).center,
        fit.predict(log, ahead=5).center[300:],
        bs.compare(fit, log).predicted[300:],
        bs.compare(fit, log, ahead=1, start=300).predicted,
    ):
        assert rms(foretold - y[300:]) < 1.4 * NOISE
    assert 0.84 < holds(fit.predict(log), y).mean() < 0.96
    assert fit.quality.simulation > 98 and fit.verdict(log).grade == "good"


def test_gaps_pass_the_valve(fit):
    log = valve_log(5)
    y, u = log.y.copy(), log.u.copy()
    y[:3], y[100:120], u[200:203] = np.nan, np.nan, np.nan
    assert rms((fit.predict(y, u).center - log.y)[50:]) < 1.5 * NOISE


def test_a_check_tells_the_valve_from_a_change(fit):
    log = valve_log(6)
    assert not fit.check(log).changed and fit.check(1.3 * log.y, log.u).changed


@pytest.mark.parametrize("point", [30, 70])
def test_the_local_fit_has_the_local_gain(fit, point):
    local = fit.at({"valve": point})
    np.testing.assert_allclose(local.dc_gain().center, GAIN * point / 50, rtol=0.08)
    np.testing.assert_allclose(local.simulate([point] * 3), GAIN * opening(point), atol=0.2)
    assert not local.backlash().center.any() and local.warnings == fit.warnings
    assert "guess" in fit.at(120).warnings[-1]


def test_a_tuning_holds_where_the_gain_is_highest(fit):
    whole, low, high = fit.tune(), fit.at(30).tune(), fit.at(70).tune()
    assert low.gain > 1.7 * high.gain and whole.gain < 1.1 * high.gain
    assert "highest" in " ".join(whole.notes)


def test_a_plan_keeps_a_curved_output_within_its_limits(fit):
    plan = fit.plan_test(200, (20, 80), output_limits=(3, 25))
    flow = lag(opening(stem(plan.u[:, 0])))
    assert flow.min() > 3 and 23 < flow.max() < 25.1
    assert rms(plan.outputs.center[:, 0] - flow) < 0.3


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.curve("pump"), "no channel 'pump'"),
        (lambda fit: fit.curve(None), "one channel"),
        (lambda fit: fit.curve("valve", [np.nan]), "finite"),
        (lambda fit: fit.backlash(90), "level"),
        (lambda fit: fit.at([1, 2]), "one value for each"),
        (lambda fit: fit.at({"pump": 1}), "no input 'pump'"),
        (lambda fit: fit.at("high"), "finite"),
    ],
)
def test_bad_questions_are_refused(fit, ask, message):
    with pytest.raises(bs.DataError, match=message):
        ask(fit)


def test_the_summary_the_json_and_the_report_name_what_was_found(fit, tmp_path):
    found = json.loads(json.dumps(describe(fit), allow_nan=False))["instruments"]
    assert found["backlash"]["valve"]["center"] == fit.backlash().center
    assert found["curves"]["valve"]["upper"] == fit.curve("valve").upper.tolist()
    page = bs.write_report(tmp_path / "r.html", fit, valve_log(0), valve_log(5)).read_text("utf-8")
    for text in (" ".join(fit.summary().split()), " ".join(found["findings"]), page):
        assert "has a backlash of" in text and "rises from" in text
    assert "varies by a factor of 2." in " ".join(fit.verdict().reasons)
    assert "The dashed line has the mean slope" in page


def test_the_plot_draws_the_curve(fit):
    np.testing.assert_array_equal(bs.plots.curves(fit).lines[-1].get_ydata(), fit.curve(1).center)


def test_a_saved_fit_keeps_its_instruments(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    again, log = bs.load(tmp_path / "fit.npz"), valve_log(5, 150)
    assert again.summary() == fit.summary()
    for ask in (lambda f: f.curve(1, [0, 50]), lambda f: f.backlash(), lambda f: f.predict(log)):
        np.testing.assert_allclose(ask(again).upper, ask(fit).upper, rtol=1e-9)


def test_version_3_is_still_read():
    """A curved valve with play, read by a sensor that ends at 26. Figures as before saving."""
    fit = bs.load(VERSION_3)
    for band, expected in [
        (fit.backlash(), [3.00929288, 3.05254188, 3.10210287]),
        (fit.curve("valve", 40), [36.8353934, 36.8749652, 36.9203154]),
        (fit.curve("valve", 95), [96.9579152, 112.443157, 147.897046]),
        (fit.at(60).dc_gain(), [0.603570919, 0.608349935, 0.610657407]),
        (fit.step(8), [0.356548463, 0.35718455, 0.358339428]),
    ]:
        found = [side.ravel()[-1] for side in (band.lower, band.center, band.upper)]
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    flow = fit.simulate(np.repeat([30, 50, 45, 80], [1, 30, 30, 30]))
    np.testing.assert_allclose(flow[30::30, 0], [11.677058884, 10.8133105, 26], rtol=1e-7)


@pytest.mark.parametrize("name", ["curve_values", "curve_places", "backlash_values", "limits"])
def test_damaged_instruments_are_refused(tmp_path, name):
    with np.load(VERSION_3) as archive:
        np.savez(tmp_path / "bad.npz", **(dict(archive) | {name: -archive[name] - 1}))
    with pytest.raises(bs.DataError, match="damaged"):
        bs.load(tmp_path / "bad.npz")


def test_older_formats_have_straight_curves():
    for version in "12":
        old = bs.load(VERSION_3.with_name(f"fit_v{version}.npz"))
        np.testing.assert_array_equal(old.curve(1).upper, old.curve(1).values)
        np.testing.assert_allclose(old.at(1.0).dc_gain().upper, old.dc_gain().upper)


def test_a_linear_plant_gets_no_instruments(linear_log):
    fit, u = bs.identify(*linear_log), linear_log[1]
    assert not fit.backlash().center.any() and "Actuators" not in fit.summary()
    for channel in (0, 1):
        np.testing.assert_array_equal(fit.curve(channel).center, fit.curve(channel).values)
    np.testing.assert_allclose(fit.simulate(u)[100:], fit.model.simulate(u)[100:], atol=1e-6)
    assert not any("not linear" in text for text in fit.notes)


def test_a_plant_known_to_be_linear_gets_none():
    fit = bs.identify(valve_log(0, 300), known=bs.Known(linear=True))
    assert not fit.backlash().upper.any() and fit.curve("valve").probability == 0


def test_experiments_share_their_valve():
    fit, log = bs.identify([valve_log(1, 300), valve_log(2, 300)]), valve_log(5)
    np.testing.assert_allclose(fit.backlash().center, PLAY, rtol=0.1)
    assert rms(fit.simulate(log.u) - log.y) < 2.5 * NOISE


def test_two_outputs_have_their_own_curves():
    def plant(u):
        return np.c_[
            lag(opening(u[:, 0])) + lag(u[:, 1], 0.5),
            20 * np.tanh(lag(u[:, 0] - u[:, 1], 0.7) / 20),
        ]

    rng = np.random.default_rng(2)
    u, new = (np.c_[commands(rng), commands(rng, hold=20)] for _ in range(2))
    fit = bs.identify(noisy(rng, plant(u)), u)
    assert [fit.curve(c).probability > 0.5 for c in range(4)] == [False, True, True, False]
    assert (rms(fit.simulate(new) - plant(new)) < 3 * NOISE).all()
    slope = np.cosh(GAIN * 30 / 20) ** -2
    expected = GAIN * np.array([[1.4, 1], [slope, -slope]])
    np.testing.assert_allclose(fit.at([70, 40]).dc_gain().center, expected, rtol=0.12)
    assert "responds through a curve" in fit.summary()


def test_a_curved_sensor_is_met_at_the_right_place_under_drift():
    def plant(u):
        return 8 * np.exp(lag(u, 0.9) / 20)

    rng = np.random.default_rng(3)
    u = commands(rng, 900)
    y = plant(u) + 0.02 * rng.standard_normal(900).cumsum()
    fit = bs.identify(y[:600], u[:600])
    assert rms(fit.simulate(u[700:], past=(y[640:700], u[640:700]))[:, 0] - y[700:]) < 0.4


def test_a_level_integrates_a_curved_valve():
    rng = np.random.default_rng(4)
    u = commands(rng, 900)
    level = 0.02 * lfilter([0, 1], [1, -1], opening(u) - 28)
    fit = bs.identify(noisy(rng, level[:600]), u[:600])
    later = fit.simulate(u[600:], past=(noisy(rng, level[:600]), u[:600]))
    assert rms(later[:, 0] - level[600:]) < 0.05 * np.ptp(level[600:])
    rate = np.diff(fit.at(70).simulate([70] * 30)[-2:, 0])
    np.testing.assert_allclose(rate, 0.02 * (opening(70) - 28), rtol=0.05)
    assert "acts through a curve" in fit.summary()


def test_a_plant_that_heats_faster_than_it_cools_is_called_nonlinear(fit):
    rng, x = np.random.default_rng(1), [25.0]
    u = commands(rng, 450)
    for target in u[:-1] / 2:
        x.append(x[-1] + (0.3 if target > x[-1] else 0.1) * (target - x[-1]))
    oven = bs.identify(noisy(rng, np.array(x)), u)
    assert any("whether it rises or falls" in note for note in oven.notes)
    assert not any("not linear" in note for note in fit.notes)


def test_small_false_readings_are_found_by_the_fit_itself():
    rng, at = np.random.default_rng(0), [3, 57, 130, 131, 260, 399]
    u = np.repeat(rng.choice([-1.0, 1], 80), 5)
    y = lfilter([0, 0.5], [1, -0.5], u) + 0.02 * rng.standard_normal(400)
    y[at] += [0.3, -0.25, 0.3, 0.3, -0.3, 0.3]
    assert bs.identify(y, u).outliers[:, 1].tolist() == at


def test_a_false_reading_of_the_input_is_left_out(linear_log):
    y, u = linear_log
    fit = bs.identify(y, np.where(np.arange(len(u)) == 307, 9999, u))
    np.testing.assert_allclose(fit.dc_gain().center, GAIN, rtol=0.01)
    assert fit.curve(1).values.max() == pytest.approx(u.max())
    assert any("wild reading" in note for note in fit.notes)


@pytest.mark.parametrize("rows", [np.s_[:20], np.s_[300:330], np.s_[307:308]])
@pytest.mark.parametrize("tags", ["y", "u", "yu"])
def test_zeros_from_a_lost_link_are_left_out(linear_log, rows, tags):
    log = {"y": linear_log[0] + 100, "u": linear_log[1] + 100}
    for tag in tags:
        log[tag][rows] = 0
    gain = bs.identify(**log).dc_gain()
    np.testing.assert_allclose([gain.lower, gain.upper], GAIN, rtol=0.02)


def test_a_clipped_sensor_keeps_its_gain_and_its_limit(linear_log):
    y, u = np.minimum(linear_log[0], 32), linear_log[1]
    fit = bs.identify(y, u)
    np.testing.assert_allclose(fit.dc_gain().center, GAIN, rtol=0.01)
    assert any(f"limit of 32 for {np.sum(y == 32)} samples" in note for note in fit.notes)
    assert fit.simulate(u).max() == fit.predict(y, u).upper.max() == 32
    assert rms(bs.compare(fit, y, u, ahead=1).predicted[20:, 0] - y[20:]) < 1.2 * NOISE
    assert not fit.check(y, u).changed


def test_a_sensor_that_reads_whole_degrees_gives_the_gain():
    u = np.repeat(np.random.default_rng(5).permutation(12) % 2 * 12.0, 100)
    fit = bs.identify(np.round(20.3 + lag(u, 0.97)), u)
    np.testing.assert_allclose(fit.dc_gain().center, GAIN, rtol=0.08)


def test_a_historian_s_repeats_are_no_measurements(linear_log):
    y, u = linear_log
    fit = bs.identify(np.repeat(y[::3], 3), u)
    np.testing.assert_allclose(
        fit.step(15).center[:, 0, 0], lag(1.0 * (np.arange(16) > 0))[1:], atol=0.02
    )


def whole_degrees(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.permutation(12) % 2 * 12.0, 100)
    return np.round(20.3 + lag(u, 0.97)), u


def slow_analyser(seed):
    rng = np.random.default_rng(seed)
    u = commands(rng, 1200, 40)
    return np.repeat(noisy(rng, lag(u, 0.9))[::8], 8), u


def false_input(seed):
    rng = np.random.default_rng(seed)
    u = commands(rng, 1200)
    return noisy(rng, lag(u)), np.where(np.arange(1200) == 797, 9999, u)


def noisy_meter(seed):
    rng = np.random.default_rng(seed)
    u = lag(commands(rng, 1200), 0.7)
    return noisy(rng, lag(u)), u + 2 * rng.standard_normal(1200)


def test_a_forecast_from_start_owes_nothing_to_the_scored_outputs():
    fit, (y, u) = bs.identify(*false_input(0)), false_input(1)
    answered = noisy(np.random.default_rng(1), lag(u))
    ours, other = (
        bs.compare(fit, np.r_[y[:600], scored[600:]], u, start=600) for scored in (y, answered)
    )
    np.testing.assert_array_equal(ours.predicted, other.predicted)


@pytest.mark.parametrize("log", [whole_degrees, slow_analyser, false_input, noisy_meter])
def test_a_later_log_is_read_as_the_first_was(log, tmp_path):
    bs.identify(*log(0)).save(tmp_path / "fit.npz")
    fit, (y, u) = bs.load(tmp_path / "fit.npz"), log(1)
    same = fit.check(y, u)
    assert same.answer == "unchanged" and 0.7 < same.noise_ratio < 1.3
    assert fit.check(1.3 * y, u).changed
    band, read = fit.forecast(y[:800], u[:800], u_future=u[800:]), np.s_[::8]
    assert holds(band, y[800:, None])[read].mean() > 0.75 and np.ptp(band.center) < 1.2 * np.ptp(y)
    assert bs.compare(fit, y, u).fit_percent > 85
    assert not any("spikes" in warning for warning in fit.warnings)


def reactor_log(seed):
    """A stirred reactor, whose feed changes its speed too. No structure is right for it."""
    rng, level = np.random.default_rng(seed), [0.5]
    feed = np.repeat(rng.uniform(0.1, 1, 24), 30)
    for v in feed[:-1]:
        level.append(level[-1] + 0.1 * (v * (1 - level[-1]) - 0.3 * level[-1]))
    return level + rng.normal(0, 0.002, len(feed)), feed


def test_curves_that_only_sum_up_a_plant_raise_no_alarm():
    y, u = reactor_log(0)
    fit = bs.identify(y, u)
    assert fit.check(y, u).p_value > 0.1 and not fit.check(*reactor_log(20)).changed
    assert fit.check(1.3 * y - 0.3 * y.mean(), u).changed


def test_a_flow_that_is_stored_now_and_then_keeps_its_dead_time():
    rng = np.random.default_rng(0)
    flow = lfilter([0.03], [1, -1.8, 0.81], rng.standard_normal(1500))
    y = lfilter([0] * 7 + [0.1], [1, -0.9], flow - flow[0]) + rng.normal(0, 0.02, 1500)
    fit = bs.identify(y, u := np.repeat(flow[::5], 5))
    truth = lfilter([0] * 7 + [0.1], [1, -0.9], np.ones(40))
    assert np.abs(fit.step(40).center.ravel() - truth).max() < 0.05
    assert "stairs in its log" in " ".join(fit.notes) and not fit.check(y, u).changed


def test_a_rate_limit_is_named_simulated_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    u, new = (20 * np.repeat(rng.uniform(1, 4, 20), 60) for _ in range(2))

    def plant(u):
        stem = np.array(list(accumulate(u, lambda at, asked: np.clip(asked, at - 2, at + 2))))
        return 0.5 * u[0] + lfilter([0, 0, 0, 0.05], [1, -0.9], stem - u[0])

    fit = bs.identify(plant(u) + rng.normal(0, 0.1, len(u)), u)
    pace = re.search(r"its travel takes ([\d.]+) ", " ".join(fit.summary().split()))
    assert float(pace[1]) == pytest.approx(0.5, rel=0.03) and fit.calibrated
    assert fit.process().dead_time.center.item() == pytest.approx(2, abs=0.3)
    assert rms(fit.simulate(new).ravel()[100:] - plant(new)[100:]) < 0.05
    fit.save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(bs.load(tmp_path / "fit.npz").simulate(new), fit.simulate(new))
