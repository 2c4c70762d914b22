"""One species' diffusion on the whole mesh."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.coefficient import Coefficient
from fem_epi.fem.heat import Heat
from fem_epi.fem.operator import Operator
from fem_epi.fem.space import Space

# What the series may leave out. Its weights still add up to 1, so no mass is lost.
ACCURACY = 1e-11


class Diffusion:
    """A species that does not diffuse has no boundary condition. `horizon` is the time in which the front changes."""

    def __init__(self, space: Space, coefficient: Coefficient, dt: float, horizon: float) -> None:
        self._heat: Heat | None = None
        self._fixed = np.flatnonzero(space.fixed & (coefficient.constant != 0))
        self._free = np.flatnonzero(~space.fixed)
        if coefficient.constant != 0:
            self._heat = Heat(Operator(space.mass, space.stiffness(coefficient)).on(self._free), dt, horizon, ACCURACY)

    def __call__(self, block: Array) -> None:
        """On (nodes, lanes), in place."""
        if self._heat and len(self._fixed):
            inner = block[self._free]
            self._heat(inner)
            block[self._free] = inner
            self.hold(block)
        elif self._heat:
            self._heat(block)

    def hold(self, values: Array) -> None:
        """Applies the Dirichlet condition."""
        if len(self._fixed):
            values[self._fixed] = 0
