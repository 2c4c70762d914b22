"""Small models of `compartments`, for its tests."""

import numpy as np
from helpers import line

import fem_epi as fe

POINT, STRIP = line(1, 1), line(2, 0.25)
SIR = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "max_age": 4,
    "diffusion": 0.1,
    "mortality": 0.3,
    "sums": {"sick": {"of": "I"}},
    "flows": {"S -> I": "8*sick", "I -> R": 2},
}
FOXES = SIR | {
    "max_age": 3,
    "period": 1,
    "diffusion": "0.02 + 0.1*exp(-a)",
    "mortality": "0.4 + 0.1*a + 0.2*(1 - cos(pi*x/2))",
    "births": "4*(1 + 0.8*cos(2*pi*t))*adults/(1 + adults/0.3)",
    "sums": {"adults": {"of": "hosts", "weight": "b^2/(1 + b^2)"}, "sick": {"of": "I"}},
    "flows": {"S -> I": "5*(1 + 0.5*sin(2*pi*t))*sick", "I -> R": 2, "I -> death": 0.5, "R -> S": 0.8},
}


def sir(**changes):
    return fe.Compartments(**SIR | changes)


def foxes(**changes):
    return fe.Compartments(**FOXES | changes)


def solved(task, model, *arguments, **options):
    """With the steps as given, and no estimates."""
    result = task(model, *arguments, estimate_error=False, **options)
    assert result.status == "done", result.warnings
    return result


def observed_order(values):
    """From three values, each with half the step of the one before."""
    first, second = np.diff(values, axis=0)
    return np.log2(np.abs(first / second))


def write_contacts(rows, bands):
    lines = [
        ",".join(["age", *bands]),
        *(",".join([band, *map(str, row)]) for band, row in zip(bands, rows, strict=True)),
    ]
    with open("contacts.csv", "w") as file:
        file.write("\n".join(lines))
    return {"table": "contacts.csv"}
