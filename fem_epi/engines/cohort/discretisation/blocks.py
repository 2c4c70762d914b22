"""A system cut into blocks that each have one axis of age, or none, and that meet only through sums.

A block is a population with age, a clock, or compartments without age. In a rate, a compartment that is not among its
own cohorts is a sum with weight 1. A flow into another block fills a *tally*: a row of the source's block that has no
memory and does not move, so that its content is the flux. The sum of the tally is among the target's births.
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
    """Its `compartments` include the `tallies`, each of which stands for one flow of the `whole` system.

    `arrivals` has what each flow or exit into another block brings to its target. They read the sums that are `routes`:
    those of the tallies, and for each clock that of the `survivors` who leave it at its end.
    """

    whole: FlowSystem = field(kw_only=True)
    blocks: list[Block] = field(kw_only=True)
    tallies: Mapping[str, Flow] = field(kw_only=True)
    arrivals: Mapping[Flow, Formula] = field(kw_only=True)
    survivors: Mapping[str, str] = field(kw_only=True)

    @cached_property
    def compartments(self) -> list[str]:
        return [*self.whole.compartments, *self.tallies]

    @cached_property
    def block_of(self) -> dict[str, Block]:
        return {name: block for block in self.blocks for name in block.names}

    @cached_property
    def routes(self) -> set[str]:
        return {name for each in self.arrivals.values() for name in each.symbols}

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
        return [name for name in self.integrals if any(name in each.symbols for each in formulas)]


def in_blocks(system: FlowSystem, in_levels: bool = False) -> BlockSystem:
    """With `in_levels`, compartments without age are parted by how many clocks lie before them.

    A pass through the blocks in their order then follows the flows, and only those that lead back wait for the next.
    """
    blocks = [block for each in system.populations.values() for block in _blocks_of(system, each, in_levels)]
    block_of = {name: block for block in blocks for name in block.compartments}
    totals = {name: total_of(name) for name, block in block_of.items() if not block.population.max_age}
    as_totals = {symbol(name): symbol(total) for name, total in totals.items()}
    formulas = dict(zip(system.formulas, substitute(system.formulas.values(), as_totals), strict=True))
    read = {name for each in formulas.values() for name in each.symbols}
    integrals = system.integrals | {total: _plain_sum(name) for name, total in totals.items() if total in read}
    transitions, tallies, arrivals = list[Flow](), dict[str, Flow](), dict[Flow, Formula]()
    for flow in system.transitions:
        if flow.target and block_of[flow.target] is not block_of[flow.source]:
            tallies[tally := f"_tally{len(tallies)}"] = flow
            block_of[flow.source].tallies.append(tally)
            integrals[f"_sum{tally}"], arrivals[flow] = _plain_sum(tally), symbol(f"_sum{tally}")
            flow = replace(flow, target=tally)
        transitions.append(flow)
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
    for flow in (*system.transitions, *system.exits, *system.instants):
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
