"""A preconditioner for the seasonal generation map, on a coarse space of one amplitude for each phase and node.

At an endemic state each case causes one more, so a generation hardly damps a change that is slow in time and smooth in
space, and there are many such. One pass measures how every node answers a pulse of infection: with a brief wave of
further cases, and a long dearth of susceptible hosts. That answer is taken to be the same at all phases, which makes
it diagonal in the harmonics of the cycle. Movement smooths each of its two parts for as long as that part lasts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.core.arrays import Array, ratio

# The size of the pulse, as a share of the infection at its phase.
PULSE = 1e-4
# A harmonic that a generation multiplies by less than this needs no help, and at most so many get it.
DAMPED, MOST_HARMONICS = 0.3, 16
# The model is rough, so at a resonance it amplifies a residual by no more than the inverse of this.
SHIFT = 0.003
# Infection that is below this share of its even part counts as that much.
FAINT = 0.02


@dataclass(frozen=True)
class Mixing:
    """The time of a cycle, and the generators by which shares of the `infected` and of the other `hosts` move."""

    span: float
    infected: sparse.csr_array
    hosts: sparse.csr_array


class CoarseSpace:
    """Near those `totals`, whose `image` is known and whose even part is `even`. `rows` masks the infected.

    Raises `ArithmeticError` if it cannot be made.
    """

    def __init__(
        self, renew: Callable[[Array], Array], totals: Array, image: Array, even: Array, rows: Array, mixing: Mixing
    ) -> None:
        self._rows, (phases, _, nodes) = rows, totals.shape
        self._floor, pulsed = FAINT * self._summed(even), totals.copy()
        pulsed[0, rows] *= 1 + PULSE
        answer = ratio(self._summed(renew(pulsed) - image), PULSE * self._summed(image))
        lags = np.arange(phases)[:, None]
        wave = np.maximum(answer, 0) * np.cumprod((answer >= 0) | (lags < answer.argmax(axis=0)), axis=0)
        wave = ratio(wave, wave.sum(axis=0))
        whole, cases = np.fft.rfft(answer, axis=0), np.fft.rfft(wave, axis=0)
        is_slow = np.abs(whole[1:MOST_HARMONICS]).max(axis=1) > DAMPED
        self._count = count = 1 + int(np.cumprod(is_slow).sum())
        dearth, frequency = whole - cases, 2 * np.pi / mixing.span
        # A dearth that is made up at this rate has harmonics in proportion to those of the cases over `rate + iω`.
        renewal = np.clip(ratio(np.abs(dearth[1]), np.abs(cases[1] * dearth[0])), 1e-4, 10)
        lasting = 1 / (frequency * (renewal + 1j * lags[:count]))
        delay = (wave * lags).sum(axis=0) * mixing.span / phases
        shares = ratio(self._summed(totals), self._summed(even)).mean(axis=0) + FAINT

        def smoothing(times: Array, generator: sparse.csr_array) -> sparse.csr_array:
            """Its inverse is a backward Euler step of each of those times."""
            each = sparse.kron(sparse.eye_array(count), sparse.diags_array(generator.sum(axis=1)) - generator)
            return sparse.csr_array(sparse.eye_array(count * nodes) + _diagonal(times) @ each)

        # A relative change of the infected moves as they do, weighted by their shares: Doob's h-transform.
        of_changes = sparse.csr_array(_diagonal(1 / shares) @ mixing.infected @ _diagonal(shares))
        self._rough = rough = smoothing(np.tile(delay, count), of_changes)
        blocks = [
            [(1 + SHIFT) * rough - _diagonal(cases[:count]), -_diagonal(dearth[:count])],
            [-rough, smoothing(lasting, mixing.hosts)],
        ]
        try:
            self._factors = splu(sparse.block_array(blocks, format="csc"), "MMD_AT_PLUS_A", 0.01)
        except RuntimeError as error:
            raise ArithmeticError("the coarse space is singular") from error

    def correction(self, residual: Array, totals: Array) -> Array:
        """About what Newton's step from those totals adds to their residual."""
        amplitudes = np.fft.rfft(ratio(self._summed(residual), self._summed(totals) + self._floor), axis=0)
        right = amplitudes[: self._count].ravel()
        smooth = self._factors.solve(np.concatenate([right, np.zeros_like(right)]))[: right.size]
        added = ((1 + SHIFT) * (self._rough @ smooth) - right).reshape(self._count, -1)
        return np.asarray(np.fft.irfft(added, len(totals), axis=0)[:, None] * totals * self._rows[:, None])

    def _summed(self, totals: Array) -> Array:
        return np.asarray(totals[:, self._rows].sum(axis=1))


def _diagonal(values: Array) -> sparse.dia_array:
    return sparse.diags_array(values.ravel())
