"""Linear systems over a period, and their adjoints."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, number, symbol, total
from fem_epi.engines.ageless.discretisation.formulas import Nonlocal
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
    reactions, names = piece.reactions, piece.reactions.fields
    nonlocal_fields = reactions.fields_of(species)[len(species) :]
    plain = {(k, reactions.sources[k]): number(1) for k in nonlocal_fields if k not in reactions.formed}
    slopes = {place[:: -1 if adjoint else 1]: slope for place, slope in {**partials, **plain}.items()}

    def row(field: int) -> Formula:
        return total(slope * small(names[by]) for (k, by), slope in slopes.items() if k == field)

    convolutions: dict[Any, Nonlocal] = {
        ("small", names[k]): (partial(piece.adjoint_convolution, k) if adjoint else piece.convolutions[k], row(k))
        for k in nonlocal_fields[:: -1 if adjoint else 1]
    }
    change = list(map(row, species))
    if sources:
        change = [each + symbol(FACTOR) * source for each, source in zip(change, sources, strict=True)]
    unknowns = [("small", names[k]) for k in species]
    return ReactionEquations(species, unknowns, change, given, [FACTOR], convolutions, adjoint)
