"""A declaration without age, written out as a reaction-diffusion system."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, number, substitute, symbol, total
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.mixing import over_cells
from fem_epi.data.rates.translation import as_formula
from fem_epi.models.compartments.system import Count, FlowSystem, SumPart
from fem_epi.models.host_system import HostSystem, SpeciesCount
from fem_epi.models.reaction_diffusion import SpeciesPulse
from fem_epi.operators.coupling.coupling import Reach
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.timeline.averages import find_breaks

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# So many phases, cut again at its breaks, give the mean of a seasonal rate.
PHASES = 240


def host_system(model: FlowSystem, space: "Space | None") -> HostSystem:
    """The names that it makes up start with an underscore, which a user's cannot."""
    nonlocal_terms, integrands = dict[str, Any](), dict[str, Formula]()
    sums = _sums(model, nonlocal_terms, integrands)
    gains = dict.fromkeys(model.compartments, number(0))
    infections = dict.fromkeys(model.infected, number(0))
    for name, rate in model.mortalities.items():
        gains[name] += -model.formula(rate) * symbol(name)
    for flow in model.transitions:
        amount = model.formula(flow.rate) * symbol(flow.source)
        for changes in (gains, infections) if model.infects(flow) else (gains,):
            if changes is gains or flow.source not in model.infected:
                changes[flow.source] = changes.get(flow.source, number(0)) - amount
            if flow.target:
                changes[flow.target] += amount
    for name, rate in (model.newborn or {}).items():
        for changes in (gains, infections) if model.infects_at_birth(name) else (gains,):
            changes[name] += model.formula(rate)
    ahead = {}
    for population in (each for each in model.populations.values() if not each.starts_empty):
        first, density = population.compartments[0], population.density
        ahead[first] = (as_formula(density, {}) if density else number(1)) * population.density_scale(space)
        if population.has_default_births:
            gains[first] += _mean_over_period(model, model.mortalities[first]) * ahead[first]

    def finished(changes: Mapping[str, Formula]) -> dict[str, Formula]:
        return dict(zip(changes, map(over_cells, substitute(changes.values(), sums)), strict=True))

    rates = [*(each.weight for each in model.integrals.values()), *model.mortalities.values()]
    rates += [*(each.rate for each in model.transitions), *(model.newborn or {}).values()]
    rates += model.in_forms(model.compartments)
    return HostSystem(
        diffusion=model.diffusions,
        movement=model.movements,
        reactions=finished(gains),
        infected=model.infected,
        ahead=ahead,
        rates=list(dict.fromkeys(rates)),
        nonlocal_terms=nonlocal_terms,
        integrands=integrands,
        incidence=finished(infections),
        period=model.period,
        populations={name: each.compartments for name, each in model.populations.items()},
        stages={name: each for name, each in model.stages.items() if len(each) > 1},
        densities=[model.home(name).density for name in model.compartments],
        counts=[_count(model, each, finished) for each in model.counts.values()],
        pulses=[
            SpeciesPulse(each.source, each.target, each.share, **{each.moment: each.at}) for each in model.instants
        ],
    )


def _sums(model: FlowSystem, nonlocal_terms: dict[str, Any], integrands: dict[str, Formula]) -> dict[Formula, Formula]:
    """The formula for the symbol of each. It adds the nonlocal terms that they need."""
    names: dict[tuple[Reach, Formula], Formula] = {}

    def spread(reach: Reach, integrand: Formula, source: str) -> Formula:
        if (reach, integrand) not in names:
            name, is_species = f"_spread{len(names)}", integrand.detail in model.compartments
            nonlocal_terms[name] = {"of": integrand.detail if is_species else source, "kernel": reach}
            integrands.update({} if is_species else {name: over_cells(integrand)})
            names[reach, integrand] = symbol(name)
        return names[reach, integrand]

    sums = {}
    for name, each in model.integrals.items():
        pieces: dict[Formula, Formula] = {}
        for piece in each.pieces:
            if isinstance(piece, SumPart):
                found = total(map(symbol, piece.of))
            elif isinstance(piece.reach, Dispersal) and isinstance(part := piece.integrand.detail, SumPart):
                # The theory of fronts needs the kernel of each species apart.
                found = total(spread(piece.reach, symbol(member), member) for member in part.of)
            else:
                found = spread(piece.reach, substitute([piece.integrand], pieces)[0], each.of[0])
            pieces[symbol(piece)] = found
        sums[symbol(name)] = model.formula(each.weight) * substitute([each.form], pieces)[0]
    return sums


def _count(
    model: FlowSystem, count: Count, finished: Callable[[Mapping[str, Formula]], Mapping[str, Formula]]
) -> SpeciesCount:
    parts = dict.fromkeys(("infections", "others"), number(0))
    for flow in model.transitions:
        amount = model.counted_share(count, flow) * model.formula(flow.rate) * symbol(flow.source)
        parts["infections" if model.infects(flow) else "others"] += amount
    pulses = {k: count.shares[each.name] for k, each in enumerate(model.instants) if each.name in count.shares}
    return SpeciesCount(**finished(parts), pulses=pulses, shares=list(count.shares.values()))


def _mean_over_period(model: FlowSystem, rate: Coefficient) -> Formula:
    if not rate.depends_on("t"):
        return model.formula(rate)
    mean = _SeasonalMean(rate, model.period)
    if not rate.depends_on("x"):
        return number(mean.on(None).item())
    return as_formula(Coefficient("mean", rate.key, "x", {"mean": mean}), {})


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
