"""A preconditioner for many species on one mesh, whose cost is in proportion to their number.

A factor of all species together fills in between every pair, and takes the cube of their number. But every loop of a
compartment model passes through a few *hubs*, such as S and E. Without those, the others follow one from another, and
are solved for in turn. The hubs feel them only through a smooth response, which a few mixtures of them reproduce: the
balanced truncation of Willcox and Peraire (AIAA J., 2002). So only the hubs and the mixtures are factored together.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from fem_epi.core.arrays import Array, ratio
from fem_epi.solvers.strains import strains_of

# A loop of so many species is factored whole, and needs no hub.
SMALL_LOOP = 2
# The response is sampled at so many nodes, and for so many wavelengths in space.
NODES, WAVELENGTHS = 8, 5
# A mixture is kept if it has this share of the response, up to so many for each hub.
KEPT, MIXTURES = 1e-4, 2


class Hubs:
    """For a matrix on flat (species, nodes), whose movement leaves `density` as it is.

    It `saves` work if few species are left to factor together. After `prepare`, a call is about the inverse.
    """

    def __init__(self, matrix: sparse.csr_array, density: Array) -> None:
        self._matrix, self._density, nodes = matrix, density, len(density)
        count, entries = matrix.shape[0] // nodes, matrix.tocoo()
        feeds = np.zeros((count, count), bool)
        feeds[entries.row[entries.data != 0] // nodes, entries.col[entries.data != 0] // nodes] = True
        self._hubs, self._stages = _hubs_and_stages(feeds)
        self.saves = 0 < (1 + MIXTURES) * len(self._hubs) <= 0.75 * count or not len(self._hubs)
        self._reaches = np.zeros_like(feeds)
        for each in strains_of(feeds):
            self._reaches[each.own] = each.reaches

    def prepare(self, factored: Callable[[sparse.csc_array], SuperLU]) -> None:
        nodes, self._sweep = len(self._density), []
        for stage in self._stages:
            rows = (stage[:, None] * nodes + np.arange(nodes)).ravel()
            block = self._matrix[rows]
            self._sweep.append((rows, block, factored(sparse.csc_array(block[:, rows])).solve))
        if len(self._hubs):
            self._left, self._right = self._mixtures()
            left, right = (sparse.kron(each, sparse.eye_array(nodes), "csr") for each in (self._left, self._right))
            self._reduced = factored(sparse.csc_array(left @ self._matrix @ right))

    def __call__(self, right: Array) -> Array:
        by_species = right.reshape(len(self._reaches), -1)
        found = np.zeros(by_species.shape, np.result_type(right, self._matrix.dtype))
        if len(self._hubs):
            reduced = self._reduced.solve((self._left @ by_species).ravel())
            found[self._hubs] = reduced.reshape(-1, found.shape[1])[: len(self._hubs)]
            # The mixtures must not bring in a strain that is absent.
            found[~(by_species.any(axis=1) @ self._reaches)] = 0
        flat = found.ravel()
        for rows, block, solve in self._sweep:
            flat[rows] = solve(right[rows] - block @ flat)
        return flat

    def _mixtures(self) -> tuple[Array, Array]:
        """The rows that gather the species into hubs and mixtures, and the columns that share those out again."""
        hubs, others, count = self._hubs, np.concatenate(self._stages), len(self._reaches)
        samples = self._samples()
        inner = samples[:, others][:, :, others]
        try:
            reached = _span(np.linalg.solve(inner, samples[:, others][:, :, hubs]))
            felt = _span(np.linalg.solve(inner.swapaxes(1, 2), samples[:, hubs][:, :, others].swapaxes(1, 2)))
        except np.linalg.LinAlgError as error:
            raise ArithmeticError("a species is never lost") from error
        rows, shares, columns = np.linalg.svd(felt.T @ reached)
        kept = np.flatnonzero(shares > KEPT * shares[0])[: MIXTURES * len(hubs)]
        left, right = np.zeros((2, len(hubs) + len(kept), count), samples.dtype)
        left[np.arange(len(hubs)), hubs] = right[np.arange(len(hubs)), hubs] = 1
        left[len(hubs) :, others] = (rows[:, kept].conj() / np.sqrt(shares[kept])).T @ felt.T
        right[len(hubs) :, others] = (columns[kept].conj() / np.sqrt(shares[kept, None])) @ reached.T
        return left, right.T

    def _samples(self) -> Array:
        """(samples, species, species): the matrix at a few nodes, as it acts on waves of several lengths."""
        nodes, count, living = len(self._density), len(self._reaches), np.flatnonzero(self._density)
        chosen = np.random.default_rng(0).choice(living, min(NODES, len(living)), replace=False)
        rows = (chosen[:, None] + nodes * np.arange(count)).ravel()
        even = sparse.kron(sparse.eye_array(count), self._density[:, None], "csr")
        local = (self._matrix[rows] @ even).toarray().reshape(-1, count, count) / self._density[chosen, None, None]
        moving = np.abs(self._matrix.diagonal()[rows].reshape(-1, count) - np.einsum("nii->ni", local))
        waves = np.append(0, np.geomspace(1 / nodes, 1, WAVELENGTHS - 1))
        return np.concatenate([local + wave * moving[:, :, None] * np.eye(count) for wave in waves])


def _hubs_and_stages(feeds: Array) -> tuple[Array, list[Array]]:
    """A greedy feedback vertex set, and the groups of other species in the order in which they feed each other."""
    feeds, hubs = feeds.copy(), list[int]()
    while True:
        groups = sorted(strains_of(feeds), key=lambda each: -each.reaches.sum())
        loops = [np.flatnonzero(each.own) for each in groups if each.own.sum() > SMALL_LOOP]
        if not loops:
            return np.array(hubs, int), [np.flatnonzero(each.own) for each in groups if not each.own[hubs].any()]
        for loop in loops:
            links = feeds[loop][:, loop]
            hubs.append(loop[(links.sum(axis=0) * links.sum(axis=1)).argmax()])
            feeds[hubs[-1]] = feeds[:, hubs[-1]] = False


def _span(responses: Array) -> Array:
    """A root of the Gramian of these columns, each at length 1."""
    columns = np.hstack(list(responses))
    columns = columns * ratio(np.ones(1), np.linalg.norm(columns, axis=0))
    return np.asarray(np.linalg.qr(columns.T, "r")).T
