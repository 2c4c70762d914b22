"""Infection at a distance, of any kind. A new kind is a `Reach` that a model declares, and the `Coupling` it makes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


class Coupling(ABC):
    """A non-negative linear map from the sources at each node to what is felt at each. Hosts themselves stay put.

    It takes and gives (nodes,) or (nodes, columns). With age, a sum is gathered over the ages before it acts, and
    scattered to them after.
    """

    def __init__(self, space: "Space") -> None:
        self.space = space

    @abstractmethod
    def __call__(self, values: Array) -> Array: ...

    @abstractmethod
    def transposed(self, values: Array) -> Array:
        """The transpose of its matrix, with no weights."""

    def fill(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        """Each of the `targets` with what it makes of that one of the `sources`. All are contiguous, and (nodes,)."""
        for target, source in zip(targets, sources, strict=True):
            target[:] = self(source)

    def adjoint(self, values: Array, weights: Array) -> Array:
        """The transpose for sums over the nodes with those weights."""
        weights = weights.reshape(-1, *[1] * (values.ndim - 1))
        return ratio(self.transposed(weights * values), weights)

    def approximate_inverse(self) -> sparse.csr_array | None:
        """A sparse matrix whose inverse acts about as this does on smooth densities, for a preconditioner.

        With None, the preconditioner leaves it out.
        """
        return sparse.csr_array(sparse.diags_array(1 / (self(np.ones(self.space.nodes)) + 1e-12)))


class Identity(Coupling):
    """In one well-mixed place, all that is sent out is felt there."""

    def __call__(self, values: Array) -> Array:
        return values.copy()

    def transposed(self, values: Array) -> Array:
        return values.copy()


class Normalised(Coupling):
    """`∫ K ρ s / ∫ K ρ`: a mean of s over what lies within reach, so that nothing is lost beyond the border."""

    def __init__(self, coupling: Coupling, density: Array) -> None:
        super().__init__(coupling.space)
        self._coupling, self._density, self._scale = coupling, density, ratio(np.ones(1), coupling(density))

    def __call__(self, values: Array) -> Array:
        return _by_node(self._scale, self._coupling(_by_node(self._density, values)))

    def transposed(self, values: Array) -> Array:
        return _by_node(self._density, self._coupling.transposed(_by_node(self._scale, values)))

    def approximate_inverse(self) -> sparse.csr_array | None:
        if (inverse := self._coupling.approximate_inverse()) is None or np.ptp(self._density):
            return None
        return sparse.csr_array(inverse @ sparse.diags_array(1 / (self._scale * self._density + 1e-12)))


def _by_node(factors: Array, values: Array) -> Array:
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values


class Reach(ABC):
    """How far a sum or a nonlocal term reaches, as a model declares it.

    Only if it `is_thin` does it fall off at least exponentially with the distance, so that a front has a speed.
    """

    is_thin = False

    @abstractmethod
    def on(self, space: "Space") -> Coupling: ...

    @abstractmethod
    def fingerprint(self, space: "Space") -> Hashable:
        """It differs between two nearby models only if their couplings do."""

    def variance(self, dimension: int) -> float:
        """Of the distance over which it acts, along one axis. A preconditioner reads it, and can do with 0."""
        return 0.0

    def reach(self, dimension: int, left_out: float) -> float:
        """The distance beyond which no more than that share lies. It is infinite unless the reach is thin."""
        return math.inf

    def moment(self, rate: float, dimension: int) -> float:
        """What it makes of a tail `exp(−rate x)`, which may be infinite."""
        return math.inf if rate else 1.0
