"""Stretches of age and of time, and the means of rates over them, which are exact across jumps and narrow peaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.expressions.formula import OPERATIONS, Formula, evaluate
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.program import Program
from fem_epi.operators.timeline.averages import GAUSS_POINTS, Breaks, Quadrature, with_jumps

# Ages that differ by less than this share of the oldest are one.
SAME_AGE = 1e-11
# Of many phases, so many are worked out at a time.
BLOCK = 256


@dataclass(frozen=True, eq=False)
class Cells:
    """The hosts in each slot, as (phases, slots): they stand for `width` of age, which is 0 in an empty slot.

    Their ages run from `lower` to `upper`. A last axis holds those at a step's start and end, or at an instant.
    """

    lower: Array
    upper: Array
    width: Array

    @classmethod
    def between(cls, edges: Array) -> "Cells":
        return cls(edges[None, :-1, None], edges[None, 1:, None], np.diff(edges)[None])

    def at(self, phases: Any) -> "Cells":
        return self if len(self.width) == 1 else Cells(self.lower[phases], self.upper[phases], self.width[phases])

    def mean(self, edges: Array, values: Array) -> Array:
        """(phases, slots, columns), of functions of age that are (bins, columns). No difference can turn a sign."""
        first = np.clip(np.searchsorted(edges, self.lower, "right") - 1, 0, len(values) - 1)
        last = np.clip(np.searchsorted(edges, self.upper, "left") - 1, first, len(values) - 1)
        running = np.cumsum(np.vstack([0 * values[0], np.diff(edges)[:, None] * values]), axis=0)
        head = np.where(last > first, edges[first + 1], self.upper) - self.lower
        tail = np.where(last > first, self.upper - edges[last], 0)
        middle = running[last] - running[np.minimum(first + 1, last)]
        integrals = head[..., None] * values[first] + middle + tail[..., None] * values[last]
        return integrals.sum(axis=2) / (self.upper - self.lower).sum(axis=2)[..., None]

    def shares_in(self, edges: Array) -> Array:
        """(phases, slots, bins)"""
        lower, upper = self.lower[..., None], self.upper[..., None]
        overlaps = (np.minimum(upper, edges[1:]) - np.maximum(lower, edges[:-1])).clip(0).sum(axis=2)
        overlaps[overlaps < SAME_AGE * (upper - lower).sum(axis=2)] = 0
        return ratio(overlaps, overlaps.sum(axis=2, keepdims=True))

    @cached_property
    def middle(self) -> Array:
        lengths = self.upper - self.lower
        return (lengths * (self.lower + self.upper)).sum(axis=2) / (2 * lengths.sum(axis=2))


class When:
    """Steps between those `edges`, or just instants. With a `period`, rates are read in the first one."""

    def __init__(self, edges: Any, breaks: Breaks | None = None, period: float | None = None) -> None:
        """Without `breaks`, the edges are the instants."""
        edges = np.atleast_1d(np.asarray(edges, float))
        self.quadrature = Quadrature.at(edges) if breaks is None else breaks.between(edges)
        self.points = self.quadrature.points % period if period else self.quadrature.points

    def __len__(self) -> int:
        return len(self.quadrature)

    def mean(self, function: Callable[[Array], Array]) -> Array:
        """The `points` run down the first axis of what the function returns."""
        values = function(self.points)
        return self.quadrature.means(values, -values.ndim)


class NumberedSteps(When):
    """The steps with those `numbers`, which open at those times and last so long; without `breaks`, their openings."""

    def __init__(self, numbers: Array, starts: Array, dt: float, breaks: Breaks | None = None) -> None:
        self.quadrature = Quadrature.at(starts) if breaks is None else breaks.over(starts, starts + dt)
        self.numbers, self.points = numbers, self.quadrature.points


class OneOf(When):
    """One of some `steps`, for all of which the means are then worked out together."""

    def __init__(self, steps: NumberedSteps, index: int) -> None:
        self.steps, self.index = steps, index

    @cached_property
    def quadrature(self) -> Quadrature:  # type: ignore[override]
        return self.steps.quadrature[self.index : self.index + 1]

    @cached_property
    def points(self) -> Array:  # type: ignore[override]
        return self.quadrature.points

    def __len__(self) -> int:
        return 1


class Means:
    """Of formulas without symbols, as (phases, slots, nodes), with length 1 on any axis that they do not vary along."""

    def __init__(self, cells: Cells, sites: Sites | None, breaks: Breaks) -> None:
        self.cells, self._sites, self._breaks = cells, sites, breaks
        self._kept: dict[Formula, Array] = {}
        self._ahead: dict[Formula, tuple[NumberedSteps, Array]] = {}
        self._blocks: dict[int, Means] = {}

    def for_program(self, program: Program, when: When, phases: Any) -> dict[Any, Array]:
        return {each: self(each, when, phases) for each in program.known}

    def __call__(self, formula: Formula, when: When, phases: Any) -> Array:
        """`phases` picks those of the cells, one for each of the times."""
        if isinstance(when, OneOf) and "t" in formula.variables and "x" not in formula.variables:
            if formula not in self._ahead or self._ahead[formula][0] is not when.steps:
                steps = when.steps
                self._ahead[formula] = steps, self._mean(formula, steps, steps.numbers % len(self.cells.width))
            means = self._ahead[formula][1]
            return means if len(means) == 1 else means[when.index : when.index + 1]
        by_phase = "a" in formula.variables and len(self.cells.width) > 1
        if "t" in formula.variables or (by_phase and "x" in formula.variables):
            return self._mean(formula, when, phases)
        if by_phase and len(self.cells.width) > 4 * BLOCK and isinstance(phases, list) and len(phases) == 1:
            # A run may end long before its cohorts have aged by one step.
            block, phase = divmod(phases[0], BLOCK)
            if block not in self._blocks:
                self._blocks[block] = Means(
                    self.cells.at(slice(block * BLOCK, (block + 1) * BLOCK)), self._sites, self._breaks
                )
            return self._blocks[block](formula, when, [phase])
        if formula not in self._kept:
            self._kept[formula] = self._mean(formula, when, phases)
        return self._kept[formula][phases] if by_phase else self._kept[formula]

    def _mean(self, formula: Formula, when: When, phases: Any) -> Array:
        if formula.variables == {"a"}:
            ages = self._edges[:-1] + np.diff(self._edges) * GAUSS_POINTS[:, None]
            values = self._at_points(formula, a=ages[:, :, None, None]).mean(axis=0)
            # What is not finite here stands in a branch that is not taken, or the rate would have been refused.
            values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), (ages.shape[1], 1))
            return self.cells.mean(self._edges, values)
        if len(formula.variables) > 1 and _is_linear(formula):
            return OPERATIONS[formula.operation](*(self(each, when, phases) for each in formula.arguments))
        if "a" not in formula.variables:
            return when.mean(lambda times: self._at_points(formula, t=times[:, None, None, None]))
        return when.mean(partial(self._in_age, formula, self.cells.at(phases).at(when.quadrature.owners)))

    def _in_age(self, formula: Formula, cells: Cells, times: Array) -> Array:
        """At each of the times, on the cells of that time or on the same ones throughout."""
        times = times if "t" in formula.variables or len(cells.width) > 1 else times[:1]
        lower, upper = (np.broadcast_to(each, (len(times), *each.shape[1:])) for each in (cells.lower, cells.upper))
        ages = self._breaks.over(lower.ravel(), upper.ravel(), gauss=lower.shape[2] == 1)
        at = {"a": ages.points, "t": times[ages.owners // lower[0].size]}
        values = self._at_points(formula, **{name: each[:, None, None, None] for name, each in at.items()})[:, 0]
        means = ages.means(np.broadcast_to(values, (len(ages.points), values.shape[1])), -2).reshape(*lower.shape, -1)
        lengths = (upper - lower)[..., None]
        return np.where(lengths > 0, lengths * means, 0).sum(axis=2) / lengths.sum(axis=2)

    def _at_points(self, formula: Formula, **at: Array) -> Array:
        values = np.asarray(evaluate(formula, lambda leaf: leaf.detail.unchecked(self._sites, **at)), float)
        return values.reshape((1,) * (4 - values.ndim) + values.shape)[..., 0]

    @cached_property
    def _edges(self) -> Array:
        edges = np.union1d(self.cells.lower, self.cells.upper)
        return with_jumps(edges, self._breaks.edges, 1e-6 * np.median(np.diff(edges)))


def _is_linear(formula: Formula) -> bool:
    """Whether its mean is that operation on the means of its arguments, to second order."""
    if formula.operation == "divide":
        return formula.arguments[1].variables <= {"x"}
    if formula.operation == "multiply":
        return not (formula.arguments[0].variables & formula.arguments[1].variables) - {"x"}
    return formula.operation in ("add", "subtract")
