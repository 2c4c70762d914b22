"""The generation map, from the sums that a pass is given to those it yields. Its fixed points are the states."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import REPLACEMENT, FlowEquations
from fem_epi.engines.cohort.discretisation.sums import GatheredBands
from fem_epi.engines.cohort.sweeps.passes import BlockPass, Tapes, Values


class Generation:
    """`born` has the formula of each compartment's births, and `replacement` each block's default ones by node."""

    def __init__(
        self, community: Community, equations: FlowEquations, born: Mapping[str, Formula], replacement: Sequence[Array]
    ) -> None:
        self.community, self.replacement, self._pass = community, replacement, BlockPass(community, equations, born)
        self.totals, self.sums, self.passes = self._pass.totals, self._pass.sums, 0

    def __call__(self, totals: Array) -> Array:
        self.passes += 1
        image = self._pass(totals, self._given, self._finished)[0]
        if not np.isfinite(image).all():
            raise ArithmeticError("the hosts overflowed")
        return image

    def contents(
        self,
        totals: Array,
        tapes: Tapes | None = None,
        opening: dict[str, Array] | None = None,
        sums: dict[str, Array] | None = None,
    ) -> dict[str, Array]:
        """Of all blocks by name, as `AgeSweep.run` gives them. It may also fill in the totals of all the `sums`."""
        self.passes += 1
        contents: dict[str, Array] = {}
        read = self._pass(totals, self._given, self._finished, contents, tapes, opening)[1]
        if sums is not None:
            sums |= read
        return contents

    def opening(self, totals: Array) -> dict[str, Array]:
        """The contents at the instant of phase 0, as (slots, nodes)."""
        self.contents(totals, opening=(opening := dict[str, Array]()))
        return opening

    def newborn(self, sums: Mapping[str, Array]) -> dict[str, Array]:
        """As (phases, 1, nodes), from the totals of all the sums. They include the arrivals from other blocks."""
        found: dict[str, Array] = {}
        for turn, sweep in self._pass.sweeps.items():
            at_birth = self._pass.values(turn, sums, *self._given(turn.number))[1]
            found |= zip(sweep.names, self._pass.newborn(turn, at_birth) * sweep.openness, strict=True)
        return found

    def _given(self, number: int) -> tuple[Values, Values]:
        return {}, {REPLACEMENT: self.replacement[number]}

    def _finished(self, name: str, bands: GatheredBands) -> Array:
        return self.community.sum(name).gathered(bands)
