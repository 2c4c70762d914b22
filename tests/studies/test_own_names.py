"""A species or compartment is the user's own, even under a name that other models have for a field."""

import numpy as np
import pytest
from helpers import line
from matplotlib import pyplot

import fem_epi as fe
from fem_epi.results.frames import with_hosts
from fem_epi.results.units import Units

BOX = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 1], [0, 1]]]}
FARM = {"type": "Feature", "properties": {"name": "farm"}, "geometry": BOX}
PLAIN = {"estimate_error": False}
NAMES = [
    ("hosts", "vectors"),
    ("hosts", "infected"),
    ("infected", "prevalence"),
    ("people", "prevalence_in_flies"),
    ("people", "flies_lower"),
    ("people", "incidence"),
]


def malaria(h, v):
    """Ross's model, which rests at h = 1/3 and v = 1/4."""
    reactions = {h: f"k*{v}*(1 - {h}) - {h}", v: f"k*{h}*(1 - {v}) - 2*{v}"}
    return fe.ReactionDiffusion(data={"k": 2}, diffusion={h: 1, v: 1}, reactions=reactions, infected=[h, v])


def farm():
    return fe.Space(fe.mesh.from_outline(FARM, 0.5, projected=True, name="name"))


@pytest.mark.parametrize("h, v", NAMES)
def test_a_fit_reads_a_species_as_a_density(h, v):
    seen = {"quantity": [v], "x": [0.5], "value": [0.25], "sd": [0.01]}
    found = fe.fit(fe.steady, malaria(h, v), line(1, 0.5), observations=seen, free=["k"], **PLAIN)
    assert found.estimates["k"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("h, v", NAMES)
def test_regions_have_the_total_of_each_species_and_no_more(h, v):
    table = fe.steady(malaria(h, v), farm(), **PLAIN).tables["regions"]
    assert set(table) == {"region", "area", h, v}
    assert [table[h][0], table[v][0]] == pytest.approx([2 / 3, 2 / 4])


def test_a_prevalence_is_not_worked_out_from_some_of_the_species():
    def regions(**others):
        reactions = {"susceptible": "infected - 2*susceptible*infected", "infected": "(2*susceptible - 1)*infected"}
        diffusion = dict.fromkeys([*reactions, *others], 1)
        model = fe.ReactionDiffusion(diffusion=diffusion, reactions=reactions, infected=["infected"])
        start = {"susceptible": 0.5, "infected": 0.5, **others}
        return fe.evolve(model, farm(), start, end_time=0.2, dt=0.1, **PLAIN).tables["regions"]

    assert regions(recovered=1)["prevalence"] == pytest.approx([0.25])
    assert "prevalence" not in regions(exposed=1)


def test_a_species_named_incidence_is_drawn_as_a_total_and_not_as_a_rate():
    units = {"hosts": "flies", "time": "days"}
    run = fe.evolve(malaria("people", "incidence"), line(1, 0.5), 0.1, end_time=1, dt=0.5, units=units, **PLAIN)
    assert Units.of(run).of_total("incidence") == "flies"
    figure = run.plot("totals")
    assert [axes.get_ylabel() for axes in figure.axes] == ["total (flies)"]
    pyplot.close(figure)


def test_only_a_prevalence_is_blank_without_hosts():
    fields = {"hosts": np.array([0.0, 1.0])}
    assert with_hosts(fields, "prevalence_upper").tolist() == [False, True]
    assert with_hosts(fields, "prevalence_in_flies") is None
