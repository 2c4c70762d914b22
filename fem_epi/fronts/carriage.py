"""What drift and jumps add to the growth of a tail `exp(−λ s)`, where s is the distance downstream."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.operators.transport.movement import Movement

# The ages and times at which a drift is averaged to find its direction, as shares of their ranges.
SHARES = (np.arange(48) + 0.5) / 48
# A mean drift below this share of the greatest has no direction, as with a tide.
SLACK = 1e-9


class Carriage:
    """Of the infected, who have those `movements`. `ends` are the ranges of age and time.

    `downstream` is the direction of the fastest mean drift, or None if nobody drifts, and `speed` the greatest drift.
    A negative λ is that of a tail that leads upstream.
    """

    def __init__(self, movements: Sequence[Movement], dimension: int, site: Sites | None = None, **ends: float) -> None:
        self._movements, self._site = movements, site
        drifts = [each.drift for each in movements if each.drifts]
        for drift in (each for each in drifts if len(each) != len(drifts[0])):
            key = drift[0].key.removesuffix("[0]")
            raise InputError("must have as many values as the other drifts: one on a line, or two on a plane", key)
        lives = [each.life or ends.get("a", 0.0) for each in movements if each.drifts]
        samples = [
            [part(site, t=ends.get("t", 0.0) * SHARES[None], a=life * SHARES[:, None, None]) for part in drift]
            for drift, life in zip(drifts, lives, strict=True)
        ]
        self.speed = max((float(np.abs(part).max()) for each in samples for part in each), default=0.0)
        self.dimension, self.downstream = len(drifts[0]) if drifts else dimension, None
        if drifts:
            mean = max((np.array([part.mean() for part in each]) for each in samples), key=np.linalg.norm)
            if np.linalg.norm(mean) <= SLACK * self.speed:
                mean = np.max([[np.abs(part).max() for part in each] for each in samples], axis=0)
                mean = np.eye(len(mean))[mean.argmax()]
            self.downstream = mean / np.linalg.norm(mean)

    @property
    def moves(self) -> bool:
        return any(each.drifts or each.jumps for each in self._movements)

    def spread(self, movement: Movement, decay: float) -> float:
        """What one jump multiplies the tail by, less 1. It may be infinite."""
        return movement.jumps[1].moment(abs(decay), self.dimension) - 1 if movement.jumps and decay else 0.0

    def growth(self, decay: float, **at: Any) -> Array:
        """(times, movements), for times in a row."""
        rates = []
        for each in self._movements:
            rate = np.zeros((1, 1))
            if each.drifts and self.downstream is not None:
                parts = zip(each.drift, self.downstream, strict=True)
                rate = rate + decay * sum(part(self._site, **at) * share for part, share in parts)
            rate = rate + each.jumps[0](**at) * min(self.spread(each, decay), 1e200) if each.jumps else rate
            rates.append(rate[0])
        return np.array(np.broadcast_arrays(*rates)).T
