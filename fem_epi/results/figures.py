"""The entries that a summary may have, with their types. Which of them a result has depends on its model and task."""

from typing import Any

from fem_epi.core.solution import Errors


class Figures:
    """A figure that could not be found is None, and a warning says why."""

    format: int
    version: str
    model: str
    task: str
    status: str
    seconds: float
    warnings: list[str]
    nodes: int | None
    area: float | None
    units: dict[str, str]
    calendar: dict[str, str]

    scheme: str
    dt: float
    age_step: float
    extrapolation: float
    step_error: Errors | None
    mesh_error: Errors | None
    sweeps: int
    residual: float
    steps: int
    end_time: float

    r0: float
    growth_rate: float
    domain_r0: float
    domain_growth_rate: float
    derivatives: dict[str, float | None]
    elasticities: dict[str, float | None]

    population: float
    fertility_scale: float | None
    pieces: list[dict[str, Any]]
    endemic: bool
    prevalence: float
    prevalence_min: float
    prevalence_max: float
    prevalence_bounds: list[float] | None
    shares: dict[str, float]
    totals: dict[str, float]
    incidence: float
    cases: float
    counts: dict[str, float]
    mean_age_at_infection: float | None
    populations: dict[str, dict[str, Any]]
    stable: bool | None
    floquet_multiplier: float | None
    attraction_rate: float | None

    species: list[str]
    groups: list[str]
    tracked: str
    equilibrium: list[float] | None
    equilibrium_stable: bool | None
    front_kind: str | None
    age_cut: float | None
    minimal_speed: float | None
    minimal_speed_upstream: float | None
    decay_rate_upstream: float | None
    proven_speed: float | None
    decay_rate: float | None
    raw_speed: float | None
    measured_speed: float | None
    speed_window: list[float] | None
    smallest_value: float
    speed: float
    wave_decay_rate: float
    front_width: float | None
    behind: list[float]
    susceptible_behind: list[float]
    infected_peak: Any
