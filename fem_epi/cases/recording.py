"""Writes down a problem: as a case that runs again, and as the settings that a resumed run must share."""

import os
import tempfile
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.analysis.errors.accuracy import tolerance_follows_accuracy
from fem_epi.cases.identity import identity, of_datum, of_settings
from fem_epi.cases.portable import listed, packed, with_paths
from fem_epi.cases.probing import Probe
from fem_epi.cases.result import Result
from fem_epi.cases.specification import Specification
from fem_epi.core.arrays import digest
from fem_epi.core.calendar import as_moment
from fem_epi.core.observer import Observer
from fem_epi.data.dating import are_dates
from fem_epi.data.maps.map import map_from
from fem_epi.data.settings import REQUIRED, Settings
from fem_epi.data.tables.in_memory import sheet_in_memory
from fem_epi.mesh.files.formats import companions
from fem_epi.mesh.files.writer import write
from fem_epi.mesh.gis.reader import shapefile_parts
from fem_epi.mesh.mesh import fingerprint
from fem_epi.results.record import Record, stamp_for

# These are known by the mesh and the conditions that they make, however they were written.
KNOWN_BY_EFFECT = ("file", "outline", "barriers", "boundary", "all_borders")
FOLLOWS_ACCURACY = "left out"


def _sections(problem: Specification) -> tuple[Settings, ...]:
    return problem.model, problem.numerics, problem.output, problem.wave


def as_document(problem: Specification) -> dict[str, Any]:
    model = problem.model
    head = {"model": model.name, "task": problem.task, "mesh": problem.recipe, "data": model.given_data}
    head |= {"calendar": model.calendar}
    return as_toml({**head, **{each.section: each.given for each in _sections(problem)}, "initial": problem.initial})


def files_named(document: Mapping[str, Any]) -> list[Path]:
    """The files that a case reads, and the folder of a result that it starts from."""
    paths: list[Path] = []
    with_paths(with_paths(as_toml(document), listed), lambda key, path: paths.append(Path(path)))
    files = [path for path in paths if os.path.isfile(path)]
    beside = (shapefile_parts(path) if path.suffix.lower() == ".shp" else companions(path) for path in files)
    return [*paths, *(part for parts in beside for part in parts)]


def record_of(problem: Specification) -> Record:
    import tomli_w

    document, space = as_document(problem), problem.space
    with tempfile.TemporaryDirectory() as scratch:
        if space and (not problem.recipe or isinstance(problem.recipe.get("outline", ""), Mapping)):
            write(space.mesh, Path(scratch, "mesh.vtu"))
            mesh = {"file": Path(scratch, "mesh.vtu"), "crs": space.mesh.crs, "boundary": space.boundary}
            document["mesh"] = as_toml(mesh | {"barriers": space.barrier_entries() or None})
        document, inputs = packed(document)
    settings = settings_of(problem, problem.numerics.end_time)
    case = tomli_w.dumps({name: part for name, part in document.items() if part})
    return Record(case, inputs, settings, stamp_for(settings))


def settings_of(problem: Specification, end_time: float | None) -> dict[str, Any]:
    """By dotted key. Functions of time are known by their values up to `end_time`."""
    model, space, recipe = problem.model, problem.space, problem.recipe
    probe = Probe(model, space, end_time if problem.task == "evolve" else None)
    settings: dict[str, Any] = {"model": model.name, "task": problem.task}
    settings["calendar"] = model.calendar and model.calendar.entry
    settings |= {f"mesh.{name}": identity(value) for name, value in recipe.items() if name not in KNOWN_BY_EFFECT}
    source = next((f"mesh.{name}" for name in ("file", "outline") if name in recipe), "mesh")
    settings |= dict.fromkeys((source, "mesh"), space and "#" + fingerprint(space.mesh))
    barriers = space.barriers if space else ()
    settings["mesh.barriers"] = ["#" + digest(each.permeability, *each.lines) for each in barriers]
    settings["mesh.boundary"] = space and space.conditions_fingerprint()
    for each in _sections(problem):
        settings |= of_settings(each, probe)
    scheme = problem.scheme(Observer())
    settings["numerics.scheme"] = problem.numerics.scheme or scheme.name
    settings |= {"numerics.tolerance": FOLLOWS_ACCURACY} if tolerance_follows_accuracy(scheme) else {}
    settings |= {f"data.{name}": of_datum(datum, space, probe.end_time) for name, datum in model.data.items()}
    for rate in model.coefficients():
        # A mesh file may come with other values under the same field's name.
        if isinstance(rate.given, Mapping) and "field" in rate.given:
            settings[f"{rate.key}.field"] = of_datum(map_from(rate.given, rate.key), space)
    initial = {name: identity(value, probe) for name, value in problem.initial.items() if name != "result"}
    initial |= {"result": state_digest(problem.carried)} if problem.carried else {}
    return settings | {f"initial.{name}": value for name, value in initial.items()} | {"initial": sorted(initial)}


def defaults_of(problem: Specification) -> dict[str, Any]:
    """What a run had in effect for a key that is newer than it."""
    every = {
        f"{each.section}.{name}": kind.default for each in _sections(problem) for name, kind in each.declared.items()
    }
    defaults = {key: identity(value) for key, value in every.items() if value is not REQUIRED}
    return {"mesh.barriers": [], "calendar": None, **defaults}


def state_digest(state: Mapping[str, Any]) -> str:
    return "#" + digest(*(values for values in state.values() if np.asarray(values).dtype.kind in "fiub"))


def as_toml(value: Any) -> Any:
    """What TOML cannot hold is described in words."""
    value = getattr(value, "entry", value) if type(value).__module__.startswith("fem_epi.") else value
    if isinstance(value, Mapping):
        return {str(name): as_toml(each) for name, each in value.items() if each is not None}
    if isinstance(value, np.datetime64 | datetime):
        return as_moment(value)
    if are_dates(value):
        return [as_moment(each) for each in value]
    if hasattr(value, "columns") and not isinstance(value, type):
        sheet = sheet_in_memory(value)
        return {heading: sheet.cells(column) for column, heading in enumerate(sheet.header.cells)}
    if isinstance(value, np.ndarray | np.generic):
        return as_toml(value.tolist())
    if isinstance(value, list | tuple | range):
        return [as_toml(each) for each in value]
    if isinstance(value, Result):
        return str(value.folder or "<a result in memory>")
    if isinstance(value, str | int | float | date | Path):
        return str(value) if isinstance(value, Path) else value
    return f"<the Python object {getattr(value, '__name__', type(value).__name__)}>"
