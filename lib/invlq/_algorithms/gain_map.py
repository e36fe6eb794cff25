"""One player's map from X to its gain, and the two descents on it. Nothing here involves A."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.errors import StepSizeError
from .._base.linalg import Array, InputSpace, column_norms, norm, right_inverse, sym
from .._game.units import gain_sizes, noticeable_gain, relative_error
from .._inverse.values import Values

CONVERGED = 1e-11  # relative gain error at which a descent stops
_CORRECTED = 1e-13  # relative slope at which the correction stops
_MOST_CORRECTION_STEPS = 100_000  # about a second; a step size that needs more has stalled


class GainMap:
    """X ↦ R⁻¹BᵀXC⁺ for one player."""

    def __init__(self, B: Array, C: Array, R: Array, player: int) -> None:
        self.B, self.C, self.R, self.player = B, C, R, player
        self._inputs = InputSpace(B)
        self._C_plus = right_inverse(C)

    def gain(self, X: Array) -> Array:
        return improved_gain(self.B, self.R, X) @ self._C_plus

    def lift(self, K: Array) -> Array:
        """The smallest X with BᵀX = R K C."""
        return self._inputs.least_norm(self.R @ K @ self.C)

    def reachable(self, error: Array) -> Array:
        """The nearest gain change that keeps R K C B symmetric, so that the correction has an answer."""
        normals = self._constraint_normals
        return error - (normals @ (normals.T @ error.ravel())).reshape(error.shape)

    @cached_property
    def _constraint_normals(self) -> Array:
        """An orthonormal basis of the linear conditions on a flattened gain K."""
        R, CB = self.R, self.C @ self.B
        rows = []
        for a in range(len(R)):
            for b in range(a):  # entries (a, b) and (b, a) of R K C B are equal
                rows.append((np.outer(R[a], CB[:, b]) - np.outer(R[b], CB[:, a])).ravel())
        rows += list(np.kron(self._inputs.idle_inputs.T @ R, np.eye(len(CB))))  # vᵀR K = 0 wherever B v = 0
        normals = np.reshape(rows, (len(rows), len(R) * len(CB))).T
        return la.orth(normals / column_norms(normals), rcond=1e-10) if rows else normals

    def correct(self, X: Array, K: Array, alpha: float | None) -> Array:
        """The paper's 𝒢: descend on ‖BᵀX − R K C‖² with step alpha, or jump to the limit of that descent."""
        B, G = self.B, self.R @ K @ self.C
        if alpha is None:
            return X + self._inputs.least_norm(G - B.T @ X)
        previous = np.inf
        for _ in range(_MOST_CORRECTION_STEPS):
            slope = 2 * sym(B @ (B.T @ X - G))
            if norm(slope) <= _CORRECTED * norm(B) * (norm(B) * norm(X) + norm(G)):
                return X
            if norm(slope) >= previous:
                break
            X, previous = X - alpha * slope, norm(slope)
        raise StepSizeError(
            f"The correction for player {self.player + 1} diverges or stalls with alpha = {alpha:g}. Use a step "
            f"somewhat below {1 / np.linalg.norm(B, 2) ** 2:.3g}, or alpha=None for the exact projection."
        )

    def step(self, X: Array, error: Array, size: float | None, gradient: str, name: str) -> tuple[Array, Array]:
        """One descent step on ‖e‖²: the new X and its error e. ``name`` is the step size's, for messages."""
        if gradient == "paper":
            slope = np.full_like(X, 2 * (self._C_plus.T @ self.B @ np.linalg.solve(self.R, error)).item())
        else:
            slope = 2 * sym(self.B @ np.linalg.solve(self.R, error) @ self._C_plus.T)
        change = self.reachable(self.gain(slope))
        best = float(np.sum(error * change)) / (norm(change) ** 2 or 1.0)
        if gradient == "paper" and (best == 0 or (best < 0 and size is not None)):
            raise StepSizeError(
                f"The paper's gradient does not lower the error of player {self.player + 1}: it needs C B ≠ 0, and "
                "a favourable sign. Use gradient='exact'."
            )
        remaining = error - (best if size is None else size) * change
        if size is None and norm(remaining) > norm(error) / 2:
            # Steepest descent zigzags on a badly scaled problem; the preconditioned step does not.
            return X - self.lift(error), np.zeros_like(error)
        if norm(remaining) > norm(error) or np.array_equal(remaining, -error):
            raise StepSizeError(
                f"The fixed step {name} = {size:g} diverges for player {self.player + 1}. "
                f"Use one below {2 * best:.3g}, or {name}=None for a line search."
            )
        return X - (best if size is None else size) * slope, remaining


def improved_gain(B: Array, R: Array, X: Array) -> Array:
    """R⁻¹BᵀX."""
    return np.linalg.solve(R, B.T @ X)


def gain_scale(F: Array, B: Array, worst_pole: complex) -> float:
    """The size of one player's gain, against which a descent judges its error."""
    return norm(gain_sizes(F, noticeable_gain(B, worst_pole.real)))


def complete_weights(
    R: check.OpenTable,
    B: Sequence[Array],
    F: Sequence[Array],
    pole: complex,
    tolerance: float,
    players: Sequence[int] = (),
) -> check.Table:
    """Fill the open diagonal of R, and check the weights that are given. ``players`` names the rows."""
    table = [list(row) for row in R]
    for i, row in enumerate(table):
        sizes = gain_sizes(F[i], noticeable_gain(B[i], pole.real))
        values = Values(B[i], F[i], players[i] if players else i, partial(_gain_error, F[i], sizes))
        row[i] = values.own_weight(row[i], tolerance)
    return table


def _gain_error(F: Array, sizes: Array, R: Array, BX: Array) -> float:
    return relative_error(np.linalg.solve(R, BX) - F, sizes)
