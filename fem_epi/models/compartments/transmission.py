"""The graph along which infection passes: its strains, and the steps of it that `r0` counts."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.data.expressions.formula import Formula, Term, substitute, symbol
from fem_epi.models.compartments.names import ARROW, flow_ends, flow_name, require_compartment
from fem_epi.models.compartments.system import FlowSystem, births_name


def among_residents(system: FlowSystem, resident: Collection[str]) -> FlowSystem:
    """The system as the other infected see it, to whom those declared compartments are uninfected."""
    for name in resident:
        require_compartment(name, system.stages)
        if system.stages[name][0] not in system.infected:
            raise InputError(f"has {name!r}, which is not in `infected`; list only a strain that has settled")
    invaders = [name for name in system.infected if system.declared(name) not in resident]
    if not invaders:
        raise InputError("has all the infected compartments, so none is left to invade; leave out the newcomer's")
    return replace(system, infected=invaders)


def without_invaders(system: FlowSystem, invaders: Collection[str]) -> FlowSystem:
    """Their compartments stay, but are empty and count as uninfected."""
    formulas = substitute(system.formulas.values(), absent(system, invaders))
    residents = replace(
        system,
        infected=[name for name in system.infected if name not in invaders],
        formulas=dict(zip(system.formulas, formulas, strict=True)),
    )
    never = {each.name for each in system.transfers if each.source in invaders}
    return replace(residents, counted=frozenset(infections_of(residents)) - never)


def counting(system: FlowSystem, given: Iterable[Any]) -> FlowSystem:
    """The system in which only those flows and births are new infections."""
    targets = {each.name: each.target for each in (*system.transitions, *system.exits) if each.name}
    targets |= {births_name(system.declared(name)): name for name in system.newborn or {}}
    names = [flow_name(*flow_ends(each, system.stages)) if ARROW.search(each) else each for each in given]
    for name in names:
        if name not in targets:
            raise InputError(f"{name!r} is not among the flows or births; {suggest(name, infections_of(system))}")
        if targets[name] not in system.infected:
            whom = "infected compartment that is not resident" if system.infected else "infected compartment"
            raise InputError(f"{name!r} leads into no {whom}; choose from {', '.join(infections_of(system))}")
    return replace(system, counted=frozenset(names))


def infections_of(system: FlowSystem) -> list[str]:
    """The names of the flows, pulses and births that are new infections."""
    flows = [each.name for each in system.transfers if system.infects(each)]
    born = [births_name(system.declared(name)) for name in system.newborn or {} if system.infects_at_birth(name)]
    return list(dict.fromkeys([*flows, *born]))


def absent(system: FlowSystem, names: Collection[str]) -> dict[Formula, Term]:
    """The symbols that are 0 where those compartments are empty."""
    sums = [name for name, each in system.integrals.items() if set(each.of) <= set(names)]
    return dict.fromkeys(map(symbol, (*names, *sums)), 0.0)


class _Link(NamedTuple):
    """The infected compartment `source` feeds `target`, by the counted `step` of that name or by none."""

    source: int
    target: int
    step: str | None


class Transmission:
    def __init__(self, system: FlowSystem) -> None:
        self._system, self._names = system, system.infected
        self._links = list(dict.fromkeys(self._find_links()))

    def strains(self) -> list[list[str]]:
        """The declared compartments of each group that all feed each other, through new infections."""
        reached = self._reached(self._links)
        loops = [each for each in self._links if each.step and reached[each.target, each.source]]
        groups = dict.fromkeys(tuple(np.flatnonzero(reached[each.target] & reached[:, each.target])) for each in loops)
        return [list(dict.fromkeys(self._system.declared(self._names[k]) for k in group)) for group in groups]

    def chained_steps(self) -> list[str]:
        """The counted steps of a cycle that takes several: through another population, or by one that needs another.

        Groups of hosts that also infect themselves make no such chain, since each step is from host to host.
        """
        within, reached = self._reached([each for each in self._links if not each.step]), self._reached(self._links)
        loops = [each for each in self._links if each.step and reached[each.target, each.source]]
        alone = {each.step for each in loops if within[each.target, each.source]}
        for first in loops:
            cycle = [
                each for each in loops if reached[each.target, first.target] and reached[first.target, each.target]
            ]
            steps = list(dict.fromkeys(str(each.step) for each in cycle))
            homes = {self._system.home(self._names[each.target]).name for each in cycle}
            if len(steps) > 1 and (len(homes) > 1 or not alone.issuperset(steps)):
                return steps
        return []

    def _reached(self, links: Sequence[_Link]) -> Array:
        """Whether each row leads to each column."""
        graph = np.zeros((len(self._names),) * 2)
        graph[[each.source for each in links], [each.target for each in links]] = 1
        return np.isfinite(shortest_path(sparse.csr_array(graph), unweighted=True))

    def _find_links(self) -> Iterator[_Link]:
        system, names = self._system, self._names
        gains = [
            (system.formula(each.rate) * symbol(each.source), each.target, each.name if system.infects(each) else None)
            for each in (*system.transitions, *system.exits)
            if each.target in names
        ]
        gains += [
            (system.formula(rate), name, births_name(system.declared(name)) if system.infects_at_birth(name) else None)
            for name, rate in (system.newborn or {}).items()
            if name in names
        ]
        for source, name in enumerate(names):
            alone = substitute((gain for gain, _, _ in gains), absent(system, {*names} - {name}))
            reads = {name, *(key for key, each in system.integrals.items() if name in each.of)}
            for gain, (_, target, step) in zip(alone, gains, strict=True):
                if gain.symbols & reads:
                    yield _Link(source, names.index(str(target)), step)


def strains_in(system: FlowSystem) -> list[list[str]]:
    return Transmission(system).strains() if len(infections_of(system)) > 1 else []


def note_on_steps(system: FlowSystem) -> list[str]:
    """Where `r0` is not the number from host to host."""
    if len(infections_of(system)) < 2 or not (steps := Transmission(system).chained_steps()):
        return []
    of_hosts = {each.name for each in system.transitions if each.target in system.hosts.compartments}
    into_hosts = [each for each in steps if each in of_hosts]
    example = ", ".join(f'"{each}"' for each in (into_hosts if 0 < len(into_hosts) < len(steps) else steps[:1]))
    return [
        f"infection passes through more than one counted step ({' and '.join(steps)}), and r0 is for one step, so "
        f"1 - 1/r0 is no coverage; for the number from host to host, give new_infections = [{example}]"
    ]
