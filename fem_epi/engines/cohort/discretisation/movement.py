"""Movement for half a step or a whole one, of hosts whose way of moving may depend on their compartment and age."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, digest
from fem_epi.core.threads import in_parallel
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.kernels.compiler import width_for, workspace
from fem_epi.kernels.heat_step import HeatStep
from fem_epi.kernels.products import Panels, Product
from fem_epi.kernels.rows import diffuse_rows, diffuse_rows_unequally
from fem_epi.models.compartments import Compartments
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.operators.transport.heat import AFFORDABLE, _poisson
from fem_epi.operators.transport.movement import Movement
from fem_epi.operators.transport.transport import ACCURACY, Transport

# On a mesh this small a step is quickest as one dense matrix, while the matrices of all ages fit in so many bytes.
DENSE_NODES, DENSE_BYTES = 250, 200e6
WIDTHS = (4, 8)
STILL = -1
# The rows are None if they are all there are.
Groups = list[tuple[int | Array, Array | None]]


class Diffusions:
    """The `distinct` movements, each with its age; `kinds` gives a compartment's in each interval of age."""

    def __init__(self, model: Compartments, place: Place, edges: Array, breaks: Breaks) -> None:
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
        if place.space is None or movement.is_still:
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


class CohortMovement:
    """The steps are made when first needed. `horizon` is the time in which the state changes."""

    def __init__(self, movements: Diffusions, place: Place, dt: float, horizon: float) -> None:
        assert place.space is not None
        self._movements, self._place, self._dt, self._horizon = movements, place, dt, horizon
        self._space, self._fixed = place.space, np.flatnonzero(place.space.fixed)
        self._nodes = np.flatnonzero(~place.space.fixed & (place.density > 0)).astype(np.uint32)
        self._is_dense = len(place) <= DENSE_NODES and 16 * len(place) ** 2 * len(movements.distinct) <= DENSE_BYTES
        # A step is on u/ρ. Its adjoint, for sums over the nodes with their masses, is on λ itself.
        density = place.density[self._nodes]
        self._scales = {False: (1 / density, density), True: (np.ones(len(density)),) * 2}
        self._heat, self._matrix = cache(self._make_heat), cache(self._make_matrix)
        self._panels = cache(lambda *key: Panels(self._matrix(*key)))
        self._series = cache(self._make_series)

    def __call__(
        self, rows: Array, kind: int | Array, halves: int, backwards: bool = False, chosen: Array | None = None
    ) -> None:
        """On (rows, nodes) or the `chosen` rows, in place."""
        if self._is_dense:
            part = slice(None) if chosen is None else chosen
            rows[part] = rows[part] @ self._matrix(int(kind), halves, backwards)
        else:
            self._diffuse(rows, kind, halves, backwards, np.arange(len(rows)) if chosen is None else chosen)

    def routine(self, rows: Array, kind: int, halves: int, backwards: bool = False) -> Callable[[Array], None]:
        """For a `Schedule`. The first index of a cell is the number of a row."""
        if self._is_dense:
            return Product(rows, self._panels(kind, halves, backwards))
        return lambda cells: self._diffuse(rows, kind, halves, backwards, cells[:, 0])

    def groups(self, kinds: Array, rows: Array) -> Groups:
        """Those rows, in the sets that one call can move: each with its kind, or with the kinds of its rows."""
        moving = kinds != STILL
        if self._is_dense and moving.all() and not np.ptp(kinds):
            # The few empty rows cost less to move than the others do to pick out.
            return [(int(kinds.flat[0]), None)]
        if not self._is_dense and (series := self._series(1, False)) and len(np.unique(kinds[moving])) > 1:
            order = np.argsort(series[1][kinds[moving], 0], kind="stable")
            return [(kinds[moving][order], rows[moving][order])]
        return [(kind, rows[kinds == kind]) for kind in np.unique(kinds[moving]).tolist()]

    def _diffuse(self, rows: Array, kind: int | Array, halves: int, backwards: bool, chosen: Array) -> None:
        if len(self._nodes):
            series, chosen = self._series(halves, backwards), chosen.astype(np.uint32)
            step = series[0] if series else self._heat(int(kind), halves, backwards)
            weights = series[1][np.broadcast_to(kind, len(chosen))] if series else None
            arguments = (step, self._nodes, *self._scales[backwards], rows)

            def on_block(block: slice) -> None:
                width = width_for(len(chosen[block]), WIDTHS)
                work = workspace(width * (3 * len(self._nodes) + 1))
                if weights is None:
                    diffuse_rows[width](*arguments, chosen[block], work)
                else:
                    diffuse_rows_unequally[width](*arguments, chosen[block], weights[block], work)

            blocks = [slice(first, first + WIDTHS[-1]) for first in range(0, len(chosen), WIDTHS[-1])]
            in_parallel(on_block, blocks, len(chosen) * len(self._nodes))
        if len(self._fixed):
            rows[np.ix_(chosen, self._fixed)] = 0

    def _make_series(self, halves: int, backwards: bool) -> tuple[HeatStep, Array] | None:
        """Where the kinds differ by a factor alone: one matrix for all, and each kind's weights."""
        multiples = [found for each, _ in self._movements.distinct if (found := each.as_multiple(self._space))]
        if not 1 < len(multiples) == len(self._movements.distinct) or not len(self._nodes):
            return None
        factors, span = np.array([factor for factor, _ in multiples]), halves * self._dt / 2
        if len({type(unit) for _, unit in multiples}) > 1:
            return None
        unit = multiples[0][1].on(self._space, self._place.density)
        operator = unit.operator()
        means = span * factors * (operator.stiffness.diagonal() / operator.mass).max()
        if not 0 < means.max() < AFFORDABLE - 1:
            return None
        each = [_poisson(mean, ACCURACY) for mean in means]
        weights = np.zeros((len(each), max(map(len, each))))
        for row, terms in zip(weights, each, strict=True):
            row[: len(terms)] = terms
        # The matrix of a series is the same for any span.
        return (unit.adjoint if backwards else unit).heat(span * factors.max(), self._horizon).step, weights

    def _make_heat(self, kind: int, halves: int, backwards: bool) -> HeatStep:
        return self._movements.transport(kind, backwards).heat(halves * self._dt / 2, self._horizon).step

    def _make_matrix(self, kind: int, halves: int, backwards: bool) -> Array:
        if halves == 2:
            return self._matrix(kind, 1, backwards) @ self._matrix(kind, 1, backwards)
        matrix = np.eye(len(self._place))
        self._diffuse(matrix, kind, 1, backwards, np.arange(len(matrix)))
        return matrix
