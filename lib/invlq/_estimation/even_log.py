"""Recordings laid end to end on one even clock, as a Kalman filter or a subspace method needs them."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, split_into
from .._signals.recording import Recording
from .._signals.sampling import CLOCK_ERROR, sampling_of

_SHORTEST_RUN = 8  # samples


class EvenLog:
    """The measured signals z, the inputs u, the probing w and the reference r of every run.

    Those that were not logged have no columns. ``w_drive`` and ``r_drive`` are w and r within each step, as
    `Sampling.drive` gives them.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        if len({(each.hold, each.probe is None, each.reference is None) for each in recordings}) > 1:
            raise InputError("The recordings must agree in hold, and in whether probing and a reference were logged.")
        self.sampling = sampling_of(recordings)
        self.notes: list[str] = []
        runs = []
        for each in recordings:
            none = each.x[:, :0]
            r = none if each.reference is None else each.reference
            signals = [each.x, np.hstack([none, *each.u]), np.hstack([none, *(each.probe or [])]), r]
            table = np.hstack(signals)
            parts = [part for part in each.segments if part.stop - part.start >= _SHORTEST_RUN]
            runs += [self._even(each.t[part], table[part], each.n_states) for part in parts]
        if not runs:
            raise ExcitationError(f"Too few samples: no run has {_SHORTEST_RUN} in a row.")
        self.lengths = [len(run) for run in runs]
        self.z, self.u, self.w, self.r = split_into(np.vstack(runs), [each.shape[1] for each in signals], axis=1)
        self.w_drive, self.r_drive = self.drive(self.w), self.drive(self.r)

    @property
    def signals(self) -> Array:
        """What a model of the closed loop predicts: z, and the inputs without their probing."""
        return np.hstack([self.z, self.u - self.w if self.w.size else self.u])

    def _even(self, t: Array, table: Array, measured: int) -> Array:
        step = self.sampling.step
        grid = np.linspace(t[0], t[-1], len(t))
        if max(np.abs(t - grid).max(), abs(grid[1] - grid[0] - step)) <= CLOCK_ERROR * step:
            return table
        self.notes = [f"The samples are unevenly spaced, and were interpolated onto a step of {step:.4g}."]
        grid = np.arange(t[0], t[-1], step)
        even = np.column_stack([np.interp(grid, t, column) for column in table.T])
        if self.sampling.hold:
            even[:, measured:] = table[np.searchsorted(t, grid, side="right") - 1, measured:]
        return even

    def drive(self, signal: Array) -> Array:
        if not signal.size:
            return np.zeros((len(signal), self.sampling.terms, 0))
        runs = split_into(signal, self.lengths, axis=0)
        return np.vstack([self.sampling.drive(np.arange(len(run)) * self.sampling.step, run) for run in runs])

    def head(self, samples: int) -> "EvenLog":
        """About that many of the first samples."""
        short = copy(self)
        ends = np.minimum(np.cumsum([0, *self.lengths]), samples)
        short.lengths = [int(length) for length in np.diff(ends) if length >= _SHORTEST_RUN]
        for name in ("z", "u", "w", "r", "w_drive", "r_drive"):
            setattr(short, name, getattr(self, name)[: sum(short.lengths)])
        return short
