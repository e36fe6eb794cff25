"""Whether a log contradicts a given plant.

A right plant leaves only noise and disturbances, which neither the past nor the excitation can predict.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, column_norms, unexplained_by
from .._game.plant import Plant
from .bending import Bend
from .block_regression import BLOCKS, SIGNIFICANT, block_of
from .plant_lags import INTEGRATION_ERROR, LEAST_SHIFT
from .windows import Windows

_CONTRADICTED = 1.2  # times the misfit of the best plant
_CONTRADICTED_IF_BENT = 3.0  # the best plant absorbs part of a bend, so there the true one fits somewhat worse


class PlantMisfit(NamedTuple):
    rates: Array  # the plant's coefficients on `Log.regressors`
    residual: Array  # what it leaves of each window and state
    shares: Array  # of each state's motion, that this is
    is_wrong: Array  # for each state's equation


def plant_misfit(windows: Windows, plant: Plant, bend: Bend | None) -> PlantMisfit:
    """What the given plant leaves of the log, and which of its equations are wrong."""
    rates = windows.log.sampling.rates(plant.A, np.hstack(plant.B))
    residual = _without_a_short_delay(windows, rates, windows.left_by(plant))
    shares = windows.share(residual)

    factor = _CONTRADICTED if bend is None else np.where(bend.shares > 0, _CONTRADICTED_IF_BENT, _CONTRADICTED)
    is_worse_than_the_best = shares > np.maximum(factor * windows.misfit, INTEGRATION_ERROR)
    # A state that rests on one level keeps its rounding error, so that is predictable too.
    is_beyond_rounding = windows.is_beyond(residual, windows.noise.rounding_in_plant(windows.shape))
    is_wrong = is_worse_than_the_best & is_beyond_rounding & _is_predictable(windows, residual)
    return PlantMisfit(rates, residual, shares, is_wrong)


def _without_a_short_delay(windows: Windows, rates: Array, residual: Array) -> Array:
    """The residual less what a delay of the inputs explains, if too short to be corrected. It is not the plant's."""
    log = windows.log
    rows = windows.steps.rows
    of_one_sample = windows.sums(log.u[rows + 1] - log.u[rows]) @ rates[log.n :] * log.sampling.step
    delay = np.sum(of_one_sample * residual, axis=0) / column_norms(of_one_sample) ** 2
    return residual - of_one_sample * np.clip(delay, -LEAST_SHIFT, LEAST_SHIFT)


def _is_predictable(windows: Windows, residual: Array) -> Array:
    """For each state, whether the sample before a window, the probing or the reference predicts its residual."""
    log = windows.log
    rows = windows.steps.rows
    before = np.maximum(rows[windows.first_steps] - 1, 0)
    from_outside = windows.sums(np.hstack([log.w, log.r])[rows])
    predictors = np.hstack([log.x[before], log.u[before], from_outside])

    # Each block's sum of products. The axes are: block, state, predictor.
    blocks = np.eye(BLOCKS)[block_of(windows.position)]
    sums = np.stack([blocks.T @ (predictors * column[:, None]) for column in residual.T], axis=1)
    standard_error = BLOCKS**0.5 * sums.std(axis=0, ddof=1)
    is_correlated = np.any(np.abs(sums.sum(axis=0)) > SIGNIFICANT * standard_error, axis=1)

    # A short transient fills too few blocks for that test, but then most of the residual is predicted.
    left = unexplained_by(predictors, residual)
    is_mostly_predicted = column_norms(left) < column_norms(residual) / 2
    return is_correlated | is_mostly_predicted
