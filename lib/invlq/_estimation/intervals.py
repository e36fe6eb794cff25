"""What the routes to costs with intervals return, and how an interval meets the bound at zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, cost_rows
from .._base.errors import InputError, UnstableEstimateError, warn_about_data
from .._base.linalg import Array, first_true
from .._game.certificate import TOLERANCE
from .._game.condition import DISCOUNT_IT, Condition, condition_at, format_pole, stable_condition
from .._game.game import discounting
from .._game.plant import Plant
from .._game.profile import Costs
from .._game.solution import Solution
from .._inverse.fit import CostFit, FitOptions
from .._logs.diagnosis import Diagnosis
from .gains import GainEstimate

_REJECTED = 0.01  # p-value
_SLOW_POLE = 0.02  # of the fastest rate; the error of an estimate can put a pole on the boundary this far from it
DRAWS = 20  # of the estimate's error, which show what the log leaves undetermined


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
        Both are zero from `infer_costs` and `bracket_costs`.
    p_value, degrees_of_freedom : the chance that noise alone leaves gains this far from any cost of the assumed
        structure, and the number of equations beyond the weights. With none, p_value is NaN: any gains would fit.
    diagnosis : the `Diagnosis` of the log, if there is one.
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
        source = "the likelihood" if self.diagnosis else "the errors of the gains"
        source = f"{self.resamples - self.failures} resamples" if self.resamples else source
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
        lines = [f"Lower and upper ends of {self.level:.0%} intervals, from {source}", test, *self.notes]
        return lines + discounting(self.solution.discount, self.solution.plant)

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


def finished(
    fit: CostFit, solution: Solution, low: Costs, centre: Costs, high: Costs, draws: Sequence[Condition], **fields: Any
) -> CostIntervals:
    """How every route ends. The three costs are the ends and the middle of intervals that ignore signs.

    ``draws`` are conditions as far from the estimate as its errors, and ``fields`` the rest of the result.
    """
    identifiability = fit.identifiability(draws)
    certificate, evidence = solution.certificate, "The set of gains"
    remedy = "Check the gains, their errors and the plant, which is taken as exact. Or allow"
    if "diagnosis" in fields:
        certificate, evidence, remedy = replace(certificate, basis="identified model"), "The log", "Allow"
    lows, highs, doubts = [], [], []
    for i, free in enumerate(identifiability):
        names = ["Q", *(f"R[{j}]" for j in range(len(identifiability)))]
        directions = [free.Q_directions, *free.R_directions]
        rows = [[costs.Q[i], *costs.R[i]] for costs in (solution, low, centre, high)]
        ends = []
        for name, moves, value, bottom, middle, top in zip(names, directions, *rows):
            is_free = moves.any(axis=0)
            is_bounded = np.eye(len(value), dtype=bool) & ~is_free & fit.options.nonnegative
            ends.append(_interval(value, bottom, middle, top, is_free, is_bounded))
            # Twice the half width above the middle is about four standard errors.
            is_negative = is_bounded & (2 * top - middle < -TOLERANCE * np.abs(value).max())
            if (k := first_true(is_negative.diagonal())) is not None:
                doubts.append(
                    f"{evidence} wants a negative weight {name}[{k},{k}] for player {i + 1}, about "
                    f"{middle[k, k]:.3g}. Pass nonnegative=False, or try another structure."
                )
        lows.append([bottom for bottom, _ in ends])
        highs.append([top for _, top in ends])
    if fields["p_value"] < _REJECTED:
        doubts.append(
            f"{evidence} contradicts the assumed structure of the costs (p = {fields['p_value']:.1e}, with "
            f"{fields['degrees_of_freedom']} degree(s) of freedom), so the intervals mean little. {remedy} more "
            "weights, or ask for an equilibrium on average."
        )
    warn_about_data(doubts)
    fields["notes"] = fields["notes"] + doubts
    return CostIntervals(
        solution=replace(solution, certificate=certificate, identifiability=identifiability),
        Q_low=[row[0] for row in lows],
        Q_high=[row[0] for row in highs],
        R_low=[row[1:] for row in lows],
        R_high=[row[1:] for row in highs],
        **fields,
    )


def _interval(
    value: Array, bottom: Array, middle: Array, top: Array, is_free: Array, is_bounded: Array
) -> tuple[Array, Array]:
    """The ends for one weight matrix. Fits that obey the bound pile up at zero, and so would their intervals."""
    # So an interval is cut off at zero instead, and one whose middle is negative keeps its upper half above zero.
    bottom = np.where(is_bounded, np.maximum(bottom, 0), bottom)
    top = np.where(is_bounded, top - np.minimum(middle, 0), top)
    # It always holds the fitted value, and has no ends for a weight that the data do not determine.
    return np.where(is_free, -np.inf, np.minimum(bottom, value)), np.where(is_free, np.inf, np.maximum(top, value))


def known_gains(K: Any, sizes: Sequence[int], C: Sequence[Array]) -> list[Array | None]:
    """The gains that the user gave, with None for each player whose gain is to be estimated."""
    entries = [None] * len(C) if K is None else check.per_player(K, "K", len(C))
    return [
        None if K_i is None else check.matrix(K_i, check.label("K", i), sizes[i], len(C[i]))
        for i, K_i in enumerate(entries)
    ]


def fit_to_estimate(plant: Plant, K: list[Array], options: FitOptions) -> CostFit:
    """The fit, where the plant or the gains come from a log. If they are unstable, that is the log's fault."""
    condition = condition_at(plant, check.feedback(K, plant.C), check.discount(options.discount))
    advice = if_nearly_marginal(condition)
    if not condition.loop.is_stable and (advice or not condition.at([-F_i for F_i in condition.F]).loop.is_stable):
        remedy = "Record for longer or probe harder, and check any gains or plant that you gave."
        if plant.identification:
            remedy = f"Disturbances bias an identified plant: if there are any, give the plant. {remedy}"
        raise UnstableEstimateError(
            f"As estimated from this log, the gains do not stabilize the plant: the worst pole is "
            f"{format_pole(condition.worst_pole)}. If the real loop is stable, the log is too poor to show it. "
            f"{remedy}{advice}"
        )
    return CostFit(stable_condition(plant, K, options.discount, options.covariance)[1], options)


def if_nearly_marginal(estimate: Condition) -> str:
    """Further advice for an estimated loop that is not safely stable."""
    loop = estimate.loop
    return f" {DISCOUNT_IT}" if abs(loop.margin) <= _SLOW_POLE * np.abs(loop.rates).max() else ""
