"""Diffusion that keeps a density ρ: `div(k ρ grad(u/ρ))`, with the barriers and the Robin outflow of the space.

In `w = u/ρ` this is plain diffusion with each edge weighted by the harmonic mean of ρ at its ends, so it is symmetric.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.transport.fluxes import Fluxes, joined
from fem_epi.operators.transport.movement import Density, Movement, density_at_nodes

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


@dataclass(frozen=True)
class Diffusion(Movement):
    coefficient: Coefficient

    def fluxes(self, space: "Space", density: Array, **at: Any) -> Fluxes:
        return space.diffusive_fluxes(self.coefficient, density, **at)

    def as_multiple(self, space: "Space") -> tuple[float, Movement] | None:
        size = self.coefficient.constant
        if size is None or self.by_age or space.barriers or space.outflow.any() or space.named:
            return None
        return size, Diffusion(self.coefficient.as_constant(1.0))


def inhabited_pieces(space: "Space", density: Density = None, diffusion: Coefficient | float = 1.0) -> Array:
    """As `mesh.pieces`, but also cut by walls and by empty nodes, which are labelled -1. Dirichlet nodes cut none."""
    inhabited = density_at_nodes(space, density) > 0
    fluxes = space.diffusive_fluxes(diffusion, 1.0 * inhabited).between(inhabited)
    if fluxes.forward.all():
        return space.mesh.pieces
    labels = joined([fluxes])
    areas = np.bincount(labels, space.mass * inhabited)
    return np.where(inhabited, np.argsort(np.argsort(-areas, kind="stable"))[labels], -1)


def connected_parts(space: "Space", diffusion: Coefficient | float = 1.0, density: Density = None) -> list[Array]:
    """The sets of free, inhabited nodes that exchange hosts, each ascending, in the order of `inhabited_pieces`."""
    values = density_at_nodes(space, density)
    active = ~space.fixed & (values > 0)
    if not active.any():
        return []
    labels = joined([space.diffusive_fluxes(diffusion, values).between(active)])
    nodes = np.flatnonzero(active)
    nodes = nodes[np.argsort(labels[nodes], kind="stable")]
    pieces = inhabited_pieces(space, values)
    return sorted(np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1), key=lambda part: pieces[part[0]])
