"""What each constant does to the Lagrangian of r0, by the adjoints of the infected and of the disease-free state."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import INFECTIVITY, Linearisation, uninfected_names
from fem_epi.engines.cohort.states.invasion import AdjointGeneration, CohortInvasion
from fem_epi.engines.cohort.states.lagrangian import Lagrangian, Side
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.cohort.sweeps.passes import Tapes
from fem_epi.engines.interface import Gradient, LagrangianChanges, Mode, NoDerivative, Variation
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import solve_linear
from fem_epi.solvers.threshold.adjoint import ADJOINT_TOLERANCE

# Immortal hosts keep their number, which leaves their adjoint without a solution. So all are taken to be replaced by
# hosts at their density, at this share of the inverse of the longest life, and that rate is taken to 0: Abel's limit.
RENEWAL = 1e-6


def lagrangian_changes(
    invasion: CohortInvasion, mode: Mode, left: Array, variations: Sequence[Variation], iterates: Iterates
) -> LagrangianChanges:
    disease_free, adjoint, factor, tapes = invasion.disease_free, invasion.transposed(), 1 / mode.value, Tapes()
    assert adjoint is not None
    infected = {name: each.copy() for name, each in invasion.contents(mode.vector, factor, tapes=tapes).items()}
    lagrangian = Lagrangian(disease_free, factor, _side(adjoint, left, factor, 0.0, {}, infected, tapes))
    by_factor = float(sum((each @ invasion.weights).sum() for each in lagrangian.slopes(INFECTIVITY)))
    lagrangian.add_disease_free(*_disease_free_side(invasion, lagrangian))
    found = []
    for number, each in enumerate(variations):
        iterates.stage("derivatives").note(number, 1.0)
        found.append(_gradient(invasion.community, lagrangian.difference(each)))
    return LagrangianChanges(by_factor, found)


def _side(
    adjoint: AdjointGeneration,
    of_totals: Array,
    factor: float,
    discount: float,
    sources: Mapping[str, Array],
    contents: Mapping[str, Array],
    tapes: Tapes,
) -> Side:
    adjoints = adjoint.passed(of_totals, factor, discount, sources, backwards := Tapes())[1]
    return Side(dict(contents), adjoints, {block: _paired(each, backwards[block]) for block, each in tapes.items()})


def _disease_free_side(invasion: CohortInvasion, lagrangian: Lagrangian) -> tuple[Side, dict[str, Array]]:
    """The adjoint of the uninfected, and the multiplier of their number if they may keep it.

    Its sources are the Lagrangian's derivatives by them, directly and by the sums.
    """
    disease_free, community, model = invasion.disease_free, invasion.community, invasion.community.model
    names, infected = uninfected_names(model), lagrangian.sides[0]
    sources = {name: lagrangian.derivatives(community.of[name], ("disease_free", name))[0] for name in names}
    for name in model.integrals:
        parts = []
        if jacobian := disease_free.jacobian(name, names, community):
            readers = (each for each in community.blocks if name in each.sums)
            by_reader = [each.sums[name].adjoint_of_totals(*lagrangian.derivatives(each, name)) for each in readers]
            parts.append((jacobian, np.sum(by_reader, axis=0)))
        if name in infected.adjoints.sums:
            bands = (community.bands(name, each) for each in (disease_free.contents, infected.contents))
            parts.append((community.sum(name).curvatures(*bands), infected.adjoints.sums[name]))
        for cohorts in (each for each in community.blocks if each.block in model.sources(name)):
            for part in parts:
                found = cohorts.adjoint_of_contents(name, *part)
                sources |= {member: sources[member] + source for member, source in found.items()}
    is_mortal = all(model.home(name).max_age or model.mortalities[name].constant for name in names)
    renewal = 0.0 if is_mortal else RENEWAL / community.longest_life
    adjoint = AdjointGeneration(disease_free, Linearisation(model, names))
    disease_free.generation.contents(disease_free.found.state, tapes := Tapes())

    def solved(sources: Mapping[str, Array]) -> Side:
        of_totals = np.zeros(adjoint.totals.shape)
        if of_totals.size:
            right = adjoint(of_totals, 0.0, renewal, sources)[0]
            of_totals, is_solved = solve_linear(lambda z: z - adjoint(z, 0.0, renewal)[0], right, ADJOINT_TOLERANCE)
            if not is_solved:
                raise NoDerivative("the adjoint of the disease-free state did not converge")
        return _side(adjoint, of_totals, 0.0, renewal, sources, disease_free.contents, tapes)

    def renewed(side: Side) -> dict[str, Array]:
        return {name: renewal * each * (name not in model.tallies) for name, each in side.adjoints.hosts.items()}

    if not renewal:
        return solved(sources), {}
    # With R = ε/(A + ε), the sum R + R² − 2R³ is ε/A up to order 2, and 0 where A is. There R² is 1, and elsewhere 0.
    once = renewed(solved(sources))
    twice = renewed(side := solved(once))
    multipliers = {name: renewal * each for name, each in side.adjoints.newborn.items()}
    return solved({name: sources[name] + once[name] - 2 * twice[name] for name in names}), multipliers


def _paired(forwards: list[Entry], backwards: list[Entry]) -> list[tuple[Entry, Array]]:
    """Each use of a pulse, with the hosts that it met times the adjoint's difference between target and source."""
    alternatives = dict.fromkeys(each.alternative for each in backwards)
    reordered = [each for one in alternatives for each in reversed(backwards) if each.alternative == one]
    return [
        (each, each.alternative[0] * each.values * other.values)
        for each, other in zip(forwards, reordered, strict=True)
    ]


def _gradient(community: Community, by_cell: Sequence[Array]) -> Gradient:
    """From the cells of each block. By age it has only what acts on the hosts."""
    totals, hosts, dt = [each @ community.mass for each in by_cell], community.blocks[0], community.dt
    by_age = by_phase = None
    if hosts.block.population.max_age:
        grid, widths = hosts.grid, np.diff(edges := hosts.grid.plain_edges)
        by_piece = totals[0].reshape(grid.lanes, grid.stride, -1).sum(axis=0)
        by_age = edges[:-1] + widths / 2, widths, np.einsum("ps,psb->b", by_piece, grid.cells.shares_in(edges)) / widths
    in_phases = np.sum([each.sum(axis=1) for each in totals], axis=0)
    if dt:
        by_phase = dt * (np.arange(community.phases) + 0.5), np.full(community.phases, dt), in_phases / dt
    by_place = np.sum([each.sum(axis=(0, 1)) for each in by_cell], axis=0)
    return Gradient(float(in_phases.sum()), by_place, by_age, by_phase)
