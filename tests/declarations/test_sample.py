"""The first declarations of the cheaper kinds. `python -m benchmarks declarations` runs them all."""

from itertools import count, islice

import pytest

from benchmarks.declarations import examine, figures_of, offenders
from tests.declarations.generator import declaration
from tests.declarations.verdicts import JUDGED, SILENT, WITHIN

COUNTS = {"well-mixed": 10, "line": 4, "season": 2, "age": 1}


def first_seeds(kind, number):
    return islice((seed for seed in count() if declaration(seed).kind == kind), number)


SEEDS = [seed for kind, number in COUNTS.items() for seed in first_seeds(kind, number)]
# Among them are vectors, carcasses, both kinds of stay, residents, a pyramid and commuters.
SEEDS += [2004, 2005, 2010, 2012, 2023]


@pytest.mark.slow
def test_the_sample_runs_and_its_figures_lie_within_their_errors():
    records = [examine(seed) for seed in SEEDS]
    assert offenders(records, [SILENT]) == []
    standings = [verdict.standing for _, verdict in figures_of(records) if verdict.standing in JUDGED]
    assert len(standings) > 15 * len(SEEDS)
    assert standings.count(WITHIN) >= 0.99 * len(standings), "\n".join(offenders(records))
