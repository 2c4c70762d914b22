"""Stays of a gamma distribution, which become chains of stages, and stays of a fixed length, which become clocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.maps.map import MAP_KEYS
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import positive
from fem_epi.models.compartments.names import Scope, flow_name
from fem_epi.models.compartments.system import Clock, Flow

KEYS = ("mean", "shape", "sd", "after", "share")
# Each stage costs what a compartment does. At this shape the standard deviation is a tenth of the mean.
LARGEST_SHAPE = 100
# A shape this near to a whole number is that number, as when it comes from a rounded square root.
WHOLE = 1e-9
# A shape that passes a whole number by less than this would have a stage so short that a run crawls.
STIFF = 0.01


@dataclass(frozen=True)
class Stay:
    """Its `exits` have their shares as rates. It ends `after` a fixed time, or its stages take `parts` of a `mean`.

    The share `skipping` of the hosts leave before the last stage.
    """

    exits: tuple[Flow, ...]
    after: float | None = None
    mean: Coefficient | None = None
    parts: tuple[float, ...] = (1.0,)
    skipping: float = 0.0

    @property
    def stages(self) -> list[str]:
        """No name of the user's starts with an underscore."""
        name = self.exits[0].source
        return [name] if len(self.parts) == 1 else [f"_stage{k + 1}_{name}" for k in range(len(self.parts))]

    def flows(self, entries: Mapping[str | None, str | None], scope: Scope) -> list[Flow]:
        """Through its stages and out of the last. `entries` has the stage at which each compartment is entered."""
        if (mean := self.mean) is None:
            return []
        stages, combined = self.stages, scope.terms.combined
        leaving = {len(stages) - 1: 1.0} | ({len(stages) - 2: self.skipping} if self.skipping else {})
        onward = [(1 - leaving.get(k, 0.0)) / part for k, part in enumerate(self.parts[:-1])]
        paces = {each: combined(f"{each!r}/_mean", mean.key, _mean=mean) for each in set(onward)}
        flows = [Flow(stages[k], stages[k + 1], paces[each]) for k, each in enumerate(onward)]
        for (k, share), each in product(leaving.items(), self.exits):
            rate = combined(f"{share / self.parts[k]!r}*_share/_mean", mean.key, _mean=mean, _share=each.rate)
            flows.append(Flow(stages[k], entries[each.target], rate, each.name))
        return flows

    def clock(self, entries: Mapping[str | None, str | None]) -> Clock:
        assert self.after
        exits = (Flow(each.source, entries[each.target], each.rate, each.name) for each in self.exits)
        return Clock(self.after, tuple(exits))


def is_stay(given: Any) -> bool:
    """Whether that value of a flow is one, and no entry as in `[data]`."""
    return isinstance(given, Mapping) and bool(set(given) & set(KEYS)) and not set(given) & {"table", *MAP_KEYS}


def stage_parts(shape: float) -> tuple[tuple[float, ...], float]:
    """The share of the mean that each stage takes, and the share of the hosts that skip the last.

    This is Erlang's chain, with two unequal stages for a broken shape. Just above a whole shape it is instead a mixture
    of two of Erlang's chains (Tijms, Stochastic Models, 1994), which has the same mean and variance.
    """
    if abs(shape - round(shape)) < WHOLE * shape:
        return (1 / round(shape),) * round(shape), 0.0
    whole, fraction = divmod(shape, 1)
    if fraction < STIFF:
        staying = (fraction + math.sqrt((whole + 1) * fraction * shape)) / (shape + 1)
        return (1 / (whole + staying),) * (int(whole) + 1), 1 - staying
    longer = (1 + fraction + math.sqrt(1 - fraction**2)) / 2
    # The product of the two is known, so the shorter keeps its digits.
    shorter = fraction * (1 + fraction) / (2 * longer)
    return (shorter / shape, *(1 / shape,) * (int(whole) - 1), longer / shape), 0.0


def read_stay(source: str, given: Mapping[str | None, tuple[str, Mapping[str, Any]]], scope: Scope) -> Stay:
    """`given` has the key and the value of each flow that ends it, by its target."""
    exits, lengths = [], {}
    for target, (key, entry) in given.items():
        refuse_unknown(entry, KEYS, key)
        if len(given) > 1 and "share" not in entry:
            raise InputError(f"is one of several flows that end the stay in {source}; give each a share", key)
        variables = ["t", "x", *["a"] * bool(scope.max_age_of(source))]
        share = scope.terms.rate(entry.get("share", 1), f"{key}.share", variables, (0, 1))
        exits.append(Flow(source, target, share, flow_name(source, target)))
        if set(entry) != {"share"}:
            lengths[key] = _length(source, entry, key, scope)
    if not lengths:
        raise InputError("has a share, but no stay; add mean and shape, or after", key)
    (first, length), *others = lengths.items()
    for key, other in others:
        if not _is_same(length, other):
            fault = f"is another stay than that of {first}, but {source} can have only one; give both the same length"
            raise InputError(fault, key)
    return Stay(tuple(exits), *length)


Length = tuple[float | None, Coefficient | None, tuple[float, ...], float]


def _length(source: str, entry: Mapping[str, Any], key: str, scope: Scope) -> Length:
    def number(part: str) -> float:
        with blame(f"{key}.{part}"):
            return positive(scope.terms.number(entry[part], f"{key}.{part}"), key, scope.terms.data)

    if "after" in entry:
        if set(entry) - {"after", "share"}:
            raise InputError("has after, which is a fixed stay, beside the keys of a gamma stay; keep one kind", key)
        if scope.max_age_of(source):
            raise InputError(
                f"is a fixed stay, which the {scope.homes[source]} cannot have since they have age; "
                f"use a gamma stay, such as {{ mean = {number('after'):g}, shape = 10 }}",
                key,
            )
        return number("after"), None, (1.0,), 0.0
    if "mean" not in entry:
        raise InputError("has no mean; write a gamma stay as in { mean = 8, shape = 4 }", key)
    if ("shape" in entry) == ("sd" in entry):
        raise InputError("needs just one of shape and sd beside its mean; shape = 1 is the plain rate 1/mean", key)
    mean = scope.rate(entry["mean"], f"{key}.mean", [source], "tx")
    if mean.constant is not None:
        with blame(mean.key):
            positive(mean.constant, key, {})
    elif "sd" in entry:
        raise InputError("has a mean that varies, so it needs a shape in place of sd", key)
    shape = number("shape") if "shape" in entry else ((mean.constant or 0) / number("sd")) ** 2
    said = f"is {shape:g}" if "shape" in entry else f"gives the shape (mean/sd)² = {shape:.4g}"
    with blame(f"{key}.{'shape' if 'shape' in entry else 'sd'}"):
        if shape < 1 - WHOLE:
            raise InputError(
                f"{said}, but a shape must be at least 1; for a stay that varies more than a plain rate's, "
                "divide the hosts between a quick compartment and a slow one"
            )
        if shape > LARGEST_SHAPE * (1 + WHOLE):
            cure = "use that" + " or, for a stay that is all but fixed, after" * (not scope.max_age_of(source))
            raise InputError(f"{said}, which takes as many stages, and the limit is {LARGEST_SHAPE}; {cure}")
    return None, mean, *stage_parts(shape)


def _is_same(one: Length, other: Length) -> bool:
    def numbers(after: float | None, mean: Coefficient | None, parts: tuple[float, ...], _: float) -> list[float]:
        return [after or 0.0, mean.constant or 0.0 if mean else 0.0, *parts]

    def varying(mean: Coefficient | None) -> Any:
        given = mean.given if mean and mean.constant is None else None
        return "".join(given.split()) if isinstance(given, str) else given

    is_near = len(one[2]) == len(other[2]) and all(map(math.isclose, numbers(*one), numbers(*other)))
    return is_near and varying(one[1]) == varying(other[1])
