"""Commuters, who spend part of their time in other regions and come home: a residence-time model on a mesh.

With `C_ij` commuters from region i to j, `N_i` residents, and a share σ of the time away, there are present

    u + σ (arriving · visitors(u) − leaving · u)

and a resident meets `s + σ · leaving · (destinations(s) − s)`. Both couplings go from the nodes to the regions, over
the pairs, and back, so their cost is that of the nodes plus the pairs. Neither depends on σ.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, digest, ratio
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.maps.map import Map, version_of
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import host_weights
from fem_epi.data.tables.origin_destination import KEYS, CommuterKeys, OriginDestinationTable
from fem_epi.mesh.extents import NodeCells
from fem_epi.mesh.mesh import Mesh
from fem_epi.operators.coupling.coupling import Coupling, Identity, Reach

if TYPE_CHECKING:
    from fem_epi.kernels.sparse_products import SparseChain
    from fem_epi.operators.space import Space

# Left off every count, so that round-off cannot take more than all the time of a region that is always away.
SPARE = 1e-13
KEPT_TABLES = 4


def commuter_table(given: Any, key: str) -> OriginDestinationTable:
    """From the value of `visits`. A fit or a sweep declares its model many times, and reads the file once."""
    with blame(key):
        if not isinstance(given, Mapping):
            raise InputError('must be a table, as in { table = "commuters.csv", share = 0.4 }')
        refuse_unknown(given, (*KEYS, "share"), key)
        if "table" not in given:
            raise InputError('is missing; name the file of commuters, as in table = "commuters.csv"', f"{key}.table")
        if "share" not in given:
            raise InputError(
                "is missing; give the part of its time that a commuter is away, such as 0.4", f"{key}.share"
            )
        keys = CommuterKeys.of(given, key)
    with blame(f"{key}.table"):
        path = Path(given["table"]).absolute()
        return _read(path, version_of(path), keys)


@lru_cache(KEPT_TABLES)
def _read(path: Path, version: object, keys: CommuterKeys) -> OriginDestinationTable:
    return OriginDestinationTable(path, keys)


@dataclass(frozen=True)
class Route:
    """`scatter @ pairs @ gather`: a mean over other regions. At the nodes that it has none for, it changes nothing.

    All are stored region by region, since a product is four times slower by the short, uneven rows of the nodes.
    """

    gather: sparse.sparray
    pairs: sparse.sparray
    scatter: sparse.sparray
    unreached: Array

    def __call__(self, values: Array) -> Array:
        found = self.scatter @ (self.pairs @ (self.gather @ values))
        found[self.unreached] += values[self.unreached]
        return found

    def fill(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        """The same for some rows of nodes, by a compiled loop, as each stage of a step needs it."""
        self._chain.multiply(sources, targets)
        for target, source in zip(targets, sources, strict=True) if len(self.unreached) else ():
            target[self.unreached] += source[self.unreached]

    @cached_property
    def _chain(self) -> "SparseChain":
        # A model is declared without loading the compiler.
        from fem_epi.kernels.sparse_products import SparseChain

        return SparseChain(self.gather, self.pairs, self.scatter)

    def transposed(self) -> "Route":
        return Route(self.scatter.T, self.pairs.T, self.gather.T, self.unreached)


class Travel:
    """The commuters of one mesh. `weights` is (regions, nodes), and gives the integral over each region.

    `leaving` and `arriving` are the commuters at each node for each of its residents, and `away` those of each region.
    """

    def __init__(self, counts: sparse.csr_array, weights: sparse.csr_array, mass: Array, density: Array) -> None:
        self.residents = weights @ density
        per_resident = sparse.diags_array(ratio(np.ones(1), self.residents))
        counts, to_nodes = counts * (1 - SPARE), sparse.diags_array(1 / mass) @ weights.T
        outward, inward = sparse.csr_array(per_resident @ counts), sparse.csr_array(per_resident @ counts.T)
        self.away = outward.sum(axis=1)
        self.leaving, self.arriving = to_nodes @ self.away, to_nodes @ inward.sum(axis=1)

        def route(gather: Any, pairs: sparse.csr_array, scale: Array | float, whole: Array) -> Route:
            scatter = sparse.diags_array(ratio(scale * np.ones(1), whole)) @ to_nodes
            return Route(_by_rows(gather), _by_rows(pairs), _by_rows(scatter.T).T, np.flatnonzero(whole == 0))

        self.visitors = route(per_resident @ weights, inward, density, self.arriving)
        self.destinations = route(per_resident @ weights @ sparse.diags_array(density), outward, 1.0, self.leaving)


def _by_rows(matrix: Any) -> sparse.csr_array:
    """With short indices in order, which a product reads fastest."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    return sparse.csr_array(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


class Visits:
    """The commuters of a population with that `density`, which is scaled to `size` if there is one.

    `visitors` takes a density to that of those who come, and keeps ρ. `destinations` takes a value at each place to
    its mean over where the commuters of each place go.
    """

    def __init__(
        self, table: OriginDestinationTable, key: str, density: Coefficient | None, size: float | None
    ) -> None:
        self.key, self._table, self._density, self._size = key, table, density, size
        self._travels, self._notes = WeakKeyDictionary[Any, Travel](), set[str]()
        self.visitors, self.destinations = _Journeys(self, "visitors"), _Journeys(self, "destinations")
        self.leaving, self.arriving = (
            Coefficient("commuters", key, "x", {"commuters": _PerResident(self, way)})
            for way in ("leaving", "arriving")
        )

    def on(self, sites: Sites) -> Travel:
        if (place := sites.moved_cells or sites.mesh) not in self._travels:
            with blame(f"{self.key}.table"):
                self._travels[place] = self._travel(sites.mesh, sites.moved_cells)
        return self._travels[place]

    def require_time(self, sites: Sites, share: float) -> None:
        """Refuses a share with which the residents of some region would be away for more than all their time."""
        travel = self.on(sites)
        if share * max(travel.away.max(), travel.leaving.max()) > 1 + SPARE / 2:
            worst = int(travel.away.argmax())
            name, residents, away = list(sites.mesh.regions)[worst], travel.residents[worst], travel.away[worst]
            raise InputError(
                f"the region {name!r} has {residents:.6g} residents, but {away * residents:.6g} commuters who are away "
                f"for {share:.3g} of their time, which is more time than there is; lower the share, or give a density "
                "or a population that counts people as the table does",
                self.key,
            )

    def notes(self) -> list[str]:
        """Warnings about the table, once it has met a mesh."""
        return sorted(f"{self._table.path.name}: {note}" for note in self._notes)

    def _travel(self, mesh: Mesh, moved: NodeCells | None) -> Travel:
        if not mesh.regions:
            cure = "give a mesh that has some, such as an outline with a feature for each"
            raise InputError(f"goes between regions, and there are none; {cure}", self.key)
        commuters, cells = self._table.between(list(mesh.regions), _properties(mesh)), moved or NodeCells(mesh)
        self._notes |= commuters.notes
        density = np.ones(len(mesh.points)) * (self._density(Sites.over(cells))[:, 0] if self._density else 1.0)
        density *= self._size / (cells.mass @ density) if self._size and density.any() else 1.0
        counts = commuters.counts
        travel = Travel(counts, host_weights(mesh, self._density, moved), cells.mass, density)
        for k in np.flatnonzero((travel.residents == 0) & (counts.sum(axis=0) + counts.sum(axis=1) > 0))[:1]:
            raise InputError(
                f"has commuters to or from {list(mesh.regions)[k]!r}, where nobody lives; visitors spread over a "
                "region as its residents do, so give it some density, or take it out of the table"
            )
        return travel


def _properties(mesh: Mesh) -> dict[str, list[tuple[str, int]]]:
    """Each property of the features that could name them: its values, with the number of the region that has each."""
    features, numbers, found = mesh._features, {name: k for k, name in enumerate(mesh.regions)}, {}
    if features is None or not set(features.names) <= set(numbers):
        return {}
    for name in (*features.numbers, *features.words):
        with suppress(InputError):
            labels = list(zip(features.labels(name), map(numbers.__getitem__, features.names), strict=True))
            if all(label for label, _ in labels) and len(dict(labels)) == len(set(labels)):
                found[name] = labels
    return found


@dataclass(frozen=True, eq=False)
class _PerResident(Map):
    visits: Visits
    way: str

    def on(self, sites: Sites) -> Array:
        return sites.from_nodes(getattr(self.visits.on(sites), self.way))

    def notes(self) -> list[str]:
        return self.visits.notes()


class _Journeys(Reach):
    def __init__(self, visits: Visits, way: str) -> None:
        self._visits, self._way, self.key = visits, way, visits.key

    def on(self, space: "Space") -> Coupling:
        return Identity(space) if space.is_one_place else _AlongRoute(space, self._route(space))

    def fingerprint(self, space: "Space") -> str:
        route = self._route(space)
        return digest(route.gather.data, route.pairs.data, route.scatter.data)

    def _route(self, space: "Space") -> Route:
        route: Route = getattr(self._visits.on(space.sites), self._way)
        return route


class _AlongRoute(Coupling):
    def __init__(self, space: "Space", route: Route) -> None:
        super().__init__(space)
        self._route = route

    def __call__(self, values: Array) -> Array:
        return self._route(values)

    def fill(self, targets: Sequence[Array], sources: Sequence[Array]) -> None:
        self._route.fill(targets, sources)

    def transposed(self, values: Array) -> Array:
        return self._back(values)

    def approximate_inverse(self) -> None:
        """Any sparse one would fill a factor in. Left out, it costs a Krylov method at most a step for each region."""

    @cached_property
    def _back(self) -> Route:
        return self._route.transposed()
