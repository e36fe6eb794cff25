"""Recordings of the whole state, prepared once for every test and fit."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, least_squares, split_into
from .._game.plant import Plant
from .._signals.recording import Recording, as_recordings
from .._signals.sampling import in_time_of, sampling_of
from .excitation import check_excitation
from .step_equations import StepIntegrals

_FEWEST_LEVELS = 6  # a signal with fewer is switched, as by a relay, and not rounded


class Log:
    """The samples of several recordings, laid end to end: t, x, u, the probing w and the reference r.

    What was not logged is zero. The columns of [x, u, w, r] are the log's channels.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings, self.sampling = list(recordings), sampling_of(recordings)
        self.n, self.input_sizes = recordings[0].n_states, recordings[0].input_sizes
        self.m = sum(self.input_sizes)
        self.has_probe = all(recording.probe is not None for recording in recordings)
        self.t = np.concatenate([recording.t for recording in recordings])
        self._table = np.vstack([_channels(recording) for recording in recordings])
        self.x, self.u, self.w, self.r = self.split(self._table)
        self.names = channel_names(recordings[0], "x")
        self.segments, first = [], 0
        for recording in recordings:
            self.segments += [slice(first + part.start, first + part.stop) for part in recording.segments]
            first += len(recording.t)

    @classmethod
    def of(cls, recording: Any, plant: Plant | None = None, discrete: bool | None = None) -> "Log":
        """Check what the user gave. The log takes the kind of time of the plant, if one is given."""
        recordings = as_recordings(recording)
        n, sizes = recordings[0].n_states, recordings[0].input_sizes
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
        """Those of each step, for `Sampling.rates`. Beside a held u = −F x, the integral ∫x would give Δx away."""
        steps = self.steps
        if not self.sampling.hold:
            return steps.Z
        start = self.x[steps.rows] * steps.duration + steps.rise * (steps.duration - steps.typical) / 2
        return np.hstack([start, steps.Z[:, self.n :]])

    @cached_property
    def levels(self) -> list[tuple[float, Array, Array]]:
        """For each column of [x, u]: the spacing of its levels, the lengths of runs on one, and their shares."""
        found = []
        for column in self._table[:, : self.n + self.m].T:
            changes = np.abs(np.diff(column))
            ends = np.flatnonzero(changes)
            spacing = changes[ends].min(initial=np.inf)
            # A rounded signal has many levels, and often moves to the next one.
            is_rounded = np.ptp(column) > _FEWEST_LEVELS * spacing and np.sum(changes[ends] < 1.5 * spacing) > 2
            runs, counts = np.unique(np.diff(ends, prepend=-1, append=len(changes)), return_counts=True)
            found.append((spacing if is_rounded else 0.0, runs, runs * counts / len(column)))
        return found

    @cached_property
    def roughness(self) -> tuple[Array, Array]:
        """For each input, the variance of the white part that its plain law leaves; and the (n, m) gains of those."""
        signals = np.hstack([self.x - self.r, self.w, np.ones((len(self.t), 1))])
        changes = np.diff(self.u - signals @ (theta := least_squares(signals, self.u)), axis=0)
        return np.maximum(-np.mean(changes[1:] * changes[:-1], axis=0), 0.0), theta[: self.n]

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
        """With the offsets of [x, u] taken out."""
        table = self._table - np.append(offsets, np.zeros(len(offsets)))
        return self._rebuilt(np.arange(len(table)), table, flip_hold=False)

    def aligned(self, lateness: Array, flip_hold: bool = False) -> "Log":
        """With each channel moved back by its lateness, in samples. The rows that a channel then lacks are lost."""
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
        recordings, first = [], 0
        for old in self.recordings:
            own = slice(*np.searchsorted(rows, [first, first + len(old.t)]))
            kept, first = rows[own] - first, first + len(old.t)
            if len(kept) < 2:
                continue
            x, u, w, r = self.split(table[own])
            changes = {
                "t": old.t[kept],
                "x": x,
                "u": split_into(u, self.input_sizes, axis=1),
                "probe": None if old.probe is None else split_into(w, self.input_sizes, axis=1),
                "reference": None if old.reference is None else r,
                "breaks": sorted(set(np.searchsorted(kept, old.breaks).tolist()) - {0, len(kept)}),
            }
            recordings.append(old._with(**changes, hold=old.hold != flip_hold, notes=list(old.notes)))
        if not recordings:
            raise ExcitationError("No samples are left at this delay.")
        return Log(recordings)


def _channels(recording: Recording) -> Array:
    w = recording.probe or [np.zeros_like(u_i) for u_i in recording.u]
    r = np.zeros_like(recording.x) if recording.reference is None else recording.reference
    return np.hstack([recording.x, *recording.u, *w, r])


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
