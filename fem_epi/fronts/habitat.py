"""An unbounded habitat that is the same everywhere, where a front has a minimal speed and a profile.

Where rates vary in space or time, a typical place stands in for the whole in following a front.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.solution import Solution
from fem_epi.fronts.dispersion import Dispersion
from fem_epi.fronts.wave import WaveProblem

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile
    from fem_epi.operators.space import Space

NOT_REPEATING = "changes in time and does not repeat"
NO_SEASONAL_WAVE = 'follows the seasons, in which no wave keeps its shape; give a constant, or use task = "evolve"'
Place = TypeVar("Place")
SAMPLES = 25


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


def sample_nodes(space: "Space") -> list[Array]:
    """Spread evenly by area, in no pattern that a strip or a river could match."""
    order = np.random.default_rng(0).choice(
        space.nodes, min(SAMPLES, space.nodes), replace=False, p=space.mass / space.mass.sum()
    )
    return [np.array([node]) for node in order]


def sample_times(count: int, end: float) -> Array:
    return end * (np.arange(count) + 0.5) / count


def typical(places: list[Place], growths: list[float]) -> Place:
    """The median of the places at which the infection grows."""
    order = np.argsort(growths)
    growing = order[np.array(growths)[order] > 0]
    return places[growing[len(growing) // 2] if len(growing) else order[-1]]
