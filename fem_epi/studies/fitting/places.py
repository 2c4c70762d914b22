"""Where on the mesh each observation was made."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fem_epi.analysis.regions import group_weights
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.populations import HOSTS
from fem_epi.data.tables.region_labels import RegionLabels
from fem_epi.mesh.gis.crs import DEGREES
from fem_epi.mesh.mesh import Mesh
from fem_epi.mesh.probing import OffTheMesh, point_weights
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.studies.fitting.table import Observation


class Places:
    """The distinct places of some observations: each one's number `of` them, and the `names` that they have on the map.

    `weights` has for each population (places, nodes): a field's value at the point, or its total over the region or
    the whole mesh.
    """

    def __init__(self, observations: Sequence[Observation], space: Space, model: Model) -> None:
        firsts = {each.where: each for each in reversed(observations)}
        distinct = sorted(firsts.values(), key=lambda each: (each.key, each.row))
        blocks = {name: [sparse.csr_array(space.mass[None])] for name in (HOSTS, *model._populations)}
        rows, self.names = {(): 0}, {(): ""}

        def add(alike: list[Observation], numbers: Sequence[int]) -> None:
            first = sum(block.shape[0] for block in blocks[HOSTS])
            rows.update({each.where: first + number for each, number in zip(alike, numbers, strict=True)})

        regional = [each for each in distinct if each.where and not each.place]
        for by in dict.fromkeys(each.by for each in regional):
            alike = [each for each in regional if each.by == by]
            if space.is_one_place:
                raise alike[0].refusal(
                    f"it is of the region {alike[0].region!r}, but without a mesh there is only one place; give a "
                    "mesh, or choose one region by `where` and ignore its column, or add them up by `ignore`"
                )
            try:
                groups = {name: group_weights(space, model, by, name) for name in blocks}
            except InputError as error:
                raise InputError(error.message, f"{alike[0].key}.by") from None
            add(alike, numbers := _matched(alike, known := groups[HOSTS][0]))
            self.names |= {each.where: known[number] for each, number in zip(alike, numbers, strict=True)}
            blocks = {name: [*blocks[name], groups[name][1]] for name in blocks}
        for names in dict.fromkeys(tuple(each.place) for each in distinct if each.place):
            alike = [each for each in distinct if tuple(each.place) == names]
            if space.is_one_place:
                raise alike[0].refusal(
                    "it was made at a point, but without a mesh there is only one place; give a mesh"
                )
            add(alike, range(len(alike)))
            self.names |= {each.where: ", ".join(f"{k} = {v:g}" for k, v in each.place.items()) for each in alike}
            weights = _at_points(alike, space.mesh)
            blocks = {name: [*each, weights] for name, each in blocks.items()}
        used, numbers_of = np.unique([rows[each.where] for each in observations], return_inverse=True)
        self.of: Array = numbers_of
        self.weights = {
            name: sparse.csr_array(sparse.vstack(each, format="csr"))[used] for name, each in blocks.items()
        }


def _matched(observations: Sequence[Observation], known: Sequence[str]) -> list[int]:
    """The number of each one's region. Case, accents, hyphens and leading zeros may differ, if that leaves no doubt."""
    region = RegionLabels((name, number) for number, name in enumerate(known))
    numbers = [region(each.region or "") for each in observations]
    if unknown := [each for each, number in zip(observations, numbers, strict=True) if number is None]:
        name, others = unknown[0].region, ", ".join(repr(each.region) for each in unknown[1:9])
        left = [each for k, each in enumerate(known) if k not in numbers]
        meant = left[0] if len(left) == 1 else "its name on the map"
        raise unknown[0].refusal(
            f"the mesh has no region {name!r}{f', nor {others}' * bool(others)}; {suggest(name, left or known)}. Say "
            f'which is meant, as in names = {{ "{name}" = "{meant}" }}, where "all" is the whole mesh and "" leaves '
            "it out"
        )
    spellings: dict[tuple[str, int | None], Observation] = {}
    for each, number in zip(observations, numbers, strict=True):
        if each.is_count and (first := spellings.setdefault((each.key, number), each)) is not each:
            raise each.refusal(
                f"{each.region!r} and {first.region!r} are one region of the mesh; if that is meant, give names = "
                f'{{ "{each.region}" = "{first.region}" }}'
            )
    return [number or 0 for number in numbers]


def _at_points(observations: Sequence[Observation], mesh: Mesh) -> sparse.csr_array:
    """They all give the same coordinates."""
    first = observations[0]
    coordinates = {name: np.array([each.place[name] for each in observations]) for name in first.place}
    if list(coordinates) == ["x", "y"] and mesh.placement.known:
        for names in (("x", "y"), ("y", "x")):
            if _are_degrees(np.column_stack([coordinates[name] for name in names]), mesh):
                raise first.refusal(
                    f"x and y look like degrees ({first.place['x']:g}, {first.place['y']:g}), but on this mesh they "
                    f"are {'km from its centre' if mesh.centre else 'in the units of its CRS'}; head the column "
                    f"{names[0]} as lon, and {names[1]} as lat"
                )
    try:
        return point_weights(mesh, **coordinates)
    except OffTheMesh as error:
        raise observations[error.index].refusal(error.message) from None
    except InputError as error:
        raise max(observations, key=lambda each: abs(each.place.get("lat", 0)) > 90).refusal(error.message) from None


def _are_degrees(points: np.ndarray, mesh: Mesh) -> bool:
    """Whether most of them, read as lon and lat, lie in the box around the mesh, and elsewhere than as they are."""
    possible = points[(np.abs(points) <= (360, 90)).all(axis=1)]
    if not len(possible):
        return False
    try:
        with np.errstate(all="ignore"):
            placed = mesh.placement.points_from(possible, DEGREES)
    except InputError:
        return False
    inside = ((mesh.points.min(axis=0) - mesh.size <= placed) & (placed <= mesh.points.max(axis=0) + mesh.size)).all(1)
    moved = np.abs(placed - possible).max(axis=1) > mesh.size / 10
    return bool(2 * (inside & moved).sum() > len(points))
