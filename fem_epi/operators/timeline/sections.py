"""A rate along one of its variables, age or time, with all the others held at a few values."""

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import copy
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import _parse
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.tables.age_table import AgeTable

SAMPLED_SITES = 12
# Irrational, so that no sample lands on a jump at a round number.
OFFSET = 0.381966
# Values for a rate's other variables, from a newborn's age to an old host's.
OTHER_VALUES = np.geomspace(0.047, 61.3, 10)
AGES = ("a", "b")
NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")

Answer = TypeVar("Answer")


class Section:
    """Gives the rate as (settings of all else, points in `(0, end)`). `others` may give the values to hold."""

    def __init__(
        self,
        rate: Coefficient,
        variable: str,
        end: float,
        sites: Sites | None,
        others: Mapping[str, Any] | None = None,
        most_sites: int = SAMPLED_SITES,
    ) -> None:
        if sites is not None and len(sites) > most_sites and rate.depends_on("x"):
            chosen = np.random.default_rng(0).choice(len(sites), most_sites, replace=False)
            sites = Sites(sites.mesh, sites.corners[chosen])
        self.rate, self.variable, self.end, self.sites = rate, variable, end, sites if rate.depends_on("x") else None
        self.others, self._held = others or {}, {}
        for turn, name in enumerate(sorted(rate.variables - {"x", variable})):
            values = OTHER_VALUES
            if name in AGES and variable in AGES:
                values = end * (np.arange(len(values)) + OFFSET) / len(values)
            elif name in AGES and len(edges := band_edges(rate)):
                values = edges[np.linspace(0, max(len(edges) - 2, 0), len(values)).astype(int)]
            values = self.others.get(name, values)
            self._held[name] = np.roll(np.resize(values, len(OTHER_VALUES)), 3 * turn)[:, None, None]

    def __call__(self, points: Array) -> Array:
        values = self.rate.unchecked(self.sites, **self._held, **{self.variable: points[None, None, :]})
        values = np.broadcast_to(values, (*values.shape[:-1], len(points))).reshape(-1, len(points))
        return np.nan_to_num(values, posinf=0, neginf=0)

    def with_data_held(self, names: Iterable[str]) -> "Section":
        """With those of its data that follow time held at a few values, so that the rest can be searched."""
        held, data = copy(self), self.rate.timed_data
        times = self.end * (np.arange(len(OTHER_VALUES))[:, None, None] + OFFSET) / len(OTHER_VALUES)
        held._held = self._held | {name: data[name].at(times, self.sites) for name in names}
        return held

    @property
    def data_edges(self) -> Array:
        """Where its data that follow time jump or have a kink. These are known, and need no search."""
        data = self.rate.timed_data.values() if self.variable == "t" else ()
        return np.concatenate([[], *(each.axis.edges_before(self.end) for each in data)])

    @property
    def identity(self) -> tuple[Any, ...]:
        """Sections of one rate that agree in this have the same values."""
        places = None if self.sites is None else (len(self.sites.mesh.points), self.sites.points.tobytes())
        return self.variable, self.end, places, *(each.tobytes() for each in self._held.values())

    @property
    def named_numbers(self) -> list[float]:
        """Those that stand in the rate's text or function, its constants, and the edges of its tables' bands."""
        given, data = self.rate.given, self.rate.data.values()
        named = [*band_edges(self.rate), *(datum for datum in data if isinstance(datum, float))]
        if isinstance(given, str):
            return [*named, *map(float, NUMBER.findall(given))]
        constants = [*getattr(getattr(given, "__code__", None), "co_consts", ()), *_captured(given)]
        return [*named, *(float(each) for each in constants if isinstance(each, int | float) and abs(each) < 1e300)]

    def factors(self) -> list["Section"]:
        """The largest parts of an expression in several variables that follow this one alone.

        They show what the held values may hide, such as a campaign in one small district.
        """
        if len(self.rate.variables) < 2:
            return []
        parts = (self._part(node) for node in self._largest(self._tree()) if not isinstance(node, ast.Name))
        return [part for part in parts if part]

    def switches(self) -> list["Section"]:
        """For an expression, functions that jump wherever a part of it changes its sign or wraps round, inner first.

        A window or a bump, however narrow, lies at such a place: `exp(-((a - 15/12)/0.01)^2)` where `a - 15/12` is 0.
        """
        tests: list[ast.expr] = []
        for node in (each for top in self._largest(self._tree()) for each in reversed(list(ast.walk(top)))):
            match node:
                case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                    tests.append(ast.Compare(node, [ast.Gt()], [ast.Constant(0)]))
                case ast.BinOp(_, ast.Mod() | ast.FloorDiv(), _) | ast.Call(
                    ast.Name("mod" | "floor" | "ceil" | "round")
                ):
                    tests.append(node)
                case ast.Compare(first, _, others):
                    pairs = zip((first, *others), others, strict=False)
                    tests += [ast.Compare(left, [ast.Gt()], [right]) for left, right in pairs]
        distinct = {ast.unparse(each): each for each in tests}
        return [part for part in map(self._part, distinct.values()) if part]

    def _tree(self) -> ast.AST | None:
        given = self.rate.given
        return _parse(given) if isinstance(given, str) and given not in self.rate.variables else None

    def _largest(self, node: ast.AST | None) -> Iterator[ast.expr]:
        if node is None:
            return
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)} & set(self.rate.names)
        varying = {name for name in names if not isinstance(self.rate.data.get(name), float)}
        if varying == {self.variable} and isinstance(node, ast.expr):
            yield node
        elif self.variable in varying:
            for child in ast.iter_child_nodes(node):
                yield from self._largest(child)

    def _part(self, node: ast.expr) -> "Section | None":
        if not any(isinstance(each, ast.Name) and each.id == self.variable for each in ast.walk(node)):
            return None
        try:
            part = Coefficient(ast.unparse(node), self.rate.key, [self.variable], self.rate.data, (-np.inf, np.inf))
        except InputError:
            return None
        return Section(part, self.variable, self.end, None)


def sections(
    rate: Coefficient, variable: str, end: float, sites: Sites | None, others: Mapping[str, Any]
) -> list[Section]:
    """None if the rate does not follow the variable. With `a`, the other host's age `b` counts too."""
    names = AGES if variable == "a" else (variable,)
    return [Section(rate, name, end, sites, others) for name in names if rate.depends_on(name)]


def band_edges(rate: Coefficient) -> Array:
    """The ends of the bands of every table that the rate reads."""
    tables = [datum for datum in rate.data.values() if isinstance(datum, AgeTable)]
    return np.unique(np.concatenate([[], *(bands.edges for table in tables for bands in table.axes)]))


def remembered(search: Callable[..., Answer]) -> Callable[..., Answer]:
    """For a function of a section and some numbers, which the runs of an error estimate would all ask again.

    A rate that is a Python function may have changed meanwhile, so it is asked afresh.
    """
    answers: WeakKeyDictionary[Coefficient, dict[Any, Answer]] = WeakKeyDictionary()

    @wraps(search)
    def recall(section: Section, *numbers: float) -> Answer:
        if callable(section.rate.given) and not isinstance(section.rate.given, AgeTable):
            return search(section, *numbers)
        known, key = answers.setdefault(section.rate, {}), (*section.identity, *numbers)
        if key not in known:
            known[key] = search(section, *numbers)
        return known[key]

    return recall


def _captured(function: Any) -> list[Any]:
    """The values that a function takes from its surroundings."""
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    values = [*(getattr(function, "__defaults__", None) or ()), *(function.__globals__.get(name) for name in names)]
    for cell in getattr(function, "__closure__", None) or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue  # It is not bound yet.
    return values
