"""How BᵀX answers each weight that a structure allows. X is linear in the running weight, so these span every cost."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, column_norms, norm, sym
from .._base.lyapunov import Lyapunov

_FEWEST_MODAL_STATES = 24  # below this the adjoint equations are as fast
_MODAL_ENTRIES_PER_STATE = 4  # of the weights; with many more, the modes take O(n⁴) too
_MOST_MODAL_ERROR = 1e-7  # it becomes the gain error of an exact fit, so it must be well below the tolerance


class Pattern(NamedTuple):
    """Weights on the signals z = T x. Each row of the sparse ``rows`` is one symmetric weight on z, flattened."""

    T: Array
    rows: Any


def responses(loop: Lyapunov, B: Array, patterns: Sequence[Pattern], exact: bool) -> tuple[list[Array], float]:
    """For each pattern, BᵀX with shape (weights, m, n), where X = loop.solve(TᵀWT) for each of its weights W.

    Unless ``exact``, they may come from eigenvectors, which is faster. Their relative error is then given too.
    """
    n = len(B)
    entries = (len(np.unique(pattern.rows.indices)) for pattern in patterns)
    modes_are_faster = n >= _FEWEST_MODAL_STATES and sum(entries) <= _MODAL_ENTRIES_PER_STATE * n
    if modes_are_faster and not exact:
        with suppress(la.LinAlgError), np.errstate(all="ignore"):
            found = _by_modes(loop, B, patterns)
            if (error := _error(loop, B, patterns, found)) <= _MOST_MODAL_ERROR:
                return found, error
    return _by_adjoint(loop, B, patterns), 0.0


def _by_adjoint(loop: Lyapunov, B: Array, patterns: Sequence[Pattern]) -> list[Array]:
    """The responses from the Schur form, in O(n⁴).

    Entry (a, b) of BᵀX is ⟨Y, TᵀWT⟩, where Y solves the adjoint equation for B_a e_bᵀ.
    """
    n, m = B.shape
    found = [np.zeros((pattern.rows.shape[0], m, n)) for pattern in patterns]
    for a, b in np.ndindex(m, n):
        Y = loop.solve_adjoint(sym(np.outer(B[:, a], np.arange(n) == b)))
        for (T, rows), result in zip(patterns, found):
            result[:, a, b] = rows @ (T @ Y @ T.T).ravel()
    return found


def _by_modes(loop: Lyapunov, B: Array, patterns: Sequence[Pattern]) -> list[Array]:
    """The responses from eigenvectors, in O(n³) for about n entries.

    With A = VΛV⁻¹, Z = TV and the Cauchy matrix 𝒞 of the poles, the weight with a single 1 in row r and column c has

        bᵀX = ((Z_r ∘ V⁻¹b) 𝒞 ∘ Z_c) V⁻¹.
    """
    poles, V = np.linalg.eig(loop.A)
    V_inverse = np.linalg.inv(V)
    cauchy = loop.modal_kernel(poles)
    found = []
    for T, rows in patterns:
        used = np.unique(rows.indices)
        r, c = np.divmod(used, len(T))
        Z = T @ V
        single = [((Z[r] * b @ cauchy * Z[c]) @ V_inverse).real for b in (V_inverse @ B).T]
        found.append(np.stack([rows[:, used] @ of_input for of_input in single], axis=1))
    return found


def _error(loop: Lyapunov, B: Array, patterns: Sequence[Pattern], found: Sequence[Array]) -> float:
    """The relative error of the responses that were found, for a random mixture of the weights, by the Schur form."""
    rng = np.random.default_rng(0)
    W = np.zeros_like(loop.A)
    mixed = np.zeros_like(B.T)
    for (T, rows), result in zip(patterns, found):
        shares = rng.normal(size=len(result)) / column_norms(result.reshape(len(result), -1).T)
        W += T.T @ (rows.T @ shares).reshape(len(T), len(T)) @ T
        mixed += np.tensordot(shares, result, 1)
    return norm(B.T @ loop.solve(W) - mixed) / (norm(mixed) or 1.0)
