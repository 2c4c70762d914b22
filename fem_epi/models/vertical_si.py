"""The SI model with vertical transmission and crowding."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.settings import RateSetting, Setting, rate
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel, timed_rate

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


class _Rates(NamedTuple):
    """The paper's symbols, and q for its 1 − θ."""

    b: Any
    b_i: Any
    m: Any
    k: Any
    alpha: Any
    sigma: Any
    q: Any


class VerticalSI(SystemModel):
    """Susceptible and infected hosts, after Ducrot, Langlais and Magal:

        S_t = d_S ΔS − σ S I + b S + θ b_I I − (m + k (S + I)) S
        I_t = d_I ΔI + σ S I − α I + (1 − θ) b_I I − (m + k (S + I)) I

    with `birth` b, `infected_birth` b_I, `mortality` m, `crowding` k, `disease_mortality` α, `transmission` σ and
    `vertical_transmission` 1 − θ. Ahead of a front S is at the capacity K = (b − m) / k. All but the diffusions may
    depend on the time `t` as well as on place.

    Example:
        >>> model = fe.VerticalSI(
        ...     susceptible_diffusion=1, infected_diffusion=0.5, birth=2, infected_birth=1.5, mortality=0.5,
        ...     crowding=1, disease_mortality=0.3, transmission=2, vertical_transmission=0.6,
        ... )
        >>> result = fe.threshold(model)
        >>> round(result.r0, 3), round(result.minimal_speed, 3)
        (2.143, 1.789)
    """

    name = "vertical-si"

    susceptible_diffusion: RateSetting = Setting(rate("x"), "d_S, of place.", "L²/T")
    infected_diffusion: RateSetting = Setting(rate("x"), "d_I, of place.", "L²/T")
    birth: RateSetting = Setting(timed_rate("x"), "b, for each susceptible host.", "1/T")
    infected_birth: RateSetting = Setting(timed_rate("x"), "b_I, for each infected host.", "1/T")
    mortality: RateSetting = Setting(timed_rate("x"), "m, without crowding.", "1/T")
    crowding: RateSetting = Setting(timed_rate("x"), "k, the mortality that each unit of density adds.", "L²/(N T)")
    disease_mortality: RateSetting = Setting(timed_rate("x"), "α, the mortality that infection adds.", "1/T")
    transmission: RateSetting = Setting(timed_rate("x"), "σ.", "L²/(N T)")
    vertical_transmission: RateSetting = Setting(
        timed_rate("x", highest=1), "1 − θ, the infected share of an infected host's young."
    )

    @cached_property
    def _system(self) -> ReactionDiffusion:
        b, _, m, k, *_ = self._constants
        if k == 0:
            raise InputError("must be positive, or the hosts have no capacity", "parameters.crowding")
        if None not in (b, m) and b <= m:
            raise InputError("must exceed mortality, or the hosts die out by themselves", "parameters.birth")
        return ReactionDiffusion(
            diffusion={"susceptible": self.susceptible_diffusion, "infected": self.infected_diffusion},
            terms=self._rates._asdict(),
            reactions={
                "susceptible": "(b - m - k*susceptible - (sigma + k)*infected)*susceptible + (1 - q)*b_i*infected",
                "infected": "(q*b_i - m - alpha + (sigma - k)*susceptible - k*infected)*infected",
            },
            infected=["infected"],
            # Where deaths exceed births the land is empty.
            ahead={"susceptible": "max(b - m, 0) / k"},
            incidence={"infected": "sigma * susceptible * infected"},
            period=self.period,
        )

    @property
    def _rates(self) -> _Rates:
        hosts = self.birth, self.infected_birth, self.mortality, self.crowding
        return _Rates(*hosts, self.disease_mortality, self.transmission, self.vertical_transmission)

    @property
    def _constants(self) -> _Rates:
        return _Rates(*(each.constant for each in self._rates))

    def equilibrium(self) -> list[float] | None:
        """Lemmas 2.1 to 2.3."""
        b, b_i, m, k, alpha, sigma, q = self._constants
        if None in self._constants or b_i > b:
            return None
        own, uninfected_births = q * b_i - m - alpha, (1 - q) * b_i
        if own + (sigma - k) * (b - m) / k <= 0:
            return [(b - m) / k, 0.0]
        # On the line where I is at rest, S is at rest at the larger root of a quadratic. A root of 0 is Lemma 2.3.
        half, product = (k * (b - m) - (sigma + k) * own + uninfected_births * (sigma - k)) / 2, uninfected_births * own
        root = math.sqrt(half**2 + sigma**2 * product)
        susceptible = (half + root) / sigma**2 if half >= 0 else product / (root - half)
        return [susceptible, (own + (sigma - k) * susceptible) / k]

    def caveats(self, speed_is_minimal: bool | None) -> list[str]:
        b, b_i, _, k, _, sigma, q = self._constants
        equal = self.susceptible_diffusion.constant == self.infected_diffusion.constant
        if speed_is_minimal is None:
            return []
        if None in self._constants:
            return ["the paper's rates are constant, so its theorems do not cover this case"]
        if b_i > b:
            return ["the paper assumes infected_birth <= birth, so its theorems do not cover this case"]
        if (1 - q) * b_i == 0:
            return ["the paper proves waves only where the infected have some uninfected offspring"]
        if sigma >= k and not equal:
            return ["with transmission >= crowding the paper proves waves only for equal diffusions"]
        if sigma >= k and speed_is_minimal:
            return ["with transmission >= crowding the paper proves waves only above the minimal speed"]
        return []

    def monitors(self, space: "Space") -> dict[str, Callable[[Array], float]]:
        """The Lyapunov functional of section 3. It is infinite while a species that will persist is 0 somewhere."""
        _, b_i, _, k, _, sigma, q = self._constants
        rest = self.equilibrium()
        if rest is None or not space.closed:
            return {}
        # The cross term (9) has the factor `second ν_I − first ν_S`, and Lemma 5.1 keeps it in check.
        first, second = sigma + k - ((1 - q) * b_i / rest[0] if rest[0] else 0), sigma - k
        if k * k + first * second <= 0:
            return {}
        if first * second > 0:
            weight = first / second
        else:
            weight = (2 * k * k + first * second) / second**2 if second else max(1.0, (first / k) ** 2 / 2)

        def lyapunov(densities: Array) -> float:
            with np.errstate(divide="ignore"):
                parts = [u - at - at * np.log(u / at) if at else u for u, at in zip(densities, rest, strict=True)]
            return float(space.mass @ parts[0] + weight * (space.mass @ parts[1]))

        return {"lyapunov": lyapunov}
