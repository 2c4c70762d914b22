"""The speed of a front, from its positions. The theoretical speed plays no part."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fronts.leading_edge import Edge

FEWEST_TIMES = 5


def fitting_window(times: Array, advance: Array, period: float | None) -> tuple[Array, Array] | None:
    """The second half of the run, where there is a front. With a period, only its times at the phase of the last."""
    chosen = (times >= times.max(initial=0) / 2) & (times > 0) & np.isfinite(advance)
    times, advance = times[chosen], advance[chosen]
    if len(times) < FEWEST_TIMES:
        return None
    if not period or period * len(times) < np.ptp(times):
        return times, advance
    whole = times[-1] - period * np.arange(math.floor(np.ptp(times) / period + 1e-9), -1, -1)
    return (whole, np.interp(whole, times, advance)) if len(whole) > 1 else None


def slope(times: Array, advance: Array) -> float:
    return float(np.polyfit(times, advance, 1)[0])


def limiting_speed(times: Array, advance: Array, edge: Edge, decay_rate: float, dimension: int) -> float:
    """The slope with the lag `k ln t` added back.

    A pulled front has `k = (n + 2)/(2 λ*)` in n dimensions (Bramson; Gärtner), of which `(n − 1)/(2 λ*)` is owed to its
    curvature. A pushed plane front has none. A pushed circle is slowed by its curvature alone, and by less than a
    pulled one, so there k is fitted.
    """
    curvature = 0.0 if edge.kind == "driven" else (dimension - 1) / (2 * decay_rate)
    if edge.kind == "pushed" and curvature and len(times) >= FEWEST_TIMES:
        terms = np.column_stack([times, -np.log(times), np.ones(len(times))])
        fitted = np.linalg.lstsq(terms, advance)[0][1] - edge.power / decay_rate
        curvature = float(np.clip(fitted, 0, curvature))
    return slope(times, advance + (edge.power / decay_rate + curvature) * np.log(times))
