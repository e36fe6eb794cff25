"""Where no cost of a structure is exact: the one whose own best response is nearest to the given gain."""

import numpy as np

from .._base.linalg import Array, column_norms, norm
from .._game.condition import Condition
from .._game.profile import HALVINGS, Costs, Profile
from .player_fit import PlayerFit, Target

_OWN_SHARE = 1e-2  # of the variance, which each state has by itself; it moves a well-reached fit by under 1%
_SWEEPS = 40  # of Osborne's iteration, each of which halves the imbalance
_LEAST_COUPLING = 1e-20  # relative to the largest, so that a zero can be divided by
_UNREACHED = 1e-10  # variance, relative to the largest: enough to fit what acts on such a state alone, and no more
_SETTLED = 1e-5  # step of the response, relative to its distance from the gain
_LEAST_DISTANCE = 1e-3  # so that a nearly exact fit does not ask for steps below rounding
_MOST_STEPS = 100  # each takes a Schur form; after them the plain fit is used, with a note


def motion(condition: Condition) -> Array:
    """A root of the state's covariance, in balanced units, when each input shakes the others as much as they shake it.

    Feedbacks that differ little along it give nearly the same inputs. Shaking misses the states that no input reaches,
    so each state also gets a little variance of its own.
    """
    balanced = condition.balanced
    B = np.hstack(balanced.plant.B)
    F = np.vstack(balanced.F)
    gramians = np.array([balanced.loop.solve_adjoint(np.outer(b, b)) for b in B.T])
    # Entry (j, k) is the variance of feedback k when input j shakes. Balancing that matrix sets the inputs' sizes.
    coupling = np.abs(np.sum(F @ gramians * F, axis=2))
    np.fill_diagonal(coupling, 0.0)
    coupling += _LEAST_COUPLING * (coupling.max() or 1.0)
    shaking = np.ones(len(F))
    for _ in range(_SWEEPS):
        received = coupling.T @ shaking
        given = shaking**2 * (coupling @ (1 / shaking))
        shaking *= (received / given) ** 0.25
    spread = np.tensordot(shaking, gramians, 1)
    variances = np.abs(spread.diagonal())
    own_variances = variances + _UNREACHED * (variances.max() or 1.0)
    root = np.linalg.cholesky(spread + _OWN_SHARE * np.diag(own_variances))
    return root / np.abs(root).max()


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
    units = condition.units
    response = condition
    theta = fit.at(condition, target).best(nonnegative)
    for _ in range(_MOST_STEPS):
        fit = fit.at(response, target)
        theta = fit.descended(theta, nonnegative)
        point = Profile(Costs.shared(*fit.costs(theta), fit.S), response)
        step = -point.miss(i)
        balanced_step = step * units.state / units.inputs[i][:, None]
        seen = balanced_step @ target.view / target.sizes[:, None]
        if norm(seen) <= _SETTLED * max(fit.error(theta), _LEAST_DISTANCE):
            return theta
        moved = next(point.moves(point.own_change(i, step), HALVINGS), None)
        if moved is None:
            return None
        _, point = moved
        response = point.condition
    return None
