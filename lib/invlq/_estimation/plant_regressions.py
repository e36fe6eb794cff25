"""Ways to average the noise out of the step equations. Each solves for [A, B]ᵀ."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms
from .._logs.block_regression import BLOCKS, BlockRegression, block_of, has_independent_columns
from .._logs.excitation import MORE_STATES
from .._logs.step_equations import StepIntegrals, window_shape
from .._signals.recording import Recording
from .kalman import free_response, recursion, steady_filter

_MOST_NOISE_SHARE = 0.5
_PAST_SAMPLES = 2


class Windows:
    """The step equations summed under smooth windows of ``width`` steps that overlap by three quarters."""

    def __init__(self, steps: StepIntegrals, width: int) -> None:
        self.width = width
        shape, (table, position) = window_shape(width), steps.windowed(steps.segments, width)
        self._Z, self._Y = table[:, : steps.unknowns], table[:, steps.unknowns : -1]
        self.plain = BlockRegression.of(self._Z, self._Y, position) if has_independent_columns(self._Z) else None
        # Σ(φ Δt)² per window, where each sample counts half in the steps before and after it.
        spread = table[:, -1] / shape.sum() * np.sum(np.convolve(shape, [0.5, 0.5]) ** 2)
        self._spread = np.bincount(block_of(position), spread, BLOCKS)

    def unbiased(self, noise: Array) -> BlockRegression | None:
        """Noise adds σ² Σ(φ Δt)² to each window's Gram matrix: take it out. None if it dominates some direction."""
        return self.plain and self.plain.without_noise(noise, self._spread, _MOST_NOISE_SHARE)

    def residual(self, coefficients: Array) -> float:
        return float(np.max(np.linalg.norm(self._Y - self._Z @ coefficients, axis=0) / column_norms(self._Y)))


def filtered_regression(steps: StepIntegrals, A: Array, noise: Array, rate: float, stride: int) -> BlockRegression:
    """Generalized least squares on the step equations, with a Kalman filter for a first estimate of A.

    Sensor noise v leaves the error e_k = Δx_k − Θᵀz_k ≈ ∫ v̇ − Av dt, where z = [∫x, ∫u] and Θ = [A, B]ᵀ. The filter

        s_{k+1} = D s_k + e_k,   D = exp(AΔt) − L,   with the Kalman gain L,

    turns that back into white noise. s is linear in Θ, so filtering each signal through each of the n channels gives
    a regression for all entries of Θ. ``rate`` is the slowest that the filter forgets, and its states are summed over
    ``stride`` steps.
    """
    n, unknowns, deviation = steps.n, steps.unknowns, np.sqrt(noise)
    # The filter, in units of each sensor's noise.
    scaled = A * deviation / deviation[:, None]
    identity = np.eye(n)
    decay = steady_filter(
        la.expm(scaled * steps.typical), identity, (rate * steps.typical) ** 2 * identity, identity
    ).transition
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
    blocks = signals[: len(starts) * stride].reshape(len(starts), stride, -1)

    def added(weights: Array) -> Array:
        """Σ_j weights[j] · (signal at step j), with the axes stride, pair of a channel and a signal, filter state."""
        return np.einsum("jsc,kjg->kcgs", weights / deviation, blocks, optimize=True).reshape(len(starts), -1, n)

    # The filter's state at the start of each stride, and from it the sum over that stride.
    at_start, carried = recursion(powers[-1], added(powers[-2::-1])), powers[1:].sum(axis=0)
    sums = at_start @ carried.T + added(np.cumsum(powers[:-1], axis=0)[::-1])
    # The noise on the first sample is unknown, so its free response is taken out.
    table = sums.transpose(0, 2, 1).reshape(len(starts) * n, -1)
    transient = np.linalg.qr(free_response(powers[-1], carried, len(starts)).reshape(-1, n))[0]
    table[: len(transient)] -= transient @ (transient.T @ table[: len(transient)])
    return table


def stepwise_regression(recordings: Sequence[Recording]) -> BlockRegression:
    """x⁺ = A x + B u for a discrete plant, by two-stage least squares.

    Sensor noise is in x itself, and disturbances are in all later states. Earlier samples and the probing share
    neither, so what they predict of [x, u] is the instrument.
    """
    regressors, targets, sources = [], [], []
    has_probe = all(recording.probe is not None for recording in recordings)
    for recording in recordings:
        z, fresh = np.hstack([recording.x, *recording.u]), np.hstack((has_probe and recording.probe) or recording.u)
        for segment in recording.segments:
            k = np.arange(segment.start + _PAST_SAMPLES, segment.stop - 1)
            regressors.append(z[k])
            targets.append(recording.x[k + 1])
            sources.append(np.hstack([fresh[k], *(z[k - lag] for lag in range(1, _PAST_SAMPLES + 1))]))
    Z, known = np.vstack(regressors), np.vstack(sources)
    if len(Z) < max(BLOCKS, 2 * known.shape[1]):
        raise ExcitationError(f"Too few samples: {len(Z)} usable time steps for {Z.shape[1]} unknowns.")
    basis = la.orth(known / column_norms(known), rcond=1e-10)
    instruments = basis @ (basis.T @ Z)
    if not has_independent_columns(instruments):
        raise ExcitationError(f"The data cannot separate A from B: x and u are linearly dependent. {MORE_STATES}")
    return BlockRegression.of(Z, np.vstack(targets), np.arange(len(Z)) / len(Z), instruments)
