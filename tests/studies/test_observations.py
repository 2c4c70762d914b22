"""A table of observations is read as it was meant, or else there is a warning or a refusal that names the cause."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, line

import fem_epi as fe
from fem_epi.studies.fitting import forward
from fem_epi.studies.fitting.observations import read_observations
from fem_epi.studies.fitting.places import Places
from fem_epi.studies.subject import as_case

SIS = {"compartments": ["S", "I"], "infected": ["I"], "diffusion": 1, "data": {"k": 3}}
FLOWS = {"S -> I": "k*I/hosts", "I -> S": 1}
TASKS = {
    "steady": (fe.steady, {}),
    "periodic": (fe.periodic, {}),
    "evolve": (fe.evolve, {"dt": 0.5, "end_time": 2, "initial": 0.5}),
}


def written(text):
    Path("seen.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
    return "seen.csv"


def fitted(task, seen):
    function, options = TASKS[task]
    model = fe.Compartments(**SIS, flows=FLOWS, period=1 if task == "periodic" else None)
    seen = written(seen) if isinstance(seen, str) else seen
    return fe.fit(function, model, line(1, 1), observations=seen, free="k", estimate_error=False, **options)


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(forward.Forward, "fix_steps", lambda *given: pytest.fail("the work began"))


def ages(labels):
    found, notes = read_observations({"quantity": "R", "age": labels, "value": 0.5, "sd": 1})
    return [each.ages for each in found], notes


@pytest.mark.parametrize(
    "ends",
    [
        {"0-4": 5, "5-9": 10, "10-14": 15, "0-5": 5, "5-10": 10, "10-15": 15},
        {"0-4": 5, "5-9": 10, "10-19": 20, "0-5": 5, "5-10": 10, "10-20": 20, "30-39": 40},
        {"0-4": 5, "5-9": 10, "10-14": 15, "0-2": 2, "2-5": 5, "5-10": 10, "10-20": 20},
        {"1-4": 5, "5-14": 15, "15-44": 45, "1-5": 6, "6-10": 11, "11-15": 16},
        {"0-1": 1, "1-4": 5, "5-9": 10},
        {"0-5": 5, "5+": np.inf},
        {"0-2": 2, "2-4": 4, "7-9": 9},
        {"5-9": 10},
        {"0.5-1": 1},
        {"0-5": 5, "5-10": 10, "3-3": 4, "4": 5, "7.0": 8},
    ],
    ids=" ".join,
)
def test_each_band_ends_as_its_own_survey_has_it(ends):
    for labels in (list(ends), sorted(ends)[::-1]):
        spans, notes = ages(labels)
        assert {label: span[1] for label, span in zip(labels, spans, strict=True)} == ends and not notes


def test_ages_that_may_mean_two_things_get_a_warning():
    assert "where the age band 0-4 ends" in ages(["0-4", "4-8", "5-9"])[1][0]
    spans, notes = ages(["0.5", "1"])
    assert spans == [(0.5, 0.5), (1, 2)] and "0.5 is taken as exact" in notes[0]


def predicted(model, seen, task=fe.steady, **options):
    case = as_case(task, model, line(1, 1), options)
    observations, _ = read_observations({"value": 0.5, "sd": 0.1} | seen, task.__name__)
    return forward.Forward(case, case.problem(), observations, []).at({}).predicted


def catalytic(**changes):
    """Hosts seroconvert at the rate 0.2, whatever the infection does."""
    flows = {"S -> R": 0.2, "S -> I": "0.01*sick", "I -> R": 1}
    return fe.Compartments(
        compartments=["S", "I", "R"],
        infected=["I"],
        max_age=10,
        diffusion=0,
        sums={"sick": {"of": "I"}},
        flows=flows,
        **changes,
    )


@pytest.mark.parametrize("count", [5, 600])
def test_an_age_with_a_fraction_is_exact(count):
    exact = np.random.default_rng(0).uniform(0.3, 9.7, count)
    errors = [
        np.abs(predicted(catalytic(), {"quantity": "R", "age": exact}, age_step=step) - 1 + np.exp(-0.2 * exact)).max()
        for step in (0.5, 0.125)
    ]
    # The curve bends by 0.04 at most. Of many ages, most are interpolated between some of the others.
    assert errors[0] < 0.04 * 0.5**2 / 4 and errors[1] < 0.04 * (0.125 if count < 100 else 0.25) ** 2 / 4


def test_a_band_that_cuts_through_cohorts_is_of_order_two():
    low = np.array([0.1, 1.3, 4.2, 9.1])
    seen, exact = (
        {"quantity": "R", "age": [f"{age}-<{age + 0.7:g}" for age in low]},
        np.exp(-0.2 * low) * np.expm1(-0.14) / 0.14 + 1,
    )
    for step in (1, 0.25):
        assert predicted(catalytic(), seen, age_step=step) == pytest.approx(exact, abs=0.04 * step**2 / 6)


def test_an_exact_age_beside_a_pulse_and_in_a_run():
    model, exact = catalytic(pulses=[{"flow": "S -> R", "share": 0.5, "age": 1.5}]), np.array([1.45, 1.5, 1.55, 9.99])
    shares = 1 - np.exp(-0.2 * exact) * np.where(exact >= 1.5, 0.5, 1)
    assert predicted(model, {"quantity": "R", "age": exact}, age_step=0.25) == pytest.approx(shares, abs=0.015)
    seen = {"quantity": ["R", "hosts"], "age": 3.3, "time": 0.7}
    in_a_run = predicted(catalytic(), seen, fe.evolve, dt=0.1, age_step=0.2, end_time=1, initial=1e-9)
    assert in_a_run == pytest.approx([1 - np.exp(-0.66), 0.1], abs=3e-4)
    with pytest.raises(fe.InputError, match="row 2: no host is of age 10.5"):
        predicted(model, {"quantity": "R", "age": 10.5}, age_step=0.25)


@pytest.mark.parametrize(
    ("task", "table", "words"),
    [
        ("evolve", "quantity,date,value,sd|I,2030-01-08,0.5,0.1", "'date' looks like a time"),
        ("evolve", "quantity,Time (days),value,sd|I,1,0.5,0.1", "looks like a time"),
        ("evolve", "quantity,EpiWeek,value,sd|I,1,0.5,0.1", "looks like a time"),
        ("evolve", "quantity,t,value,sd|I,1,0.5,0.1", "looks like a time"),
        ("evolve", "quantity,sampled,value,sd|I,8/1/2030,0.5,0.1|I,15 Jan 2030,0.5,0.1", "looks like a time"),
        ("evolve", "quantity,time,day,value,sd|I,1,,0.5,0.1|I,,2,0.5,0.1", "row 3: has no time"),
        ("evolve", "quantity,time,value,sd|I,1,0.5,0.1|I,NA,0.5,0.1", "row 3: the time is 'NA'"),
        ("periodic", "quantity,time,value,sd|I,-,0.5,0.1", "the time is '-'"),
        ("periodic", "quantity,time,value,sd|I,2030-01-08,0.5,0.1", "is a date"),
        ("periodic", "quantity,time,value,sd|I,202401,0.5,0.1|I,202412,0.5,0.1", "like years and months"),
        ("periodic", "quantity,time,value,sd|I,202401,0.5,0.1|I,202452,0.5,0.1", "like years and weeks"),
        ("evolve", "quantity,time,value,sd|I,20240131,0.5,0.1", "like years, months and days"),
        ("periodic", "quantity,time,value,sd" + "".join(f"|I,2024.{m:02},0.5,0.1" for m in range(7, 13)), "and months"),
        ("steady", "quantity,positive,tested|I,30%,100|I,20,100", "row 2: positive is 30%, which is a share"),
        ("steady", "quantity,positive,tested|I,0,100|I,0.3,100|I,1,100", "row 3: .* look like shares"),
        ("steady", "quantity,positive,tested|I,0.3,100|S,70,100", "row 2: .* look like shares"),
        ("steady", "quantity,positive,tested|I,0,0", "no row in which anyone was tested"),
        ("steady", "quantity,positive,tested|I,3,0", "positive is 3 and tested is 0"),
    ],
)
def test_what_would_be_misread_is_refused_before_any_work(task, table, words, no_solving):
    with pytest.raises(fe.InputError, match=words):
        fitted(task, table)


@pytest.mark.parametrize("row", ["327,82", "3,1.7", "12,10", "-40,20"])
def test_numbers_of_hosts_do_not_pass_for_shares(row):
    with pytest.raises(fe.InputError, match="row 3: I means a share .* number of hosts"):
        fitted("evolve", f"quantity,time,value,sd|I,1,1.02,0.05|I,2,{row}")


@pytest.mark.parametrize(
    ("task", "table", "words"),
    [
        ("periodic", "quantity,time,value,sd|I,1.5,0.5,0.1|I,2.5,0.5,0.1", "all fall on one phase"),
        ("periodic", "quantity,month,value,sd|I,1,0.5,0.1", "compared with the mean over the period"),
        ("steady", "quantity,time,value,sd|I,1,0.5,0.1", "times are not used"),
        ("steady", "quantity,positive,tested|I,30.5,100", "no percentage"),
        ("steady", "quantity,value,sd|incidence,1.240,300", "if the point marks thousands"),
        (
            "steady",
            "quantity,region,x,positive,tested|I,,0,3,9|I,,1,4,8|I,Total,,7,17",
            "row 4 is the sum of rows 2, 3",
        ),
        ("evolve", "quantity,time,value,sd|I,,0.5,0.1|I,1,0.5,0.1", "empty time means the mean over the run, in row 2"),
        ("steady", "quantity,x,value,sd|I,1,0.5,0.1|I,,0.5,0.1", "is the x above meant, 1,"),
        ("evolve", "quantity,time,value,sd|I,1,0.5,0.1|S,,0.5,0.1", "in row 3; is the time above meant"),
        ("evolve", {"quantity": "I", "time": [1, np.nan], "value": 0.5, "sd": 0.1}, "is the time above meant"),
        ("evolve", "quantity,ear tag,value,sd|I,14,0.5,0.1", "ear tag are not used"),
    ],
)
@pytest.mark.slow
def test_what_may_be_misread_gets_a_warning(task, table, words):
    assert any(words in text for text in fitted(task, table).warnings)


@pytest.mark.parametrize(
    ("task", "table"),
    [
        ("periodic", "quantity,time,value,sd|I,2024.04,0.5,0.1|I,2024.5,0.5,0.1|I,all,0.5,0.1"),
        ("periodic", "quantity,time,x,value,sd|I,0.5,0,0.5,0.1|I,0.5,1,0.5,0.1"),
        ("steady", "quantity,region,x,time,value,sd|I,,,NA,0.5,0.1|I,,1,,0.5,0.1|I,all,,,0.5,0.1"),
        ("steady", "quantity,positive,tested|I,0,1|I,1,1"),
    ],
)
@pytest.mark.slow
def test_a_plain_table_gets_no_warning(task, table):
    found = fitted(task, table)
    assert found.warnings == [] and found.estimates["k"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    "table",
    [
        'quantity,positive,tested|R,"1,052","2,000"',
        "quantity;time;positive;tested|R;1,5;1.052;2.000",
        "quantity;positive;tested|R;1 052;2 000",
    ],
)
def test_counts_with_marks_for_thousands(table):
    (found,), notes = read_observations(written(table))
    assert (found.value, found.tested, notes) == (0.526, 2000, [])


def test_merged_cells_are_asked_about():
    table = "quantity,region,age,positive,tested|R,Port,0-4,2,8|R,,5-9,3,9|R,Hill,0-4,1,7|R,,,2,8"
    found, (region, age) = read_observations(written(table))
    assert [each.region for each in found] == ["Port", None, "Hill", None]
    assert "whole mesh, in rows 3, 5; is the region above meant, Port," in region and "age above meant" in age


@pytest.mark.parametrize("reading", ["km", "a CRS"])
def test_degrees_under_x_and_y_are_refused(reading):
    mesh = fe.mesh.from_outline(ROOT / "meshes" / "island_census.geojson", size=25)
    degrees = mesh.placement.to_crs(mesh.points[mesh.cells[:3]].mean(axis=1))
    if reading == "a CRS":
        mesh = fe.mesh.Mesh(mesh.placement.to_crs(mesh.points, "EPSG:32626"), mesh.cells, crs="EPSG:32626")

    def weights(points, names="xy"):
        seen = {"quantity": "R", "value": 0.5, "sd": 1} | dict(zip(names, points.T, strict=True))
        return Places(read_observations(seen)[0], fe.Space(mesh), catalytic()).weights["hosts"]

    for points, words in ((degrees, "x as lon, and y as lat"), (degrees[:, ::-1], "y as lon, and x as lat")):
        with pytest.raises(fe.InputError, match=words):
            weights(points)
    inside = weights(degrees, ["Long", "Lat"]) @ mesh.points
    np.testing.assert_allclose(weights(inside) @ mesh.points, inside)
    np.testing.assert_allclose(mesh.placement.to_crs(inside), degrees)
