"""Sampled trajectories."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base import checks as check
from .._base.clock import rounding_of, seam_width, spaced_out
from .._base.display import Displayed
from .._base.errors import InputError, warn_about_data
from .._base.linalg import Array
from .._columns.assembly import ReadOptions, samples_from_columns
from .._columns.columns import Columns, Selection, frame_columns

# A step is a gap when it is this many times as long as the steps around it.
_REGULAR_GAP = 1.5
_IRREGULAR_GAP = 4.0
_NEIGHBOURS = 31  # steps
_JITTER, _STEADY_SHARE = 0.01, 0.95  # a regular clock keeps this share of its steps within this jitter


@dataclass(init=False, repr=False, eq=False)
class Recording(Displayed):
    """Samples of the state, or of whatever was measured, and of the players' inputs. Time runs along axis 0.

    Parameters
    ----------
    t : (k,) increasing times, evenly spaced or not. A sample that stands twice, as where pieces of one run are joined,
        is merged with a `DataWarning`.
    x : (k, n) states. For `infer_costs` and `identify_plant` with an order, any measured signals.
    u : list of (k, m_i) inputs, one per player. A 1-D entry is one input. None if no inputs were logged.
    hold : True if each input is constant until the next sample, as a digital controller logs it.
    probe : optional list like u: the part of each input that is probing and not feedback, if it was logged.
    breaks : indices at which a new segment starts. Nothing is integrated from one segment into the next.
    max_gap : a longer time step starts a new segment, with a `DataWarning`. None means 1.5 steps of a regular clock
        or 4 typical steps of an irregular one. ``math.inf`` never splits.
    discrete : True for costs in discrete time, with a step per sample, as of a controller that dlqr designed.
        `simulate` sets it for a discrete plant.
    reference : optional (k, n) path r that the players follow, by u_i = −K_i C_i (x − r). It is for the whole state,
        also where x holds only some sensors. Log x itself beside it, and not the error x − r.

    Attributes
    ----------
    notes : what was split or dropped, in words.

    Raises
    ------
    InputError
        For transposed or mismatched arrays, NaN, or time that runs backwards or repeats with other values.
    """

    t: Array
    x: Array
    u: list[Array]
    hold: bool
    probe: list[Array] | None
    breaks: list[int]
    notes: list[str]
    discrete: bool
    reference: Array | None = None

    def __init__(
        self,
        t: Any,
        x: Any,
        u: Any = None,
        hold: bool = False,
        *,
        probe: Any = None,
        breaks: Sequence[int] = (),
        max_gap: float | None = None,
        discrete: bool = False,
        reference: Any = None,
    ) -> None:
        self.t = check.stamps(t)
        samples = len(self.t)
        self.x = check.matrix(x, "x (one row per time stamp)", rows=samples)
        entries = [] if u is None or (isinstance(u, list) and not u) else check.per_player(u, "u", bare_matrix=False)
        self.u = [check.matrix(u_i, check.label("u", i), rows=samples) for i, u_i in enumerate(entries)]
        self.discrete = check.flag(discrete, "discrete")
        self.hold = check.flag(hold, "hold") or self.discrete
        self.probe = None
        if probe is not None:
            entries = check.per_player(probe, "probe", len(self.u), bare_matrix=False)
            self.probe = [check.matrix(w, check.label("probe", i), *self.u[i].shape) for i, w in enumerate(entries)]
        self.reference = None if reference is None else check.matrix(reference, "reference", rows=samples)
        self.breaks = sorted(set(check.indices(breaks, "breaks", samples) if len(breaks) else []) - {0})
        self.notes = []
        self._merge_seams()
        gaps = sorted(set(_gaps(self.t, max_gap)) - set(self.breaks))
        self.breaks = sorted([*self.breaks, *gaps])
        if gaps:
            self.notes.append(
                f"The recording was split at {len(gaps)} gap(s) in time, the first from t = "
                f"{check.stamp(self.t[gaps[0] - 1])} to {check.stamp(self.t[gaps[0]])}. "
                "Set max_gap to change what counts as a gap."
            )
        warn_about_data(self.notes)

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        time: str | list[str] | None,
        states: Any,
        inputs: Any = None,
        *,
        hold: bool = False,
        probes: Any = None,
        time_range: Any = None,
        max_gap: float | None = None,
        decimal: str | None = None,
        time_format: str | None = None,
        time_unit: str | None = None,
        reference: Any = None,
        dt: float | None = None,
    ) -> "Recording":
        """Build a recording from the named columns of a pandas DataFrame.

        ``time=None`` takes the index, unless ``dt`` is given. The rest is as in `read_recording`.
        """
        selection = Selection(time, states, inputs, probes, reference)
        columns = frame_columns(frame, selection, "DataFrame", time_in_index=time is None and dt is None)
        return from_columns(
            columns, selection, ReadOptions(hold, max_gap, time_range, decimal, time_format, time_unit, dt)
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

    def _with(self, **changes: Any) -> "Recording":
        """A copy with other attributes, which are taken as checked."""
        changed = copy(self)
        vars(changed).update(changes)
        return changed

    def _at(self, rows: Array) -> "Recording":
        """A copy with only these samples."""
        return self._with(
            t=self.t[rows],
            x=self.x[rows],
            u=[u_i[rows] for u_i in self.u],
            probe=None if self.probe is None else [w[rows] for w in self.probe],
            reference=None if self.reference is None else self.reference[rows],
            breaks=sorted(set(np.searchsorted(rows, self.breaks).tolist()) - {0, len(rows)}),
        )

    def _merge_seams(self) -> None:
        """Keep the later of two samples of one instant that agree, and check that all other times increase.

        A held input may change at that instant.
        """
        twice = np.flatnonzero(np.abs(np.diff(self.t)) <= seam_width(self.t))
        if len(twice):
            signals = self.x if self.hold else np.hstack([self.x, *self.u])
            twice = twice[np.all(np.abs(signals[twice + 1] - signals[twice]) <= rounding_of(signals), axis=1)]
        check.increasing(self.t, except_after=twice)
        if not len(twice):
            return
        self.notes.append(
            f"{len(twice)} sample(s) stood twice, the first at t = {check.stamp(self.t[twice[0]])}, and were merged."
        )
        vars(self).update(vars(self._at(np.setdiff1d(np.arange(len(self.t)), twice))))
        check.times(self.t)

    def _summary(self) -> list[str]:
        inputs = f"{'held' if self.hold else 'smooth'} inputs of sizes {self.input_sizes}" if self.u else "no inputs"
        tracking = "" if self.reference is None else ", and a reference"
        return [
            f"Recording of {len(self.t)} samples from t = {self.t[0]:.12g} to {self.t[-1]:.12g} in "
            f"{len(self.segments)} segment(s): {self.n_states} signal(s), {inputs}{tracking}",
            *self.notes,
        ]


def from_columns(columns: Columns, selection: Selection, options: ReadOptions) -> Recording:
    """The one path for every format."""
    notes = list(columns.notes)
    samples = samples_from_columns(columns, selection, options, notes)
    warn_about_data(notes)
    recording = Recording(**samples, hold=options.hold, max_gap=options.max_gap)
    recording.notes = notes + recording.notes
    return recording


def as_recordings(value: Any, needs_inputs: bool = True, is_exact: bool = False) -> list[Recording]:
    """One recording or several of one plant, as a list, and without the samples that would spoil an interpolation.

    ``is_exact`` is whether the caller takes the states to be free of noise.
    """
    recordings = list(value) if isinstance(value, list | tuple) and value else [value]
    for k, recording in enumerate(recordings):
        check.instance(recording, Recording, "recording")
        found, expected = ((each.n_states, each.input_sizes) for each in (recording, recordings[0]))
        if found != expected:
            raise InputError(
                f"Recording {k} has {found[0]} states and input sizes {found[1]}, but recording 0 has {expected[0]} "
                f"and {expected[1]}; all must be of one plant."
            )
    if needs_inputs and not recordings[0].u:
        raise InputError("This recording has no inputs. Log them, or use infer_costs with a known plant.")
    return [_without_crowding(recording, is_exact) for recording in recordings]


def _without_crowding(recording: Recording, is_exact: bool) -> Recording:
    """The recording with the samples of each segment `spaced_out`. A discrete plant's must be a step apart anyway."""
    if recording.discrete:
        return recording
    t, x = recording.t, recording.x
    rows = np.concatenate(
        [part.start + spaced_out(t[part], x[part] if is_exact else None) for part in recording.segments]
    )
    if len(rows) == len(t):
        return recording
    thinned = recording._at(rows)
    if not recording.hold:
        return thinned

    # A held input may have changed at a sample that is left out. Its mean over the joined step pushes as much.
    steps = np.diff(t, append=2 * t[-1] - t[-2])[:, None]

    def means(signals: list[Array]) -> list[Array]:
        return [np.add.reduceat(signal * steps, rows) / np.add.reduceat(steps, rows) for signal in signals]

    return thinned._with(u=means(recording.u), probe=recording.probe and means(recording.probe))


def _gaps(t: Array, max_gap: float | None) -> list[int]:
    steps = np.diff(t)
    if max_gap is not None:
        longest = max_gap if max_gap == np.inf else check.positive(max_gap, "max_gap")
        return (np.flatnonzero(steps > longest) + 1).tolist()
    typical = np.median(steps)
    is_regular = np.mean(np.abs(steps - typical) < _JITTER * typical) > _STEADY_SHARE
    factor = _REGULAR_GAP if is_regular else _IRREGULAR_GAP
    long = np.flatnonzero(steps > factor * typical)
    if len(long) and len(steps) > _NEIGHBOURS:
        # A local measure lets the sampling rate change along the way.
        around = sliding_window_view(np.pad(steps, _NEIGHBOURS // 2, mode="reflect"), _NEIGHBOURS)[long]
        long = long[steps[long] > factor * np.percentile(around, 75, axis=1, method="higher")]
    return (long + 1).tolist()
