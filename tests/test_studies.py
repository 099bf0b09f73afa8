"""The stored tables of the studies meet the project's targets."""

from pathlib import Path

from bayessid_nb.studies.coverage import coverage_summary, missed_targets
from bayessid_nb.studies.jobs import read_table

RESULTS = Path(__file__).parents[1] / "nbs/A_studies/results"


def test_the_bands_of_random_plants_cover():
    assert not missed_targets(coverage_summary(read_table(RESULTS / "coverage.csv.gz")))
