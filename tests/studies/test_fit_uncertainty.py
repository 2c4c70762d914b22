"""Standard errors have their closed forms whatever a key's size, and a fit is called poor only when it is."""

import numpy as np
import pytest
from helpers import line

import fem_epi as fe
from fem_epi.studies.fitting.differences import USUAL_STEP, differentiate
from fem_epi.studies.fitting.likelihood import Likelihood
from fem_epi.studies.fitting.observations import read_observations

PLACES = np.array([500.0, 1000, 1500, 2500, 3000])


def sis(transmission, recovery=1, **data):
    """Without movement, the prevalence at each place is `1 − recovery/transmission`."""
    flows = {"S -> I": f"({transmission})*I/hosts", "I -> S": recovery}
    return fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=0, flows=flows, data=data)


def fitted(model, seen, free="k", space=None):
    space = space or line(1, 1)
    return fe.fit(fe.steady, model, space, observations={"quantity": "I"} | seen, free=free, estimate_error=False)


@pytest.mark.parametrize(
    ("offset", "start", "bounds"),
    [
        (0, 1700, None),
        pytest.param(0, 0, None, marks=pytest.mark.slow),
        pytest.param(5.5e6, 1700, None, marks=pytest.mark.slow),
        pytest.param(5.5e6, 1700, (0, 4000), marks=pytest.mark.slow),
        pytest.param(-5.5e6, 1700, None, marks=pytest.mark.slow),
    ],
)
def test_a_place_is_known_equally_well_wherever_it_is(offset, start, bounds):
    mesh = fe.mesh.interval(4000, 500)
    away = (PLACES - 2000) / 1000
    transmission = 2 + 3 * np.exp(-(away**2))
    error = 0.01 / np.linalg.norm(6 * away / 1000 * np.exp(-(away**2)) / transmission**2)
    found = fitted(
        sis("2 + 3*exp(-((x - k)/1000)^2)", k=offset + start),
        {"x": offset + PLACES, "value": 1 - 1 / transmission, "sd": 0.01},
        {"k": bounds and tuple(offset + np.array(bounds))},
        fe.mesh.Mesh(mesh.points + offset, mesh.cells),
    )
    assert found.estimates["k"] - offset == pytest.approx(2000, abs=0.1) and found.warnings == []
    assert found.standard_errors["k"] == pytest.approx(error, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "bounds"), [(1e-9, None), (1e-4, (-1, 50)), (1e7, None), (1e7, (-1, 50))])
def test_a_key_that_starts_at_zero_may_have_any_size(unit, bounds):
    free = {"k": bounds and (bounds[0] * unit, bounds[1] * unit)}
    found = fitted(sis(f"2 + k/{unit}", k=0), {"value": 0.75, "sd": 0.01}, free)
    assert (found.estimates["k"], found.standard_errors["k"]) == pytest.approx((2 * unit, 0.16 * unit), 1e-3, 0)
    assert found.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(("key", "prevalence"), [("beta", 1e-3), ("gamma", 2e-5)])
def test_the_uncertainty_just_above_the_threshold(key, prevalence):
    model = sis("beta", "gamma", beta=1 + (key == "beta"), gamma=1 - 0.5 * (key == "gamma"))
    found = fitted(model, {"value": prevalence, "sd": prevalence / 10}, key)
    exact, slope = (1 / (1 - prevalence), (1 - prevalence) ** 2) if key == "beta" else (1 - prevalence, 1)
    assert found.estimates[key] == pytest.approx(exact, abs=prevalence / 1000) and found.warnings == []
    assert found.standard_errors[key] == pytest.approx(prevalence / 10 / slope, rel=1e-3)


@pytest.mark.slow
def test_a_key_without_effect_has_no_interval():
    found = fitted(sis("beta + 0*k", beta=3, k=0), {"value": [0.74, 0.76], "sd": 0.01}, ["beta", "k"])
    assert found.standard_errors == {"beta": pytest.approx(0.16 / np.sqrt(2), rel=1e-3), "k": None}
    assert len([text for text in found.warnings if "k is not identifiable" in text]) == 1


@pytest.mark.slow
def test_predictions_that_only_jump_are_said_to():
    found = fitted(sis("2 + floor(37*k)/20", k=1), {"value": 0.75, "sd": 0.01})
    assert "jump or bend sharply" in found.warnings[0]


@pytest.mark.slow
def test_a_positive_key_that_starts_or_ends_next_to_zero():
    found = fitted(sis("2 + k", k=1e-9), {"value": 0.75, "sd": 0.01})
    assert (found.estimates["k"], found.standard_errors["k"]) == pytest.approx((2, 0.16), rel=1e-3)
    found = fitted(sis("2 + k", k=1), {"value": 0.4, "sd": 0.01})
    assert found.standard_errors["k"] == pytest.approx(0.04, rel=1e-3) and found.estimates["k"] < 1e-5
    assert len(found.warnings) == 1 and "ends at a bound" in found.warnings[0]


def test_an_interval_that_reaches_past_the_threshold_is_said_to():
    assert "do not rule out" in fitted(sis("k", k=1.1), {"value": 0.01, "sd": 0.01}).warnings[0]


@pytest.mark.parametrize("at", [-1e-9, 1e-9, 1e-3])
def test_a_small_jump_of_the_solver_does_not_spoil_a_slope(at):
    found = differentiate(lambda u: np.array([np.exp(u) + 3e-4 * (u > at)]), 1.0, USUAL_STEP, 0.2)
    assert found.slopes == pytest.approx([1], rel=1e-4) and not found.is_rough


def chance_of_the_fit(positive, predicted, tested=1):
    seen = {"quantity": "R", "x": np.arange(len(positive)), "positive": positive, "tested": tested}
    return Likelihood(read_observations(seen)[0]).misfit(predicted, 0)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("tested", "highest"), [(1, 0.9), (1, 0.02), (4, 0.5), (40, 0.9)])
def test_the_test_of_the_fit_has_its_level_and_its_power(tested, highest):
    rng, shares = np.random.default_rng(0), np.linspace(highest / 10, highest, 400)
    chances = [chance_of_the_fit(rng.binomial(tested, shares), shares, tested) for _ in range(30)]
    assert min(chances) > 1e-3 and 0.3 < np.mean(chances) < 0.7
    wrong = shares[::-1] if highest > 0.1 else 8 * shares
    assert chance_of_the_fit(rng.binomial(tested, wrong), shares, tested) < 1e-3


@pytest.mark.slow
def test_a_row_for_each_animal_gives_what_their_totals_give():
    model = sis("k", k=3)
    each = fitted(model, {"positive": [1] * 300 + [0] * 301, "tested": [1] * 600 + [0]})
    total = fitted(model, {"positive": 300, "tested": 600})
    assert each.estimates == pytest.approx(total.estimates, rel=1e-3) and total.estimates["k"] == pytest.approx(2)
    assert each.standard_errors == pytest.approx(total.standard_errors, rel=2e-3)
    assert each.warnings == ["the rows in which nobody was tested are left out: row 602"]
    apart = {"x": [0] * 200 + [1] * 200, "positive": [1] * 140 + [0] * 200 + [1] * 60, "tested": 1}
    assert "fits worse" in fitted(model, apart).warnings[0]


def test_a_numerical_error_is_held_against_all_animals_together():
    likelihood = Likelihood(read_observations({"quantity": "R", "positive": [0, 1] * 200, "tested": 1})[0])
    assert likelihood.largest_error(np.full(400, 0.05), np.full(400, 0.5))[0] == pytest.approx(0.05 / (0.5 / 20))
