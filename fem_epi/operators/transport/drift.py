"""Diffusion with a drift v: the flux `−k ρ grad(u/ρ) + v u`, by exponential fitting on the edges.

Each edge carries the exact flux of the steady problem along it (Scharfetter and Gummel, IEEE Trans. Electron Devices,
1969), which on triangles is the edge-averaged element (Xu and Zikatanov, Math. Comp., 1999). No flux is negative at any
speed. It is of order 2 where the Péclet number `|v| h / k` is small, and becomes upwinding where that is large.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.mesh.quality import locate
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.fluxes import Fluxes
from fem_epi.operators.transport.movement import Movement

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# Beyond this Péclet number nothing moves against the drift, and no exponential overflows.
UPWIND = 600.0
# At the first Péclet number the fitting adds 31 % to the diffusion along the drift, and at the second 8 %.
SMEARED, RESOLVED = 2.0, 1.0
# The shares of the ages and of the times at which a drift is looked at.
SHARES = (np.arange(8) + 0.47) / 8
# A drift that leaves at less than this share of its speed runs along the boundary.
GRAZING = 1e-12


@dataclass(frozen=True)
class Drift(Diffusion):
    """`coefficient` is k, and the others are the components of v. On an interval there is only the first."""

    along_x: Coefficient | None = None
    along_y: Coefficient | None = None

    @property
    def drift(self) -> list[Coefficient]:
        return [each for each in (self.along_x, self.along_y) if each]

    def as_multiple(self, space: "Space") -> tuple[float, Movement] | None:
        return None

    def fluxes(self, space: "Space", density: Array, **at: Any) -> Fluxes:
        if not self.drifts:
            return super().fluxes(space, density, **at)
        edges, (k, carried) = space.edges, self._on_edges(space, at)
        rises, speed = carried > 0, np.abs(carried)
        peclet = np.minimum(np.divide(speed, k, out=UPWIND * (speed > 0), where=k > speed / UPWIND), UPWIND)
        # What is carried downstream is k times Bernoulli's function of −P.
        onwards = np.divide(speed, -np.expm1(-peclet), out=k.copy(), where=peclet > 1e-100)
        if space.barriers:
            resistances, places = space._resistances, space._barrier_places
            resistances = resistances * np.exp(-peclet * np.where(rises, places, 1 - places))
            with np.errstate(divide="ignore", over="ignore"):
                onwards = np.where(resistances > 0, 1 / (1 / onwards + resistances), onwards)
        onwards *= space._assembly.conductances * self._density_met(space, density, rises, peclet)
        against = onwards * np.exp(-peclet) * (peclet < UPWIND)
        outflow = (space.outflow + self._carried_out(space, at)) * density
        return Fluxes(edges, np.where(rises, onwards, against), np.where(rises, against, onwards), outflow)

    def peclet_numbers(self, space: "Space", **at: Any) -> tuple[Array, Array]:
        """For each edge: `|v| h / k` along it, which is infinite without diffusion, and `|v| h`."""
        k, carried = self._on_edges(space, at)
        speed = np.abs(carried)
        return np.divide(speed, k, out=np.where(speed > 0, np.inf, 0.0), where=k > 1e-200 * speed), speed

    def _on_edges(self, space: "Space", at: Mapping[str, Any]) -> tuple[Array, Array]:
        """k, and the product of v with the edge."""
        if len(self.drift) != space.mesh.dimension:
            assert self.along_x
            wanted = (
                "on a plane give a list of two, as in [1, 0]" if len(self.drift) == 1 else "on an interval give one"
            )
            given = "one value" if len(self.drift) == 1 else "two values"
            raise InputError(f"has {given}; {wanted}", self.along_x.key.removesuffix("[0]"))
        means = space._edge_means
        carried = sum(means.plain(each, at) * step for each, step in zip(self.drift, means.steps, strict=True))
        return np.broadcast_to(means(self.coefficient, at), len(space.edges)).astype(float), np.asarray(carried)

    def _density_met(self, space: "Space", density: Array, rises: Array, peclet: Array) -> Array | float:
        """The harmonic mean of ρ that is exact if ρ jumps in the middle of the edge. It leans upstream with P."""
        if density.min() == density.max():
            return float(density[0])
        first, second = density[space.edges.T]
        upstream, downstream = np.where(rises, first, second), np.where(rises, second, first)
        share = 1 / (1 + np.exp(peclet / 2))
        mean = upstream * ratio(downstream, (1 - share) * downstream + share * upstream)
        if not self.coefficient.hosts:
            return mean
        factors = np.where(space._resistances > 0, 1.0, space._edge_means.past_jumps(self.coefficient.hosts))
        return mean * (factors > 0) * factors ** (4 * share * (1 - share))

    def _carried_out(self, space: "Space", at: Mapping[str, Any]) -> Array | float:
        """`∫ max(v·n, 0)` over each node's part of the outlets."""
        if not len(space.outlets):
            return 0.0
        sites, normals = space._outlet_normals
        velocity = np.hstack([np.broadcast_to(each(sites, **at), (len(sites), 1)) for each in self.drift])
        leaving = (velocity * normals).sum(axis=1)
        leaving *= leaving > GRAZING * np.linalg.norm(velocity, axis=1) * np.linalg.norm(normals, axis=1)
        corners = sites.corners.shape[1]
        return np.bincount(sites.corners.ravel(), np.repeat(leaving / corners, corners), space.nodes)


def _moments(movement: Movement, ends: Mapping[str, float]) -> list[dict[str, float]]:
    """Some of the ages and times that it follows, up to their `ends`."""
    ends = {"a": movement.life or ends.get("a", 0.0), "t": ends.get("t", 0.0)}
    names = [name for name in ends if movement.depends_on(name)]
    return [
        dict(zip(names, each, strict=True)) for each in dict.fromkeys(product(*(SHARES * ends[name] for name in names)))
    ]


def mean_velocity(movement: Movement, sites: Sites, **ends: float) -> Array:
    """(sites, dimension), over its ages and times."""
    moments = _moments(movement, ends)
    parts = [sum(part(sites, **at) for at in moments) / len(moments) for part in movement.drift]
    return np.hstack([np.broadcast_to(each, (len(sites), 1)) for each in parts])


def _largest_peclet_numbers(space: "Space", drift: Drift, ends: Mapping[str, float]) -> tuple[Array, Array]:
    """As `peclet_numbers`, over some ages and times up to their `ends`."""
    peclet, speed = np.zeros((2, len(space.edges)))
    for at in _moments(drift, ends):
        found = drift.peclet_numbers(space, **at)
        peclet, speed = np.maximum(peclet, found[0]), np.maximum(speed, found[1])
    return peclet, speed


def order_in_space(space: "Space", movements: Iterable[Movement], **ends: float) -> float:
    """2, unless a drift is smeared. It is then that at which the added diffusion falls, from a mesh twice as coarse."""
    drifts = [each for each in movements if isinstance(each, Drift) and each.drifts]
    peclet = max((_largest_peclet_numbers(space, each, ends)[0].max(initial=0) for each in drifts), default=0.0)
    if not peclet > SMEARED * (1 + 1e-9):
        return 2.0
    return float(np.log2((_spreading(2 * min(peclet, 1e9)) - 1) / (_spreading(min(peclet, 1e9)) - 1)))


def _spreading(peclet: float) -> float:
    """The diffusion along an edge, over k."""
    return float(peclet / 2 / np.tanh(peclet / 2))


def smearing(space: "Space", movements: Iterable[Movement], **ends: float) -> list[str]:
    """A warning for each drift that outruns its diffusion within a cell."""
    warnings: dict[str, tuple[float, str]] = {}
    for drift in (each for each in dict.fromkeys(movements) if isinstance(each, Drift) and each.drifts):
        peclet, speed = _largest_peclet_numbers(space, drift, ends)
        if not len(smeared := np.flatnonzero(peclet > SMEARED * (1 + 1e-9))):
            continue
        worst = smeared[np.lexsort((-speed[smeared], -peclet[smeared]))[0]]
        key, largest, middles = drift.drift[0].key.removesuffix("[0]"), peclet[worst], space.mesh.points[space.edges]
        place = locate(np.array([[float(f"{each:.4g}") for each in middles[worst].mean(axis=0)]]))
        where = (
            "everywhere"
            if len(smeared) == len(peclet)
            else f"on {max(len(smeared) / len(peclet), 0.01):.0%} of the edges"
        )
        if largest == np.inf:
            cure = (
                f"there is no diffusion there, and the mesh adds one of |v| h / 2 = {speed[worst] / 2:.2g}; that falls "
                f"only in proportion to the size, now {space.mesh.size:.3g}, so see mesh_error"
            )
        else:
            cure = (
                f"|v| h / k is {largest:.3g} there, so the mesh spreads hosts along the drift "
                f"{_spreading(largest):.3g} times as fast as their diffusion does; a size of "
                f"{_rounded_down(space.mesh.size * RESOLVED / largest):.2g} would do"
            )
        found = largest, f"{key} is smeared by the mesh {where}, most at {place}: {cure}"
        warnings[key] = max(warnings.get(key, found), found)
    return [text for _, text in warnings.values()]


def _rounded_down(size: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(size)) - 1)
    return float(np.floor(size / unit + 1e-6) * unit)
