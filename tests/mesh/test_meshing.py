"""Shapes, outlines, refinement and repair."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
import skfem
from helpers import ROOT, scattered_mesh, sis
from hypothesis import given
from hypothesis import strategies as st
from reference import matrices
from scipy import sparse
from shapely.geometry import mapping

import fem_epi as fe


def assert_weakly_acute(mesh):
    assert sparse.triu(matrices(mesh, 1.0, False)[1], k=1).max() <= 1e-8


def length(mesh, facets):
    return np.linalg.norm(np.subtract(*mesh.points[facets.T]), axis=1).sum()


def blob(seed, corners=300):
    random, angle = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, corners, endpoint=False)
    reach = np.exp(sum(0.3 / k * np.cos(k * angle + random.uniform(0, 7)) for k in range(2, 40)))
    return shapely.Polygon(np.column_stack([reach * np.cos(angle), reach * np.sin(angle)]))


def outline(geometry, size, **options):
    Path("o.geojson").write_text(json.dumps(geometry))
    return fe.mesh.from_outline("o.geojson", size, **options)


def feature(name, shape):
    return {"type": "Feature", "properties": {"NAME": name}, "geometry": mapping(shape)}


@pytest.mark.parametrize(
    ("mesh", "area"),
    [(fe.mesh.interval(3, 0.07), 3), (fe.mesh.rectangle(3, 1, 0.07), 3), (fe.mesh.disc(1, 0.07), np.pi)],
)
def test_shapes(mesh, area):
    assert_weakly_acute(mesh)
    assert mesh.area == pytest.approx(area, rel=2e-3) and mesh.size == pytest.approx(0.07, rel=0.15)
    assert sum(map(len, mesh.boundaries.values())) == len(mesh.outer_facets)


@given(st.integers(0, 9999), st.sampled_from([0.06, 0.15, 0.5, 3.0]), st.booleans())
def test_any_outline_gives_a_weakly_acute_mesh_of_its_area(seed, size, far_away):
    shape = (blob(seed) - shapely.affinity.scale(blob(seed + 1), 0.15, 0.15)) | shapely.affinity.translate(
        blob(seed + 2), 9
    )
    mesh = fe.mesh.from_outline(shapely.affinity.translate(shape, 5e6 * far_away, 7e6 * far_away), size)
    assert_weakly_acute(mesh)
    assert mesh.area == pytest.approx(shape.area, rel=0.01)
    assert fe.mesh.quality(mesh).pieces == 2 and set(mesh.boundaries) == {"coast", "holes"}


def test_detail_far_below_the_size_adds_few_nodes():
    shape = blob(1, 20_000)
    assert len(fe.mesh.from_outline(shape, 0.05).points) < 1.5 * shape.area / (0.05**2 * np.sqrt(3) / 2)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda g: g,
        lambda g: {"type": "Feature", "geometry": g},
        lambda g: {"type": "GeometryCollection", "geometries": [g]},
    ],
)
@pytest.mark.parametrize("west", [10, 179])
def test_degrees_become_kilometres_of_the_true_area(wrap, west):
    east = (west + 2 + 180) % 360 - 180
    ring = [[west, 40, 5], [west, 42, 5], [west, 42, 5], [east, 42, 9], [east, 40, 0]]
    mesh = outline(wrap({"type": "Polygon", "coordinates": [ring]}), 20)
    true_area = (
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(10, 40, 12, 42).segmentize(0.01))[0] / 1e6
    )
    assert mesh.area == pytest.approx(true_area, rel=2e-3)
    latitude = fe.evolve(sis(), fe.Space(mesh), "(lat - 39)/4", dt=0.5, end_time=0.5).frames[0].fields["prevalence"]
    assert (latitude.min(), latitude.max()) == pytest.approx((0.25, 0.75), abs=2e-3)


def test_a_country_cut_at_the_antimeridian_is_one_piece():
    halves = shapely.MultiPolygon([shapely.box(179, -17, 180, -16), shapely.box(-180, -17, -179, -16)])
    assert fe.mesh.quality(outline(mapping(halves), 15)).pieces == 1


def test_projected_coordinates_are_told_apart_and_can_be_declared():
    assert outline(mapping(shapely.box(4e5, 5e6, 4.1e5, 5.02e6)), 1000).area == pytest.approx(2e8)
    assert outline(mapping(shapely.box(0, 0, 2, 1)), 0.2, projected=True).area == pytest.approx(2)
    crs = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::2056"}}}
    assert outline(mapping(shapely.box(0, 0, 2, 1)) | crs, 0.2).centre is None
    with pytest.raises(fe.InputError, match="projected = true"):
        outline(mapping(shapely.box(0, 0, 500, 500)), 50, projected=False)


def test_adjoining_features_merge_into_named_regions():
    parts = [
        feature("west", shapely.box(0, 0, 1, 1)),
        feature("east", shapely.box(1 + 1e-6, 0, 3, 1)),
        feature("town", shapely.Point(2, 0.5).buffer(0.2)),
    ]
    mesh = outline({"type": "FeatureCollection", "features": parts}, 0.1, projected=True)
    areas = {name: mesh.cell_areas[cells].sum() for name, cells in mesh.regions.items()}
    assert areas == pytest.approx({"west": 1, "east": 2 - 0.125, "town": 0.125}, abs=0.01)
    assert fe.mesh.quality(mesh).pieces == 1
    assert_weakly_acute(mesh)


def test_a_slight_crossing_is_mended_and_a_tangle_refused():
    slight = [[0, 0], [1, 0], [1, 1], [0.49, 1], [0.51, 1.02], [0.49, 1.02], [0.51, 1], [0, 1]]
    mesh = outline({"type": "Polygon", "coordinates": [slight]}, 0.1, projected=True)
    assert mesh.area == pytest.approx(1, rel=0.01) and "mended" in mesh.notes[0]
    with pytest.raises(fe.InputError, match="tangled"):
        outline({"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1]]]}, 0.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"type": "Polygon", "coordinates": [[[0,', "not whole JSON"),
        ("[1]", "not GeoJSON"),
        ('{"type": "Point", "coordinates": [0, 0]}', "no polygon"),
    ],
)
def test_bad_outlines(text, cause):
    Path("o.geojson").write_text(text)
    with pytest.raises(fe.InputError, match=cause):
        fe.mesh.from_outline("o.geojson", 1)


@given(st.integers(0, 9999), st.sampled_from([1, 6, 25]))
@pytest.mark.slow
def test_repair_and_refinement_keep_outline_regions_tags_and_data(seed, stretch):
    mesh = scattered_mesh(seed, 25)
    marked, points = np.random.default_rng(seed).uniform(size=len(mesh.cells)) < 0.4, mesh.points * [stretch, 1]
    mesh = replace(
        mesh, points=points, boundaries={"side": mesh.outer_facets[:1]}, regions={"wood": np.flatnonzero(marked)}
    )
    mesh = replace(mesh, point_data={"plane": points @ [2, 3]}, cell_data={"soil": 1.0 + marked})

    def measures(mesh):
        lines = [length(mesh, facets) for facets in (mesh.outer_facets, mesh.boundaries["side"])]
        return [
            mesh.area,
            mesh.cell_areas[mesh.regions["wood"]].sum(),
            mesh.cell_areas @ mesh.cell_data["soil"],
            *lines,
        ]

    for changed in (repaired := fe.mesh.repair(mesh), fe.mesh.refine(repaired)):
        assert_weakly_acute(changed)
        assert measures(changed) == pytest.approx(measures(mesh), rel=1e-10)
        np.testing.assert_allclose(changed.point_data["plane"], changed.points @ [2, 3], atol=1e-12)


def test_diffusion_that_jumps_keeps_every_sign():
    space = fe.Space(scattered_mesh(4, 60))
    stiffness = space.stiffness(sis(diffusion="exp(9*sin(40*x*y))").diffusion)
    assert sparse.triu(stiffness, k=1).max() <= 0
    np.testing.assert_allclose(stiffness.sum(axis=1) / stiffness.diagonal(), 0, atol=1e-12)


def test_scikit_fem_meshes_are_taken_with_their_names():
    theirs = skfem.MeshTri().refined(2).with_boundaries({"west": lambda x: x[0] == 0})
    ours = fe.Space(fe.mesh.rectangle(1, 1, 0.25), {"left": "dirichlet"})
    scales = [
        fe.threshold(sis(), space, dt=0.1).fertility_scale for space in (fe.Space(theirs, {"west": "dirichlet"}), ours)
    ]
    assert scales[0] == pytest.approx(scales[1], rel=1e-3)
    assert fe.Space(skfem.MeshLine(np.linspace(0, 2, 5))).mass.tolist() == [0.25, 0.5, 0.5, 0.5, 0.25]
    with pytest.raises(fe.InputError, match="intervals or triangles"):
        fe.Space(skfem.MeshQuad())


def test_the_shipped_meshes_are_what_their_command_makes():
    runpy.run_path(str(ROOT / "meshes" / "make.py"))["main"](Path())
    for name in ("disc", "l_shape", "island"):
        shipped, made = (fe.mesh.read(folder / f"{name}.msh", repair=False) for folder in (ROOT / "meshes", Path()))
        assert (shipped.area, len(shipped.points)) == pytest.approx((made.area, len(made.points)), rel=0.01)


@pytest.mark.parametrize(
    ("name", "guessed"), [(b"Z\xc3\xbcrich \xc3\xa9", False), (b"Z\xfcrich \xe9", True), (b"Z\xc3\xbcrich \xe9", True)]
)
def test_names_that_are_not_utf8_are_read_with_a_note(name, guessed):
    shape = b'{"type": "Polygon", "coordinates": [[[8, 47], [9, 47], [9, 48], [8, 47]]]}'
    Path("a.geojson").write_bytes(b'{"type": "Feature", "properties": {"name": "%s"}, "geometry": %s}' % (name, shape))
    mesh = fe.mesh.from_outline("a.geojson", 20)
    assert list(mesh.regions) == ["Zürich é"] and any("Windows-1252" in note for note in mesh.notes) == guessed
