"""The keys `drift` and `jumps`, which `compartments` and `reaction-diffusion` read alike."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import LARGEST, Rate, Setting
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.drift import Drift
from fem_epi.operators.transport.jumps import Jumping, JumpKernel
from fem_epi.operators.transport.movement import Movement

Velocity = Rate | Sequence[Rate]
DriftSetting = Setting[Velocity | Mapping[str, Velocity] | None, Any]
JumpsSetting = Setting[Mapping[str, Any] | None, Any]
# From a value, its key, the compartments that it is for, its variables besides age, and its limits.
Reader = Callable[[Any, str, Sequence[str], str, tuple[float, float]], Coefficient]
# From a value and its key to the table by compartment that it is, or to None if it is one value for all.
Tabled = Callable[[Any, str], Mapping[str, Any] | None]
JUMPS_FORM = '{ rate = 2, kernel = { shape = "gaussian", width = 1 } }'


def read_movements(
    diffusions: Mapping[str, Coefficient],
    drift: Any,
    jumps: Any,
    *,
    section: str,
    read: Reader,
    tabled: Tabled,
    data: Data,
    population: Sequence[str] = (),
    life: float | None = None,
) -> dict[str, Movement]:
    """How each compartment moves on a mesh. Those that a table leaves out neither drift nor jump."""

    def by_name(given: Any, key: str, parse: Callable[[Any, str, Sequence[str]], Any]) -> dict[str, Any]:
        names = list(diffusions)
        if (table := tabled(given, key)) is None:
            return {} if given is None else dict.fromkeys(names, parse(given, key, names))
        others = [name for name in names if name not in table]
        values = {
            name: parse(each, f"{key}.{name}", [name] if name in names else others or names)
            for name, each in table.items()
        }
        return {name: values.get(name, values.get("default")) for name in names}

    def velocity(given: Any, key: str, names: Sequence[str]) -> list[Coefficient]:
        is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
        if is_list and len(given) not in (1, 2):
            raise InputError(f"has {len(given)} values; give one on an interval, or a list of two on a plane", key)
        parts = {f"{key}[{k}]": each for k, each in enumerate(given)} if is_list else {key: given}
        found = [read(each, name, names, "tx", (-math.inf, math.inf)) for name, each in parts.items()]
        return [_within_limit(each) for each in found]

    def jump_rate(given: Any, key: str, names: Sequence[str]) -> Coefficient:
        return _within_limit(read(given, key, names, "t", (0, math.inf)))

    velocities, rates, key = by_name(drift, f"{section}.drift", velocity), {}, f"{section}.jumps"
    if jumps is not None:
        if not isinstance(jumps, Mapping):
            raise InputError(f"must be a table such as {JUMPS_FORM}", key)
        refuse_unknown(jumps, ("rate", "kernel"), key)
        for name in (name for name in ("rate", "kernel") if jumps.get(name) is None):
            raise InputError(f"is missing; write jumps as in {JUMPS_FORM}", f"{key}.{name}")
        if isinstance(jumps["kernel"], Mapping) and "normalise" in jumps["kernel"]:
            raise InputError("is for sums; jumps lose nobody over the border, so remove it", f"{key}.kernel.normalise")
        kernel = JumpKernel(Dispersal(jumps["kernel"], f"{key}.kernel", data))
        rates = by_name(jumps["rate"], f"{key}.rate", jump_rate)

    movements: dict[str, Movement] = {}
    for name, diffusion in diffusions.items():
        parts, names = velocities.get(name) or [], (name, *population)
        parts = parts if any(map(_may_move, parts)) else []
        if (rate := rates.get(name)) and _may_move(rate):
            movements[name] = Jumping(diffusion, *parts, names=names, life=life, rate=rate, kernel=kernel)
        else:
            movements[name] = (
                Drift(diffusion, *parts, names=names, life=life) if parts else Diffusion(diffusion, names=names)
            )
    return movements


def _may_move(rate: Coefficient) -> bool:
    """A constant of the data that is 0 still has a sensitivity."""
    return rate.constant != 0 or bool(rate.data)


def _within_limit(rate: Coefficient) -> Coefficient:
    if abs(rate.constant or 0) > LARGEST:
        raise InputError(f"is {rate.constant:g}, past the limit of {LARGEST:g}; check it and its unit", rate.key)
    return rate
