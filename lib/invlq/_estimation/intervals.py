"""What the routes to costs with intervals return, and how each of them ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import InputError, UnstableEstimateError, warn_about_data
from .._base.linalg import Array
from .._game.condition import DISCOUNT_IT, Condition, condition_at, format_pole, stable_condition
from .._game.game import discounting
from .._game.plant import Plant
from .._game.profile import Costs
from .._game.solution import Identifiability, Solution
from .._inverse.fit import CostFit, FitOptions
from .._logs.diagnosis import Diagnosis
from .gains import GainEstimate
from .open_ends import (
    FREE_EFFORT,
    at_deadbeat,
    effort_share,
    if_unbounded,
    why_undetermined,
    without_ends,
    without_upper_end,
)
from .signs import WeightInterval, hidden_by_the_bounds, lower_end, upper_end
from .weight_table import weight_lines

_MOST_PLAYERS, _MOST_WEIGHTS = 4, 24  # that the display lists
_REJECTED = 0.01  # p-value
_SLOW_POLE = 0.02  # of the fastest rate; the error of an estimate can put a pole on the boundary this far from it
_WITHIN_THE_ERRORS = (
    "The certificate takes the numbers as exact, and rounded or estimated ones are seldom an exact equilibrium. Here "
    "their errors can explain the miss, so it does not speak against these costs. Go by the intervals."
)
DRAWS = 20  # of the estimate's error, which show what the log leaves undetermined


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
    notes : every warning that was given, every correction that was made, and what had to be assumed.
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


class RawIntervals(NamedTuple):
    """What a route has found, before signs and undetermined weights are taken into account."""

    solution: Solution  # fitted within the bounds
    low: Costs
    centre: Costs
    high: Costs
    far_high: Costs  # the upper ends at CLEARLY_NEGATIVE standard errors
    errors: Costs  # a stack for each weight, whose squares add up to its variance
    level: float
    draws: Sequence[Condition]  # as far from the estimate as its errors
    p_value: float
    degrees_of_freedom: int
    is_settled: bool = True  # whether the search behind the centre converged


def finished(
    fit: CostFit,
    raw: RawIntervals,
    evidence: Evidence,
    *,
    notes: Sequence[str] = (),
    assumed: Sequence[str] = (),
    gains: GainEstimate | None = None,
    diagnosis: Diagnosis | None = None,
    resamples: int = 0,
    failures: int = 0,
    sensor_noise: Array | None = None,
    disturbance: Array | None = None,
) -> CostIntervals:
    """Turn any route's raw intervals into its result, and warn of what speaks against the structure or its signs.

    The keywords are fields of `CostIntervals`, but for ``assumed``, which ends the notes.
    """
    # An average exists only under a stable loop.
    usable_draws = [draw for draw in raw.draws if draw.covariance is None or draw.loop.is_stable]
    identifiability = fit.identifiability(usable_draws)
    players = [_of_one_player(fit, raw, evidence, i, free) for i, free in enumerate(identifiability)]
    against_the_fit = [text for player in players for text in player.against_the_fit]
    against_the_fit += _if_rejected(raw, evidence) + _if_unsettled(raw, evidence)
    of_open_ends = [text for player in players for text in player.of_open_ends]
    doubts = against_the_fit + of_open_ends
    warn_about_data(doubts)

    solution = replace(raw.solution, identifiability=identifiability)
    if evidence.basis is not None:
        solution = replace(solution, certificate=replace(solution.certificate, basis=evidence.basis))
    if not against_the_fit and _may_miss_by_its_errors(raw, fit.options.nonnegative):
        solution = replace(solution, notes=[*solution.notes, _WITHIN_THE_ERRORS])
    return CostIntervals(
        solution=solution,
        gains=gains,
        Q_low=[lower_end(player.weights[0]) for player in players],
        Q_high=[upper_end(player.weights[0]) for player in players],
        R_low=[[lower_end(R_ij) for R_ij in player.weights[1:]] for player in players],
        R_high=[[upper_end(R_ij) for R_ij in player.weights[1:]] for player in players],
        level=raw.level,
        resamples=resamples,
        failures=failures,
        p_value=raw.p_value,
        degrees_of_freedom=raw.degrees_of_freedom,
        diagnosis=diagnosis,
        notes=[*notes, *doubts, *why_undetermined(identifiability, raw.solution), *assumed],
        sensor_noise=sensor_noise,
        disturbance=disturbance,
        _evidence=evidence,
    )


def _may_miss_by_its_errors(raw: RawIntervals, nonnegative: bool) -> bool:
    """Whether the certificate fails by its gain error alone, and the structure or the signs were tested for that."""
    certificate = raw.solution.certificate
    only_the_gains_miss = not certificate.is_nash and certificate.stable and all(certificate.minimum or [])
    is_tested = not math.isnan(raw.p_value) if raw.degrees_of_freedom else nonnegative
    return only_the_gains_miss and is_tested


class _Player(NamedTuple):
    """One player's intervals, and the warnings that go with them."""

    weights: list[WeightInterval]  # Q_i, and then each R_ij
    against_the_fit: list[str]
    of_open_ends: list[str]


def _of_one_player(fit: CostFit, raw: RawIntervals, evidence: Evidence, i: int, free: Identifiability) -> _Player:
    """Player i's intervals, without the ends that the linearization behind them cannot vouch for."""
    weights = _weights_of(fit, raw, i, free)
    returned = Costs(raw.solution.Q, raw.solution.R, raw.solution.S)
    effort = min(effort_share(costs, fit.condition, i) for costs in (fit.costs, returned))
    # A weight on a delay state can stand in for the effort. It is then undetermined, and may be huge for that reason.
    has_ends = any(np.any(weight.is_fitted & ~weight.is_free) for weight in weights)
    if effort < FREE_EFFORT and has_ends:
        return _Player([without_ends(weight) for weight in weights], [at_deadbeat(evidence.subject, i)], [])

    of_signs = _if_not_semidefinite(weights, evidence) if fit.options.nonnegative else []
    if not raw.is_settled:
        return _Player([without_upper_end(weight) for weight in weights], of_signs, [])
    return _Player(weights, of_signs, if_unbounded(evidence.subject, weights, effort, fit.condition, raw.draws))


def _weights_of(fit: CostFit, raw: RawIntervals, i: int, free: Identifiability) -> list[WeightInterval]:
    """Player i's Q_i, and then each R_ij."""
    weights = []
    directions = [free.Q_directions, *free.R_directions]
    for k, (moves, is_fitted) in enumerate(zip(directions, fit.players[i].fitted_entries())):
        is_free = np.count_nonzero(moves, axis=0) > 0
        is_diagonal = np.eye(len(is_free), dtype=bool)
        weight = WeightInterval(
            name="Q" if k == 0 else f"R[{k - 1}]",
            player=i,
            value=_matrix(raw.solution, i, k),
            bottom=_matrix(raw.low, i, k),
            middle=_matrix(raw.centre, i, k),
            top=_matrix(raw.high, i, k),
            far_top=_matrix(raw.far_high, i, k),
            errors=_matrix(raw.errors, i, k),
            moves=moves,
            is_fitted=is_fitted,
            is_free=is_free,
            is_bounded=is_diagonal & is_fitted & ~is_free & fit.options.nonnegative,
        )
        weights.append(weight)
    return weights


def _matrix(costs: Costs | Solution, i: int, k: int) -> Array:
    return [costs.Q[i], *costs.R[i]][k]


def _if_not_semidefinite(weights: Sequence[WeightInterval], evidence: Evidence) -> list[str]:
    """A warning for each of one player's matrices that its bound has changed by clearly more than its error."""
    remedy = f"Pass nonnegative=False, or try another structure. {evidence.other_causes}".strip()
    return [f"{evidence.subject} wants {wanted}. {remedy}" for wanted in hidden_by_the_bounds(weights)]


def _if_rejected(raw: RawIntervals, evidence: Evidence) -> list[str]:
    """A warning, if the test of the structure fails."""
    if not raw.p_value < _REJECTED:  # it is NaN without a test
        return []
    return [
        f"{evidence.subject} contradicts the assumed structure of the costs (p = {raw.p_value:.1e}, with "
        f"{raw.degrees_of_freedom} degree(s) of freedom), so the intervals mean little. Allow more weights, or ask for "
        f"an equilibrium on average. {evidence.other_causes}".strip()
    ]


def _if_unsettled(raw: RawIntervals, evidence: Evidence) -> list[str]:
    """A warning, if the intervals are only a first linearization."""
    if raw.is_settled:
        return []
    return [
        f"{evidence.subject} is too vague for the search for the nearest exact costs to settle. So no weight has an "
        "upper end, and any lower end is only a first guess. Fit fewer weights, give R, or get more accurate numbers."
    ]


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
