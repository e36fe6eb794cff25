"""Convex problems: least squares with bounds, and the one place that runs CVXPY."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import nnls

from .errors import ConvergenceError, ignoring, require
from .linalg import Array

_RCOND = 1e-13  # the columns come scaled, so a singular value below this is rounding


def minimize(objective: Any, constraints: list[Any]) -> None:
    """Solve in place. An inaccurate answer is let through, because callers certify it."""
    cp = require("cvxpy", "sdp", "This semidefinite problem")
    problem = cp.Problem(cp.Minimize(objective), constraints)
    # Clarabel is the more accurate, but now and then gives up on the edge of the semidefinite set.
    for solver, options in (("CLARABEL", {}), ("SCS", {"eps": 1e-9, "max_iters": 20000})):
        with suppress(cp.SolverError), ignoring("Solution may be inaccurate"):
            problem.solve(solver=solver, **options)
        if problem.status in ("optimal", "optimal_inaccurate"):
            return
    raise ConvergenceError(
        f"Neither Clarabel nor SCS solved the semidefinite problem (status: {problem.status}). "
        "Try a structure with fewer weights."
    )


def bounded_least_squares(M: Array, target: Array, lower: Array) -> Array:
    """Minimize ‖Mθ − target‖ with θ ≥ lower, where a bound may be −inf."""
    theta = np.linalg.lstsq(M, target, rcond=_RCOND)[0]
    if np.all(theta >= lower):
        return theta
    # Project out what the unbounded entries can fit.
    bounded = np.isfinite(lower)
    spanned = la.orth(M[:, ~bounded], rcond=_RCOND)
    columns, rest = (N - spanned @ (spanned.T @ N) for N in (M[:, bounded], target - M[:, bounded] @ lower[bounded]))
    # Lawson and Hanson's method gives the bounded entries, and plain least squares the others.
    theta[bounded] = lower[bounded] + nnls(columns, rest, maxiter=100 * len(theta))[0]
    theta[~bounded] = np.linalg.lstsq(M[:, ~bounded], target - M[:, bounded] @ theta[bounded], rcond=_RCOND)[0]
    return theta
