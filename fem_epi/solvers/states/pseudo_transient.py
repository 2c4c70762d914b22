"""Steady states, by pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal., 1998).

Backward Euler steps of growing length end as Newton's method, so they reach an unstable state too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import LinearMap
from fem_epi.solvers.states.problem import (
    BOUNDLESS,
    GONE,
    SUSPECT,
    Approach,
    Attempt,
    Seeded,
    Start,
    StateProblem,
    sizes_of,
)

# In units of the fastest rate: the step that counts as infinite, and how fast the totals are drawn back.
LONGEST, RESTORING = 1e10, 100.0
# In the same units: a growth so slow that it is a tie, and a loss that holds a density at 0.
TIE, HELD = 1e-9, 1e12
# In one step a species may rise to this many times the largest density, and the infected may fall to this share.
RISE, FALL = 10.0, 0.03
# With steps this long the hosts have recovered from an outbreak.
RECOVERED = 1e6
# A density that is fed by its neighbours may seem to grow this much faster than any mode does.
BEYOND_GROWTH = 10.0
ROUND_OFF = 1e-14
# Of more species than this, the growth is worked out only at the nodes with the greatest gains.
FEW_SPECIES, BEST_NODES = 6, 16
# The shares of the hosts that are infected at the start of a search.
LIGHT, HEAVY, HEAVIEST = 0.01, 0.5, 0.95
# Without hosts the densities have no known size, so one start is this much larger.
LARGER = 1e4

NEWTON, BOLD = Approach(LONGEST, 1, 15), Approach(1, 8, 60)
MEASURED, CAUTIOUS = Approach(0.5, 3, 80), Approach(0.1, 1.5, 300)


class ShiftedOperator(Protocol):
    def __call__(self, values: Array) -> Array: ...

    def magnitudes(self, values: Array) -> Array:
        """The size of its terms, against which their sum is round-off."""

    def inverse(self, shift: complex | Array, scale: Array, projection: Any = None, rate: float = 0.0) -> LinearMap:
        """Of `shift − J`, with the invariants of the `projection` drawn back at that `rate`."""


@dataclass(frozen=True)
class Tangent:
    """The `residual` and its `jacobian` at a state. `local` is the Jacobian at each node, were all well mixed.

    `missing` is the change that would give the state its invariants, and `projection` is that onto them, if any.
    """

    residual: Array
    jacobian: ShiftedOperator
    local: Array
    missing: Array
    projection: Any = None


class RateProblem(StateProblem):
    """The residual is how fast a state of (species, nodes) changes. `pace` is about the fastest rate."""

    pace: float
    can_burn_out = True

    def tangent(self, state: Array) -> Tangent:
        raise NotImplementedError

    def jacobian(self, state: Array, rows: Array | None = None, adjoint: bool = False) -> ShiftedOperator:
        """Of the residual, or its diagonal block on that mask of rows."""
        raise NotImplementedError

    def floors(self, state: Array) -> Array:
        """A column of sizes that no species is judged below."""
        raise NotImplementedError

    def starts(self, seeded: Seeded, groups: Sequence[Array], r0: float) -> Iterable[Start]:
        if r0 > 1:
            ways = (HEAVY, BOLD), (LIGHT, MEASURED), (HEAVY, CAUTIOUS)
            return [Start(seeded(share, each), approach) for share, approach in ways for each in groups]
        sizes = [1.0] if seeded(0.0, groups[-1]).any() else [1.0, LARGER]
        return [Start(size * seeded(HEAVIEST, each), MEASURED) for size in sizes for each in groups]

    def onward(self, state: Array, iterates: Iterates) -> Iterable[Start]:
        return [Start(state, MEASURED), Start(state, CAUTIOUS)]

    def invaders(self, tolerance: float, state: Array, rare: Array, sizes: Array) -> Array:
        """A constant source keeps up a positive density exactly if nothing grows."""
        infected, grows = self.infected, np.zeros_like(rare)
        shift, scale = self.pace * np.where(rare[infected], TIE, HELD), sizes[infected].max(axis=1, keepdims=True)
        try:
            stay = self.jacobian(state, infected).inverse(shift, scale + 1e-300)
            grows[infected] = stay((sizes * rare)[infected]) < 0
        except ArithmeticError:
            return grows
        return grows & rare

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        approach, infected, pace, u = start.approach or NEWTON, self.infected, self.pace, start.state
        peak = first = np.abs(u).max(axis=1, keepdims=True)
        step, size, count = approach.first, np.inf, 0
        for count in range(1, (max_steps or approach.steps) + 1):
            at, floors = self.tangent(u), self.floors(u) * ~infected[:, None]
            change, local = at.residual, at.local
            is_at_rest = (np.abs(change) <= ROUND_OFF * at.jacobian.magnitudes(u + floors)).all()
            if is_at_rest and (np.abs(at.missing) <= 1e-12 * u.max()).all():
                return Attempt(_without_round_off(u, np.maximum(peak, floors)), "converged", count - 1)
            scale = np.maximum(sizes_of(u), np.maximum(GONE * peak, floors))
            shift = pace / step + _own_growth(at.jacobian, local, u, change, infected)
            try:
                inverse = at.jacobian.inverse(shift, scale, at.projection, RESTORING * pace)
                delta = inverse(change + RESTORING * pace * at.missing) * _fed(local, u, change)
            except ArithmeticError:
                break
            if not infected.any() and start.approach and _runs_backwards(local, delta, change, scale, pace / step):
                step /= RISE
                continue
            before, size = size, float(np.abs(delta / scale).max())
            if not np.isfinite(size):
                break
            u = _moved(u, delta, infected)
            peak = np.maximum(peak, u.max(axis=1, keepdims=True))
            first = first if first.any() else peak
            iterates.note(count, size, **self.checkpoint(u))
            gain = size / before if count > 1 else 1.0
            if step >= LONGEST and size * min(1.0, 10 * gain) <= tolerance and size < 1e-4:
                return Attempt(_without_round_off(u, np.maximum(peak, floors)), "converged", count, size * min(1, gain))
            fading = (u.max(axis=1) <= GONE * peak[:, 0]) & (delta.sum(axis=1) <= 0)
            if infected.any() and fading[infected].all() and step >= RECOVERED:
                return Attempt(u, "died", count, size)
            if u.max() > BOUNDLESS * first.max():
                break
            growth = 1e3 if size < 1e-4 else approach.growth**2 if size < 0.01 else approach.growth
            step = min(LONGEST, step * growth)
        return Attempt(u, "unbounded" if u.max() > SUSPECT * first.max() else "stalled", count, size)


def _without_round_off(state: Array, sizes: Array) -> Array:
    """A species that has all but gone is empty."""
    return np.where(state.max(axis=1, keepdims=True) < GONE**1.3 * sizes, 0.0, state)


def _fed(local: Array, u: Array, change: Array) -> Array:
    """A column of the species that are there, or can come from those. The projection must bring in no other."""
    fed, links = (u + np.abs(change)).max(axis=1) > 0, np.abs(local).max(axis=0) > 0
    for _ in fed:
        fed = fed | links @ fed
    return fed[:, None]


def _own_growth(jacobian: LinearMap, local: Array, u: Array, change: Array, infected: Array) -> Array:
    """The rate at which each density multiplies itself, among the infected or among the others, where it does.

    Added to the diagonal, it makes the step Newton's for the per-capita growth, which 0 does not solve. Without it a
    long step would take a species that is rare and growing to 0. It is bounded by the growth of the `local` Jacobians,
    so that an empty place can still be filled from outside.
    """
    rates = np.zeros_like(u)
    for group in (each for each in (infected, ~infected) if each.any()):
        among = local[:, group][:, :, group]
        among = among[np.argsort(among.sum(axis=(1, 2)))[-BEST_NODES:]] if group.sum() > FEW_SPECIES else among
        fastest = max(0.0, float(np.linalg.eigvals(among).real.max()))
        gain = np.clip(np.minimum(change, 2 * jacobian(u * group[:, None])), 0, BEYOND_GROWTH * fastest * u)
        rates[group] = ratio(gain, u)[group]
    return rates


def _runs_backwards(local: Array, delta: Array, change: Array, scale: Array, inverse_step: float) -> bool:
    """Whether a step is drawn to a state that repels, such as an Allee threshold, against the flow."""
    against = (delta * change / scale**2).sum() < 0 and np.abs(delta / scale).max() > 1e-6
    return bool(against and np.linalg.eigvals(local).real.max() > inverse_step)


def _moved(u: Array, delta: Array, infected: Array) -> Array:
    """A step that overshoots 0 is turned back there, so that every iterate is a state."""
    moved = u + (np.minimum(delta, RISE * u.max() + 1e3 * RISE * u) if u.any() else delta)
    moved = np.where(moved >= 0, moved, np.minimum(-moved, u / RISE))
    fallen = infected & (moved.max(axis=1) < FALL * u.max(axis=1))
    return np.where(fallen[:, None], np.maximum(moved, FALL * u), moved)
