"""Totals by region."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from helpers import VERTICAL, sis

import fem_epi as fe


def halves():
    mesh = fe.mesh.rectangle(2, 1, 0.25)
    west = mesh.points[mesh.cells].mean(axis=1)[:, 0] < 0.5
    return replace(mesh, regions={"007": np.flatnonzero(west), "Esch, sur Sûre": np.flatnonzero(~west)})


def test_regions_add_up_to_the_whole_over_the_period():
    model = sis(period=1, population=8, transmission="(1 + 0.5*cos(2*pi*t))*exp(-x)")
    cycle = fe.periodic(model, halves(), dt=0.1, out="out", pictures=False, estimate_error=False)
    with open("out/regions.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["region"], float(row["area"])) for row in rows] == [
        ("007", pytest.approx(0.5)),
        ("Esch, sur Sûre", pytest.approx(1.5)),
    ]
    table = fe.load("out").tables["regions"]
    assert list(table["region"]) == ["007", "Esch, sur Sûre"] and table["hosts"] == pytest.approx([2, 6])
    assert table["infected"].sum() == pytest.approx(cycle.series["infected"].mean())
    assert table["prevalence"] @ [0.25, 0.75] == pytest.approx(cycle.prevalence)
    assert table["prevalence"][0] > table["prevalence"][1]


def test_a_front_gives_its_last_totals_and_its_first_arrival():
    run = fe.evolve(
        fe.VerticalSI(**VERTICAL | {"infected_diffusion": 0.01}), halves(), "0.5*(x > 1.6)", dt=0.1, end_time=12
    )
    table = run.tables["regions"]
    assert table["infected"].sum() == pytest.approx(run.series["infected"][-1])
    assert table["arrival_time"][1] == 0 < table["arrival_time"][0]


def districts():
    """The town is far smaller than a cell."""

    def district(name, left, right, people):
        ring = [[left, 0], [right, 0], [right, 10], [left, 10], [left, 0]]
        return {
            "type": "Feature",
            "properties": {"name": name, "people": people},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }

    features = [district("west", 0, 9.9, 100), district("town", 9.9, 10, 5000), district("east", 10, 20, 300)]
    return fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 4, projected=True)


@pytest.mark.parametrize("ages", [{}, {"max_age": 1}])
@pytest.mark.parametrize("seed", [{"regions": {"town": 0.1, "default": 0}}, "0.1*in_town", "size/50000", "listed"])
def test_a_seed_by_region_is_a_share_of_that_region_s_people(ages, seed, tmp_path):
    (table := tmp_path / "seeds.csv").write_text("district,share\neast,0\ntown,0.1\nwest,0\n", encoding="utf-8")
    data = {"people": {"field": "people", "counts": True}, "size": {"field": "people"}}
    data["listed"] = {"table": table, "region": "district", "column": "share"}
    data["in_town"] = {"regions": {"town": 1, "default": 0}}
    model = fe.Compartments(
        compartments=["S", "I"], infected="I", diffusion=0, flows={"I -> S": 1}, density="people", data=data, **ages
    )
    run = fe.evolve(model, districts(), {"I": seed}, dt=0.25, end_time=0.25, estimate_error=False)
    assert run.series["I"][0] == pytest.approx(502 if seed == "size/50000" else 500)


def test_hosts_that_follow_a_census_keep_each_district_s_count():
    model = sis(density="people", data={"people": {"field": "people", "counts": True}})
    table = fe.threshold(model, districts(), dt=0.25, estimate_error=False).tables["regions"]
    assert dict(zip(table["region"], table["hosts"], strict=True)) == pytest.approx(
        {"west": 100, "town": 5000, "east": 300}
    )
