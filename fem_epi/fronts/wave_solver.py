"""Finds a wave by Newton's method with a growing pseudo-time step, widening and refining its grid as it needs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer
from fem_epi.fronts.wave import Line, WaveProblem

# The tail is followed for this many decay lengths; the FFT's round-off is still far below it.
TAIL = 17
MOST_POINTS, MOST_STEPS, MOST_GRIDS = 150_000, 120, 24
ROUGHNESS, FLATNESS = 2e-6, 1e-7


@dataclass(frozen=True)
class Profile:
    line: Line
    species: Array
    residual: float
    failure: str | None


def solve_wave(problem: WaveProblem, tolerance: float, observer: Observer) -> Profile:
    from scipy.interpolate import PchipInterpolator

    length = 1 / problem.decay_rate
    left, right, spacing = -max(20 * length, problem.reach / 3), TAIL * length, 0.2 * length
    line = Line(left, right, spacing, problem.reach)
    species = problem.guess(line.z)
    pinned = float(species[problem.infected[0], -1])
    failure, residual, fresh = None, math.inf, True
    for grids in range(1, MOST_GRIDS + 1):
        species, residual = _Newton(problem, line, species, pinned, not fresh).run(
            max(tolerance, 1e-8), 1.0 if fresh else 100.0
        )
        observer.progress("grids", grids, None, residual)
        observer.offer(dict)
        solved = residual <= max(tolerance, 1e-8)
        sizes = np.abs(species - problem.ahead[:, None]).max(axis=1, keepdims=True) + 1e-12 * np.abs(species).max()
        inner = species[:, len(line.z) // 20 :]
        rough = (np.abs(np.diff(inner, 6)) / sizes).max() > 64 * ROUGHNESS
        cramped = (np.ptp(species[:, line.z <= 0.85 * left], axis=1) / sizes[:, 0]).max() > FLATNESS
        if solved and not (rough or cramped or fresh):
            return Profile(line, species, residual, None)
        left, spacing = left * (1.8 if cramped else 1), spacing / (2 if rough or not solved else 1)
        failure = "the profile does not level off behind" if cramped else "the profile is too steep to resolve"
        failure = failure if solved else f"the profile did not converge: its residual is {residual:.2g}"
        if (right - left) / spacing > MOST_POINTS or grids == MOST_GRIDS or (not solved and grids > 3):
            break
        finer, fresh = Line(left, right, spacing, problem.reach), residual > 1e-3
        species = (
            problem.guess(finer.z)
            if fresh
            else PchipInterpolator(line.z, species, axis=1)(np.maximum(finer.z, line.z[0]))
        )
        line = finer
    return Profile(line, species, residual, failure)


class _Newton:
    """Unknowns and equations are scaled by the size of each field at each place, so that the tail counts in full."""

    def __init__(self, problem: WaveProblem, line: Line, species: Array, pinned: float, close: bool) -> None:
        self._problem, self._line, self._start, self._pinned = problem, line, species, pinned
        self._symbols = [each.symbol(line.frequencies) for each in problem.integrals]
        self._lead, count = problem.infected[0], len(line.z)
        self._transport, self._inflow = [], np.zeros(species.shape)
        for k, terms in enumerate(zip(problem.diffusion, problem.advection, problem.decays, strict=True)):
            matrix, beyond = line.differences(*terms)
            if k == self._lead:
                self._inflow[k] = pinned * beyond
            else:
                matrix = matrix + sparse.csr_array(
                    (beyond, (np.arange(count), np.full(count, count - 1))), matrix.shape
                )
            self._transport.append(matrix)
        lead = species[self._lead]
        envelope = np.maximum.accumulate(lead[::-1])[::-1] / lead.max()
        sizes = np.abs(species).max(axis=1, keepdims=True)
        self._scales = np.repeat(np.maximum(sizes, 1e-6 * sizes.max()), count, axis=1)
        self._scales[list(problem.infected)] *= np.maximum(envelope, 1e-9)
        if close:
            # So that the few hosts whom a fierce epidemic spares are counted as exactly as the many.
            uninfected = np.setdiff1d(np.arange(len(species)), problem.infected)
            self._scales[uninfected] = np.maximum(species, 1e-4 * self._scales)[uninfected]
        self._pace = problem.pace[:, None]

    def run(self, tolerance: float, pseudo_step: float) -> tuple[Array, float]:
        u = self._start
        residual = self._residual(u)
        for _ in range(MOST_STEPS):
            if np.abs(residual).max() <= tolerance and pseudo_step > 1e3:
                break
            # A density may shrink only tenfold in a step, which keeps the reactions within their domain.
            trial = np.maximum(u + self._scales * self._step(u, residual, pseudo_step), u / 10)
            change, after = np.abs((trial - u) / self._scales).max(), self._residual(trial)
            if not (change < 3 and np.linalg.norm(after) < 5 * np.linalg.norm(residual) + tolerance * u.size):
                pseudo_step /= 5
                if pseudo_step < 1e-6:
                    break
                continue
            pseudo_step = min(pseudo_step * float(np.clip(0.7 / max(change, 1e-9), 0.7, 8)), 1e12)
            u, residual = trial, after
        return u, float(np.abs(residual).max())

    def _integrals(self, offsets: Array, pinned: float) -> list[Array]:
        """Of departures from the state ahead."""
        return [
            self._line.convolve(
                symbol,
                offsets[each.source],
                pinned if each.source == self._lead else offsets[each.source, -1],
                self._problem.decays[each.source],
            )
            for each, symbol in zip(self._problem.integrals, self._symbols, strict=True)
        ]

    def _fields(self, u: Array) -> Array:
        ahead = self._problem.ahead
        bases = [
            ahead[each.source] * symbol[0].real
            for each, symbol in zip(self._problem.integrals, self._symbols, strict=True)
        ]
        return np.vstack([u, *map(np.add, bases, self._integrals(u - ahead[:, None], self._pinned))])

    def _moved(self, offsets: Array) -> Array:
        return np.array([matrix @ offset for matrix, offset in zip(self._transport, offsets, strict=True)])

    def _residual(self, u: Array) -> Array:
        total = self._moved(u - self._problem.ahead[:, None]) + self._inflow + self._problem.react(self._fields(u))
        return total / (self._pace * self._scales)

    def _slopes(self, u: Array) -> Array:
        """(species, fields, points)"""
        fields, react = self._fields(u), self._problem.react
        masses = [
            self._scales[each.source] * (abs(symbol[0]) or 1)
            for each, symbol in zip(self._problem.integrals, self._symbols, strict=True)
        ]
        base, slopes = react(fields), []
        for k, perturbation in enumerate(1e-7 * np.vstack([self._scales, *masses])):
            nudged = fields.copy()
            nudged[k] += perturbation
            slopes.append((react(nudged) - base) / perturbation)
        return np.stack(slopes, axis=1)

    def _step(self, u: Array, residual: Array, pseudo_step: float) -> Array:
        slopes, scales, rows = self._slopes(u), self._scales, self._pace * self._scales
        factor = splu(self._approximation(slopes, pseudo_step))
        spare = np.zeros(len(self._symbols) * u.shape[1])

        def roughly(right: Array) -> Array:
            return factor.solve(np.concatenate([right * rows.ravel(), spare]))[: u.size] / scales.ravel()

        def exactly(step: Array) -> Array:
            change = step.reshape(u.shape) * scales
            reacted = np.einsum("kfp,fp->kp", slopes, np.vstack([change, *self._integrals(change, 0.0)]))
            return ((self._pace * change / pseudo_step - self._moved(change) - reacted) / rows).ravel()

        if not self._symbols:
            return roughly(residual.ravel()).reshape(u.shape)
        both = LinearOperator((u.size, u.size), lambda right: exactly(roughly(right)), dtype=float)
        return roughly(gmres(both, residual.ravel(), rtol=1e-4, restart=80, maxiter=2)[0]).reshape(u.shape)

    def _approximation(self, slopes: Array, pseudo_step: float) -> sparse.csc_array:
        """The step's matrix, with each integral as one more unknown that obeys a differential equation."""
        species, fields, count = slopes.shape
        identity = sparse.eye_array(count)
        blocks: list[list[sparse.sparray | None]] = [[None] * fields for _ in range(fields)]
        for k in range(species):
            blocks[k] = [
                sparse.diags_array(-slope) if slope.any() or f == k else None for f, slope in enumerate(slopes[k])
            ]
            blocks[k][k] = identity * (self._pace[k, 0] / pseudo_step) - self._transport[k] + blocks[k][k]
        for k, (each, symbol) in enumerate(zip(self._problem.integrals, self._symbols, strict=True), start=species):
            blocks[k][k] = identity - self._line.differences(each.spread, each.drift, 0.0)[0]
            blocks[k][each.source] = -symbol[0].real * identity
        return sparse.block_array(blocks, format="csc")
