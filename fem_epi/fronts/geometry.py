"""What the position of a front means: a point on a line, a plane front in a strip, or a circle or sector."""

from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.quality import cotangents
from fem_epi.operators.space import Space

# The start covers the nodes that have this share of its greatest density.
SEEDED = 1e-3


class Geometry(Protocol):
    """`dimension` is that of the front's spread. `heading` is −1 if its position falls as it advances."""

    dimension: int
    heading: float
    # The way in which it advances. It is 0 if that is every way.
    direction: Array

    def position(self, now: Array, peak: Array, level: float) -> float:
        """Of the outermost crossing of `level`, or NaN. `peak` is the most that each node has had."""

    def room(self, positions: Array) -> Array:
        """The distance left to the nearest boundary or barrier in the way."""

    def depth(self, positions: Array) -> Array:
        """The distance back to the middle of the start, or to the boundary if it starts there."""

    def outwards(self, field: Array) -> tuple[Array, Array]:
        """Rising distances up to that obstacle, and the field's values there, rearranged so that they fall."""


def find_geometry(space: Space, start: Array, downstream: Array | None = None) -> Geometry:
    """From the shape of the initial infection, and the direction of a drift that is the same everywhere."""
    mesh, mass, seeded = space.mesh, space.mass, start >= SEEDED * start.max()
    lines = [line for barrier in space.barriers for line in barrier.lines]
    centre = np.average(mesh.points, axis=0, weights=mass * (start if start.any() else 1))
    if mesh.dimension == 1:
        barriers, drift = [float(line[0, 0]) for line in lines], 0.0 if downstream is None else downstream[0]
        return _Line(
            mesh.points[:, 0], _heading(mesh.points[:, 0], seeded, centre[0], drift), seeded, centre[0], barriers
        )
    obstacles = _obstacles(mesh, lines)
    extent = np.ptp(mesh.points, axis=0)
    for along in np.argsort(-extent):
        touched = np.ptp(mesh.points[seeded], axis=0) / extent
        if touched[1 - along] > 0.999 and touched[along] < 0.999:
            if downstream is None:
                return _Strip(mesh, mass, obstacles, seeded, along, float(centre[along]))
            heading = _heading(mesh.points[:, along], seeded, centre[along], downstream[along])
            return _Tip(space, obstacles, np.eye(2)[along], heading, seeded, centre, 1)
    if downstream is not None:
        return _Tip(space, obstacles, downstream, 1.0, seeded, centre, 2)
    return _Sector(mesh, mass, obstacles, seeded, centre)


def _obstacles(mesh: Mesh, lines: list[Array]) -> Array:
    """The sides of the boundary and of the barriers, as (sides, 2 ends, 2 coordinates)."""
    return np.concatenate(
        [mesh.points[mesh.outer_facets], *(np.stack([line[:-1], line[1:]], axis=1) for line in lines)]
    )


def _by_area(mass: Array, field: Array) -> tuple[Array, Array]:
    """The area in which the field exceeds each of its values, from the greatest down."""
    order = np.argsort(-field)
    return np.cumsum(mass[order]) - mass[order] / 2, field[order]


def _heading(coordinates: Array, seeded: Array, centre: float, drift: float = 0.0) -> float:
    """Away from an end that the start alone touches, and otherwise with the drift or to where there is more room."""
    low, high = (end in coordinates[seeded] for end in (coordinates.min(), coordinates.max()))
    if low != high:
        return 1.0 if low else -1.0
    # Only a start in the last fifth of the way downstream is followed upstream.
    return (
        -1.0
        if centre - coordinates.min() > (0.5 + 0.3 * np.sign(drift) if drift else 0.55) * np.ptp(coordinates)
        else 1.0
    )


def _area_passed(mass: Array, peak: Array, level: float) -> float:
    """A ramp about the level, in place of a step, places the front between the nodes."""
    return float(mass @ np.clip(peak * (2 / level) - 1.5, 0, 1))


class _Line:
    dimension = 1

    def __init__(self, x: Array, heading: float, seeded: Array, centre: float, barriers: list[float]) -> None:
        self.heading, self.direction = heading, np.array([heading])
        # From the far end inwards.
        self._order = np.argsort(-self.heading * x)
        self._x = x[self._order]
        self._origin = self._x[-1] if seeded[self._order[-1]] else centre
        ahead = [self.heading * each for each in barriers if self.heading * (each - centre) > 0]
        self._end = min([self.heading * self._x[0], *ahead])

    def position(self, now: Array, peak: Array, level: float) -> float:
        values = now[self._order]
        k = int((values >= level).argmax())
        if k == 0:
            return float(self._x[0]) if values[0] >= level else np.nan
        return float(self._x[k] + (self._x[k - 1] - self._x[k]) * (values[k] - level) / (values[k] - values[k - 1]))

    def room(self, positions: Array) -> Array:
        return self._end - self.heading * positions

    def depth(self, positions: Array) -> Array:
        return self.heading * (positions - self._origin)

    def outwards(self, field: Array) -> tuple[Array, Array]:
        open_ground = self.heading * self._x <= self._end
        return self.heading * self._x[open_ground][::-1], np.maximum.accumulate(field[self._order][open_ground])[::-1]


class _Tip(_Line):
    """In the plane, the foremost point along an `axis`. The area that is passed tells nothing of it under a drift."""

    def __init__(
        self, space: Space, obstacles: Array, axis: Array, heading: float, seeded: Array, centre: Array, dimension: int
    ) -> None:
        along, across = obstacles @ axis, (obstacles - centre) @ [axis[1], -axis[0]]
        is_met = (across[:, 0] * across[:, 1] <= 0) & (across[:, 0] != across[:, 1])
        met = along[is_met, 0] + np.diff(along[is_met])[:, 0] * across[is_met, 0] / -np.diff(across[is_met])[:, 0]
        self._along, self._edges = space.mesh.points @ axis, space.edges
        super().__init__(self._along, heading, seeded, float(centre @ axis), met.tolist())
        self.dimension, self.direction = dimension, heading * axis

    def position(self, now: Array, peak: Array, level: float) -> float:
        if not (is_passed := now >= level).any():
            return np.nan
        first, second = self._edges[is_passed[self._edges[:, 0]] != is_passed[self._edges[:, 1]]].T
        shares = (now[first] - level) / (now[first] - now[second])
        crossings = self._along[first] + shares * (self._along[second] - self._along[first])
        return self.heading * float((self.heading * np.append(crossings, self._along[is_passed])).max())


class _Strip:
    dimension, direction = 1, np.zeros(2)

    def __init__(self, mesh: Mesh, mass: Array, obstacles: Array, seeded: Array, along: int, centre: float) -> None:
        x, self._mass, self._breadth = mesh.points[:, along], mass, float(np.ptp(mesh.points[:, 1 - along]))
        self.heading = _heading(x, seeded, centre)
        wall = float((self.heading * x).min() * self.heading)
        self._origin, self._fronts = (wall, 1) if np.isclose(x[seeded], wall).any() else (centre, 2)
        # Sides that run along the strip are not in the way.
        spans = np.abs(obstacles[:, 1] - obstacles[:, 0])
        across = spans[:, 1 - along] > 1e-6 * spans[:, along]
        distances = self.heading * (obstacles[across, :, along].ravel() - self._origin)
        self._clear = float(distances[distances > 1e-9 * np.ptp(x)].min(initial=np.ptp(x)))

    def position(self, now: Array, peak: Array, level: float) -> float:
        area = _area_passed(self._mass, peak, level)
        return self._origin + self.heading * area / (self._breadth * self._fronts) if area else np.nan

    def room(self, positions: Array) -> Array:
        return self._clear - self.depth(positions)

    def depth(self, positions: Array) -> Array:
        return np.abs(positions - self._origin)

    def outwards(self, field: Array) -> tuple[Array, Array]:
        areas, values = _by_area(self._mass, field)
        distances = areas / (self._breadth * self._fronts)
        return distances[distances <= self._clear], values[distances <= self._clear]


class _Sector:
    """A whole circle, or the part of one that fits at a straight side or in a corner."""

    dimension, heading, direction = 2, 1.0, np.zeros(2)

    def __init__(self, mesh: Mesh, mass: Array, obstacles: Array, seeded: Array, centre: Array) -> None:
        self._mass, self._angle = mass, 2 * np.pi
        rim = np.intersect1d(mesh.outer_facets, np.flatnonzero(seeded))
        if len(rim):
            angles = np.bincount(mesh.cells.ravel(), np.arctan2(1, cotangents(mesh.points, mesh.cells)).ravel())
            corners = rim[np.abs(angles[rim] - np.pi) > 0.1]
            choices = corners if len(corners) else rim
            apex = choices[np.linalg.norm(mesh.points[choices] - centre, axis=1).argmin()]
            centre, self._angle = mesh.points[apex], float(angles[apex])
        tails, sides = obstacles[:, 0] - centre, obstacles[:, 1] - obstacles[:, 0]
        squares = np.sum(sides**2, axis=1) + 1e-300
        # Sides that run straight out from the centre are not in the way.
        offsets = np.abs(tails[:, 0] * sides[:, 1] - tails[:, 1] * sides[:, 0]) / np.sqrt(squares)
        nearest = tails + np.clip(-np.sum(tails * sides, axis=1) / squares, 0, 1)[:, None] * sides
        self._clear = float(np.linalg.norm(nearest, axis=1)[offsets > 1e-3 * mesh.size].min())

    def position(self, now: Array, peak: Array, level: float) -> float:
        return float(np.sqrt(2 * _area_passed(self._mass, peak, level) / self._angle)) or np.nan

    def room(self, positions: Array) -> Array:
        return self._clear - positions

    def depth(self, positions: Array) -> Array:
        return positions

    def outwards(self, field: Array) -> tuple[Array, Array]:
        areas, values = _by_area(self._mass, field)
        radii = np.sqrt(2 * areas / self._angle)
        return radii[radii <= self._clear], values[radii <= self._clear]
