"""Remakes the shipped meshes: `python meshes/make.py [FOLDER]`. The island, its census and its rain are invented."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import rasterio
import shapely

import fem_epi as fe


def ring(centre, radius, waves, points):
    """A wavy circle in degrees. Each wave is its count, its height and its phase."""
    angle = np.linspace(0, 2 * np.pi, points, endpoint=False)
    reach = radius * (1 + sum(height * np.cos(count * angle + phase) for count, height, phase in waves))
    corners = np.column_stack([centre[0] + 1.6 * reach * np.cos(angle), centre[1] + reach * np.sin(angle)]).round(4)
    return [*corners.tolist(), corners[0].tolist()]


def island():
    bays = [(2, 0.16, 0.6), (3, 0.17, 2.1), (5, 0.09, 0.3), (8, 0.05, 1.7), (13, 0.025, 4.0), (21, 0.012, 0.9)]
    coast = ring((-30, 45), 0.8, bays, 240)
    lake = ring((-29.85, 44.98), 0.2, [(2, 0.3, 2.4), (3, 0.15, 0.5), (5, 0.05, 1.0)], 60)[::-1]
    geometry = {"type": "Polygon", "coordinates": [coast, lake]}
    return {"type": "Feature", "properties": {"name": "island"}, "geometry": geometry}


def census():
    """Forty districts, crowded round a port, and the port itself."""
    land, random = shapely.geometry.shape(island()["geometry"]), np.random.default_rng(7)
    port = shapely.Point(-29.2, 44.85)
    seats = shapely.points(random.normal([port.x - 0.7, port.y], [0.9, 0.55], (400, 2)))
    seats = seats[shapely.contains(land, seats)][:40]
    tiles = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=land, ordered=True))
    town = port.buffer(0.1, 4)
    rows = [("Port", 90000, town)]
    for number, (seat, tile) in enumerate(zip(seats, tiles, strict=True), start=1):
        shape = tile & land - town
        people = 1.5e6 * shape.area * np.exp(-2.5 * seat.distance(port)) * random.lognormal(0, 0.5)
        rows.append((f"District {number}", round(people), shape))
    features = [
        {
            "type": "Feature",
            "properties": {"DISTRICT": name, "POPULATION": people},
            "geometry": shapely.transform(shape, lambda points: points.round(5)).__geo_interface__,
        }
        for name, people, shape in rows
    ]
    return {"type": "FeatureCollection", "features": features}


def write_rain(path):
    """Millimetres in each month. The rains peak in August, and the hills of the south-west get the most."""
    west, north, step = -32.0, 46.2, 0.1
    lon, lat = np.meshgrid(west + step * (np.arange(40) + 0.5), north - step * (np.arange(24) + 0.5))
    yearly = 250 + 1500 * np.exp(-(((lon + 30.7) / 1.1) ** 2) - ((lat - 44.6) / 0.6) ** 2)
    season = 0.06 + np.exp(2.5 * (np.cos(2 * np.pi * (np.arange(12) - 7) / 12) - 1))
    months = (season[:, None, None] / season.sum() * yearly).round().astype("int16")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(step, 0, west, 0, -step, north)}
    with rasterio.open(path, "w", "GTiff", 40, 24, 12, dtype="int16", compress="deflate", **place) as file:
        file.write(months)


def main(folder):
    write_rain(folder / "island_rain.tif")
    (folder / "island_census.geojson").write_text(json.dumps(census()) + "\n")
    (folder / "island.geojson").write_text(json.dumps(island()) + "\n")
    corner = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1)
    meshes = {
        "disc": fe.mesh.disc(radius=1, size=0.08),
        "l_shape": replace(fe.mesh.from_outline(corner, size=0.05), regions={}),
        "island": fe.mesh.from_outline(folder / "island.geojson", size=7),
    }
    for name, mesh in meshes.items():
        fe.mesh.write(mesh, folder / f"{name}.msh")
        print(name, mesh)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
