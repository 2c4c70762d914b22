"""From a rate as the user gave it to a formula in the state."""

import ast
import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame
from fem_epi.data.expressions.expression import FUNCTIONS, OPERATORS, _parse, constant
from fem_epi.data.expressions.formula import (
    OPERATIONS,
    Formula,
    apply,
    call,
    degree,
    evaluate,
    node,
    number,
    substitute,
    symbol,
)
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import Crowding, Inhabited
from fem_epi.data.rates.mixing import call_over_cells, over_cells

ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
ANY_VALUE = (-math.inf, math.inf)
# No compartment can have such a name.
CROWDING = ("crowding",)


def as_formula(coefficient: Coefficient, names: Mapping[str, Formula]) -> Formula:
    """`names` has the formula for each of its variables besides t, a and place. Dividing by one that is 0 gives 0.

    Where it jumps in space, the formula gives its mean over each node's cell.
    """
    hosts, formula = coefficient.hosts, _translated(coefficient, names)
    is_births = isinstance(hosts, Inhabited)
    if hosts and coefficient.local:
        factor = symbol(CROWDING)
        scaled = _translated(coefficient, {**names, **{name: names[name] * factor for name in coefficient.local}})
        # A rate that reads only shares is the same on both sides of a jump in the density. Mass action is not.
        if degree(scaled, lambda name: name == CROWDING) == is_births and not (is_births and coefficient.switches):
            return over_cells(formula)
        (formula,) = substitute([scaled], {factor: _known(Crowding(hosts))})
    return over_cells(formula) * _known(hosts) if hosts and is_births else over_cells(formula)


def _translated(coefficient: Coefficient, names: Mapping[str, Formula]) -> Formula:
    reads_names = any(name in names for name in coefficient.names)
    if not reads_names and (len(coefficient.variables) < 2 or not isinstance(coefficient.given, str)):
        return _known(coefficient)
    translator = _Translator(coefficient, names)
    if isinstance(coefficient.given, str):
        text, declared = coefficient.given, [*coefficient.names, *coefficient.data]
        return names[text] if text in names else translator(_parse(text, declared))

    def function(*values: Any) -> Any:
        with blame(coefficient.key):
            return coefficient.unchecked(None, **dict(zip(coefficient.names, values, strict=True)))

    arguments, switches = [translator(ast.Name(name)) for name in coefficient.names], coefficient.switches
    return call_over_cells(function, arguments, switches) if switches else call(function, *arguments)


def _known(coefficient: Coefficient) -> Formula:
    return node("known", detail=coefficient) if coefficient.constant is None else number(coefficient.constant)


class _Translator:
    """Each part that depends on time alone, on age alone or on place alone stays whole, as a known function."""

    def __init__(self, whole: Coefficient, names: Mapping[str, Formula]) -> None:
        self._whole, self._names = whole, names
        self._allowed = [name for name in whole.variables if name not in names]
        self._reads: dict[ast.AST, bool] = {}

    def __call__(self, tree: ast.expr) -> Formula:
        if isinstance(tree, ast.Constant) and abs(tree.value) < 1e308:  # type: ignore[arg-type]
            return number(tree.value)  # type: ignore[arg-type]
        if not self._reads_names(tree):
            try:
                part = Coefficient(ast.unparse(tree), self._whole.key, self._allowed, self._whole.data, ANY_VALUE)
            except InputError:
                # Only an infinite number is refused here, and it may stand in a `min` or a comparison.
                return number(constant(ast.unparse(tree), self._whole.data))
            part.hosts = self._whole.hosts
            if len(part.variables) < 2 or isinstance(tree, ast.Name):
                return _known(part)
        return self._taken_apart(tree)

    def _reads_names(self, tree: ast.AST) -> bool:
        if tree not in self._reads:
            parts = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
            self._reads[tree] = (
                tree.id in self._names if isinstance(tree, ast.Name) else any(map(self._reads_names, parts))
            )
        return self._reads[tree]

    def _taken_apart(self, tree: ast.expr) -> Formula:
        match tree:
            case ast.Name(name):
                return self._names[name]
            # These two keep their digits for a small argument, as the tail of a front needs.
            case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name("exp"), [power], [])):
                return -apply("expm1", self(power))
            case ast.Call(ast.Name("log"), [ast.BinOp(ast.Constant(1), ast.Add(), small)], []):
                return apply("log1p", self(small))
            case ast.BinOp(left, ast.Div(), right):
                return apply("ratio" if (below := self(right)).symbols else "divide", self(left), below)
            case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
                return apply(ARITHMETIC[type(operator)], self(left), self(right))
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return call(OPERATORS[type(operator)], self(left), self(right))
            case ast.BinOp(left, operator, right):
                return self._joined(isinstance(operator, ast.BitAnd), [left, right])
            case ast.BoolOp(word, operands):
                return self._joined(isinstance(word, ast.And), operands)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self(operand) if isinstance(sign, ast.USub) else self(operand)
            case ast.UnaryOp(_, operand):
                return apply("equal", self(operand), 0)
            case ast.Compare(first, signs, others):
                sides = [self(each) for each in (first, *others)]
                return reduce(Formula.__mul__, map(_compared, signs, sides, sides[1:]))
            case ast.IfExp(test, body, otherwise):
                return apply("where", self(test), self(body), self(otherwise))
            case ast.Call(ast.Name(name), arguments, []):
                return self._function(name, [self(each) for each in arguments])
        raise AssertionError("the expression was checked when its coefficient was made")

    def _joined(self, needs_all: bool, operands: list[ast.expr]) -> Formula:
        failed = [apply("equal", self(each), 0) for each in operands]
        return (
            reduce(Formula.__mul__, (1 - each for each in failed)) if needs_all else 1 - reduce(Formula.__mul__, failed)
        )

    def _function(self, name: str, arguments: list[Formula]) -> Formula:
        if name in ("min", "minimum", "max", "maximum"):
            return reduce(lambda left, right: apply(name[:3] + "imum", left, right), arguments)
        if name == "abs":
            return apply("maximum", arguments[0], -arguments[0])
        if name == "clip":
            return apply("minimum", apply("maximum", *arguments[:2]), arguments[2])
        if name not in FUNCTIONS:
            table: Any = self._whole.data[name]
            return call(table, *arguments)
        return apply(name, *arguments) if name in OPERATIONS else call(FUNCTIONS[name][0], *arguments)


def _compared(sign: ast.cmpop, left: Formula, right: Formula) -> Formula:
    if isinstance(sign, ast.Gt | ast.LtE):
        left, right = right, left
    holds = apply("equal" if isinstance(sign, ast.Eq | ast.NotEq) else "less", left, right)
    return holds if isinstance(sign, ast.Eq | ast.Lt | ast.Gt) else 1 - holds


def known_value(formula: Formula, sites: Sites | None, **at: Any) -> Array:
    """Of a formula without symbols, at one time and age: a value for each site, or one for all."""
    return np.ravel(evaluate(formula, lambda leaf: leaf.detail.unchecked(sites, **at)))
