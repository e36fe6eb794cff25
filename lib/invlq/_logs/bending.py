"""Whether the plant is linear. A linear one behaves alike in small motions and large ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._base.linalg import Array, column_spreads, unexplained_by
from .block_regression import BLOCKS, BlockRegression, has_independent_columns
from .windows import Windows, is_long_enough

_SMALL = 0.5  # standard deviations, within which a motion counts as small
_MOST_TERMS = BLOCKS // 2  # whose covariance the blocks can still estimate
_ALARM = 1e-4  # p-value for each state
_LEAST_SHARE = 1e-3  # of a state's motion; the error of integration can look like less


class Bend(NamedTuple):
    """``slopes`` is [A, B]ᵀ in small motions less that in large ones, and zero for the states that do not bend.

    ``shares`` is how much of each state's motion that explains.
    """

    slopes: Array
    shares: Array


def bend_of(windows: Windows) -> Bend | None:
    """Add each state and input to the plant's regression again, centred and clipped. None if the log is too poor.

    Each state's added terms are tested together by Hotelling's T², with their covariance from leaving out blocks.
    """
    steps, count = windows.steps, windows.steps.unknowns
    signals = steps.Z / steps.duration
    limit = _SMALL * column_spreads(signals)
    terms = windows.sums(np.clip(signals - signals.mean(axis=0), -limit, limit) * steps.duration)
    linear = np.hstack([windows.Z, windows.duration])
    # A signal of two levels is linear in its clipped self, and so can show no bend.
    beyond_linear = unexplained_by(linear, terms)
    used = np.flatnonzero(column_spreads(beyond_linear) > _LEAST_SHARE * column_spreads(terms))
    Z = np.hstack([terms[:, used], linear])
    if not (is_long_enough(Z) and 0 < len(used) <= _MOST_TERMS and has_independent_columns(Z)):
        return None
    left_out = BlockRegression.of(Z, windows.rise, windows.position).left_out[:, : len(used)]
    slopes = np.zeros((count, steps.n))
    slopes[used] = left_out.mean(axis=0)
    explained = beyond_linear @ slopes
    shares = windows.share(explained)
    p_values = np.array([_p_value(left_out[:, :, k]) for k in range(steps.n)])
    bends = (p_values < _ALARM) & (shares > _LEAST_SHARE) & _is_more_than_noise(windows, explained)
    return Bend(slopes * bends, shares * bends)


def _is_more_than_noise(windows: Windows, explained: Array) -> Array:
    """For each state, whether the clipped signals do more than stand in for noisy ones.

    Without probing every signal follows the states, and can give any of their noise away. With it, a stand-in wins
    back little more than the noise in the regressors leaves. In narrow windows that is a small part of the whole.
    """
    if not windows.log.w.any():
        return windows.is_beyond_noise
    return windows.is_beyond_noise | windows.is_beyond(explained, windows.noise.in_regressors(windows.shape))


def _p_value(left_out: Array) -> float:
    """That of the estimates being zero, from their values with one block left out."""
    count = left_out.shape[1]
    size = column_spreads(left_out)
    covariance = np.atleast_2d(np.cov(left_out / size, rowvar=False, bias=True)) * (BLOCKS - 1)
    mean = left_out.mean(axis=0) / size
    t_square = mean @ np.linalg.pinv(covariance, hermitian=True) @ mean
    return float(fdtrc(count, BLOCKS - count, t_square * (BLOCKS - count) / ((BLOCKS - 1) * count)))
