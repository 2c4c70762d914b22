"""A rate, given as a number, an expression, a Python function or a datum, and checked wherever it is evaluated."""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.expressions.expression import Expression, comparisons, constant
from fem_epi.data.expressions.spelling import as_declared, named_in
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import COORDINATES, Sites
from fem_epi.data.named import Data, parse_datum
from fem_epi.data.rates.switches import Switches, joined, of_expression, of_function
from fem_epi.data.tables.age_table import AgeTable, where_covered
from fem_epi.data.tables.bands import Uncovered
from fem_epi.data.timed.axis import Timed

OWN_ENTRY = "this datum"
PROBABILITY = re.compile(r"(.* )?n?q\(?x(,n)?\)?( #\d+)?", re.IGNORECASE)


class Coefficient:
    """`variables` are those it depends on, of those `allowed`. Every dependence on place counts as `x`.

    Values must be finite and lie in `limits`. Where it jumps within what a site stands for, it gives its mean there.
    A rate for each host is averaged over the `hosts`, if `for_each_host` has given it their density.
    """

    def __init__(
        self, given: Any, key: str, allowed: Iterable[str], data: Data, limits: tuple[float, float] = (0, math.inf)
    ) -> None:
        self.given, self.key, self._limits, self._data = given, key, limits, dict(data)
        self.hosts: Coefficient | None = None
        self.local: frozenset[str] = frozenset()
        # The variables that the user knows by another name.
        self.spoken: Mapping[str, str] = {}
        allowed = list(allowed)
        with blame(key):
            self.names, self._function = self._interpret(given, allowed)
            self.variables = frozenset(variable for name in self.names for variable in self._needs(name, allowed))
        for name in self.names:
            if isinstance(datum := self._data.get(name), Map):
                datum.compared_by(comparisons(given, name))
        self.constant: float | None = None if self.variables else self().item()

    def __repr__(self) -> str:
        return f"Coefficient({self.key}, of {sorted(self.variables)})"

    @property
    def data(self) -> Data:
        """The named data that it reads."""
        called = named_in(self.given, self._data) if isinstance(self.given, str) else ()
        return {name: datum for name, datum in self._data.items() if name in self.names or name in called}

    @property
    def entry(self) -> Any:
        """The table or map, if it was given as an entry of its own, like those of `[data]`."""
        return self._data.get(OWN_ENTRY)

    @cached_property
    def timed_data(self) -> dict[str, Timed]:
        """Those of its data that follow time."""
        return {name: datum for name in self.names if isinstance(datum := self._data.get(name), Timed)}

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether it follows time through its data alone, and is constant or straight between their edges."""
        data = self.timed_data.values()
        is_bare = isinstance(self.given, Mapping) or (isinstance(self.given, str) and self.given in self.timed_data)
        return bool(data) and "t" not in self.names and (is_bare or all(each.axis.is_stepwise for each in data))

    def notes(self) -> list[str]:
        """Warnings about the data that it reads, as far as they have been used."""
        data = list(self.data.values())
        notes = [note for datum in data if isinstance(datum, AgeTable) for note in datum.notes]
        notes += [note for datum in data if isinstance(datum, Map | Timed) for note in datum.notes()]
        as_it_is = isinstance(self.given, Mapping | AgeTable) or (
            isinstance(self.given, str) and self.given in self._data
        )
        if as_it_is and isinstance(data[0], AgeTable) and PROBABILITY.fullmatch(data[0].column or ""):
            notes.append(
                f"{self.key} takes the column {data[0].column!r} as a rate, but in a life table that is the "
                "probability of dying within a band; use the column of death rates, mx"
            )
        return sorted(notes)

    def as_constant(self, value: float) -> "Coefficient":
        """That number, as a rate with the same key and limits, for the same hosts."""
        rate = Coefficient(value, self.key, "", {}, self._limits)
        rate.hosts = self.hosts
        return rate

    def depends_on(self, variable: str) -> bool:
        return variable in self.variables

    def __call__(self, sites: Sites | None = None, **at: Any) -> Array:
        """An array that broadcasts against the arguments, with at least two axes; the sites run down the first."""
        with blame(self.key):
            return self._checked(self._means(sites, at, checked=True), sites, at)

    def unchecked(self, sites: Sites | None = None, **at: Any) -> Array:
        return self._means(sites, at, checked=False)

    def of(self, values: Mapping[str, Any]) -> Any:
        """Unchecked, from the values of all its `names`."""
        return self._function(values)

    def at_points(self, sites: Sites | None = None, /, **at: Any) -> Array:
        """Unchecked, and without means."""
        return where_covered(lambda: self._evaluate(sites, at))

    @cached_property
    def switches(self) -> Switches | None:
        """None if it plainly has no jump in space."""
        if not set(self.names) & set(COORDINATES):
            return None
        if isinstance(self.given, str):
            own = of_expression(self.given, self.names, self._data)
        else:
            own = of_function(self.given, self._function, self.names, self._data)
        return joined([own, self.hosts.switches], self.names, self.hosts.at_points) if self.hosts else own

    def _checked(self, values: Array, sites: Sites | None, at: Mapping[str, Any]) -> Array:
        low, high = self._limits
        if values.size and not (low <= values.min() and values.max() <= min(high, 1e300)):
            raise InputError(self._fault(values, sites, at))
        return values

    def _means(self, sites: Sites | None, at: Mapping[str, Any], checked: bool) -> Array:
        values = self.at_points(sites, **at)
        if sites is None or not self.switches or not (found := self.switches.pieces(sites)):
            return values
        pieces, coordinates = found
        by_site = {
            name: each for name, each in at.items() if np.ndim(each) > 1 and np.shape(each)[-2] == len(sites) > 1
        }
        there = {**at, **{name: each[..., pieces.sites, :] for name, each in by_site.items()}, **coordinates}
        parts = self.at_points(owners := sites.take(pieces.sites), **there)
        parts = self._checked(parts, owners, there) if checked else parts
        *before, _, last = np.broadcast_shapes((*values.shape[:-2], 1, values.shape[-1]), parts.shape)
        values = np.array(np.broadcast_to(values, (*before, len(sites), last)))
        parts = np.broadcast_to(parts, (*before, len(pieces.sites), last))
        values[..., np.unique(pieces.sites), :] = pieces.means(parts, sites.in_series)
        return values

    def _evaluate(self, sites: Sites | None, at: Mapping[str, Any]) -> Array:
        arguments = {name: self._argument(name, sites, at) for name in self.names}
        values = np.asarray(self._function(arguments))
        shape = np.broadcast_shapes((1, 1), *map(np.shape, arguments.values()))
        fits = values.ndim <= len(shape) and all(
            n in (1, m) for n, m in zip(values.shape[::-1], shape[::-1], strict=False)
        )
        if values.dtype.kind not in "fiub" or not fits:
            raise InputError(
                f"the function gave {values.dtype} of shape {values.shape}; return one real number for each entry "
                "of its arguments, which are arrays that broadcast"
            )
        return values.astype(float, copy=False).reshape((1,) * (len(shape) - values.ndim) + values.shape)

    def bound(self, sites: Sites | None) -> Callable[[Mapping[str, Any]], Any]:
        """For inner loops: a function of the other variables, with flat arrays over the sites, and no checks."""
        free = [name for name in self.names if name in self.variables and name != "x"]
        timed = self.timed_data
        with blame(self.key):
            known = {name: self._argument(name, sites, {}) for name in self.names if name not in (*free, *timed)}
        known = {name: np.ravel(value) if np.ndim(value) else value for name, value in known.items()}

        def with_timed_data(values: Mapping[str, Any]) -> Any:
            now = {name: self._argument(name, sites, {"t": values["t"]}) for name in timed}
            flat = {name: np.ravel(each) if timed[name].follows_place else each for name, each in now.items()}
            return self._function({**values, **known, **flat})

        if timed:
            return with_timed_data
        return (lambda values: self._function({**values, **known})) if known else self._function

    def _interpret(self, given: Any, allowed: list[str]) -> tuple[list[str], Callable[[Mapping[str, Any]], Any]]:
        if isinstance(given, str):
            if given in allowed and given != "x":
                return [given], itemgetter(given)
            tables = {
                name: (datum, len(datum.axes)) for name, datum in self._data.items() if isinstance(datum, AgeTable)
            }
            expression = Expression(given, tables, self._known(allowed))
            return sorted(expression.names), expression
        if isinstance(given, Mapping | AgeTable | Map):
            self._data[OWN_ENTRY] = given if isinstance(given, Map) else parse_datum(given, self.key)
            return [OWN_ENTRY], itemgetter(OWN_ENTRY)
        if callable(given):
            return _by_argument_names(given, self._known(allowed))
        number = constant(given)
        return [], lambda values: number

    def _known(self, allowed: list[str]) -> list[str]:
        return list(dict.fromkeys([*allowed, *(COORDINATES if "x" in allowed else ()), *self._data]))

    def _needs(self, name: str, allowed: list[str]) -> list[str]:
        datum = self._data.get(name)
        if isinstance(datum, AgeTable):
            needs = ["a", "b"][: len(datum.axes)]
        elif isinstance(datum, Timed):
            needs = ["t", "x"][: 1 + datum.follows_place]
        elif name in COORDINATES or isinstance(datum, Map):
            needs = ["x"]
        elif name in allowed or name in ("t", "a", "b"):
            needs = [name]
        elif datum is None:
            raise InputError(f"unknown name {name!r}; {suggest(name, self._known(allowed))}")
        else:
            needs = []
        for variable in needs:
            if variable not in allowed:
                through = "" if name == variable else f" (through {name})"
                may = ", ".join("place" if each == "x" else each for each in allowed) or "nothing"
                raise InputError(f"cannot depend on {variable}{through}; it may depend on {may}")
        return needs

    def _argument(self, name: str, sites: Sites | None, at: Mapping[str, Any]) -> Any:
        datum = self._data.get(name)
        if name in at:
            return at[name]
        if isinstance(datum, float):
            return datum
        if isinstance(datum, AgeTable):
            return datum(*(at[age] for age in "ab"[: len(datum.axes)]))
        if isinstance(datum, Timed) and (sites is not None or not datum.follows_place):
            return datum.at(at["t"], sites)
        if sites is None:
            raise InputError("varies in space, which this task does not allow; give a value that does not, or evolve")
        return datum.on(sites) if isinstance(datum, Map) else sites.coordinate(name)

    def _fault(self, values: Array, sites: Sites | None, at: Mapping[str, Any]) -> str:
        low, high = self._limits
        where = {name: value for name, value in at.items() if name in self.variables}
        if sites is not None and "x" in self.variables:
            shown = [name for name in COORDINATES if name in self.names or name in "xy"[: sites.mesh.dimension]]
            where |= {name: at.get(name, sites.coordinate(name)) for name in shown}
        values, *grids = np.broadcast_arrays(values, *where.values())
        first = np.unravel_index(
            np.argmin(np.isfinite(values) & (low <= values) & (values <= min(high, 1e300))), values.shape
        )
        names = [self.spoken.get(name, name) for name in where]
        place = ", ".join(f"{name} = {grid[first]:.6g}" for name, grid in zip(names, grids, strict=True))
        value = values[first]
        cause = "negative" if value < 0 else "too large" if np.isfinite(value) else "not finite"
        rule = f"lie in [{low:g}, {high:g}]" if high < math.inf else "be finite" + " and not negative" * (low == 0)
        return f"is {cause} ({value:.6g}){' at ' + place if place else ''}; it must {rule} everywhere"


def _by_argument_names(function: Any, known: list[str]) -> tuple[list[str], Callable[[Mapping[str, Any]], Any]]:
    try:
        parameters = [] if isinstance(function, np.ufunc) else list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = [each for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    arguments = {as_declared(each.name, known): each for each in named}
    names = [name for name, each in arguments.items() if name in known or each.default is each.empty]
    # A kernel or an incidence has one variable, whatever its function calls it.
    sole = known[:1] in (["u"], ["r"]) and len(names) <= 1 and not set(names) & set(known)
    if not sole and not names and (parameters or isinstance(function, np.ufunc)) and not named:
        raise InputError(f"the function's arguments have no names; wrap it, as in lambda {known[0]}: f({known[0]})")
    in_order = sole or any(each.kind is each.POSITIONAL_ONLY for each in named)
    keywords = [arguments[name].name for name in names]
    names = known[:1] if sole else names

    def at_once(*values: Any) -> Any:
        return function(*values) if in_order else function(**dict(zip(keywords, values, strict=True)))

    def call(arguments: Mapping[str, Any]) -> Any:
        values = [arguments[name] for name in names]
        try:
            with np.errstate(all="ignore"):
                try:
                    return at_once(*values)
                except Uncovered:
                    raise
                except (TypeError, ValueError):
                    # It was written for plain numbers, with `if` or `math`.
                    return np.vectorize(at_once, otypes=[float])(*values)
        except Uncovered:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            raise InputError(f"the function failed ({type(error).__name__}: {error}); check it") from error

    return names, call
