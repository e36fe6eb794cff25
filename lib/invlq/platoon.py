"""Cars in a line, as a game in which each follower sees its gap, its speed and the speed ahead.

The state is [v_0, g_1, v_1, g_2, v_2, ...]: the leader's speed, then each follower's gap and speed, as deviations from
steady driving. The inputs are the followers' accelerations. Units are metres and seconds.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._base.errors import InputError
from ._base.linalg import Array
from ._files.limits import checked_path
from ._files.reading import read_recording
from ._game.forward import nash_equilibrium
from ._game.game import Game
from ._game.plant import Plant
from ._signals.recording import Recording
from ._signals.simulation import Probing, simulate

__all__ = ["cost_basis", "plant", "read_openacc", "write_simulated_log"]

# No follower can steer the leader, so finite costs need its speed to return to steady driving, however slowly.
_LEADER_RATE = 1e-3


def plant(followers: int) -> Plant:
    """ġ_i = v_{i−1} − v_i and v̇_i = u_i, with y_i = (v_{i−1}, g_i, v_i). ``plant(1)`` is one car's own view."""
    e = np.eye(2 * followers + 1)
    A = -_LEADER_RATE * np.outer(e[0], e[0])
    for gap in range(1, len(e), 2):
        A[gap] = e[gap - 1] - e[gap + 1]
    return Plant(A, B=list(e[2::2]), C=[e[gap - 1 : gap + 2] for gap in range(1, len(e), 2)])


def cost_basis(headway: float) -> list[Array]:
    """The squares of the spacing error g − headway · v and of the relative speed, as weights on a car's output."""
    return [np.outer(row, row) for row in np.array([[0, 1, -headway], [1, 0, -1]])]


def write_simulated_log(
    path: Any, weights: Sequence[Sequence[float]], headways: Sequence[float], duration: float = 500, seed: int = 0
) -> None:
    """Write a simulated 10 Hz log in the OpenACC layout, with 1 cm of noise on gaps and 2 mm/s on speeds.

    Follower i minimizes ∫ weights[i] · (spacing error², relative speed²) + u² dt on its own view, ``plant(1)``.
    """
    costs = [np.tensordot(np.array(w), np.array(cost_basis(h)), 1) for w, h in zip(weights, headways, strict=True)]
    K = [nash_equilibrium(Game(plant(1), [Q], R=1)).K[0] for Q in costs]
    cars = plant(len(K))
    rng = np.random.default_rng(seed)
    leader = np.eye(cars.n_states)[0]
    driven = Plant(cars.A, [leader, *cars.B], [leader, *cars.C])
    probing = Probing(amplitude=0.05, band=(0.05, 0.8))
    run = simulate(driven, [0.05, *K], duration, 0.1, x0=0 * leader, probing=probing, players=[0], seed=rng)
    speeds = 20 + rng.normal(run.x[:, ::2], 0.002)
    gaps = 2 + 20 * np.array(headways) + rng.normal(run.x[:, 1::2], 0.01)
    names = ["Time", *(f"Speed{i + 1}" for i in range(len(K) + 1)), *(f"IVS{i + 1}" for i in range(len(K)))]
    np.savetxt(path, np.column_stack([run.t, speeds, gaps]), "%.4f", ",", header=",".join(names), comments="")


def read_openacc(path: Any, time_range: Any = None) -> Recording:
    """Read columns Time, Speed<i> and IVS<i> (the gap behind car i), where the lowest i leads.

    The states are as logged, not yet deviations. Accelerations are central differences of speed within each segment.
    Raises and warns as `read_recording` does.
    """
    cars = _car_numbers(checked_path(path))
    states = [f"Speed{cars[0]}", *(name for i in cars[1:] for name in (f"IVS{i - 1}", f"Speed{i}"))]
    log = read_recording(path, "Time", states, states[2::2], time_range=time_range)
    parts = [part for part in log.segments if part.stop - part.start > 1]
    if not parts:
        raise InputError(f"{path} has no two complete rows in a row, so speed cannot be differentiated.")
    t, x = (np.concatenate([signal[part] for part in parts]) for signal in (log.t, log.x))
    accelerations = np.vstack([np.gradient(log.x[part, 2::2], log.t[part], axis=0) for part in parts])
    breaks = np.cumsum([part.stop - part.start for part in parts])[:-1].tolist()
    recording = Recording(t, x, list(accelerations.T), breaks=breaks, max_gap=np.inf)
    recording.notes = log.notes
    return recording


def _car_numbers(path: Path) -> range:
    with path.open("rb") as file:
        # The names are ASCII, so dropping zero bytes is all that any encoding needs.
        start = file.read(2**16).replace(b"\0", b"")
    gaps = [int(number) for number in re.findall(rb"IVS(\d+)", start, re.IGNORECASE)]
    if not gaps:
        raise InputError(f"{path} is not in the OpenACC layout: it needs columns Time, Speed<i> and IVS<i>.")
    return range(min(gaps), max(gaps) + 2)
