"""A model from physics, through `identify`: its parameters, its warnings and its file."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat
from scipy.signal import cont2discrete, dlsim, lfilter

import bayessid_nb as bs

RANGES = {"C1": (20, 200), "C2": (100, 1000), "R1": (0.1, 1), "R2": (0.2, 2)}
TRUTH = {"C1": 50, "C2": 400, "R1": 0.4, "R2": 0.8}


def thermal(C1, C2, R1, R2):
    """A heated node, which warms a second one, which loses heat to the room."""
    A = [[-1 / (R1 * C1), 1 / (R1 * C1)], [1 / (R1 * C2), -1 / (R1 * C2) - 1 / (R2 * C2)]]
    return np.array(A), np.array([[1 / C1], [0]]), np.eye(2), np.zeros((2, 1))


def thermal_record(rng, values, samples=300, room=20.0):
    u = np.repeat(rng.permutation(np.resize([0, 10.0], samples // 30)), 30)
    y = room + dlsim(cont2discrete(thermal(**values), 5.0), u, x0=rng.normal(0, 3, 2))[1]
    return y + rng.normal(0, 0.05, y.shape), u


def errors(fit, truth):
    """How far each estimate is from the truth, in halves of its 90% interval."""
    bands = fit.parameters()
    return np.array([2 * (b.center - truth[k]) / (b.upper - b.lower) for k, b in bands.items()])


@pytest.fixture(scope="module")
def two_days():
    rng = np.random.default_rng(1)
    (y1, u1), (y2, u2) = (thermal_record(rng, TRUTH, 240, room) for room in (20, 31))
    y1[50:70, 0], y2[100, 1] = np.nan, y2[100, 1] + 9
    u1[150:170] = np.nan
    # A lambda cannot be pickled, so a file that needed it could not be written.
    box = bs.GreyBox(lambda **values: thermal(**values), **RANGES)
    return bs.identify([y1, y2], [u1, u2], dt=5, structure=box)


def test_experiments_with_levels_gaps_and_a_false_reading(two_days):
    assert np.abs(errors(two_days, TRUTH)).max() < 2 and two_days.calibrated
    assert all(band.upper < 1.1 * band.lower for band in two_days.parameters().values())
    assert two_days.outliers.tolist() == [[1, 100, 1]]
    assert two_days.quality.simulation.min() > 90 and not two_days.warnings
    best = {name: band.center for name, band in two_days.parameters().items()}
    plant = two_days.model.without_delays()[0].to_continuous()
    for ours, theirs in zip((plant.A, plant.B, plant.C), thermal(**best), strict=False):
        assert_allclose(ours, theirs, atol=1e-9)


def test_a_saved_fit_needs_no_function(two_days, tmp_path):
    two_days.save(tmp_path / "fit.npz")
    again = bs.load(tmp_path / "fit.npz")
    assert again.summary() == two_days.summary() and "R2" in again.summary()
    assert list(again.parameters()) == list(RANGES)
    for name, band in two_days.parameters(0.5).items():
        assert_array_equal(again.parameters(0.5)[name].upper, band.upper)


def test_parameters_that_cannot_be_separated_keep_their_width_and_are_named():
    def mixer(valve, pump, lag, idle):
        return -1 / lag, [valve * pump / lag, -1 / lag], 1, 0

    rng = np.random.default_rng(3)
    u = np.repeat(rng.choice([-1.0, 1], (20, 2)), 10, axis=0)
    y = lfilter([0, 1 - np.exp(-1 / 8)], [1, -np.exp(-1 / 8)], u @ [1, -1])
    box = bs.GreyBox(mixer, valve=(0.1, 10), pump=(0.1, 10), lag=(1, 50), idle=(2, 4))
    fit = bs.identify(y + rng.normal(0, 0.02, 200), u, structure=box)
    assert "'valve', 'pump', 'idle':" in " ".join(fit.warnings)
    widths = {name: np.log(b.upper / b.lower) for name, b in fit.parameters().items()}
    # A known product of two equal priors leaves each with half its variance.
    assert_allclose([widths["valve"], widths["idle"]], np.log([100**0.5**0.5, 2]), rtol=0.25)
    assert widths["lag"] < 0.05


def pendulum(pull, push):
    return np.array([[0, 1], [pull, 0]]), np.array([[0], [push]]), np.eye(1, 2), np.zeros((1, 1))


def under_feedback(pull, excitation):
    rng, (A, B, *_) = np.random.default_rng(4), cont2discrete(pendulum(pull, 2.0), 0.02)
    x, last, rows = np.zeros(2), 0.0, []
    for target in excitation * np.repeat(rng.choice([-1.0, 1], 8), 30):
        y = x[0] + rng.normal(0, 0.01)
        u, last = 15 * (target - y) - 150 * (y - last), y
        x = A @ x + B[:, 0] * (u + rng.normal(0, 0.1))
        rows.append((y + 5, u + 3))
    return np.transpose(rows)


def test_an_unstable_plant_under_feedback():
    box = bs.GreyBox(lambda push: pendulum(9.8, push), push=(0.3, 10))
    fit = bs.identify(*under_feedback(9.8, 1), dt=0.02, structure=box)
    assert abs(errors(fit, {"push": 2})) < 2 and fit.calibrated
    push = fit.parameters()["push"]
    assert abs(push.center - 2) < 0.03 and push.upper - push.lower < 0.05


def test_feedback_with_no_excitation_is_not_calibrated():
    box = bs.GreyBox(lambda push: pendulum(0, push), push=(0.3, 10))
    fit = bs.identify(*under_feedback(0, 0), dt=0.02, structure=box)
    assert not fit.calibrated and "no excitation" in " ".join(fit.warnings)


def test_mistakes_are_named():
    y, u = thermal_record(np.random.default_rng(5), TRUTH, 120)

    def fussy(**values):
        if values["C1"] > 100:
            raise RuntimeError("outside the table")
        return thermal(**values)

    box = bs.GreyBox(thermal, **RANGES)
    for outputs, options, message in [
        (y, {"structure": bs.GreyBox(fussy, **RANGES)}, "C1=.*RuntimeError: outside the table"),
        (y[:, 0], {"structure": box}, r"C with shape \(2, 2\).*1 output"),
        (y, {"structure": thermal}, "must be a GreyBox"),
        (y, {"structure": box, "method": "gibbs"}, "method='gibbs' cannot be combined"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            bs.identify(outputs, u, dt=5, **options)
    with pytest.raises(bs.DataError, match="black box"):
        bs.identify(y, u, method="truncation").parameters()


def test_the_mass_of_a_real_positioning_stage():
    if not (folder := os.environ.get("BAYESSID_RECORDS_DIR")):
        pytest.skip("BAYESSID_RECORDS_DIR is not set")
    log = loadmat(Path(folder) / "tests" / "DATA_EMPS.mat")

    def stage(mass, friction):
        return [[0, 1], [0, -friction / mass]], [0, 35.15 / mass], [1, 0], 0

    box = bs.GreyBox(stage, mass=(10, 500), friction=(10, 2000))
    fit = bs.identify(log["qm"].ravel(), log["vir"].ravel(), dt=0.001, structure=box)
    assert_allclose(fit.parameters()["mass"].center, 95.1, rtol=0.1)
    assert "acts on its states" in " ".join(fit.notes)
    # Its dry friction is not in the box, and the black box shows that.
    assert not fit.calibrated and "misses something" in " ".join(fit.notes)


def house(Ro, Ri, Cw, Ci, sun=None):
    """The air is heated, and loses its heat through the walls to the outside."""
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    B = np.array([[1 / (Ro * Cw), 0, 0], [0, 1 / Ci, (sun or 0) / Ci]])
    return np.array(A), B[:, : 2 if sun is None else 3], np.eye(2)[1:], 0


HOUSE = {"Ro": (0.005, 0.1), "Ri": (5e-4, 0.01), "Cw": (1e6, 1e8), "Ci": (1e5, 1e7)}
VAGUE = {"Ro": (1e-3, 1), "Ri": (1e-4, 0.1), "Cw": (1e5, 1e9), "Ci": (1e4, 1e8), "sun": (0, 3)}


def heat_loss(fit):
    """Its 5%, 50% and 95% points, in W/K."""
    draws = fit.parameter_draws()
    return np.quantile(1 / (draws["Ro"] + draws["Ri"]), [0.05, 0.5, 0.95])


def house_record(rng, offset=0.0, gusts=0.0, drift=0.0, hold="zoh", samples=200):
    """Half-hourly readings of a house that loses 100 W/K. Gusts add to the heater's power."""
    outside = 5 + 4 * np.sin(np.arange(samples) * np.pi / 24) + rng.normal(0, 0.2, samples).cumsum()
    u = np.c_[outside, np.repeat(rng.permutation(np.resize([0, 3000.0], samples // 25)), 25)]
    system = cont2discrete((*house(0.008, 0.002, 1e7, 2e6)[:3], np.zeros((1, 2))), 1800, hold)
    y = dlsim(system, u + rng.normal(0, [0, gusts], u.shape), x0=rng.normal(18, 1, 2))[1]
    return y + offset + rng.normal(0, 0.03, y.shape) + rng.normal(0, drift, (samples, 1)).cumsum(
        0
    ), u


@pytest.mark.parametrize(
    ("truth", "said", "unsaid"),
    [
        ({"gusts": 200}, ["hold as written", "acts on its states"], "between samples"),
        ({"offset": 3, "hold": "foh"}, ["levels are free", "between samples"], "on its states"),
    ],
)
def test_the_evidence_chooses_what_surrounds_a_house(truth, said, unsaid):
    y, u = house_record(np.random.default_rng(0), **truth)
    fit = bs.identify(y, u, dt=1800, structure=bs.GreyBox(house, **HOUSE))
    notes, (low, middle, high) = " ".join(fit.notes), heat_loss(fit)
    assert all(words in notes for words in said) and unsaid not in notes
    assert abs(middle - 100) < high - low < 10


def test_known_levels_and_drift_overrule_the_evidence():
    rng, box = np.random.default_rng(0), bs.GreyBox(lambda k: (-0.2, 0.2 * k, 1, 0), k=(0.5, 8))
    u = np.repeat(rng.choice([0.0, 1], 20), 10)
    y = 2 * lfilter([0, 1 - np.exp(-0.2)], [1, -np.exp(-0.2)], u) + rng.normal(0, 0.01, 200)
    walk = rng.normal(0, 0.02, 200).cumsum()

    def fitted(y, **known):
        return bs.identify(y, u, structure=box, known=bs.Known(**known))

    assert "levels are free" in " ".join(fitted(y, offset=True).notes)
    assert not fitted(y + 1, offset=False).model.y_offset.round(9).any()
    assert "a drift" in " ".join(fitted(y + walk).notes)
    assert "by a drift" not in " ".join(fitted(y + walk, drift=False).notes)


@pytest.mark.parametrize("priors", [HOUSE, VAGUE], ids=["plain", "vague, with the sun"])
def test_the_heat_loss_of_a_real_house(priors):
    if not (folder := os.environ.get("BAYESSID_RECORDS_DIR")):
        pytest.skip("BAYESSID_RECORDS_DIR is not set")
    inputs = ["T_ext", "P_hea", "I_sol"][: len(priors) - 2]
    record = bs.read(Path(folder) / "tests" / "armadillo_data_H2.csv", inputs, "T_int", time="Time")
    assert 42 < heat_loss(bs.identify(record, structure=bs.GreyBox(house, **priors)))[1] < 68
