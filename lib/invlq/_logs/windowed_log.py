"""A log as two regressions, in which its faults show as terms that a linear plant under feedback does not have."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.linalg import Array, column_norms, split_inputs
from .._signals.recording import Recording
from .block_regression import BLOCKS, BlockRegression, block_of, has_independent_columns
from .step_equations import StepIntegrals, window_shape

_FEWEST_WINDOWS = 4 * BLOCKS
_MOST_NOISE_SHARE = 0.1
_NARROWEST, _WIDTH_PER_PACE = 8, 4


class WindowedLog:
    """Sums under smooth windows of the plant's equation and of the feedback law, with a constant in each:

        Δx = A ∫x + B ∫u + c Δt,        u − w = −F x + d.

    w is the logged probing, or zero. ``push`` is w too, or failing that the part of u that x does not explain.
    """

    def __init__(self, recordings: Sequence[Recording], width: int | None = None) -> None:
        self.steps = steps = StepIntegrals(recordings)
        self.n, self.m = steps.n, steps.unknowns - steps.n
        self.has_probe = all(recording.probe is not None for recording in recordings)
        self.x, u, w = (np.vstack(parts) for parts in zip(*(self._samples(*source) for source in steps.sources)))
        self.u, regressors = u, np.column_stack([self.x, np.ones(len(u))])
        scaled = regressors / column_norms(regressors)
        self.input_residual = u - w - scaled @ np.linalg.lstsq(scaled, u - w)[0]
        push = w if self.has_probe else self.input_residual
        self.width = width or self._width(u)
        # One row per step: the step equation, then the samples at its start, then the change of the push.
        tables, first = [], 0
        for rows in steps.segments:
            at = slice(first, first + len(rows))
            change = np.diff(push[at.start : at.stop + 1], axis=0)
            tables.append(
                np.column_stack([rows[:, :-1], np.sqrt(rows[:, -1]), regressors[at], (u - w)[at], push[at], change])
            )
            first = at.stop + 1
        table, self.position = steps.windowed(tables, self.width)
        sizes = [self.n, self.m, self.n, 1, self.n + 1, self.m, self.m, self.m]
        self.I_x, self.I_u, self.rise, self.duration, self.state_and_one, self.feedback, self.push, self.push_change = (
            split_inputs(table, sizes, axis=1)
        )

    def _samples(self, recording: Recording, segment: slice) -> tuple[Array, Array, Array]:
        u = np.hstack(recording.u)[segment]
        return recording.x[segment], u, np.hstack(recording.probe or [])[segment] if self.has_probe else 0 * u

    def _width(self, u: Array) -> int:
        """A few times the steps in which the inputs change by their own size, if that leaves enough windows."""
        pace = np.median(column_norms(u - u.mean(axis=0)) / column_norms(np.diff(u, axis=0)))
        width = 2 ** round(math.log2(max(_WIDTH_PER_PACE * pace, _NARROWEST)))
        while width > 1 and self.steps.count_windows(width) < _FEWEST_WINDOWS:
            width //= 2
        return int(width)

    def plant_regression(self, *others: Array) -> BlockRegression | None:
        """Of Δx on ∫x and the others."""
        return self._regression(np.hstack([self.I_x, *others]), self.rise, self.steps.typical)

    def feedback_regression(self, *others: Array) -> BlockRegression | None:
        """Of u − w on x, a constant and the others."""
        return self._regression(np.hstack([self.state_and_one, *others]), self.feedback, 1.0)

    def _regression(self, Z: Array, Y: Array, factor: float) -> BlockRegression | None:
        """Z starts with sums of x times the factor. None if the windows cannot tell the regressors from each other,
        or from the noise on x, whose bias would pass for a fault.
        """
        if len(Z) < max(2 * BLOCKS, 4 * Z.shape[1]) or not has_independent_columns(Z):
            return None
        spread = np.bincount(block_of(self.position), minlength=BLOCKS) * np.sum(window_shape(self.width) ** 2)
        return BlockRegression.of(Z, Y, self.position).without_noise(self._noise * factor**2, spread, _MOST_NOISE_SHARE)

    @cached_property
    def _noise(self) -> Array:
        return self.steps.noise_variance(self.plant_fit[:-1])

    @cached_property
    def plant_fit(self) -> Array:
        """[A, B, c]ᵀ, by plain least squares."""
        return _fitted(np.hstack([self.I_x, self.I_u, self.duration]), self.rise)

    @cached_property
    def plant_residual(self) -> Array:
        return self.rise - np.hstack([self.I_x, self.I_u, self.duration]) @ self.plant_fit

    @cached_property
    def feedback_residual(self) -> Array:
        return self.feedback - self.state_and_one @ _fitted(self.state_and_one, self.feedback)

    @property
    def plant_misfit(self) -> Array:
        """The share of each state's motion that is unexplained."""
        return np.linalg.norm(self.plant_residual, axis=0) / column_norms(self.rise)

    @property
    def feedback_misfit(self) -> Array:
        return np.linalg.norm(self.feedback_residual, axis=0) / column_norms(self.feedback)

    def noise_misfit(self) -> Array:
        """The `plant_misfit` that white sensor noise would cause."""
        steps, shape = self.steps, window_shape(self.width)
        noise, A = self._noise, self.plant_fit[: self.n].T
        per_window = noise * np.sum(np.diff(shape, prepend=0, append=0) ** 2)
        per_window += A**2 @ noise * steps.typical**2 * np.sum(shape**2)
        return np.sqrt(len(self.rise) * per_window) / column_norms(self.rise)


def _fitted(Z: Array, Y: Array) -> Array:
    scale = column_norms(Z)
    return np.linalg.lstsq(Z / scale, Y, rcond=1e-10)[0] / scale[:, None]
