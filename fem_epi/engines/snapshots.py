"""What an engine shows of a state, a mode or a run: densities and totals. `analysis/outcomes` makes results of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.extremes import Sampling

# In a list of columns, the place of those that are not listed.
OTHERS = "..."
# Those of a run of hosts who count their cases.
RUN_FIGURES = ("population", "shares", "prevalence", "prevalence_max", "cases")


@dataclass(frozen=True)
class Makeup:
    """Of the `species`, the `hosts` add up to the population and the `infected` to its infected. There may be no hosts.

    The rest names the outcomes that a result has, in their order: its `figures`, the `columns` of its series, and its
    `fields`. Each group of fields is given for all ages, and then for each band of age. Those that are `in_state` are
    kept there too, as (times, nodes).
    """

    species: Sequence[str]
    hosts: Sequence[str] = ()
    infected: Sequence[str] = ()
    figures: Sequence[str] = ()
    columns: Sequence[str] = ()
    fields: Sequence[Sequence[str]] = ()
    in_state: Sequence[str] = ()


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
    """Each species at one instant, and the `incidence` if it is known: by node, or as (ages, nodes) if it has `ages`.

    If one well-mixed place stands for the mesh, `factors` turn its values into those of each node. `bounds` are lower
    and upper solutions for the infected of all ages.
    """

    values: Mapping[str, Array]
    ages: AgeAxis | None = None
    factors: Array | None = None
    bounds: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class OrbitTotals:
    """The totals over the mesh of each species: as `samples`, from which the figures come, and as a `series` by phase.

    `incidence` is its mean, and `incidence_times_age` the mean of its first moment in age. `figures` are those that
    only the engine can give.
    """

    samples: Mapping[str, Array]
    sampling: Sampling
    series: Mapping[str, Array]
    incidence: float | None = None
    incidence_times_age: float | None = None
    figures: Mapping[str, object] = field(default_factory=dict)


class ModeShape(NamedTuple):
    """The infected of a mode on those `nodes`, as (steps, infected species, nodes). Each row holds until the next."""

    steps: Sequence[int]
    values: Array
    nodes: Array | slice = slice(None)


Visit = Callable[[int, StateSnapshot], None]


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


class Counter(Protocol):
    """Has its `cases` so far by node, and so many steps `divided` into substeps.

    Each of its `breaks` is two rows, before and after an event: the time, each species' total, and the incidence.
    """

    cases: Array
    divided: int
    breaks: list[Array]

    def advance(self, time: float) -> None: ...


class Run:
    """A stepper that leaves its outcomes to the task. Its `totals` have each species, and the incidence if it counts
    cases. Its `fields` and what it adds in `describe` are only those that are its own, such as its front's.
    """

    makeup: Makeup
    mass: Array
    counter: Counter | None = None

    def state_snapshot(self, step: int) -> StateSnapshot:
        raise NotImplementedError
