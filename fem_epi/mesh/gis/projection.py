"""Degrees to kilometres and back: Lambert's azimuthal equal-area projection of the WGS 84 ellipsoid."""

from functools import lru_cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array


@lru_cache(maxsize=16)
def _projection(centre: tuple[float, float]) -> Any:
    import pyproj

    return pyproj.Proj(proj="laea", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")


def _beside(longitudes: Any, reference: float) -> Any:
    return reference + (longitudes - reference + 180) % 360 - 180


def centre_of(degrees: Array) -> tuple[float, float]:
    """The middle of the smallest box round the points, which may lie across the antimeridian."""
    longitudes = np.sort(degrees[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = int(gaps.argmax())
    middle = longitudes[widest] + gaps[widest] / 2 + 180
    return float(_beside(middle, 0)), float(degrees[:, 1].min() + degrees[:, 1].max()) / 2


def to_kilometres(degrees: Array, centre: tuple[float, float]) -> Array:
    # One spelling for 180 and -180, so that a shape cut along the antimeridian closes up again.
    return np.column_stack(_projection(centre)(_beside(degrees[:, 0], centre[0]), degrees[:, 1]))


def to_degrees(points: Array, centre: tuple[float, float]) -> Array:
    """Longitudes run on past 180, so that they do not jump inside a domain."""
    longitudes, latitudes = _projection(centre)(points[:, 0], points[:, 1], inverse=True)
    return np.column_stack([_beside(longitudes, centre[0]), latitudes])


def centre_from_fields(points: Array, fields: dict[str, Array]) -> tuple[float, float] | None:
    """The centre of a mesh that was saved with its `lon` and `lat`, if these are its points in this projection."""
    if "lon" not in fields or "lat" not in fields or points.shape[1] != 2:
        return None
    from scipy.optimize import least_squares

    degrees = np.column_stack([fields["lon"], fields["lat"]])
    if not (np.abs(degrees) <= [540, 90]).all():
        return None
    sample = np.linspace(0, len(points) - 1, 20).astype(int)

    def misfit(centre: Array) -> Array:
        return (to_kilometres(degrees[sample], (centre[0], np.clip(centre[1], -90, 90))) - points[sample]).ravel()

    fit = least_squares(misfit, centre_of(degrees), xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return (float(fit.x[0]), float(fit.x[1])) if np.abs(fit.fun).max() < 1e-3 else None
