"""What the routes to costs with intervals return, and how each of them begins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import InputError, UnstableEstimateError
from .._base.linalg import Array
from .._game.condition import DISCOUNT_IT, Condition, condition_at, format_pole, stable_condition
from .._game.game import discounting
from .._game.plant import Plant
from .._game.profile import Costs
from .._game.solution import Solution
from .._inverse.fit import CostFit, FitOptions
from .._logs.diagnosis import Diagnosis
from .gains import GainEstimate
from .weight_table import weight_lines

_MOST_PLAYERS, _MOST_WEIGHTS = 4, 24  # that the display lists
_SLOW_POLE = 0.02  # of the fastest rate; the error of an estimate can put a pole on the boundary this far from it


@dataclass(frozen=True, repr=False, eq=False)
class CostIntervals(Displayed):
    """Fitted costs with an interval on every weight, and a test of their structure.

    Attributes
    ----------
    solution : the fitted costs. It holds the plant and the gains.
    gains : the `GainEstimate`, or None if K was given.
    Q_low, Q_high, R_low, R_high : the ends, shaped like Q and R. An end is infinite where the gains do not bound a
        weight on that side, and ``notes`` then says why.
    level : nominal coverage of each interval.
    resamples, failures : how many resamples were drawn, and how many of them gave no stable loop or no fit.
        Both are zero from `infer_costs` and `bracket_costs`.
    p_value, degrees_of_freedom : the chance that noise alone leaves gains this far from any cost of the assumed
        structure, and the number of equations beyond the weights. With none, p_value is NaN: any gains would fit.
    diagnosis : the `Diagnosis` of the log, if there is one.
    notes : every warning that was given, every correction that was made, and what else the intervals cover.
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
    _evidence: "Evidence | None" = None

    def table(self, state_names: Sequence[str] | None = None) -> str:
        """Every fitted weight on a line of its own, with its value and its interval. The display shows the first few.

        ``state_names`` replace the names of Q's entries, such as Q[0,0].

        Raises
        ------
        InputError
            If there is not one name for each state.
        """
        n = len(self.Q_low[0])
        if state_names is not None and (not check.is_sequence(state_names) or len(state_names) != n):
            raise InputError(f"state_names must be a list of {n} names, one for each state; got {state_names!r}.")
        return "\n".join(self._of_player(i, state_names) for i in range(len(self.Q_low)))

    def _of_player(self, i: int, state_names: Sequence[str] | None = None, most: int | None = None) -> str:
        low, high = Costs(self.Q_low, self.R_low), Costs(self.Q_high, self.R_high)
        lines = weight_lines(low, Costs(self.solution.Q, self.solution.R), high, i, state_names)
        if most is not None and len(lines) > most:
            lines[most - 1 :] = [f"  and {len(lines) - most + 1} more, which table() lists"]
        return "\n".join([f"Player {i + 1}: each fitted weight, with its {self.level:.0%} interval", *lines])

    def _summary(self) -> list[str]:
        players = len(self.Q_low)
        shown = min(players, _MOST_PLAYERS)
        lines = [f"Costs with intervals, from {self._evidence.source}"] if self._evidence else []
        lines += [self._of_player(i, most=_MOST_WEIGHTS // shown) for i in range(shown)]
        if players > shown:
            lines.append(f"And {players - shown} more player(s), whom table() lists.")
        lines.append(self._test_in_words())
        if self._evidence and self._evidence.assumption:
            lines.append(self._evidence.assumption)
        return lines + self.notes + discounting(self.solution.discount, self.solution.plant)

    def _test_in_words(self) -> str:
        if not self.degrees_of_freedom:
            return "There are no more equations than weights, so the fit is no evidence for the structure."
        if math.isnan(self.p_value):
            return (
                f"The structure is not tested: {self.degrees_of_freedom} degrees of freedom are too many for this log."
            )
        return f"Test of the structure: p = {self.p_value:.2g}, with {self.degrees_of_freedom} degree(s) of freedom."


def checked_level(level: Any) -> float:
    if not check.positive(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1; got {level}.")
    return float(level)


class Evidence(NamedTuple):
    """What a route's intervals rest on, in the words that its result and its warnings use."""

    subject: str  # of "... contradicts the assumed structure"
    source: str  # of "... intervals, from"
    basis: str | None = None  # for the certificate; None keeps its own
    other_causes: str = ""  # of a warning, beside the costs themselves
    assumption: str = ""  # which the result always states

    @classmethod
    def of_a_log(cls, source: str) -> "Evidence":
        return cls("The log", source, basis="identified model")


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
    # Gains of the wrong sign are left to the usual check, which says so.
    opposite = [-F_i for F_i in condition.F]
    if not condition.loop.is_stable and (advice or not condition.at(opposite).loop.is_stable):
        remedy = "Record for longer or probe harder, and check any gains or plant that you gave."
        if plant.identification:
            remedy = f"Disturbances bias an identified plant: if there are any, give the plant. {remedy}"
        raise UnstableEstimateError(
            f"As estimated from this log, the gains do not stabilize the plant: the worst pole is "
            f"{format_pole(condition.worst_pole)}. If the real loop is stable, the log is too poor to show it. "
            f"{remedy}{advice}"
        )
    _, checked = stable_condition(plant, K, options.discount, options.covariance)
    return CostFit(checked, options)


def if_nearly_marginal(estimate: Condition) -> str:
    """Further advice for an estimated loop that is not safely stable."""
    loop = estimate.loop
    return f" {DISCOUNT_IT}" if abs(loop.margin) <= _SLOW_POLE * np.abs(loop.rates).max() else ""
