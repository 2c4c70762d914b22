import pickle
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, scattered_mesh

import fem_epi as fe
from fem_epi.mesh.building.refinement import coarsen


@pytest.mark.parametrize(
    "make",
    [
        lambda: fe.mesh.interval(3, 0.1),
        lambda: fe.mesh.rectangle(2, 1, 0.1),
        lambda: fe.mesh.disc(1, 0.1),
        lambda: fe.mesh.from_outline(ROOT / "meshes" / "island.geojson", 4),
        lambda: fe.mesh.refine(fe.mesh.repair(scattered_mesh(1))),
    ],
)
def test_our_meshes_coarsen_to_the_same_domain_even_after_pickling(make):
    mesh = fe.Space(pickle.loads(pickle.dumps(make()))).mesh
    coarser = coarsen(mesh)
    assert coarser.size == pytest.approx(2 * mesh.size, rel=0.2) and coarser.area == pytest.approx(mesh.area, rel=0.01)
    assert (set(coarser.boundaries), set(coarser.regions)) == (set(mesh.boundaries), set(mesh.regions))
    assert coarser.centre == mesh.centre


def test_other_meshes_do_not_coarsen():
    disc = fe.mesh.disc(1, 0.2)
    marked = replace(disc, point_data={"soil": disc.points[:, 0]})
    for mesh in (scattered_mesh(1), fe.mesh.interval(1, 0.5), replace(disc, points=2 * disc.points), marked):
        assert coarsen(mesh) is None
    finer = fe.mesh.refine(marked)
    np.testing.assert_allclose(finer.point_data["soil"], finer.points[:, 0], atol=1e-15)
