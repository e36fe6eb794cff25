"""The signals between their samples, at Gauss nodes, a chunk at a time."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_interp_spline

from .._base.linalg import Array, least_squares
from .recording import Recording

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2
_OVERLAP = 40  # samples after which a spline has forgotten where its chunk ends
CHUNK = 8192  # steps at a time, which bounds the memory


def node_values(
    recording: Recording, segment: slice, chunk: int = CHUNK, degree: int = 7
) -> Iterator[tuple[int, Array, Array]]:
    """Yield (first sample, values, weights) for each chunk of time steps in a segment.

    ``values`` is [x, u] with shape (steps, 4, n + m), and ``weights`` with shape (steps, 4) integrates over each step.
    """
    t = recording.t
    for first in range(segment.start, segment.stop - 1, chunk):
        last = min(first + chunk, segment.stop - 1)
        steps = np.diff(t[first : last + 1])[:, None]
        around = slice(max(first - _OVERLAP, segment.start), min(last + 1 + _OVERLAP, segment.stop))
        times = t[around] - t[first]
        samples = np.hstack([recording.x[around], *(u_i[around] for u_i in recording.u)])
        inside = slice(first - around.start, last - around.start)
        if recording.hold:
            values = _held(times, samples, recording.n_states)[inside]
        else:
            spline = make_interp_spline(times, samples, k=min(degree, len(times) - 1))
            values = spline(times[inside, None] + steps * _NODES)
        yield first, values, steps * _WEIGHTS


def _held(t: Array, samples: Array, n: int) -> Array:
    """A held input puts a kink in x at every sample, so no spline fits.

    Within a step u is constant, and ẍ is the same linear function of ẋ as ẋ is of x. Regressing the slopes gives that
    function, and with it a parabola per step whose integrals are of fourth order.
    """
    steps = np.diff(t)[:, None]
    x = samples[:, :n]
    u = samples[:-1, n:]
    rise = np.diff(x, axis=0)
    regressors = np.hstack([x[:-1] + rise / 2, u])
    rate = least_squares(regressors, rise / steps)[:n]
    if len(rise) < 2 * regressors.shape[1]:
        rate = np.zeros_like(rate)
    # x(s) = x_k + s Δx − s (1 − s) Δt² ẍ / 2, at the share s of the step.
    s = _NODES[:, None]
    bend = steps * rise @ rate
    states = x[:-1, None] + s * rise[:, None] - s * (1 - s) / 2 * bend[:, None]
    return np.concatenate([states, np.repeat(u[:, None], len(_NODES), axis=1)], axis=2)
