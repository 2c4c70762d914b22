"""Movement by jumps, as a model declares it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fem_epi.core.arrays import Array, digest
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.drift import Drift
from fem_epi.operators.transport.leaps import LeapKernel, Leaps

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# The kernels of so many meshes and densities are kept ready.
KEPT = 4


@dataclass(frozen=True)
class JumpKernel:
    """A `dispersal` kernel, with what has been made of it on the last few meshes."""

    dispersal: Dispersal
    _made: dict[Any, LeapKernel] = field(default_factory=dict, compare=False, repr=False)

    def on(self, space: "Space", density: Array) -> LeapKernel:
        key = id(space.sites), digest(density)
        if key not in self._made:
            if len(self._made) >= KEPT:
                del self._made[next(iter(self._made))]
            self._made[key] = LeapKernel(self.dispersal, space, density)
        return self._made[key]


@dataclass(frozen=True, kw_only=True)
class Jumping(Drift):
    """Leaps at a `rate`, besides any diffusion and drift. They cross barriers, and never the boundary."""

    rate: Coefficient
    kernel: JumpKernel

    @property
    def jumps(self) -> tuple[Coefficient, Dispersal] | None:
        return None if self.rate.constant == 0 else (self.rate, self.kernel.dispersal)

    @property
    def feels_boundary(self) -> bool:
        return self.coefficient.constant != 0 or self.drifts

    def leaps(self, space: "Space", density: Array, **at: Any) -> Leaps | None:
        return Leaps(self.kernel.on(space, density), self.rate(**at).item()) if self.jumps else None
