"""The coordinator a_0, and the simulated run in which its signals are obeyed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.linalg import Array
from .._game.plant import Plant, require_continuous
from .._signals.recording import Recording
from .._signals.simulation import Probing, simulate, step_count
from .distributed import checked_groups


class Signal(NamedTuple):
    """What a_0 sends: at ``time``, agent number ``agent`` (from 0) is to "play" its target, "probe", or "stop"."""

    time: float
    agent: int
    command: str


@dataclass(frozen=True, repr=False, eq=False)
class ProtocolRun(Displayed):
    """The outcome of `run_protocol`.

    Attributes
    ----------
    recordings : per agent, the Recording of x and its own inputs during its turn.
    log : every signal that a_0 sent, as (time, agent, command).
    t, x : the whole run, which no agent sees.
    """

    recordings: list[Recording]
    log: list[Signal]
    t: Array
    x: Array

    def _summary(self) -> list[str]:
        return [f"t = {time:g}: agent {agent + 1}, {command}" for time, agent, command in self.log]


def run_protocol(
    plant: Plant,
    K: Any,
    turn: float = 20.0,
    dt: float = 0.01,
    *,
    lead_in: float | None = None,
    x0: Any = None,
    probing: Probing = Probing(),  # noqa: B008 (frozen)
    groups: Any = None,
    seed: Any = 0,
) -> ProtocolRun:
    """Gather each agent's data on one continuous simulated run, by the paper's protocol.

    All play u_i = −K_i y_i. Then each agent in turn adds probing to its own inputs and records them, with x.

    Parameters
    ----------
    plant, K, dt, x0, probing, seed : as in `simulate`.
    turn : how long each agent probes.
    lead_in : how long all play their targets first. None is ten steps.
    groups : as in `solve_distributed`.

    Raises
    ------
    InputError
        As `simulate` does, and for bad groups.
    """
    require_continuous(plant, "run_protocol", "simulate, and then bootstrap_costs")
    members = checked_groups(groups, plant.n_players)
    dt = check.positive(dt, "dt")
    turn = check.positive(turn, "turn")
    lead_in = 10 * dt if lead_in is None else check.positive(lead_in, "lead_in", or_zero=True)
    step_count(plant, lead_in + len(members) * turn, dt)  # refuses a run that is too long
    wait = round(lead_in / dt)
    length = check.count(round(turn / dt), "turn / dt")
    log = list(_signals(len(members), wait * dt, length * dt))
    rng = np.random.default_rng(seed)
    recordings = []
    t = []
    x = []
    moments = sorted({signal.time for signal in log})
    for now, then in zip(moments, moments[1:]):
        told_to_probe = [signal.agent for signal in log if signal.time == now and signal.command == "probe"]
        group = members[told_to_probe[0]] if told_to_probe else None
        times = np.linspace(now, then, round((then - now) / dt) + 1)
        run = simulate(plant, K, t=times, x0=x0, probing=probing if group else None, players=group, seed=rng)
        if group:
            recordings.append(Recording(times, run.x, [run.u[i] for i in group]))
        first = 1 if now > 0 else 0  # each stretch begins with the last sample of the one before
        t.append(times[first:])
        x.append(run.x[first:])
        x0 = run.x[-1]
    return ProtocolRun(recordings, log, np.concatenate(t), np.vstack(x))


def _signals(agents: int, lead_in: float, turn: float) -> Iterator[Signal]:
    """Every signal that the coordinator a_0 sends. It knows only the clock and the number of agents."""
    yield from (Signal(0.0, agent, "play") for agent in range(agents))
    for agent in range(agents):
        yield Signal(lead_in + agent * turn, agent, "probe")
        yield Signal(lead_in + (agent + 1) * turn, agent, "play")
    yield from (Signal(lead_in + agents * turn, agent, "stop") for agent in range(agents))
