"""Values at points."""

import numpy as np
import pytest
from helpers import ROOT

import fem_epi as fe
from fem_epi.mesh.probing import point_weights


def test_a_linear_field_is_exact_inside_and_on_the_edge():
    mesh, x, y = fe.mesh.disc(1, 0.3), np.array([0.1, -0.55, 1]), np.array([0.2, 0.3, 0])
    np.testing.assert_allclose(point_weights(mesh, x, y) @ (mesh.points @ [2, -3] + 1), 2 * x - 3 * y + 1)
    line = fe.mesh.interval(2, 0.5)
    np.testing.assert_allclose(point_weights(line, [0, 0.7, 2]) @ line.points[:, 0], [0, 0.7, 2])


def test_degrees():
    space = fe.Space(fe.mesh.from_outline(ROOT / "meshes" / "island.geojson", 15))
    lon, lat = (space.sites.coordinate(name)[[3, 40], 0] for name in ("lon", "lat"))
    np.testing.assert_allclose(
        point_weights(space.mesh, lon=lon, lat=lat) @ space.mesh.points, space.mesh.points[[3, 40]], atol=1e-4
    )


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ({"x": 4, "y": 5}, r"\(4, 5\) lies 5 off"),
        ({"x": 1}, "x and y"),
        ({"lon": 1, "lat": 1}, "degrees"),
        ({"x": "a", "y": 1}, "numbers"),
    ],
)
def test_refusals(place, words):
    with pytest.raises(fe.InputError, match=words):
        point_weights(fe.mesh.rectangle(1, 1, 0.5), **place)
