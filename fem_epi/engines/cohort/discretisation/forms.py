"""What a sum makes of its parts once they are gathered over age: ratios, factors of place, and couplings in space."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import OPERATIONS, Formula, evaluate, in_order, symbol, total
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.cohort.discretisation.cells import When
from fem_epi.models.compartments.system import Spread, SumPart, pieces_of
from fem_epi.operators.space import Space

# Arrays that broadcast to (phases, rank, nodes), by the `SumPart`, `Spread` or `Change` that each stands for.
Values = dict[Any, Any]
# Stands for the whole form.
WHOLE = "whole"


@dataclass(frozen=True)
class Change:
    """A small change in a part."""

    part: SumPart


@dataclass(frozen=True)
class FormSlopes:
    """A form linearised by those `members`. For each `Spread` and then the `WHOLE`, `rows` has its integrand's slopes.

    `shapes` are those of the pieces. It is false if the members change nothing.
    """

    members: list[str]
    rows: dict[Any, Values]
    shapes: dict[Any, tuple[int, ...]]

    def __bool__(self) -> bool:
        return bool(self.rows)


class Form:
    """On a mesh, or without a `space` in one well-mixed place. Its factors are their means over the times `when`."""

    def __init__(self, form: Formula, space: Space | None, sites: Sites | None) -> None:
        self.form, self._sites, self._when = form, sites, When(0)
        self._coupling = cache(lambda reach: reach.on(space) if space else None)
        self._order, self._pieces = cache(lambda formula: in_order([formula], _is_leaf)), cache(pieces_of)
        self._factors, self._timed, self._phases = dict[Formula, Array](), dict[Formula, Array](), slice(None)

    def during(self, when: When, phases: Any = slice(None)) -> "Form":
        other = copy(self)
        other._when, other._phases, other._timed = when, phases, {}
        return other

    def at(self, phases: Any) -> "Form":
        return self.during(self._when, phases)

    def __call__(self, parts: Values) -> Array:
        return self._value(self.form, self._with_spreads(self.form, parts))

    def slopes(self, parts: Values, members: Collection[str], of_change: bool = False) -> FormSlopes:
        """In that state. With `of_change` they are those of its linearisation on each `Change` among the parts."""
        form = _tangent(self.form) if of_change else self.form
        values, pieces = self._with_spreads(form, parts), self._pieces(form)
        moving: set[Any] = {
            each for each in pieces if isinstance(each, SumPart) and not set(each.of).isdisjoint(members)
        }
        rows: dict[Any, Values] = {}
        for name, formula in [*((each, each.integrand) for each in pieces if isinstance(each, Spread)), (WHOLE, form)]:
            read = (each for each in pieces if each in moving and each in formula.symbols)
            slopes = {each: self._value(derivative(formula, each), values) for each in read}
            if slopes := {each: slope for each, slope in slopes.items() if slope.any()}:
                rows[name] = slopes
                moving.add(name)
        needed = {WHOLE}
        for name in (each for each in reversed(rows) if each in needed):
            needed |= set(rows[name])
        shapes = {each: np.shape(values[each]) for each in pieces} | {WHOLE: self._value(form, values).shape}
        return FormSlopes(list(members), {name: row for name, row in rows.items() if name in needed}, shapes)

    def change(self, slopes: FormSlopes, parts: Values) -> Array:
        """From the changes in the parts."""
        values = dict(parts)
        for name, row in slopes.rows.items():
            found = sum(slope * values[each] for each, slope in row.items())
            values[name] = found if name == WHOLE else self._coupled(name, found)
        return np.asarray(values[WHOLE] if slopes else np.zeros(slopes.shapes[WHOLE]))

    def adjoint(self, slopes: FormSlopes, of_whole: Array | float, mass: Array) -> dict[SumPart, Array]:
        """The transpose of `change`, for sums over the nodes with their masses."""
        found: Values = {WHOLE: np.broadcast_to(of_whole, slopes.shapes[WHOLE])}
        for name, row in reversed(slopes.rows.items()):
            adjoint = found[name] if name == WHOLE else self._coupled(name, found[name], mass)
            for each, slope in row.items():
                term = slope * adjoint
                # A total with no weight divides all the bands.
                found[each] = found.get(each, 0.0) + (
                    term if slopes.shapes[each][1] > 1 else term.sum(1, keepdims=True)
                )
        return {each: adjoint for each, adjoint in found.items() if isinstance(each, SumPart)}

    def _with_spreads(self, form: Formula, parts: Values) -> Values:
        values = dict(parts)
        for each in (each for each in self._pieces(form) if isinstance(each, Spread)):
            values[each] = self._coupled(each, self._value(each.integrand, values))
        return values

    def _value(self, formula: Formula, pieces: Mapping[Any, Array]) -> Array:
        values: dict[Formula, Array] = {}
        for each in self._order(formula):
            if each.operation == "symbol":
                values[each] = pieces[each.detail]
            elif not each.symbols:
                values[each] = self._factor(each)
            else:
                values[each] = OPERATIONS[each.operation](*map(values.__getitem__, each.arguments))
        return values[formula]

    def _factor(self, formula: Formula) -> Array:
        def at(times: Array) -> Array:
            values = evaluate(formula, lambda leaf: leaf.detail.unchecked(self._sites, t=times[:, None, None]))
            return np.reshape(values, (1,) * (3 - np.ndim(values)) + np.shape(values)).transpose(0, 2, 1)

        is_timed = "t" in formula.variables
        kept = self._timed if is_timed else self._factors
        if formula not in kept:
            found = self._when.mean(at) if is_timed else at(np.zeros(1))
            kept[formula] = found[self._phases] if len(found) > 1 else found
        return kept[formula]

    def _coupled(self, spread: Spread, totals: Any, weights: Array | None = None) -> Array:
        """What the totals come to in space; with `weights` on the nodes, the adjoint of that."""
        if (coupling := self._coupling(spread.reach)) is None:
            return np.asarray(totals)
        columns = np.ascontiguousarray(totals.reshape(-1, totals.shape[-1]).T)
        columns = coupling(columns) if weights is None else coupling.adjoint(columns, weights)
        return np.ascontiguousarray(columns.T).reshape(totals.shape)


def _is_leaf(formula: Formula) -> bool:
    return not formula.symbols


def _tangent(formula: Formula) -> Formula:
    """Its change, as a form in the parts and the `Change` in each."""
    read = [each.detail for each in in_order([formula], _is_leaf) if each.operation == "symbol"]
    changes = [
        Change(each) if isinstance(each, SumPart) else Spread(each.reach, _tangent(each.integrand)) for each in read
    ]
    return total(derivative(formula, each) * symbol(change) for each, change in zip(read, changes, strict=True))
