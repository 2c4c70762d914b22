"""The level at which a front among hosts with age is followed, and its decay rate where theory gives one."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.planning import CohortPlan
from fem_epi.engines.cohort.runs.initial import InitialCohorts, with_shares
from fem_epi.engines.cohort.states.cycle import SUM
from fem_epi.engines.cohort.states.disease_free import DiseaseFreeCohorts
from fem_epi.engines.cohort.states.invasion import CohortInvasion
from fem_epi.engines.cohort.stepping.stepper import CohortStepper
from fem_epi.fronts.dispersion import NO_GROWTH, Dispersion
from fem_epi.fronts.tracking import FrontMarks, Outlook, starts_locally
from fem_epi.models.compartments.start import measures
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.threshold.operators import InvasionProblem
from fem_epi.solvers.threshold.roots import reproduction_number

# An infection is local if somewhere its share of the hosts is below this much of its greatest.
ABSENT = 1e-6
# The share infected at the start of a trial outbreak, and the most steps that it is given.
INTRODUCTION, TRIAL_STEPS = 1e-5, 3000
# The share infected where that does not grow, and the change over the last half of a trial at which it has settled.
HEAVY, SETTLED = 0.9, 0.02
# The trial has levelled off when it grows at less than this share of its fastest.
LEVELLED = 0.02
# The most cells in a cycle for which the decay rate is worked out, since that takes a thousand passes.
MOST_CELLS = 20_000


def is_local(seed: Array, hosts: Array) -> bool:
    return starts_locally(seed, hosts, ABSENT)


def tracked_rows(model: FlowSystem) -> list[str]:
    """Those whose sum marks a front: all the infected hosts if they have age, and otherwise the first compartment."""
    hosts = [name for name in model.newcomers if model.max_age and model.home(name) is model.hosts]
    return hosts or [stage for name in model.infected[:1] for stage in model.stages[model.declared(name)]]


def front_marks(plan: CohortPlan, community: Community, start: InitialCohorts, seed: Array, hosts: Array) -> FrontMarks:
    """The level is half of what an outbreak levels off at, or a quarter of its peak.

    That outbreak is in the seed's place, so that measures which are taken elsewhere do not move the level.
    """
    model, sites = plan.model.whole, plan.place.sites
    imports = [each for each in model.instants if model.infects(each)]
    if imports and not seed.any():
        first = min(imports, key=lambda each: each.at)
        seed = hosts * first.share(sites, t=first.at, a=community.of[first.source].grid.cells.middle[:1]).mean(axis=1)
    level, decay_rate, reach, outlook = seed.max() / 2, None, 0.0, Outlook.GROWING
    is_even = not any(each.depends_on("x") for each in model.coefficients())
    dispersion, downstream = NO_GROWTH, None
    repeats = bool(model.period or not plan.seasonal)
    is_wanted = not plan.job.is_auxiliary or is_even
    if is_wanted and is_local(seed, hosts):
        try:
            node = _middle(seed * community.mass, sites)
            found, growth = _outbreak(community, start, node)
            if not found:
                found = _endemic_level(community, start, node) / 2 if is_even and repeats else 0.0
                outlook = Outlook.BISTABLE if found else Outlook.FADING
            level, reach = found or level, _diffusion_length(community, growth)
            # A slowly growing introduction does not take off in the trial. But theory is about settled hosts.
            is_unsettled = bool(measures(model, start.unsettled))
            dispersion, downstream = (NO_GROWTH, None) if is_unsettled else _linear_theory(plan, community)
            if decay_rate := dispersion.decay_rate:
                outlook = Outlook.GROWING
        except (ArithmeticError, InputError):
            pass  # The run itself says what is wrong, if it meets it.
    kernels = [reach for each in model.integrals.values() for reach in each.reaches]
    kernels += [jumps[1] for name in model.newcomers if (jumps := model.movements[name].jumps)]
    # An auxiliary run on a map has no level of its own, so its speed would say nothing.
    if not is_wanted or (not kernels and all(model.movements[name].is_still for name in model.newcomers)):
        outlook = Outlook.NO_FRONT
    diffusions = {each.constant for each in model.diffusions.values()}
    return FrontMarks(
        seed,
        level or math.inf,
        decay_rate,
        1 / decay_rate if decay_rate else reach,
        period=model.period if plan.seasonal else None,
        # An infection that a pulse brings in has crossed no ground.
        infected=() if plan.job.numerics.extinction or imports else model.newcomers,
        jump=max((each.reach(plan.space.mesh.dimension, 1e-3) for each in kernels if plan.space), default=0.0),
        # An outbreak on a map is seldom a front, so there the lack of a speed is no news.
        expects_front=is_even,
        outlook=outlook,
        is_even=is_even and repeats,
        diffusion=diffusions.pop() if len(diffusions) == 1 and not kernels else None,
        downstream=downstream,
        upstream_decay_rate=(dispersion.upstream or NO_GROWTH).decay_rate,
    )


def _middle(weights: Array, sites: Sites | None) -> int:
    """The seeded node that is nearest to their centre."""
    assert sites is not None
    seeded = np.flatnonzero(weights >= weights.max() / 10)
    offsets = sites.points[seeded] - np.average(sites.points[seeded], axis=0, weights=weights[seeded])
    return int(seeded[np.linalg.norm(offsets, axis=1).argmin()])


def _diffusion_length(community: Community, growth: float) -> float:
    """How far the infected move while they grow by that much in each step."""
    model, shares = community.model.whole, np.linspace(0.05, 0.95, 7)[None]
    blocks = {name: community.of[name] for name in model.newcomers}
    k = max(
        np.median(model.diffusions[name](each.place.sites, a=each.grid.edges[-1] * shares))
        for name, each in blocks.items()
    )
    return math.sqrt(k * (community.dt or 0) / growth) if growth else 0.0


def _trial(community: Community, start: InitialCohorts, node: int, share: float) -> Iterator[tuple[float, float]]:
    """All the infected and the tracked ones at that node, well mixed, from that share of its hosts and step by step."""
    assert community.space is not None
    model, sites = community.model.whole, Sites(community.space.mesh, np.array([node]))
    here = community.like(
        places={name: Place.well_mixed(each.density[node], sites) for name, each in community.places.items()}
    )
    replacement = [np.broadcast_to(each, len(community.mass))[[node]] for each in start.replacement]
    stepper, tracked = CohortStepper(here, replacement, repeats=bool(community.periods)), tracked_rows(model)
    seeded = [name for name in model.newcomers if name in tracked or not model.home(name).starts_empty]
    contents = {name: each[:, [node]] for name, each in start.disease_free.items()}
    stepper.load(with_shares(here, contents, {name: share / len(seeded) for name in seeded}))
    for step in range(TRIAL_STEPS):
        totals = {name: float(stepper.contents[name].sum()) for name in model.newcomers}
        yield sum(totals.values()), sum(totals[name] for name in tracked)
        stepper.advance(step)


def _outbreak(community: Community, start: InitialCohorts, node: int) -> tuple[float, float]:
    """The level, and the greatest growth in a step. If the outbreak does not grow, 0 and its last decline in a step."""
    trial = _trial(community, start, node, INTRODUCTION)
    (first, tracked), fastest, levelled, growth = next(trial), 0.0, TRIAL_STEPS, 0.0
    infected, peak = [first], tracked
    for step, (now, tracked) in enumerate(trial):
        infected.append(now)
        peak = max(peak, tracked)
        if not now > 1e-3 * infected[0] or step > 2 * levelled:
            break
        fastest = max(fastest, growth := math.log(now / infected[-2]))
        if growth < LEVELLED * fastest and now > 100 * infected[0]:
            levelled = min(levelled, step)
    if max(infected) < 10 * infected[0]:
        return 0.0, abs(growth)
    return max(tracked / 2, peak / 4), fastest


def _endemic_level(community: Community, start: InitialCohorts, node: int) -> float:
    """The infected that a heavy infection settles at; 0 if it dies out."""
    infected, cycle, life = list[float](), community.phases, community.longest_life / (community.dt or 1)
    marks = list[float]()
    for now, tracked in _trial(community, start, node, HEAVY):
        infected.append(now)
        marks.append(tracked)
        if not now > INTRODUCTION * infected[0]:
            break
        # At one phase, and only once all who were there at the start are gone.
        step = len(infected) - 1
        is_due = step % (2 * cycle) == 0 and (step > 2 * life or step + 2 * cycle >= TRIAL_STEPS)
        if step and is_due and abs(now - infected[step // 2]) < SETTLED * now:
            return min(marks[-cycle:])
    return 0.0


def _linear_theory(plan: CohortPlan, community: Community) -> tuple[Dispersion, Array | None]:
    """With the direction of any drift."""
    model = plan.model.whole
    if any(each.depends_on("x") for each in model.coefficients()) or (plan.seasonal and not model.period):
        return NO_GROWTH, None
    if plan.seasonal and community.phases * sum(each.grid.size for each in community.blocks) > MOST_CELLS:
        return NO_GROWTH, None
    if model.residents:
        plan = CohortPlan(replace(model, infected=model.newcomers, residents=frozenset()), plan.space, plan.job)
    disease_free = DiseaseFreeCohorts(plan.community(plan.well_mixed, in_time=bool(plan.seasonal)))
    totals, nearby = disease_free.generation.totals, []
    if (settled := plan.job.residents) is not None:
        # The search starts from the residents where they are densest, in their mean over the period.
        sums = {name: settled.get(SUM.format(name), np.zeros((1, 1, 1))) for name in totals.sums}
        nearby = [totals.packed({name: each.mean(axis=0).max(axis=-1, keepdims=True) for name, each in sums.items()})]
    disease_free.solve(1e-8, Iterates(Observer()), nearby)
    invasion = CohortInvasion(disease_free, plan.space.mesh.dimension if plan.space else 1)
    mode = reproduction_number(InvasionProblem(invasion), 1e-8)
    return invasion.dispersion(mode) if 1 < mode.value < math.inf else NO_GROWTH, invasion.carriage.downstream
