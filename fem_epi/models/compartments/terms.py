"""Named terms, which are written out in every rate that uses them.

A rate is then the same as if the user had typed it whole, so its jumps are found and its parts are told apart as usual.
"""

import ast
import inspect
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import _parse
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.translation import ANY_VALUE

NOT_NEGATIVE = (0, math.inf)


class Terms:
    """Reads the rates of a declaration. `used` are the names of the terms that they have read so far."""

    def __init__(self, data: Data) -> None:
        self.data, self.used = data, set[str]()
        self._whole: dict[str, Coefficient] = {}
        # A resumed run knows a Python function by the values of the rate that holds it.
        self._as_given: list[Coefficient] = []

    def add(self, name: str, given: Any, key: str, variables: Iterable[str]) -> None:
        """A term, which may use those before it."""
        if isinstance(given, Mapping):
            raise InputError("must be a number or an expression; name a table or a map in [data], and use that", key)
        self._whole[name] = self.rate(given, key, variables, ANY_VALUE)

    def rate(
        self, given: Any, key: str, variables: Iterable[str], limits: tuple[float, float] = NOT_NEGATIVE
    ) -> Coefficient:
        """It may depend on those variables, directly or through the terms."""
        allowed = list(variables)
        plain = Coefficient(given, key, [*allowed, *self._whole], self.data, limits)
        terms = {name: self._whole[name] for name in plain.names if name in self._whole}
        if not terms:
            return plain
        for name, term in terms.items():
            for variable in sorted(term.variables - set(allowed)):
                what = "place" if variable == "x" else variable
                raise InputError(f"cannot depend on {what}, which it does through the term {name}", key)
        self.used |= set(terms)
        self._as_given.append(plain)
        return _joined(plain, terms, allowed, self.data, limits)

    def number(self, given: Any, key: str) -> Any:
        """With the terms in it worked out, if it has any."""
        is_plain = not isinstance(given, str) or not set(re.findall(r"\w+", given)) & set(self._whole)
        return given if is_plain else self.rate(given, key, (), ANY_VALUE).constant

    def renamed(self, rate: Coefficient, old: str, new: str, limits: tuple[float, float]) -> Coefficient:
        """The rate with one of its variables under another name."""
        variable = {old: Coefficient(new, rate.key, [new], {}, ANY_VALUE)}
        found = _joined(rate, variable, [new, *sorted(rate.variables - {old})], self.data, limits)
        found.spoken = {new: old}
        return found

    def combined(self, text: str, key: str, **parts: Coefficient) -> Coefficient:
        """An expression in rates that have been read, under names that no user has."""
        entries = {name: each.entry for name, each in parts.items() if each.entry is not None}
        data, others = {**self.data, **entries}, {name: each for name, each in parts.items() if name not in entries}
        allowed = sorted({variable for each in parts.values() for variable in each.variables})
        return _joined(Coefficient(text, key, [*allowed, *others], data), others, allowed, data, NOT_NEGATIVE)


def _joined(
    rate: Coefficient, terms: Mapping[str, Coefficient], allowed: list[str], data: Data, limits: tuple[float, float]
) -> Coefficient:
    is_text = not any(callable(each.given) for each in (rate, *terms.values()))
    return Coefficient((_written_out if is_text else _composed)(rate, terms), rate.key, allowed, data, limits)


def _written_out(rate: Coefficient, terms: Mapping[str, Coefficient]) -> str:
    def tree(of: Coefficient) -> ast.expr:
        return _parse(of.given if isinstance(of.given, str) else repr(of.constant), [*of.names, *of.data])

    class Substitution(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return tree(terms[node.id]) if node.id in terms else node

    return ast.unparse(Substitution().visit(tree(rate)))


def _composed(rate: Coefficient, terms: Mapping[str, Coefficient]) -> Any:
    def function(**values: Any) -> Any:
        return rate.of(values | {name: term.of(values) for name, term in terms.items()})

    names = {name for each in (rate, *terms.values()) for name in each.names} - set(terms)
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in sorted(names)]
    function.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return function
