"""Infection at a distance, of any kind. A new kind is a `Reach` that a model declares, and the `Coupling` it makes."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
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


class Reach(ABC):
    """How far a sum or a nonlocal term reaches, as a model declares it."""

    @abstractmethod
    def on(self, space: "Space") -> Coupling: ...

    @abstractmethod
    def fingerprint(self, space: "Space") -> Hashable:
        """It differs between two nearby models only if their couplings do."""

    def variance(self, dimension: int) -> float:
        """Of the distance over which it acts, along one axis. A preconditioner reads it, and can do with 0."""
        return 0.0
