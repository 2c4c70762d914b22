"""Seeded choices, with as few digits as a user would type."""

import math
import zlib

import numpy as np


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


class Dice:
    def __init__(self, seed, purpose):
        self._random = np.random.default_rng([seed, zlib.crc32(purpose.encode())])

    def chance(self, probability):
        return self._random.random() < probability

    def pick(self, *options, weights=None):
        return options[self._random.choice(len(options), p=weights)]

    def between(self, low, high, digits=3):
        return rounded(self._random.uniform(low, high), digits)

    def decades(self, low, high, digits=3):
        """Even in its logarithm."""
        return rounded(math.exp(self._random.uniform(math.log(low), math.log(high))), digits)
