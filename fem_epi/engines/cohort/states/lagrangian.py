"""All the equations of a threshold, each weighted with its adjoint, cell by cell and for any nearby model."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.blocks import in_blocks
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import (
    INFECTIVITY,
    REPLACEMENT,
    WIDTH,
    Linearisation,
    disease_free_births,
    disease_free_state,
    net_rates,
    uninfected_names,
)
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.invasion import Adjoints, change
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.cohort.sweeps.passes import Values
from fem_epi.engines.interface import Variation
from fem_epi.engines.program import Program
from fem_epi.models.compartments import Compartments
from fem_epi.operators.transport.transport import TransportChange

# So many cells are paired at once, each with a value for every edge.
BATCH = 64


@dataclass(frozen=True)
class Side:
    """The infected or the uninfected: their `contents`, their `adjoints`, and the pulses of each block."""

    contents: dict[str, Array]
    adjoints: Adjoints
    pulses: dict[int, list[tuple[Entry, Array]]]


class BlockTerms(NamedTuple):
    """Those of one block: the formulas on the cells and at birth, and the values for each."""

    on_cells: Formula
    at_birth: Formula
    values: Values
    birth_values: Values


class Lagrangian:
    """Its values are for each unit of area, as (phases, slots, nodes) in each block.

    The first of its `sides` is the infected.
    """

    def __init__(self, disease_free: DiseaseFreeCohorts, infectivity: float, infected: Side) -> None:
        self._disease_free, self._community = disease_free, disease_free.community
        self._infectivity, self.sides, self._multipliers = infectivity, [infected], dict[str, Array]()
        self._base = self._terms(self._community)
        self._dying: dict[int, Array] = {}

    def derivatives(self, cohorts: Cohorts, name: Any) -> tuple[Array, Array]:
        """By that symbol, on the cells of that block and at birth."""
        on_cells, at_birth, values, birth_values = self._base[self._community.blocks.index(cohorts)]
        by_birth = cohorts.at_birth(Program([derivative(at_birth, name)]), birth_values)
        return cohorts.on_cells([derivative(on_cells, name)], values)[0], by_birth[0]

    def slopes(self, name: Any) -> list[Array]:
        return [_joined(*self.derivatives(each, name)) for each in self._community.blocks]

    def add_disease_free(self, side: Side, multipliers: dict[str, Array]) -> None:
        """The `multipliers` are those of the hosts whom a closed population starts with in each compartment."""
        self.sides.append(side)
        self._multipliers, self._base = multipliers, self._terms(self._community)
        for number, lifetable in self._disease_free.lifetables.items():
            if (cohorts := self._community.blocks[number]).block.population.has_default_births:
                # Births that keep the hosts at their density make up for each death.
                by_births = self.derivatives(cohorts, REPLACEMENT)[1].mean(axis=(0, 1))
                self._dying[number] = by_births * lifetable.births_by_mortality(cohorts.place.density)

    def difference(self, variation: Variation) -> list[Array]:
        model, space = self._community.model, self._community.space
        assert space is not None
        systems = (cast(Compartments, each).system for each in (variation.lower, variation.upper))
        lower, upper = (
            self._community.like(
                in_blocks(each, in_levels=True), {name: Place.on(one, space) for name, one in each.populations.items()}
            )
            for each in systems
        )
        found = [high - low for low, high in zip(self._values(lower), self._values(upper), strict=True)]
        for block, part, low, high in zip(model.blocks, found, lower.blocks, upper.blocks, strict=True):
            is_read = any(model.movements[name].may_read(variation.name) for name in block.compartments)
            if is_read or (block.population.density and variation.name in block.population.density.data):
                for side in self.sides:
                    _add_movement(part, low, high, side)
        return found

    def _values(self, community: Community) -> list[Array]:
        """Without the movement."""
        model, blocks = community.model, []
        for number, (cohorts, terms) in enumerate(zip(community.blocks, self._terms(community), strict=True)):
            at_birth, first = (
                cohorts.at_birth(Program([terms.at_birth]), terms.birth_values)[0],
                cohorts.block.population.compartments[0],
            )
            found = _joined(cohorts.on_cells([terms.on_cells], terms.values)[0], at_birth)
            if number in self._dying:
                mortality = cohorts.means(model.formula(model.mortalities[first]), cohorts.when, cohorts.phases)
                found += self._dying[number] * mortality
            if self._multipliers and number in self._disease_free.lifetables and not cohorts.block.population.max_age:
                found[:, :1] += cohorts.place.density * self._multipliers[first]
            for side in self.sides:
                _add_pulses(found, self._community.blocks[number], cohorts, side.pulses.get(number, []))
            blocks.append(found)
        return blocks

    def _terms(self, community: Community) -> list[BlockTerms]:
        """The sums are those of that community's model."""
        model, infected = community.model, self.sides[0].contents
        linear = Linearisation(model, model.infected)
        rates, born = dict(linear.sources), dict(linear.births)
        for (to, source), slope in linear.jacobian.items():
            rates[to] = rates[to] + slope * symbol(("infected", source)) / symbol(WIDTH)
        if len(self.sides) > 1:
            names, whole, newborn = uninfected_names(model), net_rates(model), disease_free_births(model)
            rates |= dict(
                zip(names, substitute([whole[name] for name in names], disease_free_state(model)), strict=True)
            )
            born |= {name: newborn[name] for name in names}
        jacobians, found = self._disease_free.jacobians(linear, community), []
        changes = {
            name: community.sum(name).change(each, community.bands(name, infected)) for name, each in jacobians.items()
        }
        for cohorts, given in zip(community.blocks, self._disease_free.values(community), strict=True):
            values, birth_values = (
                {INFECTIVITY: self._infectivity} | each | more
                for each, more in zip(given, cohorts.scattered(changes, change), strict=True)
            )
            values |= {("infected", name): each for name, each in infected.items()}
            for side in self.sides:
                values |= {("adjoint", name): each for name, each in side.adjoints.hosts.items()}
                birth_values |= {("adjoint", name): each for name, each in side.adjoints.newborn.items()}
            on_cells, at_birth = (
                total(symbol(("adjoint", name)) * rate for name, rate in each.items() if name in cohorts.block.names)
                for each in (rates, born)
            )
            found.append(BlockTerms(symbol(WIDTH) * on_cells, at_birth, values, birth_values))
        return found


def _add_pulses(found: Array, base: Cohorts, cohorts: Cohorts, pulses: list[tuple[Entry, Array]]) -> None:
    shares: dict[Any, Array] = {
        old: cohorts.share_on(new) for old, new in zip(base.timed_pulses, cohorts.timed_pulses, strict=True)
    }
    shares |= {
        old: cohorts.share_by_age(new)
        for old, new in zip(base.pulses, cohorts.pulses, strict=True)
        if old.moment == "age"
    }
    for entry, gains in pulses:
        share = shares[entry.pulse]
        share = share[entry.slot] if isinstance(entry.pulse, TimedPulse) else share[entry.phases % len(share)]
        found[entry.phases, entry.slot] += gains * share / (cohorts.grid.dt or 1.0)


def _joined(on_cells: Array, at_birth: Array) -> Array:
    on_cells[:, :1] += at_birth
    return on_cells


def _add_movement(found: Array, lower: Cohorts, upper: Cohorts, side: Side) -> None:
    """The change in `λ G u`. Each half of a step moves as hosts of its age do."""
    grid, (steps, segments) = lower.grid, lower.grid.pieces

    @cache
    def change(low: int, high: int) -> TransportChange:
        return TransportChange(lower.movement_kinds.transport(low), upper.movement_kinds.transport(high))

    slots, phases = grid.slots[steps, segments], steps[:, None] % grid.stride + np.arange(0, grid.phases, grid.stride)
    ages = np.array([grid.half_step_ages(2 * steps + half) for half in (0, 1)])
    for name, contents in (each for each in side.contents.items() if each[0] in lower.block.compartments):
        by_age = [(each, each.movement_kinds.kinds[name][ages]) for each in (lower, upper)]
        # Unless movement follows time, all lanes have the same kinds.
        for lanes in np.split(phases.T, len(phases.T) if lower.movement_kinds.is_timed else 1):
            kinds = np.stack([each.movement_kinds.during(own, each.when, lanes[0]) for each, own in by_age], axis=-1)
            for pair in np.unique(kinds.reshape(-1, 2), axis=0):
                shares = (kinds == pair).all(axis=-1).mean(axis=0)
                pieces = np.flatnonzero(shares) if change(*pair) else np.empty(0, int)
                for batch in (pieces[first : first + BATCH] for first in range(0, len(pieces), BATCH)):
                    for cells in ((phase[batch], slots[batch]) for phase in lanes):
                        by_node = change(*pair).pairing(side.adjoints.hosts[name][cells], contents[cells])
                        found[cells] += shares[batch, None] * by_node / lower.place.mass
