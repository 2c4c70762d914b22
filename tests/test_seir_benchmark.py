"""`compartments` approaches the answer of the method of lines in JAX, which shares only the matrix of diffusion."""

import pytest

import fem_epi as fe


@pytest.mark.parametrize("has_jumps", [False, True])
def test_both_sides_of_the_seir_benchmark_agree(has_jumps):
    pytest.importorskip("diffrax")
    from benchmarks import seir

    space, end = fe.Space(fe.mesh.rectangle(10, 10, 5)), 0.75
    theirs = seir.peer(space, end, has_jumps, 56, "Bosh3")(1e-6)
    coarse, fine = (seir.error(seir.ours(space, end, has_jumps, cohorts, 8), theirs) for cohorts in (12, 24))
    assert fine < min(coarse / 2.5, 3e-3)
