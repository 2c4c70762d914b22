"""Finds the components of a mesh that exchange no hosts, and the hosts of each."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import even_rate
from fem_epi.engines.age_sis.components import Component
from fem_epi.engines.age_sis.host_warnings import host_warnings, require_resolvable
from fem_epi.engines.age_sis.hosts import HOST_TOLERANCE, find_hosts, never_breed, no_births
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.engines.age_sis.rates import SISRates
from fem_epi.mesh.quality import locate
from fem_epi.operators.transport.diffusion import Diffusion, connected_parts, inhabited_pieces
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.ground_state import GroundStateTransform

Pieces = dict[int, list[Component[Any]]]


def find_components(plan: SISPlan, iterates: Iterates, solution: Solution) -> list[Component[Any]]:
    """Largest piece first. Adds `population`, `fertility_scale` and `pieces` to the solution."""
    model, space = plan.model, plan.space
    labels = inhabited_pieces(space, plan.density, _any_movement(plan))
    found = _with_hosts(plan, labels, iterates)
    if model.births is None:
        found = _shared_out(plan, labels, found, solution)
    elif not any(found.values()):
        raise no_births()
    if empty := sorted(set(labels[labels >= 0]) - set(found)):
        solution.warnings.append(
            f"{len(empty)} pieces of the mesh were left out, at {_places(plan, labels, empty)}, since they have "
            "no free node inside their Dirichlet boundary; use a smaller mesh size to keep them"
        )
    components = [each for equals in found.values() for each in equals]
    if not all(each.hosts.converged for each in components):
        solution.give_up("the disease-free state did not converge, so the infected may exceed the hosts")
    if not plan.job.is_auxiliary:
        solution.warnings += host_warnings(plan, components) + plan.method.warnings(components)
    areas, nodes = np.bincount(labels + 1, space.mass)[1:], np.bincount(labels + 1)[1:]
    pieces = [
        {
            "area": float(areas[piece]),
            "nodes": int(nodes[piece]),
            "population": float(sum(each.by_node.sum() for each in equals)),
            "fertility_scale": None if model.births else equals[0].hosts.scale,
        }
        for piece, equals in found.items()
        if equals
    ]
    population = model.population or sum(piece["population"] or 0 for piece in pieces)
    solution.figures |= {"population": population, "fertility_scale": pieces[0]["fertility_scale"], "pieces": pieces}
    return components


def _any_movement(plan: SISPlan) -> Coefficient:
    """Pieces are cut by walls and by empty land, whatever the diffusion is."""
    return even_rate(1.0, "", plan.model.density)


def _with_hosts(plan: SISPlan, labels: Array, iterates: Iterates) -> Pieces:
    """For each piece with a free node, its components in which hosts can persist."""
    model, space, job, density = plan.model, plan.space, plan.job, plan.density / plan.density.max()
    transport = Diffusion(model.diffusion).on(space, density, keeps_boundary=True)
    whole, parts = transport.operator(np.arange(space.nodes)), []
    for nodes in connected_parts(space, _any_movement(plan), density):
        rates = SISRates(
            model, plan.grid, space.sites.take(nodes), density[nodes, None] if model.density else np.ones((1, 1))
        )
        # Evaluating them refuses bad values, before any work is done.
        _ = rates.fertility, rates.births, (rates.mortality, rates.at_step(1)) if job.is_run else rates.cycle
        parts.append((nodes, rates))
    tolerance = max(HOST_TOLERANCE, 1e-2 * job.numerics.tolerance * job.is_auxiliary)
    found: Pieces = {}
    for number, (nodes, rates) in enumerate(parts):
        operator, piece, own = whole.on(nodes), int(labels[nodes[0]]), iterates.part(number)
        require_resolvable(operator, model.max_age)
        steps, ground_state = plan.method.steps(operator, rates, job), GroundStateTransform(operator)
        hosts = find_hosts(steps, rates, ground_state, own, tolerance)
        rivals = found.setdefault(piece, [])
        if hosts is not None:
            rivals.append(Component(piece, nodes, operator, rates, steps, ground_state, hosts, own))
    return found


def _shared_out(plan: SISPlan, labels: Array, found: Pieces, solution: Solution) -> Pieces:
    """Each piece gets its integral of the density, or that share of the population."""
    if not any(found.values()):
        raise never_breed("")
    if barren := [piece for piece, rivals in found.items() if not rivals]:
        raise never_breed(f" on the piece at {_places(plan, labels, barren)}")
    fittest = {piece: _fittest(rivals) for piece, rivals in found.items()}
    if cut_off := sum(
        len(each.nodes) for piece, rivals in found.items() for each in rivals if each not in fittest[piece]
    ):
        solution.warnings.append(f"the Dirichlet boundary cuts off {cut_off} free nodes, where the hosts die out")
    totals = np.bincount(labels + 1, plan.space.mass * plan.density)[1:]
    if plan.model.population:
        totals *= plan.model.population / totals[list(found)].sum()
    return {
        piece: [
            replace(each, hosts=each.hosts.times(totals[piece] / len(equals) / each.by_node.sum())) for each in equals
        ]
        for piece, equals in fittest.items()
    }


def _fittest(rivals: list[Component[Any]]) -> list[Component[Any]]:
    """At a piece's one fertility scale, hosts that need a larger one die out."""
    least = min(float(each.hosts.scale) for each in rivals)
    return [each for each in rivals if math.isclose(each.hosts.scale, least, rel_tol=1e-9)]


def _places(plan: SISPlan, labels: Array, pieces: list[int]) -> str:
    known, firsts = np.unique(labels, return_index=True)
    return locate(plan.space.mesh.points[firsts[np.isin(known, pieces)]])
