"""Jumps are found where they are, a narrow feature counts by its integral, and a period is checked."""

from pathlib import Path

import numpy as np
import pytest
from helpers import line

import fem_epi as fe
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.timeline.averages import find_breaks
from fem_epi.operators.timeline.jumps import find_jumps
from fem_epi.operators.timeline.periods import first_that_differs, varies_in_time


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
    life = rate("mx", mx=fe.read_table("life.csv", "mx"))
    np.testing.assert_allclose(means(life, "a", np.array([0.0, 5, 10])), [(0.3 + 4.9) / 5, (2 + 6) / 5])


def means(given, variable, edges):
    quadrature = find_breaks([given], variable, edges[-1], None).between(edges)
    return quadrature.means(given(**{variable: quadrature.points[None]}), -1)[0]


def bump(middle, width):
    return lambda a: np.exp(-(((a - middle) / width) ** 2))


@pytest.mark.parametrize(
    ("given", "integral"),
    [
        ("exp(-((a - 1.25)/0.2)^2)", 0.2 * np.sqrt(np.pi)),
        ("0.001 + exp(-((a - 15/12)*365)^2)", 0.08 + np.sqrt(np.pi) / 365),
        (bump(33.3, 0.002), 0.002 * np.sqrt(np.pi)),
        ("max(0, 1 - abs(a - 61/7)/0.01)", 0.01),
        ("abs(a - 61/7) < 1/730", 1 / 365),
        ("(15/12 < a)*(a < 15/12 + 1/365)", 1 / 365),
        ("exp(-a/0.02)", 0.02),
        ("1/sqrt(a)", 2 * np.sqrt(80)),
        ("1/(1 + exp((a - 0.5)/0.01))", 0.5),
        ("a^3*exp(-a/0.1)", 6e-4),
        ("a % 1 < 2/365", 160 / 365),
        ("exp(-((a % 10 - 3.3)/0.01)^2)", 0.08 * np.sqrt(np.pi)),
    ],
)
def test_a_mean_is_right_however_narrow_the_rate(given, integral):
    assert 2 * means(rate(given), "a", np.linspace(0, 80, 41)).sum() == pytest.approx(integral, rel=3e-5)


@pytest.mark.parametrize(
    "given", ["1 + a", "1/(6 - a)", "exp(-a/3)", "abs(a - 2)", "2 + cos(pi*a/3)", "exp(-(a - b)^2)"]
)
def test_a_gentle_rate_keeps_the_midpoint_rule(given):
    assert not len(find_breaks([rate(given)], "a", 6, None).edges)


def test_a_step_is_cut_at_a_rare_peak_and_shortened_for_a_season():
    peak, season = (find_breaks([rate(each)], "t", 50, None) for each in ("exp(-(50*(t - 7))^2)", "1 + cos(2*pi*t)"))
    assert len(peak.cuts) > 10 and np.abs(peak.cuts - 7).max() < 0.1 and peak.longest_step == np.inf
    assert not len(season.cuts) and 0.1 < season.longest_step < 0.5


def test_a_campaign_in_a_district_that_no_sample_meets():
    given = rate("(x > 0.9985)*(2 < t < 2.1)")
    assert find_jumps([given], "t", 6, line(1, 0.001).sites) == [2, 2.1]


@pytest.mark.parametrize(
    ("given", "repeats"),
    [
        ("1 + cos(6.28319*t)", True),
        ("5000*exp(8*cos(6.28319*t))", True),
        ("cos(6.28319*t + x) > 0.5", True),
        ("(0.3 < t % 1 < 0.31)*a", True),
        ("1 + 0*(t > 5)", True),
        ("1 + cos(6.28*t)", False),
        ("1 - 0.9*(t > 5)", False),
        ("1 + (t > 400)", False),
        ("1 + (t < 0.3)", False),
        ("1 + (70/3 < t < 70/3 + 1/365)*(x > 0.5)", False),
        ("1 + exp(-((t - 100/3)*365)^2)", False),
        ("1 + 0.001*t", False),
    ],
)
def test_whether_a_rate_repeats(given, repeats):
    assert (first_that_differs([rate(given)], 1, line(1, 0.1).sites) is None) == repeats


@pytest.mark.parametrize(
    ("given", "varies"),
    [("1 + 0*cos(t)*a*x", False), ("1 + (33.01 < t < 33.02)*x", True), ("exp(-((t - 7)/0.01)^2)*(2 < a < 3)", True)],
)
def test_a_rate_varies_in_time_by_its_values_and_not_by_its_text(given, varies):
    sites = Sites(fe.mesh.interval(1, 0.25), np.arange(5))
    assert varies_in_time(rate(given), 100, sites, np.linspace(0.1, 9.9, 40)) == varies
