"""`evolve` for a reaction-diffusion system: its initial state, and the marks by which its front is followed."""

import math
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.memory import require_memory
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.fem.space import Space
from fem_epi.fronts.habitat import UnevenHabitat
from fem_epi.fronts.tracking import FrontMarks, FrontTracker
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.schemes.places import sample_nodes, typical
from fem_epi.schemes.reaction_diffusion.habitat import SystemHabitat
from fem_epi.schemes.reaction_diffusion.kinetics import Kinetics
from fem_epi.schemes.reaction_diffusion.stepping import SplitStepper
from fem_epi.solvers.options import Job


def front_stepper(model: SystemModel, habitat: SystemHabitat | UnevenHabitat, space: Space, job: Job) -> FrontTracker:
    system, dt = model.system(), job.numerics.required("dt", "give the time step")
    require_memory(space.nodes * (3000 + 200.0 * len(system.species)), "this run", "use a larger size", "mesh.size")
    start = _initial(model, system, space, job)
    if isinstance(habitat, UnevenHabitat):
        places = [Kinetics(system, Sites(space.mesh, node), space.mesh.dimension) for node in sample_nodes(space)]
        kinetics = typical(places, [float(np.linalg.eigvals(each.tail_matrix(0)).real.max()) for each in places])
        behind, decay_rate, monitors = kinetics.behind, None, {}
    else:
        kinetics, behind, monitors = habitat.kinetics, habitat.behind, model.monitors(space)
        decay_rate = habitat.dispersion.decay_rate
    lead, dispersion = kinetics.infected[0], kinetics.dispersion
    step = behind[lead] if behind is not None else 0.0
    if dispersion.growth_rate > 0 and not step:
        # A pulse leaves nothing behind, and a travelling one is lower than a well-mixed outbreak's peak.
        step = kinetics.outbreak[1][lead].max() / 2 if behind is not None else 0.0
    species = SplitStepper(system, space, start, dt, dispersion.horizon(dt))
    marks = FrontMarks(
        seed=start[kinetics.infected].sum(axis=0),
        level=(step or start[lead].max() or math.inf) / 2,
        decay_rate=decay_rate,
        reach=1 / (dispersion.decay_rate or math.inf),
        monitors={name: partial(lambda of: of(species.state["densities"]), each) for name, each in monitors.items()},
    )
    return FrontTracker(species, marks, space, dt)


def _initial(model: SystemModel, system: ReactionDiffusion, space: Space, job: Job) -> Array:
    shape = (len(system.species), space.nodes)
    if job.carried is not None:
        if job.carried["densities"].shape != shape:
            raise InputError("that result has other species; start from one of this model", "initial")
        return np.array(job.carried["densities"])
    refuse_unknown(job.initial, system.species, "initial")
    if not set(job.initial) & set(system.infected):
        raise InputError("is missing; give the infection at the start", f"initial.{system.infected[0]}")
    start = np.broadcast_to(system.state_ahead(space.sites), shape).copy()
    for name, given in job.initial.items():
        start[system.species.index(name)] = Coefficient(given, f"initial.{name}", "x", model.data)(space.sites)[:, 0]
    return start
