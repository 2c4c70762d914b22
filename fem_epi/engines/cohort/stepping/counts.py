"""Counts of cohorts: those who take a flow or a pulse, with their share, by band of age and by node."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.populations import HOSTS
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.cells import Cells
from fem_epi.engines.snapshots import Watcher
from fem_epi.models.compartments.system import Flow, FlowSystem, Pulse
from fem_epi.operators.timeline.averages import breaks_in_time, find_breaks

# The parts of so many phases are kept ready.
KEPT_PHASES = 512


class Slots(NamedTuple):
    """The ages of the rows of some amounts: the `cells` in that `phase`."""

    cells: Cells
    phase: int


class AgeParts(NamedTuple):
    """Slots cut at the bands and where a share jumps. Each part has a slot and an age.

    `in_bands` adds up the parts' shares of their slots, and `by_slot` does the same from whole slots.
    """

    slots: Array
    ages: Array
    in_bands: sparse.csr_array
    by_slot: Array


class CohortCounts:
    """Adds what it is told to `step`, as (counts, bands, nodes), times the `weight` of the present pass through a step.

    The first row has only the cases beyond the first band, since a stepper counts them all anyway. A run or a cycle
    lasts to the `end`. If one well-mixed place stands for the mesh, `factors` turn its hosts into those of each node.
    """

    def __init__(self, model: FlowSystem, sites: Sites, end: float, factors: Array | None = None) -> None:
        self._model, self._sites, self.factors = model, sites, np.ones(1) if factors is None else factors
        shares, oldest = model.count_shares, max(each.max_age or 1.0 for each in model.populations.values())
        timed = [each for each in shares if each.depends_on("t")]
        self.marks = breaks_in_time(timed, end, model.period, sites).cuts if timed else np.empty(0)
        self._jumps, self._oldest = find_breaks(shares, "a", oldest, sites).edges, oldest
        self._watcher: Watcher | None = None
        self._parts = lru_cache(KEPT_PHASES)(self._find_parts)
        self.weight = 1.0
        self._split(None)

    def report_to(self, watcher: Watcher) -> None:
        self._watcher, self.marks = watcher, np.union1d(self.marks, watcher.times)
        self._split(watcher.age_edges)

    def watch(self, start: float, end: float) -> AbstractContextManager[None]:
        return self._watcher.watch(start, end, self.weight) if self._watcher else nullcontext()

    def add(self, way: Flow | Pulse, hosts: Array, ages: Slots | float, time: float) -> None:
        """So many take that way at that time: as (slots, nodes), or by node if they are all of one age."""
        for row, share in self.ways.get(way, ()):
            is_split = self.edges is not None and self._model.home(way.source).name == HOSTS
            if not isinstance(ages, Slots):
                band = int(np.searchsorted(self._inner, ages, "right")) * is_split
                self.step[row, band] += self.weight * self.factors * hosts * self._share(share, time, ages)[0]
                continue
            parts = self._parts(ages, is_split)
            if share and share.depends_on("a"):
                counted = parts.in_bands @ (hosts[parts.slots] * self._share(share, time, parts.ages))
            else:
                counted = (parts.by_slot @ hosts) * self._share(share, time, 0.0)
            self.step[row, : len(counted)] += self.weight * self.factors * counted

    def add_at_birth(self, entering: Mapping[str, Array], time: float) -> None:
        """Those whom the pulses at age 0 move, of those who are `entering` the compartments of one block."""
        entering = dict(entering)
        for pulse in self._model.instants:
            if pulse.moment == "age" and pulse.at == 0 and pulse.source in entering:
                sites = self._sites if len(self.factors) == 1 else None
                moved = pulse.share(sites, t=time, a=0.0)[:, 0] * entering[pulse.source]
                entering[pulse.source] = entering[pulse.source] - moved
                if pulse.target in entering:
                    entering[pulse.target] = entering[pulse.target] + moved
                self.add(pulse, moved, 0.0, time)

    def in_bands(self, name: str, contents: Array, ages: Slots) -> Array:
        """Of that compartment, as (bands, nodes). All but hosts with age are in the first."""
        is_split = self.edges is not None and self._model.home(name).name == HOSTS
        return self.padded(self._parts(ages, is_split).by_slot @ contents)

    def padded(self, by_band: Array) -> Array:
        found = np.zeros(self.step.shape[1:])
        found[: len(by_band)] = by_band * self.factors
        return found

    def with_cases(self, counted: Array, cases: Array) -> Array:
        """A copy in which the first band has all the `cases` that the others have not."""
        counted = counted.copy()
        counted[0, 0] = np.maximum(cases * self.factors - counted[0, 1:].sum(axis=0), 0)
        return counted

    def _split(self, edges: Array | None) -> None:
        model, self.edges = self._model, edges
        self._inner = np.empty(0) if edges is None else np.asarray(edges[1:-1], float)
        self.step = np.zeros((1 + len(model.counts), 1 + len(self._inner), len(self._sites)))
        self.ways: dict[Flow | Pulse, list[tuple[int, Coefficient | None]]] = {}
        for way in dict.fromkeys(model.transfers):
            counts = enumerate(model.counts.values(), 1)
            rows: list[tuple[int, Coefficient | None]] = [
                (k, each.shares[way.name]) for k, each in counts if way.name in each.shares
            ]
            is_case = model.infects(way) and {way.source, way.target} <= set(model.hosts.compartments)
            if rows := rows + [(0, None)] * (is_case and edges is not None):
                self.ways[way] = rows
        pulses = (way for way in self.ways if isinstance(way, Pulse))
        self.at_birth = {each.source for each in pulses if each.moment == "age" and each.at == 0}

    def _share(self, share: Coefficient | None, time: float, ages: Array | float) -> Array:
        """(ages, nodes), with length 1 where it does not vary."""
        if share is None or share.constant is not None:
            return np.full((1, 1), share.constant if share else 1.0)
        return share(self._sites, t=time, a=np.atleast_2d(ages)).T

    def _find_parts(self, ages: Slots, is_split: bool) -> AgeParts:
        cells, inner = ages.cells.at([ages.phase]), self._inner if is_split else np.empty(0)
        edges = np.unique([0.0, *inner, *self._jumps, max(self._oldest, cells.upper.max())])
        shares = cells.shares_in(edges)[0]
        # A slot without ages may hold the first of a cohort that has not yet opened.
        shares[:, 0] += ~shares.any(axis=1)
        slots, bins = shares.nonzero()
        ends = (
            np.clip(each[0, slots], edges[bins, None], edges[bins + 1, None]) for each in (cells.lower, cells.upper)
        )
        bands = np.searchsorted(inner, edges[bins], "right")
        in_bands = sparse.csr_array((shares[slots, bins], (bands, np.arange(len(slots)))), (len(inner) + 1, len(slots)))
        by_slot = np.zeros((len(inner) + 1, len(shares)))
        np.add.at(by_slot, (bands, slots), shares[slots, bins])
        return AgeParts(slots, np.mean(list(ends), axis=(0, 2)), in_bands, by_slot)
