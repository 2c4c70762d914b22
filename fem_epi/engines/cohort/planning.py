"""Which grid a job needs, the steps that it may have, and what it will cost."""

import math
from functools import cached_property

from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.engines.cohort.discretisation.equations import births, disease_free_births, disease_free_flows, flows
from fem_epi.engines.cohort.discretisation.grid import GAP, AgeGrid, CohortGrid, SteadyGrid, stretch
from fem_epi.engines.cohort.discretisation.implicit import KEPT_BYTES
from fem_epi.engines.cohort.discretisation.place import Place, has_even_shares, uneven_rates
from fem_epi.engines.cohort.discretisation.sums import greatest_rank
from fem_epi.engines.cohort.rate_scales import RateScales
from fem_epi.engines.interface import StepRule
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.space import Space
from fem_epi.operators.timeline.periods import require_season
from fem_epi.solvers.options import Job, Need, divides, spelled_step

# The fewest steps in a life and in a period, from which a search for the steps starts.
IN_A_LIFE, IN_A_PERIOD, MOST_STEPS_AT_FIRST = 20, 8, 128
# A life this many times as long as the shortest stay is worth an `age_step` apart from `dt`.
LONG_LIFE = 40
# The first of the runs from which a seasonal figure is extrapolated may take a step of so many stays.
STAYS_IN_A_STEP = 10
# The most periods that a cycle may need in order to hold a whole number of age steps.
LONGEST_CYCLE = 24
# The state from which a run starts is held for a whole cycle. Beyond so many cells it takes longer steps, which
# costs it little, since the fast flows are those of the disease.
MOST_CELLS = 1e7
# Without a season, so many steps in an age step leave that state an error far below that of the age step itself.
LONGEST_STEADY_STRIDE = 32
# A ripple that is this many times below the accuracy need not be resolved.
RIPPLE_MARGIN = 10
# Of a sum's matrices while they are made, and of its totals in a search.
SUM_COPIES, KEPT_TOTALS = 8, 30


class CohortPlan:
    """A job is solved `in_time`, on cohorts, if it is a run or has a season; otherwise on a steady grid."""

    def __init__(self, model: FlowSystem, space: Space | None, job: Job) -> None:
        assert model.max_age
        self.model, self.space, self.job, self.max_age = model, space, job, model.max_age
        self.rates = RateScales(model, space.sites if space else None, job.end_time)
        self.seasonal = [each.key for each in self.rates.timed]
        self.seasonal += [each.share.key.removesuffix(".share") for each in model.instants if each.moment == "phase"]
        self.in_time = job.is_run or bool(self.seasonal)
        self.wants_stability = job.numerics.stability and bool(job.needs & Need.STATE)

    def check(self) -> None:
        model, job = self.model, self.job
        if Need.WAVE in job.needs:
            raise InputError(
                'has no wave profile for hosts with age; leave it out, or use task = "evolve"', "parameters.max_age"
            )
        if not job.is_run:
            require_season(self.seasonal, model.period, Need.STEADY_STATE in job.needs)
        if self.space is None and (uneven := [each.key for each in model.coefficients() if each.depends_on("x")]):
            raise InputError(f"is missing, though {uneven[0]} varies in space; give one", "mesh")
        if not job.is_run and model.period and not self.job.is_auxiliary:
            self.rates.require_period(model.period)

    def notes(self) -> list[str]:
        model, numerics, notes = self.model, self.job.numerics, []
        if not self.job.is_run and any(each.moment == "time" for each in model.instants):
            notes.append("a pulse with a time happens only in evolve, so it is left out here")
        if numerics.dt and numerics.age_step and not (self.in_time or self.wants_stability):
            notes.append("nothing follows time, so only age_step is used, and dt is not")
        if numerics.cycles > 1 and not self.in_time:
            notes.append("nothing follows time, so the state is steady and cycles has no effect")
        if numerics.dt and numerics.dt > 2 * self.rates.briefest_burst:
            notes.append(
                f"transmission has a burst that lasts about {self.rates.briefest_burst:.2g}, and what it does within "
                "one step is missing from the stated error; use a dt as short as the burst, or leave dt out"
            )
        return notes

    @cached_property
    def place(self) -> Place:
        if self.space is None:
            density = self.model.density.constant if self.model.density else 1.0
            return Place.well_mixed(self.model.density_scale(None) * (density or 0.0))
        return Place.on(self.model, self.space)

    @cached_property
    def is_even(self) -> bool:
        """Whether one well-mixed place can stand for the mesh. Maps of sensitivity need the mesh itself."""
        model = self.model
        if self.space is None or self.job.needs & (Need.RUN | Need.GRADIENT) or uneven_rates(model):
            return False
        return has_even_shares(model, self.place, flows(model), births(model))

    @cached_property
    def starts_even(self) -> bool:
        """As `is_even`, for the disease-free state from which a run starts."""
        return has_even_shares(self.model, self.place, disease_free_flows(self.model), disease_free_births(self.model))

    def step_rules(self) -> list[StepRule]:
        model, numerics, period = self.model, self.job.numerics, self.model.period
        ages, life = [*self.rates.cuts, *self.rates.jumps.ages.jumps], self.max_age / IN_A_LIFE
        if not (self.in_time or self.wants_stability):
            # Its intervals end at the jumps whatever the step.
            return [StepRule("dt" if numerics.dt and not numerics.age_step else "age_step", [self.max_age], life, ages)]
        spans = [self.max_age, *([period] if period and self.seasonal else [])]
        moments = [each.at for each in model.instants if each.moment != "age" and each.at]
        # A run cuts a step at each jump, and a cohort at each age of one, so its steps need not fall on them.
        is_run = self.job.is_run
        breaks = self.rates.jumps.times if is_run else self.rates.jumps.phases
        times, (briefest, ripple) = [*moments, *([] if is_run else breaks.jumps[:64])], self.rates.narrow_hazard
        # The search halves this step at least once.
        resolving = 2 * max(briefest, numerics.accuracy / (RIPPLE_MARGIN * ripple)) if ripple else math.inf
        life = min(life, self.rates.jumps.ages.longest_step, resolving)
        season = (period or math.inf) / IN_A_PERIOD if self.seasonal else math.inf
        # The flows are right at any step, so a stay of hours need not set the first step of a long run.
        stay = max(1 / self.rates.fastest, (numerics.end_time or 0) / MOST_STEPS_AT_FIRST * is_run)
        longest = min(life, season, breaks.longest_step, self.rates.briefest_burst)
        shortest = min(longest, stay)
        # The series of a run and the maps of a gradient are not extrapolated, and a multiplier needs shorter steps.
        extrapolates = self.seasonal and not (self.job.needs & (Need.RUN | Need.GRADIENT) or self.wants_stability)
        roughest = min(longest, STAYS_IN_A_STEP * stay) if extrapolates else None
        if numerics.age_step or (not numerics.dt and self.max_age > LONG_LIFE * shortest):
            # A cohort of a whole period or more is compared with those of several periods.
            given = numerics.age_step
            by_age = [each for each in spans if not given or (divides(given, each) and each > 1.5 * given)] or spans
            edges = [*self.rates.breeding_season, *([] if is_run else ages)]
            return [
                StepRule("dt", spans, shortest, times, roughest=roughest),
                StepRule("age_step", by_age, min(life, *spans), edges, briefest, ripple, min(life, *spans)),
            ]
        return [StepRule("dt", spans, shortest, [*times, *ages], briefest, ripple, roughest)]

    def grid(self, in_time: bool | None = None) -> AgeGrid:
        spans = "max_age and period" if self.seasonal and self.model.period else "max_age"
        cure = f"use a longer age_step or dt, or a larger size, and check the unit of {spans}"
        require_memory(self.memory(), "this run", cure, f"numerics.{self._age_key}")
        if not (self.in_time if in_time is None else in_time):
            return SteadyGrid(self.max_age, self._cohorts, self.rates.cuts, self.rates.jumps.ages, self.rates.layers)
        return CohortGrid(self.max_age, self._cohorts, *self._stride_and_phases, self.rates.cuts)

    def start_grid(self, grid: CohortGrid) -> CohortGrid:
        """For the disease-free state, from which a run on that grid starts."""
        stride, phases = self._start_stride_and_phases
        if stride == grid.stride:
            return grid
        return CohortGrid(self.max_age, self._cohorts, stride, phases, self.rates.cuts)

    def memory(self) -> float:
        return self._state_bytes() + self._sum_bytes()

    def _sum_bytes(self) -> float:
        """A weight in both ages has a total for each bin of age, and matrices between those and the cells."""
        ranks = [greatest_rank(each, self.max_age, self._slots) for each in self.model.integrals.values()]
        phases = self._stride_and_phases[1] if self.in_time or self.wants_stability else 1
        nodes = (1 if self.is_even else len(self.place)) * (1 if self.job.is_run else phases)
        return 8.0 * sum(rank * (SUM_COPIES * (self._slots * phases + rank) + KEPT_TOTALS * nodes) for rank in ranks)

    def _state_bytes(self) -> float:
        model, nodes = self.model, len(self.place)
        slots, arrays = self._slots, len(model.compartments)
        state, solved = 8.0 * slots * nodes, 1 if self.is_even else nodes
        if not (self.in_time or self.wants_stability):
            has_fill = self.space is not None and self.space.mesh.dimension == 2 and solved > 1
            kept = min(
                KEPT_BYTES, slots * len(model.infected) * 8.0 * solved * (4 * math.log(solved) if has_fill else 2)
            )
            return state * (2 * arrays + 6) + 8.0 * slots * solved * (2 * arrays + 4) + kept + 500.0 * slots
        stride, phases = self._stride_and_phases
        schedule = 1000.0 * slots * stride
        if self.job.is_run:
            disease_free, cells = arrays - len(model.infected), slots * self._start_stride_and_phases[1]
            start = cells * (8.0 * self._start_nodes * (3 * disease_free + 4) + 300)
            return max(start, state * (6 * arrays + 8)) + schedule
        cycle = 8.0 * phases * slots * solved * (3 * arrays + 4) * (2 if Need.GRADIENT in self.job.needs else 1)
        saved = 8.0 * slots * solved * (arrays + 3) * min(phases, 64)
        return cycle + schedule + saved + 70 * state * arrays * self.wants_stability

    @property
    def _age_key(self) -> str:
        return "age_step" if self.job.numerics.age_step else "dt"

    @cached_property
    def _cohorts(self) -> int:
        numerics = self.job.numerics
        if not numerics.age_step:
            return numerics.steps_in(self.max_age, "max_age", self.model.period if self.seasonal else None)
        if not divides(numerics.age_step, self.max_age):
            nearest = spelled_step(self.max_age, max(1, round(self.max_age / numerics.age_step)))
            raise InputError(
                f"does not divide max_age = {self.max_age:g}; the nearest that does is {nearest}", "numerics.age_step"
            )
        return round(self.max_age / numerics.age_step)

    @cached_property
    def _stride_and_phases(self) -> tuple[int, int]:
        numerics, period = self.job.numerics, self.model.period
        stride = numerics.steps_in(numerics.age_step, "age_step") if numerics.age_step else 1
        if not (period and self.seasonal):
            return stride, stride
        steps = numerics.steps_in(period, "period", numerics.age_step or self.max_age)
        phases = math.lcm(stride, steps * self.job.cycles)
        if phases > LONGEST_CYCLE * max(stride, steps * numerics.cycles):
            raise InputError(f"must divide the period of {period:g}, or be a multiple of it", "numerics.age_step")
        return stride, phases

    @property
    def _slots(self) -> int:
        if self.in_time or self.wants_stability:
            return self._cohorts + GAP * len(self.rates.cuts) + 2
        breaks = self.rates.jumps.ages
        return round(self._cohorts * stretch(self.max_age, breaks, self.rates.layers)) + len(breaks.jumps)

    @property
    def _start_nodes(self) -> int:
        return 1 if self.starts_even else len(self.place)

    @property
    def _start_stride_and_phases(self) -> tuple[int, int]:
        stride, phases = self._stride_and_phases
        lanes, dt = phases // stride, self.max_age / (self._cohorts * stride)
        unit = stride // math.gcd(stride, round((self.model.period or 0) / dt) if self.seasonal else 0)
        stride = stride if self.seasonal else min(stride, LONGEST_STEADY_STRIDE)
        stride = min(stride, max(1, int(MOST_CELLS / (lanes * self._slots * self._start_nodes * unit))) * unit)
        return stride, stride * lanes
