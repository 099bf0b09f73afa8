"""Structures, as their testers would try them: ambient load, a decay, a hammer and a shaker."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import bayessid_nb as bs
from bayessid_nb.foundations.systems import shaken

RECORDS = Path(os.environ.get("BAYESSID_RECORDS_DIR", "unset")) / "vibration"
measured = pytest.mark.skipif(not RECORDS.is_dir(), reason="BAYESSID_RECORDS_DIR is not set")


def holds(band, truth):
    return (band.lower <= truth) & (truth <= band.upper)


def is_modal(fit):
    return any("as a structure" in note for note in fit.notes)


def chain_shapes(modes, sensors):
    return np.sin(np.outer(np.arange(modes) + 0.5, np.linspace(0.13, 1, sensors)) * np.pi)


def driven(u, cycles, damping, shapes):
    """The response of modes to the force u."""
    poles = np.exp(2 * np.pi * np.array(cycles) * (-damping + 1j * np.sqrt(1 - damping**2)))
    return np.transpose([lfilter([0, 1], [1, -pole], u).imag for pole in poles]) @ shapes


def test_more_modes_than_sensors_and_an_order_over_30():
    cycles, shapes = np.linspace(0.02, 0.4, 18), chain_shapes(18, 5)
    fit = bs.identify(shaken(np.random.default_rng(0), cycles, 0.008, shapes, 30000))
    modes = fit.modes()
    assert fit.calibrated and not modes.doubtful.any()
    np.testing.assert_allclose(modes.hertz.center, cycles, rtol=0.005)
    assert bs.mac(modes, shapes).diagonal().min() > 0.99
    assert holds(modes.damping, 0.008).sum() >= 13 and holds(modes.hertz, cycles).sum() >= 13
    truth = shapes * np.sum(shapes * modes.shapes.real, axis=1, keepdims=True)
    truth /= np.sum(shapes**2, axis=1, keepdims=True)
    assert 0.75 < holds(modes.shape_band, truth).mean() < 0.99


def test_one_ambient_mode_has_an_interval_as_wide_as_its_scatter():
    found = [
        bs.identify(shaken(np.random.default_rng(seed), [0.1], 0.02, np.eye(1), 6000), dt=0.05)
        for seed in range(10)
    ]
    bands = [fit.modes().hertz for fit in found]
    scatter = np.sqrt(np.mean([(band.center - 2) ** 2 for band in bands]))
    assert np.mean([band.upper - band.lower for band in bands]) < 1.5 * 3.29 * scatter
    assert sum(holds(band, 2).item() for band in bands) >= 7


def test_a_free_decay_pins_the_damping_down():
    t, hits = np.arange(1000) * 0.01, 0
    clean = np.exp(-0.02 * 6 * np.pi * t) * np.cos(6 * np.pi * np.sqrt(1 - 0.02**2) * t)
    for seed in range(8):
        y = clean + 0.01 * np.random.default_rng(seed).standard_normal(len(t))
        damping = bs.identify(y, dt=0.01).modes().damping
        assert damping.upper - damping.lower < 0.002
        hits += holds(damping, 0.02).item()
    assert hits >= 6


def test_a_sinusoid_between_two_modes_is_a_harmonic():
    cycles, hits = [0.1, 0.11003, 0.12], []
    for seed in range(5):
        y = shaken(np.random.default_rng(seed), cycles[::2], 0.01, chain_shapes(2, 2), 10000)
        y += np.outer(np.sin(2 * np.pi * cycles[1] * np.arange(len(y)) + seed), [1, 0.7])
        modes = bs.identify(y).modes()
        assert modes.harmonic.tolist() == modes.doubtful.tolist() == [False, True, False]
        hits += [*holds(modes.hertz, cycles), *holds(modes.damping, 0.01)[::2]]
    assert np.mean(hits) >= 0.75


def test_a_sensor_that_dies_adds_no_modes():
    cycles, shapes = [0.05, 0.1, 0.2], chain_shapes(3, 4)
    y = shaken(np.random.default_rng(0), cycles, 0.01, shapes, 8000)
    y[4000:, 2] = 0
    modes = bs.identify(y).modes()
    np.testing.assert_allclose(modes.hertz.center, cycles, rtol=0.005)
    assert bs.mac(modes, shapes).diagonal().min() > 0.98


@pytest.mark.parametrize("test", ["hammer", "shaker", "decay"])
def test_each_test_gives_each_mode_once_without_a_range(test):
    rng, cycles, shapes = np.random.default_rng(0), [0.03, 0.08, 0.15], chain_shapes(3, 2)
    u = rng.standard_normal(2000) if test == "shaker" else np.pad([1.0, 2, 1], (50, 1947))
    y = driven(u, cycles, 0.01, shapes)
    y += 0.02 * y.std() * rng.standard_normal(y.shape)
    modes = bs.identify(y, None if test == "decay" else u).modes()
    np.testing.assert_allclose(modes.hertz.center, cycles, rtol=3e-4)
    np.testing.assert_allclose(modes.damping.center, 0.01, rtol=0.03)
    assert bs.mac(modes, shapes).diagonal().min() > 0.999


@pytest.mark.parametrize("test", ["hammer", "shaker"])
def test_a_dozen_sensors_share_their_modes(test):
    """Too many for the innovations form, and pair by pair each mode would be found twelve times."""
    rng, cycles = np.random.default_rng(0), np.geomspace(0.02, 0.3, 8)
    u = rng.standard_normal(2000) if test == "shaker" else np.pad([1.0, 2, 1], (50, 1947))
    y = driven(u, cycles, 0.01, rng.standard_normal((8, 12)))
    fit = bs.identify(y + 0.03 * y.std() * rng.standard_normal(y.shape), u)
    assert fit.calibrated
    np.testing.assert_allclose(fit.modes().damping.center, [0.01] * 8, rtol=0.02)


def test_twin_modes_of_a_symmetric_tower_are_both_found():
    shapes = np.array([[1, 0.5, 0, 0], [0, 0, 1, 0.5]])
    y = shaken(np.random.default_rng(0), [0.05, 0.0502], 0.01, shapes, 30000)
    np.testing.assert_allclose(bs.identify(y).modes().damping.center, [0.01, 0.01], rtol=0.3)


def test_a_gusty_load_adds_no_modes_and_widens_the_bands():
    y = shaken(np.random.default_rng(0), [0.05, 0.1, 0.2], 0.01, chain_shapes(3, 3), 20000)
    gust = 0.05 + np.exp(-(np.linspace(-6, 6, len(y)) ** 2))
    steady, gusty = (bs.identify(x).modes().hertz for x in (y, y * gust[:, None]))
    np.testing.assert_allclose(gusty.center, [0.05, 0.1, 0.2], rtol=0.01)
    assert np.mean((gusty.upper - gusty.lower) / (steady.upper - steady.lower)) > 1.7


def test_one_force_that_drives_every_mode_does_not_bias_the_damping():
    rng, cycles = np.random.default_rng(0), [0.055, 0.062, 0.11, 0.17, 0.2]
    y = driven(rng.standard_normal(100_000), cycles, 0.015, chain_shapes(5, 2))
    modes = bs.identify(y + 0.02 * y.std() * rng.standard_normal(y.shape)).modes()
    np.testing.assert_allclose(modes.damping.center, 0.015, rtol=0.15)


@pytest.mark.parametrize("test", ["hammer", "shaker"])
def test_a_measured_force_gives_modes_and_the_response(test, tmp_path):
    rng, cycles, shapes = np.random.default_rng(0), [0.03, 0.08, 0.15, 0.3], chain_shapes(4, 2)
    u = rng.standard_normal(4000) if test == "shaker" else np.pad([1.0, 2, 1], (50, 3947))
    y = driven(u, cycles, 0.01, shapes)
    y += 0.02 * y.std() * rng.standard_normal(y.shape)
    fit = bs.identify(y, u, dt=0.001, frequencies=(10, 200))
    modes = fit.modes()
    np.testing.assert_allclose(modes.hertz.center, [30, 80, 150], rtol=3e-4)
    np.testing.assert_allclose(modes.damping.center, 0.01, rtol=0.03)
    assert bs.mac(modes, shapes[:3]).diagonal().min() > 0.999
    truth = np.fft.rfft(driven(np.eye(4000, 1)[:, 0], cycles, 0.01, shapes), axis=0)[40:800]
    found = fit.bode(2 * np.pi * np.arange(40, 800) / 4)
    G = (found.magnitude.center * np.exp(1j * found.phase.center))[:, :, 0]
    assert np.linalg.norm(G - truth) < 0.02 * np.linalg.norm(truth)
    fit.save(tmp_path / "fit.npz")
    assert bs.load(tmp_path / "fit.npz").options.frequencies == (10, 200)


def test_experiments_holes_a_spike_and_a_drift_do_not_move_the_modes():
    rng = np.random.default_rng(0)
    runs = [shaken(rng, [0.05, 0.1, 0.2], 0.01, chain_shapes(3, 2), 6000) for _ in range(3)]
    runs = [y + 0.02 * rng.standard_normal(y.shape).cumsum(axis=0) + 5 for y in runs]
    runs[0][rng.integers(6000, size=30), 0] = np.nan
    runs[1][777, 1] += 50
    fit = bs.identify(runs)
    modes = fit.modes()
    assert fit.outliers.tolist() == [[1, 777, 1]]
    np.testing.assert_allclose(modes.hertz.center, [0.05, 0.1, 0.2], rtol=0.005)
    np.testing.assert_allclose(modes.damping.center, 0.01, rtol=0.35)


@pytest.mark.parametrize("radius", [0.9, 0.99])
def test_an_autoregression_is_predicted_as_well_as_it_can_be(radius):
    e = np.random.default_rng(0).standard_normal(8000)
    y = lfilter([1], np.convolve([1, -2 * radius * np.cos(0.6), radius**2], [1, -0.7]), e)
    fit = bs.identify(y[:4000])
    assert is_modal(fit) == (radius == 0.99)
    assert np.std((y - fit.model.predict(y)[:, 0])[4000:]) < 1.02 * np.std(e[4000:])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frequencies": (0.3, 0.1)}, "low < high"),
        ({"frequencies": 0.3}, "low < high"),
        ({"frequencies": (1, 2)}, "half the sampling rate"),
        ({"frequencies": (0.3, 0.4)}, "No resonance"),
        ({"frequencies": (0, 0.4), "order": 2}, "no order"),
        ({"frequencies": (0, 0.4), "method": "gibbs"}, "has no frequencies"),
    ],
)
def test_a_range_that_cannot_be_met_is_refused(options, cause):
    with pytest.raises(bs.DataError, match=cause):
        bs.identify(shaken(np.random.default_rng(0), [0.1], 0.01, np.eye(1), 2000), **options)


@measured
def test_the_ambient_record():
    y = np.loadtxt(RECORDS / "lab_structure_ambient.csv.gz", delimiter=",", skiprows=1)
    modes = bs.identify(y, dt=1 / 256).modes()
    owners = [
        1.2283,
        1.4358,
        2.1,
        4.0175,
        4.7704,
        6.6824,
        7.6157,
        9.6653,
        12.1663,
        12.5979,
        13.8545,
    ]
    np.testing.assert_allclose(modes.hertz.center[~modes.doubtful], owners, rtol=0.005)
    assert np.abs(np.log(modes.damping.center[~modes.doubtful][5:] / 0.002)).max() < np.log(1.5)


@measured
def test_the_hammer_record():
    u, y = np.loadtxt(RECORDS / "beam_impact.csv.gz", delimiter=",", skiprows=1).T
    modes = bs.identify(y, u, dt=2e-5).modes()
    listed = (modes.hertz.center > 200) & (modes.hertz.center < 4500)  # By the record's owners.
    listed &= modes.damping.center < 1  # A real pole is no vibration.
    hertz, damping = modes.hertz.center[listed], modes.damping.center[listed]
    assert not modes.doubtful[listed].any()
    np.testing.assert_allclose(hertz, [695, 1897.6, 2777.3, 3671.2], rtol=0.005)
    np.testing.assert_allclose(damping, [0.0047, 0.0031, 0.0024, 0.002], rtol=0.2)


def test_narrow_modes_survive_more_sensors_than_they_have_lines():
    rng, cycles = np.random.default_rng(0), np.geomspace(0.1, 0.2, 8)
    y = shaken(rng, cycles, 0.005, rng.standard_normal((8, 100)), 4000, noise=0.05)
    modes = bs.identify(y).modes()
    np.testing.assert_allclose(modes.hertz.center[~modes.doubtful], cycles, rtol=0.005)
