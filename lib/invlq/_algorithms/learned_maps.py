"""The maps X ↦ AᵀX + XA and X ↦ BᵀX, by regression on the data matrices. No model enters here."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, is_positive_definite, norm, split_into, sym
from .data_matrices import DataMatrices


class LearnedMaps:
    """Both maps as matrices on the upper triangle of X, in coordinates scaled by each state's size.

    The data matrices must have full rank, and more rows than unknowns.
    """

    def __init__(self, data: DataMatrices, input_sizes: Sequence[int]) -> None:
        self.regression, self.scale = data.regression, data.scale
        n = len(self.scale)
        self.triangle = np.triu_indices(n)

        # The blocks of the triangular factor of [I_xx, I_xu, δ_xx].
        unknowns = self.regression.unknowns
        self._regressors = data.factor[:unknowns, :unknowns]
        explained = data.factor[:unknowns, unknowns:]
        left_over = data.factor[unknowns:, unknowns:]
        # The part of the misfit that the regression absorbed is taken to be as large as the part that it left.
        absorbed_share = max(1.0, unknowns / (self.regression.intervals - unknowns)) ** 0.5
        self._absorbed = left_over * absorbed_share

        # Least squares on δ_xx X = I_xx (AᵀX + XA) + I_xu BᵀX, for every X at once.
        coefficients = la.solve_triangular(self._regressors, explained)
        products = len(self.triangle[0])
        self.state_map = coefficients[:products]  # X ↦ AᵀX + XA
        self.input_map = coefficients[products:].reshape(-1, n, products)  # X ↦ BᵀX

        # With X = I in the scaled coordinates, BᵀX is Bᵀ itself.
        B = (self.input_map @ np.eye(n)[self.triangle] * self.scale).T
        self.B = split_into(B, input_sizes, axis=1)

    def pack(self, X: Array) -> Array:
        """The upper triangle of X, in the scaled coordinates."""
        return (X * np.outer(self.scale, self.scale))[self.triangle]

    def unpack(self, entries: Array) -> Array:
        """The symmetric matrix that `pack` takes to these entries."""
        X = np.zeros((len(self.scale),) * 2)
        X[self.triangle] = X.T[self.triangle] = entries
        return X / np.outer(self.scale, self.scale)

    def feedback_term(self, F: Sequence[Array], G: Array) -> Array:
        """FᵀG + GᵀF, packed, for each (m, n) slice along G's last axis."""
        product = np.tensordot((np.vstack(F) * self.scale).T, G, 1)
        return product[self.triangle] + product[self.triangle[::-1]]

    def loop(self, F: Sequence[Array]) -> "DataLoop":
        """The map X ↦ A_clᵀX + X A_cl, which is (AᵀX + XA) − Fᵀ(BᵀX) − (BᵀX)ᵀF."""
        return DataLoop(self, self.state_map - self.feedback_term(F, self.input_map))

    def misfit(self, X: Array) -> float:
        """The size of the misfit that the coefficients may have absorbed, for a packed X."""
        return norm(self._absorbed @ X)

    def per_misfit(self, slopes: Array) -> Array:
        """Turn slopes in the coefficients, along the last axis, into slopes in the misfit of the equations.

        A misfit r changes the coefficients by T⁻¹r, where T is the regressors' QR factor.
        """
        by_coefficient = slopes.reshape(-1, slopes.shape[-1]).T
        return la.solve_triangular(self._regressors, by_coefficient, trans="T").T.reshape(slopes.shape)

    def loop_error(self, F: Sequence[Array]) -> Array:
        """How far the regression's misfit could move each entry of ``loop(F).matrix``."""
        by_row = np.linalg.norm(self.per_misfit(self.loop_slopes(F)), axis=1)
        by_column = np.linalg.norm(self._absorbed, axis=0)
        return DataLoop(self, np.outer(by_row, by_column)).matrix

    def loop_slopes(self, F: Sequence[Array]) -> Array:
        """The matrix that takes the regression's coefficients to the map of `loop`."""
        m, n, products = self.input_map.shape
        return np.hstack([np.eye(products), -self.feedback_term(F, np.eye(m * n).reshape(m, n, m * n))])


class DataLoop:
    """X ↦ A_clᵀX + X A_cl, as a matrix learned from data."""

    def __init__(self, maps: LearnedMaps, operator: Array) -> None:
        self._maps, self._operator = maps, operator

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The LU factors of the map."""
        return la.lapack.dgetrf(self._operator)[:2]

    @cached_property
    def worst_pole(self) -> complex:
        """The real part of the least stable pole. The map's eigenvalues are the sums of two poles."""
        return complex(np.linalg.eigvals(self._operator).real.max() / 2)

    @property
    def matrix(self) -> Array:
        """A_cl as the data show it: row k of apply(e_k e_kᵀ) is that of A_cl, with its diagonal entry twice."""
        rows = np.array([self.apply(np.diag(e))[k] for k, e in enumerate(np.eye(len(self._maps.scale)))])
        return rows - np.diag(rows.diagonal()) / 2

    @property
    def is_stable(self) -> bool:
        """Whether A_clᵀX + X A_cl = −I has a positive definite solution, which is Lyapunov's test."""
        X = self.solve(np.diag(self._maps.scale**-2))
        return bool(np.isfinite(X).all()) and is_positive_definite(X)

    def apply(self, X: Array) -> Array:
        return self._maps.unpack(self._operator @ self._maps.pack(X))

    def solve(self, W: Array) -> Array:
        """The X with A_clᵀX + X A_cl + W = 0."""
        return self._maps.unpack(la.lu_solve(self.factors, -self._maps.pack(W), check_finite=False))

    def spread(self, starts: Array) -> Array:
        """The L with tr(solve(W) diag(starts)) = tr(W L), where all are in the scaled coordinates."""
        triangle = self._maps.triangle
        L = np.diag(starts)
        L[triangle] = la.lu_solve(self.factors, -L[triangle], trans=1, check_finite=False)
        return sym(L)
