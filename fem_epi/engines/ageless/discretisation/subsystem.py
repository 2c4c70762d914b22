"""Some species of a system on one piece, with the others held as they are."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.expressions.formula import Formula
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, follows_time, reactions_of
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.engines.ageless.discretisation.schedule import Timetable, samples_of
from fem_epi.engines.ageless.discretisation.totals import Invariants, Rates
from fem_epi.models.reaction_diffusion import ReactionDiffusion

# The entries of a Jacobian at each node, by the species of their row and the field of their column. A nonlocal term
# that is formed of other fields has a row too, for its integrand.
Partials = dict[tuple[int, int], Array]
SAMPLED_SITES, TRIED_STATES = 40, 150
# Where a pulse stands in for a rate, it takes no more than this share.
FULL_PULSE = 0.999
# A species is judged against at least this share of the largest in the same units.
SLIGHT = 1e-4


class Subsystem:
    """`change` has a formula for every species. States hold every species too, and only those in `species` change.

    Its rates are the means over the `calendar`, with each pulse as the rate that takes the same share in that time.
    Without a calendar they are those at time 0. `pace` is about the fastest rate.
    """

    def __init__(
        self, piece: Piece, species: Sequence[int], change: Sequence[Formula], calendar: Timetable | None, pace: float
    ) -> None:
        self.piece, self.species, self.change, self.calendar = piece, list(species), change, calendar
        self.free, self.pace = piece.free[self.species], pace
        pulses = calendar.pulses if calendar else []
        self.pulses = [(time, number) for time, number in pulses if piece.pulse_ends(number)[0] in species]
        self._own, integrands = [change[k] for k in species], piece.reactions.integrands_of(species).values()
        self.is_timed = calendar is not None and bool(
            self.pulses or piece.moves_in_time(species) or follows_time([*self._own, *integrands])
        )
        self.times, self.weights = samples_of(calendar if self.is_timed else None)

    @cached_property
    def reactions(self) -> OnNodes:
        return OnNodes(self._own, self.piece.reactions.fields, self.piece.sites)

    @cached_property
    def jacobian_formulas(self) -> dict[tuple[int, int], Formula]:
        reactions = self.piece.reactions
        return reactions.jacobian(self.change, self.species) | reactions.links(self.species)

    @cached_property
    def _partials(self) -> OnNodes:
        return OnNodes(list(self.jacobian_formulas.values()), self.piece.reactions.fields, self.piece.sites)

    @cached_property
    def totals(self) -> Invariants:
        times = np.resize(self.times, max(len(self.times), self._trials))
        return self._totals([partial(self.reactions, clock=clock) for clock in self.reactions.clocks(times)])

    def mean_totals(self) -> Invariants:
        """Those that the mean rates keep, as where seasonal births make up for the deaths."""
        mean = partial(self.reactions.mean, clocks=self.reactions.clocks(self.times), weights=self.weights)
        return self._totals([mean] * self._trials)

    @property
    def _trials(self) -> int:
        return max(2, TRIED_STATES // len(self.piece.nodes))

    def _totals(self, trials: Sequence[Rates]) -> Invariants:
        ends = [self.piece.pulse_ends(n) for time, n in self.pulses if self.piece.pulse_share(n, time).any()]
        return Invariants(self.piece, self.species, trials, ends, self.pace)

    def rates(self, state: Array) -> tuple[Array, Partials]:
        """How fast its species change, movement included, and the Jacobian of their reactions."""
        fields, partials_of = self.piece.fields(state, self.times, self.weights), self._partials
        change = self.reactions.mean(fields, self.reactions.clocks(self.times), self.weights)
        values = partials_of.mean(fields, partials_of.clocks(self.times), self.weights)
        partials = dict(zip(self.jacobian_formulas, values, strict=True))
        for (row, field), rate in pulse_jacobian(self.piece, self.species, self.calendar).items():
            change[self.species.index(row)] += rate * state[field]
            partials[row, field] = partials.get((row, field), 0) + rate
        moved = np.array([self.piece.moved(k, state[k]) for k in self.species])
        return np.where(self.free, change + moved, 0.0), partials

    def floors(self, values: Array) -> Array:
        """A column of sizes that no species is judged below, since one that is all but empty has only round-off.

        They come from the species in the same units: those of a population, or of a conserved sum.
        """
        weights = self._members if self.piece.system.has_hosts else np.abs(self.totals.weights)
        largest = (weights * np.abs(values).max(axis=1)).max(axis=1, keepdims=True)
        return SLIGHT * ratio(largest, weights).max(axis=0, initial=0)[:, None]

    @cached_property
    def _members(self) -> Array:
        return 1.0 * np.array([np.isin(self.species, rows) for rows in self.piece.system.population_rows])

    def sinks(self, state: Array, sources: set[int]) -> list[int]:
        """The species that those `sources` end up in, out of a total that is conserved, and that nothing leaves."""
        if not self.totals:
            return []
        partials, reactions = self.rates(state)[1], self.piece.reactions
        partials = {at: slope for at, slope in partials.items() if at[0] in self.species}
        links = [(k, reactions.sources[field]) for (k, field), slope in partials.items() if slope.any()]
        fed = set(sources)
        while more := {k for k, source in links if source in fed} - fed:
            fed |= more
        losing = {k for (k, field), slope in partials.items() if (slope < 0).any() or field == k}
        return [k for k in fed - losing if self.totals.weights[:, self.species.index(k)].any()]

    def with_values(self, state: Array, values: Array) -> Array:
        whole = state.copy()
        whole[self.species] = values
        return whole

    def negative_species(self, state: Array) -> str | None:
        """A species whose reaction is negative where it is 0 and the others are as in the state."""
        for row, k in enumerate(self.species):
            fields = self.piece.fields(np.where(np.arange(len(state))[:, None] == k, 0.0, state))
            for clock in self.reactions.clocks(self.times):
                change = self.reactions(fields, clock)
                if (change[row][self.free[row]] < -1e-12 * np.abs(change).max()).any():
                    return self.piece.system.compartment_of(self.piece.system.species[k])
        return None


def pulse_jacobian(piece: Piece, species: Sequence[int], calendar: Timetable | None) -> Partials:
    partials: Partials = {}
    for time, number in calendar.pulses if calendar else ():
        source, target = piece.pulse_ends(number)
        if calendar and source in species:
            rate = -np.log1p(-np.minimum(piece.pulse_share(number, time), FULL_PULSE)) / calendar.end
            for row, sign in ((source, -1), (target, 1)):
                if row is not None and row in species:
                    partials[row, source] = partials.get((row, source), 0) + sign * rate * np.ones(len(piece.nodes))
    return partials


def local_matrices(partials: Mapping[tuple[int, int], Array], species: Sequence[int], sources: Sequence[int]) -> Array:
    """(nodes, species, species): the Jacobian where all is well mixed."""
    nodes = max(map(len, partials.values()), default=1)
    matrices = np.zeros((nodes, len(species), len(species)))
    formed = {row: np.zeros(matrices.shape[:2]) for row, _ in partials if row not in species}
    for row, field in sorted(partials, key=lambda at: at[0] if at[0] in formed else len(sources)):
        slope = np.nan_to_num(partials[row, field], posinf=0, neginf=0)
        target = formed[row] if row in formed else matrices[:, species.index(row)]
        if field in formed:
            target += slope[:, None] * formed[field]
        else:
            target[:, species.index(sources[field])] += slope
    return matrices


def pace_of(system: ReactionDiffusion, sites: Sites, times: Array) -> float:
    """About the fastest rate of the reactions, at `ahead`. It is 0 if they have none."""
    reactions = reactions_of(system)
    chosen = np.random.default_rng(0).choice(len(sites), min(len(sites), SAMPLED_SITES), replace=False)
    sites = Sites(sites.mesh, sites.corners[chosen])
    formulas = reactions.jacobian(reactions.well_mixed(reactions.change), reactions.species)
    partials, fields = OnNodes(list(formulas.values()), reactions.fields, sites), system.state_ahead(sites)
    values = np.hstack([partials(fields[reactions.sources], clock).copy() for clock in partials.clocks(times)])
    matrices = local_matrices(dict(zip(formulas, values, strict=True)), reactions.species, reactions.sources)
    return float(np.abs(np.linalg.eigvals(matrices)).max())
