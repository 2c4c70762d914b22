"""The discrete steady or periodic hosts, and the fertility scale at which they exist."""

import math
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.fem.operator import Operator
from fem_epi.schemes.age_sis.rates import Rates
from fem_epi.schemes.age_sis.steps import Scheme, behind
from fem_epi.solvers.ground_state import GroundStateTransform
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron import Family, perron_root

# Tighter than any state needs, since `I ≤ V` holds only as well as the hosts solve their equation.
HOST_TOLERANCE = 2e-12
MOST_SWEEPS = 400


@dataclass(frozen=True)
class Hosts:
    """`shape` (nodes, 1) times `profile` (ages, nodes, phases), in which an axis of length 1 broadcasts."""

    shape: Array
    profile: Array
    scale: float
    converged: bool = True

    def at_age(self, age: int) -> Array:
        """(nodes, phases)"""
        return self.shape * self.profile[age]

    def at_phase(self, phase: int) -> Array:
        """(nodes, ages)"""
        return np.multiply(self.shape, self.profile[:, :, phase % self.profile.shape[2]].T, order="C")

    def totalling(self, population: float, mass: Array, weights: Array) -> "Hosts":
        """Scaled to that total, in the mean over the phases."""
        total = (mass * self.shape[:, 0] * (weights @ self.profile.mean(axis=2))).sum()
        return Hosts(self.shape * (population / total), self.profile, self.scale, self.converged)


def find_hosts(
    operator: Operator,
    scheme: Scheme,
    rates: Rates,
    ground_state: GroundStateTransform,
    iterates: Iterates,
    tolerance: float,
) -> Hosts | None:
    """None where they cannot persist at any scale."""
    if not rates.births[1:].any():
        return None
    mode, eigenvalue = ground_state.first_mode()
    shape = mode[:, None] if eigenvalue else np.ones((1, 1))
    uniform = all(rate.shape[1] == 1 for rate in (rates.births, *rates.mortality))
    phases = max(rate.shape[2] for rate in (rates.births, *rates.mortality))
    if uniform and (scheme.keeps_modes or eigenvalue == 0):
        return _separable(shape, scheme.survival(rates.mortality, eigenvalue), rates.births, phases)
    return _general(np.broadcast_to(shape, (len(operator), phases)), scheme, rates, ground_state, iterates, tolerance)


def _separable(shape: Array, survival: Array, births: Array, phases: int) -> Hosts | None:
    ages = len(births)
    survival = np.broadcast_to(survival[:, 0], (ages - 1, phases))
    # The phase at which those of each age and phase were born, and the share of them that is left.
    born = (np.arange(phases) - np.arange(ages)[:, None]) % phases
    left = np.ones((ages, phases))
    for age in range(1, ages):
        left[age] = survival[age - 1] * np.roll(left[age - 1], 1)
    generation = np.zeros((phases, phases))
    np.add.at(generation, (np.broadcast_to(np.arange(phases), born.shape), born), births[:, 0] * left)
    roots, vectors = np.linalg.eig(generation)
    root, newborn = roots.real.max(), np.abs(vectors[:, roots.real.argmax()])
    if not root > max(1e-280, (1 + 1e-12) * births[0].max()):
        return None
    # Products of non-negative numbers give the small entries their digits, and keep the zeros.
    for _ in range(50):
        newborn = generation @ (newborn + generation @ newborn / root) / (2 * root)
    return Hosts(shape, (left * newborn[born])[:, None, :], float(1 / root))


def _general(
    start: Array, scheme: Scheme, rates: Rates, ground_state: GroundStateTransform, iterates: Iterates, tolerance: float
) -> Hosts | None:
    ages = len(rates.grid.ages)
    profile = np.zeros((ages, *start.shape))

    def sweep(newborn: Array, growth: float, accuracy: float, discount: float) -> Array:
        stale, profile[0] = profile[0].copy(), newborn
        born = rates.births[0] * newborn
        for age in range(1, ages):
            younger, change = discount * behind(profile[age - 1]), behind(ratio(profile[age - 1], stale))
            stale = profile[age].copy()
            profile[age] *= np.minimum(change, 1e6)
            mortality = [part[min(age, len(part)) - 1] for part in rates.mortality]
            scheme.survive(mortality, younger, profile[age], accuracy / ages)
            born += rates.births[age] * profile[age]
        return born * math.exp(-growth)

    family = Family(sweep, ground_state, rates.grid.dt, ages, reach=30.0)
    root = perron_root(family, start, 0.0, tolerance, MOST_SWEEPS, iterates.stage("hosts"))
    if math.isinf(root.parameter):
        return None
    sweep(root.vector, root.parameter, tolerance / 10, 1.0)
    # Round-off may keep a long life from the last digit.
    return Hosts(np.ones((1, 1)), profile, math.exp(-root.parameter), root.residual <= max(1e-9, tolerance))


def never_breed(where: str) -> InputError:
    return InputError(
        f"the hosts never breed{where}: no fertile age above 0 is reached by a line that goes on; "
        "make fertility positive at some age of the grid, or use a smaller dt",
        "parameters.fertility",
    )
