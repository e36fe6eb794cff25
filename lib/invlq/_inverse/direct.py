"""The inverse game in closed form."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import ConvergenceError, InputError, NoSolutionError
from .._base.linalg import Array, norm
from .._game.certificate import TOLERANCE, certify
from .._game.condition import Condition, stable_condition
from .._game.game import has_cross_weights, implied_state_weights
from .._game.plant import Plant
from .._game.profile import Costs, Profile
from .._game.solution import Solution, certified
from .._game.units import Units
from .semidefinite import semidefinite_costs
from .values import Values, minimizing_value

_ROUNDING = 1e-14  # relative step of the gain, below which a cross term is left out
_PRINTED = (1e-2, 1e-3, 1e-4)  # tolerances for gains that were printed to a few digits


def solve(
    plant: Plant,
    K: Any,
    R: Any = None,
    psd: bool = False,
    *,
    cross_term: bool = False,
    tolerance: float = TOLERANCE,
    discount: float = 1.0,
) -> Solution:
    """Find costs for which u_i = −K_i y_i is a Nash equilibrium, without iterating.

    With F_i = K_i C_i, take the smallest symmetric X_i with B_iᵀ X_i = R_ii F_i, and set

        Q_i = −A_clᵀ X_i − X_i A_cl − Σ_j F_jᵀ R_ij F_j.

    This is one of infinitely many answers. `fit_costs` picks one within a structure. In discrete time the
    equations are those of `verify`. The answer is optimal from every initial state, and so on average too.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing (m_i, p_i) gains.
    R : table R[i][j], or flat list of own weights. None chooses each R_ii (the identity where that works) and sets
        the cross weights to zero.
    psd : make every Q_i positive semidefinite. Searching R_ii for a player with several inputs needs the extra ``sdp``.
    cross_term : add 2 xᵀ S_i u_i to the costs, so that any R_ii works. S_i is zero where none is needed.
        With ``psd`` the cost is (u_i + F_i x)ᵀ R_ii (u_i + F_i x), and cross weights must be zero.
    tolerance : largest gain error that the certificate passes. Raise it for rounded gains.
    discount : as in `Game`.

    Raises
    ------
    InputError
        For bad shapes or values, or gains that do not stabilize.
    NoSolutionError
        If no cost of the requested form exists, by more than the tolerance. Where a larger one would do, it is named.
    ConvergenceError
        If rounding keeps the answer from being certified.

    Examples
    --------
    >>> solution = solve(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[1, 2]], psd=True)
    >>> solution.certificate.is_nash, round(float(solution.Q[0][0, 0]), 6)
    (True, 1.0)
    """
    gains, condition = stable_condition(plant, K, discount)
    tolerance = check.positive(tolerance, "tolerance")
    given = check.input_weights(R, plant.input_sizes)
    if psd and cross_term and any(has_cross_weights(row, i) for i, row in enumerate(given)):
        raise InputError("psd=True with cross_term=True needs zero cross weights; pass R as a flat list.")

    def solved_in(units: Units, notes: list[str], tolerance: float) -> Solution:
        moved = condition.balanced if units is condition.units else condition
        # Any R_ii works with a cross term, so the user's identity is not insisted on in balanced units.
        identities = [np.diag(np.ones_like(e) if cross_term else e**2) for e in units.inputs]
        found = []
        for i, row in enumerate(given):
            R_i = units.input_weights(row)
            found.append(_player_cost(moved, i, R_i, identities[i], psd, cross_term, tolerance, notes))
        Q, weights, X = _in_users_units(found, given, units)
        S = None
        if cross_term:
            S = cross_terms(condition, weights, X)
            Q = implied_state_weights(condition.loop, condition.F, weights, X, S)
        solution = Solution(
            Q=Q,
            R=weights,
            X=X,
            K=gains,
            C=plant.C,
            certificate=certify(Profile(Costs(Q, weights, S), condition), tolerance),
            method="solve",
            S=S,
            plant=plant,
            notes=notes,
            discount=check.discount(discount),
        )
        return certified(solution)

    def solved(tolerance: float) -> Solution:
        if psd and not cross_term:
            return solved_in(condition.units, [], tolerance)
        # "Smallest" is in the user's units. Where those are too far apart for it, balanced ones decide.
        with suppress(NoSolutionError, ConvergenceError):
            return solved_in(condition.units.ones, [], tolerance)
        note = "X is the smallest in balanced units; in the given ones it was lost to rounding."
        return solved_in(condition.units, [note], tolerance)

    try:
        return solved(tolerance)
    except (NoSolutionError, ConvergenceError) as error:
        if enough := _tolerance_that_works(solved, tolerance):
            error.args = (f"If the gains are rounded, pass tolerance={enough:g}, which gives an answer. {error}",)
        raise


def _tolerance_that_works(solved: Callable[[float], Solution], given: float) -> float | None:
    """The smallest of the usual tolerances above the given one that has an answer, if any has.

    Rounding takes gains off the thin set that has an exact answer, and any of the obstacles can then show.
    """
    enough = None
    with suppress(NoSolutionError, ConvergenceError, ImportError):
        for tolerance in _PRINTED:
            if tolerance > given:
                solved(tolerance)
                enough = tolerance
    return enough


def _player_cost(
    condition: Condition,
    i: int,
    given: list[Any],
    identity: Array,
    psd: bool,
    cross_term: bool,
    tolerance: float,
    notes: list[str],
) -> tuple[Array, list[Array], Array]:
    """One player's Q, row of R, and X. ``identity`` is the own weight to take wherever it works."""
    values = Values.of(condition, i, tolerance)
    R_i = list(given)
    if cross_term:
        R_i[i] = identity if given[i] is None else given[i]
        X = values.smallest(R_i[i])
        if psd or not condition.is_minimum(i, R_i[i], values.B.T @ X):
            X = np.zeros_like(X)
    else:
        R_i[i] = values.own_weight(given[i], tolerance, identity)
        X = minimizing_value(condition, values, R_i[i], tolerance)
        if psd:
            return semidefinite_costs(condition, values, R_i, given[i] is None, tolerance, notes)
        slope = condition.slope(i, R_i[i], values.B.T @ X)
        is_steep = norm(slope) > tolerance**0.5 * norm(R_i[i] @ condition.F[i])  # only a huge curvature hides that
        if values.free.size and is_steep:
            notes.append(f"Player {i + 1}: a deadbeat gain is optimal only as effort becomes free, so Q is very large.")
    (Q,) = implied_state_weights(condition.loop, condition.F, [R_i], [X])
    return Q, R_i, X


def _in_users_units(
    found: Sequence[tuple[Array, list[Array], Array]], given: check.OpenTable, units: Units
) -> tuple[list[Array], check.Table, list[Array]]:
    """All players' Q, R and X, back in the user's units.

    Given weights come back exactly, and a chosen R_ii has R_ii[0, 0] = 1 if nothing else sets the scale.
    """
    back = units.inverse
    Q = []
    R = []
    X = []
    for i, (Q_i, R_i, X_i) in enumerate(found):
        own = back.input_weights(R_i)[i]
        is_scale_given = given[i][i] is not None or has_cross_weights(given[i], i)
        level = 1.0 if is_scale_given else own[0, 0]
        Q.append(back.state_weight(Q_i) / level)
        X.append(back.state_weight(X_i) / level)
        R.append([own / level if R_ij is None else R_ij for R_ij in given[i]])
    return Q, R, X


def cross_terms(condition: Condition, R: check.Table, X: Sequence[Array]) -> list[Array]:
    """The S_i that cancel each player's slope. One that is a rounding error is zero."""
    S = []
    for i, B_i in enumerate(condition.plant.B):
        slope = condition.slope(i, R[i][i], B_i.T @ X[i])
        is_needed = condition.step_size(i, np.linalg.solve(R[i][i], slope)) > _ROUNDING
        S.append(slope.T if is_needed else np.zeros_like(B_i))
    return S
