"""One agent of the distributed procedure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import StepSizeError
from .._base.linalg import Array, norm, right_inverse
from .._game.game import implied_state_weights
from .._game.solution import Solution, Step
from .._signals.recording import as_recordings
from .agreement import Report
from .data_dynamics import DataDynamics
from .fixed_steps import MOST_STEPS, ran_out
from .gain_map import GainMap, check_arrival, descent_steps
from .stopping import Stopping, jump_note


@dataclass(frozen=True, eq=False)
class Agent:
    """All that one agent knows: its own players' matrices, and a recording of x and their inputs.

    To the agent, the other players' feedback is part of the plant. It estimates B_i, starts at X_i = 0 and repeats

        X_i ← X_i − γ_i (B_i R_ii⁻¹ e_i + transpose),   e_i = R_ii⁻¹B_iᵀX_i − K_i C_i.

    Parameters
    ----------
    recording : a Recording, a list of them, or a function without arguments that loads either.
    C, K, R, gamma : as in `solve_distributed`, with one entry per player that this agent serves.
    interval, max_steps, tolerance, steps, delta : as in `solve_model_free`.
    players : those players' indices in the whole game, used in messages only.
    """

    recording: Any
    C: Any
    K: Any
    R: Any = None
    gamma: Any = None
    interval: float | None = None
    max_steps: int = MOST_STEPS
    tolerance: float | None = None
    players: Sequence[int] = ()
    steps: int | None = None
    delta: Any = None

    def solve(self) -> Solution:
        """Return the costs of this agent's players, for the caller to judge by their certificate.

        Raises
        ------
        ExcitationError, InputError, NoSolutionError, ConvergenceError
            As in `solve_model_free`.
        """
        return self._report().solution

    def _report(self) -> Report:
        """The agent's solution, with the closed loop that it learned."""
        recording = self.recording
        of_loading = []
        if callable(recording):
            recording = recording()
            of_loading = [note for each in as_recordings(recording) for note in each.notes]
        data = DataDynamics(recording, self.C, self.interval, self.players)
        K, F, pole = data.target(self.K)
        tolerance = data.tolerance if self.tolerance is None else check.positive(self.tolerance, "tolerance")
        R = check.input_weights(self.R, data.input_sizes)
        gamma = check.step_sizes(self.gamma, "gamma", len(F))
        stopping = Stopping.of(self.max_steps, self.steps, self.delta, len(F))

        # The agent aims at the whole of F_i = K_i C_i, so its maps have C = I and need no correction.
        identity = np.eye(len(data.B[0]))
        maps: list[GainMap] = []
        for i, player in enumerate(self.players or range(len(F))):
            maps.append(GainMap(data.B[i], identity, F[i], R[i][i], pole, tolerance, player))
            R[i][i] = maps[i].R  # chosen there, if it was left open

        history, notes = _descend(data, F, R, maps, gamma, stopping)
        X = list(history[-1].X)
        # Costs at the targets judge the data, also for a run that was asked to stop short of them.
        settled = [gain_map.project(X_i, F_i) for gain_map, X_i, F_i in zip(maps, X, F)] if stopping.is_asked_for else X
        Q = implied_state_weights(data.loop(F), F, R, settled)  # −A_clᵀX_i − X_i A_cl − Σ_j F_jᵀR_ij F_j
        certificate = data.certify(F, Q, R, tolerance)
        caveats = data.caveats(certificate)
        if stopping.is_asked_for:
            Q = list(history[-1].Q or [])
            certificate = data.certify(F, Q, R, tolerance)
        solution = Solution(
            Q=Q,
            R=R,
            X=X,
            K=K,
            C=data.C,
            certificate=certificate,
            method="Agent.solve",
            history=history,
            start="zero",
            notes=of_loading + notes + caveats,
            regressions=data.regressions,
            B_estimate=data.B_estimate,
        )
        return Report(
            solution=solution,
            warnings=caveats,
            of_loading=of_loading,
            settled_X=settled,
            loop=data.loop(F).matrix,
            error=data.maps.loop_error(F),
            steps=descent_steps("gamma", gamma, maps, "exact"),
        )


def _descend(
    data: DataDynamics,
    F: list[Array],
    R: check.Table,
    maps: list[GainMap],
    gamma: list[float | None],
    stopping: Stopping,
) -> tuple[list[Step], list[str]]:
    """Every iterate of the descent from X_i = 0 to B_iᵀX_i = R_ii F_i, and notes on how it went."""
    n = len(data.B[0])
    X = [np.zeros((n, n)) for _ in F]
    errors = [gain_map.reachable(-F_i) for gain_map, F_i in zip(maps, F)]  # e_i at X_i = 0
    history = [_record(data, F, R, X, errors)]
    notes = []

    def unconverged() -> list[int]:
        return [i for i, error in enumerate(errors) if norm(error) > maps[i].negligible]

    try:
        if not stopping.is_asked_for:
            check_arrival("gamma", gamma, maps, "exact", errors, stopping.max_steps)
        while not stopping.is_met(len(history) - 1, errors, has_arrived=not unconverged()):
            for i in unconverged():
                stepped = maps[i].step(X[i], errors[i], gamma[i], "exact")  # X_i − γ_i ∂‖e_i‖²/∂X_i
                if stepped is None:
                    raise descent_steps("gamma", gamma, maps, "exact").failure(i)
                X[i], errors[i] = stepped.X, stepped.error
                if stepped.is_a_jump:
                    notes.append(jump_note("gamma", maps[i].player, len(history)))
            history.append(_record(data, F, R, X, errors))
    except StepSizeError as error:
        error.history = history
        raise
    if unconverged() and not stopping.is_asked_for:
        raise ran_out(stopping.max_steps, history)
    return history, notes + stopping.notes(len(history) - 1, errors, has_arrived=not unconverged())


def _record(data: DataDynamics, targets: list[Array], R: check.Table, X: list[Array], errors: list[Array]) -> Step:
    """The iterate whose feedback is off its targets by these errors."""
    F = [target + error for target, error in zip(targets, errors)]
    K = [F_i @ right_inverse(C_i) for F_i, C_i in zip(F, data.C)]
    Q = implied_state_weights(data.loop(F), F, R, X)
    return Step(K, list(X), Q, np.array([norm(error) for error in errors]))
