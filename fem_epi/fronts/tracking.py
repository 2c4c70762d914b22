"""Follows a front as it moves, and measures its speed. The theoretical speed plays no part."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Snapshot
from fem_epi.core.solution import AboutSpeeds, Solution
from fem_epi.fronts.faint_arrivals import Trail
from fem_epi.fronts.geometry import find_geometry
from fem_epi.fronts.leading_edge import Edge, LeadingEdge
from fem_epi.fronts.speeds import fitting_window, is_steady, limiting_speed, slope, straightened
from fem_epi.operators.space import Space

# A front feels a boundary from about this many decay lengths away, and its mirror image from twice the second.
MARGIN, REAR_MARGIN = 6, 4
# Over fewer decay lengths than this, what the lag leaves out is more than about 2 % of the speed.
SETTLED = 12
# A start is local if somewhere its share of the hosts is below this much of its greatest.
SPARSE = 0.01
# A front that moves less than this share of its decay length stands.
STILL = 0.01
# A front runs with a drift, or against it, if the cosine between the two is beyond this.
ALONG = 1 - 1e-6
UPSTREAM = (
    "the front that is measured runs against the drift, so its speed is to be compared with minimal_speed_upstream"
)
ACROSS = "the front runs at an angle to the drift, so it has only a raw_speed, and neither minimal speed is its own"
UNSETTLED = "the front has not gone far enough to settle, so its speeds are rough; run for longer on a larger mesh"
REMARKS = {
    "pushed": ["the front is pushed from behind, so minimal_speed, which is from linear theory, is only a lower bound"],
    "driven": ["the initial infection falls off more slowly than exp(−decay_rate x), so its own tail sets the speed"],
}


class Outlook(Enum):
    """What can come of the start."""

    # The infection is everywhere already, or nothing carries it.
    NO_FRONT = auto()
    GROWING = auto()
    # A small introduction dies out and a large one persists. The front may advance, stand or retreat.
    BISTABLE = auto()
    # A small introduction dies out, and no endemic equilibrium is known. There is a front only if the run shows one.
    FADING = auto()


def starts_locally(seed: Array, hosts: Array, below: float = SPARSE) -> bool:
    """Whether the infection is all but absent somewhere that has hosts."""
    shares = seed[hosts > 0] / hosts[hosts > 0]
    return bool(shares.size and shares.min() < below * shares.max())


class Tracked(Protocol):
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

    Where a small introduction does not grow, `measured_speed` needs a habitat that `is_even`. `diffusion` is that of
    all species if they share one, for then it is what slows a curved front.

    In an even habitat with a drift, `downstream` is its direction, and `upstream_decay_rate` serves a front against it.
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
    outlook: Outlook = Outlook.GROWING
    is_even: bool = False
    diffusion: float | None = None
    downstream: Array | None = None
    upstream_decay_rate: float | None = None


class FrontTracker:
    """The stepper: a population, with when the front reached each node."""

    def __init__(self, population: Tracked, marks: FrontMarks, space: Space, dt: float) -> None:
        self._population, self._marks, self._space, self._dt = population, marks, space, dt
        heavy = marks.seed * (marks.seed >= marks.level) * (marks.outlook is Outlook.BISTABLE)
        self.geometry = find_geometry(space, heavy if heavy.any() else marks.seed, marks.downstream)
        self._course = 1.0 if marks.downstream is None else float(self.geometry.direction @ marks.downstream)
        if self._course < ALONG:
            rate = marks.upstream_decay_rate if self._course < -ALONG else None
            self._marks = marks = replace(marks, decay_rate=rate, reach=1 / rate if rate else marks.reach)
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
            # A drift may sweep a front back over the ground that it has passed.
            self._edge.observe(step, self._peak if self._marks.downstream is None else now, level)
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
        if not self._space.is_one_place:
            totals["front_position"] = self._position()
        return totals | {name: monitor() for name, monitor in self._marks.monitors.items()}

    def _position(self) -> float:
        outlook = self._marks.outlook
        if outlook is Outlook.NO_FRONT:
            return math.nan
        # Ground that a bistable front has passed can be lost again.
        passed = self._now if outlook is Outlook.BISTABLE else self._peak
        return self.geometry.position(self._now, passed, self._marks.level)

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
        if self._space.is_one_place:
            return
        solution.figures |= dict.fromkeys(("raw_speed", "measured_speed", "speed_window", "front_kind"))
        # An infection that leaps any distance has times of arrival, but no speed.
        if self._marks.outlook is not Outlook.NO_FRONT and self._marks.jump < math.inf:
            earlier = len(solution.warnings)
            self._add_speeds(solution)
            solution.warnings[earlier:] = map(AboutSpeeds, solution.warnings[earlier:])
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
        is_clear = times < near
        if marks.outlook is Outlook.BISTABLE:
            # A front that retreats meets the boundary behind it, or its own mirror image.
            is_clear &= times <= times[geometry.depth(positions) > REAR_MARGIN * marks.reach].max(initial=0)
        window = fitting_window(times[is_clear], geometry.heading * positions[is_clear], marks.period)
        if marks.outlook is Outlook.FADING and not (window and self._travels(*window)):
            return
        if window:
            solution.figures |= {"raw_speed": slope(*window), "speed_window": window[0][[0, -1]].tolist()}
            if marks.outlook is Outlook.GROWING and self._course < ALONG:
                solution.warnings.append(UPSTREAM if self._course < -ALONG else ACROSS)
            if marks.outlook is Outlook.GROWING:
                self._add_limit(solution, *window, edge)
            else:
                self._add_own_speed(solution, *window)
        # A habitat that is no wider than a front is well mixed.
        elif not marks.expects_front or np.ptp(self._space.mesh.points, axis=0).max() < MARGIN * marks.reach:
            return
        if near < math.inf:
            obstacle = "a boundary or barrier" if self._space.barriers else "a boundary"
            outcome = "later times are left out of the speeds" if window else "no speed is measured"
            solution.warnings.append(f"the front is near {obstacle} from t = {near:.4g}, so {outcome}")
        elif not window:
            needs = "; the second half of the run must hold a whole period" if marks.period else ""
            solution.warnings.append(f"no front was there for long enough to measure a speed{needs}")

    def _travels(self, times: Array, advance: Array) -> bool:
        """Steadily and far, which a start that only spreads as it fades does not."""
        far = max(self._marks.reach, 2 * self._space.mesh.size)
        return advance[-1] - advance[0] > far and is_steady(times, advance, 0.1)

    def _add_limit(self, solution: Solution, times: Array, advance: Array, edge: Edge | None) -> None:
        marks = self._marks
        if edge and marks.decay_rate:
            speed = limiting_speed(times, advance, edge, marks.decay_rate, self.geometry.dimension)
            solution.figures |= {"measured_speed": speed, "front_kind": edge.kind}
            solution.warnings += REMARKS.get(edge.kind, [])
        # A front may stand against a drift, and has then come as far through the hosts as one that moves.
        if self._course > 0 and np.ptp(advance) < SETTLED * (edge.length if edge else marks.reach):
            solution.warnings.append(UNSETTLED)

    def _add_own_speed(self, solution: Solution, times: Array, advance: Array) -> None:
        """For a bistable or pushed front without linear growth. It lags only by its curvature, and settles soon."""
        marks = self._marks
        # The tip of a front that drifts does not tell its curvature.
        if not marks.is_even or (marks.downstream is not None and self.geometry.dimension == 2):
            return
        plane = advance if self.geometry.dimension == 1 else straightened(times, advance, marks.diffusion)
        if plane is None:
            solution.warnings.append(
                "the front's radius changed too little to tell its speed from the pull of its curvature, so "
                "measured_speed is null; run for longer, or start a straight front"
            )
            return
        kind = "bistable" if marks.outlook is Outlook.BISTABLE else "pushed"
        solution.figures |= {"measured_speed": slope(times, plane), "front_kind": kind}
        if np.ptp(plane) < STILL * marks.reach:
            solution.warnings.append(
                "the front stands still; a coarse mesh can also pin a slow front, so try a finer one"
            )
        elif not is_steady(times, plane, 0.02):
            solution.warnings.append(UNSETTLED)
        elif plane[-1] < plane[0]:
            solution.warnings.append("the infection loses ground, so the front's speed is negative")
