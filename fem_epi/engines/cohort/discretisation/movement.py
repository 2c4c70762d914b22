"""Movement for half a step or a whole one, of hosts whose way of moving may depend on their compartment and age."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells
from fem_epi.kernels.movement.row_steps import Substeps
from fem_epi.kernels.movement.series import Series
from fem_epi.kernels.movement.stencils import Stencils, patches_of
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.operators.transport.heat import MOST_BIAS
from fem_epi.operators.transport.movement import Movement
from fem_epi.operators.transport.rows import as_matrix, as_series, row_step, without_long_leaps
from fem_epi.operators.transport.transport import Propagator, Transport
from fem_epi.solvers.options import Numerics

# A step as a matrix of stencils is quicker than as a series, but to find it takes time as the square of the nodes. That
# pays up to the first number of nodes; and up to the second where the rows are so few that they leave a series' lanes
# idle, or where a few small cells give it more terms than that.
DENSE_NODES, MOST_STENCIL_NODES, FEW_ROWS, MANY_TERMS = 600, 3000, 16, 12
# A mesh is uneven if hosts leave some node so many times as fast as they leave most.
UNEVEN = 2
# The kinds times the square of the nodes, beyond which it never does.
STENCIL_ENTRIES = 2e7
# Threads share the rows of a state of more entries than this.
SHARED = 200_000
# A step is cut short for this share of the accuracy, or for this multiple of a tolerance that the user gave.
OF_ACCURACY, OF_TOLERANCE = 0.1, 10
STILL = -1
# The phases over which a movement that follows time is averaged, for a preconditioner.
PHASES = (np.arange(8) + 0.5) / 8
# The steps that are kept ready may have about so many nodes in all.
KEPT_NODES = 2_000_000


class MovementKinds:
    """The `distinct` movements, each with what it takes to put it on the mesh.

    `kinds` gives a compartment's in each interval of age. One that follows time has another kind `during` each step.
    """

    def __init__(self, model: FlowSystem, place: Place, edges: Array, breaks: Breaks) -> None:
        self._model, self._place, self._edges, self._breaks = model, place, edges, breaks
        self.distinct: list[tuple[Movement, dict[str, Any]]] = []
        self._numbers: dict[Any, int] = {}
        self._in_steps: WeakKeyDictionary[When, dict[int, int]] = WeakKeyDictionary()
        alike = {name: each.within(place.space) if place.space else each for name, each in model.movements.items()}
        found = {each: self._kinds(each) for each in dict.fromkeys(alike.values())}
        self.kinds = {name: found[each] for name, each in alike.items()}
        self.is_timed = any(each.depends_on("t") for each, _ in self.distinct)

    def transport(self, kind: int, backwards: bool = False) -> Transport:
        """Of that kind. Backwards it is the adjoint, for sums over the nodes with their masses."""
        place = self._place
        assert place.space is not None
        if kind == STILL:
            transport = Transport.still(place.mass, place.density)
        else:
            movement, at = self.distinct[kind]
            transport = movement.on(place.space, place.density, **at)
        return transport.of_shares.adjoint if backwards else transport

    def during(self, kinds: Array, when: When, steps: Array | int = 0) -> Array:
        """What those kinds are in those `steps` of `when`, against which they broadcast."""
        if not self.is_timed:
            return kinds
        pairs = kinds * len(when) + np.mod(steps, len(when))
        distinct, places = np.unique(pairs, return_inverse=True)
        known = self._in_steps.setdefault(when, {})
        for pair in set(distinct.tolist()) - set(known):
            known[pair] = self._in_step(pair // len(when), pair % len(when), when)
        return np.array([known[pair] for pair in distinct.tolist()], int)[places].reshape(pairs.shape)

    def _in_step(self, kind: int, step: int, when: When) -> int:
        if kind == STILL or not self.distinct[kind][0].depends_on("t"):
            return kind
        (movement, at), space, quadrature = self.distinct[kind], self._place.space, when.quadrature
        assert space is not None
        chosen = quadrature.owners == step
        times, shares, age = when.points[chosen], quadrature.shares[chosen], {"a": at.get("a", 0.0)}
        identity = (movement, at["keeps_boundary"], *shares.round(12))
        identity += tuple(movement.signature(space, t=time, **age) for time in times)
        return self._number(identity, movement, at | {"during": (times, shares)})

    def _number(self, identity: Any, movement: Movement, at: dict[str, Any]) -> int:
        if identity not in self._numbers:
            self._numbers[identity] = len(self.distinct)
            self.distinct.append((movement, at))
        return self._numbers[identity]

    def _kinds(self, movement: Movement) -> Array:
        """A rate of age alone takes its mean over each interval, and any other its value in the middle."""
        place, middles = self._place, (self._edges[:-1] + self._edges[1:]) / 2
        if place.space is None or place.space.is_one_place or movement.is_still:
            return np.full(len(middles), STILL)
        rates, common = movement.rates, dict[str, Any](keeps_boundary=movement.feels_boundary)
        means = {name: self._means(rate, middles) for name, rate in rates.items() if rate.variables <= {"a"}}
        is_mixed = any(each.variables > {"a"} for each in rates.values())
        if is_timed := movement.depends_on("t"):
            common["during"] = PHASES * (self._model.period or 0.0), np.full(len(PHASES), 1 / len(PHASES))
        # Movements of two compartments that differ only by the keys of equal rates are one kind.
        others = (type(movement), *(None if name in means else value for name, value in vars(movement).items()))
        kinds, here = [], dict[Any, Movement]()
        for interval in range(len(middles) if movement.depends_on("a") else 1):
            values = {name: each[interval] for name, each in means.items()}
            identity, at = (
                (*others, movement.feels_boundary, *values.values()),
                {"a": middles[interval]} if is_mixed else {},
            )
            if identity not in here:
                constants: dict[str, Any] = {name: rates[name].as_constant(value) for name, value in values.items()}
                here[identity] = replace(movement, **constants)
            found = here[identity]
            if is_mixed:
                identity = (*identity, interval if is_timed else found.signature(place.space, **at))
            kinds.append(self._number(identity, found, common | at))
        return np.broadcast_to(kinds, len(middles))

    def _means(self, rate: Coefficient, middles: Array) -> list[float]:
        rate(a=middles[None])
        means = Means(Cells.between(self._edges), None, self._breaks)(self._model.formula(rate), When(0), slice(None))
        return [float(f"{mean:.13g}") for mean in np.broadcast_to(means.ravel(), len(middles))]


def _on_rows(step: Propagator, rows: Array, cells: Array) -> None:
    step(columns := rows[cells[:, 0]].T)
    rows[cells[:, 0]] = columns.T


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
        self._stencils, self._shared = cache(self._make_stencils), cache(self._make_shared)
        # A run through movement that never repeats meets new kinds at every step.
        kept = lru_cache(max(8 * len(self._kinds), KEPT_NODES // len(place)))
        self._step, self._transport = kept(self._make_step), lru_cache(8)(movements.transport)
        self._leaps = kept(lambda kind, backwards: self._transport(kind, backwards).leap_step(dt / 4))
        self._has_leaps = any(each.jumps for each, _ in movements.distinct)

    def routine(self, rows: Array, kind: int, halves: int, backwards: bool = False) -> Callable[[Array], None]:
        """For a `Schedule`, on (rows, nodes) in place. The first index of a cell is the number of a row."""
        if self._movements.distinct[kind][0].jumps:
            return self._with_leaps(rows, kind, halves, backwards)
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

    def _with_leaps(self, rows: Array, kind: int, halves: int, backwards: bool) -> Callable[[Array], None]:
        """Each half step is split again, with the leaps on either side of the rest."""
        transport = self._transport(kind, backwards)
        if transport.local.is_still:
            leap = transport.leap_step(halves * self._dt / 2)
            return lambda cells: _on_rows(leap, rows, cells)
        leap, local = self._leaps(kind, backwards), self._step(kind, 1, backwards).on(rows)

        def move(cells: Array) -> None:
            for _ in range(halves):
                _on_rows(leap, rows, cells)
                local(cells)
                _on_rows(leap, rows, cells)

        return move

    def _takes_stencils(self, rows: int) -> bool:
        nodes = len(self._place)
        if self._has_leaps or nodes > MOST_STENCIL_NODES or len(self._movements.distinct) * nodes**2 > STENCIL_ENTRIES:
            return False
        return nodes <= DENSE_NODES or rows <= FEW_ROWS or self._is_stiff

    @cached_property
    def _is_stiff(self) -> bool:
        steps = (self._step(kind, 1, False) for kind in self._kinds)
        return any(
            isinstance(each, Substeps) or (each.terms.max() > MANY_TERMS and not self._suits_series(kind))
            for kind, each in enumerate(steps)
        )

    def _suits_series(self, kind: int) -> bool:
        """Even a long one: if each phase would need its own stencils, or a gentle drift is on an even plane mesh.

        There a long series means that all hosts go far, and stencils are wide.
        """
        if self._movements.is_timed:
            return True
        transport = self._transport(kind, False)
        is_even = transport.fastest < UNEVEN * np.median(transport.leaving_rates)
        return bool(is_even and self._space.mesh.dimension == 2 and 0 < transport.fluxes.bias() <= MOST_BIAS)

    @cached_property
    def _patches(self) -> Array:
        return patches_of(self._space.mesh.points)

    def _make_step(self, kind: int, halves: int, backwards: bool) -> Series | Substeps:
        return row_step(self._transport(kind, backwards).local, halves * self._dt / 2, *self._limits)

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
