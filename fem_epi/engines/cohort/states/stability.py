"""Whether a state attracts: the leading eigenvalue of the steps through its cycle, by differences."""

import math

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.engines.interface import Mode
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import leading_eigenpair
from fem_epi.solvers.newton import derivative

# The round-off in the differences allows no smaller residual than this.
FINEST = 1e-5
# Short cycles are taken several at a time, which parts the eigenvalues: about so many passes span a life, unless they
# would have fewer steps than a short pass.
PASSES_IN_A_LIFE, SHORT_PASS = 16, 100
MAX_PASSES = 300


def slowest_decay(cohorts: Cohorts, replacement: Array, opening: Array, tolerance: float, iterates: Iterates) -> Mode:
    """The greatest growth rate of a disturbance of the state whose cycle opens so."""
    grid, stage, stepper = cohorts.grid, iterates.stage("multiplier"), CohortStepper(cohorts, replacement, repeats=True)
    assert grid.dt
    lifetime = len(grid.edges) * grid.stride
    steps = grid.phases * max(1, max(lifetime // PASSES_IN_A_LIFE, min(lifetime // 2, SHORT_PASS)) // grid.phases)

    def later(state: Array) -> Array:
        for step in range(steps):
            state = stepper.advanced(state, step)
        return state

    hosts = opening.sum(axis=0)
    shares = opening.sum(axis=(1, 2), keepdims=True) / hosts.sum()
    scale = (opening + np.where(shares > 0, shares / 10, 1e-3) * hosts) * cohorts.openness(cohorts.model.compartments)[
        :, 0
    ]
    slope = derivative(later, opening, scale)
    # What merely ages and leaves has no eigenvalue, but would pass for one. So a lifetime is stepped through first.
    start = np.random.default_rng(0).uniform(-0.5, 1, scale.shape)
    for passes in range(math.ceil(lifetime / steps)):
        stage.note(passes, 1.0)
        start = ratio(slope(start / np.abs(start).max()), scale)
        if np.abs(start).max() < FINEST:
            return Mode(-math.inf, start, True)
    pair = leading_eigenpair(
        lambda z: ratio(slope(z), scale),
        start,
        max(tolerance, FINEST),
        max_passes=MAX_PASSES,
        monitor=lambda passes, error, vector: stage.note(passes, error),
    )
    return Mode(math.log(abs(pair.value) + 1e-300) / (steps * grid.dt), pair.vector, pair.converged)
