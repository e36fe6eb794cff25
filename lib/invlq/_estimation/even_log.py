"""Recordings laid end to end on one even clock, as a Kalman filter or a subspace method needs them."""

from collections.abc import Sequence
from copy import copy

import numpy as np
import scipy.linalg as la
from scipy.interpolate import CubicSpline

from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, split_inputs
from .._signals.recording import Recording, typical_step
from .._signals.sampling import sampled

_JITTER = 0.05  # share of a step
_SHORTEST_RUN = 8  # samples
_SPLINE_TERMS = 4


class EvenLog:
    """The measured signals z, the inputs u and the probing w of every run. Those not logged have no columns.

    ``drive`` is w within each step: its value if it is held, and otherwise the derivatives of a cubic spline, so that
    `sampled` can give its effect on the state exactly.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        first = recordings[0]
        if any((each.hold, each.probe is None) != (first.hold, first.probe is None) for each in recordings):
            raise InputError("The recordings must agree in hold, and in whether the probing was logged.")
        self.hold, self.discrete, self.step = first.hold, first.discrete, typical_step(recordings)
        self.notes: list[str] = []
        sizes = [first.n_states, sum(first.input_sizes), sum(first.input_sizes) * (first.probe is not None)]
        runs = [
            self._even(each.t[part], each._table[part], sizes[0])
            for each in recordings
            for part in each.segments
            if part.stop - part.start >= _SHORTEST_RUN
        ]
        if not runs:
            raise ExcitationError(f"Too few samples: no run has {_SHORTEST_RUN} in a row.")
        self.lengths = [len(run) for run in runs]
        self.z, self.u, self.w = split_inputs(np.vstack(runs), sizes, axis=1)
        self.drive = self.w
        if not self.hold and self.w.size:
            self.drive = np.vstack([self._derivatives(w) for w in split_inputs(self.w, self.lengths, axis=0)])

    @property
    def signals(self) -> Array:
        """What a model of the closed loop predicts: z, and the inputs without their probing."""
        return np.hstack([self.z, self.u - self.w if self.w.size else self.u])

    def _even(self, t: Array, table: Array, measured: int) -> Array:
        grid = np.linspace(t[0], t[-1], len(t))
        if np.abs(t - grid).max() <= _JITTER * self.step and abs(grid[1] - grid[0] - self.step) <= _JITTER * self.step:
            return table
        self.notes = [f"The samples are unevenly spaced, and were interpolated onto a step of {self.step:.4g}."]
        grid = np.arange(t[0], t[-1], self.step)
        even = np.column_stack([np.interp(grid, t, column) for column in table.T])
        if self.hold:
            even[:, measured:] = table[np.searchsorted(t, grid, side="right") - 1, measured:]
        return even

    def _derivatives(self, w: Array) -> Array:
        """With respect to the number of the sample."""
        index = np.arange(len(w))
        spline = CubicSpline(index, w)
        return np.hstack([spline(index, order) for order in range(_SPLINE_TERMS)])

    def sampled(self, A: Array, B: Array) -> tuple[Array, Array]:
        """The transition over a step, and the matrix that takes `drive` to its effect on the state."""
        if self.discrete:
            return A, B
        if self.hold:
            return sampled(A, B, self.step)
        # The derivatives of w are the states of a chain of integrators.
        n, m = B.shape
        generator = la.block_diag(self.step * A, np.eye(_SPLINE_TERMS * m, k=m))
        generator[:n, n : n + m] = self.step * B
        flow = la.expm(generator)
        return flow[:n, :n], flow[:n, n:]

    def head(self, samples: int) -> "EvenLog":
        """About that many of the first samples."""
        short, ends = copy(self), np.minimum(np.cumsum([0, *self.lengths]), samples)
        short.lengths = [int(length) for length in np.diff(ends) if length >= _SHORTEST_RUN]
        kept = sum(short.lengths)
        short.z, short.u, short.w, short.drive = self.z[:kept], self.u[:kept], self.w[:kept], self.drive[:kept]
        return short
