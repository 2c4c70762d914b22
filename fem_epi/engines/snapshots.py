"""What an engine shows of a state, a mode or a run: densities and totals. `analysis/outcomes` makes results of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Sampling
from fem_epi.core.populations import HOSTS, OF_EACH, of_population
from fem_epi.data.maps.sites import Sites

# In a list of columns, the place of those that are not listed.
OTHERS = "..."
# Those of a run of hosts who count their cases.
RUN_FIGURES = ("population", "shares", "prevalence", "prevalence_max", "cases")


class Members(NamedTuple):
    """The compartments that add up to a population, and those that add up to its infected."""

    compartments: Sequence[str]
    infected: Sequence[str]


@dataclass(frozen=True)
class Makeup:
    """Of the `species`, the `hosts` add up to the population and the `infected` to its infected. There may be no hosts.

    Those that are listed under the name of one of the other `populations` count for that one instead. `stages` has the
    species that a result shows only as their sum, by the name of their compartment.

    The rest names the outcomes that a result has, in their order: its `figures`, the `columns` of its series, and its
    `fields`. Each group of fields is given for all ages, and then for each band of age. Those that are `in_state` are
    kept there too, as (times, nodes). What they name for the hosts is given for each other population too.
    """

    species: Sequence[str]
    hosts: Sequence[str] = ()
    infected: Sequence[str] = ()
    figures: Sequence[str] = ()
    columns: Sequence[str] = ()
    fields: Sequence[Sequence[str]] = ()
    in_state: Sequence[str] = ()
    populations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    stages: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def members(self) -> dict[str, Members]:
        """By population, the hosts first."""
        home = {each: name for name, species in self.populations.items() for each in species}
        return {
            name: Members(
                self.compartments(each for each in self.hosts if home.get(each, HOSTS) == name),
                self.compartments(each for each in self.infected if home.get(each, HOSTS) == name),
            )
            for name in ((HOSTS, *self.populations) if self.hosts else ())
        }

    @cached_property
    def incidences(self) -> list[str]:
        """The name of each population's incidence."""
        return [of_population("incidence", name) for name in self.members]

    @cached_property
    def shown_columns(self) -> list[str]:
        return self.shown(self.columns)

    def compartments(self, species: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(self._compartment_of.get(each, each) for each in species))

    def shown(self, names: Sequence[str]) -> list[str]:
        """Those columns or fields as a result has them: without stages, and for every population."""
        others = [of_population(each, name) for name in self.populations for each in names if each in OF_EACH]
        return self.compartments([*names, *others])

    def folded(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With the sum of each compartment's stages in their place. The values may have any shape."""
        sums: dict[str, Any] = {}
        for species, value in values.items():
            name = self._compartment_of.get(species, species)
            sums[name] = sums[name] + value if name in sums else value
        return sums

    @cached_property
    def _compartment_of(self) -> dict[str, str]:
        return {each: name for name, stages in self.stages.items() for each in stages}


class AgeAxis(Protocol):
    """How an engine's values of (ages, nodes) are integrated over age, up to the `oldest`."""

    @property
    def oldest(self) -> float: ...

    @property
    def entries(self) -> dict[str, Array]:
        """For a result's state: its `ages`, their `age_weights`, and their `age_edges` if they are intervals."""

    def summed(self, values: Array) -> Array: ...

    def in_bands(self, values: Array, edges: Array) -> Array: ...

    def densities(self, values: Array) -> Array:
        """By unit of age, at the ages of the `entries`."""


@dataclass(frozen=True)
class StateSnapshot:
    """Each species at one instant, and each population's incidence if it is known.

    They are by node, or as (ages, nodes) for a population that is in `ages`. If one well-mixed place stands for the
    mesh, `factors` turn its values into those of each node. `bounds` are lower and upper solutions for the infected of
    all ages. The result's state holds the arrays that are `kept`, with the times as a first axis.
    """

    values: Mapping[str, Array]
    ages: Mapping[str, AgeAxis] = field(default_factory=dict)
    factors: Array | None = None
    bounds: Mapping[str, Array] = field(default_factory=dict)
    kept: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class OrbitTotals:
    """The totals over the mesh of each species: as `samples`, from which the figures come, and as a `series` by phase.

    By population, `incidence` is its mean, and `incidence_times_age` the mean of its first moment in age. `figures`
    are those that only the engine can give.
    """

    samples: Mapping[str, Array]
    sampling: Sampling
    series: Mapping[str, Array]
    incidence: Mapping[str, float] = field(default_factory=dict)
    incidence_times_age: Mapping[str, float] = field(default_factory=dict)
    figures: Mapping[str, object] = field(default_factory=dict)


class ModeShape(NamedTuple):
    """The infected of a mode on those `nodes`, as (steps, infected species, nodes). Each row holds until the next."""

    steps: Sequence[int]
    values: Array
    nodes: Array | slice = slice(None)


Visit = Callable[[int, StateSnapshot], None]


class Watcher(Protocol):
    """Reads the counts and the contents at its `times`, which may lie within steps, by the hosts' `age_edges`."""

    times: Array
    age_edges: Array | None

    def watch(self, start: float, end: float, weight: float = 1.0) -> AbstractContextManager[None]:
        """To be held round each reaction, which must end at each of the times, and round each pulse by time."""


class Counting(Protocol):
    """Has `counted` the hosts' cases so far, and then each declared count, as (counts, bands of age, nodes)."""

    @property
    def counted(self) -> Array: ...

    @counted.setter
    def counted(self, values: Array) -> None: ...

    def contents(self) -> Array:
        """(species, bands of age, nodes), also between the parts of a step."""

    def report_to(self, watcher: Watcher) -> None:
        """Before the first step."""

    def advance(self, time: float) -> None: ...


class SteadyCounting:
    """The counting of a steady state. `measure` gives the counts' rates and the contents, by any watcher's ages."""

    def __init__(
        self, measure: Callable[[], tuple[Array, Array]], report_to: Callable[[Watcher], None] = lambda watcher: None
    ) -> None:
        self._measure, self._report_to, self._time = cache(measure), report_to, 0.0

    @property
    def counted(self) -> Array:
        return self._time * self._measure()[0]

    @counted.setter
    def counted(self, values: Array) -> None:
        raise TypeError("a steady state's counts follow from the time alone")

    def contents(self) -> Array:
        return self._measure()[1]

    def report_to(self, watcher: Watcher) -> None:
        self._report_to(watcher)

    def advance(self, time: float) -> None:
        self._time = time + 1


class Orbit:
    """A steady or periodic state on nodes of that `mass`, through the evenly spaced `times` of its phases.

    Its frames are `spread` over each of its `periods`, or are `even`ly spaced, or are `all` its phases.
    """

    makeup: Makeup
    mass: Array
    times: Array = np.zeros(1)
    periods: int = 1
    frames: Literal["spread", "even", "all"] = "all"

    def follow(self, steps: Sequence[int], visit: Visit) -> OrbitTotals | None:
        """Shows `visit` the state at each of those steps, in order. Without any, the series may be left empty."""
        raise NotImplementedError

    def mode_shapes(self, steps: Sequence[int]) -> Iterable[ModeShape]:
        """The leading mode at those steps at least, on each part of the mesh."""
        return ()

    def counting(self, sites: Sites) -> tuple[Counting, int, float]:
        """At phase 0, with the number and the length of the steps of a cycle. Only a model with counts needs it."""
        raise NotImplementedError


class Counter(Counting, Protocol):
    """Has its `cases` so far by node, in a row for each population if there are several.

    So many steps were `divided` into substeps. Each of its `breaks` is two rows, before and after an event: the time,
    each species' total, and each population's incidence, which is NaN unless the job `is_compared`.
    """

    cases: Array
    divided: int
    breaks: list[Array]

    def densities(self) -> dict[str, Array]:
        """Each species or compartment on the last step, by node."""


class Run:
    """A stepper that leaves its outcomes to the task. Its `totals` have each species, and the incidence if it counts
    cases. Its `fields` and what it adds in `describe` are only those that are its own, such as its front's.
    """

    makeup: Makeup
    mass: Array
    counter: Counter | None = None
    # Jumps in its series that the steps smear out, as `Discontinuities` has them.
    blurs: Array = np.zeros((0, 3))

    def state_snapshot(self, step: int) -> StateSnapshot:
        raise NotImplementedError
