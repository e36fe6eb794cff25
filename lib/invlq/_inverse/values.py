"""The value matrices under which a player's gain is optimal, and the choice of R_ii that lets them exist."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.errors import ConvergenceError, NoSolutionError
from .._base.linalg import EPS, Array, InputSpace, column_norms, is_positive_definite, norm, sym
from .._game.condition import Condition

_NULL_SHARE = 0.1  # of the tolerance: what N shrinks by more than this, it sends to zero
_REACHED = 1e-8  # an input's part in the null space of N, for it to count
_BOOSTS = 10.0 ** np.arange(-2, 11)  # a deadbeat gain's error falls as 1 / boost, so these reach any tolerance in use
_EIGENVALUE_GAP = 1e-6  # relative; rounding splits a repeated eigenvalue by less
_MOST_CONDITION = 1e8  # of eigenvectors
_RANK = 1e-10  # relative size of a singular value of the gain that counts as zero
_COMPLEX = 1e-7  # relative; rounding alone gives a Jordan block an imaginary part near √eps
_REMEDY = "Allow a cross term with solve(..., cross_term=True), which always works, or get the best fit with fit_costs."


class Values:
    """The symmetric X with BᵀX N = R F, for one player. They exist only if R F N⁺B is symmetric.

    In continuous time N = I. In discrete time a delay or a deadbeat loop gives N = ρ A_cl a null space, whose
    orthonormal basis is ``free``. Adding t · free freeᵀ to X then changes no slope, and adds the same to Q.

    ``error(R, BX)`` is the gain error. ``N`` is a singular value decomposition or None for I, and its singular values
    up to ``null`` count as zero.
    """

    def __init__(
        self, B: Array, F: Array, player: int, error: Callable[[Array, Array], float], N: Any = None, null: float = 0.0
    ) -> None:
        self.B = B
        self.player = player
        self.inputs = InputSpace(B)
        self._error = error
        self._F = F
        self.free = np.zeros((len(B), 0))
        self._lever = None
        self._reach = column_norms(B)
        if N is not None:
            U, singular, Vt = N
            rank = int(np.sum(singular > null))
            self._F = F @ Vt[:rank].T / singular[:rank] @ U[:, :rank].T  # F N⁺
            self.free = U[:, rank:]
            self._lever = U.T / np.maximum(singular, null)[:, None]

    @classmethod
    def of(cls, condition: Condition, i: int, tolerance: float) -> "Values":
        def error(R: Array, BX: Array) -> float:
            return condition.step_size(i, condition.miss(i, R, BX))

        return cls(condition.plant.B[i], condition.F[i], i, error, condition.singular_form(), _NULL_SHARE * tolerance)

    def smallest(self, R: Array) -> Array:
        """The smallest X, or a near miss if R allows none."""
        return self.inputs.least_norm(self._rows(R))

    def boosted(self, R: Array) -> Iterator[Array]:
        """The smallest X, and then X with ever more weight on the free directions."""
        X = self.smallest(R)
        yield X
        size = max(norm(X), norm(R) / (norm(self.B) ** 2 or 1.0))
        for boost in _BOOSTS if self.free.size else []:
            yield X + boost * size * sym(self.free @ self.free.T)

    @property
    def is_partly_free(self) -> bool:
        """Whether the free directions act on the curvature."""
        return norm(self.free.T @ self.B / column_norms(self.B)) > _REACHED

    def _rows(self, R: Array) -> Array:
        """The rows BᵀX. They are R F N⁺, changed as cheaply as possible to make BᵀXB symmetric.

        Accepting a slope Z adds Z·lever to the rows, where the lever is about N⁻¹. So where N is small, a tiny slope
        buys a large change. With P = lever·B, the smallest Z that cancels the asymmetry D is ΛPᵀ, where

            Λ PᵀP + PᵀP Λ = −D.
        """
        rows = R @ self._F
        if self._lever is None or len(R) == 1:
            return rows
        asymmetry = rows @ self.B - self.B.T @ rows.T
        # With P = U Σ Vᵀ, that equation is solved entry by entry in the basis V.
        U, sigma, Vt = np.linalg.svd(self._lever @ self.B, full_matrices=False)
        sums = sigma[:, None] ** 2 + sigma**2
        is_solvable = sums > (EPS * sigma[0]) ** 2
        multiplier = np.divide(-Vt @ asymmetry @ Vt.T, sums, out=np.zeros_like(sums), where=is_solvable)
        slope = Vt.T @ (multiplier * sigma) @ U.T
        return rows + slope @ self._lever

    def miss(self, R: Array) -> float:
        """The least gain error under this R."""
        return min(self._error(R, self.B.T @ X) for X in self.boosted(R))

    def own_weight(self, given: Array | None, tolerance: float, preferred: Array | None = None) -> Array:
        """Check the given R_ii, or choose one: ``preferred``, or else the identity, wherever that works."""
        if given is not None and self.miss(given) <= tolerance:
            return given
        best = np.eye(len(self._F))
        least = np.inf
        i = self.player
        for candidate in chain([] if preferred is None else [preferred], self._candidates()):
            if is_positive_definite(candidate) and (error := self.miss(candidate)) <= least:
                best, least = candidate, error
                if error <= tolerance / 100:
                    break
        works = least <= tolerance
        another_may_work = works or self.is_partly_free
        if given is not None and len(given) > 1 and another_may_work:
            raise NoSolutionError(
                f"The given R[{i}][{i}] cannot work for player {i + 1}: no symmetric X gives its gain, which needs "
                f"{self._symmetry} to be symmetric (the gain would be missed by {self.miss(given):.1e}, and the "
                f"tolerance is {tolerance:g}). Pass R=None to choose one that works. {_REMEDY}"
            )
        if works:
            return best if given is None else given
        if self.is_partly_free:
            raise ConvergenceError(f"No R_ii was found for player {i + 1}, whose loop is singular. {_REMEDY}")
        raise NoSolutionError(
            f"No R_ii works for player {i + 1}: {self._obstacle()}. The best that was tried misses the gain by "
            f"{least:.1e}, and the tolerance is {tolerance:g}. {_REMEDY}"
        )

    def admissible_weights(self) -> list[Array]:
        """A basis of the symmetric R that have an X. Where rounding leaves none, the one that comes nearest."""
        identity = np.eye(len(self._F))
        units = np.array([sym(np.outer(identity[a], identity[b])) for a, b in zip(*np.triu_indices(len(identity)))])
        misses = []
        for E in units:
            X = self.inputs.least_norm(E @ self._F)
            misses.append((self.B.T @ X - E @ self._F).ravel())  # BᵀX − R F is linear in R
        _, singular, Vt = np.linalg.svd(np.transpose(misses) / norm(self._F))
        rank = min(np.sum(singular > 1e-9), len(units) - 1)
        return list(np.tensordot(Vt[rank:], units, 1))

    def _candidates(self) -> Iterator[Array]:
        """Choices of R: the identity, and then V⁻ᵀV⁻¹ for eigenvectors V of F B.

        Those have unit length, or else that of their effect.
        """
        yield np.eye(len(self._F))
        if (V := self._input_modes()) is None:
            return
        for lengths in (column_norms(V / self._reach[:, None]), column_norms(V)):
            inverse = lengths[:, None] * np.linalg.inv(V) * self._reach
            R = sym(inverse.T @ inverse)
            yield R / R[0, 0]

    def _input_modes(self) -> Array | None:
        """Independent real eigenvectors of F B, if it has them, in units that give B's columns unit length.

        Some combinations of parallel inputs do nothing. An optimal gain keeps to as many directions as do something,
        and rounding adds faint others, which are left out here.
        """
        F = self._F * self._reach[:, None]
        B = self.B / self._reach
        active = self.inputs.range.shape[1]
        basis = np.eye(len(F))
        idle = self.inputs.idle_inputs * self._reach[:, None]
        if idle.size:
            used = la.orth(F, rcond=_RANK)[:, :active]
            basis = np.hstack([used, la.null_space(np.hstack([used, idle]).T, rcond=1 / _MOST_CONDITION), idle])
        if not active or basis.shape[1] != len(F):
            return None
        product = np.linalg.solve(basis, F @ B @ basis)[:active, :active]
        V = basis @ la.block_diag(_eigenvectors(product), np.eye(len(F) - active))
        return V if np.linalg.cond(V) < _MOST_CONDITION else None

    _symmetry = "R K C B (in discrete time, R K C inv(A_cl) B)"

    def _obstacle(self) -> str:
        """Why no R_ii works, in words."""
        used = la.orth(self._F * self._reach[:, None], rcond=_RANK)
        if used.size and np.linalg.matrix_rank(self.B / self._reach @ used, tol=_RANK) < used.shape[1]:
            return "its gain spends effort on a combination of inputs that has no effect on the state"
        values = np.linalg.eigvals(self._F @ self.B)
        worst = values[np.argmax(np.abs(values.imag))]
        fault = "is not diagonalizable"
        if abs(worst.imag) > _COMPLEX * np.abs(values).max():
            fault = f"has the complex eigenvalue {worst:.4g}"
        elif self.free.size and (len(values) == 1 or self._input_modes() is not None):
            return "its gain spends effort on a direction of the state that is gone after one step, as a delay's is"
        return f"{self._symmetry} must be symmetric, but without R that product {fault}"


def _eigenvectors(M: Array) -> Array:
    """Real eigenvectors, orthonormal within each cluster of eigenvalues."""
    values = np.sort(np.linalg.eigvals(M).real)
    clusters = np.split(values, np.flatnonzero(np.diff(values) > _EIGENVALUE_GAP * np.abs(values).max()) + 1)
    # The last right singular vectors of M − λI span its eigenspace.
    spaces = []
    for cluster in clusters:
        _, _, Vt = np.linalg.svd(M - cluster.mean() * np.eye(len(M)))
        spaces.append(Vt[-len(cluster) :].T)
    return np.hstack(spaces)


def minimizing_value(condition: Condition, values: Values, R: Array, tolerance: float) -> Array:
    """The smallest X that also gives the cost a minimum, or failing that the one with the least gain error."""
    i = values.player
    best = None
    least = np.inf
    for X in values.boosted(R):
        BX = values.B.T @ X
        if not condition.is_minimum(i, R, BX):
            continue
        error = condition.step_size(i, condition.miss(i, R, BX))
        if error < least:
            best, least = X, error
        if error <= tolerance / 2:
            break
    if best is not None:
        return best
    curvature = la.eigvalsh(sym(condition.curvature(i, R, BX)), R)[0]
    if curvature > -tolerance or values.is_partly_free:
        raise ConvergenceError(f"No cost was found that has a minimum at the gain of player {i + 1}. {_REMEDY}")
    raise NoSolutionError(
        f"No cost has its minimum at the gain of player {i + 1}. In discrete time R_ii + discount B'XB must be "
        f"positive definite, but the gain fixes B'XB, and gives it the eigenvalue {curvature:.3g} relative to R_ii, "
        f"whatever Q is. {_REMEDY}"
    )
