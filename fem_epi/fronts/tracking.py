"""Follows a front as it moves, and measures its speed. The theoretical speed plays no part."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Snapshot
from fem_epi.core.solution import Solution
from fem_epi.fem.space import Space
from fem_epi.fronts.faint_arrivals import Trail
from fem_epi.fronts.geometry import find_geometry
from fem_epi.fronts.leading_edge import LeadingEdge
from fem_epi.fronts.speeds import fitting_window, limiting_speed, slope

# A front feels a boundary from about this many decay lengths away.
MARGIN = 6
# Over fewer decay lengths than this, what the lag leaves out is more than about 2 % of the speed.
SETTLED = 12
REMARKS = {
    "pushed": ["the front is pushed from behind, so minimal_speed, which is linear theory's, is only a lower bound"],
    "driven": ["the start falls more slowly than exp(−decay_rate x), so its own tail sets the speed"],
}


class Population(Protocol):
    """`state` holds all that changes, as arrays."""

    state: dict[str, Array]

    def advance(self, time: float) -> None:
        """By one step, from that time."""

    def densities(self) -> dict[str, Array]: ...

    def tracked(self) -> Array:
        """The field that is 0 ahead of the front."""

    def smallest(self) -> float: ...


@dataclass(frozen=True)
class FrontMarks:
    """`level` is half the step in the tracked field. `decay_rate` is None where no theory holds.

    `reach` is the length over which the front decays, if only roughly, and `seed` the initial infection. With a
    `period`, speeds are taken over whole periods, and the level at a time is `level * season(time)`.

    Arrivals that rest on next to nothing are looked for in the sum of the densities that `infected` names; it is left
    empty where `extinction` rules them out. `jump` is how far the infection can pass without crossing the ground.
    `monitors` add columns to the series, and `fields` adds to the frame at a time. Unless the run
    `expects_front`, a speed that cannot be measured is null without a word.
    """

    seed: Array
    level: float
    decay_rate: float | None
    reach: float
    monitors: Mapping[str, Callable[[], float]] = field(default_factory=dict)
    period: float | None = None
    season: Callable[[float], float] | None = None
    infected: Sequence[str] = ()
    jump: float = 0.0
    expects_front: bool = True
    fields: Callable[[float], dict[str, Array]] | None = None


class FrontTracker:
    """The stepper: a population, with when the front reached each node."""

    def __init__(self, population: Population, marks: FrontMarks, space: Space, dt: float) -> None:
        self._population, self._marks, self._space, self._dt = population, marks, space, dt
        self.geometry = find_geometry(space, marks.seed)
        self._look(0.0)
        self._peak, self.smallest = self._now.copy(), population.smallest()
        self.arrival = np.where(self._now >= marks.level, 0.0, np.nan)
        self._edge = LeadingEdge(self.geometry, marks.decay_rate, dt, marks.period) if marks.decay_rate else None
        self._trail = Trail(space, self._infected(), marks.jump) if marks.infected else None

    def advance(self, step: int) -> None:
        before, level, time = self._now, self._marks.level, step * self._dt
        self._population.advance((step - 1) * self._dt)
        self._look(time)
        now = self._now
        reached = ((now >= level) & (self._peak < level)).nonzero()[0]
        if len(reached):
            after = now[reached]
            self.arrival[reached] = time - self._dt * (after - level) / (after - before[reached])
        np.maximum(self._peak, now, out=self._peak)
        self.smallest = min(self.smallest, self._population.smallest())
        if self._edge:
            self._edge.observe(step, self._peak, level)
        if self._trail:
            self._trail.observe(time, self._infected())

    def _look(self, time: float) -> None:
        """The tracked field has its season divided out, so that one level serves at all times."""
        self._densities, self._now = self._population.densities(), self._population.tracked()
        if self._marks.season:
            self._now = self._now / self._marks.season(time)

    def _infected(self) -> Array:
        first, *others = (self._densities[name] for name in self._marks.infected)
        return sum(others, first)

    def totals(self, step: int) -> dict[str, float]:
        totals = {name: float(self._space.mass @ density) for name, density in self._densities.items()}
        totals["front_position"] = self.geometry.position(self._now, self._peak, self._marks.level)
        return totals | {name: monitor() for name, monitor in self._marks.monitors.items()}

    def fields(self, step: int) -> dict[str, Array]:
        derived = self._marks.fields(step * self._dt) if self._marks.fields else {}
        return {**derived, **self._densities, "arrival_time": self.arrival}

    def snapshot(self) -> Snapshot:
        own = {"arrival": self.arrival, "peak": self._peak, "smallest": np.array(self.smallest)}
        own |= {"edge_samples": self._edge.samples} if self._edge else {}
        own |= {"trail": self._trail.since} if self._trail else {}
        return {**self._population.state, **own}

    def restore(self, snapshot: Snapshot) -> None:
        """A checkpoint of format 1 has neither the edge's samples nor the trail."""
        self._population.state = {name: snapshot[name] for name in self._population.state}
        self.arrival, self._peak, self.smallest = snapshot["arrival"], snapshot["peak"], float(snapshot["smallest"])
        self._look((len(snapshot["series"]) - 1) * self._dt)
        if self._edge:
            self._edge.samples = snapshot.get("edge_samples", self._edge.samples)
        if self._trail:
            self._trail.since = snapshot.get("trail", np.where(np.isfinite(self.arrival), 0.0, self._trail.since))

    def describe(self, solution: Solution, step: int) -> None:
        solution.state |= {**self._population.state, "arrival_time": self.arrival}
        solution.figures["smallest_value"] = float(self.smallest)
        self._add_speeds(solution)
        if self._trail:
            series = solution.tables["series"]
            infected = np.sum([series[name] for name in self._marks.infected], axis=0)
            solution.warnings += filter(None, [self._trail.warning(self.arrival, series["time"], infected)])

    def _add_speeds(self, solution: Solution) -> None:
        marks, geometry, series = self._marks, self.geometry, solution.tables["series"]
        times, positions = series["time"], series["front_position"]

        def first_near(length: float) -> float:
            return float(times[geometry.room(positions) < MARGIN * length].min(initial=math.inf))

        edge = self._edge.judged(marks.seed, min(first_near(marks.reach), times[-1])) if self._edge else None
        near = first_near(edge.length if edge else marks.reach)
        window = fitting_window(times[times < near], geometry.heading * positions[times < near], marks.period)
        solution.figures |= dict.fromkeys(("raw_speed", "measured_speed", "speed_window", "front_kind"))
        if window:
            times, advance = window
            solution.figures |= {"raw_speed": slope(times, advance), "speed_window": times[[0, -1]].tolist()}
            if edge and marks.decay_rate:
                speed = limiting_speed(times, advance, edge, marks.decay_rate, geometry.dimension)
                solution.figures |= {"measured_speed": speed, "front_kind": edge.kind}
                solution.warnings += REMARKS.get(edge.kind, [])
            if np.ptp(advance) < SETTLED * (edge.length if edge else marks.reach):
                solution.warnings.append("the front has not gone far enough to settle, so its speeds are rough")
        if not (window or marks.expects_front):
            return
        if near < math.inf:
            obstacle = "a boundary or barrier" if self._space.barriers else "a boundary"
            outcome = "later times are left out of the speeds" if window else "no speed is measured"
            solution.warnings.append(f"the front is near {obstacle} from t = {near:.4g}, so {outcome}")
        elif not window:
            needs = "; the second half of the run must hold a whole period" if marks.period else ""
            solution.warnings.append(f"no front was there for long enough to measure a speed{needs}")
