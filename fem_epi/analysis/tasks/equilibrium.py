"""The tasks `steady` and `periodic`: the equilibrium or periodic solution, and whether it is stable."""

import math
from itertools import zip_longest
from typing import Any

import numpy as np

from fem_epi.analysis.endemic import BURNT_OUT, INVADABLE, EndemicSearch, keeps_strains
from fem_epi.analysis.errors.figures import SMALL_MULTIPLIER
from fem_epi.analysis.outcomes.states import describe_states
from fem_epi.analysis.tasks.habitat import habitat_figures
from fem_epi.analysis.tasks.threshold import add_without_threshold, leading_modes
from fem_epi.core.populations import POPULATIONS
from fem_epi.core.solution import DONE, Solution
from fem_epi.engines.interface import Discretisation, Epidemic, Equilibrium, Scheme
from fem_epi.solvers.states.stability import greatest_growth

# A multiplier is read for its side of 1 and a few digits, and costs as much as the state.
MULTIPLIER_TOLERANCE = 1e-6
LARGEST_EXPONENT = 700.0
# A strain below this share of the commonest is only what the iteration left of it.
ABSENT = 1e-6


def equilibrium(scheme: Scheme) -> Solution:
    unbounded, problem = habitat_figures(scheme.habitat()), scheme.discretised()
    assert problem is not None
    solution, tolerance = problem.solution, scheme.job.numerics.tolerance
    modes = []
    if lack := scheme.lack_of_threshold:
        add_without_threshold(solution, lack)
    else:
        modes = leading_modes(problem, tolerance)
    epidemics = [part.epidemic(mode) for part, mode in zip_longest(problem.parts, modes)]
    states = [EndemicSearch(each, scheme.job).equilibrium() for each in epidemics]
    solution.warnings += dict.fromkeys(warning for state in states for warning in state.warnings)
    for failure in dict.fromkeys(failure for state in states for failure in state.failures):
        solution.give_up(failure)
    if any(state.is_neutral for state in states):
        solution.state[BURNT_OUT] = np.ones(1)
    is_invadable = any(state.is_invadable for state in states)
    if is_invadable and keeps_strains(scheme.job):
        solution.state[INVADABLE] = np.ones(1)
        solution.warnings.append(
            "this is the state near the guess, but a strain that is absent from it can invade it, so it is unstable; "
            "leave out the guess to seek a state that no strain can invade"
        )
    elif is_invadable:
        solution.give_up(
            "a strain that is rare in this state can invade it, and no state was found that none can invade; "
            'the strains may replace each other in turn, or use up the hosts, which task = "evolve" would show'
        )
    growth = _slowest_decay(problem, epidemics, states, max(tolerance, MULTIPLIER_TOLERANCE))
    if growth == 0:
        solution.warnings.append(
            "a disturbance of this state neither grows nor decays, as far as can be told, so stable is null; there may "
            "be a whole line of such states, as where strains are tied or hosts stay in a compartment for good"
        )
        if any(state.endemic and not state.is_neutral for state in states):
            solution.warnings.append(
                "on such a line the endemic state that is reached depends on the path, so these figures may be those "
                'of another state on it, whatever their errors; task = "evolve" shows the one that your start leads to'
            )
    bound = math.exp(-problem.fastest_decay * problem.period)
    if growth is not None and growth < -problem.fastest_decay and bound > SMALL_MULTIPLIER:
        solution.warnings.append(
            "disturbances of this state all but vanish within a lifetime, and round-off then hides their rate; the "
            f"state is stable, but floquet_multiplier is only known to be below about {bound:.2g}"
        )
    solution.figures["endemic"] = any(state.endemic for state in states)
    describe_states(scheme, problem, modes, states)
    if solution.figures["endemic"] and not scheme.job.is_auxiliary:
        solution.warnings += _absent_strains(scheme.model._strains(), solution.figures)
    solution.figures |= {
        "stable": False if is_invadable else growth < 0 if growth else None,
        "floquet_multiplier": None if growth is None else math.exp(min(growth * problem.period, LARGEST_EXPONENT)),
        "attraction_rate": None if growth is None or math.isinf(growth) else -growth,
        "sweeps": max(state.sweeps for state in states),
        "residual": max(state.residual for state in states),
    }
    return unbounded.joined(solution)


def _absent_strains(strains: list[list[str]], figures: dict[str, Any]) -> list[str]:
    if len(strains) < 2:
        return []
    populations = [figures, *figures.get(POPULATIONS, {}).values()]
    shares = {name: share for each in populations for name, share in each["shares"].items()}
    # Carcasses and agents are all infected, so their shares say nothing.
    mixed = {
        name for each in populations if each is figures or each["prevalence"] < 1 - 1e-9 for name in each["shares"]
    }
    sizes = [max((shares[name] for name in each if name in mixed), default=math.nan) for each in strains]
    absent = [", ".join(each) for each, size in zip(strains, sizes, strict=True) if size < ABSENT * np.nanmax(sizes)]
    return [f"the strain of {names} is absent from this state" for names in absent]


def _slowest_decay(
    problem: Discretisation, epidemics: list[Epidemic], states: list[Equilibrium], tolerance: float
) -> float | None:
    """The greatest growth rate of a disturbance, over all parts."""
    if not problem.has_multiplier or problem.solution.status != DONE:
        return None
    rates = []
    for epidemic, state in zip(epidemics, states, strict=True):
        iterates = epidemic.iterates.stage("multiplier")
        growth = 0.0 if state.is_neutral else greatest_growth(epidemic.disturbances(state), tolerance, iterates)
        if growth is None:
            problem.solution.warnings.append("the Floquet multiplier was not found, so it is null")
            return None
        rates.append(growth)
    return max(rates)
