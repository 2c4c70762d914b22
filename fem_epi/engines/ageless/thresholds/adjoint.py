"""The eigenvectors of a reproduction number through the period, and the adjoint of the disease-free state.

With them, the derivative by any constant is an integral of how the rates change (Cacuci, J. Math. Phys., 1981).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.engines.ageless.discretisation.formulas import NonlocalTerms, OnNodes, Reactions
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian
from fem_epi.engines.ageless.discretisation.schedule import Operation
from fem_epi.engines.ageless.states.cycle import PeriodSteps
from fem_epi.engines.ageless.states.disease_free import DiseaseFree
from fem_epi.engines.ageless.states.part import PieceProblem
from fem_epi.engines.ageless.states.setting import DomainJob
from fem_epi.engines.ageless.thresholds.invasion import combined
from fem_epi.engines.ageless.thresholds.linear_period import LinearPeriod, small
from fem_epi.engines.interface import Mode, NoDerivative
from fem_epi.solvers.krylov import solve_linear
from fem_epi.solvers.states.problem import sizes_of
from fem_epi.solvers.states.pseudo_transient import RESTORING
from fem_epi.solvers.threshold.adjoint import ADJOINT_TOLERANCE


def weight(name: str) -> Formula:
    """The adjoint of a species, or the multiplier of a nonlocal term that is formed of other fields."""
    return symbol(("adjoint", name))


def infection_term(reactions: Reactions, whole: float, new: float) -> Formula:
    """The left vector times the linearisation on the right one, with so much of the reactions and of the incidence."""
    partials = combined({}, reactions.invasion_jacobian(reactions.change), whole)
    partials = combined(partials, reactions.invasion_jacobian(reactions.incidence), new)
    return total(
        weight(reactions.fields[k]) * slope * small(reactions.fields[by]) for (k, by), slope in partials.items()
    )


def linear_integrands(reactions: Reactions) -> dict[int, Formula]:
    """Of all nonlocal terms: linearised for the infected, and disease-free for the others."""
    found, links = reactions.integrands_of(reactions.hosts), reactions.invasion_links()
    for field in reactions.integrands_of(reactions.infected):
        row = total(slope * small(reactions.fields[by]) for (k, by), slope in links.items() if k == field)
        found[field] = row if field in reactions.formed else small(reactions.fields[reactions.sources[field]])
    return dict(sorted(found.items()))


def constrained(lagrangian: Formula, reactions: Reactions) -> Formula:
    """With the integrand of each formed term, times its multiplier."""
    integrands = linear_integrands(reactions)
    return lagrangian + total(weight(reactions.fields[k]) * integrands[k] for k in reactions.formed)


class AdjointCourse:
    """`states` and `adjoints` are (species, nodes) before each of the `operations` and after the last.

    A state holds the disease-free hosts and, for the infected, the right eigenvector. Where nothing follows time
    there are just a reaction and a movement, of length 1. `ahead` is the derivative by the densities that set the
    conserved totals.
    """

    def __init__(self, part: PieceProblem, setting: DomainJob, mode: Mode, left: Array) -> None:
        self.part, self.piece, self.seasons, self.r0 = part, part.piece, setting.seasons, mode.value
        self._pace, infected = setting.pace, part.mean.species
        if self.seasons and part.seasonal:
            self.operations = self.seasons.operations
            pairs = (part.seasonal.period, mode.vector), (part.seasonal.transposed().period, left)
            courses = [period.course(vector, 1 / mode.value) for period, vector in pairs]
            right_course, left_course = (each * np.exp(logs - logs.max())[:, None, None] for each, logs in courses)
        else:
            self.operations = [Operation("react", 0.0, 1.0), Operation("move", 0.0, 1.0)]
            right_course, left_course = mode.vector, left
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
        return [*fields, *(("adjoint", reactions.fields[k]) for k in (*reactions.species, *reactions.formed[::-1]))]

    def inputs(self, lagrangian: Formula) -> Callable[[int], Array]:
        """The fields, adjoints and multipliers of a `constrained` formula, in the middle of an operation."""
        piece, names, reactions = self.piece, self.names, self.piece.reactions
        terms = {names[k]: (piece.convolutions[k], each) for k, each in linear_integrands(reactions).items()}
        fields = NonlocalTerms(terms, names[: len(reactions.species)], piece.sites)
        backwards = {
            ("adjoint", reactions.fields[k]): (partial(piece.adjoint_convolution, k), derivative(lagrangian, names[k]))
            for k in reactions.formed[::-1]
        }
        multipliers = NonlocalTerms(backwards, names[: len(names) - len(backwards)], piece.sites)

        def in_middle(number: int) -> Array:
            state, adjoint = ((each[number] + each[number + 1]) / 2 for each in (self.states, self.adjoints))
            time = (self.operations[number].start + self.operations[number].end) / 2
            return multipliers.added_to(np.vstack([fields.added_to(state, time), adjoint]), time)

        return in_middle

    def by_species(self, by_field: Array, fields: Sequence[int], species: Sequence[int]) -> Array:
        """Derivatives of a `constrained` formula by those species, from its derivatives by their fields."""
        whole, reactions = by_field[: len(species)].copy(), self.piece.reactions
        for values, field in zip(by_field[len(species) :], fields[len(species) :], strict=True):
            if field not in reactions.formed:
                whole[species.index(reactions.sources[field])] += self.piece.adjoint_convolution(field, values)
        return whole * self.piece.free[list(species)]

    def _add_hosts(self) -> None:
        problem, reactions = self.part.disease_free.problem, self.piece.reactions
        if problem is None:
            return
        system, term = problem.system, constrained(infection_term(reactions, 1.0, 1 / self.r0 - 1), reactions)
        fields, inputs = reactions.fields_of(system.species), self.inputs(term)
        partials = OnNodes([derivative(term, reactions.fields[k]) for k in fields], self.names, self.piece.sites)
        pairs = zip(self.reactions, partials.clocks(self.middles), strict=True)
        sources = np.array([self.by_species(partials(inputs(k), clock), fields, system.species) for k, clock in pairs])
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
        period = hosts_backwards(self.part.disease_free, self.seasons, self._pace, sources)
        found, solved = solve_linear(
            lambda values: values - period(values - excess(values), 0.0)[0],
            period(0 * hosts, 1.0)[0],
            ADJOINT_TOLERANCE,
        )
        if not solved:
            raise NoDerivative("the adjoint of the disease-free state did not converge")
        self.ahead[system.species] = excess(found)
        self.adjoints[:, system.species] = period.course(found - excess(found), 1.0)[0]


def hosts_backwards(disease_free: DiseaseFree, seasons: PeriodSteps, pace: float, sources: Array) -> LinearPeriod:
    """The adjoint of the uninfected over a period. Its `sources` are (reactions, species, nodes)."""
    assert disease_free.problem
    system, reactions = disease_free.problem.system, disease_free.piece.reactions
    names = [("source", k) for k in system.species]
    middles = np.broadcast_to(disease_free.middles, (len(sources), *disease_free.middles.shape[1:]))
    given = (
        [*(reactions.fields[k] for k in disease_free.host_fields), *names],
        np.concatenate([middles, sources], 1),
    )
    own = [slope for (k, field), slope in system.rates(disease_free.state)[1].items() if k == field]
    rate = max([pace, *(float(np.abs(each).max()) for each in own)])
    return LinearPeriod(
        system.piece,
        system.species,
        system.jacobian_formulas,
        seasons,
        rate,
        given,
        True,
        list(map(symbol, names)),
    )
