"""`infection-age` on an unbounded habitat."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.core.solution import Solution
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import rate
from fem_epi.engines.renewal.renewal import Renewal
from fem_epi.engines.renewal.seasonal_renewal import SeasonalRenewal
from fem_epi.engines.renewal.survey import Survey
from fem_epi.engines.renewal.wave import AgeWave
from fem_epi.fronts.habitat import NO_SEASONAL_WAVE, NOT_REPEATING, UnevenHabitat
from fem_epi.fronts.wave import crossing, peak
from fem_epi.models.infection_age import InfectionAge, by_group, nested
from fem_epi.solvers.options import Job

if TYPE_CHECKING:
    from fem_epi.fronts.wave_solver import Profile

INITIAL = {"susceptible": ("x", 1.0), "infected": ("ax", 0.0), "recovered": ("x", 0.0)}
# Seasonal figures that are still this far off get a warning.
UNRESOLVED = 1e-4


def initial_values(model: InfectionAge, job: Job, name: str) -> list[Coefficient]:
    refuse_unknown(job.initial, INITIAL, "initial")
    variables, default = INITIAL[name]
    parsed = nested(rate(variables), 1)(job.initial.get(name, default), f"initial.{name}", model.data)
    return by_group(parsed, model.count, f"initial.{name}")


def habitat_of(
    model: InfectionAge, survey: Callable[[], Survey], ahead: Array, uneven: list[str], figures: Mapping[str, object]
) -> "RenewalHabitat | UnevenHabitat":
    """`uneven` names what varies in space besides the rates. `figures` are reported if there is no theory."""
    figures = {"proven_speed": None, "groups": model.names, "age_cut": None, **figures}
    if model.timed and not model.period:
        return UnevenHabitat(model.timed[0].key, figures, NOT_REPEATING)
    if varying := model.varies_in_space + uneven:
        return UnevenHabitat(varying[0], figures)
    return RenewalHabitat(survey(), ahead)


class RenewalHabitat:
    """`renewal` has the seasons averaged over, if `theory` has any."""

    def __init__(self, survey: Survey, ahead: Array) -> None:
        self._survey = survey
        self.theory = SeasonalRenewal(survey, ahead) if survey.model.is_seasonal else survey.typical(ahead)
        self.renewal = self.theory.mean if isinstance(self.theory, SeasonalRenewal) else self.theory
        self.r0, self.dispersion = self.theory.r0, self.theory.dispersion

    def describe(self, solution: Solution, speed: float | None) -> None:
        renewal, model, dispersion, span = self.renewal, self.renewal.model, self.dispersion, self._survey.span
        proven = None if model.is_seasonal else renewal.proven_speed()
        if isinstance(self.theory, SeasonalRenewal) and self.theory.error > UNRESOLVED:
            solution.warnings.append(
                f"with these seasons r0 and the speeds are right only to about {self.theory.error:.1g}"
            )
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

    def wave(self, tail: tuple[float, float] | None) -> "RenewalWave":
        if timed := self.renewal.model.timed:
            raise InputError(NO_SEASONAL_WAVE, timed[0].key)
        assert tail is not None
        return RenewalWave(self.renewal, *tail)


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
