"""Derivatives by differences, against closed forms and identities; and where there are none."""

import numpy as np
import pytest
from helpers import SIR, line, sis, with_slow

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
        ({"transmission": "beta*(a > c)"}, "comparison"),
        ({"transmission": "beta*(x < c*a)"}, "comparison"),
        ({"transmission": "beta", "max_age": "c/0.6"}, "max_age"),
    ],
)
def test_no_number_for_a_constant_that_moves_an_edge(changes, words):
    found = fe.sensitivity(sis(**changes, data={"beta": 3, "c": 0.6}), line(1, 0.25), **FINE)
    assert found.derivatives["c"] is None and found.elasticities["c"] is None and found.derivatives["beta"] > 0
    assert any("no derivative by c" in text and words in text for text in found.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["beta*(x < c)", lambda x, beta, c: beta * (x < c)])
def test_an_edge_in_space_has_a_derivative_but_for_kim_s_scheme(rate):
    model, space = sis(transmission=rate, data={"beta": 3, "c": 0.6}), line(1, 0.25)
    found = fe.sensitivity(model, space, **FINE)
    low, high = (fe.threshold(model.replace(data={"beta": 3, "c": c}), space, **FINE).r0 for c in (0.599, 0.601))
    assert found.derivatives["c"] == pytest.approx((high - low) / 0.002, rel=1e-3) and high > low
    assert not any("by c" in text or "compares" in text for text in found.warnings)
    found = fe.sensitivity(model, space, **FINE | {"scheme": "kim"})
    assert found.derivatives["c"] is None and any("comparison" in text for text in found.warnings)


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


def sir(rate, data, recovery=2, **changes):
    flows = {"S -> I": f"({rate})*sick", "I -> R": recovery}
    parts = {"compartments": ["S", "I", "R"], "infected": ["I"], "diffusion": 0.1, "mortality": 0.5, "flows": flows}
    return fe.Compartments(**parts | changes, sums={"sick": {"of": "I"}}, data=data)


# Each makes a model whose r0 is in proportion to the rate, and gives its space and options.
PROPORTIONAL = {
    "no age": lambda rate, data: (sir(rate, data), line(1, 0.5), {}),
    "no age, no mesh": lambda rate, data: (sir(rate, data), None, {}),
    "age": lambda rate, data: (sir(rate, data, max_age=4), line(1, 0.5), {"age_step": 0.5}),
    "age, no mesh": lambda rate, data: (sir(rate, data, max_age=4), None, {"age_step": 0.5}),
    "age-sis": lambda rate, data: (
        sis(transmission=rate, vertical_transmission=0, data=data),
        line(1, 1),
        {"dt": 0.25},
    ),
    "infection-age": lambda rate, data: (fe.InfectionAge(**SIR | {"transmission": rate}, data=data), None, {}),
    "reaction-diffusion": lambda rate, data: (
        fe.ReactionDiffusion(
            diffusion={"u": 1},
            terms={"k": rate},
            reactions={"u": "k*u - u"},
            incidence={"u": "k*u"},
            infected="u",
            data=data,
        ),
        line(1, 0.5),
        {},
    ),
}


@pytest.mark.parametrize(
    "kind", with_slow(PROPORTIONAL, ["no age", "no age, no mesh", "age", "age, no mesh", "age-sis", "infection-age"])
)
def test_no_number_at_a_kink_or_an_infinite_slope(kind):
    rate = "3 + sqrt(root) + abs(bend) + min(cap, 1) + sqrt(2 - edge) + 1e-4*sqrt(faint) + faint + smooth"
    data = {"root": 0, "bend": 0, "cap": 1, "edge": 2, "faint": 0, "smooth": 1}
    model, space, options = PROPORTIONAL[kind](rate, data)
    found = fe.sensitivity(model, space, estimate_error=False, **options)
    assert found.derivatives == dict.fromkeys(data) | {"smooth": pytest.approx(found.r0 / 5, rel=1e-4)}
    assert any("no derivative by root, bend, cap, edge, faint: a rate has a kink" in text for text in found.warnings)


@pytest.mark.parametrize("kind", PROPORTIONAL)
def test_derivatives_at_the_end_of_a_range_and_on_a_scale_of_their_own(kind):
    rate = "3 + sqrt(edge)^2 + flat^1.5 + tanh(fine/1e-5) + tanh((place - 5500000)/100) + min(below, 2) + vast/1e9"
    model, space, options = PROPORTIONAL[kind](
        rate, {"edge": 0, "flat": 0, "fine": 0, "place": 5.5e6, "below": 1, "vast": 0}
    )
    found = fe.sensitivity(model, space, estimate_error=False, **options)
    slopes = {name: 4 * slope / found.r0 for name, slope in found.derivatives.items()}
    assert slopes == pytest.approx(
        {"edge": 1, "flat": 0, "fine": 1e5, "place": 0.01, "below": 1, "vast": 1e-9}, rel=1e-4
    )


def test_a_corner_that_moves_is_no_kink():
    """Hosts that mix fast feel the mean of the rate, which is 2 + (1 − c)²/2."""
    found = fe.sensitivity(sir("2 + max(0, x - c)", {"c": 0.5}, diffusion=1e3), line(1, 0.125))
    assert found.derivatives["c"] == pytest.approx(-0.5 / 2.5, rel=1e-3) and "sensitivity_c" in found.fields


def test_a_kink_in_a_rate_that_r0_does_not_feel():
    model = sir("3", {"z": 0})
    assert fe.sensitivity(model.replace(flows=model.flows | {"R -> S": "sqrt(z)"})).derivatives == {"z": 0}


def test_hosts_with_age_and_no_mesh_have_errors_that_hold():
    """With births for the deaths, r0 = β ∫∫ exp(−μa − (μ + γ)s) ds da / ∫ exp(−μa) da, for a + s up to 4."""

    def r0(gamma):
        ages = np.linspace(0, 4, 4001)
        stays = -np.expm1(-(0.5 + gamma) * (4 - ages)) / (0.5 + gamma)
        return 6 * np.trapezoid(np.exp(-ages / 2) * stays, ages) / np.trapezoid(np.exp(-ages / 2), ages)

    found = fe.sensitivity(sir("beta", {"beta": 6, "gamma": 2}, "gamma", max_age=4), age_step=0.25)
    error = abs(found.derivatives["gamma"] - (r0(2.001) - r0(1.999)) / 0.002)
    assert found.elasticities["beta"] == pytest.approx(1, rel=1e-5)
    assert error / 2 < found.step_error["derivatives"]["gamma"] < 2 * error


def test_the_error_of_the_mesh_holds_for_the_derivatives():
    """Behind a hostile rim, r0 = β/(γ + dπ²)."""
    rates = {"reactions": {"u": "beta*u - u"}, "incidence": {"u": "beta*u"}, "data": {"beta": 3, "d": 0.2}}
    found = fe.sensitivity(
        fe.ReactionDiffusion(diffusion={"u": "d"}, infected="u", **rates), line(1, 1 / 16, "dirichlet")
    )
    loss, stated = 1 + 0.2 * np.pi**2, found.mesh_error
    assert stated["domain_r0"] == pytest.approx(abs(found.domain_r0 - 3 / loss), rel=0.1)
    assert stated["derivatives"]["d"] == pytest.approx(abs(found.derivatives["d"] + 3 * (np.pi / loss) ** 2), rel=0.1)
    assert stated["elasticities"]["d"] == pytest.approx(abs(found.elasticities["d"] + 1 - 1 / loss), rel=0.1)
