"""What a run says that each observation should be."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import host_fields
from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import suggest
from fem_epi.core.observer import Observer
from fem_epi.data.tables.sheet import plain
from fem_epi.studies.fitting.ages import AgeWindows
from fem_epi.studies.fitting.table import Observation

BAND = re.compile(r"(.+)_age_([\d.e+-]+)_to_([\d.e+-]+)")
BOUNDS = ("_lower", "_upper")
NO_SHARES = ("incidence", "arrival_time", "hosts")
# A measured share may lie outside 0 to 1 by so many of its sd, and by this much at most.
STRAY_DEVIATIONS, MOST_STRAY = 5, 0.25

# The weights of the fields that are added up.
Sum = dict[str, float]


class Predictor(Observer):
    """Reads each frame of a run as it passes, and keeps only what the observations need.

    `period` is that over which the frames repeat, and None for a run in time. The user named the `own` fields.
    """

    def __init__(
        self,
        observations: Sequence[Observation],
        weights: sparse.csr_array,
        ages: AgeWindows,
        period: float | None,
        own: Sequence[str],
    ) -> None:
        self._observations, self._weights, self._ages, self._period = observations, weights, ages, period
        self._own = own
        self._names: list[str] = []
        self._frames: dict[int, tuple[float, Array]] = {}
        self._last: Mapping[str, Array] = {}

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        if not self._last:
            self._prepare(_Fields(list(fields), self._ages, self._own))
        values = np.reshape([fields[name] for name in self._names], (-1, self._weights.shape[1]))
        tops, bottoms = (self._sums * (self._weights @ values.T)).sum(axis=2)
        self._frames[step], self._last = (time, ratio(tops, np.where(self._is_share, bottoms, 1.0))), fields

    def _prepare(self, fields: "_Fields") -> None:
        """The numerators and the denominators, each as the weights of (observations, fields)."""
        tops, bottoms = zip(*map(fields.sums, self._observations), strict=True)
        self._names = sorted({name for each in (*tops, *bottoms) for name in each})
        self._is_share = np.array([bool(each) for each in bottoms])
        self._sums, columns = np.zeros((2, len(tops), len(self._names))), {n: k for k, n in enumerate(self._names)}
        for matrix, sums in zip(self._sums, (tops, bottoms), strict=True):
            for row, each in zip(matrix, sums, strict=True):
                row[[columns[name] for name in each]] = list(each.values())

    def retain(self, keep: Callable[[int], bool]) -> None:
        self._frames = {step: each for step, each in self._frames.items() if keep(step)}

    def predictions(self, tracked: str) -> Array:
        """Between frames they are linear in time. Without a time they are the mean over the period, or over the run."""
        times, values = (np.array(part) for part in zip(*self._frames.values(), strict=True))
        found = np.empty(len(self._observations))
        for k, each in enumerate(self._observations):
            if each.is_arrival:
                found[k] = self._arrival(k, float(times[-1]), tracked)
            elif each.time is not None:
                found[k] = np.interp(each.time, times, values[:, k], period=self._period)
            else:
                found[k] = values[:, k].mean() if self._period else np.trapezoid(values[:, k], times) / np.ptp(times)
        return found

    def _arrival(self, number: int, end: float, tracked: str) -> float:
        """At the point, or the first in the region. Where the front has not come, it is put past the end by how faint
        the infection is there, so that a fit still sees which way to go.
        """
        row, density = self._weights[[number]], self._last[tracked]
        faintness = np.log((density.max() + 1e-300) / (density[row.indices] + 1e-300))
        times = self._last["arrival_time"][row.indices]
        times = np.where(np.isnan(times), end * (1 + np.log1p(faintness)), times)
        return float(times @ row.data if self._observations[number].place else times.min())


class _Fields:
    """The names of a run's fields, and which of them make up an observation."""

    def __init__(self, names: list[str], ages: AgeWindows, own: Sequence[str]) -> None:
        self._ages, self._own = ages, own
        self._bands: dict[str, dict[str, float]] = {}
        for band in filter(None, (BAND.fullmatch(name) for name in names if name not in own)):
            self._bands.setdefault(band[1], {})[band[0]] = (float(band[2]) + float(band[3])) / 2
        whole = [name for name in names if name in own or not (BAND.fullmatch(name) or name.endswith(BOUNDS))]
        self._hosts = host_fields(whole, own)
        self._known = [*whole, *(["prevalence"] if self._hosts and "prevalence" not in whole else [])]

    def sums(self, observation: Observation) -> tuple[Sum, Sum]:
        """Its numerator and, if it is a share, its denominator."""
        quantity, known = observation.quantity, self._known
        alike = [quantity] if quantity in known else [name for name in known if plain(name) == plain(quantity)]
        if len(alike) != 1:
            raise observation.refusal(f"this model and task have no quantity {quantity!r}; {suggest(quantity, known)}")
        quantity = alike[0]
        is_prevalence = quantity == "prevalence" and quantity not in self._own
        is_share = is_prevalence or (self._hosts == ["hosts"] and quantity not in NO_SHARES)
        if observation.tested and not is_share:
            raise observation.refusal(
                f"{quantity} is no share of the hosts, so it cannot be tested for; give value and sd"
            )
        if is_share and observation.sd:
            _require_share(observation, quantity, observation.sd)
        if quantity == "arrival_time":
            if observation.time is not None or observation.ages:
                raise observation.refusal("an arrival_time has no time or age; put the time in `value`")
            return {}, {}
        top = self._at_ages(observation, ["infected" if is_prevalence else quantity])
        return top, self._at_ages(observation, self._hosts) if is_share else {}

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
            f"divide it and its sd by the population, and if it is a percentage, write it as {value:g}%"
        )
