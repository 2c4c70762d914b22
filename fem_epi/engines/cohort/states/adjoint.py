"""The derivatives of r0, by the adjoints of the infected and of the disease-free state.

The Lagrangian H is the sum of all the equations, each weighted with its adjoint variable. It is stationary in the
states, so a constant p acts only where it appears in the equations, and `∂r0/∂p = r0² H_p / H_s`, with s the factor on
new infections. Before it is added up, H_p says where, at what age and in which phase p matters.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.engines.cohort.discretisation.equations import INFECTIVITY, WIDTH, Linearisation, uninfected_names
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.invasion import CohortInvasion
from fem_epi.engines.cohort.states.lagrangian import Lagrangian, Side
from fem_epi.engines.cohort.sweeps.coupled_sweep import sweep_of
from fem_epi.engines.cohort.sweeps.generation import SumTotals
from fem_epi.engines.cohort.sweeps.sweep import Entry
from fem_epi.engines.interface import Gradient, Mode, NoDerivative, Variation
from fem_epi.engines.program import Bound, Program
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.krylov import leading_eigenpair, solve_linear

# A derivative is read to a few digits, and is of first order in the adjoints' errors.
TOLERANCE = 1e-6
# A second eigenvalue this near the first counts as the same, and is looked for in at most so many passes.
TIED, SECOND_PASSES = 1e-4, 40


class AdjointGeneration:
    """The transpose of a linearised generation map. It acts on the adjoint of the sums' totals."""

    def __init__(self, disease_free: DiseaseFreeCohorts, linear: Linearisation, infectivity: float) -> None:
        self._cohorts, self.names = disease_free.cohorts, linear.names
        self.sweep, self.totals = (
            sweep_of(self._cohorts, linear.equations().adjoint()),
            SumTotals(self._cohorts, linear.sums),
        )
        self._on_cells, self._at_birth = ({INFECTIVITY: infectivity} | each for each in disease_free.values())
        self._jacobians = {
            name: each.jacobian(disease_free.contents, self.names) for name, each in self.totals.sums.items()
        }

        def weighted(jacobian: Mapping[tuple[str, str], Formula], name: str) -> Formula:
            return total(symbol(("adjoint", to)) * slope for (to, each), slope in jacobian.items() if each == name)

        self._by_cell = Program([symbol(WIDTH) * weighted(linear.by_sum, name) for name in linear.sums])
        self._by_birth = Program([weighted(linear.births_by_sum, name) for name in linear.sums])
        self._out, self._inputs = (
            np.empty((len(linear.sums), *self._cohorts.shape)),
            self._cohorts.inputs(self._by_cell),
        )

    def run(self, of_totals: Array, sources: Mapping[str, Array], tape: list[Entry] | None = None) -> dict[str, Array]:
        """The adjoint of the hosts, given that of the totals and further `sources` on the cells."""
        values: dict[Any, Any] = {("adjoint_source", name): sources.get(name, 0.0) for name in self.names}
        for name, each in self.totals.sums.items():
            parts = each.adjoint_of_contents(
                self._jacobians[name], of_totals[:, self.totals.ranks[name]], self._cohorts.place.mass
            )
            for member, part in parts.items():
                values["adjoint_source", member] = values["adjoint_source", member] + part
        return self.sweep.run(self._on_cells | values, None, tape)

    def __call__(self, of_totals: Array, sources: Mapping[str, Array] | None = None) -> Array:
        hosts = {("adjoint", name): each for name, each in self.run(of_totals, sources or {}).items()}
        newborn = {("adjoint", name): each for name, each in zip(self.names, self.sweep.adjoint_at_birth, strict=True)}
        Bound(self._by_cell, self._inputs | self._on_cells | hosts, list(self._out))()
        by_birth, sums = self._cohorts.at_birth(self._by_birth, self._at_birth | newborn), self.totals.sums
        return self.totals.packed(
            {name: sums[name].adjoint_of_totals(self._out[k], by_birth[k]) for k, name in enumerate(sums)}
        )

    def side(
        self, of_totals: Array, sources: Mapping[str, Array], contents: Mapping[str, Array], tape: list[Entry]
    ) -> Side:
        backwards: list[Entry] = []
        hosts = self.run(of_totals, sources, backwards)
        newborn = dict(zip(self.names, self.sweep.adjoint_at_birth, strict=True))
        return Side(dict(contents), hosts, newborn, _paired(tape, backwards))


def gradients(
    invasion: CohortInvasion, mode: Mode, variations: Sequence[Variation], iterates: Iterates
) -> list[Gradient]:
    disease_free, cohorts, infectivity = invasion.disease_free, invasion.cohorts, 1 / mode.value
    adjoint, stage = AdjointGeneration(disease_free, invasion.linearisation, infectivity), iterates.stage("adjoint")
    left = leading_eigenpair(adjoint, mode.vector, TOLERANCE, rank=np.real, monitor=lambda *at: stage.note(*at[:2]))
    if not left.converged:
        raise NoDerivative("its adjoint did not converge")
    _require_simple(invasion, mode, left.vector.real * cohorts.place.mass)
    tape: list[Entry] = []
    infected = {name: each.copy() for name, each in invasion.contents(mode.vector, infectivity, tape=tape).items()}
    lagrangian = Lagrangian(disease_free, infectivity, adjoint.side(left.vector.real, {}, infected, tape))
    slope = _total(cohorts.place.mass, lagrangian.slope(INFECTIVITY))
    lagrangian.add_disease_free(_disease_free_side(invasion, lagrangian, left.vector.real))
    found = []
    for number, each in enumerate(variations):
        iterates.stage("derivatives").note(number, 1.0)
        found.append(_gradient(disease_free, lagrangian.difference(each) * (mode.value**2 / slope / each.span)))
    return found


def _require_simple(invasion: CohortInvasion, mode: Mode, left: Array) -> None:
    """With the leading mode taken out, by Hotelling's deflation, the radius must be clearly below 1."""
    right = mode.vector / np.vdot(left, mode.vector)
    second = leading_eigenpair(
        lambda z: invasion(z, 1 / mode.value) - right * np.vdot(left, z),
        np.random.default_rng(0).normal(size=right.shape),
        lambda value: max(abs(1 - value) / 10, TIED / 10),
        rank=np.real,
        max_passes=SECOND_PASSES,
    )
    if abs(1 - second.value) < TIED:
        raise NoDerivative(
            "two patches share the leading eigenvalue, and a change may favour either; study each on its own"
        )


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
    adjoint = AdjointGeneration(disease_free, Linearisation(model, names), 0.0)
    of_totals, tape = np.zeros(adjoint.totals.shape), list[Entry]()
    if of_totals.size:
        of_totals, solved = solve_linear(lambda z: z - adjoint(z), adjoint(of_totals, sources), TOLERANCE)
        if not solved:
            raise NoDerivative("the adjoint of the disease-free state did not converge")
    disease_free.generation.contents(disease_free.found.totals, tape)
    return adjoint.side(of_totals, sources, disease_free.contents, tape)


def _paired(forwards: list[Entry], backwards: list[Entry]) -> list[tuple[Entry, Array]]:
    """Each use of a pulse, with the hosts that it met times the adjoint's difference between target and source."""
    alternatives = dict.fromkeys(each.alternative for each in backwards)
    reordered = [each for one in alternatives for each in reversed(backwards) if each.alternative == one]
    return [
        (each, each.alternative[0] * each.values * other.values)
        for each, other in zip(forwards, reordered, strict=True)
    ]


def _total(mass: Array, by_cell: Array) -> float:
    return float((by_cell @ mass).sum())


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
