"""Counts and compartments at given times, places and ages, whether or not the times fall on the steps."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Snapshot
from fem_epi.solvers.options import TallyPlan

# Two times this close, in steps, are the same.
SAME = 1e-6
# In a checkpoint.
READ, MILESTONES = "tally.", "milestones."


class Tally:
    """`look` gives (rows, bands, nodes) at any moment: first so many running `counts`, then densities.

    An engine takes a step in parts, and has each reaction or pulse `watch`ed. It ends a reaction at each of the plan's
    times, so a count is read there as it is. The rest of the step, movement and ageing, is spread evenly over it.
    """

    def __init__(
        self, plan: TallyPlan, weights: list[sparse.csr_array], counts: int, look: Callable[[], Array], dt: float
    ) -> None:
        self.times, self._counts, self._look, self._dt = np.asarray(plan.times, float), counts, look, dt
        distinct = {id(each): each for each in weights}
        self._weights = [(each, [k for k, own in enumerate(weights) if own is each]) for each in distinct.values()]
        # Each time belongs to the step that ends at it or after it.
        self._steps = np.ceil(self.times / dt - SAME).astype(int)
        self._due, self._parts = np.empty(0, int), list[tuple[Array, Array]]()
        self.age_edges = plan.age_edges

    def start(self) -> None:
        """Before the first step."""
        self._values = np.repeat(self.now()[None], len(self.times), axis=0)
        self._values[self._steps > 0] = np.nan

    def now(self) -> Array:
        """(rows, bands, places)."""
        by_node = self._look()
        found = np.empty((*by_node.shape[:2], self._weights[0][0].shape[0]))
        for weights, rows in self._weights:
            found[rows] = (weights @ by_node[rows].reshape(-1, by_node.shape[2]).T).T.reshape(
                len(rows), *found.shape[1:]
            )
        return found

    def advance(self, step: int, advance: Callable[[], None]) -> None:
        """Has the engine `advance` to that step, and reads the times on the way."""
        self._due, self._parts = np.arange(*np.searchsorted(self._steps, [step, step + 1])), []
        if not len(self._due):
            return advance()
        opening = self.now()
        advance()
        whole, late = self.now() - opening, np.minimum(self.times[self._due] / self._dt - (step - 1), 1)
        even = opening + np.multiply.outer(late, whole)
        values = even + sum(np.multiply.outer(shares - late, change) for shares, change in self._parts)
        # Where nearly all of a faint compartment moves away within the step, that overdraws it, and a line serves.
        self._values[self._due] = np.where(values < 0, even, values)
        return None

    @contextmanager
    def watch(self, start: float, end: float, weight: float = 1.0) -> Iterator[None]:
        """A reaction, or a pulse if it takes no time. A step that is a mean of several gives each its `weight`."""
        if not len(self._due):
            yield
            return
        before, times = self.now(), self.times[self._due]
        yield
        change = self.now() - before
        change[self._counts :] *= weight
        # A pulse comes after a reading at its own time, as a campaign on a Monday belongs to the week that opens.
        shares = np.clip((times - start) / (end - start), 0, 1) if end > start else times > start + SAME * self._dt
        self._parts.append((shares, change))

    def values(self, step: int | None) -> Array:
        """(times, rows, bands, places). A run that ends at that step has all its pulses in its last reading."""
        values = self._values.copy()
        if step is not None:
            values[np.abs(self.times / self._dt - step) < SAME] = self.now()
        return values

    def snapshot(self) -> Snapshot:
        read = ~np.isnan(self._values[:, 0, 0, 0])
        return {READ + "times": self.times[read], READ + "values": self._values[read]}

    def restore(self, snapshot: Snapshot) -> None:
        """A run that is extended has other times after its earlier end."""
        earlier = snapshot[READ + "times"]
        nearest = np.searchsorted(earlier, self.times - SAME * self._dt).clip(max=len(earlier) - 1)
        same = np.abs(earlier[nearest] - self.times) < SAME * self._dt
        self._values[same] = snapshot[READ + "values"][nearest[same]]


class Milestones:
    """For each place: the peak of its infected, and when its cases pass a `level`. Both are found between the steps."""

    def __init__(self, level: Array, infected: Array) -> None:
        self._level, never = level, np.full(len(level), np.nan)
        self._kept = {
            "peak": infected,
            "peak_time": np.zeros(len(level)),
            "first": never,
            "cases": np.zeros(len(level)),
        }
        self._kept |= {"earlier": never, "last": infected}

    def reach(self, time: Array | float, infected: Array) -> None:
        kept = self._kept
        kept["peak_time"] = np.where(infected > kept["peak"], time, kept["peak_time"])
        kept["peak"] = np.maximum(infected, kept["peak"])

    def add(self, time: float, dt: float, cases: Array, infected: Array, is_smooth: bool) -> None:
        """After a step, which `is_smooth` unless it had a pulse or a jump."""
        kept = self._kept
        before, earlier, last = kept["cases"], kept["earlier"], kept["last"]
        if (passes := (before < self._level) & (cases >= self._level)).any():
            level, low, high = self._level[passes], before[passes], cases[passes]
            with np.errstate(all="ignore"):
                # Cases grow exponentially, but for those of the first step.
                shares = np.where(low > 0, np.log(level / low) / np.log(high / low), level / high)
            kept["first"] = kept["first"].copy()
            kept["first"][passes] = time - dt + dt * shares
        height, when = infected, np.full(len(infected), time)
        if is_smooth and (crests := (last > earlier) & (last >= infected)).any():
            # The vertex of the parabola through the last three steps.
            shift = ratio(
                infected - earlier,
                2 * (2 * last - earlier - infected),
            )
            height = np.where(crests, last + shift * (infected - earlier) / 4, height)
            when = np.where(crests, time + dt * (shift - 1), when)
        self.reach(when, height)
        kept |= {"cases": cases, "earlier": last if is_smooth else last * np.nan, "last": infected}

    def columns(self) -> dict[str, Array]:
        peak, time = self._kept["peak"], self._kept["peak_time"]
        return {
            "peak_infected": peak,
            "peak_time": np.where(peak > 0, time, np.nan),
            "first_cases_time": self._kept["first"],
        }

    def snapshot(self) -> Snapshot:
        return {MILESTONES + name: each for name, each in self._kept.items()}

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self._kept = {name: snapshot[MILESTONES + name] for name in self._kept}
