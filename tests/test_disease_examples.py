"""The examples of `compartments`, at a small size, against what can be worked out without the package."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command
from scipy.optimize import brentq

import fem_epi as fe


def run(name, size, changes):
    assert command("example", name).code == 0
    result = fe.run(f"{name}.toml", {"mesh.size": size, "numerics.estimate_error": False} | changes)
    assert result.status == "done"
    return result


def life_table():
    """The middles of fine steps in age, their width, and the share of the newborn who live to each."""
    with (ROOT / "examples" / "island_life_table.csv").open() as file:
        rates = [float(row["mx"]) for row in csv.DictReader(file) if (row["Time"], row["Sex"]) == ("2020", "Total")]
    width = 0.01
    ages = np.arange(width / 2, 100, width)
    deaths = width * np.take(rates, np.searchsorted([1, *range(5, 105, 5)], ages))
    return ages, width, np.exp(deaths / 2 - deaths.cumsum())


def test_measles_has_the_r0_of_its_contact_matrix():
    even = {"task": "threshold", "data.holidays": 0, "data.coverage": 0.8}
    result = run("measles", 40, even | {"numerics.dt": 1 / 48, "numerics.age_step": 0.5})
    ages, _, alive = life_table()
    unvaccinated = np.full(16, 0.2)
    unvaccinated[0] += 0.8 * alive[ages < 1].sum() / alive[ages < 5].sum()
    contacts = np.loadtxt("island_contacts.csv", delimiter=",", skiprows=1, usecols=range(1, 17))
    radius = np.abs(np.linalg.eigvals(unvaccinated[:, None] * contacts)).max()
    assert result.r0 == pytest.approx(0.18 * 5 * radius, rel=0.01)


def test_measles_peaks_as_the_holidays_begin_and_infects_nearly_all_the_unvaccinated():
    result = run("measles", 40, {"numerics.dt": 1 / 48, "numerics.age_step": 0.5})
    _, width, alive = life_table()
    assert result.series["time"][np.argmax(result.series["incidence"])] == pytest.approx(0.5, abs=0.03)
    coverage = tomllib.loads(Path("measles.toml").read_text(encoding="utf-8"))["data"]["coverage"]["regions"]
    census = [each["properties"] for each in json.loads(Path("island_census.geojson").read_bytes())["features"]]
    missed = sum(each["POPULATION"] * (1 - coverage.get(each["DISTRICT"], coverage["default"])) for each in census)
    assert result.summary["incidence"] == pytest.approx(missed / (width * alive.sum()), rel=0.06)
    regions = result.tables["regions"]
    risk = dict(zip(regions["region"], regions["incidence"] / regions["hosts"], strict=True))
    # People who never moved would be at risk as their districts miss them, and those who mixed fully all alike.
    assert 1.2 < risk["District 25"] / risk["Port"] < (1 - coverage["District 25"]) / (1 - coverage["Port"])


def test_fox_rabies_stops_at_the_baited_land():
    coarse = {"numerics.dt": 1 / 24, "numerics.age_step": 0.5, "numerics.end_time": 5}
    baited, bare = (run("fox_rabies", 10, coarse | {"data.uptake": uptake}) for uptake in (0.7, 0))
    west, east = ({"x": x, "y": -20} for x in (-50, 85))
    assert baited.at(**west)["prevalence"].max() == pytest.approx(bare.at(**west)["prevalence"].max(), rel=0.01)
    assert baited.at(**east)["prevalence"].max() < 1e-3 < 0.05 < bare.at(**east)["prevalence"].max()


def test_the_foxes_settle_where_each_replaces_itself():
    healthy = {"initial.I": 0, "data.uptake": 0, "numerics.end_time": 1}
    result = run("fox_rabies", 40, healthy | {"numerics.dt": 1 / 48, "numerics.age_step": 1 / 12})
    born = np.linspace(2 / 12, 4 / 12, 201)[:-1] + 1 / 2400
    years = np.arange(5)[:, None, None]

    def alive(times, youngest):
        ages = times[:, None] - born + years
        return (np.exp(-0.5 * ages) * (youngest < ages) * (ages < 4)).sum(axis=0) / 1200

    births, parents = np.ones(200), alive(born, 0.5)
    for _ in range(100):
        births = 10 * (parents @ births) / (1 + parents @ births)
    density = (alive(np.ones(1), 0) @ births).item()
    assert result.summary["population"] / result.summary["area"] == pytest.approx(density, rel=0.01)


def test_waning_immunity_agrees_with_one_well_mixed_cohort():
    result = run("waning_immunity", 40, {"data.people": 50, "numerics.age_step": 0.25})
    ages, _, alive = life_table()
    mothers = alive * (ages > 20) * (ages < 40)

    def cohort(force, protected):
        rates = np.zeros((5, 5))
        for source, target, rate in ((0, 1, force), (1, 2, 365 / 4), (2, 3, 365 / 9), (3, 0, 0.2), (4, 0, 3)):
            rates[[source, target], source] += -rate, rate
        values, vectors = np.linalg.eig(rates)
        start = np.linalg.solve(vectors, [1 - protected, 0, 0, 0, protected])
        return ((vectors * start) @ np.exp(np.outer(values, ages))).real

    def shares(force):
        return cohort(force, cohort(force, 0)[3] @ mothers / mothers.sum()) @ alive / alive.sum()

    expected = shares(brentq(lambda force: 120 * shares(force)[2] - force, 0.01, 10))
    assert [result.summary["shares"][name] for name in "SEIRM"] == pytest.approx(expected, rel=0.01)
    assert result.summary["population"] == pytest.approx(50 * result.summary["area"], rel=2e-3)


def test_influenza_reaches_every_district_with_the_final_size_of_its_r0_and_the_far_west_last():
    regions = run("influenza", 12, {"numerics.end_time": 200, "numerics.dt": 1}).tables["regions"]
    final_size = brentq(lambda share: 1 - share - np.exp(-0.6 * 3 * share), 0.1, 1)
    assert regions["R"].sum() / regions["hosts"].sum() == pytest.approx(final_size, rel=1e-3)
    assert (regions["R"] / regions["hosts"]).min() > 0.95 * final_size
    peaks = dict(zip(regions["region"], regions["peak_time"], strict=True))
    assert peaks["Port"] < peaks["District 35"] < peaks["District 22"]


def test_livestock_kernel_has_the_final_size_of_an_even_country():
    even = {"parameters.density": 0.5, "initial.E": 1e-4, "numerics.dt": 1, "numerics.end_time": 300}
    result = run("livestock_kernel", 6, even)
    r0 = 0.8 * 0.5 / 0.2
    final_size = brentq(lambda share: 1 - share - np.exp(-r0 * share), 0.1, 1)
    assert result.at(x=-70, y=0)["R"][-1] / 0.5 == pytest.approx(final_size, rel=5e-3)


@pytest.mark.slow
def test_baiting_is_best_in_the_larger_wood_once_the_cubs_are_born():
    result = run("baiting", 10, {"numerics.dt": 1 / 48})
    baited = run("baiting", 10, {"numerics.dt": 1 / 48, "task": "threshold", "data.baiting": 1e-3})
    assert result.derivatives["baiting"] == pytest.approx((baited.r0 - result.r0) / 1e-3, rel=5e-3)
    best = result.mesh.points[np.argmin(result.fields["sensitivity_baiting"])]
    assert np.hypot(*(best - [-60, 10])) < 10
    phases = result.tables["sensitivity_phases"]
    assert phases["phase"][np.argmin(phases["sensitivity_baiting"])] == pytest.approx(5 / 12, abs=1 / 48)


@pytest.mark.slow
def test_the_serosurvey_gives_back_the_rates_that_it_was_drawn_from():
    assert command("example", "serosurvey").code == 0
    coarse = ["--set", "mesh.size=30", "--set", "numerics.age_step=2.5", "--set", "numerics.estimate_error=false"]
    free = ["--free", "data.beta", "--free", "data.crowding"]
    assert (
        command("fit", "serosurvey.toml", "--observations", "serosurvey.csv", *free, *coarse, "--out", "fit").code == 0
    )
    intervals = json.loads(Path("fit/fit.json").read_text())["intervals"]
    for key, truth in {"data.beta": 120, "data.crowding": 0.15}.items():
        assert 0.7 * truth < intervals[key][0] < truth < intervals[key][1] < 1.4 * truth


@pytest.mark.slow
def test_the_fence_holds_swine_fever_back_and_the_dead_become_carcasses():
    fenced, bare = (run("swine_fever", 2, changes) for changes in ({}, {"mesh.barriers": [], "data.search": 0}))
    assert fenced.at(x=25, y=5)["prevalence"].max() < 1e-3 < 0.1 < bare.at(x=25, y=5)["prevalence"].max()
    # Each case dies with a chance of 0.95, unless something else kills it within its ten days.
    series, surviving = bare.series, (1 + 0.5 / 365 * 4 / 3) ** -3 * (1 + 0.5 / 365 * 2) ** -3
    rotted = np.trapezoid((1 - 0.6 * np.cos(2 * np.pi * series["time"] / 365)) / 40 * series["C"], series["time"])
    ended = bare.cases - series["E"][-1] - series["I"][-1]
    assert rotted + series["C"][-1] - series["C"][0] == pytest.approx(0.95 * surviving * ended, rel=2e-3)


def test_cholera_is_worse_in_each_town_downstream_and_its_bacteria_add_up():
    result = run("cholera", 1.5, {})
    space, fields = fe.Space(result.mesh), result.fields
    x, y = result.mesh.points.T
    towns = [space.mass * (np.abs(x - middle) < 7) for middle in (7, 21, 35, 49)]
    assert (np.diff([each @ fields["I"] / (each @ fields["hosts"]) for each in towns]) > 0).all()

    def river(x, y):
        return np.exp(-(((y - 12 - 5 * np.sin(x / 7)) / 2) ** 2))

    mouth = result.mesh.boundaries["right"]
    carried_out = 3 * 1.5 * river(60, y[mouth].mean(axis=1)) @ fields["W"][mouth].mean(axis=1)
    assert space.mass @ (river(x, y) * fields["I"] - 0.1 * fields["W"]) == pytest.approx(carried_out, rel=1e-6)
    # The arrows on its maps follow the river to the right.
    arrows = result._landmarks()["drift"]
    tails, tips = arrows[: len(arrows) // 3].transpose(1, 2, 0)
    np.testing.assert_allclose((tips - tails)[1] / (tips - tails)[0], 5 / 7 * np.cos((tails + tips)[0] / 14), atol=1e-9)
    assert (tips[0] > tails[0]).all()


def test_malaria_has_macdonalds_number_where_rain_and_people_are_even():
    even = {"task": "threshold", "data.rain": 100, "data.people": 25, "numerics.age_step": 0.25}
    result = run("malaria", 60, even | {"output.local_r0": False})
    ages = np.arange(0.001, 72, 0.002)
    size, alive, clearing = 1 - 0.8 * np.exp(-ages / 8), np.exp(-0.025 * ages), 2 + 4 * ages / (ages + 20)

    def still_to_come(each_year, leaving):
        """From each age on."""
        ahead, kept = np.zeros(len(ages) + 1), np.exp(-0.002 * (leaving + 0 * ages + 0.025))
        for k in reversed(range(len(ages))):
            ahead[k] = kept[k] * ahead[k + 1] + each_year[k] * (1 - kept[k]) / (-np.log(kept[k]) / 0.002)
        return ahead[:-1]

    infectious = still_to_come(0.3 * size + 0.5 * 365 / 14 * still_to_come(0.1 * size, clearing), 365 / 14)
    mosquitoes, skin = 20 * 100 * 5 / 36.5, 25 * np.average(size, weights=alive)
    infected_mosquitoes = 100 * mosquitoes / skin * np.average(infectious, weights=size * alive)
    assert result.r0 == pytest.approx(infected_mosquitoes * (1 + 1.1 / 8) ** -8 * 0.3 * 100 / 36.5, rel=2e-3)


@pytest.mark.slow
def test_malaria_follows_the_rain_and_a_run_stays_on_its_cycle():
    coarse = {"numerics.dt": 1 / 96, "output.local_r0": False}
    cycle = run("malaria", 40, coarse)
    peaks = [12 * cycle.series["time"][cycle.series[name].argmax()] for name in ("mosquitoes", "incidence", "D")]
    assert 7.5 <= peaks[0] < peaks[1] < peaks[2] < 10
    year = run("malaria", 40, coarse | {"task": "evolve", "numerics.end_time": 1, "initial.result": cycle})
    assert year.cases == pytest.approx(cycle.incidence, rel=3e-3)
