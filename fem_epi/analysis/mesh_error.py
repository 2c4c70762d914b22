"""How far a solution is from its limit as the mesh is refined."""

from fem_epi.analysis.companions import Companions, Failed, Steps
from fem_epi.analysis.extrapolation import extrapolate
from fem_epi.analysis.figures import Values
from fem_epi.analysis.step_sizes import FARTHEST_RATIO
from fem_epi.core.errors import InputError
from fem_epi.fem.space import Space
from fem_epi.mesh.refinement import coarsen


def mesh_errors(companions: Companions, space: Space, steps: Steps, finer: dict[float, Values]) -> Values | None:
    """None unless we made the mesh, and so can make coarser ones.

    `space` is the companions' own, and `finer` has the run's figures by its mesh size if it was on a finer one.
    Otherwise the meshes are compared at a longer step, which is cheaper and has much the same error in space.
    """
    for key in () if finer else list(steps)[:1]:
        known = companions.along(key, steps)
        longer = [step for step in known if steps[key] < step < FARTHEST_RATIO * steps[key]]
        steps = {**steps, key: min(longer, default=max(known, default=steps[key]))}
    coarser = coarser_space(space)
    if coarser is None and not finer:
        return None
    runs = finer | {space.mesh.size: companions.figures(steps)}
    try:
        while coarser:
            runs[coarser.mesh.size] = companions.figures(steps, coarser)
            coarser = coarser_space(coarser) if len(runs) < 3 else None
    except Failed:
        if len(runs) < 2:
            raise
    return extrapolate(runs).errors


def coarser_space(space: Space) -> Space | None:
    try:
        mesh = coarsen(space.mesh)
        return None if mesh is None else space.on(mesh)
    except InputError as error:
        raise Failed(str(error)) from error
