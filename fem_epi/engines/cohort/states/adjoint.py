"""What each constant does to the Lagrangian of r0, by the adjoints of the infected and of the disease-free state."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.equations import INFECTIVITY, Linearisation, uninfected_names
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.invasion import AdjointGeneration, CohortInvasion
from fem_epi.engines.cohort.states.lagrangian import Lagrangian, Side
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.interface import Gradient, LagrangianChanges, Mode, NoDerivative, Variation
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import solve_linear
from fem_epi.solvers.threshold.adjoint import ADJOINT_TOLERANCE


def lagrangian_changes(
    invasion: CohortInvasion, mode: Mode, left: Array, variations: Sequence[Variation], iterates: Iterates
) -> LagrangianChanges:
    disease_free, adjoint, factor, tape = invasion.disease_free, invasion.transposed(), 1 / mode.value, list[Entry]()
    assert adjoint is not None
    infected = {name: each.copy() for name, each in invasion.contents(mode.vector, factor, tape=tape).items()}
    lagrangian = Lagrangian(disease_free, factor, _side(adjoint, left, factor, {}, infected, tape))
    by_factor = float((lagrangian.slope(INFECTIVITY) @ invasion.weights).sum())
    lagrangian.add_disease_free(_disease_free_side(invasion, lagrangian, left))
    found = []
    for number, each in enumerate(variations):
        iterates.stage("derivatives").note(number, 1.0)
        found.append(_gradient(disease_free, lagrangian.difference(each)))
    return LagrangianChanges(by_factor, found)


def _side(
    adjoint: AdjointGeneration,
    of_totals: Array,
    factor: float,
    sources: Mapping[str, Array],
    contents: Mapping[str, Array],
    tape: list[Entry],
) -> Side:
    backwards: list[Entry] = []
    hosts = adjoint.contents(of_totals, factor, sources=sources, tape=backwards)
    newborn = dict(zip(adjoint.names, adjoint.sweep.adjoint_at_birth, strict=True))
    return Side(dict(contents), hosts, newborn, _paired(tape, backwards))


def _disease_free_side(invasion: CohortInvasion, lagrangian: Lagrangian, left: Array) -> Side:
    """The adjoint of the uninfected. Its sources are the Lagrangian's derivatives by them, directly and by the sums."""
    disease_free, model, mass = invasion.disease_free, invasion.cohorts.model, invasion.cohorts.place.mass
    names, infected = uninfected_names(model), lagrangian.sides[0].contents
    sources = {name: lagrangian.derivatives(("disease_free", name))[0] for name in names}
    for name, each in invasion.cohorts.sums.items():
        parts = []
        if jacobian := each.jacobian(disease_free.contents, names):
            parts.append(
                each.adjoint_of_contents(jacobian, each.adjoint_of_totals(*lagrangian.derivatives(name)), mass)
            )
        if name in invasion.totals.sums:
            parts.append(
                each.adjoint_of_contents(
                    each.curvatures(disease_free.contents, infected), left[:, invasion.totals.ranks[name]], mass
                )
            )
        for part in parts:
            sources |= {member: sources[member] + source for member, source in part.items()}
    adjoint = AdjointGeneration(disease_free, Linearisation(model, names))
    of_totals, tape = np.zeros(adjoint.totals.shape), list[Entry]()
    if of_totals.size:
        right = adjoint(of_totals, 0.0, sources=sources)[0]
        of_totals, solved = solve_linear(lambda z: z - adjoint(z, 0.0)[0], right, ADJOINT_TOLERANCE)
        if not solved:
            raise NoDerivative("the adjoint of the disease-free state did not converge")
    disease_free.generation.contents(disease_free.found.state, tape)
    return _side(adjoint, of_totals, 0.0, sources, disease_free.contents, tape)


def _paired(forwards: list[Entry], backwards: list[Entry]) -> list[tuple[Entry, Array]]:
    """Each use of a pulse, with the hosts that it met times the adjoint's difference between target and source."""
    alternatives = dict.fromkeys(each.alternative for each in backwards)
    reordered = [each for one in alternatives for each in reversed(backwards) if each.alternative == one]
    return [
        (each, each.alternative[0] * each.values * other.values)
        for each, other in zip(forwards, reordered, strict=True)
    ]


def _gradient(disease_free: DiseaseFreeCohorts, by_cell: Array) -> Gradient:
    cohorts, grid = disease_free.cohorts, disease_free.cohorts.grid
    edges, totals = grid.plain_edges, by_cell @ cohorts.place.mass
    by_age = np.einsum(
        "ps,psb->b", totals.reshape(grid.lanes, grid.stride, -1).sum(axis=0), grid.cells.shares_in(edges)
    )
    by_phase = None
    if grid.dt:
        by_phase = (
            grid.dt * (np.arange(grid.phases) + 0.5),
            np.full(grid.phases, grid.dt),
            totals.sum(axis=1) / grid.dt,
        )
    widths = np.diff(edges)
    return Gradient(
        float(totals.sum()), by_cell.sum(axis=(0, 1)), (edges[:-1] + widths / 2, widths, by_age / widths), by_phase
    )
