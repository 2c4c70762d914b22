"""Movement on a mesh, of any kind: `u′ = G u` with `G = −M⁻¹ A ρ⁻¹`. The engines know movement only as this."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.operators.transport.fluxes import Fluxes
from fem_epi.operators.transport.heat import SUBSTEP_COST, Heat, rational
from fem_epi.operators.transport.leaps import Leaps
from fem_epi.operators.transport.operator import Operator

# What the series of a step may leave out. Its weights still add up to 1, so no mass is lost.
ACCURACY = 1e-11
# It moves each column of a (nodes, columns) block, in place.
Propagator = Callable[[Array], None]


@dataclass(frozen=True, eq=False)
class Transport:
    """`mass` is M and `density` is ρ. The nodes that are `held` stay at 0, and none enter or leave where ρ is 0.

    The `leaps` make no sparse matrix, so they are no part of the `operator`. The `generator` has those who leave by
    them, and `arrivals` gives those who land.
    """

    mass: Array
    density: Array
    held: Array
    fluxes: Fluxes
    is_adjoint: bool = False
    leaps: Leaps | None = None

    @classmethod
    def still(cls, mass: Array, density: Array) -> "Transport":
        none = Fluxes(np.empty((0, 2), int), np.empty(0), np.empty(0), np.zeros(len(mass)))
        return cls(mass, density, np.zeros(len(mass), bool), none)

    @classmethod
    def mean(cls, transports: Sequence["Transport"]) -> "Transport":
        """Of some with one density, for a preconditioner. It may repeat an edge, and has diffusion for leaps."""
        shares = [(each.fluxes, count / len(transports)) for each, count in Counter(transports).items()]
        shares += [
            (each.leaps.kernel.as_diffusion, each.leaps.rate * count / len(transports))
            for each, count in Counter(transports).items()
            if each.leaps
        ]
        fluxes = Fluxes(
            np.vstack([each.edges for each, _ in shares]),
            np.concatenate([share * each.forward for each, share in shares]),
            np.concatenate([share * each.backward for each, share in shares]),
            np.sum([share * each.outflow for each, share in shares], axis=0),
        )
        held = np.any([each.held for each in transports], axis=0)
        return replace(transports[0], held=held, fluxes=fluxes, leaps=None)

    @cached_property
    def free(self) -> Array:
        """Whether each node can hold hosts."""
        return (self.density > 0) & ~self.held

    @cached_property
    def is_still(self) -> bool:
        return not (len(self.fluxes.edges) or self.fluxes.outflow.any() or self.held.any() or self.leaps)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A is, so that the transport is its own `adjoint`."""
        return bool(np.array_equal(self.fluxes.forward, self.fluxes.backward))

    @property
    def local(self) -> "Transport":
        """Without the leaps."""
        return replace(self, leaps=None) if self.leaps else self

    @property
    def smoothed(self) -> "Transport":
        """With diffusion in place of any leaps, for a preconditioner."""
        return Transport.mean([self]) if self.leaps else self

    @property
    def written_out(self) -> "Transport":
        """With any leaps as fluxes between all pairs of nodes, which only a small mesh can afford."""
        if not self.leaps:
            return self
        leaps, (heads, tails) = self.leaps(np.eye(len(self.mass))), self.fluxes.edges.T
        rates = (leaps + leaps.T) / 2
        rates[heads, tails] += self.fluxes.forward
        rates[tails, heads] += self.fluxes.backward
        heads, tails = np.triu(rates + rates.T, 1).nonzero()
        fluxes = Fluxes(np.column_stack([heads, tails]), rates[heads, tails], rates[tails, heads], self.fluxes.outflow)
        return replace(self, fluxes=fluxes, leaps=None)

    @property
    def links(self) -> list[Array]:
        """The pairs of nodes that its leaps join, as `joined` takes them."""
        return [self.leaps.kernel.links] if self.leaps else []

    @property
    def adjoint(self) -> "Transport":
        """With Aᵀ for A. Its generator, steps and solves are the transposes of these, for sums weighted by M/ρ."""
        return replace(self, is_adjoint=not self.is_adjoint)

    @property
    def of_shares(self) -> "Transport":
        """The same movement, acting on `w = u/ρ`. Its `adjoint` is the transpose of this one for sums weighted by M."""
        return replace(self, mass=self.mass * self.density, density=1.0 * (self.density > 0))

    def measured_by(self, density: Array) -> "Transport":
        """The same movement of w, for the unknown `density × w`. That density is positive wherever ρ is."""
        inhabited = self.density > 0
        mass = np.where(inhabited, self.mass * ratio(self.density, density), self.mass)
        return replace(self, mass=mass, density=density * inhabited)

    def on(self, nodes: Array) -> "Transport":
        """On some nodes, in ascending order, that exchange nothing with the others."""
        if len(nodes) == len(self.mass):
            return self
        return Transport(
            self.mass[nodes], self.density[nodes], self.held[nodes], self.fluxes.on(nodes), self.is_adjoint
        )

    @property
    def couplings(self) -> tuple[Array, Array]:
        """Minus the entries of A on the edges of the fluxes: in the row of the second node, and of the first."""
        forward, backward = self.fluxes.forward, self.fluxes.backward
        return (backward, forward) if self.is_adjoint else (forward, backward)

    def operator(self, nodes: Array | None = None) -> Operator:
        """The matrices of `M ρ w′ = −A w` on those nodes, by default the free ones."""
        whole = self._forward_operator(np.flatnonzero(self.free) if nodes is None else nodes)
        return whole.transposed() if self.is_adjoint else whole

    def generator(self) -> sparse.csr_array:
        """G on all nodes, and 0 at those that are not free."""
        stiffness, free = self.operator(np.arange(len(self.mass))).stiffness, 1.0 * self.free
        stiffness = stiffness + sparse.diags_array(self.leaps.leaving) if self.leaps else stiffness
        rows, columns = (sparse.diags_array(ratio(free, each)) for each in (-self.mass, self.density))
        return sparse.csr_array(rows @ stiffness @ columns)

    def arrivals(self, u: Array) -> Array | float:
        """The rest of G u: the hosts who land from a leap."""
        if not self.leaps:
            return 0.0
        to_shares, to_densities = self._leap_scales
        return self.leaps(u * to_shares) * to_densities

    @cached_property
    def _leap_scales(self) -> tuple[Array, Array]:
        return ratio(1.0 * self.free, self.density), self.free / self.mass

    def leap_step(self, span: float) -> Propagator:
        """Of the leaps alone."""
        assert self.leaps
        return self.leaps.step(span, self.mass, self.density, self.free)

    def heat(self, span: float, horizon: float, one_column: bool = False) -> Heat:
        """The step of `propagator`, for w on the free nodes."""
        operator = self._forward_operator(np.flatnonzero(self.free))
        return Heat(operator, span, horizon, ACCURACY, one_column=one_column, adjoint=self.is_adjoint)

    def propagator(self, span: float, horizon: float | None, one_column: bool = False) -> Propagator:
        """`exp(span G)`, to order 2 at least and non-negative. `horizon` is the time in which the solution changes.

        Without a horizon the step is cheaper, and only for linear problems, since it may change a sign.
        """
        if self.is_still or not self.free.any():
            return self.hold
        if self.leaps:
            return self._with_leaps(span, self.local.propagator(span, horizon, one_column))
        if horizon is None and not self.is_symmetric and span * self.fastest <= SUBSTEP_COST:
            # A short series costs less than factors that are not symmetric.
            horizon = span
        step = rational(self.operator(), span) if horizon is None else self.heat(span, horizon, one_column)
        if self.free.all() and (self.density == 1).all():
            return step
        free = slice(None) if self.free.all() else np.flatnonzero(self.free)
        density = self.density[free, None]

        def propagate(block: Array) -> None:
            shares = block[free] / density
            step(shares)
            block[free] = shares * density
            self.hold(block)

        return propagate

    @property
    def leaving_rates(self) -> Array:
        """At which hosts leave each node by the fluxes."""
        return ratio(self.fluxes.leaving() * self.free, self.mass * self.density)

    @property
    def fastest(self) -> float:
        return float(self.leaving_rates.max())

    def _with_leaps(self, span: float, local: Propagator) -> Propagator:
        """Strang's splitting."""
        if self.local.is_still:
            return self.leap_step(span)
        half = self.leap_step(span / 2)

        def propagate(block: Array) -> None:
            for each in (half, local, half):
                each(block)

        return propagate

    def hold(self, values: Array) -> None:
        """Applies the Dirichlet condition, along the first axis."""
        values[self.held] = 0

    def resolvent(self, rates: Array | float) -> Callable[[Array], Array]:
        """The shifted solve: from b to the u of `(rates − G) u = b`, with 0 at the nodes that are not free."""
        from scipy.sparse.linalg import splu

        assert not self.leaps
        free, operator = self.free, self.operator()
        losses = sparse.diags_array(operator.mass * np.broadcast_to(rates, len(free))[free])
        matrix = sparse.csc_array(operator.stiffness + losses)
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

        def solve(source: Array) -> Array:
            u = np.zeros(len(source))
            u[free] = self.density[free] * factor.solve((self.mass * source)[free])
            return u

        return solve

    def _forward_operator(self, nodes: Array) -> Operator:
        whole = Operator(self.mass * self.density, self.fluxes.stiffness())
        return whole if len(nodes) == len(whole) else whole.on(nodes)


class TransportChange:
    """From one transport to a nearby one with the same edges, as a gradient needs it. It is false if they are equal."""

    def __init__(self, lower: Transport, upper: Transport) -> None:
        edges = max(lower.fluxes.edges, upper.fluxes.edges, key=len)
        # One of the two may be still.
        low, high = (
            each if len(each.edges) else Fluxes(edges, np.zeros(len(edges)), np.zeros(len(edges)), each.outflow)
            for each in (lower.fluxes, upper.fluxes)
        )
        pairs = (low.forward, high.forward), (low.backward, high.backward), (low.outflow, high.outflow)
        self._change = Fluxes(edges, *(after - before for before, after in pairs))
        shares = [ratio(np.ones(1), each.density) for each in (lower, upper)]
        self._to_shares, self._thinning = (shares[0] + shares[1]) / 2, shares[1] - shares[0]
        self._mean = Fluxes(edges, *((before + after) / 2 for before, after in pairs)).stiffness()
        ends = np.tile(np.arange(len(edges)), 2), edges.T.ravel()
        self._to_ends = sparse.csr_array((np.full(2 * len(edges), 0.5), ends), (len(edges), len(lower.mass)))
        self._leaps = [(sign, each.leaps) for sign, each in ((-1, lower), (1, upper)) if each.leaps]

    def __bool__(self) -> bool:
        change = self._change
        leaving = np.asarray(sum(sign * leaps.leaving for sign, leaps in self._leaps))
        return any(each.any() for each in (change.forward, change.backward, change.outflow, self._thinning, leaving))

    def pairing(self, left: Array, right: Array) -> Array:
        """The change in `leftᵀ M G right`, by node, for arrays whose last axis is the nodes.

        Each end of an edge gets half of what changes on it, and a change in the density counts where it is made.
        """
        change, (heads, tails), w = self._change, self._change.edges.T, right * self._to_shares
        carried = change.forward * w[..., heads] - change.backward * w[..., tails]
        by_node = (carried * (left[..., tails] - left[..., heads])) @ self._to_ends - change.outflow * left * w
        for sign, leaps in self._leaps:
            # Summed over the nodes, this is `left · net(w)`.
            by_node = by_node + sign * (left * leaps.net(w) + w * (gains := leaps.net(left)) - leaps.net(left * w)) / 2
            by_node += gains * right * self._thinning / 2
        return by_node - (left @ self._mean) * right * self._thinning if self._thinning.any() else by_node
