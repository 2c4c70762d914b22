"""Orders of accuracy, against closed forms and ordinary differential equations."""

import numpy as np
import pytest
from closed_forms import SMOOTH, exact_scale, exact_steady_prevalence
from helpers import line, orders, sis, square
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fem_epi as fe

SCHEMES = [("kim", 1), ("second-order", 2)]


@pytest.mark.parametrize(("scheme", "order"), SCHEMES)
def test_order_in_dt_of_the_steady_state(scheme, order):
    states = [fe.steady(sis(**SMOOTH), line(1, 0.5), dt=1 / n, scheme=scheme, tolerance=1e-11) for n in (80, 160, 320)]
    assert orders([each.prevalence - exact_steady_prevalence() for each in states]) == pytest.approx(
        [order] * 2, abs=0.15
    )
    assert orders([each.fertility_scale - exact_scale() for each in states]) == pytest.approx([order] * 2, abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), SCHEMES)
def test_order_in_dt_of_evolution_under_contact(scheme, order):
    """With q = 1 and rates that ignore age, the prevalence obeys one equation, which is solved apart."""
    model = sis(
        mortality=1, fertility=2, transmission=0, contact="3*(1 + sin(5*t))", recovery="1 + t", vertical_transmission=1
    )
    exact = solve_ivp(
        lambda t, p: 3 * (1 + np.sin(5 * t)) * p * (1 - p) - (1 + t) * p, (0, 1.5), [0.1], rtol=1e-12, atol=1e-14
    )
    runs = [fe.evolve(model, line(1, 0.5), 0.1, dt=1 / n, end_time=1.5, scheme=scheme) for n in (80, 160, 320)]
    assert orders([run.prevalence - exact.y[0, -1] for run in runs]) == pytest.approx([order] * 2, abs=0.15)


@pytest.mark.parametrize("task", ["evolve", "periodic", "threshold"])
def test_second_order_survives_seasons_space_contact_and_initial_data_that_jump(task):
    model = sis(
        period=0.5,
        mortality="(1 + a + x)*(1 + 0.3*sin(4*pi*t))",
        fertility="(a >= 0.25)*(2 + cos(4*pi*t))",
        transmission="(1 + 2*x)*(1 + 0.5*cos(4*pi*t))",
        contact="1 + a*b",
        recovery="x",
    )
    extra = {"initial": "0.9*x", "end_time": 0.75} if task == "evolve" else {}
    runs = [
        getattr(fe, task)(model, line(1, 0.125, "dirichlet"), dt=1 / n, scheme="second-order", **extra)
        for n in (16, 32, 64)
    ]
    assert orders(np.diff([run.r0 if task == "threshold" else run.prevalence for run in runs])) == pytest.approx(
        [2], abs=0.15
    )


@pytest.mark.parametrize(
    ("mesh", "boundary", "eigenvalue"),
    [
        (fe.mesh.interval(1, 1 / 8), "dirichlet", np.pi**2),
        (fe.mesh.rectangle(1, 2, 1 / 8), "dirichlet", 1.25 * np.pi**2),
        (fe.mesh.rectangle(1, 2, 1 / 8), {"left": "dirichlet"}, np.pi**2 / 4),
        pytest.param(fe.mesh.disc(1, 1 / 8), "dirichlet", jn_zeros(0, 1)[0] ** 2, marks=pytest.mark.slow),
        # The outflow r u meets the flux k u', so w tan(w/2) = r/k.
        (
            fe.mesh.rectangle(1, 0.5, 1 / 8),
            dict.fromkeys(("left", "right"), {"robin": 0.2}),
            brentq(lambda w: w * np.tan(w / 2) - 2, 0.1, 3) ** 2,
        ),
    ],
    ids=["interval", "rectangle", "by name", "disc", "robin"],
)
def test_order_in_the_mesh_size(mesh, boundary, eigenvalue):
    model, options, errors = sis(**SMOOTH, diffusion=0.1), {"dt": 0.1}, []
    # On no-flux, the exact loss to the boundary is put in as mortality, so that the error in dt cancels.
    exact = fe.threshold(
        model.replace(mortality=f"1 + a + {float(0.1 * eigenvalue)!r}"), square(), **options
    ).fertility_scale
    for _ in range(3):
        errors.append(fe.threshold(model, fe.Space(mesh, boundary), **options).fertility_scale - exact)
        mesh = fe.mesh.refine(mesh)
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def test_order_with_diffusion_that_varies_in_space():
    """`(k u')' = −λ u` with `k = (1 + x)²` on [0, 1] has `λ = 1/4 + (π / ln 2)²`."""
    loss = float(0.02 * (0.25 + (np.pi / np.log(2)) ** 2))
    exact = fe.threshold(sis(mortality=1 + loss), square(), dt=0.1).fertility_scale
    model, ends = sis(mortality=1, diffusion="0.02*(1 + x)^2"), dict.fromkeys(("left", "right"), "dirichlet")
    errors = [fe.threshold(model, square(1 / n, ends), dt=0.1).fertility_scale - exact for n in (8, 16, 32)]
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize("task", ["evolve", "periodic", "threshold"])
@pytest.mark.parametrize("key", ["fertility", "births"])
@pytest.mark.slow
def test_second_order_survives_a_breeding_season_and_school_terms(task, key):
    seasons = {
        "fertility": "a",
        key: "(t % 1 < 0.25)" + "*a" * (key == "fertility"),
        "contact": "1 + 2*(0.5 < t % 1 < 0.75)",
    }
    model = sis(max_age=2, period=1, mortality=0.3, transmission="1 + 0.8*sin(2*pi*t)", recovery=1, **seasons)
    extra = {"initial": 0.3, "end_time": 2.625} if task == "evolve" else {}
    runs = [getattr(fe, task)(model, line(1, 0.5), dt=1 / n, scheme="second-order", **extra) for n in (32, 64, 128)]
    figures = [run.r0 if task == "threshold" else run.prevalence for run in runs]
    assert orders(np.diff(figures)) == pytest.approx([2], abs=0.2)
