"""The forecast of each count by region and interval: what it holds, and its quantiles over the draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.cases.problem import Problem
from fem_epi.core.arrays import Array
from fem_epi.core.calendar import interval_edges
from fem_epi.core.errors import blame
from fem_epi.core.populations import HOSTS
from fem_epi.core.solution import Table
from fem_epi.studies.fitting.noise import Noise
from fem_epi.studies.fitting.sources import POISSON
from fem_epi.studies.scenarios.runs import places_of

QUANTILES = {"low": 0.025, "lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75, "high": 0.975}
# Noise is drawn about so many times for each entry, and a run is cut into about so many intervals.
NOISY_DRAWS, INTERVALS = 2000, 50


class Forecast:
    """`rows` are the observations, if there are any, and `noises` has the noise of each quantity among them."""

    def __init__(self, problem: Problem, rows: Table | None, by: str | None, noises: Mapping[str, Noise]) -> None:
        model, asked = problem.model, problem.output.regions
        self._by, self._noises, self._flows = (asked and asked.by) or by, noises, model.count_names
        self._regions = places_of(problem, self._by)[0]
        levels = [name for name in noises if name in (*getattr(model, "compartments", ()), HOSTS, "infected")]
        self._names = [*model.count_names, *levels]
        # For each count that was observed: the usual length of its rows, the end of one, and whether by region.
        self._seen: dict[str, tuple[float, float, bool]] = {}
        for name in model.count_names if rows and "counted_for" in rows else ():
            assert rows is not None
            if len(own := np.flatnonzero((rows["quantity"] == name) & np.isfinite(rows["counted_for"]))):
                usual = own[np.argsort(rows["counted_for"][own])[len(own) // 2]]
                is_regional = "region" in rows and (rows["region"][own] != "").any()
                self._seen[name] = rows["counted_for"][usual], rows["to"][usual], bool(is_regional)
        with blame("output.regions.every"):
            self._edges = self._intervals(problem, asked and asked.every)

    @property
    def asked(self) -> dict[str, Any]:
        """What a run is told."""
        return {"edges": self._edges.tolist(), "by": self._by, "names": self._names}

    def _intervals(self, problem: Problem, every: float | str | None) -> Array:
        """As asked; or else as the observations have them; or else of a round length."""
        calendar, end = problem.model.calendar, problem.numerics.required("end_time", "say how long to run")
        length, edge, _ = next(iter(self._seen.values()), (end / INTERVALS, None, False))
        if every is None and calendar:
            days = length / calendar.day
            words = {"day": 1, "week": 7, "month": 30.4, "year": 365.25}
            word = min(words, key=lambda word: abs(math.log(days / words[word])))
            is_own = word in ("month", "year") and abs(days / words[word] - 1) < 0.03
            every = word if edge is None or is_own else None
        if every is not None:
            return interval_edges(every, end, calendar)
        if edge is None:
            power = 10 ** math.floor(math.log10(length))
            return interval_edges(power * min((1, 2, 5, 10), key=lambda each: abs(each - length / power)), end, None)
        edges = edge + length * np.arange(-math.ceil(edge / length), math.ceil((end - edge) / length))
        return np.array([0, *edges[(edges > 1e-6 * length) & (edges < end - 1e-6 * length)], end])

    def table(self, runs: Mapping[str, Sequence[Array]], seed: int) -> Table:
        """From each scenario's forecast at each draw. Every scenario's noise has the same seed."""
        parts = []
        for scenario, draws in runs.items():
            for k, name in enumerate(self._names):
                means, generator = np.array([each[k] for each in draws]), np.random.default_rng([seed, k])
                noisy = [
                    self._noisy(name, means[:, j], length, generator) for j, length in enumerate(np.diff(self._edges))
                ]
                region, interval = (each.ravel() for each in np.indices(means.shape[:0:-1]))
                part: dict[str, Any] = {"scenario": scenario, "count": name, "region": np.array(self._regions)[region]}
                part |= {"from": self._edges[interval + (name not in self._flows)], "to": self._edges[interval + 1]}
                for prefix, values in (
                    ("", np.quantile(means, list(QUANTILES.values()), axis=0)),
                    ("noisy_", np.stack(noisy, 1)),
                ):
                    part |= {
                        prefix + word: each[interval, region] for word, each in zip(QUANTILES, values, strict=True)
                    }
                parts.append({title: np.broadcast_to(each, len(region)) for title, each in part.items()})
        return {title: np.concatenate([part[title] for part in parts]) for title in parts[0]}

    def _noisy(self, name: str, means: Array, length: float, generator: np.random.Generator) -> Array:
        """(quantiles, places), from the means of one interval as (draws, places).

        An interval that is as long as two of the observations' has the noise of two, and a whole that was observed by
        region has that of the regions' sum.
        """
        usual, _, is_regional = self._seen.get(name, (length, 0, False))
        means = np.tile(means, (math.ceil(NOISY_DRAWS / len(means)), 1))
        counts = self._noises.get(name, Noise(POISSON)).drawn(means, generator, length / usual).astype(float)
        if is_regional and means.shape[1] > 1 and np.allclose(means[:, 1:].sum(axis=1), means[:, 0], rtol=1e-3):
            counts[:, 0] = counts[:, 1:].sum(axis=1)
        return np.quantile(counts, list(QUANTILES.values()), axis=0, method="inverted_cdf")
