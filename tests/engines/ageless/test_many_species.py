"""Solves by hubs, which large problems take, against the plain factors that small ones do."""

from itertools import pairwise

import numpy as np
import pytest
from flow_models import solved
from scipy import sparse
from scipy.sparse.linalg import splu

import fem_epi as fe
from fem_epi.engines.ageless.discretisation import jacobian
from fem_epi.solvers.hubs import Hubs

SPACE = fe.Space(fe.mesh.rectangle(4, 4, 1))


def two_chains(**others):
    chains = [[f"{letter}{number}" for number in range(8)] for letter in "IJ"]
    flows = {f"{source} -> {target}": 8 for chain in chains for source, target in pairwise([*chain, "R"])}
    return fe.Compartments(
        compartments=["S", "R", *chains[0], *chains[1]],
        infected=[*chains[0], *chains[1]],
        diffusion={"S": 0.3, "default": 0.1},
        density="1 + x*y/4",
        sums={"one": {"of": chains[0]}, "two": {"of": chains[1]}},
        flows=flows | {"S -> I0": "(4 + x)*one/hosts", "S -> J0": "2*two/hosts", "R -> S": 0.2},
        **others,
    )


@pytest.mark.parametrize(
    "others", [{"mortality": 0.05}, pytest.param({}, marks=pytest.mark.slow)], ids=["births", "closed"]
)
@pytest.mark.parametrize("passes", [jacobian.PASSES_BY_HUBS, 1], ids=["by hubs", "giving way to factors"])
def test_a_steady_state_is_the_same_either_way(monkeypatch, others, passes):
    plain, calls, call = solved(fe.steady, two_chains(**others), SPACE), [], Hubs.__call__
    monkeypatch.setattr(jacobian, "WIDE", 0)
    monkeypatch.setattr(jacobian, "PASSES_BY_HUBS", passes)
    monkeypatch.setattr(Hubs, "__call__", lambda *arguments: calls.append(1) or call(*arguments))
    result = solved(fe.steady, two_chains(**others), SPACE)
    assert calls and result.state["densities"] == pytest.approx(plain.state["densities"], rel=1e-6, abs=1e-12)
    for figure in ("r0", "growth_rate", "attraction_rate"):
        assert result.summary[figure] == pytest.approx(plain.summary[figure], rel=1e-5)


@pytest.mark.parametrize("shift", [0.05, 0.1 + 1j])
def test_hubs_nearly_invert_a_ring(shift):
    ring = 12 * (np.eye(12) - np.roll(np.eye(12), 1, axis=0)) + shift * np.eye(12)
    moves = sparse.diags_array(1 / SPACE.mass) @ SPACE.stiffness()
    matrix = sparse.csr_array(
        sparse.kron(ring, sparse.eye_array(SPACE.nodes)) + sparse.kron(sparse.eye_array(12), moves)
    )
    hubs, wanted = Hubs(matrix, np.ones(SPACE.nodes)), np.random.default_rng(0).uniform(size=matrix.shape[0])
    hubs.prepare(splu)
    right, found = matrix @ wanted, np.zeros_like(wanted)
    for _ in range(8):
        found = found + hubs(right - matrix @ found)
    assert hubs.saves and found == pytest.approx(wanted, abs=1e-6)
