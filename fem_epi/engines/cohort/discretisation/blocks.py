"""A system cut into blocks that each have one axis of age, or none, and that meet only through sums.

A block is a population with age, a clock, or compartments without age. In a rate, a compartment that is not among its
own cohorts is a sum with weight 1. A flow into another block fills a *tally*: a row of the source's block that has no
memory and does not move, so that its content is the flux. The sum of the tally is among the target's births.
A pulse into another block likewise fills a tally, whose sum comes to the target as a *lump* between two steps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

from fem_epi.data.expressions.formula import Formula, number, substitute, symbol
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.system import Clock, Flow, FlowSystem, Population, Pulse, Sum
from fem_epi.operators.transport.diffusion import Diffusion

NOTHING, ONE = (Coefficient(each, "parameters", "", {}) for each in (0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Block:
    """The `max_age` of a `clock` is its stay. A block without age has none."""

    compartments: list[str]
    population: Population
    max_age: float | None
    clock: Clock | None = None
    tallies: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """All its rows."""
        return [*self.compartments, *self.tallies]


@dataclass(frozen=True, eq=False)
class BlockSystem(FlowSystem):
    """Its `compartments` include the `tallies`, each of which stands for one flow or pulse of the `whole` system.

    `arrivals` has what each flow or exit into another block brings to its target. They read the sums that are `routes`:
    those of the tallies, and for each clock that of the `survivors` who leave it at its end.
    """

    whole: FlowSystem = field(kw_only=True)
    blocks: list[Block] = field(kw_only=True)
    tallies: Mapping[str, Flow | Pulse] = field(kw_only=True)
    arrivals: Mapping[Flow | Pulse, Formula] = field(kw_only=True)
    survivors: Mapping[str, str] = field(kw_only=True)

    @cached_property
    def compartments(self) -> list[str]:
        return [*self.whole.compartments, *self.tallies]

    @cached_property
    def block_of(self) -> dict[str, Block]:
        return {name: block for block in self.blocks for name in block.names}

    @cached_property
    def routes(self) -> set[str]:
        return {name for each in self.arrivals.values() for name in each.symbols} | set(self.lumps)

    @cached_property
    def lumps(self) -> dict[str, Pulse]:
        """The pulses into another block, by their sums. One at birth is among the `arrivals` instead."""
        pulses = {_sum_of(name): each for name, each in self.tallies.items() if isinstance(each, Pulse)}
        return {name: each for name, each in pulses.items() if each not in self.arrivals}

    def within_block(self, pulse: Pulse) -> Pulse:
        """As its own block sees it, which may be into a tally."""
        return next((replace(pulse, target=name) for name, each in self.tallies.items() if each == pulse), pulse)

    def home(self, compartment: str) -> Population:
        return self.block_of[compartment].population

    def infects(self, flow: Flow | Pulse) -> bool:
        return self.whole.infects(self.tallies.get(flow.target or "", flow))

    def members(self, name: str) -> list[str]:
        """All that a sum reads. A table of contacts divides by all the hosts of a band, and `per` by a total."""
        return self.integrals[name].reads

    def sources(self, name: str) -> list[Block]:
        """The blocks that a sum is gathered from."""
        return [block for block in self.blocks if not set(self.members(name)).isdisjoint(block.names)]

    def sums_read_by(self, block: Block) -> list[str]:
        formulas = [each for flow, each in self.arrivals.items() if flow.target in block.names]
        formulas += map(self.formula, self.rates_of(block.names))
        formulas += [symbol(name) for name, each in self.lumps.items() if each.target in block.names]
        return [name for name in self.integrals if any(name in each.symbols for each in formulas)]


def circuits(system: FlowSystem) -> list[list[Population]]:
    """Populations without age that exchange hosts are one circuit, and each with age is its own. Hosts first."""
    found = {each: [each] for each in system.populations.values()}
    for way in system.transfers:
        ends = [system.home(name) for name in (way.source, way.target or way.source)]
        if not any(each.max_age for each in ends):
            joined = [each for each in found if each in (*found[ends[0]], *found[ends[1]])]
            found |= dict.fromkeys(joined, joined)
    return [part for each, part in found.items() if part[0] is each]


def in_blocks(system: FlowSystem, in_levels: bool = False) -> BlockSystem:
    """With `in_levels`, compartments without age are parted by how many clocks lie before them.

    A pass through the blocks in their order then follows the flows, and only those that lead back wait for the next.
    """
    blocks = [block for part in circuits(system) for each in part for block in _blocks_of(system, each, in_levels)]
    block_of = {name: block for block in blocks for name in block.compartments}
    totals = {name: total_of(name) for name, block in block_of.items() if not block.population.max_age}
    as_totals = {symbol(name): symbol(total) for name, total in totals.items()}
    formulas = dict(zip(system.formulas, substitute(system.formulas.values(), as_totals), strict=True))
    read = {name for each in formulas.values() for name in each.symbols}
    integrals = system.integrals | {total: _plain_sum(name) for name, total in totals.items() if total in read}
    transitions, tallies, arrivals = list[Flow](), dict[str, Flow | Pulse](), dict[Flow | Pulse, Formula]()
    pulses = dict.fromkeys(each for each in system.instants if each.moment != "time")
    for way in list[Flow | Pulse]([*system.transitions, *pulses]):
        if (target := way.target) and block_of[target] is not block_of[way.source]:
            tallies[target := f"_tally{len(tallies)}"] = way
            block_of[way.source].tallies.append(target)
            integrals[_sum_of(target)] = _plain_sum(target)
            if isinstance(way, Flow) or (way.moment, way.at) == ("age", 0):
                arrivals[way] = symbol(_sum_of(target))
        if isinstance(way, Flow):
            transitions.append(replace(way, target=target))
    exits = [flow for flow in system.exits if flow.target]
    survivors = {flow.source: f"_survivors_{flow.source}" for flow in exits}
    integrals |= {each: _plain_sum(name) for name, each in survivors.items()}
    arrivals |= {flow: formulas[flow.rate] * symbol(survivors[flow.source]) for flow in exits}
    parts = {each.name: getattr(system, each.name) for each in fields(FlowSystem)}
    parts |= {
        "infected": [*system.infected, *(name for name, flow in tallies.items() if flow.target in system.infected)],
        "transitions": transitions,
        "integrals": integrals,
        "diffusions": system.diffusions | dict.fromkeys(tallies, NOTHING),
        "movements": system.movements | dict.fromkeys(tallies, Diffusion(NOTHING)),
        "mortalities": system.mortalities | dict.fromkeys(tallies, ONE),
        "formulas": formulas | {NOTHING: number(0), ONE: number(1)},
    }
    return BlockSystem(**parts, whole=system, blocks=blocks, tallies=tallies, arrivals=arrivals, survivors=survivors)


def total_of(compartment: str) -> str:
    """The sum that stands in a rate for a compartment without age."""
    return f"_total_{compartment}"


def _sum_of(tally: str) -> str:
    return f"_sum{tally}"


def _plain_sum(name: str) -> Sum:
    return Sum((name,), ONE, False, None)


def _blocks_of(system: FlowSystem, population: Population, in_levels: bool) -> list[Block]:
    if population.max_age:
        return [Block(population.compartments, population, population.max_age)]
    levels, blocks = _levels(system, population.compartments), []
    for level in sorted(set(levels.values())):
        names = [name for name in population.compartments if (levels[name] == level if in_levels else not level)]
        if plain := [name for name in names if name not in system.clocks]:
            blocks.append(Block(plain, population, None))
        clocks = {name: clock for name, clock in system.clocks.items() if levels.get(name) == level}
        blocks += [Block([name], population, clock.after, clock) for name, clock in clocks.items()]
    return blocks


def _levels(system: FlowSystem, names: list[str]) -> dict[str, int]:
    """The most clocks on a path to each, leaving out the flows that a depth-first search finds to lead back."""
    onward = {name: list[str]() for name in names}
    for flow in system.transfers:
        if flow.source in onward and flow.target in onward:
            onward[flow.source].append(flow.target)
    seen, finished = set[str](), list[str]()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for each in onward[name]:
                visit(each)
            finished.append(name)

    for name in names:
        visit(name)
    levels = dict.fromkeys(names, 0)
    for name in reversed(finished):
        for each in (each for each in onward[name] if finished.index(each) < finished.index(name)):
            levels[each] = max(levels[each], levels[name] + (name in system.clocks))
    return levels
