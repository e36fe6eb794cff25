"""Costs with intervals, from gains that are known to a few digits."""

from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, split_into
from .._game.condition import Condition, stable_condition
from .._game.plant import Plant
from .._inverse.fit import CostFit, FitOptions
from .adjustment import LEFT_BY_ROUNDING, adjust, adjusted_intervals
from .intervals import CostIntervals, Evidence, checked_level, finished

_FROM_THE_GAINS = Evidence(
    subject="The set of gains",
    remedy="Check the gains, their errors and the plant, which is taken as exact. Or allow more weights, or ask for an "
    "equilibrium on average.",
    basis=None,
)


def bracket_costs(
    plant: Plant, K: Any, error: Any, structure: Any = "diagonal", *, level: float = 0.95, **fit_options: Any
) -> CostIntervals:
    """Find what rounded gains reveal of the weights, and test whether any cost of the structure gives those digits.

    An entry within ±e has the standard error e/√3. The costs are those whose equilibrium is nearest to K in standard
    errors, and that distance squared is the χ² behind ``p_value``. The intervals are a linearization, and take the
    plant as exact. The time grows with the number of inexact entries in K, since each takes a Schur form.

    Parameters
    ----------
    plant, K, structure, fit_options : as in `fit_costs`, such as ``R``, ``S``, ``discount`` and ``covariance``.
    error : the largest error of an entry of K, such as 5e-5 for four decimals. It is one number, or a list with a
        number or an array shaped like the gain for each player. Zero marks an exact entry.
    level : nominal coverage of the intervals.

    Raises
    ------
    InputError
        For a negative or misshapen error, and as `fit_costs` does.

    Warns
    -----
    DataWarning
        If the gains contradict the structure, or want a negative weight.

    Examples
    --------
    >>> found = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[2.0, 3.0]], error=0.05)
    >>> found.Q_low[0].diagonal().round(1).tolist(), found.Q_high[0].diagonal().round(1).tolist()
    ([3.8, 4.6], [4.2, 5.4])
    """
    options = FitOptions(structure, **fit_options)
    level = checked_level(level)
    gains, condition = stable_condition(plant, K, options.discount, options.covariance)
    deviations = _largest_errors(error, gains) / np.sqrt(3)
    inexact = np.flatnonzero(deviations)

    def condition_of(z: Array) -> Condition:
        entries = np.concatenate(gains, axis=None)
        entries[inexact] += deviations[inexact] * z
        moved = split_into(entries, [K_i.size for K_i in gains], axis=0)
        return condition.at(check.feedback([own.reshape(K_i.shape) for own, K_i in zip(moved, gains)], plant.C))

    fit = CostFit(condition, options)
    found = adjust(condition_of, len(inexact), fit, LEFT_BY_ROUNDING)
    raw = adjusted_intervals(found, fit, gains, condition_of, level, "bracket_costs")
    return finished(fit, raw, _FROM_THE_GAINS)


def _largest_errors(error: Any, K: list[Array]) -> Array:
    """The largest error of each entry of all the gains, in one vector."""
    entries = check.for_each_player(error, "error", len(K))
    bounds = []
    for i, (entry, K_i) in enumerate(zip(entries, K)):
        name = check.label("error", i)
        bound = check.real_array(entry, name)
        if np.any(bound < 0):
            raise InputError(f"{name} is negative; expected the largest error of each entry of the gain, or zero.")
        bounds.append(check.matrix(bound, name, *K_i.shape) if bound.ndim else np.full(K_i.shape, bound))
    return np.concatenate(bounds, axis=None)
