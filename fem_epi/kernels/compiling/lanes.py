"""A vector of doubles for numba, so that one sparse solve serves many ages or phases in one register.

Numba does not vectorise loops over a fixed handful of lanes, so the vector type is given to LLVM outright; LLVM
splits it to suit any processor. The functions here can be called only inside a compiled loop. The length of the
tuple `like` sets the width.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from fem_epi.kernels.compiling.emitter import DOUBLE, INDEX, WORD, call, constants, splat


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(DOUBLE, kind.width))


def pointer(builder: Any, data: Any, offset: Any, width: int) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(DOUBLE, width).as_pointer())


def column_count(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return cgutils.unpack_tuple(builder, context.make_array(kind)(context, builder, array).shape)[1]


def window(context: Any, builder: Any, kind: Any, width: int, array: Any, row: Any, start: Any) -> tuple[Any, ...]:
    """Where a row starts, which lanes from `start` exist, and whether the row holds one value for all lanes."""
    view = context.make_array(kind)(context, builder, array)
    (rows, columns), (stride, _) = (
        cgutils.unpack_tuple(builder, view.shape),
        cgutils.unpack_tuple(builder, view.strides),
    )
    offset = builder.select(builder.icmp_signed("==", rows, INDEX(1)), INDEX(0), builder.mul(row, stride))
    remaining = splat(builder, builder.sub(columns, start), width)
    mask = builder.icmp_signed("<", constants(INDEX, range(width)), remaining)
    return builder.gep(view.data, [builder.ashr(offset, INDEX(3))]), mask, builder.icmp_signed("==", columns, INDEX(1))


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return splat(builder, arguments[1], len(like))

    return Lanes(len(like))(like, types.float64), build


def _loader(by_rows: bool) -> Any:
    @intrinsic
    def function(typing: Any, like: Any, work: Any, place: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(work)(context, builder, arguments[1]).data
            offset = builder.mul(arguments[2], INDEX(len(like) if by_rows else 1))
            return builder.load(pointer(builder, data, offset, len(like)), align=8)

        return Lanes(len(like))(like, work, types.int64), build

    return function


# From a flat array: `load(like, work, row)` gives a whole vector by its number, and `peek` one from any entry on.
load, peek = _loader(by_rows=True), _loader(by_rows=False)


@intrinsic
def store(typing: Any, work: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(work)(context, builder, arguments[0]).data
        place = pointer(builder, data, builder.mul(arguments[1], INDEX(value.width)), value.width)
        builder.store(arguments[2], place, align=8)

    return types.void(work, types.int64, value), build


@intrinsic
def take(typing: Any, like: Any, array: Any, row: Any, start: Any) -> Any:
    """`array[row, start:]` with zeros past its end. An axis of length 1 broadcasts. Columns must be adjacent."""
    width = len(like)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, mask, single = window(context, builder, array, width, *arguments[1:])
        zeros = constants(DOUBLE, [0.0] * width)
        result = cgutils.alloca_once(builder, zeros.type)
        with builder.if_else(single) as (one, many):
            with one:
                builder.store(splat(builder, builder.load(first), width), result)
            with many:
                place = pointer(builder, first, arguments[3], width)
                name = f"llvm.masked.load.v{width}f64.p0"
                builder.store(call(builder, name, zeros.type, place, WORD(8), mask, zeros), result)
        return builder.load(result)

    return Lanes(width)(like, array, types.int64, types.int64), build


@intrinsic
def prefetch(typing: Any, like: Any, array: Any, row: Any, start: Any) -> Any:
    """Says that `take` will soon be asked for this. The processor cannot foresee rows that come in no order."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first, _, _ = window(context, builder, array, len(like), *arguments[1:])
        for lane in (*range(0, len(like) - 1, 8), len(like) - 1):
            place = builder.gep(first, [builder.add(arguments[3], INDEX(lane))])
            place = builder.bitcast(place, ir.IntType(8).as_pointer())
            call(builder, "llvm.prefetch.p0", ir.VoidType(), place, WORD(0), WORD(3), WORD(1))

    return types.void(like, array, types.int64, types.int64), build


@intrinsic
def put(typing: Any, array: Any, row: Any, start: Any, value: Any) -> Any:
    """Sets as much of `array[row, start:]` as there is."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first, _, _ = window(context, builder, array, value.width, *arguments[:3])
        remaining, size = (
            builder.sub(column_count(context, builder, array, arguments[0]), arguments[2]),
            min(value.width, 4),
        )
        # Without AVX-512 a masked store is slow, so only the register that holds the row's end gets one.
        for lane in range(0, value.width, size):
            part = builder.shuffle_vector(arguments[3], arguments[3], constants(WORD, range(lane, lane + size)))
            place = pointer(builder, first, builder.add(arguments[2], INDEX(lane)), size)
            with builder.if_else(builder.icmp_signed(">=", remaining, INDEX(lane + size))) as (whole, cut):
                with whole:
                    builder.store(part, place, align=8)
                with cut, builder.if_then(builder.icmp_signed(">", remaining, INDEX(lane))):
                    mask = builder.icmp_signed(
                        "<", constants(INDEX, range(lane, lane + size)), splat(builder, remaining, size)
                    )
                    call(builder, f"llvm.masked.store.v{size}f64.p0", ir.VoidType(), part, place, WORD(8), mask)

    return types.void(array, types.int64, types.int64, value), build


@intrinsic
def shifted(typing: Any, value: Any, first: Any) -> Any:
    """Each lane takes the one before it, and lane 0 takes `first`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = constants(WORD, [value.width, *range(value.width - 1)])
        return builder.shuffle_vector(arguments[0], splat(builder, arguments[1], value.width), order)

    return value(value, types.float64), build


@intrinsic
def greatest(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, f"llvm.vector.reduce.fmax.v{value.width}f64", DOUBLE, arguments[0])

    return types.float64(value), build


@intrinsic
def square_root(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return call(builder, f"llvm.sqrt.v{value.width}f64", arguments[0].type, arguments[0])

    return value(value), build


def _lanewise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two vectors, either of which may be a number."""

    @intrinsic
    def function(typing: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Lanes) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return instruction(builder, *(splat(builder, argument, kind.width) for argument in arguments))

        return kind(*(side if isinstance(side, Lanes) else types.float64 for side in (left, right))), build

    return function


larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
# 0 where there is nothing to divide by.
quotient = _lanewise(
    lambda builder, a, b: builder.select(
        builder.fcmp_ordered("==", b, ir.Constant(b.type, None)), ir.Constant(b.type, None), builder.fdiv(a, b)
    )
)
# What is too small in size to be held at full speed and precision becomes 0. The sign plays no part.
flushed = _lanewise(
    lambda builder, a, least: builder.select(
        builder.fcmp_ordered("<", call(builder, f"llvm.fabs.v{a.type.count}f64", a.type, a), least),
        ir.Constant(a.type, None),
        a,
    )
)


def _teach(symbol: Any, name: str) -> None:
    function = _lanewise(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))

    @overload(symbol, strict=False)
    def _overloaded(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: function(left, right)
        return None


for _symbol, _name in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _teach(_symbol, _name)
