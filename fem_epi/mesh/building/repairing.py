"""Makes a triangle mesh weakly acute by flipping free edges and splitting fixed ones."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.mesh.assembly import RIGHT_ANGLE_SLACK, assemble
from fem_epi.mesh.mesh import Mesh, cell_facets, facet_keys, require_mesh, signed_areas
from fem_epi.mesh.quality import describe_bad_edges

Edge = tuple[int, int]


def repair(mesh: Mesh) -> Mesh:
    """A weakly acute mesh with the same outline, region interfaces, tags and data. Its notes say what changed.

    Edges on the outline, on a named line, between regions or between different values of cell data are only ever
    split, so cell data keeps its value at every point. New nodes take point data by linear interpolation.

    Args:
        mesh: Any mesh. One that is weakly acute already is returned as it is.

    Example:
        >>> obtuse = fe.mesh.Mesh([[0, 0], [4, 0], [2, 1]], [[0, 1, 2]])
        >>> fe.mesh.repair(obtuse)
        Mesh(2D, 4 nodes, 2 cells, area 2)
    """
    require_mesh(mesh)
    bad = assemble(mesh).bad_edges
    if not len(bad):
        return mesh
    surgery = _Surgery(mesh)
    surgery.run([(a, b) for a, b in bad.tolist()])
    note = (
        f"the mesh had {len(bad)} bad edges and was repaired by {surgery.flips} flips and "
        f"{len(surgery.splits)} splits, keeping its outline, area, tags and data"
    )
    repaired = replace(surgery.result(), notes=(*mesh.notes, note))
    if len(assemble(repaired).bad_edges):
        raise InputError(f"repair left {describe_bad_edges(repaired)}; mesh that part again, without slivers")
    return repaired


def weakly_acute(mesh: Mesh) -> Mesh:
    """For meshes of our own making, whose repair is no news."""
    return replace(repair(mesh), notes=mesh.notes) if len(assemble(mesh).bad_edges) else mesh


def _fixed_edges(mesh: Mesh) -> set[Edge]:
    # Cells get the same mark just where they are in the same regions.
    marks, count = np.zeros(len(mesh.cells), np.int64), 1
    for cells in mesh.regions.values():
        kinds, kind = np.unique(marks[cells], return_inverse=True)
        marks[cells], count = count + kind, count + len(kinds)
    facets = cell_facets(mesh.cells)
    keys = facet_keys(facets)
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other = order[shared], order[shared + 1]
    differ = np.zeros(len(one), bool)
    for values in (marks, *mesh.cell_data.values()):
        known = np.nan_to_num(values)
        differ |= known[one // 3] != known[other // 3]
    fixed = np.sort(np.vstack([mesh.outer_facets, facets[one[differ]], *mesh.boundaries.values()]), axis=1)
    return {(a, b) for a, b in fixed.tolist()}


class _Surgery:
    """Anticlockwise triangles, held as a map from each directed edge to the corner on its left and its first cell.

    Cells enter the map only as the work reaches their nodes. `rank` keeps the order that the whole map would have had.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.points: list[list[float]] = mesh.points.tolist()
        self.fixed = _fixed_edges(mesh)
        self.left: dict[Edge, tuple[int, int]] = {}
        self.flips = 0
        self.splits: dict[Edge, tuple[int, float]] = {}
        self.cells = np.where(signed_areas(mesh.points, mesh.cells)[:, None] > 0, mesh.cells, mesh.cells[:, ::-1])
        self.rank: dict[Edge, int] = {}
        self.ranks = itertools.count(self.cells.size)
        self.waiting = np.ones(len(self.cells), bool)
        self.unreached = [True] * len(self.points)
        owners = np.repeat(np.arange(len(self.cells)), 3)
        self.round_node = sparse.csr_array((np.ones(self.cells.size, bool), (self.cells.ravel(), owners)))

    def _reach(self, node: int) -> None:
        if node < len(self.unreached) and self.unreached[node]:
            self.unreached[node] = False
            parents = self.round_node.indices[self.round_node.indptr[node] : self.round_node.indptr[node + 1]]
            parents = parents[self.waiting[parents]]
            self.waiting[parents] = False
            for parent, (a, b, c) in zip(parents.tolist(), self.cells[parents].tolist(), strict=True):
                self._add(a, b, c, parent)
                self.rank[a, b], self.rank[b, c], self.rank[c, a] = range(3 * parent, 3 * parent + 3)

    def run(self, suspects: list[Edge]) -> None:
        # Flips come first: they add no nodes, and may cure an edge that would otherwise be split.
        to_split: list[Edge] = []
        split_limit = 20 * len(self.points) + 20_000
        while (suspects or to_split) and len(self.splits) < split_limit:
            splitting = not suspects
            a, b = sorted(to_split.pop() if splitting else suspects.pop())
            self._reach(a)
            self._reach(b)
            if self._cotangent(a, b) + self._cotangent(b, a) >= -RIGHT_ANGLE_SLACK:
                continue
            if splitting:
                suspects += self._split(a, b)
            elif (a, b) in self.fixed:
                to_split.append((a, b))
            else:
                suspects += self._flip(a, b)

    def _add(self, a: int, b: int, c: int, parent: int) -> None:
        self.rank.update({edge: next(self.ranks) for edge in ((a, b), (b, c), (c, a)) if edge not in self.left})
        self.left[a, b], self.left[b, c], self.left[c, a] = (c, parent), (a, parent), (b, parent)

    def _cotangent(self, a: int, b: int) -> float:
        if (a, b) not in self.left:
            return 0.0
        (ax, ay), (bx, by), (cx, cy) = self.points[a], self.points[b], self.points[self.left[a, b][0]]
        cross = abs((ax - cx) * (by - cy) - (ay - cy) * (bx - cx))
        return ((ax - cx) * (bx - cx) + (ay - cy) * (by - cy)) / max(cross, 1e-300)

    def _flip(self, a: int, b: int) -> list[Edge]:
        (c, parent), (d, _) = self.left.pop((a, b)), self.left.pop((b, a))
        self._add(a, d, c, parent)
        self._add(b, c, d, parent)
        self.flips += 1
        return [(a, c), (c, b), (b, d), (d, a)]

    def _split(self, a: int, b: int) -> list[Edge]:
        share = 0.5
        if a < len(self.mesh.points) <= b:
            # Cuts at powers of two from an original node line up across a sharp corner, which ends the splitting there.
            length = math.dist(self.points[a], self.points[b])
            share = 2.0 ** round(math.log2(length / 2)) / length
        new = len(self.points)
        self.points.append([p + share * (q - p) for p, q in zip(self.points[a], self.points[b], strict=True)])
        self.splits[a, b] = new, share
        self.fixed.update([(a, new), (b, new)])
        touched = [(a, new), (b, new)]
        for tail, head in ((a, b), (b, a)):
            if (tail, head) in self.left:
                corner, parent = self.left.pop((tail, head))
                self._add(tail, new, corner, parent)
                self._add(new, head, corner, parent)
                touched += [(tail, corner), (head, corner), (new, corner)]
        return touched

    def _halves(self, facets: Array) -> Array:
        whole, pending = [], [tuple(facet) for facet in facets.tolist()]
        while pending:
            a, b = sorted(pending.pop())
            if (a, b) in self.splits:
                pending += [(a, self.splits[a, b][0]), (b, self.splits[a, b][0])]
            else:
                whole.append((a, b))
        return np.array(whole[::-1], np.int64).reshape(-1, 2)

    def _interpolated(self, values: Array) -> Array:
        longer = np.concatenate([values, np.zeros(len(self.splits))])
        for (a, b), (new, share) in self.splits.items():
            longer[new] = longer[a] + share * (longer[b] - longer[a])
        return longer

    def result(self) -> Mesh:
        worked = [(a, b, c, parent, self.rank[a, b]) for (a, b), (c, parent) in self.left.items() if a < b and a < c]
        rest = np.flatnonzero(self.waiting)
        first = self.cells[rest].argmin(axis=1)
        turned = self.cells[rest[:, None], (first[:, None] + np.arange(3)) % 3]
        rows = np.vstack([worked, np.column_stack([turned, rest, 3 * rest + first])])
        rows = rows[np.argsort(rows[:, 4])]
        parents, mesh = rows[:, 3], self.mesh
        children = sparse.csr_array(
            (np.ones(len(rows), bool), (parents, np.arange(len(rows)))), (len(self.cells), len(rows))
        )
        return replace(
            mesh,
            points=np.array(self.points),
            cells=rows[:, :3].copy(),
            boundaries={name: self._halves(facets) for name, facets in mesh.boundaries.items()},
            regions={name: np.unique(children[cells].indices) for name, cells in mesh.regions.items()},
            point_data={name: self._interpolated(values) for name, values in mesh.point_data.items()},
            cell_data={name: values[parents] for name, values in mesh.cell_data.items()},
        )
