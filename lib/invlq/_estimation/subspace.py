"""The order of a closed loop and a first realization of it, from its response to the probing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.display import numbers
from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, column_norms, split_into, triangular_factor
from .._logs.block_regression import has_independent_columns
from .even_log import EvenLog

_BLOCK_ROWS = 12  # with a single output and input, these can show up to eleven states
_SMALLEST_SINGULAR = 1e-5  # relative to the largest; interpolating the probing leaves errors of this size
_ABOVE_NOISE, _CLEAR_GAP = 2.0, 3.0  # factors; the noise floor is only an estimate
_FORGOTTEN = 1e-7  # of an unknown initial state, in the filters
_DECORRELATED = 0.5  # of the correlation at lag one, which white noise does not inflate


@dataclass(frozen=True)
class Subspace:
    """The directions of the response and their ``singular`` values, beside the ``floor`` that noise accounts for.

    ``pace`` is that of the outputs, in samples, and ``alpha`` is the all-pass filter's.
    """

    directions: Array
    singular: Array
    floor: float
    outputs: int
    pace: int
    alpha: float

    def realization(self, n: int) -> tuple[Array, Array]:
        """The closed loop's transition and outputs, with n states."""
        # The leading vectors span [H; H T; H T²; ...] for the transition T in q: each block is the one above times T.
        observability = self.directions[:, :n] * np.sqrt(self.singular[:n])
        p = self.outputs
        T = np.linalg.lstsq(observability[:-p], observability[p:])[0]
        identity = np.eye(n)
        return np.linalg.solve(identity + self.alpha * T, T + self.alpha * identity), observability[:p]

    @property
    def above(self) -> int:
        """How many singular values are clearly above the noise."""
        return int(np.sum(self.singular > _ABOVE_NOISE * self.floor))

    def least_order(self) -> tuple[int, bool]:
        """The order that the singular values suggest, and whether a clear gap parts those from the noise."""
        if not self.above:
            raise ExcitationError(
                "The response to the probing is lost in the noise. Probe harder, or record for longer."
            )
        gaps = self.singular[:-1] / np.maximum(self.singular[1:], self.floor)
        last = min(self.above, len(gaps))
        if gaps[last - 1] >= _CLEAR_GAP:
            return last, last == self.above
        clear = np.flatnonzero(gaps[:last] >= _CLEAR_GAP**2)  # take the last clear gap, or the widest
        return int(clear[-1] if len(clear) else np.argmax(gaps[:last])) + 1, False

    def doubts(self, order: int, was_given: bool) -> list[str]:
        shown = numbers(self.singular[: self.above + 2], ".2g")
        least, is_clear = self.least_order()
        evidence = f"The singular values are {shown}, and noise accounts for {self.floor:.2g}."
        if not was_given:
            unclear = f"The order is unclear, and {order} was taken. {evidence} Probe harder, or give the order."
            return [] if is_clear and order == least else [unclear]
        if order > len(self.singular):
            raise InputError(f"order = {order} is more than this log can show; it allows {len(self.singular)}.")
        if order > self.above:
            return [
                f"The log shows only {self.above} of the {order} states; the others are fitted to noise. {evidence}"
            ]
        return [f"The log shows {least} states, not {order}. {evidence}"] if order < least else []


def subspace_estimate(log: EvenLog, y: Array, order: Any) -> Subspace:
    """MOESP, with the probing as the instrument.

    Delays of single samples would all look alike in a finely sampled log. So the all-pass q = (z⁻¹ − α)/(1 − α z⁻¹)
    takes the place of the delay, with α at the pace of the outputs. In q, the loop has the same order.
    """
    rows = _BLOCK_ROWS if order == "auto" else max(_BLOCK_ROWS, order + 2)
    pace, alpha, settling = _pace(y, log.lengths, rows)
    tables = []
    for own_y, own_w in zip(*(split_into(signal, log.lengths, axis=0) for signal in (y, log.w / column_norms(log.w)))):
        Y = _all_pass_chain(own_y, alpha, rows)
        W = _all_pass_chain(own_w, alpha, 2 * rows)
        # Oldest first. The probing of the same time and a constant are projected out, and the earlier probing remains.
        tables.append(np.hstack([*W[:rows], np.ones((len(own_y), 1)), *W[rows:], *Y[::-1]])[settling:])
    table = np.vstack(tables)
    present = rows * log.w.shape[1]
    if len(table) < 2 * table.shape[1]:
        raise ExcitationError(
            f"Too few samples: finding a plant from outputs needs {2 * table.shape[1]}, in longer runs."
        )
    if not has_independent_columns(log.w - log.w.mean(axis=0)):
        raise ExcitationError("Some input has no probing of its own, so A cannot be told from B. Probe each input.")
    factor = triangular_factor(table)
    known = 2 * present + 1
    U, singular, _ = np.linalg.svd(factor[present + 1 : known, known:].T, full_matrices=False)
    # What no probing explains is noise. This much of it would leak into as many directions as the instruments have.
    floor = np.linalg.norm(factor[known:, known:], 2) * (present / len(table)) ** 0.5
    relative_floor = max(floor / singular[0], _SMALLEST_SINGULAR)
    return Subspace(U, singular / singular[0], relative_floor, y.shape[1], pace, alpha)


def _pace(y: Array, lengths: Sequence[int], rows: int) -> tuple[int, float, int]:
    """The lag at which the outputs lose half their correlation, the α for it, and the filters' settling time."""
    y = y - y.mean(axis=0)
    lag = 1
    while lag < max(lengths) / 4 and np.vdot(y[lag:], y[:-lag]) > _DECORRELATED * np.vdot(y[1:], y[:-1]):
        lag = max(lag + 1, round(1.2 * lag))
    while True:
        alpha = math.exp(-3 / lag) if lag > 1 else 0.0
        memory = np.abs(_all_pass_chain(np.eye(max(lengths), 1), alpha, 2 * rows)[-1][:, 0])
        settling = max(np.flatnonzero(memory > _FORGOTTEN), default=max(lengths)) + 1
        if lag == 1 or settling < max(lengths) / 3:
            return lag, alpha, int(settling)
        lag //= 2


def _all_pass_chain(signal: Array, alpha: float, count: int) -> list[Array]:
    from scipy.signal import lfilter  # at the top, it would double the time that importing invlq takes

    chain = [signal]
    while len(chain) < count:
        chain.append(lfilter([-alpha, 1], [1, -alpha], chain[-1], axis=0))
    return chain
