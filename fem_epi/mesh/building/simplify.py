"""Simplifies adjoining regions to the scale of a mesh, keeping their shared borders and their area."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from fem_epi.core.arrays import Array

# Half of the 1 % that we promise.
AREA_CHANGE = 0.005


@dataclass(frozen=True)
class Coverage:
    """Polygons that neither overlap nor leave slivers between them, with the number of each one's region."""

    faces: Array
    owners: Array
    names: list[str]
    size: float

    @classmethod
    def of(cls, regions: dict[str, Any], size: float, notes: list[str]) -> "Coverage":
        return cls(*_faces(regions, size, notes), list(regions), size)

    @property
    def area(self) -> float:
        return float(shapely.area(self.faces).sum())

    @property
    def smallest_region(self) -> float:
        return float(np.bincount(self.owners, shapely.area(self.faces))[np.unique(self.owners)].min())

    def simplified(self, notes: list[str], keep_small: bool = True) -> dict[str, Any]:
        """Regions without detail far below the size. With `keep_small`, each keeps at least half of its area."""
        area = self.area
        faces, owners = _without_specks(self.faces, self.owners, self.size, area, keep_small, notes)
        # Visvalingam's method drops corners by the area they hold, so sharp inlets and tiny edges go first.
        tolerance, best = 0.4 * self.size, faces
        for _ in range(30):
            candidate = shapely.coverage_simplify(faces, tolerance)
            kept, had = (np.bincount(owners, shapely.area(part)) for part in (candidate, faces))
            close = abs(kept.sum() - area) <= AREA_CHANGE * area
            if (
                close
                and (not keep_small or (np.abs(kept - had) <= 0.5 * had).all())
                and shapely.is_valid(candidate).all()
            ):
                best = candidate
                break
            tolerance *= 0.75
        return {self.names[owner]: shapely.union_all(best[owners == owner]) for owner in np.unique(owners)}


def _faces(regions: dict[str, Any], size: float, notes: list[str]) -> tuple[Any, Any]:
    """Polygons that share their corners along common borders, and the region of each."""
    shapes = np.array(list(regions.values()))
    grid = 2.0 ** np.floor(np.log2(1e-7 * min(size, np.sqrt(shapely.area(shapes).sum()))))
    lines = shapely.union_all(shapely.boundary([*shapes, *_slits(shapes, size)]), grid_size=grid)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    face, region = shapely.STRtree(shapes).query(shapely.point_on_surface(faces), predicate="within")
    # Where features overlap, the smaller one wins: it is the town drawn on the county.
    order = np.argsort(-shapely.area(shapes)[region], kind="stable")
    owners = np.full(len(faces), -1)
    owners[face[order]] = region[order]
    areas = shapely.area(faces)
    overlap = areas[np.bincount(face, minlength=len(faces)) > 1].sum()
    if overlap > 1e-3 * areas.sum():
        notes.append(f"features overlap on an area of {overlap:.4g}, which goes to the region of the smaller one")
    owners = _absorb_slivers(faces, owners, size)
    merged = [shapely.get_parts(shapely.coverage_union_all(faces[owners == owner])) for owner in range(len(shapes))]
    faces, owners = np.concatenate(merged), np.repeat(np.arange(len(shapes)), [len(parts) for parts in merged])
    solid = shapely.area(faces) > 0
    return faces[solid], owners[solid]


def _slits(shapes: Any, size: float) -> list[Any]:
    """Hairline gaps between two regions that are open to the sea, and so are no face of their own."""
    if len(shapes) < 2:
        return []
    land, hair = shapely.union_all(shapes), 0.002 * size
    closed = land.buffer(hair, join_style="mitre").buffer(-hair, join_style="mitre")
    gaps = shapely.get_parts(shapely.difference(closed, land))
    gaps = gaps[shapely.area(gaps) > 1e-12 * size * size]
    neighbours = shapely.STRtree(shapes).query(gaps, predicate="dwithin", distance=1e-3 * hair)[0]
    return list(gaps[np.bincount(neighbours, minlength=len(gaps)) > 1])


def _absorb_slivers(faces: Any, owners: Any, size: float) -> Any:
    """Gives tiny lakes, and the gaps and overlaps along borders that were drawn twice, to the largest neighbour."""
    areas = shapely.area(faces)
    thickness = 2 * areas / shapely.length(faces)
    largest = _largest(areas, owners)
    slivers = np.flatnonzero((thickness < 0.05 * size) & ((owners < 0) | (areas < largest)))
    slivers = slivers[np.argsort(areas[slivers])]
    slivers = slivers[np.cumsum(areas[slivers]) <= 0.4 * AREA_CHANGE * areas[owners >= 0].sum()]
    tree, absorbed = shapely.STRtree(faces), owners.copy()
    for sliver in slivers:
        touching = [other for other in tree.query(faces[sliver]) if other != sliver and owners[other] >= 0]
        touching = [other for other in touching if shapely.relate_pattern(faces[sliver], faces[other], "****1****")]
        if touching:
            absorbed[sliver] = owners[max(touching, key=lambda other: areas[other])]
    return absorbed


def _largest(areas: Any, owners: Any) -> Any:
    """For each face, the area of the largest face of its region."""
    by_owner = np.zeros(owners.max() + 2)
    np.maximum.at(by_owner, owners, areas)
    return by_owner[owners]


def _without_specks(
    faces: Any, owners: Any, size: float, area: float, keep_last: bool, notes: list[str]
) -> tuple[Any, Any]:
    """Drops islets far smaller than one triangle; with `keep_last`, never the last of a region."""
    areas = shapely.area(faces)
    touches = np.bincount(shapely.STRtree(faces).query(faces, predicate="intersects")[0], minlength=len(faces))
    specks = np.flatnonzero(
        (areas < 0.02 * size * size) & (areas < (_largest(areas, owners) if keep_last else area)) & (touches == 1)
    )
    specks = specks[np.argsort(areas[specks])]
    specks = specks[np.cumsum(areas[specks]) <= 0.4 * AREA_CHANGE * area]
    if len(specks):
        notes.append(
            f"left out {len(specks)} islets far smaller than one triangle, {areas[specks].sum() / area:.2%} of the area"
        )
    return np.delete(faces, specks), np.delete(owners, specks)
