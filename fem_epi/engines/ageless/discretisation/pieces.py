"""A system on some nodes of a mesh that exchange nothing with the others: its movement and its nonlocal terms."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.formulas import reactions_of
from fem_epi.kernels.compiler import workspace
from fem_epi.kernels.rational_step import GAMMA, rational_step
from fem_epi.kernels.substitution import panelled
from fem_epi.mesh.mesh import components
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.coupling.convolution import Convolution
from fem_epi.operators.space import Space
from fem_epi.operators.transport.diffusion import ACCURACY
from fem_epi.operators.transport.heat import Heat
from fem_epi.operators.transport.movement import density_at_nodes, movement
from fem_epi.operators.transport.operator import Factoriser, Operator

# It moves each column of a (nodes, lanes) block, in place.
Move = Callable[[Array], None]


class Landscape:
    """What all pieces share. A species that does not diffuse has no operator, and no boundary condition."""

    def __init__(self, system: ReactionDiffusion, space: Space) -> None:
        self.system, self.space, self.reactions = system, space, reactions_of(system)
        self.density = density_at_nodes(space, system.density)
        given = None if system.density is None else self.density
        self.operators = [None if each.constant == 0 else movement(space, each, given) for each in system.diffusions]
        self.free = np.array([(self.density > 0) & ~(space.fixed & (each is not None)) for each in self.operators])

    def whole(self) -> "Piece":
        return Piece(self, np.arange(self.space.nodes))

    def pieces(self) -> list["Piece"]:
        """The largest first. A kernel joins them all, and nodes that stand alone make one piece between them."""
        if self.system.convolutions:
            return [self.whole()]
        labels = joined([each.stiffness for each in self.operators if each is not None], self.space.nodes)
        labels = np.where(np.bincount(labels)[labels] > 1, labels, labels.max() + 1)
        nodes = np.flatnonzero(self.density > 0)
        nodes = nodes[np.argsort(labels[nodes], kind="stable")]
        groups = np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1)
        groups.sort(key=lambda each: -self.space.mass[each].sum())
        return [Piece(self, each) for each in groups if self.free[:, each].any()]


def joined(matrices: Sequence[sparse.csr_array], nodes: int) -> Array:
    """A label for each node, the same for those that any of the matrices couple."""
    links = [np.array(each.nonzero()) for each in matrices]
    return components(nodes, *np.hstack([np.empty((2, 0), int), *links]))


class Piece:
    """States are (species, nodes), and 0 where they are not `free`.

    Movement is self-adjoint in the inner product with `weights`, so an adjoint state moves as a state does.
    """

    def __init__(self, landscape: Landscape, nodes: Array) -> None:
        self.landscape, self.nodes = landscape, nodes
        self.system, self.reactions, space = landscape.system, landscape.reactions, landscape.space
        self.sites = space.sites if len(nodes) == space.nodes else space.sites.take(nodes)
        self.mass, self.density, self.free = space.mass[nodes], landscape.density[nodes], landscape.free[:, nodes]
        self.weights = ratio(self.mass, self.density)
        self.convolutions = {
            field: Convolution(kernel, space.mesh)
            for field, (_, kernel) in enumerate(self.system.convolutions.values(), len(self.free))
        }

    @cached_property
    def ahead(self) -> Array:
        return self.system.state_ahead(self.sites) * self.free

    def fields(self, state: Array) -> Array:
        """The state with its nonlocal terms."""
        convolved = [each(state[self.reactions.sources[field]]) for field, each in self.convolutions.items()]
        return np.vstack([state, *convolved]) if convolved else state

    def adjoint_convolution(self, field: int, values: Array) -> Array:
        """The adjoint of that nonlocal term."""
        return ratio(self.convolutions[field].transposed(self.weights * values), self.weights)

    @cached_property
    def preconditioners(self) -> dict[int, sparse.csr_array]:
        """For each nonlocal term, a sparse matrix whose inverse approximates it on smooth densities.

        That is `1 − (variance/2) Δ`, with its diagonal set so that both lose the same beyond the boundary.
        """
        space, matrices = self.landscape.space, {}
        for (field, convolution), (_, kernel) in zip(
            self.convolutions.items(), self.system.convolutions.values(), strict=True
        ):
            laplacian = sparse.diags_array(kernel.variance(space.mesh.dimension) / 2 / space.mass) @ space.stiffness()
            kept = convolution(np.ones(space.nodes)) + 1e-12
            matrices[field] = sparse.csr_array(laplacian + sparse.diags_array((1 - laplacian @ kept) / kept))
        return matrices

    def pulse_share(self, number: int, time: float) -> Array:
        return self.system.pulses[number].share(self.sites, t=time)[:, 0]

    def pulse_ends(self, number: int) -> tuple[int, int | None]:
        """The species that it takes from, and the one that it gives to."""
        pulse, names = self.system.pulses[number], self.system.species
        return names.index(pulse.source), None if pulse.target is None else names.index(pulse.target)

    @cached_property
    def generators(self) -> list[sparse.csr_array]:
        """For each species, the matrix of `div(k ρ grad(u/ρ))`."""
        matrices = []
        for operator, free in zip(self.landscape.operators, self.free, strict=True):
            stiffness = sparse.csr_array((len(free),) * 2) if operator is None else operator.on(self.nodes).stiffness
            matrix = (
                sparse.diags_array(-1.0 * free / self.mass) @ stiffness @ sparse.diags_array(ratio(free, self.density))
            )
            matrices.append(sparse.csr_array(matrix))
        return matrices

    def move(self, species: int, span: float, horizon: float | None) -> Move | None:
        """A step of that species. Without a `horizon` it is cheaper, and for linear problems: it may change a sign."""
        operator, free = self.landscape.operators[species], np.flatnonzero(self.free[species])
        if operator is None or not len(free):
            return None
        inner = operator.on(self.nodes[free])
        step = _rational_step(inner, span) if horizon is None else Heat(inner, span, horizon, ACCURACY, one_column=True)
        if len(free) == len(self.nodes) and self.system.density is None:
            return step
        density = self.density[free, None]

        def move(block: Array) -> None:
            shares = block[free] / density
            step(shares)
            block[free] = shares * density

        return move


def _rational_step(operator: Operator, span: float) -> Move:
    """Two solves, however fine the mesh."""
    factoriser, mass, step = Factoriser(operator), operator.mass, GAMMA * span
    solver = factoriser.factor(mass + step * operator.stiffness.diagonal(), step * factoriser.couplings)
    factor, order = panelled(solver)
    step_with = partial(rational_step[1], factor, order.astype(np.uint32), mass[order])
    return lambda block: step_with(block, workspace(len(mass)))
