"""The Riccati equation aᵀY + Ya + q − (Yb + s) r⁻¹ (Yb + s)ᵀ = 0, solved to a small residual."""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, norm, sym
from .._base.lyapunov import Lyapunov
from .certificate import improved_gain


def solve_riccati(a: Array, b: Array, q: Array, r: Array, s: Array) -> Array:
    """Raises LinAlgError if there is no stabilizing solution.

    The Hamiltonian's Schur form is several times faster than SciPy's extended pencil, which takes over when that
    leaves a residual.
    """
    with suppress(la.LinAlgError):
        Y, residual = _polished(_hamiltonian_solution(a, b, q, r, s), a, b, q, r, s)
        if residual <= 1e-12 * norm(q):
            return Y
    return _polished(la.solve_continuous_are(a, b, q, r, s=s), a, b, q, r, s)[0]


def _hamiltonian_solution(a: Array, b: Array, q: Array, r: Array, s: Array) -> Array:
    n, direct = len(a), np.linalg.solve(r, s.T)
    drift, weight, reach = a - b @ direct, q - s @ direct, b @ np.linalg.solve(r, b.T)
    scale = np.sqrt((norm(weight) or 1.0) / (norm(reach) or 1.0))
    _, U, stable = la.schur(np.block([[drift, -scale * reach], [-weight / scale, -drift.T]]), sort="lhp")
    if stable != n:
        raise la.LinAlgError("the Hamiltonian has imaginary eigenvalues")
    return scale * sym(np.linalg.solve(U[:n, :n].T, U[n:, :n].T))


def _polished(Y: Array, a: Array, b: Array, q: Array, r: Array, s: Array) -> tuple[Array, float]:
    """Y after Newton steps, for as long as they help, and the norm of its residual."""
    best, least = Y, np.inf
    for _ in range(6):
        gain = improved_gain(b, r, Y, s)
        residual = sym(2 * Y @ a + q - gain.T @ r @ gain)
        if not norm(residual) < least / 2:
            break
        best, least = Y, norm(residual)
        if least <= 1e-14 * norm(q):
            break
        Y = Y + Lyapunov(a - b @ gain).solve(residual)
    return best, least
