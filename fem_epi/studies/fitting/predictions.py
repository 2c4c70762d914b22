"""What a run says that each observation should be."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import host_fields
from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import suggest
from fem_epi.core.observer import Observer
from fem_epi.core.populations import HOSTS, of_population, population_of
from fem_epi.data.tables.sheet import plain
from fem_epi.models.model import Model
from fem_epi.solvers.options import TallyPlan
from fem_epi.studies.fitting.ages import AgeWindows
from fem_epi.studies.fitting.places import Places
from fem_epi.studies.fitting.table import Observation

BAND = re.compile(r"(.+)_age_([\d.e+-]+)_to_([\d.e+-]+)")
BOUNDS = ("_lower", "_upper")
NO_SHARES = ("incidence", "arrival_time", "hosts")
# A measured share may lie outside 0 to 1 by so many of its sd, and by this much at most.
STRAY_DEVIATIONS, MOST_STRAY = 5, 0.25

# The weights of the fields that are added up.
Sum = dict[str, float]


def is_tallied(observation: Observation, model: Model, in_time: bool) -> bool:
    """Whether a run's tally has it: a flow's count, or the number in a compartment at an instant."""
    if observation.is_flow:
        return observation.quantity in model.count_names
    is_exact = observation.ages is not None and observation.ages[0] == observation.ages[1]
    is_known = observation.quantity in (*getattr(model, "compartments", ()), HOSTS, "infected") and model.count_names
    return bool(in_time and is_known and observation.is_count and observation.time is not None and not is_exact)


class TallyReader:
    """Predicts observations from the tally that its `plan` asks a run for. Each is a sum of the tally's entries."""

    def __init__(self, observations: Sequence[Observation], places: Places, oldest: float) -> None:
        # Each term is of an observation and a time, with its sign.
        terms = [
            (k, time, sign)
            for k, each in enumerate(observations)
            for span in each.spans or [(each.time,)]
            for time, sign in zip(span[::-1], (1, -1), strict=False)
        ]
        rows, times, signs = (np.array(each) for each in zip(*terms, strict=True))
        distinct, numbers = np.unique(times.round(11), return_inverse=True)
        ages = np.array([each.ages or (0, oldest) for each in observations], float).clip(0, oldest)
        edges = np.unique([0, oldest, *ages.flat])
        others = {name: each for name, each in places.weights.items() if name != HOSTS}
        self.plan = TallyPlan(distinct.clip(0), places.weights[HOSTS], edges if len(edges) > 2 else None, others)
        self._rows, self._signs, self._times, self._places = rows, signs, numbers, places.of[rows]
        self._bands = np.searchsorted(edges, ages)[rows].T
        names = np.array([each.quantity for each in observations])[rows]
        self._terms = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    def predictions(self, tally: Mapping[str, Array]) -> Array:
        values = np.empty(len(self._rows))
        for name, own in self._terms.items():
            bands = np.arange(tally[name].shape[1])
            within = (self._bands[0, own, None] <= bands) & (bands < self._bands[1, own, None])
            values[own] = (tally[name][self._times[own], :, self._places[own]] * within).sum(axis=1)
        return np.bincount(self._rows, self._signs * values)


class FrameReader(Observer):
    """Reads each frame of a run as it passes, and keeps only what the observations need.

    `period` is that over which the frames repeat, and None for a run in time.
    """

    def __init__(
        self, observations: Sequence[Observation], places: Places, ages: AgeWindows, period: float | None, model: Model
    ) -> None:
        self._observations, self._places, self._ages, self._period = observations, places, ages, period
        self._model, self._names = model, list[str]()
        self._frames: dict[int, tuple[float, Array]] = {}
        self._last: Mapping[str, Array] = {}

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        if not self._last:
            self._prepare(_Fields(list(fields), self._ages, self._model))
        weights, others = self._places.weights, self._model._populations
        totals = np.ravel([weights[population_of(name, others)] @ fields[name] for name in self._names])
        tops, bottoms = (self._sums @ totals).reshape(2, -1)
        self._frames[step], self._last = (time, ratio(tops, np.where(self._is_share, bottoms, 1.0))), fields

    def _prepare(self, fields: "_Fields") -> None:
        """The numerator and then the denominator of each series, as weights of the fields' totals by place."""
        self._fields, numbers, sums, places = fields, dict[Any, int](), list[tuple[Sum, Sum]](), []
        for each, place in zip(self._observations, self._places.of, strict=True):
            found = fields.sums(each) if fields.has(each.quantity) else ({}, {})
            if numbers.setdefault(each.series, len(numbers)) == len(sums):
                sums.append(found)
                places.append(place)
        self._series = [numbers[each.series] for each in self._observations]
        self._names = sorted({name for pair in sums for each in pair for name in each})
        self._is_share, count = np.array([bool(bottom) for _, bottom in sums]), self._places.weights[HOSTS].shape[0]
        matrix = sparse.dok_array((2 * len(sums), count * len(self._names)))
        columns = {name: count * k for k, name in enumerate(self._names)}
        for k, (pair, place) in enumerate(zip(sums, places, strict=True)):
            for row, terms in zip((k, len(sums) + k), pair, strict=True):
                for name, weight in terms.items():
                    matrix[row, columns[name] + place] = weight
        self._sums = matrix.tocsr()

    def retain(self, keep: Callable[[int], bool]) -> None:
        self._frames = {step: each for step, each in self._frames.items() if keep(step)}

    def predictions(self, figures: Mapping[str, Any]) -> Array:
        """Between frames they are linear in time. Without a time they are the mean over the period, or over the run."""
        times, values = (np.array(part) for part in zip(*self._frames.values(), strict=True))
        found = np.empty(len(self._observations))
        for k, (each, course) in enumerate(zip(self._observations, values.T[self._series], strict=True)):
            if not self._fields.has(each.quantity):
                found[k] = self._figure(each, figures)
            elif each.is_arrival:
                found[k] = self._arrival(k, float(times[-1]), figures.get("tracked", "infected"))
            elif each.spans:
                total = sum(_integral(times, course, self._period, *span) for span in each.spans)
                found[k] = total / (1 if each.is_flow else sum(end - start for start, end in each.spans))
            elif each.time is not None:
                found[k] = np.interp(each.time, times, course, period=self._period)
            else:
                found[k] = course.mean() if self._period else np.trapezoid(course, times) / np.ptp(times)
        return found

    def _figure(self, observation: Observation, figures: Mapping[str, Any]) -> float:
        """One of the summary's, such as `r0`."""
        known = {".".join(path): value for path, value in numbers_in(figures)}
        if (quantity := observation.quantity) not in known:
            choices = dict.fromkeys([*self._model.count_names, *self._fields.known, *known])
            raise observation.refusal(
                f"this model and task have no quantity {quantity!r}; {suggest(quantity, choices)}"
            )
        if observation.where or observation.ages or observation.extent or observation.tested:
            raise observation.refusal(
                f"{quantity} is a figure of the whole run; give it a value and an sd, and no place, age or time"
            )
        if known[quantity] is None:
            raise ArithmeticError(f"the run has no {quantity}")
        return float(known[quantity])

    def _arrival(self, number: int, end: float, tracked: str) -> float:
        """At the point, or the first in the region. Where the front has not come, it is put past the end by how faint
        the infection is there, so that a fit still sees which way to go.
        """
        row, density = self._places.weights[HOSTS][[self._places.of[number]]], self._last[tracked]
        faintness = np.log((density.max() + 1e-300) / (density[row.indices] + 1e-300))
        times = self._last["arrival_time"][row.indices]
        times = np.where(np.isnan(times), end * (1 + np.log1p(faintness)), times)
        return float(times @ row.data if self._observations[number].place else times.min())


def numbers_in(figures: Mapping[str, Any], path: tuple[str, ...] = ()) -> list[tuple[tuple[str, ...], Any]]:
    """A summary's numbers by their paths, with None for those that this run lacks."""
    return [
        entry
        for name, value in figures.items()
        if isinstance(value, Mapping | float | None)
        for entry in (numbers_in(value, (*path, name)) if isinstance(value, Mapping) else [((*path, name), value)])
    ]


def _integral(times: Array, values: Array, period: float | None, start: float, end: float) -> float:
    """Of the line through the frames."""
    whole, knots = 0.0, times
    if period:
        turns = math.floor((end - start) / period)
        whole, start = turns * period * values.mean(), start + turns * period
        knots = np.sort((times - start) % period) + start
    knots = np.array([start, *knots[(start < knots) & (knots < end)], end])
    return float(whole + np.trapezoid(np.interp(knots, times, values, period=period), knots))


class _Fields:
    """The names of a run's fields, and which of them make up an observation."""

    def __init__(self, names: list[str], ages: AgeWindows, model: Model) -> None:
        self._ages, self._own, self._others = ages, (own := model._own_fields), model._populations
        self._bands: dict[str, dict[str, float]] = {}
        for band in filter(None, (BAND.fullmatch(name) for name in names if name not in own)):
            self._bands.setdefault(band[1], {})[band[0]] = (float(band[2]) + float(band[3])) / 2
        whole = [name for name in names if name in own or not (BAND.fullmatch(name) or name.endswith(BOUNDS))]
        self._hosts = host_fields(whole, own)
        self.known = [*whole, *(["prevalence"] if self._hosts and "prevalence" not in whole else [])]
        spellings = [plain(name) for name in self.known]
        self._spelt = {
            each: name for each, name in zip(spellings, self.known, strict=True) if spellings.count(each) == 1
        }

    def has(self, quantity: str) -> bool:
        return quantity in self.known or plain(quantity) in self._spelt

    def sums(self, observation: Observation) -> tuple[Sum, Sum]:
        """Its numerator and, if it is a share, its denominator."""
        quantity = (
            observation.quantity if observation.quantity in self.known else self._spelt[plain(observation.quantity)]
        )
        population = population_of(quantity, self._others)
        hosts = self._hosts if population == HOSTS else [population]
        is_prevalence = quantity == of_population("prevalence", population) and quantity not in self._own
        is_total = quantity in (of_population(name, population) for name in NO_SHARES)
        is_share = is_prevalence or (hosts == [population] and not is_total and not observation.is_count)
        if observation.is_count and (is_prevalence or observation.is_arrival):
            raise observation.refusal(
                f"{quantity} cannot be counted; name a compartment or a count, or give value and sd"
            )
        if observation.tested and not is_share:
            raise observation.refusal(
                f"{quantity} is no share of the hosts, so it cannot be tested for; give value and sd"
            )
        if is_share and not observation.tested:
            _require_share(observation, quantity, observation.sd or 1.0)
        if quantity == "arrival_time":
            if observation.extent or observation.ages:
                raise observation.refusal("an arrival_time has no time or age; put the time in `value`")
            return {}, {}
        top = self._at_ages(observation, [of_population("infected", population) if is_prevalence else quantity])
        return top, self._at_ages(observation, hosts) if is_share else {}

    def _at_ages(self, observation: Observation, names: list[str]) -> Sum:
        if observation.ages is None or not names:
            return dict.fromkeys(names, 1.0)
        middles = {band: middle for name in names for band, middle in self._bands.get(name, {}).items()}
        if not middles:
            raise observation.refusal("this model has no host age; leave `age` empty")
        found: Sum = {}
        for (low, high), weight in self._ages.weighted(observation.ages):
            found |= {band: found.get(band, 0.0) + weight for band, middle in middles.items() if low < middle < high}
        return found


def _require_share(observation: Observation, quantity: str, sd: float) -> None:
    value, stray = observation.value, min(STRAY_DEVIATIONS * sd, MOST_STRAY)
    if not -stray <= value <= 1 + stray:
        raise observation.refusal(
            f"{quantity} means a share of 1 of the hosts, and cannot be {value:g}; if that is a number of hosts, "
            f"give its column the role count, and if it is a percentage, write it as {value:g}%"
        )
