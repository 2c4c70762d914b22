"""An `age-sis` problem whose continuous answers are known."""

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

SCHEMES = [("kim", 1), ("second-order", 2)]
SMOOTH = {"mortality": "1 + a", "fertility": "6*a*(1 - a)", "transmission": "2*(1 + a)", "recovery": 0.3}


def survival(a):
    return np.exp(-a - a * a / 2)


def exact_scale(loss=0.0):
    return 1 / quad(lambda a: 6 * a * (1 - a) * survival(a) * np.exp(-loss * a), 0, 1)[0]


def exact_steady_prevalence():
    """By shooting on the prevalence of the newborn."""
    newborn = 1 / quad(survival, 0, 1)[0]

    def through_life(start):
        def change(a, y):
            growth = 2 * (1 + a) * newborn * survival(a)
            return [growth * y[0] * (1 - y[0]) - 0.3 * y[0], 6 * a * (1 - a) * survival(a) * y[0], survival(a) * y[0]]

        return solve_ivp(change, (0, 1), [start, 0, 0], rtol=1e-12, atol=1e-14).y[:, -1]

    return (
        newborn * through_life(brentq(lambda p: 0.6 * exact_scale() * through_life(p)[1] - p, 1e-3, 1, xtol=1e-14))[2]
    )
