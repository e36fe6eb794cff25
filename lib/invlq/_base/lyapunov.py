"""Lyapunov equations, by the Bartels–Stewart algorithm on one shared Schur form."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg as la

from .linalg import EPS, Array, sym

_LEAF = 64  # size up to which LAPACK solves a triangular equation whole


class Loop(Protocol):
    """The map X ↦ A_clᵀX + X A_cl of one closed loop."""

    @property
    def worst_pole(self) -> complex: ...

    @property
    def is_stable(self) -> bool: ...

    def apply(self, X: Array) -> Array: ...

    def solve(self, W: Array) -> Array:
        """The X with apply(X) + W = 0."""


class Lyapunov:
    """The map X ↦ AᵀX + XA. All solves share one Schur form of the balanced A."""

    def __init__(self, A: Array) -> None:
        self.A = A

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array]:
        balanced, (scale, _) = la.matrix_balance(self.A, permute=False, separate=True)
        T, U = la.schur(balanced)
        return T, scale[:, None] * U, U / scale[:, None]

    @cached_property
    def worst_pole(self) -> complex:
        T = self._schur[0]
        k = int(np.argmax(np.diag(T)))
        block = slice(max(k - 1, 0) if T[k, max(k - 1, 0)] else k, k + 2)
        poles = np.linalg.eigvals(T[block, block])
        pole = poles[np.argmax(poles.real)]
        return complex(pole.real, abs(pole.imag))

    @property
    def is_stable(self) -> bool:
        # A pole within rounding of the axis makes the equation singular.
        return self.worst_pole.real < -4 * EPS * float(np.abs(self._schur[0]).max())

    def apply(self, X: Array) -> Array:
        product = X @ self.A
        return product + product.T

    def solve(self, W: Array) -> Array:
        """The X with AᵀX + XA + W = 0."""
        T, V, V_inverse_T = self._schur
        return -sym(V_inverse_T @ _triangular_lyapunov(T, V.T @ W @ V) @ V_inverse_T.T)

    def solve_adjoint(self, W: Array) -> Array:
        """The Y with AY + YAᵀ + W = 0."""
        T, V, V_inverse_T = self._schur
        Y, scale, _ = la.lapack.dtrsyl(T, T, -V_inverse_T.T @ W @ V_inverse_T, tranb="T")
        return sym(V @ Y @ V.T) / scale


def _triangular_lyapunov(T: Array, W: Array) -> Array:
    """Solve TᵀX + XT = W for a symmetric W, computing each off-diagonal block once."""
    if len(T) <= _LEAF:
        return _triangular_sylvester(T, T, W)
    k = _middle(T)
    first = sym(_triangular_lyapunov(T[:k, :k], W[:k, :k]))
    corner = _triangular_sylvester(T[:k, :k], T[k:, k:], W[:k, k:] - first @ T[:k, k:])
    last = _triangular_lyapunov(T[k:, k:], W[k:, k:] - 2 * sym(T[:k, k:].T @ corner))
    return np.block([[first, corner], [corner.T, last]])


def _middle(T: Array) -> int:
    """Where to halve a Schur form without cutting a 2×2 block."""
    k = len(T) // 2
    return k + bool(T[k, k - 1])


def _triangular_sylvester(S: Array, T: Array, W: Array) -> Array:
    """Solve SᵀX + XT = W for Schur forms S and T.

    LAPACK's routine works entry by entry; halving large problems moves most of the work into matrix products.
    """
    if max(W.shape) <= _LEAF:
        X, scale, _ = la.lapack.dtrsyl(S, T, W, trana="T")
        return X / scale
    if len(S) < len(T):
        return _triangular_sylvester(T, S, W.T).T
    k = _middle(S)
    top = _triangular_sylvester(S[:k, :k], T, W[:k])
    return np.vstack([top, _triangular_sylvester(S[k:, k:], T, W[k:] - S[:k, k:].T @ top)])
