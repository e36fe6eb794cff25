"""Ways to average the noise out of the step equations. Each solves for [A, B]ᵀ."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._base.errors import ExcitationError
from .._base.linalg import EPS, Array, column_norms, unexplained_by
from .._logs.block_regression import BLOCKS, BlockRegression, has_independent_columns, predicted
from .._logs.excitation import MORE_STATES
from .._logs.log import Log
from .._logs.step_equations import StepIntegrals
from .kalman import free_response, recursion, steady_filter

_PAST_SAMPLES = 2  # as instruments; each further one makes the test of their strength harder to pass
_EXACT = 1e-8  # share of a state that a fit may leave, for a log to count as free of noise


def filtered_regression(steps: StepIntegrals, A: Array, noise: Array, rate: float, stride: int) -> BlockRegression:
    """Generalized least squares on the step equations, with a Kalman filter for a first estimate of A.

    Sensor noise v leaves the error e_k = Δx_k − Θᵀz_k ≈ ∫ v̇ − Av dt, where z = [∫x, ∫u] and Θ = [A, B]ᵀ. The filter

        s_{k+1} = D s_k + e_k,   D = exp(AΔt) − L,   with the Kalman gain L,

    turns that back into white noise. s is linear in Θ, so filtering each signal through each of the n channels gives
    a regression for all entries of Θ. ``rate`` is the slowest that the filter forgets, and its states are summed over
    ``stride`` steps.
    """
    n = steps.n
    unknowns = steps.unknowns
    deviation = np.sqrt(noise)
    # The filter, in units of each sensor's noise.
    scaled = A * deviation / deviation[:, None]
    identity = np.eye(n)
    decay = steady_filter(
        la.expm(scaled * steps.typical), identity, (rate * steps.typical) ** 2 * identity, identity
    ).transition
    starts = [range(0, length - stride + 1, stride) for length in steps.lengths]
    segments = zip(steps.by_segment(steps.table[:, :-1]), starts)
    tables = [_filtered(signals, own, decay, deviation) for signals, own in segments if own]
    # Axes: equation, the channel through which a signal enters, signal.
    table = np.vstack(tables).reshape(-1, n, unknowns + n)
    Z = table[:, :, :unknowns].transpose(0, 2, 1).reshape(len(table), -1)  # z_j through channel a multiplies Θ[j, a]
    Y = np.trace(table[:, :, unknowns:], axis1=1, axis2=2)  # Δx_a enters through channel a alone
    regression = BlockRegression.of(Z, Y[:, None], np.repeat(steps.positions(starts, stride), n))
    return replace(regression, shape=(unknowns, n))


def _filtered(signals: Array, starts: range, decay: Array, deviation: Array) -> Array:
    """Send each signal g through each channel c of s⁺ = D s + e_c g / σ_c, and sum s over each stride.

    Over a stride of L steps from the state s₀, with the signal's values g_0 ... g_{L−1},

        s_L = Dᴸ s₀ + Σ_j D^(L−1−j) e_c g_j / σ_c,
        Σ_{k=1..L} s_k = (D + ... + Dᴸ) s₀ + Σ_j (I + ... + D^(L−1−j)) e_c g_j / σ_c.

    The result has a row for each stride and filter state, and a column for each pair of a channel and a signal.
    """
    n = len(decay)
    length = starts.step
    powers = np.array([np.linalg.matrix_power(decay, j) for j in range(length + 1)])
    strides = signals[: len(starts) * length].reshape(len(starts), length, -1)

    def driven(weights: Array) -> Array:
        """Σ_j weights[j] e_c g_j / σ_c, with the axes: stride, pair (c, g), filter state."""
        return np.einsum("jsc,kjg->kcgs", weights / deviation, strides, optimize=True).reshape(len(starts), -1, n)

    # Step 1: s₀ of every stride, by the first equation.
    first_states = recursion(powers[-1], driven(powers[-2::-1]))
    # Step 2: the sum over each stride, by the second.
    carried = powers[1:].sum(axis=0)
    sums = first_states @ carried.T + driven(np.cumsum(powers[:-1], axis=0)[::-1])
    table = sums.transpose(0, 2, 1).reshape(len(starts) * n, -1)
    # Step 3: the noise on the first sample is unknown, so its free response is projected out.
    transient = np.linalg.qr(free_response(powers[-1], carried, len(starts)).reshape(-1, n))[0]
    table[: len(transient)] -= transient @ (transient.T @ table[: len(transient)])
    return table


def stepwise_regression(log: Log) -> tuple[BlockRegression, list[str]]:
    """x⁺ = A x + B u for a discrete plant, by two-stage least squares; and doubts about it.

    Sensor noise is in x itself, and disturbances are in all later states. Earlier samples, the probing and the
    reference share neither, so what they predict of [x, u] is the instrument.
    """
    rows = log.rows(_PAST_SAMPLES, 1)
    z = np.hstack([log.x, log.u])
    sources = np.hstack([log.w[rows], log.r[rows], *(z[rows - lag] for lag in range(1, _PAST_SAMPLES + 1))])
    if len(rows) < (needed := max(BLOCKS, 2 * sources.shape[1])):
        if regression := _if_exact(log):
            return regression, []
        raise ExcitationError(
            f"Too few samples: there are {len(rows)} usable time steps, and a log with noise needs at least {needed}. "
            f"Each run loses {_PAST_SAMPLES + 1} samples."
        )

    def fitted(*more: Array) -> BlockRegression | None:
        instruments = predicted(z[rows], np.hstack([sources, *more]))
        if instruments is None:
            return None
        return BlockRegression.of(z[rows], log.x[rows + 1], np.arange(len(rows)) / len(rows), instruments)

    if regression := fitted():
        return regression, []
    # White probing that was not logged shows only in u itself. That is an instrument if the controller did not see
    # the sensor noise. If it did, the part of u that the noisy x does not explain is one.
    unseen = fitted(log.u[rows])
    seen = fitted(unexplained_by(log.x, log.u)[rows])
    if log.has_probe or unseen is None or seen is None:
        raise ExcitationError(
            "The data cannot separate A from B: some combination of states and inputs moves no more than the sensor "
            f"noise. {MORE_STATES}"
        )
    rounding = EPS**0.5 * np.abs(unseen.solve()).max()
    if np.all(np.abs(seen.solve() - unseen.solve()) <= 2 * unseen.standard_error + rounding):
        return unseen, []
    return unseen, [
        "The probing was not logged, so the plant depends on whether the controller acted on the noisy samples, by "
        "more than its standard errors. It was taken not to. Log the probing, and pass it as probe."
    ]


def _if_exact(log: Log) -> BlockRegression | None:
    """Plain least squares, if it leaves nothing. Without noise there is no bias for instruments to remove."""
    rows = log.steps.rows
    Z = np.hstack([log.x, log.u])[rows]
    following = log.x[rows + 1]
    if not has_independent_columns(Z):
        return None
    regression = BlockRegression.of(Z, following, np.arange(len(rows)) / len(rows))
    left = np.linalg.norm(following - Z @ regression.solve(), axis=0)
    return regression if np.all(left <= _EXACT * column_norms(following)) else None
