"""A seasonal `domain_r0` of two species, against SciPy; and what its maps of sensitivity cost.

The model is Example 3 of Yang and Zhang (2019), with rates that vary in y too. Times are of the processor.
"""

import math
import time

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigs, splu

import fem_epi as fe
from benchmarks.measure import apart, require_same

PERIOD, STEPS, TOLERANCE = 12, 48, 1e-6
DATA = {"d_u": 0.01, "d_v": 0.02, "b_u": 0.35, "b_v": 0.5, "g_u": 0.2, "g_v": 0.3}
DATA |= {"c_u": 0.95, "c_v": 0.95, "s_u": 0.95, "s_v": 0.95}
MODEL = fe.ReactionDiffusion(
    data=DATA,
    period=PERIOD,
    diffusion={"u": "d_u", "v": "d_v"},
    infected=["u", "v"],
    terms={
        "season": "1 + s_u*cos(pi*t/6)",
        "new_u": "b_u*season*v",
        "new_v": "b_v*(1 + s_v*sin(pi*t/6))*u",
    },
    incidence={"u": "new_u", "v": "new_v"},
    reactions={
        "u": "new_u - g_u*(1 + c_u*cos(2*pi*x)*cos(y))*season*u",
        "v": "new_v - g_v*(1 + c_v*sin(2*pi*x)*cos(y))*season*v",
    },
)


def square(nodes, side=1.0):
    return fe.Space(fe.mesh.rectangle(side, side, side / (math.isqrt(nodes) - 1)))


def processor_time(function, *arguments, **keywords):
    started = time.process_time()
    value = function(*arguments, **keywords)
    return time.process_time() - started, value


def ours(space, task=fe.threshold, steps=STEPS):
    """`domain_growth_rate` and the mode's fields come with it."""
    return task(MODEL, space, dt=PERIOD / steps, tolerance=TOLERANCE, estimate_error=False, progress=False)


def scipy_peer(space, steps=STEPS, vectors=6, damped=True):
    """Strang's splitting, with the diffusion factored once and the exact exponential of each 2 × 2 reaction.

    A Crank–Nicolson step takes one solve, but on a fine mesh its undamped modes come to lead, and then it takes our
    `damped` step of two. ARPACK starts from its last vector, and Brent's method from a close bracket.
    """
    (x, y), mass, dt = space.mesh.points.T, space.mass, PERIOD / steps
    share = 1 - math.sqrt(0.5) if damped else 0.5
    matrices = [
        sparse.csc_array(sparse.diags_array(mass) + dt * share * space.stiffness(DATA[d])) for d in ("d_u", "d_v")
    ]
    factors = [splu(each, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}) for each in matrices]
    middles = (np.arange(steps)[:, None] + 1) * dt
    season = 1 + DATA["s_u"] * np.cos(np.pi * middles / 6)
    gains = DATA["b_u"] * season, DATA["b_v"] * (1 + DATA["s_v"] * np.sin(np.pi * middles / 6))
    loss_u = DATA["g_u"] * (1 + DATA["c_u"] * np.cos(2 * np.pi * x) * np.cos(y)) * season
    loss_v = DATA["g_v"] * (1 + DATA["c_v"] * np.sin(2 * np.pi * x) * np.cos(y)) * season
    decay, half, start, passes = np.exp(-dt * (loss_u + loss_v) / 2), (loss_v - loss_u) / 2, np.ones(2 * len(x)), [0]

    def moved(factor, values):
        first = factor.solve(mass * values)
        return factor.solve(mass * (first + (1 / share - 2) * (first - values))) if damped else 2 * first - values

    def log_radius(log_r0):
        b_u, b_v = (each * math.exp(-log_r0) for each in gains)
        root = np.sqrt(half**2 + b_u * b_v)
        even, odd = decay * np.cosh(dt * root), decay * np.sinh(dt * root) / root
        uu, uv, vu, vv = even + odd * half, odd * b_u, odd * b_v, even - odd * half

        def period(flat):
            u, v = flat.reshape(2, -1)
            passes[0] += 1
            for k in range(steps):
                u, v = map(moved, factors, (u, v))
                u, v = uu[k] * u + uv[k] * v, vu[k] * u + vv[k] * v
            return np.concatenate([u, v])

        operator = LinearOperator((len(start),) * 2, period, dtype=float)
        value, vector = eigs(operator, 1, v0=start, ncv=vectors, tol=TOLERANCE)
        start[:] = vector[:, 0].real
        return math.log(abs(value[0]))

    r0 = math.exp(brentq(log_radius, math.log(1.5), math.log(3), xtol=TOLERANCE))
    return (r0, log_radius(0.0) / PERIOD), passes[0]


def alone(nodes):
    ours(square(400))
    return processor_time(ours, square(nodes))[0]


def rows(outline):
    ours(square(400), fe.sensitivity)
    table = []
    for side, name, damped, bases in ((1, "a small patch", True, (3, 4)), (10, "a wide one", False, (8, 16))):
        space = square(10_000, side)
        seconds, result = processor_time(ours, space)
        peers = [(*processor_time(scipy_peer, space, vectors=each, damped=damped), each) for each in bases]
        theirs, (figures, passes), vectors = min(peers)
        require_same([result.domain_r0, result.domain_growth_rate], figures, 1e-3, "SciPy")
        detail = f"{seconds:.2g} s; {theirs:.3g} s, in {passes} periods with ncv = {vectors}"
        table.append(
            (f"a seasonal `domain_r0` on 10,000 nodes, {name}, against SciPy", f"{theirs / seconds:.1f} times", detail)
        )
    space = square(10_000)
    whole, result = processor_time(fe.threshold, MODEL, space, progress=False)
    table.append(("the same, with its step chosen and its errors", f"{whole:.2g} s", f"dt = {result.dt:.3g}"))
    once, maps = (processor_time(ours, space, task)[0] for task in (fe.threshold, fe.sensitivity))
    table.append(("its maps of sensitivity for ten constants", f"{maps / once:.1f} thresholds", f"{maps:.2g} s"))
    peaks = [apart(alone, nodes) for nodes in (10_000, 40_000, 90_000)]
    detail = "; ".join(f"{seconds:.2g} s and {peak:.2f} GB" for seconds, peak in peaks)
    table.append(("the same threshold on 10,000, 40,000 and 90,000 nodes", f"{peaks[-1][1]:.2f} GB", detail))
    return table
