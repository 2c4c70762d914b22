"""A declaration without age, written out as a reaction-diffusion system."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.system import HOSTS, FlowSystem
from fem_epi.models.host_system import HostSystem
from fem_epi.models.reaction_diffusion import SpeciesPulse
from fem_epi.operators.timeline.averages import find_breaks

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# So many phases, cut again at its breaks, give the mean of a seasonal rate.
PHASES = 240
# An expression may be only so deep, so a longer sum is written in parts.
LONGEST_SUM = 40


def host_system(model: FlowSystem, space: "Space | None") -> HostSystem:
    """The names that it makes up start with an underscore, which a user's cannot."""
    first, terms, density_scale = model.compartments[0], dict[str, Any](), model.density_scale(space)
    terms["_density"] = model.density or 1.0
    terms[HOSTS] = _added(model.compartments, terms)
    convolutions = _add_sums(model, terms)
    gains: dict[str, list[str]] = {name: [] for name in model.compartments}
    infections: dict[str, list[str]] = {name: [] for name in model.compartments}
    for name, rate in model.mortalities.items():
        if rate.constant != 0:
            terms[f"_mortality_{name}"] = rate
            gains[name].append(f"-_mortality_{name}*{name}")
    for number, flow in enumerate(model.transitions):
        terms[f"_rate{number}"], terms[f"_flow{number}"] = flow.rate, f"_rate{number}*{flow.source}"
        for changes in (gains, infections) if model.infects(flow) else (gains,):
            changes[flow.source].append(f"-_flow{number}")
            if flow.target:
                changes[flow.target].append(f"_flow{number}")
    for name, rate in (model.newborn or {}).items():
        terms[f"_births_{name}"] = rate
        for changes in (gains, infections) if name in model.infected else (gains,):
            changes[name].append(f"_births_{name}")
    if model.newborn is None and model.mortalities[first].constant != 0:
        terms["_replacement"] = _mean_over_period(model.mortalities[first], model.period)
        gains[first].append(f"_replacement*_density*{density_scale!r}")
    reactions = {name: _added(each, terms) for name, each in gains.items()}
    incidence = {name: _added(each, terms) for name, each in infections.items() if each or name in model.infected}
    return HostSystem(
        diffusion=model.diffusions,
        movement=model.movements,
        reactions=reactions,
        infected=model.infected,
        ahead={first: f"_density*{density_scale!r}"},
        terms=terms,
        nonlocal_terms=convolutions,
        incidence=incidence,
        period=model.period,
        density=model.density,
        pulses=[
            SpeciesPulse(each.source, each.target, each.share, **{each.moment: each.at}) for each in model.instants
        ],
    )


def _add_sums(model: FlowSystem, terms: dict[str, Any]) -> dict[str, Any]:
    """Returns the nonlocal terms that they need."""
    convolutions: dict[str, Any] = {}
    for number, (name, each) in enumerate(model.integrals.items()):
        members = list(each.of)
        if each.kernel:
            members = [f"_spread{number}_{member}" for member in each.of]
            convolutions |= {new: {"of": old, "kernel": each.kernel} for new, old in zip(members, each.of, strict=True)}
        terms[f"_weight{number}"] = each.weight
        terms[name] = f"_weight{number}*({_added(members, terms)})"
    return convolutions


def _added(parts: Sequence[str], terms: dict[str, Any]) -> str:
    if len(parts) <= LONGEST_SUM:
        return " + ".join(parts).replace("+ -", "- ") or "0"
    name = f"_part{len(terms)}"
    terms[name] = _added(parts[:LONGEST_SUM], terms)
    return _added([name, *parts[LONGEST_SUM:]], terms)


def _mean_over_period(rate: Coefficient, period: float | None) -> Coefficient | float:
    if not rate.depends_on("t"):
        return rate
    mean = _SeasonalMean(rate, period)
    return Coefficient("mean", rate.key, "x", {"mean": mean}) if rate.depends_on("x") else mean.on(None).item()


@dataclass(frozen=True)
class _SeasonalMean(Map):
    """Without a period, the rate at t = 0."""

    rate: Coefficient
    period: float | None

    def on(self, sites: Sites | None) -> Array:
        if self.period is None:
            return self.rate(sites, t=0.0)
        phases = find_breaks([self.rate], "t", self.period, sites).between(np.linspace(0, self.period, PHASES + 1))
        moments = zip(phases.points, phases.shares / PHASES, strict=True)
        return np.asarray(sum(share * self.rate(sites, t=time) for time, share in moments))
