"""Sets the sizes of a population's blocks after a pass, as coarse-mesh rebalance does in neutron transport.

Hosts who go round through a clock come back only in the next pass. If they are slow to die, passes alone would take
as many turns to settle their number as they go round in a life, and in a closed population would leave it open. So each
compartment is lumped over the phases and the time since entry, with the mean rates that it has just shown. The balance
of those lumps is a small Markov chain, which keeps the invariants. It changes nothing at a steady state, and a periodic
one only by the error of its steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.expressions.formula import Formula, substitute, symbol
from fem_epi.engines.cohort.discretisation.balance import FlowBalance, Moves
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts, OnCells
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.engines.cohort.discretisation.pulses import TimedPulse
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.program import Program


@dataclass(frozen=True)
class SweptBlock:
    """What a block's sweep was given, on the cells and at birth, and what it left."""

    values: Mapping[Any, Any]
    at_birth: Mapping[Any, Any]
    contents: Mapping[str, Array]
    tape: Sequence[Entry]


class Rebalance:
    """Of those `blocks` of one circuit of populations without age, each with its equations."""

    def __init__(self, blocks: Sequence[tuple[Cohorts, FlowEquations]], born: Mapping[str, Formula]) -> None:
        self._blocks, self._model = blocks, blocks[0][0].model
        self._names = [name for _, each in blocks for name in each.names if name not in each.tallies]
        rows = {name for _, each in blocks for name in each.names}
        inner = {symbol(name): 0.0 for name in self._model.routes if self._model.integrals[name].of[0] in rows}
        self._births = [Program(substitute([born[name] for name in each.names], inner)) for _, each in blocks]
        self._rates = [OnCells(cohorts, [*each.losses.values(), *each.gains.values()]) for cohorts, each in blocks]

    def __call__(
        self, swept: Sequence[SweptBlock], sums: Mapping[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The contents afresh, and the factor on each compartment at each node. The blocks have read those `sums`."""
        names, first = self._names, self._blocks[0][0]
        losses, source, start, openness = np.zeros((4, len(names), len(first.place)))
        gains: dict[tuple[int, int], Array] = {}
        shapes, sizes, moves, tallied = {}, {}, [], {}

        def lead(origin: str, target: str | None, rate: Array) -> None:
            if target in names:
                link = names.index(target), names.index(origin)
                gains[link] = gains.get(link, 0.0) + rate

        for (cohorts, equations), each, births, rates in zip(
            self._blocks, swept, self._births, self._rates, strict=True
        ):
            found, born = rates(each.values), cohorts.at_birth(births, each.at_birth)
            for k, name in enumerate(name for name in equations.names if name in names):
                row, sizes[name] = names.index(name), _mean(each.contents[name])
                width = np.broadcast_to(cohorts.cells.width[..., None], cohorts.shape)
                shapes[name] = np.where(sizes[name] > 0, ratio(each.contents[name], sizes[name]), width / _mean(width))
                losses[row], source[row] = _mean(found[k] * shapes[name]), _mean(born[k])
                openness[row] = cohorts.place.open_to(self._model, name)
                moves.append(_mean_movement(cohorts, name, shapes[name]))
                if clock := cohorts.block.clock:
                    leaving = cohorts.grid.exit_weights[..., None] * shapes[name]
                    losses[row] += _mean(leaving)
                    for flow in clock.exits:
                        share = cohorts.means(self._model.formula(flow.rate), cohorts.when, cohorts.phases)
                        lead(name, flow.target, _mean(share * leaving))
            for (target, origin), rate in zip(equations.gains, found[len(equations.names) :], strict=True):
                if target in equations.tallies:
                    tallied[target], target = (origin, rate), self._model.tallies[target].target or ""
                lead(origin, target, _mean(rate * shapes[origin]))
            for entry in each.tape:
                assert isinstance(timed := entry.pulse, TimedPulse)
                weights = (
                    cohorts.grid.pulse_weights[0] if timed.late <= entry.alternative[1] else np.ones(cohorts.grid.size)
                )
                # A compartment that the sweep left empty must still lose by its pulses, or nothing would ever fill it.
                size, shape = sizes[timed.pulse.source], shapes[timed.pulse.source][0, entry.slot]
                met = np.where(size > 0, ratio(entry.values[0], size), shape)
                moved = entry.alternative[0] * weights[entry.slot] * met * cohorts.share_on(timed)[entry.slot]
                rate = moved / (cohorts.grid.phases * (cohorts.grid.dt or 0))
                losses[names.index(timed.pulse.source)] += rate
                lead(timed.pulse.source, timed.pulse.target, rate)
        for name, pulse in self._model.lumps.items():
            if name in sums and pulse.target in names and pulse.source not in names:
                source[names.index(pulse.target)] += _mean(sums[name])
        for cohorts, _ in self._blocks:
            population = cohorts.block.population
            if (name := population.compartments[0]) in cohorts.block.names and name in names:
                start[names.index(name)] = cohorts.place.density * (not population.starts_empty)
        found = FlowBalance(moves, first.place.mass, openness, losses, gains, True).steady(source, start)
        contents = {name: shapes[name] * size for name, size in zip(names, found, strict=True)}
        contents |= {tally: rate * contents[origin] for tally, (origin, rate) in tallied.items()}
        factors = {name: ratio(size, sizes[name]) for name, size in zip(names, found, strict=True)}
        for tally, pulsed in (part for each in swept for part in each.contents.items() if part[0] not in contents):
            contents[tally] = pulsed * factors.get(self._model.tallies[tally].source, 0.0)
        return contents, factors


def _mean(values: Array) -> Array:
    """Over the phases, of the total over the slots."""
    return np.asarray(values.sum(axis=1).mean(axis=0))


def _mean_movement(cohorts: Cohorts, name: str, shape: Array) -> Moves:
    """Each kind of movement acts on the share of the hosts at a node that has it."""
    movements, (phases, _, _) = cohorts.movement_kinds, shape.shape
    intervals = (np.searchsorted(cohorts.grid.edges, cohorts.cells.middle) - 1).clip(0, len(cohorts.grid.edges) - 2)
    by_cell = movements.during(movements.kinds[name][intervals], cohorts.when, np.arange(phases)[:, None])[..., None]
    if len(distinct := np.unique(by_cell).tolist()) == 1:
        return Moves.of(cohorts, distinct[0])
    return Moves.mixed([(Moves.of(cohorts, kind), _mean(shape * (by_cell == kind))) for kind in distinct])
