"""The feedback's regression on the samples themselves, for what smoothing would hide."""

from dataclasses import replace

import numpy as np

from .._base.linalg import Array, least_squares, unexplained_by
from .block_regression import BLOCKS
from .feedback_law import LEAST_MISFIT, Lags, Law, can_lag_the_reference, lag_moves, simplest
from .log import Log, at_lag
from .noise import Noise, needs_a_fault
from .windows import Windows

_WHOLE_LAGS = 8  # firmware and loggers are late by a few rows
_MOST_ROWS = 2000  # more would not sharpen a comparison of misfits
_PRICE = 4.0  # the factor by which lags must shrink the mean square, and undercut that of the sensor noise


def sample_residual(log: Log, law: Law, j: int) -> tuple[Array, Array]:
    """Input j at each sample within its limits, and what its law without drift leaves of it."""
    rows = law.free_rows(log, j, *law.margins)
    Z, feedback = sample_regression(log, law, j, rows)
    return log.u[rows, j], unexplained_by(Z, feedback)


def sample_regression(log: Log, law: Law, j: int, rows: Array) -> tuple[Array, Array]:
    """Z and y of input j's law at these samples themselves, without drift. Z ends with a constant."""
    feedback, error, ahead = law.terms(log, j, rows)
    return np.column_stack([error, ahead, np.ones(len(rows))]), feedback


def is_a_copy(log: Log, law: Law, j: int) -> bool:
    """Whether some state, at the law's lag, equals input j as closely as the law explains it."""
    rows = law.free_rows(log, j, *law.margins)
    u, residual = sample_residual(log, law, j)
    differences = at_lag(log.x, rows, law.lags.state) - u[:, None]
    of_the_law = max(residual.std(), LEAST_MISFIT * u.std())
    return not needs_a_fault(differences.std(axis=0).min(), of_the_law)


def windowed_law(windows: Windows, law: Law, j: int) -> list[Array]:
    """Z and y of input j's law, summed under the plant's windows. Rows at a limit count as zero."""
    log = windows.log
    rows = np.clip(windows.steps.rows, law.margins[0], len(log.t) - 1 - law.margins[1])
    table = np.column_stack(sample_regression(log, law, j, rows)) * law.is_free(log.u[rows, j])[:, None]
    return np.split(windows.sums(table), [-1], axis=1)


def whole_lags(log: Log, plain: Law, j: int) -> Law:
    """The law at the whole lags that fit the samples themselves best."""
    reach = _whole_reach(log)
    best = np.zeros(3)
    shifts = sorted(range(-reach, reach + 1), key=abs)
    rows = _some_rows(log, plain, j)

    def at(lags: Array) -> Law:
        return replace(plain, lags=Lags(*lags.tolist()))

    # First the states move. Then the reference and the probing are tried by themselves.
    with_reference, *others = lag_moves(log, plain, j)
    of_states = [with_reference]
    if log.w[:, j].any():
        of_states.append(with_reference + [0, 0, 1])  # a late input may or may not take its probing along
    if can_lag_the_reference(log, plain):
        of_states.append(with_reference - [0, 1, 0])
    for moves in [of_states, *([move] for move in others)]:
        candidates = [best + shift * move for shift in shifts for move in moves]
        best = min(candidates, key=lambda lags: _sample_fit(log, at(lags), j, rows)[0])
    return simplest(at(best), lambda law: _sample_fit(log, law, j, rows)[0])


def exact_lags(log: Log, plain: Law, j: int, noise: Noise) -> Law:
    """The law at whole lags that explain the samples to within their noise, if it needs such lags.

    A speed that is a difference of positions is mostly noise, and smoothing removes the trace that this leaves in the
    input. At the right lags that trace is explained too, so less is left than the sensor noise would leave.
    """
    lagged = whole_lags(log, plain, j)
    rows = _some_rows(log, plain, j)
    misfit, gain = _sample_fit(log, lagged, j, rows)
    as_logged, plain_gain = _sample_fit(log, plain, j, rows)
    of_noise = noise.in_law(plain_gain, j, np.ones(1))
    is_exact = _PRICE * misfit < gain**2 @ noise.variance
    is_explained = needs_a_fault(as_logged**0.5, of_noise) and not needs_a_fault(misfit**0.5, of_noise)
    return lagged if _PRICE * misfit < as_logged and (is_exact or is_explained) else plain


def _whole_reach(log: Log) -> int:
    return min(log.longest // 20, _WHOLE_LAGS)


def _some_rows(log: Log, law: Law, j: int) -> Array:
    """Enough rows within the limits to compare lags on."""
    margin = 2 * _whole_reach(log)
    rows = law.free_rows(log, j, margin, margin)
    return rows[:: len(rows) // _MOST_ROWS + 1]


def _sample_fit(log: Log, law: Law, j: int, rows: Array) -> tuple[float, Array]:
    """The mean square that is left, which is infinite on too few rows, and the gain."""
    if len(rows) < max(BLOCKS, 5 * log.n):
        return np.inf, np.zeros(log.n)
    Z, y = sample_regression(log, law, j, rows)
    theta = least_squares(Z, y)
    return float(np.mean((y - Z @ theta) ** 2) + LEAST_MISFIT**2 * y.var()), theta[: log.n]
