"""Make Q_i positive semidefinite in O(n³), by a Riccati equation in the free part of X_i."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.convex import minimize
from .._base.errors import ConvergenceError, NoSolutionError, require
from .._base.linalg import Array, InputSpace, negative_share, norm, sym
from .._base.lyapunov import Lyapunov
from .._game.certificate import improved_gain
from .._game.model import input_cost
from .._game.riccati import solve_riccati
from .return_difference import FrequencyResponse

_NEGATIVE_SHARE = 1e-8
_REMEDY = "Drop psd=True for an indefinite Q, add cross_term=True, or get the nearest fit with fit_costs."


def semidefinite_costs(
    loop: Lyapunov, B: Array, F: Sequence[Array], R_i: list[Array], i: int, may_change_R: bool, notes: list[str]
) -> tuple[Array, list[Array], Array]:
    """Player i's Q ⪰ 0, row of R, and X. Fallbacks are added to ``notes``."""
    found = _riccati_costs(loop, B, F, R_i, i, slack=0.0)
    if found is not None:
        return found
    response = FrequencyResponse(loop, B, F, i)
    ratio, omega = response.peak(R_i)
    has_cross_weights = any(R_ij.any() for j, R_ij in enumerate(R_i) if j != i)
    if ratio > 1 + 1e-7:
        if not may_change_R or B.shape[1] == 1 or has_cross_weights:
            scope = " with these weights R" if B.shape[1] > 1 or has_cross_weights else ""
            raise NoSolutionError(
                f"No positive semidefinite Q exists for player {i + 1}{scope}. Kalman's inequality needs a return "
                f"difference of at least 1 at all frequencies, but it is {ratio**-0.5:.4g} at ω = {omega:.4g}. "
                + _REMEDY
            )
        R_i = _search_own_weight(response, B, F[i], R_i, i)
        notes.append(f"Player {i + 1}: R_ii was searched with CVXPY, since the first choice allows no semidefinite Q.")
    for slack in (0.0, *np.geomspace(1e-16, 1e-7, 10)):
        found = _riccati_costs(loop, B, F, R_i, i, slack)
        if found is not None:
            if slack:
                notes.append(f"Player {i + 1}: the Riccati equation is singular and was regularized by {slack:.0e}.")
            return found
    raise ConvergenceError(
        f"No positive semidefinite Q was found for player {i + 1}, though Kalman's inequality seems to hold. "
        "Rescale the states to similar sizes, or use fit_costs(structure='full')."
    )


def _riccati_costs(
    loop: Lyapunov, B: Array, F: Sequence[Array], R_i: list[Array], i: int, slack: float
) -> tuple[Array, list[Array], Array] | None:
    inputs = InputSpace(B)
    X0, effort = inputs.least_norm(R_i[i] @ F[i]), input_cost(F, R_i)
    Q0 = -loop.apply(X0) - effort
    size = norm(Q0) + norm(effort) or 1.0
    N, basis = inputs.complement, np.hstack([inputs.complement, inputs.range])
    dynamics = N.T @ loop.A @ basis
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            Y = _feasible_point(dynamics, sym(basis.T @ Q0 @ basis) / size + slack * np.eye(len(Q0)), not slack)
    except (la.LinAlgError, ValueError):
        return None
    X = X0 - size * sym(N @ Y @ N.T)
    Q = -loop.apply(X) - effort
    # Rounding leaves slightly negative eigenvalues. Remove them if the equilibrium survives it.
    eigenvalues, vectors = np.linalg.eigh(Q)
    clipped = sym(vectors * np.maximum(eigenvalues, 0) @ vectors.T)
    for candidate in (clipped, Q) if negative_share(Q) <= _NEGATIVE_SHARE else (clipped,):
        X = loop.solve(candidate + effort)
        if norm(improved_gain(B, R_i[i], X) - F[i]) <= 2e-7 * norm(F[i]):
            return candidate, R_i, X
    return None


def _feasible_point(dynamics: Array, M: Array, deflate: bool) -> Array:
    """A Y with M + [[aᵀY + Ya, Yb], [bᵀY, 0]] ⪰ 0, where dynamics = [a, b].

    A null direction v of M's corner forces Y b v = −s v. That fixes part of Y and leaves a smaller problem
    of the same form, in which the states that b v reaches act as inputs.
    """
    k = len(dynamics)
    a, b, q, s, r = dynamics[:, :k], dynamics[:, k:], M[:k, :k], M[:k, k:], M[k:, k:]
    if not k:
        return q
    if not b.size:
        return Lyapunov(a).solve(q)
    eigenvalues, vectors = np.linalg.eigh(r)
    null = eigenvalues <= (1e-12 * max(norm(M), 1.0) if deflate else 0.0)
    if not null.any():
        return solve_riccati(a, b, sym(q), sym(r), s)
    if not deflate:
        raise la.LinAlgError("the corner is not positive definite")
    forced = InputSpace(b @ vectors[:, null], scale=norm(dynamics) or 1.0)
    Y = forced.least_norm(-(s @ vectors[:, null]).T)
    shift = np.vstack([Y @ dynamics, np.zeros((len(r), len(M)))])
    N = forced.complement
    basis = la.block_diag(np.hstack([N, forced.range]), vectors[:, ~null])
    return Y + N @ _feasible_point(N.T @ dynamics @ basis, sym(basis.T @ (M + 2 * shift) @ basis), deflate) @ N.T


def _search_own_weight(response: FrequencyResponse, B: Array, F: Array, R_i: list[Array], i: int) -> list[Array]:
    """Find R ≻ 0 with R F B symmetric and R ⪰ S*RS on a growing set of frequencies."""
    cp = require("cvxpy", "sdp", "Searching R_ii for a semidefinite Q")
    basis = _admissible_weights(B, F)
    weights, margin = cp.Variable(len(basis)), cp.Variable()

    def combine(matrices: Sequence[Array]) -> Any:
        size = len(matrices[0])
        return cp.reshape(np.reshape(matrices, (len(basis), -1)).T @ weights, (size, size), order="C")

    def inequality(omega: float) -> Any:
        S = response.sensitivity(omega)
        gaps = [(E - S.conj().T @ E @ S) / (norm(np.eye(len(S)) - S) ** 2 or 1.0) for E in basis]
        real_forms = [sym(np.block([[G.real, -G.imag], [G.imag, G.real]])) for G in gaps]
        return combine(real_forms) >> margin * np.eye(2 * len(S))

    R = combine(basis)
    frequencies = [*response.grid[::10], response.peak(R_i)[1]]
    constraints = [R >> R_i[i], R << 1e6 * R_i[i], margin <= 1e-2, *map(inequality, frequencies)]
    for _ in range(30):
        minimize(1e-9 * cp.trace(R) - margin, constraints)
        weight = sym(np.tensordot(weights.value, basis, 1))
        row = [weight / weight[0, 0] if j == i else R_ij for j, R_ij in enumerate(R_i)]
        ratio, omega = response.peak(row)
        if ratio <= 1 + 1e-7:
            break
        if margin.value < -1e-5:
            raise NoSolutionError(
                f"No positive semidefinite Q exists for player {i + 1}: every R_ii that makes R K C B symmetric, up to "
                f"a condition number of 1e6, breaks Kalman's inequality. The best found has a return difference of "
                f"{ratio**-0.5:.4g} at ω = {omega:.4g}, and at least 1 is needed. {_REMEDY}"
            )
        constraints.append(inequality(omega))
    return row


def _admissible_weights(B: Array, F: Array) -> list[Array]:
    """A basis of the symmetric R for which BᵀX = R F has a symmetric solution."""
    inputs, m = InputSpace(B), len(F)
    units = np.array([sym(np.outer(np.eye(m)[a], np.eye(m)[b])) for a, b in zip(*np.triu_indices(m))])
    misses = np.array([(B.T @ inputs.least_norm(E @ F) - E @ F).ravel() for E in units])
    _, singular, Vt = np.linalg.svd(misses.T / norm(F))
    return list(np.tensordot(Vt[min(np.sum(singular > 1e-9), len(units) - 1) :], units, 1))
