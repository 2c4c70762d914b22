"""The parameters of `infection-age`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError, blame
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import (
    NumberSetting,
    OptionalNumberSetting,
    Parser,
    Rate,
    Setting,
    not_negative,
    positive,
    positive_or_infinite,
    rate,
)
from fem_epi.models.model import Model
from fem_epi.models.reaction_diffusion import timed_rate
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.movement import Movement

ByGroup = Setting[Rate | Sequence[Rate | Sequence[Rate]], Any]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def nested(parse: Parser[Any], depth: int) -> Parser[Any]:
    """One value, or lists of them so many deep."""

    def parse_nested(value: Any, key: str, data: Data) -> Any:
        if depth and _is_list(value):
            return [nested(parse, depth - 1)(each, f"{key}[{k}]", data) for k, each in enumerate(value)]
        with blame(key):
            return parse(value, key, data)

    return parse_nested


def by_group(value: Any, groups: int, key: str) -> list[Any]:
    if not isinstance(value, list):
        return [value] * groups
    if len(value) != groups:
        raise InputError(f"has {len(value)} entries for {groups} groups; give one value, or one for each group", key)
    return value


def _group_names(value: Any, key: str, data: Data) -> list[str]:
    if (
        not _is_list(value)
        or not len(value)
        or not all(isinstance(name, str) for name in value)
        or len(set(value)) < len(value)
    ):
        raise InputError('must list a different name for each group, as in ["males", "females"]')
    return list(value)


class InfectionAge(Model):
    """Susceptible, infected by age of infection, and recovered, in any number of groups, after Ducrot, Magal and Ruan:

        S_g,t = d_S,g ΔS_g − S_g F_g                                F_g = Σ_h ∫ K_gh(a) i_h(t, a, x) da
        i_g,t + i_g,a = d_I,g Δi_g − (μ_R,g + μ_M,g)(a) i_g          i_g(t, 0) = S_g F_g
        R_g,t = d_R,g ΔR_g + ∫ μ_R,g i_g da

    The diffusions, `recovery` μ_R and `mortality` μ_M are one value or one for each group. K_gh is `transmission[g][h]`
    from the age `latency[g][h]` on: the row catches it and the column gives it. `max_age` may be infinite.

    Example:
        With a latency of 0.4, a share exp(−0.4) of the infected live to be infectious.

        >>> model = fe.InfectionAge(
        ...     max_age="inf", susceptible_diffusion=1, infected_diffusion=1, transmission=3, latency=0.4, recovery=1
        ... )
        >>> round(fe.threshold(model).r0, 3)
        2.011
    """

    name = "infection-age"

    max_age: NumberSetting = Setting(
        positive_or_infinite, "The longest that an infection lasts; it may be infinite.", "T"
    )
    groups: Setting[Sequence[str] | None, list[str] | None] = Setting(_group_names, "Their names.", default=None)
    susceptible_diffusion: ByGroup = Setting(nested(rate("x"), 1), "d_S, of place.", "L²/T")
    infected_diffusion: ByGroup = Setting(nested(rate("x"), 1), "d_I, of place.", "L²/T")
    recovered_diffusion: ByGroup = Setting(nested(rate("x"), 1), "d_R, of place.", "L²/T", default=0.0)
    transmission: ByGroup = Setting(
        nested(timed_rate("ax"), 2), "K, of the age of infection `a`, time `t` and place.", "L²/(N T)"
    )
    latency: ByGroup = Setting(nested(not_negative, 2), "The age of infection from which K counts.", "T", default=0.0)
    recovery: ByGroup = Setting(nested(timed_rate("ax"), 1), "μ_R, of `a`, `t` and place.", "1/T", default=0.0)
    mortality: ByGroup = Setting(nested(timed_rate("ax"), 1), "μ_M, of `a`, `t` and place.", "1/T", default=0.0)
    period: OptionalNumberSetting = Setting(
        positive, "The time after which rates that depend on `t` repeat.", "T", default=None
    )

    def _complete(self) -> None:
        lists = [value for value in (self.groups, self.transmission, *self._values.values()) if isinstance(value, list)]
        self.count = len(lists[0]) if lists else 1
        if not self.count:
            raise InputError("a list is empty; give at least one group", "parameters")
        self.names = self.groups or [str(g + 1) for g in range(self.count)]
        self.diffusions: dict[str, list[Coefficient]] = {
            kind: self._each(f"{kind}_diffusion") for kind in ("susceptible", "infected", "recovered")
        }
        self.movements: dict[str, list[Movement]] = {
            kind: [Diffusion(each) for each in rates] for kind, rates in self.diffusions.items()
        }
        self.recoveries: list[Coefficient] = self._each("recovery")
        self.mortalities: list[Coefficient] = self._each("mortality")
        self.transmissions: list[list[Coefficient]] = self._square("transmission")
        self.latencies = np.array(self._square("latency"))

    @property
    def main_initial(self) -> str:
        return "infected"

    @property
    def rates(self) -> list[Coefficient]:
        """All that may depend on the age of infection."""
        return [*(each for row in self.transmissions for each in row), *self.recoveries, *self.mortalities]

    @property
    def timed(self) -> list[Coefficient]:
        """The rates that depend on time."""
        return list(dict.fromkeys(each for each in self.rates if each.depends_on("t")))

    @property
    def is_seasonal(self) -> bool:
        return bool(self.period and self.timed)

    @property
    def varies_in_space(self) -> list[str]:
        every = [*self.rates, *(each for kind in self.diffusions.values() for each in kind)]
        return [each.key for each in every if each.depends_on("x")]

    def columns(self, kind: str, values: Any) -> dict[str, Any]:
        """The sum over the groups, and then each group if there are several."""
        each = {f"{kind}_{name}": value for name, value in zip(self.names, values, strict=True)}
        return {kind: sum(values), **(each if self.count > 1 else {})}

    def _each(self, name: str) -> list[Any]:
        return by_group(self._values[name], self.count, f"parameters.{name}")

    def _square(self, name: str) -> list[list[Any]]:
        rows = self._each(name)
        if self.count > 1 and isinstance(self._values[name], list) and not all(isinstance(row, list) for row in rows):
            raise InputError("must be one value or a square matrix, as in [[1, 0.5], [0.5, 2]]", f"parameters.{name}")
        return [by_group(row, self.count, f"parameters.{name}[{g}]") for g, row in enumerate(rows)]
