"""What a scheme does on one step along the age characteristics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.schemes.age_sis.rates import Local


class Ends(NamedTuple):
    """A quantity where a step starts and where it ends."""

    start: Array
    end: Array


@dataclass(frozen=True)
class AgeStep:
    """The step to one age, with the phases as lanes. What is at the start is listed by its own phase, one behind."""

    rates: list[Local]
    hosts: Ends
    force: Ends
    tolerance: float
    # Scales whatever is carried over from the step before.
    discount: float = 1.0


@dataclass(frozen=True)
class Tangent:
    """Linearises about these infected and their force, or about none. `strength` scales γ and κ."""

    infected: Ends | None = None
    force: Ends | None = None
    strength: float = 1.0


@dataclass(frozen=True)
class Step:
    """One step in time, with the ages as lanes. `finish` fills in the newborn; `force` is Λ, if there is contact."""

    number: int
    rates: list[Local]
    hosts: Ends
    finish: Callable[[Array], None]
    force: Callable[[int, Array], Array] | None
    tolerance: float


class Scheme(Protocol):
    """Blocks are (nodes, lanes)."""

    # Whether the Laplacian's eigenvectors are those of the step.
    keeps_modes: bool

    def survival(self, mortality: list[Array], eigenvalue: float) -> Array:
        """The share of an eigenvector that is left after a step."""

    def survive(self, mortality: list[Array], younger: Array, hosts: Array, tolerance: float) -> None:
        """Sets `hosts`, which holds a guess, from those a step younger."""

    def age_step(self, age_step: AgeStep, younger: Array, infected: Array, tangent: Tangent | None) -> None:
        """Sets `infected`, which holds its value from the last sweep. Ages are climbed in turn, after `begin`."""

    def begin(self, newborn: Array) -> None:
        """A sweep starts; these were the newborn of the last."""

    def iterate(self, age_step: AgeStep, younger: Array, infected: Array) -> None:
        """As `age_step`, but one step of the monotone iteration from `infected`."""

    def advance(self, step: Step, infected: Array, memory: dict[str, Array]) -> Array:
        """The infected a step later. `memory` is whatever else the scheme carries from step to step."""


def behind(block: Array) -> Array:
    """Each phase's value from one step earlier."""
    return block if block.shape[1] == 1 else np.concatenate([block[:, -1:], block[:, :-1]], axis=1)
