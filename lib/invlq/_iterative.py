"""The paper's two centralized solvers."""

from dataclasses import replace
from typing import Any

from . import _checks as check
from ._data_dynamics import data_caveats
from ._errors import InputError, warn_about_data
from ._model import Plant
from ._solution import Solution, certified
from ._stages import Stages


def solve_model_based(
    plant: Plant,
    K: Any,
    R: Any = None,
    alpha: Any = None,
    beta: Any = None,
    gradient: str = "exact",
    *,
    max_steps: int = 2000,
    tolerance: float | None = None,
) -> Solution:
    """Find costs by the paper's Algorithms 1 and 2.

    From the start that Algorithm 1 gives, repeat for each player, with e_i = R_ii⁻¹B_iᵀX_i C_i⁺ − K_i:

        X_i ← 𝒢(X_i − β_i (B_i R_ii⁻¹ e_i C_i⁺ᵀ + transpose)),

    where the correction 𝒢 makes X_i playable by output feedback. Every iterate is stable and is an equilibrium of its
    own costs. If Algorithm 1 fails, the run starts near the target, and ``start`` and ``notes`` say so.

    Parameters
    ----------
    plant, K, R : as in `solve`.
    alpha : step size of 𝒢, one number or one per player. None projects exactly.
    beta : step size of the descent, likewise. None uses a line search, preconditioned when that is slow.
    gradient : "exact", or "paper" for the scalar gradient behind the printed numbers (one input and output each).
    max_steps : most steps of Algorithm 2.
    tolerance : largest relative gain error that the certificate passes; 1e-6 by default.

    Raises
    ------
    InputError
        For bad shapes or values, gains that do not stabilize, or fixed steps that diverge.
    NoSolutionError
        If R_ii cannot work for a player with several inputs.
    ConvergenceError
        If the steps run out or the result cannot be certified. It carries the history.

    Examples
    --------
    >>> plant = Plant([[1, 1], [0, 2]], B=[[1, 0], [0, 1]], C=[[1, 0], [0, 1]])
    >>> solution = solve_model_based(plant, K=[3, 4], beta=0.6)
    >>> solution.start, solution.certificate.is_nash
    ('algorithm 1', True)
    """
    check.instance(plant, Plant, "plant")
    return certified(Stages(plant, K, R, alpha, beta, gradient, tolerance=tolerance).run(max_steps=max_steps))


def solve_model_free(
    recording: Any,
    C: Any,
    K: Any,
    R: Any = None,
    alpha: Any = None,
    beta: Any = None,
    gradient: str = "exact",
    *,
    interval: float | None = None,
    every_Q: bool = True,
    max_steps: int = 2000,
    tolerance: float | None = None,
) -> Solution:
    """Find costs from recorded trajectories by the paper's Algorithms 3 and 4, without A or B.

    Over any interval, and for any symmetric X,

        Δ(xᵀXx) = ∫ xᵀ(AᵀX + XA)x dt + 2 Σ_j ∫ u_jᵀ(B_jᵀX)x dt.

    Regression on many intervals gives both bracketed terms, and the iterations of `solve_model_based` run on those.
    Sensor noise ruins this regression: for noisy data, use `identify_plant` and `solve`.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant, with at most 30 states and probing on every input.
    C : list of (p_i, n) output matrices, or None for state feedback.
    K, R, alpha, beta, gradient, max_steps : as in `solve_model_based`.
    interval : time that each equation spans. None chooses it from the data.
    every_Q : compute Q_i at every step of the history, or only at the last.
    tolerance : largest error that the certificate passes, the data's included; 1e-3 by default.

    Raises
    ------
    ExcitationError
        If the data do not determine the regression.
    InputError, NoSolutionError, ConvergenceError
        As in `solve_model_based`. `InputError` also for data that are far from any linear plant.

    Warns
    -----
    DataWarning
        If the data fit too badly to certify the answer. The certificate then fails.
    """
    if isinstance(recording, Plant):
        raise InputError("solve_model_free takes recordings; with a Plant, use solve or solve_model_based.")
    stages = Stages(recording, K, R, alpha, beta, gradient, C=C, interval=interval, tolerance=tolerance)
    solution = stages.run(max_steps=max_steps, every_Q=every_Q)
    caveats = data_caveats(solution)
    warn_about_data(caveats)
    return replace(solution, notes=solution.notes + caveats)
