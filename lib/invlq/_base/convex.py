"""The one place that runs CVXPY."""

import warnings
from typing import Any

from .errors import ConvergenceError, require


def minimize(objective: Any, constraints: list[Any]) -> None:
    """Solve in place. An inaccurate answer is let through, because callers certify it."""
    cp = require("cvxpy", "sdp", "This semidefinite problem")
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for solver, options in (("CLARABEL", {}), ("SCS", {"eps": 1e-9, "max_iters": 20000})):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=solver, **options)
        except cp.SolverError:
            continue
        if problem.status in ("optimal", "optimal_inaccurate"):
            return
    raise ConvergenceError(
        f"Neither Clarabel nor SCS solved the semidefinite problem (status: {problem.status}). "
        "Rescale the states and inputs to similar sizes."
    )
