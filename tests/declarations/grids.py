"""The three axes of a state: phase, age and place. An axis that a model lacks has a single node.

Place has finite volumes. Age and phase have Gauss's quadrature points in each cell, and their derivative is the upwind
discontinuous Galerkin one, which along a characteristic is an L-stable Runge-Kutta method of high order. Every jump,
pulse and barrier lies on the edge of a cell.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse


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

    nodes, weights = np.zeros(1), np.ones(1)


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
