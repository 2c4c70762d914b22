"""What may make a rate jump in space: the comparisons and step functions of an expression, or a function's values."""

import ast
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.expression import FUNCTIONS, Expression, _parse
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import COORDINATES, Sites
from fem_epi.data.named import Data
from fem_epi.data.rates.cutting import Pieces, Signal, cut
from fem_epi.mesh.extents import Extents

STEP_FUNCTIONS = ("floor", "ceil", "round", "sign")
# A function's other arguments are held at these, and just past the first few numbers in its code.
HELD, MOST_NUMBERS = (0.137, 0.829, 0.471, 3.71, 0.0047, 17.3, 61.3, 419.0), 8
# Stands for a density of 0, so that the pieces of an empty cell keep their shares.
EMPTY = 1e-150

Reader = Callable[[Mapping[str, Array]], Any]
# From the nodes' sites, to a function of the coordinates by name and the other fields of its `Signal`.
Source = Callable[[Sites], tuple[Reader, dict[str, Any]] | None]
# From sites and other coordinates for them, by name.
Density = Callable[..., Array]


class Switches:
    """`names` are the coordinates that the `sources` read. The pieces are found once for each mesh.

    With a `density`, their shares are of the hosts and not of the area.
    """

    def __init__(self, names: Sequence[str], sources: Sequence[Source], density: Density | None = None) -> None:
        self.names, self.sources, self._density = list(names), list(sources), density
        self._found: WeakKeyDictionary[Extents, tuple[Pieces | None, bool]] = WeakKeyDictionary()

    def pieces(self, sites: Sites | None) -> tuple[Pieces, dict[str, Array]] | None:
        """Those of the sites that a jump passes through, and their coordinates as columns."""
        if sites is None or sites.extents is None:
            return None
        if sites.extents not in self._found:
            self._found[sites.extents] = self._cut(sites.extents)
        pieces, is_turned = self._found[sites.extents]
        if pieces is not None and sites.numbers is not None:
            pieces = pieces.of(sites.numbers)
        return None if pieces is None or not len(pieces.sites) else (pieces, self._named(is_turned, pieces.points))

    def _cut(self, extents: Extents) -> tuple[Pieces | None, bool]:
        nodes = Sites(extents.mesh, np.arange(len(extents.mesh.points)))
        columns = {name: nodes.coordinate(name) for name in self.names}
        # Longitudes are counted from 0 to 360 where a cell lies on the antimeridian.
        is_turned = "lon" in columns and np.ptp(columns["lon"][extents.mesh.cells], axis=1).max() > 180
        coordinates = np.hstack([each % 360 if is_turned and name == "lon" else each for name, each in columns.items()])

        def read(reader: Reader, points: Array) -> Array:
            return reader(self._named(is_turned, points))

        found = [each for source in self.sources if (each := source(nodes))]
        pieces = cut(extents, coordinates, [Signal(partial(read, each), **kind) for each, kind in found])
        if pieces is not None and self._density:
            sites = Sites.over(extents).take(pieces.sites)
            density = self._density(sites, **self._named(is_turned, pieces.points))[:, 0].clip(EMPTY)
            # Hosts meet most of an edge's resistance where they are few.
            weights = pieces.shares * density ** (-1 if sites.in_series else 1)
            # A rate need have no value where nobody lives.
            kept = (density > EMPTY) | (np.bincount(pieces.sites, density > EMPTY)[pieces.sites] == 0)
            owners, weights = pieces.sites[kept], weights[kept]
            pieces = Pieces(owners, weights / np.bincount(owners, weights)[owners], pieces.points[kept])
        return pieces, is_turned

    def _named(self, is_turned: bool, points: Array) -> dict[str, Array]:
        named = {name: points[:, k, None] for k, name in enumerate(self.names)}
        return named | {"lon": (named["lon"] + 180) % 360 - 180} if is_turned else named


def joined(
    switches: Sequence[Switches | None], names: Sequence[str], density: Density | None, more: Sequence[Source] = ()
) -> Switches:
    """Pieces on which none of them jumps, with at least the coordinates among `names`."""
    each_once = [each for each in dict.fromkeys(switches) if each]
    names = [name for name in COORDINATES if name in names or any(name in each.names for each in each_once)]
    if len(each_once) == 1 and each_once[0].names == names and each_once[0]._density == density and not more:
        return each_once[0]
    return Switches(
        names, list(dict.fromkeys([*(source for each in each_once for source in each.sources), *more])), density
    )


def stepped(reader: Reader, is_edge: bool = True) -> Source:
    return lambda nodes: (reader, {"is_edge": is_edge})


def of_expression(text: str, names: Sequence[str], data: Data) -> Switches | None:
    """Those that depend on the place alone. A test for equality holds on no area, so it stays with its node."""
    constants = {name: datum for name in names if isinstance(datum := data.get(name), float)}
    found: dict[str, bool] = {}
    for test, is_edge in _tests(_parse(text, names), {*COORDINATES, *constants}, set(names)):
        found[test] = is_edge or found.get(test, False)
    read = {name for test in found for name in Expression(test, declared=names).names}
    used = tuple((name, value) for name, value in constants.items() if name in read)
    return _shared(tuple(found.items()), used, tuple(n for n in COORDINATES if n in names)) if found else None


@lru_cache(128)
def _shared(
    tests: tuple[tuple[str, bool], ...], constants: tuple[tuple[str, float], ...], names: tuple[str, ...]
) -> Switches:
    """Rates with the same edges share their pieces, as do the models of a study that does not move the edges."""

    def read(test: Expression, at: Mapping[str, Array]) -> Array:
        return test(dict(constants, **at))

    def source(test: str, is_edge: bool, nodes: Sites) -> tuple[Reader, dict[str, Any]] | None:
        reader = partial(read, Expression(test, declared=dict(constants)))
        is_closed = isinstance(_parse(test, dict(constants)), ast.Compare) and "=" in test
        return None if is_closed and _holds_on_no_area(reader, names, nodes) else (reader, {"is_edge": is_edge})

    return Switches(names, [partial(source, *each) for each in tests])


def _holds_on_no_area(test: Reader, names: Sequence[str], nodes: Sites) -> bool:
    """As `x <= 0` at the end of an interval. It can only mean those nodes, so it stays with them."""
    at_nodes = {name: nodes.coordinate(name)[:, 0] for name in names}
    holds = np.broadcast_to(test(at_nodes), len(nodes)) > 0
    cells = nodes.mesh.cells[holds[nodes.mesh.cells].any(axis=1)]
    corners = {name: each[cells] for name, each in at_nodes.items()}
    inside = {name: each + 1e-6 * (each.mean(axis=1, keepdims=True) - each) for name, each in corners.items()}
    return bool(len(cells)) and not np.any(test(inside))


def _tests(tree: ast.AST, of_place: set[str], names: set[str], within: bool = False) -> Iterator[tuple[str, bool]]:
    """Inner ones first, each with whether it is an edge. `within` an edge's test, turning points count too."""

    def is_of_place(*parts: ast.AST) -> bool:
        read = {each.id for part in parts for each in ast.walk(part) if isinstance(each, ast.Name)} & names
        calls = {
            getattr(each.func, "id", "") for part in parts for each in ast.walk(part) if isinstance(each, ast.Call)
        }
        return read <= of_place and bool(read & set(COORDINATES)) and calls <= FUNCTIONS.keys()

    edges: list[ast.expr] = []
    turns: Sequence[ast.expr] = []
    match tree:
        case ast.Compare(first, signs, others):
            pairs = zip([first, *others], signs, others, strict=False)
            edges = [ast.Compare(a, [sign], [b]) for a, sign, b in pairs if not isinstance(sign, ast.Eq | ast.NotEq)]
        case ast.Call(ast.Name(name)) if name in STEP_FUNCTIONS:
            edges = [tree]
        case ast.BinOp(left, ast.Mod() | ast.FloorDiv(), right) | ast.Call(ast.Name("mod"), [left, right]):
            edges = [ast.BinOp(left, ast.FloorDiv(), right)]
        case ast.Call(ast.Name("abs" | "hypot"), arguments):
            turns = arguments
        case ast.BinOp(base, ast.Pow(), _):
            turns = [base]
        case ast.Call(ast.Name("min" | "minimum" | "max" | "maximum"), arguments):
            turns = [ast.BinOp(a, ast.Sub(), b) for a, b in pairwise(arguments)]
    edges = [each for each in edges if is_of_place(each)]
    for part in ast.iter_child_nodes(tree):
        yield from _tests(part, of_place, names, within or bool(edges))
    yield from ((f"({ast.unparse(each)}) > 0", False) for each in turns if within and is_of_place(each))
    yield from ((ast.unparse(each), True) for each in edges)


def of_function(given: Any, function: Reader, names: Sequence[str], data: Data) -> Switches:
    """Its jumps are told from its values, at several settings of its other arguments."""
    constants = {name: datum for name in names if isinstance(datum := data.get(name), float)}
    others = [name for name in names if name not in (*COORDINATES, *constants)]
    numbers = [*constants.values(), *getattr(getattr(given, "__code__", None), "co_consts", ())]
    numbers = [each * (1 + 1e-6) for each in numbers if isinstance(each, int | float) and 0 < each < math.inf]
    place = [name for name in COORDINATES if name in names]

    def source(nodes: Sites) -> tuple[Reader, dict[str, Any]] | None:
        some = {name: nodes.coordinate(name)[:: 1 + len(nodes) // 50] for name in place}
        # It may refuse the wider settings, as a table does an age that it lacks.
        for values in ([*HELD, *numbers[:MOST_NUMBERS]], HELD[:3]) if others else ([0.0],):
            held: dict[str, Any] = dict(constants)
            for turn, name in enumerate(others):
                datum = data.get(name)
                own = np.resize(np.unique(datum.on(nodes))[::-1], len(values)) if isinstance(datum, Map) else values
                held[name] = np.roll(own, 3 * turn)[None]

            def read(at: Mapping[str, Array], held: dict[str, Any] = held) -> Array:
                return np.asarray(function({**held, **at}), float)

            if _is_of_its_arguments(read, some, len(values)):
                return read, {"is_stepped": False, "width": len(values)}
        return None

    return Switches(place, [source])


def _is_of_its_arguments(read: Reader, some: Mapping[str, Array], width: int) -> bool:
    """One that draws at random, or gives a stored value for each node, has no values between the nodes."""
    try:
        twice = {name: np.vstack([each, each]) for name, each in some.items()}
        first, second = np.split(np.broadcast_to(read(twice), (len(next(iter(twice.values()))), width)), 2)
    except Exception:  # A user's function may fail in any way, which is reported where it is used.
        return False
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
