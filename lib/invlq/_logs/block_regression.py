"""Linear regression kept as sums over stretches of time, for standard errors and resampling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, column_space, triangular_factor

BLOCKS = 40  # enough for a standard error good to a ninth, and few enough for each to outlast the noise's memory
_RIDGE = 1e-15  # lost in rounding for the whole record, and keeps a degenerate resample solvable
SIGNIFICANT = 4.5  # standard errors; among the dozen tests of a log, one in a thousand clean logs gets there
_STRONG = 10  # first-stage F statistic; Staiger and Stock's rule for instruments that are not weak


@dataclass(frozen=True)
class BlockRegression:
    """The equations VᵀZ θ = VᵀY, block by block. V = Z is least squares; any other V holds instruments.

    Z is first made orthonormal by its QR factor, so that summing products loses no accuracy.
    """

    gram: Array
    moment: Array
    whitening: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, Z: Array, Y: Array, position: Array, instruments: Array | None = None) -> "BlockRegression":
        """``position`` is each row's place in the whole record, from 0 up to 1, in increasing order."""
        whitening = la.solve_triangular(triangular_factor(Z), np.eye(Z.shape[1]))
        white = Z @ whitening
        V = white if instruments is None else instruments @ whitening
        ends = np.searchsorted(position, np.arange(BLOCKS + 1) / BLOCKS)
        blocks = [slice(*pair) for pair in zip(ends, ends[1:])]
        gram, moment = (np.array([V[b].T @ M[b] for b in blocks]) for M in (white, Y))
        return cls(gram, moment, whitening, (Z.shape[1], Y.shape[1]))

    def without_noise(self, variances: Array, spread: Array, most: float) -> "BlockRegression | None":
        """White noise on the first regressors adds spread[b] · diag(variances) to block b's Gram matrix: take it out.

        None if it makes up more than the share ``most`` of some direction.
        """
        whitening = self.whitening[: len(variances)]
        added = whitening.T * variances @ whitening
        if np.linalg.eigvalsh(added)[-1] * spread.sum() > most:
            return None
        return replace(self, gram=self.gram - spread[:, None, None] * added)

    def shifted(self, change: Array) -> "BlockRegression":
        """The regression whose θ is larger by this, in every resample."""
        white = la.solve_triangular(self.whitening, change.reshape(len(self.whitening), -1))
        return replace(self, moment=self.moment + self.gram @ white)

    def solve(self, counts: Array | None = None) -> Array:
        """θ, with each block taken ``counts`` times. Several rows of counts give several θ."""
        counts = np.ones(BLOCKS) if counts is None else counts
        gram = np.tensordot(counts, self.gram, 1)
        moment = np.tensordot(counts, self.moment, 1)
        theta = self.whitening @ np.linalg.solve(gram + _RIDGE * np.eye(len(self.whitening)), moment)
        return theta.reshape(*counts.shape[:-1], *self.shape)

    @cached_property
    def left_out(self) -> Array:
        """θ without each block in turn."""
        return self.solve(1 - np.eye(BLOCKS))

    @property
    def standard_error(self) -> Array:
        return jackknife_error(self.left_out)


def block_of(position: Array) -> Array:
    """The number of the block at each place in the record."""
    return (position * BLOCKS).astype(int)


def jackknife_error(left_out: Array) -> Array:
    """The standard error of an estimate, from its values with one block left out. Blocks may be correlated within."""
    return left_out.std(axis=0) * np.sqrt(len(left_out) - 1)


def is_significant(left_out: Array, least: float) -> bool:
    """Whether an estimate is beyond doubt not zero, and at least this large."""
    return bool(abs(left_out.mean()) > max(least, SIGNIFICANT * jackknife_error(left_out)))


def has_independent_columns(Z: Array) -> bool:
    return len(Z) > Z.shape[1] == column_space(Z).shape[1]


def predicted(Z: Array, sources: Array) -> Array | None:
    """What the sources predict of Z, which is the instrument of two-stage least squares.

    None if some combination of Z's columns is predicted hardly better than noise would be.
    """
    own, basis = column_space(Z), column_space(sources)
    if not Z.shape[1] == own.shape[1] <= basis.shape[1]:
        return None
    weakest = np.linalg.svd(basis.T @ own, compute_uv=False)[-1] ** 2  # canonical correlation, squared
    is_strong = weakest * (len(Z) - basis.shape[1]) > _STRONG * basis.shape[1] * (1 - weakest)
    return basis @ (basis.T @ Z) if is_strong else None
