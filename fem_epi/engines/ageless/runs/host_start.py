"""The state that a run of hosts without age starts from, and the reproduction number of that state."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.solution import Solution
from fem_epi.data.expressions.formula import number
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.runs.start import given_values, settled_state
from fem_epi.engines.ageless.states.disease_free import NoState
from fem_epi.engines.ageless.theory.habitat import SystemHabitat, habitat_of
from fem_epi.models.compartments.lowering import host_system
from fem_epi.models.compartments.screening import needs_a_start
from fem_epi.models.compartments.start import (
    KEY,
    NOBODY,
    SUSCEPTIBLE,
    exposed_compartments,
    measures,
    nobody_is_born,
    notes_on_start,
    read_start,
    with_a_choice,
    without_measures,
)
from fem_epi.models.compartments.system import FlowSystem, Population
from fem_epi.models.host_system import HostSystem
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Job

# Once a drift has moved this share of a population from its density, the habitat is not even.
PILED_UP = 0.1


class HostStart:
    """`system` is the model as it is on that space."""

    def __init__(self, model: FlowSystem, system: ReactionDiffusion, space: Space, job: Job) -> None:
        self._model, self._system, self._space, self._job = model, system, space, job
        self._named, self._shares = read_start(model, job.initial)
        self._rows = dict(zip(model.populations.values(), system.population_rows, strict=True))
        refuse_unknown(self._shares, [*model.stages, KEY], "initial")

    @cached_property
    def _unsettled(self) -> list[Population]:
        """Those that start susceptible: by default, where nobody is born and settling would leave nobody to infect."""
        model, chosen = self._model, with_a_choice(self._model)
        if self._named or self._job.residents is not None:
            return chosen if self._named == SUSCEPTIBLE else []
        closed = [each for each in chosen if nobody_is_born(model, each)]
        if not measures(model, closed) and not any(map(self._drifts, closed)):
            # Nothing takes them from where they are, so there is no need to solve for that.
            return closed
        try:
            left = self._settled @ self._space.mass
        except NoState:
            return closed
        exposed = np.isin(model.compartments, list(exposed_compartments(model)))

        def is_spent(rows: list[int]) -> bool:
            hosts = (self._at_density[rows] @ self._space.mass).sum()
            # Hosts that would only drain through a boundary are held where they are, and never settle.
            is_held = not left[rows[1:]].any() and left[rows[0]] > (1 - NOBODY) * hosts
            is_held = is_held and np.allclose(self._settled[rows], self._at_density[rows], rtol=NOBODY, atol=0)
            return bool(is_held or left[rows] @ exposed[rows] <= NOBODY * hosts)

        return [each for each in closed if is_spent(self._rows[each])]

    def _drifts(self, population: Population) -> bool:
        return any(
            self._model.movements[name].drifts for name in population.compartments if name not in self._model.infected
        )

    @cached_property
    def piled_up(self) -> list[Population]:
        """Those whom a drift has taken far from their density by the time that they have settled."""

        def moved_share(rows: list[int]) -> float:
            start = self._susceptible if self._unsettled else self._settled
            here, there = (each[rows].sum(axis=0) * self._space.mass for each in (self._at_density, start))
            return float(np.abs(ratio(here, here.sum()) - ratio(there, there.sum())).sum() / 2)

        drifting = (each for each in self._rows if self._drifts(each) and not each.starts_empty)
        return [each for each in drifting if moved_share(self._rows[each]) > PILED_UP]

    @cached_property
    def _untouched(self) -> HostSystem:
        """The system before any measure, in which those who start susceptible and are not renewed stay as they are."""
        system = host_system(without_measures(self._model, self._unsettled), self._space)
        return _frozen(system, [each for each in self._unsettled if nobody_is_born(self._model, each)])

    def state(self, solution: Solution, before: "HostStart") -> Array:
        """(species, nodes). The initial values are the shares of a population that are moved into a compartment.

        Those of a population that starts empty are densities. The hosts are at first as `before` has them, which is
        this start itself unless the job names another model.
        """
        model, mass = self._model, self._space.mass
        densities = [name for name, stages in model.stages.items() if model.home(stages[0]).starts_empty]
        is_needed = partial(needs_a_start, model, self._space.sites, self._job.end_time)
        given = given_values(self._shares, self._system, model.data, self._space, densities, is_needed)
        start = np.array(before._susceptible if before._unsettled else before._settled)
        for population, rows in self._rows.items():
            own = {row: given[row] for row in rows if row in given}
            if population.starts_empty:
                for row, values in own.items():
                    start[row] = values
                continue
            moved, hosts = sum(own.values(), np.zeros(1)), start[rows].sum(axis=0)
            if moved.max() > 1 + 1e-12:
                whose = f" of the {population.name}" * (len(self._rows) > 1)
                fault = f"the shares{whose} add up to {moved.max():.6g}; they may add up to 1 at most"
                raise InputError(fault, "initial")
            if not hosts.any() and (own or population is model.hosts):
                cure = f'let births exceed deaths somewhere, or give initial.{KEY} = "{SUSCEPTIBLE}"'
                fault = f"the {population.name} die out by themselves, so there are none to infect; {cure}"
                raise InputError(fault, population.key)
            if not hosts.any():
                solution.warnings.append(
                    f"without the disease there are no {population.name}, so none are there at first"
                )
            if population in self.piled_up and nobody_is_born(model, population):
                solution.warnings.append(
                    f"the {population.name} start where their drift piles them up in the long run; to start them at "
                    f'their density, give initial.{KEY} = "{SUSCEPTIBLE}"'
                )
            start[rows] *= np.maximum(1 - moved, 0)
            if self._job.residents is None:
                solution.warnings += notes_on_start(model, start[rows[1:]] @ mass, float(hosts @ mass), population)
            for row, share in own.items():
                start[row] += share * hosts
        return start

    @cached_property
    def is_unsettled(self) -> bool:
        """Whether the hosts would leave this start even without the disease, so that no theory of fronts holds."""
        model = self._model

        def would_leave(population: Population) -> bool:
            first, *others = population.compartments
            if nobody_is_born(model, population):
                return model.mortalities[first].constant != 0
            return bool(set(model.newborn or ()) & set(others)) or first not in self._even_hosts

        return bool(measures(model, self._unsettled)) or any(map(would_leave, self._unsettled))

    @cached_property
    def held(self) -> HostSystem:
        """The system in which nothing but infection changes the uninfected among those who start susceptible."""
        system = _frozen(self._untouched, self._unsettled)
        return system.replace(
            ahead={**system.ahead, **{name: number(each) for name, each in self._even_hosts.items()}},
            pulses=[each for each in system.pulses if each.phase is not None],
        )

    @cached_property
    def _settled(self) -> Array:
        if (residents := self._job.residents) is not None:
            return np.asarray(residents["densities"])
        return settled_state(self._system, self._space, self._job)

    @cached_property
    def _at_density(self) -> Array:
        return Landscape(self._system, self._space).whole().ahead

    @cached_property
    def _susceptible(self) -> Array:
        """As many as demography alone gives, or those of the density where it gives no population that persists."""
        model, state = self._model, self._at_density
        if all(each.starts_empty or (each in self._unsettled and nobody_is_born(model, each)) for each in self._rows):
            return state
        try:
            settled = settled_state(self._untouched, self._space, self._job)
        except NoState:
            return state
        for population in self._unsettled:
            rows = self._rows[population]
            hosts = settled[rows].sum(axis=0)
            settled[rows] = 0.0
            settled[rows[0]] = hosts if hosts.any() and not nobody_is_born(model, population) else state[rows[0]]
        return settled

    @cached_property
    def _even_hosts(self) -> dict[str, float]:
        """The same, far from any boundary, by their first compartment, unless only the density tells."""
        space, born = self._space, [each for each in self._unsettled if not nobody_is_born(self._model, each)]
        if not (born and self._model.infected):
            return {}
        habitat = self._job.once("demography", space.nodes, lambda: habitat_of(self._untouched, space.mesh.dimension))
        if not isinstance(habitat, SystemHabitat):
            return {}
        totals = {each: float(habitat.kinetics.ahead[self._rows[each]].sum()) for each in born}
        return {
            each.compartments[0]: hosts
            for each, hosts in totals.items()
            if hosts > NOBODY * self._at_density[self._rows[each]].max()
        }


def _frozen(system: HostSystem, populations: Sequence[Population]) -> HostSystem:
    """Nothing but infection changes the uninfected of those populations."""
    names = [name for each in populations for name in each.compartments if name not in system.infected]
    if not names:
        return system
    return system.replace(
        reactions={**system.reactions, **{name: system.incidence.get(name, number(0)) for name in names}},
        pulses=[each for each in system.pulses if each.source not in names],
    )
