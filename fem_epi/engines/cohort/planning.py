"""Which grids a job needs, the steps that it may have, and what it will cost."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.engines.cohort.discretisation.blocks import Block, in_blocks
from fem_epi.engines.cohort.discretisation.cohorts import Jumps
from fem_epi.engines.cohort.discretisation.community import Community
from fem_epi.engines.cohort.discretisation.equations import births, disease_free_births, disease_free_flows, flows
from fem_epi.engines.cohort.discretisation.grid import GAP, AgeGrid, AgelessGrid, CohortGrid, SteadyGrid, stretch
from fem_epi.engines.cohort.discretisation.implicit import KEPT_BYTES
from fem_epi.engines.cohort.discretisation.place import Place, has_even_shares, uneven_rates
from fem_epi.engines.cohort.discretisation.sums import greatest_rank
from fem_epi.engines.cohort.rate_scales import RateScales
from fem_epi.engines.interface import StepRule
from fem_epi.models.compartments.system import FlowSystem, Pulse
from fem_epi.operators.space import Space
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.operators.timeline.periods import require_season
from fem_epi.solvers.options import Job, Need, divides, spelled_step

# The fewest steps in a life and in a period, from which a search for the steps starts.
IN_A_LIFE, IN_A_PERIOD, MOST_STEPS_AT_FIRST = 20, 8, 128
# Likewise in a clock, or in the life of another population.
IN_A_SHORT_LIFE = 2
# A life this many times as long as the shortest stay is worth an `age_step` apart from `dt`.
LONG_LIFE = 40
# The first of the runs from which a seasonal figure is extrapolated may take a step of so many stays.
STAYS_IN_A_STEP = 10
# Where another population is replaced much sooner, it takes this share of that time. All steps of those runs shrink
# together, so a longer one would end with a needlessly short `age_step`.
# With age the share is smaller, since its mean age at infection needs several cohorts within that time.
OF_A_TURNOVER, OF_A_TURNOVER_WITH_AGE = 0.7, 0.2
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
    """A job is solved `in_time`, on cohorts, if it is a run or has a season; otherwise on steady grids.

    `age_step` belongs to the `lead`: the population that lives longest, or failing that the longest clock. `max_age`
    and `rates` are the lead's, and `place` is the hosts'.
    """

    def __init__(self, system: FlowSystem, space: Space | None, job: Job) -> None:
        self.model = model = in_blocks(system, in_levels=not job.is_run)
        self.space, self.job, sites = space, job, space.sites if space else None
        self.lead = max(model.blocks, key=lambda each: (each.population.max_age or 0, each.max_age or 0))
        self._scales = {each: RateScales(system, each, sites, job.end_time) for each in model.blocks}
        self.rates, self.max_age = self._scales[self.lead], self._scales[self.lead].max_age
        self._others = [each for each in model.blocks if each.max_age and (each is not self.lead or each.clock)]
        self.seasonal = list(dict.fromkeys(rate.key for each in self._scales.values() for rate in each.timed))
        self.seasonal += [each.share.key.removesuffix(".share") for each in model.instants if each.moment == "phase"]
        self.in_time = job.is_run or bool(self.seasonal)
        self.wants_stability = job.numerics.stability and bool(job.needs & Need.STATE)

    def check(self) -> None:
        model, job = self.model, self.job
        if Need.WAVE in job.needs:
            if self.lead.clock:
                cure = 'give the stay a mean and a shape, or use task = "evolve"'
                raise InputError(f"has no wave profile with a fixed stay; {cure}", "parameters.flows")
            raise InputError(
                'has no wave profile for hosts with age; leave it out, or use task = "evolve"',
                f"{self.lead.population.key}.max_age",
            )
        # The residents of a run settle under its first rates, as its hosts do.
        has_period_checked = job.is_run or job.of_residents
        if not has_period_checked:
            require_season(self.seasonal, model.period, Need.STEADY_STATE in job.needs)
        if self.space is None and (uneven := [each.key for each in model.coefficients() if each.depends_on("x")]):
            raise InputError(f"is missing, though {uneven[0]} varies in space; give one", "mesh")
        if not has_period_checked and model.period and not self.job.is_auxiliary:
            for each in self._scales.values():
                each.require_period(model.period)
        for pulse in (
            (each for each in model.arrivals if isinstance(each, Pulse)) if self.in_time or self.wants_stability else ()
        ):
            home = model.home(pulse.source)
            if (
                home.has_default_births
                or home.pyramid
                or any(each.target in home.compartments for each in model.arrivals)
            ):
                raise InputError(
                    f"leads out of the {home.name} at age 0, which in time is solved only where they have births of "
                    "their own and nobody else joins them; give it a slightly later age",
                    pulse.share.key.removesuffix(".share"),
                )
        for lump in (each for each in model.lumps.values() if each.moment == "phase"):
            for pulse in model.instants:
                if (pulse.source, pulse.moment, pulse.at) == (lump.target, "phase", lump.at):
                    raise InputError(
                        f"takes from {model.declared(pulse.source)} at the very phase at which {lump.name} fills it, "
                        "which is not solved across a fixed stay or between populations; give it a later phase",
                        pulse.share.key.removesuffix(".share"),
                    )

    def notes(self) -> list[str]:
        model, numerics, notes = self.model, self.job.numerics, []
        if not self.job.is_run and any(each.moment == "time" for each in model.instants):
            notes.append("a pulse with a time happens only in evolve, so it is left out here")
        if numerics.dt and numerics.age_step and not (self.in_time or self.wants_stability):
            notes.append("nothing follows time, so only age_step is used, and dt is not")
        if numerics.age_step and self._age_key == "dt":
            notes.append("nobody has an age, and the time since entry takes the step dt, so age_step is not used")
        if numerics.cycles > 1 and not self.in_time:
            notes.append("nothing follows time, so the state is steady and cycles has no effect")
        if numerics.dt and numerics.dt > 2 * self._briefest_burst:
            notes.append(
                f"transmission has a burst that lasts about {self._briefest_burst:.2g}, and what it does within "
                "one step is missing from the stated error; use a dt as short as the burst, or leave dt out"
            )
        return notes

    @cached_property
    def places(self) -> dict[str, Place]:
        """By population."""
        found = {}
        for name, each in self.model.populations.items():
            density = each.density_scale(None) * ((each.density.constant or 0.0) if each.density else 1.0)
            found[name] = Place.on(each, self.space) if self.space else Place.well_mixed(density)
        return found

    @property
    def place(self) -> Place:
        return self.places[self.model.hosts.name]

    @property
    def well_mixed(self) -> dict[str, Place]:
        """One place for each population, at its greatest density."""
        return {name: Place.well_mixed(each.density.max()) for name, each in self.places.items()}

    @cached_property
    def is_even(self) -> bool:
        """Whether one well-mixed place can stand for the mesh. Maps of sensitivity need the mesh itself."""
        model = self.model
        if self.space is None or self.job.needs & (Need.RUN | Need.GRADIENT) or uneven_rates(model):
            return False
        return self._has_one_density and has_even_shares(model, self.place, flows(model), births(model))

    @cached_property
    def starts_even(self) -> bool:
        """As `is_even`, for the disease-free state from which a run starts."""
        equations, born = disease_free_flows(self.model), disease_free_births(self.model)
        return self._has_one_density and has_even_shares(self.model, self.place, equations, born)

    @property
    def _has_one_density(self) -> bool:
        return len(self.places) == 1 or not any(np.ptp(each.density) for each in self.places.values())

    @cached_property
    def jumps(self) -> list[Jumps]:
        """For each block. All take the same steps in time, and so share the breaks in it."""
        own = [each.jumps for each in self._scales.values()]
        phases, times = (Breaks.joined([getattr(each, part) for each in own]) for part in ("phases", "times"))
        return own if len(own) == 1 else [Jumps(each.ages, phases, times) for each in own]

    @property
    def _briefest_burst(self) -> float:
        return min(each.briefest_burst for each in self._scales.values())

    def step_rules(self) -> list[StepRule]:
        model, numerics, period = self.model, self.job.numerics, self.model.period
        ages, life = [*self.rates.cuts, *self.rates.jumps.ages.jumps], self.max_age / IN_A_LIFE
        if not (self.in_time or self.wants_stability):
            key = "dt" if numerics.dt and not numerics.age_step else "age_step"
            is_off = self.lead.clock and not divides(getattr(numerics, key) or self.max_age, self.max_age)
            # Its intervals end at the jumps whatever the step.
            return [StepRule(key, [] if is_off else [self.max_age], life, ages)]
        spans = [*[self.max_age] * (not self.lead.clock), *([period] if period and self.seasonal else [])]
        moments = [each.at for each in model.instants if each.moment != "age" and each.at]
        # A run cuts a step at each jump, and a cohort at each age of one, so its steps need not fall on them.
        is_run = self.job.is_run
        breaks = self.jumps[0].times if is_run else self.jumps[0].phases
        times, (briefest, ripple) = [*moments, *([] if is_run else breaks.jumps[:64])], self.rates.narrow_hazard
        # The search halves this step at least once.
        resolving = 2 * max(briefest, numerics.accuracy / (RIPPLE_MARGIN * ripple)) if ripple else math.inf
        life = min(math.inf if self.lead.clock else life, self.rates.jumps.ages.longest_step, resolving)
        season = (period or math.inf) / IN_A_PERIOD if self.seasonal else math.inf
        # The flows are right at any step, so a stay of hours need not set the first step of a long run.
        others = {
            each: one.turnover for each, one in self._scales.items() if each.population is not self.lead.population
        }
        fastest = max([*others.values(), *(each.fastest for each in self._scales.values())])
        stay = max(1 / fastest, (numerics.end_time or 0) / MOST_STEPS_AT_FIRST * is_run)
        longest = min(life, season, breaks.longest_step, self._briefest_burst)
        for block, other in ((each, self._scales[each]) for each in self._others):
            longest = min(longest, other.max_age / IN_A_SHORT_LIFE, other.jumps.ages.longest_step)
            # A run errs much alike wherever a stay ends, unless hosts enter it all at once. So the error of a given
            # step needs no shorter one that falls on it.
            entered = {*self.job.initial, *(each.target for each in model.whole.instants if each.moment != "age")}
            is_smooth = is_run and numerics.dt and block.clock and block.compartments[0] not in entered
            times = [*times, *([] if is_smooth else [other.max_age]), *other.cuts]
        shortest = min(longest, stay)
        # The series of a run and the maps of a gradient are not extrapolated, and a multiplier needs shorter steps.
        extrapolates = self.seasonal and not (self.job.needs & (Need.RUN | Need.GRADIENT) or self.wants_stability)
        roughest = min(longest, STAYS_IN_A_STEP * stay) if extrapolates else None
        if not self.lead.clock and (numerics.age_step or (not numerics.dt and self.max_age > LONG_LIFE * shortest)):
            # A cohort of a whole period or more is compared with those of several periods.
            given = numerics.age_step
            by_age = [each for each in spans if not given or (divides(given, each) and each > 1.5 * given)] or spans
            for block, turnover in others.items():
                share = OF_A_TURNOVER_WITH_AGE if block.population.max_age else OF_A_TURNOVER
                roughest = roughest and min(roughest, share / turnover)
            edges = [*self.rates.breeding_season, *([] if is_run else ages)]
            return [
                StepRule("dt", spans, shortest, times, roughest=roughest),
                StepRule("age_step", by_age, min(life, *spans), edges, briefest, ripple, min(life, *spans)),
            ]
        return [StepRule("dt", spans, shortest, [*times, *ages], briefest, ripple, roughest)]

    def community(self, places: Mapping[str, Place] | None = None, in_time: bool | None = None) -> Community:
        """By default on the mesh, and on the grids that the job needs."""
        spans = "max_age and period" if self.seasonal and self.model.period else "max_age"
        cure = f"use a longer age_step or dt, or a larger size, and check the unit of {spans}"
        require_memory(self.memory(), "this run", cure, f"numerics.{self._age_key}")
        if self.in_time if in_time is None else in_time:
            grids = [self._grid_in_time(each, *self._stride_and_phases) for each in self.model.blocks]
        else:
            grids = [self._steady_grid(each) for each in self.model.blocks]
        return Community(self.model, places or self.places, grids, self.jumps, self.job.numerics)

    def start_community(self, places: Mapping[str, Place]) -> Community:
        """For the disease-free state, from which a run starts. Each block that has hosts in it has the run's slots."""
        stride, phases = self._start_stride_and_phases
        grids = [
            AgelessGrid(self._dt(stride), phases)
            if stride != self._stride_and_phases[0] and each in self._others
            else self._grid_in_time(each, stride, phases)
            for each in self.model.blocks
        ]
        return Community(self.model, places, grids, self.jumps)

    def _steady_grid(self, block: Block) -> AgeGrid:
        """Each life has as many steps as the lead's."""
        if not block.max_age:
            return AgelessGrid()
        rates = self._scales[block]
        return SteadyGrid(block.max_age, self._steps, rates.cuts, rates.jumps.ages, rates.layers, bool(block.clock))

    def _grid_in_time(self, block: Block, stride: int, phases: int) -> AgeGrid:
        """The `stride` is the lead's."""
        if not block.max_age:
            return AgelessGrid(self._dt(stride), phases)
        cohorts, stride = self._cohorts_and_stride(block, stride)
        return CohortGrid(block.max_age, cohorts, stride, phases, self._scales[block].cuts)

    def _cohorts_and_stride(self, block: Block, stride: int) -> tuple[float, int]:
        """A population has at least as many cohorts as the lead, or one for each step, as a clock has."""
        if block not in self._others:
            return self._steps, stride
        assert block.max_age
        is_pulsed = any(each.target in block.names and each.source not in block.names for each in self.model.instants)
        most = 1 if block.clock or is_pulsed else max(1, int(stride * block.max_age / self.max_age))
        own = next(each for each in range(most, 0, -1) if stride % each == 0)
        return self._steps_in(block, own * self._dt(stride), "dt"), own

    def _steps_in(self, block: Block, step: float, key: str) -> float:
        assert block.max_age
        if block.max_age < step * (1 - 1e-9):
            life = f"the stay in {block.names[0]}" if block.clock else f"the life of the {block.population.name}"
            raise InputError(f"is longer than {life}; use {block.max_age:.6g} at most", f"numerics.{key}")
        return block.max_age / step

    def _dt(self, stride: int) -> float:
        if self.lead.clock:
            return self.job.numerics.required("dt", "give the time step")
        return self.max_age / (self._steps * stride)

    def memory(self) -> float:
        return sum(map(self._state_bytes, self.model.blocks)) + self._sum_bytes()

    def _sum_bytes(self) -> float:
        """A weight in both ages has a total for each bin of age, and matrices between those and the cells."""
        slots = self._slots(self.lead)
        ranks = [greatest_rank(each, self._shortest_life(name), slots) for name, each in self.model.integrals.items()]
        phases = self._stride_and_phases[1] if self.in_time or self.wants_stability else 1
        nodes = (1 if self.is_even else len(self.place)) * (1 if self.job.is_run else phases)
        return 8.0 * sum(rank * (SUM_COPIES * (slots * phases + rank) + KEPT_TOTALS * nodes) for rank in ranks)

    def _shortest_life(self, name: str) -> float:
        """Of those who read that sum or are summed, within which its weight is sure to be valid."""
        model = self.model
        blocks = [each for each in model.blocks if each in model.sources(name) or name in model.sums_read_by(each)]
        return min((each.max_age for each in blocks if each.max_age), default=1.0)

    def _state_bytes(self, block: Block) -> float:
        nodes, slots, arrays = len(self.place), self._slots(block), len(block.names)
        state, solved = 8.0 * slots * nodes, 1 if self.is_even else nodes
        infected = len(set(block.names) & set(self.model.infected))
        has_fill = self.space is not None and self.space.mesh.dimension == 2 and solved > 1
        factors = 8.0 * solved * (4 * math.log(solved) if has_fill else 2)
        # Compartments without age are factored together, as are the totals of the clocks among them.
        together = 0.0 if block.population.max_age else 3 * factors * arrays * len(block.population.compartments)
        if not (self.in_time or self.wants_stability):
            kept = min(KEPT_BYTES, slots * infected * factors) + together
            return state * (2 * arrays + 6) + 8.0 * slots * solved * (2 * arrays + 4) + kept + 500.0 * slots
        stride, phases = self._stride_and_phases
        schedule = 1000.0 * slots * (self._cohorts_and_stride(block, stride)[1] if block.max_age else phases)
        if self.job.is_run:
            cells = slots * self._start_stride_and_phases[1] * (arrays > infected)
            start = cells * (8.0 * self._start_nodes * (3 * (arrays - infected) + 4) + 300)
            return max(start, state * (6 * arrays + 8)) + schedule
        cycle = 8.0 * phases * slots * solved * (3 * arrays + 4) * (2 if Need.GRADIENT in self.job.needs else 1)
        saved = 8.0 * slots * solved * (arrays + 3) * min(phases, 64)
        return cycle + schedule + saved + together + 70 * state * arrays * self.wants_stability

    @property
    def _age_key(self) -> str:
        is_read = not (self.lead.clock and (self.in_time or self.wants_stability))
        return "age_step" if self.job.numerics.age_step and is_read else "dt"

    @cached_property
    def _steps(self) -> float:
        """Of age, in the lead's life. Only a clock may end within one."""
        numerics = self.job.numerics
        if self.lead.clock:
            return self._steps_in(self.lead, numerics.required(self._age_key, "give the step"), self._age_key)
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
        """The lead's."""
        numerics, period = self.job.numerics, self.model.period
        age_step = None if self.lead.clock else numerics.age_step
        stride = numerics.steps_in(age_step, "age_step") if age_step else 1
        if not (period and self.seasonal):
            return stride, stride
        steps = numerics.steps_in(period, "period", None if self.lead.clock else age_step or self.max_age)
        phases = math.lcm(stride, steps * self.job.cycles)
        if phases > LONGEST_CYCLE * max(stride, steps * numerics.cycles):
            raise InputError(f"must divide the period of {period:g}, or be a multiple of it", "numerics.age_step")
        return stride, phases

    def _slots(self, block: Block) -> int:
        if not block.max_age:
            return 1
        rates = self._scales[block]
        if self.in_time or self.wants_stability:
            cohorts = self._cohorts_and_stride(block, self._stride_and_phases[0])[0]
            return math.ceil(cohorts) + GAP * len(rates.cuts) + 2
        breaks = rates.jumps.ages
        return round(self._steps * stretch(block.max_age, breaks, rates.layers)) + len(breaks.jumps)

    @property
    def _start_nodes(self) -> int:
        return 1 if self.starts_even else len(self.place)

    @property
    def _start_stride_and_phases(self) -> tuple[int, int]:
        stride, phases = self._stride_and_phases
        if any(set(each.names) - set(self.model.infected) for each in self._others):
            return stride, phases
        lanes, dt = phases // stride, self._dt(stride)
        unit = stride // math.gcd(stride, round((self.model.period or 0) / dt) if self.seasonal else 0)
        stride = stride if self.seasonal else min(stride, LONGEST_STEADY_STRIDE)
        cells = lanes * self._slots(self.lead) * self._start_nodes * unit
        stride = min(stride, max(1, int(MOST_CELLS / cells)) * unit)
        return stride, stride * lanes
