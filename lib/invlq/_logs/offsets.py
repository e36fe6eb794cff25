"""Constant offsets x̄ and ū on a log's states and inputs.

They add the constant c = −A x̄ − B ū to the plant's regression, and d = F x̄ + ū to the laws'.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, column_norms, column_space, column_spreads, norm
from .block_regression import SIGNIFICANT, BlockRegression, has_independent_columns, jackknife_error
from .feedback_law import MOST_NOISE_SHARE, Law, Smoothed
from .windows import Windows

LEAST_OFFSET = 1e-3  # of a channel's standard deviation


class Offsets(NamedTuple):
    values: Array  # [x̄, ū]
    scores: Array  # those values in their standard errors
    is_significant: bool


class _PlantFit(NamedTuple):
    """A, B and c, with each block of the log left out in turn along the first axis."""

    A: Array
    B: Array
    c: Array


def fit_offsets(windows: Windows, smoothed: Smoothed, laws: Sequence[Law]) -> Offsets | None:
    """Estimate the offsets from the constants c and d, and test them. None if the log is too poor for that."""
    log = windows.log
    plant = _plant_with_constant(windows)
    of_laws = _laws_with_constant(smoothed, laws)
    if plant is None or of_laws is None:
        return None
    F, d = of_laws

    sizes = column_spreads(np.hstack([log.x, log.u]))
    left_out = np.array([_solved(*block, sizes) for block in zip(plant.A, plant.B, plant.c, F, d)])
    scores = _scores(left_out)
    # An offset can be plain in c or d, and yet hard to assign to a channel.
    scores_of_c = _scores(plant.c * norm(windows.duration) / column_norms(windows.rise))
    scores_of_d = _scores(d / sizes[log.n :])
    highest = max(scores.max(), scores_of_c.max(), scores_of_d.max())
    return Offsets(left_out.mean(axis=0) * sizes, scores, is_significant=bool(highest >= SIGNIFICANT))


def _plant_with_constant(windows: Windows) -> _PlantFit | None:
    """Fit ẋ = A x + B u + c. Where B cannot be fitted, take the closed loop for A, and B = 0."""
    log = windows.log
    noise = windows.noise.variance
    fit = windows.regression(windows.regressors, noise, MOST_NOISE_SHARE)
    if fit is not None:
        theta = fit.left_out
        return _PlantFit(A=theta[:, : log.n].mT, B=theta[:, log.n : -1].mT, c=theta[:, -1])

    drives = column_space(windows.sums(np.hstack([log.w, log.r])[windows.steps.rows]))
    states = windows.regressors[:, : log.n]
    fit = windows.regression(np.hstack([states, drives, windows.duration]), noise, MOST_NOISE_SHARE)
    if fit is None:
        return None
    theta = fit.left_out
    return _PlantFit(A=theta[:, : log.n].mT, B=np.zeros((len(theta), log.n, log.m)), c=theta[:, -1])


def _laws_with_constant(smoothed: Smoothed, laws: Sequence[Law]) -> tuple[Array, Array] | None:
    """Fit u = −F (x − r) + d. Returns F and d, with each block left out in turn along the first axis."""
    if not smoothed.is_testable:
        return None
    rows_of_F, entries_of_d = [], []
    for j, law in enumerate(laws):
        Z, y = smoothed.regression(law, j)
        if not has_independent_columns(Z):
            return None
        theta = BlockRegression.of(Z, y[:, None], smoothed.position).left_out[:, :, 0]
        rows_of_F.append(-theta[:, : smoothed.log.n])
        entries_of_d.append(theta[:, -1])
    return np.stack(rows_of_F, axis=1), np.stack(entries_of_d, axis=1)


def _solved(A: Array, B: Array, c: Array, F: Array, d: Array, sizes: Array) -> Array:
    """The smallest [x̄, ū] / sizes with −A x̄ − B ū = c and F x̄ + ū = d."""
    system = np.block([[-A, -B], [F, np.eye(len(F))]]) * sizes
    row_norms = column_norms(system.T)
    return np.linalg.lstsq(system / row_norms[:, None], np.append(c, d) / row_norms)[0]


def _scores(left_out: Array) -> Array:
    """Relative offsets in their standard errors. One below the least that counts is never significant."""
    return np.abs(left_out.mean(axis=0)) / (jackknife_error(left_out) + LEAST_OFFSET / SIGNIFICANT)
