"""`age-sis` on a mesh, steady or over one period."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.components import find_components
from fem_epi.schemes.age_sis.contact import Contact
from fem_epi.schemes.age_sis.equilibrium import Infection
from fem_epi.schemes.age_sis.fields import AgeSums, keep_state
from fem_epi.schemes.age_sis.generation import Generation
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.guess import Guess
from fem_epi.schemes.age_sis.planning import excess_warning, step_warning
from fem_epi.schemes.interface import Discretisation, Equilibrium, Mode
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job


class Cycle(Discretisation):
    """The components of a space over one period, and their results put together on the whole mesh."""

    growth_key = None

    def __init__(self, model: AgeSIS, space: Space, grid: Grid, job: Job, observer: Observer) -> None:
        self.space, self.solution, self._observer = space, Solution(), observer
        self.grid, self._companion = grid, job.companion
        self._task, self.period = job.task, model.period or 1.0
        self._sums, contact = AgeSums(grid, job.output.age_bands), Contact(model.contact, grid)
        self._iterates = Iterates(observer, observer.recall())
        self.components = find_components(model, space, grid, self._iterates, self.solution, job)
        self.generations = [Generation(component, contact) for component in self.components]
        earlier = next((state for state in (job.guess, job.carried) if Guess.fits(state, space.nodes)), None)
        self.parts = [
            Infection(each, job, Guess(earlier, each.component.nodes, grid) if earlier else None)
            for each in self.generations
        ]
        contagion = max(
            np.max(parts[0].transmission * component.hosts.at_age(age))
            for component in self.components
            for age, parts in enumerate(component.rates.cycle)
            if parts
        )
        self.solution.warnings += step_warning(float(contagion), grid)

    def gathered(self, parts: Iterable[Array], *ages: int) -> Array:
        """From ([ages,] nodes, phases) for each component to (phases, [ages,] nodes)."""
        whole = np.zeros((self.grid.phases, *ages, self.space.nodes))
        for component, part in zip(self.components, parts, strict=True):
            for phase in range(len(whole)):
                whole[phase][..., component.nodes] = part[..., phase % part.shape[-1]]
        return whole

    def describe_modes(self, modes: Sequence[Mode], fields: Mapping[str, Array]) -> None:
        self._add_thresholds(modes)
        phases, nodes = self.grid.phases, self.space.nodes
        extra = {name: np.broadcast_to(values, (phases, nodes)) for name, values in fields.items()}
        extra["leading_mode"] = self.solution.state["leading_mode"]
        self._publish(np.zeros((phases, len(self.grid.ages), nodes)), extra)

    def describe_states(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> None:
        solution, mass = self.solution, self.space.mass
        self._add_thresholds(modes)
        for generation, state in zip(self.generations, states, strict=True):
            if generation.component.most_prevalence > 1:
                solution.warnings += excess_warning(generation.greatest_prevalence(state.state))
        sides = ("lower", "upper") if all(state.bounds for state in states) else ()
        bounds = {f"infected_{side}": self.gathered(state.bounds[side] for state in states) for side in sides}
        infected = self.gathered((state.state for state in states), len(self.grid.ages))
        for state in states:
            state.state = np.empty(0)
        series = self._publish(infected, bounds)
        most = max(component.most_prevalence for component in self.components)
        enclosure = [min(most, float(np.mean(ratio(field @ mass, series["hosts"])))) for field in bounds.values()]
        if not enclosure and not self._companion:
            solution.warnings.append("no upper and lower solutions were proved, so prevalence_bounds is null")
        prevalence = series["prevalence"]
        solution.figures |= {"prevalence": float(prevalence.mean()), "prevalence_bounds": enclosure or None}
        if self._task == "periodic":
            solution.figures |= {"prevalence_min": float(prevalence.min()), "prevalence_max": float(prevalence.max())}
        _add_history(solution, states, series["hosts"])

    def _add_thresholds(self, modes: Sequence[Mode]) -> None:
        shapes = [np.tensordot(self.grid.weights[: len(mode.vector)], mode.vector, 1) for mode in modes]
        self.solution.state["leading_mode"] = self.gathered(ratio(shape, shape.max()) for shape in shapes)
        self.solution.state["r0_by_node"] = self.gathered(np.full((1, 1), mode.value) for mode in modes)[0]
        pieces = sorted({component.piece for component in self.components})
        for piece, figures in zip(pieces, self.solution.figures["pieces"], strict=True):
            figures["r0"] = max(
                mode.value for mode, each in zip(modes, self.components, strict=True) if each.piece == piece
            )

    def _publish(self, infected: Array, extra: dict[str, Array]) -> dict[str, Array]:
        """Keeps the state, hands each phase's fields to the observer, and returns the series."""
        grid, mass = self.grid, self.space.mass
        hosts = self.gathered((each.hosts.shape * each.hosts.profile for each in self.components), len(grid.ages))
        keep_state(self.solution, grid, mass, grid.phase_times(), hosts, infected)
        self.solution.state |= extra
        self._observer.retain(lambda step: False)
        for phase, time in enumerate(() if self._companion else grid.phase_times()):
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
            self._iterates.close()
        return self.solution.tables["series"]


def _add_history(solution: Solution, states: Sequence[Equilibrium], hosts: Array) -> None:
    histories = [state.history for state in states if state.history is not None]
    if histories:
        sweeps = np.arange(max(map(len, histories)))
        rows = np.array([history[np.minimum(sweeps, len(history) - 1)] for history in histories])
        lower, upper = ratio(rows[:, :, 1:].sum(axis=0).reshape(len(sweeps), 2, -1), hosts).mean(axis=2).T
        solution.tables["history"] = {"sweep": sweeps, "lower": lower, "upper": upper, "gap": rows[:, :, 0].max(axis=0)}
