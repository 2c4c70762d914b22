"""A system on some nodes of a mesh that exchange nothing with the others: its movement and its nonlocal terms."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.formulas import NonlocalTerms, reactions_of
from fem_epi.engines.ageless.discretisation.schedule import Timetable, samples_of
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.operators.transport.fluxes import joined
from fem_epi.operators.transport.movement import density_at_nodes
from fem_epi.operators.transport.transport import Propagator, Transport

# The times at which the rates of movement are remembered.
KEPT_TIMES = 20_000


class Landscape:
    """What all pieces share. Species that are declared to move alike have one transport.

    That of a movement which follows time is its mean over the period.
    """

    def __init__(self, system: ReactionDiffusion, space: Space) -> None:
        self.system, self.space, self.reactions = system, space, reactions_of(system)
        maps = {each: density_at_nodes(space, each) for each in dict.fromkeys(system.densities)}
        self.densities, self.has_one_density = np.array([maps[each] for each in system.densities]), len(maps) == 1
        # Any that is positive wherever somebody lives would serve for the inner product.
        shapes = [ratio(each, each.max()) for each in maps.values()]
        self.density = self.densities[0] if self.has_one_density else np.mean(shapes, axis=0)
        self.movements = [each.within(space) for each in system.movements]
        is_seasonal = system.period and any(each.depends_on("t") for each in self.movements)
        times = samples_of(Timetable(system, space.sites, system.period) if system.period and is_seasonal else None)
        kinds = list(zip(self.movements, system.densities, strict=True))
        distinct = {kind: kind[0].on(space, maps[kind[1]], during=times) for kind in dict.fromkeys(kinds)}
        self.transports = [distinct[kind] for kind in kinds]
        self.signature = lru_cache(KEPT_TIMES)(lambda movement, time: movement.signature(space, t=time))
        self.free = np.array([each.free for each in self.transports])

    def whole(self) -> "Piece":
        return Piece(self, np.arange(self.space.nodes))

    def pieces(self) -> list["Piece"]:
        """The largest first. A coupling or a jump joins them all, and nodes that stand alone make one piece."""
        if self.system.convolutions or any(each.leaps for each in self.transports):
            return [self.whole()]
        labels = joined([each.fluxes for each in dict.fromkeys(self.transports)])
        labels = np.where(np.bincount(labels)[labels] > 1, labels, labels.max() + 1)
        nodes = np.flatnonzero(self.density > 0)
        nodes = nodes[np.argsort(labels[nodes], kind="stable")]
        groups = np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1)
        groups.sort(key=lambda each: -self.space.mass[each].sum())
        return [Piece(self, each) for each in groups if self.free[:, each].any()]


class Piece:
    """States are (species, nodes), and 0 where they are not `free`.

    Adjoints are for the inner product with `weights`, in which diffusion is its own if all have one `density`.
    `densities` has that of each species.
    """

    def __init__(self, landscape: Landscape, nodes: Array) -> None:
        self.landscape, self.nodes = landscape, nodes
        self.system, self.reactions, space = landscape.system, landscape.reactions, landscape.space
        self.sites = space.sites if len(nodes) == space.nodes else space.sites.take(nodes)
        self.mass, self.density, self.free = space.mass[nodes], landscape.density[nodes], landscape.free[:, nodes]
        self.weights, self.densities = ratio(self.mass, self.density), landscape.densities[:, nodes]
        distinct = {each: each.on(nodes) for each in dict.fromkeys(landscape.transports)}
        self.transports = [distinct[each] for each in landscape.transports]
        reaches = [reach for _, reach in self.system.convolutions.values()]
        couplings = {reach: reach.on(space) for reach in dict.fromkeys(reaches)}
        self.convolutions = {field: couplings[reach] for field, reach in enumerate(reaches, len(self.free))}

    @cached_property
    def ahead(self) -> Array:
        return self.system.state_ahead(self.sites) * self.free

    @cached_property
    def can_be_infected(self) -> Array:
        """(populations, nodes)."""
        return np.array([self.free[rows].any(axis=0) for rows in self.reactions.infected_by_population])

    def adjoint_of(self, transport: Transport) -> Transport:
        return transport.adjoint if self.landscape.has_one_density else transport.adjoint.measured_by(self.density)

    def fields(self, state: Array, times: Array | float = 0.0, weights: Array | None = None) -> Array:
        """The state with its nonlocal terms: at a time, or with `weights` in the mean over several."""
        return self._nonlocal.added_to(state, times, weights)

    @cached_property
    def _nonlocal(self) -> NonlocalTerms:
        names, integrands = self.reactions.fields, self.reactions.integrands
        terms = {names[k]: (each, integrands[k]) for k, each in self.convolutions.items()}
        return NonlocalTerms(terms, self.system.species, self.sites)

    def adjoint_convolution(self, field: int, values: Array) -> Array:
        """The adjoint of that nonlocal term."""
        return self.convolutions[field].adjoint(values, self.weights)

    @cached_property
    def preconditioners(self) -> dict[int, sparse.csr_array]:
        """For each nonlocal term that has one, a sparse matrix whose inverse approximates it."""
        found = {field: each.approximate_inverse() for field, each in self.convolutions.items()}
        return {field: each for field, each in found.items() if each is not None}

    def pulse_share(self, number: int, time: float) -> Array:
        return self.system.pulses[number].share(self.sites, t=time)[:, 0]

    def pulse_ends(self, number: int) -> tuple[int, int | None]:
        """The species that it takes from, and the one that it gives to."""
        pulse, names = self.system.pulses[number], self.system.species
        return names.index(pulse.source), None if pulse.target is None else names.index(pulse.target)

    @cached_property
    def generators(self) -> list[sparse.csr_array]:
        """For each species, the matrix of its movement, which lacks the `arrivals` of those who jump."""
        return [each.generator() for each in self.transports]

    @cached_property
    def adjoint_generators(self) -> list[sparse.csr_array]:
        return [self.adjoint_of(each).generator() for each in self.transports]

    def moved(self, species: int, values: Array) -> Array:
        """The rate at which movement changes it."""
        return self.generators[species] @ values + self.transports[species].arrivals(values)

    def moves_in_time(self, species: Sequence[int]) -> bool:
        whole = self.landscape
        return not whole.space.is_one_place and any(whole.movements[k].depends_on("t") for k in species)

    def move(
        self, species: int, span: float, horizon: float | None, adjoint: bool = False, time: float = 0.0
    ) -> Propagator | None:
        """The propagator of that species with its rates at that time, or None if it stays where it is."""
        transport, whole = self.transports[species], self.landscape
        if self.moves_in_time([species]):
            density = whole.transports[species].density
            transport = whole.movements[species].on(whole.space, density, during=([time], [1.0])).on(self.nodes)
        if transport.is_still:
            return None
        return (self.adjoint_of(transport) if adjoint else transport).propagator(span, horizon, one_column=True)
