"""Jumps are found where they are, and a narrow band counts by its width."""

from pathlib import Path

import numpy as np
import pytest
from helpers import line

import fem_epi as fe
from fem_epi.data.averages import age_means
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.jumps import find_jumps


def rate(given, **data):
    return Coefficient(given, "rate", "tabx", data)


@pytest.mark.parametrize(
    ("given", "variable", "expected"),
    [
        ("exp(-a) + (a > 1.5) + 0.01*(a >= 7/3)", "a", [1.5, 7 / 3]),
        ("0.4 + 1/(6 - a) + sqrt(a) + abs(a - 2) + exp(-((a - 3)/0.01)^2)", "a", []),
        ("(2 < t < 2.0005)*(a > 15)*(x > 0.5)", "t", [2, 2.0005]),
        ("1 + (t % 2 < 0.25)", "t", [0.25, 2, 2.25, 4, 4.25]),
        ("(b > 4)*a", "a", [4]),
        (lambda a: np.where(a < np.pi, 1.0, 2.0), "a", [np.pi]),
        ("a > 1", "t", []),
    ],
)
def test_jumps(given, variable, expected):
    assert find_jumps([rate(given)], variable, 6, line(1, 0.1).sites) == pytest.approx(expected, rel=1e-9)


def test_a_narrow_band_counts_by_its_width():
    Path("life.csv").write_text("age,mx\n0,3\n0.1,1\n7+,2\n")
    assert find_jumps([rate("mx", mx=fe.read_table("life.csv", "mx"))], "a", 10, None) == [0.1, 7]
    means = age_means(
        rate("mx*(1 + t)", mx=fe.read_table("life.csv", "mx")), np.array([0, 5, 10]), None, t=np.arange(2)
    )
    np.testing.assert_allclose(means[:, 0], np.outer([(0.3 + 4.9) / 5, (2 + 6) / 5], [1, 2]))
