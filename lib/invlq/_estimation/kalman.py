"""The steady-state Kalman filter, and a fast way to run a linear recursion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, column_space, sym
from .._base.riccati import discrete_riccati

_BLOCK = 8  # samples
_FORGOTTEN = 1e-17  # below rounding
_MARGINAL = 1e-9  # a constant state is neither forgotten nor amplified


class Filter(NamedTuple):
    """The predictor x̂⁺ = transition · x̂ + gain · z, and the covariance of its innovation z − H x̂."""

    transition: Array
    gain: Array
    innovation: Array


def steady_filter(A: Array, H: Array, process: Array, sensor: Array) -> Filter:
    """The steady Kalman filter of x⁺ = A x + d and z = H x + v, given the covariances of d and of v.

    It is the dual of LQR.
    """
    P, gain = discrete_riccati(A.T, H.T, process, sensor, np.zeros_like(H.T))
    transition = A - gain.T @ H
    if not np.abs(np.linalg.eigvals(transition)).max() <= 1 + _MARGINAL:
        raise la.LinAlgError("no filter is stable")
    return Filter(transition, gain.T, sym(H @ P @ H.T) + sensor)


def recursion(transition: Array, pushes: Array) -> Array:
    """The states x_k of x_{k+1} = transition · x_k + pushes[k] from x_0 = 0. The state is the last axis.

    Within each block of a few samples they are one matrix product. The blocks' first states obey a recursion of the
    same kind, so there is no loop over the samples.
    """
    samples, n = len(pushes), len(transition)
    if samples == 1:
        return np.zeros_like(pushes)
    powers = np.array([np.linalg.matrix_power(transition.T, k) for k in range(_BLOCK + 1)])
    # Entry (j, k) takes a block's push j to its state k, where k runs on to the first state of the next block.
    ago = np.arange(_BLOCK + 1) - np.arange(_BLOCK)[:, None] - 1
    effects = np.where((ago >= 0)[:, :, None, None], powers[ago], 0.0).transpose(0, 2, 1, 3).reshape(_BLOCK * n, -1)
    padded = np.zeros((*pushes.shape[1:-1], -(-samples // _BLOCK) * _BLOCK, n))
    padded[..., :samples, :] = np.moveaxis(pushes, 0, -2)
    driven = padded.reshape(*padded.shape[:-2], -1, _BLOCK * n) @ effects
    first = np.moveaxis(recursion(powers[-1].T, np.moveaxis(driven[..., -n:], -2, 0)), 0, -2)
    states = driven[..., :-n] + first @ np.hstack(list(powers[:-1]))
    return np.moveaxis(states.reshape(padded.shape)[..., :samples, :], -2, 0)


def free_response(transition: Array, H: Array, samples: int) -> Array:
    """H transitionᵏ for k = 0, 1, ..., with shape (k, p, n). It ends early once nothing is left."""
    response = H[None]
    power = transition
    while len(response) < samples and np.abs(power).max() > _FORGOTTEN:
        response = np.concatenate([response, response @ power])
        power = power @ power
    return response[:samples]


def without_transients(errors: Array, response: Array, lengths: Sequence[int]) -> Array:
    """The (k, p) errors less the free response that fits each run best, since its initial state is unknown."""
    errors = errors.copy()
    bases = {}
    first = 0
    for length in lengths:
        span = min(length, len(response))
        if span not in bases:
            stacked = response[:span].reshape(-1, response.shape[2])
            bases[span] = column_space(stacked)
        head = errors[first : first + span].reshape(-1)
        head -= bases[span] @ (bases[span].T @ head)
        first += length
    return errors
