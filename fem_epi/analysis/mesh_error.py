"""How far a solution is from its limit as the mesh is refined."""

from collections.abc import Sequence
from contextlib import suppress

from fem_epi.analysis.companions import Companions, Failed, Steps
from fem_epi.analysis.extrapolation import extrapolate
from fem_epi.analysis.figures import Values
from fem_epi.analysis.step_sizes import FARTHEST_RATIO
from fem_epi.core.errors import InputError
from fem_epi.fem.space import Space
from fem_epi.mesh.refinement import coarsen


def mesh_errors(companions: Companions, space: Space, steps: Steps, keys: Sequence[str]) -> Values | None:
    """None unless we made the mesh, and so can make coarser ones. They are solved with a longer step, which is
    cheaper and has much the same error in space.
    """
    for key in keys[:1]:
        known = companions.along(key, steps)
        longer = [step for step in known if steps[key] < step < FARTHEST_RATIO * steps[key]]
        steps = {**steps, key: min(longer, default=max(known, default=steps[key]))}
    coarser = _coarser(space)
    if coarser is None:
        return None
    runs = {space.mesh.size: companions.figures(steps), coarser.mesh.size: companions.figures(steps, coarser)}
    with suppress(Failed):
        if coarsest := _coarser(coarser):
            runs[coarsest.mesh.size] = companions.figures(steps, coarsest)
    return extrapolate(runs).errors


def _coarser(space: Space) -> Space | None:
    try:
        mesh = coarsen(space.mesh)
        return None if mesh is None else space.on(mesh)
    except InputError as error:
        raise Failed(str(error)) from error
