"""Boundary conditions: which hosts are held at 0, and through which facets they leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.data.expressions.expression import shown
from fem_epi.data.maps.sites import Sites
from fem_epi.data.settings import not_negative
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys

# Each condition as a Robin rate. That of "outflow" is only a mark, since the drift sets it.
DIRICHLET, CARRIED_OUT = np.inf, -1.0
RATES = {"no-flux": 0.0, "dirichlet": DIRICHLET, "outflow": CARRIED_OUT}


@dataclass(frozen=True, eq=False)
class Conditions:
    """The nodes that are `fixed` at 0, the Robin `outflow` of each node, and the facets that a drift may leave by."""

    fixed: Array
    outflow: Array
    outlets: Array

    @classmethod
    def on(cls, mesh: Mesh, boundary: Any, names: Sequence[str] = ()) -> "Conditions":
        """For hosts that go by those `names`, the narrowest first. Where boundaries overlap, the shorter one counts."""
        conditions = _by_boundary(boundary)
        default = _rate(conditions.pop("default", "no-flux"), names, 0.0)
        for name in conditions:
            if name not in mesh.boundaries:
                raise InputError(f"the mesh has no boundary {name!r}; {suggest(name, [*mesh.boundaries, 'default'])}")
        named = sorted(conditions, key=lambda name: len(mesh.boundaries[name]))
        parts = [(mesh.boundaries[name], _rate(conditions[name], names, default)) for name in named]
        parts.append((mesh.outer_facets, default))
        facets = np.vstack([part for part, _ in parts])
        first = np.unique(facet_keys(facets), return_index=True)[1]
        facets, rates = facets[first], np.concatenate([np.full(len(part), rate) for part, rate in parts])[first]
        nodes, robin = len(mesh.points), np.where(rates < DIRICHLET, np.maximum(rates, 0), 0.0)
        if mesh.dimension == 2:
            robin = robin * np.linalg.norm(np.subtract(*mesh.points[facets.T]), axis=1) / 2
        outflow = np.bincount(facets.ravel(), np.repeat(robin, mesh.dimension), nodes)
        return cls(np.isin(np.arange(nodes), facets[rates == DIRICHLET]), outflow, facets[rates == CARRIED_OUT])


def names_in(boundary: Any) -> dict[str, str]:
    """The compartments and populations that have a condition of their own, each with a key that gives one."""
    tables = {place: each for place, each in _by_boundary(boundary).items() if _is_table(each)}
    return {str(name): f"mesh.boundary.{place}" for place, each in tables.items() for name in each if name != "default"}


def chosen(table: Mapping[str, Any], names: Sequence[str], otherwise: Any) -> Any:
    """The entry of the first of the `names` that has one, or else the default."""
    return next((table[name] for name in (*names, "default") if name in table), otherwise)


def outward_normals(mesh: Mesh, facets: Array) -> tuple[Sites, Array]:
    """The middles of those facets, and their normals, each as long as its facet. An inner one has none."""
    sides = cell_facets(mesh.cells)
    keys, first, count = np.unique(facet_keys(sides), return_index=True, return_counts=True)
    found, sites = np.searchsorted(keys, facet_keys(facets)).clip(max=len(keys) - 1), Sites(mesh, facets)
    outwards = sites.points - mesh.points[mesh.cells[first[found] // mesh.cells.shape[1]]].mean(axis=1)
    normals = np.ones((len(facets), 1))
    if mesh.dimension == 2:
        normals = np.subtract(*mesh.points[facets.T])[:, ::-1] * [1, -1]
    return sites, normals * (np.sign((normals * outwards).sum(axis=1)) * (count[found] == 1))[:, None]


def _by_boundary(boundary: Any) -> dict[str, Any]:
    if not isinstance(boundary, Mapping) or set(boundary) == {"robin"}:
        return {"default": boundary}
    return {name if isinstance(name, str) else _tag(name): condition for name, condition in boundary.items()}


def _tag(name: Any) -> str:
    """A boundary may be named by its number."""
    return str(name) if isinstance(name, np.generic) else shown(name)


def _is_table(condition: Any) -> bool:
    """By compartment or population: it holds conditions, where Robin's holds a number."""
    values = condition.values() if isinstance(condition, Mapping) else ()
    return any(isinstance(each, Mapping) or (isinstance(each, str) and each in RATES) for each in values)


def _rate(condition: Any, names: Sequence[str], otherwise: float) -> float:
    if _is_table(condition):
        return float(chosen({name: _plain_rate(each) for name, each in condition.items()}, names, otherwise))
    return _plain_rate(condition)


def _plain_rate(condition: Any) -> float:
    if isinstance(condition, Mapping) and set(condition) == {"robin"}:
        return not_negative(condition["robin"], "", {})
    if isinstance(condition, Mapping) and "robin" not in condition:
        # A table whose every entry has a slip.
        condition = next(
            (each for each in condition.values() if isinstance(each, str) and each not in RATES), condition
        )
    if not isinstance(condition, str) or condition not in RATES:
        name = shown(condition)
        raise InputError(f"{name} is not a boundary condition; {suggest(name, [*RATES, '{ robin = r }'])}")
    return RATES[condition]
