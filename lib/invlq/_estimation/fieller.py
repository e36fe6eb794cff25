"""The intervals that an adjustment gives. They are Fieller's, since a weight's error grows with the weights.

The slopes g are affine in the weights θ, and so is their Jacobian J in the error z. Larger weights therefore come with
larger errors, which a linearization at one θ₀ leaves out. Let the error of weight j grow by the factor
s(θ) = 1 + cᵀ(θ − θ₀), and let ε be the error of θ at θ₀. The weight may then differ by d from its estimate θ̂_j if

    d² ≤ k² Var(s(θ̂) ε_j + d cᵀε),

where k is the normal quantile. For c = 0 that is the symmetric interval. Each weight has its own c, since one
input of a player can be almost deadbeat while another is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .._base.linalg import Array, split_into
from .._game.profile import Costs
from .._inverse.fit import CostFit
from .adjustment import Adjustment, ConditionOf, Linearization, stable_nudge
from .finishing import DRAWS, RawIntervals
from .signs import CLEARLY_NEGATIVE

_NUDGE = 0.1  # standard errors, for the derivative of M; a shorter one would magnify the rounding of M


class _Growth(NamedTuple):
    """How the error of each entry of a weight grows with θ."""

    at_estimate: Array  # s(θ̂)
    errors: Array  # cᵀε for each source of error, so that their squares add up to its variance


class _PlayerErrors(NamedTuple):
    """One player's estimates of Q and of each R_ij, with the errors of the entries that were fitted."""

    estimates: list[Array]
    is_fitted: Array
    errors: Array
    growth: _Growth


def adjusted_intervals(
    found: Adjustment, fit: CostFit, K: list[Array], condition_of: ConditionOf, level: float, method: str
) -> RawIntervals:
    """The intervals and the test that an adjustment gives. The costs are fitted at the adjusted numbers."""
    solution = CostFit(condition_of(found.z), fit.options).solution(K, method, judged_at=fit.condition)
    players = [_player_errors(found, i, condition_of) for i in range(len(K))]
    low, high = _ends(players, ndtri((1 + level) / 2))
    _, far_high = _ends(players, CLEARLY_NEGATIVE)
    draws = [condition_of(z) for z in np.random.default_rng(0).normal(size=(DRAWS, len(found.z)))]

    # An equation between exact gains is not counted, as no error moves it. It is a test all the same if it fails.
    degrees = found.degrees_of_freedom or int(found.chi_square > 1)
    p_value = float(chdtrc(degrees or np.nan, found.chi_square))
    return RawIntervals(
        solution=solution,
        low=low,
        centre=found.costs,
        high=high,
        far_high=far_high,
        errors=found.errors,
        level=level,
        draws=draws,
        p_value=p_value,
        degrees_of_freedom=degrees,
        is_settled=found.is_settled,
    )


def _player_errors(found: Adjustment, i: int, condition_of: ConditionOf) -> _PlayerErrors:
    point = found.linearized
    errors = np.hstack([stack.reshape(len(stack), -1) for stack in (found.errors.Q[i], *found.errors.R[i])])
    is_fitted = np.count_nonzero(errors, axis=0) > 0
    c = _gradients_of_errors(point, i, errors[:, is_fitted], condition_of)
    growth = _Growth(at_estimate=1 + c @ point.changes[i], errors=point.roots[i] @ c.T)
    return _PlayerErrors([found.costs.Q[i], *found.costs.R[i]], is_fitted, errors[:, is_fitted], growth)


def _ends(players: Sequence[_PlayerErrors], k: float) -> tuple[Costs, Costs]:
    """The lower and the upper ends of the interval on every weight, at k standard errors."""
    lows, highs = [], []
    for estimates, is_fitted, errors, growth in players:
        estimate = np.concatenate(estimates, axis=None)
        below, above = np.zeros_like(estimate), np.zeros_like(estimate)
        below[is_fitted], above[is_fitted] = _reach(errors, growth, k)
        lows.append(_shaped_like(estimates, estimate - below))
        highs.append(_shaped_like(estimates, estimate + above))
    low = Costs([row[0] for row in lows], [row[1:] for row in lows])
    high = Costs([row[0] for row in highs], [row[1:] for row in highs])
    return low, high


def _shaped_like(matrices: Sequence[Array], entries: Array) -> list[Array]:
    parts = split_into(entries, [matrix.size for matrix in matrices], axis=0)
    return [part.reshape(matrix.shape) for part, matrix in zip(parts, matrices)]


def _gradients_of_errors(point: Linearization, i: int, errors: Array, condition_of: ConditionOf) -> Array:
    """The c of each of player i's entries, as rows. A column a of ``errors`` is how that entry answers each equation.

    The entry's standard error is ‖Jᵀa‖, so c = ∂ ln ‖Jᵀa‖ / ∂θ = aᵀ (∂J/∂θ) Jᵀa / ‖a‖². And ∂J/∂θ is also ∂M/∂z,
    which takes one nudge along each row of J.
    """
    player = point.players[i]
    counts = [len(each.equations) for each in point.players]
    of_own_slopes = errors.T @ split_into(point.whitening, counts, axis=1)[i]
    M = player.equations[:, 1:]
    total = np.zeros((errors.shape[1], M.shape[1]))
    for direction, shares in zip(point.J, errors):
        nudged, length = stable_nudge(condition_of, point.z, direction, _NUDGE)
        derivative = (player.at(nudged).equations[:, 1:] - M) / length
        total += shares[:, None] * (of_own_slopes @ derivative)
    return total / np.sum(errors**2, axis=0)[:, None]


def _reach(errors: Array, growth: _Growth, k: float) -> tuple[Array, Array]:
    """How far each entry may lie below its estimate, and how far above. Either can be infinite.

    ``errors`` has a row of ε for each source of error. With the variance σ² of s ε_j, its covariance ρ with cᵀε,
    and the variance τ² of that, the ends are the roots of (1 − k²τ²) d² − 2 k²ρ d − k²σ² = 0.
    """
    own = growth.at_estimate * errors
    variance = k**2 * np.sum(own**2, axis=0)  # k²σ²
    lean = k**2 * np.sum(growth.errors * own, axis=0)  # k²ρ
    leading = 1 - k**2 * np.sum(growth.errors**2, axis=0)  # 1 − k²τ²
    discriminant = lean**2 + leading * variance
    root = np.sqrt(np.maximum(discriminant, 0.0))

    # An estimate at which the errors have changed sign has passed through infinity, as one beyond deadbeat has.
    has_roots = (discriminant > 0) & (growth.at_estimate > 0)
    without_end = np.full(len(variance), np.inf)
    below = np.divide(variance, root + lean, out=without_end.copy(), where=has_roots & (root + lean > 0))
    above = np.divide(variance, root - lean, out=without_end.copy(), where=has_roots & (leading > 0))
    return below, above
