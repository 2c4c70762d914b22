"""Movement for half a step or a whole one, of hosts whose way of moving may depend on their compartment and age."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, digest
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells
from fem_epi.kernels.movement.row_steps import Substeps
from fem_epi.kernels.movement.series import Series
from fem_epi.kernels.movement.stencils import Stencils, patches_of
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.operators.transport.movement import Movement
from fem_epi.operators.transport.rows import as_matrix, as_series, row_step, without_long_leaps
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.options import Numerics

# A step as a matrix of stencils is quicker than as a series, but to find it takes time as the square of the nodes. That
# pays up to the first number of nodes; and up to the second where the rows are so few that they leave a series' lanes
# idle, or where a few small cells give it more terms than that.
DENSE_NODES, MOST_STENCIL_NODES, FEW_ROWS, MANY_TERMS = 600, 3000, 16, 12
# The kinds times the square of the nodes, beyond which it never does.
STENCIL_ENTRIES = 2e7
# Threads share the rows of a state of more entries than this.
SHARED = 200_000
# A step is cut short for this share of the accuracy, or for this multiple of a tolerance that the user gave.
OF_ACCURACY, OF_TOLERANCE = 0.1, 10
STILL = -1


class MovementKinds:
    """The `distinct` movements, each with its age; `kinds` gives a compartment's in each interval of age."""

    def __init__(self, model: FlowSystem, place: Place, edges: Array, breaks: Breaks) -> None:
        self._model, self._place, self._edges, self._breaks = model, place, edges, breaks
        self.distinct: list[tuple[Movement, dict[str, float]]] = []
        self._numbers: dict[Any, int] = {}
        found = {each: self._kinds(each) for each in dict.fromkeys(model.movements.values())}
        self.kinds = {name: found[each] for name, each in model.movements.items()}

    def transport(self, kind: int, backwards: bool = False) -> Transport:
        """Of that kind. Backwards it is the adjoint, for sums over the nodes with their masses."""
        place = self._place
        assert place.space is not None
        if kind == STILL:
            transport = Transport.still(place.mass, place.density)
        else:
            movement, at = self.distinct[kind]
            transport = movement.on(place.space, place.density, True, **at)
        return transport.of_shares.adjoint if backwards else transport

    def _kinds(self, movement: Movement) -> Array:
        """A rate of age alone takes its mean over each interval, and one of age and place its value in the middle."""
        place, middles = self._place, (self._edges[:-1] + self._edges[1:]) / 2
        if place.space is None or place.space.is_one_place or movement.is_still:
            return np.full(len(middles), STILL)
        rates = movement.rates
        means = {name: self._means(rate, middles) for name, rate in rates.items() if not rate.depends_on("x")}
        is_mixed = any(each.depends_on("x") and each.depends_on("a") for each in rates.values())
        # Movements of two compartments that differ only by the keys of equal rates are one kind.
        others = (type(movement), *(None if name in means else value for name, value in vars(movement).items()))
        kinds = []
        for interval in range(len(middles) if movement.depends_on("a") else 1):
            values = {name: each[interval] for name, each in means.items()}
            identity, at = (*others, *values.values()), {"a": middles[interval]} if is_mixed else {}
            if is_mixed or identity not in self._numbers:
                here = replace(movement, **{name: rates[name].as_constant(value) for name, value in values.items()})
            if is_mixed:
                fluxes = here.fluxes(place.space, place.density, **at)
                identity = (digest(fluxes.forward, fluxes.backward, fluxes.outflow),)
            if identity not in self._numbers:
                self._numbers[identity] = len(self.distinct)
                self.distinct.append((here, at))
            kinds.append(self._numbers[identity])
        return np.broadcast_to(kinds, len(middles))

    def _means(self, rate: Coefficient, middles: Array) -> list[float]:
        rate(a=middles[None])
        means = Means(Cells.between(self._edges), None, self._breaks)(self._model.formula(rate), When(0), slice(None))
        return [float(f"{mean:.13g}") for mean in np.broadcast_to(means.ravel(), len(middles))]


def _for_threads(routine: Callable[[Array], None], rows: Array) -> Callable[[Array], None]:
    """A schedule calls one without a table from Python, where threads can share the rows."""
    return routine if rows.size <= SHARED else lambda cells: routine(cells)


def movement_tolerance(numerics: Numerics) -> float:
    """The error that a step of movement may leave in the modes that the mesh resolves."""
    asked = OF_TOLERANCE * numerics.tolerance if "tolerance" in numerics.given else np.inf
    return float(min(OF_ACCURACY * numerics.accuracy, asked))


class CohortMovement:
    """The steps are made when first needed. `horizon` is the time in which the state changes."""

    def __init__(self, movements: MovementKinds, place: Place, dt: float, horizon: float, tolerance: float) -> None:
        assert place.space is not None
        self._movements, self._place, self._space = movements, place, place.space
        self._dt, self._limits, self._kinds = dt, (horizon, tolerance), range(len(movements.distinct))
        self._stencils, self._step, self._shared = (
            cache(self._make_stencils),
            cache(self._make_step),
            cache(self._make_shared),
        )

    def routine(self, rows: Array, kind: int, halves: int, backwards: bool = False) -> Callable[[Array], None]:
        """For a `Schedule`, on (rows, nodes) in place. The first index of a cell is the number of a row."""
        found: Callable[[Array], None]
        if self._takes_stencils(len(rows)):
            found = self._stencils(kind, halves, backwards).on(rows)
        elif shared := self._shared(halves, backwards):
            found = shared.on(rows, kind)
        else:
            found = self._step(kind, halves, backwards).on(rows)
        return _for_threads(found, rows)

    def half_step(self, rows: Array, chosen: Array, kinds: Array, backwards: bool = False) -> Schedule:
        """Of the `chosen` rows, each of which has its kind."""
        chosen, kinds = chosen[kinds != STILL], kinds[kinds != STILL]
        if len(kinds) and not self._takes_stencils(len(rows)) and (shared := self._shared(1, backwards)):
            # Rows side by side take as many terms as the longest series among them.
            order = np.argsort(shared.terms[kinds], kind="stable")
            parts = [(_for_threads(shared.on(rows), rows), as_cells(chosen[order], kinds[order]))]
        else:
            distinct = np.unique(kinds).tolist()
            parts = [(self.routine(rows, kind, 1, backwards), as_cells(chosen[kinds == kind])) for kind in distinct]
        return Schedule([Calls(each, np.zeros(len(cells), int), cells) for each, cells in parts], rows.shape[1])

    def _takes_stencils(self, rows: int) -> bool:
        nodes = len(self._place)
        if nodes > MOST_STENCIL_NODES or len(self._kinds) * nodes**2 > STENCIL_ENTRIES:
            return False
        return nodes <= DENSE_NODES or rows <= FEW_ROWS or self._is_stiff

    @cached_property
    def _is_stiff(self) -> bool:
        steps = (self._step(kind, 1, False) for kind in self._kinds)
        return any(isinstance(each, Substeps) or each.terms.max() > MANY_TERMS for each in steps)

    @cached_property
    def _patches(self) -> Array:
        return patches_of(self._space.mesh.points)

    def _make_step(self, kind: int, halves: int, backwards: bool) -> Series | Substeps:
        return row_step(self._movements.transport(kind, backwards), halves * self._dt / 2, *self._limits)

    def _make_shared(self, halves: int, backwards: bool) -> Series | None:
        """Where the kinds differ by a factor alone: one matrix for all, with each kind's weights."""
        multiples = [found for each, _ in self._movements.distinct if (found := each.as_multiple(self._space))]
        if not 1 < len(multiples) == len(self._kinds) or len({type(unit) for _, unit in multiples}) > 1:
            return None
        unit = multiples[0][1].on(self._space, self._place.density)
        spans = [factor * halves * self._dt / 2 for factor, _ in multiples]
        return as_series(unit.of_shares.adjoint if backwards else unit, spans, *self._limits)

    def _make_stencils(self, kind: int, halves: int, backwards: bool) -> Stencils:
        transport, points, mass = self._movements.transport(kind), self._space.mesh.points, self._place.mass
        horizon, tolerance = self._limits
        matrix = as_matrix(transport, self._dt / 2, horizon, halves)
        matrix = without_long_leaps(matrix, transport, points, self._patches, tolerance)
        return Stencils(matrix.T * mass / mass[:, None] if backwards else matrix, self._patches)
