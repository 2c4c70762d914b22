"""Half a step of death, recovery and infection at each node, solved exactly with the rates held at their middle."""

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.endemic.rates import Local


class Reaction:
    """The prevalence obeys Riccati's equation `p' = (γ v p + Λ)(1 − p) − δ p`.

    Its flow is `(a p + b) / (c p + d)` with no negative coefficient: increasing, concave, and from [0, 1] to [0, 1].
    `hosts` are those at the start of the first half of a step, or at the end of the second.
    """

    def __init__(self, rates: Local, hosts: Array, dt: float, second: bool) -> None:
        self._span, self._recovery = dt / 2, rates.recovery
        self._decay = np.exp(-dt / 4 * rates.mortality)
        self._hosts = ratio(hosts, self._decay) if second else hosts * self._decay
        self._contagion = rates.transmission * self._hosts

    def __call__(self, infected: Array, force: Array) -> Array:
        return self._flow(self._prevalence(infected), force) * (self._hosts * self._decay)

    def slopes(self, infected: Array, force: Array) -> tuple[Array, Array]:
        """The derivatives by the infected and by the force."""
        start, nudge = self._prevalence(infected), 1e-7 * (force + 1 / self._span)
        _, _, c, d, determinant = self._coefficients(force)
        by_force = np.abs(self._flow(start, force + nudge) - self._flow(start, force)) / nudge
        return determinant / (c * start + d) / (c * start + d) * self._decay**2, by_force * (self._hosts * self._decay)

    def slopes_at_zero(self, strength: float) -> tuple[Array, Array]:
        """The same without infection, for γ and κ scaled by `strength`."""
        growth = (strength * self._contagion - self._recovery) * self._span
        mean = np.divide(np.expm1(growth), growth, out=np.ones(growth.shape), where=growth != 0)
        return np.exp(growth) * self._decay**2, strength * self._span * mean * (self._hosts * self._decay)

    def _prevalence(self, infected: Array) -> Array:
        return ratio(infected * self._decay, self._hosts)

    def _flow(self, prevalence: Array, force: Array) -> Array:
        a, b, c, d, _ = self._coefficients(force)
        return (a * prevalence + b) / (c * prevalence + d)

    def _coefficients(self, force: Array) -> tuple[Array, ...]:
        """a, b, c, d and `a d − b c`."""
        half = (self._contagion - force - self._recovery) / 2
        # The speck gives the limit of a double root. The smaller root is found without subtraction.
        product = self._contagion * force + 1e-200
        root = np.sqrt(half * half + product)
        large = root + np.abs(half)
        small = product / large
        up, down = np.where(half > 0, large, small), np.where(half > 0, small, large)
        left, gone = np.exp(-2 * self._span * root), -np.expm1(-2 * self._span * root)
        return up + left * down, gone * force, gone * self._contagion, down + left * up, 4 * root * root * left
