"""Check, from the costs alone, whether gains are a Nash equilibrium."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, numbers
from .._base.linalg import Array, norm, rescaled
from .condition import condition_at, format_pole
from .game import Game
from .plant import state_feedback
from .profile import Costs, Profile

TOLERANCE = 1e-6  # far above what rounding leaves, and far below any change of gain that matters
_SLOW_POLE = 1e-4  # relative to the fastest
_OVERSHOOT = 4  # times the players' improvement, which such a pole must survive
_MOST_DESCENT_STEPS = 100  # the slowest of Kleinman's steps halve what is left, so they need about 20
_BASIS_TEXT = {
    "model": "",
    "identified model": " This rests on the data from which the plant or the gains were estimated.",
    "data": " This rests on the recorded data, not on a model.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Displayed):
    """How far gains are from a Nash equilibrium of given costs. It is true exactly when ``is_nash`` is.

    Attributes
    ----------
    gain_error : per player, the size of one step of policy improvement. It is the larger of two shares: that by which
        the input would change, and the root of that of the cost which would be saved. A gain that is 1% off as a whole
        has an error near 0.01.
    stable, worst_pole : whether the closed loop is stable, and its least stable pole.
    tolerance : the largest error that counts as an equilibrium.
    basis : what the check rests on: "model", "identified model" or "data".
    regret : per player, the share of its cost that its best unilateral deviation would save, on average over
        initial states with the game's covariance, or else I; inf when it can lower its cost without bound. With a
        covariance, the deviation is the output gain that descent reaches. None unless asked for.
    data_error : per player, an estimate of the gain error that misfit in the data could hide. None with a model.
    minimum : per player, whether the second-order condition holds. None where R_ii ≻ 0 already ensures it.
    averaged : whether the equilibrium is the local one, on average over initial states.
    """

    gain_error: Array
    stable: bool
    worst_pole: complex
    tolerance: float
    basis: str = "model"
    regret: Array | None = None
    data_error: Array | None = None
    minimum: list[bool] | None = None
    averaged: bool = False
    _is_marginal: bool = False  # whether the worst pole is on the stability boundary; only the advice needs it

    def __bool__(self) -> bool:
        return self.is_nash

    @property
    def is_nash(self) -> bool:
        hidden = 0.0 if self.data_error is None else self.data_error
        is_stationary = bool(np.all(self.gain_error + hidden <= self.tolerance))
        is_minimum = all(self.minimum or [])
        return self.stable and is_minimum and is_stationary

    def _summary(self) -> list[str]:
        if not self.stable:
            place = format_pole(self.worst_pole)
            lines = [f"Not a Nash equilibrium: the closed loop has a pole at {place}, which is not safely stable."]
            if self._is_marginal:
                lines.append("A pole on the stability boundary needs a discount just below 1.")
            return lines
        verdict = "Nash equilibrium" if self.is_nash else "Not certified as a Nash equilibrium"
        verdict += ", locally and on average over initial states" if self.averaged else ""
        lines = [
            f"{verdict}: gain error per player {numbers(self.gain_error)} (tolerance {self.tolerance:g})."
            + _BASIS_TEXT[self.basis]
        ]
        for i, is_minimum in enumerate(self.minimum or []):
            if not is_minimum:
                lines.append(f"Player {i + 1} is not at a minimum: its cost is flat or falls for some change of gain.")
        if self.data_error is not None:
            lines.append(f"Misfit in the data could hide a further {numbers(self.data_error)}.")
        if self.regret is not None and not self.is_nash:
            lines.append(f"Share of its cost that each player could save by deviating: {numbers(self.regret)}.")
        return lines


def verify(game: Game, K: Any, *, tolerance: float = TOLERANCE, regret: bool = False) -> Certificate:
    """Check that u_i = −K_i y_i is a Nash equilibrium of the game.

    With F_i = K_i C_i and a stable A_cl = A − Σ B_j F_j, solve

        A_clᵀ X_i + X_i A_cl + Q_i + Σ_j F_jᵀ R_ij F_j − S_i F_i − F_iᵀ S_iᵀ = 0

    and compare R_ii⁻¹(B_iᵀ X_i + S_iᵀ) with F_i. In discrete time, with the discount ρ, the equations are

        X_i = ρ A_clᵀ X_i A_cl + Q_i + ...,   R_ii F_i = ρ B_iᵀ X_i A_cl + S_iᵀ,   R_ii + ρ B_iᵀ X_i B_i ≻ 0.

    If the game has a covariance, only the part of the mismatch that the player's output can act on counts, and the
    Hessian of its average cost must be positive definite.

    Parameters
    ----------
    game : Game
    K : list of (m_i, p_i) gains. Gains that do not stabilize get a failing certificate.
    tolerance : largest gain error that passes.
    regret : also find what each player could save by deviating.

    Raises
    ------
    InputError
        If K does not fit the plant, or the covariance leaves a player's output at rest.

    Examples
    --------
    >>> from invlq import Plant
    >>> game = Game(Plant(0, [1]), Q=[4], R=[1])
    >>> verify(game, [2]).is_nash, verify(game, [3]).is_nash
    (True, False)
    """
    check.instance(game, Game, "game")
    condition = condition_at(game.plant, state_feedback(game.plant, K), game.discount, game.covariance)
    return certify(Profile(Costs(game.Q, game.R, game.S), condition), tolerance, regret)


def certify(point: Profile, tolerance: float = TOLERANCE, regret: bool = False) -> Certificate:
    """`verify` for checked input, on a closed loop whose Schur form may already be known."""
    tolerance = check.positive(tolerance, "tolerance")
    condition = point.condition
    players = range(len(point.F))
    averaged = condition.covariance is not None

    # Under a loop that is not stable, no cost is finite.
    errors = np.full(len(players), np.inf)
    savings = np.full(len(players), np.inf)
    minimum = None
    only_error_keeps_it_stable = False
    if condition.loop.is_stable:
        errors = np.array([_checked_gain_error(point, i, tolerance) for i in players])
        if averaged or condition.plant.dt is not None:  # otherwise R_ii ≻ 0 ensures a minimum
            minimum = [condition.is_minimum(*point.terms(i)) for i in players]
        if regret:
            savings = np.array([_regret(point, i) for i in players])
        fails_anyway = errors.max() > tolerance
        only_error_keeps_it_stable = not fails_anyway and not _keeps_its_margin(point)
    stable = bool(condition.loop.is_stable and not only_error_keeps_it_stable)
    return Certificate(
        gain_error=errors,
        stable=stable,
        worst_pole=condition.worst_pole,
        tolerance=tolerance,
        basis="identified model" if condition.plant.identification else "model",
        regret=savings if regret else None,
        minimum=minimum,
        averaged=averaged,
        _is_marginal=only_error_keeps_it_stable or (not stable and condition.loop.is_marginal),
    )


def _checked_gain_error(point: Profile, i: int, tolerance: float) -> float:
    """Player i's gain error. One that fails is computed again from a refined X_i, in case rounding is to blame."""
    error = point.gain_error(i, tolerance)
    if error > tolerance:
        point.refine(i)
        return point.gain_error(i, tolerance)
    return error


def _keeps_its_margin(point: Profile) -> bool:
    """Whether the loop stays stable when the players go a little beyond their step of policy improvement.

    Where the best pole is on the boundary, gains approach it with ever less error. Then it is the error that keeps
    the loop stable, and such a step shows that.
    """
    loop = point.condition.loop
    if loop.margin > _SLOW_POLE * loop.size:
        return True
    # Such an improvement moves the loop by about its margin. One that is far smaller needs no second Schur form.
    movement = norm(rescaled(np.hstack(point.B) @ point.improvement, point.condition.units.state))
    if movement < _SLOW_POLE * loop.margin:
        return True
    return point.moved(_OVERSHOOT * point.improvement).condition.loop.is_stable


def _regret(point: Profile, i: int) -> float:
    """The share of its cost that player i saves by repeating its step of policy improvement, until that gains no more.

    Kleinman's steps stay stable for as long as the cost has a lower bound. They also approach one that no stabilizing
    gain attains, as with Q = 0, where a Riccati equation would have no solution.
    """
    averaged = point.condition.covariance is not None
    cost = point.average_cost(i)
    size = abs(cost) if averaged else float(np.abs(np.linalg.eigvalsh(point.value(i))).sum())
    best = point
    saved = 0.0
    for _ in range(_MOST_DESCENT_STEPS):
        if averaged:
            following = best.descended(i)
        else:
            following = best.moved(best.own_change(i, -best.miss(i)))
            has_lower_bound = best.condition.is_minimum(*best.terms(i)) and following.condition.loop.is_stable
            if not has_lower_bound:
                return np.inf
        best = following
        saved_before = saved
        saved = cost - best.average_cost(i)
        if saved - saved_before <= TOLERANCE * saved + TOLERANCE**2 * size:
            break
    if saved <= 0:
        return 0.0
    return saved / size if size else np.inf
