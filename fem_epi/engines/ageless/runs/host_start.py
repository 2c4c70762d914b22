"""The state that a run of hosts without age starts from, and the reproduction number of that state."""

from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.solution import Solution
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.runs.start import given_values, settled_state
from fem_epi.engines.ageless.states.disease_free import NoState
from fem_epi.engines.ageless.theory.habitat import SystemHabitat, habitat_of
from fem_epi.models.compartments.lowering import host_system
from fem_epi.models.compartments.start import (
    KEY,
    SUSCEPTIBLE,
    measures,
    nobody_is_born,
    notes_on_start,
    read_start,
    without_measures,
)
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Job

# Fewer than this share of the hosts are nobody.
NOBODY = 1e-6


class HostStart:
    """`system` is the model as it is on that space."""

    def __init__(self, model: FlowSystem, system: ReactionDiffusion, space: Space, job: Job) -> None:
        self._model, self._system, self._space, self._job = model, system, space, job
        self._named, self._shares = read_start(model, job.initial)
        refuse_unknown(self._shares, [*system.species, KEY], "initial")

    @cached_property
    def is_susceptible(self) -> bool:
        """By default, where nobody is born and settling would leave nobody who can be infected."""
        model = self._model
        if self._named or not nobody_is_born(model):
            return self._named == SUSCEPTIBLE
        try:
            left = self._settled @ self._space.mass
        except NoState:
            return True
        exposed = {each.source for each in model.transitions if model.infects(each)}
        exposed |= {each.source for each in model.instants if model.infects(each)}
        hosts = (self._at_density @ self._space.mass).sum()
        # Hosts that would only drain through a boundary are held where they are, and never settle.
        is_held = not left[1:].any() and left[0] > (1 - NOBODY) * hosts
        return bool(is_held or left[np.isin(model.compartments, list(exposed))].sum() <= NOBODY * hosts)

    @cached_property
    def _untouched(self) -> ReactionDiffusion:
        """The system before any measure."""
        return host_system(without_measures(self._model), self._space)

    def state(self, solution: Solution) -> Array:
        """(species, nodes). The initial values are the shares of the hosts that are moved into a compartment."""
        given = given_values(self._shares, self._system, self._model.data, self._space, largest=1)
        moved, mass = sum(given.values(), np.zeros(1)), self._space.mass
        if moved.max() > 1 + 1e-12:
            raise InputError(f"the shares add up to {moved.max():.6g}; they may add up to 1 at most", "initial")
        start = self._susceptible if self.is_susceptible else self._settled
        if not start.any():
            cure = f'let births exceed deaths somewhere, or give initial.{KEY} = "{SUSCEPTIBLE}"'
            raise InputError(f"the hosts die out by themselves, so there are none to infect; {cure}", "parameters")
        hosts, start = start.sum(axis=0), start * np.maximum(1 - moved, 0)
        solution.warnings += notes_on_start(self._model, start[1:] @ mass, float(hosts @ mass))
        for row, share in given.items():
            start[row] += share * hosts
        return start

    @cached_property
    def is_unsettled(self) -> bool:
        """Whether the hosts would leave this start even without the disease, so that no theory of fronts holds."""
        model, first = self._model, self._model.compartments[0]
        if not self.is_susceptible or measures(model):
            return self.is_susceptible
        if nobody_is_born(model):
            return model.mortalities[first].constant != 0
        return bool(set(model.newborn or ()) - {first}) or not self._even_hosts

    @cached_property
    def held(self) -> ReactionDiffusion:
        """The system in which nothing but infection changes the uninfected hosts, who are all susceptible."""
        system = self._untouched
        reactions = {name: system.incidence.get(name, 0) for name in system.species}
        return system.replace(
            reactions=reactions | {name: system.reactions[name] for name in system.infected},
            ahead={system.species[0]: self._even_hosts} if self._even_hosts else system.ahead,
            pulses=[each for each in system.pulses if each.source in system.infected and each.phase is not None],
        )

    @cached_property
    def _settled(self) -> Array:
        return settled_state(self._system, self._space, self._job)

    @cached_property
    def _at_density(self) -> Array:
        return Landscape(self._system, self._space).whole().ahead

    @cached_property
    def _susceptible(self) -> Array:
        """As many as demography alone gives, or those of the density where it gives no population that persists."""
        state = self._at_density
        if nobody_is_born(self._model):
            return state
        try:
            hosts = settled_state(self._untouched, self._space, self._job).sum(axis=0)
        except NoState:
            return state
        return np.outer(np.eye(len(state))[0], hosts) if hosts.any() else state

    @cached_property
    def _even_hosts(self) -> float:
        """The same, far from any boundary. It is 0 where only the density tells."""
        if nobody_is_born(self._model):
            return 0.0
        space = self._space
        habitat = self._job.once("demography", space.nodes, lambda: habitat_of(self._untouched, space.mesh.dimension))
        hosts = float(habitat.kinetics.ahead.sum()) if isinstance(habitat, SystemHabitat) else 0.0
        return hosts if hosts > NOBODY * self._at_density.max() else 0.0
