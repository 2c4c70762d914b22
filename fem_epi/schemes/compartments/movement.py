"""Movement for half a step or a whole one, of hosts whose diffusion may depend on their compartment and age."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.fem.diffusion import Diffusion
from fem_epi.models.compartments import Compartments
from fem_epi.schemes.compartments.cells import Cells, Means, When
from fem_epi.schemes.compartments.place import Place

# On a mesh this small a step is quickest as one dense matrix, while the matrices of all ages fit in so many bytes.
DENSE_NODES, DENSE_BYTES = 250, 200e6
# The rows that are turned into the lanes of a diffusion step at one time.
ROWS = 64
STILL = -1


class Diffusions:
    """The distinct `coefficients`, each with its age; `kinds` gives a compartment's in each interval of age."""

    def __init__(self, model: Compartments, place: Place, edges: Array, jumps: Sequence[float]) -> None:
        self.coefficients: list[tuple[Coefficient, dict[str, float]]] = []
        self._numbers: dict[Any, int] = {}
        found = {
            rate: self._kinds(model, rate, place, edges, jumps) for rate in dict.fromkeys(model.diffusions.values())
        }
        self.kinds = {name: found[rate] for name, rate in model.diffusions.items()}

    def _kinds(
        self, model: Compartments, rate: Coefficient, place: Place, edges: Array, jumps: Sequence[float]
    ) -> Array:
        middles = (edges[:-1] + edges[1:]) / 2
        if place.space is None or rate.constant == 0:
            return np.full(len(middles), STILL)
        if not rate.depends_on("x"):
            rate(a=middles[None])
            means = Means(Cells.between(edges), None, jumps)(model.formula(rate), When(0), slice(None)).ravel()
            kinds = [self._number(k, k, rate.key) for k in (float(f"{mean:.13g}") for mean in means)]
        elif rate.depends_on("a"):
            sites = Sites(place.space.mesh, place.space.edges)
            kinds = [self._number(hash(rate(sites, a=age).tobytes()), rate, rate.key, a=age) for age in middles]
        else:
            kinds = [self._number(rate, rate, rate.key)]
        return np.broadcast_to(kinds, len(middles))

    def _number(self, identity: Any, rate: Coefficient | float, key: str, **at: float) -> int:
        if identity not in self._numbers:
            self._numbers[identity] = len(self.coefficients)
            self.coefficients.append((rate if isinstance(rate, Coefficient) else Coefficient(rate, key, "", {}), at))
        return self._numbers[identity]


class Movement:
    """The steps are made when first needed. `horizon` is the time in which the state changes."""

    def __init__(self, diffusions: Diffusions, place: Place, dt: float, horizon: float) -> None:
        self._coefficients, self._place, self._dt, self._horizon = diffusions.coefficients, place, dt, horizon
        self._is_dense = len(place) <= DENSE_NODES and 16 * len(place) ** 2 * len(self._coefficients) <= DENSE_BYTES
        self._steps: dict[tuple[int, int], Any] = {}

    def __call__(
        self, rows: Array, kind: int, halves: int, backwards: bool = False, chosen: Array | None = None
    ) -> None:
        """On (rows, nodes) or the `chosen` rows, in place. The adjoint is the step of `ρ λ`."""
        if kind == STILL:
            return
        step, density = self._step(kind, halves), self._place.density
        if backwards:
            rows *= density
        if self._is_dense:
            part = slice(None) if chosen is None else chosen
            rows[part] = rows[part] @ step
        else:
            for first in range(0, len(rows if chosen is None else chosen), ROWS):
                part = slice(first, first + ROWS) if chosen is None else chosen[first : first + ROWS]
                lanes = np.ascontiguousarray(rows[part].T)
                step(lanes)
                rows[part] = lanes.T
        if backwards:
            rows[:] = ratio(rows, density)

    def _step(self, kind: int, halves: int) -> Any:
        if (kind, halves) not in self._steps:
            if self._is_dense and halves == 2:
                self._steps[kind, 2] = self._step(kind, 1) @ self._step(kind, 1)
                return self._steps[kind, 2]
            (coefficient, at), place = self._coefficients[kind], self._place
            assert place.space is not None
            density = place.density if np.ptp(place.density) else None
            self._steps[kind, halves] = Diffusion(
                place.space, coefficient, halves * self._dt / 2, self._horizon, density, **at
            )
            if self._is_dense:
                matrix = np.eye(len(place))
                self._steps[kind, 1](matrix)
                self._steps[kind, 1] = np.ascontiguousarray(matrix.T)
        return self._steps[kind, halves]
