"""Formulas as graphs of operations, which can be built by plain arithmetic, differentiated, and then compiled."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fem_epi.core.arrays import ratio

# What each operation means. The compiled loop has the same ones, by the same names.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "where")},
    "ratio": ratio,
    "less": lambda left, right: 1.0 * np.less(left, right),
    "equal": lambda left, right: 1.0 * np.equal(left, right),
}

_made: "WeakValueDictionary[Any, Formula]" = WeakValueDictionary()


class Formula:
    """An `operation` on `arguments`. Equal formulas are one object, so nothing is worked out twice.

    `detail` is the value of a "number", the name of a "symbol", the `Coefficient` of a "known" function of time, age
    and place, or the Python function of a "call". `symbols` are those it reads, and `variables` those of t, a and x.
    """

    def __init__(self, operation: str, arguments: tuple["Formula", ...], detail: Any) -> None:
        self.operation, self.arguments, self.detail = operation, arguments, detail
        self.symbols: frozenset[Any] = frozenset([detail] if operation == "symbol" else ())
        self.variables: frozenset[str] = detail.variables if operation == "known" else frozenset()
        for each in arguments:
            self.symbols, self.variables = self.symbols | each.symbols, self.variables | each.variables

    @property
    def value(self) -> float | None:
        """If it is a number."""
        return self.detail if self.operation == "number" else None

    def __add__(self, other: "Term") -> "Formula":
        return apply("add", self, other)

    def __sub__(self, other: "Term") -> "Formula":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Formula":
        return apply("subtract", other, self)

    def __mul__(self, other: "Term") -> "Formula":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Term") -> "Formula":
        """0 where there is nothing to divide by."""
        return apply("ratio", self, other)

    def __neg__(self) -> "Formula":
        return 0.0 - self

    __radd__, __rmul__ = __add__, __mul__


Term = Formula | float


def node(operation: str, *arguments: Formula, detail: Any = None) -> Formula:
    return _made.setdefault((operation, arguments, detail), Formula(operation, arguments, detail))


def number(value: Term) -> Formula:
    return value if isinstance(value, Formula) else node("number", detail=float(value))


def symbol(name: Any) -> Formula:
    """An input, under any hashable name."""
    return node("symbol", detail=name)


def total(terms: Iterable[Term]) -> Formula:
    return number(sum(terms))


def apply(operation: str, *terms: Term) -> Formula:
    """The operation, with what is plain about numbers, zeros and ones already done."""
    arguments = [number(term) for term in terms]
    values = [each.value for each in arguments]
    if None not in values and operation in OPERATIONS:
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[operation](*np.array(values))))
    match operation, values:
        case ("add", [0, _]) | ("multiply", [1, _]):
            return arguments[1]
        case ("add" | "subtract", [_, 0]) | ("multiply" | "divide" | "ratio" | "power", [_, 1]):
            return arguments[0]
        case ("multiply" | "divide" | "ratio", [0, _]) | ("multiply" | "ratio", [_, 0]):
            return number(0)
        case "power", [_, 2]:
            return arguments[0] * arguments[0]
        case "where", [test, _, _] if test is not None or arguments[1] is arguments[2]:
            return arguments[1 if test else 2]
    return node(operation, *arguments)


def call(function: Callable[..., Any], *arguments: Formula) -> Formula:
    """A function of arrays that only Python can work out."""
    return node("call", *arguments, detail=function)


def in_order(formulas: Iterable[Formula], is_leaf: Callable[[Formula], bool] = lambda each: False) -> list[Formula]:
    """All that they are made of, each after its arguments."""
    ordered: dict[Formula, None] = {}
    pending = list(formulas)[::-1]
    while pending:
        last = pending[-1]
        missing = [] if is_leaf(last) else [each for each in last.arguments if each not in ordered]
        if missing:
            pending += missing[::-1]
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def substitute(formulas: Iterable[Formula], changes: Mapping[Formula, Term]) -> list[Formula]:
    formulas, new = list(formulas), {old: number(each) for old, each in changes.items()}
    for each in in_order(formulas, changes.__contains__):
        if each not in new and any(argument in new for argument in each.arguments):
            arguments = [new.get(argument, argument) for argument in each.arguments]
            new[each] = call(each.detail, *arguments) if each.detail else apply(each.operation, *arguments)
    return [new.get(each, each) for each in formulas]


def evaluate(formula: Formula, leaf: Callable[[Formula], Any]) -> Any:
    """By NumPy. `leaf` gives the value of each symbol and each known function."""
    values: dict[Formula, Any] = {}
    with np.errstate(all="ignore"):
        for each in in_order([formula]):
            if each.arguments:
                values[each] = (each.detail or OPERATIONS[each.operation])(*map(values.get, each.arguments))
            else:
                values[each] = leaf(each) if each.value is None else np.float64(each.value)
    return values[formula]


def degree(formula: Formula, is_scaled: Callable[[Any], int]) -> float:
    """The power with which it follows a factor, given that of each symbol by its name. NaN if there is none."""
    degrees: dict[Formula, float] = {}
    for each in in_order([formula]):
        parts = [degrees[argument] for argument in each.arguments]
        if each.operation == "symbol":
            degrees[each] = is_scaled(each.detail) * 1
        elif each.operation == "multiply":
            degrees[each] = parts[0] + parts[1]
        elif each.operation in ("ratio", "divide"):
            degrees[each] = parts[0] - parts[1]
        elif each.operation in ("add", "subtract", "minimum", "maximum") and parts[0] == parts[1]:
            degrees[each] = parts[0]
        else:
            degrees[each] = np.nan if any(parts) else 0
    return degrees[formula]
