"""Jumps on a mesh: `d ∫ K ρ(x) ρ(y) / √(R(x) R(y)) (u(y)/ρ(y) − u(x)/ρ(x)) dy`, where `R = ∫ K ρ / ∫ K`.

As many hosts leap each way between two places that are at their density, so none is lost and ρ is kept. The matrix of
the leaps is symmetric. It is applied through the kernel's convolution, and is stored only on a small mesh.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.mesh.mesh import components
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.edge_means import harmonic_mean
from fem_epi.operators.transport.fluxes import Fluxes

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# Up to so many nodes a product with the whole matrix is quicker than two convolutions.
SMALL_MESH = 700


class LeapKernel:
    """W for a rate of 1: `W_ij w_j` hosts leap from node j to node i in a unit of time, where `w = u/ρ`."""

    def __init__(self, kernel: Dispersal, space: "Space", density: Array) -> None:
        self._kernel, self._space, self._density, self._matrix = kernel, space, density, None
        self._convolve, mass, self._scales = kernel.on(space), space.mass, np.ones((space.nodes, 1))
        # The convolution samples the nodes unevenly. These weights make each send as much as it receives.
        received = self._convolve(np.ones(space.nodes))
        self._weights = ratio(mass * received, self._convolve.transposed(mass))[:, None]
        mean_density = ratio(self(density), self(np.ones(space.nodes)))
        self._scales = ratio(density, np.sqrt(mean_density))[:, None]
        if space.nodes <= SMALL_MESH:
            self._matrix = self(np.eye(space.nodes))
        self.leaving = self(np.ones(space.nodes))

    def __call__(self, w: Array) -> Array:
        """On (nodes,) or (nodes, columns)."""
        if self._matrix is not None:
            return self._matrix @ w
        values, mass = self._scales * w.reshape(len(w), -1), self._space.mass[:, None]
        there = mass * self._convolve(self._weights * values)
        back = self._weights * self._convolve.transposed(mass * values)
        return (self._scales * (there + back) / 2).reshape(w.shape)

    @cached_property
    def as_diffusion(self) -> Fluxes:
        """The diffusion that spreads smooth densities alike, for a preconditioner."""
        mesh, edges = self._space.mesh, self._space.edges
        variance = min(self._kernel.variance(mesh.dimension), float(np.ptp(mesh.points, axis=0).max()) ** 2)
        rates = variance / 2 * self._space._assembly.conductances * harmonic_mean(self._density[edges])
        return Fluxes(edges, rates, rates, np.zeros(self._space.nodes))

    @cached_property
    def links(self) -> Array:
        """Pairs of nodes, enough to join all between which hosts can pass by any number of leaps."""
        inhabited, edges = self._density > 0, self._space.edges
        edges = edges[inhabited[edges].all(axis=1)]
        labels, left, links = components(len(inhabited), *edges.T), inhabited.copy(), [edges]
        while left.any():
            first = reached = labels == labels[left.argmax()]
            while (left := left & ~reached).any() and (met := left & (self(1.0 * reached) > 0)).any():
                reached = np.isin(labels, labels[met])
                links.append(np.column_stack([np.full(met.sum(), first.argmax()), np.flatnonzero(met)]))
        return np.vstack(links)


@dataclass(frozen=True)
class Leaps:
    """Jumps on a mesh, at a `rate`."""

    kernel: LeapKernel
    rate: float

    def __call__(self, w: Array) -> Array:
        """The hosts who arrive at each node."""
        if np.iscomplexobj(w):
            return self(w.real) + 1j * self(w.imag)
        return self.rate * self.kernel(w)

    @property
    def leaving(self) -> Array:
        """As in `Fluxes`, for each unit of w."""
        return self.rate * self.kernel.leaving

    def net(self, w: Array) -> Array:
        """What each node gains, for an array whose last axis is the nodes."""
        return self(w.reshape(-1, w.shape[-1]).T).T.reshape(w.shape) - self.leaving * w

    def surrogate(self) -> sparse.csr_array:
        """A sparse S for which `leaving S⁻¹ leaving` is about W, as it is exactly for Laplace's kernel on a line."""
        leaving = self.leaving
        return sparse.csr_array(
            self.rate * self.kernel.as_diffusion.stiffness() + sparse.diags_array(np.where(leaving > 0, leaving, 1.0))
        )

    def step(self, span: float, mass: Array, density: Array, free: Array) -> Callable[[Array], None]:
        """The exponential on (nodes, columns), in place, by uniformization as in `Heat`."""
        from fem_epi.operators.transport.heat import poisson

        rates = ratio(self.leaving, mass * density) * free
        fastest = (1 + 1e-15) * float(rates.max()) or 1.0
        weights = poisson(fastest * span, 1e-7 * min(fastest * span, 1.0))
        staying, arriving = (free - rates / fastest)[:, None], (free / (mass * fastest))[:, None]
        to_shares = ratio(1.0 * free, density)[:, None]

        def series(u: Array) -> Array:
            total = weights[-1] * u
            for weight in weights[-2::-1]:
                total = weight * u + staying * total + arriving * self(to_shares * total)
            return total

        as_matrix, columns = cache(lambda: series(np.eye(len(mass)))), [0]

        def advance(u: Array) -> None:
            # On a small mesh, a step that has moved as many columns as there are nodes is worth its own matrix.
            columns[0] += u.shape[1]
            is_worth_it = len(mass) <= min(SMALL_MESH, columns[0])
            np.copyto(u, as_matrix() @ u if is_worth_it else series(u), where=free[:, None])

        return advance
