"""The state that `evolve` starts from."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.data.coefficient import Coefficient
from fem_epi.fem.space import Space
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.schemes.reaction_diffusion.disease_free import DiseaseFree, NoState
from fem_epi.schemes.reaction_diffusion.formulas import OnNodes, reactions_of
from fem_epi.schemes.reaction_diffusion.pieces import Landscape
from fem_epi.schemes.reaction_diffusion.setting import Timing
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job

# Reactions vanish if they are below this share of the fastest rate times the largest density.
AT_REST = 1e-6


def initial_state(model: SystemModel, space: Space, job: Job, solution: Solution) -> Array:
    """(species, nodes). The initial values are densities, or for hosts the shares that are moved into a species."""
    system = model.system()
    if job.carried is not None:
        if np.shape(job.carried.get("densities", ())) != (len(system.species), space.nodes):
            raise InputError("that result has other species; start from one of this model", "initial")
        return np.array(job.carried["densities"])
    refuse_unknown(job.initial, system.species, "initial")
    if not set(job.initial) & set(system.infected) and not any(each.time is not None for each in system.pulses):
        raise InputError("is missing; give the infection at the start", f"initial.{system.infected[0]}")
    limits = (0, 1 if system.has_hosts else math.inf)
    given = {
        system.species.index(name): Coefficient(value, f"initial.{name}", "x", model.data, limits)(space.sites)[:, 0]
        for name, value in job.initial.items()
    }
    needed = system.has_hosts or any(name not in (*system.infected, *job.initial) for name in system.species)
    start = _without_disease(system, space, job, solution) if needed else np.zeros((len(system.species), space.nodes))
    if not system.has_hosts:
        for row, values in given.items():
            start[row] = values
        return start
    hosts, moved = start.sum(axis=0), sum(given.values(), np.zeros(1))
    if moved.max() > 1 + 1e-12:
        raise InputError(f"the shares add up to {moved.max():.6g}; they may add up to 1 at most", "initial")
    start *= np.maximum(1 - moved, 0)
    for row, share in given.items():
        start[row] += share * hosts
    return start


def _without_disease(system: ReactionDiffusion, space: Space, job: Job, solution: Solution) -> Array:
    timing = Timing(system, space)
    state = np.broadcast_to(system.state_ahead(space.sites), (len(system.species), space.nodes)).copy()
    if not system.has_hosts and _is_at_rest(system, space, state, timing):
        return state
    landscape = Landscape(system, space)
    seasons = timing.seasons(math.ceil(timing.calendar.end / job.numerics.dt - 1e-6)) if timing.calendar else None
    state *= landscape.free
    for piece in landscape.pieces():
        try:
            without = DiseaseFree(piece, seasons, timing.pace, job.numerics.tolerance, Iterates(Observer()))
        except NoState as missing:
            if system.has_hosts:
                raise
            solution.warnings.append(f"the run starts from ahead, which is not at rest: {missing}")
            break
        state[:, piece.nodes] = without.state
    if system.state_ahead(space.sites).any() and not state.any():
        raise InputError(
            "the hosts die out by themselves, so there are none to infect; let births exceed deaths somewhere",
            "parameters",
        )
    return state


def _is_at_rest(system: ReactionDiffusion, space: Space, ahead: Array, timing: Timing) -> bool:
    """A nonlocal term is taken as it would be far from any boundary."""
    reactions = reactions_of(system)
    change = OnNodes(reactions.change, reactions.fields, space.sites)
    drift = max(np.abs(change(ahead[reactions.sources], clock)).max() for clock in change.clocks(timing.times))
    return not drift or bool(drift <= AT_REST * timing.pace * (ahead.max() or 1.0))
