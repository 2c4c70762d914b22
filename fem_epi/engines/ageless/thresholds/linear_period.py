"""Linear systems over a period, and their adjoints."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.engines.ageless.discretisation.formulas import OnNodes
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.splitting import Instructions, ReactionEquations, Splitting
from fem_epi.engines.ageless.states.cycle import PeriodSteps

# The constant of a linear system: the share of the new infections that count, or of a source.
FACTOR = ("factor",)
# A pass is scaled back at least this often, and before its fastest rate could change it by exp(this).
RESCALINGS, RANGE = 4, 50.0


def small(name: Any) -> Formula:
    """The disturbance of a field."""
    return symbol(("small", name))


class LinearPeriod:
    """The system whose Jacobian has those `partials`, or its adjoint, plus `FACTOR` times the `sources`.

    They may read the fields that are `given`, whose values are (reactions or 1, fields, nodes).
    """

    def __init__(
        self,
        piece: Piece,
        species: Sequence[int],
        partials: Mapping[tuple[int, int], Formula],
        seasons: PeriodSteps,
        rate: float,
        given: tuple[Sequence[Any], Array],
        adjoint: bool = False,
        sources: Sequence[Formula] = (),
    ) -> None:
        names, values = given
        equations = _equations(piece, species, partials, names, adjoint, sources)
        self._splitting, self._seasons, self._adjoint = Splitting(piece, equations, None), seasons, adjoint
        self._loaded, self._loads, self._log = None, None, 0.0
        if len(values) > 1:
            self._loaded = np.ascontiguousarray(values)
            self._loads = (np.cumsum([each.kind == "react" for each in seasons.operations]) - 1).tolist()
        else:
            self._splitting.given[:] = values[0]
        # Nothing checks a linear pass, so its Euler steps are kept non-negative from the start.
        needed = seasons.refinement * math.ceil(rate * seasons.period / seasons.count / 2)
        self._substeps = max(seasons.substeps, needed)
        seasons.divisions.update({self._substeps} - {seasons.substeps})
        count = len(seasons.operations)
        self._stride = 0 if sources else max(1, int(count / max(RESCALINGS, rate * seasons.period / RANGE)))
        self._plan = self._planned(lambda number: None)

    def __call__(self, values: Array, factor: float, plan: Instructions | None = None) -> tuple[Array, float]:
        """The image is the array times the exponential of the number."""
        splitting = self._splitting
        splitting.state[:], splitting.constants[:], self._log = values, factor, 0.0
        splitting.run(plan or self._plan, False, self._loaded)
        return splitting.state.copy(), self._log

    def course(self, values: Array, factor: float, counts: Sequence[int] | None = None) -> tuple[Array, Array]:
        """Likewise after each of those counts of operations from phase 0, by default all."""
        last = len(self._seasons.operations)
        rows = {count: row for row, count in enumerate(range(last + 1) if counts is None else counts)}
        states, logs = np.empty((len(rows), *values.shape)), np.zeros(len(rows))
        states[:] = values

        def record(row: int) -> None:
            states[row], logs[row] = self._splitting.state, self._log

        def action(number: int) -> Callable[[], None] | None:
            count = number + (not self._adjoint)
            return partial(record, rows[count]) if count in rows else None

        self(values, factor, self._planned(action))
        return states, logs

    def _planned(self, action: Callable[[int], Callable[[], None] | None]) -> Instructions:
        def after(number: int) -> Callable[[], None] | None:
            then = action(number)
            return partial(self._rescale, then) if self._stride and number % self._stride == 0 else then

        return self._splitting.plan(self._seasons.operations, self._substeps, after, self._loads)

    def _rescale(self, then: Callable[[], None] | None) -> None:
        if 0 < (size := float(np.abs(self._splitting.state).max())) < math.inf:
            self._splitting.state /= size
            self._log += math.log(size)
        if then:
            then()


def _equations(
    piece: Piece,
    species: Sequence[int],
    partials: Mapping[tuple[int, int], Formula],
    given: Sequence[Any],
    adjoint: bool,
    sources: Sequence[Formula],
) -> ReactionEquations:
    names, origins = piece.reactions.fields, piece.reactions.sources
    nonlocal_fields = piece.reactions.fields_of(species)[len(species) :]
    unknowns = [("small", names[k]) for k in species]

    def gathered(field: int) -> Formula:
        return total(slope * small(names[k]) for (k, by), slope in partials.items() if by == field)

    def convolve(field: int, rows: Array, time: float) -> Array:
        return piece.convolutions[field](rows[species.index(origins[field])])

    def adjoint_convolution(field: int, values: OnNodes, rows: Array, time: float) -> Array:
        return piece.adjoint_convolution(field, values(rows, time)[0])

    if adjoint:
        change = [gathered(k) + total(small(names[f]) for f in nonlocal_fields if origins[f] == k) for k in species]
        rows = [*unknowns, *given, FACTOR]
        convolutions = [
            partial(adjoint_convolution, f, OnNodes([gathered(f)], rows, piece.sites)) for f in nonlocal_fields
        ]
    else:
        change = [total(slope * small(names[by]) for (row, by), slope in partials.items() if row == k) for k in species]
        convolutions = [partial(convolve, f) for f in nonlocal_fields]
    if sources:
        change = [each + symbol(FACTOR) * source for each, source in zip(change, sources, strict=True)]
    by_name = {("small", names[f]): each for f, each in zip(nonlocal_fields, convolutions, strict=True)}
    return ReactionEquations(species, unknowns, change, given, [FACTOR], by_name, adjoint)
