"""The plant's regression, as one linear equation per time step."""

from collections.abc import Sequence

import numpy as np

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms, split_into
from .._signals.recording import Recording
from .._signals.sampling import sampling_of

_SPARE_STEPS = 5  # beyond the unknowns, so that a misfit can show


class StepIntegrals:
    """Z = [∫x, ∫u], the rise Δx and the duration Δt of every time step. ``rows`` are the samples that begin them.

    Each step obeys Δx = A∫x + B∫u, and so does any weighted sum of steps. Windows and filters are such sums, so they
    may run over step numbers rather than time, and uneven sampling costs no accuracy.
    """

    def __init__(self, recordings: Sequence[Recording], places: Sequence[slice], typical: float) -> None:
        """``places`` are those of the recordings' segments in the whole log."""
        self.n = recordings[0].n_states
        self.typical = typical
        self.unknowns = self.n + sum(recordings[0].input_sizes)
        tables = []
        rows = []
        remaining = iter(places)
        for recording in recordings:
            sampling = sampling_of([recording])
            for segment, place in zip(recording.segments, remaining):
                if segment.stop - segment.start >= max(sampling.terms, 2):
                    changes = np.diff(recording.x[segment], axis=0), np.diff(recording.t[segment])
                    tables.append(np.column_stack([sampling.integrals(recording, segment), *changes]))
                    rows.append(np.arange(place.start, place.stop - 1))
        self.lengths = [len(table) for table in tables]
        self.total = sum(self.lengths)
        if self.total < self.unknowns + _SPARE_STEPS:
            raise ExcitationError(
                f"Too few samples: there are {self.total} usable time steps, and a fit of {self.unknowns} unknowns "
                f"needs at least {self.unknowns + _SPARE_STEPS}."
            )
        self.table = np.vstack(tables)
        self.rows = np.concatenate(rows)
        self.Z, self.rise, self.duration = split_into(self.table, [self.unknowns, self.n, 1], axis=1)
        self.sizes = column_norms(self.Z)

    def by_segment(self, values: Array) -> list[Array]:
        return split_into(values, self.lengths, axis=0)

    def positions(self, starts: Sequence[range], width: int) -> Array:
        """The middles of stretches that begin at ``starts`` in each segment, as shares of the whole record."""
        offsets = np.cumsum([0, *self.lengths])
        return np.concatenate([offset + np.array(own) + width / 2 for offset, own in zip(offsets, starts)]) / self.total
