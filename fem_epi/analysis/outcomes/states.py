"""The outcomes of a steady or periodic state, and of a leading mode."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fem_epi.analysis.outcomes.counts import describe_counts
from fem_epi.analysis.outcomes.quantities import (
    AgeStructure,
    chosen,
    columns_of,
    derived,
    fields_of,
    is_all_infected,
    mean_figures,
    summary_of,
)
from fem_epi.core.arrays import Array, ratio
from fem_epi.core.extremes import range_of_cycle
from fem_epi.core.populations import HOSTS, POPULATIONS, of_population
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Discretisation, Equilibrium, Mode, Scheme
from fem_epi.engines.snapshots import Orbit, OrbitTotals, StateSnapshot
from fem_epi.solvers.marching import MOST_FRAMES
from fem_epi.solvers.options import Need

# The frames that are spread over each period, unless `[output] every` says otherwise.
SPREAD_FRAMES = 24


def describe_modes(scheme: Scheme, problem: Discretisation, modes: Sequence[Mode], fields: Mapping[str, Array]) -> None:
    """Hands the observer the disease-free state, the `leading_mode` of the parts' `modes`, and these fields."""
    orbit, solution = problem.disease_free_orbit(modes), problem.solution
    if orbit is None:
        return
    if totals := _publish(scheme, orbit, solution, fields, splits_mode=True):
        figures = mean_figures(orbit.makeup, totals.samples, totals.sampling.weights)
        solution.figures |= summary_of(orbit.makeup, figures)
    # Where there are no shares, nothing else would say whose fields are whose.
    for name in orbit.makeup.populations:
        own = solution.figures.setdefault(POPULATIONS, {}).setdefault(name, {})
        own["compartments"] = list(orbit.makeup.members[name].compartments)


def describe_states(
    scheme: Scheme, problem: Discretisation, modes: Sequence[Mode], states: Sequence[Equilibrium]
) -> None:
    """Hands the observer the fields at the saved phases, and adds the figures, tables and state to the solution."""
    orbit, solution = problem.orbit(modes, states), problem.solution
    if orbit is None:
        solution.figures |= dict.fromkeys(("endemic", "prevalence", "population", "shares", "incidence"))
        return
    counts = describe_counts(scheme, orbit, solution)
    totals = _publish(scheme, orbit, solution, {}, splits_mode=False)
    assert totals
    makeup, samples = orbit.makeup, derived(orbit.makeup, totals.samples)
    figures = mean_figures(makeup, totals.samples, totals.sampling.weights)
    figures[HOSTS] |= totals.figures
    for name in makeup.members if Need.PERIODIC_STATE in scheme.job.needs else ():
        course = samples[of_population("prevalence", name)]
        is_flat = is_all_infected(makeup, name)
        low, high = (course.min(), course.max()) if is_flat else range_of_cycle(course, totals.sampling)
        figures[name] |= {"prevalence_min": float(low), "prevalence_max": float(high)}
    for name, incidence in totals.incidence.items():
        figures[name]["incidence"] = incidence
    for name, moment in totals.incidence_times_age.items():
        figures[name]["mean_age_at_infection"] = moment / totals.incidence[name] if totals.incidence[name] else None
    solution.figures |= summary_of(makeup, figures) | counts


def frame_steps(orbit: Orbit, every: float | None) -> list[int]:
    """Those whose fields are saved."""
    count = len(orbit.times)
    if count == 1 or orbit.frames == "all":
        return list(range(count))
    if orbit.frames == "even":
        # A stride that divides the cycle, if that leaves enough frames.
        least = math.ceil(count / MOST_FRAMES)
        dividing = next((each for each in range(least, 4 * least) if count % each == 0), least)
        return list(range(0, count, max(1, round(every / orbit.times[1])) if every else dividing))
    count //= orbit.periods
    stride = max(1.0, round(every / orbit.times[1], 9) if every else count / SPREAD_FRAMES)
    steps = sorted({round(k * stride) for k in range(math.ceil(count / stride))} - {count})
    return [period * count + step for period in range(orbit.periods) for step in steps]


def _publish(
    scheme: Scheme, orbit: Orbit, solution: Solution, extra: Mapping[str, Array], splits_mode: bool
) -> OrbitTotals | None:
    """The frames, the series and the state by age. An auxiliary run needs none of them."""
    job, observer, makeup = scheme.job, scheme.observer, orbit.makeup
    if job.is_auxiliary:
        return orbit.follow([], lambda step, snapshot: None) if makeup.figures else None
    steps = frame_steps(orbit, job.output.every)
    by_age = AgeStructure(makeup, orbit.mass, orbit.times[steps].tolist(), solution)
    mode_fields, kept = _mode_fields(orbit, steps, splits_mode), list[dict[str, Array]]()

    def visit(step: int, snapshot: StateSnapshot) -> None:
        fields = fields_of(makeup, snapshot, job.output.age_bands) | mode_fields(step) | dict(extra)
        observer.frame(step, float(orbit.times[step]), fields)
        by_age.add(snapshot)
        kept.append(chosen(makeup.in_state, fields))

    observer.retain(lambda step: False)
    if totals := orbit.follow(steps, visit):
        solution.tables["series"] = {"time": orbit.times, **columns_of(makeup, totals.series)}
    solution.state |= {name: np.array([each[name] for each in kept]) for name in kept[0]}
    return totals


def _mode_fields(orbit: Orbit, steps: Sequence[int], splits: bool) -> Callable[[int], dict[str, Array]]:
    """The greatest value of `leading_mode` is 1 on each part. If it `splits`, each infected species has a field too."""

    def leading(values: Array) -> Array:
        return values[..., rows if values.shape[-2] > 1 else [0], :].sum(axis=-2)

    # The infected of one population add up. Other species may differ in their units, so the first stands for them.
    makeup = orbit.makeup
    first = next((each.infected for each in makeup.members.values() if each.infected), makeup.infected[:1])
    rows = [k for k, name in enumerate(makeup.infected) if makeup.compartments([name])[0] in first]
    shapes = list(orbit.mode_shapes(steps))
    peaks = [max(each.max(), each.min(), key=abs) for each in (leading(shape.values) for shape in shapes)]
    peaks = [np.array(peak or shape.values.max()) for peak, shape in zip(peaks, shapes, strict=True)]

    def at(step: int) -> dict[str, Array]:
        if not shapes:
            return {}
        whole = np.zeros((shapes[0].values.shape[1], len(orbit.mass)))
        for shape, peak in zip(shapes, peaks, strict=True):
            whole[:, shape.nodes] = ratio(shape.values[bisect_right(shape.steps, step) - 1], peak)
        apart = makeup.folded(dict(zip(makeup.infected, whole, strict=True))) if splits and len(whole) > 1 else {}
        fields = {f"leading_mode_{name}": each for name, each in apart.items() if len(apart) > 1}
        return {"leading_mode": leading(whole), **fields}

    return at
