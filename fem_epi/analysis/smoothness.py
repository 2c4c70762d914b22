"""Where a model's constants stand, and so whether `r0` has a derivative by them."""

import ast
import dis
import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any

from fem_epi.data.expression import SPELLINGS
from fem_epi.models.model import Model

STEP_FUNCTIONS = {"floor", "ceil", "round", "sign", "mod"}
# These lay out the steps, so they cannot change a little while the steps stay.
GRID_KEYS = {"max_age", "period"}
# These move an event, which the adjoint does not follow.
TIMING_KEYS = {"age", "phase", "time"}


def why_no_derivative(model: Model, name: str) -> str | None:
    carriers = _carriers(model, name)
    for key, given in _leaves(model.given):
        if isinstance(given, str) and key in GRID_KEYS and carriers & _words(given):
            return f"it sets {key}, which the steps must divide"
        if isinstance(given, str) and any(carriers & _words(ast.unparse(node)) for node in _jumps_in(given)):
            return f"it sits in a comparison or a step function in {key}; write a smooth step, as with tanh"
    return None


def sets_a_time(model: Model, name: str) -> bool:
    return any(
        key in TIMING_KEYS and isinstance(given, str) and name in _words(given) for key, given in _leaves(model.given)
    )


def may_be_compared(model: Model, name: str) -> bool:
    """A Python function takes it and compares something. What it compares cannot be told."""
    functions = [given for _, given in _leaves(model.given) if inspect.isfunction(given)]
    return any(
        name in inspect.signature(function).parameters
        and any(step.opname == "COMPARE_OP" for step in dis.get_instructions(function))
        for function in functions
    )


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, each in value.items():
            yield from _leaves(each, str(name))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _leaves(each, key)
    else:
        yield key, value


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text))


def _carriers(model: Model, name: str) -> set[str]:
    """The constant, and the named terms that depend on it."""
    names = {name}
    for term, given in _leaves(model.given.get("terms", {})):
        if isinstance(given, str) and names & _words(given):
            names.add(term)
    return names


def _jumps_in(text: str) -> list[ast.AST]:
    try:
        tree = ast.parse(" ".join(text.translate(SPELLINGS).split()), mode="eval")
    except (SyntaxError, ValueError):
        return []  # It is a name or a path, and no expression.
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        or isinstance(getattr(node, "op", None), ast.Mod | ast.FloorDiv)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") in STEP_FUNCTIONS)
    ]
