"""Which values a map shows."""

from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.canvas import from_neighbours
from fem_epi.plots.choices import TIME_COLOURS, Choices, Scale
from fem_epi.plots.labels import time_label
from fem_epi.results.contents import Contents
from fem_epi.results.exports import result_field
from fem_epi.results.frames import frame_at, frame_times, is_cycle, mesh_of, period_of, with_hosts
from fem_epi.results.units import SENSITIVITY, Units


class Shown(NamedTuple):
    """`name` is empty for a user's own array."""

    name: str
    values: Array
    title: str


def field_name(result: Contents, field: Any) -> str:
    if field is None:
        return result_field(result)
    if not isinstance(field, str):
        raise InputError("only a map takes an array; give the name of a field", "field")
    if field not in result.fields:
        raise InputError(f"the result has no field {field!r}; {suggest(field, result.fields)}")
    return field


def shown_values(fields: dict[str, Array], name: str, mesh: Mesh) -> Array:
    """Prevalence has no value where there are no hosts. Next to hosts, as on a Dirichlet boundary, it takes theirs."""
    if (known := with_hosts(fields, name)) is None:
        return fields[name]
    values = from_neighbours(np.where(known, fields[name], np.nan), mesh)
    # A corner may touch nothing but the boundary.
    rim = np.isin(np.arange(len(values)), mesh.outer_facets)
    return np.where(rim, from_neighbours(values, mesh), values)


def chosen_field(result: Contents, choices: Choices) -> Shown:
    """Without a time: the end of a run, or the mean over a cycle."""
    mesh = mesh_of(result)
    if not isinstance(choices.field, str | None):
        if choices.time is not None:
            raise InputError("has no effect on an array; leave it out, or give the name of a field", "time")
        return Shown("", _at_nodes(choices.field, mesh), "")
    name = field_name(result, choices.field)
    if choices.time is None and is_cycle(result):
        gaps = np.diff(frame_times(result), append=period_of(result))
        weights = (gaps + np.roll(gaps, 1)) / (2 * gaps.sum())
        parts = (
            weight * shown_values(each.fields, name, mesh) for weight, each in zip(weights, result.frames, strict=True)
        )
        # A sensitivity is already that of the whole period.
        title = "" if name.startswith(SENSITIVITY) else "mean over the period"
        return Shown(name, np.asarray(sum(parts)), title)
    frame = result.frames[-1] if choices.time is None else frame_at(result, choices.time)
    title = time_label(frame.time, Units.of(result)) if result.task == "evolve" or is_cycle(result) else ""
    return Shown(name, shown_values(frame.fields, name, mesh), title)


def scale_of(name: str, values: Array, choices: Choices) -> Scale:
    if name == "arrival_time":
        return choices.scale(values, TIME_COLOURS, from_zero=True)
    return choices.scale(values, signed=name.startswith(SENSITIVITY))


def _at_nodes(given: Any, mesh: Mesh) -> Array:
    try:
        values = np.ma.filled(np.ma.asarray(given).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError("must be the name of a field, or a real number for each node", "field") from None
    if values.shape != (len(mesh.points),):
        raise InputError(
            f"has the shape {values.shape}; give one value for each of the {len(mesh.points)} nodes", "field"
        )
    return np.where(np.isfinite(values), values, np.nan)
