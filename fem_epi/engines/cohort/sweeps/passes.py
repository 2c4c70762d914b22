"""One pass through all the blocks in turn, each with the sums that the earlier ones have just made (Gauss–Seidel).

Only a sum that is read before it is made must be given. Those are the unknowns of a state or a mode.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula
from fem_epi.engines.cohort.discretisation.blocks import circuits
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.flow_step import AFTER, BEFORE
from fem_epi.engines.cohort.discretisation.sums import Contents, GatheredBands
from fem_epi.engines.cohort.sweeps.ageless_sweep import AgelessSweep
from fem_epi.engines.cohort.sweeps.coupled_sweep import CoupledSweep
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.cohort.sweeps.rebalance import Rebalance, SweptBlock
from fem_epi.engines.cohort.sweeps.split_sweep import SplitSweep
from fem_epi.engines.cohort.sweeps.sweep import AT_OPENING, AgeSweep
from fem_epi.engines.program import Program

Values = dict[Any, Any]
# The entries of each block's pulses, by the block's number.
Tapes = dict[int, list[Entry]]


class SumTotals:
    """The totals of some sums, side by side in one array of (phases, ranks, nodes)."""

    def __init__(self, community: Community, names: Iterable[str]) -> None:
        self._community, self.sums = community, {name: community.sum(name) for name in names}
        ends = np.cumsum([0, *(each.rank for each in self.sums.values())])
        self.ranks = {name: slice(low, high) for name, low, high in zip(self.sums, ends, ends[1:], strict=False)}
        self.shape = (community.phases, int(ends[-1]), len(community.mass))

    def packed(self, parts: Mapping[str, Array]) -> Array:
        totals = np.zeros(self.shape)
        for name, ranks in self.ranks.items():
            totals[:, ranks] = parts[name]
        return totals

    def unpacked(self, totals: Array) -> dict[str, Array]:
        return {name: totals[:, ranks] for name, ranks in self.ranks.items()}

    def gathered(self, contents: Contents) -> Array:
        return self.packed({name: self._community.gathered(name, contents) for name in self.sums})

    def density(self, name: str) -> Array:
        """Of the population that the sum is of."""
        return self._community.of[self.sums[name].declared.of[0]].place.density

    def even(self, totals: Array) -> Array:
        """Each sum at each phase, shared out evenly among the hosts: so a village is judged as a city is."""
        parts = {}
        for name, part in self.unpacked(totals).items():
            declared, density = self.sums[name].declared, self.density(name)
            scale = np.ones(1) if declared.power < 1 or declared.kernel else density / density.mean()
            parts[name] = scale * part.mean(axis=(1, 2), keepdims=True)
        return self.packed(parts)


@dataclass(eq=False)
class Turn:
    """The block of that `number`, with the sums that it `reads` and those that it adds to."""

    number: int
    cohorts: Cohorts
    equations: FlowEquations
    reads: list[str]
    makes: list[str]


class Order:
    """The `turns` of the blocks that have any of those equations, and the `totals` of the sums that must be given.

    `key` gives the symbol under which a sum is read. The turns of a circuit that is `rebalanced` count as one,
    except for the flows between them.
    """

    def __init__(
        self,
        community: Community,
        equations: FlowEquations,
        born: Mapping[str, Formula],
        key: Callable[[str], Any] = str,
    ) -> None:
        model, self.community, self.turns = community.model, community, list[Turn]()
        for number, cohorts in enumerate(community.blocks):
            if (own := equations.within(cohorts.block.names)).names:
                lumps = {name: each.target for name, each in model.lumps.items() if each.source in equations.names}
                lumps = {
                    name: each
                    for name, each in lumps.items()
                    if each in own.names and model.integrals[name].of[0] in equations.names
                }
                read = own.symbols.union(*(born[name].symbols for name in own.names), map(key, lumps))
                own = replace(own, lumped=[name for name in own.names if name in lumps.values() and community.dt])
                self.turns.append(
                    Turn(number, cohorts, own, [each for each in model.integrals if key(each) in read], [])
                )
        self.sums = [name for name in model.integrals if any(name in turn.reads for turn in self.turns)]
        for turn in self.turns:
            turn.makes = [name for name in self.sums if set(model.members(name)) & set(turn.equations.names)]
        self.made_by = {name: turn for turn in self.turns for name in turn.makes}
        groups = [
            [turn for turn in self.turns if turn.cohorts.block.population in each] for each in circuits(model.whole)
        ]
        self.groups = list(filter(None, groups))
        self.rebalanced = [each for each in self.groups if not equations.linear and self._needs_rebalance(each)]
        last = {turn: each[-1] for each in self.rebalanced for turn in each}

        def is_late(name: str, reader: Turn) -> bool:
            maker = self.made_by[name]
            return (maker if name in model.routes else last.get(maker, maker)).number >= reader.number

        late = {name for turn in self.turns for name in turn.reads if is_late(name, turn)}
        self.totals = SumTotals(community, [name for name in self.sums if name in late])

    def _needs_rebalance(self, turns: Sequence[Turn]) -> bool:
        """If hosts come back to an earlier block, or may be immortal somewhere."""
        model = self.community.model
        leads_back = any(
            name in model.routes and self.made_by[name] in turns[k:]
            for k, turn in enumerate(turns)
            for name in turn.reads
        )
        names = [name for turn in turns for name in turn.equations.names if not model.home(name).starts_empty]
        may_be_closed = any(
            each.constant == 0 or each.depends_on("x") for each in map(model.mortalities.__getitem__, names)
        )
        return len(turns) > 1 and (leads_back or may_be_closed)


class BlockPass(Order):
    """Forwards. `born` has the formula of each compartment's births."""

    def __init__(
        self,
        community: Community,
        equations: FlowEquations,
        born: Mapping[str, Formula],
        key: Callable[[str], Any] = str,
    ) -> None:
        super().__init__(community, equations, born, key)
        self._key, self._is_linear = key, equations.linear
        self.sweeps = {turn: sweep_of(turn.cohorts, turn.equations) for turn in self.turns}
        self._births = {turn: Program([born[name] for name in turn.equations.names]) for turn in self.turns}
        self._rebalances = {
            each[0]: Rebalance([(turn.cohorts, turn.equations) for turn in each], born) for each in self.rebalanced
        }
        for sweep in (self.sweeps[turn] for each in self.rebalanced for turn in each):
            if isinstance(sweep, AgelessSweep):
                sweep.is_rebalanced = True

    def __call__(
        self,
        totals: Array,
        given: Callable[[int], tuple[Values, Values]],
        finished: Callable[[str, GatheredBands], Array],
        contents: dict[str, Array] | None = None,
        tapes: Tapes | None = None,
        opening: dict[str, Array] | None = None,
    ) -> tuple[Array, dict[str, Array]]:
        """The image of the totals, and all the sums as the blocks read them.

        `given` has a block's other values, on the cells and at birth, and `finished` makes a sum of its bands. Where
        there are `contents` it fills them, and then the `tapes` and the `opening` too, as `AgeSweep.run` does.
        """
        community, read, made = self.community, self.totals.unpacked(totals), dict[str, Array]()
        bands = {name: GatheredBands() for name in self.sums}

        def add(turn: Turn, found: Mapping[str, Contents]) -> None:
            for name, each in found.items():
                bands[name] |= each if isinstance(each, GatheredBands) else community.bands(name, each)
                if self.made_by[name] is turn:
                    made[name] = finished(name, bands[name])
                    if name not in self.totals.sums:
                        read[name] = made[name]

        for group in self.groups:
            rebalance, swept = self._rebalances.get(group[0]), list[SweptBlock]()
            for turn in group:
                if contents is None and not (rebalance or turn.makes):
                    continue
                values, at_birth = self.values(turn, read, *given(turn.number))
                sweep, newborn = self.sweeps[turn], self.newborn(turn, at_birth)
                values |= self._lumps(turn, read, newborn)
                if contents is None and not rebalance:
                    add(turn, sweep.for_sums(turn.makes, values, newborn))
                    continue
                tape = list[Entry]() if tapes is not None or (rebalance and turn.cohorts.timed_pulses) else None
                opened = None if opening is None else np.zeros((len(sweep.names), *turn.cohorts.shape[1:]))
                swept.append(SweptBlock(values, at_birth, sweep.run(values, newborn, tape, opened), tape or []))
                routes = [name for name in turn.makes if not rebalance or name in community.model.routes]
                add(turn, dict.fromkeys(routes, swept[-1].contents))
                if tapes is not None:
                    tapes[turn.number] = tape or []
                if opening is not None and opened is not None:
                    opening |= zip(sweep.names, opened, strict=True)
            found = {name: each for part in swept for name, each in part.contents.items()}
            if rebalance:
                afresh, factors = rebalance(swept, read)
                found |= afresh
                for turn in group:
                    add(turn, dict.fromkeys(turn.makes, {name: found[name] for name in turn.equations.names}))
                if opening is not None:
                    opening |= {name: opening[name] * each for name, each in factors.items()}
            if contents is not None:
                contents |= found
        return self.totals.packed(made), read

    def values(
        self, turn: Turn, sums: Mapping[str, Array], on_cells: Values, at_birth: Values
    ) -> tuple[Values, Values]:
        """With the sums that the block reads."""
        scattered, newborn = turn.cohorts.scattered({name: sums[name] for name in turn.reads}, self._key)
        return on_cells | scattered, at_birth | newborn

    def _lumps(self, turn: Turn, sums: Mapping[str, Array], newborn: Array) -> Values:
        """The pulses from other blocks. Without time they are added to the `newborn`.

        Half of each comes after the flows of one step, and half before those of the next. So on average it enters
        between two cohorts, and between their two half steps of movement, which keeps the order 2.
        """
        found, community = Values(), self.community
        for name, pulse in (each for each in community.model.lumps.items() if each[0] in turn.reads):
            half = sums[name] / 2 * turn.cohorts.openness([pulse.target or ""])[0]
            if not community.dt:
                newborn[turn.equations.names.index(pulse.target or "")] += 2 * half
                continue
            after = np.roll(half, -1, axis=0)
            at_opening = after.copy()
            if pulse.moment == "phase":
                at_opening[-1] *= 2 * (pulse.at > community.dt * community.phases / community.periods - community.dt)
            for side, each in (BEFORE, half), (AFTER, after), (AT_OPENING, at_opening):
                found[side, pulse.target] = found.get((side, pulse.target), 0.0) + each
        return found

    def newborn(self, turn: Turn, at_birth: Values) -> Array:
        """(compartments, phases, 1, nodes)"""
        return (turn.cohorts.at_birth if self._is_linear else turn.cohorts.newborn)(self._births[turn], at_birth)


def sweep_of(cohorts: Cohorts, equations: FlowEquations) -> AgeSweep:
    if not cohorts.block.max_age:
        return AgelessSweep(cohorts, equations)
    is_coupled = not cohorts.grid.dt and cohorts.movement_kinds.distinct
    return CoupledSweep(cohorts, equations) if is_coupled else SplitSweep(cohorts, equations)
