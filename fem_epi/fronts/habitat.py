"""An unbounded habitat that is the same everywhere, where a front has a minimal speed and a profile."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.fronts.dispersion import Dispersion
from fem_epi.fronts.wave import WaveProblem

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile

NOT_REPEATING = "changes in time and does not repeat"
NO_SEASONAL_WAVE = 'follows the seasons, in which no wave keeps its shape; give a constant, or use task = "evolve"'


class TravellingWave(Protocol):
    def problem(self) -> WaveProblem: ...

    def describe(self, solution: Solution, profile: "Profile") -> tuple[float, dict[str, Array]]:
        """Adds the model's own figures. Returns where the wave's middle is, and its columns by name."""


class EvenHabitat(Protocol):
    @property
    def r0(self) -> float | None:
        """None if the model does not say which terms are new infections."""

    @property
    def dispersion(self) -> Dispersion: ...

    def describe(self, solution: Solution, speed: float | None) -> None:
        """Adds the model's own figures, and its caveats for a wave of that speed, by default the minimal one."""

    def wave(self, tail: tuple[float, float] | None) -> TravellingWave:
        """`tail` is its speed and decay rate, or None if it is bistable."""


@dataclass(frozen=True)
class UnevenHabitat:
    """There is no theory, because the rate `key` varies, as `how` says. `figures` are the model's own all the same."""

    key: str
    figures: dict[str, Any] = field(default_factory=dict)
    how: str = "varies in space"
