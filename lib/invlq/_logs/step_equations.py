"""A recording as one linear equation per time step, and sums of those under smooth windows."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms
from .._signals.quadrature import node_values
from .._signals.recording import Recording

WINDOW_OVERLAP = 4  # windows that cover each step
_SHORTEST_SPLINE = 4  # samples
_SPARE_STEPS = 5
_OUTLIER = 8  # times the median residual


class StepIntegrals:
    """Rows [∫x, ∫u, Δx, Δt²] of every time step, by segment.

    Each row obeys Δx = A∫x + B∫u, and so does any weighted sum of rows. Windows and filters are such sums, so they
    may run over step numbers rather than time, and uneven sampling costs no accuracy.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.n = recordings[0].n_states
        self.unknowns = self.n + sum(recordings[0].input_sizes)
        self.sources = [
            (recording, segment)
            for recording in recordings
            for segment in recording.segments
            if segment.stop - segment.start >= (2 if recording.hold else _SHORTEST_SPLINE)
        ]
        self.segments = [_step_rows(*source) for source in self.sources]
        self.total = sum(map(len, self.segments))
        if self.total < self.unknowns + _SPARE_STEPS:
            raise ExcitationError(f"Too few samples: {self.total} usable time steps for {self.unknowns} unknowns.")
        self.typical = float(np.median(np.concatenate([rows[:, -1] for rows in self.segments]))) ** 0.5
        self.sizes = column_norms(
            np.array([np.linalg.norm(rows[:, : self.unknowns], axis=0) for rows in self.segments])
        )

    def positions(self, starts: Sequence[range], width: int) -> Array:
        """The middles of stretches that begin at ``starts`` in each segment, as shares of the whole record."""
        offsets = np.cumsum([0, *map(len, self.segments)])
        return np.concatenate([offset + np.array(own) + width / 2 for offset, own in zip(offsets, starts)]) / self.total

    def residuals(self, coefficients: Array) -> list[Array]:
        """Δx − A∫x − B∫u in each segment."""
        return [rows[:, self.unknowns : -1] - rows[:, : self.unknowns] @ coefficients for rows in self.segments]

    def noise_variance(self, coefficients: Array) -> Array:
        """White noise v on x enters the residual as v_{k+1} − v_k, whose covariance at lag one is −σ².

        Outliers, such as the integration error in a sharp transient, are left out.
        """
        residuals = self.residuals(coefficients)
        limit = _OUTLIER * np.median(np.abs(np.vstack(residuals)), axis=0)
        kept = (np.where(np.abs(r) <= limit, r, 0.0) for r in residuals)
        return np.maximum(-sum(np.sum(r[1:] * r[:-1], axis=0) for r in kept) / self.total, 0.0)

    def _window_starts(self, width: int) -> list[range]:
        return [range(0, len(rows) - width + 1, max(width // WINDOW_OVERLAP, 1)) for rows in self.segments]

    def count_windows(self, width: int) -> int:
        return sum(map(len, self._window_starts(width)))

    def windowed(self, tables: Sequence[Array], width: int) -> tuple[Array, Array]:
        """Sums under each window of any rows that go with the steps of each segment, and the windows' positions."""
        starts, shape, sums = self._window_starts(width), window_shape(width), []
        for rows, own in zip(tables, starts):
            if own:
                sums.append(sliding_window_view(rows, width, axis=0)[:: own.step] @ shape)
        if not sums:
            raise ExcitationError(f"Too few samples: no segment has {width} steps.")
        return np.vstack(sums), self.positions(starts, width)


def window_shape(width: int) -> Array:
    """φ = (1 − s²)², at the middles s of the steps between −1 and 1."""
    s = (np.arange(width) + 0.5) * 2 / width - 1
    return (1 - s**2) ** 2


def _step_rows(recording: Recording, segment: slice) -> Array:
    steps = np.diff(recording.t[segment])
    if recording.discrete:  # so the equation's A is (A − I) / dt, and its B is B / dt
        integrals = np.hstack([recording.x, *recording.u])[segment][:-1] * steps[:, None]
    else:
        # On jittered samples a spline of higher degree would amplify the noise.
        chunks = node_values(recording, segment, degree=3)
        integrals = np.vstack([np.einsum("sg,sgk->sk", weights, values) for _, values, weights in chunks])
    return np.column_stack([integrals, np.diff(recording.x[segment], axis=0), steps**2])
