"""The certificate from data: the gain error of `verify` on the learned maps, and how much their misfit could hide."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.linalg import Array, split_into, square_root, sym
from .._base.lyapunov import Lyapunov
from .._game.certificate import Certificate
from .._game.gain_error import gross_cost, idle_cost, input_change, worst_share
from .._game.game import running_weight
from .learned_maps import DataLoop, LearnedMaps
from .poor_data import check_not_at_rest

_FAINT = 1e-2  # share of a player's effort; a state that causes more is judged well enough at its recorded size


def certify_on_data(
    maps: LearnedMaps, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float
) -> Certificate:
    """Solve for X_i afresh, and estimate how far the regression's misfit could move the improved gain.

    Costs must hold from every initial state. The size at which a state was recorded may only be what was left of
    it. So a state whose effect is faint is also judged from a start as large, in the user's units, as the others'.

    Raises
    ------
    ExcitationError
        If the costs hold only while some state stays as small as it was recorded.
    """
    loop = maps.loop(F)
    input_sizes = [len(F_i) for F_i in F]
    responses = split_into(maps.per_misfit(_response_to_coefficients(maps, loop, F)), input_sizes, axis=0)
    # The gain error is that of `verify`, from starts as large as the recorded states. Each is noisy.
    sizes = maps.scale**2
    persistence = loop.solve(np.diag(1 / sizes)).diagonal() * sizes
    motion = square_root(loop.spread(np.ones(len(sizes))))
    motion_from_each = [square_root(loop.spread(start)) for start in np.eye(len(sizes))]
    # For a state of size s, the learned map's error grows as 1/s², and would pass for effort. That of A_cl is 1/s.
    first_order = Lyapunov(loop.matrix)
    errors = np.zeros(len(F))
    hidden = np.zeros(len(F))
    hidden_by_faint_states = np.zeros((len(F), len(sizes)))
    for i, (B_i, R_i) in enumerate(zip(maps.B, R)):
        # One step of policy improvement would change the feedback by F_i − R_ii⁻¹B_iᵀX_i.
        X = maps.pack(loop.solve(running_weight(F, Q[i], R_i, i, None)))
        BX = split_into(maps.input_map @ X, input_sizes, axis=0)[i] / maps.scale
        miss = F[i] - np.linalg.solve(R_i[i], BX)

        # What would that step save, and by how much would it change the input?
        savings = loop.solve(sym(miss.T @ R_i[i] @ miss)).diagonal() * sizes
        costs = gross_cost(loop, F, Q[i], R_i, i).diagonal() * sizes
        idle = idle_cost(B_i / maps.scale[:, None], R_i[i], abs(loop.worst_pole.real))
        effort_weight = sym(F[i].T @ R_i[i] @ F[i])
        effort = float(loop.solve(effort_weight).diagonal() @ sizes)
        share_saved = worst_share(savings, costs, idle, True, tolerance)
        errors[i] = max(share_saved, input_change(savings.sum(), effort, idle))

        # The same two questions, of the largest miss that the misfit could hide.
        slopes = maps.misfit(X) * np.tensordot(np.linalg.inv(np.linalg.cholesky(R_i[i])), responses[i], 1)
        hidden_in_gain = _largest_effect(slopes)
        hidden_in_input = _largest_effect(motion.T @ slopes)
        share_hidden = worst_share(hidden_in_gain**2 * persistence, costs, idle, True, tolerance)
        hidden[i] = max(share_hidden, input_change(hidden_in_input**2, effort, idle))

        # The second question again, with the states that hardly move the input started as large as the others.
        efforts = np.abs(first_order.solve(effort_weight).diagonal()) * sizes
        is_faint = efforts < _FAINT * effort
        like_the_others = sizes[~is_faint].min(initial=sizes.max())
        starts = np.maximum(like_the_others / sizes, 1.0)  # variances, in the scaled coordinates
        for k in np.flatnonzero(starts > 1):
            saving = starts[k] * _largest_effect(motion_from_each[k].T @ slopes) ** 2
            hidden_by_faint_states[i, k] = input_change(saving, float(efforts @ starts), idle)

    if hidden.max() <= tolerance:
        check_not_at_rest(maps.scale, is_unknown=hidden_by_faint_states.max(axis=0) > tolerance)
    hidden = np.maximum(hidden, hidden_by_faint_states.max(axis=1))
    return Certificate(errors, loop.is_stable, loop.worst_pole, tolerance, "data", data_error=hidden)


def _largest_effect(slopes: Array) -> float:
    """The most that a misfit of unit size can move something with these slopes, which are along the last axis."""
    return float(np.linalg.norm(slopes.reshape(-1, slopes.shape[-1]), 2))


def _response_to_coefficients(maps: LearnedMaps, loop: DataLoop, F: Sequence[Array]) -> Array:
    """The change of BᵀX per unit error in each coefficient of the regression, with shape (m, n, unknowns).

    Errors dS in AᵀX + XA and dG in BᵀX move X by the solution of A_clᵀdX + dX A_cl = −dS + FᵀdG + dGᵀF,
    and so BᵀX by BᵀdX + dG.
    """
    m, n, products = maps.input_map.shape
    dX = -la.lu_solve(loop.factors, maps.loop_slopes(F))
    dG = np.eye(m * n).reshape(m, n, m * n)
    return maps.input_map @ dX + np.concatenate([np.zeros((m, n, products)), dG], axis=2)
