"""The derivatives of r0 with age, by identities and against differences."""

import numpy as np
import pytest
from flow_models import STRIP, sir, solved, write_contacts
from helpers import assert_adjoint, taylor_orders

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.core.observer import Observer
from fem_epi.engines.cohort.discretisation import movement
from fem_epi.engines.cohort.discretisation.equations import Linearisation
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.engines.cohort.states.invasion import AdjointGeneration
from fem_epi.solvers.options import Job, Numerics
from fem_epi.solvers.threshold.adjoint import left_eigenvector
from fem_epi.solvers.threshold.operators import InvasionProblem
from fem_epi.solvers.threshold.roots import reproduction_number

CONSTANTS = {"beta": 3.0, "cull": 0.2, "roam": 0.1, "cover": 0.5, "wane": 0.7, "slope": 0.4, "breed": 4.0, "late": 1.5}


def declared(season, **changes):
    """Every kind of term has a constant in it."""
    wave = "*(1 + 0.5*cos(2*pi*t))" * season
    pulses = [
        {"flow": "S -> R", "share": "cover*(1 - x/4)", "age": 0.5},
        {"flow": "I -> death", "share": "cull", "age": 1},
    ]
    pulses += [{"flow": "S -> R", "share": "cover*x/2*(a > 1)", "phase": 0.25}] * season
    parts = {
        "max_age": 2,
        "period": 1,
        "data": CONSTANTS | {"survey": write_contacts([[3, 1], [1, 2]], ["0-1", "1+"])},
        "density": "1 + slope*x",
        "diffusion": {"I": "roam*(1 + a)", "default": "roam*(1 + x)"},
        "mortality": "0.4 + cull*x*a",
        "births": {"S": f"breed*adults/(1 + adults){wave}", "I": "0.1*beta*sick"},
        "sums": {
            "adults": {"of": "hosts", "weight": "b^late/2"},
            "sick": {"of": "I"},
            "met": {"of": "I", "contacts": "survey"},
        },
        "flows": {
            "S -> I": f"beta*(0.3*sick*(2 - x/2){wave} + met + 0.1*I/hosts)",
            "I -> R": "late + adults/5",
            "R -> S": "wane",
        },
        "pulses": pulses,
    }
    return sir(**parts | changes)


def r0_of(model, space, steps):
    """Without the growth rate, which a threshold would add."""
    problem = CompartmentsScheme(
        model, space, Job(TASKS["threshold"].needs, Numerics(**steps), is_auxiliary=True), Observer()
    ).discretised()
    return reproduction_number(problem.parts[0].next_generation(), 1e-9).value


def changed_by(model, name, space, steps):
    low, high = (
        r0_of(model.replace(data=model.given_data | {name: model.data[name] + side}), space, steps)
        for side in (-1e-3, 1e-3)
    )
    return (high - low) / 2e-3


LEAKY = fe.Space(fe.mesh.interval(2, 0.5), {"robin": 0.05})


@pytest.mark.parametrize(
    ("season", "changes", "steps", "names"),
    [
        pytest.param(False, {}, {"dt": 1 / 20}, CONSTANTS, marks=pytest.mark.slow),
        (False, {"births": None}, {"dt": 1 / 20}, ["cull", "slope"]),
        pytest.param(
            True, {}, {"dt": 1 / 24, "age_step": 1 / 8}, ["cull", "roam", "cover", "breed"], marks=pytest.mark.slow
        ),
        (True, {"births": None}, {"dt": 1 / 18}, ["cull", "cover"]),
    ],
    ids=["steady", "steady, births left out", "seasonal", "seasonal, births left out, pulse between steps"],
)
def test_the_adjoint_agrees_with_differences_and_its_maps_add_up(season, changes, steps, names):
    model = declared(season, **changes)
    result = solved(fe.sensitivity, model, LEAKY, **steps)
    assert result.elasticities["beta"] == pytest.approx(1, abs=1e-5)
    for name in names:
        assert result.derivatives[name] == pytest.approx(changed_by(model, name, LEAKY, steps), rel=0.02), name
        assert LEAKY.mass @ result.fields[f"sensitivity_{name}"] == pytest.approx(result.derivatives[name])
        for table in (result.tables[f"sensitivity_{each}"] for each in ("ages", "phases")[: 1 + season]):
            assert table["width"] @ table[f"sensitivity_{name}"] == pytest.approx(result.derivatives[name])


@pytest.mark.parametrize("births", [None, "3*adults/(1 + adults)"])
@pytest.mark.parametrize("window", ["x > 1.1", "0.5 < a < 1", "0.25 < t < 0.5"])
def test_a_change_in_one_region_age_band_or_season_moves_r0_as_predicted(window, births):
    def model(more):
        flows = {"S -> I": "(3 + 2*cos(2*pi*t) + x)*sick", "I -> R": 2}
        sums = {"sick": {"of": "I"}, "adults": {"of": "hosts", "weight": "b"}}
        return sir(
            max_age=2,
            period=1,
            data={"cull": 0.5},
            mortality=f"(cull + {more}*({window}))*(1 + a)",
            flows=flows,
            sums=sums,
            births=births,
        )

    result, steps = solved(fe.sensitivity, model(0), STRIP, dt=1 / 16), {"dt": 1 / 16}
    if "x" in window:
        predicted = STRIP.mass @ (result.fields["sensitivity_cull"] * (STRIP.mesh.points[:, 0] > 1.1))
    else:
        table, axis, low, high = ("ages", "age", 0.5, 1) if "a" in window else ("phases", "phase", 0.25, 0.5)
        table = result.tables[f"sensitivity_{table}"]
        predicted = table["width"] @ (table["sensitivity_cull"] * (low < table[axis]) * (table[axis] < high))
    assert (r0_of(model(1e-3), STRIP, steps) - r0_of(model(-1e-3), STRIP, steps)) / 2e-3 == pytest.approx(
        predicted, rel=0.02
    )


def test_the_scale_of_the_density_has_elasticity_one():
    """Movement does not change with that scale, and r0 is proportional to it."""
    model = sir(max_age=1, data={"rich": 2.0}, density="rich*(1 + x)")
    assert solved(fe.sensitivity, model, LEAKY, dt=0.05).elasticities["rich"] == pytest.approx(1, abs=1e-3)


def test_two_patches_with_one_threshold_have_no_derivative():
    space = fe.Space(fe.mesh.interval(2, 0.4), barriers=[{"line": 1.0, "permeability": 0}])
    model = sir(data={"beta": 4}, flows={"S -> I": "beta*(1 + abs(x - 1))*sick", "I -> R": 2})
    result = solved(fe.sensitivity, model, space, dt=0.5)
    assert result.derivatives == {"beta": None} and any("two patches" in each for each in result.warnings)
    assert np.isfinite(solved(fe.sensitivity, model, STRIP, dt=0.5).derivatives["beta"])


FEW, LINE = (fe.Space(fe.mesh.interval(2, 2 / cells), {"robin": 0.05}) for cells in (4, 60))
SLOW = "roam*(1 + a)/100"
STEPS = {False: {"dt": 1 / 10}, True: {"dt": 1 / 8, "age_step": 1 / 4}}


@pytest.fixture(params=[0, 3000], ids=["as on a large mesh", "by stencils"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(movement, "MOST_STENCIL_NODES", request.param)


def invasion_of(model, space, steps):
    job = Job(TASKS["threshold"].needs, Numerics(**steps), is_auxiliary=True)
    return CompartmentsScheme(model, space, job, Observer()).discretised()._invasion


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("season", [False, True], ids=["steady", "seasonal"])
def test_the_next_generation_and_its_adjoint(season):
    space = LINE
    sums = declared(season).given["sums"] | {"sick": {"of": "I", "kernel": {"shape": "gaussian", "width": 0.3}}}
    invasion = invasion_of(declared(season, sums=sums, births=None, diffusion=SLOW), space, STEPS[season])
    forwards, backwards = (lambda z, each=each: each(z, 0.6, 0.3)[0] for each in (invasion, invasion.transposed()))
    assert_adjoint(forwards, backwards, space.mass, invasion.totals.shape)


@pytest.mark.parametrize("season", [False, True], ids=["steady", "seasonal"])
def test_the_adjoint_of_the_disease_free_state(season):
    """It is that of the equations and not of their steps, so it is the transpose of a generation to order 2."""
    flows = declared(season).given["flows"] | {"S -> I": "sick", "S -> R": "adults/2", "R -> death": 2}
    model = declared(season, flows=flows, diffusion=SLOW)
    disease_free = invasion_of(model, FEW, {"dt": 1 / 32}).disease_free
    generation, totals = disease_free.generation, disease_free.found.state
    adjoint = AdjointGeneration(disease_free, Linearisation(disease_free.community.model, ["S", "R"]))

    def forwards(change):
        return (generation(totals + 1e-5 * change) - generation(totals - 1e-5 * change)) / 2e-5

    assert_adjoint(forwards, lambda each: adjoint(each, 0.0)[0], FEW.mass, totals.shape, 1e-3)


@pytest.mark.parametrize(("in_flow", "weight"), [("(t % 1 < 0.5)", 1), (1, "t % 1 < 0.5")])
def test_a_season_that_swings_the_infected_through_decades(in_flow, weight):
    """In one stage r0 is the mean transmission times the mean stay, however deep the trough. Here it is exp(−25)."""
    sums = {"sick": {"of": "I", "weight": weight}, "everyone": {"of": "hosts"}}
    flows = {"S -> I": f"200*{in_flow}*sick/everyone", "I -> S": 50}
    model = sir(max_age=20, period=1, flows=flows, sums=sums, mortality=1, diffusion=0)
    mode = reproduction_number(InvasionProblem(invasion_of(model, None, {"dt": 1 / 240, "age_step": 1})), 1e-4)
    assert mode.converged and mode.value == pytest.approx(100 / 51, rel=5e-3)


def test_a_short_infection_in_a_long_season_takes_few_passes():
    """Unpreconditioned, the hundreds of modes that a generation hardly damps take about eighty."""
    flows = {"S -> I": "200*(1 + 0.2*cos(2*pi*t))*(1 + x/50)*sick/everyone", "I -> R": 50}
    sums = {"sick": {"of": "I"}, "everyone": {"of": "hosts"}}
    model = sir(max_age=2, period=1, flows=flows, sums=sums, diffusion=1, density="1 + x")
    invasion, passes = invasion_of(model, fe.Space(fe.mesh.interval(10, 0.5)), {"dt": 1 / 24}), []
    mode = reproduction_number(InvasionProblem(invasion, monitor=lambda count, *_: passes.append(count)), 1e-6)
    left = left_eigenvector(invasion.transposed(), mode, lambda count, *_: passes.append(count))
    assert mode.converged and left.converged and max(passes) <= 30
    assert invasion(mode.vector, 1 / mode.value)[0] == pytest.approx(mode.vector, abs=1e-5)
    assert invasion.transposed()(left.vector, 1 / mode.value)[0] == pytest.approx(left.vector, abs=1e-4)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("diffusion", [SLOW, f"{SLOW}*(1 + a*x)", "1000*roam"])
def test_movement_and_its_adjoint(diffusion):
    space = LINE
    model = declared(True, diffusion=diffusion, births=None)
    cohorts = invasion_of(model, space, {"dt": 1 / 4}).community.blocks[0]
    kinds = cohorts.movement_kinds.kinds["I"]

    def moved(rows, backwards=False):
        cohorts.movement.half_step(rows, np.arange(len(kinds)), kinds, backwards)()
        return rows

    assert_adjoint(moved, lambda rows: moved(rows, True), space.mass, (len(kinds), space.nodes))


@pytest.mark.slow
@pytest.mark.parametrize("season", [False, True], ids=["steady", "seasonal"])
def test_the_gradient_leaves_a_taylor_remainder_of_second_order(season):
    model, steps = declared(season), STEPS[season]
    derivatives = solved(fe.sensitivity, model, LINE, **steps).derivatives
    orders = taylor_orders(
        lambda data: r0_of(model.replace(data=model.given_data | data), LINE, steps), CONSTANTS, derivatives, 0.1
    )
    assert orders == pytest.approx(2, abs=0.1)
