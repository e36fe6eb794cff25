"""Sampled trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import percentile_filter

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import InputError, warn_about_data
from .._base.linalg import Array
from .columns import Samples, Selection, frame_columns, samples_from_columns

# A step is a gap when it is this many times as long as the steps around it.
_REGULAR_GAP, _IRREGULAR_GAP = 1.5, 4.0
_NEIGHBOURS = 31  # steps
_JITTER, _STEADY_SHARE = 0.01, 0.95  # a regular clock keeps this share of its steps within this jitter


@dataclass(init=False, repr=False, eq=False)
class Recording(Displayed):
    """Samples of the whole state and of the players' inputs. Time runs along axis 0.

    Parameters
    ----------
    t : (k,) increasing times, evenly spaced or not.
    x : (k, n) states.
    u : list of (k, m_i) inputs, one per player. A 1-D entry is one input.
    hold : True if each input is constant until the next sample, as a digital controller logs it.
    probe : optional list like u: the part of each input that is probing and not feedback, if it was logged.
    breaks : indices at which a new segment starts. Nothing is integrated from one segment into the next.
    max_gap : a longer time step starts a new segment, with a `DataWarning`. None means 1.5 steps of a regular clock
        or 4 typical steps of an irregular one. ``math.inf`` never splits.

    Attributes
    ----------
    notes : what was split or dropped, in words.

    Raises
    ------
    InputError
        For transposed or mismatched arrays, NaN, or time that repeats or runs backwards.
    """

    t: Array
    x: Array
    u: list[Array]
    hold: bool
    probe: list[Array] | None
    breaks: list[int]
    notes: list[str]

    def __init__(
        self,
        t: Any,
        x: Any,
        u: Any,
        hold: bool = False,
        *,
        probe: Any = None,
        breaks: Sequence[int] = (),
        max_gap: float | None = None,
    ) -> None:
        self.t = check.times(t)
        samples = len(self.t)
        self.x = check.matrix(x, "x (one row per time stamp)", rows=samples)
        entries = check.per_player(u, "u", bare_matrix=False)
        self.u = [check.matrix(u_i, check.label("u", i), rows=samples) for i, u_i in enumerate(entries)]
        if not isinstance(hold, bool | np.bool_):
            raise InputError(f"hold must be True or False; got {hold!r}.")
        self.hold, self.probe = bool(hold), None
        if probe is not None:
            entries = check.per_player(probe, "probe", len(self.u), bare_matrix=False)
            self.probe = [check.matrix(w, check.label("probe", i), *self.u[i].shape) for i, w in enumerate(entries)]
        given = set(check.indices(breaks, "breaks", samples) if len(breaks) else []) - {0}
        gaps = sorted(set(_gaps(self.t, max_gap)) - given)
        self.breaks, self.notes = sorted(given.union(gaps)), []
        if gaps:
            self.notes.append(
                f"The recording was split at {len(gaps)} gap(s) in time, the first from t = {self.t[gaps[0] - 1]:.9g} "
                f"to {self.t[gaps[0]]:.9g}. Set max_gap to change what counts as a gap."
            )
        warn_about_data(self.notes)

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        time: str | None,
        states: Any,
        inputs: Any,
        *,
        hold: bool = False,
        probes: Any = None,
        time_range: Any = None,
        max_gap: float | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
    ) -> "Recording":
        """Build a recording from the named columns of a pandas DataFrame.

        ``time=None`` takes the index. The other arguments and the errors are those of `read_recording`.
        """
        selection = Selection(time, states, inputs, probes, time_range)
        return from_samples(
            samples_from_columns(frame_columns(frame, selection), selection, decimal, time_format), hold, max_gap
        )

    @property
    def n_states(self) -> int:
        return int(self.x.shape[1])

    @property
    def input_sizes(self) -> list[int]:
        return [u_i.shape[1] for u_i in self.u]

    @property
    def segments(self) -> list[slice]:
        """The unbroken stretches, as slices of the samples."""
        return [slice(*ends) for ends in zip([0, *self.breaks], [*self.breaks, len(self.t)])]

    def _summary(self) -> list[str]:
        return [
            f"Recording of {len(self.t)} samples from t = {self.t[0]:.6g} to {self.t[-1]:.6g} in {len(self.segments)} "
            f"segment(s): {self.n_states} state(s), {'held' if self.hold else 'smooth'} inputs of sizes "
            f"{self.input_sizes}",
            *self.notes,
        ]


def from_samples(samples: Samples, hold: bool, max_gap: float | None) -> Recording:
    warn_about_data(samples.notes)
    t, x, u = samples.t, samples.x, samples.u
    recording = Recording(t, x, u, hold, probe=samples.probe, breaks=samples.breaks, max_gap=max_gap)
    recording.notes = samples.notes + recording.notes
    return recording


def as_recordings(value: Any) -> list[Recording]:
    """One recording or several of one plant, as a list."""
    recordings = list(value) if isinstance(value, list | tuple) and value else [value]
    for k, recording in enumerate(recordings):
        check.instance(recording, Recording, "recording")
        found, expected = ((each.n_states, each.input_sizes) for each in (recording, recordings[0]))
        if found != expected:
            raise InputError(
                f"Recording {k} has {found[0]} states and input sizes {found[1]}, but recording 0 has {expected[0]} "
                f"and {expected[1]}; all must be of one plant."
            )
    return recordings


def _gaps(t: Array, max_gap: float | None) -> list[int]:
    steps = np.diff(t)
    if max_gap is not None:
        longest = max_gap if max_gap == np.inf else check.positive(max_gap, "max_gap")
    else:
        typical = np.median(steps)
        is_regular = np.mean(np.abs(steps - typical) < _JITTER * typical) > _STEADY_SHARE
        # A local measure lets the sampling rate change along the way.
        nearby = percentile_filter(steps, 75, size=_NEIGHBOURS, mode="mirror") if len(steps) > _NEIGHBOURS else typical
        longest = (_REGULAR_GAP if is_regular else _IRREGULAR_GAP) * np.maximum(nearby, typical)
    return (np.flatnonzero(steps > longest) + 1).tolist()
