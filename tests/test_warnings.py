"""Each warning appears when its cause is there, and a sound record gets none."""

from dataclasses import replace

import numpy as np
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record

LAG = bs.Model([[0.8]], [[1.0]], [[1.0]], [[0.0]], [[0.3]], [[0.25]])


def warned(fit, *phrases):
    return any(all(phrase in warning for phrase in phrases) for warning in fit.warnings)


def under_feedback(plant, gain, samples=2000):
    reference, e = np.random.default_rng(0).standard_normal((2, samples))
    x, y, u = 0.0, np.zeros(samples), np.zeros(samples)
    for k in range(samples):
        y[k] = x + e[k]
        u[k] = reference[k] - gain * y[k]
        x = plant.A.item() * x + u[k] + plant.K.item() * e[k]
    return y, u


def test_sound_records_get_no_warning():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        plant = random_system(rng, 3, 2, 2)
        assert bs.identify(*simulate_record(rng, plant, 600)).warnings == ()


def test_one_sinusoid_is_poor_excitation():
    u = np.sin(0.4 * np.arange(800))[:, None]
    y, _ = simulate_record(np.random.default_rng(0), LAG, 800, u)
    assert warned(bs.identify(y, u), "Poor excitation", "'u0'")


def test_an_unconnected_input_is_named():
    rng = np.random.default_rng(0)
    y, u = simulate_record(rng, LAG, 800)
    record = bs.Record(y, np.c_[u, rng.standard_normal(800)], input_names=("valve", "weather"))
    fit = bs.identify(record)
    assert warned(fit, "'weather' explains nothing") and not warned(fit, "valve")


def test_too_low_an_order_shows_in_the_residuals():
    ringing = bs.Model([[1.5, -0.9], [1, 0]], [[1], [0]], [[1, 0]], [[0]], [[0], [0]], [[0.01]])
    fit = bs.identify(*simulate_record(np.random.default_rng(0), ringing, 800), order=1)
    assert warned(fit, "not white") and warned(fit, "correlate with input 'u0'")


def test_feedback_is_a_warning_only_for_a_method_that_it_biases():
    y, u = under_feedback(replace(LAG, K=[[0.8]]), 0.4)
    assert warned(bs.identify(y, u, method="truncation", order=1), "Feedback biases")
    assert not warned(bs.identify(y, u), "Feedback biases")


def test_the_summary_explains_a_diverging_simulation():
    y, u = under_feedback(replace(LAG, A=[[1.05]]), 0.5)
    fit = bs.identify(y, u)
    assert "An open-loop simulation diverges" in " ".join(str(fit).split())
    assert "unstable" in repr(bs.compare(fit, y, u))
    assert bs.compare(fit, y, u, ahead=1).fit_percent[0] > 20


@pytest.mark.parametrize("level", [0, 1, 90, "0.9", float("nan")])
def test_a_level_must_be_a_probability(level):
    fit = bs.identify(*simulate_record(np.random.default_rng(0), LAG, 100), method="truncation")
    for ask in (
        lambda: fit.step(5, level),
        lambda: fit.bode(level=level),
        lambda: fit.modes(level),
    ):
        with pytest.raises(bs.DataError, match="level must lie between 0 and 1"):
            ask()


def test_a_controller_taken_for_feedthrough_is_pointed_out():
    y, u = under_feedback(LAG, 0.25)
    fit = bs.identify(y, u, method="truncation")
    assert fit.model.D.item() < -0.15 and warned(fit, "took that for feedthrough")
    for stated in (True, False):
        assert not warned(bs.identify(y, u, method="truncation", feedthrough=stated), "took that")
    y, u = simulate_record(np.random.default_rng(0), LAG, 800)
    assert bs.identify(y, u, method="truncation").warnings == ()


def test_one_wild_reading_is_named_first():
    y, u = simulate_record(np.random.default_rng(0), LAG, 600)
    y[77] = 850
    assert "spikes or jumps in 'y0'" in bs.identify(y, u).warnings[0]


def test_a_warning_about_two_inputs_is_in_the_plural():
    rng = np.random.default_rng(0)
    y, _ = simulate_record(rng, LAG, 600)
    fit = bs.identify(y, rng.standard_normal((600, 2)), method="truncation")
    assert warned(fit, "inputs 'u0', 'u1' explain nothing")
