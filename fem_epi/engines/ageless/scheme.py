"""What a reaction-diffusion system offers the tasks."""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING

from fem_epi.core.memory import require_memory
from fem_epi.core.solution import Solution
from fem_epi.engines.ageless.discretisation.schedule import require_period, seasonal_keys
from fem_epi.engines.ageless.theory.habitat import SystemHabitat, add_thresholds, habitat_of
from fem_epi.engines.interface import Discretisation, Scheme, StepRule
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.models.compartments import Compartments
from fem_epi.models.compartments.start import notes_on_long_run
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.solvers.marching import Stepper
from fem_epi.solvers.options import Need

if TYPE_CHECKING:
    from fem_epi.engines.ageless.runs.host_start import HostStart
    from fem_epi.engines.ageless.states.setting import Timing

# Bytes for each node: of the mesh's operators, and for each species of its work arrays, Krylov vectors and frames.
NODE_BYTES, SPECIES_BYTES, KRYLOV_BYTES = 3000, 200, 1500
# Bytes for each step of a period's plan, and for each entry of a factor with its index.
STEP_BYTES, ENTRY_BYTES = 5000, 12
# The search for a run's step starts from half the fastest stay, but with a number of steps between these.
FEWEST_STEPS_IN_TIME, MOST_STEPS_AT_FIRST = 16, 128
FEWEST_STEPS_IN_SEASON, MANY_NODES = 6, 500


class ReactionDiffusionScheme(Scheme):
    takes_guess_from_any_mesh = True
    in_one_place = Need.STATE | Need.RUN
    options = ("extinction", "cycles", "every", "local_r0")
    model: SystemModel | Compartments

    @cached_property
    def _model(self) -> SystemModel:
        return self.model.on(self.space)

    @cached_property
    def _system(self) -> ReactionDiffusion:
        system = self._model.system()
        if not self.job.is_run and not self.job.is_auxiliary:
            require_period(system, self.space.sites if self.space else None, self.job.needs)
        return system

    @cached_property
    def _invaders(self) -> SystemModel:
        """The model that theory is about: among the residents at their densest, with the infections that count."""
        if not isinstance(self.model, Compartments) or (self.model._counted is self.model and not self.job.residents):
            return self._model
        model = self.model._counted.on(self.space)
        if self.job.residents is None:
            return model
        densities = self.job.residents["densities"]
        return model.at_densities(densities[:, densities.sum(axis=0).argmax()])

    @cached_property
    def _timing(self) -> "Timing":
        from fem_epi.engines.ageless.states.setting import Timing

        assert self.space is not None
        return Timing(self._system, self.space)

    @cached_property
    def _habitat(self) -> SystemHabitat | UnevenHabitat:
        assert self._system
        nodes, dimension = (self.space.nodes, self.space.mesh.dimension) if self.space else (0, 1)
        find = partial(habitat_of, self._invaders, dimension)
        return self.job.once("habitat", nodes, find) if self.job.is_run else find()

    @cached_property
    def _host_start(self) -> "HostStart | None":
        from fem_epi.engines.ageless.runs.host_start import HostStart

        if not isinstance(self.model, Compartments) or self.job.carried is not None:
            return None
        assert self.space is not None
        return HostStart(self.model.system, self._system, self.space, self.job)

    @property
    def _is_unsettled(self) -> bool:
        return bool(self._host_start and self._host_start.is_unsettled)

    @cached_property
    def _habitat_ahead(self) -> SystemHabitat | UnevenHabitat | None:
        """That of a run. None if it has no threshold, or its hosts start otherwise than they would settle."""
        nodes, species = self.space.nodes if self.space else 0, len(self._system.species)
        require_memory(nodes * (NODE_BYTES + SPECIES_BYTES * species), "this run", "use a larger size", "mesh.size")
        if self.lack_of_threshold or self._is_unsettled:
            return None
        if self._host_start and (piled_up := self._host_start.piled_up):
            return UnevenHabitat(f"{piled_up[0].key}.drift", how="piles hosts up")
        return self._habitat

    def notes(self) -> list[str]:
        rests_on_long_run = not self.job.is_run or self.job.carried is not None
        if isinstance(self.model, Compartments) and rests_on_long_run:
            return notes_on_long_run(self.model.system)
        return []

    def step_rules(self) -> list[StepRule]:
        if self.space is None or Need.WAVE in self.job.needs:
            return []
        if end := self.job.end_time:
            if self.job.numerics.dt:
                return [StepRule("dt", [end], self.job.numerics.dt)]
            longest = min(end / FEWEST_STEPS_IN_TIME, max(0.5 / self._timing.pace, end / MOST_STEPS_AT_FIRST))
            if (season := self._timing.calendar) is None:
                return [StepRule("dt", [end], longest)]
            # Steps are cut at every jump and pulse anyway. But on a large mesh each new length of movement is dear.
            pulses = [time for time, _ in season.pulses] if self.space.nodes > MANY_NODES else []
            recurring = [season.end, *pulses] if end >= 2 * season.end else []
            return [StepRule("dt", [end], min(longest, season.end / FEWEST_STEPS_IN_SEASON), recurring)]
        calendar = self._timing.calendar
        return [StepRule("dt", [calendar.end], self._timing.coarsest, calendar.events)] if calendar else []

    def memory(self) -> float:
        if self.space is None or Need.WAVE in self.job.needs:
            return 0.0
        system, nodes, job = self._system, self.space.nodes, self.job
        species, hosts = len(system.species), len(system.species) - len(system.infected)
        needed: float = nodes * (NODE_BYTES + SPECIES_BYTES * species)
        if job.is_run:
            return needed + 200 * self.job.numerics.end_time / (self.job.numerics.dt or math.inf)
        coupled = species if job.needs & Need.STATE else max(hosts, len(system.infected))
        # Minimum degree fills a plane mesh's factors in by about this much.
        fill = 4 if self.space.mesh.dimension == 1 else 6 * math.log2(nodes)
        needed += nodes * coupled * (KRYLOV_BYTES + ENTRY_BYTES * fill * coupled)
        if system.period and seasonal_keys(system) and self.job.numerics.dt:
            stored = 2 * hosts + 10 * species * (Need.GRADIENT in job.needs)
            needed += system.period / self.job.numerics.dt * (STEP_BYTES + 8 * nodes * stored)
        return needed

    def habitat(self) -> SystemHabitat | UnevenHabitat | None:
        """Hosts on a mesh have one `r0`, that of the mesh. Only a front needs their habitat there."""
        if self.space is None or Need.WAVE in self.job.needs:
            return self._habitat
        if self.space.is_one_place:
            # No front crosses it. Its sensitivity keeps the figures that `threshold` has without a mesh.
            return self._habitat if Need.GRADIENT in self.job.needs and not self.job.is_auxiliary else None
        if self.job.is_run:
            ahead = self._habitat_ahead
            return (
                None
                if self.job.is_auxiliary or (self._system.has_hosts and isinstance(ahead, UnevenHabitat))
                else ahead
            )
        return None if self._system.has_hosts or self.job.is_auxiliary else self._habitat

    def discretised(self) -> Discretisation | None:
        if self.space is None:
            return None
        from fem_epi.engines.ageless.states.domain import Domain
        from fem_epi.engines.ageless.states.setting import DomainJob

        timing, seasons = self._timing, None
        if timing.calendar:
            count = self.job.numerics.steps_in(timing.calendar.end, "period")
            seasons = timing.seasons(count, 1 + self.job.with_finer_substeps)
        return Domain(self._system, self.space, DomainJob(self.job, seasons, timing.pace), self.observer, self.memory())

    def stepper(self, solution: Solution) -> Stepper:
        from fem_epi.engines.ageless.runs.front import front_stepper, stepper_without_front
        from fem_epi.engines.ageless.runs.start import carried_state, initial_state

        assert self.space is not None
        space, job, hosts = self.space, self.job, self._host_start
        if job.carried is not None:
            start = carried_state(self._system, space, job.carried)
        elif hosts:
            before = type(self)(*job.settled, job, self.observer)._host_start if job.settled else None
            start = hosts.state(solution, before or hosts)
        else:
            start = initial_state(self._model, space, job, solution)
        ahead = self._held() if self._is_unsettled else self._invaders.system()
        if (space.is_one_place or self._is_unsettled) and not (job.is_auxiliary or self.lack_of_threshold):
            add_thresholds(ahead, space.mesh.dimension, solution)
        if space.is_one_place or not ahead.infected:
            return stepper_without_front(self._system, start, space, job, self._timing.pace)
        habitat = self._habitat_ahead if isinstance(self._habitat_ahead, SystemHabitat) else ahead.without_imports
        return front_stepper(self._model, habitat, start, space, job, self._timing.pace)

    def _held(self) -> ReactionDiffusion:
        """The hosts as they start, with the infections that count."""
        assert self._host_start
        return self._host_start.held.replace(incidence=self._invaders.system().incidence)
