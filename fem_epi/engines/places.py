"""Where rates vary in space or time, a typical place stands in for the whole in following a front."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fem_epi.core.arrays import Array

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

Place = TypeVar("Place")
SAMPLES = 25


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
