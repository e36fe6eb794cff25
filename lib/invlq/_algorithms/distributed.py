"""The distributed procedure: how the problem is shared among agents, and their answers are joined."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._base import checks as check
from .._base import errors
from .._base.errors import InputError, StepSizeError, warn_about_data
from .._base.linalg import Array
from .._base.tasks import run_tasks
from .._game.certificate import Certificate
from .._game.solution import Solution, Step
from .._signals.recording import as_recordings
from .agent import Agent
from .agreement import Report, disagreement
from .fixed_steps import MOST_STEPS, FixedSteps
from .poor_data import TAKE_TURNS
from .stopping import Stopping

Groups = list[list[int]]
_FAILURE_KINDS = {
    errors.StepSizeError: errors.AgentStepSizeError,
    errors.ExcitationError: errors.AgentExcitationError,
    errors.NoSolutionError: errors.AgentNoSolutionError,
    errors.InputError: errors.AgentInputError,
    errors.ConvergenceError: errors.AgentConvergenceError,
    Exception: errors.AgentError,
}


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
    steps: int | None = None,
    delta: Any = None,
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
    interval, max_steps, tolerance, steps, delta : as in `solve_model_free`. Each agent stops by its own errors.
    progress : show a bar if the run takes more than two seconds.

    Raises
    ------
    InputError
        For bad shapes or groups, or agents that were given one and the same stretch of a run.
    AgentError
        If an agent fails. It names the agent and carries the others' solutions.

    Warns
    -----
    DataWarning
        If the data fit too badly to certify the answer, or if the agents disagree on the closed loop. Gains that
        are rounded to two decimals usually make them: give all the digits, or the tolerance that the warning names.
        Also for what a loader dropped on its worker, which ``notes`` keeps too.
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
    sizes = check.step_sizes(gamma, "gamma", len(gains))
    stopping = Stopping.of(max_steps, steps, delta, len(gains))
    agents = []
    for recording, group in zip(recordings, members):
        _check_share(recording, group, weights, [len(gains[i]) for i in group])
        agent = Agent(
            recording=recording,
            C=[outputs[i] for i in group],
            K=[gains[i] for i in group],
            R=[[weights[i][j] for j in group] for i in group],
            gamma=[sizes[i] for i in group],
            interval=interval,
            max_steps=max_steps,
            tolerance=tolerance,
            players=group,
            steps=steps,
            delta=None if stopping.delta is None else [stopping.delta[i] for i in group],
        )
        agents.append(agent)
    _check_turns(recordings)
    outcomes = run_tasks([agent._report for agent in agents], executor, "agents", progress)
    reports = _successes(outcomes, members, max_steps)
    disputed, disputes = disagreement(reports)
    if executor is not None:  # a worker's own warnings may not reach the caller
        warn_about_data(_by_agent([report.of_loading for report in reports]))
    warn_about_data(disputes + _by_agent([report.warnings for report in reports]))
    return _merged([report.solution for report in reports], members, weights, disputed, disputes)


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


def _check_turns(recordings: Sequence[Any]) -> None:
    """Refuse agents with the same samples of x. Both probed then, and neither has the other's probing."""
    at_hand = [(k, as_recordings(each)) for k, each in enumerate(recordings) if not callable(each)]
    for (a, first), (b, second) in combinations(at_hand, 2):
        if len(first) == len(second) and all(np.array_equal(own.x, other.x) for own, other in zip(first, second)):
            raise InputError(
                f"Agents {a + 1} and {b + 1} have recorded the same run, so they probed at once, or one of them not "
                f"at all. {TAKE_TURNS} For one run in which all probed, use solve_model_free."
            )


def _names(group: list[int]) -> str:
    return ", ".join(str(i + 1) for i in group)


def _successes(outcomes: Sequence[Report | Exception], groups: Groups, max_steps: int) -> list[Report]:
    """The agents' reports. If any agent failed, raise an `AgentError` that carries the others' solutions."""
    results = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, Report)}
    failures = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, BaseException)}
    if not failures:
        return list(results.values())
    lines = []
    of_steps = {k: cause for k, cause in failures.items() if isinstance(cause, StepSizeError)}
    for k, cause in failures.items():
        text = of_steps[k].cause if k in of_steps else cause  # an agent's own advice on gamma could fail the others
        lines.append(
            f"Agent {k + 1} (recordings[{k}], player {_names(groups[k])}) failed with {type(cause).__name__}: {text}"
        )
    if of_steps:
        known = [report.steps for report in results.values()] + [cause.steps for cause in of_steps.values()]
        lines.append(FixedSteps.joined(known, sum(map(len, groups))).advice(max(max_steps, MOST_STEPS)))
    lines.append(f"The solutions of the {len(results)} other agent(s) are in this error's .results.")
    shared_causes = [cause for cause in _FAILURE_KINDS if all(isinstance(each, cause) for each in failures.values())]
    error = _FAILURE_KINDS[shared_causes[0]]("\n".join(lines))
    error.results = {k: report.solution for k, report in results.items()}
    error.failures = dict(failures)
    first = next(iter(failures.values()))
    if isinstance(error, errors.ConvergenceError) and isinstance(first, errors.ConvergenceError):
        error.history = first.history
    raise error from first


def _by_agent(notes: Sequence[Sequence[str]]) -> list[str]:
    return [f"Agent {k + 1}: {note}" for k, own in enumerate(notes) for note in own]


def _merged(
    parts: list[Solution], groups: Groups, R: check.OpenTable, disputed: list[Array], disputes: list[str]
) -> Solution:
    """One solution for all players, from the agents' own and from their `disagreement`."""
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
        notes=disputes + _by_agent([part.notes for part in parts]),
        regressions=[part.regressions[0] for part in parts],
        B_estimate=gathered(parts, "B_estimate"),
    )
