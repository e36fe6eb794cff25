"""What the routes from logs to costs return, and how an interval meets the bound at zero."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, cost_rows
from .._base.errors import InputError, UnstableEstimateError
from .._base.linalg import Array, first_true
from .._game.certificate import TOLERANCE
from .._game.condition import condition_at, format_pole, stable_condition
from .._game.plant import Plant
from .._game.profile import Costs
from .._game.solution import Solution
from .._inverse.fit import CostFit, FitOptions
from .._logs.diagnosis import Diagnosis
from .gains import GainEstimate

_REJECTED = 0.01  # p-value


@dataclass(frozen=True, repr=False, eq=False)
class CostIntervals(Displayed):
    """Fitted costs with an interval on every weight, and a test of their structure.

    Attributes
    ----------
    solution : the fitted costs. It holds the plant and the gains.
    gains : the `GainEstimate`, or None if K was given.
    Q_low, Q_high, R_low, R_high : the ends, shaped like Q and R. They are infinite for undetermined weights.
    level : nominal coverage of each interval.
    resamples, failures : how many resamples were drawn, and how many of them gave no stable loop or no fit.
        Both are zero from `infer_costs`.
    p_value, degrees_of_freedom : the chance that noise alone leaves gains this far from any cost of the assumed
        structure, and the number of equations beyond the weights. With none, p_value is NaN: any gains would fit.
    diagnosis : the `Diagnosis` of the log.
    notes : every warning that was given, and every correction that was made.
    sensor_noise, disturbance : from `infer_costs`, the standard deviation of the noise on each measured signal, and
        the (n, n) intensity of the disturbances, or their covariance per step in discrete time.
    """

    solution: Solution
    gains: GainEstimate | None
    Q_low: list[Array]
    Q_high: list[Array]
    R_low: check.Table
    R_high: check.Table
    level: float
    resamples: int
    failures: int
    p_value: float = math.nan
    degrees_of_freedom: int = 0
    diagnosis: Diagnosis | None = None
    notes: list[str] = field(default_factory=list)
    sensor_noise: Array | None = None
    disturbance: Array | None = None

    def _summary(self) -> list[str]:
        source = f"{self.resamples - self.failures} resamples" if self.resamples else "the likelihood"
        if not self.degrees_of_freedom:
            test = "There are no more equations than weights, so the fit is no evidence for the structure."
        elif math.isnan(self.p_value):
            test = (
                f"The structure is not tested: {self.degrees_of_freedom} degrees of freedom are too many for this log."
            )
        else:
            test = (
                f"Test of the structure: p = {self.p_value:.2g}, with {self.degrees_of_freedom} degree(s) of freedom."
            )
        return [f"Lower and upper ends of {self.level:.0%} intervals, from {source}", test, *self.notes]

    def _rows(self) -> list[Row]:
        rows = []
        for low, high in zip(cost_rows(self.Q_low, self.R_low, None), cost_rows(self.Q_high, self.R_high, None)):
            rows.append([(f"{name}^{{low}}", M) for name, M in low])
            rows.append([(f"{name}^{{high}}", M) for name, M in high])
        return rows


def checked_level(level: Any) -> float:
    if not check.positive(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1; got {level}.")
    return float(level)


def interval_ends(
    solution: Solution, nonnegative: bool, low: Costs, centre: Costs, high: Costs
) -> tuple[list[Array], list[Array], check.Table, check.Table, list[str]]:
    """Q_low, Q_high, R_low, R_high and doubts, from intervals that were found without regard to signs.

    Fits that obey the bound pile up at zero, and so would their intervals. So an interval is cut off at zero instead,
    and one whose centre is negative keeps its upper half above zero.
    """
    lows, highs, doubts = list[list[Array]](), list[list[Array]](), []
    for i, free in enumerate(solution.identifiability or []):
        fitted, directions = [solution.Q[i], *solution.R[i]], [free.Q_directions, *free.R_directions]
        ends = ([each.Q[i], *each.R[i]] for each in (low, centre, high))
        lows.append([])
        highs.append([])
        for k, (value, moves, bottom, middle, top) in enumerate(zip(fitted, directions, *ends)):
            is_free = moves.any(axis=0)
            is_bounded = np.eye(len(value), dtype=bool) & nonnegative & ~is_free
            if (
                entry := first_true((is_bounded & (2 * top - middle < -TOLERANCE * np.abs(value).max())).diagonal())
            ) is not None:
                doubts.append(
                    f"The log wants a negative weight {f'R[{k - 1}]' if k else 'Q'}[{entry},{entry}] for player "
                    f"{i + 1}, about {middle[entry, entry]:.3g}. Pass nonnegative=False, or try another structure."
                )
            bottom, top = np.where(is_bounded, np.maximum(bottom, 0), bottom), top - is_bounded * np.minimum(middle, 0)
            lows[i].append(np.where(is_free, -np.inf, np.minimum(bottom, value)))
            highs[i].append(np.where(is_free, np.inf, np.maximum(top, value)))
    return (
        [row[0] for row in lows],
        [row[0] for row in highs],
        [row[1:] for row in lows],
        [row[1:] for row in highs],
        doubts,
    )


def structure_doubts(p_value: float, degrees_of_freedom: int) -> list[str]:
    if not p_value < _REJECTED:
        return []
    return [
        f"The log contradicts the assumed structure of the costs (p = {p_value:.1e}, with {degrees_of_freedom} "
        "degree(s) of freedom), so the intervals mean little. Allow more weights, or ask for an equilibrium on average."
    ]


def fit_to_estimate(plant: Plant, K: list[Array], structure: Any, options: dict[str, Any]) -> CostFit:
    """The fit, where the plant or the gains come from a log. If they are unstable, that is the log's fault."""
    condition = condition_at(plant, check.feedback(K, plant.C), check.discount(options.get("discount", 1.0)))
    if not condition.loop.is_stable and not condition.at([-F_i for F_i in condition.F]).loop.is_stable:
        raise UnstableEstimateError(
            f"As estimated from this log, the gains do not stabilize the plant: the worst pole is "
            f"{format_pole(condition.worst_pole)}. If the real loop is stable, the log is too poor to show it. "
            "Record for longer or probe harder, and check any gains or plant that you gave."
        )
    chosen = FitOptions(structure, **options)
    return CostFit(stable_condition(plant, K, chosen.discount, chosen.covariance)[1], chosen)


def on_data(solution: Solution) -> Solution:
    """The solution, saying that it rests on a log."""
    return replace(solution, certificate=replace(solution.certificate, basis="identified model"))
