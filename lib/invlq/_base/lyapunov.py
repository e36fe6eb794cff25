"""Lyapunov equations, by the Bartels–Stewart algorithm on one shared Schur form."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg as la

from .linalg import EPS, Array, rescaled, sym

_LEAF = 40  # size up to which LAPACK solves a triangular equation whole
_ON_THE_BOUNDARY = 1e-13  # a pole this near, relative to the largest, makes the equation singular to rounding
NEAR_THE_BOUNDARY = 1e-7  # rounding moves a double pole, or one that a Riccati equation places, by about this much


class Loop(Protocol):
    """The map X ↦ A_clᵀX + X A_cl of one closed loop."""

    @property
    def is_stable(self) -> bool: ...

    def apply(self, X: Array) -> Array: ...

    def solve(self, W: Array) -> Array:
        """The X with apply(X) + W = 0."""


class Lyapunov:
    """The map X ↦ AᵀX + XA. All solves share one Schur form of A, taken in the units ``scale`` (None finds some)."""

    def __init__(self, A: Array, scale: Array | None = None) -> None:
        self.A = A
        self._scale = la.lapack.dgebal(A, scale=1)[3] if scale is None else scale

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """T and U with D⁻¹AD = U T Uᵀ."""
        return la.schur(rescaled(self.A, self._scale), check_finite=False)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        """T, V and Y, for which `solve` gives −Y Z Yᵀ, with TᵀZ + ZT = VᵀWV. Here V = DU and Y = V⁻ᵀ."""
        T, U = self.schur
        return T, self._scale[:, None] * U, U / self._scale[:, None]

    @cached_property
    def poles(self) -> Array:
        """Read off the Schur form, whose blocks [[a, b], [c, a]] hold the pairs a ± j√(−bc)."""
        T = self.schur[0]
        beat = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
        return T.diagonal() + 1j * (np.append(beat, 0.0) - np.append(0.0, beat))

    @cached_property
    def rates(self) -> Array:
        """Each pole as the s for which its mode moves like exp(s t)."""
        return self.poles

    @property
    def margin(self) -> float:
        """The rate at which the slowest mode decays."""
        return float(-self.rates.real.max())

    @property
    def worst_pole(self) -> complex:
        pole = self.poles[np.argmax(self.rates.real)]
        return complex(pole.real, abs(pole.imag))

    @property
    def size(self) -> float:
        return float(np.abs(self.schur[0]).max())

    @property
    def is_stable(self) -> bool:
        return self.margin > _ON_THE_BOUNDARY * self.size

    @property
    def on_the_boundary(self) -> Array:
        """For each pole, whether it is not stable, and is unstable by no more than rounding."""
        growth = self.rates.real / (self.size or 1.0)
        return (growth >= -_ON_THE_BOUNDARY) & (growth <= NEAR_THE_BOUNDARY)

    @property
    def is_marginal(self) -> bool:
        """Whether the worst pole is on the stability boundary, as far as rounding can tell."""
        return abs(self.margin) <= NEAR_THE_BOUNDARY * self.size

    def apply(self, X: Array) -> Array:
        product = X @ self.A
        return product + product.T

    def solve(self, W: Array) -> Array:
        """The X with apply(X) + W = 0."""
        T, V, Y = self._triangular
        return -sym(Y @ _triangular_lyapunov(T, V.T @ W @ V) @ Y.T)

    def solve_adjoint(self, W: Array) -> Array:
        """The L with A L + L Aᵀ + W = 0, which is `solve` with Aᵀ in place of A."""
        T, V, Y = self._triangular
        return -sym(V @ _adjoint_lyapunov(T, Y.T @ W @ Y) @ V.T)

    def modal_kernel(self, poles: Array) -> Array:
        """The factor by which `solve` multiplies each entry of W, in a basis of eigenvectors."""
        return -1 / (poles[:, None] + poles)

    def frequency_point(self, omega: float) -> complex:
        """The point of the stability boundary at this frequency."""
        return 1j * omega

    def in_continuous_time(self, W: Array) -> tuple[Array, Array]:
        """A_c and W_c for which A_cᵀX + X A_c + W_c = 0 has the X of `solve`."""
        return self.A, W


class Stein(Lyapunov):
    """The map X ↦ AᵀXA − X, which is Lyapunov's in discrete time. Rates and frequencies are per step.

    Cayley's transform, with P = (A + I)⁻¹ and A_c = (A − I) P, makes the equation A_cᵀX + X A_c + 2 PᵀWP = 0.
    It needs no inverse of A, so delays and deadbeat loops are ordinary.
    """

    @cached_property
    def rates(self) -> Array:
        return np.log(np.maximum(np.abs(self.poles), EPS)) + 1j * np.angle(self.poles)

    @cached_property
    def _triangular(self) -> tuple[Array, Array, Array]:
        """The same after Cayley's transform of the Schur form, which keeps its pattern of zeros."""
        T, V, Y = super()._triangular
        identity = np.eye(len(T))
        P = np.linalg.inv(T + identity)
        return (identity - 2 * P) * (np.tri(len(T), dtype=bool).T | (T != 0)), np.sqrt(2) * V @ P, Y

    def apply(self, X: Array) -> Array:
        return sym(self.A.T @ X @ self.A) - X

    def modal_kernel(self, poles: Array) -> Array:
        return 1 / (1 - np.outer(poles, poles))

    def frequency_point(self, omega: float) -> complex:
        return complex(np.exp(1j * omega))

    def in_continuous_time(self, W: Array) -> tuple[Array, Array]:
        identity = np.eye(len(W))
        P = np.linalg.inv(self.A + identity)
        return identity - 2 * P, 2 * sym(P.T @ W @ P)


def _adjoint_lyapunov(T: Array, W: Array) -> Array:
    """Solve TY + YTᵀ = W. With its states in reverse order, Tᵀ is a Schur form too."""
    return _triangular_lyapunov(T.T[::-1, ::-1].copy(), W[::-1, ::-1].copy())[::-1, ::-1].copy()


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
    return k + 1 if T[k, k - 1] else k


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
