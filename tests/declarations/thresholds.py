"""The reproduction number and the growth rate of a trace of infection, as eigenvalues."""

from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from .equations import Unsettled


def _rightmost(apply, size, tolerance=1e-12):
    """The eigenvalue of greatest real part."""
    if size <= 30:
        return max(np.linalg.eigvals([apply(column) for column in np.eye(size)]), key=np.real)
    start = apply(np.ones(size))
    if not start.any():
        return 0.0
    operator = LinearOperator((size, size), apply, dtype=float)
    # With a season and a fast infection, many eigenvalues lie close to the leading one.
    for vectors in (24, min(100, size)):
        with suppress(ArpackError):
            return eigs(operator, 1, which="LR", v0=start, ncv=vectors, tol=tolerance, maxiter=25)[0][0]
    raise Unsettled("Arnoldi's method did not converge")


def _real(value, scale):
    if abs(np.imag(value)) > 1e-8 * scale:
        raise Unsettled("the leading eigenvalue is not real")
    return float(np.real(value))


def reproduction_number(equations, state, compartments=None):
    """The spectral radius of the next-generation operator at `state`, for these infected compartments or for all."""
    model = equations.model
    kept = equations.positions(compartments or model.infected)
    new = equations.jacobian(state, model.counted, transport=False).within(kept)
    others = [flow for flow in model.flows if flow not in model.counted]
    stay = equations.jacobian(state, others).within(kept).resolvent(0)
    return _real(_rightmost(lambda infected: stay(new @ infected), len(kept)), 1)


def growth_rate(equations, state, r0, compartments):
    """By shifts that close in on the principal eigenvalue from its right, where it is the nearest one."""
    model = equations.model
    kept = equations.positions(compartments)
    jacobian = equations.jacobian(state, model.flows).within(kept)
    shift = model.fastest * (2 * max(r0 - 1, 0) + 0.1)
    for _ in range(0 if len(kept) <= 30 else 2):
        shift -= 0.85 * np.real(1 / _rightmost(jacobian.resolvent(shift), len(kept), 1e-2))
    rate = _real(shift - 1 / _rightmost(jacobian.resolvent(shift), len(kept)), model.fastest)
    if rate * (r0 - 1) < 0:
        raise Unsettled("the growth rate and r0 disagree")
    return rate
