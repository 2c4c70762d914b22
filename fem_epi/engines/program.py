"""Formulas compiled to machine code. It is made from their checked graphs, so no text reaches a compiler or `eval`."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.data.expressions.formula import Formula, in_order, symbol
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.translation import as_formula, known_value
from fem_epi.kernels.compiling.schedule import ENTRIES, from_python
from fem_epi.kernels.formulas import FIELDS, GROUP, Listing, routine_for

# A Python function is given about so many entries at a time.
BLOCK = 16384
# An input of up to so many entries is quicker to copy than to tie anew.
COPIED = 8192


class Program:
    """Works out `outputs`. Its `inputs` are the symbols, with the `fields` first, and then the `known` formulas.

    Those are the largest parts that read no symbol. The caller works them out, and only when their variables change.
    The ones that vary in space come first. Functions that only Python can work out cut the program into stages: each of
    the `listings` but the last gives the arguments of its `calls`, whose results the later ones read as operands.
    """

    def __init__(self, outputs: Sequence[Formula], fields: Iterable[Any] = ()) -> None:
        parts = in_order(outputs, _is_input)
        self.known = sorted(known_parts(outputs), key=lambda each: "x" not in each.variables)
        read = [each for each in parts if each.operation == "symbol"]
        self.inputs, self.outputs = list(dict.fromkeys([*map(symbol, fields), *read, *self.known])), list(outputs)
        self._numbers = {each: k for k, each in enumerate(each for each in parts if each.value is not None)}
        self._operands = {each: k for k, each in enumerate(self.inputs)}
        self.operands, self.numbers = len(self.inputs) + len(outputs), [each.value for each in self._numbers]
        self.calls: list[list[tuple[Any, int, int]]] = []
        stores, depths = list[list[tuple[int, Formula]]](), dict[Formula, int]()
        for each in parts:
            earlier = 0 if _is_input(each) else max(map(depths.__getitem__, each.arguments), default=0)
            depths[each] = earlier + (each.operation == "call" and not _is_input(each))
            if depths[each] > earlier:
                if earlier == len(stores):
                    stores, self.calls = [*stores, []], [*self.calls, []]
                # Its operands are the arguments, and then the result.
                stores[earlier] += enumerate(each.arguments, self.operands)
                self._operands[each] = self.operands + len(each.arguments)
                self.calls[earlier].append((each.detail, self.operands, self._operands[each]))
                self.operands = self._operands[each] + 1
        self.listings = [self._listing(each) for each in (*stores, list(enumerate(outputs, len(self.inputs))))]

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

    def _listing(self, stores: list[tuple[int, Formula]]) -> Listing:
        parts = in_order([each for _, each in stores], self._operands.__contains__)
        places, lines = {each: line for line, each in enumerate(parts)}, list[tuple[Any, ...]]()
        for each in parts:
            if each in self._operands:
                lines.append(("operand", self._operands[each]))
            elif each in self._numbers:
                lines.append(("number", self._numbers[each]))
            else:
                lines.append((each.operation, *(places[argument] for argument in each.arguments)))
        columns = GROUP * -(-self.operands // GROUP)
        return Listing(tuple(lines), tuple((operand, places[each]) for operand, each in stores), columns)


class Bound:
    """A program tied to its arrays, so that a call costs little. `values` are by a symbol's name or a known formula.

    The inputs broadcast against the targets or `shape`: at most three axes, then the nodes. A target may be an input.
    It is a routine of a `schedule`, with its `table`; the address in that is 0 if it must call Python.
    """

    def __init__(
        self, program: Program, values: Mapping[Any, Any], targets: Sequence[Array], shape: tuple[int, ...] = ()
    ) -> None:
        self._program, self._rows = program, {_key(each): row for row, each in enumerate(program.inputs)}
        self._shape = np.broadcast_shapes((1, 1, 1, 1), shape, *{each.shape for each in targets})
        nodes, columns = self._shape[3], program.listings[0].columns
        assert len(targets) == len(program.outputs)
        assert all(each.shape[-1] == nodes and each.dtype == float for each in targets)
        assert all(map(_has_adjacent_nodes, targets))
        self.table = np.zeros(1 + FIELDS * columns + len(program.numbers), np.int64)
        self.table[1 + FIELDS * columns :].view(float)[:] = program.numbers
        self._operands, self._address = self.table[1 : 1 + FIELDS * columns].reshape(FIELDS, -1).T, _at(self.table)
        self._arrays, self._copies = dict[int, Array](), dict[int, Array]()
        self._varying, self._routines = [False] * program.operands, list[Any]()
        spare = range(len(self._rows) + len(targets), program.operands)
        self._spare = dict(zip(spare, np.empty((len(spare), max(1, BLOCK // (nodes or 1)), nodes)), strict=True))
        for row, block in self._spare.items():
            self._point(row, block[0])
            self._operands[row, -1] = 8 * nodes
        for row, array in enumerate([*(values[key] for key in self._rows), *targets]):
            self._point(row, np.asarray(array, float))
        self._every: Array | None = None
        self._compile()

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
        if not self._routines:
            self._compile()
        return self

    def __call__(self, cells: Array | None = None) -> None:
        """On rows of three indices within the arrays, or on all, in turn. But Python's functions see many at once."""
        if cells is None:
            if self._every is None:
                self._every = np.ascontiguousarray(np.indices(self._shape[:3], np.int64).reshape(3, -1).T)
            cells = self._every
        assert cells.flags.c_contiguous and cells.dtype == np.int64
        nodes, address = self._shape[3], _at(cells)
        if not self._spare:
            over_rows(partial(self._routines[0], self._address, address, len(cells)), nodes, len(cells) * ENTRIES)
            return
        block = max(1, BLOCK // (nodes or 1))
        for start in range(0, len(cells), block):
            count = min(block, len(cells) - start)
            for routine, calls in zip(self._routines, [*self._program.calls, []], strict=True):
                over_rows(partial(routine, self._address, address + 24 * start, count), nodes, count * ENTRIES)
                for function, first, result in calls:
                    with np.errstate(all="ignore"):
                        found = function(*(self._spare[row][:count].ravel() for row in range(first, result)))
                    self._spare[result][:count].ravel()[:] = np.ravel(found)

    def _point(self, row: int, array: Array) -> None:
        array = array if _has_adjacent_nodes(array) else np.ascontiguousarray(array)
        # The loop follows bare addresses, so the arrays are kept alive and their shapes checked here.
        shape, strides = (1, 1, 1, 1, *array.shape)[-4:], (0, 0, 0, 0, *array.strides)[-4:]
        assert all(size in (1, whole) for size, whole in zip(shape, self._shape, strict=True))
        self._arrays[row] = array
        self._operands[row, :4] = _at(array), *(strides[k] * (shape[k] > 1) for k in range(3))
        if self._varying[row] != (shape[3] != 1):
            self._varying[row], self._routines = shape[3] != 1, []

    def _compile(self) -> None:
        addresses = [routine_for(each, tuple(self._varying)) for each in self._program.listings]
        self._routines, self.table[0] = list(map(from_python, addresses)), 0 if self._spare else addresses[0]


def _at(array: Array) -> int:
    return array.ctypes.data


def known_parts(formulas: Iterable[Formula]) -> list[Formula]:
    """The largest parts that read no symbol, numbers aside."""
    return [each for each in in_order(formulas, _is_input) if _is_input(each) and not each.symbols]


def _is_input(formula: Formula) -> bool:
    return formula.operation == "symbol" or (not formula.symbols and formula.value is None)


def _key(formula: Formula) -> Any:
    return formula.detail if formula.operation == "symbol" else formula


def _has_adjacent_nodes(array: Array) -> bool:
    return array.ndim == 0 or array.shape[-1] == 1 or array.strides[-1] == 8
