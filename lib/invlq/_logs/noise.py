"""The one account of a log's noise, and the rule that a misfit within it needs no fault."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.linalg import EPS, Array
from .log import Levels, Log

_OUTLIER = 8  # times the median residual, which is over five deviations of Gaussian noise
_MOST_ROWS = 20_000  # more would not sharpen that median
_SLOW = 0.5  # pole per step, below which a covariance shows too little of the noise to be scaled up
_CHANCE = 3.0  # standard errors of that covariance
_LONG_RUN = 3.0  # a long run on one level may leave q²/4 where rounding leaves q²/12
_NEED = 1.4  # times what the noise could leave, which is twice its mean square


def needs_a_fault(misfit: Any, of_noise: Any) -> Any:
    """Whether a misfit is clearly more than the noise could leave. Both are root mean squares."""
    return misfit > _NEED * of_noise


class Noise:
    """The noise of a log, from what the plant's regression leaves with these ``rates`` on `Log.regressors`.

    White noise v on a state whose pole per step is φ leaves v[k + 1] − φ v[k]. That has the variance (1 + φ²) σ², and
    at lag one the covariance −φ σ². ``variance`` is the estimate of σ², to take its bias out of a fit. Tests use the
    most that it could be, from the rows that move, and at least what rounding leaves.
    """

    def __init__(self, log: Log, rates: Array) -> None:
        self._log = log
        self._per_step = rates * log.steps.typical
        pole = 1 + self._per_step.diagonal() if log.sampling.hold else np.ones(log.n)  # φ

        rows, residuals = _residuals_of_moving_steps(log, rates)
        count = len(rows)
        self._moving = count / log.steps.total
        self._of_a_step = np.mean(residuals**2, axis=1)  # at least (1 + φ²) σ²
        products = _sum_of_successive_products(rows, residuals)  # count · (−φ σ²)
        shown = np.maximum(-np.sign(pole) * products, 0.0)
        self.variance = shown / np.maximum(np.abs(pole), _SLOW) / log.steps.total

        # The covariance and the variance each give an upper bound on σ².
        by_chance = _CHANCE * self._of_a_step / count**0.5
        by_covariance = (shown / count + by_chance) / (np.abs(pole) + EPS)
        by_variance = self._of_a_step / (1 + pole**2)
        self._most = np.minimum(by_covariance, by_variance)

    def summed(self, shape: Array, share: float = 1.0) -> Array:
        """For each column of [x, u], the most variance of its errors in a sum with the weights ``shape``.

        That is the larger of what white noise leaves and what rounding leaves. Of the states' errors, only this
        ``share`` counts.
        """
        of_white_noise = np.append(self._most * np.sum(shape**2), np.zeros(self._log.m))
        variances = np.maximum(of_white_noise, self._rounding(shape))
        variances[: self._log.n] *= share
        return variances

    def _rounding(self, shape: Array) -> Array:
        """For each column of [x, u], the variance that rounding leaves in a sum with the weights ``shape``."""
        return np.array([_summed_rounding(levels, shape) for levels in self._log.levels])

    @cached_property
    def unseen(self) -> Array:
        """For each input, the share of the states' errors that its controller did not see, which its law keeps."""
        left, gains = self._log.roughness
        if_none_seen = self._moving * self._most @ gains**2  # like ``left``, a mean over all the rows
        return left / np.maximum(if_none_seen, left + np.finfo(float).tiny)

    def in_law(self, gain: Array, j: int, shape: Array) -> float:
        """The root mean square that the noise could leave of input j's law, under a window of this shape."""
        factors = np.append(gain**2, np.eye(self._log.m)[j])  # on the variances of [x, u]
        return float(factors @ self.summed(shape, self.unseen[j])) ** 0.5

    @cached_property
    def _from_inputs(self) -> Array:
        """The variance per step that noise on the inputs adds to each state, where it acts like a white disturbance."""
        log = self._log
        on_inputs, _ = log.roughness
        if not log.sampling.hold:  # and so does a jump of a smooth input, which may be anywhere within its step
            on_inputs = np.mean(np.diff(log.u, 2, axis=0) ** 2, axis=0) / 6
        return np.minimum(on_inputs @ self._per_step[log.n :] ** 2, self._of_a_step)

    def in_plant(self, shape: Array) -> Array:
        """The root mean square that the noise could leave of each state's equation, under a window of this shape."""
        of_inputs = self._from_inputs * np.sum(shape**2)
        return np.sqrt(self._in_equations(self.summed, shape) + of_inputs)

    def in_regressors(self, shape: Array) -> Array:
        """The part of `in_plant` that comes through the regressors, and so biases a fit."""
        return np.sqrt(self.summed(shape) @ self._per_step**2)

    def rounding_in_plant(self, shape: Array) -> Array:
        """The part of `in_plant` that rounding leaves. It is known from the levels, and no disturbance inflates it."""
        return np.sqrt(self._in_equations(self._rounding, shape))

    def _in_equations(self, summed: Callable[[Array], Array], shape: Array) -> Array:
        """The variance in each state's equation under a window, from errors of [x, u] whose sums vary so much."""
        of_rise = summed(np.diff(shape, prepend=0, append=0))[: self._log.n]
        of_regressors = summed(shape) @ self._per_step**2
        return of_rise + of_regressors


def _residuals_of_moving_steps(log: Log, rates: Array) -> tuple[Array, Array]:
    """The rows at which some state moves, and each state's centred residuals there. Rows at rest are no evidence."""
    steps = log.steps
    moves = np.any(steps.rise.T.copy(), axis=0)  # the copy makes this several times faster
    moving = np.flatnonzero(moves) if moves.any() else np.arange(steps.total)
    residuals = (steps.rise - log.regressors @ rates).T.take(moving, axis=1)
    residuals -= residuals.mean(axis=1, keepdims=True)
    return steps.rows[moving], residuals


def _sum_of_successive_products(rows: Array, residuals: Array) -> Array:
    """Σ e[k] e[k + 1] for each state. It leaves outliers out, such as the error of integration in a sharp transient."""
    stride = len(rows) // _MOST_ROWS + 1
    usual = np.median(np.abs(residuals[:, ::stride]), axis=1, keepdims=True)
    kept = residuals * (np.abs(residuals) <= _OUTLIER * usual)
    are_neighbours = np.diff(rows) == 1
    return (kept[:, 1:] * kept[:, :-1]) @ are_neighbours


def _summed_rounding(levels: Levels, shape: Array) -> float:
    """The variance that rounding leaves of one column, in a sum with the weights ``shape``.

    Rounding to a grid q leaves q²/12 in each row. A run of rows on one level shares its error, which then does not
    average out.
    """
    of_a_row = levels.spacing**2 / 12
    if_runs_are_short = levels.runs * np.sum(shape**2)
    within_a_run = _LONG_RUN * np.sum(shape) ** 2
    across_its_ends = np.sum(np.abs(shape)) ** 2 * len(shape) / levels.runs
    if_runs_are_long = within_a_run + across_its_ends
    return float(of_a_row * levels.shares @ np.minimum(if_runs_are_short, if_runs_are_long))
