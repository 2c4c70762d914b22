"""`infection-age` on an unbounded habitat."""

from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import refuse_unknown
from fem_epi.core.solution import Solution
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.settings import rate
from fem_epi.fronts.wave import crossing, peak
from fem_epi.models.infection_age import InfectionAge, by_group, nested
from fem_epi.schemes.infection_age.course import find_span
from fem_epi.schemes.infection_age.renewal import Renewal
from fem_epi.schemes.infection_age.wave import AgeWave
from fem_epi.solvers.options import Job

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile

INITIAL = {"susceptible": ("x", 1.0), "infected": ("ax", 0.0), "recovered": ("x", 0.0)}


def initial_values(model: InfectionAge, job: Job, name: str) -> list[Coefficient]:
    refuse_unknown(job.initial, INITIAL, "initial")
    variables, default = INITIAL[name]
    parsed = nested(rate(variables), 1)(job.initial.get(name, default), f"initial.{name}", model.data)
    return by_group(parsed, model.count, f"initial.{name}")


class RenewalHabitat:
    def __init__(self, renewal: Renewal, tolerance: float) -> None:
        self.renewal, self._tolerance = renewal, tolerance
        self.r0, self.dispersion = renewal.r0, renewal.dispersion

    def describe(self, solution: Solution, speed: float | None) -> None:
        renewal, model, dispersion = self.renewal, self.renewal.model, self.dispersion
        span, proven = find_span(model, None, self._tolerance), renewal.proven_speed()
        solution.figures |= {"groups": model.names, "proven_speed": proven, "age_cut": span.end if span.cut else None}
        if proven is None or dispersion.minimal_speed is None:
            return
        irreducible, reached = renewal.reach()
        if not irreducible:
            missed = ", ".join(name for group, name in enumerate(model.names) if group not in reached)
            outcome = (
                f"the wave does not reach the groups {missed}" if missed else "the wave reaches every group even so"
            )
            solution.warnings.append(f"the transmission matrix is reducible, which the papers do not cover: {outcome}")
        if (speed or dispersion.minimal_speed) < proven * (1 - 1e-7):
            solution.warnings.append(
                f"the infected diffuse unequally, and the paper proves waves only above {proven:.6g}"
            )

    def wave(self, speed: float, decay_rate: float) -> "RenewalWave":
        return RenewalWave(self.renewal, speed, decay_rate)


class RenewalWave:
    def __init__(self, renewal: Renewal, speed: float, decay_rate: float) -> None:
        self._renewal, self._shape = renewal, AgeWave(renewal, speed, decay_rate)
        self.problem = self._shape.problem

    def describe(self, solution: Solution, profile: "Profile") -> tuple[float, dict[str, Array]]:
        renewal, model, shape = self._renewal, self._renewal.model, self._shape
        susceptible, incidence = np.split(profile.species, 2)
        infected, recovered = shape.infected(profile.line, incidence), shape.recovered(profile.line, incidence)
        solution.figures |= {
            "susceptible_behind": susceptible[:, 0].tolist(),
            "infected_peak": list(map(peak, infected)),
        }
        solution.state["ages"], solution.state["infected_by_age"] = shape.by_age(profile.line, incidence)
        kinds = {"susceptible": susceptible, "infected": infected, "recovered": recovered, "incidence": incidence}
        columns = {name: values for kind, each in kinds.items() for name, values in model.columns(kind, each).items()}
        total = columns["susceptible"]
        middle = crossing(profile.line.z, total, (total[0] + renewal.susceptible.sum()) / 2)
        return middle, columns
