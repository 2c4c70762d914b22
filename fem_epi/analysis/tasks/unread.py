"""Notes on whatever was given and is not read by this task of this model."""

import re

from fem_epi.core.solution import Solution
from fem_epi.engines.interface import Scheme
from fem_epi.solvers.options import Need

# The keys that are read only for some needs.
READ_FOR = {
    "numerics.end_time": Need.RUN,
    "numerics.extinction": Need.RUN,
    "numerics.cycles": Need.PERIODIC_STATE,
    "numerics.method": Need.STATE,
    "numerics.stability": Need.STATE,
    "wave.speed": Need.WAVE,
}
# The keys that a scheme reads only if it lists them among its `options`.
SPECIAL = ("method", "age_step", "cycles", "stability", "extinction", "age_bands", "local_r0")
# The key of a rate of movement, without its compartment.
MOVEMENT = re.compile(r"parameters\.(populations\.\w+\.)?(\w+_)?(diffusion|drift|jumps)\b")


def unread(task: str, scheme: Scheme, solution: Solution) -> list[str]:
    job, model = scheme.job, scheme.model
    keys = [
        f"{section.section}.{name}"
        for section in (job.numerics, job.output, job.wave)
        for name in section.given
        # To turn something off is to ask for nothing.
        if getattr(section, name) and not _is_read(scheme, solution, section.section, name)
    ]
    if not job.is_run:
        keys += [f"initial.{name}" for name in job.initial if name not in scheme.initial_ahead]
    if Need.WAVE in job.needs and scheme.space and not model.dispersal_kernels():
        keys.append("mesh")
    follows_time = any(rate.depends_on("t") for rate in model.coefficients()) or model.first_pulses()
    if getattr(model, "period", None) and not follows_time and not job.needs & Need.STATE:
        keys.append("parameters.period")
    if model._counts and not job.needs & (Need.RUN | Need.STATE):
        keys.append("parameters.counts")
    notes = [f"{key} has no effect on {task} of {model.name}" for key in keys]
    if scheme.space and scheme.space.is_one_place:
        rates = [each for each in model.coefficients() if each.constant != 0]
        moving = dict.fromkeys(found[0] for each in rates if (found := MOVEMENT.match(each.key)))
        notes += [f"without a mesh this is one well-mixed place, so {key} has no effect" for key in moving]
    if "accuracy" in job.numerics.given and all(rule.key in job.numerics.given for rule in scheme.step_rules()):
        notes.append("numerics.accuracy has no effect, since no step is left to be chosen")
    if job.is_run:
        notes += [
            f"{key} comes at t = {time:g}, after end_time = {job.numerics.end_time:g}, so it has no effect"
            for key, time in model.first_pulses()
            if time > job.numerics.end_time * (1 + 1e-9)
        ]
    return notes


def _is_read(scheme: Scheme, solution: Solution, section: str, name: str) -> bool:
    job, figures = scheme.job, solution.figures
    if not job.needs & READ_FOR.get(f"{section}.{name}", job.needs) or name in {*SPECIAL} - {*scheme.options}:
        return False
    has_fields = scheme.space is not None and not scheme.space.is_one_place and Need.WAVE not in job.needs
    match name:
        case "dt":
            # Where an `age_step` takes its place, the scheme says so itself.
            return bool(scheme.step_rules())
        case "scheme":
            return bool(job.numerics.scheme == scheme.name)
        case "estimate_error":
            return "step_error" in figures
        case "max_sweeps":
            return bool(job.needs & Need.STATE) or (not job.is_run and name in scheme.options)
        case "every":
            has_phases = (
                bool(getattr(scheme.model, "period", None)) and "dt" in figures and Need.STEADY_STATE not in job.needs
            )
            return has_fields and (job.is_run or (has_phases and name in scheme.options))
        case "regions":
            return scheme.space is not None and Need.WAVE not in job.needs
        case "local_r0":
            return has_fields
        case "age_bands":
            groups = (scheme.model, *getattr(scheme.model, "populations", {}).values())
            has_age = any(getattr(each, "max_age", None) for each in groups)
            return has_age and (has_fields or bool(job.output.regions and job.output.regions.ages))
        case "age_grid":
            return has_fields and ("age_bands" in scheme.options or "cohorts" in solution.state)
    return True
