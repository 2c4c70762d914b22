"""Arrivals that rest on a density too small to stand for any host: Mollison's "atto-fox" (Math. Biosci., 1991)."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array
from fem_epi.operators.space import Space

# A belt in which the infected stay below this share of the seed lets through about its square.
FAINT = 1e-4
# Each new focus costs a search of the mesh, and the first ones are those that matter.
FOCI_EXAMINED = 12
CURE = "a real infection would have died out; set numerics.extinction to the least density that can infect"


class Trail:
    """`since` is when the infected at each node first passed the faint density."""

    def __init__(self, space: Space, infected: Array, jump: float) -> None:
        self._space, self._jump, self._faint = space, jump, FAINT * float(infected.max())
        self.since = np.where(infected > self._faint, 0.0, np.inf)

    def observe(self, time: float, infected: Array) -> None:
        self.since[(infected > self._faint) & (self.since > time)] = time

    def warning(self, arrival: Array, times: Array, totals: Array) -> str | None:
        """Warns of arrivals that follow a deep trough in the `totals` of the infected, or that cross a gap in space."""
        last = np.nanmax(arrival, initial=0.0)
        before = totals[times < last]
        if len(before) and before.min() < FAINT**2 * totals[0]:
            return (
                f"the infected fell to {before.min() / totals[0]:.1g} of their number at the start, at "
                f"t = {times[before.argmin()]:.4g}, and the arrivals after that rest on it; {CURE}"
            )
        node = self._unreached_focus(arrival)
        if node is None:
            return None
        place = ", ".join(f"{each:.4g}" for each in self._space.mesh.points[node])
        return (
            f"the arrival at ({place}) at t = {arrival[node]:.4g} rests on densities far below anything seeded: it "
            f"crossed ground where the infected never passed {self._faint:.1g}; {CURE}"
        )

    def _unreached_focus(self, arrival: Array) -> int | None:
        """A node that is reached before its neighbours, while no trail joins it to the seed."""
        from scipy.spatial import KDTree

        space, when = self._space, np.nan_to_num(arrival, nan=np.inf)
        edges = space.edges[space.conductances() > 0] if space.barriers else space.edges
        first = np.isfinite(when) & (self.since > 0)
        for here, there in (edges.T, edges.T[::-1]):
            first[here[when[there] < when[here]]] = False
        foci = np.flatnonzero(first)
        for node in foci[np.argsort(when[foci])][:FOCI_EXAMINED]:
            marked = self.since <= max(when[node], self.since[node])
            trail = edges[marked[edges].all(axis=1)]
            graph = sparse.csr_array((np.ones(len(trail)), tuple(trail.T)), shape=(space.nodes, space.nodes))
            labels = connected_components(graph, directed=False)[1]
            own = labels == labels[node]
            if not np.isfinite(self.since[node]) or (self.since[own] == 0).any():
                continue
            points = space.mesh.points
            if KDTree(points[marked & ~own]).query(points[own])[0].min() > self._jump:
                return int(node)
        return None
