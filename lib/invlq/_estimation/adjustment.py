"""The costs of a structure that uncertain gains fit best, and how well: the Gauss–Helmert adjustment.

Write the estimate's error as z, scaled to unit covariance. The slopes of all players, g(θ, z), are affine in the
weights θ. The smallest ‖z‖² for which some θ makes g vanish is χ², with as many degrees of freedom as there are
equations beyond the weights. Each step linearizes g at the adjusted z, not at the estimate. That makes the result
independent of how the condition is written.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.special import chdtrc, ndtri

from .._base.convex import bounded_least_squares
from .._base.linalg import Array, column_norms, norm, split_into, triangular_factor
from .._game.condition import Condition
from .._game.profile import Costs, Profile
from .._inverse.fit import CostFit, costs_of
from .._inverse.player_fit import PlayerFit
from .intervals import DRAWS, CostIntervals, finished

_NUDGE = 1e-3  # standard errors, for the derivative in z
LEFT_BY_A_LOG, LEFT_BY_ROUNDING = 1e-6, 1e-9  # relative slope that is always allowed; a log is also integrated
_RANK_TOLERANCE = 1e-5  # above the error of derivatives by finite differences
_MOST_STEPS, _HALVINGS = 30, 12  # few, since a step takes a Schur form for every entry of z
_SETTLED = 1e-2  # standard errors


@dataclass(frozen=True)
class Adjustment:
    """``costs`` fit best whatever their signs, with standard ``errors``. At ``z``, costs within bounds are exact."""

    chi_square: float
    degrees_of_freedom: int
    z: Array
    costs: Costs
    errors: Costs


def adjusted_intervals(
    found: Adjustment, fit: CostFit, K: list[Array], at: Callable[[Array], Condition], method: str, **fields: Any
) -> CostIntervals:
    """The result for users. ``at`` is the ``condition_of`` of `adjust`. The costs are fitted at the adjusted gains."""
    solution = replace(CostFit(at(found.z), fit.options).solution(K), method=method)
    reach = ndtri((1 + fields["level"]) / 2)
    low = Costs.entrywise(lambda value, error: value - reach * error, found.costs, found.errors)
    high = Costs.entrywise(lambda value, error: value + reach * error, found.costs, found.errors)
    draws = [at(z) for z in np.random.default_rng(0).normal(size=(DRAWS, len(found.z)))]
    draws = [draw for draw in draws if draw.covariance is None or draw.loop.is_stable]  # an average must exist
    # An equation between exact gains is not counted, as no error moves it. It is a test all the same if it fails.
    degrees = found.degrees_of_freedom or int(found.chi_square > 1)
    fields |= {"degrees_of_freedom": degrees, "p_value": float(chdtrc(degrees or np.nan, found.chi_square))}
    return finished(fit, solution, low, found.costs, high, draws, resamples=0, failures=0, **fields)


def adjust(
    condition_of: Callable[[Array], Condition], size: int, fit: CostFit, allowed: float = LEFT_BY_A_LOG
) -> Adjustment:
    """``condition_of(z)`` is the condition at an error z of this size, in fixed units. ``fit`` is the one at z = 0."""
    z, theta, first = np.zeros(size), list(fit.theta), None
    # Each player's weights move only in the directions that its gains determine.
    bases = [player.directions(own).determined for player, own in zip(fit.players, theta)]
    counts, determined = [len(basis) for basis in bases], la.block_diag(*bases).T
    for _ in range(_MOST_STEPS):
        condition = condition_of(z)
        players = [player.at(condition) for player in fit.players]
        nudged = (condition_of(z + nudge) for nudge in _NUDGE * np.eye(size))
        g, J, M = _linearized(condition, nudged, players, theta)
        # J z has the covariance J Jᵀ, and W makes that the identity.
        W = np.linalg.inv(triangular_factor(np.vstack([J.T, allowed * np.eye(len(g))]))).T
        goal, step, solver, chi_square = _solved(W @ g, W @ J, W @ M @ determined, z)
        changes, roots = split_into(step, counts, axis=0), split_into(solver, counts, axis=0)
        theta = [own + change @ basis for own, change, basis in zip(theta, changes, bases)]
        errors = _standard_errors(players, [root.T @ basis for root, basis in zip(roots, bases)])
        found = Adjustment(chi_square, _spare_equations(J, M @ determined), z, costs_of(players, theta), errors)
        if norm(goal - z) < _SETTLED * max(1.0, norm(z) / 10):
            room = [player.lower_bounds(fit.options.nonnegative) - own for player, own in zip(players, theta)]
            bounded = goal + _to_the_bounds(W @ J, W @ M, np.concatenate(room))
            return replace(found, z=bounded) if condition_of(bounded).loop.is_stable else found
        first = first or found
        # A structure that is far off can ask for gains that do not stabilize.
        trials = (z + (goal - z) / 2**k for k in range(_HALVINGS))
        z = next((trial for trial in trials if condition_of(trial).loop.is_stable), z)
    assert first is not None
    return first  # unsettled, so only the linearization at the estimate itself can be trusted


def _linearized(
    condition: Condition, nudged: Iterable[Condition], players: Sequence[PlayerFit], theta: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """g, J and M of g + J (z' − z) + M dθ = 0, with each player's equations relative to their own size.

    ``condition`` is the one at z, and ``nudged`` has one for each entry of z, moved a little.
    """
    costs = costs_of(players, theta)
    scale = np.concatenate([player.slope_sizes(own) for player, own in zip(players, theta)])
    g = _slopes(costs, condition) / scale
    J = np.array([_slopes(costs, each) / scale - g for each in nudged]).reshape(-1, len(g)).T / _NUDGE
    M = la.block_diag(*(player.equations[:, 1:] for player in players))
    return g, J, M / scale[:, None]


def _solved(g: Array, J: Array, M: Array, z: Array) -> tuple[Array, Array, Array, float]:
    """For those equations, whitened: the smallest z' that solves them, its dθ, the solver for dθ, and χ².

    dθ is the least-squares solution of M dθ = −(g − J z). Its residual r gives χ² = ‖r‖² and z' = −Jᵀ r.
    """
    lengths = column_norms(M)
    solver = np.linalg.pinv(M / lengths) / lengths[:, None]
    change = -solver @ (g - J @ z)
    residual = g - J @ z + M @ change
    return -J.T @ residual, change, solver, norm(residual) ** 2


def _to_the_bounds(WJ: Array, WM: Array, least_change: Array) -> Array:
    """The smallest further change of z that lets θ change by at least so much."""
    lengths = column_norms(WM)
    return -WJ.T @ WM / lengths @ bounded_least_squares(WM / lengths, np.zeros(len(WM)), least_change * lengths)


def _slopes(costs: Costs, condition: Condition) -> Array:
    point = Profile(costs, condition)
    return np.concatenate([condition.seen(i, condition.slope(*point.terms(i))).ravel() for i in range(len(point.F))])


def _spare_equations(J: Array, M: Array) -> int:
    """The equations that the weights or the errors can move at all, less the weights."""
    both = np.hstack([J / (norm(J) or 1.0), M / column_norms(M)])
    return max(int(np.linalg.matrix_rank(both, tol=_RANK_TOLERANCE)) - M.shape[1], 0)


def _standard_errors(players: Sequence[PlayerFit], roots: Sequence[Array]) -> Costs:
    """The rows of each root are changes of θ whose squares add up to its covariance."""
    changes = [player.changes(root) for player, root in zip(players, roots)]
    return Costs(
        [np.linalg.norm(Q, axis=0) for Q, _ in changes], [[np.linalg.norm(M, axis=0) for M in R] for _, R in changes]
    )
