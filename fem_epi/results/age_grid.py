"""The whole age structure for ParaView, with age as the last coordinate.

A state offers it by `age_fields`, the names of its arrays of densities as (times, ages, nodes), with their `times`.
They are values at `ages`, or means between the `age_edges`. Those keys end in the name of any population but the
hosts.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.populations import HOSTS, of_population
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.folder import Folder
from fem_epi.results.vtk import Collection, Frame

# The ages of the layers of points; those layers that cells join to the next; and the values, layer by layer.
Layers = tuple[Array, Array, Iterable[Frame]]


def has_age_grid(state: Mapping[str, Array]) -> bool:
    return bool(with_ages(state))


def with_ages(state: Mapping[str, Array]) -> list[str]:
    """The populations whose densities by age it has."""
    others = [name.removeprefix("age_fields_") for name in state if name.startswith("age_fields_")]
    return [HOSTS] * bool(age_fields(state) or "cohorts" in state) + others


def age_fields(state: Mapping[str, Array], population: str = HOSTS) -> list[str]:
    if (key := of_population("age_fields", population)) in state:
        return state[key].tolist()
    return ["hosts", "infected"] if {"hosts", "infected", "ages", "times"} <= set(state) else []


def write_age_grid(folder: Folder, mesh: Mesh, state: Mapping[str, Array], last: Frame) -> None:
    """`last` is the result's last frame."""
    for name in with_ages(state):
        layers = _of_densities(state, name) if age_fields(state, name) else _of_cohorts(state, last)
        _write(folder, of_population("age_grid", name), mesh, layers)


def _write(folder: Folder, name: str, mesh: Mesh, layers: Layers) -> None:
    ages, joined, frames = layers
    points = np.column_stack([np.tile(mesh.points, (len(ages), 1)), np.repeat(ages, len(mesh.points))])
    kind, layer = _layer_of_cells(mesh)
    cells = (layer + len(mesh.points) * joined[:, None, None]).reshape(-1, 4)
    Collection(folder, name, points, kind, cells).extend(frames)


def _layer_of_cells(mesh: Mesh) -> tuple[str, Array]:
    """Quadrilaterals over a line, and tetrahedra over triangles: releases of VTK disagree on how a wedge turns."""
    nodes = len(mesh.points)
    if mesh.dimension == 1:
        left, right = np.take_along_axis(mesh.cells, np.argsort(mesh.points[mesh.cells, 0]), axis=1).T
        return "quad", np.column_stack([left, right, right + nodes, left + nodes])
    # With the corners in the order of their numbers, two prisms cut the face between them alike.
    lower = np.sort(mesh.cells)
    cells = np.hstack([lower, lower + nodes])[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4)
    corners = np.column_stack([np.tile(mesh.points, (2, 1)), np.repeat([0, 1], nodes)])[cells]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    return "tetra", np.where(inverted[:, None], cells[:, [1, 0, 2, 3]], cells)


def _of_densities(state: Mapping[str, Array], population: str) -> Layers:
    edges, points, hosts, infected, prevalence = (
        of_population(name, population) for name in ("age_edges", "ages", HOSTS, "infected", "prevalence")
    )
    banded, names = edges in state, age_fields(state, population)
    ages = np.repeat(state[edges], 2)[1:-1] if banded else state[points]

    def frame(step: int, time: Any) -> Frame:
        fields = {name: np.repeat(state[name][step], 1 + banded, axis=0).ravel() for name in names}
        if {hosts, infected} <= set(fields):
            fields.setdefault(prevalence, ratio(fields[infected], fields[hosts]))
        return Frame(step, float(time), fields)

    return ages, np.arange(0, len(ages) - 1, 1 + banded), (frame(*each) for each in enumerate(state["times"]))


def _of_cohorts(state: Mapping[str, Array], last: Frame) -> Layers:
    """Cohorts are numbers under hat functions. If the last one pools all that are older, it gets a band of its own."""
    ages, cohorts = state["ages"], state["cohorts"].transpose(0, 2, 1)
    step, oldest = ages[1], cohorts[:, -1:]
    densities = cohorts / step
    densities[:, 0] *= 2
    joined = np.arange(len(ages) - 1)
    # The field counts a pooled cohort whole, and one that stands at a finite max_age by half.
    if cohorts.sum() - last.fields["infected"].sum() < oldest.sum() / 4:
        # As long as the pool would last at the density before it, which is the mean stay if that falls exponentially.
        before = max(densities[:, -2].sum(), oldest.sum() / (100 * ages[-1]))
        start, width = ages[-1] - step / 2, max(step, oldest.sum() / before)
        ages = np.append(ages[:-1], [start, start, start + width])
        densities = np.concatenate([densities[:, :-1], densities[:, -2:-1], oldest / width, oldest / width], axis=1)
        joined = np.append(joined, len(ages) - 2)
    groups = densities.reshape(len(densities), -1)
    each = {f"infected_{number}": values for number, values in enumerate(groups, start=1) if len(groups) > 1}
    return ages, joined, [Frame(0, last.time, {"infected": groups.sum(axis=0), **each})]
