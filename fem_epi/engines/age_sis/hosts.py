"""The discrete steady or periodic hosts: from given births, or at the fertility scale at which they exist."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.engines.age_sis.rates import SISRates
from fem_epi.kernels.age_sis.sums import age_sum
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.ground_state import GroundStateTransform
from fem_epi.solvers.perron.radius import log_radius
from fem_epi.solvers.perron.root import PerronRoot

# Tighter than any state needs, since `I ≤ V` holds only as well as the hosts solve their equation.
HOST_TOLERANCE = 2e-12
MAX_PASSES = 400


class Ends(NamedTuple):
    """A quantity where a step starts and where it ends."""

    start: Array
    end: Array


class Steps(Protocol):
    """With the rates of one component."""

    # Whether the Laplacian's eigenvectors are those of the step.
    keeps_modes: bool

    def survival(self, eigenvalue: float) -> Array:
        """The share of an eigenvector that is left after each step, where mortality is even."""

    def survive(self, newborn: Array, hosts: Array, accuracy: float, discount: float) -> None:
        """Fills `hosts` (ages, nodes, phases), which holds the last pass. `discount` scales each step's survivors."""


def behind(block: Array) -> Array:
    """Each phase's value from one step earlier."""
    return block if block.shape[1] == 1 else np.concatenate([block[:, -1:], block[:, :-1]], axis=1)


@dataclass(frozen=True)
class Hosts:
    """`shape` (nodes, 1) times `profile` (ages, nodes, phases), in which an axis of length 1 broadcasts.

    `scale` is the newborn over `∫ β v`: one number, or with given births one for each node and phase.
    """

    shape: Array
    profile: Array
    scale: float | Array
    converged: bool = True

    def at_age(self, age: int) -> Array:
        """(nodes, phases)"""
        return self.shape * self.profile[age]

    def at_phase(self, phase: int) -> Array:
        """(nodes, ages)"""
        return np.multiply(self.shape, self.profile[:, :, phase % self.profile.shape[2]].T, order="C")

    def summed(self, weights: Array) -> Array:
        """Over the ages, as (nodes, phases)."""
        return self.shape * np.tensordot(weights, self.profile, 1)

    def times(self, factor: float) -> "Hosts":
        return Hosts(self.shape * factor, self.profile, self.scale, self.converged)


def find_hosts(
    steps: Steps, rates: SISRates, ground_state: GroundStateTransform, iterates: Iterates, tolerance: float
) -> Hosts | None:
    """None where they cannot persist at any scale, or none are born."""
    nodes = len(ground_state.mass)
    if rates.births is not None:
        return _from_births(steps, rates, rates.births, nodes, tolerance)
    if not rates.fertility[1:].any():
        return None
    mode, eigenvalue = ground_state.first_mode
    shape = mode[:, None] if eigenvalue else np.ones((1, 1))
    uniform = rates.fertility.shape[1] == rates.mortality.shape[1] == 1
    phases = max(rates.fertility.shape[2], rates.mortality.shape[2])
    if uniform and (steps.keeps_modes or eigenvalue == 0):
        return _separable(shape, steps.survival(eigenvalue), rates.fertility, phases)
    return _general(np.broadcast_to(shape, (nodes, phases)).copy(), steps, rates, ground_state, iterates, tolerance)


def _from_births(steps: Steps, rates: SISRates, births: Array, nodes: int, tolerance: float) -> Hosts | None:
    if not births.any():
        return None
    profile = np.zeros((len(rates.grid.ages), nodes, max(births.shape[1], rates.mortality.shape[2])))
    steps.survive(births, profile, tolerance / 10, 1.0)
    mothers = age_sum(rates.fertility[1:], profile[1:])
    # The newborn count among the mothers by the quadrature alone, and cannot be the only ones.
    scale = ratio(births, mothers + rates.fertility[0] * births) * (mothers > 1e-12 * rates.fertility[0] * births)
    return Hosts(np.ones((1, 1)), profile, scale)


def _separable(shape: Array, survival: Array, fertility: Array, phases: int) -> Hosts | None:
    ages = len(fertility)
    survival = np.broadcast_to(survival[:, 0], (ages - 1, phases))
    # The phase at which those of each age and phase were born, and the share of them that is left.
    born = (np.arange(phases) - np.arange(ages)[:, None]) % phases
    left = np.ones((ages, phases))
    for age in range(1, ages):
        left[age] = survival[age - 1] * np.roll(left[age - 1], 1)
    generation = np.zeros((phases, phases))
    np.add.at(generation, (np.broadcast_to(np.arange(phases), born.shape), born), fertility[:, 0] * left)
    roots, vectors = np.linalg.eig(generation)
    root, newborn = roots.real.max(), np.abs(vectors[:, roots.real.argmax()])
    if not root > max(1e-280, (1 + 1e-12) * fertility[0].max()):
        return None
    # Products of non-negative numbers give the small entries their digits, and keep the zeros.
    for _ in range(50):
        newborn = generation @ (newborn + generation @ newborn / root) / (2 * root)
    return Hosts(shape, (left * newborn[born])[:, None, :], float(1 / root))


def _general(
    start: Array,
    steps: Steps,
    rates: SISRates,
    ground_state: GroundStateTransform,
    iterates: Iterates,
    tolerance: float,
) -> Hosts | None:
    profile = np.zeros((len(rates.grid.ages), *start.shape))

    def one_pass(newborn: Array, accuracy: float, discount: float) -> Array:
        steps.survive(newborn, profile, accuracy, discount)
        return age_sum(rates.fertility, profile)

    guess = PerronRoot(0.0, start, math.inf, False)
    root = log_radius(
        one_pass, ground_state, rates.grid.dt, len(profile), guess, tolerance, MAX_PASSES, iterates.stage("hosts")
    )
    if math.isinf(root.parameter):
        return None
    steps.survive(root.vector, profile, tolerance / 10, 1.0)
    # Round-off may keep a long life from the last digit.
    return Hosts(np.ones((1, 1)), profile, math.exp(-root.parameter), root.residual <= max(1e-9, tolerance))


def no_births() -> InputError:
    return InputError(
        "is 0 at every phase and every node that may hold hosts; check it, or use a smaller dt or mesh size",
        "parameters.births",
    )


def never_breed(where: str) -> InputError:
    return InputError(
        f"the hosts never breed{where}: no lineage keeps reaching a fertile age above 0; "
        "make fertility positive at some age of the grid, or use a smaller dt",
        "parameters.fertility",
    )
