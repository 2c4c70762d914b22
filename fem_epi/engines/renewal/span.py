"""How far the ages of infection need be followed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.quadrature import Panels, merged, resolving_edges
from fem_epi.engines.renewal.rates import InfectionRates
from fem_epi.operators.timeline.averages import find_breaks

YOUNGEST, OLDEST = 1e-3, 1e8
# After this many e-folds of removal, survival underflows.
NOBODY_LEFT = 750


@dataclass(frozen=True)
class Span:
    """Ages are followed to `end`. Beyond it the rates are `constant`, or the infectivity is `cut`, or it is `max_age`.

    `edges` resolve the rates up to there.
    """

    end: float
    edges: Array
    constant: bool = False
    cut: bool = False


def find_span(rates: InfectionRates, tolerance: float, to_max_age: bool = False) -> Span:
    """At one place. Unless the span must reach `to_max_age`, a `max_age` that nobody reaches counts as infinite."""
    model = rates.model
    if model.max_age < math.inf and (to_max_age or _is_reached(rates)):
        return Span(model.max_age, _edges(rates, model.max_age))
    latest = float(model.latencies.max(initial=0, where=model.latencies < model.max_age))
    if not any(rate.depends_on("a") for rate in model.rates):
        return Span(latest, _edges(rates, latest), constant=True)
    # Go out in doublings, so that a rate which overflows at great ages is never asked for them.
    end = max(2 * latest, YOUNGEST)
    while end < min(OLDEST, model.max_age):
        edges = _edges(rates, end)
        panels = Panels(edges)
        left, survival = _still_to_come(rates, panels)
        if settled := _settles(rates, panels, latest):
            return Span(settled, _edges(rates, settled), constant=True)
        if left[np.searchsorted(edges, end / 2)] < tolerance and (left[0] > 0 or survival < tolerance):
            cut = max(float(edges[np.argmax(left < tolerance)]), latest, end / 64)
            return Span(cut, _edges(rates, cut), cut=True)
        end *= 2
    if model.max_age < math.inf:
        return Span(model.max_age, _edges(rates, model.max_age))
    raise InputError(
        "is infinite, but the infectivity never dies away; give a finite max_age, or add recovery", "parameters.max_age"
    )


def longest(spans: Sequence[Span]) -> Span:
    """One that serves for all these places and times."""
    span = max(spans, key=lambda each: each.end)
    cut = any(each.cut for each in spans)
    return replace(span, cut=cut and not span.constant)


def _is_reached(rates: InfectionRates) -> bool:
    """Whether anybody lives to half of a finite `max_age`."""
    model = rates.model
    first = min(model.max_age * 2.0**-40, YOUNGEST)
    panels = Panels(np.append(0, np.geomspace(first, model.max_age / 2, 80)), order=4)
    for group in range(model.count):
        removal = sum(
            share * rate.unchecked(rates.sites, a=panels.nodes[None], t=time)[0]
            for rate in (model.recoveries[group], model.mortalities[group])
            for time, share in zip(rates.times, rates.shares, strict=True)
        )
        if not np.sum(np.minimum(removal, 1e100) * panels.weights) > NOBODY_LEFT:
            return True
    return False


def _all(rates: InfectionRates, ages: Array) -> Array:
    model, groups = rates.model, range(rates.model.count)
    transmissions = [rates.transmission(g, h, ages) for g in groups for h in groups]
    return np.vstack([*transmissions, *(rates.of(rate, ages) for rate in (*model.recoveries, *model.mortalities))])


def _edges(rates: InfectionRates, end: float) -> Array:
    """Graded after each latency, where a fast-growing epidemic puts all its weight."""
    if end == 0:
        return np.zeros(1)
    starts = np.unique([0, *rates.model.latencies[rates.model.latencies < end]])
    graded = (starts[:, None] + (end - starts[:, None]) * np.append(0, 2.0 ** -np.arange(5, 16))).ravel()
    # Panels are halved only where their own points see something, and a narrow peak could lie between those.
    narrow = find_breaks(rates.model.rates, "a", end, rates.sites, t=rates.times)
    start = merged(np.linspace(0, end, 49), graded, np.array(narrow.jumps), narrow.narrow[::8])
    return resolving_edges(lambda ages: _all(rates, ages), start)


def _still_to_come(rates: InfectionRates, panels: Panels) -> tuple[Array, float]:
    """The share of the infectivity beyond each edge, and the most that survive to the last."""
    density, survival, groups = np.zeros(len(panels.nodes)), 0.0, range(rates.model.count)
    for h in groups:
        lost, lost_by = panels.running_integral(rates.removal(h, panels.nodes)[0])
        density += np.exp(-lost) * sum(rates.transmission(g, h, panels.nodes)[0] for g in groups)
        survival = max(survival, math.exp(-lost_by[-1]))
    by_panel = (density * panels.weights).reshape(len(panels.edges) - 1, -1).sum(axis=1)
    left = np.append(np.cumsum(by_panel[::-1])[::-1], 0)
    return left / (left[0] or 1), survival


def _settles(rates: InfectionRates, panels: Panels, latest: float) -> float | None:
    """The age from which no rate changes, if that is within the first half of the panels."""
    end, values = panels.edges[-1], _all(rates, panels.nodes)
    changing = np.flatnonzero((values != values[:, -1:]).any(axis=0))
    age = panels.edges[np.searchsorted(panels.edges, panels.nodes[changing[-1]])] if len(changing) else 0.0
    if age > end / 2:
        return None
    far = np.minimum(end * np.geomspace(1, 1e10, 4000)[None, :], rates.model.max_age)
    for rate in rates.model.rates:
        for time in rates.times if rate.depends_on("t") else rates.times[:1]:
            if (rate.unchecked(rates.sites, a=far, t=time) != rate.unchecked(rates.sites, a=far[:, :1], t=time)).any():
                return None
    return max(float(age), latest, 1e-9)
