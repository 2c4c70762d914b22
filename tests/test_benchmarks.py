"""The benchmarks' two sides agree at a small size, so that they keep up with the package. Nothing is timed."""

import numpy as np
import pytest

from benchmarks import cases, fitting, periodic, random_problems, step


@pytest.mark.parametrize("peer", [step.superlu, step.qdldl])
def test_the_plain_step_is_ours(peer):
    space = cases.unit_square(100)
    ours = cases.stepper(cases.SEASONAL, space, step.DT)
    hosts, before = ours.on_mesh(0)
    assert step.traffic(ours, 1)[0] > 0
    plain = step.Plain(space, hosts, ours.parts[0].component.hosts.scale, peer, threads=2)
    np.testing.assert_allclose(plain.step(1, before), ours.on_mesh(1)[1], rtol=1e-10)


def test_marching_reaches_the_state_that_is_timed():
    space, latitude = cases.coast(None, 150)
    state, sweeps = periodic.state_alone(cases.foxes(latitude), space, 1e-11)
    assert periodic.marched(cases.foxes(latitude), space, state)[1] > 2 * sweeps


@pytest.mark.parametrize("seeds", [range(12), [17, 57, 212]], ids=["the first", "some that need the fallbacks"])
def test_a_sample_of_the_random_problems(seeds):
    assert {random_problems.outcome(seed) for seed in seeds} == {random_problems.SOLVED}


@pytest.mark.slow
def test_the_fits_to_counts_find_what_they_were_drawn_with():
    assert fitting.covered("poisson", False, 0) == [True] * 3
