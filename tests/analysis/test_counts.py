import json

import numpy as np
import pytest
from pyogrio.raw import read
from scipy.integrate import solve_ivp

import fem_epi as fe

QUICK = {"estimate_error": False, "pictures": False}
COUNTS = {
    "reported": {"flow": "S -> I", "share": "0.2 + 0.3*(t > 9.3)"},
    "doses": "S -> R",
    "left": {"flow": ["S -> I", "S -> R"]},
}


def sir(**more):
    flows = {"S -> I": "0.5*I/hosts", "I -> R": 0.25}
    keys = {"compartments": ["S", "I", "R"], "infected": "I", "flows": flows, "population": 1000, "counts": COUNTS}
    return fe.Compartments(**keys | {"pulses": [{"flow": "S -> R", "share": 0.1, "time": [5.05, 14]}]} | more)


def plain_sir(times):
    """S, I, R, the cases, the reported and the doses, before the pulses of each time."""

    def change(t, u, share):
        new = 0.5 * u[0] * u[1] / 1000
        return [-new, new - 0.25 * u[1], 0.25 * u[1], new, share * new, 0]

    state, rows, stops = (
        np.array([990.0, 10, 0, 0, 0, 0]),
        {0: [990.0, 10, 0, 0, 0, 0]},
        sorted({*times, 5.05, 9.3, 14}),
    )
    for start, end in zip(stops, stops[1:], strict=False):
        state = solve_ivp(change, (start, end), state, args=(0.5 if start >= 9.3 else 0.2,), rtol=1e-10, atol=1e-10).y[
            :, -1
        ]
        rows[end] = state.copy()
        state += 0.1 * state[0] * np.array([-1, 0, 1, 0, 0, 1]) * (end in (5.05, 14))
    return np.array([rows[time] for time in times]).T


@pytest.mark.parametrize("dt", [0.5, 0.75])
def test_counts_are_exact_on_and_between_the_steps(dt):
    run = fe.evolve(sir(), None, 0.01, end_time=30, dt=dt, regions={"every": 7}, **QUICK)
    table, plain = run.tables["region_series"], plain_sir([0, 7, 14, 21, 28, 30])
    assert table["to"].tolist() == [7, 14, 21, 28, 30]
    for name, column in zip(("S", "I", "R"), plain, strict=False):
        assert table[name] == pytest.approx(column[1:], rel=1e-4)
    for name, column in zip(("cases", "reported", "doses"), plain[3:], strict=True):
        assert table[name] == pytest.approx(np.diff(column), rel=1e-4)
    assert table["left"] == pytest.approx(-np.diff([990, *table["S"]]), rel=1e-11)
    assert run.counts["reported"] == pytest.approx(table["reported"].sum(), rel=1e-12) == run.series["reported"][-1]


def test_a_count_has_an_honest_error():
    run = fe.evolve(sir(), None, 0.01, end_time=30, dt=1.5)
    error = abs(run.counts["reported"] - plain_sir([0, 30])[4, -1])
    assert error / 3 < run.step_error["counts"]["reported"] < 30 * error


def square(left, properties):
    ring = [[left, 0], [left + 4, 0], [left + 4, 4], [left, 4], [left, 0]]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


@pytest.fixture(scope="module")
def towns():
    rows = [("001", "A", 4000), ("002", "A", 500), ("003", "B", 9000)]
    features = [square(4 * k, dict(zip(("code", "canton", "people"), row, strict=True))) for k, row in enumerate(rows)]
    return fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 1, projected=True, name="code")


def in_towns(**more):
    census = {"density": "people", "data": {"people": {"field": "people", "counts": True}}, "population": None}
    return sir(diffusion=0.3, calendar=fe.Calendar("2030-01-01", "day"), **census | more)


def test_regions_add_up_and_start_with_their_census(towns, tmp_path):
    asked = {"every": "week", "by": "canton"}
    run = fe.evolve(in_towns(), towns, "0.01*(x < 2)", end_time=60, dt=0.8, regions=asked, out=tmp_path, **QUICK)
    series, regions = fe.load(tmp_path).to_pandas("region_series"), fe.load(tmp_path).tables["regions"]
    assert str(series["to_date"][0].date()) == "2030-01-07"
    assert series.groupby("region")["hosts"].first().to_dict() == pytest.approx({"A": 4500, "B": 9000})
    assert series["cases"].sum() == pytest.approx(run.cases, rel=1e-12) == regions["cases"].sum()
    assert series["doses"].sum() == pytest.approx(run.counts["doses"], rel=1e-12) == regions["doses"].sum()
    assert regions["region"].tolist() == ["001", "002", "003"]
    assert read(tmp_path / "regions.csv", read_geometry=False)[3][0].tolist() == ["001", "002", "003"]
    features = json.loads((tmp_path / "regions.geojson").read_text())["features"]
    assert [each["properties"]["region"] for each in features] == ["001", "002", "003"]
    assert [each["properties"]["reported"] for each in features] == regions["reported"].tolist()
    assert features[2]["properties"]["canton"] == "B"


def test_peaks_first_cases_and_readings_between_steps_are_those_of_short_steps(towns):
    def tables(dt):
        asked = {"every": 1, "first_cases": 5}
        return fe.evolve(
            in_towns(pulses=(), counts={}), towns, "0.01*(x < 2)", end_time=60, dt=dt, regions=asked, **QUICK
        ).tables

    coarse, fine = tables(0.75), tables(0.1)
    assert coarse["region_series"]["I"] == pytest.approx(fine["region_series"]["I"], rel=0.004, abs=0.005)
    daily = fine["region_series"]["cases"].reshape(3, -1).cumsum(axis=1)
    first = [np.interp(np.log(5), np.log(each), np.arange(1, 61)) for each in daily]
    assert coarse["regions"]["first_cases_time"][1:] == pytest.approx(first[1:], abs=0.05)
    assert coarse["regions"]["peak_time"] == pytest.approx(fine["regions"]["peak_time"], abs=0.05)
    assert coarse["regions"]["peak_infected"] == pytest.approx(
        fine["region_series"]["I"].reshape(3, -1).max(1), rel=0.003
    )


@pytest.mark.parametrize("age", [{}, {"max_age": 4000}])
@pytest.mark.parametrize(("stop", "cull"), [(9.3, ()), (99, [{"flow": "I -> R", "share": 0.99, "time": 9}])])
def test_a_peak_at_a_lockdown_or_a_cull_is_found_between_the_steps(stop, cull, age):
    flows = {"S -> I": f"0.5*(t < {stop})*I/hosts", "I -> R": 0.25}
    keys = {"end_time": 12, "dt": 1, "regions": {"every": 6}, **({"age_step": 500} if age else {}), **QUICK}
    run = fe.evolve(sir(flows=flows, pulses=cull, counts={}, **age), None, 0.01, **keys)
    assert run.tables["regions"]["peak_time"] == pytest.approx([min(stop, 9) if cull else stop])
    assert run.tables["regions"]["peak_infected"] == pytest.approx([1000 * run.prevalence_max], rel=1e-3)


def test_each_population_is_counted_by_its_own_weights(towns):
    midges = {"compartments": ["U", "V"], "density": "1000*(x > 8)", "mortality": 0.2}
    flows = {"S -> I": "V/1000", "U -> V": "I/hosts", "I -> R": 0.25}
    counts = {"bitten": "S -> I", "fed": "U -> V"}
    model = in_towns(populations={"midges": midges}, infected=["I", "V"], flows=flows, pulses=(), counts=counts)
    run = fe.evolve(model, towns, 0.01, end_time=3, dt=0.5, regions={"every": 3}, **QUICK)
    table = run.tables["region_series"]
    assert table["bitten"] == pytest.approx(table["cases"]) and table["fed"][0] == 0
    assert table["fed"].sum() == pytest.approx(run.populations["midges"]["cases"])
    assert table["midges"] == pytest.approx(run.tables["regions"]["midges"])


def test_features_that_share_a_region_keep_their_own_counts(towns, tmp_path):
    features = [square(4 * k, {"name": name, "people": 100 * (k + 1)}) for k, name in enumerate(["01", "01", "02"])]
    mesh = fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 1, projected=True)
    fe.evolve(in_towns(), mesh, 0.01, end_time=2, dt=1, regions={"format": "gpkg"}, **QUICK).save(
        tmp_path, pictures=False
    )
    heading, _, _, columns = read(tmp_path / "regions.gpkg")
    columns = dict(zip(heading["fields"], columns, strict=True))
    assert columns["region"].tolist() == ["01", "01", "02"]
    assert columns["hosts"] == pytest.approx([100, 200, 300])


def test_a_run_that_is_extended_has_the_same_tables(towns, tmp_path):
    def run(end, **keys):
        return fe.evolve(in_towns(), towns, "0.01*(x < 2)", end_time=end, dt=0.8, regions={"every": 7}, **QUICK, **keys)

    run(17, out=tmp_path)
    extended, whole = run(40, out=tmp_path, resume=True), run(40)
    for table in ("regions", "region_series"):
        np.testing.assert_equal(extended.tables[table], whole.tables[table])


def test_the_intervals_go_on_to_the_last_step_of_a_run_that_keeps_its_chosen_step(tmp_path):
    for end in (10, 12.01, 20):
        run = fe.evolve(sir(), None, 0.01, end_time=end, regions={"every": 0.05}, out=tmp_path, resume=True, **QUICK)
        assert run.tables["region_series"]["cases"].sum() == pytest.approx(run.cases, rel=1e-12)


def test_a_steady_state_has_rates(towns):
    flows, counts = {"S -> I": "3*I/hosts", "I -> S": 1}, {"cured": {"flow": "I -> S", "share": "x/12"}}
    state = fe.steady(in_towns(compartments=["S", "I"], flows=flows, pulses=(), counts=counts), towns, **QUICK)
    assert state.tables["regions"]["cases"] == pytest.approx(np.array([4000, 500, 9000]) * 2 / 3)
    assert state.counts["cured"] == pytest.approx((4000 * 2 + 500 * 6 + 9000 * 10) / 12 * 2 / 3, rel=1e-3)
    assert state.tables["regions"]["cured"].sum() == pytest.approx(state.counts["cured"])


@pytest.mark.parametrize("phase", [0, 0.3])
def test_a_cycle_has_the_counts_of_a_long_run(phase):
    flows = {"S -> I": "(12 + 6*cos(2*pi*t))*I/hosts", "I -> R": 4, "R -> S": 5}
    pulses, counts = [{"flow": "S -> R", "share": 0.3, "phase": phase}], {"doses": "S -> R", "cured": "I -> R"}
    model, keys = sir(flows=flows, pulses=pulses, counts=counts, period=1), {"dt": 1 / 50, "regions": {"every": 0.125}}
    cycle, run = fe.periodic(model, None, **keys, **QUICK), fe.evolve(model, None, 0.1, end_time=8.5, **keys, **QUICK)
    for name in ("cases", "doses", "cured", "I"):
        assert cycle.tables["region_series"][name] == pytest.approx(run.tables["region_series"][name][56:64], rel=1e-3)
    assert cycle.counts["doses"] == pytest.approx(run.tables["region_series"]["doses"][56:64].sum(), rel=1e-3)


def test_a_model_without_counts_gives_its_species_by_interval():
    decay = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "-u"}, infected="u")
    run = fe.evolve(decay, fe.mesh.interval(2, size=1), 1, dt=0.03, end_time=1.2, regions={"every": 0.4}, **QUICK)
    assert run.tables["region_series"]["u"] == pytest.approx(2 * np.exp([-0.4, -0.8, -1.2]), rel=2e-4)


@pytest.mark.parametrize(
    ("counts", "regions", "message"),
    [
        ({"dead": "I -> death"}, None, "no flow or pulse"),
        ({"cases": "S -> I"}, None, "always there"),
        ({"R": "I -> R"}, None, "means something else"),
        ({"seen": ["S -> I", "S->I"]}, None, "twice"),
        ({"seen": {"flow": "S -> I", "share": 30}}, None, "share.*too large"),
        ({"seen": {"flow": "S -> I", "share": "t/2"}}, None, "share.*too large"),
        ({}, {"every": "week"}, "needs a calendar"),
        ({}, {"by": "canton"}, "add every"),
        ({}, {"every": 1, "ages": True}, "max_age"),
    ],
)
def test_what_cannot_be_counted_is_refused(counts, regions, message):
    with pytest.raises(fe.InputError, match=message):
        fe.evolve(sir(counts=counts), None, 0.01, end_time=5, dt=1, regions=regions, **QUICK)


def test_a_share_that_follows_time_rules_out_a_steady_state_but_not_a_threshold():
    assert fe.threshold(sir(pulses=(), counts={"seen": COUNTS["reported"]})).r0 == pytest.approx(2)
    with pytest.raises(fe.InputError, match="reported.share.*follows time"):
        fe.steady(sir(), None)


def lives(**more):
    """Hosts of all ages up to 10, a hundred of each, who catch it at the rate 0.2 whatever the others do."""
    keys = {"compartments": ["S", "I", "R", "V"], "infected": "I", "max_age": 10, "population": 1000, "diffusion": 1}
    pulses = [{"flow": "S -> V", "share": 0.1, "age": 0}, {"flow": "S -> V", "share": 0.5, "age": 2.1}]
    counts = {"doses": "S -> V", "adults": {"flow": "S -> R", "share": "0.5*(a > 4.3)"}, "caught": "S -> R"}
    flows = {"S -> R": 0.2, "S -> I": "I/100", "I -> R": 1}
    return fe.Compartments(**keys | {"flows": flows, "pulses": pulses, "counts": counts} | more)


def susceptible(age):
    return 90 * np.exp(-0.2 * age) * (0.5 if age > 2.1 else 1)


DOSES = [10 + susceptible(2.1) / 2, 0]
ADULTS = [0, (susceptible(4.3) - susceptible(10)) / 2]
CAUGHT = [90 - susceptible(2.1) / 2 - susceptible(4.3), susceptible(4.3) - susceptible(10)]


@pytest.mark.parametrize("space", [None, fe.mesh.interval(2, size=1)])
def test_a_steady_state_with_age_counts_its_flows_and_pulses(space):
    state = fe.steady(lives(), space, dt=0.05, **QUICK)
    assert state.counts == pytest.approx({"doses": sum(DOSES), "adults": sum(ADULTS), "caught": sum(CAUGHT)}, rel=3e-4)


@pytest.mark.parametrize(("task", "age_step"), [("evolve", 0.125), ("evolve", 0.25), ("periodic", 0.125)])
def test_cohorts_are_counted_by_age_between_the_steps(task, age_step):
    keys = {"dt": 0.125, "age_step": age_step, "age_bands": [0, 4.3], "regions": {"every": 0.3, "ages": True}, **QUICK}
    if task == "evolve":
        table = fe.evolve(lives(), None, 0, end_time=1, **keys).tables["region_series"]
    else:
        table = fe.periodic(lives(period=1, mortality="1e-9*(1 + cos(2*pi*t))"), None, **keys).tables["region_series"]
    assert table["age_from"][:2].tolist() == [0, 4.3]
    for name, rates in {"doses": DOSES, "adults": ADULTS, "caught": CAUGHT}.items():
        assert table[name] / (table["to"] - table["from"]) == pytest.approx(rates * 4, rel=age_step**2 / 4)
    assert table["hosts"] == pytest.approx([430, 570] * 4, rel=0.002)


@pytest.mark.slow
def test_cohorts_count_as_hosts_without_age_do(towns, tmp_path):
    model = in_towns(
        max_age=4000,
        sums={"sick": {"of": "I"}, "all": {"of": "hosts"}},
        flows={"S -> I": "0.5*sick/all", "I -> R": 0.25},
    )
    keys = {"dt": 0.25, "regions": {"every": 3.1}, **QUICK}
    plain = fe.evolve(in_towns(), towns, "0.01*(x < 2)", end_time=20, **keys).tables["region_series"]
    keys |= {"age_step": 500, "regions": {"every": 3.1, "ages": True}, "age_bands": 2, "out": tmp_path}
    fe.evolve(model, towns, "0.01*(x < 2)", end_time=8, **keys)
    run = fe.evolve(model, towns, "0.01*(x < 2)", end_time=20, resume=True, **keys)
    for name in ("cases", "reported", "doses", "S", "I"):
        halves = run.tables["region_series"][name].reshape(-1, 2)
        assert 2 * halves == pytest.approx(np.column_stack([plain[name]] * 2), rel=0.015, abs=0.02)
    assert run.tables["region_series"]["cases"].sum() == pytest.approx(run.cases, rel=1e-12)


@pytest.mark.parametrize("stay", [{"after": 2.3}, {"mean": 2.3, "shape": 3}])
def test_the_ends_of_a_stay_are_counted(stay):
    flows = {"S -> I": "I/hosts", "I -> S": stay | {"share": 0.75}, "I -> R": {"share": 0.25}, "R -> S": 0.5}
    model = sir(flows=flows, pulses=(), counts={"immune": "I -> R", "ended": ["I -> R", "I -> S"]})
    state = fe.steady(model, None, **QUICK)
    assert state.counts == pytest.approx({"immune": state.incidence / 4, "ended": state.incidence}, rel=1e-3)
    table = fe.evolve(model, None, 0.01, end_time=8, dt=0.1, regions={"every": 0.77}, **QUICK).tables["region_series"]
    assert table["cases"] - table["ended"] == pytest.approx(np.diff([10, *table["I"]]), abs=1e-9)
    assert table["immune"] == pytest.approx(table["ended"] / 4)
