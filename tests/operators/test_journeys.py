"""The couplings of commuters on a map whose nodes are shared among regions, against dense matrices."""

import json

import numpy as np
import pytest
from helpers import assert_adjoint

import fem_epi as fe

# The hamlet is far smaller than a cell.
BOXES = {"West": (0, 0, 4, 4), "East": (4, 0, 9, 4), "North": (0, 4, 9, 6), "Hamlet": (9, 0, 9.2, 0.2)}
PEOPLE = np.array([900.0, 4000.0, 300.0, 50.0])
COMMUTERS = np.array([[0, 500, 0, 10], [200, 0, 0, 0], [0, 0, 0, 0], [0, 40, 0, 0]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, features = tmp_path_factory.mktemp("journeys"), []
    for number, (name, (left, low, right, high)) in enumerate(BOXES.items()):
        ring = [[left, low], [right, low], [right, high], [left, high], [left, low]]
        properties = {"name": name, "code": f"R{number}", "people": PEOPLE[number]}
        features.append(
            {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        )
    (folder / "map.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8"
    )
    rows = [f"R{i},R{j},{count}" for (i, j), count in np.ndenumerate(COMMUTERS)]
    (folder / "commuters.csv").write_text("\n".join(["from,to,n", *rows]), encoding="utf-8")
    return folder


def commuters(folder, **data):
    return fe.Compartments(
        data={"people": {"field": "people", "counts": True}, "away": 0.5} | data,
        compartments=["S", "I"],
        infected="I",
        density="people",
        visits={"table": folder / "commuters.csv", "share": "away"},
        sums={"met": {"of": "I", "per": "hosts", "visits": True, "weight": "1.5 + 0.2*x"}},
        flows={"S -> I": "met", "I -> S": 1},
    )


def country(folder, **keys):
    return fe.Space(fe.mesh.from_outline(folder / "map.geojson", 1.5, name="name", projected=True), **keys)


@pytest.mark.parametrize("barriers", [[], [{"line": [[2.1, -1], [2.3, 7]], "permeability": 0}]])
def test_nobody_is_lost_and_going_is_the_transpose_of_coming(folder, barriers):
    space, hosts = country(folder, barriers=barriers), commuters(folder).system.hosts
    visits, density = hosts.commuting.visits, hosts.density(space.sites)[:, 0]
    travel, visitors, destinations = visits.on(space.sites), visits.visitors.on(space), visits.destinations.on(space)
    coming = travel.arriving[:, None] * visitors(np.eye(space.nodes))
    going = travel.leaving[:, None] * destinations(np.eye(space.nodes))
    assert travel.residents == pytest.approx(PEOPLE, rel=1e-12)
    assert space.mass @ coming @ density == pytest.approx(COMMUTERS.sum(), rel=1e-12)
    assert min(coming.min(), going.min()) >= 0
    np.testing.assert_allclose(space.mass @ coming, space.mass * travel.leaving, rtol=1e-12)
    np.testing.assert_allclose(space.mass[:, None] * going, (space.mass[:, None] * coming).T, rtol=1e-12)
    np.testing.assert_allclose([visitors(density) / density, destinations(np.ones(space.nodes))], 1, rtol=1e-12)
    for each in (visitors, destinations):
        assert_adjoint(each, each.transposed, 1.0, (space.nodes,))
        sources, targets = np.random.default_rng(0).uniform(size=(2, 3, space.nodes))
        each.fill(list(targets), list(sources))
        np.testing.assert_allclose(targets, each(sources.T).T, rtol=1e-13)


@pytest.mark.slow
def test_a_fit_finds_the_time_away_and_a_result_has_the_error_of_its_mesh(folder):
    truth = fe.steady(commuters(folder), country(folder))
    assert 0 < abs(truth.summary["mesh_error"]["prevalence"]) < 0.01
    assert any("taken for the property 'code'" in each for each in truth.warnings)
    prevalence = truth.tables["regions"]["prevalence"][0]
    seen = {"quantity": ["prevalence"], "region": ["West"], "value": [prevalence], "sd": [1e-4]}
    model = commuters(folder, away=0.3)
    fit = fe.fit(fe.steady, model, country(folder), observations=seen, free=["data.away"], estimate_error=False)
    assert fit.estimates["data.away"] == pytest.approx(0.5, rel=1e-4)
