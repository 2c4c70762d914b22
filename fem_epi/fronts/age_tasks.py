"""`threshold`, `evolve` and `profile` for `infection-age`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.coefficients.coefficient import Coefficient
from fem_epi.coefficients.settings import rate
from fem_epi.coefficients.sites import Sites
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.fronts import theory
from fem_epi.fronts.course import find_span, values_of
from fem_epi.fronts.infection_age import InfectionAge, by_group, nested
from fem_epi.fronts.renewal import Renewal
from fem_epi.fronts.wave import crossing
from fem_epi.numerics.options import Job
from fem_epi.numerics.quadrature import Panels

if TYPE_CHECKING:
    from fem_epi.fronts.cohorts import Ages
    from fem_epi.space import Space

INITIAL = {"susceptible": ("x", 1.0), "infected": ("ax", 0.0), "recovered": ("x", 0.0)}


def threshold(model: InfectionAge, space: "Space | None", job: Job, observer: Observer) -> Solution:
    return _report(_uniform(model, job), job)


def _initial(model: InfectionAge, job: Job, name: str) -> list[Coefficient]:
    refuse_unknown(job.initial, INITIAL, "initial")
    variables, default = INITIAL[name]
    parsed = nested(rate(variables), 1)(job.initial.get(name, default), f"initial.{name}", model.data)
    return by_group(parsed, model.count, f"initial.{name}")


def _uniform(model: InfectionAge, job: Job) -> Renewal:
    ahead = _initial(model, job, "susceptible")
    theory.require_uniform(model.varies_in_space + [each.key for each in ahead if each.constant is None])
    return Renewal(model, None, np.array([each.constant for each in ahead]))


def _report(renewal: Renewal, job: Job, speed: float | None = None) -> Solution:
    model, dispersion = renewal.model, renewal.dispersion
    solution = theory.report(renewal.r0, dispersion)
    span, proven = find_span(model, None, job.numerics.tolerance), renewal.proven_speed()
    solution.figures |= {"groups": model.names, "proven_speed": proven, "age_cut": span.end if span.cut else None}
    if proven is None or dispersion.minimal_speed is None:
        return solution
    irreducible, reached = renewal.reach()
    if not irreducible:
        missed = ", ".join(name for group, name in enumerate(model.names) if group not in reached)
        outcome = f"the wave does not reach the groups {missed}" if missed else "the wave reaches every group even so"
        solution.warnings.append(f"the transmission matrix is reducible, which the papers do not cover: {outcome}")
    if (speed or dispersion.minimal_speed) < proven * (1 - 1e-7):
        solution.warnings.append(f"the infected diffuse unequally, and the paper proves waves only above {proven:.6g}")
    return solution


def evolve(model: InfectionAge, space: "Space", job: Job, observer: Observer) -> Solution:
    from fem_epi.fronts.cohorts import Ages, Cohorts
    from fem_epi.fronts.tracking import Watch, follow

    dt, pooled = theory.step_size(job), model.max_age == math.inf
    sites = [Sites(space.mesh, node) for node in theory.sample_nodes(space)] if model.varies_in_space else [None]
    span = max((find_span(model, site, job.numerics.tolerance) for site in sites), key=lambda each: each.end)
    steps = math.ceil(span.end / dt - 1e-6) + 1 if pooled else job.numerics.steps_in(model.max_age, "max_age")
    copies = 5 + (model.count + 4) * any(each.depends_on("x") for each in model.rates)
    what = f"{space.nodes} nodes and {steps:.6g} ages of infection"
    require_memory(
        8.0 * copies * model.count * (space.nodes + 100) * steps, what, "use a larger dt or size", "numerics.dt"
    )
    ages = Ages(span, steps, dt, pooled)
    state = _start(model, space, ages, job)
    seed = state["cohorts"].sum(axis=(0, 2))
    hosts = state["susceptible"] + state["cases"]
    ahead = np.median(hosts, axis=1) if job.carried is None else job.carried["ahead"]
    # A dent in the susceptible where the outbreak starts does not change the state ahead.
    uneven = job.carried is None and (np.abs(hosts - ahead[:, None]) > 1e-6 * ahead[:, None])[:, seed == 0].any()
    varying = model.varies_in_space + ["initial.susceptible"] * bool(uneven)
    if varying:
        places = [Renewal(model, site, hosts.mean(axis=1)) for site in sites]
        renewal = theory.typical(places, [each.r0 - 1 for each in places])
        solution = theory.report_none(varying, "proven_speed")
        solution.figures |= {"groups": model.names, "age_cut": span.end if span.cut else None}
    else:
        renewal = Renewal(model, None, ahead)
        solution = _report(renewal, job)
    cohorts = Cohorts(model, space, ages, state, theory.horizon(renewal.dispersion, dt))
    # Susceptibles that diffuse fast can halve the attack of a well-mixed outbreak, but not take it below 1 − 1/r0.
    attack = renewal.attack().sum() / renewal.susceptible.sum() if renewal.r0 > 1 else math.inf
    level = min(attack / 2, 0.8 * (1 - 1 / renewal.r0)) if renewal.r0 > 1 else math.inf
    reach = 1 / (renewal.dispersion.decay_rate or math.inf)
    follow(cohorts, Watch(seed, level, solution.figures["decay_rate"], reach), space, job, observer, solution)
    solution.state |= {"ages": dt * np.arange(steps + 1), "ahead": ahead}
    return solution


def _start(model: InfectionAge, space: "Space", ages: "Ages", job: Job) -> dict[str, Array]:
    shape = (model.count, space.nodes, ages.steps + 1)
    if job.carried is not None:
        if job.carried["cohorts"].shape != shape or not math.isclose(job.carried["ages"][1], ages.dt):
            raise InputError("that result has other groups or ages; keep its dt, max_age and latency", "initial")
        return {
            name: np.array(job.carried[name]) for name in ("susceptible", "cohorts", "recovered", "deaths", "cases")
        }
    infected = _initial(model, job, "infected")
    if "infected" not in job.initial:
        raise InputError("is missing; give the infected at the start, as a density in age", "initial.infected")
    state = {name: np.zeros(shape[:2]) for name in ("susceptible", "recovered", "deaths", "cases")}
    state["cohorts"] = np.zeros(shape)
    for group, density in enumerate(infected):
        for name in ("susceptible", "recovered"):
            state[name][group] = _initial(model, job, name)[group](space.sites)[:, 0]
        for nodes in np.array_split(np.arange(space.nodes), 1 + space.nodes * len(ages.panels.nodes) // 4_000_000):
            state["cohorts"][group, nodes] = _in_cohorts(density, Sites(space.mesh, nodes), ages)
    return state


def _in_cohorts(density: Coefficient, sites: Sites, ages: "Ages") -> Array:
    values = values_of(density, sites, ages.panels.nodes)
    cohorts = values @ ages.hats / ages.counted
    if ages.pooled:
        older = Panels(ages.halves[-1] + ages.dt * np.append(0, np.geomspace(1, 1e7, 80)), order=6)
        parts = np.nan_to_num(density.unchecked(sites, a=older.nodes[None, :])) * older.weights
        cohorts[:, -1] += values @ ages.past_hats + parts.sum(axis=1)
        if parts.min() < 0 or parts[:, -24:].sum() > 1e-3 * cohorts.sum():
            raise InputError(
                "is a density in age, and has no finite total up to an infinite max_age; multiply it by exp(-a), say",
                density.key,
            )
    return cohorts


def profile(model: InfectionAge, space: "Space | None", job: Job, observer: Observer) -> Solution:
    from fem_epi.fronts.age_wave import AgeWave
    from fem_epi.fronts.wave_solver import solve_wave

    renewal = _uniform(model, job)
    speed, decay = renewal.dispersion.wave(job.wave.speed)
    solution, shape = _report(renewal, job, speed), AgeWave(renewal, speed, decay)
    wave = solve_wave(shape.problem(), job.numerics.tolerance, observer)
    susceptible, incidence = np.split(wave.species, 2)
    infected, recovered = shape.infected(wave.line, incidence), shape.recovered(wave.line, incidence)
    solution.figures |= {
        "susceptible_behind": susceptible[:, 0].tolist(),
        "infected_peak": list(map(theory.peak, infected)),
    }
    solution.state["ages"], solution.state["infected_by_age"] = shape.by_age(wave.line, incidence)
    kinds = {"susceptible": susceptible, "infected": infected, "recovered": recovered, "incidence": incidence}
    columns = {name: values for kind, each in kinds.items() for name, values in model.columns(kind, each).items()}
    total = columns["susceptible"]
    middle = crossing(wave.line.z, total, (total[0] + renewal.susceptible.sum()) / 2)
    theory.add_profile(solution, wave, speed, decay, middle, columns)
    return solution
