"""The strains of a declaration with age: the sums that keep each other going through the infected."""

import numpy as np

from fem_epi.engines.cohort.discretisation.blocks import BlockSystem
from fem_epi.engines.cohort.discretisation.equations import Linearisation
from fem_epi.engines.cohort.sweeps.passes import SumTotals
from fem_epi.solvers.strains import Strain, strains_of


def strains_among(model: BlockSystem, totals: SumTotals, linear: Linearisation) -> list[Strain]:
    """Their rows are the ranks of those totals. `linear` is of the infected."""
    names = list(dict.fromkeys([*totals.sums, *linear.sums, *linear.names]))
    links = [*linear.jacobian, *linear.by_sum, *linear.births_by_sum]
    links += [(name, member) for name, each in model.integrals.items() for member in each.of]
    links += [(name, model.lumps[name].source) for name in linear.lumps] + [
        (model.lumps[name].target or "", name) for name in linear.lumps
    ]
    feeds, ranks = np.zeros((len(names),) * 2, bool), np.zeros((len(names), totals.shape[1]), bool)
    for target, source in links:
        if target in names and source in names:
            feeds[names.index(target), names.index(source)] = True
    for row, rows in zip(ranks, totals.ranks.values(), strict=False):
        row[rows] = True
    strains = [Strain(each.own @ ranks, each.reaches @ ranks) for each in strains_of(feeds) if each.own.sum() > 1]
    return [each for each in strains if each.own.any()]
