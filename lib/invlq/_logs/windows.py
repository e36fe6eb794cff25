"""The plant's regression, summed under smooth windows that average the sensor noise out."""

import math
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms, least_squares, split_into
from .._game.plant import Plant
from .block_regression import BLOCKS, BlockRegression, block_of, has_independent_columns
from .log import Log
from .noise import Noise, needs_a_fault
from .step_equations import StepIntegrals

OVERLAP = 4  # windows that cover each step
FEWEST_WINDOWS = OVERLAP * BLOCKS  # one whole window for each block
FEWEST_TO_TEST = 2 * BLOCKS  # with fewer windows, the blocks give no standard error that a test could trust
_NARROWEST, _WIDTH_PER_PACE = 8, 4  # steps, and times the inputs' pace; much wider would average the probing away


def window_shape(width: int) -> Array:
    """φ = (1 − s²)², at the middles s of the steps between −1 and 1."""
    s = (np.arange(width) + 0.5) * 2 / width - 1
    return (1 - s**2) ** 2


def window_starts(steps: StepIntegrals, width: int) -> list[range]:
    return [range(0, length - width + 1, max(width // OVERLAP, 1)) for length in steps.lengths]


def count_windows(steps: StepIntegrals, width: int) -> int:
    return sum(map(len, window_starts(steps, width)))


def natural_width(log: Log, fewest: int = FEWEST_WINDOWS) -> int:
    """The windows' width: a few times the steps in which the inputs change by their own size, if enough are left."""
    pace = np.median(column_norms(log.u - log.u.mean(axis=0)) / column_norms(np.diff(log.u, axis=0)))
    width = 2 ** round(math.log2(max(_WIDTH_PER_PACE * pace, _NARROWEST)))
    while width > 1 and count_windows(log.steps, width) < fewest:
        width //= 2
    return int(width)


class Windows:
    """Δx = A ∫x + B ∫u + c Δt, summed under windows of ``width`` steps. The constant c is there for offsets."""

    def __init__(self, log: Log, width: int) -> None:
        self.log, self.steps, self.width = log, log.steps, width
        self._starts = window_starts(self.steps, width)
        self.shape = window_shape(width)
        if not any(self._starts):
            raise ExcitationError(f"Too few samples: no segment has {width} steps.")
        self.position = self.steps.positions(self._starts, width)
        self.first_steps = np.round(self.position * self.steps.total - width / 2).astype(int)
        sizes = [log.n + log.m, log.n, 1]
        self.Z, self.rise, self.duration = split_into(self.sums(self.steps.table), sizes, axis=1)

    def sums(self, values: Array) -> Array:
        """The sum under each window, of values that have a row for each step."""
        sums = []
        for of_segment, starts in zip(self.steps.by_segment(values), self._starts):
            if starts:
                sums.append(sliding_window_view(of_segment, self.width, 0)[:: starts.step] @ self.shape)
        return np.vstack(sums)

    def regression(self, Z: Array, noise: Array, most: float) -> BlockRegression | None:
        """Regress Δx on Z, which starts with ∫x, without the bias of white noise on x of these variances.

        That noise adds σ² Σ(φ Δt)² to each window's Gram matrix. None if it is over the share ``most`` of some
        direction, or if Z's columns are dependent.
        """
        if not has_independent_columns(Z):
            return None
        # Each sample counts half in the steps before and after it.
        gain = np.sum(np.convolve(self.shape, [0.5, 0.5]) ** 2) / self.shape.sum() ** 2
        spread = np.bincount(block_of(self.position), gain * self.duration[:, 0] ** 2, BLOCKS)
        return BlockRegression.of(Z, self.rise, self.position).without_noise(noise, spread, most)

    def share(self, residual: Array) -> Array:
        """The share of each state's motion that a residual is."""
        return np.linalg.norm(residual, axis=0) / column_norms(self.rise)

    @cached_property
    def regressors(self) -> Array:
        """The sums of `Log.regressors`, and of Δt."""
        return np.hstack([self.sums(self.log.regressors) if self.log.sampling.hold else self.Z, self.duration])

    @cached_property
    def fit(self) -> Array:
        """The best plant's rates and constant, by plain least squares. Without excitation it is the closed loop."""
        return least_squares(self.regressors, self.rise)

    @cached_property
    def residual(self) -> Array:
        return self.rise - self.regressors @ self.fit

    @property
    def misfit(self) -> Array:
        return self.share(self.residual)

    @cached_property
    def noise(self) -> Noise:
        return Noise(self.log, self.fit[:-1])

    def is_beyond(self, residual: Array, of_noise: Array) -> Array:
        """For each state, whether a residual needs a fault, where noise could leave this root mean square."""
        return needs_a_fault(np.linalg.norm(residual, axis=0), of_noise * len(residual) ** 0.5)

    @cached_property
    def is_beyond_noise(self) -> Array:
        """For each state, whether what the best plant leaves needs a fault."""
        return self.is_beyond(self.residual, self.noise.in_plant(self.shape))

    def left_by(self, plant: Plant) -> Array:
        """The residual of a given plant."""
        return self.rise - self.regressors[:, :-1] @ self.log.sampling.rates(plant.A, np.hstack(plant.B))


def is_long_enough(Z: Array) -> bool:
    """Whether there are enough windows to test terms of a regression on Z."""
    return len(Z) >= max(FEWEST_TO_TEST, 4 * Z.shape[1])
