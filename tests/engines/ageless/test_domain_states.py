"""Steady and periodic states without age, and `evolve` with seasons, against ordinary equations and closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fem_epi as fe

QUICK = {"estimate_error": False}
EVEN = fe.Space(fe.mesh.interval(1, 0.5))
EXACTLY = {"rtol": 1e-11, "atol": 1e-14, "method": "DOP853"}


def line(length, size, boundary="no-flux", **others):
    return fe.Space(fe.mesh.interval(length, size), boundary, **others)


def single(reaction, diffusion=1, **others):
    return fe.ReactionDiffusion(diffusion={"u": diffusion}, reactions={"u": reaction}, infected="u", **others)


def sis(beta, gamma=1, **others):
    flows = {"S -> I": f"({beta})*I/hosts", "I -> S": gamma}
    return fe.Compartments(**{"compartments": ["S", "I"], "infected": ["I"], "diffusion": 1, "flows": flows} | others)


def measles(swing):
    flows = {"S -> E": f"1250*(1 + {swing}*cos(2*pi*t))*I", "E -> I": "365/8", "I -> R": 73}
    return fe.Compartments(
        compartments=list("SEIR"), infected=["E", "I"], period=1, diffusion=10, mortality=0.02, flows=flows
    )


def said(result, words):
    return any(words in each for each in result.warnings)


@pytest.mark.parametrize(("transmission", "inherited"), [(0.5, 0.6), (2, 0.6), (5, 1)])
def test_the_three_equilibria_of_vertical_si(transmission, inherited):
    rates = {"birth": 2, "infected_birth": 1.5, "mortality": 0.5, "crowding": 1, "disease_mortality": 0.3}
    model = fe.VerticalSI(
        susceptible_diffusion=1,
        infected_diffusion=0.5,
        transmission=transmission,
        vertical_transmission=inherited,
        **rates,
    )
    result = fe.steady(model, line(1, 0.1), **QUICK)
    assert list(result.totals.values()) == pytest.approx(model.equilibrium(), abs=1e-9)
    assert result.stable and result.endemic == (transmission > 1)


@pytest.mark.parametrize(("capacity", "stable"), [(2.9, True), (3.1, False)])
def test_a_hopf_point_behind_slower_real_modes(capacity, stable):
    """Rosenzweig and MacArthur's model, beside a species that decays slowly."""
    model = fe.ReactionDiffusion(
        diffusion={"S": 0.01, "I": 0.01, "W": 0.001},
        terms={"new": "2*S*I/(1 + S)"},
        reactions={"S": f"S*(1 - S/{capacity}) - new", "I": "new - I", "W": "0.02*(1 - W)"},
        infected="I",
        ahead={"S": capacity, "W": 1},
    )
    result = fe.steady(model, line(10, 0.1), **QUICK)
    assert result.totals["S"] == pytest.approx(10) and result.totals["I"] == pytest.approx(10 * (1 - 1 / capacity))
    assert result.stable is stable and result.attraction_rate == pytest.approx((3 / capacity - 1) / 4, rel=1e-5)


@pytest.mark.parametrize("seed", [0, 1, 2, 11])
def test_stability_on_an_uneven_habitat_against_all_eigenvalues(seed):
    random, space = np.random.default_rng(seed), line(10, 0.2)
    (d_s, d_i), (top, slope, pace) = 10 ** random.uniform(-3, 0.5, 2), random.uniform([2, 0, 0], [5, 0.09, 0.5])
    x = space.mesh.points[:, 0]
    model = fe.ReactionDiffusion(
        data={"top": top, "slope": slope, "pace": pace},
        diffusion={"S": d_s, "I": d_i},
        terms={"new": "2*S*I/(1 + S)"},
        reactions={"S": "S*(1 - S/(top*(1 - slope*x))) - new", "I": "(1 + pace*x)*(new - I)"},
        infected="I",
        ahead={"S": 1},
    )
    result = fe.steady(model, space, **QUICK)
    s, i, speed = result.fields["S"], result.fields["I"], 1 + pace * x
    by_s, by_i, capacity = 2 * i / (1 + s) ** 2, 2 * s / (1 + s), top * (1 - slope * x)
    moves = [-space.stiffness(d).toarray() / space.mass[:, None] for d in (d_s, d_i)]
    assert moves[0] @ s + s * (1 - s / capacity) - by_i * i == pytest.approx(0, abs=1e-7) and result.endemic
    jacobian = np.block(
        [
            [moves[0] + np.diag(1 - 2 * s / capacity - by_s), np.diag(-by_i)],
            [np.diag(speed * by_s), moves[1] + np.diag(speed * (by_i - 1))],
        ]
    )
    assert -result.attraction_rate == pytest.approx(np.linalg.eigvals(jacobian).real.max(), rel=1e-4)


def test_closed_hosts_keep_their_total_on_each_piece():
    space = line(2, 0.1, barriers=[{"line": 1.05, "permeability": 0}])
    result = fe.steady(sis("where(x < 1.05, 4, 0.5)", density="1 + x"), space, **QUICK)
    x = space.mesh.points[:, 0]
    assert result.fields["hosts"] == pytest.approx(1 + x) and result.r0 == pytest.approx(4)
    assert result.fields["prevalence"] == pytest.approx(0.75 * (x < 1.05))
    assert result.incidence == pytest.approx(result.totals["I"]) and result.attraction_rate == pytest.approx(
        0.5, rel=1e-5
    )


def test_a_compartment_that_starts_empty_fills():
    flows = {"S -> I": "I", "I -> S": 2, "S -> V": "3*(x > -1)", "V -> S": 1}
    model = fe.Compartments(
        compartments=list("SIV"),
        infected=["I"],
        diffusion=1,
        births="2*hosts/(1 + hosts)",
        mortality=1 / 2,
        flows=flows,
    )
    assert fe.steady(model, line(1, 0.2), **QUICK).totals == pytest.approx({"S": 1, "I": 0, "V": 2})


def test_hosts_that_stay_put_keep_their_total_at_each_node():
    result = fe.steady(sis("2 + x", diffusion=0), line(1, 0.1), **QUICK)
    assert result.fields["I"] == pytest.approx(1 - 1 / (2 + result.mesh.points[:, 0]))
    assert result.attraction_rate == pytest.approx(1, rel=1e-5)


def test_both_endemic_states_below_the_threshold():
    model = sis("0.8*(1 + 5*I)")
    upper = fe.steady(model, line(1, 0.2), **QUICK)
    low, high = sorted(np.roots([-4, 3.2, -0.2]))
    assert upper.r0 == pytest.approx(0.8) and upper.prevalence == pytest.approx(high) and upper.stable
    near = fe.evolve(model, line(1, 0.2), {"I": 1.1 * low}, dt=0.01, end_time=0.01)
    lower = fe.steady(model, line(1, 0.2), guess=near, **QUICK)
    assert lower.prevalence == pytest.approx(low) and not lower.stable


def test_a_seasonal_state_below_the_threshold_and_none():
    model = sis("0.8*(1 + 0.3*sin(2*pi*t))*(1 + 5*I)", period=1)
    assert fe.periodic(model, EVEN, dt=0.05, **QUICK).prevalence == pytest.approx(0.7316, abs=0.01)
    none = fe.periodic(sis("0.8*(1 + 0.3*sin(2*pi*t))", period=1), EVEN, dt=0.05, **QUICK)
    assert not none.endemic and none.prevalence == 0 and none.floquet_multiplier == pytest.approx(math.exp(-0.2), 1e-5)


@pytest.mark.parametrize(("cycles", "peak", "multiplier"), [(1, 0.001101316, 1.28153), (2, 0.00238139, 0.960789)])
def test_the_yearly_cycle_of_measles_gives_way_to_one_of_two_years(cycles, peak, multiplier):
    result = fe.periodic(measles(0.1), EVEN, dt=1 / 100, cycles=cycles, **QUICK)
    assert (result.prevalence_max, result.floquet_multiplier) == pytest.approx((peak, multiplier), rel=1e-4)
    assert result.prevalence_max == pytest.approx(peak, rel=1e-5)
    assert result.incidence == pytest.approx((365 / 8 + 0.02) * result.totals["E"], rel=1e-5)
    assert result.stable == (cycles == 2) and not said(result, "sooner")

    def change(t, u):
        new = 1250 * (1 + 0.1 * math.cos(2 * math.pi * t)) * u[0] * u[2]
        return np.array([0.02 - new, new - 365 / 8 * u[1], 365 / 8 * u[1] - 73 * u[2], 73 * u[2]]) - 0.02 * u

    start = result.state["densities"][:, 0]
    assert solve_ivp(change, (0, cycles), start, **EXACTLY).y[:, -1] == pytest.approx(start, rel=1e-4)


def test_seasonal_births_that_make_up_for_the_deaths_keep_the_hosts():
    model = sis(3, period=1, mortality=0.5, births="0.5*(1 + sin(2*pi*t))*hosts")
    result = fe.periodic(model, EVEN, dt=0.05, **QUICK)
    assert result.series["hosts"] == pytest.approx(
        np.exp((1 - np.cos(2 * np.pi * result.series["time"])) / (4 * np.pi)), rel=1e-4
    )
    assert result.r0 == pytest.approx(2, rel=1e-4) and result.endemic and result.stable
    with pytest.raises(fe.InputError, match="grow without bound"):
        fe.threshold(model.replace(mortality=0.45), EVEN, dt=0.1, **QUICK)


@pytest.mark.parametrize(("start", "settled"), [(0.29, 0), (0.31, 1), (3, 1)])
def test_hosts_settle_on_their_own_side_of_an_allee_threshold(start, settled):
    reactions = {"S": "S*(S - 0.3)*(1 - S) - S*I", "I": "(2 + 0*x)*S*I - I"}
    model = fe.ReactionDiffusion(diffusion={"S": 1, "I": 1}, reactions=reactions, infected="I", ahead={"S": start})
    assert fe.threshold(model, EVEN, **QUICK).domain_growth_rate == pytest.approx(2 * settled - 1)


def test_an_orbit_that_repeats_sooner_says_so():
    result = fe.periodic(sis("3 + sin(2*pi*t)", period=1), EVEN, dt=0.1, cycles=2, **QUICK)
    assert said(result, "repeats after 1 period") and result.series["I"][:10] == pytest.approx(result.series["I"][10:])


def test_pulse_vaccination_off_the_steps():
    """Shulgin, Stone and Agur (1998): r0 follows the mean of the susceptible between two pulses."""
    model = fe.Compartments(
        compartments=list("SIR"),
        infected=["I"],
        period=2,
        diffusion=1,
        mortality=0.5,
        flows={"S -> I": "4*I", "I -> R": 1.5},
        pulses=[{"flow": "S -> R", "share": 0.6, "phase": 0.737}],
    )
    susceptible = 1 - 0.6 * (math.e - 1) / (math.e - 0.4)
    assert fe.threshold(model, EVEN, dt=0.02, **QUICK).r0 == pytest.approx(2 * susceptible, rel=2e-5)
    assert fe.periodic(model.replace(flows={"S -> I": "I", "I -> R": 1.5}), EVEN, dt=0.02, **QUICK).shares[
        "S"
    ] == pytest.approx(susceptible, rel=2e-5)


@pytest.mark.parametrize("size", [0.1, 0.015])
def test_a_periodic_state_is_where_evolve_ends(size):
    pulses = [{"flow": "I -> S", "share": "x/3", "phase": 0.31}]
    model = sis(
        "(2 + x)*(1 + (t % 1 < 0.43))", period=1, density="2 - x/2", diffusion={"S": 0.2, "I": 0.05}, pulses=pulses
    )
    state = fe.periodic(model, line(2, size), dt=0.1, **QUICK)
    run = fe.evolve(model, line(2, size), {"I": 0.1}, dt=0.1, end_time=24)
    assert run.fields["I"] == pytest.approx(state.fields["I"], rel=2e-4) and state.stable
    assert run.series["hosts"] == pytest.approx(3, rel=1e-9) and state.population == pytest.approx(3)


def test_states_that_do_not_exist_say_so():
    burnt = fe.steady(
        fe.Compartments(compartments=list("SIR"), infected=["I"], diffusion=1, flows={"S -> I": "3*I", "I -> R": 1}),
        EVEN,
    )
    assert said(burnt, "no endemic state") and not burnt.endemic and not burnt.stable and burnt.shares["S"] == 1
    for result in fe.steady(single("u"), EVEN), fe.periodic(single("(1 + sin(pi*t))*u", period=2), EVEN, dt=0.2):
        assert result.status == "not-converged" and said(result, "grows without bound")
    model = fe.ReactionDiffusion(
        diffusion={"S": 1, "I": 1}, reactions={"S": "1 - S - 5*I", "I": "I*(1 + x - I)"}, infected="I", ahead={"S": 1}
    )
    negative = fe.steady(model, EVEN)
    assert negative.status == "not-converged" and said(negative, "negative where S is 0")


def test_a_stopped_search_goes_on_from_its_checkpoint(tmp_path):
    model, space = sis("3 + 2*x*sin(2*pi*t)", period=1), line(1, 0.1)
    stopped = fe.periodic(model, space, dt=0.1, max_sweeps=1, out=tmp_path, pictures=False, **QUICK)
    assert stopped.status == "not-converged" and said(stopped, "max_sweeps")
    resumed = fe.periodic(model, space, dt=0.1, out=tmp_path, resume=True, pictures=False, **QUICK)
    whole = fe.periodic(model, space, dt=0.1, **QUICK)
    assert resumed.prevalence == pytest.approx(whole.prevalence) and resumed.sweeps < whole.sweeps


@pytest.mark.parametrize("loss", ["1 + sin(3*t)", "1 + 4*(0.413 < t < 0.9377)*x"])
def test_evolve_has_order_two_in_time(loss):
    model, space = single(f"(2 + x)*u*(1 - u) - ({loss})*u", 0.1), line(1, 0.125)
    x, moves = space.mesh.points[:, 0], -space.stiffness(0.1).toarray() / space.mass[:, None]
    u = 0.1 + x / 2
    for span, cull in ((0, 0.413), 0), ((0.413, 0.9377), 4), ((0.9377, 2), 0):
        rate = (lambda t: 1 + np.sin(3 * t)) if "sin" in loss else (lambda t, cull=cull: 1 + cull * x)
        u = solve_ivp(lambda t, u, rate=rate: moves @ u + (2 + x) * u * (1 - u) - rate(t) * u, span, u, **EXACTLY).y[
            :, -1
        ]
    runs = [fe.evolve(model, space, {"u": "0.1 + x/2"}, dt=dt, end_time=2) for dt in (0.04, 0.01)]
    coarse, fine = (np.abs(run.fields["u"] - u).max() for run in runs)
    assert fine < 2e-5 and math.log(coarse / fine, 4) == pytest.approx(2, abs=0.3)


def test_an_outbreak_has_the_final_size_and_the_peak_of_kermack_and_mckendrick():
    model = fe.Compartments(compartments=list("SIR"), infected=["I"], diffusion=1, flows={"S -> I": "2*I", "I -> R": 1})
    run = fe.evolve(model, EVEN, {"I": 0.01}, dt=0.05, end_time=40)
    assert run.shares["S"] == pytest.approx(0.99 * math.exp(-2 * run.shares["R"]), rel=1e-5)
    assert run.cases == pytest.approx(0.99 - run.shares["S"], rel=1e-4)
    assert run.prevalence_max == pytest.approx(0.5 - math.log(1.98) / 2, rel=1e-5)


def test_a_pulse_cuts_the_step_that_it_falls_in():
    model, space = sis(0, gamma=0, pulses=[{"flow": "I -> S", "share": "0.9*x", "time": 0.13}]), line(1, 0.25)
    moves, x = -space.stiffness().toarray() / space.mass[:, None], space.mesh.points[:, 0]
    run = fe.evolve(model, space, {"I": "x"}, dt=0.2, end_time=0.2)
    assert run.fields["I"] == pytest.approx(expm(0.07 * moves) @ ((1 - 0.9 * x) * (expm(0.13 * moves) @ x)))


def test_a_campaign_shorter_than_a_step_is_followed():
    run = fe.evolve(single("-500*(1.203 < t < 1.207)*u"), EVEN, {"u": 1}, dt=0.5, end_time=2)
    assert run.fields["u"] == pytest.approx(math.exp(-2), rel=5e-3) and run.smallest_value > 0


def test_extinction_lets_a_belt_stop_a_front():
    model, space = sis("3*(abs(x - 14) > 4)", diffusion=0.5), line(30, 0.2)
    crossed, stopped = (
        fe.evolve(model, space, {"I": "0.1*(x < 2)"}, dt=0.1, end_time=25, extinction=each) for each in (0, 1e-4)
    )
    assert crossed.fields["I"][-1] > 0.6 and stopped.fields["I"][-1] < 1e-9 and stopped.fields["I"][0] > 0.6
    assert stopped.series["hosts"] == pytest.approx(30, rel=1e-9)


def test_hosts_may_fall_below_the_smallest_float():
    rates = {"birth": 1.2, "infected_birth": 1.2, "mortality": 0.4, "crowding": 0.8, "disease_mortality": 0.1}
    model = fe.VerticalSI(
        susceptible_diffusion=1, infected_diffusion=1, transmission=5, vertical_transmission=1, **rates
    )
    run = fe.evolve(model, EVEN, {"infected": 0.1}, dt=0.25, end_time=200)
    assert run.status == "done" and run.smallest_value == 0 and run.fields["infected"] == pytest.approx(0.875)


def test_evolve_starts_from_the_state_without_disease_unless_ahead_is_at_rest():
    model = fe.ReactionDiffusion(
        diffusion={"S": 1, "I": 1}, reactions={"S": "S*(2 - S) - S*I", "I": "S*I - I"}, infected="I", ahead={"S": 0.5}
    )
    assert fe.evolve(model, EVEN, {"I": 0.1}, dt=0.1, end_time=0.1).series["S"][0] == pytest.approx(2)
    uneven = model.replace(reactions={"S": "S*(1 + x - S)", "I": "S*I - I"}, ahead={"S": "1 + x"})
    assert fe.evolve(uneven, EVEN, {"I": 0.1}, dt=0.1, end_time=0.1).frames[0].fields["S"] == pytest.approx([1, 1.5, 2])


def test_a_compartment_that_stays_empty_in_a_closed_population_is_not_judged_by_its_round_off():
    flows = {"S -> I": "3*I", "I -> R": 1, "R -> S": 0.156, "S -> V": 0.03577, "V -> S": 0.3017}
    model = fe.Compartments(compartments=list("SRVI"), infected=["I"], diffusion=1, flows=flows)
    assert fe.threshold(model, EVEN, **QUICK).r0 == pytest.approx(3 * 0.3017 / (0.3017 + 0.03577))


def test_a_compartment_that_only_a_losing_strain_fills_stays_empty():
    flows = {"S -> I": "2*I", "I -> H": 1, "H -> D": 1, "S -> J": "4*J", "J -> S": 1}
    model = fe.Compartments(compartments=list("SIHDJ"), infected=list("IJ"), diffusion=1, flows=flows)
    result = fe.steady(model, EVEN, **QUICK)
    assert result.shares["J"] == pytest.approx(0.75) and result.shares["D"] == 0 and result.stable is None


def test_a_seasonal_disease_that_slowly_uses_up_a_closed_population_has_no_endemic_state():
    flows = {"S -> I": "40*(1 + 0.2*cos(2*pi*t))*I", "I -> R": 10, "I -> D": 0.01, "R -> S": 0.2}
    model = fe.Compartments(compartments=list("SIRD"), infected=["I"], period=1, diffusion=1, flows=flows)
    result = fe.periodic(model, EVEN, dt=0.05, **QUICK)
    assert result.status == "done" and not result.endemic and said(result, "no endemic state")


def test_substeps_that_every_step_shares_do_not_pass_for_an_exact_answer():
    stages = ["E1", "E2", "E3", "I1", "I2", "I3"]
    flows = {f"{a} -> {b}": 7.53 if a[0] == "E" else 2.778 for a, b in zip(stages, [*stages[1:], "R"], strict=True)}
    flows |= {"S -> E1": "1.18*(1 + 0.58*cos(2*pi*t))*(I1 + I2 + I3)/hosts", "R -> S": 0.102, "I3 -> death": 0.124}
    model = fe.Compartments(
        compartments=["S", *stages, "R"], infected=stages, diffusion=1, mortality=0.05, period=1, flows=flows
    )
    found, fine = fe.periodic(model, line(1, 0.5)), fe.periodic(model, line(1, 0.5), dt=1 / 800, estimate_error=False)
    assert 1e-9 < abs(found.shares["E1"] - fine.shares["E1"]) < 2 * found.step_error["shares"]["E1"]


def test_a_yearly_cycle_with_deep_troughs_is_found_though_it_repels():
    flows = {"S -> I": "0.545*(1 + 0.25*cos(2*pi*t/365))*I/hosts", "I -> R": 0.343, "R -> S": 1.1e-4}
    model = fe.Compartments(
        compartments=["S", "I", "R"], infected=["I"], diffusion=1, mortality=2.74e-5, period=365, flows=flows
    )
    cycle = fe.periodic(model, line(1, 0.5), dt=1, estimate_error=False)
    # Over a period the recovered gain what they lose, and the infected neither grow nor fall.
    shares = cycle.shares
    assert cycle.endemic and cycle.prevalence_min < 1e-3 * cycle.prevalence_max
    assert 0.343 * shares["I"] == pytest.approx(1.374e-4 * shares["R"], rel=1e-3)
    assert shares["S"] == pytest.approx(0.343 / 0.545, rel=0.01)


def test_a_slow_leak_into_the_dead_leaves_no_endemic_state():
    flows = {"S -> I": "(80 + 176*exp(-((x - 0.833)/1.54)^2))*I", "I -> R": 60.6, "I -> H": 3.23, "H -> D": 1.05}
    flows |= {"R -> W": 7.84, "W -> S": 7.84, "H -> R": 32.1}
    diffusion = "where(4.96 < x < 6.03, 0.286, 1.43)"
    model = fe.Compartments(compartments=list("SIRWHD"), infected=["I"], diffusion=diffusion, flows=flows)
    space = fe.Space(fe.mesh.interval(10, 10 / 48), barriers=[{"line": 7.842, "permeability": 0.419}])
    state = fe.steady(model, space, estimate_error=False)
    assert state.status == "done" and not state.endemic and any("dies out again" in note for note in state.warnings)
