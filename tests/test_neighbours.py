"""The package leaves the process as it found it, and works as its neighbours document."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from threadpoolctl import threadpool_info, threadpool_limits

import bayessid_nb as bs
from bayessid_nb.foundations.systems import random_system, simulate_record

PLANT = random_system(np.random.default_rng(0), 2, 1, 1)
Y, U = simulate_record(np.random.default_rng(1), PLANT, 300)
NAMES = ("Kühler °C", "流量", "pump 🔧")


def test_fits_that_overlap_give_blas_its_threads_back():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def fit(entered, awaited):
        def pause(stage, done, total):
            entered.set()
            assert awaited.wait(60)

        bs.identify(Y, U, method="gibbs", sweeps=5, progress=pause)

    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = threadpool_info()
        first = pool.submit(fit, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(fit, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
        assert threadpool_info() == before


@pytest.mark.parametrize("others", [0, 2])
def test_a_record_that_cannot_be_pickled_is_fitted_with_the_rest(tmp_path, others):
    with pytest.importorskip("h5py").File(tmp_path / "log.h5", "w") as file:
        file["y"], file["u"] = Y, U
        records = [(file["y"], file["u"]), *[lambda: (Y, U), (Y, U)][:others]]
        batch = bs.identify_many(records, workers=2, progress=False, method="truncation")
    assert list(batch.fits) == list(range(1 + others))
    for fit in batch.fits.values():
        np.testing.assert_allclose(fit.model.A, bs.identify(Y, U, method="truncation").model.A)


@pytest.mark.parametrize("backend", ["qtagg", "module://absent_backend", "no such name"])
def test_a_report_needs_no_backend_and_never_loads_pyplot(tmp_path, backend):
    np.save(tmp_path / "log.npy", np.c_[Y, U])
    script = (
        "import sys, bayessid_nb as bs; log = bs.read('log.npy', 1, 0); "
        "bs.write_report('page.html', bs.identify(log, method='truncation'), log); "
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    environment = os.environ | {"MPLBACKEND": backend}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "page.html").read_text("utf-8").count("<img") > 5


def test_python_control_scales_the_impulse_response_by_the_sample_time():
    control, model = pytest.importorskip("control"), replace(PLANT, dt=0.25)
    theirs = control.impulse_response(model.to_control(), 0.25 * np.arange(8)).outputs
    np.testing.assert_allclose(0.25 * theirs, model.impulse(8)[:, 0, 0], atol=1e-12)


@pytest.fixture
def named(tmp_path):
    model = replace(random_system(np.random.default_rng(0), 2, 0, 3), output_names=NAMES)
    model.save_mat(tmp_path / "model.mat")
    return tmp_path / "model.mat"


def test_scipy_reads_names_outside_ascii(named):
    stored = scipy.io.loadmat(named, simplify_cells=True)
    assert tuple(stored["output_names"]) == NAMES and len(stored["input_names"]) == 0


def test_octave_reads_names_outside_ascii(named):
    if not (octave := shutil.which("octave-cli")):
        pytest.skip("Octave is not on PATH")
    command = [
        octave,
        "--norc",
        "--quiet",
        "--eval",
        "load model.mat; printf('%s|', output_names{:})",
    ]
    printed = subprocess.check_output(command, cwd=named.parent, stdin=subprocess.DEVNULL)
    assert printed.decode().split("|")[:3] == list(NAMES)
