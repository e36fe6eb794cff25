"""The inverse game in closed form, and the set of all its answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, InputSpace, norm, sym
from .._base.lyapunov import Lyapunov
from .._game.certificate import TOLERANCE, certify
from .._game.model import Plant, implied_state_weights, input_cost, stable_loop
from .._game.solution import Solution, certified
from .own_weight import complete_weights
from .semidefinite import semidefinite_costs


def solve(
    plant: Plant,
    K: Any,
    R: Any = None,
    psd: bool = False,
    *,
    cross_term: bool = False,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Find costs for which u_i = −K_i y_i is a Nash equilibrium, without iterating.

    With F_i = K_i C_i, take the smallest symmetric X_i with B_iᵀ X_i = R_ii F_i, and set

        Q_i = −A_clᵀ X_i − X_i A_cl − Σ_j F_jᵀ R_ij F_j.

    This is one of infinitely many answers. `fit_costs` picks one within a structure.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing (m_i, p_i) gains.
    R : table R[i][j], or flat list of own weights. None chooses each R_ii (the identity where that works) and sets
        the cross weights to zero.
    psd : make every Q_i positive semidefinite. Searching R_ii for a player with several inputs needs the extra ``sdp``.
    cross_term : add 2 xᵀ S_i u_i to the costs, so that any R_ii works. S_i is zero where none is needed.
        With ``psd`` the cost is (u_i + F_i x)ᵀ R_ii (u_i + F_i x), and cross weights must be zero.
    tolerance : largest relative gain error that the certificate passes.

    Raises
    ------
    InputError
        For bad shapes or values, or gains that do not stabilize.
    NoSolutionError
        If no cost of the requested form exists.
    ConvergenceError
        If rounding keeps the answer from being certified.

    Examples
    --------
    >>> solution = solve(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[1, 2]], psd=True)
    >>> solution.certificate.is_nash, round(float(solution.Q[0][0, 0]), 6)
    (True, 1.0)
    """
    gains, F, loop = stable_loop(plant, K)
    tolerance = check.positive(tolerance, "tolerance")
    given = check.input_weights(R, plant.input_sizes)
    S, notes = None, list[str]()
    if cross_term:
        weights = [[np.eye(len(F_j)) if R_ij is None else R_ij for R_ij, F_j in zip(row, F)] for row in given]
        if psd and any(R_ij.any() for i, row in enumerate(weights) for j, R_ij in enumerate(row) if j != i):
            raise InputError("psd=True with cross_term=True needs zero cross weights; pass R as a flat list.")
        X = [np.zeros_like(plant.A) for _ in F] if psd else _least_norm_values(plant, F, weights)
        S = _cross_terms(plant, F, weights, X)
    else:
        weights = complete_weights(given, plant.B, F, tolerance)
        X = _least_norm_values(plant, F, weights)
    Q = _state_weights(loop, F, weights, X, S)
    if psd and not cross_term:
        for i, B_i in enumerate(plant.B):
            Q[i], weights[i], X[i] = semidefinite_costs(loop, B_i, F, weights[i], i, given[i][i] is None, notes)
    certificate = certify(plant, loop, F, Q, weights, S, tolerance=tolerance)
    return certified(Solution(Q, weights, X, gains, plant.C, certificate, "solve", S, plant, notes=notes))


def equivalent_game(solution: Solution, R: Any = None, *, X: Any = None, Z: Any = None) -> Solution:
    """Move to other costs with the same equilibrium, without solving again.

    Any change with B_iᵀ ΔX_i = ΔR_ii F_i keeps the equilibrium when

        ΔQ_i = −A_clᵀ ΔX_i − ΔX_i A_cl − Σ_j F_jᵀ ΔR_ij F_j.

    Changing the cross weights alone is the paper's proposition, and needs no plant.

    Parameters
    ----------
    solution : Solution
    R : the new table, or flat list of new own weights. None, here or as an entry, keeps the old weight.
        X_i follows a new R_ii by the smallest change.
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
    old, plant, S = solution.certificate, solution.plant, solution.S
    changes = [[new - before for new, before in zip(*rows)] for rows in zip(weights, solution.R)]
    Q = [Q_i - input_cost(F, change) for Q_i, change in zip(solution.Q, changes)]
    if plant is None:
        if X is not None or Z is not None or any(change[i].any() for i, change in enumerate(changes)):
            raise InputError("Changing X or R_ii needs the plant. A solution from data can change cross weights only.")
        # Q_i + Σ F_jᵀ R_ij F_j is unchanged, and the certificate depends on nothing else.
        return Solution(Q, weights, [X_i.copy() for X_i in solution.X], solution.K, solution.C, old, "equivalent_game")
    loop = stable_loop(plant, solution.K)[2]
    if S is None and old.is_nash:
        weights = complete_weights(weights, plant.B, F, old.tolerance)
    values = _moved_values(solution, plant, [change[i] @ F[i] for i, change in enumerate(changes)], X, Z)
    Q = [Q_i - loop.apply(new - before) for Q_i, new, before in zip(Q, values, solution.X)]
    if S is not None:
        S = _cross_terms(plant, F, weights, values)
        Q = _state_weights(loop, F, weights, values, S)
    certificate = certify(plant, loop, F, Q, weights, S, tolerance=old.tolerance, regret=old.regret is not None)
    if X is not None and old.is_nash and not certificate.is_nash:
        i = int(np.argmax(certificate.gain_error))
        raise InputError(f"{check.label('X', i)} does not satisfy BᵀX = R K C; change X through Z instead.")
    result = Solution(Q, weights, values, solution.K, solution.C, certificate, "equivalent_game", S, plant)
    return certified(result) if old.is_nash else result


def _least_norm_values(plant: Plant, F: Sequence[Array], R: check.Table) -> list[Array]:
    return [InputSpace(B_i).least_norm(R[i][i] @ F[i]) for i, B_i in enumerate(plant.B)]


def _cross_terms(plant: Plant, F: Sequence[Array], R: check.Table, X: Sequence[Array]) -> list[Array]:
    S = [F[i].T @ R[i][i] - X[i] @ B_i for i, B_i in enumerate(plant.B)]
    return [S_i if norm(S_i) > 1e-14 * norm(R[i][i] @ F[i]) else np.zeros_like(S_i) for i, S_i in enumerate(S)]


def _state_weights(
    loop: Lyapunov, F: Sequence[Array], R: check.Table, X: Sequence[Array], S: Sequence[Array] | None
) -> list[Array]:
    Q = implied_state_weights(loop, F, R, X)
    return Q if S is None else [Q_i + 2 * sym(S_i @ F_i) for Q_i, S_i, F_i in zip(Q, S, F)]


def _updated_weights(old: check.Table, R: Any, inputs: Sequence[int]) -> check.Table:
    entries = check.weight_entries(R, inputs)
    merged = [[before if new is None else new for new, before in zip(*rows)] for rows in zip(entries, old)]
    return check.input_weights(merged, inputs)


def _moved_values(solution: Solution, plant: Plant, shifts: Sequence[Array], X: Any, Z: Any) -> list[Array]:
    players, values = plant.n_players, []
    new_X = [None] * players if X is None else check.per_player(X, "X", players)
    new_Z = [None] * players if Z is None else check.per_player(Z, "Z", players)
    for i, B_i in enumerate(plant.B):
        inputs = InputSpace(B_i)
        if new_X[i] is None:
            X_i = solution.X[i] + inputs.least_norm(shifts[i])
        else:
            X_i = check.symmetric(new_X[i], check.label("X", i), plant.n_states)
        if new_Z[i] is not None:
            N = inputs.complement
            X_i = X_i + sym(N @ check.symmetric(new_Z[i], check.label("Z", i), N.shape[1]) @ N.T)
        values.append(X_i)
    return values
