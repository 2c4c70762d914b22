"""The left eigenvector of a reproduction number, and the adjoint of the disease-free state.

With them, the derivative by any constant is an integral of how the rates change (Cacuci, J. Math. Phys., 1981).
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, Reactions
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian, sizes_of
from fem_epi.engines.ageless.discretisation.schedule import Operation
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.states.steady import RESTORING
from fem_epi.engines.ageless.thresholds.invasion import combined
from fem_epi.engines.ageless.thresholds.linear_period import LinearPeriod, small
from fem_epi.engines.interface import Mode, NoDerivative
from fem_epi.solvers.krylov import leading_eigenpair, solve_linear

# Derivatives are read to a few digits, and their error is of first order in that of these vectors.
TOLERANCE = 1e-6
# The next eigenvalue is sought from this near the first, to this share of their distance, in so many passes.
NEAR, ROUGH, GAP_PASSES = 1e-3, 0.1, 15


def weight(name: str) -> Formula:
    """The adjoint of a species."""
    return symbol(("adjoint", name))


def infection_term(reactions: Reactions, whole: float, new: float) -> Formula:
    """The left vector times the linearisation on the right one, with so much of the reactions and of the incidence."""
    partials = combined({}, reactions.invasion_jacobian(reactions.change), whole)
    partials = combined(partials, reactions.invasion_jacobian(reactions.incidence), new)
    return total(
        weight(reactions.fields[k]) * slope * small(reactions.fields[by]) for (k, by), slope in partials.items()
    )


class AdjointCourse:
    """`states` and `adjoints` are (species, nodes) before each of the `operations` and after the last.

    A state holds the disease-free hosts and, for the infected, the right eigenvector. Where nothing follows time
    there are just a reaction and a movement, of length 1. `ahead` is the derivative by the densities that set the
    conserved totals.
    """

    def __init__(self, part: PieceProblem, setting: DomainJob, mode: Mode) -> None:
        self.part, self.piece, self.seasons, self.r0 = part, part.piece, setting.seasons, mode.value
        self._pace, infected = setting.pace, part.mean.species
        if self.seasons and part.seasonal:
            self.operations = self.seasons.operations
            left = part.seasonal.radius(mode.value, part.mean.start(mode.vector), lambda value: TOLERANCE, adjoint=True)
            pairs = (part.seasonal.forward, mode.vector), (part.seasonal.backward, left.vector)
            courses = [period.course(vector, 1 / mode.value) for period, vector in pairs]
            right_course, left_course = (each * np.exp(logs - logs.max())[:, None, None] for each, logs in courses)
        else:
            self.operations = [Operation("react", 0.0, 1.0), Operation("move", 0.0, 1.0)]
            left = part.mean.reproduction_number(mode.vector, TOLERANCE / 100, adjoint=True)
            right_course, left_course = mode.vector, left.vector
        if not left.converged:
            raise NoDerivative("its left eigenvector did not converge")
        self.left, self.right = left.vector, mode.vector
        self.states = part.disease_free.course(np.arange(len(self.operations) + 1)).copy()
        self.adjoints, self.ahead = np.zeros_like(self.states), np.zeros_like(self.states[0])
        self.states[:, infected], self.adjoints[:, infected] = right_course, left_course
        self.reactions = [k for k, each in enumerate(self.operations) if each.kind == "react"]
        self.middles = np.array([(self.operations[k].start + self.operations[k].end) / 2 for k in self.reactions])
        self._add_hosts()

    @cached_property
    def names(self) -> list[object]:
        """Of the rows of `inputs`."""
        reactions = self.piece.reactions
        rare = reactions.fields_of(reactions.infected)
        fields = [("small", name) if k in rare else name for k, name in enumerate(reactions.fields)]
        return [*fields, *(("adjoint", name) for name in self.piece.system.species)]

    def inputs(self, number: int) -> Array:
        """The fields and the adjoints in the middle of that operation."""
        state, adjoint = (each[number] + each[number + 1] for each in (self.states, self.adjoints))
        return np.vstack([self.piece.fields(state), adjoint]) / 2

    def by_species(self, by_field: Array, fields: Sequence[int], species: Sequence[int]) -> Array:
        """Derivatives by those species, from the derivatives by their fields."""
        whole = by_field[: len(species)].copy()
        for values, field in zip(by_field[len(species) :], fields[len(species) :], strict=True):
            whole[species.index(self.piece.reactions.sources[field])] += self.piece.adjoint_convolution(field, values)
        return whole * self.piece.free[list(species)]

    def _add_hosts(self) -> None:
        search, reactions = self.part.disease_free.search, self.piece.reactions
        if search is None:
            return
        system, term = search.system, infection_term(reactions, 1.0, 1 / self.r0 - 1)
        fields = reactions.fields_of(system.species)
        partials = OnNodes([derivative(term, reactions.fields[k]) for k in fields], self.names, self.piece.sites)
        pairs = zip(self.reactions, partials.clocks(self.middles), strict=True)
        sources = np.array(
            [self.by_species(partials(self.inputs(k), clock), fields, system.species) for k, clock in pairs]
        )
        hosts = self.part.disease_free.state[system.species]
        if not sources.any() or not hosts.any():
            return
        projection = system.totals.projection(hosts).adjoint(self.piece.weights) if system.totals else None

        def excess(values: Array) -> Array:
            return projection.excess(values) if projection else np.zeros_like(values)

        if self.seasons is None:
            jacobian = Jacobian(self.piece, system.species, system.rates(self.part.disease_free.state)[1], adjoint=True)
            try:
                found = jacobian.inverse(0.0, 1 / sizes_of(hosts), projection, RESTORING * self._pace)(sources[0])
            except ArithmeticError:
                raise NoDerivative(
                    "the disease-free state is not unique, since others lie arbitrarily near it"
                ) from None
            self.adjoints[:, system.species], self.ahead[system.species] = found, RESTORING * self._pace * excess(found)
            return
        disease_free, names = self.part.disease_free, [("source", k) for k in system.species]
        middles = np.broadcast_to(disease_free.middles, (len(sources), *disease_free.middles.shape[1:]))
        given = (
            [*(reactions.fields[k] for k in disease_free.host_fields), *names],
            np.concatenate([middles, sources], 1),
        )
        own = [slope for (k, field), slope in system.rates(disease_free.state)[1].items() if k == field]
        rate = max([self._pace, *(float(np.abs(each).max()) for each in own)])
        period = LinearPeriod(
            self.piece,
            system.species,
            system.jacobian_formulas,
            self.seasons,
            rate,
            given,
            True,
            list(map(symbol, names)),
        )
        found, solved = solve_linear(
            lambda values: values - period(values - excess(values), 0.0)[0], period(0 * hosts, 1.0)[0], TOLERANCE
        )
        if not solved:
            raise NoDerivative("the adjoint of the disease-free state did not converge")
        self.ahead[system.species] = excess(found)
        self.adjoints[:, system.species] = period.course(found - excess(found), 1.0)[0]


def next_gap(adjoint: AdjointCourse, gains: float) -> float:
    """How far the next eigenvalue lies below the reproduction number, as a share of it, roughly.

    `gains` is the left vector times all new infections of the right one.
    """
    part, weights, r0 = adjoint.part, adjoint.piece.weights, adjoint.r0
    right, left, norm = adjoint.right, adjoint.left, part.mean.norm(adjoint.right)
    if part.seasonal:
        period = part.seasonal.forward
        pairing = float((adjoint.states[0] * adjoint.adjoints[0] * weights)[part.mean.species].sum())

        def apply(values: Array) -> Array:
            image, log = period(values, 1 / r0)
            return image * math.exp(log)
    else:
        solve, gain = part.mean.jacobian(r0 * (1 + NEAR)).inverse(0.0, sizes_of(right)), part.mean.gains()
        left = part.mean.gains(adjoint=True)(left)

        def apply(values: Array) -> Array:
            return solve(gain(values)) * NEAR / (r0 * (1 + NEAR))

    def deflated(z: Array) -> Array:
        image = apply(z * norm)
        return (image - right * (left * weights * image).sum() / (left * weights * right).sum()) / norm

    start = np.random.default_rng(0).uniform(0, 1, right.shape) * part.mean.free
    start = deflated(start * (np.abs(right) / norm + 1e-3))
    if not start.any():
        return 1.0
    pair = leading_eigenpair(deflated, start, lambda value: max(ROUGH * abs(1 - value), 1e-7), max_passes=GAP_PASSES)
    size = abs(pair.value)
    if size < 1e-9:
        return 1.0
    return abs(math.log(size)) * pairing * r0 / gains if part.seasonal else NEAR * abs(1 / size - 1)
