"""Two ways to average sensor noise out of the step equations. Both solve for [A, B]ᵀ."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
from numpy.lib.stride_tricks import sliding_window_view

from ._block_regression import BLOCKS, BlockRegression, has_independent_columns
from ._linalg import Array, column_norms
from ._step_integrals import StepIntegrals

_MOST_NOISE_SHARE = 0.5


class Windows:
    """The step equations summed under smooth windows of ``width`` steps that overlap by three quarters."""

    def __init__(self, steps: StepIntegrals, width: int) -> None:
        self.width, self._n = width, steps.n
        shape = (1 - ((np.arange(width) + 0.5) * 2 / width - 1) ** 2) ** 2
        starts = window_starts(steps, width)
        views = (sliding_window_view(rows, width, axis=0)[:: s.step] for rows, s in zip(steps.segments, starts) if s)
        table, position = np.vstack([view @ shape for view in views]), steps.positions(starts, width)
        self._Z, self._Y = table[:, : steps.unknowns], table[:, steps.unknowns : -1]
        self.plain = BlockRegression.of(self._Z, self._Y, position) if has_independent_columns(self._Z) else None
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
    """Weight the equations by the inverse of their noise, with a Kalman filter for a first estimate of A.

    Sensor noise v leaves the error v̇ − Av, which the filter turns back into white noise. ``rate`` is the slowest that
    it forgets. The filtered rows are averaged over ``stride`` steps.
    """
    n, k, deviation = steps.n, steps.unknowns, np.sqrt(noise)
    scaled = A * deviation / deviation[:, None]
    gain = la.solve_continuous_are(scaled.T, np.eye(n), rate**2 * np.eye(n), np.eye(n))
    decay = la.expm((scaled - gain) * steps.typical)
    powers = np.array([np.linalg.matrix_power(decay, j) for j in range(stride + 1)])
    # What each step of a stride adds to the filter's last state, and to the sum of its states.
    to_end, to_sum = powers[-2::-1] / deviation, np.cumsum(powers[:-1], axis=0)[::-1] / deviation
    carried, sums = powers[1:].sum(axis=0), []
    starts = [range(0, len(rows) - stride + 1, stride) for rows in steps.segments]
    for rows, own in zip(steps.segments, starts):
        # The last n columns follow the noise on the segment's first sample, which is estimated and removed.
        state, filtered = np.eye(n, n * (k + n + 1), n * (k + n)), []
        for start in own:
            signals = rows[start : start + stride, :-1]
            filtered.append(carried @ state)
            state = powers[-1] @ state
            filtered[-1][:, :-n] += (to_sum.reshape(stride, -1).T @ signals).reshape(n, -1)
            state[:, :-n] += (to_end.reshape(stride, -1).T @ signals).reshape(n, -1)
        if filtered:
            table = np.vstack(filtered)
            transient = np.linalg.qr(table[:, -n:])[0]
            sums.append(table[:, :-n] - transient @ (transient.T @ table[:, :-n]))
    table = np.vstack(sums).reshape(-1, n, k + n)
    Z, Y = table[:, :, :k].transpose(0, 2, 1).reshape(len(table), -1), np.trace(table[:, :, k:], axis1=1, axis2=2)
    regression = BlockRegression.of(Z, Y[:, None], np.repeat(steps.positions(starts, stride), n))
    return replace(regression, shape=(k, n))
