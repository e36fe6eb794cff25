"""The linear algebra that every solver shares."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
_LEAF = 64  # size up to which LAPACK solves a triangular equation whole


def sym(M: Array) -> Array:
    return 0.5 * (M + M.T)


def norm(M: Array) -> float:
    """Frobenius norm."""
    return float(np.sqrt(np.sum(np.abs(M) ** 2)))


def column_norms(M: Array) -> Array:
    """Norms to divide the columns by: 1 for a zero column."""
    norms = np.linalg.norm(M, axis=0)
    return np.where(norms > 0, norms, 1.0)


def triangular_factor(M: Array) -> Array:
    """The R of M = QR."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def right_inverse(C: Array) -> Array:
    """C⁺ for independent rows, unaffected by their units."""
    scale = column_norms(C.T)
    return np.linalg.pinv(C / scale[:, None]) / scale


def negative_share(Q: Array) -> float:
    """The most negative eigenvalue over the largest in magnitude: 0 when Q ⪰ 0."""
    eigenvalues = np.linalg.eigvalsh(Q)
    return float(-eigenvalues[0] / np.abs(eigenvalues).max()) if eigenvalues[0] < 0 else 0.0


def is_positive_definite(M: Array) -> bool:
    diagonal = np.diag(M)
    if not np.all(diagonal > 0):
        return False
    return bool(np.linalg.eigvalsh(M / np.sqrt(np.outer(diagonal, diagonal)))[0] > len(M) * EPS)


class InputSpace:
    """The range of B, and the symmetric solutions of BᵀX = G.

    Columns count as dependent below 1e-12 of their own size, or of ``scale`` when that is given.
    """

    def __init__(self, B: Array, scale: float | None = None) -> None:
        units = column_norms(B) if scale is None else np.full(B.shape[1], scale)
        U, singular, Vt = np.linalg.svd(B / units, full_matrices=B.shape[1] > B.shape[0])
        rank = int(np.sum(singular > 1e-12))
        self.range = U[:, :rank]
        self.idle_inputs = Vt[rank:].T / units[:, None]
        self._coordinates = Vt[:rank] / singular[:rank, None] / units

    @cached_property
    def complement(self) -> Array:
        """An orthonormal basis N of the null space of Bᵀ."""
        return np.linalg.qr(self.range, mode="complete")[0][:, self.range.shape[1] :]

    def least_norm(self, G: Array) -> Array:
        """The smallest symmetric X with BᵀX = G, or a near miss when there is none."""
        U, Y = self.range, self._coordinates @ G
        half = U @ (Y - sym(Y @ U) @ U.T / 2)
        return half + half.T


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
