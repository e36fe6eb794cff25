"""Check, from the costs alone, whether gains are a Nash equilibrium."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import Displayed, numbers
from .._base.linalg import Array, norm, sym
from .._base.lyapunov import Lyapunov
from .model import Game, Plant, format_pole, loop_under, running_weights

TOLERANCE = 1e-6
_BASIS_TEXT = {
    "model": "",
    "identified model": " This rests on the data from which the plant was identified.",
    "data": " This rests on the recorded data, not on a model.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Displayed):
    """How far gains are from a Nash equilibrium of given costs.

    Attributes
    ----------
    gain_error : per player, ‖R_ii⁻¹(B_iᵀX_i + S_iᵀ) − K_i C_i‖ / ‖K_i C_i‖, with X_i solved afresh from the costs.
        A zero gain is measured against the gain that would shift the slowest pole by its own size.
    stable, worst_pole : whether the closed loop is stable, and its rightmost pole.
    tolerance : the largest error that counts as an equilibrium.
    basis : what the check rests on: "model", "identified model" or "data".
    regret : per player, the share of its cost that its best unilateral deviation would save, on average over
        initial states; inf when it can lower its cost without bound. None unless asked for.
    data_error : per player, an estimate of the gain error that misfit in the data could hide. None with a model.
    """

    gain_error: Array
    stable: bool
    worst_pole: complex
    tolerance: float
    basis: str = "model"
    regret: Array | None = None
    data_error: Array | None = None

    @property
    def is_nash(self) -> bool:
        hidden = 0.0 if self.data_error is None else self.data_error
        return self.stable and bool(np.all(self.gain_error + hidden <= self.tolerance))

    def _summary(self) -> list[str]:
        if not self.stable:
            return [f"Not a Nash equilibrium: the closed loop has a pole at {format_pole(self.worst_pole)}."]
        verdict = "Nash equilibrium" if self.is_nash else "Not certified as a Nash equilibrium"
        lines = [
            f"{verdict}: gain error per player {numbers(self.gain_error)} (tolerance {self.tolerance:g})."
            + _BASIS_TEXT[self.basis]
        ]
        if self.data_error is not None:
            lines.append(f"Misfit in the data could hide a further {numbers(self.data_error)}.")
        if self.regret is not None and not self.is_nash:
            lines.append(f"Share of its cost that each player could save by deviating: {numbers(self.regret)}.")
        return lines


def verify(game: Game, K: Any, *, tolerance: float = TOLERANCE, regret: bool = False) -> Certificate:
    """Check that u_i = −K_i y_i is a Nash equilibrium of the game.

    With F_i = K_i C_i and a stable A_cl = A − Σ B_j F_j, solve

        A_clᵀ X_i + X_i A_cl + Q_i + Σ_j F_jᵀ R_ij F_j − S_i F_i − F_iᵀ S_iᵀ = 0

    and compare R_ii⁻¹(B_iᵀ X_i + S_iᵀ) with F_i.

    Parameters
    ----------
    game : Game
    K : list of (m_i, p_i) gains. Gains that do not stabilize get a failing certificate.
    tolerance : largest relative gain error that passes.
    regret : also find what each player could save by deviating, at one Riccati solve per player.

    Raises
    ------
    InputError
        If K does not fit the plant.

    Examples
    --------
    >>> game = Game(Plant(0, [1]), Q=[4], R=[1])
    >>> verify(game, [2]).is_nash, verify(game, [3]).is_nash
    (True, False)
    """
    check.instance(game, Game, "game")
    plant = game.plant
    F = check.feedback(check.gains(K, plant.input_sizes, plant.C), plant.C)
    return certify(plant, loop_under(plant, F), F, game.Q, game.R, game.S, tolerance=tolerance, regret=regret)


def certify(
    plant: Plant,
    loop: Lyapunov,
    F: Sequence[Array],
    Q: Sequence[Array],
    R: check.Table,
    S: Sequence[Array] | None = None,
    *,
    tolerance: float = TOLERANCE,
    regret: bool = False,
) -> Certificate:
    """`verify` for checked input, on a closed loop whose Schur form may already be known."""
    tolerance = check.positive(tolerance, "tolerance")
    errors, savings = np.full(len(F), np.inf), np.full(len(F), np.inf)
    for i, W in enumerate(running_weights(F, Q, R, S) if loop.is_stable else []):
        X = loop.solve(W)
        miss = F[i] - improved_gain(plant.B[i], R[i][i], X, None if S is None else S[i])
        errors[i] = norm(miss) / gain_scale(F[i], plant.B[i], loop.worst_pole)
        if regret:
            savings[i] = _regret(loop, plant.B[i], R[i][i], X, miss, is_small=errors[i] < TOLERANCE)
    basis = "identified model" if plant.identification else "model"
    return Certificate(errors, loop.is_stable, loop.worst_pole, tolerance, basis, savings if regret else None)


def improved_gain(B: Array, R: Array, X: Array, S: Array | None = None) -> Array:
    """R⁻¹(BᵀX + Sᵀ)."""
    return np.linalg.solve(R, B.T @ X if S is None else B.T @ X + S.T)


def gain_scale(F: Array, B: Array, worst_pole: complex) -> float:
    """‖F‖, or for a gain that is zero to rounding, the size at which it would start to matter."""
    noticeable = abs(worst_pole.real) / (norm(B) or 1.0)
    return norm(F) if norm(F) > 1e-10 * noticeable else noticeable


def _regret(loop: Lyapunov, B: Array, R: Array, X: Array, miss: Array, is_small: bool) -> float:
    """Adding v to the input changes the cost by ∫ vᵀRv − 2 vᵀR·miss·x dt: an LQR problem of its own."""
    if is_small:
        saving = loop.solve(sym(miss.T @ R @ miss))
    else:
        try:
            saving = -la.solve_continuous_are(loop.A, B, np.zeros_like(X), R, s=-miss.T @ R)
        except (la.LinAlgError, ValueError):
            return np.inf
        if not Lyapunov(loop.A + B @ (miss + improved_gain(B, R, saving))).is_stable:
            return np.inf
    total = float(np.abs(np.linalg.eigvalsh(X)).sum())
    return max(float(np.trace(saving)), 0.0) / total if total else (np.inf if saving.any() else 0.0)
