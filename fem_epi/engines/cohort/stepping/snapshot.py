"""The hosts at one instant, and the fields, totals and tables that a result makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.solution import Solution
from fem_epi.engines.age_bands import output_bands
from fem_epi.engines.cohort.discretisation.cells import SAME_AGE
from fem_epi.models.compartments import Compartments
from fem_epi.operators.timeline.averages import with_jumps


@dataclass(frozen=True)
class AgeSnapshot:
    """`contents` is (compartments, intervals, nodes), between the ages `edges`, and `incidence` (intervals, nodes)."""

    model: Compartments
    edges: Array
    contents: Array
    incidence: Array

    def scaled(self, factors: Array | None) -> "AgeSnapshot":
        return (
            self
            if factors is None
            else replace(self, contents=self.contents * factors, incidence=self.incidence * factors)
        )

    def between(self, edges: Array) -> dict[str, Array]:
        """Each compartment, `hosts`, `infected` and `incidence`, as (intervals, nodes)."""
        shares = overlaps(self.edges, edges)
        return self._named([shares @ each for each in self.contents], shares @ self.incidence)

    def densities(self) -> dict[str, Array]:
        # On a few nodes a product is many times quicker than a sum along that axis.
        ones = np.ones(len(self.incidence))
        return self._named(list(ones @ self.contents), ones @ self.incidence)

    def fields(self, bands: int | list[float]) -> dict[str, Array]:
        edges, endings = output_bands(bands, self.edges[-1])
        shares = overlaps(self.edges, edges)
        *contents, incidence = (
            shares @ each + np.diff(_by_slopes(self.edges, each, edges), axis=0)
            for each in (*self.contents, self.incidence)
        )
        by_band, fields = with_prevalence(self._named(contents, incidence)), with_prevalence(self.densities())
        return fields | {name + end: each[k] for k, end in enumerate(endings) for name, each in by_band.items()}

    def _named(self, contents: list[Array], incidence: Array) -> dict[str, Array]:
        named = dict(zip(self.model.compartments, contents, strict=True))
        infected = np.sum([named[name] for name in self.model.infected], axis=0)
        return named | {"hosts": np.sum(contents, axis=0), "infected": infected, "incidence": incidence}


def with_prevalence(values: dict[str, Array]) -> dict[str, Array]:
    return values | {"prevalence": ratio(values["infected"], values["hosts"])}


def overlaps(old: Array, new: Array) -> sparse.csr_array:
    """(new intervals, old intervals): the share of each old one that lies in each new one."""
    cuts = with_jumps(old, new, SAME_AGE * old[-1])
    middles = (cuts[:-1] + cuts[1:]) / 2
    sources, targets = np.searchsorted(old, middles) - 1, np.searchsorted(new, middles) - 1
    inside = targets < len(new) - 1
    shares = (np.diff(cuts) / np.diff(old)[sources])[inside]
    return sparse.csr_array((shares, (targets[inside], sources[inside])), shape=(len(new) - 1, len(old) - 1))


def _by_slopes(edges: Array, contents: Array, ages: Array) -> Array:
    """(ages, nodes): how much more lies below each age if the density is linear within its interval, and not constant.

    That makes a band of order 2 wherever it ends. The minmod limiter keeps a jump sharp and the density non-negative.
    """
    widths, middles = np.diff(edges)[:, None], (edges[:-1, None] + edges[1:, None]) / 2
    if len(widths) < 3:
        return np.zeros((len(ages), contents.shape[-1]))
    own = (np.searchsorted(edges, ages) - 1).clip(0, len(widths) - 1)
    three = (own - 1).clip(0, len(widths) - 3) + np.arange(3)[:, None]
    before, after = np.diff(contents[three] / widths[three], axis=0) / np.diff(middles[three], axis=0)
    size = np.minimum(np.minimum(np.abs(before), np.abs(after)), 2 * contents[own] / widths[own] ** 2)
    slopes = size * (np.sign(before) + np.sign(after)) / 2
    return np.asarray(slopes * ((ages - edges[own]) * (ages - edges[own + 1]))[:, None] / 2)


def keep_state(
    solution: Solution, edges: Array, mass: Array, times: Sequence[float], frames: Sequence[dict[str, Array]]
) -> None:
    """From `AgeSnapshot.between` at each of the times. Adds the table by age too, in the mean over the times."""
    widths, ages = np.diff(edges), (edges[:-1] + edges[1:]) / 2
    densities = {name: np.array([each.pop(name) for each in frames]) / widths[:, None] for name in list(frames[0])}
    solution.state |= {"times": np.array(times), "ages": ages, "age_weights": widths, "age_edges": edges, "mass": mass}
    solution.state |= densities | {"age_fields": np.array(list(densities))}
    columns = {name: (each @ mass).mean(axis=0) for name, each in densities.items()}
    solution.tables["ages"] = {"age": ages, **with_prevalence(columns)}
