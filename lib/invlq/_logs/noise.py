"""The one account of a log's noise, and the rule that a misfit within it needs no fault."""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.linalg import EPS, Array
from .log import Log

_OUTLIER = 8  # times the median residual, which is over five deviations of Gaussian noise
_MOST_ROWS = 20_000  # more would not sharpen that median
_SLOW = 0.5  # pole per step, below which a covariance shows too little of the noise to be scaled up
_CHANCE = 3.0  # standard errors of that covariance
_NEED = 1.4  # times what the noise could leave, which is twice its mean square


def needs_a_fault(misfit: Any, of_noise: Any) -> Any:
    return misfit > _NEED * of_noise


class Noise:
    """From the residuals of the plant's regression, with these ``rates`` on `Log.regressors`.

    White noise v on a state whose pole per step is φ leaves v[k + 1] − φ v[k]. That has the variance (1 + φ²) σ², and
    at lag one the covariance −φ σ². ``variance`` is the estimate of σ², to take its bias out of a fit. Tests use the
    most that it could be, from the rows that move, and at least what rounding leaves.
    """

    def __init__(self, log: Log, rates: Array) -> None:
        self._log, self._per_step, steps = log, rates * log.steps.typical, log.steps
        pole = 1 + self._per_step.diagonal() if log.sampling.hold else np.ones(log.n)
        moving = np.flatnonzero(np.any(steps.rise.T.copy(), axis=0) | ~steps.rise.any())
        residuals, count = (steps.rise - log.regressors @ rates).T.take(moving, axis=1), len(moving)
        residuals -= residuals.mean(axis=1, keepdims=True)
        # The covariance leaves outliers out, such as the error of integration in a sharp transient.
        usual = np.median(np.abs(residuals[:, :: count // _MOST_ROWS + 1]), axis=1, keepdims=True)
        kept = residuals * (np.abs(residuals) <= _OUTLIER * usual)
        shown = np.maximum(-np.sign(pole) * ((kept[:, 1:] * kept[:, :-1]) @ (np.diff(steps.rows[moving]) == 1)), 0.0)
        self.variance = shown / np.maximum(np.abs(pole), _SLOW) / steps.total
        self._of_a_step = np.mean(residuals**2, axis=1)
        bound = (shown / count + _CHANCE * self._of_a_step / count**0.5) / (np.abs(pole) + EPS)
        self._most = np.minimum(bound, self._of_a_step / (1 + pole**2))

    def summed(self, shape: Array, share: float = 1.0) -> Array:
        """For each column of [x, u], the most variance of its errors in a sum with these weights.

        Only this ``share`` of the white noise counts. Rounding to a grid q leaves q²/12, and a run of rows on one
        level shares its error, which then does not average out. A long run may leave q²/4, three times as much.
        """
        most = np.append(share * self._most * np.sum(shape**2), np.zeros(self._log.m))
        for k, (spacing, runs, rows) in enumerate(self._log.levels):
            on_one_level = 3 * np.sum(shape) ** 2 + np.sum(np.abs(shape)) ** 2 * len(shape) / runs
            most[k] = max(most[k], spacing**2 / 12 * rows @ np.minimum(runs * np.sum(shape**2), on_one_level))
        return most

    @cached_property
    def unseen(self) -> Array:
        """For each input, the share of the white noise that its controller did not see. Only that stays in its law."""
        left, gains = self._log.roughness
        return left / np.maximum(self._most @ gains**2, left + np.finfo(float).tiny)

    def in_law(self, gain: Array, j: int, shape: Array) -> float:
        """The root mean square that the noise could leave of input j's law, under a window of this shape."""
        return float(np.append(gain**2, np.eye(self._log.m)[j]) @ self.summed(shape, self.unseen[j])) ** 0.5

    @cached_property
    def _from_inputs(self) -> Array:
        """The variance per step that noise on the inputs adds to each state, where it acts like a white disturbance."""
        log, on_inputs = self._log, self._log.roughness[0]
        if not log.sampling.hold:  # and so does a jump of a smooth input, which may be anywhere within its step
            on_inputs = np.mean(np.diff(log.u, 2, axis=0) ** 2, axis=0) / 6
        return np.minimum(on_inputs @ self._per_step[log.n :] ** 2, self._of_a_step)

    def in_plant(self, shape: Array) -> Array:
        """As `in_law`, of each state's equation."""
        of_rise = self.summed(np.diff(shape, prepend=0, append=0))[: self._log.n]
        return np.sqrt(of_rise + self.summed(shape) @ self._per_step**2 + self._from_inputs * np.sum(shape**2))
