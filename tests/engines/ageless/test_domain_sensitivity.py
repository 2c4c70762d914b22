"""The adjoint's derivatives, against central differences and identities."""

import numpy as np
import pytest
from helpers import assert_adjoint, taylor_orders

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.ageless.discretisation.jacobian import Jacobian
from fem_epi.engines.ageless.discretisation.splitting import SMALL_MESH
from fem_epi.engines.ageless.scheme import ReactionDiffusionScheme
from fem_epi.engines.ageless.thresholds.adjoint import hosts_backwards
from fem_epi.solvers.options import Job, Numerics

QUICK = {"estimate_error": False, "tolerance": 1e-10}
SPACE = fe.Space(fe.mesh.interval(2, 0.1), {"right": {"robin": 0.1}})
CLOSED = fe.Space(fe.mesh.interval(2, 0.1))
DATA = {"beta": 3.0, "cull": 0.3, "roam": 0.2, "stay": 0.1, "slope": 0.4, "width": 0.4, "share": 0.3, "here": 0.0}


def foxes(season="1", **others):
    return fe.Compartments(
        data=DATA,
        compartments=list("SEIR"),
        infected=["E", "I"],
        density="1 + slope*x",
        diffusion={"default": "stay", "I": "roam*(1 + x)"},
        births=f"(0.5 + {season})*hosts/(1 + hosts)",
        mortality=0.3,
        sums={"near": {"of": "I", "kernel": {"shape": "gaussian", "width": "width"}}},
        flows={
            "S -> E": f"beta*({season})*(I + near)",
            "E -> I": 4,
            "I -> R": 1,
            "R -> S": 0.5,
            "S -> R": "share*x",
            "S -> death": "(cull + here*(x < 0.75))*(1 + cos(x))/2",
        },
        **others,
    )


def seasonal_foxes():
    pulses = [
        {"flow": "S -> R", "share": "share", "phase": 0.31},
        {"flow": "I -> death", "share": "share*x/2", "phase": 0.6},
    ]
    return foxes("1 + 0.8*sin(2*pi*t)", period=1, pulses=pulses)


def closed(season="1", **others):
    flows = {"S -> I": f"beta*(1 + x)*({season})*I", "I -> S": 1, "S -> V": f"share*x*({season})", "V -> S": 1}
    data = {name: DATA[name] for name in ("beta", "share", "slope", "stay")}
    return fe.Compartments(
        data=data,
        compartments=list("SIV"),
        infected=["I"],
        density="1 + slope*x",
        diffusion="stay",
        flows=flows,
        **others,
    )


def draining():
    return fe.ReactionDiffusion(
        data={"start": 2.0, "roam": 0.3},
        diffusion={"S": 1, "I": "roam"},
        reactions={"S": "-S*I", "I": lambda S, I: S**2 * I - I},  # noqa: E741
        incidence={"I": "S^2*I"},
        ahead={"S": "start + x"},
        infected="I",
    )


def r0(model, space, dt, **changes):
    summary = fe.threshold(model.replace(data=model.given_data | changes), space, dt=dt, **QUICK).summary
    return summary.get("domain_r0", summary["r0"])


@pytest.mark.parametrize(
    ("model", "space", "dt", "within", "names"),
    [
        (foxes(), SPACE, None, 1e-5, ["cull", "roam", "slope"]),
        (foxes(), SPACE, None, 1e-5, ["stay", "width"]),
        (closed(), CLOSED, None, 1e-5, ["share", "slope", "stay"]),
        (draining(), SPACE, None, 1e-4, ["start", "roam"]),
        (seasonal_foxes().replace(sums={"near": {"of": "I"}}), SPACE, 1 / 50, 2e-3, ["share", "slope"]),
        (closed("1 + 0.8*sin(2*pi*t)", period=1), CLOSED, 1 / 50, 2e-3, ["slope", "stay"]),
    ],
)
@pytest.mark.slow
def test_central_differences_agree(model, space, dt, within, names):
    result = fe.sensitivity(model, space, dt=dt, **QUICK)
    for name, value in model.given_data.items():
        if name in names:
            slope = (
                r0(model, space, dt, **{name: value * 1.0001}) - r0(model, space, dt, **{name: value * 0.9999})
            ) / 2e-4
            assert result.derivatives[name] * value == pytest.approx(slope, rel=within, abs=1e-7), name
        assert result.fields[f"sensitivity_{name}"] @ space.mass == pytest.approx(result.derivatives[name])
    assert "beta" not in model.given_data or result.elasticities["beta"] == pytest.approx(1)


@pytest.mark.parametrize(("model", "dt"), [(foxes(), None), (seasonal_foxes(), 1 / 16)])
def test_a_change_in_one_region_acts_as_the_map_says(model, dt):
    result = fe.sensitivity(model, SPACE, dt=dt, **QUICK)
    predicted = result.fields["sensitivity_cull"] @ (SPACE.mass * (SPACE.mesh.points[:, 0] < 0.75))
    assert predicted < 0 and result.derivatives["here"] == pytest.approx(predicted)
    assert (r0(model, SPACE, dt, here=1e-4) - result.r0) / 1e-4 == pytest.approx(predicted, rel=5e-3 if dt else 3e-4)


def test_a_change_in_one_season_acts_as_the_table_says():
    model = closed("1 + 0.8*sin(2*pi*t)", period=1)
    table = fe.sensitivity(model, CLOSED, dt=1 / 40, **QUICK).tables["sensitivity_phases"]
    predicted = (table["sensitivity_share"] * table["width"])[table["phase"] < 0.25].sum()
    flows = model.given["flows"] | {"S -> V": "(share + 1e-4*(t % 1 < 0.25))*x*(1 + 0.8*sin(2*pi*t))"}
    change = r0(model.replace(flows=flows), CLOSED, 1 / 40) - r0(model, CLOSED, 1 / 40)
    assert change / 1e-4 == pytest.approx(predicted, rel=3e-3)


@pytest.mark.parametrize("season", ["1", "(1 + sin(2*pi*t))"])
def test_two_equal_patches_far_apart_have_no_derivative(season):
    def run(second):
        new = f"beta*{season}*(exp(-(x - 4)^2) + {second}*exp(-(x - 26)^2))*u"
        model = fe.ReactionDiffusion(
            data={"beta": 3},
            period=1,
            diffusion={"u": 0.2},
            reactions={"u": f"{new} - u"},
            incidence={"u": new},
            infected="u",
        )
        return fe.sensitivity(model, fe.Space(fe.mesh.interval(30, 0.25)), dt=0.1, **QUICK)

    assert run(1).derivatives == {"beta": None} and run(0.98).elasticities["beta"] == pytest.approx(1)
    assert any("two patches" in each for each in run(1).warnings)


def test_a_cull_of_none_in_a_closed_population_has_no_derivative():
    model = closed()
    model = model.replace(data=model.given_data | {"cull": 0}, flows=model.given["flows"] | {"S -> death": "cull"})
    result = fe.sensitivity(model, CLOSED, **QUICK)
    assert result.derivatives["cull"] is None and np.isfinite(result.derivatives["share"])


def line_of(nodes, boundary):
    return fe.Space(fe.mesh.interval(2, 2 / (nodes - 1)), boundary)


def piece_problem(model, space, dt=None):
    job = Job(TASKS["threshold"].needs, Numerics(dt=dt), is_auxiliary=True)
    return ReactionDiffusionScheme(model, space, job, Observer()).discretised().parts[0]


BOUNDARY = {"left": "dirichlet", "right": {"robin": 0.1}}
LARGE = line_of(SMALL_MESH + 5, {"right": {"robin": 0.1}})


@pytest.mark.parametrize(
    "operator", [lambda each: each.inverse(0.1, 0.7), lambda each: each.new_infections], ids=["inverse", "gains"]
)
def test_the_steady_operators_and_their_adjoints(operator):
    problem = piece_problem(foxes(), line_of(SMALL_MESH + 5, BOUNDARY))
    invasion = problem.mean
    forwards, backwards = operator(invasion), operator(invasion.transposed())
    assert_adjoint(forwards, backwards, problem.piece.weights, invasion.free.shape, free=invasion.free)


def tangent(function, state, step=1e-5):
    return lambda change: (function(state + step * change) - function(state - step * change)) / (2 * step)


def test_the_steady_adjoint_of_the_disease_free_state():
    problem = piece_problem(foxes(), line_of(21, BOUNDARY))
    system, state = problem.disease_free.problem.system, problem.disease_free.state
    forwards = tangent(lambda hosts: system.rates(system.with_values(state, hosts))[0], state[system.species])
    backwards = Jacobian(problem.piece, system.species, system.rates(state)[1], adjoint=True)
    assert_adjoint(forwards, backwards, problem.piece.weights, system.free.shape, 1e-8, system.free)


def test_the_seasonal_adjoint_of_the_disease_free_state():
    """It is that of the equations and not of their steps, so it is the transpose of the period map to order 2."""
    problem = piece_problem(seasonal_foxes(), line_of(11, BOUNDARY), 1 / 64)
    of_hosts, seasons = problem.disease_free.problem, problem._setting.seasons
    system, hosts = of_hosts.system, problem.disease_free.state[of_hosts.system.species]
    period = hosts_backwards(
        problem.disease_free, seasons, 1.0, np.zeros((len(problem.disease_free.middles), *hosts.shape))
    )
    forwards = tangent(lambda values: of_hosts.period_map(values, checked=False), hosts)
    assert_adjoint(forwards, lambda each: period(each, 0.0)[0], problem.piece.weights, hosts.shape, 1e-3, system.free)


def test_the_projection_onto_the_invariants_and_its_adjoint():
    problem = piece_problem(closed(), line_of(SMALL_MESH + 5, "no-flux"))
    state, weights = np.random.default_rng(1).uniform(size=problem.piece.free.shape), problem.piece.weights
    projection = problem.problem.system.totals.projection(state)
    assert_adjoint(projection.excess, projection.adjoint(weights).excess, weights, state.shape)


@pytest.mark.parametrize(
    ("season", "nodes", "steps", "within"),
    [
        ("1", 21, 16, 1e-11),
        ("1", SMALL_MESH + 5, 16, 1e-11),
        ("1 + 0.8*sin(2*pi*t)", SMALL_MESH + 5, 64, (1 / 64) ** 3),
    ],
)
def test_the_map_over_a_period_and_its_adjoint(season, nodes, steps, within):
    """Backwards, the Runge–Kutta stages meet a rate at other times, so with a season the two agree to order 3."""
    model = foxes(season, period=1, pulses=seasonal_foxes().given["pulses"])
    problem = piece_problem(model, line_of(nodes, BOUNDARY), 1 / steps)

    def over(period):
        def image(values):
            scaled, log = period(values, 0.6)
            return scaled * np.exp(log)

        return image

    forwards, backwards, free = over(problem.seasonal), over(problem.seasonal.transposed()), problem.mean.free
    assert_adjoint(forwards, backwards, problem.piece.weights, free.shape, within, free)


@pytest.mark.parametrize(
    ("model", "space", "dt", "step"),
    [
        (foxes(), LARGE, None, 1e-2),
        (closed(), line_of(SMALL_MESH + 5, "no-flux"), None, 1e-2),
        pytest.param(seasonal_foxes(), LARGE, 1 / 32, 0.1, marks=pytest.mark.slow),
    ],
    ids=["births", "closed", "seasonal"],
)
def test_the_gradient_leaves_a_taylor_remainder_of_second_order(model, space, dt, step):
    derivatives = fe.sensitivity(model, space, dt=dt, **QUICK).derivatives
    orders = taylor_orders(lambda data: r0(model, space, dt, **data), model.given_data, derivatives, step)
    assert orders == pytest.approx(2, abs=0.1)
