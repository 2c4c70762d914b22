"""A preconditioner for the leading mode of a map that takes many passes to cross the domain, or to go round the season.

Near its mode φ the map K, over its radius, acts on a smooth relative change about as a delay by its time T, with the
movement L in that time. So `1/(1 − K)` is near `1 + 1/(T ∂t + T L_φ)`, where `L_φ` is the ground-state (Doob) transform
of L. That is an operator on one amplitude for each phase and node, in which all ages and compartments are lumped.
Fourier's transform over the phases leaves one sparse solve for each slow frequency.
"""

import math

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array

# Nothing rests on the mode where it is below this share of its greatest value, or at a phase of its mean at the node.
FLOOR, TROUGH = 1e-3, 0.1
# The transform is singular without some damping. Below the floor the infected are taken to fade by this in a pass.
DAMPING, FADING = 1e-3, 0.1
# Movement is left out at frequencies that turn by more than this angle in a pass.
FAST = 1.5
# The factors are renewed whenever the residual has fallen so many times, until it is this small.
RENEWAL, SETTLED = 2.0, 3e-3
# A start is in season once its shape over the phases is right within exp(this). No phase is put below exp(−that).
IN_SEASON, DEEPEST = 0.7, 200.0


class SlowModes:
    """On vectors of (phases, rows, nodes) or (rows, nodes). `spreading` is T L in their units; T is so many `steps`."""

    def __init__(self, spreading: sparse.csr_array, steps: float = 0.0) -> None:
        self._spreading, self._steps, self._factored_at = spreading, steps, math.inf
        self.has_phases, self._briskness = bool(steps), np.ones((1, 1))

    def rescale(self, factors: Array) -> None:
        """For vectors whose units are so many times larger at each node."""
        self._spreading = spreading_of(self._spreading, factors, -1.0)

    def in_season(self, vector: Array, image: Array) -> Array | None:
        """A vector whose sizes over the phases are nearer to the mode's, or None if those are near enough.

        A strong season swings the mode through decades, and the eigenvalue rests on the troughs as on the peaks. No sum
        of vectors finds those, so the sizes are corrected by factors, which are exact for an infection in one stage.
        """
        if (vector.any(axis=(1, 2)) & ~image.any(axis=(1, 2))).any():
            return image
        before, after = self._sizes(vector), self._sizes(image)
        (_, given), (slopes, caused) = _between_phases(before), _between_phases(after)
        # Where the infected grow, a generation is shorter.
        briskness = np.maximum(1 + self._steps * slopes, 0.0)
        rises = briskness * (caused / given / np.average(caused / given, weights=briskness) - 1) / self._steps
        logs = np.cumsum(rises) - rises
        self._briskness = (briskness + np.roll(briskness, 1))[:, None] / 2
        if np.ptp(logs + np.log(after / before)) < IN_SEASON:
            return None
        logs += np.log(after)
        return image * (np.exp(np.maximum(logs - logs.max(), -DEEPEST)) / after)[:, None, None]

    def _sizes(self, vector: Array) -> Array:
        """Through phases at which the vector is 0, the infected that it does not show are taken to fade."""
        order = slice(None, None, 1 if self._steps > 0 else -1)
        sizes, is_shown = sizes_by_phase(vector).ravel()[order], vector[order].any(axis=(1, 2))
        phases, shown = np.arange(len(sizes)), np.flatnonzero(is_shown)
        last = shown[np.searchsorted(shown, phases, "right") - 1]
        return (sizes[last] * np.exp(-np.minimum((phases - last) % len(sizes) / abs(self._steps), DEEPEST)))[order]

    def __call__(self, residual: Array, vector: Array) -> Array:
        mode, change = (each.real.reshape(-1, *vector.shape[-2:]) for each in (vector, residual))
        squares = np.einsum("prn,prn->pn", mode, mode)
        mean = squares.mean(axis=0)
        floor = FLOOR**2 * mean.max()
        relative = np.einsum("prn,prn->pn", mode, change) / (squares + TROUGH**2 * mean + floor)
        # The derivative over the phases is that of the trapezoidal rule.
        turns = 2j * self._steps * np.tan(np.pi * np.arange(len(mode) // 2 + 1) / len(mode))
        slow = np.count_nonzero(np.abs(turns) < FAST)
        if self._factored_at > max(RENEWAL * (error := float(np.linalg.norm(change))), SETTLED):
            # Where a pass loses, that is damping, so that the tails of the mode are found in one step.
            losses = np.clip(-relative.mean(axis=0), 0, 1) + FADING * floor / (mean + floor) + DAMPING
            self._factored_at, self._level = error, np.sqrt(mean + floor)
            self._factor(losses, turns[:slow] if len(mode) > 1 else np.zeros(1))
        if len(mode) == 1:
            amplitude = self._solve(relative[0] * self._level)[None]
        else:
            waves = np.fft.rfft(self._briskness * relative * self._level, axis=0)
            waves[:slow] = self._solve(waves[:slow].ravel()).reshape(slow, -1)
            waves[slow:] /= turns[slow:, None]
            amplitude = np.fft.irfft(waves, len(mode), axis=0)
        return (change + (mode + change) * (amplitude / self._level)[:, None]).reshape(vector.shape)

    def _factor(self, losses: Array, turns: Array) -> None:
        from scipy.sparse.linalg import splu

        diagonal = turns[:, None] + losses - self._spreading @ self._level / self._level
        matrix = sparse.kron(sparse.eye_array(len(turns)), self._spreading) + sparse.diags_array(diagonal.ravel())
        self._solve = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def spreading_of(generator: sparse.csr_array, units: Array, time: float) -> sparse.csr_array:
    """`T L` from the generator of movement, for densities in those units at each node."""
    return sparse.csr_array(sparse.diags_array(-time / units) @ generator @ sparse.diags_array(units))


def sizes_by_phase(vector: Array) -> Array:
    """(phases, 1, 1), over the greatest. A phase at which the vector is 0 takes the least of the others."""
    sizes = np.abs(vector).sum(axis=(1, 2), keepdims=True)
    return np.maximum(sizes, sizes[sizes > 0].min()) / sizes.max() if sizes.any() else sizes + 1


def _between_phases(sizes: Array) -> tuple[Array, Array]:
    """The logarithmic slope and the mean from each phase to the next, for sizes that change exponentially."""
    from scipy.special import exprel

    slopes = np.log(np.roll(sizes, -1) / sizes)
    return slopes, sizes * exprel(slopes)
