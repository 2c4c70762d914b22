"""`threshold`, `evolve` and `profile` for any reaction-diffusion system."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.coefficients.coefficient import Coefficient
from fem_epi.coefficients.sites import Sites
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.fronts import theory
from fem_epi.fronts.kinetics import Kinetics
from fem_epi.fronts.system import ReactionDiffusion, SystemModel
from fem_epi.fronts.wave import Integral, WaveProblem, approach_rate, crossing
from fem_epi.numerics.options import Job

if TYPE_CHECKING:
    from fem_epi.space import Space


def threshold(model: SystemModel, space: "Space | None", job: Job, observer: Observer) -> Solution:
    return _theory(model, space)[1]


def _names(system: ReactionDiffusion) -> dict[str, object]:
    return {"species": system.species, "tracked": system.infected[0]}


def _theory(model: SystemModel, space: "Space | None", speed: float | None = None) -> tuple[Kinetics, Solution]:
    system = model.system()
    theory.require_uniform(system.varies_in_space)
    kinetics = Kinetics(system, None, space.mesh.dimension if space else 1)
    dispersion = kinetics.dispersion
    solution = theory.report(kinetics.r0, dispersion)
    known = model.equilibrium()
    behind = kinetics.behind if known is None else np.array(known)
    solution.figures |= {**_names(system), "equilibrium": None if behind is None else behind.tolist()}
    if behind is None:
        solution.warnings.append("an outbreak comes to no equilibrium")
    if dispersion.minimal_speed is not None or model.name == "environment":
        solution.warnings += model.caveats(speed is None or speed <= (dispersion.minimal_speed or 0) * (1 + 1e-9))
    return kinetics, solution


def evolve(model: SystemModel, space: "Space", job: Job, observer: Observer) -> Solution:
    from fem_epi.fronts.mixture import Mixture
    from fem_epi.fronts.tracking import Watch, follow

    system, dt = model.system(), theory.step_size(job)
    require_memory(space.nodes * (3000 + 200.0 * len(system.species)), "this run", "use a larger size", "mesh.size")
    start = _initial(model, system, space, job)
    if system.varies_in_space:
        places = [
            Kinetics(system, Sites(space.mesh, node), space.mesh.dimension) for node in theory.sample_nodes(space)
        ]
        kinetics = theory.typical(places, [float(np.linalg.eigvals(each.tail_matrix(0)).real.max()) for each in places])
        solution, behind = theory.report_none(system.varies_in_space, "equilibrium"), kinetics.behind
        solution.figures |= _names(system)
    else:
        kinetics, solution = _theory(model, space)
        behind = solution.figures["equilibrium"]
    lead, dispersion = kinetics.infected[0], kinetics.dispersion
    step = behind[lead] if behind is not None else 0.0
    if dispersion.growth_rate > 0 and not step:
        # A pulse leaves nothing behind, and a travelling one is lower than a well-mixed outbreak's peak.
        step = kinetics.outbreak[1][lead].max() / 2 if behind is not None else 0.0
    mixture = Mixture(system, space, start, dt, theory.horizon(dispersion, dt))
    monitors = {} if system.varies_in_space else model.monitors(space)
    watch = Watch(
        seed=start[kinetics.infected].sum(axis=0),
        level=(step or start[lead].max() or math.inf) / 2,
        decay_rate=solution.figures["decay_rate"],
        reach=1 / (dispersion.decay_rate or math.inf),
        monitors={name: partial(lambda of: of(mixture.state["densities"]), each) for name, each in monitors.items()},
    )
    follow(mixture, watch, space, job, observer, solution)
    return solution


def _initial(model: SystemModel, system: ReactionDiffusion, space: "Space", job: Job) -> Array:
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


def profile(model: SystemModel, space: "Space | None", job: Job, observer: Observer) -> Solution:
    from fem_epi.fronts.wave_solver import solve_wave

    kinetics, solution = _theory(model, space, job.wave.speed)
    speed, rate = kinetics.dispersion.wave(job.wave.speed)
    if kinetics.behind is None:
        raise InputError("an outbreak comes to no equilibrium, so a wave has no state behind", "parameters")
    wave = solve_wave(
        _problem(kinetics, speed, rate, space.mesh.dimension if space else 1), job.numerics.tolerance, observer
    )
    z, lead = wave.line.z, wave.species[kinetics.infected[0]]
    is_front = lead[0] > 1e-4 * lead.max()
    width = crossing(z, lead, 0.1 * lead[0]) - crossing(z, lead, 0.9 * lead[0]) if is_front else None
    solution.figures |= {
        "front_width": width,
        "behind": wave.species[:, 0].tolist(),
        "infected_peak": theory.peak(lead),
    }
    middle = crossing(z, lead, (lead[0] if is_front else lead.max()) / 2)
    theory.add_profile(
        solution, wave, speed, rate, middle, dict(zip(kinetics.system.species, wave.species, strict=True))
    )
    return solution


def _problem(kinetics: Kinetics, speed: float, rate: float, dimension: int) -> WaveProblem:
    growth, lead, spreads = kinetics.dispersion.growth_rate, kinetics.infected[0], kinetics.system.spreads.values()
    times, states = kinetics.outbreak
    behind = states[:, -1] if kinetics.behind is None else kinetics.behind
    rising = int(np.argmax(states[lead] >= states[lead].max() / 2))
    roots, vectors = np.linalg.eig(kinetics.tail_matrix(rate))
    tail = np.abs(vectors[:, roots.real.argmax()])
    if tail[0] < 1e-9 * tail.max():
        raise InputError(
            f"the wave's tail holds no {kinetics.system.infected[0]}; list first a species that leads it",
            "parameters.infected",
        )

    def guess(z: Array) -> Array:
        """The well-mixed outbreak, stretched so that its tail has the wave's decay rate, and damped behind."""
        when = times[rising] - z * rate / growth
        u = np.exp([np.interp(when, times, np.log(np.abs(state) + 1e-300)) for state in states])
        ahead = 1 / (1 + np.exp(np.clip(3 - rate * z, -50, 50)))
        u[kinetics.infected] = (1 - ahead) * u[kinetics.infected] + ahead * u[lead] * tail[:, None] / tail[0]
        return behind[:, None] + (u - behind[:, None]) * np.exp(np.minimum(rate * z + 5, 0) / 4)

    nudges = 1e-6 * (kinetics.ahead.max() or 1) * np.eye(kinetics.count)
    slopes = [
        (kinetics.mixed(kinetics.ahead + nudge) - kinetics.mixed(kinetics.ahead))[k] / nudge[k]
        for k, nudge in enumerate(nudges)
    ]
    decays = np.array(
        [approach_rate(d, speed, slope, rate) for d, slope in zip(kinetics.diffusions, slopes, strict=True)]
    )
    decays[kinetics.infected] = rate
    return WaveProblem(
        diffusion=kinetics.diffusions,
        advection=np.full(kinetics.count, speed),
        pace=np.full(kinetics.count, growth),
        react=kinetics.react,
        integrals=[
            Integral(
                source,
                partial(kernel.transform, dimension=dimension),
                0.0,
                (1 - 1 / kernel.moment(rate, dimension)) / rate**2,
            )
            for source, kernel in spreads
        ],
        ahead=kinetics.ahead,
        decays=decays,
        infected=kinetics.infected,
        decay_rate=rate,
        guess=guess,
        reach=max((kernel.reach(dimension, 1e-18) for _, kernel in spreads), default=0.0),
    )
