"""The same questions and the same bad input, put to every model.

To add a model, give it a `Subject` in `subjects.py`. To add a question, write a test that takes `subject`.
"""

import numpy as np
import pytest
from subjects import SUBJECTS, patch

import fem_epi as fe

# The powers of time and length in each figure.
DIMENSIONS = {
    **dict.fromkeys(("r0", "domain_r0", "prevalence"), (0, 0)),
    **dict.fromkeys(("growth_rate", "domain_growth_rate", "attraction_rate"), (-1, 0)),
    "mean_age_at_infection": (1, 0),
    "minimal_speed": (-1, 1),
    "decay_rate": (0, -1),
    "cases": (0, 1),
    "incidence": (-1, 1),
}


@pytest.fixture(params=SUBJECTS)
def subject(request):
    return SUBJECTS[request.param]


def threshold_of(result):
    return "domain_r0" if "domain_r0" in result.summary else "r0"


def notes_on(result, key):
    return [text for text in result.warnings if key in text and "no effect" in text]


def test_every_model_is_a_subject():
    from fem_epi.engines.catalogue import MODELS

    assert {each.kind for each in SUBJECTS.values()} == set(MODELS.values())


@pytest.mark.parametrize(("rate", "grows"), [("4*(1 + 0.3*cos(x))", True), ("0.2*(1 + 0.3*cos(x))", False)])
def test_r0_the_growth_rate_the_state_and_a_run_agree(subject, rate, grows):
    model = subject.model(rate)
    found = subject.solve("threshold", model)
    key = threshold_of(found)
    assert (found.summary[key] > 1) == grows
    if (growth := key.replace("r0", "growth_rate")) in found.summary:
        assert (found.summary[growth] > 0) == grows
    if subject.has_states:
        state = subject.solve("steady", model)
        assert state.endemic == grows and state.summary[key] == pytest.approx(found.summary[key], rel=1e-6)
    run = subject.solve("evolve", model, initial=subject.seed("1e-6"), end_time=4)
    infected = run.series[next(name for name in ("infected", "I", "agents", "u") if name in run.series)]
    assert (infected[-1] > infected[len(infected) // 2]) == grows and infected.min() >= 0


@pytest.mark.parametrize(("time", "length"), [(365.0, 1.0), (1.0, 1000.0), (0.01, 0.001)])
@pytest.mark.slow
def test_other_units_change_each_figure_by_its_dimension(subject, time, length):
    for task, rate in [("threshold", "4"), *((task, "beta*(1 + 0.3*cos(x/{}))") for task in subject.tasks)]:
        plain, other = (
            subject.solve(
                task,
                subject.model(rate.format(far), long, far),
                patch(far),
                long,
                subject.seed(f"0.1*(1 + cos(x/{far}))", long) if task == "evolve" else None,
            ).summary
            for long, far in ((1.0, 1.0), (time, length))
        )
        expected = {
            key: plain[key] * time**in_time * length**in_length
            for key, (in_time, in_length) in DIMENSIONS.items()
            if plain.get(key) is not None
        }
        assert {key: other[key] for key in expected} == pytest.approx(expected, rel=1e-4), task
        assert other.get("elasticities", {}) == pytest.approx(plain.get("elasticities", {}), rel=1e-4)
        assert len(other["warnings"]) == len(plain["warnings"]), task


@pytest.mark.slow
def test_errors_are_stated_and_hold(subject):
    model = subject.model("beta*(1 + 0.5*cos(pi*x/2))")
    for task in subject.tasks:
        found = subject.solve(task, model, patch(cells=16), estimate_error=True)
        finer = {"dt": 1 / 80, "scheme": "second-order"} if "dt" in found.summary else {}
        limit = subject.solve(task, model, patch(cells=64), **finer)
        names = {
            "threshold": [(threshold_of(found),)],
            "sensitivity": [(threshold_of(found),), ("derivatives", "beta")],
        }.get(task) or [(key,) for key in ("prevalence", "cases") if key in found.summary]
        names = names or [("totals", name) for name in found.summary.get("totals", ())]
        for name in names:
            value, exact, *errors = (
                each and (each[name[0]][name[1]] if name[1:] else each[name[0]])
                for each in (found.summary, limit.summary, found.step_error, found.mesh_error)
            )
            assert found.mesh_error and ("dt" not in found.summary or found.step_error), (task, name)
            assert abs(value - exact) <= 2 * sum(filter(None, errors)) + 1e-6 * abs(exact), (task, name)


@pytest.mark.slow
def test_results_save_and_load(subject, tmp_path):
    for task in subject.tasks:
        found = subject.solve(task)
        found.save(tmp_path / task, pictures=False)
        again = fe.load(tmp_path / task)
        assert again.summary == found.summary and str(again) == str(found)
        for part in ("fields", "series", "state"):
            assert set(getattr(again, part)) == set(getattr(found, part))
            for name, values in getattr(found, part).items():
                if np.asarray(values).dtype.kind == "f":
                    np.testing.assert_allclose(getattr(again, part)[name], values, rtol=1e-6, err_msg=f"{task} {name}")
        assert fe.run(tmp_path / task / "case.toml").summary | {"seconds": 0} == found.summary | {"seconds": 0}


@pytest.mark.parametrize(
    "value", [-1, float("nan"), float("inf"), "1/0", "1 - x", "sqrt(1 - x)", "1/(x > 1)", "gama", True]
)
def test_a_bad_rate_is_refused_by_its_key(subject, value):
    for task in subject.tasks:
        with pytest.raises(fe.InputError) as refusal:
            subject.solve(task, subject.with_removal(value))
        assert refusal.value.key == f"parameters.{subject.removal_key}", task


def test_an_unknown_name_is_refused_with_the_likely_one(subject):
    with pytest.raises(fe.InputError, match="'betta'.*did you mean 'beta'") as refusal:
        subject.model("betta", data={"beta": 4})
    assert refusal.value.key == f"parameters.{subject.rate_key}"


def test_unknown_keys_are_refused_by_name(subject):
    with pytest.raises(fe.InputError, match="colour"):
        subject.model(colour=1)
    with pytest.raises(fe.InputError, match="endtime.*end_time"):
        subject.solve("evolve", endtime=1)
    with pytest.raises(fe.InputError, match="initial.*nobody"):
        subject.solve("evolve", initial={subject.model().main_initial: subject.seed(), "nobody": 0.1})


@pytest.mark.parametrize("shape", ["-0.1", "0.1*(1 - x)", "sqrt(-1 - x)"])
def test_a_bad_start_is_refused_by_its_key(subject, shape):
    with pytest.raises(fe.InputError) as refusal:
        subject.solve("evolve", initial=subject.seed(shape))
    assert refusal.value.key == f"initial.{subject.model().main_initial}"


@pytest.mark.parametrize("key", ["dt", "end_time", "tolerance"])
@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf")])
def test_a_bad_option_is_refused_by_its_key(subject, key, value):
    with pytest.raises(fe.InputError) as refusal:
        subject.solve("evolve", **{key: value})
    assert refusal.value.key == f"numerics.{key}"


def test_what_is_read_gets_no_note(subject):
    model = subject.model("beta*(1 + 0.3*cos(x))")
    for task in subject.tasks:
        options = {"age_bands": 2, "age_grid": True} if subject.has_host_age else {}
        options |= {"evolve": {"every": 0.5}, "steady": {"max_sweeps": 200}}.get(task, {})
        assert not notes_on(subject.solve(task, model, **options), ""), task


def test_what_is_not_read_gets_a_note_and_changes_nothing(subject):
    for task in subject.tasks:
        given = {"wave.speed": 3, "numerics.cycles": 2}
        if task == "evolve":
            given |= {"numerics.max_sweeps": 3, "numerics.stability": True, "numerics.method": "monotone"}
        else:
            given |= {"numerics.end_time": 5, "numerics.extinction": 1e-3, "output.every": 0.5}
        if not subject.has_host_age:
            given |= {"output.age_bands": 3, "numerics.age_step": 0.5}
        options = {key.partition(".")[2]: value for key, value in given.items()}
        if task in ("threshold", "sensitivity"):
            options["initial"] = given[f"initial.{subject.model().main_initial}"] = subject.seed()
        plain = subject.solve(task)
        found = subject.solve(task, subject.model(data={"beta": 4, "spare": 1}), **options)
        assert {key: len(notes_on(found, key)) for key in (*given, "data.spare")} == dict.fromkeys(
            (*given, "data.spare"), 1
        ), task
        assert [found.summary.get(key) for key in DIMENSIONS] == [plain.summary.get(key) for key in DIMENSIONS]


def test_a_period_that_no_rate_follows_gets_a_note(subject):
    assert notes_on(subject.solve("threshold", subject.model(period=1)), "parameters.period")
    seasonal = subject.model("beta*(1 + 0.5*sin(2*pi*t))", period=1)
    assert not notes_on(subject.solve("threshold", seasonal), "period")


def test_without_a_mesh_the_keys_of_steps_and_fields_get_a_note(subject):
    if subject.has_host_age:
        return
    for task in (fe.threshold, fe.sensitivity, fe.profile):
        found = task(subject.model(), dt=0.1, every=1, age_grid=True, estimate_error=True)
        assert all(notes_on(found, key) for key in ("numerics.dt", "every", "age_grid"))
        assert notes_on(found, "estimate_error") or "step_error" in found.summary
    assert notes_on(fe.profile(subject.model(), patch()), "mesh")
    assert notes_on(fe.threshold(subject.model(), scheme="kim"), "numerics.scheme")


@pytest.mark.parametrize("kind", ["compartments", "compartments with age"])
def test_a_pulse_after_the_end_gets_a_note(kind):
    pulses = [{"flow": "S -> R", "share": 0.5, "time": [0.5, 1, 3]}, {"flow": "I -> R", "share": 0.5, "phase": 1.5}]
    run = SUBJECTS[kind].solve("evolve", SUBJECTS[kind].model(pulses=pulses, period=2))
    assert [text.partition(", after end_time")[0] for text in notes_on(run, "pulses")] == [
        "parameters.pulses.S -> R comes at t = 3",
        "parameters.pulses.I -> R comes at t = 1.5",
    ]


def test_a_term_that_no_reaction_uses_gets_a_note():
    subject, spread = SUBJECTS["reaction-diffusion"], {"near": {"of": "u", "kernel": "exp(-r^2)"}}
    found = fe.threshold(subject.model(terms={"new": "beta*u", "spare": "u"}, nonlocal_terms=spread))
    assert [text.split()[0] for text in notes_on(found, "")] == [
        "parameters.terms.spare",
        "parameters.nonlocal_terms.near",
    ]


def test_an_angle_that_was_typed_to_six_digits_has_its_period(subject):
    typed, exact = (
        subject.solve("threshold", subject.model(f"4 + cos({angle}*t)", period=1), dt=0.1)
        for angle in ("6.28319", "2*pi")
    )
    assert typed.summary[threshold_of(typed)] == pytest.approx(exact.summary[threshold_of(exact)], rel=1e-5)
    assert not any("repeat" in note for note in typed.warnings)


@pytest.mark.parametrize("rate", ["4 - 3*(t > 5)", "4 + cos(6.28*t)", "4 + (t < 0.3)", "4 + (40 < t < 40 + 1/365)"])
def test_a_rate_without_the_period_is_refused(subject, rate):
    with pytest.raises(fe.InputError, match=f"{subject.rate_key}: does not repeat after period = 1"):
        subject.solve("threshold", subject.model(rate, period=1), dt=0.1)
