"""The keywords that the tasks take, by their sections in a case file."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict, TypeVar

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import INTERVALS
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.expressions.expression import constant
from fem_epi.data.named import Data
from fem_epi.data.settings import Keywords, Number, Setting, choice, count, flag, not_negative, number, positive

MOST_CYCLES = 1000


def _relative(least: float) -> Any:
    return number(f"between {least:g} and 0.1", lambda value: least <= value <= 0.1)


def _cycles(value: Any, key: str, data: Data) -> int:
    if (cycles := count(value, key, data)) > MOST_CYCLES:
        raise InputError(f'is {cycles}, and the limit is {MOST_CYCLES}; for a longer run use task = "evolve"')
    return cycles


def _bands(value: Any, key: str, data: Data) -> int | list[float]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return 0 if value == 0 else count(value, key, data)
    edges = [constant(edge) for edge in value]
    if edges != sorted(set(edges)) or min(edges, default=0) < 0:
        raise InputError("must be a number of equal bands, or a rising list of their edges, as in [0, 1, 5]")
    return edges or 0


def _units(value: Any, key: str, data: Data) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(isinstance(each, str) and each.strip() for each in value.values()):
        raise InputError('must name the units, as in { time = "years", length = "km", hosts = "foxes" }')
    refuse_unknown(value, ("time", "length", "hosts"), key)
    return dict(value)


class RegionKeys(TypedDict, total=False):
    """What `[output] regions` may hold."""

    every: Number | Literal["day", "week", "month", "year"]
    by: str
    ages: bool
    first_cases: Number
    format: Literal["geojson", "gpkg"]


@dataclass(frozen=True)
class RegionOutput:
    every: float | str | None = None
    by: str | None = None
    ages: bool = False
    first_cases: float | None = None
    format: str = "geojson"


def _interval(value: Any, key: str, data: Data) -> float | str:
    is_word = isinstance(value, str) and value.isalpha()
    return choice(*INTERVALS)(value, key, data) if is_word else positive(value, key, data)


def _property(value: Any, key: str, data: Data) -> str:
    if not isinstance(value, str):
        raise InputError("must be the name of a property of the outline, in quotes")
    return value


def _regions(value: Any, key: str, data: Data) -> RegionOutput:
    parsers = {"every": _interval, "by": _property, "ages": flag, "first_cases": positive}
    parsers["format"] = choice("geojson", "gpkg")
    if not isinstance(value, Mapping):
        raise InputError('must be a table, as in { every = "week" }')
    refuse_unknown(value, parsers, key)
    parsed: dict[str, Any] = {}
    for name, given in value.items():
        with blame(f"{key}.{name}"):
            parsed[name] = parsers[name](given, key, data)
            if name in ("by", "ages") and parsed[name] and "every" not in value:
                raise InputError(
                    'shapes region_series.csv, which needs the length of its intervals; add every = "week"'
                )
    return RegionOutput(**parsed)


class NumericsKeywords(TypedDict, total=False):
    dt: Annotated[
        Number | None,
        Setting(positive, "The step in time and age. If left out, it is chosen for `accuracy`.", "T", default=None),
    ]
    accuracy: Annotated[
        Number, Setting(_relative(1e-7), "The relative error that a chosen step aims at.", default=1e-3)
    ]
    estimate_error: Annotated[bool, Setting(flag, "Whether to estimate `step_error` and `mesh_error`.", default=True)]
    end_time: Annotated[Number | None, Setting(positive, "The time at which `evolve` stops.", "T", default=None)]
    scheme: Annotated[
        Literal["kim", "second-order"] | None,
        Setting(
            choice("kim", "second-order"),
            '"second-order", or "kim", which `age-sis` takes when it has a `dt` and no scheme.',
            default=None,
        ),
    ]
    method: Annotated[
        Literal["accelerated", "monotone"],
        Setting(choice("accelerated", "monotone"), "How `age-sis` finds its state.", default="accelerated"),
    ]
    tolerance: Annotated[
        Number,
        Setting(
            _relative(1e-13),
            "The relative error left by an iteration. If left out, it may follow `accuracy` where a step is chosen.",
            default=1e-8,
        ),
    ]
    max_sweeps: Annotated[
        int | None,
        Setting(count, "The most iterations for a state: 500, or 20,000 by the monotone method.", default=None),
    ]
    age_step: Annotated[
        Number | None,
        Setting(
            positive, "Hosts of `compartments` born this close share a cohort; a multiple of `dt`.", "T", default=None
        ),
    ]
    cycles: Annotated[int, Setting(_cycles, "The periods after which a `periodic` state is to repeat.", default=1)]
    stability: Annotated[
        bool, Setting(flag, "Whether `compartments` with age works out its Floquet multiplier.", default=False)
    ]
    extinction: Annotated[
        Number | None,
        Setting(not_negative, "In `evolve`, infected below this density infect nobody.", "N/L²", default=None),
    ]


class OutputKeywords(TypedDict, total=False):
    every: Annotated[
        Number | None, Setting(positive, "The time between saved fields; at most 65 are saved.", "T", default=None)
    ]
    age_bands: Annotated[
        int | Iterable[Number], Setting(_bands, "A number of equal bands for the fields, or their edges.", default=4)
    ]
    regions: Annotated[
        RegionKeys | None,
        Setting(
            _regions,
            'Counts by region, as in `{"every": "week", "by": "CANTON"}`; also `ages`, `first_cases` and `format`.',
            default=None,
        ),
    ]
    age_grid: Annotated[bool, Setting(flag, "Whether to write the (x, y, age) grid too.", default=False)]
    local_r0: Annotated[
        bool, Setting(flag, "Whether to add the field of what `r0` would be if nothing moved.", default=False)
    ]
    pictures: Annotated[bool, Setting(flag, "Whether to draw pictures into the folder.", default=True)]
    checkpoint_seconds: Annotated[Number, Setting(not_negative, "The wall time between checkpoints.", "s", default=60)]
    units: Annotated[
        Mapping[str, str] | None,
        Setting(
            _units, "Names for the units of `time`, `length` and `hosts`, on axes and in the report.", default=None
        ),
    ]


class WaveKeywords(TypedDict, total=False):
    speed: Annotated[
        Number | None,
        Setting(
            number("finite", math.isfinite),
            "The speed of a `profile`; by default the minimal one.",
            "L/T",
            default=None,
        ),
    ]


class Output(Keywords, keywords=OutputKeywords):
    section = "output"

    if TYPE_CHECKING:

        def __init__(self, **given: Any) -> None: ...


class Wave(Keywords, keywords=WaveKeywords):
    section = "wave"

    if TYPE_CHECKING:

        def __init__(self, **given: Any) -> None: ...


class Numerics(Keywords, keywords=NumericsKeywords):
    section = "numerics"

    if TYPE_CHECKING:

        def __init__(self, **given: Any) -> None: ...

    def steps_in(self, span: float, name: str, also: float | None = None) -> int:
        """Refuses a `dt` that does not divide `span`, offering the nearest that divides `also` too."""
        dt = self.required("dt", "give the time step")
        if divides(dt, span):
            return round(span / dt)
        middle = max(1, round(min(span / dt, 1e15)))
        counts = sorted(range(max(1, middle - 2000), middle + 2000), key=lambda steps: abs(span / steps - dt))
        steps = next((steps for steps in counts if also is None or divides(span / steps, also)), None)
        if steps is None:
            raise InputError(
                f"no step near {dt:g} divides both {span:g} and {also:g}; round one of them", "numerics.dt"
            )
        raise InputError(
            f"{dt:.10g} does not divide {name} = {span:g}; the nearest that does is {spelled_step(span, steps)}",
            "numerics.dt",
        )


def spelled_step(span: float, steps: int) -> str:
    """A step as it can be typed without losing digits."""
    short = f"{span / steps:.6g}"
    return short if divides(float(short), span) else f'"{span:.12g}/{steps}" ({short})'


def spelled(step: float) -> str:
    """A step as it can be typed: a short decimal, or else a fraction in quotes."""
    fraction = Fraction(step).limit_denominator(10**6)
    if math.isclose(float(f"{step:.4g}"), step, rel_tol=1e-12) or not math.isclose(fraction, step, rel_tol=1e-12):
        return f"{step:.12g}"
    return f'"{fraction}"'


def divides(dt: float, span: float) -> bool:
    steps = span / dt
    return 0.5 < steps < 1e15 and math.isclose(steps, round(steps), rel_tol=1e-9)


class Need(Flag):
    """What a task may ask of a scheme. A scheme is told these, and never the name of the task."""

    # The linearisation at the disease-free state; its growth rate and front, and the gradient of its threshold.
    THRESHOLD = auto()
    GROWTH = auto()
    GRADIENT = auto()
    # An endemic state under steady rates, and one over a period.
    STEADY_STATE = auto()
    PERIODIC_STATE = auto()
    STATE = STEADY_STATE | PERIODIC_STATE
    # Steps in time from initial values, and a travelling wave on a line of its own.
    RUN = auto()
    WAVE = auto()


@dataclass(frozen=True, eq=False)
class TallyPlan:
    """Asks for each count so far, and each compartment, at those rising `times`.

    `weights` is a sparse matrix of (places, nodes), and serves each population that has no `other_weights`. The hosts
    are split by the `age_edges`, and all others are in the first band. A run that `has_milestones` also follows each
    place's peak, and when its cases pass `first_cases`. A run may go on past its `end_time` to a whole step, and then
    takes the `times_until` that, if they are given.
    """

    times: Array
    weights: Any
    age_edges: Array | None = None
    other_weights: Mapping[str, Any] = field(default_factory=dict)
    has_milestones: bool = False
    first_cases: float | None = None
    times_until: Callable[[float], Array] | None = None


Theory = TypeVar("Theory")


@dataclass(frozen=True)
class Job:
    """All that a scheme is told besides the model and the space.

    `initial` holds the initial values by name; `carried` is instead the state of the user's earlier result, on the same
    mesh. `guess` is the state that a nearby job found, perhaps with other steps: a start for an iteration, where it
    fits. A job that `is_auxiliary` is solved only for comparison, so it needs its figures, and no bounds or fields.
    If it is `on_coarser_mesh`, only its error in space is wanted, which dwarfs that of a cheaper diffusion step.
    `with_finer_substeps`, a scheme that divides its steps does so about twice as finely as it needs to.
    Unless a run `is_compared` with others for its errors or its steps, it needs no incidence beside each jump.
    A run with a model and a space that are `settled` starts from their settled state, in place of its own.
    `residents` is the state that a job `of_residents` found. It takes the place of the disease-free state.
    """

    needs: Need
    numerics: Numerics
    output: Output = field(default_factory=Output)
    wave: Wave = field(default_factory=Wave)
    initial: Mapping[str, Any] = field(default_factory=dict)
    carried: Mapping[str, Any] | None = None
    guess: Mapping[str, Any] | None = None
    residents: Mapping[str, Any] | None = None
    of_residents: bool = False
    is_auxiliary: bool = False
    on_coarser_mesh: bool = False
    with_finer_substeps: bool = False
    is_compared: bool = True
    tally: TallyPlan | None = None
    settled: tuple[Any, Any] | None = None
    _found: dict[str, tuple[int, Any]] = field(default_factory=dict, repr=False, compare=False)

    @property
    def is_run(self) -> bool:
        return Need.RUN in self.needs

    @property
    def end_time(self) -> float | None:
        """None unless it is a run."""
        return self.numerics.required("end_time", "say how long to run") if self.is_run else None

    @property
    def cycles(self) -> int:
        """The periods after which a state is to repeat."""
        return int(self.numerics.cycles) if Need.PERIODIC_STATE in self.needs else 1

    def for_view(self, name: str) -> "Job":
        """The same job for that view of the model, which finds its own theory."""
        return replace(
            self, tally=None, settled=None, _found=self.once(f"view of {name}", 0, dict[str, tuple[int, Any]])
        )

    def once(self, name: str, nodes: int, find: Callable[[], Theory]) -> Theory:
        """Theory that no step enters, found once for a job and its auxiliary runs. They may take another mesh's."""
        if name not in self._found or not (self.is_auxiliary or self._found[name][0] == nodes):
            self._found[name] = nodes, find()
        return self._found[name][1]  # type: ignore[no-any-return]
