"""Makes one loop of vector instructions from a listing of formulas.

The loop is a routine as in `schedule`, and goes over cells and nodes. A cell is an index on three axes. After the
routine's address, the table holds a row for each of the `FIELDS` with an entry for each operand, and then the numbers.
So the code follows the shape of the formulas alone, and other values of the parameters need no new loop.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

from fem_epi.kernels.compiling.cache import machine_code, vector_width
from fem_epi.kernels.compiling.compiler import SMALLEST
from fem_epi.kernels.compiling.emitter import DOUBLE, INDEX, Function, Value
from fem_epi.kernels.compiling.exponential import exp_and_expm1, phi_functions

# An operand's address, its strides in bytes along the three axes, and its stride from one cell of a call to the next.
FIELDS = 5
# The rows of the table are padded to a multiple of this.
GROUP = 8

OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": lambda u, v: u + v,
    "subtract": lambda u, v: u - v,
    "multiply": lambda u, v: u * v,
    "divide": lambda u, v: u / v,
    "ratio": lambda u, v: u.like(0.0).where(v.compared("==", 0.0), u / v),
    "flushed": lambda u: u.like(0.0).where(u.function("fabs") < SMALLEST, u),
    "minimum": lambda u, v: u.where(u < v, v),
    "maximum": lambda u, v: u.where(u > v, v),
    "less": lambda u, v: u.like(1.0).where(u < v, 0.0),
    "equal": lambda u, v: u.like(1.0).where(u.compared("==", v), 0.0),
    "where": lambda u, v, w: w.where(u.compared("==", 0.0), v),
    "sqrt": lambda u: u.function("sqrt"),
    "log": lambda u: u.function("log"),
    "power": lambda u, v: u.function("pow", v),
    "log1p": lambda u: u.by_lane("log1p"),
    "tanh": lambda u: u.by_lane("tanh"),
}
# These are worked out together with their kin.
KIN: dict[str, tuple[Callable[[Function, Value], Sequence[Value]], int]] = {
    "exp": (_exponentials := lambda function, x: exp_and_expm1(x), 0),
    "expm1": (_exponentials, 1),
    **{f"phi{k}": (phi_functions, k) for k in range(3)},
}


class Listing(NamedTuple):
    """A line is an operation and the earlier lines that it reads, or "operand" or "number" and an index.

    `stores` pairs operands with the lines that they take. The table's rows have `columns` entries.
    """

    lines: tuple[tuple[Any, ...], ...]
    stores: tuple[tuple[int, int], ...]
    columns: int


@cache
def routine_for(listing: Listing, varying: tuple[bool, ...]) -> int:
    """Its address, where those operands vary along the nodes. All that follows the others is done once for a cell."""
    return machine_code(_write, 5, listing, varying, vector_width())


def _write(function: Function, listing: Listing, varying: tuple[bool, ...], width: int) -> None:
    (table, cells, count, first, last), (lines, stores, columns) = function.arguments, listing
    addresses, values, kin = function.stack(columns), dict[int, Value](), dict[Any, Sequence[Value]]()
    varies: list[bool] = []
    for operation, *sources in lines:
        is_leaf = operation in ("operand", "number")
        varies.append(operation == "operand" and varying[sources[0]] if is_leaf else any(varies[k] for k in sources))

    def address(operand: int) -> Value:
        return (addresses + 8 * operand).load()

    def work_out(line: int) -> Value:
        operation, *sources = lines[line]
        if operation == "number":
            return (table + 8 * (1 + FIELDS * columns + sources[0])).load(DOUBLE)
        if operation == "operand":
            return address(sources[0]).load(DOUBLE)
        if operation in OPERATIONS:
            return OPERATIONS[operation](*(values[k] for k in sources))
        together, which = KIN[operation]
        if (key := (together, *sources)) not in kin:
            kin[key] = together(function, values[sources[0]])
        return kin[key][which]

    with function.loop(0, count) as cell:
        indices = [*((cells + 24 * cell + 8 * axis).load() for axis in range(3)), cell]
        with function.loop(0, 8 * columns, 8 * GROUP) as at:
            start, *strides = ((table + at + 8 * (1 + k * columns)).load(INDEX, GROUP) for k in range(FIELDS))
            (addresses + at).store(sum((each * k for each, k in zip(strides, indices, strict=True)), start))
        for line in (line for line, each in enumerate(varies) if not each):
            values[line] = work_out(line)
        if not any(varying[operand] for operand, _ in stores):
            for operand, line in stores:
                address(operand).store(values[line])
        else:
            inner = [line for line, each in enumerate(varies) if each]
            loaded = [line for line in inner if lines[line][0] == "operand"]
            read = {k for line in inner if line not in loaded for k in lines[line][1:]} | {line for _, line in stores}
            values |= {line: values[line].spread(width) for line in sorted(read) if not varies[line]}
            with function.loop(first, last, width) as node:
                offset, left = 8 * node, last - node

                # A mask is slow on many processors, so only the end of a row has one.
                def load(is_whole: bool) -> list[Value]:
                    mask = None if is_whole else left.first_lanes(width)
                    return [(address(lines[line][1]) + offset).load(DOUBLE, width, mask) for line in loaded]

                def store(is_whole: bool) -> None:
                    mask = None if is_whole else left.first_lanes(width)
                    for operand, line in stores:
                        (address(operand) + offset).store(values[line], mask)

                values |= dict(zip(loaded, function.either(left > width - 1, load), strict=True))
                for line in (line for line in inner if line not in loaded):
                    values[line] = work_out(line)
                function.either(left > width - 1, store)
    function.give(count)
