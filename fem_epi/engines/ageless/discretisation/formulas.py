"""A system's reactions as formulas, their Jacobians, and their values on nodes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, Term, apply, call, evaluate, in_order, number, substitute, symbol
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.translation import as_formula
from fem_epi.engines.program import Bound, Program, known_value
from fem_epi.models.reaction_diffusion import ReactionDiffusion

# Inputs of our own. No species can have such a name.
TIME, NODE = ("time",), ("node",)


class Reactions:
    """`change` and `incidence` have a formula for each species, in the `fields`: the species, then the nonlocal terms.

    `sources` has the species that each field comes from. The `hosts` are the species that are not `infected`.
    """

    def __init__(self, system: ReactionDiffusion) -> None:
        self.fields: list[Any] = [*system.species, *system.convolutions]
        self.species = list(range(len(system.species)))
        self.sources = [*self.species, *(source for source, _ in system.convolutions.values())]
        self.infected = [system.species.index(name) for name in system.infected]
        self.hosts = [k for k in self.species if k not in self.infected]
        names = {name: symbol(name) for name in self.fields}
        for name, term in system.named_terms.items():
            names[name] = as_formula(term, names)
        self.change = [as_formula(each, names) for each in system.parts["reactions"]]
        self.incidence = [as_formula(each, names) for each in system.parts["incidence"]]

    def fields_of(self, species: Sequence[int]) -> list[int]:
        """Those species, and then their nonlocal terms."""
        return [*species, *(k for k in range(len(self.species), len(self.fields)) if self.sources[k] in species)]

    def without_disease(self, formulas: Sequence[Formula]) -> list[Formula]:
        return substitute(formulas, {symbol(self.fields[k]): 0.0 for k in self.fields_of(self.infected)})

    def jacobian(self, formulas: Sequence[Formula], species: Sequence[int]) -> dict[tuple[int, int], Formula]:
        """The partial derivatives of those species' formulas, by species and field. Those plainly 0 are left out."""
        every = {(k, by): derivative(formulas[k], self.fields[by]) for k in species for by in self.fields_of(species)}
        return {place: slope for place, slope in every.items() if slope.value != 0}

    def invasion_jacobian(self, formulas: Sequence[Formula]) -> dict[tuple[int, int], Formula]:
        """The Jacobian of the infected at the disease-free state."""
        partials = self.jacobian(formulas, self.infected)
        return dict(zip(partials, self.without_disease(list(partials.values())), strict=True))

    def incidence_above(self, extinction: float) -> list[Formula]:
        """Leaves out densities below `extinction`. Its nonlocal terms of the infected are `(name, "above")`."""
        counted: dict[Formula, Term] = {}
        for k in self.fields_of(self.infected):
            name = self.fields[k]
            local = apply("where", apply("less", symbol(name), extinction), 0.0, symbol(name))
            counted[symbol(name)] = local if k in self.species else symbol((name, "above"))
        return substitute(self.incidence, counted)


_translated: "WeakKeyDictionary[ReactionDiffusion, Reactions]" = WeakKeyDictionary()


def reactions_of(system: ReactionDiffusion) -> Reactions:
    """Translating takes longer than a small solve, so it is done once for each system."""
    if system not in _translated:
        _translated[system] = Reactions(system)
    return _translated[system]


def follows_time(formulas: Sequence[Formula]) -> bool:
    return any("t" in each.variables for each in formulas)


class OnNodes:
    """Formulas compiled for some nodes. Write the `fields` into the first `rows`, or pass them in a call.

    Parts that depend on time alone are inputs of the program, so that they are worked out for many times at once.
    """

    def __init__(self, formulas: Sequence[Term], fields: Sequence[Any], sites: Sites) -> None:
        formulas = [number(each) for each in formulas]
        parts = in_order(map(number, formulas), _is_of_time_alone)
        self._timed = [each for each in parts if _is_of_time_alone(each)]
        clocks = [TIME, *((*TIME, k) for k in range(len(self._timed)))]
        changes: dict[Formula, Term] = {each: symbol(name) for each, name in zip(self._timed, clocks[1:], strict=True)}
        moving = [each for each in parts if each.operation == "known" and {"t", "x"} <= each.variables]
        changes |= {each: call(_by_node(each, sites), symbol(TIME), symbol(NODE)) for each in moving}
        names = [*fields, *[NODE] * bool(moving)]
        self.program = Program(substitute(map(number, formulas), changes), [*clocks, *names])
        self.rows = np.zeros((len(names) + len(self.program.known), len(sites)))
        self.rows[len(fields) : len(names)] = np.arange(len(sites))
        for row, each in zip(self.rows[len(names) :], self.program.known, strict=True):
            row[:] = known_value(each, sites)
        self._clocks, self._out = np.zeros((len(clocks), 1)), np.empty((len(formulas), len(sites)))
        self._inputs: Mapping[Any, Array] = dict(
            zip([*clocks, *names, *self.program.known], [*self._clocks, *self.rows], strict=True)
        )

    @cached_property
    def bound(self) -> Bound:
        return Bound(self.program, self._inputs, list(self._out), self.rows.shape[1:])

    def for_compiled_loop(self) -> tuple[Array, ...]:
        """The routine's table and its one cell, the clocks that it reads, and where it writes."""
        return self.bound.table[None], np.zeros((1, 3), np.int64), self._clocks.ravel(), self._out.ravel()

    def clocks(self, times: Array) -> Array:
        """For each time, a row of the inputs that follow it."""
        table = np.empty((len(times), len(self._clocks)))
        table[:, 0] = times
        for column, each in zip(table.T[1:], self._timed, strict=True):
            column[:] = np.ravel(evaluate(each, lambda leaf: leaf.detail.unchecked(t=np.asarray(times)[None])))
        return table

    def __call__(self, fields: Array, clock: Array | float = 0.0) -> Array:
        """(formulas, nodes) at a time, or at a row of `clocks`. The next call overwrites it."""
        self.rows[: len(fields)] = fields
        self._clocks[:, 0] = clock if np.ndim(clock) else self.clocks(np.array([clock]))[0]
        self.bound()
        return self._out

    def mean(self, fields: Array, clocks: Array, weights: Array) -> Array:
        return sum(weight * self(fields, clock) for clock, weight in zip(clocks, weights, strict=True))  # type: ignore[return-value]


def _is_of_time_alone(formula: Formula) -> bool:
    return not formula.symbols and formula.variables == {"t"}


def _by_node(known: Formula, sites: Sites) -> Callable[[Array, Array], Array]:
    """A Python function of time and place, which the program asks for a block of nodes at a time."""
    latest: dict[float, Array] = {}

    def values(times: Array, nodes: Array) -> Array:
        time = float(times[0])
        if (found := latest.get(time)) is None:
            found = np.broadcast_to(known_value(known, sites, t=time), len(sites))
            latest.clear()
            latest[time] = found
        return found[nodes.astype(int)]

    return values
