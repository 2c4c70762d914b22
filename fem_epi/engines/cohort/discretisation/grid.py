"""The steps of a sweep along the characteristics, and which hosts are where in each of them.

In time, the hosts born within one `age_step` are a cohort, which ages along its characteristic. At a *cut*, the age of
a pulse or of a jump in a flow's rate, a cohort is held in two pieces, and its hosts pass from one to the other as they
come of age. They leave at `max_age` in the same way. So a long `age_step` does not turn a steady vaccination into a
yearly one. A steady problem has instead one host's life, in intervals that end at the cuts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.cells import Cells
from fem_epi.operators.timeline.averages import Breaks, with_jumps

# The slots between a cohort's two pieces, so that no two cohorts that straddle a cut ever meet in one.
GAP = 3
# A cut this near a step, as a share of it, is on it.
DIGITS = 7
# A life that is a whole number of steps to so many digits has no part of one at its end.
WHOLE_DIGITS = 4
# The ages that stand for an instant, as a share of a step.
SLIVER = 1e-6
# A layer reaches over this share of a life. Each piece that resolves a steep rate counts as so much of one.
LAYER, STEEP_PIECE = 0.1, 0.01


class AgeGrid:
    """`passed` is (steps of age, cuts + 2): the share of a cohort that is born, past each cut, and past `max_age`.

    `slots` is (steps of age, segments), for the pieces between the cuts. A cycle is `phases` steps long, and `lanes`
    cohorts are born in it, `stride` steps apart. A steady grid has no `dt`. Results are given between `plain_edges`.
    """

    dt: float | None = None
    phases = lanes = stride = 1
    cuts: list[float]
    edges: Array
    plain_edges: Array
    passed: Array
    slots: Array
    cells: Cells
    instants: Cells

    @property
    def size(self) -> int:
        return self.cells.width.shape[1]

    @cached_property
    def pieces(self) -> tuple[Array, Array]:
        """The step and the segment of each piece that holds hosts, in order."""
        steps, segments = np.nonzero(np.diff(self.passed) < 0)
        return steps, segments

    @cached_property
    def transfers(self) -> Array:
        """(steps of age, segments): the share of each piece that passes on as that step opens."""
        return moved_shares(self._passed_before, self.passed)

    @cached_property
    def birth(self) -> Cells:
        return Cells.between(np.array([0, SLIVER * self.edges[1]]))

    @property
    def _passed_before(self) -> Array:
        return np.vstack([np.eye(1, self.passed.shape[1]), self.passed[:-1]])

    def half_step_ages(self, half_steps: Array) -> Array:
        """The interval of `edges` that movement is taken from, by the half steps since birth."""
        return half_steps // 2

    def cells_at(self, share_of_step: float) -> Cells:
        """The pieces of `cells`, with their ages at that moment of the step."""
        return self.cells

    @property
    def exit_weights(self) -> Array:
        """As the `cells`: the hosts that pass `max_age` in a unit of time, for each one that the cell holds."""
        return 0 * self.cells.width

    @cached_property
    def pulse_weights(self) -> Array:
        """Likewise the hosts that a pulse meets as a step opens. Half of that step's leavers have gone just before."""
        return 1 + self.exit_weights * (self.dt or 0.0) / 2


class AgelessGrid(AgeGrid):
    """One slot of width 1, which all hosts stay in. A sweep goes once through the cycle."""

    def __init__(self, dt: float | None = None, phases: int = 1) -> None:
        self.dt, self.phases, self.stride, self.cuts = dt, phases, phases, []
        self.edges = self.plain_edges = np.arange(2.0)
        self.cells = self.instants = Cells.between(self.edges)
        self.passed, self.slots = np.tile([1.0, 0.0], (phases, 1)), np.zeros((phases, 1), int)

    def half_step_ages(self, half_steps: Array) -> Array:
        return 0 * half_steps


@dataclass(frozen=True)
class BoundaryLayer:
    """From this `age` on the hosts change over a `length` of age, or more slowly. Its `strength` is at most 1."""

    age: float
    length: float
    strength: float = 1.0


class SteadyGrid(AgeGrid):
    """Intervals are graded geometrically through each layer, and are short where a rate is steep.

    All of them shrink in proportion to the step. One that did not would hide its error from the estimate. The
    last step may be only part of one. If the grid `has_exit`, it ends in a sliver, which holds those who are leaving.
    """

    def __init__(
        self,
        max_age: float,
        steps: float,
        cuts: Sequence[float],
        breaks: Breaks,
        layers: Sequence[BoundaryLayer],
        has_exit: bool = False,
    ) -> None:
        apart = 10.0**-DIGITS * max_age / steps
        self.cuts, self.plain_edges = list(cuts), with_jumps(_even_edges(max_age, steps), cuts, apart)
        fixed = with_jumps(self.plain_edges, breaks.jumps, apart)
        ages, stretched = _stretched(max_age, breaks, layers)
        levels = np.interp(fixed, ages, stretched)
        counts = np.maximum(np.round(np.diff(levels) * steps / max_age), 1).astype(int)
        inner = [np.linspace(levels[k], levels[k + 1], counts[k] + 1)[1:-1] for k in np.flatnonzero(counts > 1)]
        self.edges = np.union1d(fixed, np.interp(np.concatenate([[], *inner]), stretched, ages))
        if has_exit:
            self.edges = np.insert(self.edges, -1, max_age - SLIVER * (max_age - self.edges[-2]))
        self.cells = self.instants = Cells.between(self.edges)
        self.passed = 1.0 * (self.edges[:-1, None] >= np.array([0, *cuts, np.inf]) - 2 * apart)
        self.slots = np.broadcast_to(np.arange(len(self.passed))[:, None], (len(self.passed), len(cuts) + 1))

    @property
    def exit_weights(self) -> Array:
        return np.eye(1, self.size, self.size - 1) / self.cells.width


def _even_edges(max_age: float, steps: float) -> Array:
    if (whole := math.ceil(round(steps, WHOLE_DIGITS))) == round(steps, WHOLE_DIGITS):
        return np.linspace(0, max_age, whole + 1)
    return np.append(np.arange(whole) * max_age / steps, max_age)


def stretch(max_age: float, breaks: Breaks, layers: Sequence[BoundaryLayer]) -> float:
    """How many times more intervals a steady grid has than steps."""
    return float(_stretched(max_age, breaks, layers)[1][-1] / max_age)


def _stretched(max_age: float, breaks: Breaks, layers: Sequence[BoundaryLayer]) -> tuple[Array, Array]:
    """Some ages, and at them a coordinate in which the intervals are even. It runs no slower than age."""
    reach = LAYER * max_age
    layers = [each for each in layers if each.strength * reach > each.length]
    graded = [each.age + np.geomspace(each.length, each.strength * reach, 64) - each.length for each in layers]
    ages = np.unique(np.concatenate([[0, max_age], breaks.edges, *graded]).clip(0, max_age))
    middles, density = (ages[:-1] + ages[1:]) / 2, np.ones(len(ages) - 1)
    for each in layers:
        after = middles > each.age
        density[after] = np.maximum(density[after], each.strength * reach / (middles[after] - each.age + each.length))
    if len(breaks.steep):
        pieces = np.diff(breaks.steep, prepend=-np.inf, append=np.inf)[np.searchsorted(breaks.steep, middles)]
        density = np.maximum(density, STEEP_PIECE * max_age / pieces)
    return ages, np.append(0, np.cumsum(density * np.diff(ages)))


class CohortGrid(AgeGrid):
    """`cells` are the pieces during a step, and `instants` those as it opens; both repeat after `stride` steps.

    The number of `cohorts` is at least 1. It need not be whole, since `max_age` is passed as a cut is.
    """

    dt: float

    def __init__(self, max_age: float, cohorts: float, stride: int, phases: int, cuts: Sequence[float]) -> None:
        self.dt, self.stride, self.phases, self.lanes = max_age / (cohorts * stride), stride, phases, phases // stride
        self.cuts, self.edges = list(cuts), _even_edges(max_age, cohorts)
        self.plain_edges = with_jumps(self.edges, cuts, 10.0**-DIGITS * self.dt)
        self._bounds = np.round(np.array([0, *cuts, max_age]) / self.dt, DIGITS)
        steps = np.arange((len(self.edges) + 1) * stride)
        self.passed_at = self._passed_by(steps)
        self.passed = (self.passed_at + self._passed_by(steps + 1)) / 2
        # Only those who are born already can pass a cut as a step opens.
        self.passed[:, 1:] = np.minimum(self.passed[:, 1:], self.passed_at[:, :1])
        self.slots = steps[:, None] // stride + GAP * np.arange(len(cuts) + 1)
        self.cells = self._cells(self.passed, [0, 1])
        self.instants = self._cells(self.passed_at, [0])

    @cached_property
    def transfers(self) -> Array:
        return moved_shares(self._passed_before, self._with_births_so_far(self.passed))

    @cached_property
    def closings(self) -> Array:
        """The part of the `transfers` that is due at the very instant between two steps."""
        return moved_shares(self._passed_before, self.passed_at)

    @cached_property
    def openings(self) -> Array:
        """The rest of them."""
        return moved_shares(self.passed_at, self._with_births_so_far(self.passed))

    def cells_at(self, share_of_step: float) -> Cells:
        return self._cells(self.passed, [share_of_step])

    @property
    def exit_weights(self) -> Array:
        steps, weights = np.arange(len(self.passed)), np.zeros_like(self.cells.width)
        leaving = self._passed_by(steps + 1)[:, -1] - self.passed_at[:, -1]
        weights[steps % self.stride, self.slots[:, -1]] = ratio(leaving / self.dt, -np.diff(self.passed)[:, -1])
        return weights

    def half_step_ages(self, half_steps: Array) -> Array:
        return np.clip((half_steps - self.stride) // (2 * self.stride), 0, len(self.edges) - 2)

    def _passed_by(self, steps: Array) -> Array:
        return np.clip((steps[:, None] - self._bounds) / self.stride, 0, 1)

    def _with_births_so_far(self, passed: Array) -> Array:
        return np.hstack([self.passed_at[:, :1], passed[:, 1:]])

    def _cells(self, passed: Array, moments: Sequence[float]) -> Cells:
        steps, segments = np.nonzero(np.diff(passed) < 0)
        low, high = self._bounds[segments, None], self._bounds[segments + 1, None]
        lower, upper = (np.clip(steps[:, None] + np.array(moments) - lag, low, high) for lag in (self.stride, 0))
        empty = (upper - lower).sum(axis=1) == 0
        lower[empty] = np.maximum(lower - SLIVER, low)[empty]
        upper[empty] = np.minimum(upper + SLIVER, high)[empty]
        shape, where = (self.stride, self.slots.max() + 1), (steps % self.stride, self.slots[steps, segments])
        cells = Cells(np.zeros((*shape, len(moments))), np.full((*shape, len(moments)), self.dt), np.zeros(shape))
        cells.lower[where], cells.upper[where] = self.dt * lower, self.dt * upper
        cells.width[where] = -self.stride * self.dt * np.diff(passed)[steps, segments]
        return cells


def moved_shares(before: Array, after: Array) -> Array:
    """The share of each piece that must pass to the next, the youngest first, to get from one state to the other."""
    return ratio(after[:, 1:] - before[:, 1:], after[:, :-1] - before[:, 1:])
