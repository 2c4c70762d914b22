"""Intervals, rectangles and discs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.mesh.building.repairing import weakly_acute
from fem_epi.mesh.building.sizing import positive_length, require_mesh_fits
from fem_epi.mesh.mesh import Mesh, with_origin


def interval(length: float, size: float) -> Mesh:
    """From 0 to `length`, with the boundaries `left` and `right`.

    Args:
        length: In the model's unit of length.
        size: About the length of a cell, in the same unit. There are at least two cells.

    Example:
        >>> fe.mesh.interval(10, size=0.5)
        Mesh(1D, 21 nodes, 20 cells, area 10)
    """
    steps = positive_length(length, "length") / positive_length(size, "size")
    require_mesh_fits(steps)
    nodes = np.arange(max(round(steps), 2) + 1)
    ends = {"left": nodes[:1, None], "right": nodes[-1:, None]}
    mesh = Mesh(np.linspace(0, length, len(nodes))[:, None], np.column_stack([nodes[:-1], nodes[1:]]), ends)
    return with_origin(mesh, partial(interval, length, 2 * size), scaled=partial(_scaled, interval, (length,), size))


def rectangle(width: float, height: float, size: float) -> Mesh:
    """From the origin, in right triangles, with the boundaries `left`, `right`, `bottom` and `top`.

    Args:
        width: Along x, in the model's unit of length.
        height: Along y.
        size: About the length of the triangles' two shorter sides.

    Example:
        >>> fe.mesh.rectangle(2, 1, size=0.25)
        Mesh(2D, 45 nodes, 64 cells, area 2)
    """
    across = positive_length(width, "width") / positive_length(size, "size")
    up = positive_length(height, "height") / size
    require_mesh_fits((across + 2) * (up + 2))
    x, y = np.meshgrid(np.linspace(0, width, max(round(across), 2) + 1), np.linspace(0, height, max(round(up), 2) + 1))
    node = np.arange(x.size).reshape(x.shape)
    squares = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], axis=-1).reshape(-1, 4)
    sides = {"left": node[:, 0], "right": node[:, -1], "bottom": node[0], "top": node[-1]}
    mesh = Mesh(
        np.column_stack([x.ravel(), y.ravel()]),
        squares[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3),
        {name: np.column_stack([line[:-1], line[1:]]) for name, line in sides.items()},
    )
    scaled = partial(_scaled, rectangle, (width, height), size)
    return with_origin(mesh, partial(rectangle, width, height, 2 * size), scaled=scaled)


def disc(radius: float, size: float) -> Mesh:
    """About the origin, in rings of 6, 12, 18, ... nodes, with the boundary `rim`.

    Args:
        radius: In the model's unit of length.
        size: About the distance between rings.

    Example:
        >>> round(fe.mesh.disc(1, size=0.05).area, 2)
        3.14
    """
    from scipy.spatial import Delaunay

    steps = positive_length(radius, "radius") / positive_length(size, "size")
    require_mesh_fits(3 * steps * steps)
    rings = max(round(steps), 2)
    circles = [
        radius * ring / rings * np.exp(2j * np.pi * np.arange(6 * ring) / (6 * ring)) for ring in range(1, rings + 1)
    ]
    nodes = np.concatenate([[0], *circles])
    points = np.column_stack([nodes.real, nodes.imag])
    mesh = Mesh(points, Delaunay(points).simplices.astype(np.int64))
    mesh = weakly_acute(replace(mesh, boundaries={"rim": mesh.outer_facets}))
    # Splitting the cells would keep the polygon, so a finer disc is made afresh.
    scaled = partial(_scaled, disc, (radius,), radius / rings)
    return with_origin(mesh, partial(scaled, 2), partial(scaled, 0.5), scaled)


def _scaled(shape: Callable[..., Mesh], lengths: tuple[float, ...], size: float, factor: float) -> Mesh:
    return shape(*lengths, factor * size)
