"""The skews between a log's states and its inputs that a feedback law cannot rule out.

In a release x[k − 1] is a fixed matrix times x[k], so some gain fits any lag. Under a smooth reference that nearly
holds. Logged probing shows the timing, and so does a law that is exact in the logged noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, least_squares
from .._logs.feedback_law import Lags, Law, lag_moves
from .input_fit import ROUNDING, Input

_ABOUT_AS_WELL = 2.0  # times the root mean square that is left; a skew changes the gain, and the noise that it passes
_MARGIN = 2  # rows that a value between two samples needs on either side
_MOST_ROWS = 5000  # more would not sharpen a comparison of fits


class Skew(NamedTuple):
    """A shift of the states by one row, the law with it, and the share by which it moves the gain."""

    shift: Lags
    law: Law
    share: float


def possible_skews(each: Input) -> list[Skew]:
    """The shifts by one row that explain an input about as well, at the whole row or at half of it.

    The reference may go with the states, or stay. A logger that is slower than the controller is off by part of a row.
    """
    log, law, j, C = each.log, each.law, each.j, each.C
    constants = 0 if each.centre is None else 1
    if log.w[:, j].any():
        return []
    before, after = law.margins
    rows = law.free_rows(log, j, before + _MARGIN, after + _MARGIN)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    if len(rows) <= len(C) + constants:
        return []

    def shifted(shift: Array) -> Law:
        return replace(law, lags=Lags(*np.add(law.lags, shift).tolist()))

    def fit(shift: Array) -> tuple[Array, float]:
        """The gain by plain least squares, and the root mean square that it leaves."""
        feedback, error, ahead = shifted(shift).terms(log, j, rows)
        Z = np.hstack([-error @ C.T, ahead, np.ones((len(rows), constants))])
        theta = least_squares(Z, feedback)
        return theta[: len(C)], float(np.mean((feedback - Z @ theta) ** 2) ** 0.5)

    gain, left = fit(np.zeros(3))
    allowed = _ABOUT_AS_WELL * left + ROUNDING * log.u[rows, j].std()
    output_sizes = (law.terms(log, j, rows)[1] @ C.T).std(axis=0)
    with_reference, *reference_alone = lag_moves(log, law, j)
    skews = []
    for move in [with_reference, *(with_reference - alone for alone in reference_alone)]:
        for shift in (move, -move):
            shifted_gain, left_by_a_row = fit(shift)
            _, left_by_half_a_row = fit(shift / 2)
            if min(left_by_a_row, left_by_half_a_row) < allowed:
                skews.append(Skew(Lags(*shift), shifted(shift), _change(gain, shifted_gain, output_sizes)))
    return skews


def _change(gain: Array, other: Array, output_sizes: Array) -> float:
    """The largest change of an entry, over the largest entry.

    Units can make an entry that matters look small. So the entries are also compared by what they add to the input.
    """
    shares = []
    for scale in (1.0, output_sizes):
        largest = np.abs(gain * scale).max()
        shares.append(np.abs((other - gain) * scale).max() / largest if largest else 0.0)
    return float(max(shares))
