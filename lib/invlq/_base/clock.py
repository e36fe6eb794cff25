"""Samples that stand too close together: at the seams of a run, or where a variable-step solver starts again."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import rank_filter

from .linalg import Array

_ROUNDING = 1e-9  # of a step, or of a signal's size; a sum of many steps rounds by far more than its last digit
_CROWDED = 1 / 50  # of a step nearby; a spline through samples that are closer magnifies their errors
_GROWTH = 0.1  # per step; where steps grow more slowly, a spline forgets an error faster than it magnifies it
_NEIGHBOURS, _MOST_PAUSES = 17, 3  # among so many steps, so many long ones may be pauses and not the clock's pace
_MOVED = 1e-3  # of a state's size


def seam_width(t: Array) -> float:
    """The most that rounding can put between two stamps of one instant."""
    typical = np.quantile(np.abs(np.diff(t)), 0.75)
    return float(_ROUNDING * typical + 2 * np.spacing(np.abs(t).max()))


def rounding_of(signal: Array) -> Array:
    """The same for two values of each column, which may have missing ones."""
    return _ROUNDING * np.fmax.reduce(np.abs(signal), axis=0)


def spaced_out(t: Array, exact_states: Array | None = None) -> Array:
    """The indices of the samples that a spline should pass through. The first and the last are among them.

    A sample is left out if it follows the last one kept by under a fiftieth of a step nearby. Where ``exact_states``
    are given, it stays if they have moved meanwhile, since short steps may resolve a fast transient.
    """
    steps = np.diff(t)
    if np.all(steps >= _CROWDED * steps.max(initial=0)):
        return np.arange(len(t))

    least = _CROWDED * _longest_nearby(t)
    states = np.zeros((len(t), 1)) if exact_states is None else exact_states
    noticeable = _MOVED * states.std(axis=0)
    is_kept = np.ones(len(t), dtype=bool)
    last = 0
    for k in (np.flatnonzero(steps < least) + 1).tolist():
        if is_kept[k - 1]:
            last = k - 1
        has_moved = np.any(np.abs(states[k] - states[last]) > noticeable)
        is_kept[k] = has_moved or t[k] - t[last] >= least[k - 1]
    kept = np.flatnonzero(is_kept)
    kept[-1] = len(t) - 1  # in place of the sample that crowded it out
    return kept


def _longest_nearby(t: Array) -> Array:
    """For each step, the longest of all steps but for pauses, each less a tenth of the time between the two."""
    steps = np.diff(t)
    steps = np.minimum(steps, rank_filter(steps, -1 - _MOST_PAUSES, _NEIGHBOURS, mode="mirror"))
    starts, ends = _GROWTH * (t[:-1] - t[0]), _GROWTH * (t[1:] - t[0])
    of_earlier = np.maximum.accumulate(steps + ends) - ends
    of_later = np.maximum.accumulate((steps - starts)[::-1])[::-1] + starts
    return np.maximum(of_earlier, of_later)


def cubic_through(t: Array, samples: Array) -> CubicSpline:
    kept = spaced_out(t)
    return CubicSpline(t[kept], samples[kept])
