"""What vectors add to the cost of hosts with age, and what a fixed stay costs beside a gamma one."""

import time

import fem_epi as fe
from benchmarks.measure import require_same

PEOPLE = {
    "compartments": ["S", "I", "R"],
    "max_age": 80,
    "period": 1,
    "diffusion": 0.05,
    "mortality": 0.02,
}
RAIN = "(2 + x/10)*(1 + 0.8*sin(2*pi*t))"
RECOVERY = {"I -> R": 3, "R -> S": 0.5}
SUMS = {"sick": {"of": "I"}}


def malaria(**mosquito_keys):
    """In years. Mosquitoes live ten days."""
    mosquitoes = {"compartments": ["Sv", "Ev", "Iv"], "mortality": 36.5, "diffusion": 0.5, "births": f"36.5*{RAIN}"}
    return fe.Compartments(
        **PEOPLE,
        infected=["I", "Ev", "Iv"],
        sums=SUMS | {"biting": {"of": "Iv"}},
        populations={"mosquitoes": mosquitoes | mosquito_keys},
        flows={"S -> I": "20*(1 - 0.8*exp(-a/5))*biting", "Sv -> Ev": "20*sick", "Ev -> Iv": 36.5} | RECOVERY,
    )


def without_vectors():
    """The same, with the mosquitoes at their equilibrium with the sick."""
    force = f"20*(1 - 0.8*exp(-a/5))*{RAIN}*10*sick/(36.5 + 20*sick)"
    return fe.Compartments(**PEOPLE, infected=["I"], sums=SUMS, flows={"S -> I": force} | RECOVERY)


def latent(stay):
    flows = {"S -> E": "(2 + x/10)*I", "E -> I": stay, "I -> S": 1}
    return fe.Compartments(
        compartments=["S", "E", "I"], infected=["E", "I"], diffusion=0.1, mortality=0.02, flows=flows
    )


def solved(task, model, space, **steps):
    """The least processor time of two runs, and the result."""
    seconds = []
    for _ in range(2):
        started = time.process_time()
        result = task(model, space, estimate_error=False, progress=False, **steps)
        seconds.append(time.process_time() - started)
    return min(seconds), result


def rows(outline, size=0.4):
    space, found = fe.Space(fe.mesh.rectangle(10, 10, size)), []
    steps = {"dt": 1 / 73, "age_step": 1}
    alone, plain = solved(fe.periodic, without_vectors(), space, **steps)
    for title, model in ("without age", malaria()), ("of up to 60 days", malaria(max_age=60 / 365)):
        seconds, result = solved(fe.periodic, model, space, **steps)
        require_same(plain.prevalence, result.prevalence, 0.1, "the state with mosquitoes")
        found.append(
            (
                f"`periodic` with age on {space.nodes:,} nodes: with mosquitoes {title}, against none",
                f"{seconds / alone:.1f} times",
                f"{seconds:.2g} s and {result.sweeps} passes, against {alone:.2g} s and {plain.sweeps}",
            )
        )
    fixed, result = solved(fe.steady, latent({"after": 0.8}), space, age_step=0.04)
    gamma, chain = solved(fe.steady, latent({"mean": 0.8, "shape": 20}), space, stability=False)
    require_same(chain.prevalence, result.prevalence, 0.01, "the state with a fixed stay")
    detail = f"{fixed:.2g} s against {gamma:.2g} s"
    return [
        *found,
        ("`steady` there: a fixed stay in 20 steps, against 20 stages", f"{fixed / gamma:.1f} times", detail),
    ]
