"""How each route to intervals ends: with their signs and open ends, and what speaks against them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.errors import warn_about_data
from .._base.linalg import Array
from .._game.condition import Condition
from .._game.profile import Costs
from .._game.solution import Identifiability, Solution
from .._inverse.fit import CostFit
from .._logs.diagnosis import Diagnosis
from .gains import GainEstimate
from .intervals import CostIntervals, Evidence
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

_REJECTED = 0.01  # p-value
_WITHIN_THE_ERRORS = (
    "The certificate takes the numbers as exact, and rounded or estimated ones are seldom an exact equilibrium. Here "
    "their errors can explain the miss, so it does not speak against these costs. Go by the intervals."
)
DRAWS = 20  # of the estimate's error, which show what the log leaves undetermined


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


class Ends(NamedTuple):
    """The intervals of a fit that the log allows too."""

    low: Costs
    high: Costs

    @classmethod
    def moved(cls, raw: RawIntervals, here: Costs, there: Costs) -> "Ends":
        """The raw intervals, moved as far as these costs are apart."""
        ends = (Costs.entrywise(lambda end, a, b: end + b - a, each, here, there) for each in (raw.low, raw.high))
        return cls(*ends)

    @classmethod
    def without_bounds(cls, like: Costs) -> "Ends":
        return cls(Costs.entrywise(lambda M: M - np.inf, like), Costs.entrywise(lambda M: M + np.inf, like))


def finished(
    fit: CostFit,
    raw: RawIntervals,
    evidence: Evidence,
    *,
    notes: Sequence[str] = (),
    rivals: Sequence[Ends] = (),
    of_rivals: Sequence[str] = (),
    gains: GainEstimate | None = None,
    diagnosis: Diagnosis | None = None,
    resamples: int = 0,
    failures: int = 0,
    sensor_noise: Array | None = None,
    disturbance: Array | None = None,
) -> CostIntervals:
    """Turn any route's raw intervals into its result, and warn of what speaks against the structure or its signs.

    The intervals are widened to cover the ``rivals``, and ``of_rivals`` says why, at the end of the notes. The other
    keywords are fields of `CostIntervals`.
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

    weights = [[_covering(weight, k, rivals) for k, weight in enumerate(player.weights)] for player in players]
    solution = replace(raw.solution, identifiability=identifiability)
    if evidence.basis is not None:
        solution = replace(solution, certificate=replace(solution.certificate, basis=evidence.basis))
    if not against_the_fit and _may_miss_by_its_errors(raw, fit.options.nonnegative):
        solution = replace(solution, notes=[*solution.notes, _WITHIN_THE_ERRORS])
    return CostIntervals(
        solution=solution,
        gains=gains,
        Q_low=[lower_end(own[0]) for own in weights],
        Q_high=[upper_end(own[0]) for own in weights],
        R_low=[[lower_end(R_ij) for R_ij in own[1:]] for own in weights],
        R_high=[[upper_end(R_ij) for R_ij in own[1:]] for own in weights],
        level=raw.level,
        resamples=resamples,
        failures=failures,
        p_value=raw.p_value,
        degrees_of_freedom=raw.degrees_of_freedom,
        diagnosis=diagnosis,
        notes=[*notes, *doubts, *why_undetermined(identifiability, raw.solution), *of_rivals],
        sensor_noise=sensor_noise,
        disturbance=disturbance,
        _evidence=evidence,
    )


def _covering(weight: WeightInterval, k: int, rivals: Sequence[Ends]) -> WeightInterval:
    """The k-th matrix of a player, with the hull of its own interval and the rivals'."""
    for rival in rivals:
        bottom = np.minimum(weight.bottom, _matrix(rival.low, weight.player, k))
        top = np.maximum(weight.top, _matrix(rival.high, weight.player, k))
        weight = weight._replace(
            bottom=np.where(weight.is_fitted, bottom, weight.bottom), top=np.where(weight.is_fitted, top, weight.top)
        )
    return weight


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
