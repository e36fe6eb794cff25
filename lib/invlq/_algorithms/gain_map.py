"""One player's map from X to its gain, and the two descents on it. Nothing here involves A."""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._base.errors import StepSizeError
from .._base.linalg import Array, column_norms, norm, right_inverse, sym
from .._game.units import gain_sizes, noticeable_gain, relative_error
from .._inverse.values import Values

_CONVERGED = 1e-11  # relative gain error at which a descent stops
_CORRECTED = 1e-13  # relative slope at which the correction stops
_MOST_CORRECTION_STEPS = 100_000  # about a second; a step size that needs more has stalled


class GainMap:
    """X ↦ R⁻¹BᵀXC⁺ for one player, who is to reach the feedback F. ``pole`` is the worst of the loop there.

    R is checked against F, or chosen if it is None. An error of the feedback below ``negligible`` ends a descent.
    """

    def __init__(
        self, B: Array, C: Array, F: Array, R: Array | None, pole: complex, tolerance: float, player: int
    ) -> None:
        sizes = gain_sizes(F, noticeable_gain(B, pole.real))

        def gain_error(weight: Array, BX: Array) -> float:
            return relative_error(np.linalg.solve(weight, BX) - F, sizes)

        values = Values(B, F, player, gain_error)
        self.B, self.C, self.player = B, C, player
        self.R = values.own_weight(R, tolerance)
        self.negligible = _CONVERGED * norm(sizes)
        self._inputs = values.inputs
        self._C_plus = right_inverse(C)

    def feedback(self, X: Array) -> Array:
        """R⁻¹BᵀX."""
        return np.linalg.solve(self.R, self.B.T @ X)

    def gain(self, X: Array) -> Array:
        """R⁻¹BᵀXC⁺."""
        return self.feedback(X) @ self._C_plus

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
        R = self.R
        CB = self.C @ self.B
        rows = []
        for a in range(len(R)):
            for b in range(a):  # entries (a, b) and (b, a) of R K C B are equal
                rows.append((np.outer(R[a], CB[:, b]) - np.outer(R[b], CB[:, a])).ravel())
        rows += list(np.kron(self._inputs.idle_inputs.T @ R, np.eye(len(CB))))  # vᵀR K = 0 wherever B v = 0
        normals = np.reshape(rows, (len(rows), len(R) * len(CB))).T
        return la.orth(normals / column_norms(normals), rcond=1e-10) if rows else normals

    def correct(self, X: Array, K: Array, alpha: float | None) -> Array:
        """The paper's 𝒢: descend on ‖BᵀX − R K C‖² with step alpha, or jump to the limit of that descent."""
        B = self.B
        playable = self.R @ K @ self.C
        if alpha is None:
            return X + self._inputs.least_norm(playable - B.T @ X)
        previous = np.inf
        for _ in range(_MOST_CORRECTION_STEPS):
            d = B.T @ X - playable
            slope = 2 * sym(B @ d)  # B d + dᵀBᵀ
            size_of_terms = norm(B) * norm(X) + norm(playable)
            if norm(slope) <= _CORRECTED * norm(B) * size_of_terms:
                return X
            if norm(slope) >= previous:
                break
            previous = norm(slope)
            X = X - alpha * slope
        raise StepSizeError(
            f"The correction for player {self.player + 1} diverges or stalls with alpha = {alpha:g}. Use a step "
            f"somewhat below {1 / np.linalg.norm(B, 2) ** 2:.3g}, or alpha=None for the exact projection."
        )

    def step(self, X: Array, error: Array, size: float | None, gradient: str, name: str) -> tuple[Array, Array]:
        """One descent step on ‖e‖²: the new X and its error e. ``name`` is the step size's, for messages."""
        slope = self._slope(error, gradient)
        change = self.reachable(self.gain(slope))  # of e, for a step of unit size
        best_size = float(np.sum(error * change)) / (norm(change) ** 2 or 1.0)  # minimizes ‖e − size · change‖
        is_searched = size is None
        is_no_descent = best_size == 0 or (best_size < 0 and not is_searched)
        if gradient == "paper" and is_no_descent:
            raise StepSizeError(
                f"The paper's gradient does not lower the error of player {self.player + 1}: it needs C B ≠ 0, and "
                "a favourable sign. Use gradient='exact'."
            )

        taken = best_size if size is None else size
        remaining = error - taken * change
        if is_searched and norm(remaining) > norm(error) / 2:
            # Steepest descent zigzags on a badly scaled problem; the preconditioned step does not.
            return X - self.lift(error), np.zeros_like(error)
        only_flips = np.array_equal(remaining, -error)
        if norm(remaining) > norm(error) or only_flips:
            raise StepSizeError(
                f"The fixed step {name} = {size:g} diverges for player {self.player + 1}. "
                f"Use one below {2 * best_size:.3g}, or {name}=None for a line search."
            )
        return X - taken * slope, remaining

    def _slope(self, error: Array, gradient: str) -> Array:
        """The gradient of ‖e‖² in X, B R⁻¹e C⁺ᵀ + transpose. The paper's is 2 C⁺ᵀB R⁻¹e in every entry."""
        weighted = np.linalg.solve(self.R, error)  # R⁻¹e
        if gradient == "paper":
            scalar = (self._C_plus.T @ self.B @ weighted).item()
            return np.full((len(self.B), len(self.B)), 2 * scalar)
        return 2 * sym(self.B @ weighted @ self._C_plus.T)
