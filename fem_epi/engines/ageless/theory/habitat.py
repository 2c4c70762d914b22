"""A reaction-diffusion system on an unbounded habitat."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.solution import Solution
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.ageless.theory.kinetics import Kinetics
from fem_epi.engines.ageless.theory.seasonal_kinetics import SeasonalKinetics
from fem_epi.engines.ageless.theory.wave import SystemWave
from fem_epi.engines.ageless.theory.well_mixed import Unsettled, WellMixed
from fem_epi.fronts.dispersion import Dispersion
from fem_epi.fronts.habitat import NO_SEASONAL_WAVE, NOT_REPEATING, UnevenHabitat, sample_nodes, sample_times, typical
from fem_epi.models.reaction_diffusion import ReactionDiffusion, SystemModel
from fem_epi.operators.timeline.periods import first_that_differs

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# A Floquet exponent that is still this far off, against the rates, gets a warning.
UNRESOLVED = 1e-5


def habitat_of(model: SystemModel, dimension: int) -> "SystemHabitat | UnevenHabitat":
    system = model.system()
    figures = {"equilibrium": None, "equilibrium_stable": None, **_names(system)}
    if system.varies_in_space:
        return UnevenHabitat(system.varies_in_space[0], figures)
    if system.varies_in_time and not is_seasonal(system):
        once = [pulse.share.key for pulse in system.pulses if pulse.phase is None]
        return UnevenHabitat([*once, *system.varies_in_time][0], figures, NOT_REPEATING)
    if is_seasonal(system) and system.period and (found := first_that_differs(system.timed, system.period, None)):
        return UnevenHabitat(found.key, figures, NOT_REPEATING)
    try:
        return SystemHabitat(model, dimension)
    except Unsettled as reason:
        return UnevenHabitat("parameters.ahead", figures, str(reason))


def add_thresholds(system: ReactionDiffusion, dimension: int, solution: Solution) -> None:
    """`r0` and the growth rate alone, if the habitat is even."""
    if isinstance(habitat := habitat_of(system, dimension), SystemHabitat):
        figures = {"r0": None if habitat.r0 == math.inf else habitat.r0, "growth_rate": habitat.kinetics.growth_rate}
        solution.figures |= figures
        solution.exact |= set(figures)


def is_seasonal(system: ReactionDiffusion) -> bool:
    return bool(system.varies_in_time and system.period and all(pulse.phase is not None for pulse in system.pulses))


class SystemHabitat:
    def __init__(self, model: SystemModel, dimension: int) -> None:
        self._model, mixed = model, WellMixed(model.system(), None, dimension)
        self.kinetics = SeasonalKinetics(mixed) if is_seasonal(mixed.system) else Kinetics(mixed)
        self.r0 = self.kinetics.r0

    @property
    def dispersion(self) -> Dispersion:
        return self.kinetics.dispersion

    @cached_property
    def behind(self) -> Array | None:
        """The equilibrium, where the rates are steady."""
        if isinstance(self.kinetics, SeasonalKinetics):
            return None
        known = self._model.equilibrium()
        return self.kinetics.behind if known is None else np.array(known)

    def describe(self, solution: Solution, speed: float | None) -> None:
        kinetics, behind, least = self.kinetics, self.behind, self.dispersion.minimal_speed
        solution.figures |= {**_names(kinetics.mixed.system), "equilibrium": None, "equilibrium_stable": None}
        if isinstance(kinetics, SeasonalKinetics):
            if kinetics.error > UNRESOLVED:
                error = f"growth_rate is right only to {kinetics.error:.1g} of the fastest rate"
                solution.warnings.append(f"the rates change too fast within a period to be resolved: {error}")
        elif behind is None:
            solution.warnings.append("a well-mixed outbreak comes to no equilibrium, so none is reported")
        else:
            solution.figures |= {
                "equilibrium": kinetics.mixed.system.folded(behind).tolist(),
                "equilibrium_stable": kinetics.is_stable(behind),
            }
            if not solution.figures["equilibrium_stable"]:
                solution.warnings.append("the equilibrium is unstable, so an outbreak does not settle in it")
        solution.warnings += self._model.caveats(None if least is None else (speed or least) <= least * (1 + 1e-9))

    def wave(self, tail: tuple[float, float] | None) -> SystemWave:
        if isinstance(self.kinetics, SeasonalKinetics):
            raise InputError(NO_SEASONAL_WAVE, self.kinetics.mixed.system.varies_in_time[0])
        for each in (each for each in self._model.system().movements if not each.is_diffusive):
            key = each.jumps[0].key if each.jumps else each.drift[0].key.removesuffix("[0]")
            raise InputError('has no wave profile; task = "threshold" gives the speeds, and "evolve" the shape', key)
        return SystemWave(self.kinetics, tail)


def typical_kinetics(
    system: ReactionDiffusion, space: "Space", end_time: float | None = None
) -> Kinetics | SeasonalKinetics | None:
    """Where, and up to `end_time` when, the infection grows as it mostly does. None if the hosts settle nowhere."""
    nodes = sample_nodes(space)
    sites = [Sites(space.mesh, node) for node in nodes] if system.varies_in_space else [None] * len(nodes)
    times = sample_times(len(nodes), system.period or end_time or 0.0)
    # Seasons are averaged over, while each place sees a campaign at a time of its own.
    frozen = [times if system.period else times[[k]] for k in range(len(nodes))]
    distinct = system.varies_in_space or (system.varies_in_time and not system.period)
    places = []
    for site, when in list(zip(sites, frozen, strict=True))[: None if distinct else 1]:
        if any(not each(site).any() for each in system.densities[:1] if each):
            continue
        try:
            places.append(Kinetics(WellMixed(system, site, space.mesh.dimension, when if system.timed else None)))
        except Unsettled:
            continue
        except InputError:
            # Hosts may be infected at a rate that has no finite slope.
            if not system.has_hosts:
                raise
    if not places:
        return None
    chosen = typical(places, [each.growth_rate for each in places])
    try:
        return (
            SeasonalKinetics(WellMixed(system, chosen.mixed.site, space.mesh.dimension))
            if is_seasonal(system)
            else chosen
        )
    except Unsettled:
        return chosen


def _names(system: ReactionDiffusion) -> dict[str, object]:
    return {"species": list(system.compartments), "tracked": system.compartment_of(system.infected[0])}
