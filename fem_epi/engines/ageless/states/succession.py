"""The strains of a reaction-diffusion system, and whether one that is rare can invade an endemic state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian
from fem_epi.engines.ageless.states.search import StateSearch
from fem_epi.engines.ageless.states.steady import SearchResult
from fem_epi.engines.ageless.thresholds.invasion import SteadyInvasion
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.strains import Strain, Succession, growing, strains_of

# Against the fastest rate: a growth so slow that it is a tie, and a loss that holds a density at 0.
TIE, HELD = 1e-9, 1e12


class Competition:
    """`strains` have a row for every species. They are those that can sustain themselves.

    The one that has most of the leading `mode` at the disease-free state comes first, since it is the likeliest to win.
    """

    def __init__(self, search: StateSearch, rare: SteadyInvasion, mode: Array, iterates: Iterates) -> None:
        self._search, self._iterates, self._infected, piece = search, iterates, rare.species, rare.piece
        self._units = np.zeros(piece.free.shape)
        self._units[rare.species] = rare.free * piece.density if piece.system.has_hosts else rare.even
        partials, rows = rare.local.max(axis=0), np.eye(len(piece.free), dtype=bool)[rare.species]
        strains = strains_of(np.abs(rare.local).max(axis=0) > 0)
        growths = [np.linalg.eigvals(partials[each.own][:, each.own]).real.max() for each in strains]
        shares = ratio(np.abs(mode), self._units[rare.species])
        order = np.argsort([-shares[each.own].max() for each in strains], kind="stable").tolist()
        order = [k for k in order if growths[k] > 0 or strains[k].own.sum() > 1]
        self._all = [Strain(each.own @ rows, each.reaches @ rows) for each in strains]
        self.strains = [self._all[k] for k in order]

    def outcome(self, found: SearchResult, admits_strains: bool) -> tuple[SearchResult, bool]:
        """As `Succession.outcome`."""
        tried = [found]

        def solve(start: Array) -> Iterator[Array]:
            for each in self._search.onward(start, self._iterates):
                tried.append(each)
                if each.outcome == "converged" and each.state[self._infected].any():
                    yield each.state

        strains = [*self.strains, *(each for each in self._all if not any(each is one for one in self.strains))]
        succession = Succession(self._units, strains, solve, self._invaders, self._highest)
        state, invadable = succession.outcome(found.state, admits_strains)
        found = next(each for each in tried if each.state is state)
        return replace(found, steps=sum(each.steps for each in tried)), invadable

    def _highest(self, state: Array) -> Array:
        highest, period_map = state.copy(), self._search.period_map
        for _ in range(self._search.periods if period_map else 0):
            assert period_map
            state = period_map.follow(state, lambda count, now: np.copyto(highest, now, where=now > highest))
        return highest

    def _invaders(self, state: Array, rare: Array, sizes: Array) -> Array:
        search, infected = self._search, self._infected
        if period_map := search.period_map:
            mapped = partial(period_map, periods=search.periods, checked=False)
            return growing(mapped, search.tolerance, state, rare, sizes)
        piece, grows = search.system.piece, np.zeros_like(rare)
        fields = piece.reactions.fields_of(infected)
        partials = {
            at: each for at, each in search.system.rates(state)[1].items() if at[0] in infected and at[1] in fields
        }
        shift = search.pace * np.where(rare[infected], TIE, HELD)
        # As in `growing`, a constant source keeps up a positive density exactly if nothing grows.
        try:
            stay = Jacobian(piece, infected, partials).inverse(
                shift, sizes[infected].max(axis=1, keepdims=True) + 1e-300
            )
            grows[infected] = stay((sizes * rare)[infected]) < 0
        except ArithmeticError:
            return grows
        return grows & rare
