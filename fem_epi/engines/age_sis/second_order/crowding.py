"""The cohorts that are born just as a breeding season starts or ends."""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.components import Component
from fem_epi.kernels.sums import age_sum

# A skew below this comes from a smooth season.
SMOOTH = 1e-5


def skew(component: Component[Any]) -> Array:
    """`(v⁺ − v⁻) / (v⁺ + v⁻)` of those born just after and just before each phase, as (nodes, phases) or one 0.

    A cohort on a jump stands for those two halves, and holds their mean. Its hosts meet others of their own half, so on
    average `1 + skew²` times as many as that mean says. Without this crowding, order 2 is lost.
    """
    rates, none = component.rates, np.zeros((1, 1))
    if not (rates.model.births or rates.model.fertility).depends_on("t"):
        return none
    before, after = (
        rates.births_at(lag) if rates.model.births else age_sum(rates.fertility_at(lag), component.hosts.profile)
        for lag in component.grid.instants
    )
    values = ratio(after - before, after + before)
    return values if np.abs(values).max() > SMOOTH else none
