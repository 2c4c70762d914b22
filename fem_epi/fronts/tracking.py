"""Follows a front as it moves, and measures its speed. The theoretical speed plays no part."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Snapshot
from fem_epi.core.solution import Solution
from fem_epi.fem.space import Space
from fem_epi.fronts.geometry import find_geometry

# A front feels a boundary from about this many decay lengths away.
MARGIN = 6
# Over fewer decay lengths than this, what the lag leaves out is more than about 2 % of the speed.
SETTLED = 12
FEWEST_TIMES = 5


class Population(Protocol):
    """`state` holds all that changes, as arrays."""

    state: dict[str, Array]

    def advance(self) -> None: ...

    def densities(self) -> dict[str, Array]: ...

    def tracked(self) -> Array:
        """The field that is 0 ahead of the front."""

    def smallest(self) -> float: ...


@dataclass(frozen=True)
class FrontMarks:
    """`level` is half the step in the tracked field. `decay_rate` is None where no theory holds.

    `reach` is the length over which the front decays, if only roughly, and `seed` the initial infection.
    """

    seed: Array
    level: float
    decay_rate: float | None
    reach: float
    monitors: Mapping[str, Callable[[], float]] = field(default_factory=dict)


class FrontTracker:
    """The stepper: a population, with when the front reached each node."""

    def __init__(self, population: Population, marks: FrontMarks, space: Space, dt: float) -> None:
        self._population, self._marks, self._mass, self._dt = population, marks, space.mass, dt
        self.geometry = find_geometry(space.mesh, space.mass, marks.seed)
        self._now = population.tracked()
        self._peak, self.smallest = self._now.copy(), population.smallest()
        self.arrival = np.where(self._now >= marks.level, 0.0, np.nan)

    def advance(self, step: int) -> None:
        before, level = self._now, self._marks.level
        self._population.advance()
        self._now = now = self._population.tracked()
        reached = np.flatnonzero((now >= level) & (self._peak < level))
        self.arrival[reached] = self._dt * (step - (now[reached] - level) / (now[reached] - before[reached]))
        np.maximum(self._peak, now, out=self._peak)
        self.smallest = min(self.smallest, self._population.smallest())

    def totals(self, step: int) -> dict[str, float]:
        totals = {name: float(self._mass @ density) for name, density in self._population.densities().items()}
        totals["front_position"] = self.geometry.position(self._now, self._peak, self._marks.level)
        return totals | {name: monitor() for name, monitor in self._marks.monitors.items()}

    def fields(self, step: int) -> dict[str, Array]:
        return {**self._population.densities(), "arrival_time": self.arrival}

    def snapshot(self) -> Snapshot:
        return {
            **self._population.state,
            "arrival": self.arrival,
            "peak": self._peak,
            "smallest": np.array(self.smallest),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._population.state = {name: snapshot[name] for name in self._population.state}
        self.arrival, self._peak, self.smallest = snapshot["arrival"], snapshot["peak"], float(snapshot["smallest"])
        self._now = self._population.tracked()

    def describe(self, solution: Solution, step: int) -> None:
        solution.state |= {**self._population.state, "arrival_time": self.arrival}
        solution.figures["smallest_value"] = float(self.smallest)
        series, geometry = solution.tables["series"], self.geometry
        near = geometry.room(series["front_position"]) < MARGIN * self._marks.reach
        times = series["time"][: near.argmax() if near.any() else None]
        chosen = np.flatnonzero((times >= times.max(initial=0) / 2) & (times > 0))
        chosen = chosen[np.isfinite(series["front_position"][chosen])]
        speeds: dict[str, object] = dict.fromkeys(("raw_speed", "measured_speed", "speed_window"))
        if len(chosen) >= FEWEST_TIMES:
            time, advance = times[chosen], geometry.heading * series["front_position"][chosen]
            speeds["raw_speed"] = float(np.polyfit(time, advance, 1)[0])
            speeds["speed_window"] = [float(time[0]), float(time[-1])]
            if self._marks.decay_rate:
                if np.ptp(advance) * self._marks.decay_rate < SETTLED:
                    solution.warnings.append("the front has not gone far enough to settle, so its speeds are rough")
                lag = (geometry.dimension + 2) / (2 * self._marks.decay_rate) * np.log(time)
                speeds["measured_speed"] = float(np.polyfit(time, advance + lag, 1)[0])
        solution.figures |= speeds
        if near.any():
            outcome = (
                "later times are left out of the speeds" if speeds["raw_speed"] is not None else "no speed is measured"
            )
            solution.warnings.append(
                f"the front is near a boundary from t = {series['time'][near.argmax()]:.4g}, so {outcome}"
            )
        elif speeds["raw_speed"] is None:
            solution.warnings.append("no front was there for long enough to measure a speed")
