"""From one answer of the inverse game to any other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, sym
from .._game.certificate import certify
from .._game.condition import stable_condition
from .._game.game import input_cost
from .._game.profile import Costs, Profile
from .._game.solution import Solution, certified
from .direct import cross_terms, state_weights
from .values import Values


def equivalent_game(solution: Solution, R: Any = None, *, X: Any = None, Z: Any = None) -> Solution:
    """Move to other costs with the same equilibrium, without solving again.

    Any change with B_iᵀ ΔX_i = ΔR_ii F_i keeps the equilibrium when

        ΔQ_i = −A_clᵀ ΔX_i − ΔX_i A_cl − Σ_j F_jᵀ ΔR_ij F_j.

    Changing the cross weights alone is the paper's proposition, and needs no plant. The solution's discount and
    covariance are kept, and in discrete time the equations are those of `verify`.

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
    condition = stable_condition(plant, solution.K, solution.discount, solution.covariance)[1]
    own_changes = [change[i] for i, change in enumerate(changes)]
    players = [Values.of(condition, i, old.tolerance) for i in range(plant.n_players)]
    for i, player in enumerate(players):
        if S is None and old.is_nash and not old.averaged and own_changes[i].any():
            player.own_weight(weights[i][i], old.tolerance)
    values = _moved_values(solution, players, own_changes, X, Z)
    Q = [Q_i - condition.loop.apply(new - before) for Q_i, new, before in zip(Q, values, solution.X)]
    if S is not None:
        S = cross_terms(condition, weights, values)
        Q = state_weights(condition, weights, values, S)
    certificate = certify(Profile(Costs(Q, weights, S), condition), old.tolerance, regret=old.regret is not None)
    if X is not None and old.is_nash and not certificate.is_nash:
        i = int(np.argmax(certificate.gain_error))
        raise InputError(f"{check.label('X', i)} does not make the gain optimal; change X through Z instead.")
    notion: dict[str, Any] = {"discount": solution.discount, "covariance": solution.covariance}
    result = Solution(Q, weights, values, solution.K, solution.C, certificate, "equivalent_game", S, plant, **notion)
    return certified(result) if old.is_nash else result


def _updated_weights(old: check.Table, R: Any, inputs: Sequence[int]) -> check.Table:
    entries = check.weight_entries(R, inputs)
    merged = [[before if new is None else new for new, before in zip(*rows)] for rows in zip(entries, old)]
    return check.input_weights(merged, inputs)


def _moved_values(
    solution: Solution, players: Sequence[Values], own_changes: Sequence[Array], X: Any, Z: Any
) -> list[Array]:
    new_X = [None] * len(players) if X is None else check.per_player(X, "X", len(players))
    new_Z = [None] * len(players) if Z is None else check.per_player(Z, "Z", len(players))
    values = []
    for i, player in enumerate(players):
        if new_X[i] is None:
            X_i = solution.X[i] + player.smallest(own_changes[i])
        else:
            X_i = check.symmetric(new_X[i], check.label("X", i), len(player.B))
        if new_Z[i] is not None:
            N = player.inputs.complement
            X_i = X_i + sym(N @ check.symmetric(new_Z[i], check.label("Z", i), N.shape[1]) @ N.T)
        values.append(X_i)
    return values
