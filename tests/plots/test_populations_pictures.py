"""What is drawn and tabulated of a result with several populations."""

import numpy as np
import pytest

import fem_epi as fe
from fem_epi.plots.pictures import available

LINE = fe.mesh.interval(4, size=0.5)
MODEL = fe.Compartments(
    compartments=["S", "I"],
    infected=["I", "Ib", "C"],
    diffusion=0.1,
    mortality=0.5,
    populations={
        "badgers": {"compartments": ["Sb", "Ib"], "density": "3*(x > 1.75)", "diffusion": 0.3},
        "carcasses": {"compartments": ["C"], "mortality": 2},
    },
    flows={"S -> I": "beta*I + Ib + C", "I -> C": 1, "Sb -> Ib": "I", "Ib -> Sb": 1},
    data={"beta": 2},
)


def test_each_population_has_its_own_panels_maps_and_units():
    units = {"time": "days", "length": "km", "hosts": "cows"}
    run = fe.evolve(MODEL, LINE, {"I": 0.1}, end_time=2, dt=0.25, estimate_error=False, units=units)
    panels = {axes.get_ylabel(): [line.get_label() for line in axes.lines] for axes in run.plot("totals").axes}
    assert panels["total (cows)"] == ["S", "I", "hosts"] and panels["badgers"] == ["Sb", "Ib", "badgers"]
    assert panels["carcasses"] == ["C"] and panels["prevalence"] == ["prevalence", "prevalence badgers"]
    assert {"map-badgers", "map-carcasses"} <= set(available(run))
    assert run.plot("map-carcasses").axes[0].get_ylabel() == "carcasses (per km)"
    assert run.plot("map", "Ib").axes[0].get_ylabel() == "Ib (badgers per km)"
    shown = run.plot("map-badgers").axes[0].lines[0].get_ydata()
    assert np.isnan(shown[1]) and shown[5:] == pytest.approx(run.fields["prevalence_badgers"][5:])
    assert np.isnan(run.at(x=1)["prevalence_badgers"]).all() and run.at(x=1)["prevalence"].all()
    assert "carcasses population" in repr(run) and "carcasses prevalence" not in repr(run)
    assert fe.threshold(MODEL, LINE, units=units).plot("map", "Sb").axes[0].get_ylabel() == "Sb (badgers per km)"


@pytest.mark.slow
def test_studies_give_the_figures_of_each_population():
    exact = fe.steady(MODEL, fe.mesh.interval(4, size=1 / 64), estimate_error=False).populations["carcasses"]
    figures = fe.converge(fe.steady, MODEL, fe.mesh.interval(4, size=0.25)).figures
    study = figures["populations_carcasses_population"]
    assert abs(study["dt"]["values"][0] - exact["population"]) == pytest.approx(study["error"], rel=0.5)
    sweep = fe.sweep(fe.steady, MODEL, LINE, vary={"data.beta": [2, 3]}, workers=1, estimate_error=False)
    low, high = sweep["populations_badgers_prevalence"]
    assert 0 < low < high and "populations_badgers_prevalence" in repr(sweep)
    assert "populations_carcasses_population" in repr(sweep) and "carcasses_prevalence" not in repr(sweep)


def test_a_population_with_age_has_its_own_axis_in_pictures_and_exports():
    ticks = {"compartments": ["St", "It"], "max_age": 2, "mortality": 1}
    flows, sums = {"S -> I": "4*biting", "I -> S": 1, "St -> It": "3*I"}, {"biting": {"of": "It"}}
    model = fe.Compartments(
        compartments=["S", "I"], infected=["I", "It"], diffusion=0, populations={"ticks": ticks}, flows=flows, sums=sums
    )
    result = fe.steady(model, LINE, age_step=0.05, estimate_error=False, out="out", pictures=False, age_grid=True)
    ages, shown = result.plot("ages").axes[0].lines[0].get_data()
    middles = np.repeat((ages[::2] + ages[1::2]) / 2, 2)
    assert shown == pytest.approx(1 - np.exp(-3 * result.prevalence * middles), abs=2e-3)
    assert (result.folder / "age_grid_ticks.pvd").is_file() and not (result.folder / "age_grid.pvd").exists()
    data = fe.load("out").to_xarray()
    assert (data.It_by_age * data.age_weight_ticks).sum("age_ticks").values[0] == pytest.approx(result.fields["It"])
