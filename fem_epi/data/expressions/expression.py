"""Arithmetic in named variables. The text is checked against a list of what is allowed, and never reaches `eval`."""

import ast
import dis
import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError, suggest
from fem_epi.data.expressions.spelling import as_declared

LONGEST, DEEPEST, LARGEST_POWER = 20_000, 100, 1000

Term = Callable[[Mapping[str, Any]], Any]


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sign floor ceil round sin cos tan sinh cosh tanh"
# Each with its number of arguments; None for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{stem + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan") for stem in ("a", "arc")},
    **dict.fromkeys(("min", "minimum"), (lambda *values: reduce(np.minimum, values), None)),
    **dict.fromkeys(("max", "maximum"), (lambda *values: reduce(np.maximum, values), None)),
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    "erf": (_erf, 1),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "clip": (np.clip, 3),
    "where": (np.where, 3),
}
CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
TESTS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.BitAnd: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitOr: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
}
SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
SPELLINGS = str.maketrans({"^": "**", "\u2212": "-", "\u00d7": "*", "\u03c0": "pi"})


class Expression:
    """`names` are the variables that it reads. `tables` may be called like functions, and take so many ages.

    Its names are spelled as in `declared`.
    """

    def __init__(
        self,
        text: str,
        tables: Mapping[str, tuple[Callable[..., Any], int]] | None = None,
        declared: Iterable[str] = (),
    ) -> None:
        self.names: set[str] = set()
        self._functions = {**FUNCTIONS, **(tables or {})}
        self._term = self._build(_parse(text, declared), 0)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        # `where` computes both of its branches; the caller checks what is left of them.
        with np.errstate(all="ignore"):
            return self._term(values)

    def _build(self, node: ast.expr, depth: int) -> Term:
        if depth > DEEPEST:
            raise InputError(f"the expression is nested more than {DEEPEST} deep; simplify it, or use a table")

        def applied(function: Callable[..., Any], *arguments: ast.expr) -> Term:
            terms = [self._build(argument, depth + 1) for argument in arguments]
            return lambda values: function(*(term(values) for term in terms))

        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number if abs(number) < 1e308 else np.inf)
                return lambda values: constant
            case ast.Name(id=name) if name in CONSTANTS:
                return lambda values: np.float64(CONSTANTS[name])
            case ast.Name(id=name):
                self.names.add(name)
                return lambda values: values[name]
            # These two keep their digits for a small argument, as the tail of a front needs.
            case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name("exp"), [power], [])):
                return applied(lambda value: 0.0 - np.expm1(value), power)
            case ast.Call(ast.Name("log"), [ast.BinOp(ast.Constant(1), ast.Add(), small)], []):
                return applied(np.log1p, small)
            case ast.BinOp(left, ast.Pow(), right):
                base, exponent = self._build(left, depth + 1), self._build(right, depth + 1)
                _refuse_large_power(exponent)
                return lambda values: np.power(base(values), exponent(values))
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return applied(OPERATORS[type(operator)], left, right)
            case ast.BinOp(left, operator, right) if type(operator) in TESTS:
                if not (_is_test(left) and _is_test(right)):
                    raise InputError("& and | join comparisons in brackets, as in (a > 1) & (a < 2); or write 'and'")
                return applied(_joined(operator), left, right)
            case ast.UnaryOp(sign, operand):
                return applied(OPERATORS.get(type(sign)) or (lambda value: 1.0 * np.logical_not(value)), operand)
            case ast.BoolOp(word, operands):
                return applied(_joined(word), *operands)
            case ast.Compare(first, signs, others) if all(type(sign) in TESTS for sign in signs):
                return applied(_chained(signs), first, *others)
            case ast.IfExp(test, body, otherwise):
                return applied(np.where, test, body, otherwise)
            case ast.Call(ast.Name(name), arguments, []):
                return applied(self._function(name, len(arguments)), *arguments)
            case ast.Tuple():
                raise InputError("a comma stands outside a function; write decimals with a point, as in 0.5")
        raise InputError(
            f"{ast.unparse(node)[:60]!r} is not allowed; an expression has numbers, variables, arithmetic, "
            "comparisons and functions such as exp(a)"
        )

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        if name not in self._functions:
            raise InputError(f"the function {name!r} is not allowed; {suggest(name, self._functions)}")
        function, wanted = self._functions[name]
        if count < 2 if wanted is None else count != wanted:
            raise InputError(f"{name} takes {wanted or 'two or more'} arguments, not {count}; decimals have a point")
        return function


def comparisons(rate: Any, name: str) -> set[str]:
    """The signs by which an expression tests this variable; for a Python function, all those in its code."""
    if isinstance(rate, str):
        tests = [node for node in ast.walk(_parse(rate)) if isinstance(node, ast.Compare)]
        tests = [test for test in tests if any(getattr(node, "id", None) == name for node in ast.walk(test))]
        return {SIGNS[type(sign)] for test in tests for sign in test.ops}
    steps = list(dis.get_instructions(rate)) if hasattr(rate, "__code__") else []
    membership = any(step.opname == "CONTAINS_OP" or step.argval == "isin" for step in steps)
    return {step.argval for step in steps if step.opname == "COMPARE_OP"} | ({"=="} if membership else set())


def shown(value: Any) -> str:
    """A value as a message can quote it, however long or deep it is."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a number of thousands of digits"


def constant(value: Any, data: Mapping[str, Any] | None = None) -> float:
    """A number, or an expression in numbers and named constants."""
    if isinstance(value, str):
        known = {name: datum for name, datum in (data or {}).items() if isinstance(datum, float)}
        expression = Expression(value, declared=known)
        for name in sorted(expression.names - set(known)):
            hint = f"; {suggest(name, known)}" if known else ', such as 0.5 or "1/12"'
            raise InputError(f"must be a number and cannot depend on {name!r}{hint}")
        value = float(expression(known))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f'must be a number, such as 0.5 or "1/12", not {shown(value)}')
    try:
        return float(value)
    except OverflowError:
        raise InputError("the number is too large; check it") from None


def _parse(text: str, declared: Iterable[str] = ()) -> ast.expr:
    if len(text) > LONGEST:
        raise InputError(f"the expression has {len(text)} characters and the limit is {LONGEST}; use a table")
    plain = " ".join(text.translate(SPELLINGS).split())
    try:
        if "#" in plain:
            raise SyntaxError("'#' is not allowed")
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(plain, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = str(getattr(error, "msg", error))[:60]
        raise InputError(f"cannot read {text[:80]!r} ({reason}); write it as in 2*exp(-a)/(1 + x^2)") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the expression is nested more than {DEEPEST} deep; simplify it") from None
    names = [*CONSTANTS, *declared]
    if not "".join([text, *names]).isascii():
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = as_declared(node.id, names)
    return tree


def _refuse_large_power(exponent: Term) -> None:
    try:
        with np.errstate(all="ignore"):
            size = exponent({})
    except KeyError:
        return  # It varies, and an overflow is caught among the values.
    if abs(size) > LARGEST_POWER:
        raise InputError(f"a power of {size:.4g} is past the limit of {LARGEST_POWER}; use exp and log")


def _is_test(node: ast.expr) -> bool:
    return isinstance(node, ast.Compare | ast.BoolOp) or type(getattr(node, "op", None)) in TESTS


def _joined(operator: ast.AST) -> Callable[..., Any]:
    return lambda *values: 1.0 * reduce(TESTS[type(operator)], values)


def _chained(signs: list[ast.cmpop]) -> Callable[..., Any]:
    def compare(*values: Any) -> Any:
        pairs = zip(signs, values, values[1:], strict=False)
        return 1.0 * reduce(np.logical_and, (TESTS[type(sign)](left, right) for sign, left, right in pairs))

    return compare
