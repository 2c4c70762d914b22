"""`evolve` for a reaction-diffusion system: the marks by which its front is followed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.engines.ageless.runs.stepping import SplitStepper
from fem_epi.engines.ageless.states.course import incidences_of, makeup_of, stage_counts
from fem_epi.engines.ageless.theory.habitat import SystemHabitat, is_seasonal, typical_kinetics
from fem_epi.engines.ageless.theory.kinetics import Kinetics
from fem_epi.engines.ageless.theory.seasonal_kinetics import SeasonalKinetics
from fem_epi.engines.snapshots import OTHERS, RUN_FIGURES, Run, StateSnapshot
from fem_epi.fronts.dispersion import NO_GROWTH
from fem_epi.fronts.tracking import FrontMarks, FrontTracker, Outlook, starts_locally
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Job

# A jump that fewer than this share of a kernel's mass makes is one on next to nothing.
RARE_JUMP = 1e-8


class SystemRun(FrontTracker, Run):
    """The species and their front. The tracker gives the species' own fields."""

    def __init__(
        self, system: ReactionDiffusion, species: SplitStepper, marks: FrontMarks, space: Space, dt: float
    ) -> None:
        super().__init__(species, marks, space, dt)
        self._system, self._species, self.counter, self.mass = system, species, species, space.mass
        self.makeup = replace(
            makeup_of(system),
            figures=RUN_FIGURES if system.has_hosts else ["totals"],
            columns=[OTHERS, "hosts", "prevalence", "incidence"] if system.has_hosts else [OTHERS],
            fields=[
                ["incidence"] * bool(incidences_of(system)) + ["hosts", "infected", "prevalence"] * system.has_hosts
            ],
        )

    def totals(self, step: int) -> dict[str, float]:
        totals, species = super().totals(step), self._species
        if self._system.has_hosts:
            totals |= zip(self.makeup.incidences, (species.incidence(species.time) @ self.mass).tolist(), strict=True)
        return totals

    def describe(self, solution: Solution, step: int) -> None:
        super().describe(solution, step)
        solution.state |= stage_counts(self._system)

    def state_snapshot(self, step: int) -> StateSnapshot:
        names, densities = incidences_of(self._system), self._species.densities()
        return StateSnapshot(
            densities | dict(zip(names, self._species.incidence(step * self._dt) if names else (), strict=True))
        )


def front_stepper(
    model: SystemModel,
    habitat: SystemHabitat | ReactionDiffusion,
    start: Array,
    space: Space,
    job: Job,
    pace: float,
) -> SystemRun:
    """`habitat` is the even one ahead of the front, or else the system whose typical place stands in for that."""
    system, dt = model.system(), job.numerics.required("dt", "give the time step")
    even = habitat if isinstance(habitat, SystemHabitat) else None
    kinetics = (
        habitat.kinetics
        if isinstance(habitat, SystemHabitat)
        else job.once("typical kinetics", space.nodes, partial(typical_kinetics, habitat, space, job.numerics.end_time))
    )
    dispersion = kinetics.dispersion if kinetics else NO_GROWTH
    species = SplitStepper(system, space, start, dt, dispersion.horizon(dt), pace, job)
    # Its infected are those of the front, which residents are not.
    spreading = habitat.kinetics.mixed.system if isinstance(habitat, SystemHabitat) else habitat
    infected = [system.species.index(name) for name in spreading.infected]
    compartments = list(dict.fromkeys(map(system.compartment_of, spreading.infected)))
    seed = _seed(spreading, space, start)
    if system.has_hosts and not seed.any():
        seed = species.incidence(0.0).sum(axis=0)
    step, season = _step_behind(kinetics, even)
    monitors = model.monitors(space) if even else {}
    level, diffusions = (
        (step or start[system.tracked].sum(axis=0).max() or math.inf) / 2,
        {each.constant for each in system.diffusions},
    )
    kernels = [kernel for _, kernel in system.convolutions.values()]
    kernels += [jumps[1] for k in infected if (jumps := system.movements[k].jumps)]
    marks = FrontMarks(
        seed=seed,
        level=level,
        decay_rate=dispersion.decay_rate if even else None,
        reach=_reach(kinetics),
        monitors={name: partial(lambda of: of(species.state["densities"]), each) for name, each in monitors.items()},
        period=system.period if is_seasonal(system) else None,
        season=season,
        # An infection that a pulse brings in has crossed no ground.
        infected=() if job.numerics.extinction is not None or not start[infected].any() else compartments,
        expects_front=bool(even) or not system.has_hosts,
        jump=max((kernel.reach(space.mesh.dimension, RARE_JUMP) for kernel in kernels), default=0),
        outlook=_outlook(spreading, space, start, seed, level, kinetics),
        is_even=bool(even),
        diffusion=diffusions.pop() if len(diffusions) == 1 and not kernels else None,
        downstream=even.kinetics.mixed.carriage.downstream if even else None,
        upstream_decay_rate=(dispersion.upstream or NO_GROWTH).decay_rate,
    )
    return SystemRun(system, species, marks, space, dt)


def stepper_without_front(system: ReactionDiffusion, start: Array, space: Space, job: Job, pace: float) -> SystemRun:
    dt = job.numerics.required("dt", "give the time step")
    species = SplitStepper(system, space, start, dt, NO_GROWTH.horizon(dt), pace, job)
    return SystemRun(system, species, FrontMarks(start[0], math.inf, None, 0.0, outlook=Outlook.NO_FRONT), space, dt)


def _seed(system: ReactionDiffusion, space: Space, start: Array) -> Array:
    """The infected at the start, or if there are none, about those whom the first pulse brings in."""
    seed = start[np.isin(system.species, system.infected)].sum(axis=0)
    imports = {each.time: each for each in system.pulses if each.time is not None and each.target in system.infected}
    if seed.any() or not imports:
        return seed
    return start.sum(axis=0) * imports[min(imports)].share(space.sites, t=min(imports))[:, 0]


def _outlook(
    system: ReactionDiffusion,
    space: Space,
    start: Array,
    seed: Array,
    level: float,
    kinetics: Kinetics | SeasonalKinetics | None,
) -> Outlook:
    infected = [system.species.index(name) for name in system.infected]
    hosts = (start[system.population_rows[0]].sum(axis=0) if system.has_hosts else 1.0) * ~space.fixed
    seeds = [start[system.tracked].sum(axis=0), seed]
    is_bistable = kinetics is not None and kinetics.dispersion.is_bistable()
    # A bistable front may also run into a slight infection, which dies out ahead of it.
    is_local = any(starts_locally(each, hosts) or (is_bistable and each.min() < level < each.max()) for each in seeds)
    if not is_local or not (system.convolutions or any(not system.movements[k].is_still for k in infected)):
        return Outlook.NO_FRONT
    if kinetics is None or kinetics.dispersion.growth_rate > 0:
        return Outlook.GROWING
    return Outlook.BISTABLE if is_bistable else Outlook.FADING


def _reach(kinetics: Kinetics | SeasonalKinetics | None) -> float:
    """The length over which a front decays."""
    if kinetics is None or kinetics.dispersion.growth_rate > 0:
        return 1 / (kinetics and kinetics.dispersion.decay_rate or math.inf)
    if isinstance(kinetics, Kinetics):
        return kinetics.own_length
    return math.sqrt(kinetics.mixed.diffusions[kinetics.mixed.infected].max() / kinetics.pace)


def _step_behind(
    kinetics: Kinetics | SeasonalKinetics | None, even: SystemHabitat | None
) -> tuple[float, Callable[[float], float] | None]:
    """In the tracked species, or 0 if it is not known; and with seasons, its factor at each time."""
    if kinetics is None:
        return 0.0, None
    lead = kinetics.mixed.system.tracked
    if isinstance(kinetics, Kinetics):
        behind = kinetics.bistable_equilibrium
        if behind is None:
            behind = even.behind if even else kinetics.behind
        if behind is None or behind[lead].any():
            return 0.0 if behind is None else float(behind[lead].sum()), None
    elif kinetics.cycle_behind:
        phases, heights, period = kinetics.cycle_behind[0], kinetics.cycle_behind[1][lead].sum(axis=0), kinetics.period
        # A step that ends on a pulse ends after it.
        return heights[0], lambda time: float(np.interp((time + 1e-8 * period) % period, phases, heights)) / heights[0]
    # A pulse leaves nothing behind, and a travelling one is lower than a well-mixed outbreak's peak.
    return kinetics.outbreak[1][lead].sum(axis=0).max() / 2 if kinetics.dispersion.growth_rate > 0 else 0.0, None
