"""A declaration's equations as formulas: as they stand, and linearised at the disease-free state.

A compartment's or a sum's name is the symbol for its value. In a linearisation, `("disease_free", name)` is the content
of a compartment in that state, `("change", name)` the change in a sum, and `("adjoint_source", name)` the source term
of an adjoint equation.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import Formula, Term, in_order, number, substitute, symbol, total
from fem_epi.engines.cohort.discretisation.blocks import BlockSystem
from fem_epi.models.compartments.system import Flow, FlowSystem
from fem_epi.models.compartments.transmission import absent

# A factor on all new infections; a rate of growth that is taken out; and the square of a front's decay rate.
INFECTIVITY, GROWTH, DECAY_SQUARED = "_infectivity", "_growth", "_decay_squared"
# The age that a cell stands for, and the births that keep the hosts at their density.
WIDTH, REPLACEMENT = "_width", "_replacement"


@dataclass(frozen=True)
class FlowEquations:
    """`u_c′ = −losses_c u_c + Σ_d gains_cd u_d + sources_c` along a characteristic, with `gains` by (c, d).

    The rates in `checked`, by their keys, depend on the state and must not turn negative. A `linear` system's state may
    have any sign, and one that runs `backwards` is an adjoint. The `tallies` among the rows have no derivative,
    and those that are `lumped` take in pulses from other blocks.
    """

    names: Sequence[str]
    losses: Mapping[str, Formula]
    gains: Mapping[tuple[str, str], Formula]
    sources: Mapping[str, Formula] = field(default_factory=dict)
    checked: Mapping[str, Formula] = field(default_factory=dict)
    linear: bool = False
    backwards: bool = False
    tallies: Collection[str] = ()
    lumped: Collection[str] = ()

    @property
    def symbols(self) -> set[object]:
        every = (*self.losses.values(), *self.gains.values(), *self.sources.values())
        return {name for each in every for name in each.symbols}

    @property
    def reads_own_state(self) -> bool:
        return bool(self.symbols & set(self.names))

    def with_values(self, changes: Mapping[Formula, Term]) -> "FlowEquations":
        def changed(formulas: Mapping[Any, Formula]) -> dict[Any, Formula]:
            return dict(zip(formulas, substitute(formulas.values(), changes), strict=True))

        parts = {part: changed(getattr(self, part)) for part in ("losses", "gains", "sources", "checked")}
        return replace(self, **parts)  # type: ignore[arg-type]

    def within(self, rows: Collection[str]) -> "FlowEquations":
        """The equations of one block, which no gains join to another."""
        names = [name for name in self.names if name in rows]
        losses = {name: self.losses[name] for name in names}
        parts = set(in_order(losses.values()))
        return replace(
            self,
            names=names,
            losses=losses,
            gains={ends: rate for ends, rate in self.gains.items() if ends[0] in rows},
            sources={name: each for name, each in self.sources.items() if name in rows},
            checked={key: rate for key, rate in self.checked.items() if rate in parts},
        )

    def adjoint(self) -> "FlowEquations":
        gains = {(source, target): rate for (target, source), rate in self.gains.items()}
        sources = {name: symbol(("adjoint_source", name)) for name in self.names}
        return FlowEquations(self.names, self.losses, gains, sources, linear=True, backwards=True, tallies=self.tallies)


def uninfected_names(model: FlowSystem) -> list[str]:
    return [name for name in model.compartments if name not in model.infected]


def no_disease(model: FlowSystem) -> dict[Formula, Term]:
    return absent(model, model.infected)


def infectious_only(model: FlowSystem) -> dict[Formula, Term]:
    """For new infections under `extinction`: `("infectious", name)` is 0 or 1 for a compartment, and a sum of those."""
    changes: dict[Formula, Term] = {
        symbol(name): symbol(name) * symbol(("infectious", name)) for name in model.infected
    }
    return changes | {symbol(name): symbol(("infectious", name)) for name in model.integrals}


def flow_rate(model: FlowSystem, flow: Flow, extinction: bool = False) -> Formula:
    rate = model.formula(flow.rate)
    return substitute([rate], infectious_only(model))[0] if extinction and model.infects(flow) else rate


def flows(model: BlockSystem, extinction: bool = False) -> FlowEquations:
    rates = {flow: flow_rate(model, flow, extinction) for flow in model.transitions}
    losses = {
        name: model.formula(mortality) + total(rate for flow, rate in rates.items() if flow.source == name)
        for name, mortality in model.mortalities.items()
    }
    gains = {(flow.target, flow.source): rate for flow, rate in rates.items() if flow.target}
    checked = {flow.rate.key: rate for flow, rate in rates.items() if rate.symbols}
    return FlowEquations(model.compartments, losses, gains, checked=checked, tallies=model.tallies)


def disease_free_flows(model: BlockSystem) -> FlowEquations:
    """Cases that are imported are left out too."""
    model = replace(model, transitions=[each for each in model.transitions if not model.infects(each)])
    whole, names = flows(model).with_values(no_disease(model)), uninfected_names(model)
    gains = {ends: rate for ends, rate in whole.gains.items() if set(ends) <= set(names)}
    keys = [flow.rate.key for flow in model.transitions if flow.source in names]
    checked = {key: rate for key, rate in whole.checked.items() if key in keys and rate.symbols}
    return replace(
        whole, names=names, losses={name: whole.losses[name] for name in names}, gains=gains, checked=checked
    )


def births(model: BlockSystem, infectivity: Term = 1.0, extinction: bool = False) -> dict[str, Formula]:
    """Into each compartment, with the arrivals from other blocks, and after any pulses at age 0."""
    born = dict.fromkeys(model.compartments, number(0))
    for population in model.populations.values():
        if population.has_default_births:
            born[population.compartments[0]] = symbol(REPLACEMENT)
    for name, rate in (model.newborn or {}).items():
        born[name] = model.formula(rate) * (symbol(REPLACEMENT) if model.home(name).pyramid else 1.0)
        if model.infects_at_birth(name):
            born[name] = infectivity * substitute([born[name]], infectious_only(model) if extinction else {})[0]
    for flow, arrivals in model.arrivals.items():
        assert flow.target
        # Any other flow has the factor where it enters its tally.
        born[flow.target] += (infectivity if flow in model.exits and model.infects(flow) else 1.0) * arrivals
    for pulse in map(model.within_block, model.instants):
        if pulse.moment == "age" and pulse.at == 0:
            moved = model.formula(pulse.share) * born[pulse.source]
            born[pulse.source] = born[pulse.source] - moved
            if pulse.target:
                born[pulse.target] = born[pulse.target] + moved
    return born


def disease_free_births(model: BlockSystem) -> dict[str, Formula]:
    born = births(model)
    return dict(zip(born, substitute(born.values(), no_disease(model)), strict=True))


def net_rates(model: FlowSystem) -> dict[str, Formula]:
    """Each compartment's whole rate of change, with the factor on new infections."""
    rates = {name: -model.formula(mortality) * symbol(name) for name, mortality in model.mortalities.items()}
    for flow in model.transitions:
        moving = model.formula(flow.rate) * symbol(flow.source)
        rates[flow.source] = rates[flow.source] - moving
        if flow.target:
            rates[flow.target] = rates[flow.target] + (symbol(INFECTIVITY) if model.infects(flow) else 1.0) * moving
    return rates


class Linearisation:
    """Of the compartments `names` at the disease-free state: either the infected, or all the others.

    `by_sum` and `births_by_sum` are the Jacobians by the sums, keyed (compartment, sum). `sums` are those in them.
    """

    def __init__(self, model: BlockSystem, names: Sequence[str]) -> None:
        self.names, rates, born = names, net_rates(model), births(model, symbol(INFECTIVITY))
        state, self._tallies = disease_free_state(model), model.tallies

        def jacobian(formulas: Mapping[str, Formula], variables: Sequence[str]) -> dict[tuple[str, str], Formula]:
            pairs = [(name, each) for name in names for each in variables if each in formulas[name].symbols]
            found = substitute([derivative(formulas[name], each) for name, each in pairs], state)
            return {pair: slope for pair, slope in zip(pairs, found, strict=True) if slope.value != 0}

        sums = [name for name in model.integrals if set(model.members(name)) & set(names)]
        self.jacobian = jacobian(rates, names)
        self.by_sum, self.births_by_sum = jacobian(rates, sums), jacobian(born, sums)
        self.sums = [name for name in sums if any(name == each for _, each in (*self.by_sum, *self.births_by_sum))]
        self.lumps = [name for name in sums if name in model.lumps and model.lumps[name].target in names]
        self.sums += self.lumps
        self.sources, self.births = (self._driven(each) for each in (self.by_sum, self.births_by_sum))

    def equations(self, more_losses: Mapping[str, Formula] | None = None) -> FlowEquations:
        more = {name: each for name, each in (more_losses or {}).items() if name not in self._tallies}
        losses = {name: number(more.get(name, 0.0) - self.jacobian.get((name, name), 0.0)) for name in self.names}
        gains = {ends: rate for ends, rate in self.jacobian.items() if ends[0] != ends[1]}
        return FlowEquations(self.names, losses, gains, self.sources, linear=True, tallies=self._tallies)

    def _driven(self, jacobian: Mapping[tuple[str, str], Formula]) -> dict[str, Formula]:
        return {
            name: total(slope * symbol(("change", each)) for (to, each), slope in jacobian.items() if to == name)
            for name in self.names
        }


def disease_free_state(model: FlowSystem) -> dict[Formula, Term]:
    densities = {symbol(name): symbol(("disease_free", name)) / symbol(WIDTH) for name in uninfected_names(model)}
    return {**no_disease(model), **densities}
