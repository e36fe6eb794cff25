"""The costs of a structure that uncertain gains fit best, and how well: the Gauss–Helmert adjustment.

Write the estimate's error as z, scaled to unit covariance. The slopes of all players, g(θ, z), are affine in the
weights θ. The smallest ‖z‖² for which some θ makes g vanish is χ², with as many degrees of freedom as there are
equations beyond the weights. Each step linearizes g at the adjusted z, not at the estimate. That makes the result
independent of how the condition is written.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.convex import bounded_least_squares
from .._base.errors import ConvergenceError
from .._base.linalg import Array, column_norms, norm, split_into, triangular_factor
from .._game.condition import DISCOUNT_IT, Condition
from .._game.profile import Costs, Profile
from .._inverse.fit import CostFit, costs_of
from .._inverse.player_fit import PlayerFit

_NUDGE = 1e-3  # standard errors, for the derivative in z
LEFT_BY_ROUNDING = 1e-9  # relative slope that is always allowed
LEFT_BY_A_LOG = 1e-6  # the same for a log, which is also integrated
_RANK_TOLERANCE = 1e-5  # above the error of derivatives by finite differences
_MOST_STEPS = 30  # few, since a step takes a Schur form for every entry of z
_HALVINGS = 12  # of a step that loses stability
_MOST_NUDGES = 50  # halvings, after which a nudge is lost in rounding
_SETTLED = 1e-2  # standard errors
ConditionOf = Callable[[Array], Condition]  # from an error z to the condition there, in fixed units


class Linearization(NamedTuple):
    """Where the equations were linearized last, and what solving them there gave. Lists are per player."""

    z: Array
    players: list[PlayerFit]
    whitening: Array  # takes all players' slopes to independent errors of unit size
    J: Array  # the Jacobian of those in z
    changes: list[Array]  # from there to the estimate of θ
    roots: list[Array]  # with a row for each of those errors: the change of θ that it makes


@dataclass(frozen=True)
class Adjustment:
    """``costs`` fit best whatever their signs. At ``z``, costs within bounds are exact.

    ``errors`` holds a stack for each weight, whose squares add up to its variance at ``linearized``.
    """

    chi_square: float
    degrees_of_freedom: int
    z: Array
    costs: Costs
    errors: Costs
    linearized: Linearization
    is_settled: bool


class _Equations(NamedTuple):
    """The slopes near one z and θ, as g + J (z' − z) + M dθ = 0."""

    g: Array
    J: Array
    M: Array


class _Step(NamedTuple):
    """The solution of those equations with the smallest z'."""

    z: Array
    change: Array  # dθ, along the determined directions
    root: Array  # times its transpose, the covariance of that change
    chi_square: float


def adjust(condition_of: ConditionOf, size: int, fit: CostFit, allowed: float = LEFT_BY_A_LOG) -> Adjustment:
    """Find the smallest error z, with this many entries, at which some costs of the structure are exact.

    ``fit`` is the fit at z = 0, and ``allowed`` the relative slope that needs no error to explain it.
    """
    z = np.zeros(size)
    theta = list(fit.theta)
    # Each player's weights move only in the directions that its gains determine.
    bases = [player.directions(own).determined for player, own in zip(fit.players, theta)]
    determined = la.block_diag(*bases).T
    attempts = []
    for _ in range(_MOST_STEPS):
        condition = condition_of(z)
        players = [player.at(condition) for player in fit.players]
        nudged = (stable_nudge(condition_of, z, unit, _NUDGE) for unit in np.eye(size))
        scale = np.concatenate([player.slope_sizes(own) for player, own in zip(players, theta)])
        equations = _linearized(condition, nudged, players, theta, scale)
        W = _whitening(equations.J, allowed)
        whitened = _Equations(W @ equations.g, W @ equations.J, W @ equations.M)
        step = _solved(whitened, determined, z)

        changes = _by_player(step.change, bases)
        theta = [own + change for own, change in zip(theta, changes)]
        roots = _by_player(step.root, bases)
        found = Adjustment(
            chi_square=step.chi_square,
            degrees_of_freedom=_spare_equations(equations.J, equations.M @ determined, allowed),
            z=z,
            costs=costs_of(players, theta),
            errors=_errors_of_weights(players, roots),
            linearized=Linearization(z, players, W / scale, whitened.J, changes, roots),
            is_settled=norm(step.z - z) < _SETTLED * max(1.0, norm(z) / 10),
        )
        if found.is_settled:
            room = [player.lower_bounds(fit.options.nonnegative) - own for player, own in zip(players, theta)]
            within_bounds = step.z + _to_the_bounds(whitened, np.concatenate(room))
            return replace(found, z=within_bounds) if condition_of(within_bounds).loop.is_stable else found
        attempts.append(found)
        z = _stable_on_the_way(condition_of, z, step.z)
    return attempts[0]  # unsettled, so only the linearization at the estimate itself can be trusted


def _by_player(along_bases: Array, bases: Sequence[Array]) -> list[Array]:
    """Each player's changes of θ, from coordinates along all players' bases. Columns become rows."""
    parts = split_into(along_bases, [len(basis) for basis in bases], axis=0)
    return [part.T @ basis for part, basis in zip(parts, bases)]


def stable_nudge(condition_of: ConditionOf, z: Array, direction: Array, length: float) -> tuple[Condition, float]:
    """The condition at z + length · direction, for a derivative at the stable point z, and that length.

    It is halved until the loop is stable, since a slow pole can be nearer to the boundary than its error.
    """
    for _ in range(_MOST_NUDGES):
        nudged = condition_of(z + length * direction)
        if nudged.loop.is_stable:
            return nudged, length
        length /= 2
    raise ConvergenceError(f"The loop is so near the stability boundary that the least error crosses it. {DISCOUNT_IT}")


def _stable_on_the_way(condition_of: ConditionOf, z: Array, goal: Array) -> Array:
    """The first stable point on halving the step from z. A structure that is far off can ask for an unstable goal."""
    for k in range(_HALVINGS):
        trial = z + (goal - z) / 2**k
        if condition_of(trial).loop.is_stable:
            return trial
    return z


def _linearized(
    condition: Condition,
    nudged: Iterable[tuple[Condition, float]],
    players: Sequence[PlayerFit],
    theta: Sequence[Array],
    scale: Array,
) -> _Equations:
    """The equations at θ, each relative to its ``scale``.

    ``condition`` is the one at z, and ``nudged`` has one for each entry of z, moved a little, with the length of
    that move.
    """
    costs = costs_of(players, theta)
    g = _slopes(costs, condition) / scale
    differences = [(_slopes(costs, each) / scale - g) / length for each, length in nudged]
    J = np.array(differences).reshape(-1, len(g)).T
    M = la.block_diag(*(player.equations[:, 1:] for player in players))
    return _Equations(g, J, M / scale[:, None])


def _whitening(J: Array, allowed: float) -> Array:
    """The W that takes errors with the covariance J Jᵀ + allowed² I to unit covariance."""
    root = triangular_factor(np.vstack([J.T, allowed * np.eye(len(J))]))
    return np.linalg.inv(root).T


def _solved(whitened: _Equations, determined: Array, z: Array) -> _Step:
    """Solve the equations at z for the smallest z', with dθ among the columns of ``determined``.

    dθ is the least-squares solution of M dθ = −(g − J z). Its residual r gives χ² = ‖r‖² and z' = −Jᵀ r.
    """
    g, J, M = whitened
    M = M @ determined
    lengths = column_norms(M)
    solver = np.linalg.pinv(M / lengths) / lengths[:, None]
    at_the_estimate = g - J @ z
    change = -solver @ at_the_estimate
    residual = at_the_estimate + M @ change
    return _Step(z=-J.T @ residual, change=change, root=solver, chi_square=norm(residual) ** 2)


def _to_the_bounds(whitened: _Equations, least_change: Array) -> Array:
    """The smallest further change of z that lets θ change by at least so much."""
    _, J, M = whitened
    lengths = column_norms(M)
    scaled_change = bounded_least_squares(M / lengths, np.zeros(len(M)), least_change * lengths)
    return -J.T @ M / lengths @ scaled_change


def _slopes(costs: Costs, condition: Condition) -> Array:
    """All players' slopes in one vector. They vanish at an equilibrium."""
    point = Profile(costs, condition)
    return np.concatenate([condition.seen(i, condition.slope(*point.terms(i))).ravel() for i in range(len(point.F))])


def _spare_equations(J: Array, M: Array, allowed: float) -> int:
    """The equations that the weights or the errors can move at all, less the weights.

    Each error is measured by its own size, since some numbers have far more digits than others. But an effect below
    ``allowed`` may be the rounding of J, and is not magnified.
    """
    least_size = min(allowed / _RANK_TOLERANCE, norm(J)) or 1.0
    sizes = np.maximum(np.linalg.norm(J, axis=0), least_size)
    both = np.hstack([J / sizes, M / column_norms(M)])
    return max(int(np.linalg.matrix_rank(both, tol=_RANK_TOLERANCE)) - M.shape[1], 0)


def _errors_of_weights(players: Sequence[PlayerFit], roots: Sequence[Array]) -> Costs:
    """For each weight, the stack of its changes under the rows of its player's root."""
    changes = [player.changes(root) for player, root in zip(players, roots)]
    return Costs([of_Q for of_Q, _ in changes], [of_R for _, of_R in changes])
