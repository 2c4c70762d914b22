"""The guards of the factoriser."""

import numpy as np
import pytest
from helpers import diffusion_operator
from scipy import sparse

import fem_epi as fe
from fem_epi.core.errors import SingularMatrix
from fem_epi.operators.transport.operator import Factoriser, Operator


def test_an_unsymmetric_matrix_is_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        Factoriser(Operator(np.ones(2), sparse.csr_array([[2.0, -1], [-0.5, 2]])))


@pytest.mark.parametrize("factored_before", [False, True])
@pytest.mark.parametrize("mesh", [fe.mesh.interval(1, 0.25), fe.mesh.disc(1, 0.3)])
@pytest.mark.parametrize("mass", [0, 1e-20, np.nan])
def test_a_singular_matrix_is_refused(mesh, mass, factored_before):
    operator = diffusion_operator(fe.Space(mesh), 1.0)
    graph, diagonal = Factoriser(operator), operator.stiffness.diagonal()
    if factored_before:
        graph.factor(diagonal + 1, graph.couplings)
    with pytest.raises(SingularMatrix):
        graph.factor(diagonal + mass * operator.mass, graph.couplings)
    assert graph.factor(diagonal + operator.mass, graph.couplings).solve(operator.mass) == pytest.approx(1)


def test_one_leak_makes_a_piece_regular_but_not_its_neighbour():
    def solved(barriers):
        space = fe.Space(fe.mesh.interval(1, 0.1), {"left": {"robin": 2}}, barriers=barriers)
        operator = diffusion_operator(space, 1.0)
        graph = Factoriser(operator)
        return graph.factor(operator.stiffness.diagonal(), graph.couplings).solve(operator.mass)

    x = np.linspace(0, 1, 11)
    assert solved([]) == pytest.approx(0.5 + x - x**2 / 2)
    with pytest.raises(SingularMatrix):
        solved([{"line": 0.55, "permeability": 0}])
