"""The three axes of a state: phase, age and place. An axis that a model lacks has a single node.

Place has finite volumes. Age and phase have Gauss's quadrature points in each cell, and their derivative is the upwind
discontinuous Galerkin one, which along a characteristic is an L-stable Runge-Kutta method of high order. Every jump,
pulse and barrier lies on the edge of a cell.
"""

import csv
import json
import math
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import ndtr


def breaks(points, end):
    """0, `end`, and the distinct points between them, in order."""
    kept = [0.0]
    for point in sorted(points):
        if kept[-1] + 1e-11 * end < point < end * (1 - 1e-11):
            kept.append(point)
    return [*kept, end]


def divided(edges, widest, parts=1):
    pieces = [np.linspace(a, b, parts * math.ceil((b - a) / widest - 1e-9) + 1)[1:] for a, b in pairwise(edges)]
    return np.concatenate([[0.0], *pieces])


def graded(jumps, bumps, end, first, widest):
    """Edges whose spacing grows from `first` after each jump, where the fast compartments have a boundary layer."""
    points = [*jumps, *bumps]
    for start, stop in pairwise(breaks(jumps, end)):
        width = first
        while width < min(widest, (stop - start) / 1.5):
            points.append(start + width)
            width *= 3.5
    return divided(breaks(points, end), widest)


class Point:
    """An axis along which nothing varies."""

    nodes, weights, entry, exit = np.zeros(1), np.ones(1), np.ones(1), np.zeros(1)


def interpolation(new, old):
    """The matrix from the values on one axis to those on another."""
    if isinstance(new, Ages):
        return block_diag(*map(interpolation, new.parts, old.parts))
    return np.transpose([np.interp(new.nodes, old.nodes, unit) for unit in np.eye(len(old.nodes))])


class Ages:
    """Axes of age or of time since entry, and perhaps a `Point`, laid end to end."""

    def __init__(self, parts):
        self.parts = parts
        self.nodes, self.weights = (np.concatenate([getattr(p, name) for p in parts]) for name in ("nodes", "weights"))
        sizes = [n for p in parts for n in ([1] if p is Point else [p.order] * (len(p.edges) - 1))]
        self.cells = np.repeat(np.arange(len(sizes)), sizes)
        own, entry, exit = (block_diag(*(getattr(p, name) for p in parts)).T for name in ("weights", "entry", "exit"))
        self.by_axis = own > 0, entry, exit

    def transport(self, size, pulses):
        """The pulses are on the first axis."""
        blocks = [
            sparse.csr_array((size, size)) if part is Point else part.transport(size, [] if k else pulses)
            for k, part in enumerate(self.parts)
        ]
        return sparse.block_diag(blocks, "csr")


class Towns:
    """Squares of one size that only commuters join, from the text of their outline and of a long table of commuters."""

    def __init__(self, outline, commuters):
        features = json.loads(outline)["features"]
        corners = np.array([each["geometry"]["coordinates"][0][:4] for each in features])
        self.nodes, self.weights = corners[..., 0].mean(1), np.ptp(corners, axis=1).prod(1)
        names, self._commuters = [each["properties"]["name"] for each in features], np.zeros((len(features),) * 2)
        for origin, destination, number in list(csv.reader(commuters.splitlines()))[1:]:
            self._commuters[names.index(origin), names.index(destination)] = float(number) * (origin != destination)

    def residence(self, share, density):
        """The share of its time that a resident of each row's town spends in each column's."""
        away = share * self._commuters / (density * self.weights)[:, None]
        return away + np.diag(1 - away.sum(1))


class Volumes:
    def __init__(self, edges):
        self.edges, self.nodes, self.weights = edges, (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def movement(self, diffusion, density, barriers):
        """div(k ρ grad(u/ρ)) with no flux at the ends. Half cells and barriers are resistances in series."""
        if len(self.nodes) == 1 or not np.any(diffusion):
            return sparse.csr_array((len(self.nodes),) * 2)
        half = self.weights / (2 * diffusion * density)
        resistance = half[1:] + half[:-1]
        for place, permeability in barriers:
            face = np.abs(self.edges[1:-1] - place).argmin()
            resistance[face] += 1 / (permeability * np.interp(place, self.nodes, density))
        difference = np.diff(np.eye(len(self.nodes)), axis=0)
        return sparse.csr_array(-(difference.T / resistance) @ difference / density / self.weights[:, None])

    def drift(self, speeds, has_outflow):
        """−div(v u) by central differences, from the speeds at the edges. Only the right end may let hosts out."""
        at_edges = np.transpose([np.interp(self.edges, self.nodes, unit) for unit in np.eye(len(self.nodes))])
        fluxes = np.concatenate([[0], speeds[1:-1], [speeds[-1] * has_outflow]])[:, None] * at_edges
        return sparse.csr_array(-np.diff(fluxes, axis=0) / self.weights[:, None])

    def convolution(self, kernel):
        """With a Gaussian, by its integral over each cell."""
        assert kernel["shape"] == "gaussian"
        matrix = np.diff(ndtr((self.edges - self.nodes[:, None]) / kernel["width"]), axis=1)
        return matrix / matrix.sum(1, keepdims=True) if kernel.get("normalise") else matrix

    def jumps(self, kernel, density):
        """At a rate of 1."""
        spread = self.convolution(kernel)
        # Made symmetric in the cells' lengths, so that no host is lost.
        spread = (spread + spread.T * self.weights / self.weights[:, None]) / 2
        around = density / np.sqrt(spread @ density / spread.sum(1))
        links = spread * np.outer(around, around)
        return sparse.csr_array((links - np.diag(links.sum(1))) / density)


class GaussCells:
    def __init__(self, edges, order, periodic):
        self.edges, self.order, self.periodic = edges, order, periodic
        self._points, self._weights = legendre.leggauss(order)
        self._basis = np.linalg.inv(legendre.legvander(self._points, order - 1))
        self._halves = np.diff(edges) / 2
        self.nodes = np.ravel(edges[:-1, None] + np.outer(self._halves, self._points + 1))
        self.weights = np.ravel(np.outer(self._halves, self._weights))
        self._left, self._right = self.lagrange(np.array([-1.0, 1.0]))
        self.entry = np.pad(self._left, (0, len(self.nodes) - order)) / self.weights
        self.exit = np.pad(self._right, (len(self.nodes) - order, 0)) / self.weights

    def lagrange(self, points):
        """From a cell's values to those at `points` of [-1, 1]."""
        return legendre.legvander(points, self.order - 1) @ self._basis

    def last(self, values):
        """At the end of the axis, which is the first of `values`."""
        return np.tensordot(self._right, values[-self.order :], 1)

    def transport(self, size, pulses):
        """Minus the derivative, for `size` values at each node. `pulses` are (position, what it multiplies them by)."""
        slopes = legendre.legval(self._points, legendre.legder(self._basis))
        within = (slopes * self._weights - np.outer(self._right, self._right)) / self._weights[:, None]
        across = np.outer(self._left / self._weights, self._right)
        count = len(self._halves)
        before = (np.roll(np.eye(count), -1, axis=1) if self.periodic else np.eye(count, k=-1)) / self._halves[:, None]
        plain = np.kron(np.diag(1 / self._halves), within) + np.kron(before, across)
        total = sparse.kron(sparse.csr_array(plain), sparse.eye_array(size), "csr")
        for position, pulse in pulses:
            here = np.arange(count) == np.abs(self.edges[:-1] - position).argmin()
            entering = sparse.csr_array(np.kron(before * here[:, None], across))
            total += sparse.kron(entering, pulse - sparse.eye_array(size), "csr")
        return total
