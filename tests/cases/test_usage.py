"""Which named data a problem uses."""

import pytest
from helpers import command, write_case

from fem_epi.cases.usage import names_used


@pytest.mark.parametrize(
    ("values", "used"),
    [
        ({"max_age": "L", "recovery": 1}, {"L"}),
        ([[1, "2*beta"], {"kernel": {"width": "L/2"}}], {"beta", "L"}),
        (lambda a, beta: a, {"beta"}),
        ("1e5 + 2.e5 + betas", set()),
        ({"table": "life.e5", "column": "beta"}, set()),
        ("by_region", {"by_region", "e5"}),
    ],
)
def test_names_are_found_at_any_depth(values, used):
    assert names_used(values, {"L": 1, "beta": 2, "e5": 3, "by_region": {"regions": {"north": "e5"}}}) == used


def test_a_misspelt_constant_gets_a_warning():
    data = {"cure": 1, "L": 1, "seed": 0.1}
    case = write_case(
        task="evolve",
        data=data,
        parameters={"recovery": "cure", "max_age": "L"},
        initial={"prevalence": "seed"},
        numerics={"end_time": 0.2},
    )
    assert "used by no rate" not in command("run", case).out
    assert (
        "data.curre is used by no rate, so it has no effect; did you mean 'cure'?"
        in command("run", case, "--set", "data.curre=5").out
    )
