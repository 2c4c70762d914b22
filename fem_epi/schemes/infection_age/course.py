"""The course of an infection: survival and infectivity by its age, and how far they need be followed."""

import math
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.quadrature import Panels, merged, resolving_edges
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.models.infection_age import InfectionAge


@dataclass(frozen=True)
class Span:
    """Ages are followed to `end`. Beyond it the rates are `constant`, or the infectivity is `cut`, or life is over.

    `edges` resolve the rates up to there.
    """

    end: float
    edges: Array
    constant: bool = False
    cut: bool = False


def values_of(rate: Coefficient, sites: Sites | None, ages: Array) -> Array:
    """(sites or 1, ages)"""
    values = rate(sites, a=ages[None, :])
    return np.broadcast_to(values, (len(values), len(ages)))


def removal(model: InfectionAge, group: int, sites: Sites | None, ages: Array) -> Array:
    return values_of(model.recoveries[group], sites, ages) + values_of(model.mortalities[group], sites, ages)


def kernel(model: InfectionAge, catcher: int, giver: int, sites: Sites | None, ages: Array) -> Array:
    """The rate is not evaluated before the latency, where it need make no sense."""
    late = ages >= model.latencies[catcher, giver]
    values = values_of(model.kernels[catcher][giver], sites, ages[late])
    whole = np.zeros((len(values), len(ages)))
    whole[:, late] = values
    return whole


def find_span(model: InfectionAge, site: Sites | None, tolerance: float) -> Span:
    if model.max_age < math.inf:
        return Span(model.max_age, _edges(model, site, model.max_age))
    latest = float(model.latencies.max())
    if not any(rate.depends_on("a") for rate in model.rates):
        return Span(latest, _edges(model, site, latest), constant=True)
    # Go out in doublings, so that a rate which overflows at great ages is never asked for them.
    end = max(2 * latest, 1e-3)
    while end < 1e8:
        edges = _edges(model, site, end)
        panels = Panels(edges)
        left, lives = _still_to_come(model, site, panels)
        if settled := _settles(model, site, panels, latest):
            return Span(settled, _edges(model, site, settled), constant=True)
        if left[np.searchsorted(edges, end / 2)] < tolerance and (left[0] > 0 or lives < tolerance):
            cut = max(float(edges[np.argmax(left < tolerance)]), latest, end / 64)
            return Span(cut, _edges(model, site, cut), cut=True)
        end *= 2
    raise InputError(
        "is infinite, but the infectivity never dies away; give a finite one, or some recovery", "parameters.max_age"
    )


def _rates(model: InfectionAge, site: Sites | None, ages: Array) -> Array:
    groups = range(model.count)
    kernels = [kernel(model, g, h, site, ages) for g in groups for h in groups]
    return np.vstack([*kernels, *(values_of(rate, site, ages) for rate in (*model.recoveries, *model.mortalities))])


def _edges(model: InfectionAge, site: Sites | None, end: float) -> Array:
    """Graded after each latency, where a fast-growing epidemic puts all its weight."""
    if end == 0:
        return np.zeros(1)
    starts = np.unique([0, *model.latencies[model.latencies < end]])
    graded = (starts[:, None] + (end - starts[:, None]) * np.append(0, 2.0 ** -np.arange(5, 16))).ravel()
    return resolving_edges(lambda ages: _rates(model, site, ages), merged(np.linspace(0, end, 49), graded))


def _still_to_come(model: InfectionAge, site: Sites | None, panels: Panels) -> tuple[Array, float]:
    """The share of the infectivity beyond each edge, and the most that survive to the last."""
    density, lives = np.zeros(len(panels.nodes)), 0.0
    for h in range(model.count):
        lost, lost_by = panels.running_integral(removal(model, h, site, panels.nodes)[0])
        density += np.exp(-lost) * sum(kernel(model, g, h, site, panels.nodes)[0] for g in range(model.count))
        lives = max(lives, math.exp(-lost_by[-1]))
    by_panel = (density * panels.weights).reshape(len(panels.edges) - 1, -1).sum(axis=1)
    left = np.append(np.cumsum(by_panel[::-1])[::-1], 0)
    return left / (left[0] or 1), lives


def _settles(model: InfectionAge, site: Sites | None, panels: Panels, latest: float) -> float | None:
    """The age from which no rate changes, if that is within the first half of the panels."""
    end, values = panels.edges[-1], _rates(model, site, panels.nodes)
    changing = np.flatnonzero((values != values[:, -1:]).any(axis=0))
    age = panels.edges[np.searchsorted(panels.edges, panels.nodes[changing[-1]])] if len(changing) else 0.0
    if age > end / 2:
        return None
    far = end * np.geomspace(1, 1e10, 4000)[None, :]
    if any((rate.unchecked(site, a=far) != rate.unchecked(site, a=far[:, :1])).any() for rate in model.rates):
        return None
    return max(float(age), latest, 1e-9)
