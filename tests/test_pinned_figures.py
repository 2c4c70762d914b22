"""Every figure of every model and task, as it was before the code was last rearranged.

These values are the program's own, so they show that nothing changed, and not that anything is right. When a method is
corrected, write them again with `python tests/test_pinned_figures.py`, and say in the commit which moved and why.
"""

import json
import warnings
from pathlib import Path

import pytest
from subjects import SUBJECTS

import fem_epi as fe

PINNED = Path(__file__).with_name("pinned_figures.json")
RATES = {
    "": ("beta*(1 + 0.3*cos(2*x))", {}),
    "seasonal ": ("beta*(1 + 0.3*(x > 0.9))*(1 + 0.5*cos(2*pi*t))", {"period": 1}),
}
# These describe the run, and not the model.
INCIDENTAL = {"seconds", "area", "dt", "end_time", "pieces", "residual", "smallest_value", "prevalence_bounds"}
# The solvers' tolerance is 1e-8, but a multiplier and an adjoint are found to 1e-6.
TOLERANCE, LOOSER = 1e-7, dict.fromkeys(("floquet_multiplier", "attraction_rate", "derivatives", "elasticities"), 1e-5)
NAMES = [
    f"{name}: {kind}{'periodic' if kind and task == 'steady' else task}"
    for name, subject in SUBJECTS.items()
    for kind in RATES
    for task in subject.tasks
]


def figures_of(name):
    title, question = name.split(": ")
    subject, task = SUBJECTS[title], question.split()[-1]
    rate, changes = RATES[question.removesuffix(task)]
    # Every step and the tolerance are given, so that no default can move a figure.
    numerics = {"tolerance": 1e-8} | ({"dt": 0.1} if changes else {})
    summary = subject.solve(task, subject.model(rate, **changes), **numerics).summary
    return dict(numbers_in({key: value for key, value in summary.items() if key not in INCIDENTAL}))


def numbers_in(table, prefix=""):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        if isinstance(value, dict | list):
            yield from numbers_in(value, f"{prefix}{key}/")
        elif isinstance(value, float):
            yield f"{prefix}{key}", value


@pytest.mark.parametrize("name", NAMES)
def test_the_figures_stay_as_they_were(name):
    found = figures_of(name)
    for key, value in json.loads(PINNED.read_text(encoding="utf-8"))[name].items():
        assert found[key] == pytest.approx(value, rel=LOOSER.get(key.split("/")[0], TOLERANCE), abs=1e-10), key


if __name__ == "__main__":
    warnings.simplefilter("ignore", fe.ResultWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(figures_of(name))}" for name in NAMES]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
