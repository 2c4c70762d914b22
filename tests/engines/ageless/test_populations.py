"""Several populations without age, against Ross and Macdonald's closed forms and a plain solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fem_epi as fe

LINE, ROUGH = fe.mesh.interval(4, size=0.25), {"estimate_error": False}
# Mosquitoes for each person, bites, the two chances of infection, recovery, mosquito deaths, and incubation.
M, A, B, C, R, G, N = 2.5, 0.3, 0.5, 0.4, 0.02, 0.1, 10.0


def malaria(shape=1, people=1.0, **changes):
    mosquitoes = {"compartments": ["Sv", "Ev", "Iv"], "density": M * people, "mortality": G, "diffusion": 0.5}
    flows = {"S -> I": "bites*Iv/hosts", "I -> S": R, "Sv -> Ev": f"{A * C}*I/hosts"}
    keys = {
        "compartments": ["S", "I"],
        "infected": ["I", "Ev", "Iv"],
        "diffusion": 0.1,
        "density": people,
        "populations": {"mosquitoes": mosquitoes},
        "flows": flows | {"Ev -> Iv": {"mean": N, "shape": shape}},
        "data": {"bites": A * B},
    }
    return fe.Compartments(**keys | changes)


@pytest.mark.parametrize(("shape", "people", "space"), [(1, 1.0, None), (4, 3e4, LINE)])
def test_malaria_has_ross_and_macdonald_s_state(shape, people, space):
    survival = (1 + G * N / shape) ** -shape
    number = M * A**2 * B * C * survival / (R * G)
    sick = (number - 1) / (number + A * C / G)
    carrying = A * C * sick / (A * C * sick + G)
    result, area = fe.steady(malaria(shape, people), space, **ROUGH), 1 if space is None else 4
    vectors = result.populations["mosquitoes"]
    assert (result.r0, result.prevalence, result.population) == pytest.approx((number**0.5, sick, people * area))
    assert result.incidence == pytest.approx(R * sick * people * area) and list(result.shares) == ["S", "I"]
    shares = {"Sv": 1 - carrying, "Ev": carrying * (1 - survival), "Iv": carrying * survival}
    assert vectors["shares"] == pytest.approx(shares) and vectors["prevalence"] == pytest.approx(carrying)
    assert vectors["population"] == pytest.approx(M * people * area)
    assert vectors["incidence"] == pytest.approx(G * carrying * M * people * area)
    assert result.series["prevalence_mosquitoes"] == pytest.approx(carrying) and result.stable


def test_the_front_of_malaria_has_the_speed_of_its_dispersion_relation():
    def growth(k):
        rates = np.diag([0.1 * k**2 - R, 0.5 * k**2 - G - 1 / N, 0.5 * k**2 - G])
        return np.linalg.eigvals(rates + [[0, 0, A * B], [M * A * C, 0, 0], [0, 1 / N, 0]]).real.max()

    speed = min(growth(k) / k for k in np.linspace(0.2, 1, 801))
    assert fe.threshold(malaria()).minimal_speed == pytest.approx(speed, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_population_may_be_counted_in_any_unit(unit):
    vectors = {"compartments": ["Sv", "Iv"], "mortality": 20, "births": 40 * unit}
    flows = {"S -> I": f"{20 / unit}*Iv/hosts", "I -> S": 2, "Sv -> Iv": "10*I/hosts"}
    model = malaria(populations={"mosquitoes": vectors}, infected=["I", "Iv"], flows=flows, data={})
    assert (fe.threshold(model).r0, fe.steady(model, LINE, **ROUGH).prevalence) == pytest.approx((10**0.5, 6 / 7))


def test_vectors_that_all_but_vanish_in_the_dry_season_do_not_force_a_tiny_step():
    vectors = {"compartments": ["Sv", "Iv"], "mortality": 20, "births": "40*max(0, sin(2*pi*t))"}
    flows = {"S -> I": "20*Iv/hosts", "I -> S": 2, "Sv -> Iv": "10*I/hosts"}
    result = fe.periodic(malaria(populations={"mosquitoes": vectors}, infected=["I", "Iv"], flows=flows, period=1))
    assert result.dt > 1e-3 and result.populations["mosquitoes"]["population"] == pytest.approx(2 / np.pi, rel=1e-3)


def cattle(x):
    return (1 + x) * (x < 3.125)


def badgers(x):
    return 5 * (2 + np.cos(x)) * (x > 0.875)


def tuberculosis(**changes):
    """Cattle are renewed and badgers are not. Each lives where the other does not, and badgers leave carcasses."""
    others = {
        "badgers": {"compartments": ["Sb", "Ib"], "density": "5*(2 + cos(x))*(x > 0.875)", "diffusion": "move"},
        "carcasses": {"compartments": ["C"], "mortality": 2},
    }
    flows = {"S -> I": "0.2*I + beta*Ib + C", "I -> S": 1, "Sb -> Ib": "0.1*Ib + 0.3*I", "Ib -> Sb": 1, "I -> C": 0.3}
    keys = {
        "compartments": ["S", "I"],
        "infected": ["I", "Ib", "C"],
        "density": "(1 + x)*(x < 3.125)",
        "diffusion": 0.2,
        "mortality": "dying",
        "populations": others,
        "flows": flows,
        "data": {"beta": 0.05, "move": 0.5, "dying": 0.4},
    }
    return fe.Compartments(**keys | changes)


def plain_tuberculosis(x, start, end):
    """Finite volumes, with the harmonic mean of each density between two nodes. The last rows count the cases."""
    h, mass = x[1], np.convolve(np.diff(x), [0.5, 0.5])

    def moved(u, k, density):
        w, both = u / np.where(density > 0, density, 1), density[1:] * density[:-1]
        flux = k * 2 * both / (density[1:] + density[:-1] + 1e-300) * np.diff(w) / h
        return np.diff(np.pad(flux, 1)) / mass

    def change(t, u):
        (s, i, sb, ib, c, _, _), (farm, wood) = u.reshape(7, -1), (cattle(x), badgers(x))
        new, new_badgers = (0.2 * i + 0.05 * ib + c) * s, (0.1 * ib + 0.3 * i) * sb
        rates = [0.4 * (farm - s) - new + i + moved(s, 0.2, farm), new - 1.7 * i + moved(i, 0.2, farm)]
        rates += [ib - new_badgers + moved(sb, 0.5, wood), new_badgers - ib + moved(ib, 0.5, wood), 0.3 * i - 2 * c]
        return np.ravel([*rates, new, new_badgers])

    u = solve_ivp(change, (0, end), np.ravel([*start, 0 * x, 0 * x]), "LSODA", rtol=1e-9, atol=1e-11).y[:, -1]
    return u.reshape(7, -1), mass


def test_species_on_different_maps_follow_a_plain_solver():
    x, initial = LINE.points[:, 0], {"I": 0.1, "Ib": "0.05*x", "C": "2*exp(-x)"}
    start = [0.9 * cattle(x), 0.1 * cattle(x), (1 - 0.05 * x) * badgers(x), 0.05 * x * badgers(x), 2 * np.exp(-x)]
    run, (u, mass) = (
        fe.evolve(tuberculosis(), LINE, initial, end_time=2, dt=0.01, **ROUGH),
        plain_tuberculosis(x, start, 2),
    )
    for name, values in zip(["S", "I", "Sb", "Ib", "C"], u, strict=False):
        assert run.fields[name] == pytest.approx(values, rel=2e-4, abs=1e-5), name
    assert (run.cases, run.populations["badgers"]["cases"]) == pytest.approx(u[5:] @ mass, rel=1e-4)
    assert run.series["badgers"] == pytest.approx(badgers(x) @ mass, rel=1e-10)
    state, (u, _) = fe.steady(tuberculosis(), LINE, **ROUGH), plain_tuberculosis(x, start, 200)
    assert state.prevalence == pytest.approx(u[1] @ mass / ((u[0] + u[1]) @ mass), rel=1e-6) and state.stable
    assert state.fields["prevalence_badgers"][4:] == pytest.approx(u[3, 4:] / (u[2] + u[3])[4:], rel=1e-6)
    assert state.populations["carcasses"]["population"] == pytest.approx(u[4] @ mass, rel=1e-6)
    assert state.populations["carcasses"]["prevalence"] == 1 and state.fields["hosts"][0] > 0.5


@pytest.mark.parametrize("season", ["", "*(1 + 0.5*sin(2*pi*t))"])
def test_the_gradient_on_different_maps_is_that_of_differences(season):
    model = tuberculosis(mortality=f"dying*(1 + 0.2*x){season}", births="0.5", period=1 if season else None)
    options = ROUGH | {"tolerance": 1e-10} | ({"dt": 0.05} if season else {})
    found = fe.sensitivity(model, LINE, **options).derivatives
    for name, value in model.given_data.items():
        pair = (model.replace(data=model.given_data | {name: value + step}) for step in (-1e-4, 1e-4))
        low, high = (fe.threshold(each, LINE, **options).r0 for each in pair)
        assert found[name] == pytest.approx((high - low) / 2e-4, rel=5e-3 if season else 1e-5), name


def test_a_run_goes_on_from_a_result_and_its_errors_cover_every_population():
    model, options = malaria(3), {"dt": 0.5, **ROUGH}
    whole, half = (fe.evolve(model, LINE, {"Iv": "0.02*x"}, end_time=end, **options) for end in (20, 10))
    rest = fe.evolve(model, LINE, half, end_time=10, **options)
    assert rest.fields["Ev"] == pytest.approx(whole.fields["Ev"], rel=1e-12)
    coarse = fe.evolve(model, LINE, {"Iv": "0.02*x"}, end_time=20, dt=2.5)
    exact = fe.evolve(model, LINE, {"Iv": "0.02*x"}, end_time=20, dt=0.05, **ROUGH).populations["mosquitoes"]
    error = abs(coarse.populations["mosquitoes"]["cases"] - exact["cases"])
    assert error / 3 < coarse.step_error["populations"]["mosquitoes"]["cases"] < 3 * error
    assert "mosquitoes shares Ev" in repr(coarse) and "_stage" not in str(
        [coarse.summary, coarse.fields, coarse.series]
    )


def test_a_second_species_starts_susceptible_and_larvae_start_settled():
    others = {
        "deer": {"compartments": ["Sd", "Id", "Vd"], "density": 3},
        "midges": {"compartments": ["L", "Sv", "Iv"], "births": 6, "mortality": 1},
    }
    flows = {"S -> I": "Iv", "Sd -> Id": "Iv", "Sd -> Vd": 1, "L -> Sv": 2, "Sv -> Iv": "I + Id"}
    model = fe.Compartments(compartments=["S", "I"], infected=["I", "Id", "Iv"], populations=others, flows=flows)
    for initial in ({}, {"start": "susceptible"}):
        run = fe.evolve(model, None, initial | {"Id": 0.1}, end_time=0.1, dt=0.1, **ROUGH)
        assert [run.series[name][0] for name in ("S", "Sd", "Id", "L", "Sv")] == pytest.approx([1, 2.7, 0.3, 2, 4])
    with pytest.raises(fe.InputError, match="the shares of the deer add up to 1.2"):
        fe.evolve(model, None, {"I": 0.6, "Id": 0.6, "Vd": 0.6}, end_time=1)


def test_a_flow_to_where_a_population_cannot_live_is_noted():
    others = tuberculosis().given["populations"] | {
        "carcasses": {"compartments": ["C"], "density": "x < 2", "mortality": 2}
    }
    model = tuberculosis(populations=others)
    with pytest.warns(fe.ResultWarning, match="I -> C leads into the carcasses also where their density is 0"):
        fe.threshold(model, LINE, **ROUGH)
    confined = model.replace(flows=model.flows | {"I -> C": "x < 1"}, new_infections="S -> I")
    assert not fe.threshold(confined, LINE, **ROUGH).warnings


def test_a_compartment_cannot_take_the_name_of_a_population_s_field():
    def declared(*names):
        flows, others = {f"U -> {names[0]}": "I", "S -> I": names[-1]}, {"ticks": {"compartments": ["U", *names]}}
        return fe.Compartments(compartments=["S", "I"], infected=["I", *names], populations=others, flows=flows)

    assert declared("infected_ticks").system.infected == ["I", "infected_ticks"]
    with pytest.raises(fe.InputError, match="'infected_ticks' means something else already"):
        declared("exposed_ticks", "infected_ticks")


def test_a_saved_run_is_resumed_with_its_stages_and_each_population_s_cases():
    model, options = malaria(3), {"initial": {"Iv": "0.02*x"}, "dt": 0.5, "pictures": False, **ROUGH}
    fe.evolve(model, LINE, end_time=10, out="run", **options)
    resumed = fe.evolve(model, LINE, end_time=20, out="run", resume=True, **options)
    whole = fe.evolve(model, LINE, end_time=20, **options)
    assert resumed.populations["mosquitoes"]["cases"] == pytest.approx(
        whole.populations["mosquitoes"]["cases"], rel=1e-12
    )
    assert fe.load("run").fields["Ev"] == pytest.approx(whole.fields["Ev"], rel=1e-12)


def test_the_critical_density_of_mosquitoes_is_ross_s():
    found = fe.critical(fe.threshold, malaria(), key="parameters.populations.mosquitoes.density", between=(0.01, 2))
    assert float(found) == pytest.approx(R * G * (1 + G * N) / (A**2 * B * C), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["prevalence", "prevalence_mosquitoes", "Iv"])
def test_a_survey_is_compared_with_its_own_population(quantity):
    """Two in five of the people are infected."""
    carrying = A * C * 0.4 / (A * C * 0.4 + G)
    seen = {"prevalence": 0.4, "prevalence_mosquitoes": carrying, "Iv": carrying / (1 + G * N)}[quantity]
    with open("survey.csv", "w", encoding="utf-8") as file:
        file.write(f"quantity,value,sd\n{quantity},{seen},0.01\n")
    found = fe.fit(
        fe.steady, malaria(data={"bites": 0.05}), LINE, observations="survey.csv", free={"data.bites": (0.02, 0.3)}
    )
    assert found.estimates["data.bites"] == pytest.approx(R * 0.4 / 0.6 * (1 + G * N) / (M * carrying), rel=1e-3)
