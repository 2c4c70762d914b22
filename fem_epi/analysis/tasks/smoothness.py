"""Where a model's constants stand, and so whether `r0` has a derivative by them."""

import ast
import dis
import inspect
import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import CONSTANTS, FUNCTIONS, SPELLINGS
from fem_epi.data.expressions.spelling import normal_form
from fem_epi.data.maps.sites import COORDINATES, Sites
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model

STEP_FUNCTIONS = {"floor", "ceil", "round", "sign", "mod"}
# These lay out the steps, so they cannot change a little while the steps stay.
GRID_KEYS = {"max_age", "period"}
# These move an event, which the adjoint does not follow.
TIMING_KEYS = {"age", "phase", "time"}
# The rates are tried in so many cells, and at so many ages, times and states.
CELLS, MOMENTS = 300, 32
# Over this share of a constant's scale the rates are straight to within the second, and change by the third or more.
STRAIGHT_OVER, STRAIGHT_TO, FELT = 1e-3, 1e-3, 1e-5
# A kink is looked for with changes of these shares of the scale. Slopes within this share of the rate count as equal.
CHANGES, ROUND_OFF = (1e-6, 1e-6 / 16), 1e-6


def changed(model: Model, name: str, change: float) -> Model:
    other = model.replace(data={**model.given_data, name: model.data[name] + change})  # type: ignore[operator]
    if not model.data[name] and (lack := other._invaders._lack_of_threshold(None, None)):
        raise InputError(lack.cause, lack.key)
    return other


def why_no_derivative(model: Model, name: str, has_means: bool) -> str | None:
    """With means over the nodes' cells, `r0` follows an edge in space."""
    carriers = _carriers(model, name)
    for key, given in _leaves(model.given):
        if isinstance(given, str) and key in GRID_KEYS and carriers & _words(given):
            return f"it sets {key}, which the steps must divide"
        jumps = [node for node in _jumps_in(given) if carriers & _words(ast.unparse(node))]
        if any(not (has_means and _is_edge_in_space(model, node)) for node in jumps):
            return f"it sits in a comparison or a step function in {key}; write a smooth step, as with tanh"
    return None


def moves_an_edge(model: Model, name: str) -> bool:
    """Whether it may move a jump in space."""
    return any(
        any(normal_form(name) in _words(ast.unparse(node)) for node in _jumps_in(rate.given))
        or _compares(rate.given, name)
        for rate in model.coefficients()
        if rate.switches
    )


def _is_edge_in_space(model: Model, jump: ast.AST) -> bool:
    names = {node.id for node in ast.walk(jump) if isinstance(node, ast.Name)}
    constants = {normal_form(name) for name, datum in model.data.items() if isinstance(datum, float)}
    varying = names - {*FUNCTIONS, *CONSTANTS, *constants}
    is_equality = any(isinstance(sign, ast.Eq | ast.NotEq) for sign in getattr(jump, "ops", ()))
    return bool(varying) and varying <= set(COORDINATES) and not is_equality


def sets_a_time(model: Model, name: str) -> bool:
    return any(
        key in TIMING_KEYS and isinstance(given, str) and normal_form(name) in _words(given)
        for key, given in _leaves(model.given)
    )


def may_be_compared(model: Model, name: str, has_means: bool) -> bool:
    """A Python function takes it and compares something, which need not be the place."""
    functions = [given for _, given in _leaves(model.given) if _compares(given, name)]
    of_place = [rate.given for rate in model.coefficients() if has_means and rate.switches and rate.variables == {"x"}]
    return any(function not in of_place for function in functions)


def _compares(given: Any, name: str) -> bool:
    return (
        inspect.isfunction(given)
        and normal_form(name) in map(normal_form, inspect.signature(given).parameters)
        and any(step.opname == "COMPARE_OP" for step in dis.get_instructions(given))
    )


class Response:
    """How a model's rates answer to one constant.

    They are tried between the nodes, for a corner that only moves, as in `max(0, x - c)`, leaves `r0` smooth. An
    edge that moves shows only in the means over the cells of the `nodes`.
    """

    def __init__(self, model: Model, name: str, nodes: Sites | None) -> None:
        self.moves_an_edge = bool(nodes and nodes.extents) and moves_an_edge(model, name)
        self._model, self._name = model, name
        self._sites = nodes if nodes is None or self.moves_an_edge else _between_nodes(nodes.mesh)
        self._here = _sampled_rates(model, name, self._sites)
        self._sizes = np.nan_to_num(np.abs(self._here), posinf=0)

    @cached_property
    def scale(self) -> float:
        """The change over which the rates bend. It is not the constant's size if that is 0, or a place far from 0."""
        size = abs(self._model.data[self._name]) or 1.0  # type: ignore[arg-type]
        side = 1 if self._rise(STRAIGHT_OVER * size) is not None else -1
        if (rise := self._rise(side * STRAIGHT_OVER * size)) is None or not rise.any():
            return size
        felt = (np.abs(rise).sum(axis=(1, 2)) / (self._sizes.sum(axis=(1, 2)) + 1e-100)).max()
        for scale in size * max(1, FELT / felt) * 0.1 ** np.arange(10):
            near, far = (self._rise(side * steps * STRAIGHT_OVER * scale) for steps in (1, 2))
            if near is None or far is None or (np.abs(near) <= 1e-11 * self._sizes).all():
                continue
            if np.abs(far / 2 - near).sum() < STRAIGHT_TO * np.abs(near).sum():
                return float(scale)
        return size

    @cached_property
    def is_rough(self) -> bool:
        """Whether a rate has a kink or no finite slope here, as `abs(z)` and `sqrt(z)` at 0.

        Two slopes of a smooth rate, to either side or over two lengths, draw together as fast as the change shrinks.
        """
        gaps = []
        for share in CHANGES if self._here.size and not self.moves_an_edge else ():
            change = share * self.scale
            rises = {side: each for side in (-1, 1) if (each := self._rise(side * change)) is not None}
            if len(rises) == 1 and (far := self._rise(2 * (side := next(iter(rises))) * change)) is not None:
                rises[2 * side] = far
            if len(rises) < 2:
                return True
            first, second = (rise / (steps * share) for steps, rise in rises.items())
            noise = ROUND_OFF * (self._sizes + np.abs(first)).max(axis=(1, 2), keepdims=True)
            gaps.append(np.abs(first - second))
            if not (gaps[-1] > noise).any():
                return False
        return bool(gaps and (gaps[1] > gaps[0] / 8 + noise).any())

    def _rise(self, change: float) -> Array | None:
        """None outside the constant's range."""
        try:
            there = _sampled_rates(changed(self._model, self._name, change), self._name, self._sites)
        except InputError:
            return None
        known = np.isfinite(self._here)
        if there.shape != known.shape or not np.isfinite(there[known]).all():
            return None
        return np.subtract(there, self._here, out=np.zeros(known.shape), where=known)


def _between_nodes(mesh: Mesh) -> Sites:
    """A place at no round fraction of each of some cells."""
    cells = np.random.default_rng(0).permutation(mesh.cells)[:CELLS]
    return Sites(mesh, np.repeat(cells, (10, 7, 6)[: cells.shape[1]], axis=1))


def _sampled_rates(model: Model, name: str, sites: Sites | None) -> Array:
    """Those that the constant enters, as (rates, sites, moments). Densities are often 0 or 1, so those are tried."""
    random, rates, carriers = np.random.default_rng(0), [], _carriers(model, name)
    oldest, period = getattr(model, "max_age", None) or math.inf, getattr(model, "period", None) or 1.0
    ages = random.random((2, 1, MOMENTS))
    ages = oldest * ages if oldest < math.inf else ages / (1 - ages)
    at = {"t": period * random.random((1, MOMENTS)), "a": ages[0], "b": ages[1]}
    for rate in model.coefficients():
        for variable in sorted(rate.variables - {"x", *at}):
            at[variable] = random.choice([0, 1, random.random()], (1, MOMENTS))
        if carriers & set(map(normal_form, rate.names)) and (sites is not None or not rate.depends_on("x")):
            rates.append(np.broadcast_to(rate.unchecked(sites, **at), (len(sites or [0]), MOMENTS)))
            if (term := rate.key.removeprefix("parameters.terms.")) != rate.key:
                at[term] = rates[-1]
    return np.array(rates)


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
    return set(re.findall(r"\w+", normal_form(text)))


def _carriers(model: Model, name: str) -> set[str]:
    """The constant, and the named terms that depend on it."""
    names = {normal_form(name)}
    for term, given in _leaves(model.given.get("terms", {})):
        if isinstance(given, str) and names & _words(given):
            names.add(normal_form(term))
    return names


def _jumps_in(text: Any) -> list[ast.AST]:
    if not isinstance(text, str):
        return []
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
