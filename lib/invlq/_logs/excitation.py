"""Say, in terms of the experiment, why data cannot separate A from B."""

from collections.abc import Sequence

import numpy as np

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms, first_true, norm, split_into
from .._signals.recording import Recording
from .._signals.sampling import READINGS_OF_KINKS

_DEPENDENT = 1e-6  # logs are often rounded to about this share
_MOST_SAMPLES = 50_000  # more would cost time and memory, and show no other rank
_OPENING = 1000  # samples
_WHITE_CORRELATION = 0.2  # neighbouring samples of white noise stay below this
_ENOUGH_FOR_CORRELATION = 200  # samples
MORE_STATES = (
    "Probe at more frequencies, or pass several recordings from different initial states. If the plant has fast and "
    "slow poles, sample at the pace of the fastest. For that, many short runs are cheapest: see design_experiment."
)


def check_excitation(recordings: Sequence[Recording], players: Sequence[int] = ()) -> None:
    """Raise ExcitationError if the samples of [x, u] are linearly dependent. ``players`` names the inputs."""
    n = recordings[0].n_states
    sizes = recordings[0].input_sizes
    players = players or range(len(sizes))
    now, after = _sample_pairs(recordings)
    if len(now) < n + sum(sizes):
        raise ExcitationError(f"Too few samples: {len(now)} time steps for {n} states and {sum(sizes)} inputs.")
    if (k := first_true(np.ptp(np.vstack([now, after])[:, :n], axis=0) == 0)) is not None:
        raise ExcitationError(
            f"State x[{k}] never moves, so nothing can be learned about it. Start it away from rest, probe an input "
            "that reaches it, or leave it out."
        )
    scale = column_norms(now)
    now = now / scale
    after = after / scale
    feedback = np.linalg.lstsq(now[:, :n], now[:, n:])[0]
    probes, next_probes = (split_into(z[:, n:] - z[:, :n] @ feedback, sizes, axis=1) for z in (now, after))
    is_smooth = not any(recording.hold for recording in recordings)
    for i, probe, next_probe in zip(players, probes, next_probes):
        if _smallest_direction(probe) < _DEPENDENT:
            raise ExcitationError(
                f"No probing on player {i + 1}: its input, or a combination of its inputs, is a linear function of "
                "the state, so A cannot be told from B. Add its own probing signal to each input. If there is one, "
                "it is too weak for these units: give it an amplitude like that of the feedback."
            )
        correlation = abs(np.sum(probe * next_probe)) / norm(probe) ** 2
        if is_smooth and len(probe) > _ENOUGH_FOR_CORRELATION and correlation < _WHITE_CORRELATION:
            raise ExcitationError(
                f"No usable probing on player {i + 1}: its input differs from linear feedback only by what looks like "
                "white noise. Add a probing signal, or sample faster. Or that is the probing, and it jumps at each "
                f"sample, which puts kinks in the states. {READINGS_OF_KINKS}"
            )
    if _smallest_direction(np.hstack(probes)) < _DEPENDENT:
        direction = split_into(np.linalg.svd(np.hstack(probes), full_matrices=False)[2][-1], sizes, axis=0)
        alike = " and ".join(str(i + 1) for i, part in zip(players, direction) if norm(part) > 1e-3)
        raise ExcitationError(
            f"Players {alike} have the same probing signal, so their inputs cannot be told apart. "
            "Give each player its own frequencies."
        )


def _smallest_direction(M: Array) -> float:
    return float(np.linalg.svd(M, compute_uv=False)[-1])


def _sample_pairs(recordings: Sequence[Recording]) -> tuple[Array, Array]:
    """Rows of [x, u] and the rows that follow them: all of a short record, and a random choice from a long one."""
    rng = np.random.default_rng(0)
    now = []
    after = []
    for recording in recordings:
        rows = np.arange(len(recording.t) - 1)
        if len(rows) > _MOST_SAMPLES:
            # The first rows stay, since a mode may move only in the opening transient.
            rows = np.concatenate([rows[:_OPENING], rng.choice(rows, _MOST_SAMPLES)])
        now.append(np.hstack([signal[rows] for signal in (recording.x, *recording.u)]))
        after.append(np.hstack([signal[rows + 1] for signal in (recording.x, *recording.u)]))
    return np.vstack(now), np.vstack(after)
