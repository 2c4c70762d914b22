"""What the tasks of all front models report alike."""

import math
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.fronts.dispersion import Dispersion
from fem_epi.numerics.options import Job

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile
    from fem_epi.space import Space

Place = TypeVar("Place")


def report(r0: float | None, dispersion: Dispersion) -> Solution:
    solution = Solution({"r0": None if r0 == math.inf else r0, **dispersion.figures()}, dispersion.tables())
    solution.warnings += dispersion.remarks()
    if r0 == math.inf:
        solution.warnings.append("r0 is infinite, and given as null: the infected last without new infections")
    return solution


def report_none(varying: list[str], *others: str) -> Solution:
    figures = dict.fromkeys(("r0", "growth_rate", "minimal_speed", "decay_rate", *others))
    return Solution(
        figures, warnings=[f"{varying[0]} varies in space, so the theory's figures and measured_speed are null"]
    )


def require_uniform(varying: list[str]) -> None:
    if varying:
        raise InputError(
            'varies in space, where the theory does not hold; give a constant, or use task = "evolve"', varying[0]
        )


def step_size(job: Job) -> float:
    if job.numerics.scheme == "kim":
        raise InputError("is for age-sis; fronts have only the second-order scheme, so leave it out", "numerics.scheme")
    job.numerics.required("end_time", "say how long to run")
    return job.numerics.required("dt", "give the time step")


def horizon(dispersion: Dispersion, dt: float) -> float:
    """A few times the time in which the infection grows or fades."""
    return float(np.clip(4 / max(abs(dispersion.growth_rate), 1e-300), 8 * dt, 1e4 * dt))


def sample_nodes(space: "Space") -> list[Array]:
    """Spread evenly by area, in no pattern that a strip or a river could match."""
    order = np.random.default_rng(0).choice(
        space.nodes, min(25, space.nodes), replace=False, p=space.mass / space.mass.sum()
    )
    return [np.array([node]) for node in order]


def typical(places: list[Place], growths: list[float]) -> Place:
    """Where rates vary, the front is watched by the median of the places at which the infection grows."""
    order = np.argsort(growths)
    growing = order[np.array(growths)[order] > 0]
    return places[growing[len(growing) // 2] if len(growing) else order[-1]]


def peak(values: Array) -> float:
    """The greatest value, between the grid points too."""
    from scipy.interpolate import CubicSpline

    top = int(values.argmax())
    return float(
        CubicSpline(np.arange(len(values)), values)(
            np.linspace(max(top - 1, 0), min(top + 1, len(values) - 1), 201)
        ).max()
    )


def add_profile(
    solution: Solution, wave: "Profile", speed: float, rate: float, middle: float, columns: dict[str, Array]
) -> None:
    solution.tables["profile"] = {"z": wave.line.z - np.nan_to_num(middle), **columns}
    solution.figures |= {"speed": speed, "wave_decay_rate": rate, "residual": wave.residual}
    if wave.failure:
        solution.give_up(f"{wave.failure}; no such wave may exist, so try a greater speed, or evolve")
