"""A reaction-diffusion system at one place: its linearisation ahead of a front, and the state behind."""

import math
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.sites import Sites
from fem_epi.fronts.dispersion import Dispersion, disperse
from fem_epi.models.reaction_diffusion import ReactionDiffusion


class Kinetics:
    """`site` is None when nothing varies in space. Fields are the species and then the nonlocal terms, down axis 0."""

    def __init__(self, system: ReactionDiffusion, site: Sites | None, dimension: int) -> None:
        self.system, self._dimension = system, dimension
        self.count, self.names = len(system.species), [*system.species, *system.spreads]
        self.sources = np.array([*range(self.count), *(source for source, _ in system.spreads.values())])
        self.infected = [system.species.index(name) for name in system.infected]
        self.diffusions = np.array([each(site).item() for each in system.diffusions])
        self.ahead = system.state_ahead(site)[:, 0]
        self._parts = {part: system.evaluator(site, part) for part in ("reactions", "incidence")}
        self._scale = float(self.ahead.max()) or 1.0
        self._slopes = self._linearised("reactions")
        drift, rates = self.react(self.ahead[self.sources, None])[:, 0], np.abs(self._slopes).max(initial=0)
        if not (np.abs(drift) <= 1e-6 * rates * self._scale).all() or drift[self.infected].any():
            name = system.species[int(np.argmax(np.abs(drift)))]
            raise InputError(
                f"is not a steady state: {name} changes there; give the state without infection", "parameters.ahead"
            )

    def react(self, fields: Array, part: str = "reactions") -> Array:
        with np.errstate(all="ignore"):
            changes = self._parts[part](dict(zip(self.names, fields, strict=True)))
        return np.array([np.broadcast_to(change, fields.shape[1:]) for change in changes], float)

    def mixed(self, densities: Array) -> Array:
        """The reactions where all is well mixed."""
        return self.react(densities[self.sources, None])[:, 0]

    def tail_matrix(self, rate: float) -> Array:
        """How the infected species grow in a tail `exp(−rate x)`."""
        moments = [kernel.moment(rate, self._dimension) for _, kernel in self.system.spreads.values()]
        return self._gathered(self._slopes, moments) + np.diag(self.diffusions[self.infected] * rate**2)

    @cached_property
    def dispersion(self) -> Dispersion:
        def growth(rate: float) -> float:
            matrix = self.tail_matrix(rate)
            return float(np.linalg.eigvals(matrix).real.max()) if np.abs(matrix).max() < 1e90 else math.inf

        return disperse(growth)

    @cached_property
    def r0(self) -> float | None:
        """None without an incidence, and infinite if the infected last without new infections."""
        if not self.system.incidence:
            return None
        gains = self._gathered(self._linearised("incidence"), [1.0] * len(self.system.spreads))
        rest = self.tail_matrix(0.0) - gains
        if np.linalg.eigvals(rest).real.max() >= 0:
            return math.inf
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(-rest, gains))).max())

    @cached_property
    def outbreak(self) -> tuple[Array, Array]:
        """Times and densities of a well-mixed outbreak from a trace of infection, until it rests or time is up."""
        from scipy.integrate import solve_ivp

        growth = self.dispersion.growth_rate
        roots, vectors = np.linalg.eig(self.tail_matrix(0.0))
        start, leading = self.ahead.copy(), np.abs(vectors[:, roots.real.argmax()])
        start[self.infected] = 1e-14 * self._scale * leading / leading.max()
        times, states, span = [np.zeros(1)], [start[:, None]], 60 / growth
        controls = {"rtol": 1e-7, "atol": 1e-22 * self._scale, "events": _escape(self._scale)}
        for _ in range(7):
            ends = times[-1][-1] + np.array([0, span])
            run = solve_ivp(lambda _, u: self.mixed(u), ends, states[-1][:, -1], "LSODA", **controls)
            times, states, span = [*times, run.t[1:]], [*states, run.y[:, 1:]], 2 * span
            if run.status or np.abs(self.mixed(run.y[:, -1])).max() <= 1e-8 * growth * run.y.max():
                break
        return np.concatenate(times), np.hstack(states)

    @cached_property
    def behind(self) -> Array | None:
        """The equilibrium that an outbreak ends in, or circles; None if there is none."""
        from scipy.optimize import root

        if self.dispersion.growth_rate <= 0:
            return self.ahead
        times, states = self.outbreak
        if not np.isfinite(states).all() or states.max() > 1e14 * self._scale or states.min() < -1e-6 * states.max():
            return None
        late, sizes = times >= 0.8 * times[-1], states.max(axis=1) + 1e-300
        settled = np.abs(self.mixed(states[:, -1]) / sizes).max() <= 1e-6 * self.dispersion.growth_rate
        guess = states[:, -1] if settled else np.trapezoid(states[:, late], times[late]) / np.ptp(times[late])
        # An outbreak that burns out ends on a line of equilibria, along which Newton's method would wander.
        if (np.abs(guess / sizes)[self.infected] < 1e-6).all():
            return np.where(np.isin(np.arange(self.count), self.infected), 0.0, guess)
        found = root(lambda u: self.mixed(u * sizes) / sizes, guess / sizes, tol=1e-13)
        at_rest = np.abs(found.fun).max() <= 1e-9 * self.dispersion.growth_rate and found.x.min() > -1e-9
        return np.where(found.x > 1e-12, found.x, 0.0) * sizes if at_rest else None

    def _gathered(self, slopes: Array, moments: list[float]) -> Array:
        matrix = np.zeros((len(self.infected), self.count))
        for source, column, moment in zip(self.sources, slopes.T, [1.0] * self.count + moments, strict=True):
            matrix[:, source] += column * min(moment, 1e200)
        return matrix[:, self.infected]

    def _linearised(self, part: str) -> Array:
        """Derivatives of the infected species' terms by each field, from the step at which they are steadiest."""
        steps = self._scale * 10.0 ** -np.arange(2, 15)
        slopes = np.zeros((len(self.infected), len(self.sources)))
        for field in np.flatnonzero(np.isin(self.sources, self.infected)):
            fields = np.repeat(self.ahead[self.sources, None], 2 * len(steps), axis=1)
            fields[field] = np.concatenate([steps, 2 * steps])
            near, far = np.split(self.react(fields, part)[self.infected] / fields[field], 2, axis=1)
            estimates = 2 * near - far
            wobble = np.nan_to_num(np.abs(np.diff(estimates)), nan=np.inf)
            # Two steps in a row may agree by the luck of round-off.
            steadiest = (wobble[:, 1:] + wobble[:, :-1]).argmin(axis=1) + 1
            slopes[:, field] = estimates[np.arange(len(estimates)), steadiest]
            if (wobble[np.arange(len(estimates)), steadiest] > 1e-4 * (np.abs(slopes).max() + 1e-2)).any():
                raise InputError(
                    f"has no finite slope by {self.names[field]} at 0, so there is no linear speed; "
                    "it must vanish without infection, and grow at most in proportion to it",
                    "parameters",
                )
        return slopes


def _escape(scale: float) -> object:
    def unbounded(time: float, densities: Array) -> float:
        return 1e15 * scale - float(np.abs(densities).max())

    unbounded.terminal = True  # type: ignore[attr-defined]
    return unbounded
