"""The narrowest belt of culled foxes that keeps rabies out of the east of an island. Units are km and years.

The model is that of `rabies_front.py`. Its rates are for illustration. The belt runs from coast to coast, and in it
the foxes are held at a fifth of their capacity, too few for rabies to last. Rabid foxes still wander through it, so
without `extinction` no belt would hold: the model would carry the disease across on a minute fraction of a fox.
"""

import warnings
from pathlib import Path

import numpy as np
from rabies_front import rabies

import fem_epi as fe

ISLAND = Path(__file__).parents[1] / "meshes" / "island.geojson"
BELT = 50
UNITS = {"time": "years", "length": "km", "hosts": "foxes"}


def outbreak(space, width, extinction, years):
    """Rabies starts west of a belt whose near edge is at x = BELT."""
    # The edges are ramps one cell wide, so that the answer does not move in jumps from node to node.
    inside = f"min(max(({width}/2 - abs(x - {BELT} - {width}/2))/{space.mesh.size} + 0.5, 0), 1)"
    culled = rabies.replace(
        terms={
            "room": f"capacity*(1 - 0.8*{inside})",
            "loss": "death + (birth - death)*(susceptible + incubating + rabid)/room",
            "bites": "beta*susceptible*rabid",
        },
        ahead={"susceptible": "room"},
    )
    start = {"rabid": f"0.01*(hypot(x - {BELT - 25}, y) < 8)"}
    with warnings.catch_warnings():
        # No speed is asked for here, so the notes on why there is none are left out.
        warnings.filterwarnings("ignore", ".*(even habitat|near a boundary|no front)", fe.ResultWarning)
        return fe.evolve(
            culled,
            space,
            start,
            dt=0.02,
            end_time=years,
            extinction=extinction,
            every=years,
            estimate_error=False,
            units=UNITS,
        )


def crosses(space, width, extinction, years):
    """Whether rabies breaks out anywhere east of the belt."""
    run = outbreak(space, width, extinction, years)
    return bool(np.isfinite(run.fields["arrival_time"][space.mesh.points[:, 0] > BELT + width]).any())


def narrowest(space, extinction, years, precision):
    """By bisection, in km."""
    too_narrow, wide_enough = 0.0, 32.0
    if crosses(space, wide_enough, extinction, years):
        raise ValueError(f"even a belt of {wide_enough:g} km is crossed")
    while wide_enough - too_narrow > precision:
        width = (too_narrow + wide_enough) / 2
        if crosses(space, width, extinction, years):
            too_narrow = width
        else:
            wide_enough = width
    return wide_enough


def main(size=1.5, areas=(1_000, 100_000), years=3, precision=1.0):
    space, widths = fe.Space(fe.mesh.from_outline(ISLAND, size)), []
    for area in areas:
        widths.append(narrowest(space, 1 / area, years, precision))
        print(f"If one rabid fox in {area:,} km² can start an outbreak, the belt must be {widths[-1]:.0f} km wide.")
    return widths


if __name__ == "__main__":
    main()
