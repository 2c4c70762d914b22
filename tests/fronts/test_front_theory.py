"""Thresholds, speeds and equilibria, against closed forms and the papers' numbers."""

import numpy as np
import pytest
from helpers import ENVIRONMENT, SIR, TWO_GROUPS, VERTICAL, square
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar
from scipy.special import i1

import fem_epi as fe


def says(result, words):
    return any(words in text for text in result.warnings)


@pytest.mark.parametrize(("diffusion", "speed"), [(0.5, 1.79624), (0.8, 2.26672), (1, 2.53332), (1.5, 3.10160)])
def test_the_multigroup_table(diffusion, speed):
    found = fe.threshold(fe.InfectionAge(**TWO_GROUPS | {"infected_diffusion": [diffusion, 1]}))
    assert found.minimal_speed == pytest.approx(speed, abs=5e-6)
    assert found.r0 == pytest.approx(2.26125, abs=5e-6)
    assert found.tables["dispersion"]["speed"].min() == pytest.approx(speed, abs=5e-6)
    if diffusion == 0.5:
        assert found.proven_speed == pytest.approx(2.06955, abs=5e-6) and says(found, "proves waves only above")


@pytest.mark.parametrize(
    ("changes", "kernel", "end"),
    [
        ({"latency": 0.37}, lambda a: 2 * np.exp(-a) * (a > 0.37), 80),
        ({"transmission": "9*a*exp(-a)"}, lambda a: 9 * a * np.exp(-2 * a), 80),
        ({"transmission": "where(a < 0.37, 5, 1)"}, lambda a: np.where(a < 0.37, 5, 1) * np.exp(-a), 80),
        ({"max_age": 2, "recovery": "1/(2 - a)"}, lambda a: 2 - a, 2),
        ({"recovery": "0.1*exp(a)"}, lambda a: 2 * np.exp(0.1 - 0.1 * np.exp(a)), 9),
        ({"transmission": 0.02, "recovery": 0.01, "latency": 30}, lambda a: 0.02 * np.exp(-0.01 * a) * (a > 30), 6000),
    ],
)
def test_one_group_moves_at_twice_the_root_of_diffusion_times_growth(changes, kernel, end):
    def generation(growth):
        return quad(
            lambda a: kernel(a) * np.exp(-growth * a), 0, end, points=[0.37, min(30, end)], limit=300, epsabs=1e-12
        )[0]

    growth, found = brentq(lambda rate: generation(rate) - 1, 0, 9), fe.threshold(fe.InfectionAge(**SIR | changes))
    assert (found.r0, found.minimal_speed) == pytest.approx((generation(0), 2 * np.sqrt(growth)), rel=1e-7)
    assert found.decay_rate == pytest.approx(np.sqrt(growth), rel=1e-6)


def test_only_a_course_that_never_settles_is_cut():
    assert fe.threshold(fe.InfectionAge(**SIR | {"transmission": "where(a < 1, 5, 1)"})).age_cut is None
    cut = fe.threshold(fe.InfectionAge(**SIR | {"transmission": "9*a*exp(-a)"})).age_cut
    assert 1e-10 < (1 + 2 * cut) * np.exp(-2 * cut) < 1e-8


def test_the_row_catches_and_the_column_gives_and_survives():
    model = fe.InfectionAge(**SIR | {"transmission": [[0, 6, 0], [0, 0, 2], [1, 0, 1]], "recovery": [1, 2, 4]})
    generation = np.array([[0, 3, 0], [0, 0, 0.5], [1, 0, 0.25]])
    assert fe.threshold(model).r0 == pytest.approx(np.abs(np.linalg.eigvals(generation)).max(), rel=1e-10)
    one_way = fe.threshold(fe.InfectionAge(**SIR | {"groups": ["dogs", "cats"], "transmission": [[3, 1], [0, 0.5]]}))
    assert says(one_way, "does not reach the groups cats")


@pytest.mark.parametrize("side", [0.99, 1.01])
def test_each_threshold_on_both_sides(side):
    models = [
        fe.InfectionAge(**SIR | {"transmission": side}),
        fe.InfectionAge(**SIR | {"transmission": [[0, 4 * side], [side / 4, 0]]}),
        fe.VerticalSI(**VERTICAL | {"transmission": side * 1.4 / 1.5}),
        fe.Environment(**ENVIRONMENT | {"shedding": side / 2, "kernel": {"shape": "laplace", "width": 2}}),
    ]
    for found in map(fe.threshold, models):
        assert found.r0 == pytest.approx(side, rel=1e-9)
        assert (found.minimal_speed is None) == (found.decay_rate is None) == says(found, "no wave") == (side < 1)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"transmission": 0.5},
        {"transmission": 0.9, "vertical_transmission": 0.9, "disease_mortality": 0},
        {"vertical_transmission": 1, "infected_birth": 1.8, "disease_mortality": 0.1},
        {"vertical_transmission": 1, "transmission": 0.9},
        {"vertical_transmission": 0},
        {"infected_birth": 2.2},
    ],
    ids=["endemic", "free", "weak", "boundary", "all inherit", "none inherit", "beyond the paper"],
)
def test_vertical_si(changes):
    p = VERTICAL | changes
    b, bi, m, k, alpha, sigma, q = list(p.values())[2:]

    def change(_, u):
        crowd = m + k * u.sum()
        return [(b - crowd - sigma * u[1]) * u[0] + (1 - q) * bi * u[1], (sigma * u[0] - alpha + q * bi - crowd) * u[1]]

    found, growth = fe.threshold(fe.VerticalSI(**p)), q * bi - m - alpha + (sigma - k) * (b - m) / k
    assert found.r0 == pytest.approx(sigma * (b - m) / k / (b + alpha - q * bi), rel=1e-9)
    assert found.minimal_speed == (pytest.approx(2 * np.sqrt(0.5 * growth), rel=1e-9) if growth > 0 else None)
    assert found.equilibrium == pytest.approx(
        solve_ivp(change, (0, 900), [1.0, 1.0], rtol=1e-11, atol=1e-13).y[:, -1], abs=1e-7
    )


@pytest.mark.parametrize(
    ("kernel", "space", "moment"),
    [
        (None, None, lambda rate: 1),
        ({"shape": "gaussian", "width": 1}, None, lambda rate: np.exp(rate**2 / 2)),
        (lambda distance: np.exp(-(distance**2) / 2), square(), lambda rate: np.exp(rate**2 / 2)),
        ({"shape": "laplace", "width": 0.8}, None, lambda rate: 1 / (1 - 0.64 * rate**2)),
        ("exp(-r/0.8)", square(), lambda rate: (1 - 0.64 * rate**2) ** -1.5),
        ({"shape": "uniform", "width": 2}, None, lambda rate: np.sinh(2 * rate) / (2 * rate)),
        ({"shape": "uniform", "width": 2}, square(), lambda rate: i1(2 * rate) / rate),
    ],
)
def test_environment(kernel, space, moment):
    def speed(rate):
        return brentq(lambda c: (1 + rate * c) * (1 + rate * c - rate**2) - 2 * moment(rate), 0, 99, xtol=1e-14)

    least = minimize_scalar(speed, bounds=(0.1, 1.2), method="bounded", options={"xatol": 1e-10})
    found = fe.threshold(fe.Environment(**ENVIRONMENT, kernel=kernel), space, estimate_error=False)
    assert (found.r0, found.minimal_speed, *found.equilibrium) == pytest.approx((2, least.fun, 1, 1), rel=1e-8)
    assert found.decay_rate == pytest.approx(least.x, rel=1e-6) and found.warnings == []


@pytest.mark.parametrize(
    "infection", [lambda u: 1 - np.exp(-2 * u), "2e-6*tanh(1e6*u)", "2*u/(1 + u/1e7)", "min(2*u, 3)"]
)
def test_the_slope_at_zero_is_found_at_any_scale(infection):
    found = fe.threshold(model := fe.Environment(**ENVIRONMENT | {"infection": infection}))
    assert found.r0 == pytest.approx(2, rel=1e-7)
    assert model.infection(u=found.equilibrium[0]).item() == pytest.approx(found.equilibrium[0], rel=1e-8)


def test_results_beyond_the_papers_say_so():
    assert says(
        fe.threshold(fe.Environment(**ENVIRONMENT | {"infection": "(2*u + 9*u^2)/(1 + u^2)"})), "only a lower bound"
    )
    assert says(fe.threshold(fe.VerticalSI(**VERTICAL)), "only for equal diffusions")
    endless = fe.threshold(fe.InfectionAge(**SIR | {"recovery": 0}))
    assert endless.r0 is None and endless.minimal_speed == pytest.approx(2 * np.sqrt(2))
