"""The models that are timed. All rates are invented."""

import math
from pathlib import Path

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.age_sis.scheme import AgeSISScheme
from fem_epi.solvers.options import Job, Numerics

ISLAND = Path(__file__).parents[1] / "meshes" / "island.geojson"
# Great Britain's, in km².
AREA = 217_000

SEASONAL = fe.AgeSIS(
    max_age=1,
    diffusion=0.03,
    mortality="1/(1 - a)",
    fertility="10*a*(1 - a)",
    transmission="(1 + 0.5*cos(2*pi*t))*(1 + 0.5*sin(3*x)*cos(2*y))*(1 + a)",
    recovery=0.2,
    vertical_transmission=0.5,
)


def unit_square(nodes):
    return fe.Space(fe.mesh.rectangle(1, 1, 1 / (round(math.sqrt(nodes)) - 1)))


def stepper(model, space, dt, prevalence=0.1, tolerance=1e-8):
    """What `fe.evolve` steps, without its output."""
    job = Job(
        TASKS["evolve"].needs, Numerics(dt=dt, end_time=1, tolerance=tolerance), initial={"prevalence": prevalence}
    )
    return AgeSISScheme(model, space, job, Observer()).stepper(Solution())


def coast(outline, size):
    """The mesh of an outline, and an expression for the latitude. The island stands in for one, enlarged to `AREA`."""
    if outline:
        return fe.Space(fe.mesh.from_outline(outline, size)), "lat"
    scale = math.sqrt(AREA / fe.mesh.from_outline(ISLAND, 10).area)
    mesh = fe.mesh.from_outline(ISLAND, size / scale)
    return fe.Space(fe.mesh.Mesh(scale * mesh.points, mesh.cells)), "(54 + y/111)"


def foxes(latitude):
    """In km and years."""
    return fe.AgeSIS(
        max_age=8,
        period=1,
        diffusion=200,
        mortality="0.4 + 1/(8 - a)",
        fertility="a^2*exp(-a)*(1 + 0.8*cos(2*pi*t))",
        transmission=f"5*(1 + 0.4*cos(2*pi*t))*(1 - 0.06*({latitude} - 50))",
        recovery=0.2,
        vertical_transmission=0.5,
        population=220_000,
    )


def people(latitude):
    """A chronic infection of hosts who live for up to 80 years."""
    return fe.AgeSIS(
        max_age=80,
        period=1,
        diffusion=50,
        mortality="0.002 + 0.00005*exp(a/11)",
        fertility="0.05*(15 <= a < 45)",
        transmission=f"0.035*(1 + 0.4*cos(2*pi*t))*(1 - 0.03*({latitude} - 50))",
        recovery=0.01,
        vertical_transmission=0.3,
        population=60e6,
    )
