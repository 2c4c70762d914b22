"""Seeded random problems that are hard on the solvers: `python -m benchmarks.random_problems [COUNT [FIRST]]`.

Rates span several decades, q is often near 0 or 1, meshes have few nodes, steps are coarse, and patches lie far apart.
A problem fails if it raises anything but an `InputError`, does not converge, gives a NaN, or crawls.
"""

import math
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

import fem_epi as fe

# Seconds of processor time, on problems of which most take a twentieth of one.
CRAWLS = 20.0
SOLVED, REFUSED = "solved", "refused"


@dataclass
class Problem:
    task: str
    kind: type
    parameters: dict
    mesh: tuple | None
    boundary: object
    options: dict

    def solve(self):
        space = self.mesh and fe.Space(getattr(fe.mesh, self.mesh[0])(*self.mesh[1:]), self.boundary)
        places = [space] if space else []
        return getattr(fe, self.task)(self.kind(**self.parameters), *places, progress=False, **self.options)


class Dice:
    def __init__(self, seed):
        self._random = np.random.default_rng(seed)

    def pick(self, *options):
        return options[self._random.integers(len(options))]

    def decades(self, low, high):
        """To three digits, and even in its logarithm."""
        return float(f"{math.exp(self._random.uniform(math.log(low), math.log(high))):.3g}")

    def share(self):
        return self.pick(0, 1, self.decades(1e-6, 1e-2), 1 - self.decades(1e-6, 1e-2), *[self.decades(0.1, 0.9)] * 2)


def age_sis(dice):
    life, length, hosts = dice.pick(1, 2, 6, 24), dice.decades(0.3, 300), dice.decades(0.1, 1e7)
    cells, flat = dice.pick(2, 4, 8, 30), dice.pick(True, False, False)
    mesh = (
        ("rectangle", length, length / 2, length / min(max(cells, 4), 8))
        if flat
        else ("interval", length, length / cells)
    )
    density, z = hosts / (length * length / 2 if flat else length), f"x/{length}"
    task = dice.pick("threshold", "steady", "periodic", "periodic", "evolve")
    period = life / dice.pick(1, 2)

    def season():
        forms = (f"(1 + {dice.decades(0.1, 1)}*cos(2*pi*t/{period}))", f"(t % {period} < {period / 2})")
        return "1" if task == "steady" else dice.pick("1", "1", forms[0], *forms)

    def place():
        patches = f"(({z} < 0.15) + {dice.pick(1, 0.999, 0.9)}*({z} > 0.85))"
        return dice.pick("1", "1", f"(1 + 0.9*sin(3*{z}))", f"exp(-8*{z})", patches)

    def rate(low, high):
        return dice.decades(low / life, high / life)

    ages = dice.pick("1", f"(a < {life / 2})", f"(0.2 + a/{life})")
    mixing = dice.pick("1", f"exp(-abs(a - b)/{life / 4})", "(a > b)", f"(1 + 4*(a < {life / 2})*(b < {life / 2}))")
    parameters = {
        "max_age": life,
        "period": None if task == "steady" else period,
        "diffusion": dice.decades(1e-5, 10) * length**2 / life,
        "mortality": f"{rate(0.1, 5)}*{dice.pick('1', '1', place())}" + dice.pick("", f" + 1/({life} - a)"),
        "fertility": dice.pick(f"a*({life} - a)", f"(a > {life / 4})") + f"*{season()}",
        "transmission": f"{dice.pick(0, 1, 1) * dice.decades(0.1, 30) / density:.3g}*{ages}*{place()}*{season()}",
        "contact": dice.pick(0, f"{rate(0.1, 100) / density:.3g}*{mixing}*{season()}"),
        "recovery": dice.pick(0, rate(0.01, 30), rate(0.01, 30)),
        "vertical_transmission": dice.share(),
    }
    even, mapped = {"population": hosts}, {"density": f"{density:.3g}*{place()}"}
    parameters |= dice.pick(even, even, even, mapped, {"births": f"{density / life:.3g}*{place()}*{season()}"})
    options = {
        "dt": life / dice.pick(4, 8, 12, 24),
        "scheme": dice.pick("kim", "second-order"),
        "estimate_error": False,
    }
    if task == "evolve":
        options |= {"initial": dice.pick(1, 1e-6, f"0.5*({z} < 0.3)"), "end_time": 2 * life}
    boundary = dice.pick("no-flux", "no-flux", "dirichlet", {"robin": dice.decades(1e-3, 10) * length / life})
    return Problem(task, fe.AgeSIS, parameters, mesh, boundary, options)


def front(dice):
    def rate():
        return dice.decades(0.03, 10)

    loss, gain, spread = rate(), dice.decades(0.3, 100), dice.decades(1e-2, 100)
    infection_age = {
        "max_age": dice.pick(math.inf, 5 / loss),
        "susceptible_diffusion": dice.pick(0, spread * rate()),
        "infected_diffusion": spread,
        "transmission": gain * loss,
        "recovery": loss,
        "latency": dice.pick(0, dice.decades(0.03, 3) / loss),
    }
    birth = loss * (1 + rate())
    vertical = {
        "susceptible_diffusion": spread * rate(),
        "infected_diffusion": spread,
        "birth": birth,
        "infected_birth": birth * dice.share(),
        "mortality": loss,
        "crowding": birth - loss,
        "disease_mortality": loss * rate(),
        "transmission": gain * loss,
        "vertical_transmission": dice.share(),
    }
    environment = {
        "diffusion": spread,
        "decay": loss,
        "shedding": loss,
        "recovery": (recovery := rate()),
        "infection": f"{gain * recovery}*u/(1 + u)",
        "kernel": dice.pick(
            None, {"shape": dice.pick("gaussian", "laplace"), "width": rate() * math.sqrt(spread / loss)}
        ),
    }
    kind, parameters = dice.pick(
        (fe.InfectionAge, infection_age), (fe.VerticalSI, vertical), (fe.Environment, environment)
    )
    task = dice.pick("threshold", "profile", "evolve")
    if task != "evolve":
        return Problem(task, kind, parameters, None, None, {})
    width, dt = math.sqrt(spread / (gain * loss)), dice.decades(0.05, 1) / ((1 + gain) * loss)
    if kind is fe.InfectionAge:
        dt = 5 / loss / math.ceil(5 / loss / dt)
    options = {
        "initial": f"0.1*(x < {3 * width})" + f"*(a < {1 / loss})" * (kind is fe.InfectionAge),
        "dt": dt,
        "end_time": 40 * dt,
        "estimate_error": False,
    }
    return Problem(task, kind, parameters, ("interval", 60 * width, dice.pick(0.5, 2) * width), "no-flux", options)


def problem(seed):
    """Three in four are of `age-sis`."""
    return front(Dice(seed)) if seed % 4 == 3 else age_sis(Dice(seed))


def outcome(seed):
    """`SOLVED`, `REFUSED`, or how it failed. A slow problem is timed again, since it may have had loops to compile."""
    for _ in range(2):
        started = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", fe.ResultWarning)
                warnings.simplefilter("error", RuntimeWarning)
                result = problem(seed).solve()
        except fe.InputError:
            return REFUSED
        except Exception as error:
            return f"raised {error!r}"
        if result.status != "done":
            return f"gave up: {'; '.join(result.warnings)}"
        if any(isinstance(value, float) and math.isnan(value) for value in result.summary.values()):
            return "gave a figure that is no number"
        if (seconds := time.process_time() - started) <= CRAWLS:
            return SOLVED
    return f"crawled for {seconds:.0f} s"


def survey(seeds):
    counts = Counter()
    for seed in seeds:
        found = outcome(seed)
        counts[found if found in (SOLVED, REFUSED) else "failed"] += 1
        if found not in (SOLVED, REFUSED):
            print(f"seed {seed} {found}", file=sys.stderr, flush=True)
    return counts


def rows(outline):
    counts = survey(range(1000))
    return [("1,000 random hard problems", f"{counts['failed']} fail", f"{counts[REFUSED]} are refused as bad input")]


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], *("1000", "0")[len(sys.argv) - 1 :]])
    print(dict(survey(range(first, first + count))))
