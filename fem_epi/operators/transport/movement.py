"""Hosts that move so as to keep a density ρ: `div(k ρ grad(u/ρ))` in place of `div(k grad u)`.

In `w = u/ρ` this is plain diffusion with the mass `M ρ` and each edge weighted by the harmonic mean of ρ at its ends,
so the matrices stay symmetric and keep their signs. A node with ρ = 0 holds no hosts, and none cross it.
"""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.mesh.mesh import components
from fem_epi.operators.space import Space
from fem_epi.operators.transport.operator import Operator

# A rate of place, its values at the nodes, or None for hosts that spread evenly.
Density = Coefficient | Array | None


def density_at_nodes(space: Space, density: Density) -> Array:
    """One value for each node; ones where there is no density."""
    values = density(space.sites) if isinstance(density, Coefficient) else 1.0 if density is None else density
    return np.broadcast_to(np.ravel(values), space.nodes).astype(float)


def movement(space: Space, diffusion: Coefficient | float, density: Density = None, **at: Any) -> Operator:
    """On all nodes, for `w = u / density`, with the barriers and the Robin outflow.

    Empty nodes have no mass. Strike them and the Dirichlet nodes out with `.on(nodes)`. `at` gives the diffusion its
    other variables, one number each.
    """
    values = None if density is None else density_at_nodes(space, density)
    return Operator(space.mass if values is None else space.mass * values, space.stiffness(diffusion, values, **at))


def inhabited_pieces(space: Space, density: Density = None, diffusion: Coefficient | float = 1.0) -> Array:
    """As `mesh.pieces`, but also cut by walls and by empty nodes, which are labelled -1. Dirichlet nodes cut none."""
    inhabited = density_at_nodes(space, density) > 0
    passable = (space.conductances(diffusion, 1.0 * inhabited) > 0) & inhabited[space.edges].all(axis=1)
    if passable.all():
        return space.mesh.pieces
    labels = components(space.nodes, *space.edges[passable].T)
    areas = np.bincount(labels, space.mass * inhabited)
    return np.where(inhabited, np.argsort(np.argsort(-areas, kind="stable"))[labels], -1)


def connected_parts(
    space: Space, diffusion: Coefficient | float = 1.0, density: Density = None, **at: Any
) -> list[Array]:
    """The sets of free, inhabited nodes that exchange hosts, each ascending, in the order of `inhabited_pieces`."""
    values = density_at_nodes(space, density)
    active = ~space.fixed & (values > 0)
    if not active.any():
        return []
    passable = (space.conductances(diffusion, values, **at) > 0) & active[space.edges].all(axis=1)
    labels = components(space.nodes, *space.edges[passable].T)
    nodes = np.flatnonzero(active)
    nodes = nodes[np.argsort(labels[nodes], kind="stable")]
    pieces = inhabited_pieces(space, values)
    return sorted(np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1), key=lambda part: pieces[part[0]])
