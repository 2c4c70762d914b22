"""A result's fields at a time, and at a place."""

import math
import re
import warnings
from datetime import date
from numbers import Real
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.calendar import Calendar
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, ResultWarning, blame
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.probing import point_weights
from fem_epi.results.contents import Contents
from fem_epi.results.vtk import Frame, SavedFrames

# As a share of the time between frames, round-off and a time typed as 0.333.
SAME_TIME = 0.01
# A user's own field may begin with the same word.
PREVALENCE = re.compile(r"prevalence(_lower|_upper|_age_.+_to_.+)?")


def mesh_of(result: Contents) -> Mesh:
    if result.mesh is None or not result.frames:
        cure = "give the task a space" if result.mesh is None else "resume the run"
        raise InputError(f"this result has no fields; {cure}")
    return result.mesh


def frame_times(result: Contents) -> Array:
    frames = result.frames
    times = frames.times if isinstance(frames, SavedFrames) else [each.time for each in frames]
    return np.array(times, float)


def is_cycle(result: Contents) -> bool:
    return result.task != "evolve" and len(result.frames) > 1


def period_of(result: Contents) -> float:
    """The phases are evenly spaced from 0. The series has them all, and the frames may not."""
    times = result.series["time"] if result.series else frame_times(result)
    return float(times[-1] + times[1])


def one_number(given: Any, key: str) -> float:
    """An array of no dimensions is one too, such as the maximum of an xarray."""
    value = given.item() if getattr(given, "shape", None) == () else given
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"must be one finite number, not {described(given)}", key)
    return float(value)


def frame_at(result: Contents, time: Any) -> Frame:
    frame, remarks = nearest_frame(result, time)
    for text in remarks:
        warnings.warn(text, ResultWarning, stacklevel=2)
    return frame


def nearest_frame(result: Contents, time: Any) -> tuple[Frame, list[str]]:
    """With a remark if it is of another time. A cycle repeats, and a steady state holds at all times."""
    if isinstance(time, date | str | np.datetime64) and (calendar := Calendar.of(result.summary)):
        with blame("time"):
            time = calendar.time(time)
    times, time = frame_times(result), one_number(time, "time")
    gaps, slack = np.abs(times - time), SAME_TIME * np.diff(times).min(initial=times[-1] or 1)
    if is_cycle(result):
        gaps = np.minimum(gaps % period_of(result), -gaps % period_of(result))
    elif result.task != "evolve":
        return result.frames[0], []
    elif not times[0] - slack <= time <= times[-1] + slack:
        raise InputError(f"is {time:g}, but the fields were saved from {times[0]:g} to {times[-1]:g}", "time")
    frame = result.frames[int(gaps.argmin())]
    remark = f"no fields were saved at t = {time:g}, so these are the nearest, of t = {frame.time:g}"
    return frame, [remark] * bool(gaps.min() > slack)


def with_hosts(fields: dict[str, Array], name: str) -> Array | None:
    """Where a prevalence has a value, or None if the field has one everywhere. The files hold 0 at the other nodes."""
    hosts = fields.get("hosts" + name.removeprefix("prevalence"), fields.get("hosts"))
    whose = name.removeprefix("prevalence_")
    if whose != name and {whose, f"infected_{whose}", f"incidence_{whose}"} <= set(fields):
        hosts = fields[whose]
    elif not PREVALENCE.fullmatch(name):
        return None
    return hosts > 0 if hosts is not None and not hosts.all() else None


def free_name(name: str, taken: Any) -> str:
    """A user's field gives way to a column or a coordinate of ours."""
    return free_name(f"field_{name}", taken) if name in taken else name


def values_at(result: Contents, **place: Any) -> dict[str, Array]:
    weights = point_weights(mesh_of(result), **place)
    shape = np.broadcast_shapes(*(np.shape(each) for each in place.values() if each is not None))
    rows: dict[str, list[Array]] = {}
    for frame in result.frames:
        for name, field in frame.fields.items():
            values = weights @ field
            if (known := with_hosts(frame.fields, name)) is not None:
                share = weights @ (1.0 * known)
                values = np.where(share > 0, ratio(values, share), np.nan)
            rows.setdefault(name, []).append(values.reshape(shape))
    return {"time": frame_times(result)} | {free_name(name, ["time"]): np.array(each) for name, each in rows.items()}
