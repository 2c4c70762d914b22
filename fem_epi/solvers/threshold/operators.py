"""The forms in which an engine offers its infected, linearised at the disease-free state.

In each, a `factor` multiplies the new infections, and a `discount` is added to every rate of loss. The threshold is
where the infected neither grow nor fade: at the factor `1 / r0`, or at the discount that equals their growth rate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.krylov import LinearMap, Monitor, Preconditioner
from fem_epi.solvers.strains import Strain


@dataclass(frozen=True)
class Mode:
    """A leading eigenvalue, with its eigenvector in the scheme's own layout. `remark` is a warning about the value."""

    value: float
    vector: Array
    converged: bool
    remark: str | None = None


class Invasion:
    """What all forms share. The last axis of a vector is that of the nodes, unless the engine has no `strains`.

    It `infects` unless its new infections are plainly 0. `pace` is about its fastest rate. `weights` are those of the
    inner product in which `transposed` is the transpose.

    It `is_carried` if a drift carries the infected. It is then far from normal: its mode may rise by hundreds of powers
    of ten downstream, and a small residual is no sign of an eigenvalue (Reddy and Trefethen, 1994).
    """

    infects: bool = True
    is_carried: bool = False
    pace: float
    weights: Array

    def start(self, given: Array | None) -> Array:
        """A vector that misses no patch, and is like the given one if there is one."""
        raise NotImplementedError

    def units(self, vector: Array) -> Array:
        """In which the entries of vectors like this one weigh alike."""
        return np.ones(1)

    def transposed(self) -> "Invasion | None":
        """Of the same form. None if the engine has no adjoint."""
        return None


class PositiveMap(Invasion):
    """A map whose spectral radius is 1 at the threshold. The rows of its `strains` are on the last axis but one."""

    strains: Sequence[Strain] = ()

    def __call__(self, vector: Array, factor: float, discount: float = 0.0) -> tuple[Array, float]:
        """The image is the array times the exponential of the number, so that no growth overflows."""
        raise NotImplementedError

    def preconditioner(self, discount: float) -> Preconditioner | None:
        """For one eigenproblem. It works in the `units`, and roughly inverts one less the map over its radius."""
        return None

    def steepness(self, vector: Array, factor: float) -> float:
        """Roughly how fast the logarithm of the radius rises with that of the factor, near that mode."""
        return 1.0


class GenerationMap(PositiveMap):
    """From one generation of infections to the next.

    If it `is_proportional` to the factor, or to the power of it that is its `steepness`, r0 follows from one radius.
    """

    is_proportional: bool = True

    @property
    def generation_time(self) -> float:
        """Roughly."""
        return 1 / self.pace


class PeriodOperator(PositiveMap):
    """The map over a `duration` of whole periods. The modes of the `mean` rates, if it has those, serve as starts."""

    duration: float
    mean: "Pencil | None" = None


class Pencil(Invasion):
    """Under steady rates, `u' = (factor F − V − discount) u`. No growth rate should be much above the `ceiling`."""

    @property
    def ceiling(self) -> float:
        raise NotImplementedError

    def new_infections(self, vector: Array) -> Array:
        """`F vector`"""
        raise NotImplementedError

    def inverse(self, factor: float, discount: float) -> LinearMap | None:
        """Of `V + discount − factor F`. None if it is not positive, which it is just if the infected then fade."""
        raise NotImplementedError

    def fades(self, factor: float, discount: float) -> bool:
        """Whether that inverse is positive, even if it is too large to be applied."""
        return self.inverse(factor, discount) is not None


@dataclass(frozen=True)
class InvasionProblem:
    """An operator, with the vector and the value that a nearby problem found, if there was one.

    The `monitor` sees each iterate, and `keep` is handed the answer.
    """

    operator: Invasion
    start: Array | None = None
    guess: float | None = None
    monitor: Monitor = None
    keep: Callable[[Mode], None] = lambda mode: None


# An engine with bounds or closed forms of its own finds the mode itself, to a relative tolerance.
OwnSolver = Callable[[float], Mode]
