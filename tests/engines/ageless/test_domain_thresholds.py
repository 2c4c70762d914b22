"""`domain_r0` and `domain_growth_rate`, against closed forms, a paper, and dense linear algebra."""

import math

import numpy as np
import pytest
from helpers import ROOT
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fem_epi as fe
from benchmarks import domain

QUICK = {"estimate_error": False}


def logistic(gain="2", loss="1", diffusion=1, **others):
    new = f"({gain})*u*(1 - u)"
    return fe.ReactionDiffusion(
        diffusion={"u": diffusion}, reactions={"u": f"{new} - ({loss})*u"}, incidence={"u": new}, infected="u", **others
    )


def line(length, size, boundary="no-flux", **others):
    return fe.Space(fe.mesh.interval(length, size), boundary, **others)


def test_the_critical_length_of_a_patch():
    length = math.pi * math.sqrt(0.7 / 1.5)
    result = fe.threshold(logistic(2.5, 1, 0.7), line(length, 0.01, "dirichlet"), **QUICK)
    assert result.domain_r0 == pytest.approx(1, abs=3e-5) and result.domain_growth_rate == pytest.approx(0, abs=5e-5)
    assert result.fields["leading_mode"] == pytest.approx(np.sin(math.pi * result.mesh.points[:, 0] / length), abs=1e-4)


def test_a_disc_has_the_first_zero_of_bessel():
    result = fe.threshold(logistic(), fe.Space(fe.mesh.disc(3, 0.15), "dirichlet"), **QUICK)
    leak = (jn_zeros(0, 1)[0] / 3) ** 2
    assert result.domain_r0 == pytest.approx(2 / (1 + leak), rel=2e-3)
    assert result.domain_growth_rate == pytest.approx(1 - leak, abs=3e-3)


def test_crowded_eigenvalues_on_a_long_domain():
    result = fe.threshold(logistic(), line(1000, 1, "dirichlet"), **QUICK)
    leak = 4 * math.sin(math.pi / 2000) ** 2
    assert result.domain_r0 == pytest.approx(2 / (1 + leak), rel=1e-9)
    assert result.domain_growth_rate == pytest.approx(1 - leak, rel=1e-9)


@pytest.mark.parametrize(
    "gain", ["2*(1 + 0.9*sin(pi*t))", "16*(0.37 < t % 2 < 0.62)", lambda t, x: 2 + np.sin(np.pi * t) + 0 * x]
)
def test_one_seasonal_species_grows_by_its_mean(gain):
    model = logistic("gain", period=2, terms={"gain": gain})
    result = fe.threshold(model, line(2, 0.05, "dirichlet"), dt=1 / 100, **QUICK)
    leak = 1600 * math.sin(math.pi / 80) ** 2
    assert result.domain_r0 == pytest.approx(2 / (1 + leak), rel=1e-4)
    assert result.domain_growth_rate == pytest.approx(1 - leak, rel=1e-4)


@pytest.mark.parametrize(("c", "published"), [(0, 1.70783), (0.479798, 1.79703), (0.95, 2.15565)])
def test_example_3_of_yang_and_zhang(c, published):
    model = fe.ReactionDiffusion(
        data={"c": c},
        period=12,
        diffusion={"u": 0.01, "v": 0.02},
        infected=["u", "v"],
        terms={"season": "1 + c*cos(pi*t/6)", "new_u": "0.35*season*v", "new_v": "0.5*(1 + c*sin(pi*t/6))*u"},
        incidence={"u": "new_u", "v": "new_v"},
        reactions={
            "u": "new_u - 0.2*(1 + c*cos(2*pi*x))*season*u",
            "v": "new_v - 0.3*(1 + c*sin(2*pi*x))*season*v",
        },
    )
    assert fe.threshold(model, line(1, 1 / 80), dt=1 / 8, **QUICK).domain_r0 == pytest.approx(published, rel=2e-4)


def test_seasons_on_a_domain_that_takes_many_periods_to_cross():
    model = logistic("2*(1 + 0.9*sin(2*pi*t))", period=1)
    result = fe.threshold(model, line(200, 1, "dirichlet"), dt=1 / 50, **QUICK)
    closed = fe.threshold(model, line(1, 1), dt=1 / 50, **QUICK).domain_growth_rate
    assert closed - result.domain_growth_rate == pytest.approx(4 * math.sin(math.pi / 400) ** 2, abs=2e-8)


def test_the_leading_mode_follows_the_season():
    result = fe.threshold(logistic("2*(1 + sin(2*pi*t))", period=1), line(1, 0.5), dt=1 / 24, **QUICK)
    times, heights = np.array([(frame.time, frame.fields["leading_mode"][0]) for frame in result.frames]).T
    assert heights == pytest.approx(np.exp(-(1 + np.cos(2 * np.pi * times)) / (2 * np.pi)), rel=1e-4)


def test_the_benchmark_and_its_peer_agree():
    space = domain.square(150, 5)
    ours = domain.ours(space)
    assert domain.scipy_peer(space)[0] == pytest.approx((ours.domain_r0, ours.domain_growth_rate), rel=1e-3)


def test_the_reserve_of_the_example_is_large_enough():
    result = fe.run(ROOT / "examples" / "seasonal_reserve.toml", {"mesh.size": 2})
    assert 1 < result.domain_r0 < 0.9 * result.r0


def test_seasonal_hosts_against_the_method_of_lines():
    model = fe.ReactionDiffusion(
        period=1,
        diffusion={"S": 0.1, "I": 0.3},
        infected="I",
        ahead={"S": 0.2},
        reactions={"S": "(2 + 3*sin(2*pi*t) - x - S)*S - new", "I": "new - 2*I"},
        terms={"new": "3*(1 + x*cos(2*pi*t))*S*I"},
        incidence={"I": "new"},
    )
    space = line(1, 0.125, {"right": {"robin": 0.2}})
    x = space.mesh.points[:, 0]
    moves = [-space.stiffness(d).toarray() / space.mass[:, None] for d in (0.1, 0.3)]
    controls = {"rtol": 1e-9, "atol": 1e-11, "dense_output": True}
    hosts = solve_ivp(
        lambda t, s: moves[0] @ s + (2 + 3 * np.sin(2 * np.pi * t) - x - s) * s, (0, 15), 1 + 0 * x, **controls
    )

    def growth(trial_r0):
        def change(t, flat):
            gain = 3 * (1 + x * np.cos(2 * np.pi * t)) * hosts.sol(14 + t) / trial_r0
            return ((moves[1] + np.diag(gain - 2)) @ flat.reshape(9, 9)).ravel()

        monodromy = solve_ivp(change, (0, 1), np.eye(9).ravel(), **controls).y[:, -1].reshape(9, 9)
        return math.log(np.abs(np.linalg.eigvals(monodromy)).max())

    exact = np.array([brentq(growth, 1, 3, xtol=1e-8), growth(1)])
    runs = [fe.threshold(model, space, dt=dt, **QUICK) for dt in (1 / 50, 1 / 100)]
    coarse, fine = (np.abs([run.domain_r0, run.domain_growth_rate] - exact) for run in runs)
    assert (fine < 4e-4).all() and coarse / fine == pytest.approx(4, abs=0.4)
    assert runs[1].fields["S"] == pytest.approx(hosts.sol(14), rel=1e-3)


def test_a_kernel_against_its_dense_integral():
    model = fe.Environment(
        diffusion=0.2,
        decay=1,
        shedding="1 + x",
        recovery=2,
        infection="3*u/(1 + u)",
        kernel={"shape": "gaussian", "width": 0.5},
    )
    space = line(3, 0.025)
    x = space.mesh.points[:, 0]
    spread = np.exp(-2 * np.subtract.outer(x, x) ** 2) / math.sqrt(math.pi / 2) * space.mass
    agents = np.linalg.solve(
        space.stiffness(0.2).toarray() / space.mass[:, None] + np.eye(len(x)), (1 + x)[:, None] * spread
    )
    exact = 1.5 * np.abs(np.linalg.eigvals(agents)).max()
    assert fe.threshold(model, space, **QUICK).domain_r0 == pytest.approx(exact, rel=3e-4)
    in_billions = model.replace(shedding="1e9*(1 + x)", infection="3*u/(1e9 + u)")
    assert fe.threshold(in_billions, space, **QUICK).domain_r0 == pytest.approx(exact, rel=3e-4)
    seasonal = model.replace(period=1, recovery="2 + 1e-9*sin(2*pi*t)")
    assert fe.threshold(seasonal, space, dt=1 / 50, **QUICK).domain_r0 == pytest.approx(exact, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_evolve_grows_just_above_one_and_decays_just_below(factor):
    model = logistic("scale*(1 + x*sin(2*pi*t))", period=1, data={"scale": 1}, diffusion="0.2 + x/5")
    space = line(2, 0.05, {"left": "dirichlet"}, barriers=[{"line": 1.02, "permeability": 0.5}])
    model = model.replace(data={"scale": factor / fe.threshold(model, space, dt=1 / 20, **QUICK).domain_r0})
    totals = fe.evolve(model, space, {"u": 1e-9}, dt=1 / 20, end_time=16).series["u"]
    growth = math.log(totals[-1] / totals[-21])
    assert growth * (factor - 1) > 0
    assert growth == pytest.approx(fe.threshold(model, space, dt=1 / 20, **QUICK).domain_growth_rate, abs=1e-3)


def test_hosts_that_only_drain_are_held():
    model = fe.ReactionDiffusion(
        diffusion={"S": 1, "I": 1},
        reactions={"S": "-S*I", "I": "S*I - I"},
        incidence={"I": "S*I"},
        infected="I",
        ahead={"S": 3},
    )
    result = fe.threshold(model, line(math.pi, 0.02, "dirichlet"), **QUICK)
    assert result.domain_r0 == pytest.approx(1.5, rel=1e-4) and any("held fixed" in each for each in result.warnings)
    evened = fe.threshold(model.replace(ahead={"S": "2*x"}), line(3, 0.1), **QUICK)
    assert evened.domain_r0 == pytest.approx(3) and not any("held" in each for each in evened.warnings)


def test_each_side_of_a_wall_has_its_own_mode():
    space = line(2, 0.1, barriers=[{"line": 1.05, "permeability": 0}])
    result = fe.threshold(logistic("where(x < 1.05, 0.5, 3)"), space, **QUICK)
    assert result.domain_r0 == pytest.approx(3) and result.fields["leading_mode"] == pytest.approx(1)


def test_any_valid_model_has_an_answer():
    space = line(1, 0.1, "dirichlet")
    unsaid = fe.threshold(logistic().replace(incidence=None), line(1, 0.1))
    assert unsaid.domain_r0 is None and unsaid.domain_growth_rate == pytest.approx(1)
    assert fe.threshold(logistic(diffusion=0), space).domain_r0 == pytest.approx(2)
    assert fe.threshold(logistic(gain=0), space).domain_r0 == 0
    lasting = fe.threshold(logistic(loss=0), line(1, 0.1))
    assert lasting.domain_r0 is None and any("domain_r0 is infinite" in each for each in lasting.warnings)
    rates = {"birth": 2, "infected_birth": 1, "mortality": 1, "crowding": 1, "disease_mortality": 0, "transmission": 5}
    hosts = fe.VerticalSI(susceptible_diffusion=1, infected_diffusion=1, vertical_transmission=0.5, **rates)
    empty = fe.threshold(hosts, space)
    assert empty.status == "done" and empty.domain_r0 == 0 and any("die out" in each for each in empty.warnings)


def test_hosts_without_a_bound_have_no_threshold():
    model = fe.ReactionDiffusion(
        diffusion={"S": 1, "I": 1}, reactions={"S": "x*S", "I": "S*I - I"}, infected="I", ahead={"S": 1}
    )
    result = fe.threshold(model, line(1, 0.2))
    assert result.domain_growth_rate is None and any("without bound" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("model", "task", "words"),
    [
        (logistic("2 + sin(t)"), fe.threshold, "parameters.period: is missing"),
        (logistic("2 + sin(t)", period=6), fe.threshold, "does not repeat after period = 6"),
        (logistic("2 + (3 < t < 4)", period=1), fe.periodic, "does not repeat"),
        (logistic("2 + sin(pi*t)", period=2), fe.steady, "no steady state"),
        (logistic(), fe.periodic, "parameters.period: is missing"),
        (logistic("(1 + x)/sqrt(u)").replace(reactions={"u": "(1 + x)*sqrt(u) - u"}), fe.threshold, "no finite slope"),
        (logistic().replace(reactions={"u": "x - u"}), fe.steady, "no disease-free state"),
    ],
)
def test_refusals(model, task, words):
    with pytest.raises(fe.InputError, match=words):
        task(model, line(1, 0.25), dt=0.25)


def test_the_names_t_and_period_stay_free():
    model = fe.ReactionDiffusion(
        diffusion={"t": 1, "period": 1},
        reactions={"t": "2*t*period - t", "period": lambda period, t: 1 - period - t},
        incidence={"t": "2*t*period"},
        infected="t",
        ahead={"period": 1},
    )
    assert fe.steady(model, line(1, 0.5), **QUICK).totals == pytest.approx({"t": 0.5, "period": 0.5})
    own = logistic().replace(reactions={"u": lambda u, t=4: 2 * u * (1 - u) - t * u})
    assert fe.threshold(own, line(1, 0.5), **QUICK).domain_r0 == pytest.approx(0.5)


def test_hosts_that_neither_move_nor_recover_have_no_finite_r0():
    """Their rows of the matrix are empty. They grow at the root of `λ (λ + 1) = 2`."""
    kernel = {"shape": "gaussian", "width": 1}
    model = fe.Environment(diffusion=1, decay=1, shedding=1, recovery=0, infection="2*u/(1 + u)", kernel=kernel)
    result = fe.threshold(model, line(400, 10), **QUICK)
    assert result.domain_r0 is None and any("domain_r0 is infinite" in each for each in result.warnings)
    assert result.domain_growth_rate == pytest.approx(1, rel=0.01)
