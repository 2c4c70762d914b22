"""`age-sis` on a mesh, steady or over one period."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.age_sis.contact import Contact
from fem_epi.engines.age_sis.equilibrium import Infection
from fem_epi.engines.age_sis.fields import AgeSums, keep_state
from fem_epi.engines.age_sis.pieces import find_components
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.engines.age_sis.warm_starts import WARM_STARTS, Guess, inhabited_nodes
from fem_epi.engines.interface import Discretisation, Equilibrium, Mode
from fem_epi.engines.warm_starts import POINTS
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Need


class SISProblem(Discretisation):
    """The components of a space over one period, and their results put together on the whole mesh."""

    growth_key = None
    parts: list[Infection]

    def __init__(self, plan: SISPlan, observer: Observer) -> None:
        self.space, self.grid, self._job, self._observer = plan.space, plan.grid, plan.job, observer
        self.solution, self.period, job = Solution(), plan.model.period or 1.0, plan.job
        self._sums, contact = AgeSums(plan), Contact(plan.model.contact, self.grid)
        self._iterates = Iterates(observer, observer.recall())
        self.components = find_components(plan, self._iterates, self.solution)
        growths = [plan.method.growth(component, contact) for component in self.components]
        earlier = job.guess or job.carried
        nearest = inhabited_nodes(earlier, self.space.mesh.points)
        self.parts = [Infection(growth, job, Guess(growth.generation, earlier, nearest)) for growth in growths]

    def gathered(self, parts: Iterable[Array], *ages: int, times_density: bool = True) -> Array:
        """From ([ages,] nodes, phases) for each component to (phases, [ages,] nodes)."""
        whole = np.zeros((self.grid.phases, *ages, self.space.nodes))
        for component, part in zip(self.components, parts, strict=True):
            nodes = slice(None) if len(component.nodes) == self.space.nodes else component.nodes
            factor = component.rates.density if times_density else 1.0
            for age in np.ndindex(*ages):
                whole[(slice(None), *age, nodes)] = (part[age] * factor).T
        return whole

    def describe_modes(self, modes: Sequence[Mode], fields: Mapping[str, Array]) -> None:
        self._describe_parts(modes, [None] * len(modes))
        weights, phases, nodes = self.grid.weights, self.grid.phases, self.space.nodes
        shapes = [
            np.tensordot(weights[: len(mode.vector)], mode.vector, 1) * each.rates.density
            for mode, each in zip(modes, self.components, strict=True)
        ]
        extra = {"leading_mode": self.gathered((ratio(shape, shape.max()) for shape in shapes), times_density=False)}
        extra |= {name: np.broadcast_to(values, (phases, nodes)) for name, values in fields.items()}
        self._publish(np.zeros((phases, len(self.grid.ages), nodes)), extra)

    def describe_states(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> None:
        solution, mass = self.solution, self.space.mass
        self._describe_parts(modes, states)
        sides = ("lower", "upper") if all(state.bounds for state in states) else ()
        bounds = {f"infected_{side}": self.gathered(state.bounds[side] for state in states) for side in sides}
        infected = self.gathered((state.state for state in states), len(self.grid.ages))
        for state in states:
            state.state = np.empty(0)
        series = self._publish(infected, bounds)
        ceiling = max(part.generation.prevalence_ceiling for part in self.parts)
        enclosure = [min(ceiling, float(np.mean(ratio(field @ mass, series["hosts"])))) for field in bounds.values()]
        if not enclosure and not self._job.is_auxiliary:
            solution.warnings.append("no upper and lower solutions were proved, so prevalence_bounds is null")
        prevalence = series["prevalence"]
        solution.figures |= {"prevalence": float(prevalence.mean()), "prevalence_bounds": enclosure or None}
        if Need.PERIODIC_STATE in self._job.needs:
            solution.figures |= {"prevalence_min": float(prevalence.min()), "prevalence_max": float(prevalence.max())}
        _add_history(solution, states, series["hosts"])

    def _describe_parts(self, modes: Sequence[Mode], states: Sequence[Equilibrium | None]) -> None:
        largest: dict[int, float] = {}
        for mode, each in zip(modes, self.components, strict=True):
            largest[each.piece] = max(largest.get(each.piece, 0.0), mode.value)
        for figures, r0 in zip(self.solution.figures["pieces"], largest.values(), strict=True):
            figures["r0"] = r0
        warm_starts = [part.warm_starts for part in self.parts]
        gathered = self.gathered(warm_starts, *warm_starts[0].shape[:2], times_density=False)
        self.solution.state |= {WARM_STARTS: gathered, POINTS: self.space.mesh.points}
        if not self._job.is_auxiliary:
            extremes = [part.generation.extremes(state) for part, state in zip(self.parts, states, strict=True)]
            self.solution.warnings += self.parts[0].generation.warnings(np.max(extremes, axis=0))

    def _publish(self, infected: Array, extra: dict[str, Array]) -> dict[str, Array]:
        """Keeps the state, hands each phase's fields to the observer, and returns the series."""
        grid, mass = self.grid, self.space.mass
        hosts = self.gathered((each.hosts.shape * each.hosts.profile for each in self.components), len(grid.ages))
        v, i = keep_state(self.solution, grid, mass, grid.phase_times(), hosts, infected)
        self.solution.state |= extra
        self._observer.retain(lambda step: False)
        for phase, time in enumerate(() if self._job.is_auxiliary else grid.phase_times()):
            fields = self._sums.fields(time, hosts[phase], infected[phase])
            fields |= {name: values[phase] for name, values in extra.items()}
            for side in ("lower", "upper") if "infected_upper" in extra else ():
                fields[f"prevalence_{side}"] = ratio(fields[f"infected_{side}"], fields["hosts"])
            self._observer.frame(phase, float(time), fields)
        series = {"time": grid.phase_times(), "hosts": v, "infected": i, "prevalence": ratio(i, v)}
        self.solution.tables["series"] = series
        if self.solution.status != DONE:
            self._iterates.close()
        return series


def _add_history(solution: Solution, states: Sequence[Equilibrium], hosts: Array) -> None:
    histories = [state.history for state in states if state.history is not None]
    if histories:
        sweeps = np.arange(max(map(len, histories)))
        rows = np.array([history[np.minimum(sweeps, len(history) - 1)] for history in histories])
        lower, upper = ratio(rows[:, :, 1:].sum(axis=0).reshape(len(sweeps), 2, -1), hosts).mean(axis=2).T
        solution.tables["history"] = {"sweep": sweeps, "lower": lower, "upper": upper, "gap": rows[:, :, 0].max(axis=0)}
