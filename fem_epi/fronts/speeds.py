"""The speed of a front, from its positions. The theoretical speed plays no part."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fronts.leading_edge import Edge

FEWEST_TIMES = 5
# The effect of curvature is fitted only to radii that differ by this factor.
LEAST_GROWTH = 1.2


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


def is_steady(times: Array, advance: Array, tolerance: float) -> bool:
    """Whether the slopes over the two halves agree. Two times alone cannot show that they do not."""
    if len(times) < 3:
        return True
    middle = len(times) // 2
    early, late = slope(times[: middle + 1], advance[: middle + 1]), slope(times[middle:], advance[middle:])
    return abs(late - early) <= tolerance * abs(late)


def straightened(times: Array, radii: Array, diffusion: float | None) -> Array | None:
    """How a straight front would advance, by the eikonal equation `R' = c − k/R`. None if k cannot be found.

    k is the diffusion if all species share one, and is fitted otherwise.
    """
    from scipy.integrate import cumulative_trapezoid

    bends = cumulative_trapezoid(1 / radii, times, initial=0)
    if diffusion is None:
        if len(times) < FEWEST_TIMES or radii.max() < LEAST_GROWTH * radii.min():
            return None
        diffusion = np.linalg.lstsq(np.column_stack([times, -bends, np.ones(len(times))]), radii)[0][1]
    return radii + diffusion * bends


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
