"""A Python function is differenced rightly at 0, whatever the unit of its argument."""

import numpy as np
import pytest

import fem_epi as fe
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import call, evaluate, symbol


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda u: 2 * u / (1 + u / 1e-9), 2),
        (lambda u: 2 * u * (1 - u / 1e-15), 2),
        (lambda u: 1 - np.exp(-u), 1),
        (lambda u: 1 - np.exp(-u / 1e6), 1e-6),
        (lambda u: 300 * (1 - np.exp(-u / 1e9)), 3e-7),
        (lambda u: u + u**1.5, 1),
        (lambda u: u**1.5, 0),
        (lambda u: np.maximum(u - 1e-3, 0), 0),
        (np.sqrt, np.inf),
    ],
)
def test_the_slope_at_zero(function, slope):
    found = evaluate(derivative(call(function, symbol("u")), "u"), lambda leaf: np.zeros(1))
    assert found == pytest.approx(slope, rel=1e-6, abs=1e-14)


def test_a_threshold_does_not_depend_on_the_unit_of_density():
    def gain(u):
        return 2 * u / (1 + u / 1e-9)

    model = fe.ReactionDiffusion(
        diffusion={"u": 1}, terms={"new": gain}, reactions={"u": "new - u"}, incidence={"u": "new"}, infected="u"
    )
    assert fe.threshold(model, fe.mesh.interval(1, 0.5)).domain_r0 == pytest.approx(2, rel=1e-7)
