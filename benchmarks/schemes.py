"""The error in prevalence against running time, for both schemes on one coarse mesh."""

import numpy as np

import fem_epi as fe
from benchmarks.cases import coast, foxes
from benchmarks.measure import require_same, timed

PHASES = {"kim": (12, 24, 48, 96, 192), "second-order": (6, 12, 24, 48)}


def rows(outline):
    space, latitude = coast(outline, 40)

    def solve(scheme, count):
        options = {"dt": 1 / count, "scheme": scheme, "estimate_error": False, "progress": False}
        return timed(fe.periodic, foxes(latitude), space, **options)

    for scheme, counts in PHASES.items():
        for count in counts[:2]:
            solve(scheme, count)  # Loads the compiled loops.
    runs = {scheme: [solve(scheme, count) for count in counts] for scheme, counts in PHASES.items()}
    seconds = {scheme: np.array([taken for taken, _ in each]) for scheme, each in runs.items()}
    values = {scheme: np.array([result.prevalence for _, result in each]) for scheme, each in runs.items()}
    # Each scheme is extrapolated by its own order, and the two must meet.
    limit = values["second-order"][-2:] @ [-1, 4] / 3
    require_same(limit, values["kim"][-3:] @ [1, -6, 8] / 3, 1e-4, "the limit of Kim's scheme")
    errors = {scheme: np.abs(each - limit) for scheme, each in values.items()}
    table = [
        (f"{scheme}, {space.nodes} nodes, dt = 1/{count}", f"error {error:.1e}", f"{taken:.2f} s")
        for scheme, counts in PHASES.items()
        for count, error, taken in zip(counts, errors[scheme], seconds[scheme], strict=True)
    ]
    shared = (seconds["second-order"] >= seconds["kim"][0]) & (seconds["second-order"] <= seconds["kim"][-1])
    kim = np.exp(np.interp(np.log(seconds["second-order"][shared]), np.log(seconds["kim"]), np.log(errors["kim"])))
    gains = kim / errors["second-order"][shared]
    detail = "Kim's error interpolated to each second-order run's time"
    return [*table, ("second order against Kim at equal time", f"{gains.min():.0f} to {gains.max():.0f} times", detail)]
