"""One species' diffusion on the whole mesh."""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.space import Space
from fem_epi.operators.transport.heat import Heat
from fem_epi.operators.transport.movement import Density, density_at_nodes, movement

# What the series may leave out. Its weights still add up to 1, so no mass is lost.
ACCURACY = 1e-11


class Diffusion:
    """A step of `movement`, on u itself. `horizon` is the time in which the solution changes.

    A species that does not diffuse has no boundary condition. What stands on a node of density 0 stays there.
    """

    def __init__(
        self, space: Space, coefficient: Coefficient, dt: float, horizon: float, density: Density = None, **at: Any
    ) -> None:
        values = density_at_nodes(space, density)
        moving = ~space.fixed & (values > 0)
        self._heat: Heat | None = None
        self._fixed = np.flatnonzero(space.fixed & (coefficient.constant != 0))
        self._moving = None if moving.all() else np.flatnonzero(moving)
        self._density = None if density is None else values[moving, None]
        if coefficient.constant != 0 and moving.any():
            operator = movement(space, coefficient, None if density is None else values, **at)
            self._heat = Heat(operator.on(np.flatnonzero(moving)), dt, horizon, ACCURACY)

    def __call__(self, block: Array) -> None:
        """On (nodes, lanes), in place."""
        if self._heat:
            inner = block if self._moving is None else block[self._moving]
            if self._density is not None:
                inner /= self._density
            self._heat(inner)
            if self._density is not None:
                inner *= self._density
            if self._moving is not None:
                block[self._moving] = inner
        self.hold(block)

    def hold(self, values: Array) -> None:
        """Applies the Dirichlet condition."""
        if len(self._fixed):
            values[self._fixed] = 0
