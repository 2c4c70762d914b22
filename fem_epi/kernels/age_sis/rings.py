"""Lanes that go round the end of a row, as the phases of a cohort go round the period."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fem_epi.kernels.compiling.lanes import (
    DOUBLE,
    INDEX,
    WORD,
    Lanes,
    call,
    column_count,
    constants,
    pointer,
    splat,
    window,
)


def _arcs(context: Any, builder: Any, kind: Any, width: int, arguments: Any) -> tuple[Any, Any, list[tuple[Any, Any]]]:
    """The row's first entry, whether it is alone, and the place and mask of the lanes before and past its end."""
    array, row, start, count = arguments[:4]
    first, inside, single = window(context, builder, kind, width, array, row, start)
    columns = column_count(context, builder, kind, array)
    used = builder.icmp_signed("<", constants(INDEX, range(width)), splat(builder, count, width))
    before = pointer(builder, first, start, width), builder.and_(used, inside)
    past = pointer(builder, first, builder.sub(start, columns), width), builder.and_(used, builder.not_(inside))
    return first, single, [before, past]


@intrinsic
def take_round(typing: Any, like: Any, array: Any, row: Any, start: Any, count: Any) -> Any:
    """`array[row, (start + arange(count)) % columns]`, for at most one turn. An axis of length 1 broadcasts."""
    width = len(like)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, single, arcs = _arcs(context, builder, array, width, arguments[1:])
        value = constants(DOUBLE, [0.0] * width)
        result = cgutils.alloca_once(builder, value.type)
        with builder.if_else(single) as (one, many):
            with one:
                builder.store(splat(builder, builder.load(first), width), result)
            with many:
                for place, mask in arcs:
                    value = call(builder, f"llvm.masked.load.v{width}f64.p0", value.type, place, WORD(8), mask, value)
                builder.store(value, result)
        return builder.load(result)

    return Lanes(width)(like, array, types.int64, types.int64, types.int64), build


@intrinsic
def put_round(typing: Any, array: Any, row: Any, start: Any, count: Any, value: Any) -> Any:
    """Sets what `take_round` reads, an entry at a time: without AVX-512, a masked store is slower still."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start, count, vector = arguments[2:]
        first = window(context, builder, array, value.width, *arguments[:3])[0]
        columns = column_count(context, builder, array, arguments[0])
        # Lanes that are not in use go to the first lane's place, which is written last.
        for lane in reversed(range(value.width)):
            place = builder.add(
                start, builder.select(builder.icmp_signed("<", INDEX(lane), count), INDEX(lane), INDEX(0))
            )
            place = builder.select(builder.icmp_signed("<", place, columns), place, builder.sub(place, columns))
            builder.store(builder.extract_element(vector, WORD(lane)), builder.gep(first, [place]))

    return types.void(array, types.int64, types.int64, types.int64, value), build
