"""`age-sis` on a mesh, steady or over one period."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.extremes import Sampling
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.age_sis.contact import Contact
from fem_epi.engines.age_sis.equilibrium import Infection
from fem_epi.engines.age_sis.fields import MAKEUP, AgePoints
from fem_epi.engines.age_sis.pieces import find_components
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.engines.age_sis.warm_starts import WARM_STARTS, Guess, inhabited_nodes
from fem_epi.engines.interface import Discretisation, Equilibrium, Mode
from fem_epi.engines.snapshots import ModeShape, Orbit, OrbitTotals, Visit
from fem_epi.engines.warm_starts import POINTS
from fem_epi.solvers.iterates import Iterates


class SISProblem(Discretisation):
    """The components of a space over one period, and their results put together on the whole mesh."""

    growth_key = None
    parts: list[Infection]

    def __init__(self, plan: SISPlan, observer: Observer) -> None:
        self.space, self.grid, self._plan = plan.space, plan.grid, plan
        self.solution, self.period, job = Solution(), plan.model.period or 1.0, plan.job
        contact = Contact(plan.model.contact, self.grid)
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

    def disease_free_orbit(self, modes: Sequence[Mode]) -> Orbit:
        self._describe_parts(modes, [None] * len(modes))
        grid = self.grid
        orbit = self._orbit(np.zeros((grid.phases, len(grid.ages), self.space.nodes)))
        orbit.makeup = replace(MAKEUP, figures=())
        for mode, each in zip(modes, self.components, strict=True):
            shape = np.tensordot(grid.weights[: len(mode.vector)], mode.vector, 1) * each.rates.density
            orbit.shapes.append(ModeShape(range(grid.phases), shape.T[:, None], each.nodes))
        return orbit

    def orbit(self, modes: Sequence[Mode], states: Sequence[Equilibrium]) -> Orbit:
        self._describe_parts(modes, states)
        orbit = self._orbit(self.gathered((state.state for state in states), len(self.grid.ages)))
        for state in states:
            state.state = np.empty(0)
        if all(state.bounds for state in states):
            orbit.bounds = {side: self.gathered(state.bounds[side] for state in states) for side in ("lower", "upper")}
            orbit.ceiling = max(part.generation.prevalence_ceiling for part in self.parts)
        else:
            self.solution.warnings.append("no upper and lower solutions were proved, so prevalence_bounds is null")
        _add_history(self.solution, states, orbit.totals["hosts"])
        return orbit

    def _describe_parts(self, modes: Sequence[Mode], states: Sequence[Equilibrium | None]) -> None:
        largest: dict[int, float] = {}
        for mode, each in zip(modes, self.components, strict=True):
            largest[each.piece] = max(largest.get(each.piece, 0.0), mode.value)
        for figures, r0 in zip(self.solution.figures["pieces"], largest.values(), strict=True):
            figures["r0"] = r0
        warm_starts = [part.warm_starts for part in self.parts]
        gathered = self.gathered(warm_starts, *warm_starts[0].shape[:2], times_density=False)
        self.solution.state |= {WARM_STARTS: gathered, POINTS: self.space.mesh.points}
        extremes = [part.generation.extremes(state) for part, state in zip(self.parts, states, strict=True)]
        self.solution.warnings += self.parts[0].generation.warnings(np.max(extremes, axis=0))

    def _orbit(self, infected: Array) -> "SISOrbit":
        """The state keeps its densities for a nearby job to start from."""
        grid = self.grid
        hosts = self.gathered((each.hosts.shape * each.hosts.profile for each in self.components), len(grid.ages))
        orbit = SISOrbit(self._plan, hosts, infected)
        self.solution.state |= {"times": orbit.times, **orbit.ages.entries, "mass": orbit.mass}
        self.solution.state |= {"hosts": hosts, "infected": infected}
        if self.solution.status != DONE:
            self._iterates.close()
        return orbit


class SISOrbit(Orbit):
    """`hosts` and `infected` are (phases, ages, nodes). `bounds` are (phases, nodes), and no share passes `ceiling`."""

    def __init__(self, plan: SISPlan, hosts: Array, infected: Array) -> None:
        self.makeup, self.mass, self.times, self.ages = (
            MAKEUP,
            plan.space.mass,
            plan.grid.phase_times(),
            AgePoints(plan),
        )
        self._densities = {"hosts": hosts, "infected": infected}
        self.totals = {name: each @ self.mass @ plan.grid.weights for name, each in self._densities.items()}
        self.shapes: list[ModeShape] = []
        self.bounds, self.ceiling = dict[str, Array](), 1.0

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals:
        for step in steps:
            snapshot = self.ages.snapshot(self.times[step], *(each[step] for each in self._densities.values()))
            visit(step, replace(snapshot, bounds={side: each[step] for side, each in self.bounds.items()}))
        shares = (ratio(each @ self.mass, self.totals["hosts"]) for each in self.bounds.values())
        figures = {"prevalence_bounds": [min(self.ceiling, float(each.mean())) for each in shares] or None}
        # The extremes are those at the phases, where the bounds hold.
        return OrbitTotals(self.totals, Sampling.even(len(self.times), points=1), self.totals, figures=figures)

    def mode_shapes(self, steps: Sequence[int]) -> list[ModeShape]:
        return self.shapes


def _add_history(solution: Solution, states: Sequence[Equilibrium], hosts: Array) -> None:
    histories = [state.history for state in states if state.history is not None]
    if histories:
        sweeps = np.arange(max(map(len, histories)))
        rows = np.array([history[np.minimum(sweeps, len(history) - 1)] for history in histories])
        lower, upper = ratio(rows[:, :, 1:].sum(axis=0).reshape(len(sweeps), 2, -1), hosts).mean(axis=2).T
        solution.tables["history"] = {"sweep": sweeps, "lower": lower, "upper": upper, "gap": rows[:, :, 0].max(axis=0)}
