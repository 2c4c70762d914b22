"""The hosts at one instant, and how the contents of their intervals of age are added up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.populations import HOSTS
from fem_epi.engines.cohort.discretisation.cells import SAME_AGE
from fem_epi.engines.snapshots import Makeup, StateSnapshot
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.timeline.averages import with_jumps


def makeup_of(model: FlowSystem, *figures: str) -> Makeup:
    names = model.compartments
    columns = list(dict.fromkeys([*names, "hosts", "infected", "incidence", "prevalence"]))
    return Makeup(names, names, model.infected, figures, columns, [columns])


@dataclass(frozen=True)
class AgeSnapshot:
    """`contents` is (compartments, intervals, nodes), between the ages `edges`, and `incidence` (intervals, nodes)."""

    model: FlowSystem
    edges: Array
    contents: Array
    incidence: Array

    def summed(self) -> dict[str, Array]:
        """Over all ages."""
        return {name: _summed(each) for name, each in self._named().items()}

    def shown(self, plain_edges: Array, factors: Array | None = None) -> StateSnapshot:
        """For a result whose ages are the intervals between those edges."""
        return StateSnapshot(self._named(), {HOSTS: AgeIntervals(self.edges, plain_edges)}, factors)

    def _named(self) -> dict[str, Array]:
        return dict(zip(self.model.compartments, self.contents, strict=True)) | {"incidence": self.incidence}


class AgeIntervals:
    """The axis of age for contents between the `edges`."""

    def __init__(self, edges: Array, plain_edges: Array) -> None:
        self._edges, self._plain, self.oldest = edges, plain_edges, float(edges[-1])
        self._overlaps: dict[bytes, sparse.csr_array] = {}

    @cached_property
    def entries(self) -> dict[str, Array]:
        edges = self._plain
        return {"ages": (edges[:-1] + edges[1:]) / 2, "age_weights": np.diff(edges), "age_edges": edges}

    def summed(self, values: Array) -> Array:
        return _summed(values)

    def in_bands(self, values: Array, edges: Array) -> Array:
        return self._between(values, edges) + np.diff(_by_slopes(self._edges, values, edges), axis=0)

    def densities(self, values: Array) -> Array:
        return self._between(values, self._plain) / self.entries["age_weights"][:, None]

    def _between(self, values: Array, edges: Array) -> Array:
        if (key := edges.tobytes()) not in self._overlaps:
            self._overlaps[key] = overlaps(self._edges, edges)
        return np.asarray(self._overlaps[key] @ values)


def _summed(contents: Array) -> Array:
    # On a few nodes a product is many times quicker than a sum along that axis.
    return np.ones(len(contents)) @ contents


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
