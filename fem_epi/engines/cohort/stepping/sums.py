"""What the rates read of the state within one step in time: the sums, and the totals of compartments without age."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.blocks import BlockSystem, total_of
from fem_epi.engines.cohort.discretisation.cells import Cells, When
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.gathering import Gathering
from fem_epi.engines.cohort.discretisation.sums import AgeSum, GatheredBands
from fem_epi.engines.cohort.stepping.passage import PATTERNS
from fem_epi.engines.program import Bound
from fem_epi.kernels.compiling.schedule import Calls, Schedule, as_cells
from fem_epi.models.compartments.system import Sum, SumPart

Totals = dict[Any, Array]


def sum_keys(model: BlockSystem, read: Iterable[object]) -> dict[Any, str]:
    """The sums among those symbols, by their keys there."""
    symbols = set(read)
    return {key: name for name in model.whole.integrals for key in (name, ("infectious", name)) if key in symbols}


def _is_bare(declared: Sum) -> bool:
    """Whether its totals are just its bands added up."""
    return declared.form.operation == "symbol" and isinstance(declared.form.detail, SumPart)


class BlockSums:
    """On the cells of those cohorts and at the time that it was last given.

    It scatters the sums that the block's own formulas `read`. Of its `compartments` it gathers the `bands` of the sums
    that any formula reads, and the `plain` totals. Unless they `are_compiled`, that takes products of matrices.
    """

    def __init__(
        self,
        cohorts: Cohorts,
        compartments: Sequence[str],
        read: set[object],
        read_by_any: set[object],
        repeats: bool,
        extinction: float | None,
    ) -> None:
        model, self._cohorts, self._repeats = cohorts.model, cohorts, repeats
        self._keys, has_age = sum_keys(model, read), bool(cohorts.block.population.max_age)
        members = {name: model.members(name) for name in sum_keys(model, read_by_any).values()}
        members = {name: [each for each in compartments if each in whom] for name, whom in members.items()}
        self._members = {name: each for name, each in members.items() if each}
        self._names = list(dict.fromkeys([*self._members, *self._keys.values()]))
        self._plain = [
            name
            for name in compartments
            if (extinction and name in model.infected) or (name in read_by_any and not has_age)
        ]
        self._whole = cache(lambda name, cells: cohorts.age_sum(name, cells, When(0)))
        self._fixed = cache(lambda name, cells, phase: self._whole(name, cells).at([phase]))
        self._timed = {name for name in self._names if model.integrals[name].weights_follow_time}
        self._formed = {name for name in self._members if not _is_bare(model.integrals[name])}
        may_compile = has_age and not (extinction or self._timed)
        self.are_compiled = may_compile and Gathering.pays(
            {name: self._whole(name, cohorts.grid.cells) for name in self._members}
        )
        self.sums, self.bands, self.plain = dict[str, AgeSum](), dict[str, GatheredBands](), dict[str, Array]()
        # By the identity of the contents, which the block keeps alive.
        self._gatherings: dict[int, tuple[Gathering, dict[str, GatheredBands]]] = {}
        self._pattern = cache(lambda each: each.weights.astype(bool).tobytes())
        self._schedule = lru_cache(PATTERNS)(self._made_schedule)
        self._ones = np.ones((1, cohorts.grid.size))

    def take(self, cells: Cells, step: int, when: When) -> None:
        cohorts, grid = self._cohorts, self._cohorts.grid
        for name in self._names:
            if name not in self._timed:
                self.sums[name] = self._fixed(name, cells, step % len(cells.width))
                if name in self._formed:
                    self.sums[name].form = self.sums[name].form.during(when)
            elif self._repeats and cells is grid.cells:
                self.sums[name] = cohorts.sums[name].at([step % grid.phases])
            else:
                self.sums[name] = cohorts.age_sum(name, cells.at([step % grid.stride]), when)

    def gather(self, contents: Mapping[str, Array], is_held: Array, filling: Bound | None = None) -> None:
        """Each is (slots, nodes). With `filling` they have one slot, which that fills for each in turn."""
        if not self.are_compiled:
            self.plain = {name: self._ones @ contents[name] for name in self._plain}
            self.bands = {
                name: GatheredBands({each: self.sums[name].weights @ contents[each] for each in members})
                for name, members in self._members.items()
            }
            return
        if id(contents) not in self._gatherings:
            rows = {name: each[:, None, None] for name, each in contents.items()}
            gathering = Gathering({name: self.sums[name] for name in self._members}, rows, 1, {})
            self._gatherings[id(contents)] = gathering, gathering.bands(gathering.totals)
        gathering, self.bands = self._gatherings[id(contents)]
        pattern = b""
        for name in self._members:
            gathering.weights[name][:] = self.sums[name].weights
            pattern += self._pattern(self.sums[name])
        gathering.totals[:] = 0
        if filling or self._members:
            self._schedule(gathering, filling, is_held.tobytes(), pattern)()

    def on_cells(self, totals: Totals) -> dict[Any, Any]:
        return totals | {key: self.sums[name].scattered(totals[key]) for key, name in self._keys.items()}

    def at_birth(self, totals: Totals) -> dict[Any, Any]:
        return totals | {key: self.sums[name].at_birth(totals[key]) for key, name in self._keys.items()}

    def _made_schedule(self, gathering: Gathering, filling: Bound | None, held: bytes, pattern: bytes) -> Schedule:
        """The `pattern` of the weights that are not 0 only tells the schedules apart."""
        slots = np.frombuffer(held, bool).nonzero()[0]
        first = [Calls(filling, slots, as_cells(0, 0, slots))] if filling else []
        rest = gathering.calls(slots, as_cells(0 if filling else slots, 0, slots))
        return Schedule([*first, *rest], len(self._cohorts.place))


class StepSums:
    """Joins what the `blocks` have gathered into the totals that some formulas `read`, by their keys there."""

    def __init__(
        self, model: BlockSystem, blocks: Sequence[BlockSums], read: set[object], extinction: float | None
    ) -> None:
        self._blocks, self._extinction, self._keys = blocks, extinction, sum_keys(model, read)
        self._plain = [name for name in model.whole.compartments if name in read and not model.home(name).max_age]
        self._infected = [each for each in model.stages.values() if each[0] in model.infected]
        self._bare = {name for name in self._keys.values() if _is_bare(model.integrals[name])}
        self.is_needed = bool(self._keys or self._plain or extinction)

    def given(self, totals: Mapping[str, Array]) -> Totals:
        """From those of a sweep, to which a compartment without age is a sum too."""
        plain = {name: totals[total_of(name)] for name in self._plain}
        return plain | {key: totals[name] for key, name in self._keys.items()}

    def totals(self) -> Totals:
        totals: Totals = {}
        counted: dict[str, Array] = {}
        if self._plain or self._extinction:
            plain = {name: total for each in self._blocks for name, total in each.plain.items()}
            for stages in self._infected if self._extinction else ():
                is_present = np.sum([plain[name] for name in stages], axis=0) >= self._extinction
                counted |= dict.fromkeys(stages, 1.0 * is_present)
            totals = {name: plain[name] for name in self._plain}
            totals |= {("infectious", name): each for name, each in counted.items()}
        for key, name in self._keys.items():
            bands = GatheredBands()
            for each in self._blocks:
                if name in each.bands:
                    bands |= each.bands[name]
                    source = each.sums[name]
            if key in self._bare:
                totals[key] = np.asarray(sum(bands.values()))
            else:
                totals[key] = source.gathered(bands, counted if key != name else None)
        return totals
