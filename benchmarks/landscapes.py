"""From an invented census and population raster to densities at the nodes, and meshing at a large size."""

import tempfile
import time
from pathlib import Path

import numpy as np
import shapely

import fem_epi as fe
from benchmarks.measure import apart, require_same
from fem_epi.data.maps.map import map_from

FEATURES, PIXELS, NODES = 3000, 10_000_000, 50_000
# In the equal-area CRS of Europe, in metres.
CENTRE, RADIUS, CRS = np.array([4.3e6, 3.0e6]), 3e5, "EPSG:3035"


def districts(count):
    """Of very different sizes, with winding borders of about 100 corners each."""
    random = np.random.default_rng(0)
    turn, reach = random.uniform(0, 2 * np.pi, count), 0.99 * RADIUS * random.uniform(size=count) ** 0.8
    seats = shapely.multipoints(reach[:, None] * np.column_stack([np.cos(turn), np.sin(turn)]))
    tiles = shapely.get_parts(shapely.voronoi_polygons(seats))
    spacing = RADIUS / np.sqrt(count)
    lines = shapely.union_all(shapely.boundary(tiles & shapely.Point(0, 0).buffer(RADIUS, 64)), grid_size=1)
    shapes = shapely.get_parts(shapely.polygonize([lines.segmentize(spacing / 14)]))
    return shapely.transform(shapes, lambda xy: CENTRE + xy + spacing / 25 * np.sin(xy[:, ::-1] * 8 / spacing))


def write_inputs(folder, share):
    """The census in degrees and the raster in metres. Returns the people in the census, and those of the raster."""
    import pyogrio.raw
    import pyproj
    import rasterio

    shapes = districts(round(share * FEATURES))
    people = np.random.default_rng(1).integers(100, 100_000, len(shapes))
    to_degrees = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform
    binary = shapely.to_wkb(shapely.transform(shapes, to_degrees, interleaved=False))
    pyogrio.raw.write(Path(folder, "census.gpkg"), binary, [people], ["POP"], geometry_type="Polygon", crs="EPSG:4326")
    side = round(np.sqrt(share * PIXELS))
    step = 2.02 * RADIUS / side
    pixels = np.random.default_rng(2).exponential(5, (side, side)).astype(np.float32)
    along = (np.arange(side) + 0.5 - side / 2) * step
    pixels[np.hypot(along, along[:, None]) > 0.98 * RADIUS] = 0
    grid = rasterio.Affine(step, 0, CENTRE[0] - 1.01 * RADIUS, 0, -step, CENTRE[1] + 1.01 * RADIUS)
    with rasterio.open(Path(folder, "people.tif"), "w", "GTiff", side, side, 1, CRS, grid, "float32") as file:
        file.write(pixels, 1)
    return people.sum(), pixels.sum(dtype=float)


def onto_nodes(folder, share):
    """The processor's seconds after each of the three stages, the nodes, and the two totals."""
    started, seconds, totals = time.process_time(), [], []
    size = RADIUS / 1000 * np.sqrt(2 * np.pi / np.sqrt(3) / (share * NODES))
    space = fe.Space(fe.mesh.from_outline(Path(folder, "census.gpkg"), size))
    seconds.append(time.process_time() - started)
    for entry in ({"field": "POP"}, {"raster": Path(folder, "people.tif")}):
        totals.append(space.mass @ map_from(entry | {"counts": True}, "data").on(space.sites)[:, 0])
        seconds.append(time.process_time() - started)
    return seconds, space.nodes, totals


def million_nodes(outline):
    outline = outline or Path(__file__).parents[1] / "meshes" / "island.geojson"
    area, started = fe.mesh.from_outline(outline, 5).area, time.process_time()
    space = fe.Space(fe.mesh.from_outline(outline, np.sqrt(2 * area / np.sqrt(3) / 1e6)))
    return time.process_time() - started, space.nodes


def rows(outline):
    runs = {}
    for share in (0.25, 1):
        with tempfile.TemporaryDirectory() as folder:
            people, _ = apart(write_inputs, folder, share)
            (seconds, nodes, totals), memory = apart(onto_nodes, folder, share)
        for total, given in zip(totals, people, strict=True):
            require_same(total, given, 1e-8, "the count at the nodes")
        runs[share] = seconds[-1]
    mesh, census, raster = np.diff(seconds, prepend=0)
    (meshing, million), peak = apart(million_nodes, outline)
    return [
        (
            f"{FEATURES:,} districts and a raster of {PIXELS:,} pixels onto {nodes:,} nodes",
            f"{runs[1]:.1f} s, {memory:.2f} GB",
            f"mesh {mesh:.1f} s, census {census:.1f} s, raster {raster:.1f} s; "
            f"{runs[1] / runs[0.25]:.1f} times as long as a quarter of each",
        ),
        (f"meshing and assembling {million:,} nodes from an outline", f"{meshing:.1f} s, {peak:.2f} GB", ""),
    ]
