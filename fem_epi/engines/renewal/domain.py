"""The threshold of `infection-age` on a mesh. The susceptible are held at their initial values."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Discretisation, Epidemic, Mode
from fem_epi.engines.renewal.course import InfectionCourse
from fem_epi.engines.renewal.generation import NextGeneration
from fem_epi.engines.renewal.period_map import RenewalPeriodMap
from fem_epi.engines.renewal.rates import InfectionRates
from fem_epi.engines.renewal.renewal import Renewal
from fem_epi.engines.renewal.seasonal_renewal import SeasonalRenewal
from fem_epi.engines.renewal.survey import Survey
from fem_epi.engines.snapshots import Makeup, ModeShape, Orbit, StateSnapshot, Visit
from fem_epi.models.infection_age import InfectionAge
from fem_epi.operators.space import Space
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.krylov import leading_eigenpair
from fem_epi.solvers.threshold.operators import InvasionProblem, OwnSolver

# A reproduction number above this is only the inverse of the shift that kept a matrix regular.
ENDLESS = 1e10
# The preconditioner's shift, as a share of the pace: below the gaps between the modes of the largest domains.
SHIFT = 1e-5


def share_one_mode(model: InfectionAge, space: Space) -> bool:
    """Whether, in an even habitat, the diffusions of all groups are multiples of one operator."""
    sizes = {each.constant for each in model.diffusions["infected"]} - {0}
    return len(sizes) <= 1 or not (space.barriers or space.outflow.any())


class HeldSusceptible(Orbit):
    """Their fields by name, and the infected of a mode."""

    def __init__(self, susceptible: Mapping[str, Array], infected: Array, mass: Array) -> None:
        self.makeup, self.mass = Makeup(list(susceptible), fields=[list(susceptible)]), mass
        self._susceptible, self._infected = susceptible, infected

    def follow(self, steps: Sequence[int], visit: Visit) -> None:
        visit(0, StateSnapshot(self._susceptible))

    def mode_shapes(self, steps: Sequence[int]) -> list[ModeShape]:
        return [ModeShape([0], self._infected[None, None])]


class OnDomain(Discretisation):
    """It is its own only part, since the leading mode of all patches together is that of the best."""

    threshold_key, growth_key = "domain_r0", "domain_growth_rate"

    def __init__(self, survey: Survey, space: Space, observer: Observer) -> None:
        self._survey, self._space, self._observer = survey, space, observer
        self.parts, self.solution, self.period = [self], Solution(), survey.model.period or 1.0
        self._transports = [each.on(space) for each in survey.model.movements["infected"]]

    def next_generation(self) -> InvasionProblem | OwnSolver:
        raise NotImplementedError

    def linearisation(self, mode: Mode | None) -> InvasionProblem | OwnSolver:
        raise NotImplementedError

    def epidemic(self, mode: Mode | None) -> Epidemic:
        raise NotImplementedError("the susceptible are not renewed, so no infection lasts")

    def disease_free_orbit(self, modes: Sequence[Mode]) -> Orbit:
        susceptible, infected = self._fields(modes[0])
        diffusions = self._survey.model.diffusions["susceptible"]
        drains = not self._space.closed and any(each.constant != 0 for each in diffusions)
        evens_out = any(each.constant != 0 and np.ptp(row) for each, row in zip(diffusions, susceptible, strict=True))
        if drains or evens_out:
            fate = "drain through the boundary" if drains else "even out"
            self.solution.warnings.append(
                f"the susceptible are not renewed and would {fate}, so domain_r0 holds them at their initial values"
            )
        if self.solution.figures["domain_r0"] is None or self.solution.figures["domain_r0"] > ENDLESS:
            self.solution.figures["domain_r0"] = None
            self.solution.warnings.append("domain_r0 is infinite, and given as null: some of the infected never leave")
        return HeldSusceptible(self._survey.model.columns("susceptible", susceptible), infected, self._space.mass)

    def _fields(self, mode: Mode) -> tuple[Array, Array]:
        """The susceptible by group, and the infected of a mode."""
        raise NotImplementedError


class EvenDomain(OnDomain):
    """The leading mode is that of diffusion, whose eigenvalue acts as a further rate of removal. No step enters."""

    def __init__(self, survey: Survey, space: Space, observer: Observer, theory: Renewal | SeasonalRenewal) -> None:
        super().__init__(survey, space, observer)
        self._theory, sizes = theory, np.array([each.constant for each in survey.model.diffusions["infected"]])
        transport = self._transports[int(sizes.argmax())]
        self._shape, loss, self._converged = np.ones(space.nodes), 0.0, True
        if sizes.any() and not space.closed:
            shift = 1e-3 * sizes.max() / float(np.ptp(space.mesh.points, axis=0).max()) ** 2
            pair = leading_eigenpair(transport.resolvent(shift), self._shape, 1e-11)
            self._shape, self._converged = np.abs(pair.vector), pair.converged
            loss = abs(space.mass * self._shape @ transport.generator() @ self._shape) / (self._shape**2 @ space.mass)
        self._losses = loss * sizes / (sizes.max() or 1)

    def next_generation(self) -> OwnSolver:
        return lambda _: Mode(self._theory.r0_with(self._losses), self._shape, self._converged)

    def linearisation(self, mode: Mode | None) -> OwnSolver:
        return lambda _: Mode(self._theory.growth_with(self._losses), self._shape, self._converged)

    def _fields(self, mode: Mode) -> tuple[Array, Array]:
        return np.outer(self._theory.susceptible, np.ones(self._space.nodes)), mode.vector


class UnevenDomain(OnDomain):
    """`dt` is None where no step is needed."""

    def __init__(self, survey: Survey, space: Space, observer: Observer, susceptible: Array, dt: float | None) -> None:
        super().__init__(survey, space, observer)
        model, span, self._susceptible = survey.model, survey.span, susceptible
        self._pace = survey.typical(susceptible.max(axis=1)).pace
        held = susceptible * [each.free for each in self._transports]
        course: InfectionCourse | None = None
        movements = []
        if dt:
            course = survey.course(survey.ages(dt), space.sites)
            horizon = max(4 / self._pace, 8 * dt)
            movements = [each.propagator(dt, horizon) for each in self._transports]
        self._map: RenewalPeriodMap | NextGeneration
        if course and model.is_seasonal:
            self._map = RenewalPeriodMap(course, held, movements, self._pace, self._precondition)
            self._duration = self._map.duration
        else:
            late = (InfectionRates(model, space.sites), span.end * (1 + 1e-6) + 1e-12) if span.constant else None
            self._map = NextGeneration(course, late, held, movements, self._transports, self._pace, self._precondition)
            self._duration = 1 / self._pace

    def next_generation(self) -> InvasionProblem:
        start = self._smoothing(np.ones(self._space.nodes)) + 1e-9 / self._pace
        return InvasionProblem(self._map, start[:, None], float(np.clip(self._local_r0.max(), 1e-3, 1e3)), self._watch)

    def linearisation(self, mode: Mode | None) -> InvasionProblem:
        assert mode
        start = np.abs(mode.vector) + 1e-9 * np.abs(mode.vector).max()
        return InvasionProblem(self._map, start, self._pace * math.log(np.clip(mode.value, 0.3, 3)), self._watch)

    def _fields(self, mode: Mode) -> tuple[Array, Array]:
        return self._susceptible, np.abs(self._map.infected(mode.vector))

    @cached_property
    def _local_r0(self) -> Array:
        """Roughly, at each node on its own."""
        return self._survey.local_r0(self._susceptible, 1 / self._pace)

    @cached_property
    def _smoothing(self) -> Callable[[Array], Array]:
        """Inverts an approximate operator: diffusion, and a loss where the habitat is poorer than at its best."""
        poorer = -np.log(np.maximum(self._local_r0 / (self._local_r0.max() or 1), 1e-2))
        return Transport.mean(self._transports).resolvent(self._pace * (poorer + SHIFT))

    def _precondition(self, residual: Array, vector: Array) -> Array:
        """A coarse-space correction of the amplitude over the nodes, which converges slower than groups and ages."""
        sizes = np.abs(vector.real)
        amplitude = self._smoothing(residual.real.sum(axis=(0, 2))) / self._duration
        return residual.real + sizes * ratio(amplitude, sizes.sum(axis=(0, 2)))[:, None]

    def _watch(self, passes: int, residual: float, vector: Array) -> None:
        self._observer.progress("threshold", passes, None, residual)
        self._observer.offer(dict)
