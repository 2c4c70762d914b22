"""A plain solver for hosts with several lives and fixed stays, on five nodes: Euler's method, extrapolated."""

import numpy as np

X = np.linspace(0, 2, 5)
MASS = np.array([0.25, 0.5, 0.5, 0.5, 0.25])
LAPLACIAN = 4 * (np.eye(5, k=1) + np.eye(5, k=-1) - 2 * np.eye(5))
LAPLACIAN[0, 1] = LAPLACIAN[-1, -2] = 8


def mean_totals(system, steps, periods):
    """Of each compartment over the last period of 1, from runs with so many steps in it and with twice as many."""
    coarse, fine = (_marched(system, each, periods) for each in (steps, 2 * steps))
    return {name: 2 * fine[name] - coarse[name] for name in fine}


def _marched(system, steps, periods):
    """`lives` has each compartment's greatest age or stay, or None. Those that are `together` share their ages.

    A rate gets the time, the ages, and a function that sums a compartment with a weight of its ages.
    """
    dt, lives, together = 1 / steps, system["lives"], system.get("together", [])
    ages = {name: (np.arange(round((life or dt) / dt)) + 0.5)[:, None] * dt for name, life in lives.items()}
    u = {name: np.full((len(a), len(X)), system["start"].get(name, 0) / len(a)) for name, a in ages.items()}
    means = dict.fromkeys(u, 0.0)

    def total(name, weight=lambda a: 1):
        return (weight(ages[name]) * u[name]).sum(axis=0)

    def move(source, target, amount, changes, entering):
        changes[source] = changes[source] - amount
        if any({source, target} <= set(each) for each in together):
            changes[target] = changes[target] + amount
        elif target:
            entering[target] = entering[target] + amount.sum(axis=0)

    for step in range(steps * periods):
        t, entering = (step + 0.5) * dt, dict.fromkeys(u, 0.0)
        for source, target, share, phase in system.get("pulses", ()):
            if step % steps == round(phase * steps):
                move(source, target, share * u[source], u, entering)
        later = {
            name: each + dt * system["diffusion"](name, ages[name]) * each @ LAPLACIAN.T for name, each in u.items()
        }
        for (source, target), rate in system["flows"].items():
            move(source, target, dt * rate(t, ages[source], total) * u[source], later, entering)
        for source, target, share, age in system.get("at_ages", ()):
            move(
                source, target, share * later[source] * (np.abs(ages[source] - age + dt / 2) < dt / 4), later, entering
            )
        for name, rate in system.get("births", {}).items():
            entering[name] = entering[name] + dt * rate(t, total)
        for (source, target), share in system.get("exits", {}).items():
            entering[target] = entering[target] + share * later[source][-1]
        for name, each in later.items():
            u[name] = np.vstack([entering[name] + 0 * X, each[:-1]]) if lives[name] else each + entering[name]
            means[name] += dt * (step >= steps * (periods - 1)) * u[name].sum(axis=0) @ MASS
    return means
