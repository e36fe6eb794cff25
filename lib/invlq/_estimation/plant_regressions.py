"""A recording as one linear equation per step, and two ways to average the noise out. Both solve for [A, B]ᵀ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la
from numpy.lib.stride_tricks import sliding_window_view

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms
from .._signals.quadrature import node_values
from .._signals.recording import Recording
from .block_regression import BLOCKS, BlockRegression, has_independent_columns

_MOST_NOISE_SHARE = 0.5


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


class Windows:
    """The step equations summed under smooth windows of ``width`` steps that overlap by three quarters."""

    def __init__(self, steps: StepIntegrals, width: int) -> None:
        self.width, self._n = width, steps.n
        s = (np.arange(width) + 0.5) * 2 / width - 1  # the middles of the steps, between −1 and 1
        shape = (1 - s**2) ** 2
        starts, sums = window_starts(steps, width), []
        for rows, own in zip(steps.segments, starts):
            if own:
                sums.append(sliding_window_view(rows, width, axis=0)[:: own.step] @ shape)
        table, position = np.vstack(sums), steps.positions(starts, width)
        self._Z, self._Y = table[:, : steps.unknowns], table[:, steps.unknowns : -1]
        self.plain = BlockRegression.of(self._Z, self._Y, position) if has_independent_columns(self._Z) else None
        # Σ(φ Δt)² per window, where each sample counts half in the steps before and after it.
        spread = table[:, -1] / shape.sum() * np.sum(np.convolve(shape, [0.5, 0.5]) ** 2)
        self._spread = np.bincount((position * BLOCKS).astype(int), spread, BLOCKS)

    def unbiased(self, noise: Array) -> BlockRegression | None:
        """Noise adds σ² Σ(φ Δt)² to each window's Gram matrix: take it out. None if it dominates some direction."""
        if self.plain is None:
            return None
        whitening = self.plain.whitening[: self._n]
        added = whitening.T * noise @ whitening
        if np.linalg.eigvalsh(added)[-1] * self._spread.sum() > _MOST_NOISE_SHARE:
            return None
        return replace(self.plain, gram=self.plain.gram - self._spread[:, None, None] * added)

    def residual(self, coefficients: Array) -> float:
        return float(np.max(np.linalg.norm(self._Y - self._Z @ coefficients, axis=0) / column_norms(self._Y)))


def window_starts(steps: StepIntegrals, width: int) -> list[range]:
    return [range(0, len(rows) - width + 1, max(width // 4, 1)) for rows in steps.segments]


def filtered_regression(steps: StepIntegrals, A: Array, noise: Array, rate: float, stride: int) -> BlockRegression:
    """Generalized least squares on the step equations, with a Kalman filter for a first estimate of A.

    Sensor noise v leaves the error e_k = Δx_k − Θᵀz_k ≈ ∫ v̇ − Av dt, where z = [∫x, ∫u] and Θ = [A, B]ᵀ. The filter

        s_{k+1} = D s_k + e_k,   D = exp((A − L) Δt),   with the Kalman gain L,

    turns that back into white noise. s is linear in Θ, so filtering each signal through each of the n channels gives
    a regression for all entries of Θ. ``rate`` is the slowest that the filter forgets, and its states are summed over
    ``stride`` steps.
    """
    n, unknowns, deviation = steps.n, steps.unknowns, np.sqrt(noise)
    # The filter, in units of each sensor's noise.
    scaled = A * deviation / deviation[:, None]
    gain = la.solve_continuous_are(scaled.T, np.eye(n), rate**2 * np.eye(n), np.eye(n))
    decay = la.expm((scaled - gain) * steps.typical)
    starts = [range(0, len(rows) - stride + 1, stride) for rows in steps.segments]
    tables = [_filtered(rows[:, :-1], own, decay, deviation) for rows, own in zip(steps.segments, starts) if own]
    # Axes: equation, the channel through which a signal enters, signal.
    table = np.vstack(tables).reshape(-1, n, unknowns + n)
    Z = table[:, :, :unknowns].transpose(0, 2, 1).reshape(len(table), -1)  # z_j through channel a multiplies Θ[j, a]
    Y = np.trace(table[:, :, unknowns:], axis1=1, axis2=2)  # Δx_a enters through channel a alone
    regression = BlockRegression.of(Z, Y[:, None], np.repeat(steps.positions(starts, stride), n))
    return replace(regression, shape=(unknowns, n))


def _filtered(signals: Array, starts: range, decay: Array, deviation: Array) -> Array:
    """The filter's n states summed over each stride, with one column for each pair of a channel and a signal."""
    n, stride = len(decay), starts.step
    powers = np.array([np.linalg.matrix_power(decay, j) for j in range(stride + 1)])
    # What each step of a stride adds to the filter's last state, and to the sum of its states.
    to_end = (powers[-2::-1] / deviation).reshape(stride, n * n).T
    to_sum = (np.cumsum(powers[:-1], axis=0)[::-1] / deviation).reshape(stride, n * n).T
    carried = powers[1:].sum(axis=0)
    # n more columns follow the free response to the noise on the first sample.
    state, sums = np.hstack([np.zeros((n, n * signals.shape[1])), np.eye(n)]), []
    for start in starts:
        block = signals[start : start + stride]
        total, state = carried @ state, powers[-1] @ state
        total[:, :-n] += (to_sum @ block).reshape(n, -1)
        state[:, :-n] += (to_end @ block).reshape(n, -1)
        sums.append(total)
    # That noise is unknown, so its response is projected out.
    table = np.vstack(sums)
    transient = np.linalg.qr(table[:, -n:])[0]
    return table[:, :-n] - transient @ (transient.T @ table[:, :-n])
