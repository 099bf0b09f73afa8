"""A model leaves the package intact: to python-control, to Octave, and through a saved file."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record

VERSION_1 = Path(__file__).parent / "fixtures" / "fit_v1.npz"
VERSION_2 = VERSION_1.with_name("fit_v2.npz")


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    y, u = simulate_record(rng, random_system(rng, 2, 2, 2), 500)
    return bs.Record(y + 20, u - 3, 0.25, ("valve", "pump speed"), ("level", "it's $a_$"))


@pytest.fixture(scope="module")
def fit(record):
    return bs.identify(record, method="gibbs", order=2, sweeps=40)


def test_python_control_reproduces_the_comparison(fit, record):
    control = pytest.importorskip("control")
    result, system = bs.compare(fit, record[300:]), fit.model.to_control()
    u = record.u[300:] - fit.model.u_offset
    y = control.forced_response(system, None, u.T, result.x0).outputs.T + fit.model.y_offset
    np.testing.assert_allclose(y, result.predicted)
    assert (system.dt, system.input_labels) == (0.25, ["valve", "pump speed"])


def test_bode_agrees_with_python_control_for_each_draw(fit):
    control = pytest.importorskip("control")
    bode = fit.bode([0.1, 1.0, 10.0], level=0.999)
    systems = [model.to_control() for model in (fit.model, *fit.draws)]
    G = np.array([control.frequency_response(system, bode.omega).magnitude for system in systems])
    np.testing.assert_allclose(G[0].transpose(2, 0, 1), bode.magnitude.center)
    np.testing.assert_allclose(G.max(axis=0).transpose(2, 0, 1), bode.magnitude.upper)
    assert all(system.output_labels == list(fit.model.output_names) for system in systems)


def test_continuous_time_has_the_same_step_response(fit):
    control = pytest.importorskip("control")
    model = replace(fit.model, A=np.array([[0.8, 0.3], [0, -0.4]]))
    system = model.to_continuous().to_control()
    step = control.step_response(system, model.dt * np.arange(10)).outputs
    assert system.isctime(strict=True)
    np.testing.assert_allclose(step.transpose(2, 0, 1), model.impulse(10).cumsum(0), atol=1e-9)


@pytest.mark.parametrize("package", ["control", "arviz"])
def test_a_missing_extra_names_what_to_install(fit, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        fit.model.to_control() if package == "control" else fit.to_arviz()


def test_arviz_gets_every_draw(fit):
    pytest.importorskip("arviz")
    impulse = fit.to_arviz(steps=5).posterior["impulse"].values
    np.testing.assert_allclose(impulse[0], [draw.impulse(5) for draw in fit.draws])


def test_octave_loads_and_simulates_the_mat_file(fit, tmp_path):
    octave = shutil.which("octave-cli") or shutil.which("octave")
    if octave is None:
        pytest.skip("Octave is not on PATH")
    fit.model.save_mat(tmp_path / "model.mat")
    script = """load model.mat; x = zeros(rows(A), 1);
    for k = 1:6
      v = [k; -k] - u_offset; y = C * x + D * v + y_offset; x = A * x + B * v;
    end
    printf('%.15g\\n', Ts, y); printf('%s\\n', output_names{:});"""
    command = [octave, "--norc", "--quiet", "--eval", script]
    printed = subprocess.check_output(
        command, cwd=tmp_path, stdin=subprocess.DEVNULL, text=True, timeout=120
    ).splitlines()
    expected = fit.model.simulate(np.outer(np.arange(1, 7), [1, -1]))[-1]
    np.testing.assert_allclose(np.array(printed[:3], dtype=float), [0.25, *expected])
    assert tuple(printed[3:]) == fit.model.output_names


def test_a_saved_fit_keeps_its_bands_and_words(fit, tmp_path):
    fit.save(tmp_path / "model.npz")
    back = bs.load(tmp_path / "model.npz")
    assert back.summary() == fit.summary()
    np.testing.assert_array_equal(back.bode().phase.lower, fit.bode().phase.lower)
    np.testing.assert_array_equal(back.H_fp, fit.H_fp)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "model.npz"
    fit.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_version_1_is_still_read():
    """The file holds y(k+1) = 0.5 y(k) + 2 u(k), and draws with b = 1, 2, 3 and one of order 2."""
    fit = bs.load(VERSION_1)
    band = fit.impulse(3)
    np.testing.assert_allclose(band.center.ravel(), [0, 2, 1])
    np.testing.assert_allclose(band.lower.ravel(), [0, 1, 0.5])
    np.testing.assert_allclose(band.upper.ravel(), [0, 3, 1.5])
    assert [draw.order for draw in fit.draws] == [1, 1, 1, 2]
    assert (fit.model.dt, fit.model.y_offset[0], fit.model.output_names) == (0.1, 20, ("level",))
    assert (fit.order_probabilities, fit.delays, fit.horizon) == ({1: 0.75, 2: 0.25}, (1,), (8, 4))
    assert "An example of format version 1." in fit.summary()


def test_version_2_is_still_read():
    """A default fit of a lag (gain 2, dead time 2.5) with one false reading.

    The figures are those that the fit gave before it was saved.
    """
    fit = bs.load(VERSION_2)
    for band, entry, expected in [
        (fit.step(40), 10, [0.89956235, 0.920461334, 0.934569589]),
        (fit.step(40), 39, [1.95719766, 1.96810767, 1.98100531]),
        (fit.bode([1.0]).phase, 0, [-4.20331795, -4.08383984, -4.07661944]),
        (fit.dead_times(), 0, [2.49157501, 2.5, 2.63051141]),
    ]:
        found = [side.ravel()[entry] for side in (band.lower, band.center, band.upper)]
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    plant, delays = fit.model.without_delays()
    assert (fit.order, plant.order, delays.item(), fit.delays) == (6, 1, 5, (6,))
    assert (len(fit.draws), sum(draw.order for draw in fit.draws)) == (200, 1294)
    assert (fit.model.dt, fit.model.output_names, fit.output_units) == (0.5, ("level",), ("cm",))
    assert fit.calibrated and fit.outliers.tolist() == [[0, 100, 0]]
    np.testing.assert_allclose(fit.model.y_offset, 20.7974133)
    assert "'level' follows 'valve'" in fit.summary() and "fit.outliers" in fit.warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a.pop("K"), "damaged"),
        (lambda a: a.pop("header"), "not a model"),
        (lambda a: a.update(B=np.ones((5, 2, 7))), "damaged"),
        (lambda a: a.update(A=a["A"] * np.nan), "damaged"),
        (lambda a: a.update(orders=a["orders"] + 5), "damaged"),
        (lambda a: a.update(A=np.array([{}], dtype=object)), "damaged"),
        (lambda a: a.update(header=json.dumps({"format": "bayessid_nb", "version": 9})), "Upgrade"),
    ],
)
def test_a_wrong_file_is_refused(change, message, tmp_path):
    with np.load(VERSION_1) as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(tmp_path / "wrong.npz", **arrays)
    with pytest.raises(bs.DataError, match=message):
        bs.load(tmp_path / "wrong.npz")


def test_a_model_takes_the_columns_of_a_frame_by_name(fit, record):
    y = pd.DataFrame(record.y, columns=record.output_names).iloc[:, ::-1]
    u = pd.DataFrame(record.u, columns=record.input_names).iloc[:, ::-1]
    np.testing.assert_allclose(fit.model.predict(y, u), fit.model.predict(record.y, record.u))
    np.testing.assert_allclose(fit.model.simulate(u), fit.model.simulate(record.u))
    with pytest.raises(bs.DataError, match="Pass y first"):
        bs.compare(fit, u, y)
