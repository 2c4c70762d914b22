"""The stated error of a mesh so coarse that a coarser one may agree with it by chance."""

from functools import partial

import pytest

import fem_epi as fe
from fem_epi.analysis.errors import mesh_error

CAPE = {"type": "Polygon", "coordinates": [[[-100, -100], [100, -80], [90, 0], [10, -10], [0, 100], [-90, 80]]]}
LINE, RECTANGLE, DISC = (
    partial(fe.mesh.interval, 160),
    partial(fe.mesh.rectangle, 160, 100),
    partial(fe.mesh.disc, 100),
)
OUTLINE = partial(fe.mesh.from_outline, CAPE, projected=True)
GRADIENT, HOT_SPOT = "6*exp(-x/200)", "2 + 5*exp(-((x - 30)/40)**2)"


def threshold(transmission, mesh, **options):
    flows = {"S -> I": f"({transmission})*I/hosts", "I -> S": 2.5}
    model = fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=25, flows=flows)
    return fe.threshold(model, fe.Space(mesh), **options)


@pytest.mark.parametrize("transmission", [GRADIENT, HOT_SPOT])
@pytest.mark.parametrize(
    "shape, sizes", [(LINE, (80, 40, 27, 20)), (RECTANGLE, (30, 20)), (DISC, (33, 20)), (OUTLINE, (35, 20))]
)
def test_r0_is_within_twice_its_stated_error_of_that_on_a_fine_mesh(shape, sizes, transmission):
    fine = threshold(transmission, shape(4), estimate_error=False).r0
    for size in sizes:
        found = threshold(transmission, shape(size))
        assert abs(found.r0 - fine) < 2 * found.mesh_error["r0"], size


@pytest.mark.parametrize("shape, size", [(LINE, 8), (RECTANGLE, 5)])
def test_a_mesh_that_is_not_coarse_pays_for_no_finer_one(shape, size, monkeypatch):
    monkeypatch.setattr(mesh_error, "finer_with_other_nodes", lambda mesh: pytest.fail("a finer mesh was made"))
    assert threshold(GRADIENT, shape(size)).mesh_error["r0"] > 0


@pytest.mark.parametrize(("seed", "is_exact"), [(0.01, True), ("0.01*(1 + x)", False)])
def test_a_run_that_stays_even_needs_no_other_mesh(seed, is_exact):
    model = fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=0.1, flows={"S -> I": "2*I"})
    run = fe.evolve(model, fe.Space(fe.mesh.interval(1, 0.5)), seed, end_time=3)
    assert (run.mesh_error["cases"] == 0) == is_exact


def test_a_fit_states_the_error_of_a_mesh_that_cannot_be_coarsened():
    flows = {"S -> I": "k*(2 + 4*x**2)*I/hosts", "I -> S": 1}
    model = fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=0.1, flows=flows, data={"k": 1})
    seen = {"quantity": ["prevalence"], "value": [0.65], "sd": [0.01]}
    found = fe.fit(fe.steady, model, fe.Space(fe.mesh.interval(1, 0.5)), observations=seen, free=["k"])
    fine = fe.steady(model.replace(data=found.estimates), fe.Space(fe.mesh.interval(1, 0.02)), estimate_error=False)
    assert 0.5 < abs(fine.prevalence - 0.65) / found.residuals["numerical_error"][0] < 2
