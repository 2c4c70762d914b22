"""What the hosts ask of a scheme's steps along the age characteristics."""

from typing import NamedTuple, Protocol

import numpy as np

from fem_epi.core.arrays import Array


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
