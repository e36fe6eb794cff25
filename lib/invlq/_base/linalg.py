"""The linear algebra that every solver shares."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
_DEPENDENT = 1e-12  # for the columns of a model, which are exact to rounding
_DEPENDENT_DATA = 1e-10  # for those of a log, which rounding blurs over many samples


def sym(M: Array) -> Array:
    return 0.5 * (M + M.T)


def norm(M: Array) -> float:
    """Frobenius norm."""
    return float(np.linalg.norm(M))


def column_norms(M: Array) -> Array:
    """Norms to divide the columns by: 1 for a zero column."""
    norms = np.linalg.norm(M, axis=0)
    return np.where(norms > 0, norms, 1.0)


def column_spreads(M: Array) -> Array:
    """Standard deviations to divide the columns by: never zero."""
    return column_norms(M - M.mean(axis=0)) / len(M) ** 0.5


def diagonal_scale(M: Array) -> Array:
    """The roots of a semidefinite matrix's diagonal, to divide by: 1 for a zero."""
    return np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1.0))


def rescaled(A: Array, scale: Array) -> Array:
    """D⁻¹AD, for D = diag(scale)."""
    return A * scale / scale[:, None]


def triangular_factor(M: Array) -> Array:
    """The R of M = QR."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def least_squares(Z: Array, Y: Array) -> Array:
    """The θ that minimizes ‖Zθ − Y‖, whatever the units of Z's columns. Dependent ones share their part."""
    scale = column_norms(Z)
    return (np.linalg.lstsq(Z / scale, Y, rcond=_DEPENDENT_DATA)[0].T / scale).T


def unexplained_by(Z: Array, Y: Array) -> Array:
    """Y − Zθ for the θ of `least_squares`."""
    return Y - Z @ least_squares(Z, Y)


def column_space(Z: Array) -> Array:
    """An orthonormal basis of Z's columns, whatever their units."""
    U, singular, _ = np.linalg.svd(Z / column_norms(Z), full_matrices=False)
    return U[:, singular > _DEPENDENT_DATA]


def right_inverse(C: Array) -> Array:
    """C⁺ for independent rows, unaffected by their units."""
    scale = column_norms(C.T)
    return np.linalg.pinv(C / scale[:, None]) / scale


def negative_share(Q: Array) -> float:
    """The most negative eigenvalue over the largest in magnitude: 0 when Q ⪰ 0."""
    eigenvalues = np.linalg.eigvalsh(Q)
    return float(-eigenvalues[0] / np.abs(eigenvalues).max()) if eigenvalues[0] < 0 else 0.0


def is_positive_definite(M: Array) -> bool:
    return bool(np.all(M.diagonal() > 0) and np.linalg.eigvalsh(unit_diagonal(M))[0] > len(M) * EPS)


class InputSpace:
    """The range of B, and the symmetric solutions of BᵀX = G.

    Columns count as dependent below 1e-12 of their own size, or of ``scale`` when that is given.
    """

    def __init__(self, B: Array, scale: float | None = None) -> None:
        units = column_norms(B) if scale is None else np.full(B.shape[1], scale)
        U, singular, Vt = np.linalg.svd(B / units, full_matrices=B.shape[1] > B.shape[0])
        rank = int(np.sum(singular > _DEPENDENT))
        self.range = U[:, :rank]
        self.idle_inputs = Vt[rank:].T / units[:, None]
        self._coordinates = Vt[:rank] / singular[:rank, None] / units

    @cached_property
    def complement(self) -> Array:
        """An orthonormal basis N of the null space of Bᵀ."""
        return np.linalg.qr(self.range, mode="complete")[0][:, self.range.shape[1] :]

    def least_norm(self, G: Array) -> Array:
        """The smallest symmetric X with BᵀX = G, or a near miss when there is none."""
        U = self.range
        Y = self._coordinates @ G
        half = U @ (Y - sym(Y @ U) @ U.T / 2)
        return half + half.T


def split_into(stacked: Array, sizes: Sequence[int], axis: int) -> list[Array]:
    """Views of consecutive pieces of these sizes, such as one for each player."""
    ends = list(accumulate(sizes, initial=0))
    return [stacked[(slice(None),) * axis + (slice(start, stop),)] for start, stop in zip(ends, ends[1:])]


def first_true(flags: Any) -> int | None:
    """The index of the first flag that is set, if any is."""
    return int(np.argmax(flags)) if flags.any() else None


def unit_diagonal(M: Array) -> Array:
    """A symmetric matrix in the units that make its diagonal ±1, wherever that is not zero."""
    size = np.sqrt(np.abs(M.diagonal()))
    size = np.where(size > 0, size, size.max() or 1.0)
    return M / np.outer(size, size)


def nearest_semidefinite(M: Array) -> Array:
    values, vectors = np.linalg.eigh(M)
    return sym(vectors * np.maximum(values, 0) @ vectors.T)


def row_rank(M: Array) -> int:
    """The rank, whatever the units of the rows and columns."""
    M = M / column_norms(M)
    return int(np.linalg.matrix_rank(M.T / column_norms(M.T)))


def square_root(M: Array) -> Array:
    """An L with L Lᵀ = M, for a semidefinite M in any units."""
    values, vectors = np.linalg.eigh(unit_diagonal(M))
    return np.sqrt(np.abs(M.diagonal()))[:, None] * vectors * np.sqrt(np.maximum(values, 0))
