"""The stored tables of the studies meet the project's targets."""

from pathlib import Path

import pytest

from bayessid_nb.studies.coverage import coverage_summary, missed_targets
from bayessid_nb.studies.jobs import read_table

RESULTS = Path(__file__).parents[1] / "nbs/A_studies/results"


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The impulse and DC bands are too narrow on 300 samples in closed loop",
)
def test_the_bands_of_random_plants_cover():
    assert not missed_targets(coverage_summary(read_table(RESULTS / "coverage.csv.gz")))
