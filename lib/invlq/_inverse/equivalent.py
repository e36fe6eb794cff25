"""From one answer of the inverse game to any other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, InputSpace, sym
from .._game.certificate import certify
from .._game.condition import Condition, stable_condition
from .._game.game import implied_state_weights, input_cost
from .._game.profile import Costs, Profile
from .._game.solution import Solution, certified
from .direct import cross_terms
from .values import Values, minimizing_value


def equivalent_game(solution: Solution, R: Any = None, *, X: Any = None, Z: Any = None) -> Solution:
    """Move to other costs with the same equilibrium, without solving again.

    Any change with B_iᵀ ΔX_i = ΔR_ii F_i keeps the equilibrium when

        ΔQ_i = −A_clᵀ ΔX_i − ΔX_i A_cl − Σ_j F_jᵀ ΔR_ij F_j.

    Changing the cross weights alone is the paper's proposition, and needs no plant. The solution's discount and
    covariance are kept, and in discrete time the equations are those of `verify`. A cross term S_i changes only
    by what a new R_ii or X_i leaves unmet of B_iᵀ ΔX_i = ΔR_ii F_i.

    Parameters
    ----------
    solution : Solution
    R : the new table, or flat list of new own weights. None, here or as an entry, keeps the old weight.
        X_i follows a new R_ii by the smallest change. Where that leaves no minimum, the whole cost is scaled first.
    X : list of new (n, n) value matrices, which must satisfy B_iᵀ X_i = R_ii F_i. None keeps a player's.
    Z : list of symmetric (n − rank B_i)-square matrices. Adds N_i Z_i N_iᵀ to X_i, where N_i is an orthonormal basis
        of the null space of B_iᵀ. None keeps a player's.

    Raises
    ------
    InputError
        For bad shapes, an X_i that does not give the gain, or a change that needs the plant when it is not known.
    NoSolutionError
        If a new R_ii cannot work.
    """
    check.instance(solution, Solution, "solution")
    F = check.feedback(solution.K, solution.C)
    weights = _updated_weights(solution.R, R, [len(F_i) for F_i in F])
    if solution.plant is None:
        return _without_the_plant(solution, F, weights, changes_values=X is not None or Z is not None)

    _, condition = stable_condition(solution.plant, solution.K, solution.discount, solution.covariance)
    values = _new_values(solution, condition, weights, X, Z)
    S = None
    if solution.S is not None:
        unmet_before = cross_terms(condition, solution.R, solution.X)
        unmet_after = cross_terms(condition, weights, values)
        S = [S_i + (after - before) for S_i, after, before in zip(solution.S, unmet_after, unmet_before)]
    Q = implied_state_weights(condition.loop, F, weights, values, S)

    old = solution.certificate
    certificate = certify(Profile(Costs(Q, weights, S), condition), old.tolerance, regret=old.regret is not None)
    if X is not None and old.is_nash and not certificate.is_nash:
        i = int(np.argmax(certificate.gain_error))
        raise InputError(f"{check.label('X', i)} does not make the gain optimal; change X through Z instead.")
    result = Solution(
        Q=Q,
        R=weights,
        X=values,
        K=solution.K,
        C=solution.C,
        certificate=replace(certificate, basis=old.basis),  # it rests on whatever the old one did
        method="equivalent_game",
        S=S,
        plant=solution.plant,
        discount=solution.discount,
        covariance=solution.covariance,
    )
    return certified(result) if old.is_nash else result


def _without_the_plant(solution: Solution, F: list[Array], R: check.Table, changes_values: bool) -> Solution:
    """The paper's Proposition 3.6: new cross weights, with ΔQ_i = −Σ_j F_jᵀ ΔR_ij F_j."""
    Q = []
    for i, Q_i in enumerate(solution.Q):
        change = [new - old for new, old in zip(R[i], solution.R[i])]
        if changes_values or change[i].any():
            raise InputError("Changing X or R_ii needs the plant. A solution from data can change cross weights only.")
        Q.append(Q_i - input_cost(F, change))
    return Solution(
        Q=Q,
        R=R,
        X=[X_i.copy() for X_i in solution.X],
        K=solution.K,
        C=solution.C,
        certificate=solution.certificate,  # it depends only on Q_i + Σ F_jᵀ R_ij F_j, which is unchanged
        method="equivalent_game",
    )


def _new_values(solution: Solution, condition: Condition, R: check.Table, X: Any, Z: Any) -> list[Array]:
    """Each X_i: the given one, or else the one that follows the new R_ii; plus N_i Z_i N_iᵀ."""
    players = len(solution.K)
    given_X = [None] * players if X is None else check.per_player(X, "X", players)
    given_Z = [None] * players if Z is None else check.per_player(Z, "Z", players)
    values = []
    for i, B_i in enumerate(condition.plant.B):
        if given_X[i] is None:
            X_i = _following_value(solution, condition, i, R[i][i])
        else:
            X_i = check.symmetric(given_X[i], check.label("X", i), len(B_i))
        if given_Z[i] is not None:
            N = InputSpace(B_i).complement
            Z_i = check.symmetric(given_Z[i], check.label("Z", i), N.shape[1])
            X_i = X_i + sym(N @ Z_i @ N.T)
        values.append(X_i)
    return values


def _following_value(solution: Solution, condition: Condition, i: int, R: Array) -> Array:
    """X_i under the new own weight R.

    Scaling a whole cost by c keeps its minimum, and the rest of the change, R − c R_old, is met by the smallest
    change of X. First c = 1. If that loses the equilibrium, c is the largest for which the rest is semidefinite.
    """
    old_R = solution.R[i][i]
    old_X = solution.X[i]
    old = solution.certificate
    if np.array_equal(R, old_R):
        return old_X.copy()
    values = Values.of(condition, i, old.tolerance)
    candidates = []
    for c in (1.0, la.eigvalsh(R, old_R)[0]):
        rest = R - c * old_R
        candidates.append(c * old_X + values.smallest(rest))
        if old.averaged:
            candidates.append(c * old_X + _smallest_on_average(condition, i, rest))
    for X in candidates:
        BX = values.B.T @ X
        S = None
        if solution.S is not None:  # it takes up what the change leaves unmet
            S = solution.S[i] + condition.slope(i, R - old_R, BX - values.B.T @ old_X).T
        is_stationary = condition.step_size(i, condition.miss(i, R, BX, S)) <= old.tolerance
        if not old.is_nash or (is_stationary and condition.is_minimum(i, R, BX, S)):
            return X
    if solution.S is None and not old.averaged:
        return minimizing_value(condition, values, values.own_weight(R, old.tolerance), old.tolerance)
    return candidates[0]


def _smallest_on_average(condition: Condition, i: int, R: Array) -> Array:
    """A small symmetric X with (R F_i − B_iᵀX N) V = 0, where V holds the directions that the player's output sees."""
    B = condition.plant.B[i]
    view = condition.seen(i, np.eye(len(condition.A_cl)))
    NV = condition.times_N(np.eye(len(B))) @ view
    # X = sym(B Λ NVᵀ) spans the changes that act on those equations at all.
    basis = np.array([sym(np.outer(b, v)) for b in B.T for v in NV.T])
    effects = (B.T @ basis @ NV).reshape(len(basis), -1).T
    wanted = (R @ condition.F[i] @ view).ravel()
    shares = np.linalg.lstsq(effects, wanted)[0]
    return np.tensordot(shares, basis, 1)


def _updated_weights(old: check.Table, R: Any, inputs: Sequence[int]) -> check.Table:
    """The old table, with the entries that R gives in their places."""
    merged = []
    for given_row, old_row in zip(check.weight_entries(R, inputs), old):
        merged.append([before if new is None else new for new, before in zip(given_row, old_row)])
    return check.input_weights(merged, inputs)
