"""Splits a space into the parts that are solved alone, and finds the hosts of each."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.data.sites import Sites
from fem_epi.fem.operator import Operator
from fem_epi.fem.space import Space
from fem_epi.mesh.assembly import assemble
from fem_epi.mesh.mesh import components
from fem_epi.mesh.quality import locate
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.hosts import HOST_TOLERANCE, Hosts, find_hosts, never_breed
from fem_epi.schemes.age_sis.kim.stepping import MOST_PREVALENCE, Kim
from fem_epi.schemes.age_sis.rates import Rates
from fem_epi.schemes.age_sis.second_order import SecondOrder
from fem_epi.schemes.age_sis.steps import Scheme
from fem_epi.solvers.ground_state import GroundStateTransform
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job


@dataclass(frozen=True, eq=False)
class Component:
    """Free nodes that are connected. As a rule they are all those of a piece of the mesh."""

    piece: int
    nodes: Array
    operator: Operator
    rates: Rates
    scheme: Scheme
    ground_state: GroundStateTransform
    hosts: Hosts
    iterates: Iterates

    @property
    def grid(self) -> Grid:
        return self.rates.grid

    @property
    def most_prevalence(self) -> float:
        """What the scheme guarantees."""
        return 1.0 if self.grid.second_order or self.hosts.profile.shape[2] == 1 else MOST_PREVALENCE

    @property
    def has_empty_cohorts(self) -> bool:
        """Births all but stop for a season, which matters to Kim's scheme alone."""
        newborn = self.hosts.profile[0].sum(axis=0)
        return not self.grid.second_order and bool(newborn.min() < 0.01 * newborn.max())


def find_components(
    model: AgeSIS, space: Space, grid: Grid, iterates: Iterates, solution: Solution, job: Job
) -> list[Component]:
    """Largest piece first. Adds `fertility_scale` and `pieces` to the solution."""
    whole = Operator(space.mass, space.stiffness(model.diffusion))
    parts = [(nodes, Rates(model, grid, Sites(space.mesh, nodes))) for nodes in _connected_free_nodes(space)]
    for _, rates in parts:
        # Evaluating them refuses bad values, before any work is done.
        _ = rates.births, rates.cycle if job.task != "evolve" else (rates.mortality, rates.at_step(1))
    found: dict[int, list[Component]] = {}
    tolerance = max(HOST_TOLERANCE, 1e-2 * job.numerics.tolerance * job.companion)
    for number, (nodes, rates) in enumerate(parts):
        operator = whole.on(nodes)
        scheme = SecondOrder(operator, grid.dt, model.max_age) if grid.second_order else Kim(operator, grid.dt)
        ground_state, piece = GroundStateTransform(operator), int(space.mesh.pieces[nodes[0]])
        hosts = find_hosts(operator, scheme, rates, ground_state, iterates.part(number), tolerance)
        rivals = found.setdefault(piece, [])
        if hosts is not None:
            rivals.append(Component(piece, nodes, operator, rates, scheme, ground_state, hosts, iterates.part(number)))
    areas = np.bincount(space.mesh.pieces, space.mass)
    _report_losses(space, found, len(areas), solution)
    found = {piece: _fittest(rivals) for piece, rivals in sorted(found.items()) if rivals}
    density = model.population / areas[list(found)].sum()
    components = [
        replace(
            each, hosts=each.hosts.totalling(density * areas[piece] / len(equals), each.operator.mass, grid.weights)
        )
        for piece, equals in found.items()
        for each in equals
    ]
    if not all(each.hosts.converged for each in components):
        solution.give_up("the hosts did not converge, so the infected may exceed them")
    if any(each.has_empty_cohorts for each in components):
        solution.warnings.append(
            "births stop for a season, and Kim's scheme loses the infection that it hands on to an empty cohort; "
            'check the result with a smaller dt, or use scheme = "second-order"'
        )
    solution.figures["population"] = model.population
    solution.figures["fertility_scale"] = components[0].hosts.scale
    solution.figures["pieces"] = [
        {
            "area": float(areas[piece]),
            "nodes": int((space.mesh.pieces == piece).sum()),
            "population": float(density * areas[piece]),
            "fertility_scale": equals[0].hosts.scale,
        }
        for piece, equals in found.items()
    ]
    return components


def _connected_free_nodes(space: Space) -> list[Array]:
    edges = assemble(space.mesh).edges
    labels = components(space.nodes, *edges[~space.fixed[edges].any(axis=1)].T)
    free = np.flatnonzero(~space.fixed)
    free = free[np.argsort(labels[free], kind="stable")]
    parts = np.split(free, np.flatnonzero(np.diff(labels[free])) + 1)
    return sorted(parts, key=lambda nodes: space.mesh.pieces[nodes[0]])


def _fittest(rivals: list[Component]) -> list[Component]:
    """At a piece's one fertility scale, hosts that need a larger one die out."""
    least = min(each.hosts.scale for each in rivals)
    return [each for each in rivals if math.isclose(each.hosts.scale, least, rel_tol=1e-9)]


def _report_losses(space: Space, found: dict[int, list[Component]], pieces: int, solution: Solution) -> None:
    def places(chosen: list[int]) -> str:
        return locate(space.mesh.points[np.unique(space.mesh.pieces, return_index=True)[1][chosen]])

    if not any(found.values()):
        raise never_breed("")
    if barren := [piece for piece, rivals in found.items() if not rivals]:
        raise never_breed(f" on the piece at {places(barren)}")
    if empty := [piece for piece in range(pieces) if piece not in found]:
        solution.warnings.append(
            f"dropped {len(empty)} pieces with no free node, at {places(empty)}; a smaller size keeps them"
        )
    if cut_off := sum(len(each.nodes) for rivals in found.values() for each in rivals if each not in _fittest(rivals)):
        solution.warnings.append(f"the Dirichlet boundary cuts off {cut_off} free nodes, where the hosts die out")
