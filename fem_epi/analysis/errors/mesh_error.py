"""How far a solution is from its limit as the mesh is refined."""

import math
from contextlib import suppress
from itertools import pairwise

from fem_epi.analysis.errors.auxiliary_runs import AuxiliaryRuns, Failed, Steps
from fem_epi.analysis.errors.extrapolation import extrapolate
from fem_epi.analysis.errors.figures import Values
from fem_epi.core.errors import InputError
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.interface import Scheme
from fem_epi.mesh.building.refinement import coarsen, finer_with_other_nodes
from fem_epi.mesh.mesh import Mesh, origin_of
from fem_epi.operators.resolution import narrow_features
from fem_epi.operators.space import Space
from fem_epi.operators.transport.drift import order_in_space
from fem_epi.solvers.options import Need

# With a jump between the nodes, a mesh of up to so many is compared with a finer one. A larger one gets a margin.
FEW_NODES, MARGIN = 1500, 1.5
# By dimension. Below so many nodes, coarser meshes are too rough to follow Richardson's rule, so a finer one is tried.
COARSE_NODES = {1: 20, 2: 600}


def mesh_errors(
    scheme: Scheme, auxiliary: AuxiliaryRuns, space: Space, steps: Steps, finer: dict[float, Values]
) -> Values | None:
    """None unless we made the mesh, and so can make others.

    `space` is that of the auxiliary runs, and `finer` has the run's figures by its mesh size if it was on a finer one.
    """
    if _stays_even(scheme):
        return dict.fromkeys(auxiliary.figures(steps), 0.0)
    is_coarse = not finer and is_coarse_mesh(space.mesh)
    coarser = coarser_space(space)
    if coarser is None and not finer and not is_coarse:
        return None
    runs = finer | {space.mesh.size: auxiliary.figures(steps)}
    size, has_jumps = min(runs), _has_jumps(scheme, [each for each in (scheme.space, space, coarser) if each])
    if is_coarse or (has_jumps and not finer and space.nodes <= FEW_NODES):
        try:
            mesh = finer_with_other_nodes(space.mesh)
            runs[mesh.size] = auxiliary.figures(steps, space.on(mesh))
            if coarser is None and is_coarse_mesh(mesh):
                mesh = finer_with_other_nodes(mesh)
                runs[mesh.size] = auxiliary.figures(steps, space.on(mesh))
        except (Failed, InputError) as error:
            if coarser is None and len(runs) < 2:
                raise Failed(str(error)) from error
    try:
        while coarser:
            runs[coarser.mesh.size] = auxiliary.figures(steps, coarser)
            coarser = coarser_space(coarser) if len(runs) < 3 else None
    except Failed:
        if len(runs) < 2:
            raise
    order = mesh_order(scheme)
    if not has_jumps:
        return _largest_errors(runs, size, order) if is_coarse or order < 2 else extrapolate(runs).errors
    # A belt that point values would miss acts at the nearest node, which is an error of order 1.
    is_narrow = bool(narrow_features((scheme.space or space)._pointwise, scheme.model.coefficients()))
    return _largest_errors(runs, size, 1 if is_narrow else order)


def mesh_order(scheme: Scheme) -> float:
    """It is below 2 where the mesh smears a drift."""
    assert scheme.space is not None
    end = scheme.job.end_time or getattr(scheme.model, "period", None)
    return order_in_space(scheme.space, scheme.model._all_movements, t=end or 0.0)


def is_coarse_mesh(mesh: Mesh) -> bool:
    """Whether we made it, and its error takes a finer one to tell."""
    return len(mesh.points) < COARSE_NODES[mesh.dimension] and origin_of(mesh) is not None


def _stays_even(scheme: Scheme) -> bool:
    """Whether all nodes of a closed interval have the same values, whatever their number.

    A state's stability is left out, since an uneven disturbance may be the slowest to decay.
    """
    space, model = scheme.space, scheme.model
    if space is None or space.mesh.dimension > 1 or not space.closed or space.barriers:
        return False
    if scheme.job.needs & Need.STATE or model.dispersal_kernels() or any(each.drifts for each in model._all_movements):
        return False
    # A start that is no rate, such as an array, cannot be told to be even.
    if not all(isinstance(each, str | int | float) for each in scheme.job.initial.values()):
        return False
    return origin_of(space.mesh) is not None and not any(rate.depends_on("x") for rate in _rates_and_start(scheme))


def _rates_and_start(scheme: Scheme) -> list[Coefficient]:
    rates = list(scheme.model.coefficients())
    for given in scheme.job.initial.values() if scheme.job.is_run else ():
        for each in given if isinstance(given, list | tuple) else [given]:
            # Not all of them are rates, and those that should be were checked by the run.
            with suppress(InputError):
                rates.append(Coefficient(each, "initial", "ax", scheme.model.data))
    return rates


def _has_jumps(scheme: Scheme, spaces: list[Space]) -> bool:
    """Whether a barrier, or a jump in a rate or in the start, passes through a node's cell in any of the spaces."""
    rates = _rates_and_start(scheme)
    return any(
        space.sites.moved_cells or any(rate.switches and rate.switches.pieces(space.sites) for rate in rates)
        for space in spaces
    )


def _largest_errors(runs: dict[float, Values], size: float, order: float) -> Values:
    """The largest that Richardson's rule gives for that size, from any two meshes that are next in size.

    The error's factor depends on where a jump, a peak or a headland lies among the nodes, so two meshes may agree by
    chance. The sign is that from the finest two.
    """
    errors, margin = {}, 1.0 if min(runs) < size else MARGIN
    for name in runs[size]:
        pairs = pairwise((each, runs[each][name]) for each in sorted(runs) if name in runs[each])
        if found := [(b - a) * size**order / (coarse**order - fine**order) for (fine, a), (coarse, b) in pairs]:
            errors[name] = math.copysign(margin * max(map(abs, found)), found[0])
    return errors


def coarser_space(space: Space) -> Space | None:
    try:
        mesh = coarsen(space.mesh)
        return None if mesh is None else space.on(mesh)
    except InputError as error:
        raise Failed(str(error)) from error
