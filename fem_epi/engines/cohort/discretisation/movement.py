"""Movement for half a step or a whole one, of hosts whose diffusion may depend on their compartment and age."""

from functools import cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import in_parallel
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import even_rate
from fem_epi.engines.cohort.discretisation.cells import Cells, Means, When
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.kernels.compiler import width_for, workspace
from fem_epi.kernels.heat_step import HeatStep
from fem_epi.kernels.rows import diffuse_rows, diffuse_rows_unequally
from fem_epi.models.compartments import Compartments
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.operators.transport.diffusion import ACCURACY
from fem_epi.operators.transport.heat import AFFORDABLE, Heat, _poisson
from fem_epi.operators.transport.movement import movement

# On a mesh this small a step is quickest as one dense matrix, while the matrices of all ages fit in so many bytes.
DENSE_NODES, DENSE_BYTES = 250, 200e6
WIDTHS = (4, 8)
STILL = -1
# The rows are None if they are all there are.
Groups = list[tuple[int | Array, Array | None]]


class Diffusions:
    """The distinct `coefficients`, each with its age; `kinds` gives a compartment's in each interval of age."""

    def __init__(self, model: Compartments, place: Place, edges: Array, breaks: Breaks) -> None:
        self.coefficients: list[tuple[Coefficient, dict[str, float]]] = []
        self._numbers: dict[Any, int] = {}
        self._density = model.density
        found = {
            rate: self._kinds(model, rate, place, edges, breaks) for rate in dict.fromkeys(model.diffusions.values())
        }
        self.kinds = {name: found[rate] for name, rate in model.diffusions.items()}

    def _kinds(self, model: Compartments, rate: Coefficient, place: Place, edges: Array, breaks: Breaks) -> Array:
        middles = (edges[:-1] + edges[1:]) / 2
        if place.space is None or rate.constant == 0:
            return np.full(len(middles), STILL)
        if not rate.depends_on("x"):
            rate(a=middles[None])
            means = Means(Cells.between(edges), None, breaks)(model.formula(rate), When(0), slice(None)).ravel()
            kinds = [self._number(k, k, rate.key) for k in (float(f"{mean:.13g}") for mean in means)]
        elif rate.depends_on("a"):
            on_edges = place.space.conductances
            kinds = [self._number(hash(on_edges(rate, a=age).tobytes()), rate, rate.key, a=age) for age in middles]
        else:
            kinds = [self._number(rate, rate, rate.key)]
        return np.broadcast_to(kinds, len(middles))

    def _number(self, identity: Any, rate: Coefficient | float, key: str, **at: float) -> int:
        if identity not in self._numbers:
            self._numbers[identity] = len(self.coefficients)
            self.coefficients.append(
                (rate if isinstance(rate, Coefficient) else even_rate(rate, key, self._density), at)
            )
        return self._numbers[identity]


class Movement:
    """The steps are made when first needed. `horizon` is the time in which the state changes."""

    def __init__(self, diffusions: Diffusions, place: Place, dt: float, horizon: float) -> None:
        assert place.space is not None
        self._coefficients, self._place, self._dt, self._horizon = diffusions.coefficients, place, dt, horizon
        self._space, self._fixed = place.space, np.flatnonzero(place.space.fixed)
        self._nodes = np.flatnonzero(~place.space.fixed & (place.density > 0)).astype(np.uint32)
        self._is_dense = len(place) <= DENSE_NODES and 16 * len(place) ** 2 * len(self._coefficients) <= DENSE_BYTES
        # A step is on u/ρ. Its adjoint, for sums over the nodes with their masses, is the same step on λ itself.
        density = place.density[self._nodes]
        self._scales = {False: (1 / density, density), True: (np.ones(len(density)),) * 2}
        self._heat, self._matrix = cache(self._make_heat), cache(self._make_matrix)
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

    def groups(self, kinds: Array, rows: Array) -> Groups:
        """Those rows, in the sets that one call can move: each with its kind, or with the kinds of its rows."""
        moving = kinds != STILL
        if self._is_dense and moving.all() and not np.ptp(kinds):
            # The few empty rows cost less to move than the others do to pick out.
            return [(int(kinds.flat[0]), None)]
        if not self._is_dense and (series := self._series(1)) and len(np.unique(kinds[moving])) > 1:
            order = np.argsort(series[1][kinds[moving], 0], kind="stable")
            return [(kinds[moving][order], rows[moving][order])]
        return [(kind, rows[kinds == kind]) for kind in np.unique(kinds[moving]).tolist()]

    def _diffuse(self, rows: Array, kind: int | Array, halves: int, backwards: bool, chosen: Array) -> None:
        if len(self._nodes):
            series, chosen = self._series(halves), chosen.astype(np.uint32)
            step = series[0] if series else self._heat(int(kind), halves)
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

    def _make_series(self, halves: int) -> tuple[HeatStep, Array] | None:
        """Where the kinds differ by a factor alone: one matrix for all, and each kind's weights."""
        factors, space = [coefficient.constant for coefficient, _ in self._coefficients], self._space
        if len(factors) < 2 or None in factors or space.barriers or space.outflow.any() or not len(self._nodes):
            return None
        unit = even_rate(1.0, "", self._coefficients[0][0].hosts)
        operator, span = movement(space, unit, self._place.density).on(self._nodes), halves * self._dt / 2
        means = span * np.array(factors) * (operator.stiffness.diagonal() / operator.mass).max()
        if not 0 < means.max() < AFFORDABLE - 1:
            return None
        each = [_poisson(mean, ACCURACY) for mean in means]
        weights = np.zeros((len(each), max(map(len, each))))
        for row, terms in zip(weights, each, strict=True):
            row[: len(terms)] = terms
        # The matrix of a series is the same for any span.
        return Heat(operator, span * np.max(factors), self._horizon, ACCURACY).step, weights  # type: ignore[arg-type]

    def _make_heat(self, kind: int, halves: int) -> HeatStep:
        coefficient, at = self._coefficients[kind]
        operator = movement(self._space, coefficient, self._place.density, **at)
        operator = operator if len(self._nodes) == len(operator) else operator.on(self._nodes)
        return Heat(operator, halves * self._dt / 2, self._horizon, ACCURACY).step

    def _make_matrix(self, kind: int, halves: int, backwards: bool) -> Array:
        if halves == 2:
            return self._matrix(kind, 1, backwards) @ self._matrix(kind, 1, backwards)
        matrix = np.eye(len(self._place))
        self._diffuse(matrix, kind, 1, backwards, np.arange(len(matrix)))
        return matrix
