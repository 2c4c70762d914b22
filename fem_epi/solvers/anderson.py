"""Anderson acceleration (Anderson, 1965). SciPy's version cannot weight entries, restart or have its steps limited."""

import numpy as np

from fem_epi.core.arrays import Array

HISTORY_BYTES = 600e6


class Anderson:
    """Combines the last few points so that their steps cancel as far as they can."""

    def __init__(self, size: int, depth: int) -> None:
        self._depth = int(np.clip(HISTORY_BYTES // (16 * size), 3, depth))
        self._steps: list[Array] = []
        self._images: list[Array] = []
        self._last: tuple[Array, Array] | None = None

    def forget(self) -> None:
        self._steps, self._images, self._last = [], [], None

    def next(self, point: Array, step: Array, weights: Array) -> Array:
        image = point + step
        if self._last is not None:
            self._steps = [*self._steps[1 - self._depth :], step - self._last[0]]
            self._images = [*self._images[1 - self._depth :], image - self._last[1]]
        self._last = step, image
        if not self._steps:
            return image
        gram, right = np.zeros((len(self._steps),) * 2), np.zeros(len(self._steps))
        for row, change in enumerate(self._steps):
            weighted = change * weights
            right[row] = np.vdot(weighted, step)
            gram[row, : row + 1] = gram[: row + 1, row] = [np.vdot(weighted, other) for other in self._steps[: row + 1]]
        scale = 1 / np.sqrt(np.diag(gram) + 1e-300)
        mixture = scale * np.linalg.lstsq(gram * scale * scale[:, None], right * scale, rcond=1e-13)[0]
        mixed = image.copy()
        for share, change in zip(mixture, self._images, strict=True):
            mixed -= share * change
        return mixed
