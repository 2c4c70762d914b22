"""Fixed stays and `since` in every task and study, and gamma stays among hosts with age."""

import numpy as np
import pytest
from flow_models import POINT, STRIP, solved
from helpers import line
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw

import fem_epi as fe


def model(flows, compartments="SEIR", infected="EI", **keys):
    keys = {"diffusion": 0.5} | keys
    return fe.Compartments(compartments=list(compartments), infected=list(infected), flows=flows, **keys)


def by_infection_age():
    flows = {"S -> I": "shed", "I -> death": "0.05*since", "I -> R": {"after": 8}}
    return model(flows, "SIR", "I", sums={"shed": {"of": "I", "weight": "0.9*since*exp(-since/2)*(since > 0.7)"}})


@pytest.fixture(scope="module")
def theory():
    """Of the model `infection-age`, which has an engine of its own."""
    rates = {"transmission": "0.9*a*exp(-a/2)", "latency": 0.7, "mortality": "0.05*a"}
    return fe.threshold(fe.InfectionAge(max_age=8, susceptible_diffusion=0.5, infected_diffusion=0.5, **rates))


def test_infection_age_by_its_flows_has_that_models_figures(theory):
    found = solved(fe.threshold, by_infection_age(), dt=0.05)
    for figure in ("r0", "growth_rate", "minimal_speed"):
        assert found.summary[figure] == pytest.approx(theory.summary[figure], rel=2e-4)


@pytest.mark.slow
def test_its_front_moves_at_that_models_speed(theory):
    result = solved(fe.evolve, by_infection_age(), line(80, 0.25), {"I": "0.1*(x < 2)"}, end_time=70, dt=0.2)
    assert result.measured_speed == pytest.approx(theory.minimal_speed, rel=0.01) and result.front_kind == "pulled"


def test_two_fixed_stays_in_a_row_grow_as_their_laplace_transforms_say():
    flows = {
        "S -> E": "2*I",
        "E -> I": {"after": 0.7, "share": 0.8},
        "E -> R": {"share": 0.2},
        "I -> R": {"after": 1.3},
    }

    def offspring(rate):
        return 2 * 0.8 * np.exp(-0.7 * rate) * -np.expm1(-1.3 * rate) / rate

    rate, found = brentq(lambda each: offspring(each) - 1, 0.1, 5), solved(fe.threshold, model(flows), dt=0.02)
    assert found.r0 == pytest.approx(2.08, rel=1e-6) and found.growth_rate == pytest.approx(rate, rel=1e-4)
    series = solved(fe.evolve, model(flows), None, {"E": 1e-12}, end_time=24, dt=0.03).series
    assert np.log(series["I"][-1] / series["I"][-101]) / 3 == pytest.approx(rate, rel=1e-3)


def test_the_final_size_does_not_depend_on_the_stays():
    flows = {"S -> E": "I", "E -> I": {"after": 0.73}, "I -> R": {"after": 2}}
    result = solved(fe.evolve, model(flows), None, {"E": 1e-3}, end_time=40, dt=0.1)
    left = -lambertw(-2 * 0.999 * np.exp(-2)).real / 2
    assert result.shares["S"] == pytest.approx(left, rel=1e-3)
    assert result.cases == pytest.approx(0.999 - result.shares["S"], rel=1e-12)


def test_immunity_that_wanes_with_the_time_since_recovery():
    flows = {"S -> I": "3*I", "I -> R": 1, "R -> I": "3*I*since/4", "R -> S": {"after": 4}}

    def surplus(infected):
        def immune(since):
            return infected * np.exp(-3 * infected * since**2 / 8)

        return immune(4) / (3 * infected) + infected + quad(immune, 0, 4)[0] - 1

    waning, expected = model(flows, "SIR", "I"), brentq(surplus, 0.01, 0.9)
    assert solved(fe.steady, waning, dt=0.02, stability=False).prevalence == pytest.approx(expected, rel=1e-4)
    settled = solved(fe.evolve, waning, None, {"I": 0.3}, end_time=50, dt=0.1)
    assert settled.prevalence == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("after", [3, 12])
def test_a_long_fixed_immunity_sets_a_closed_population_swinging(after):
    """The roots of λ + a + a (1 − exp(−λ after))/λ = 0 with a = 3 I, by Newton's method from near the first."""
    force, root = 2 / (1 + after), 2j * np.pi / after * 0.7
    for _ in range(50):
        decay = np.exp(-root * after)
        root -= (root**2 + force * (root + 1 - decay)) / (2 * root + force * (1 + after * decay))
    flows = {"S -> I": "3*I", "I -> R": 1, "R -> S": {"after": after}}
    found = solved(fe.steady, model(flows, "SIR", "I"), dt=0.05, stability=True)
    assert found.attraction_rate == pytest.approx(-root.real, abs=1e-3) and found.stable == (after == 3)


def test_a_periodic_state_is_where_a_run_from_it_stays():
    flows = {"S -> E": "(2 + x)*(1 + 0.5*cos(2*pi*t/4))*I", "E -> I": {"after": 0.77}, "I -> S": 1}
    seasonal = model(flows, "SEI", period=4, mortality=0.1)
    cycle = solved(fe.periodic, seasonal, STRIP, dt=0.1)
    run = solved(fe.evolve, seasonal, STRIP, cycle, end_time=4, dt=0.1)
    for name in ("S", "E", "I", "incidence"):
        np.testing.assert_allclose(run.series[name], np.append(cycle.series[name], cycle.series[name][0]), rtol=2e-3)
    assert run.cases == pytest.approx(4 * cycle.incidence, rel=1e-3)


def test_the_end_of_a_fixed_stay_may_be_the_infection():
    flows = {"S -> E": 0.2, "E -> I": {"after": 0.5, "share": 0.9}, "E -> S": {"share": 0.1}, "I -> S": 1}
    series = solved(fe.evolve, model(flows, "SEI", "I"), None, {"start": "susceptible", "I": 0}, end_time=2, dt=0.02)
    assert series.series["incidence"][40] == pytest.approx(0.9 * 0.2 * np.exp(-0.2 * 0.3), rel=3e-3)
    assert series.cases == pytest.approx(np.trapezoid(series.series["incidence"], dx=0.02), rel=0.01)


def latent(**data):
    flows = {"S -> E": "3*I", "E -> I": {"after": "latency"}, "I -> R": 1}
    return model(flows, mortality=0.2, data={"latency": 0.8} | data)


@pytest.mark.slow
def test_a_fixed_stay_is_swept_and_differentiated():
    swept = fe.sweep(fe.threshold, latent(), vary={"data.latency": [0.5, 0.93]}, workers=1, estimate_error=False)
    np.testing.assert_allclose(swept["r0"], 2.5 * np.exp(-0.2 * np.array([0.5, 0.93])), rtol=1e-5)
    named = latent().replace(terms={"wait": "2*latency"}, flows=latent().flows | {"E -> I": {"after": "wait"}})
    found = solved(fe.sensitivity, named, POINT, dt=0.1)
    assert found.derivatives["latency"] == pytest.approx(-0.4 * found.r0, rel=1e-4)


@pytest.mark.slow
def test_a_fixed_stay_is_fitted():
    options, times = {"initial": {"I": 0.02}, "end_time": 8}, [2, 4, 6, 8]
    truth = solved(fe.evolve, latent(latency=1.13), dt=0.01, **options).series["I"][np.multiply(times, 100)]
    observations = {"quantity": ["I"] * 4, "time": times, "value": truth, "sd": [1e-3] * 4}
    found = fe.fit(fe.evolve, latent(), observations=observations, free=["latency"], dt=0.05, **options)
    assert found.estimates["latency"] == pytest.approx(1.13, rel=2e-3)


def test_a_gamma_stay_among_hosts_with_age_has_its_laplace_transform():
    flows = {"S -> E": "3*sick", "E -> I": {"mean": 0.5, "shape": 3}, "I -> R": {"mean": 1, "shape": 2}}
    aged = model(flows, max_age=100, mortality=0.2, sums={"sick": {"of": "I"}})

    def offspring(rate):
        return 3 * (1 + 0.5 * rate / 3) ** -3 * (1 - (1 + rate / 2) ** -2) / rate

    growth = brentq(lambda each: offspring(each + 0.2) - 1, 0.1, 5)
    found = solved(fe.threshold, aged, age_step=0.25)
    assert found.r0 == pytest.approx(offspring(0.2), rel=1e-3) and found.growth_rate == pytest.approx(growth, rel=2e-3)
    run = solved(fe.evolve, aged, None, {"E": 1e-9}, end_time=8, dt=0.025, age_step=2)
    assert np.log(run.series["I"][-1] / run.series["I"][-41]) == pytest.approx(growth, rel=2e-3)
    assert set(run.shares) == set("SEIR") and not any(name.startswith("_") for name in [*run.series, *run.fields])


@pytest.mark.parametrize("stay", [{"after": 0.5}, {"mean": 0.5, "shape": 2}])
def test_a_run_without_any_disease_may_start_susceptible(stay):
    flows = {"S -> V": 0.3, "V -> S": stay}
    result = solved(
        fe.evolve, model(flows, "SV", "", mortality=1e-9), STRIP, {"start": "susceptible"}, end_time=5, dt=0.1
    )
    assert result.shares["V"] == pytest.approx(0.15 / 1.15, rel=1e-3)
