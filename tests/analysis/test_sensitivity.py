"""Derivatives by differences, against closed forms and identities; and where there are none."""

import numpy as np
import pytest
from helpers import SIR, line, sis

import fem_epi as fe

FINE = {"dt": 0.05, "scheme": "second-order"}


def test_closed_form_for_the_age_of_infection():
    rates = {"transmission": "beta", "recovery": "gamma", "mortality": "extra", "latency": "tau"}
    found = fe.sensitivity(fe.InfectionAge(**SIR | rates, data={"beta": 4, "gamma": 2, "tau": 0.3, "extra": 0}))
    assert found.r0 == pytest.approx(2 * np.exp(-0.6))
    assert found.elasticities == pytest.approx({"beta": 1, "gamma": -1.6, "tau": -0.6, "extra": 0}, rel=1e-5)
    assert found.derivatives["extra"] == pytest.approx(found.derivatives["gamma"], rel=1e-5)


def test_a_factor_on_all_new_infections_has_elasticity_1():
    model = sis(transmission="k*(1 + a + x)", contact="k", vertical_transmission="0.3*k", data={"k": 1.5})
    assert fe.sensitivity(model, line(1, 0.25), **FINE).elasticities["k"] == pytest.approx(1, rel=1e-5)


def test_a_cull_acts_by_thinning_the_hosts():
    rates = {
        "transmission": 0,
        "contact": 9,
        "vertical_transmission": 0,
        "mortality": "1 + cull",
        "data": {"cull": 0.5},
    }
    thinned, replaced = (fe.sensitivity(sis(**rates, **hosts), line(1, 0.5), **FINE) for hosts in ({"births": 1}, {}))
    assert thinned.derivatives["cull"] < 0 and thinned.elasticities["cull"] < replaced.elasticities["cull"] - 0.1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"transmission": "beta*(x < c)"}, "comparison"),
        ({"transmission": lambda x, beta, c: beta * (x < c)}, "comparison"),
        ({"transmission": "beta", "max_age": "c/0.6"}, "max_age"),
    ],
)
def test_no_number_for_a_constant_that_moves_an_edge(changes, words):
    found = fe.sensitivity(sis(**changes, data={"beta": 3, "c": 0.6}), line(1, 0.25), **FINE)
    assert found.derivatives["c"] is None and found.elasticities["c"] is None and found.derivatives["beta"] > 0
    assert any("no derivative by c" in text and words in text for text in found.warnings)


@pytest.mark.parametrize("walled", [True, False])
def test_no_number_where_two_patches_share_the_leading_eigenvalue(walled):
    space = fe.Space(fe.mesh.interval(9, 1), barriers=[{"line": 4.5, "permeability": 0}] * walled)
    model = sis(diffusion=1e-3, transmission="west*(x < 1.5) + 20*(x > 7.5)", data={"west": 20})
    found = fe.sensitivity(model, space, **FINE)
    assert found.derivatives == {"west": None} and any("two patches" in text for text in found.warnings)


def test_refusals():
    with pytest.raises(fe.InputError, match="data: has no constant"):
        fe.sensitivity(sis(), line(1, 0.5), **FINE)
    with pytest.raises(fe.InputError, match="incidence"):
        fe.sensitivity(fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "k*u"}, infected="u", data={"k": 1}))
