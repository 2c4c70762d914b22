"""One compiled loop that runs any formula, given as a program for a register machine.

A register holds one value for each entry of a block, so the cost of reading an instruction is shared by the block. A
line of `code` is an operation, the register for its result, and those of up to three arguments. The inputs are in the
first registers, and the outputs in those that follow.
"""

import math
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiler import SMALLEST, CompiledLoop, Like, Values
from fem_epi.kernels.exponential import exponentials
from fem_epi.kernels.lanes import filled, flushed, larger, load, quotient, smaller, square_root, store

OPERATIONS = (
    *("multiply", "add", "subtract", "number", "ratio", "divide", "flushed", "exp", "phi1", "phi2", "expm1"),
    *("minimum", "maximum", "sqrt", "copy", "call", "where", "less", "equal", "power", "log", "log1p", "tanh"),
)
MULTIPLY, ADD, SUBTRACT, NUMBER, RATIO, DIVIDE, FLUSHED, EXP, PHI1, PHI2, EXPM1 = range(11)
MINIMUM, MAXIMUM, SQRT, COPY, CALL, WHERE, LESS, EQUAL, POWER, LOG, LOG1P, TANH = range(11, len(OPERATIONS))
WIDTH = 8
# Below this, the differences in φ₁ and φ₂ would lose digits, and the series has reached round-off.
SERIES_BELOW = 0.125
PHI2_SERIES = tuple(1 / math.factorial(k) for k in range(10, 1, -1))

Whole = Annotated[Array, types.int64[:, ::1]]


@intrinsic
def _doubles_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), build


@intrinsic
def _call_back(typing: Any, address: Any, line: Any, registers: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.void(types.int64, types.int64, types.int64, types.int64), build


@register_jitable
def _phi(like: Like, second: bool, x: Any, decay: Any) -> Any:
    """φ₁ = (1 − e⁻ˣ)/x or φ₂ = (1 − φ₁)/x, given e⁻ˣ."""
    large = flushed(x, SERIES_BELOW)
    small, inverse, series = x - large, quotient(1.0, large), filled(like, 0.0)
    for term in PHI2_SERIES:
        series = term - small * series
    is_small, first = 1.0 - smaller(1e3 * large * large, 1.0), (1.0 - decay) * inverse
    if second:
        return (1.0 - first) * inverse + is_small * series
    return first + is_small * (1.0 - small * series)


@register_jitable
def execute(like: Like, code: Whole, numbers: Values, callback: int, pitch: int, work: Values, count: int) -> None:
    """On the first `count` entries of registers that lie `pitch` entries apart in `work`."""
    vectors, step = (count + len(like) - 1) // len(like), pitch // len(like)
    for line in range(len(code)):
        operation, to, a, b = code[line, 0], code[line, 1] * step, code[line, 2] * step, code[line, 3] * step
        if operation == MULTIPLY:
            for k in range(vectors):
                store(work, to + k, load(like, work, a + k) * load(like, work, b + k))
        elif operation == ADD:
            for k in range(vectors):
                store(work, to + k, load(like, work, a + k) + load(like, work, b + k))
        elif operation == SUBTRACT:
            for k in range(vectors):
                store(work, to + k, load(like, work, a + k) - load(like, work, b + k))
        elif operation == NUMBER:
            for k in range(vectors):
                store(work, to + k, filled(like, numbers[line]))
        elif operation < CALL:
            for k in range(vectors):
                store(work, to + k, _on_lanes(like, operation, load(like, work, a + k), load(like, work, b + k)))
        elif operation == CALL:
            _call_back(callback, line, work.ctypes.data, count)
        else:
            to, a, b, c = code[line, 1] * pitch, code[line, 2] * pitch, code[line, 3] * pitch, code[line, 4] * pitch
            for k in range(count):
                work[to + k] = _on_numbers(operation, work[a + k], work[b + k], work[c + k])


@register_jitable(forceinline=True)
def _on_lanes(like: Like, operation: int, u: Any, v: Any) -> Any:
    if operation == RATIO:
        return quotient(u, v)
    if operation == DIVIDE:
        return u / v
    if operation == FLUSHED:
        return flushed(u, SMALLEST)
    if operation in (EXP, EXPM1):
        whole, less_one = exponentials(u)
        return whole if operation == EXP else less_one
    if operation in (PHI1, PHI2):
        return _phi(like, operation == PHI2, u, v)
    if operation == MINIMUM:
        return smaller(u, v)
    if operation == MAXIMUM:
        return larger(u, v)
    return square_root(u) if operation == SQRT else u


@register_jitable
def _on_numbers(operation: int, u: float, v: float, w: float) -> float:
    if operation == WHERE:
        return v if u != 0 else w
    if operation == LESS:
        return 1.0 * (u < v)
    if operation == EQUAL:
        return 1.0 * (u == v)
    if operation == POWER:
        return u**v
    if operation == LOG:
        return math.log(u)
    return math.log1p(u) if operation == LOG1P else math.tanh(u)


@CompiledLoop
def run_on_cells(
    like: Like,
    code: Whole,
    numbers: Values,
    callback: int,
    pitch: int,
    operands: Whole,
    inputs: int,
    cells: Whole,
    batch: int,
    work: Values,
    first: int,
    last: int,
) -> None:
    """On the nodes from `first` to `last` of each cell in turn, or of `batch` cells at once where they fit in a block.

    A cell is an index on three axes. A row of `operands` has an array's address, its three strides in bytes, and
    whether it varies along the nodes. The inputs come first.
    """
    span = max(1, min(pitch, last - first))
    together = min(batch, pitch // span)
    for start in range(first, last, span):
        nodes = min(span, last - start)
        for head in range(0, len(cells), batch):
            for cell in range(head, head + batch, together):
                count = min(together, head + batch - cell)
                for row in range(len(operands)):
                    if row == inputs:
                        execute(like, code, numbers, callback, pitch, work, count * nodes)
                    for k in range(count):
                        address = operands[row, 0] + 8 * start * operands[row, 4]
                        for axis in range(3):
                            address += cells[cell + k, axis] * operands[row, 1 + axis]
                        register = work.ctypes.data + 8 * (row * pitch + k * nodes)
                        _move(_doubles_at(address), _doubles_at(register), nodes, operands[row, 4], row >= inputs)


@register_jitable(forceinline=True)
def _move(memory: Any, register: Any, count: int, varies: int, outwards: bool) -> None:
    if outwards:
        for k in range(count):
            memory[k] = register[k]
    elif varies:
        for k in range(count):
            register[k] = memory[k]
    else:
        value = memory[0]
        for k in range(count):
            register[k] = value
