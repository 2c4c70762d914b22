"""Infection through agents in the environment."""

from functools import cached_property

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.data.settings import Rate, RateSetting, Setting, rate
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel, timed_rate
from fem_epi.operators.coupling.dispersal import Dispersal

DOSES = np.geomspace(1e-9, 1e9, 1801)


class Environment(SystemModel):
    """`agents` u and `infected` w, after Xu and Zhao:

        u_t = d Δu − a11 u + a12 ∫ K(x − y) w(y) dy          w_t = −a22 w + g(u)

    with `diffusion` d, `decay` a11, `shedding` a12, `recovery` a22, `infection` g and `kernel` K. Without a kernel the
    agents appear where they are shed. All but the diffusion and the kernel may depend on the time `t` as well as on
    place.

    Example:
        >>> model = fe.Environment(
        ...     diffusion=1, decay=1, shedding=1, recovery=1, infection="2*u/(1 + u)",
        ...     kernel={"shape": "gaussian", "width": 1},
        ... )
        >>> result = fe.threshold(model)
        >>> round(result.r0, 3), round(result.minimal_speed, 3)
        (2.0, 1.226)
    """

    name = "environment"

    diffusion: RateSetting = Setting(rate("x"), "d, of the agents.", "L²/T")
    decay: RateSetting = Setting(timed_rate("x"), "a11, of the agents.", "1/T")
    shedding: RateSetting = Setting(timed_rate("x"), "a12, the agents shed by each infected host.", "1/T")
    recovery: RateSetting = Setting(timed_rate("x"), "a22.", "1/T")
    infection: RateSetting = Setting(timed_rate("ux"), "g, of the agents `u`; 0 without them.", "N/(L² T)")
    kernel: Setting[Rate | None, Dispersal | None] = Setting(
        Dispersal, "K: `{shape, width}`, or a function of the distance `r`.", default=None
    )

    @cached_property
    def _system(self) -> ReactionDiffusion:
        # The small doses are there so that a g which turns negative at once is refused too.
        if not self.infection.depends_on("x") and self.infection(u=np.array([0, 1e-9, 1e-6]), t=0.0)[0, 0]:
            raise InputError("must be 0 at u = 0; write it in u, as in 2*u/(1 + u)", "parameters.infection")
        rates = {"a11": self.decay, "a12": self.shedding, "a22": self.recovery}
        local = {} if self.kernel else {"arriving": "infected"}
        return ReactionDiffusion(
            diffusion={"agents": self.diffusion, "infected": 0},
            nonlocal_terms={"arriving": {"of": "infected", "kernel": self.kernel}} if self.kernel else {},
            terms={**rates, **local, "u": "agents", "g": self.infection},
            reactions={"agents": "a12 * arriving - a11 * agents", "infected": "g - a22 * infected"},
            infected=["infected", "agents"],
            incidence={"infected": "g"},
            period=self.period,
        )

    def caveats(self, speed_is_minimal: bool | None) -> list[str]:
        if self.system().varies_in_time:
            return ["the paper's rates are constant, so its theorems do not cover this case"]
        losses = (self.decay.constant or 0) * (self.recovery.constant or 0)
        infection = np.broadcast_to(self.infection.unchecked(u=DOSES[None, :])[0], DOSES.shape)
        slope = infection[0] / DOSES[0]
        if (infection > slope * DOSES * (1 + 1e-5)).any():
            return [
                "the infection rate g(u) exceeds g'(0) u at some doses, so the minimal speed is only a lower bound, "
                "and r0 < 1 may not end the disease"
            ]
        reached = np.flatnonzero((self.shedding.constant or 0) * infection > losses * DOSES)
        if len(reached) and (np.diff(infection[: reached[-1] + 1]) < 0).any():
            return ["g falls before the equilibrium, and the paper proves waves only for an increasing g"]
        return []
