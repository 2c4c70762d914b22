"""The mean of a formula over each node's cell, where a jump in space is mixed with the state, the age or the time.

A known function of place gives its own mean, which is all that a formula linear in it needs. Any other part is worked
out on each piece of the cell, and the pieces are added by their shares.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, apply, call, evaluate, in_order, node, substitute, total
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import COORDINATES, Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.switches import Switches, joined, stepped

# A formula has room for so many pieces of a cell. That serves two edges that cross, and a belt within the cell.
PLACES = 4


def over_cells(formula: Formula) -> Formula:
    """The same formula, if it is linear in its jumps."""
    jumps: dict[Formula, bool] = {}
    parts = in_order([formula], lambda each: "x" not in each.variables)
    # A mean over the hosts, times their mean density, is the mean of the product already.
    densities = {each.detail.hosts for each in parts if each.operation == "known"} - {None}
    for each in parts:
        may_jump = "x" in each.variables and each.detail not in densities
        jumps[each] = may_jump and (_has_own_jump(each) or any(map(jumps.get, each.arguments)))
    mixed = [each for each in jumps if jumps[each] and not _is_linear(each, [jumps[part] for part in each.arguments])]
    if not mixed:
        return formula
    outermost = [each for each in in_order([formula], set(mixed).__contains__) if each in mixed]
    return substitute([formula], {each: _by_pieces(each) for each in outermost})[0]


def over_steps(formula: Formula) -> Formula:
    """With each choice between two rates of the state that time makes written as a blend, whose means are right."""

    def is_choice(part: Formula) -> bool:
        test = part.arguments[0] if part.operation == "where" and part.symbols else None
        return test is not None and not test.symbols and "t" in test.variables

    def blend(choice: Formula) -> Formula:
        fails = apply("equal", choice.arguments[0], 0)
        # A branch that is not taken at all need not be finite.
        sides = zip((1 - fails, fails), choice.arguments[1:], strict=True)
        return total(apply("where", share, share * over_steps(branch), 0) for share, branch in sides)

    return substitute([formula], {each: blend(each) for each in in_order([formula], is_choice) if is_choice(each)})[0]


def call_over_cells(function: Callable[..., Array], arguments: Sequence[Formula], switches: Switches) -> Formula:
    """Of a Python function that reads the place. It is called again only for the cells that its jumps cut."""
    of_place = [k for k, each in enumerate(arguments) if _is_of_coordinates(each)]
    count = len(of_place) + 1

    def mean(*values: Any) -> Array:
        given, places = list(values[: len(arguments)]), values[len(arguments) :]
        if not np.any(places[count]):
            return function(*given)
        shape = np.broadcast_shapes((1, 1), *map(np.shape, values))
        means = np.zeros(shape)
        for first in range(0, len(places), count):
            shares, *coordinates = places[first : first + count]
            if (inside := np.broadcast_to(shares, shape) > 0).any():
                here = [dict(zip(of_place, coordinates, strict=True)).get(k, each) for k, each in enumerate(given)]
                shares, *here = (np.broadcast_to(each, shape)[inside] for each in (shares, *here))
                means[inside] += shares * np.ravel(function(*here))
        return means

    places = [
        _on_piece(switches, place, leaf)
        for place in range(PLACES)
        for leaf in (None, *(arguments[k] for k in of_place))
    ]
    first = dict(zip(of_place, places[1:], strict=False))
    return call(mean, *(first.get(k, each) for k, each in enumerate(arguments)), *places)


def _is_of_coordinates(formula: Formula) -> bool:
    return (
        formula.operation == "known" and formula.variables == {"x"} and bool({*formula.detail.names} & {*COORDINATES})
    )


def _has_own_jump(formula: Formula) -> bool:
    return formula.detail.switches is not None if _is_of_coordinates(formula) else _compares_terms(formula)


def _compares_terms(formula: Formula) -> bool:
    """As in `r < 3`, where `r` is a named term of the coordinates."""
    if formula.operation != "less" or formula.symbols or formula.variables != {"x"}:
        return False
    leaves = [each for each in in_order([formula]) if each.operation == "known"]
    return all(
        _is_of_coordinates(each) and not any(isinstance(datum, Map) for datum in each.detail.data.values())
        for each in leaves
    )


def _is_linear(formula: Formula, jumps: list[bool]) -> bool:
    """In those of its arguments that jump."""
    match formula.operation:
        case "multiply":
            return not all(jumps)
        case "divide" | "ratio":
            return not jumps[1]
        case "where":
            return not jumps[0]
    return formula.operation in ("known", "add", "subtract")


def _by_pieces(formula: Formula) -> Formula:
    parts = in_order([formula])
    leaves = tuple(each for each in parts if _is_of_coordinates(each))
    switches = _joint(leaves, tuple(each for each in parts if _compares_terms(each)))
    terms = []
    for place in range(PLACES):
        (there,) = substitute([formula], {leaf: _on_piece(switches, place, leaf) for leaf in leaves})
        terms.append(apply("multiply", _on_piece(switches, place, None), there))
    return total(terms)


@lru_cache(64)
def _joint(leaves: tuple[Formula, ...], tests: tuple[Formula, ...]) -> Switches:
    def read(test: Formula, at: Mapping[str, Array]) -> Array:
        return evaluate(test, lambda leaf: leaf.detail.unchecked(None, **at))

    rates = [each.detail for each in leaves]
    density = next((rate.hosts.at_points for rate in rates if rate.hosts), None)
    names, more = [name for rate in rates for name in rate.names], [stepped(partial(read, each)) for each in tests]
    return joined([rate.switches for rate in rates], names, density, more)


@lru_cache(1024)
def _on_piece(switches: Switches, place: int, leaf: Formula | None) -> Formula:
    return node("known", detail=_OnPiece(switches, place, None if leaf is None else leaf.detail))


class _OnPiece(Coefficient):
    """A rate on one piece of each cell, or without a rate that piece's share. A spare place repeats the last piece."""

    def __init__(self, switches: Switches, place: int, rate: Coefficient | None) -> None:
        super().__init__("piece", rate.key if rate else "", "x", {"piece": Map()})
        self._switches, self._place, self._rate = switches, place, rate

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        rate, place = self._rate, self._place
        values = rate.at_points(sites) if rate else np.full((1, 1), float(place == 0))
        if sites is None or not (found := self._switches.pieces(sites)):
            return values
        values, (pieces, coordinates) = np.array(np.broadcast_to(values, (len(sites), 1))), found
        rows, firsts, counts = np.unique(pieces.sites, return_index=True, return_counts=True)
        # Of more pieces than places, equal shares are sampled.
        sampled = np.searchsorted(np.cumsum(pieces.shares), np.arange(len(rows)) + (place + 0.5) / PLACES)
        chosen = np.where(counts > PLACES, sampled, firsts + np.minimum(place, counts - 1))
        if rate:
            values[rows] = rate.at_points(sites.take(rows), **{n: each[chosen] for n, each in coordinates.items()})
        else:
            values[rows, 0] = np.where(counts > PLACES, 1 / PLACES, pieces.shares[chosen] * (place < counts))
        return values
