"""The linear theory of `infection-age` at one place."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fem_epi.core.arrays import Array
from fem_epi.core.quadrature import Panels, merged
from fem_epi.engines.renewal.rates import InfectionRates
from fem_epi.engines.renewal.span import find_span
from fem_epi.fronts.dispersion import Dispersion, disperse

# A tail can weight old ages up, so the theory follows them much further than a simulation need.
DEPTH = 1e-30


class Integrals:
    """`∫ f(a) ℓ_h(a) exp(z a) da` for the survival ℓ of one group, and several f: its row of K, 1, and its recovery."""

    def __init__(self, renewal: "Renewal", group: int, panels: Panels) -> None:
        model, rates, span = renewal.model, renewal.rates, renewal.span

        def integrands(ages: Array) -> Array:
            transmissions = [rates.transmission(g, group, ages) for g in range(model.count)]
            return np.vstack([*transmissions, np.ones(len(ages)), rates.recovery(group, ages)])

        self.ages, self._end = panels.nodes, span.end
        lost, self.lost_by = np.zeros(0), np.zeros(1)
        if len(self.ages):
            lost, self.lost_by = panels.running_integral(rates.removal(group, self.ages)[0])
        self._lost, self._weights = lost, integrands(self.ages) * panels.weights
        self.late_removal, self._late = math.inf, np.zeros(model.count + 2)
        if span.constant or span.cut:
            after = np.array([span.end * (1 + 1e-6) + 1e-12])
            self.late_removal, self._late = rates.removal(group, after).item(), integrands(after)[:, 0]
            self._late[: model.count] *= span.constant

    def __call__(self, exponents: Array) -> Array:
        """(integrands, exponents); huge where they diverge."""
        powers = np.outer(self.ages, exponents) - self._lost[:, None]
        inner = self._weights @ np.exp(powers - np.maximum(powers.real - 200, 0))
        if not self._late.any():
            return inner
        power, gap = exponents * self._end - self.lost_by[-1], self.late_removal - exponents
        converges = gap.real > 0
        outer = np.where(
            converges, np.exp(power - np.maximum(power.real - 200, 0)) / np.where(converges, gap, 1), 1e100
        )
        return inner + np.outer(self._late, outer)


class Renewal:
    """`susceptible` is the density of each group ahead of the front. The rates are those of one place."""

    def __init__(self, rates: InfectionRates, susceptible: Array) -> None:
        self.rates, self.model, self.susceptible = rates, rates.model, susceptible
        self.span = find_span(rates, DEPTH)
        self.diffusions = {
            kind: np.array([each(rates.sites).item() for each in by_group])
            for kind, by_group in self.model.diffusions.items()
        }
        self.integrals = self.integrals_on(self.span.edges)

    def integrals_on(self, edges: Array) -> list[Integrals]:
        panels = Panels(merged(edges, self.span.edges))
        return [Integrals(self, group, panels) for group in range(self.model.count)]

    def matrix(self, speed_term: float, decay_rate: float) -> Array:
        """The paper's L, for `speed_term = c λ`."""
        return self._weighted(self.diffusions["infected"] * decay_rate**2 - speed_term)

    def _weighted(self, exponents: Array) -> Array:
        """The next generation, if each group's infected multiply at these rates."""
        columns = [
            each(np.array([z]))[: self.model.count, 0] for each, z in zip(self.integrals, exponents, strict=True)
        ]
        return self.susceptible[:, None] * np.array(columns).T

    @cached_property
    def r0(self) -> float:
        return self.r0_with(np.zeros(self.model.count))

    @cached_property
    def dispersion(self) -> Dispersion:
        return disperse(lambda decay_rate: self.growth_with(-self.diffusions["infected"] * decay_rate**2))

    @cached_property
    def pace(self) -> float:
        """The rate of growth, plus the inverse of the mean time between generations."""
        growth = max(self.growth_with(np.zeros(self.model.count)), 0.0)
        late = min(each.late_removal for each in self.integrals)
        rough = growth + 1 / (self.span.end + 1 / (late + growth or 1))
        here, later = (self.r0_with(np.full(self.model.count, growth + share * rough)) for share in (0, 1e-3))
        return growth + (1e-3 * rough / math.log(here / later) if 0 < later < here < math.inf else rough)

    def r0_with(self, losses: Array) -> float:
        """The reproduction number if each group's infected are removed at these further rates."""
        radius = spectral_radius(self._weighted(-losses))
        return radius if radius < 1e40 else math.inf

    def growth_with(self, losses: Array) -> float:
        """The growth rate likewise, by the Euler–Lotka equation. In a tail the losses are `−d λ²`, and it is `c λ`."""
        from scipy.optimize import brentq

        def excess(growth: float) -> float:
            return math.log(spectral_radius(self._weighted(-losses - growth)) + 1e-300)

        if self.r0 == 0:
            return -math.inf
        middle, stride = -float(losses.min()), 1e-3 / (self.span.end or 1)
        sign = math.copysign(1, excess(middle))
        while excess(middle + sign * stride) * sign > 0:
            middle, stride = middle + sign * stride, 8 * stride
            if stride > 1e60:
                return sign * math.inf
        return brentq(excess, middle, middle + sign * stride, xtol=1e-300, rtol=1e-15, maxiter=500)

    def proven_speed(self) -> float | None:
        """The multigroup paper's (2.5): where L has radius 1 at `λ = c / 2d`, for the largest d."""
        from scipy.optimize import brentq

        fastest, least = float(self.diffusions["infected"].max()), self.dispersion.minimal_speed
        if least is None:
            return None

        def excess(speed: float) -> float:
            return spectral_radius(self.matrix(speed**2 / (2 * fastest), speed / (2 * fastest))) - 1

        highest = 2 * math.sqrt(fastest * self.dispersion.growth_rate) * (1 + 1e-9)
        return least if excess(least) <= 1e-12 else brentq(excess, least, highest, xtol=1e-13 * least)

    def reach(self) -> tuple[bool, Array]:
        """Whether the matrix is irreducible, and which groups the wave reaches, those that lead it first."""
        speed, rate = self.dispersion.minimal_speed or 0.0, self.dispersion.decay_rate or 0.0
        return reached_groups(self.matrix(speed * rate, rate))

    def attack(self) -> Array:
        """The density that a well-mixed outbreak infects, in each group."""
        if self.r0 <= 1:
            return np.zeros(self.model.count)
        exposure, attacked = self.matrix(0, 0) / np.maximum(self.susceptible, 1e-300)[:, None], self.susceptible
        for _ in range(20_000):
            before, attacked = attacked, -self.susceptible * np.expm1(-exposure @ attacked)
            if (before - attacked).max() <= 1e-12 * attacked.max():
                break
        return attacked


def spectral_radius(matrix: Array) -> float:
    return float(matrix.item() if matrix.size == 1 else np.abs(np.linalg.eigvals(matrix)).max())


def reached_groups(matrix: Array) -> tuple[bool, Array]:
    gives_to = matrix.T > 0
    classes, labels = connected_components(gives_to, connection="strong")
    radii = np.array([spectral_radius(matrix[np.ix_(labels == k, labels == k)]) for k in range(classes)])
    leaders = np.flatnonzero(radii[labels] >= radii.max() * (1 - 1e-9))
    downstream = [breadth_first_order(gives_to, leader, return_predecessors=False) for leader in leaders]
    return classes == 1, np.array(list(dict.fromkeys(np.concatenate([leaders, *downstream]).tolist())))
