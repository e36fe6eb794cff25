"""Units for the states in which a plant's numbers are of similar sizes, so that rounding does little harm."""

import numpy as np
import scipy.linalg as la

from .linalg import Array

_LEAST_RATE = 1e-2  # of the fastest state's, so that an integrator has a pull toward the user's unit too
_SETTLED = 1e-2  # change of a logarithm; Newton's method squares it in that last step
_MOST_STEPS = 60


def balanced_scale(links: Array) -> Array:
    """The units d, with x = d x̃, that shrink the links which are large and leave the faint ones alone.

    ``links[a, b]`` ≥ 0 is how strongly x_b drives x_a, and its diagonal holds each state's own rate r. Minimize

        Σ_{a≠b} (links[a, b] d_b / d_a)² + Σ_a r_a² (log d_a)².

    The first sum is Osborne's balancing. The second pulls toward the user's units, and wins wherever the links are
    weaker than the rates. So d is continuous in the links. Newton's method solves this convex problem in log d.
    """
    rates = np.maximum(links.diagonal(), _LEAST_RATE * (links.diagonal().max() or 1.0))
    between = links - np.diag(links.diagonal())
    logs = np.log(la.lapack.dgebal(between + np.diag(rates), scale=1)[3])  # LAPACK's, in powers of two, as a start
    logs -= np.average(logs, weights=rates**2)
    for _ in range(_MOST_STEPS):
        flows = rescaled(between, np.exp(logs)) ** 2
        inflow, outflow = flows.sum(axis=1), flows.sum(axis=0)
        gradient = outflow - inflow + rates**2 * logs
        hessian = np.diag(2 * (inflow + outflow) + rates**2) - 2 * (flows + flows.T)
        step = -np.linalg.solve(hessian, gradient)
        logs += step / max(np.ptp(step), 1.0)
        if np.abs(step).max() < _SETTLED:
            break
    return np.exp(logs)


def rescaled(A: Array, scale: Array) -> Array:
    """D⁻¹AD, for D = diag(scale)."""
    return A * scale / scale[:, None]
