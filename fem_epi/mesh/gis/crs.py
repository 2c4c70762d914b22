"""Coordinate reference systems: where a file's coordinates lie on the globe, and where on a mesh."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.mesh.gis import projection

DEGREES = "EPSG:4326"
# Distances further than this from those on the ground get a warning.
DISTORTION = 0.02
# An edge that runs through more degrees of longitude than this is taken the short way, across the antimeridian.
LONGEST_EDGE = 270


def parse_crs(given: Any, key: str = "mesh.crs") -> Any:
    """A pyproj CRS of positions on the globe."""
    crs = None if isinstance(given, bool | float) else declared(given)
    if crs is None:
        raise InputError(f'{described(given)} is not a known CRS of a map; give one such as "EPSG:4326"', key)
    return crs


def declared(given: Any) -> Any:
    """The CRS that a file names, or None if that does not place it on the globe."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(given)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        return None
    placed = (crs.is_geographic or crs.is_projected) and not crs.name.lower().startswith("undefined")
    return crs if placed else None


def agreed(in_file: Any, given: Any, key: str = "mesh.crs") -> Any:
    """The file's CRS, or the user's for a file that has none."""
    if given is None:
        return in_file
    crs = parse_crs(given, key)
    if in_file is not None and not in_file.equals(crs, ignore_axis_order=True) and _code(in_file) != _code(crs):
        raise InputError(f"the file says that it is in {in_file.name}, not {crs.name}; leave out `crs`", key)
    return crs


def _code(crs: Any) -> Any:
    return ("EPSG", "4326") if crs.to_authority() == ("OGC", "CRS84") else crs.to_authority() or crs.to_wkt()


def could_be_degrees(points: Array) -> bool:
    return bool(np.abs(points[:, 0]).max() <= 360 and np.abs(points[:, 1]).max() <= 90 + 1e-9)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def transformed(points: Array, source: str, target: str) -> Array:
    """Infinite where the target has no place for a point."""
    import pyproj

    if source == target:
        return points
    try:
        return np.column_stack(
            _transformer(source, target).transform(*points.T.tolist() if len(points) == 1 else points.T)
        )
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"the coordinates cannot be converted ({str(error)[:120]}); check the CRS") from None


def crosses_antimeridian(degrees: Array) -> Array:
    """For each point of a line, +1 or -1 if its longitude jumps by most of a turn to get there, and else 0."""
    jumps = np.diff(degrees[:, 0], prepend=degrees[0, 0])
    return np.where((np.abs(jumps) > LONGEST_EDGE) & (np.abs(jumps) < 360 + 1e-9), np.sign(jumps), 0)


def densified(degrees: Array, longest: float = 0.5) -> Array:
    """Edges are straight in degrees (RFC 7946), so a long one needs more points to bend when it is projected."""
    import shapely

    line = degrees.copy()
    line[:, 0] -= 360 * np.cumsum(crosses_antimeridian(degrees))
    return (
        shapely.get_coordinates(shapely.segmentize(shapely.LineString(line), longest))
        if np.ptp(line, 0).any()
        else line
    )


@dataclass(frozen=True)
class Placement:
    """A mesh is in equal-area km about `centre`, or else in `crs`. With neither it is nowhere on the globe."""

    centre: tuple[float, float] | None
    crs: str | None

    @property
    def known(self) -> bool:
        return self.centre is not None or self.crs is not None

    def to_crs(self, points: Array, target: str = DEGREES) -> Array:
        if self.centre is not None:
            return transformed(projection.to_degrees(points, self.centre), DEGREES, target)
        return transformed(points, self.crs or target, target)

    def line_from(self, line: Array, source: str) -> Array:
        """A line that is straight between its points in the CRS `source`, in the mesh's coordinates."""
        if self.centre is None and self.crs in (None, source):
            return line
        if crs_called(source).is_geographic:
            line = densified(line)
        elif np.ptp(line, axis=0).any():
            line = _in_short_steps(line, source)
        return self.points_from(line, source)

    def points_from(self, points: Array, source: str) -> Array:
        if self.centre is None:
            return transformed(points, source, self.crs or source)
        return projection.to_kilometres(transformed(points, source, DEGREES), self.centre)

    def notes(self, points: Array, what: str) -> list[str]:
        """The unit of a projected CRS, and how far distances at these points are from those on the ground."""
        if not self.known:
            return []
        if self.centre is not None:
            notes, unit = [], 1000.0
            cause, cure = f"the {what} spans too much of the globe", "mesh its distant parts apart"
        else:
            crs = crs_called(self.crs)
            axis = crs.axis_info[0]
            notes = [f"the {what} is in {crs.name}, so lengths and `size` are in its unit, the {axis.unit_name}"]
            unit, cause, cure = axis.unit_conversion_factor, f"{crs.name} distorts", "set reproject = true for true km"
        low, high = self._scales(points[:: len(points) // 2000 + 1], unit)
        if max(high - 1, 1 - low) > DISTORTION:
            factor = f"{low:.2f}" if f"{low:.2f}" == f"{high:.2f}" else f"{low:.2f} to {high:.2f}"
            notes.append(f"{cause}: distances on the mesh are {factor} times those on the ground; {cure}")
        return notes

    def _scales(self, points: Array, metres: float) -> tuple[float, float]:
        """The least and greatest semi-axis of Tissot's indicatrix, from steps of 100 m on the mesh."""
        import pyproj

        here, columns = self.to_crs(points), []
        for step in np.eye(2) * 100 / metres:
            bearing, _, distance = pyproj.Geod(ellps="WGS84").inv(*here.T, *self.to_crs(points + step).T)
            columns.append(distance / 100 * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]))
        jacobians = np.array(columns).T
        if not np.isfinite(jacobians).all():
            raise InputError("some coordinates lie outside the range of their CRS; check that it is the right one")
        stretches = np.linalg.svd(jacobians, compute_uv=False)
        return float(1 / stretches.max()), float(1 / max(stretches.min(), 1e-300))


@lru_cache(maxsize=16)
def crs_called(text: str) -> Any:
    return parse_crs(text)


def text_of(crs: Any) -> str:
    """The short code if that is the whole of it, and else its well-known text."""
    code = crs.to_authority(min_confidence=100)
    if code == ("OGC", "CRS84"):
        return DEGREES
    return ":".join(code) if code else crs.to_wkt()


def _in_short_steps(line: Array, source: str) -> Array:
    """Of at most 5 km, along which a line that is straight in one projection is all but straight in another."""
    import shapely

    crs = crs_called(source)
    longest = 5e3 / crs.axis_info[0].unit_conversion_factor
    if np.ptp(line, axis=0).max() > 20_000 * longest:
        raise InputError(f"the coordinates span more than the globe in {crs.name}; check that it is the right CRS")
    return shapely.get_coordinates(shapely.segmentize(shapely.LineString(line), longest))


def centre_of(points: Array, source: str) -> tuple[float, float]:
    """The longitude and latitude to project these points about."""
    degrees = transformed(points, source, DEGREES)
    if not np.isfinite(degrees).all() or not could_be_degrees(degrees):
        raise InputError(f"some coordinates lie outside the range of {crs_called(source).name}; check the CRS")
    return projection.centre_of(degrees)
