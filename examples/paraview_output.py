"""A periodic endemic state for ParaView: open fields.pvd for the seasons, or slice age_grid.pvd by age."""

from pathlib import Path

import numpy as np

import fem_epi as fe

ISLAND = Path(__file__).parents[1] / "meshes" / "island.geojson"


def main(out="results/paraview_output", size=5, accuracy=0.01, **options):
    space = fe.Space(fe.mesh.from_outline(ISLAND, size), boundary={"coast": "no-flux", "holes": {"robin": 0.5}})
    foxes = fe.AgeSIS(
        max_age=6,
        period=1,
        population=20_000,
        diffusion=25,
        mortality="0.4 + 1/(6 - a)",
        fertility=lambda a: a**2 * np.exp(-a),
        transmission=lambda t, x: 3 * (1 + 0.8 * np.cos(2 * np.pi * (t - x / 200))),
        vertical_transmission=0.5,
    )
    output = {"age_bands": [0, 1, 3], "age_grid": True, "units": {"time": "years", "length": "km", "hosts": "foxes"}}
    cycle = fe.periodic(foxes, space, accuracy=accuracy, out=out, overwrite=True, **output, **options)
    print(cycle)
    return cycle


if __name__ == "__main__":
    main()
