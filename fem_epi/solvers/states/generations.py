"""States as positive fixed points of a generation map, stable or not, by Anderson's method and then Newton's."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.newton import DEEPEST_FALL, LONGEST_STEP, Map, newton_krylov
from fem_epi.solvers.states.coarse_space import CoarseSpace, Mixing
from fem_epi.solvers.states.problem import Attempt, Seeded, Start, StateProblem
from fem_epi.solvers.strains import Strain, growing

MAX_PASSES, DEPTH = 500, 25
# The even part's weight in the unknowns. From 1 to 10 it makes little difference.
FLOOR, TINY = 3.0, 1e-200
# `risen` tries at most so many sizes, each for so many passes and at most so many times the last.
MOST_SIZES, PASSES_AT_A_SIZE, STEEPEST_RISE = 12, 3, 30.0
# Anderson's method has stalled after so many passes that beat no earlier one, or so many that failed.
STALL, MOST_FAILURES = 25, 6
# With a coarse space it gives way to the plain method after so many passes that do not halve the residual. A cycle
# needs so many phases to have one.
COARSE_STALL, FEWEST_PHASES = 8, 6
# It forgets its past when the residual is this many times the least so far.
WORSE = 2.0
# The search for a size takes so many steps of at least this much in the logarithm, so as not to pass over a narrow
# range that sustains itself, and then ever longer ones.
SHORT_STEPS, SHORT_STEP, MOST_STEPS = 12, 0.3, 150
# A gain that changes by less than this share of itself belongs to a settled shape.
SETTLED_GAIN = 1e-3
# A peak of the gain's logarithm that is this little below 0 may pass it between two sizes, or as the shape settles.
NEAR_FOLD = 0.3
# The share that a heavily infected start has infected, and the factor by which that must shrink to have vanished.
HEAVY, VANISHED = 0.9, 1e-7
# A small introduction, from which the disease rises where r0 is above 1, as a share of that start.
INTRODUCTION = 1e-4
# Strains that compete are followed for so many generations, and then averaged over as many.
GENERATIONS = 150


class GenerationProblem(StateProblem):
    """The unknowns are sums over age at all phases, as (phases, rows, nodes). A call gives those that they cause.

    `units` are the infected rows of a `HEAVY` infection that is spread evenly, which make the `strains` comparable.
    """

    units: Array
    strains: Sequence[Strain] = ()
    # With a coarse space a step is about the distance that is left, and one as short as this is near enough.
    _near_enough, _has_coarse_space_failed = 0.0, False

    def __call__(self, totals: Array) -> Array:
        raise NotImplementedError

    def even(self, totals: Array) -> Array:
        """The linear map to a state's even part, which each entry is judged against."""
        raise NotImplementedError

    @property
    def mixing(self) -> Mixing | None:
        """None unless it follows a season, and its hosts alone carry the infection from place to place."""
        return None

    def coarse_space(self, totals: Array, image: Array) -> CoarseSpace:
        assert self.mixing
        return CoarseSpace(self, totals, image, self.even(totals), self.infected, self.mixing)

    def residual(self, state: Array) -> Array:
        return self(state) - state

    def checkpoint(self, state: Array) -> dict[str, Array]:
        return {"totals": state}

    def highest(self, state: Array) -> Array:
        return np.broadcast_to(state.max(axis=0), state.shape)

    def invaders(self, tolerance: float, state: Array, rare: Array, sizes: Array) -> Array:
        return growing(self, tolerance, state, rare, sizes)

    def has_vanished(self, totals: Array) -> bool:
        return bool(self.infected.any() and totals[:, self.infected].sum() < VANISHED**2 * self.units.sum())

    def starts(self, seeded: Seeded, groups: Sequence[Array], r0: float) -> Iterator[Start]:
        """They are the same at all phases. Where r0 is above 1, only the leading strain is tried alone."""
        mean, infected = WithoutSeason(self), self.infected[:, None]
        for heavy in (seeded(HEAVY, each) for each in ([*groups[:-1][:1], groups[-1]] if r0 > 1 else groups)):
            if r0 > 1:
                # From above, every place that can keep the disease has it. But so heavy a start may kill the hosts.
                with suppress(ArithmeticError):
                    yield Start(mean(mean(heavy)))
                with suppress(ArithmeticError):
                    totals = risen(
                        mean, np.where(infected, INTRODUCTION * heavy, seeded(0.0, groups[-1])), infected, r0
                    )
                    yield Start(np.where(infected, np.maximum(totals, self.even(totals)), totals))
            elif infected.any():
                # The sizes at which the disease may sustain itself all the same, the greatest first.
                folds: list[Array] = []
                with suppress(ArithmeticError):
                    if not isinstance(found := balanced(mean, heavy, infected, 1 / VANISHED, folds), float):
                        folds.append(found)
                yield from map(Start, folds)

    def onward(self, state: Array, iterates: Iterates) -> Iterable[Start]:
        yield Start(state)
        with suppress(ArithmeticError):
            yield Start(self._followed(state, iterates.stage("marching")))
        yield Start(state, may_lose=False)

    def solve(self, start: Start, tolerance: float, iterates: Iterates, max_steps: int | None) -> Attempt:
        """The unknowns are `log(u + FLOOR even(u))`.

        So 0, a fixed point of every epidemic, is infinitely far away, while a place where the disease fades or dies
        out is solved for as it is; plain logarithms take many more passes there.
        """
        if not start.state.size:
            return Attempt(start.state, "converged")
        even, max_passes = self._shared_even(start), max_steps or MAX_PASSES
        by_anderson, spent = partial(self._by_anderson, start.state, even, iterates), 0
        strains = sum(start.state[:, each.own].any() for each in self.strains)
        if strains == 1 and len(start.state) >= FEWEST_PHASES and self.mixing and not self._has_coarse_space_failed:
            with suppress(ArithmeticError):
                found = by_anderson(max(tolerance, self._near_enough), max_passes, is_preconditioned=True)
                if found.converged or (spent := found.steps) >= max_passes:
                    return found
            self._has_coarse_space_failed = True
        found = by_anderson(tolerance, max_passes - spent)
        found = replace(found, steps=spent + found.steps)
        if found.outcome != "stalled" or found.steps >= max_passes:
            return found

        def monitor(step: int, error: float, totals: Array) -> bool:
            iterates.note(found.steps + step, error, **self.checkpoint(totals))
            return self.has_vanished(totals)

        def floor(totals: Array) -> Array:
            return FLOOR * even(totals) + TINY

        # The least residual may belong to a state that has all but vanished, so the start gets its turn too.
        for totals in (found.state, start.state):
            most = min(max_passes - found.steps, 40)
            if (result := newton_krylov(self, totals, floor, tolerance, max_steps=most, monitor=monitor)).converged:
                has_died = self.has_vanished(result.state)
                return Attempt(
                    result.state, "died" if has_died else "converged", found.steps + result.steps, result.error
                )
        return found

    def _shared_even(self, start: Start) -> Map:
        """Strains share their even part, so that one that dies out is solved for as a place where it fades is."""
        present = [each.own for each in self.strains if start.state[:, each.own].any()]
        if len(present) < 2 or not start.may_lose:
            return self.even
        together = np.any(present, axis=0)
        units = self.units[:, together]

        def even(totals: Array) -> Array:
            parts = self.even(totals)
            mean = ratio(totals[:, together], units).sum(axis=(1, 2)) / np.maximum((units > 0).sum(axis=(1, 2)), 1)
            parts[:, together] = units * mean[:, None, None]
            return parts

        return even

    def _by_anderson(
        self,
        totals: Array,
        even: Map,
        iterates: Iterates,
        tolerance: float,
        max_passes: int,
        is_preconditioned: bool = False,
    ) -> Attempt:
        mixer, failures, coarse = Anderson(totals.size, DEPTH), 0, None
        best, least = Attempt(totals, "stalled", 0, math.inf), math.inf
        halved, halved_at = math.inf, 0
        for passes in range(1, max_passes + 1):
            try:
                image = self(totals)
            except ArithmeticError:
                if not best.steps:
                    raise
                if (failures := failures + 1) > MOST_FAILURES:
                    break
                totals = (totals + best.state) / 2
                mixer.forget()
                continue
            raised = totals + FLOOR * even(totals) + TINY
            point, step = np.log(raised), np.log((image + FLOOR * even(image) + TINY) / raised)
            longest = np.abs(step).max()
            if is_preconditioned and (coarse or longest > tolerance - self._near_enough):
                coarse, rise = coarse or self.coarse_space(totals, image), raised * step
                added = coarse.correction(rise - FLOOR / (1 + FLOOR) * even(rise), totals)
                step = step + (added + FLOOR * even(added)) / raised
            change = mixer.next(point, step, np.ones(1)) - point
            error = float(max(longest, np.abs(change).max()))
            if (has_died := self.has_vanished(image)) or error <= tolerance:
                return Attempt(image, "died" if has_died else "converged", passes, error)
            if (size := float(np.linalg.norm(step))) < least:
                best, least = Attempt(totals, "stalled", passes, error), size
            iterates.note(passes, error, **self.checkpoint(best.state))
            halved, halved_at = (size, passes) if size < halved / 2 else (halved, halved_at)
            if passes - best.steps > STALL or (coarse and passes - halved_at > COARSE_STALL):
                break
            if size > WORSE * least:
                mixer.forget()
            change *= min(1.0, max(LONGEST_STEP, longest) / (np.abs(change).max() + TINY))
            rise = raised * np.expm1(change)
            lowest = DEEPEST_FALL * np.minimum(totals, image)
            totals = np.maximum(totals + rise - FLOOR / (1 + FLOOR) * even(rise), lowest)
        return replace(best, outcome="died" if self.has_vanished(best.state) else "stalled", steps=passes)

    def _followed(self, totals: Array, iterates: Iterates) -> Array:
        """Where many generations lead, in the mean over the later ones. Half steps keep them from overshooting."""
        later = np.zeros_like(totals)
        for count in range(2 * GENERATIONS):
            iterates.note(count, 1.0)
            totals = (totals + self(totals)) / 2
            later += totals * (count >= GENERATIONS)
        return later / GENERATIONS


class WithoutSeason(GenerationProblem):
    """The mean of a generation over the phases. Its solution is only a start."""

    _near_enough = 0.15

    def __init__(self, problem: GenerationProblem) -> None:
        self._problem, self.infected, self.units, self.strains = (
            problem,
            problem.infected,
            problem.units,
            problem.strains,
        )

    def __call__(self, totals: Array) -> Array:
        self._by_phase = self._problem(totals)
        return np.repeat(self._by_phase.mean(axis=0, keepdims=True), len(totals), axis=0)

    @property
    def mixing(self) -> Mixing | None:
        return self._problem.mixing

    def coarse_space(self, totals: Array, image: Array) -> CoarseSpace:
        """The `image` is that of the last call."""
        return self._problem.coarse_space(totals, self._by_phase)

    def even(self, totals: Array) -> Array:
        return self._problem.even(totals)


def balanced(renew: Map, start: Array, scaled: Array, reach: float, folds: list[Array] | None = None) -> Array | float:
    """Rescales the entries that are `scaled` until a generation neither gains nor loses, and returns those totals.

    If it still does when they have shrunk or grown by the factor `reach`, returns what a generation multiplies them by.

    Near a fold, the sizes that gain are too few to hit, and lie close to an unstable state. So `folds` is given the
    totals from just above each size where the gain turns positive or peaks near 0, which lead to the stable one.
    """
    totals, before, stride = start, 0.0, SHORT_STEP
    first, falling = np.sum(start * scaled), list[tuple[float, Array]]()
    for step in range(MOST_STEPS if first else 0):
        size = np.sum(totals * scaled)
        try:
            image = renew(totals)
        except ArithmeticError:
            # Such as logistic births, beyond their capacity.
            if size < first / reach:
                raise
            totals, before = np.where(scaled, totals / 2, totals), -1.0
            continue
        if not (gain := np.sum(image * scaled) / size):
            return 0.0
        gain = math.log(gain)
        falling = [*falling[-2:], (gain, totals)]
        if folds is not None and before < 0 and len(falling) > 1:
            if gain > 0:
                folds.append(falling[-2][1])
            elif before > max(falling[0][0], gain, -NEAR_FOLD):
                folds.append(falling[0][1])
        if gain * before < 0 or abs(gain) < 1e-9:
            return np.where(scaled, image * math.exp(-gain / 2), image)
        stride *= 2 if step >= SHORT_STEPS else 1
        position = math.log(size / first)
        wanted = np.clip(position + math.copysign(max(abs(gain), stride), gain), -math.log(reach), math.log(reach))
        if abs(wanted - position) < 1e-6 and (abs(gain - before) < SETTLED_GAIN * abs(gain) or step == MOST_STEPS - 1):
            return math.exp(gain)
        totals, before = np.where(scaled, image * math.exp(wanted - position - gain), image), gain
    return totals


def risen(renew: Map, start: Array, scaled: Array, r0: float) -> Array:
    """Raises the entries that are `scaled` from a small start until a generation about sustains them. The rest follow.

    The inverse of the gain is nearly linear in their size, so this is the secant method on that, within a bracket.
    """
    totals, size = start, np.sum(start * scaled)
    below, above, last = 0.0, math.inf, (0.0, 1 / r0)
    for _ in range(MOST_SIZES):
        for _ in range(PASSES_AT_A_SIZE):
            image = renew(totals)
            loss = size / (np.sum(image * scaled) + TINY)
            totals = np.where(scaled, image * loss, image)
        if abs(loss - 1) < 0.1 * (1 - 1 / r0):
            break
        below, above = (size, above) if loss < 1 else (below, size)
        slope = (loss - last[1]) / (size - last[0])
        wanted = min(size + (1 - loss) / slope if slope > 0 else math.inf, STEEPEST_RISE * size)
        if not below < wanted < above:
            wanted = math.sqrt(below * above) if below else above / STEEPEST_RISE
        totals, size, last = np.where(scaled, totals * wanted / size, totals), wanted, (size, loss)
    return totals
