"""A recording as one linear equation per time step."""

from collections.abc import Sequence

import numpy as np

from ._errors import ExcitationError
from ._linalg import Array, column_norms
from ._quadrature import node_values
from ._recording import Recording


class StepIntegrals:
    """Rows [∫x, ∫u, Δx, Δt²] of every time step, by segment.

    Each row obeys Δx = A∫x + B∫u, and so does any weighted sum of rows. Windows and filters are such sums, so they
    may run over step numbers rather than time, and uneven sampling costs no accuracy.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.n = recordings[0].n_states
        self.unknowns = self.n + sum(recordings[0].input_sizes)
        self.segments = [
            _step_rows(recording, segment)
            for recording in recordings
            for segment in recording.segments
            if segment.stop - segment.start >= (2 if recording.hold else 4)
        ]
        self.total = sum(map(len, self.segments))
        if self.total < self.unknowns + 5:
            raise ExcitationError(f"Too few samples: {self.total} usable time steps for {self.unknowns} unknowns.")
        self.typical = float(np.median(np.concatenate([rows[:, -1] for rows in self.segments]))) ** 0.5
        self.sizes = column_norms(
            np.array([np.linalg.norm(rows[:, : self.unknowns], axis=0) for rows in self.segments])
        )

    def positions(self, starts: Sequence[range], width: int) -> Array:
        """The middles of stretches that begin at ``starts`` in each segment, as shares of the whole record."""
        offsets = np.cumsum([0, *map(len, self.segments)])
        return np.concatenate([offset + np.array(own) + width / 2 for offset, own in zip(offsets, starts)]) / self.total

    def noise_variance(self, coefficients: Array) -> Array:
        """White noise v on x enters the residual as v_{k+1} − v_k, whose covariance at lag one is −σ²."""
        k = self.unknowns
        residuals = (rows[:, k:-1] - rows[:, :k] @ coefficients for rows in self.segments)
        return np.maximum(-sum(np.sum(r[1:] * r[:-1], axis=0) for r in residuals) / self.total, 0.0)


def _step_rows(recording: Recording, segment: slice) -> Array:
    # On jittered samples a spline of higher degree would amplify the noise.
    chunks = node_values(recording, segment, degree=3)
    integrals = np.vstack([np.einsum("sg,sgk->sk", weights, values) for _, values, weights in chunks])
    return np.column_stack([integrals, np.diff(recording.x[segment], axis=0), np.diff(recording.t[segment]) ** 2])
