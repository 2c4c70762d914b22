"""`age-sis`: hosts with age that catch an infection and recover."""

from fem_epi.core.errors import InputError
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import Inhabited, Pairs, for_each_host
from fem_epi.data.settings import (
    NumberSetting,
    OptionalNumberSetting,
    OptionalRateSetting,
    RateSetting,
    Setting,
    positive,
    rate,
    share,
)
from fem_epi.models.model import Model


class AgeSIS(Model):
    """Hosts `v(t, a, x)` and infected `i(t, a, x)` of ages `0 ≤ a < max_age`, after Kim (2005):

        v_t + v_a = div(k grad v) − μ v                              v(t, 0) = s ∫ β v da
        i_t + i_a = div(k grad i) − (μ + δ) i + (γ i + Λ)(v − i)     i(t, 0) = q s ∫ β i da
        Λ(t, a, x) = ∫ κ(t, a, b) i(t, b, x) db

    The fertility scale s is solved for, so that the hosts are steady or periodic; it undoes any cull. With `births`,
    `v(t, 0) = B` and `i(t, 0) = q B ∫ β i / ∫ β v` instead, and a cull thins the hosts. With a `density`, hosts move so
    as to keep it, by `div(k ρ grad(v/ρ))`.

    A rate is a number, an expression such as `"0.4 + 1/(8 - a)"`, a table, or a function whose arguments are named
    for its variables. Place is `x` and `y`, or `lon` and `lat`. Any units serve if they agree: T for time and age, L
    for length and N for hosts.

    Example:
        >>> foxes = fe.AgeSIS(max_age=6, diffusion=0.1, mortality=0.5, fertility="a > 1", transmission=0,
        ...                   contact=3, recovery=1, vertical_transmission=0)
        >>> round(fe.steady(foxes, fe.Space(fe.mesh.interval(1, size=0.5)), dt=0.1, scheme="second-order").r0, 1)
        1.9
    """

    name = "age-sis"

    max_age: NumberSetting = Setting(positive, "The age that no host passes.", "T")
    period: OptionalNumberSetting = Setting(positive, "Of the rates that follow a season.", "T", default=None)
    population: OptionalNumberSetting = Setting(
        positive, "All hosts, in the mean over the period; with `density`, its integral if left out.", "N", default=1.0
    )
    density: OptionalRateSetting = Setting(rate("x"), "ρ, of place: where hosts live.", "N/L²", default=None)
    births: OptionalRateSetting = Setting(
        rate("tx"), "B, of t and place: the newborn, in place of the scaled fertility.", "N/(L² T)", default=None
    )
    diffusion: RateSetting = Setting(rate("x"), "k, of place.", "L²/T")
    mortality: RateSetting = Setting(rate("tax"), "μ, of t, a and place. It may blow up at `max_age`.", "1/T")
    fertility: RateSetting = Setting(rate("tax"), "β, of t, a and place.", "1/T")
    transmission: RateSetting = Setting(rate("tax"), "γ between hosts of one age, of t, a and place.", "L²/N")
    vertical_transmission: NumberSetting = Setting(share, "q, the infected share of an infected host's young.")
    recovery: RateSetting = Setting(rate("tax"), "δ, of t, a and place.", "1/T", default=0.0)
    contact: RateSetting = Setting(rate("tab"), "κ to age a from age b, of t, a and b.", "L²/(N T)", default=0.0)

    def _complete(self) -> None:
        if self.births and "population" in self.given:
            raise InputError(
                "cannot be set beside `births`, from which it follows; leave it out", "parameters.population"
            )
        if (self.density or self.births) and "population" not in self.given:
            self._values["population"] = None
        for_each_host([self.diffusion, self.mortality, self.fertility, self.recovery], self.density)
        for_each_host([self.transmission], self.density and Pairs(self.density))
        for_each_host([self.births] if self.births else [], self.density and Inhabited(self.density))

    @property
    def host_rates(self) -> list[Coefficient]:
        """The rates that set the hosts."""
        return [self.mortality, self.fertility, *([self.births] if self.births else [])]

    @property
    def rates(self) -> list[Coefficient]:
        """All that may follow age or time."""
        return [*self.host_rates, self.transmission, self.recovery, self.contact]

    @property
    def main_initial(self) -> str:
        return "prevalence"
