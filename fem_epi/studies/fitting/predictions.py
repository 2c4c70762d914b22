"""What a run says that each observation should be."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import LIVING, host_weights
from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.observer import Observer
from fem_epi.data.sheet import plain
from fem_epi.fem.space import Space
from fem_epi.mesh.probing import point_weights
from fem_epi.models.model import Model
from fem_epi.studies.fitting.observations import Observation

BAND = re.compile(r"(.+)_age_([\d.e+-]+)_to_([\d.e+-]+)")
NO_SHARES = ("incidence", "arrival_time", "hosts")


def age_edges(observations: Sequence[Observation]) -> list[float]:
    return sorted({edge for each in observations for edge in each.ages or () if edge < math.inf})


def place_weights(observations: Sequence[Observation], space: Space, model: Model) -> sparse.csr_array:
    """(observations, nodes): a field's value at the point, or its total over the region or the whole mesh."""
    mesh, rows = space.mesh, {}
    is_by_region = any(each.region for each in observations) and mesh.regions
    regions = host_weights(mesh, getattr(model, "density", None)) if is_by_region else None
    numbers = {plain(name): k for k, name in enumerate(mesh.regions)} | {name: k for k, name in enumerate(mesh.regions)}
    for each in observations:
        if (key := (each.region, *each.place.items())) in rows:
            continue
        if each.region:
            number = numbers.get(each.region, numbers.get(plain(each.region)))
            if number is None or regions is None:
                raise each.refusal(f"the mesh has no region {each.region!r}; {suggest(each.region, mesh.regions)}")
            rows[key] = regions[[number]]
        elif each.place:
            try:
                rows[key] = point_weights(mesh, **each.place)
            except InputError as error:
                raise each.refusal(error.message) from None
        else:
            rows[key] = sparse.csr_array(space.mass[None])
    return sparse.csr_array(sparse.vstack([rows[each.region, *each.place.items()] for each in observations]))


@dataclass(frozen=True)
class _Reading:
    """The fields whose sums are an observation's numerator and, if it is a share, its denominator."""

    top: list[str]
    bottom: list[str]


class Predictor(Observer):
    """Reads each frame of a run as it passes, and keeps only what the observations need.

    `period` is that over which the frames repeat, and None for a run in time.
    """

    def __init__(self, observations: Sequence[Observation], weights: sparse.csr_array, period: float | None) -> None:
        self._observations, self._weights, self._period = observations, weights, period
        self._readings: list[_Reading] = []
        self._frames: dict[int, tuple[float, Array]] = {}
        self._last: Mapping[str, Array] = {}

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        self._readings = self._readings or [_reading(each, list(fields)) for each in self._observations]
        names = {name for each in self._readings for name in (*each.top, *each.bottom)}
        totals = {name: self._weights @ fields[name] for name in names}
        tops, bottoms = np.array(
            [
                [
                    sum(totals[name][k] for name in each.top),
                    sum(totals[name][k] for name in each.bottom) if each.bottom else 1.0,
                ]
                for k, each in enumerate(self._readings)
            ]
        ).T
        self._frames[step], self._last = (time, ratio(tops, bottoms)), fields

    def retain(self, keep: Callable[[int], bool]) -> None:
        self._frames = {step: each for step, each in self._frames.items() if keep(step)}

    def predictions(self, tracked: str) -> Array:
        """Between frames they are linear in time. Without a time they are the mean over the period, or over the run."""
        times, values = (np.array(part) for part in zip(*self._frames.values(), strict=True))
        found = np.empty(len(self._observations))
        for k, each in enumerate(self._observations):
            if not self._readings[k].top:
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


def _reading(observation: Observation, fields: list[str]) -> _Reading:
    whole = [name for name in fields if not BAND.fullmatch(name) and not name.endswith(("_lower", "_upper"))]
    hosts = ["hosts"] if "hosts" in whole else [name for name in LIVING if name in whole and "susceptible" in whole]
    known = [*whole, *(["prevalence"] if hosts and "prevalence" not in whole else [])]
    quantity = observation.quantity
    alike = [name for name in known if plain(name) == plain(quantity)]
    if quantity not in known and len(alike) != 1:
        raise observation.refusal(f"this model and task have no quantity {quantity!r}; {suggest(quantity, known)}")
    quantity = quantity if quantity in known else alike[0]
    is_share = quantity == "prevalence" or ("hosts" in whole and quantity not in NO_SHARES)
    if observation.tested and not is_share:
        raise observation.refusal(f"{quantity} is no share of the hosts, so it cannot be tested for; give value and sd")
    if is_share and observation.sd and observation.value > 1 + 5 * observation.sd:
        raise observation.refusal(
            f"{quantity} is a share of 1, and not {observation.value:g}; write 12 % as 0.12 or 12%"
        )
    if quantity == "arrival_time":
        if observation.time is not None or observation.ages:
            raise observation.refusal("an arrival_time has no time or age; put the time in `value`")
        return _Reading([], [])
    top, bottom = ["infected" if quantity == "prevalence" else quantity], hosts if is_share else []
    return _Reading(*(_in_band(observation, names, fields) for names in (top, bottom)))


def _in_band(observation: Observation, names: list[str], fields: list[str]) -> list[str]:
    if observation.ages is None or not names:
        return names
    bands = [band for name in fields if (band := BAND.fullmatch(name)) and band[1] in names]
    if not bands:
        raise observation.refusal("this model has no host age; leave `age` empty")
    low, high = observation.ages
    chosen = [band[0] for band in bands if low < (float(band[2]) + float(band[3])) / 2 < high]
    if not chosen:
        raise observation.refusal(f"no host is of age {low:g} to {high:g}; check the band against max_age")
    return chosen
