"""Formulas compiled to a register program. No model compiles machine code of its own, and nothing reaches `eval`."""

import ctypes
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.data.expressions.formula import Formula, evaluate, in_order, symbol
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.translation import as_formula
from fem_epi.kernels.compiler import workspace
from fem_epi.kernels.registers import OPERATIONS, WIDTH, run_on_cells

# Entries in a block: few enough for the registers to stay in the nearest cache, or enough to pay for calling Python.
BLOCK, BLOCK_WITH_CALLS = 128, 4096
# An input of up to so many entries is quicker to copy than to tie anew.
COPIED = 8192
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Program:
    """Works out `outputs`. Its `inputs` are the symbols, with the `fields` first, and then the `known` formulas.

    Those are the largest parts that read no symbol. The caller works them out, and only when their variables change.
    The ones that vary in space come first. `arguments` start a call of a loop in `kernels.registers`.
    """

    def __init__(self, outputs: Sequence[Formula], fields: Iterable[Any] = ()) -> None:
        parts = in_order(outputs, _is_input)
        self.known = sorted(known_parts(outputs), key=lambda each: "x" not in each.variables)
        read = [each for each in parts if each.operation == "symbol"]
        self.inputs, self.outputs = list(dict.fromkeys([*map(symbol, fields), *read, *self.known])), list(outputs)
        self._calls: dict[int, tuple[Any, int, list[int]]] = {}
        self._errors: list[BaseException] = []
        code, numbers, registers = self._assembled([each for each in parts if not _is_input(each)])
        pitch = BLOCK_WITH_CALLS if self._calls else BLOCK
        self.work_size = registers * pitch
        self._callback = _CALLBACK(self._call) if self._calls else None
        address = ctypes.cast(self._callback, ctypes.c_void_p).value if self._callback else 0
        self.arguments = (code, numbers, address, pitch)

    @classmethod
    def of(cls, fields: Sequence[str], terms: Mapping[str, Coefficient], outputs: Iterable[Coefficient]) -> "Program":
        """Of the named fields. Each of the `terms` may use those before it."""
        names = {name: symbol(name) for name in fields}
        for name, term in terms.items():
            names[name] = as_formula(term, names)
        return cls([as_formula(each, names) for each in outputs], fields)

    def __call__(self, values: Mapping[Any, Any], sites: Sites | None = None, **at: Any) -> Array:
        """The outputs along a new first axis. The sites run along the last axis of `values`; t is a number."""
        known = {each: known_value(each, sites, **at) for each in self.known if each not in values}
        values = {**known, **values}
        shape = np.broadcast_shapes((1,), *{np.shape(values[_key(each)]) for each in self.inputs})
        out = np.empty((len(self.outputs), *shape))
        Bound(self, values, list(out))()
        return out

    def check(self) -> None:
        """Raises what a Python function raised inside the loop, where its values became NaN."""
        if self._errors:
            error = self._errors[0]
            self._errors.clear()
            raise error

    def _assembled(self, parts: list[Formula]) -> tuple[Array, Array, int]:
        """A register is used again once the last line that reads it is done."""
        home = {each: k for k, each in enumerate(self.inputs)}
        home |= {each: len(home) + k for k, each in enumerate(self.outputs) if each not in home}
        last_use = {argument: line for line, each in enumerate(parts) for argument in each.arguments}
        fixed = count = len(self.inputs) + len(self.outputs)
        lines: list[list[int]] = []
        free: list[int] = []
        for line, each in enumerate(parts):
            sources = [home[argument] for argument in each.arguments]
            free += {home[old] for old in each.arguments if last_use[old] == line and home[old] >= fixed}
            if each not in home:
                home[each], count = (free.pop(), count) if free else (count, count + 1)
            if each.operation == "call":
                self._calls[line] = each.detail, home[each], sources
            lines.append([OPERATIONS.index(each.operation), home[each], *sources, 0, 0, 0][:5])
        for register, each in enumerate(self.outputs, len(self.inputs)):
            if home[each] != register:
                lines.append([OPERATIONS.index("copy"), register, home[each], 0, 0])
        return np.array(lines, np.int64).reshape(-1, 5), np.array([each.value or 0.0 for each in parts]), count

    def _call(self, line: int, address: int, count: int) -> None:
        function, result, sources = self._calls[line]
        work = np.ctypeslib.as_array((ctypes.c_double * self.work_size).from_address(address))
        registers = work.reshape(-1, BLOCK_WITH_CALLS)[:, :count]
        try:
            with np.errstate(all="ignore"):
                registers[result] = np.nan if self._errors else np.ravel(function(*registers[sources]))
        except BaseException as error:
            registers[result] = np.nan
            self._errors.append(error)


class Bound:
    """A program tied to its arrays, so that a call costs little. `values` are by a symbol's name or a known formula.

    The inputs broadcast against the targets or `shape`: at most three axes, then the nodes. A target may be an input.
    """

    def __init__(
        self, program: Program, values: Mapping[Any, Any], targets: Sequence[Array], shape: tuple[int, ...] = ()
    ) -> None:
        self._program, self._loop = program, run_on_cells[WIDTH]
        self._rows = {_key(each): row for row, each in enumerate(program.inputs)}
        self._arrays = dict(enumerate(targets, len(self._rows)))
        self._shape = np.broadcast_shapes((1, 1, 1, 1), shape, *{each.shape for each in targets})
        assert len(targets) == len(program.outputs)
        assert all(each.shape[-1] == self._shape[3] and each.dtype == float for each in targets)
        assert all(map(_has_adjacent_nodes, targets))
        self._operands = np.zeros((len(self._rows) + len(targets), 5), np.int64)
        for row, target in enumerate(targets, len(self._rows)):
            self._point(row, target)
        for key, row in self._rows.items():
            self._point(row, np.asarray(values[key], float))
        self._copies: dict[int, Array] = {}
        self._arguments = (*program.arguments, self._operands, len(self._rows))
        self._every: Array | None = None

    def update(self, values: Mapping[Any, Any]) -> "Bound":
        """Gives it other inputs, as they are now. Those that it does not read are passed over."""
        for key, value in values.items():
            if (row := self._rows.get(key)) is None or value is self._arrays[row]:
                continue
            array = np.asarray(value, float)
            if array.size > COPIED:
                self._copies.pop(row, None)
                self._point(row, array)
            elif row in self._copies and self._copies[row].shape == array.shape:
                self._copies[row][...] = array
            else:
                self._copies[row] = array.copy()
                self._point(row, self._copies[row])
        return self

    def _point(self, row: int, array: Array) -> None:
        array = array if _has_adjacent_nodes(array) else np.ascontiguousarray(array)
        # The loop follows bare addresses, so the arrays are kept alive and their shapes checked here.
        shape, strides = (1, 1, 1, 1, *array.shape)[-4:], (0, 0, 0, 0, *array.strides)[-4:]
        assert all(size in (1, whole) for size, whole in zip(shape, self._shape, strict=True))
        self._arrays[row] = array
        self._operands[row] = array.ctypes.data, *(strides[k] * (shape[k] > 1) for k in range(3)), shape[3] > 1

    def __call__(self, cells: Array | None = None, batch: int = 0) -> None:
        """On rows of three indices within the arrays, or on all. In runs of `batch`, each after the one before."""
        if cells is None:
            if self._every is None:
                self._every = np.ascontiguousarray(np.indices(self._shape[:3], np.int64).reshape(3, -1).T)
            cells = self._every
        if len(cells) and self._program.outputs:
            arguments, size = (*self._arguments, cells, batch or len(cells)), self._program.work_size
            entries = len(cells) * len(self._arrays)
            over_rows(lambda *nodes: self._loop(*arguments, workspace(size), *nodes), self._shape[3], entries)
            self._program.check()


def known_parts(formulas: Iterable[Formula]) -> list[Formula]:
    """The largest parts that read no symbol, numbers aside."""
    return [each for each in in_order(formulas, _is_input) if _is_input(each) and not each.symbols]


def known_value(formula: Formula, sites: Sites | None, **at: Any) -> Array:
    """Of a formula without symbols, at one time and age: a value for each site, or one for all."""
    return np.ravel(evaluate(formula, lambda leaf: leaf.detail.unchecked(sites, **at)))


def _is_input(formula: Formula) -> bool:
    return formula.operation == "symbol" or (not formula.symbols and formula.value is None)


def _key(formula: Formula) -> Any:
    return formula.detail if formula.operation == "symbol" else formula


def _has_adjacent_nodes(array: Array) -> bool:
    return array.ndim == 0 or array.shape[-1] == 1 or array.strides[-1] == 8
