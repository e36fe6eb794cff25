"""Algebraic Riccati equations, for the cost xᵀQx + uᵀRu + 2 xᵀSu, whose weights may be indefinite.

The structure-preserving doubling algorithm needs only matrix products, and is several times faster than a Schur
method. SciPy's solver takes over whenever doubling fails or leaves a residual.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from .linalg import Array, norm, sym
from .lyapunov import Lyapunov

_MOST_DOUBLINGS = 40  # a horizon of 1e12 steps; a slower mode is marginal to rounding
_FORGOTTEN = 1e-8  # a doubling adds about the square of this to the solution
_DIVERGED = 1e30  # well before the products of a doubling overflow
_ACCURATE = 1e-10  # relative residual
_MOST_POLISHING_STEPS = 6  # they spare ill-conditioned games SciPy's solver, which is ten times slower


def continuous_riccati(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array]:
    """The stabilizing X of AᵀX + XA + Q = FᵀRF, and its gain F = R⁻¹(BᵀX + Sᵀ). Raises LinAlgError if there is none."""

    def polished(X: Array) -> tuple[Array, Array, float]:
        """Kleinman's Newton steps, for as long as they help. Also gives the relative residual."""
        best = X, B.T, np.inf
        for _ in range(_MOST_POLISHING_STEPS):
            F = np.linalg.solve(R, B.T @ X + S.T)
            effort = F.T @ R @ F
            residual = sym(2 * X @ A + Q - effort)
            error = norm(residual) / (max(norm(Q), norm(effort)) or 1.0)
            if not error < best[2] / 2:
                break
            best = X, F, error
            if error <= _ACCURATE:
                break
            X = X + Lyapunov(A - B @ F).solve(residual)
        return best

    with suppress(la.LinAlgError):
        X, F, error = polished(_doubling(*_cayley(*_without_cross_term(A, B, Q, R, S))))
        if error <= _ACCURATE:
            return X, F
    return polished(_by_scipy(la.solve_continuous_are, A, B, Q, R, S))[:2]


def discrete_riccati(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array]:
    """The stabilizing X of AᵀXA − X + Q = FᵀHF with H = R + BᵀXB, and its gain F = H⁻¹(BᵀXA + Sᵀ)."""

    def gain(X: Array) -> Array:
        return np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + S.T)

    with suppress(la.LinAlgError):
        X = _doubling(*_without_cross_term(A, B, Q, R, S))
        F = gain(X)
        if norm(A.T @ X @ (A - B @ F) - S @ F - X + Q) <= _ACCURATE * norm(X):
            return X, F
    X = _by_scipy(la.solve_discrete_are, A, B, Q, R, S)
    return X, gain(X)


def _by_scipy(solver: Callable[..., Array], A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    try:
        with np.errstate(all="ignore"):  # callers check the answer
            return solver(A, B, sym(Q), sym(R), s=S)
    except ValueError as error:
        raise la.LinAlgError(str(error)) from error


def _without_cross_term(A: Array, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array, Array]:
    """A, G = BR⁻¹Bᵀ and Q after the change of input that removes S."""
    direct = np.linalg.solve(R, S.T)
    return A - B @ direct, B @ np.linalg.solve(R, B.T), Q - S @ direct


def _cayley(A: Array, G: Array, Q: Array) -> tuple[Array, Array, Array]:
    """The discrete-time equation with the same solution.

    Doubling is fastest with a shift at the geometric mean of the closed loop's poles, which the Hamiltonian's
    determinant gives. The factor keeps it off A's own pole in the scalar case.
    """
    identity = np.eye(len(A))
    shift = 1.1 * np.exp(np.linalg.slogdet(np.block([[A, G], [Q, -A.T]]))[1] / (2 * len(A))) or 1.0
    inverse = np.linalg.inv(A - shift * identity)
    reach = inverse @ G
    W = 2 * shift * np.linalg.inv(A.T - shift * identity + Q @ reach)
    return identity + W.T, sym(reach @ W), sym(W @ Q @ inverse)


def _doubling(A: Array, G: Array, X: Array) -> Array:
    """Solve X = Q + AᵀX(I + GX)⁻¹A from X = Q. Each step doubles the horizon, until the last state is forgotten."""
    identity = np.eye(len(A))
    for _ in range(_MOST_DOUBLINGS):
        inverse = np.linalg.inv(identity + G @ X)
        ahead = inverse @ A
        A, G, X = A @ ahead, G + A @ (inverse @ G) @ A.T, X + A.T @ (X @ ahead)
        if norm(A) < _FORGOTTEN:
            return sym(X)
        if not norm(A) < _DIVERGED:
            break
    raise la.LinAlgError("doubling found no stabilizing solution")
