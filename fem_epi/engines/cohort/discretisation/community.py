"""All the blocks of a system side by side, each on its own grid of ages, with one step in time and one cycle."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.engines.cohort.discretisation.blocks import BlockSystem
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts, Jumps
from fem_epi.engines.cohort.discretisation.grid import AgeGrid
from fem_epi.engines.cohort.discretisation.place import Place
from fem_epi.engines.cohort.discretisation.sums import AgeSum, Contents, GatheredBands, SumAges
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.solvers.options import Numerics


class Community:
    """`places` are by population, and `grids` and `jumps` by block. `of` gives the cohorts that hold a compartment."""

    def __init__(
        self,
        model: BlockSystem,
        places: Mapping[str, Place],
        grids: Sequence[AgeGrid],
        jumps: Sequence[Jumps],
        numerics: Numerics | None = None,
    ) -> None:
        self.model, self.places, self._grids, self._jumps, self._numerics = model, places, grids, jumps, numerics
        ages = cache(lambda name: _sum_ages(model, grids, jumps, name))
        self.blocks = [
            Cohorts(model, block, places[block.population.name], grid, each, ages, numerics)
            for block, grid, each in zip(model.blocks, grids, jumps, strict=True)
        ]
        self.of = {name: each for each in self.blocks for name in each.block.names}
        first = self.blocks[0]
        self.space, self.mass = first.place.space, first.place.mass
        self.dt, self.phases, self.periods = first.grid.dt, first.grid.phases, first.periods
        self.longest_life = max(each.max_age or 0.0 for each in model.blocks)

    def like(self, model: BlockSystem | None = None, places: Mapping[str, Place] | None = None) -> "Community":
        return Community(model or self.model, places or self.places, self._grids, self._jumps, self._numerics)

    def sum(self, name: str) -> AgeSum:
        """It makes the totals of the `bands`. To gather or scatter, take that of the block in question."""
        return self.of[self.model.integrals[name].of[0]].sums[name]

    def bands(self, name: str, contents: Contents) -> GatheredBands:
        """What that sum reads of the contents of any blocks, each gathered over its own ages."""
        members = [each for each in contents if each in self.model.members(name)]
        found = {each: self.of[each].sums[name].weights @ contents[each] for each in members}
        return GatheredBands(found or {"": np.zeros((self.phases, self.sum(name).band_count, len(self.mass)))})

    def gathered(self, name: str, contents: Contents) -> Array:
        """The totals of that sum. A compartment that `contents` lacks is empty."""
        return self.sum(name).gathered(self.bands(name, contents))


def _sum_ages(model: BlockSystem, grids: Sequence[AgeGrid], jumps: Sequence[Jumps], name: str) -> SumAges:
    sources = [model.blocks.index(each) for each in model.sources(name)]
    readers = [k for k, each in enumerate(model.blocks) if each.population.max_age and name in model.sums_read_by(each)]
    weighted = [k for k in sources if not set(model.integrals[name].of).isdisjoint(model.blocks[k].names)]
    by_reader, by_weight, by_source = (
        np.unique(np.concatenate([grids[k].edges for k in each])) for each in (readers or weighted, weighted, sources)
    )
    breaks = [jumps[k].ages for k in dict.fromkeys([*sources, *readers])]
    newborn = min(grids[k].birth.width[0, 0] for k in readers or weighted)
    return SumAges(by_reader, by_weight, by_source, newborn, Breaks.joined(breaks) if len(breaks) > 1 else breaks[0])
