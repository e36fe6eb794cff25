"""Recordings of the whole state, prepared once for every test and fit."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, least_squares, split_into
from .._game.plant import Plant
from .._signals.recording import Recording, as_recordings
from .._signals.sampling import in_time_of, sampling_of
from .excitation import check_excitation
from .step_equations import StepIntegrals

_LEAST_ROUNDED_RANGE = 6  # times its smallest step; a signal with less is switched, as by a relay, and not rounded


class Levels(NamedTuple):
    """How one column is rounded."""

    spacing: float  # of its levels, or zero if it is not rounded
    runs: Array  # the lengths of the runs of rows on one level
    shares: Array  # of the rows, that are in runs of each length


class Log:
    """The samples of several recordings, laid end to end: t, x, u, the probing w and the reference r.

    What was not logged is zero. The columns of [x, u, w, r] are the log's channels.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = list(recordings)
        self.sampling = sampling_of(recordings)
        self.n = recordings[0].n_states
        self.input_sizes = recordings[0].input_sizes
        self.m = sum(self.input_sizes)
        self.has_probe = all(recording.probe is not None for recording in recordings)
        self.t = np.concatenate([recording.t for recording in recordings])
        self._table = np.vstack([_channels(recording) for recording in recordings])
        self.x, self.u, self.w, self.r = self.split(self._table)
        self.names = channel_names(recordings[0], "x")
        self.segments = []
        first = 0
        for recording in recordings:
            self.segments += [slice(first + part.start, first + part.stop) for part in recording.segments]
            first += len(recording.t)

    @classmethod
    def of(cls, recording: Any, plant: Plant | None = None, discrete: bool | None = None) -> "Log":
        """Check what the user gave. The log takes the kind of time of the plant, if one is given."""
        recordings = as_recordings(recording)
        n = recordings[0].n_states
        sizes = recordings[0].input_sizes
        if plant is not None:
            check.instance(plant, Plant, "plant")
            if (plant.n_states, plant.input_sizes) != (n, sizes):
                raise InputError(
                    f"plant has {plant.n_states} states and input sizes {plant.input_sizes}, unlike the recording."
                )
        check_reference(recordings, n)
        return cls(in_time_of(recordings, plant, discrete))

    def split(self, values: Array) -> list[Array]:
        """Cut what has the channels along its last axis into the parts of x, u, w and r."""
        return split_into(values, [self.n, self.m, self.m, self.n], axis=values.ndim - 1)

    @cached_property
    def steps(self) -> StepIntegrals:
        return StepIntegrals(self.recordings, self.segments, self.sampling.step)

    @cached_property
    def regressors(self) -> Array:
        """The regressors of each step, for `Sampling.rates`.

        With held inputs they take x at the start of the step. Beside a held u = −F x, ∫x would give Δx away.
        """
        steps = self.steps
        if not self.sampling.hold:
            return steps.Z
        start = self.x[steps.rows] * steps.duration + steps.rise * (steps.duration - steps.typical) / 2
        return np.hstack([start, steps.Z[:, self.n :]])

    @cached_property
    def levels(self) -> list[Levels]:
        """How each column of [x, u] is rounded."""
        return [_levels(column) for column in self._table[:, : self.n + self.m].T]

    @cached_property
    def roughness(self) -> tuple[Array, Array]:
        """For each input, the variance of the white part that its plain law leaves; and the (n, m) gains of those."""
        signals = np.hstack([self.x - self.r, self.w, np.ones((len(self.t), 1))])
        theta = least_squares(signals, self.u)
        changes = np.diff(self.u - signals @ theta, axis=0)
        white = -np.mean(changes[1:] * changes[:-1], axis=0)  # successive differences of white noise share −σ²
        return np.maximum(white, 0.0), theta[: self.n]

    @cached_property
    def lack_of_excitation(self) -> ExcitationError | None:
        """Why A cannot be told from B, if it cannot."""
        try:
            check_excitation(self.recordings)
        except ExcitationError as error:
            return error
        return None

    @property
    def longest(self) -> int:
        return max(segment.stop - segment.start for segment in self.segments)

    def rows(self, before: int, after: int) -> Array:
        """The samples that have this many before them and after them in their own segment."""
        return np.concatenate([np.arange(part.start + before, part.stop - after) for part in self.segments])

    def less(self, offsets: Array) -> "Log":
        """The log with the offsets of [x, u] taken out."""
        table = self._table - np.append(offsets, np.zeros(len(offsets)))
        return self._rebuilt(np.arange(len(table)), table, flip_hold=False)

    def aligned(self, lateness: Array, flip_hold: bool = False) -> "Log":
        """The log with each channel moved back by its lateness, in samples. Rows that a channel then lacks are lost."""
        if not lateness.any() and not flip_hold:
            return self
        rows = self.rows(*margins(-lateness))
        columns = [at_lag(column, rows, -late) for column, late in zip(self._table.T, lateness)]
        return self._rebuilt(rows, np.column_stack(columns), flip_hold)

    def cut_like(self, lateness: Array) -> "Log":
        """The rows that `aligned` keeps, as they were logged."""
        rows = self.rows(*margins(-lateness))
        return self._rebuilt(rows, self._table[rows], flip_hold=False)

    def head(self, samples: int) -> "Log":
        """The first samples of the longest segment, or the whole log if that has no more."""
        if self.longest <= samples:
            return self
        rows = max(self.segments, key=lambda part: part.stop - part.start).start + np.arange(samples)
        return self._rebuilt(rows, self._table[rows], flip_hold=False)

    def _rebuilt(self, rows: Array, table: Array, flip_hold: bool) -> "Log":
        """A log with these values at these rows, in recordings like those that the rows came from."""
        recordings = []
        first = 0
        for old in self.recordings:
            own = slice(*np.searchsorted(rows, [first, first + len(old.t)]))
            kept = rows[own] - first
            first = first + len(old.t)
            if len(kept) < 2:
                continue
            x, u, w, r = self.split(table[own])
            recording = old._with(
                t=old.t[kept],
                x=x,
                u=split_into(u, self.input_sizes, axis=1),
                probe=None if old.probe is None else split_into(w, self.input_sizes, axis=1),
                reference=None if old.reference is None else r,
                breaks=sorted(set(np.searchsorted(kept, old.breaks).tolist()) - {0, len(kept)}),
                hold=old.hold != flip_hold,
                notes=list(old.notes),
            )
            recordings.append(recording)
        if not recordings:
            raise ExcitationError("No samples are left at this delay.")
        return Log(recordings)


def _channels(recording: Recording) -> Array:
    w = recording.probe or [np.zeros_like(u_i) for u_i in recording.u]
    r = np.zeros_like(recording.x) if recording.reference is None else recording.reference
    return np.hstack([recording.x, *recording.u, *w, r])


def _levels(column: Array) -> Levels:
    changes = np.abs(np.diff(column))
    ends = np.flatnonzero(changes)
    spacing = changes[ends].min(initial=np.inf)
    has_many_levels = np.ptp(column) > _LEAST_ROUNDED_RANGE * spacing
    is_rounded = has_many_levels and np.sum(changes[ends] < 1.5 * spacing) > 2  # it often moves to the next level
    runs, counts = np.unique(np.diff(ends, prepend=-1, append=len(changes)), return_counts=True)
    return Levels(spacing if is_rounded else 0.0, runs, runs * counts / len(column))


def check_reference(recordings: Sequence[Recording], states: int) -> None:
    for recording in recordings:
        if recording.reference is not None and recording.reference.shape[1] != states:
            raise InputError(
                f"reference has {recording.reference.shape[1]} column(s); expected {states}, one for each state. "
                "Give zeros, or None in place of a name, for a state that has none."
            )


def channel_names(recording: Recording, symbol: str) -> list[str]:
    """The measured signals under this symbol, and then the inputs."""
    names = [f"{symbol}[{k}]" for k in range(recording.n_states)]
    for i, size in enumerate(recording.input_sizes):
        names += [f"u[{i}]"] if size == 1 else [f"u[{i}][{k}]" for k in range(size)]
    return names


def at_lag(signal: Array, rows: Array, lag: float) -> Array:
    """signal[rows − lag]. Between samples, it is the cubic through the four nearest."""
    whole = math.floor(-lag)
    s = -lag - whole
    if s == 0:
        return signal[rows + whole]
    weights = [-s * (s - 1) * (s - 2), 3 * (s * s - 1) * (s - 2), -3 * s * (s + 1) * (s - 2), s * (s * s - 1)]
    return np.sum([weight / 6 * signal[rows + whole + k] for k, weight in enumerate(weights, -1)], axis=0)


def margins(lags: Any) -> tuple[int, int]:
    """The samples that `at_lag` needs before a row and after it, for all of these lags."""
    lags = np.asarray(lags, dtype=float)
    between = np.where(lags % 1 > 0, 1, 0)
    return int(max(np.max(np.ceil(lags) + between), 0)), int(max(np.max(np.ceil(-lags) + between), 0))
