"""Strains, and the search for a state that none of them can invade.

Every strain alone has an endemic state, and Newton's method is drawn to a loser's as much as to the winner's. So each
state that is found is tested, and a strain that can invade it is let in, as in the assembly of a community (Law and
Morton, Ecology, 1996). States are (..., rows, nodes), where a row is a species or a sum over age.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from fem_epi.core.arrays import Array, ratio
from fem_epi.solvers.krylov import solve_linear
from fem_epi.solvers.newton import derivative

# Against the greatest infection: what is rare, and the difference below which two states are the same.
RARE, SAME = 1e-4, 1e-5
# An invader that gains less than this share in a pass is tied with the residents.
TIE = 1e-6
# The size of an introduction, as a share of the infection: above round-off, and in an empty row too faint ever to
# saturate.
INTRODUCTION, FAINT = 1e-2, 1e-150
# An invader that gains this much in a pass needs no further test, and would spoil it.
EXPLOSIVE = 1e8
# The most states from which an invasion is followed.
MOST_INVASIONS = 20


@dataclass(frozen=True)
class Strain:
    """Masks of rows. Its `own` rows all feed each other. Those that it `reaches` include, say, a shared hospital."""

    own: Array
    reaches: Array


def strains_of(feeds: Array) -> list[Strain]:
    """The strongly connected components of a graph in which row j feeds row i where `feeds[i, j]`."""
    graph = sparse.csr_array(1.0 * feeds.T)
    count, labels = connected_components(graph, connection="strong")
    reached = np.isfinite(shortest_path(graph, unweighted=True))
    return [Strain(labels == label, reached[labels == label].any(axis=0)) for label in range(count)]


def growing(function: Callable[[Array], Array], tolerance: float, state: Array, rare: Array, sizes: Array) -> Array:
    """The `invaders` of a fixed point of that function, which was found to that tolerance.

    Its Jacobian K is non-negative among the rare entries. So `x − K x = b` has a positive solution, for a positive b,
    just if they do not grow. A rough solve decides that, and unlike an eigenvector it cannot overlook a small patch.
    """
    scale, one = np.where(_in_rows(state > 0)[:, None], INTRODUCTION, FAINT) * sizes * rare, 1 + max(TIE, tolerance)
    jacobian = derivative(function, state, scale)
    if (exploding := ratio(jacobian(1.0 * rare), scale) > EXPLOSIVE).any():
        return exploding
    found, _ = solve_linear(lambda x: one * x - ratio(jacobian(x), scale), 1.0 * rare, 0.5 / np.sqrt(rare.sum()))
    return rare & (found < 0)


@dataclass(frozen=True)
class Succession:
    """`units` make the infected rows comparable, and are 0 in the others and where no infection can be.

    `solve` gives the endemic states that it finds from a start, with ever more effort. `invaders(state, rare, sizes)`
    is the mask of the rare entries that grow, where `sizes` are those of the infection. `highest` gives the greatest
    value of each entry through a state's cycle.
    """

    units: Array
    strains: Sequence[Strain]
    solve: Callable[[Array], Iterable[Array]]
    invaders: Callable[[Array, Array, Array], Array]
    highest: Callable[[Array], Array]

    def outcome(self, state: Array, admits_strains: bool) -> tuple[Array, bool, list[tuple[Array, Array]]]:
        """The state that invasions lead to, whether it can still be invaded, and each state met with what grows in it.

        Unless it `admits_strains`, only those that are there already may spread to places that they lack.
        """
        met, tried = [(state, self._growing(state, admits_strains))], list[Array]()
        for number in range(MOST_INVASIONS):
            if number == len(met) or not met[-1][1].any():
                break
            for found in self._successors(*met[number], [each for each, _ in met], tried):
                met.append((found, self._growing(found, admits_strains)))
                if not met[-1][1].any():
                    break
        if met[-1][1].any():
            return state, True, met
        state = met[-1][0]
        return state, not admits_strains and len(self.strains) > 1 and bool(self._growing(state, True).any()), met

    def _growing(self, state: Array, admits_strains: bool) -> Array:
        shares = ratio(self.highest(state), self.units)
        rare = (shares < RARE * shares.max()) & (self.units > 0)
        if not admits_strains:
            rare &= _in_rows(~rare & (self.units > 0))[:, None]
        return self.invaders(state, rare, shares.max() * self.units) if rare.any() else rare

    def _successors(self, state: Array, grows: Array, met: list[Array], tried: list[Array]) -> Iterator[Array]:
        """States that are not among those `met`, from starts that were not `tried`. Both lists are added to."""
        for start in self._starts(state, grows, met):
            if any(np.array_equal(start, each) for each in tried):
                continue
            tried.append(start)
            for found in self.solve(start):
                size = ratio(found, self.units).max()
                if all(np.abs(ratio(found - each, self.units)).max() > SAME * size for each in met):
                    met.append(found)
                    yield found
                    break

    def _starts(self, state: Array, grows: Array, met: list[Array]) -> Iterator[Array]:
        """An invader takes the place of all the residents, joins them, or takes the place of one."""
        rows, infected = _in_rows(grows), self.units > 0
        rows = next((rows & each.reaches for each in self.strains if (rows & each.own).any()), rows)
        places = grows[..., rows, :].reshape(-1, grows.shape[-1]).any(axis=0)
        shares = ratio(self.highest(state), self.units)
        seed = shares.max() * self.units * rows[:, None] / rows.sum()
        yield np.where(infected & places, seed, state)
        yield (both := np.where(infected, (state + seed) / 2, state))
        if not places.all():
            yield np.where(infected, seed, state)
        present = _in_rows(shares >= RARE * shares.max())
        residents = [each for each in self.strains if (each.own & present).any()]
        for each in residents if len(residents) > 1 else ():
            yield np.where(each.own[:, None], 0.0, both)
        if len(met) > 1:
            yield np.mean(met, axis=0)


def _in_rows(mask: Array) -> Array:
    """Which rows have any of it."""
    return np.asarray(mask.any(axis=-1).reshape(-1, mask.shape[-2]).any(axis=0))
