"""The tasks `threshold`, `steady` and `periodic`."""

import math
from collections.abc import Iterable

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.endemic.contact import Contact
from fem_epi.endemic.equilibrium import Equilibrium, find_equilibrium, find_threshold
from fem_epi.endemic.fields import AgeSums, keep_state
from fem_epi.endemic.generation import Generation
from fem_epi.endemic.growth import Mode
from fem_epi.endemic.habitats import find_habitats
from fem_epi.endemic.model import AgeSIS
from fem_epi.endemic.planning import excess_warning, plan_grid, step_warning
from fem_epi.numerics.journal import Journal
from fem_epi.numerics.options import Job, Numerics
from fem_epi.space import Space


class Cycle:
    """The habitats of a space over one period, and their results put together on the whole mesh."""

    def __init__(self, model: AgeSIS, space: Space, job: Job, observer: Observer, task: str) -> None:
        self.space, self.solution, self._observer = space, Solution(), observer
        self.grid = grid = plan_grid(model, space, job.numerics, task)
        self._sums, contact = AgeSums(grid, job.output.age_bands), Contact(model.contact, grid)
        self._journal = Journal(observer, observer.recall())
        self.habitats = find_habitats(model, space, grid, self._journal, self.solution, whole_cycle=True)
        self.generations = [Generation(habitat, contact) for habitat in self.habitats]
        contagion = max(
            np.max(parts[0].transmission * habitat.hosts.at_age(age))
            for habitat in self.habitats
            for age, parts in enumerate(habitat.rates.cycle)
            if parts
        )
        self.solution.warnings += step_warning(float(contagion), grid)

    def gathered(self, parts: Iterable[Array], *ages: int) -> Array:
        """From ([ages,] nodes, phases) for each habitat to (phases, [ages,] nodes)."""
        whole = np.zeros((self.grid.phases, *ages, self.space.nodes))
        for habitat, part in zip(self.habitats, parts, strict=True):
            for phase in range(len(whole)):
                whole[phase][..., habitat.nodes] = part[..., phase % part.shape[-1]]
        return whole

    def thresholds(self, numerics: Numerics) -> list[Mode]:
        """For each habitat. Adds `r0` to the solution."""
        modes = [find_threshold(generation, numerics) for generation in self.generations]
        pieces = sorted({habitat.piece for habitat in self.habitats})
        for piece, figures in zip(pieces, self.solution.figures["pieces"], strict=True):
            figures["r0"] = max(
                mode.value for mode, each in zip(modes, self.habitats, strict=True) if each.piece == piece
            )
        leading = max(modes, key=lambda mode: mode.value)
        self.solution.figures["r0"] = leading.value
        if not all(mode.converged for mode in modes):
            self.solution.give_up(f"r0 did not converge, and {leading.value:.6g} is only its last estimate")
        elif not leading.exact:
            self.solution.warnings.append(
                "no divisor of the infection rates brings Kim's scheme to balance, so r0 is its growth per generation"
            )
        return modes

    def publish(self, infected: Array, extra: dict[str, Array]) -> dict[str, Array]:
        """Keeps the state, hands each phase's fields to the observer, and returns the series."""
        grid, mass = self.grid, self.space.mass
        hosts = self.gathered((each.hosts.shape * each.hosts.profile for each in self.habitats), len(grid.ages))
        keep_state(self.solution, grid, mass, grid.phase_times(), hosts, infected)
        self.solution.state |= extra
        self._observer.retain(lambda step: False)
        for phase, time in enumerate(grid.phase_times()):
            fields = self._sums.fields(hosts[phase], infected[phase]) | {
                name: values[phase] for name, values in extra.items()
            }
            for side in ("lower", "upper") if "infected_upper" in extra else ():
                fields[f"prevalence_{side}"] = ratio(fields[f"infected_{side}"], fields["hosts"])
            self._observer.frame(phase, float(time), fields)
        v, i = hosts @ mass @ grid.weights, infected @ mass @ grid.weights
        self.solution.tables["series"] = {
            "time": grid.phase_times(),
            "hosts": v,
            "infected": i,
            "prevalence": ratio(i, v),
        }
        if self.solution.status != DONE:
            self._journal.close()
        return self.solution.tables["series"]


def threshold(model: AgeSIS, space: Space, job: Job, observer: Observer) -> Solution:
    cycle = Cycle(model, space, job, observer, "threshold")
    modes = cycle.thresholds(job.numerics)
    shapes = [np.tensordot(cycle.grid.weights[: len(mode.infected)], mode.infected, 1) for mode in modes]
    leading = cycle.gathered(ratio(shape, shape.max()) for shape in shapes)
    cycle.publish(np.zeros((cycle.grid.phases, len(cycle.grid.ages), space.nodes)), {"leading_mode": leading})
    return cycle.solution


def steady(model: AgeSIS, space: Space, job: Job, observer: Observer) -> Solution:
    return _equilibrium(Cycle(model, space, job, observer, "steady"), job, model.period or 1.0)


def periodic(model: AgeSIS, space: Space, job: Job, observer: Observer) -> Solution:
    solution = _equilibrium(Cycle(model, space, job, observer, "periodic"), job, model.period)
    prevalence = solution.tables["series"]["prevalence"]
    solution.figures |= {"prevalence_min": float(prevalence.min()), "prevalence_max": float(prevalence.max())}
    return solution


def _equilibrium(cycle: Cycle, job: Job, period: float) -> Solution:
    solution, mass = cycle.solution, cycle.space.mass
    modes = cycle.thresholds(job.numerics)
    states = [find_equilibrium(generation, job.numerics, modes.pop(0)) for generation in cycle.generations]
    for failure in dict.fromkeys(failure for state in states for failure in state.failures):
        solution.give_up(failure)
    sides = ("lower", "upper") if all(state.bounds for state in states) else ()
    bounds = {f"infected_{side}": cycle.gathered(state.bounds[side] for state in states) for side in sides}
    infected = cycle.gathered((state.infected for state in states), len(cycle.grid.ages))
    for state in states:
        state.infected = np.empty(0)
    series = cycle.publish(infected, bounds)
    solution.warnings += excess_warning(max(state.greatest_prevalence for state in states))
    most = max(habitat.most_prevalence for habitat in cycle.habitats)
    enclosure = [min(most, float(np.mean(ratio(field @ mass, series["hosts"])))) for field in bounds.values()]
    if not enclosure:
        solution.warnings.append("no upper and lower solutions were proved, so prevalence_bounds is null")
    rates = [state.growth for state in states if state.growth is not None]
    growth = max(rates) if len(rates) == len(states) else None
    if growth is None and solution.status == DONE:
        solution.warnings.append("the Floquet multiplier was not found, so it is null")
    solution.figures |= {
        "endemic": solution.figures["r0"] > 1,
        "prevalence": float(series["prevalence"].mean()),
        "prevalence_bounds": enclosure or None,
        "floquet_multiplier": None if growth is None else math.exp(growth * period),
        "attraction_rate": None if growth is None or math.isinf(growth) else -growth,
        "sweeps": max(state.sweeps for state in states),
        "residual": max(state.residual for state in states),
    }
    _add_history(solution, states, series["hosts"])
    return solution


def _add_history(solution: Solution, states: list[Equilibrium], hosts: Array) -> None:
    histories = [state.history for state in states if state.history is not None]
    if histories:
        sweeps = np.arange(max(map(len, histories)))
        rows = np.array([history[np.minimum(sweeps, len(history) - 1)] for history in histories])
        lower, upper = ratio(rows[:, :, 1:].sum(axis=0).reshape(len(sweeps), 2, -1), hosts).mean(axis=2).T
        solution.tables["history"] = {"sweep": sweeps, "lower": lower, "upper": upper, "gap": rows[:, :, 0].max(axis=0)}
