"""The best costs within a structure."""

from typing import Any

from .._game.certificate import TOLERANCE, certify
from .._game.model import Plant, running_weights, stable_loop
from .._game.solution import Solution
from .player_fit import PlayerFit
from .structure import allowed_weights


def fit_costs(
    plant: Plant,
    K: Any,
    structure: Any = "diagonal",
    *,
    R: Any = None,
    input_structure: str | None = None,
    cross_weights: bool = False,
    nonnegative: bool = True,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Find the costs of a given form that come closest to making K an equilibrium.

    Each player's gain error ‖R_ii⁻¹B_iᵀX_i − K_i C_i‖, with X_i as in `verify`, is minimized over the allowed weights.
    The scale is fixed by R_ii[0, 0] = 1. An inexact fit is returned, not refused: the certificate gives its gain error
    and regret, and ``identifiability`` says which weights the gains determine.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing (m_i, p_i) gains.
    structure : the form of Q_i, for all players or in a list with one per player: "diagonal"; "output" for C_iᵀ W C_i;
        "full"; a boolean (n, n) mask of the entries that may be non-zero; or a list of symmetric (n, n) basis matrices.
    R : weights to keep fixed, as a table or flat list with None for the rest. A given R_ii sets the scale.
    input_structure : "diagonal" or "full", the form of R_ij. None is "diagonal" where Q_i is, and "full" elsewhere.
    cross_weights : also fit the R_ij, j ≠ i, that R leaves open. Otherwise they are zero.
    nonnegative : keep Q_i and R_ij positive semidefinite. R_ii always stays positive definite.
        Forms that are not diagonal may need the extra ``sdp`` for this.
    tolerance : largest relative gain error that the certificate passes.

    Raises
    ------
    InputError
        For bad shapes, an unknown structure, or gains that do not stabilize.
    ConvergenceError
        If the semidefinite solver fails.

    Examples
    --------
    >>> fit = fit_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[2, 3]])
    >>> fit.Q[0].diagonal().round(6).tolist(), fit.identifiability[0].identifiable
    ([4.0, 5.0], True)
    """
    gains, F, loop = stable_loop(plant, K)
    forms = allowed_weights(plant, structure, R, input_structure, cross_weights)
    fits = [PlayerFit(loop, B_i, F, forms[i], i) for i, B_i in enumerate(plant.B)]
    thetas, used_sdp = zip(*(fit.best(nonnegative) for fit in fits))
    Q, weights = (list(part) for part in zip(*(fit.costs(theta) for fit, theta in zip(fits, thetas))))
    X = [loop.solve(W) for W in running_weights(F, Q, weights, None)]
    return Solution(
        *(Q, weights, X, gains, plant.C),
        certificate=certify(plant, loop, F, Q, weights, tolerance=tolerance, regret=True),
        method="fit_costs",
        plant=plant,
        notes=[f"Player {i + 1}: CVXPY kept the weights semidefinite." for i, sdp in enumerate(used_sdp) if sdp],
        identifiability=[fit.identifiability(theta) for fit, theta in zip(fits, thetas)],
    )
