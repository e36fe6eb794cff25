"""The distributed procedure: one agent, and how the problem is shared among agents."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base import errors
from .._base.errors import ConvergenceError, InputError, StepSizeError, warn_about_data
from .._base.linalg import Array, norm, right_inverse
from .._base.tasks import run_tasks
from .._game.certificate import Certificate
from .._game.game import implied_state_weights
from .._game.solution import Solution, Step
from .._signals.recording import as_recordings
from .agreement import Report, disagreement
from .data_dynamics import DataDynamics, stable_data_loop
from .fixed_steps import MOST_STEPS
from .gain_map import GainMap, descent_steps

Groups = list[list[int]]
_FAILURE_KINDS = {
    errors.ExcitationError: errors.AgentExcitationError,
    errors.NoSolutionError: errors.AgentNoSolutionError,
    errors.InputError: errors.AgentInputError,
    errors.ConvergenceError: errors.AgentConvergenceError,
    Exception: errors.AgentError,
}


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
    max_steps: int = MOST_STEPS
    tolerance: float | None = None
    players: Sequence[int] = ()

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
        recording = self.recording() if callable(self.recording) else self.recording
        data = DataDynamics(recording, self.C, self.interval, self.players)
        K, F, pole = stable_data_loop(data, self.K)
        tolerance = data.tolerance if self.tolerance is None else check.positive(self.tolerance, "tolerance")
        R = check.input_weights(self.R, data.input_sizes)
        gamma = check.step_sizes(self.gamma, "gamma", len(F))

        # The agent aims at the whole of F_i = K_i C_i, so its maps have C = I and need no correction.
        identity = np.eye(len(data.scale))
        maps: list[GainMap] = []
        for i, player in enumerate(self.players or range(len(F))):
            maps.append(GainMap(data.B[i], identity, F[i], R[i][i], pole, tolerance, player))
            R[i][i] = maps[i].R  # chosen there, if it was left open

        history = self._descend(data, F, R, maps, gamma)
        X = list(history[-1].X)
        Q = implied_state_weights(data.loop(F), F, R, X)  # −A_clᵀX_i − X_i A_cl − Σ_j F_jᵀR_ij F_j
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
            notes=data.caveats(certificate),
            regressions=data.regressions,
            B_estimate=data.B_estimate,
        )
        return Report(solution, data.loop(F).matrix, data.loop_error(F))

    def _descend(
        self, data: DataDynamics, F: list[Array], R: check.Table, maps: list[GainMap], gamma: list[float | None]
    ) -> list[Step]:
        """Every iterate of the descent from X_i = 0 to B_iᵀX_i = R_ii F_i."""
        n = len(data.scale)
        X = [np.zeros((n, n)) for _ in F]
        errors = [gain_map.reachable(-F_i) for gain_map, F_i in zip(maps, F)]  # e_i at X_i = 0
        history = [_record(data, F, R, X, errors)]
        while unconverged := [i for i, error in enumerate(errors) if norm(error) > maps[i].negligible]:
            if len(history) > check.count(self.max_steps, "max_steps"):
                steps = descent_steps("gamma", gamma, maps, "exact")
                raise ConvergenceError(steps.ran_out(unconverged[0], self.max_steps), history)
            for i in unconverged:
                stepped = maps[i].step(X[i], errors[i], gamma[i], "exact")
                if stepped is None:
                    raise StepSizeError(descent_steps("gamma", gamma, maps, "exact").failure(i), history)
                X[i], errors[i] = stepped
            history.append(_record(data, F, R, X, errors))
        return history


def _record(data: DataDynamics, targets: list[Array], R: check.Table, X: list[Array], errors: list[Array]) -> Step:
    """The iterate whose feedback is off its targets by these errors."""
    F = [target + error for target, error in zip(targets, errors)]
    K = [F_i @ right_inverse(C_i) for F_i, C_i in zip(F, data.C)]
    Q = implied_state_weights(data.loop(F), F, R, X)
    return Step(K, list(X), Q, np.array([norm(error) for error in errors]))


def solve_distributed(
    recordings: Any,
    C: Any,
    K: Any,
    R: Any = None,
    gamma: Any = None,
    executor: Any = None,
    *,
    groups: Any = None,
    interval: float | None = None,
    max_steps: int = MOST_STEPS,
    tolerance: float | None = None,
    progress: bool = True,
) -> Solution:
    """Find costs with one `Agent` per player, each seeing only its own C_i, K_i, R_ii and recording.

    Each agent descends from X_i = 0 to B_iᵀX_i = R_ii K_i C_i and computes Q_i from its data. The iterates need not be
    stable. In ``history``, an agent that has finished repeats its last step. At the end the closed loops that the
    agents learned are compared, since all of them watched the same one.

    Parameters
    ----------
    recordings : per agent, a Recording of x and its own inputs, taken while it probed and all others played their
        targets. A list of Recordings, or a picklable function that loads them on the worker, will do too.
    C, K, R : per player, as in `solve_model_free`. Cross weights between different agents' players must be zero.
    gamma : step size, one number or one per player. None uses a line search.
    executor : a `concurrent.futures` executor or a Dask ``Client``. None runs in this process.
    groups : the indices of each agent's players, such as ``[[0, 1], [2]]``. None is one agent per player.
    interval, max_steps, tolerance : as in `solve_model_free`.
    progress : show a bar if the run takes more than two seconds.

    Raises
    ------
    InputError
        For bad shapes or groups.
    AgentError
        If an agent fails. It names the agent and carries the others' solutions.

    Warns
    -----
    DataWarning
        If the data fit too badly to certify the answer, or if the agents disagree on the closed loop. Gains that
        are rounded to two decimals usually make them: give all the digits, or the tolerance that the warning names.
    """
    gains = check.per_player(K, "K")
    members = checked_groups(groups, len(gains))
    if not check.is_sequence(recordings) or len(recordings) != len(members):
        raise InputError(f"recordings must be a list with one entry for each of the {len(members)} agent(s).")
    outputs = check.output_matrices(C, _states(recordings, C, gains), len(gains))
    # Without B, only a gain's own shape shows the number of inputs. A flat gain on several outputs is one row.
    inputs = [1 if np.ndim(K_i) < 2 and len(C_i) > 1 else None for K_i, C_i in zip(gains, outputs)]
    gains = check.gains(gains, inputs, outputs)
    weights = check.input_weights(R, [len(K_i) for K_i in gains])
    steps = check.step_sizes(gamma, "gamma", len(gains))
    agents = []
    for recording, group in zip(recordings, members):
        _check_share(recording, group, weights, [len(gains[i]) for i in group])
        agent = Agent(
            recording=recording,
            C=[outputs[i] for i in group],
            K=[gains[i] for i in group],
            R=[[weights[i][j] for j in group] for i in group],
            gamma=[steps[i] for i in group],
            interval=interval,
            max_steps=max_steps,
            tolerance=tolerance,
            players=group,
        )
        agents.append(agent)
    outcomes = run_tasks([agent._report for agent in agents], executor, "agents", progress)
    solution = _merged(_successes(outcomes, members), members, weights)
    warn_about_data(solution.notes)
    return solution


def checked_groups(groups: Any, players: int) -> Groups:
    """The indices of each agent's players. None is one agent per player."""
    if groups is None:
        return [[i] for i in range(players)]
    members = [check.indices(group, "each group", players) for group in check.per_player(groups, "groups")]
    if sorted(i for group in members for i in group) != list(range(players)):
        raise InputError(f"groups must hold each player index from 0 to {players - 1} once; got {groups!r}.")
    return members


def _states(recordings: Sequence[Any], C: Any, K: Sequence[Any]) -> int:
    """The number of states, read off a matrix when every recording is still on its worker."""
    for recording in recordings:
        if not callable(recording):
            return as_recordings(recording)[0].n_states
    first = None if C is None else check.per_player(C, "C")[0]
    return int(check.matrix(K[0] if first is None else first, "C[0] or K[0]").shape[1])


def _check_share(recording: Any, group: list[int], R: check.OpenTable, inputs: list[int]) -> None:
    """Refuse a recording or a cross weight that involves a player outside the agent's group."""
    if not callable(recording) and (found := as_recordings(recording)[0].input_sizes) != inputs:
        raise InputError(
            f"The recording for player(s) {_names(group)} has inputs of sizes {found}; expected {inputs}, "
            "that agent's own inputs alone."
        )
    for i in group:
        for j, R_ij in enumerate(R[i]):
            if j not in group and R_ij.any():
                raise InputError(
                    f"R[{i}][{j}] must be zero: the agent of player {i + 1} knows nothing of player {j + 1}. "
                    "Put both in one group to give it a value."
                )


def _names(group: list[int]) -> str:
    return ", ".join(str(i + 1) for i in group)


def _successes(outcomes: Sequence[Report | Exception], groups: Groups) -> list[Report]:
    """The agents' reports. If any agent failed, raise an `AgentError` that carries the others' solutions."""
    results = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, Report)}
    failures = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, BaseException)}
    if not failures:
        return list(results.values())
    lines = [
        f"Agent {k + 1} (recordings[{k}], player {_names(groups[k])}) failed with {type(cause).__name__}: {cause}"
        for k, cause in failures.items()
    ]
    lines.append(f"The solutions of the {len(results)} other agent(s) are in this error's .results.")
    shared_causes = [cause for cause in _FAILURE_KINDS if all(isinstance(each, cause) for each in failures.values())]
    error = _FAILURE_KINDS[shared_causes[0]]("\n".join(lines))
    error.results = {k: report.solution for k, report in results.items()}
    error.failures = dict(failures)
    first = next(iter(failures.values()))
    if isinstance(error, errors.ConvergenceError) and isinstance(first, errors.ConvergenceError):
        error.history = first.history
    raise error from first


def _merged(reports: list[Report], groups: Groups, R: check.OpenTable) -> Solution:
    """One solution for all players, from the agents' reports."""
    parts = [report.solution for report in reports]
    disputed, notes = disagreement(reports)
    order = np.argsort([i for group in groups for i in group])

    def gathered(sources: Sequence[Any], field: str) -> list[Any]:
        """A field that each agent has for its own players, for all players in their order."""
        values = [value for source in sources for value in getattr(source, field)]
        return [values[k] for k in order]

    def merged_step(s: int) -> Step:
        steps = [part.history[min(s, len(part.history) - 1)] for part in parts]
        errors = np.array(gathered(steps, "error"))
        return Step(K=gathered(steps, "K"), X=gathered(steps, "X"), Q=gathered(steps, "Q"), error=errors)

    table = [list(row) for row in R]
    for part, group in zip(parts, groups):
        for k, i in enumerate(group):
            table[i][i] = part.R[k][k]
    proofs = [part.certificate for part in parts]
    certificate = Certificate(
        gain_error=np.array(gathered(proofs, "gain_error")),
        stable=all(proof.stable for proof in proofs),
        worst_pole=complex(max(proof.worst_pole.real for proof in proofs)),
        tolerance=proofs[0].tolerance,
        basis="data",
        data_error=np.array(gathered(proofs, "data_error")) + np.concatenate(disputed)[order],
    )
    return Solution(
        Q=gathered(parts, "Q"),
        R=table,
        X=gathered(parts, "X"),
        K=gathered(parts, "K"),
        C=gathered(parts, "C"),
        certificate=certificate,
        method="solve_distributed",
        history=[merged_step(s) for s in range(max(len(part.history) for part in parts))],
        start="zero",
        notes=notes + [f"Agent {k + 1}: {note}" for k, part in enumerate(parts) for note in part.notes],
        regressions=[part.regressions[0] for part in parts],
        B_estimate=gathered(parts, "B_estimate"),
    )
