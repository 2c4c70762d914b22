"""Where the hosts' density jumps within a cell, most of them live, and meet, on its denser side."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import Sites
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import OWN_ENTRY, Coefficient
from fem_epi.mesh.extents import NodeCells
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.overlay import census_weights, region_weights
from fem_epi.mesh.overlay import density as counted_density


def for_each_host(rates: Iterable[Coefficient], density: Coefficient | None, local: Iterable[str] = ()) -> None:
    """Has the rates averaged over the hosts of a cell. Their `local` variables are in proportion to the density."""
    for rate in rates if density and density.switches else ():
        rate.hosts, rate.local = density, frozenset(local) & rate.variables


def even_rate(value: float, key: str, density: Coefficient | None) -> Coefficient:
    """A number, as a rate for each of those hosts."""
    rate = Coefficient(value, key, "", {})
    for_each_host([rate], density)
    return rate


def host_weights(
    mesh: Mesh, density: Coefficient | None, moved: NodeCells | None = None, groups: Sequence[str] | None = None
) -> sparse.csr_array:
    """(regions, nodes). Where hosts follow a census, a node is shared among the regions as its people are, so that a
    town smaller than a cell keeps its count. Otherwise it is shared by area. `groups` is as for `region_weights`.
    """
    counts = _census(mesh, density)
    return region_weights(mesh, moved, groups) if counts is None else census_weights(mesh, counts, moved, groups)


def _census(mesh: Mesh, density: Coefficient | None) -> Array | None:
    maps = [each for each in density.data.values() if isinstance(each, Map)] if density else []
    counts = [found for each in maps if (found := each.census(mesh)) is not None]
    return counts[0] if len(counts) == 1 else None


def initial_share(given: Any, key: str, allowed: str, data: Data, density: Coefficient | None) -> Coefficient:
    """A share of the hosts of that density. By area, a town smaller than a cell would lose most of its seed."""
    share = Coefficient(given, key, allowed, data, (0, 1))
    maps = {name: _OverPeople(each, density) for name, each in share.data.items() if isinstance(each, Map)}
    if maps and density:
        share = Coefficient(maps.get(OWN_ENTRY, given), key, allowed, {**data, **maps}, (0, 1))
    for_each_host([share], density)
    return share


@dataclass(frozen=True)
class _OverPeople(Map):
    """Values by region, averaged over the people of a census where the density follows one."""

    values: Map
    density: Coefficient | None

    def on(self, sites: Sites) -> Array:
        by_area, mesh = self.values.on(sites), sites.mesh
        if (counts := _census(mesh, self.density)) is None or (values := self.values.by_feature(mesh)) is None:
            return by_area
        some, everyone = (sites.from_counts(counted_density(mesh, each)) for each in (values * counts, counts))
        # Only round-off could take a mean past the values.
        return np.where(everyone > 0, ratio(some, everyone).clip(values.min(), values.max()), by_area)

    def notes(self) -> list[str]:
        return self.values.notes()

    def compared_by(self, signs: set[str]) -> None:
        self.values.compared_by(signs)


class _OfDensity(Coefficient):
    def __init__(self, density: Coefficient) -> None:
        self.density = density
        super().__init__(density.given, density.key, "x", density.data)


class Pairs(_OfDensity):
    """The square of the density, over which a rate of mass action is averaged."""

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        return self.density.at_points(sites, **at) ** 2


class Inhabited(_OfDensity):
    """1 where hosts live. Births are averaged over that land, and count on its share of the cell."""

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        return np.ones((1, 1)) if sites is None else 1.0 * (self.density.at_points(sites, **at) > 0)


class Crowding(_OfDensity):
    """The density over its mean in the cell. Its own mean over the hosts is Lloyd's patchiness."""

    def __init__(self, hosts: Coefficient) -> None:
        super().__init__(hosts.density if isinstance(hosts, Inhabited) else hosts)
        self.hosts = hosts

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        if sites is None or not set(at) & set(self.names):
            return np.ones((1, 1))
        return ratio(self.density.at_points(sites, **at), self.density.unchecked(sites))
