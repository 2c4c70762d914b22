"""The hosts at one instant, and how the contents of their intervals of age are added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.populations import of_population
from fem_epi.engines.cohort.discretisation.cells import SAME_AGE
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.snapshots import Makeup, StateSnapshot
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.timeline.averages import with_jumps

# In a result's state, a clock's hosts in equal parts of its stay.
BY_SINCE = "_since_{}"


def makeup_of(model: FlowSystem, *figures: str) -> Makeup:
    names, others = model.compartments, list(model.populations.values())[1:]
    columns = list(dict.fromkeys([*names, "hosts", "infected", "incidence", "prevalence"]))
    populations = {each.name: each.compartments for each in others}
    stages = {name: each for name, each in model.stages.items() if each != [name]}
    return Makeup(names, names, model.infected, figures, columns, [columns], (), populations, stages)


class BlockSnapshot(NamedTuple):
    """The `contents`, and their `incidence` by the population that it is of, as (intervals, nodes) between `edges`."""

    cohorts: Cohorts
    edges: Array
    contents: Mapping[str, Array]
    incidence: Mapping[str, Array]


@dataclass(frozen=True)
class CohortSnapshot:
    """Of all the blocks. `on_entry` has further incidence by node, each with its population."""

    model: FlowSystem
    parts: Sequence[BlockSnapshot]
    on_entry: Sequence[tuple[str, Array]] = ()

    def summed(self) -> dict[str, Array]:
        """Over all ages."""
        return {name: _summed(each) if each.ndim > 1 else each for name, each in self._named().items()}

    def shown(self, factors: Array | None = None) -> StateSnapshot:
        values, kept = self._named(), dict[str, Array]()
        for part in (each for each in self.parts if not each.cohorts.block.population.max_age):
            for name, each in part.contents.items():
                kept[name] = values[name]
                if part.cohorts.block.clock:
                    even = np.linspace(0, part.edges[-1], len(part.cohorts.grid.plain_edges))
                    kept[BY_SINCE.format(name)] = overlaps(part.edges, even) @ each
        ages = {home: AgeIntervals(each.edges, each.cohorts.grid.plain_edges) for home, each in self._aged.items()}
        return StateSnapshot(values, ages, factors, kept=kept)

    @cached_property
    def _aged(self) -> dict[str, BlockSnapshot]:
        homes = ((each.cohorts.block.population, each) for each in self.parts)
        return {home.name: each for home, each in homes if home.max_age}

    def _named(self) -> dict[str, Array]:
        """Those who are infected as they enter a population with age are among its youngest."""
        values, incidence = dict[str, Array](), dict[str, Array]()
        for part in self.parts:
            has_age = part.cohorts.block.population.max_age
            values |= {name: each if has_age else _summed(each) for name, each in part.contents.items()}
        for home, population in self.model.populations.items():
            own, found = self._aged.get(home), np.zeros_like(values[population.compartments[0]])
            others = [
                _summed(each.incidence[home]) for each in self.parts if each is not own and home in each.incidence
            ]
            found += own.incidence.get(home, 0.0) if own else 0.0
            np.atleast_2d(found)[0] += sum([*others, *(each for name, each in self.on_entry if name == home)])
            incidence[of_population("incidence", home)] = found
        return {name: values[name] for name in self.model.compartments} | incidence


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
