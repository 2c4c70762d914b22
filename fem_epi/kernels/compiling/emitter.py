"""Writes LLVM's intermediate code by plain arithmetic, for the loops that are made while a model runs.

LLVM turns such a loop into machine code in milliseconds, where Numba would take seconds.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

DOUBLE, INDEX, WORD = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def constants(kind: Any, values: Any) -> Any:
    return ir.Constant(ir.VectorType(kind, len(values)), list(values))


def splat(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, width), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, WORD(0)), empty, constants(WORD, [0] * width))


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _arithmetic(name: str, is_reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def operator(self: "Value", other: Any) -> "Value":
        sides = (self.code, self.like(other).code)[:: -1 if is_reflected else 1]
        if self.element == DOUBLE:
            return self.new(getattr(self.builder, "f" + name)(*sides, flags=("contract",)))
        return self.new(getattr(self.builder, name)(*sides))

    return operator


class Value:
    """A double or a whole number, or a vector of them, in the code that is being written. An address is whole."""

    def __init__(self, builder: Any, code: Any) -> None:
        self.builder, self.code = builder, code
        self.width: int = getattr(code.type, "count", 0)
        self.element = code.type.element if self.width else code.type

    __add__, __sub__, __mul__, __truediv__ = map(_arithmetic, ("add", "sub", "mul", "div"))
    __floordiv__ = _arithmetic("sdiv")
    __radd__, __rsub__, __rmul__ = (_arithmetic(name, True) for name in ("add", "sub", "mul"))

    def __lt__(self, other: Any) -> "Value":
        return self.compared("<", other)

    def __gt__(self, other: Any) -> "Value":
        return self.compared(">", other)

    def compared(self, sign: str, other: Any) -> "Value":
        compare = self.builder.fcmp_ordered if self.element == DOUBLE else self.builder.icmp_signed
        return self.new(compare(sign, self.code, self.like(other).code))

    def new(self, code: Any) -> "Value":
        return Value(self.builder, code)

    def like(self, other: Any) -> "Value":
        """A number, or a single value, in all the lanes that this one has."""
        if isinstance(other, Value):
            return other.spread(self.width)
        return self.new(constants(self.element, [other] * self.width) if self.width else self.element(other))

    def spread(self, width: int) -> "Value":
        return self.new(splat(self.builder, self.code, width)) if width else self

    def where(self, test: "Value", other: Any) -> "Value":
        """Itself where the test holds, and else the other."""
        return self.new(self.builder.select(test.code, self.code, self.like(other).code))

    def function(self, name: str, *others: "Value") -> "Value":
        """One of LLVM's own, on doubles."""
        suffix = f"v{self.width}f64" if self.width else "f64"
        arguments = (each.code for each in (self, *others))
        return self.new(call(self.builder, f"llvm.{name}.{suffix}", self.code.type, *arguments))

    def by_lane(self, name: str) -> "Value":
        """A function of the C library."""
        if not self.width:
            return self.new(call(self.builder, name, DOUBLE, self.code))
        code = self.code
        for lane in map(WORD, range(self.width)):
            entry = self.new(self.builder.extract_element(self.code, lane)).by_lane(name)
            code = self.builder.insert_element(code, entry.code, lane)
        return self.new(code)

    def bits_as(self, element: Any) -> "Value":
        return self.new(self.builder.bitcast(self.code, _kind(element, self.width)))

    def load(self, element: Any = INDEX, width: int = 0, mask: "Value | None" = None) -> "Value":
        """From this address. The lanes outside a `mask` are not touched, and are 0."""
        kind = _kind(element, width)
        place = self.builder.inttoptr(self.code, kind.as_pointer())
        if mask is None:
            return self.new(self.builder.load(place, align=8))
        name = f"llvm.masked.load.v{width}f64.p0"
        return self.new(call(self.builder, name, kind, place, WORD(8), mask.code, ir.Constant(kind, None)))

    def store(self, value: "Value", mask: "Value | None" = None) -> None:
        place = self.builder.inttoptr(self.code, value.code.type.as_pointer())
        if mask is None:
            self.builder.store(value.code, place, align=8)
        else:
            name = f"llvm.masked.store.v{value.width}f64.p0"
            call(self.builder, name, ir.VoidType(), value.code, place, WORD(8), mask.code)

    def call(self, *arguments: "Value") -> None:
        """The `Function` at this address."""
        kind = ir.FunctionType(INDEX, [INDEX] * len(arguments)).as_pointer()
        self.builder.call(self.builder.inttoptr(self.code, kind), [each.code for each in arguments])

    def everywhere(self) -> "Value":
        """Whether this test holds in all lanes."""
        return (
            self.new(self.builder.bitcast(self.code, ir.IntType(self.width))).compared("==", -1) if self.width else self
        )

    def first_lanes(self, width: int) -> "Value":
        """A mask of so many lanes as this value."""
        return self.new(constants(INDEX, range(width))) < self


class Function:
    """Of whole numbers, with a whole number as its result."""

    def __init__(self, module: Any, name: str, arguments: int) -> None:
        function = ir.Function(module, ir.FunctionType(INDEX, [INDEX] * arguments), name)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Value(self.builder, each) for each in function.args]
        self.zero = Value(self.builder, INDEX(0))

    def number(self, value: float) -> Value:
        return self.zero.new(DOUBLE(value))

    def stack(self, entries: int) -> Value:
        """The address of so many. Ask before the first loop."""
        place = self.builder.alloca(INDEX, entries)
        place.align = 64
        return self.zero.new(self.builder.ptrtoint(place, INDEX))

    @contextmanager
    def loop(self, start: Any, stop: Any, step: int = 1, carried: list[Value] | None = None) -> Iterator[Value]:
        """What the body puts into `carried` is there in its next turn, and after its last."""
        builder, values = self.builder, [] if carried is None else carried
        before, (head, body, after) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        index, *joined = _joined(before, [self.zero.like(start), *values])
        builder.cbranch((index < stop).code, body, after)
        builder.position_at_end(body)
        values[:] = joined
        yield index
        for each, following in zip([index, *joined], [index + step, *values], strict=True):
            each.code.add_incoming(following.code, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        values[:] = joined

    def either(self, test: Value, branch: Callable[[bool], Sequence[Value] | None]) -> list[Value]:
        """What `branch` gives for the outcome of the test, which mostly holds."""
        ends = []
        with self.builder.if_else(test.code, likely=True) as blocks:
            for outcome, block in zip((True, False), blocks, strict=True):
                with block:
                    values = branch(outcome) or []
                    ends.append((self.builder.block, values))
        joined = _joined(*ends[0])
        for each, other in zip(joined, ends[1][1], strict=True):
            each.code.add_incoming(other.code, ends[1][0])
        return joined

    def give(self, value: Value) -> None:
        self.builder.ret(value.code)


def _joined(block: Any, values: Sequence[Value]) -> list[Value]:
    joined = [each.new(each.builder.phi(each.code.type)) for each in values]
    for each, value in zip(joined, values, strict=True):
        each.code.add_incoming(value.code, block)
    return joined


def _kind(element: Any, width: int) -> Any:
    return ir.VectorType(element, width) if width else element
