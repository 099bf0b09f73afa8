"""Settings for the whole suite: what keeps it quick, and a switch that forbids skips."""

import gc
import os
import sys

import pytest

# The matrices are small and the tests run side by side, so BLAS threads would only fight.
# Kernels and subprocesses inherit these.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

# The suite starts dozens of Pythons. Without bytecode, each would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# By default glibc returns each large array to the system, and faults its pages in again.
os.environ |= dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**28))

# Imports and figures make objects by the million, and the collector need not look so often.
gc.set_threshold(50_000)

# These hold the longest tests. Begun last, one of them would leave the other workers idle.
FIRST = ("test_structures.py", "test_grey_box.py", "test_calibration.py", "test_book.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in FIRST)
    gc.freeze()  # Otherwise each full collection walks all that has been imported.


def fail_if_skipped(report):
    """With BAYESSID_FORBID_SKIPS=1, turn the report of a skip into that of a failure."""
    expected_failure = hasattr(report, "wasxfail")
    if os.environ.get("BAYESSID_FORBID_SKIPS") == "1" and report.skipped and not expected_failure:
        _, _, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"BAYESSID_FORBID_SKIPS=1 allows no skips. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))
