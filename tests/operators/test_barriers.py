"""Barriers against closed forms, and wherever their lines may fall."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import diffusion_operator
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh, spsolve
from scipy.special import j0, j1, y0, y1

import fem_epi as fe
from fem_epi.core.arrays import digest
from fem_epi.operators.transport.diffusion import connected_parts


def barrier(line, permeability=0):
    return {"line": line, "permeability": permeability}


def circle(radius, count=200):
    angles = 2 * np.pi * (np.arange(count + 1) % count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def flux(space, diffusion, density=None):
    """From u/ρ = 1 at the least x to 0 at the greatest."""
    x, matrix = space.mesh.points[:, 0], diffusion_operator(space, diffusion, density).stiffness
    level, inner = 1.0 * (x == x.min()), np.flatnonzero((x > x.min()) & (x < x.max()))
    level[inner] = spsolve(matrix[inner][:, inner].tocsc(), -(matrix @ level)[inner])
    return (matrix @ level)[x == x.min()].sum()


def least_eigenvalues(space, diffusion, count):
    operator = diffusion_operator(space, diffusion).on(np.flatnonzero(~space.fixed))
    start = np.random.default_rng(0).random(len(operator))
    return np.sort(eigsh(operator.stiffness, count, sparse.diags_array(operator.mass), sigma=-1, v0=start)[0])


@pytest.mark.parametrize("points", [[0.33], [0.5], [0.31, 0.34], [0.31, 0.31, 0.8]])
def test_points_on_an_interval_are_resistances_in_series(points):
    space = fe.Space(fe.mesh.interval(1, 0.1), barriers=[barrier(x, 0.2) for x in points])
    assert flux(space, 0.5, np.full(11, 3.0)) == pytest.approx(3 / (1 / 0.5 + len(points) / 0.2), rel=1e-12)


def test_the_slowest_exchange_across_a_point_has_the_closed_form():
    k, p = 0.5, 0.1
    frequency = brentq(lambda w: k * w * np.tan(w / 2) - 2 * p, 0.01, 3.1)
    space = fe.Space(fe.mesh.interval(1, 1 / 101), barriers=[barrier(0.5, p)])
    assert least_eigenvalues(space, k, 2)[1] == pytest.approx(k * frequency**2, rel=1e-4)


@pytest.mark.parametrize("edges", [20, pytest.param(40, marks=pytest.mark.slow)])
def test_a_ring_in_a_disc_has_the_closed_form_to_within_a_cell_of_its_radius(edges):
    k, p, size = 0.7, 0.5, 1 / edges

    def exact(ring):
        def mismatch(w):
            outside, slope = (f(w * ring) * y0(w) - g(w * ring) * j0(w) for f, g in ((j0, y0), (j1, y1)))
            return k * w * j1(w * ring) - p * (j0(w * ring) - outside * j1(w * ring) / slope)

        return k * brentq(mismatch, 0.5, 2.3) ** 2

    mesh, errors = fe.mesh.disc(1, size), []
    for ring in 0.47 + size * np.arange(8) / 8:
        found = least_eigenvalues(fe.Space(mesh, "dirichlet", barriers=[barrier(circle(ring), p)]), k, 1)[0]
        assert exact(ring + size) < found < exact(ring - size)
        errors.append(found / exact(ring) - 1)
    # Where the ring falls between the nodes is chance, and leaves no bias.
    assert abs(np.mean(errors)) < 0.005


@pytest.mark.parametrize("slope", [0, 0.3, 1])
def test_a_slanting_river_passes_its_permeability_times_its_length(slope):
    line = [[1.01 - slope, -0.5], [1.01 + slope, 1.5]]
    space = fe.Space(fe.mesh.rectangle(2, 1, 0.025), barriers=[barrier(line, 1e-4)])
    assert flux(space, 1.0) == pytest.approx(1e-4 * np.hypot(1, slope), rel=0.02)


@pytest.mark.parametrize(
    "line",
    [
        [[0.5, 0], [0.5, 1]],
        [[0.5, 1], [0.5, 0.5], [0.5, 0.5], [0.5, 0]],
        [[0, 0.25], [1, 0.25]],
        [[0, 0], [1, 1]],
        [[0, 1], [1, 0]],
        [[0.25, 0], [0.25, 0.5], [0.75, 0.5], [0.75, 1]],
        [[[0.3, 0], [0.3, 0.5]], [[0.3, 0.5], [0.6, 0.7], [0.6, 1]]],
        [[0.25, 0.25], [0.75, 0.25], [0.75, 0.75], [0.25, 0.75], [0.25, 0.25]],
    ],
)
@pytest.mark.parametrize("offset", [0, 5e6])
def test_a_wall_through_nodes_or_along_edges_does_not_leak(line, offset):
    square = fe.mesh.rectangle(1, 1, 0.125)
    mesh = fe.mesh.Mesh(square.points + offset, square.cells[:, ::-1] if offset else square.cells)
    space = fe.Space(mesh, barriers=[barrier([np.add(part, offset) for part in line])])
    assert len(connected_parts(space)) == 2 and space.notes == []


def test_a_line_along_edges_and_a_line_drawn_twice_count_once():
    up = [[0.5, 0], [0.5, 0.5], [0.5, 1]]
    for line in (up, [up, up[::-1]]):
        space = fe.Space(fe.mesh.rectangle(1, 1, 0.125), barriers=[barrier(line, 0.2)])
        assert flux(space, 0.5) == pytest.approx(1 / (1 / 0.5 + 1 / 0.2), rel=1e-9)


def test_random_walls_part_the_nodes_by_side():
    mesh, random = fe.mesh.disc(1, 0.2), np.random.default_rng(1)
    for _ in range(20):
        first, second = mesh.points[random.choice(len(mesh.points), 2, replace=False)]
        along = (second - first) / np.linalg.norm(second - first)
        space = fe.Space(mesh, barriers=[barrier([first - 3 * along, first + 3 * along])])
        sides = (mesh.points - first) @ [along[1], -along[0]]
        assert all(sides[part].min() > -1e-9 or sides[part].max() < 1e-9 for part in connected_parts(space))


@pytest.mark.parametrize("line", [[[3, 3], [4, 5]], [[0, 0], [0, 1]], [[0, 1], [1, 1]], circle(0.01) + [0.3, 0.4]])
def test_a_barrier_that_crosses_nothing_gets_a_warning(line):
    mesh = fe.mesh.rectangle(1, 1, 0.25)
    space = fe.Space(mesh, barriers=[barrier(line)])
    assert "crosses no edge" in space.notes[0] and space.fingerprint() == fe.Space(mesh).fingerprint()


@pytest.mark.parametrize("x", [0, 1, 7])
def test_a_point_at_or_past_the_end_crosses_nothing(x):
    assert "crosses no edge" in fe.Space(fe.mesh.interval(1, 0.25), barriers=[barrier(x)]).notes[0]


@pytest.mark.parametrize(("end", "warned"), [(0.99, True), (0.6, False), (1.01, False)])
def test_a_wall_that_stops_just_short_of_the_boundary_gets_a_warning(end, warned):
    space = fe.Space(fe.mesh.rectangle(1, 1, 0.125), barriers=[barrier([[0.4, 0], [0.4, end]])])
    assert ["short of the boundary" in note for note in space.notes] == [True] * warned


def test_barriers_are_part_of_a_space_s_identity_and_go_with_it():
    mesh = fe.mesh.rectangle(1, 1, 0.25)
    plain, slow, slower = (
        fe.Space(mesh, {"left": "dirichlet"}, barriers=[barrier([[0.4, 0], [0.4, 1]], p) for p in permeabilities])
        for permeabilities in ([], [0.2], [0.1])
    )
    assert plain.conditions_fingerprint() == "#" + digest(plain.fixed, plain.outflow)
    assert len({space.fingerprint() for space in (plain, slow, slower)}) == 3
    assert fe.Space(mesh, slow.boundary, barriers=slow.barrier_entries()).fingerprint() == slow.fingerprint()
    finer = slow.on(fe.mesh.refine(mesh))
    assert finer.fixed.sum() == 9 and flux(finer, 1.0) == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("barriers", "cause"),
    [
        (5, "barriers: must be a list"),
        ([5], r"barriers\[0\]: must be a table"),
        ([{"line": [[0, 0], [1, 1]]}], "permeability: is missing"),
        ([{"lines": [], "permeability": 1}], "did you mean 'line'"),
        ([barrier([[0, 0], [1, 1]], -1)], "permeability: is -1"),
        ([barrier([[0, 0], [1, 1]], 10**5000)], "permeability: the number is too large"),
        ([barrier([[0, 0], [1, np.nan]])], "not finite"),
        *(
            ([barrier(line)], "line: must be two or more different points")
            for line in (0.5, [], [0, 1], [[0, 0]], [[1, 1], [1, 1]], [[0, 0], [1]], [[0, 0], [1, 10**5000]], {"x": 1})
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_key(barriers, cause):
    with pytest.raises(fe.InputError, match=cause):
        fe.Space(fe.mesh.rectangle(1, 1, 0.5), barriers=barriers)


def test_a_file_of_lines_in_degrees_is_projected_as_the_outline_is():
    def save(name, *geometries):
        features = [
            {"type": "Feature", "properties": {"kind": k}, "geometry": each} for k, each in enumerate(geometries)
        ]
        Path(name).write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    save("land.geojson", {"type": "Polygon", "coordinates": [[[6, 49], [7, 49], [7, 50], [6, 50], [6, 49]]]})
    save("rivers.geojson", *({"type": "LineString", "coordinates": [[lon, 48.9], [lon, 50.1]]} for lon in (6.3, 6.7)))
    mesh = fe.mesh.from_outline("land.geojson", 8)
    assert len(connected_parts(fe.Space(mesh, barriers=[barrier("rivers.geojson")]))) == 3
    space = fe.Space(mesh, barriers=[barrier("rivers.geojson") | {"where": {"kind": 0}}])
    east, west = (space.sites.coordinate("lon")[part] for part in connected_parts(space))
    assert west.max() < 6.301 and east.min() > 6.299
    with pytest.raises(fe.InputError, match=r"barriers\[0\].line: .*nowhere"):
        fe.Space(mesh, barriers=[barrier("nowhere.geojson")])
