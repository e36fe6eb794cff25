"""Where no cost of a structure is exact: the one whose own best response is nearest to the given gain."""

import numpy as np

from .._base.linalg import Array, column_norms, norm
from .._game.condition import Condition
from .._game.profile import HALVINGS, Costs, Profile
from .player_fit import PlayerFit, Target

_OWN_SHARE = 1e-2  # of the variance, which each state has by itself; it moves a well-reached fit by under 1%
_SWEEPS = 40  # of Osborne's iteration, each of which halves the imbalance
_LEAST_VARIANCE = 1e-20  # relative to the largest, so that a zero can be divided by
_SETTLED = 1e-5  # step of the response, relative to its distance from the gain
_MOST_STEPS = 100


def motion(condition: Condition) -> Array:
    """A root of the state's covariance, in balanced units, when each input shakes the others as much as they shake it.

    Feedbacks that differ little along it give nearly the same inputs. Shaking misses the states that no input reaches,
    so each state also gets a little variance of its own: the geometric mean of how far the shaking moves it, and of
    how far it must start out to cause as much feedback.
    """
    balanced = condition.balanced
    B, F = np.hstack(balanced.plant.B), np.vstack(balanced.F)
    gramians = np.array([balanced.loop.solve_adjoint(np.outer(b, b)) for b in B.T])
    # Entry (j, k) is the variance of feedback k when input j shakes. Balancing that matrix sets the inputs' sizes.
    coupling = np.abs(np.sum(F @ gramians * F, axis=2))
    np.fill_diagonal(coupling, 0.0)
    coupling += _LEAST_VARIANCE * (coupling.max() or 1.0)
    shaking = np.ones(len(F))
    for _ in range(_SWEEPS):
        shaking *= (coupling.T @ shaking / (shaking**2 * (coupling @ (1 / shaking)))) ** 0.25
    spread = np.tensordot(shaking, gramians, 1)
    rows = F / np.sqrt(_positive(F @ spread @ F.T))[:, None]
    reach, effort = _positive(spread), _positive(balanced.loop.solve(rows.T @ rows))
    root = np.linalg.cholesky(spread + _OWN_SHARE * np.diag(np.sqrt(reach / effort * np.max(reach * effort))))
    return root / np.abs(root).max()


def _positive(M: Array) -> Array:
    diagonal = np.abs(M.diagonal())
    return diagonal + _LEAST_VARIANCE * (diagonal.max() or 1.0)


def target_of(condition: Condition, i: int, root: Array | None) -> Target:
    """Player i's feedback, with distances weighted by the ``root`` of `motion`. On average, the covariance does it."""
    balanced = condition.balanced
    if root is None:
        return Target(balanced.F[i], balanced.seen(i, np.eye(len(balanced.A_cl))), balanced.sizes(i))
    return Target(balanced.F[i], root, column_norms((balanced.F[i] @ root).T))


def nearest_response(condition: Condition, fit: PlayerFit, i: int, target: Target, nonnegative: bool) -> Array | None:
    """The θ whose best response is nearest to the target, or None if the search does not settle.

    Keep a guess at that response, first the gain itself. Choose θ so that one step of policy improvement from the
    guess lands nearest to the target, and take that step. Where the guess stops moving it is the best response to θ.
    Policy improvement is Newton's method on the Riccati equation, so these are Gauss–Newton steps on the distance.
    """
    players, units = len(condition.F), condition.units
    response, damping, previous = condition, 1.0, np.zeros(1)
    theta = fit.at(condition, target).best(nonnegative)
    for _ in range(_MOST_STEPS):
        fit = fit.at(response, target)
        theta = fit.descended(theta, nonnegative)
        Q, R = fit.costs(theta)
        point = Profile(Costs([Q] * players, [R] * players), response)
        step = -point.miss(i)
        seen = step * units.state / units.inputs[i][:, None] @ target.view / target.sizes[:, None]
        if norm(seen) <= _SETTLED * max(fit.error(theta), 1e-3):
            return theta
        overshot = np.sum(seen * previous) < -(norm(previous) ** 2) / 2
        damping = damping / 2 if overshot else min(1.0, 1.2 * damping)
        moved = next(point.moves(point.own_change(i, damping * step), HALVINGS), None)
        if moved is None:
            return None
        response, previous = moved[1].condition, seen
    return None
