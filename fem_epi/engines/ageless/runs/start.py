"""The state that `evolve` starts from."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import initial_share
from fem_epi.engines.ageless.discretisation.formulas import OnNodes, reactions_of
from fem_epi.engines.ageless.discretisation.pieces import Landscape
from fem_epi.engines.ageless.states.course import stage_counts
from fem_epi.engines.ageless.states.disease_free import DiseaseFree, NoState
from fem_epi.engines.ageless.states.setting import Timing
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.operators.space import Space
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job

# Reactions vanish if they are below this share of the fastest rate times the largest density.
AT_REST = 1e-6


def carried_state(system: ReactionDiffusion, space: Space, carried: Mapping[str, Any]) -> Array:
    if not np.array_equal(carried.get("stages", ()), stage_counts(system).get("stages", ())):
        raise InputError("the earlier result has stays of other shapes; start from one of this model", "initial")
    if np.shape(carried.get("densities", ())) != (len(system.species), space.nodes):
        raise InputError("the earlier result has other species; start from one of this model", "initial")
    return np.array(carried["densities"])


def initial_state(model: SystemModel, space: Space, job: Job, solution: Solution) -> Array:
    """(species, nodes), where the initial values are densities. The species that have none are settled."""
    system = model.system()
    given = given_values(job.initial, system, model.data, space, system.species)
    start = np.zeros((len(system.species), space.nodes))
    if any(name not in (*system.infected, *job.initial) for name in system.species):
        if job.settled:
            system, space = job.settled[0].on(job.settled[1]).system(), job.settled[1]
        start[:] = ahead = system.state_ahead(space.sites)
        try:
            if not _is_at_rest(system, space, start, Timing(system, space)):
                start = settled_state(system, space, job)
        except NoState as missing:
            solution.warnings.append(
                f"the run starts from the densities in parameters.ahead, which are not at rest: {missing}"
            )
        if ahead.any() and not start.any():
            raise InputError(
                "the hosts die out by themselves, so there are none to infect; let births exceed deaths somewhere",
                "parameters",
            )
    for row, values in given.items():
        start[row] = values
    return start


def given_values(
    initial: Mapping[str, Any],
    system: ReactionDiffusion,
    data: Data,
    space: Space,
    densities: Collection[str],
    is_needed: Callable[[], bool] = lambda: True,
) -> dict[int, Array]:
    """By the number of their species, which is a compartment's first stage. All but those `densities` are shares."""
    refuse_unknown(initial, system.compartments, "initial")
    infected = list(map(system.compartment_of, system.infected))
    if not set(initial) & set(infected) and not any(each.time is not None for each in system.pulses) and is_needed():
        raise InputError("is missing; give the infection at the start", f"initial.{infected[0]}")
    values = {}
    for name, value in initial.items():
        row, parts = system.compartments[name][0], (value, f"initial.{name}", "x", data)
        given = Coefficient(*parts) if name in densities else initial_share(*parts, system.densities[row])
        values[row] = given(space.sites)[:, 0]
    return values


def settled_state(system: ReactionDiffusion, space: Space, job: Job) -> Array:
    """The disease-free state. Raises `NoState`."""
    timing, landscape = Timing(system, space), Landscape(system, space)
    seasons = timing.seasons(math.ceil(timing.calendar.end / job.numerics.dt - 1e-6)) if timing.calendar else None
    state = system.state_ahead(space.sites) * landscape.free
    for piece in landscape.pieces():
        disease_free = DiseaseFree(piece, seasons, timing.pace, job.numerics.tolerance, Iterates(Observer()))
        state[:, piece.nodes] = disease_free.state
    return state


def _is_at_rest(system: ReactionDiffusion, space: Space, ahead: Array, timing: Timing) -> bool:
    """A nonlocal term is taken as it would be far from any boundary."""
    reactions = reactions_of(system)
    change = OnNodes(reactions.well_mixed(reactions.change), reactions.fields, space.sites)
    drift = max(np.abs(change(ahead[reactions.sources], clock)).max() for clock in change.clocks(timing.times))
    return not drift or bool(drift <= AT_REST * timing.pace * (ahead.max() or 1.0))
