"""One agent of the distributed procedure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks as check
from ._certificate import gain_scale
from ._data_dynamics import DataDynamics, stable_data_loop
from ._dynamics import implied_state_weights
from ._errors import ConvergenceError, StepSizeError
from ._gain_map import CONVERGED, GainMap
from ._linalg import Array, norm, right_inverse
from ._own_weight import complete_weights
from ._solution import Solution, Step


@dataclass(frozen=True, eq=False)
class Agent:
    """All that one agent knows: its own players' matrices, and a recording of x and their inputs.

    To the agent, the other players' feedback is part of the plant. It estimates B_i, starts at X_i = 0 and repeats

        X_i ← X_i − γ_i (B_i R_ii⁻¹ e_i + transpose),   e_i = R_ii⁻¹B_iᵀX_i − K_i C_i.

    Parameters
    ----------
    recording : a Recording, a list of them, or a function without arguments that loads either.
    C, K, R, gamma : as in `solve_distributed`, with one entry per player that this agent serves.
    interval, max_steps, tolerance : as in `solve_model_free`.
    players : those players' indices in the whole game, used in messages only.
    """

    recording: Any
    C: Any
    K: Any
    R: Any = None
    gamma: Any = None
    interval: float | None = None
    max_steps: int = 2000
    tolerance: float | None = None
    players: Sequence[int] = ()

    def solve(self) -> Solution:
        """Return the costs of this agent's players, for the caller to judge by their certificate.

        Raises the errors of `solve_model_free`.
        """
        recording = self.recording() if callable(self.recording) else self.recording
        data = DataDynamics(recording, self.C, self.interval, self.players)
        K, F, pole = stable_data_loop(data, self.K)
        tolerance = data.tolerance if self.tolerance is None else check.positive(self.tolerance, "tolerance")
        R = complete_weights(check.input_weights(self.R, data.input_sizes), data.B, F, tolerance, self.players)
        gamma = check.step_sizes(self.gamma, "gamma", len(F))
        identity = np.eye(len(data.scale))
        maps = [GainMap(data.B[i], identity, R[i][i], name) for i, name in enumerate(self.players or range(len(F)))]
        small = [CONVERGED * gain_scale(F_i, B_i, pole) for F_i, B_i in zip(F, data.B)]
        X, errors = [np.zeros_like(identity) for _ in F], [m.reachable(-F_i) for m, F_i in zip(maps, F)]
        history = [_record(data, F, R, X, errors)]
        while unconverged := [i for i, error in enumerate(errors) if norm(error) > small[i]]:
            if len(history) > check.count(self.max_steps, "max_steps"):
                raise ConvergenceError(
                    f"The gains are not reached after {self.max_steps} steps. Raise max_steps, or use gamma=None.",
                    history,
                )
            try:
                for i in unconverged:
                    X[i], errors[i] = maps[i].step(X[i], errors[i], gamma[i], "exact", "gamma")
            except StepSizeError as error:
                error.history = history
                raise
            history.append(_record(data, F, R, X, errors))
        Q = implied_state_weights(data.loop(F), F, R, X)
        details = data.provenance() | {"method": "Agent.solve", "history": history, "start": "zero"}
        return Solution(Q, R, X, K, data.C, data.certify(F, Q, R, tolerance), **details)


def _record(data: DataDynamics, targets: list[Array], R: check.Table, X: list[Array], errors: list[Array]) -> Step:
    F = [target + error for target, error in zip(targets, errors)]
    K = [F_i @ right_inverse(C_i) for F_i, C_i in zip(F, data.C)]
    return Step(K, list(X), implied_state_weights(data.loop(F), F, R, X), np.array([norm(error) for error in errors]))
