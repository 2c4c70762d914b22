"""Newton's method for a wave on one grid, with a growing pseudo-time step (pseudo-transient continuation)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from fem_epi.core.arrays import Array
from fem_epi.fronts.wave import Line, WaveProblem

MAX_STEPS = 120
# A sparse factorisation costs about as much as this many products with the Jacobian.
FACTOR_COST = 20


class WaveNewton:
    """Unknowns and equations are scaled by the size of each field at each place, so that the tail counts in full.

    Where the `speed` is unknown, it takes the place of the pinned value among the unknowns. The pseudo-time steps are
    then those of the freezing method (Beyn and Thümmler, SIAM J. Appl. Dyn. Syst., 2004).
    """

    def __init__(
        self, problem: WaveProblem, line: Line, species: Array, speed: float, pinned: float, close: bool
    ) -> None:
        self._problem, self._line, self._start, self._pinned = problem, line, species, pinned
        self._symbols = [each.symbol(line.frequencies) for each in problem.integrals]
        self._lead, count, self._is_free = problem.infected[0], len(line.z), problem.behind is not None
        self._pin = self._lead * count + int(np.abs(line.z).argmin())
        self._speed_unit = problem.pace[self._lead] / problem.decay_rate
        self._move_at(speed)
        lead = species[self._lead]
        envelope = np.maximum.accumulate(lead[::-1])[::-1] / lead.max()
        sizes = np.abs(species).max(axis=1, keepdims=True)
        self._scales = np.repeat(np.maximum(sizes, 1e-6 * sizes.max()), count, axis=1)
        self._scales[list(problem.infected)] *= 1 if self._is_free else np.maximum(envelope, 1e-9)
        if close and not self._is_free:
            # So that the few hosts whom a fierce epidemic spares are counted as exactly as the many.
            uninfected = np.setdiff1d(np.arange(len(species)), problem.infected)
            self._scales[uninfected] = np.maximum(species, 1e-4 * self._scales)[uninfected]
        self._pace = problem.pace[:, None]
        # In products with the Jacobian, times the unknowns.
        self.work = 0

    def run(self, tolerance: float, pseudo_step: float, goes_on: Callable[[float, int], bool]) -> tuple[Array, float]:
        """`goes_on` gets the residual and the work before each step."""
        u = self._start
        residual = self._residual(u)
        for _ in range(MAX_STEPS):
            if not goes_on(float(np.abs(residual).max()), self.work):
                break
            if np.abs(residual).max() <= tolerance and pseudo_step > 1e3:
                break
            # A density may shrink only tenfold in a step, which keeps the reactions within their domain.
            step, speed = self._step(u, residual, pseudo_step), self.speed
            if self._is_free:
                self._move_at(speed + step.flat[self._pin] * self._speed_unit)
                step.flat[self._pin] = 0
            trial = np.maximum(u + self._scales * step, u / 10)
            change, after = np.abs((trial - u) / self._scales).max(), self._residual(trial)
            if not (change < 3 and np.linalg.norm(after) < 5 * np.linalg.norm(residual) + tolerance * u.size):
                pseudo_step /= 5
                if self._is_free:
                    self._move_at(speed)
                if pseudo_step < 1e-6:
                    break
                continue
            pseudo_step = min(pseudo_step * float(np.clip(0.7 / max(change, 1e-9), 0.7, 8)), 1e12)
            u, residual = trial, after
        return u, float(np.abs(residual).max())

    def _move_at(self, speed: float) -> None:
        problem, line, count = self._problem, self._line, len(self._line.z)
        self.speed, self._transport, self._inflow = speed, [], np.zeros(self._start.shape)
        advections = np.full(len(self._start), speed) if self._is_free else problem.advection
        for k, (diffusion, advection) in enumerate(zip(problem.diffusion, advections, strict=True)):
            matrix, beyond = line.differences(diffusion, advection, problem.decays[k])
            if k == self._lead and not self._is_free:
                self._inflow[k] = self._pinned * beyond
            else:
                matrix = matrix + _as_column(beyond, count - 1)
            if problem.behind is not None:
                held = line.held_left(diffusion, advection)
                matrix, self._inflow[k] = matrix - _as_column(held, 0), held * (problem.behind[k] - problem.ahead[k])
            self._transport.append(matrix)

    def _by_speed(self, u: Array) -> Array:
        """The slope of the equations by the speed, in its unit."""
        offsets, speed = u - self._problem.ahead[:, None], self.speed
        change = math.copysign(self._speed_unit, speed)
        here = self._moved(offsets) + self._inflow
        self._move_at(speed + change)
        there = self._moved(offsets) + self._inflow
        self._move_at(speed)
        return (there - here) * math.copysign(1, speed)

    def _integrals(self, offsets: Array, pinned: float) -> list[Array]:
        """Of departures from the state ahead."""
        return [
            self._line.convolve(
                symbol,
                offsets[each.source],
                pinned if each.source == self._lead and not self._is_free else offsets[each.source, -1],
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

    def _reaction_jacobian(self, u: Array) -> Array:
        """The Jacobian of the reactions by differences, as (species, fields, points)."""
        fields, react = self._fields(u), self._problem.react
        masses = [
            self._scales[each.source] * (abs(symbol[0]) or 1)
            for each, symbol in zip(self._problem.integrals, self._symbols, strict=True)
        ]
        base, jacobian = react(fields), []
        for k, perturbation in enumerate(1e-7 * np.vstack([self._scales, *masses])):
            perturbed = fields.copy()
            perturbed[k] += perturbation
            jacobian.append((react(perturbed) - base) / perturbation)
        return np.stack(jacobian, axis=1)

    def _step(self, u: Array, residual: Array, pseudo_step: float) -> Array:
        jacobian, scales, rows = self._reaction_jacobian(u), self._scales, self._pace * self._scales
        matrix, by_speed = self._preconditioner(jacobian, pseudo_step), np.zeros(u.shape)
        if self._is_free:
            by_speed = self._by_speed(u) / scales.flat[self._pin]
            column = np.append(-by_speed, np.zeros(matrix.shape[0] - u.size))
            others = sparse.diags_array(1.0 * (np.arange(len(column)) != self._pin))
            matrix = sparse.csc_array(matrix @ others + _as_column(column, self._pin))
        factor = splu(matrix)
        self.work += FACTOR_COST * u.size
        spare = np.zeros(len(self._symbols) * u.shape[1])

        def precondition(right: Array) -> Array:
            return factor.solve(np.concatenate([right * rows.ravel(), spare]))[: u.size] / scales.ravel()

        def apply_jacobian(step: Array) -> Array:
            self.work += u.size
            change = step.reshape(u.shape) * scales
            sped = by_speed * change.flat[self._pin]
            change.flat[self._pin] *= not self._is_free
            reacted = np.einsum("kfp,fp->kp", jacobian, np.vstack([change, *self._integrals(change, 0.0)]))
            return ((self._pace * change / pseudo_step - self._moved(change) - reacted - sped) / rows).ravel()

        if not self._symbols:
            return precondition(residual.ravel()).reshape(u.shape)
        both = LinearOperator((u.size, u.size), lambda right: apply_jacobian(precondition(right)), dtype=float)
        return precondition(gmres(both, residual.ravel(), rtol=1e-4, restart=80, maxiter=2)[0]).reshape(u.shape)

    def _preconditioner(self, jacobian: Array, pseudo_step: float) -> sparse.csc_array:
        """The step's sparse matrix, with each integral as one more unknown that obeys a differential equation."""
        species, fields, count = jacobian.shape
        identity = sparse.eye_array(count)
        blocks: list[list[sparse.sparray | None]] = [[None] * fields for _ in range(fields)]
        for k in range(species):
            blocks[k] = [
                sparse.diags_array(-slope) if slope.any() or f == k else None for f, slope in enumerate(jacobian[k])
            ]
            blocks[k][k] = identity * (self._pace[k, 0] / pseudo_step) - self._transport[k] + blocks[k][k]
        for k, (each, symbol) in enumerate(zip(self._problem.integrals, self._symbols, strict=True), start=species):
            blocks[k][k] = identity - self._line.differences(each.spread, each.drift, 0.0)[0]
            blocks[k][each.source] = -symbol[0].real * identity
        return sparse.block_array(blocks, format="csc")


def _as_column(values: Array, column: int) -> sparse.csr_array:
    """A square matrix that is 0 but for that column."""
    rows = np.flatnonzero(values)
    return sparse.csr_array((values[rows], (rows, np.full(len(rows), column))), (len(values), len(values)))
