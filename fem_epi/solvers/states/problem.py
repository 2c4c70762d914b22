"""Equations whose non-negative solutions are steady or periodic states, as the searches see them.

An engine subclasses one of three kinds, each of which brings its local solver: `RateProblem`, `PeriodProblem` or
`GenerationProblem`. One that has a better solver of its own subclasses `StateProblem`. States are
(..., rows, nodes), where a row is a species or a sum over age.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.iterates import Iterates

# Against the start: what has died out, what has no bound if it is still growing, and what has none in any case.
GONE, SUSPECT, BOUNDLESS = 1e-9, 1e6, 1e25

# From a share of the hosts and a mask of rows to the disease-free state with that share moved into those rows.
Seeded = Callable[[float, Array], Array]


@dataclass(frozen=True)
class Approach:
    """For pseudo-time: the first step, in units of the fastest rate, how fast the steps grow, and their most."""

    first: float
    growth: float
    steps: int


@dataclass(frozen=True)
class Start:
    """Without an `approach` it is taken to be near a solution. Unless it `may_lose` a strain, all of its own stay."""

    state: Array
    approach: Approach | None = None
    may_lose: bool = True


@dataclass(frozen=True)
class Attempt:
    """Where a solver ended. If the infection `died`, or is `unbounded`, the state is only the last iterate.

    `reason` is the arithmetic error that stopped it, and `failure` a solver's own message for the user. A solver that
    keeps order may add the `bounds` that it proved, and their `history`.
    """

    state: Array
    outcome: Literal["converged", "died", "unbounded", "stalled"]
    steps: int = 0
    error: float = 0.0
    reason: str = ""
    failure: str = ""
    bounds: dict[str, Array] = field(default_factory=dict)
    history: Array | None = None

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"


class StateProblem:
    """`F(u) = 0`. `infected` is a mask of the rows, and a solution is to repeat after so many `periods`.

    A seasonal problem has an `averaged` one, with the same unknowns and no season, whose solutions are starts. If it
    `can_burn_out`, an infection that can invade may still die out in the end. Where the work is better counted in
    `passes` of a map than in the solver's steps, it counts them.
    """

    infected: Array
    periods: int = 1
    can_burn_out: bool = False

    @property
    def averaged(self) -> "StateProblem | None":
        return None

    @property
    def passes(self) -> int | None:
        return None

    def residual(self, state: Array) -> Array:
        raise NotImplementedError

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        """By its local solver, which may raise `ArithmeticError`."""
        raise NotImplementedError

    def checkpoint(self, state: Array) -> dict[str, Array]:
        """What `Iterates` keeps of an iterate."""
        return {"state": state}

    def starts(self, seeded: Seeded, groups: Sequence[Array], r0: float) -> Iterable[Start]:
        """For an endemic state, the likeliest first. The `groups` of rows are each strain alone, and then all."""
        raise NotImplementedError

    def onward(self, state: Array, iterates: Iterates) -> Iterable[Start]:
        """Ever longer ways from a state that an invader has just entered."""
        raise NotImplementedError

    def invaders(self, tolerance: float, state: Array, rare: Array, sizes: Array) -> Array:
        """The mask of the `rare` entries of a solution that would grow. `sizes` are those of the infection."""
        raise NotImplementedError

    def highest(self, state: Array) -> Array:
        """The greatest value of each entry through the cycle."""
        return state

    def in_season(self, state: Array) -> Iterable[Array]:
        """Starts from a solution of the `averaged` problem."""
        return [state]

    def period_later(self, state: Array) -> Array:
        return state

    def marches(self, patient: bool) -> Sequence[int]:
        """The cycles that are worth marching through before each further try of the solver."""
        return ()

    def march(self, state: Array) -> Iterator[Array]:
        """The state after each cycle in time, without end."""
        raise NotImplementedError

    def sinks(self, state: Array, sources: Array | None = None) -> list[int]:
        """The rows that hosts never leave, and reach from the infected rows or from that mask of them."""
        return []

    def drained(self, state: Array, sources: Array, share: float) -> Array:
        """The state once that share of its hosts has gone through those rows into their `sinks`."""
        raise NotImplementedError

    def flaw(self, state: Array) -> str | None:
        """A fault in the equations that explains why a solver stalled there, as a message."""
        return None


def sizes_of(values: Array) -> Array:
    """The largest of each row, as a column. One that is absent takes that of the others."""
    sizes = np.abs(values).max(axis=-1, keepdims=True)
    return np.where(sizes > 1e-30 * sizes.max(), sizes, sizes.max() or 1.0)
