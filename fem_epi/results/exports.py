"""A result as the data sets of pyvista and xarray."""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.populations import HOSTS, of_population
from fem_epi.core.solution import Table
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.age_grid import age_fields, with_ages
from fem_epi.results.contents import Contents
from fem_epi.results.dates import DATE_COLUMNS
from fem_epi.results.frames import frame_at, frame_times, free_name, mesh_of
from fem_epi.results.units import Units

# The names of an array's dimensions, its values, and its attributes.
Variable = tuple[tuple[str, ...], Any, dict[str, str]]


def pyvista_set(result: Contents, time: Any) -> Any:
    grid = mesh_of(result).to_pyvista()
    frame = result.frames[-1 if result.task == "evolve" else 0] if time is None else frame_at(result, time)
    for name, values in frame.fields.items():
        grid.point_data[name] = np.array(values)
    grid.field_data["time"] = [frame.time]
    grid.set_active_scalars(result_field(result), preference="point")
    return grid


def result_field(result: Contents) -> str:
    """The one that tells most, which is shown unless another is asked for."""
    names, summary = list(result.fields), result.summary
    mode = "leading_mode" if result.task in ("threshold", "sensitivity") else None
    favourites = [mode, "prevalence", summary.get("tracked"), "infected"]
    return next((name for name in favourites if name in names), names[0] if names else "")


def data_frame(table: Table) -> Any:
    """Its columns of dates become pandas' own."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None

    dated = {name for each in DATE_COLUMNS.values() for name in each.values()}
    columns = {name: np.asarray(values) for name, values in table.items()}
    dates = {
        name: each.astype("datetime64[s]") for name, each in columns.items() if name in dated and each.dtype.kind == "U"
    }
    return pandas.DataFrame(columns | dates)


def xarray_set(result: Contents) -> Any:
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray; install it with: pip install xarray") from None

    mesh, units, times = mesh_of(result), Units.of(result), frame_times(result)
    coordinates = {"time": _variable(("time",), times, units.time), **_of_nodes(mesh, units)}
    if units.calendar:
        coordinates["date"] = _variable(("time",), units.calendar.stamps(times).astype("datetime64[ns]"))
    by_age = _by_age(result, times, units, coordinates)
    frames = [frame.fields for frame in result.frames]
    fields = {
        free_name(name, {"node", *coordinates, *by_age}): _variable(
            ("time", "node"), np.array([each[name] for each in frames]), units.of_field(name)
        )
        for name in frames[0]
    }
    # NetCDF holds only numbers and text as attributes.
    figures = {key: value for key, value in result.summary.items() if isinstance(value, str | int | float)}
    attributes = {key: int(value) if isinstance(value, bool) else value for key, value in figures.items()}
    return xarray.Dataset(fields | by_age, coordinates, attributes | {"warnings": "\n".join(result.warnings)})


def _variable(dimensions: tuple[str, ...], values: Any, unit: str = "") -> Variable:
    return dimensions, np.array(values), {"units": unit} if unit else {}


def _of_nodes(mesh: Mesh, units: Units) -> dict[str, Variable]:
    corners = mesh.dimension + 1
    mass = np.bincount(mesh.cells.ravel(), np.repeat(mesh.cell_areas / corners, corners), len(mesh.points))
    found = {name: _variable(("node",), each, units.length) for name, each in zip("xy", mesh.points.T, strict=False)}
    if mesh.placement.known:
        lon, lat = mesh.placement.to_crs(mesh.points).T
        found |= {"lon": _variable(("node",), lon, "degrees_east"), "lat": _variable(("node",), lat, "degrees_north")}
    return found | {"mass": _variable(("node",), mass, units.area)}


def _by_age(result: Contents, times: Array, units: Units, coordinates: dict[str, Variable]) -> dict[str, Variable]:
    """The full state. Adds the coordinates that it needs."""
    state = result.state if result.status != "interrupted" else {}
    found: dict[str, Variable] = {}
    for population in with_ages(state):
        age = of_population("age", population)
        for name in age_fields(state, population):
            values = state[name]
            # A run in time keeps its ages at the end alone.
            if result.task == "evolve":
                found[f"{name}_by_age"] = _variable((age, "node"), values[-1])
            elif len(values) == len(times):
                found[f"{name}_by_age"] = _variable(("time", age, "node"), values)
            else:
                found[f"{name}_by_age"] = _variable(("phase", age, "node"), values)
                coordinates["phase"] = _variable(("phase",), state["times"], units.time)
    if "cohorts" in state:
        found["cohorts"] = _variable(("group", "age", "node"), state["cohorts"].transpose(0, 2, 1))
    elif "infected_by_age" in state:
        found["infected_by_age"] = _variable(("group", "age", "node"), state["infected_by_age"])
    for population in (HOSTS, *units.populations):
        age, points, edges, weights = (
            of_population(key, population) for key in ("age", "ages", "age_edges", "age_weights")
        )
        if any(age in dimensions for dimensions, _, _ in found.values()):
            coordinates[age] = _variable(
                (age,), state[points] if edges not in state else (state[edges][1:] + state[edges][:-1]) / 2, units.time
            )
            if (widths := np.diff(state[edges]) if edges in state else state.get(weights)) is not None:
                coordinates[of_population("age_weight", population)] = _variable((age,), widths, units.time)
    if any("group" in dimensions for dimensions, _, _ in found.values()) and result.summary.get("groups"):
        coordinates["group"] = _variable(("group",), result.groups)
    return found
