"""Studies and `identify_many` on a real Dask scheduler with two worker processes."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayessid_nb.foundations.conventions import DataError
from bayessid_nb.foundations.parallel import dask_cluster
from bayessid_nb.foundations.systems import random_system, simulate_record
from bayessid_nb.identification.many import identify_many
from bayessid_nb.studies.jobs import grid, run_jobs

distributed = pytest.importorskip("distributed")
cloudpickle = pytest.importorskip("cloudpickle")


@pytest.fixture
def cluster(tmp_path):
    # The workers cannot import this file, so its functions travel by value.
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        local_directory=str(tmp_path / "dask"),
    ) as started:
        yield started
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def hang_once(marker):
    """The first caller writes its process id to `marker`, and waits to be killed."""
    marker = Path(marker)
    if not marker.exists():
        marker.with_suffix(".new").write_text(str(os.getpid()))
        marker.with_suffix(".new").replace(marker)
        time.sleep(60)


def kill_the_hanging_worker(cluster, marker):
    deadline = time.monotonic() + 60
    while not marker.exists():
        assert time.monotonic() < deadline, "no worker reached the marked task"
        time.sleep(0.05)
    victim = int(marker.read_text())
    assert victim in {nanny.pid for nanny in cluster.workers.values()}
    os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
    return victim


def largest_singular_value(rng, size, marker):
    if size == 30:
        hang_once(marker)
    return {"value": np.linalg.norm(rng.standard_normal((size, size)), 2), "pid": os.getpid()}


def test_a_study_on_a_cluster_equals_the_serial_one_and_survives_a_kill(cluster, tmp_path):
    marker = tmp_path / "hanging"
    jobs = grid(size=[-1, *range(20, 40)], marker=[str(marker)])
    with ThreadPoolExecutor(1) as pool, dask_cluster(cluster.scheduler_address):
        marker.touch()
        calm = run_jobs(largest_singular_value, jobs, progress=False)
        marker.unlink()
        killing = pool.submit(kill_the_hanging_worker, cluster, marker)
        wounded = run_jobs(largest_singular_value, jobs, tmp_path / "jobs", progress=False)
        victim = killing.result()
    serial = run_jobs(largest_singular_value, jobs, progress=False)

    columns = ["size", "value", "error"]
    for table in (wounded, calm):
        pd.testing.assert_frame_equal(table[columns], serial[columns], check_exact=True)
        assert os.getpid() not in set(table.pid)
    assert wounded.pid[wounded["size"] == 30].item() != victim
    assert (serial.error != "").sum() == 1


def load_after_hanging(record, marker):
    hang_once(marker)
    return record


def some_records():
    rng = np.random.default_rng(0)
    records = [simulate_record(rng, random_system(rng, 2, 1, 2), 400) for _ in range(6)]
    return [*records, (records[0][0], records[0][1][:-1])]


def assert_same_as_serial(batch):
    serial = identify_many(some_records(), workers=1, method="gibbs", sweeps=30)
    assert list(batch.fits) == list(range(6))
    assert batch.failures == serial.failures and list(batch.failures) == [6]
    for name, fit in serial.fits.items():
        np.testing.assert_allclose(batch.fits[name].impulse(9).upper, fit.impulse(9).upper, 1e-9)


def test_many_records_on_a_cluster_survive_a_kill_and_a_bad_record(cluster, tmp_path):
    marker, records = tmp_path / "hanging", some_records()
    records[3] = partial(load_after_hanging, records[3], marker)
    with ThreadPoolExecutor(1) as pool, dask_cluster(cluster.scheduler_address):
        killing = pool.submit(kill_the_hanging_worker, cluster, marker)
        batch = identify_many(records, method="gibbs", sweeps=30)
        killing.result()
    assert_same_as_serial(batch)


def test_many_records_on_local_processes():
    assert_same_as_serial(identify_many(some_records(), workers=2, method="gibbs", sweeps=30))


def test_a_record_that_kills_its_local_worker_is_one_failure():
    records = some_records()[:3]
    records.insert(1, partial(os._exit, 1))
    batch = identify_many(records, workers=2, method="truncation", progress=False)
    assert list(batch.fits) == [0, 2, 3] and "worker died" in batch.failures[1]


def test_a_malformed_address_is_a_data_error():
    with pytest.raises(DataError, match="No Dask scheduler"), dask_cluster("nonsense://127.0.0.1"):
        pass
