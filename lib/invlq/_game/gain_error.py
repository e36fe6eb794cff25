"""The gain error is the larger of two measures of one step of policy improvement. Each is blind where the other sees.

`worst_share` asks what share of its cost the player would save, and a large Q hides any mistake from it.
`input_change` asks by how much its input would change, and states in far-apart units can hide one from that.

Rounding must not count as a mistake, so each measure leaves out what rounding could save. Starts are compared in
balanced units, or for the data methods at the sizes of the recorded states. There every state may be noise.
"""

from collections.abc import Sequence

import numpy as np

from .._base.linalg import Array, sym
from .._base.lyapunov import Loop

# The gain error that rounding may leave, relative to the dearest state. Errors of 1e-11 in the plant or the gains grow
# to about half of this. Much more would hide wrong gains where units are 1e8 apart.
_ROUNDING = 4e-10
_VALUE_ROUNDING = 1e-14  # relative, in a refined X; on symmetric plants a tenth of this is all but always enough
_NOISE_PER_TOLERANCE = 100  # keeps the allowance for noise below that of rounding at the default tolerance
_LEAST_EFFORT = 1e-12  # of the idle cost; without it, any rounding error would be all of a gain that is zero


def gross_cost(loop: Loop, F: Sequence[Array], Q_i: Array, R_i: Sequence[Array], i: int) -> Array:
    """Y, the value of diag|Q_i| + F_iᵀR_ii F_i. It is the size of the cost, with nothing left to cancel.

    What the others' inputs cost the player counts as part of Q_i.
    """
    others = [np.sum(F_j * (R_i[j] @ F_j), axis=0) for j, F_j in enumerate(F) if j != i]
    weights = np.abs(Q_i.diagonal() + np.sum(others, axis=0))
    return loop.solve(np.diag(weights) + sym(F[i].T @ R_i[i] @ F[i]))


def idle_cost(B_i: Array, R_ii: Array, rate: float) -> float:
    """The cost of a gain that starts to matter, by its size or by moving a pole. It is the scale where Q = 0."""
    return float(np.min(R_ii.diagonal() * rate / (np.sum(B_i**2, axis=0) + rate**2)))


def worst_share(savings: Array, costs: Array, idle: float, may_be_noise: Array | bool, tolerance: float) -> float:
    """√max_b (savings[b] − allowance)₊ / costs[b], for starts from each state b alone, in units of similar size.

    From a state that costs nothing, an error of rounding is all of the cost. So a saving counts only beyond an
    allowance, which is a tiny share of the dearest state's cost. A loose tolerance says that the gains or the plant
    are inexact, and widens the allowance, up to the tolerance itself, for the states that ``may_be_noise`` marks.
    """
    dearest = max(costs.max(), _ROUNDING * idle)
    noise = min(_NOISE_PER_TOLERANCE * tolerance**2, tolerance)
    for_noise = np.where(may_be_noise, noise**2 * dearest, 0.0)
    for_rounding = _ROUNDING**2 * max(dearest, idle)
    allowance = np.maximum(for_noise, for_rounding)

    counted = savings > allowance
    shares = (savings - allowance)[counted] / np.maximum(costs, allowance)[counted]
    share_of_dearest = savings.max() / dearest  # this one gets no allowance
    return float(max(shares.max(initial=0), share_of_dearest)) ** 0.5


def input_change(saving: float, effort: float, idle: float) -> float:
    """√(saving / effort). They are the values of MᵀHM and FᵀHF over all starts, for a step M from the feedback F."""
    return (max(saving, 0.0) / (max(effort, 0.0) + _LEAST_EFFORT * idle)) ** 0.5


def rounding_saving(B_i: Array, H: Array, Y: Array, spread: Array) -> float:
    """The saving of a step that is only the rounding of B_iᵀX_i. Entry (a, b) of X_i rounds with √(Y_aa Y_bb).

    A symmetry can cancel a large X_i to a gain of zero, and leave this as all of the step.
    """
    sizes = np.abs(Y.diagonal())
    over_inputs = sizes @ B_i**2 @ np.linalg.inv(H).diagonal()
    over_states = sizes @ spread.diagonal()
    return float(_VALUE_ROUNDING**2 * over_inputs * over_states)
