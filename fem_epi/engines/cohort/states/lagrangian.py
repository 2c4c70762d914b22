"""All the equations of a threshold, each weighted with its adjoint, cell by cell and for any nearby model."""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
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
from fem_epi.engines.cohort.states.invasion import as_changes
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.cohort.sweeps.generation import SumTotals
from fem_epi.engines.interface import Variation
from fem_epi.engines.program import Program
from fem_epi.models.compartments import Compartments
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.transport.transport import TransportChange

# So many cells are paired at once, each with a value for every edge.
BATCH = 64


@dataclass(frozen=True)
class Side:
    """The infected or the uninfected: their `contents`, their adjoint on the cells and at birth, and their pulses."""

    contents: dict[str, Array]
    adjoint: dict[str, Array]
    adjoint_at_birth: dict[str, Array]
    pulses: list[tuple[Entry, Array]]


class Lagrangian:
    """Its values are for each unit of area, as (phases, slots, nodes). The first of its `sides` is the infected."""

    def __init__(self, disease_free: DiseaseFreeCohorts, infectivity: float, infected: Side) -> None:
        self._disease_free, self._cohorts, self._infectivity, self.sides = (
            disease_free,
            disease_free.cohorts,
            infectivity,
            [infected],
        )
        self._base = self._terms(self._cohorts)
        self._dying: Array | None = None

    def derivatives(self, name: Any) -> tuple[Array, Array]:
        """By that symbol, on the cells and at birth."""
        on_cells, at_birth, values, birth_values = self._base
        by_birth = self._cohorts.at_birth(Program([derivative(at_birth, name)]), birth_values)
        return self._cohorts.on_cells([derivative(on_cells, name)], values)[0], by_birth[0]

    def slope(self, name: Any) -> Array:
        return _joined(*self.derivatives(name))

    def add_disease_free(self, side: Side) -> None:
        self.sides.append(side)
        self._base, lifetable = self._terms(self._cohorts), self._disease_free.lifetable
        if self._cohorts.model.newborn is None:
            # Births that keep the hosts at their density make up for each death.
            by_births = self.derivatives(REPLACEMENT)[1].mean(axis=(0, 1))
            adjoint = by_births * self._disease_free.replacement / lifetable.expectancy
            self._dying = adjoint * lifetable.survivors * lifetable.remaining()

    def difference(self, variation: Variation) -> Array:
        model, space = self._cohorts.model, self._cohorts.place.space
        assert space is not None
        models = [cast(Compartments, each).system for each in (variation.lower, variation.upper)]
        lower, upper = (self._cohorts.like(each, Place.on(each, space)) for each in models)
        found = self._value(upper) - self._value(lower)
        is_read = any(each.may_read(variation.name) for each in model.movements.values())
        if is_read or (model.density and variation.name in model.density.data):
            for side in self.sides:
                _add_movement(found, lower, upper, side)
        return found

    def _value(self, cohorts: Cohorts) -> Array:
        """Without the movement."""
        model = cohorts.model
        on_cells, at_birth, values, birth_values = self._terms(cohorts)
        found = _joined(cohorts.on_cells([on_cells], values)[0], cohorts.at_birth(Program([at_birth]), birth_values)[0])
        if self._dying is not None:
            mortality = model.formula(model.mortalities[model.compartments[0]])
            found += self._dying * cohorts.means(mortality, cohorts.when, cohorts.phases)
        for side in self.sides:
            self._add_pulses(found, cohorts, side)
        return found

    def _terms(self, cohorts: Cohorts) -> tuple[Formula, Formula, dict[Any, Any], dict[Any, Any]]:
        """The formulas on the cells and at birth, and the values for each. The sums are those of that model."""
        model: FlowSystem = cohorts.model
        linear, infected = Linearisation(model, model.infected), self.sides[0].contents
        rates, born = dict(linear.sources), dict(linear.births)
        for (to, source), slope in linear.jacobian.items():
            rates[to] = rates[to] + slope * symbol(("infected", source)) / symbol(WIDTH)
        if len(self.sides) > 1:
            names, whole, newborn = uninfected_names(model), net_rates(model), disease_free_births(model)
            rates |= dict(
                zip(names, substitute([whole[name] for name in names], disease_free_state(model)), strict=True)
            )
            born |= {name: newborn[name] for name in names}
        totals, state = SumTotals(cohorts, linear.sums), self._disease_free.contents
        changes = totals.packed(
            {name: each.change(each.jacobian(state, model.infected), infected) for name, each in totals.sums.items()}
        )
        values, birth_values = ({INFECTIVITY: self._infectivity} | each for each in self._disease_free.values(cohorts))
        values |= as_changes(totals.scattered(changes)) | {("infected", name): each for name, each in infected.items()}
        birth_values |= as_changes(totals.at_birth(changes))
        for side in self.sides:
            values |= {("adjoint", name): each for name, each in side.adjoint.items()}
            birth_values |= {("adjoint", name): each for name, each in side.adjoint_at_birth.items()}
        on_cells, at_birth = (
            total(symbol(("adjoint", name)) * rate for name, rate in each.items()) for each in (rates, born)
        )
        return symbol(WIDTH) * on_cells, at_birth, values, birth_values

    def _add_pulses(self, found: Array, cohorts: Cohorts, side: Side) -> None:
        base = self._cohorts
        shares: dict[Any, Array] = {
            old: cohorts.share_on(new) for old, new in zip(base.timed_pulses, cohorts.timed_pulses, strict=True)
        }
        shares |= {
            old: cohorts.share_by_age(new)
            for old, new in zip(base.pulses, cohorts.pulses, strict=True)
            if old.moment == "age"
        }
        for entry, gains in side.pulses:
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
    for name, contents in side.contents.items():
        by_age = [(each, each.movement_kinds.kinds[name][ages]) for each in (lower, upper)]
        # Unless movement follows time, all lanes have the same kinds.
        for lanes in np.split(phases.T, len(phases.T) if lower.movement_kinds.is_timed else 1):
            kinds = np.stack([each.movement_kinds.during(own, each.when, lanes[0]) for each, own in by_age], axis=-1)
            for pair in np.unique(kinds.reshape(-1, 2), axis=0):
                shares = (kinds == pair).all(axis=-1).mean(axis=0)
                pieces = np.flatnonzero(shares) if change(*pair) else np.empty(0, int)
                for batch in (pieces[first : first + BATCH] for first in range(0, len(pieces), BATCH)):
                    for cells in ((phase[batch], slots[batch]) for phase in lanes):
                        by_node = change(*pair).pairing(side.adjoint[name][cells], contents[cells])
                        found[cells] += shares[batch, None] * by_node / lower.place.mass
