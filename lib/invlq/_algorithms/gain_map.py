"""One player's map from X to its gain, and the two descents on it. Nothing here involves A."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.errors import StepSizeError
from .._base.linalg import Array, column_norms, norm, right_inverse, sym
from .._game.units import gain_sizes, noticeable_gain, relative_error
from .._inverse.values import Values
from .fixed_steps import CONVERGED, MOST_STEPS, FixedSteps

_CORRECTED = 1e-13  # relative slope at which the correction stops
_GROWN = 4.0  # times the first ‖B d‖; the slope of a correction that converges stays below twice that
MOST_CORRECTION_STEPS = 100_000  # about a second; a step size that needs more has stalled


class Stepped(NamedTuple):
    """The new X and its error e. ``is_a_jump`` is whether the preconditioned step stood in for the gradient's."""

    X: Array
    error: Array
    is_a_jump: bool = False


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
        self.negligible = CONVERGED * norm(sizes)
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

    def project(self, X: Array, K: Array) -> Array:
        """The limit of the paper's 𝒢: the matrix nearest to X with BᵀX = R K C."""
        return X + self._inputs.least_norm(self.R @ K @ self.C - self.B.T @ X)

    def correct(self, X: Array, K: Array, alpha: float) -> Array | None:
        """The paper's 𝒢: descend on ‖BᵀX − R K C‖² with the step alpha. None if that diverges or stalls."""
        B = self.B
        playable = self.R @ K @ self.C
        at_the_start = norm(B @ (B.T @ X - playable))
        for _ in range(MOST_CORRECTION_STEPS):
            d = B.T @ X - playable
            slope = 2 * sym(B @ d)  # B d + dᵀBᵀ
            size_of_terms = norm(B) * norm(X) + norm(playable)
            if norm(slope) <= _CORRECTED * norm(B) * size_of_terms:
                return X
            if norm(slope) > _GROWN * at_the_start:
                break
            X = X - alpha * slope
        return None

    def correction_rates(self) -> Array:
        """The least and the largest rate of the correction. They are sums of two eigenvalues of B Bᵀ."""
        if not self.B.any():
            return np.zeros(0)
        squares = la.svdvals(self.B.T @ la.orth(self.B)) ** 2  # those that are not zero
        reaches_every_state = len(squares) == len(self.B)
        least = 2 * squares[-1] if reaches_every_state else squares[-1]
        return np.array([least, 2 * squares[0]])

    def descent_modes(self, gradient: str) -> tuple[Array, Array]:
        """The map from a reachable error e to what a step of unit size takes off it, by its eigenvalues and vectors.

        The eigenvalues are the rates of the descent. The vectors are flattened errors, as columns.
        """
        shape = (len(self.R), len(self.C))
        basis = la.null_space(self._constraint_normals.T)
        changes = np.zeros_like(basis)
        for k, error in enumerate(basis.T):
            changes[:, k] = self.gain(self._slope(error.reshape(shape), gradient)).ravel()
        rates, vectors = np.linalg.eigh(sym(basis.T @ changes))
        return rates, basis @ vectors

    def is_too_slow(self, error: Array, size: float, gradient: str, steps: int) -> bool:
        """Whether more than a negligible part of this error outlasts so many steps, though it does not grow."""
        rates, modes = self.descent_modes(gradient)
        shrinks = (rates > 0) & (size * rates < 2)
        share_left = np.abs(1 - size * rates[shrinks]) ** steps
        left = modes[:, shrinks] @ (share_left * (error.ravel() @ modes[:, shrinks]))
        return norm(left.reshape(error.shape) @ self.C) > self.negligible

    def step(self, X: Array, error: Array, size: float | None, gradient: str) -> Stepped | None:
        """One descent step on ‖e‖². None if the step diverges."""
        slope = self._slope(error, gradient)
        change = self.reachable(self.gain(slope))  # of e, for a step of unit size
        best_size = float(np.sum(error * change)) / (norm(change) ** 2 or 1.0)  # minimizes ‖e − size · change‖
        is_searched = size is None
        is_no_descent = best_size == 0 or (best_size < 0 and not is_searched)
        if gradient == "paper" and is_no_descent:
            raise StepSizeError(
                f"The paper's gradient does not lower the error of player {self.player + 1}: it needs a C B that "
                "is not zero, and has a favourable sign. Use gradient='exact'."
            )

        taken = best_size if size is None else size
        remaining = error - taken * change
        if is_searched and norm(remaining) > norm(error) / 2:
            # Steepest descent zigzags on a badly scaled problem; the preconditioned step does not.
            return Stepped(X - self.lift(error), np.zeros_like(error), is_a_jump=True)
        only_flips = np.array_equal(remaining, -error)
        if norm(remaining) > norm(error) or only_flips:
            return None
        return Stepped(X - taken * slope, remaining)

    def _slope(self, error: Array, gradient: str) -> Array:
        """The gradient of ‖e‖² in X, B R⁻¹e C⁺ᵀ + transpose. The paper's is 2 C⁺ᵀB R⁻¹e in every entry."""
        weighted = np.linalg.solve(self.R, error)  # R⁻¹e
        if gradient == "paper":
            scalar = (self._C_plus.T @ self.B @ weighted).item()
            return np.full((len(self.B), len(self.B)), 2 * scalar)
        return 2 * sym(self.B @ weighted @ self._C_plus.T)


def descent_steps(name: str, sizes: Sequence[float | None], maps: Sequence[GainMap], gradient: str) -> FixedSteps:
    """These players' step sizes with the rates of their descents, to say why one of them fails."""
    rates = [gain_map.descent_modes(gradient)[0] for gain_map in maps]
    return FixedSteps(name, sizes, rates, [gain_map.player for gain_map in maps])


def check_arrival(
    name: str,
    sizes: Sequence[float | None],
    maps: Sequence[GainMap],
    gradient: str,
    errors: Sequence[Array],
    max_steps: int,
) -> None:
    """Refuse at once a fixed step whose rates show that it cannot remove these errors.

    A low ``max_steps`` is not the step size's fault, so the run then goes ahead, and runs out.
    """
    most_steps = max(max_steps, MOST_STEPS)
    for i, (size, gain_map) in enumerate(zip(sizes, maps)):
        if size is not None and gain_map.is_too_slow(errors[i], size, gradient, most_steps):
            raise descent_steps(name, sizes, maps, gradient).failure(i, most_steps)
