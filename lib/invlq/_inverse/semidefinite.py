"""Make Q_i positive semidefinite in O(n³), by a Riccati equation in the free part of X_i. All is in balanced units."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.convex import minimize
from .._base.errors import ConvergenceError, NoSolutionError, require
from .._base.linalg import Array, InputSpace, nearest_semidefinite, negative_share, norm, sym
from .._base.lyapunov import Lyapunov
from .._base.riccati import continuous_riccati
from .._game.condition import Condition
from .._game.game import has_cross_weights, implied_state_weights, input_cost
from .._game.profile import Costs, Profile
from .player_fit import PlayerFit
from .return_difference import FrequencyResponse, Peak
from .structure import allowed_weights
from .values import Values

# Added to Q's diagonal, relative to its size. Rounded gains can lie just outside the semidefinite set, by any amount.
_SLACKS = np.geomspace(1e-16, 1e-2, 15)
_SCALES = 2.0 ** np.array(sorted(range(-40, 41), key=abs))  # of an open R_ii beside cross weights
_ROUNDING = 1e-12  # relative size of an eigenvalue that counts as zero
_MOST_SDP_STATES = 30  # beyond this the last resort, a semidefinite program, takes too long
_GRID_STRIDE, _MOST_CUTS = 10, 30  # a coarse grid keeps the program small, and cuts add what it missed
_MOST_CONDITION = 1e6  # of a searched R_ii
_INFEASIBLE = -1e-5  # margin of that search
_REMEDY = "Drop psd=True for an indefinite Q, add cross_term=True, or get the nearest fit with fit_costs."


def semidefinite_costs(
    condition: Condition, values: Values, R_i: list[Array], may_change_R: bool, tolerance: float, notes: list[str]
) -> tuple[Array, list[Array], Array]:
    """One player's Q ⪰ 0, row of R, and X: the first attempt that passes. Fallbacks are added to ``notes``."""
    i = values.player
    for Q, row, how in _attempts(condition, values, R_i, may_change_R, tolerance):
        Q = nearest_semidefinite(Q)  # rounding leaves slightly negative eigenvalues
        point = Profile(Costs.shared(Q, row), condition)
        if condition.is_minimum(*point.terms(i)) and point.gain_error(i, tolerance) <= tolerance:
            notes += [f"Player {i + 1}: {text}." for text in how]
            return Q, row, point.value(i)
    raise ConvergenceError(
        f"No positive semidefinite Q was found for player {i + 1}, and Kalman's inequality does not rule one out. "
        "The gains may be rounded, or the game too ill conditioned for this tolerance. Pass a larger one, or get "
        "the nearest fit with fit_costs."
    )


def _attempts(
    condition: Condition, values: Values, R_i: list[Array], may_change_R: bool, tolerance: float
) -> Iterator[tuple[Array, list[Array], list[str]]]:
    """Q and the row of R by ever dearer means, with notes on how they were found."""
    i = values.player
    m = values.B.shape[1]
    how: list[str] = []
    # Step 1: the Riccati equation as it stands.
    for Q in _riccati_weights(condition, values, R_i, 0.0):
        yield Q, R_i, how
    # Step 2: Kalman's inequality says whether to give up, or to look for another R_ii.
    response = FrequencyResponse(condition, i)
    if (peak := response.peak(R_i, values, tolerance)).excess > 0:
        if not may_change_R:
            raise _no_semidefinite_cost(i, peak, " with these weights R" if m > 1 or has_cross_weights(R_i, i) else "")
        R_i = _other_own_weight(condition, response, values, R_i, tolerance)
        how = ["R_ii was searched, since the first choice allows no semidefinite Q"]
        for Q in _riccati_weights(condition, values, R_i, 0.0):
            yield Q, R_i, how
    # Step 3: on the boundary of the semidefinite set, or just beyond it, solve a neighbouring problem.
    for slack in _SLACKS[10 * tolerance >= _SLACKS]:
        for Q in _riccati_weights(condition, values, R_i, slack):
            yield Q, R_i, [*how, f"the Riccati equation is singular and was regularized by {slack:.0e}"]
    # Step 4: fit a full Q. Beside cross weights R_ii stays as it is, since the fit would set its scale to 1.
    if condition.plant.n_states <= _MOST_SDP_STATES and find_spec("cvxpy"):
        is_open = may_change_R and not has_cross_weights(R_i, i)
        table: check.OpenTable = [[None] * len(R_i) for _ in R_i]
        table[i] = [None if j == i and is_open else R_ij for j, R_ij in enumerate(R_i)]
        fit = PlayerFit(condition, allowed_weights(condition.plant, "full", table)[i], i)
        with suppress(ConvergenceError):
            Q, row = fit.costs(fit.best(nonnegative=True))
            yield Q, row, ["the nearest semidefinite cost was fitted with CVXPY"]


def _no_semidefinite_cost(i: int, peak: Peak, scope: str) -> NoSolutionError:
    return NoSolutionError(
        f"No positive semidefinite Q exists for player {i + 1}{scope}. Kalman's inequality needs a return "
        f"difference of at least 1 at all frequencies, but it is {peak}. {_REMEDY}"
    )


def _other_own_weight(
    condition: Condition, response: FrequencyResponse, values: Values, R_i: list[Array], tolerance: float
) -> list[Array]:
    """The row of R with an R_ii that meets Kalman's inequality: first its shape, and then its scale."""
    i = values.player
    # A large R_ii makes the cross weights negligible. Positive ones only ever hurt, so this step decides for them.
    alone = [R_ij if j == i else np.zeros_like(R_ij) for j, R_ij in enumerate(R_i)]
    peak = response.peak(alone, values, tolerance)
    if peak.excess > 0 and not any(negative_share(R_ij) > _ROUNDING for R_ij in R_i):
        if len(R_i[i]) == 1:
            raise _no_semidefinite_cost(i, peak, "")
        alone = _search_own_weight(condition, response, values, alone, tolerance)
    if not has_cross_weights(R_i, i):
        return alone
    for scale in _SCALES:
        row = [scale * alone[i] if j == i else R_ij for j, R_ij in enumerate(R_i)]
        if response.peak(row, values, tolerance).excess <= 0:
            return row
    return R_i


def _riccati_weights(condition: Condition, values: Values, R_i: list[Array], slack: float) -> Iterator[Array]:
    """Candidates for Q ⪰ 0, from a Riccati equation.

    Each X that gives the gain is moved within the null space of Bᵀ, where the gain does not notice it.
    """
    loop, F, N = condition.loop, condition.F, values.inputs.complement
    basis = np.hstack([N, values.inputs.range])
    _, effort = loop.in_continuous_time(input_cost(F, R_i))
    for X in values.boosted(R_i[values.player]):
        (Q,) = implied_state_weights(loop, F, [R_i], [X])
        A, Q = loop.in_continuous_time(Q)
        size = norm(Q) + norm(effort) or 1.0
        weight = sym(basis.T @ Q @ basis) / size + slack * np.eye(len(Q))
        try:
            with np.errstate(all="ignore"):
                Y = _feasible_point(N.T @ A @ basis, weight, deflate=not slack)
        except la.LinAlgError:
            continue
        if np.isfinite(Y).all():
            moved = X - size * sym(N @ Y @ N.T)
            yield implied_state_weights(loop, F, [R_i], [moved])[0]


def _feasible_point(dynamics: Array, weight: Array, deflate: bool) -> Array:
    """A Y with [[Q + AᵀY + YA, S + YB], [·, R]] ⪰ 0, where dynamics = [A, B] and weight = [[Q, S], [Sᵀ, R]].

    If R ≻ 0, the Schur complement is a Riccati inequality, and the equation's solution meets it. A null direction v
    of R forces Y B v = −S v. That fixes part of Y and leaves a smaller problem of the same form, in which the states
    that B v reaches act as inputs.
    """
    n = len(dynamics)
    A, B = dynamics[:, :n], dynamics[:, n:]
    Q, S, R = weight[:n, :n], weight[:n, n:], weight[n:, n:]
    if not n:
        return Q
    if not B.size:
        return Lyapunov(A).solve(Q)
    eigenvalues, vectors = np.linalg.eigh(R)
    null = eigenvalues <= (_ROUNDING * max(norm(weight), 1.0) if deflate else 0.0)
    if not null.any():
        return continuous_riccati(A, B, sym(Q), sym(R), S)[0]
    if not deflate:
        raise la.LinAlgError("the corner is not positive definite")
    # Fix the part of Y that the null directions force, and move its terms into the weight.
    forced = InputSpace(B @ vectors[:, null], scale=norm(dynamics) or 1.0)
    fixed = forced.least_norm(-(S @ vectors[:, null]).T)
    weight = weight + 2 * sym(np.vstack([fixed @ dynamics, np.zeros((len(R), len(weight)))]))
    # Order the coordinates as: remaining states, states that now act as inputs, remaining inputs.
    N = forced.complement
    basis = la.block_diag(np.hstack([N, forced.range]), vectors[:, ~null])
    rest = _feasible_point(N.T @ dynamics @ basis, sym(basis.T @ weight @ basis), deflate)
    return fixed + N @ rest @ N.T


def _search_own_weight(
    condition: Condition, response: FrequencyResponse, values: Values, R_i: list[Array], tolerance: float
) -> list[Array]:
    """Find an admissible R ≻ 0 that meets Kalman's inequality H(R) ⪰ S*RS, by cutting planes over frequencies."""
    cp = require("cvxpy", "sdp", "Searching R_ii for a semidefinite Q")
    i = values.player
    basis = values.admissible_weights()
    weights, margin = cp.Variable(len(basis)), cp.Variable()
    curvatures = [condition.curvature(i, E, values.B.T @ values.smallest(E)) for E in basis]

    def combine(matrices: Sequence[Array]) -> Any:
        size = len(matrices[0])
        return cp.reshape(np.reshape(matrices, (len(basis), -1)).T @ weights, (size, size), order="C")

    def inequality(omega: float) -> Any:
        S = response.sensitivity(omega)
        gaps = [(H - S.conj().T @ E @ S) / (norm(np.eye(len(S)) - S) ** 2 or 1.0) for E, H in zip(basis, curvatures)]
        real_forms = [sym(np.block([[G.real, -G.imag], [G.imag, G.real]])) for G in gaps]
        return combine(real_forms) >> margin * np.eye(2 * len(S))

    R = combine(basis)
    first = R_i[i]
    frequencies = [*response.grid[::_GRID_STRIDE], response.peak(R_i, values, 0.0).frequency]
    constraints = [R >> first, R << _MOST_CONDITION * first, margin <= 1e-2, *map(inequality, frequencies)]
    for _ in range(_MOST_CUTS):
        minimize(1e-9 * cp.trace(R) - margin, constraints)
        weight = sym(np.tensordot(weights.value, basis, 1))
        row = [weight / weight[0, 0] if j == i else R_ij for j, R_ij in enumerate(R_i)]
        peak = response.peak(row, values, _ROUNDING)
        if peak.excess <= 0:
            break
        if margin.value < _INFEASIBLE:
            # Inexact gains may hide admissible weights, so only a clear violation proves anything.
            is_clear = response.peak(row, values, tolerance).excess > 0
            searched_them_all = not values.free.size and len(basis) >= len(first)
            if not (is_clear and searched_them_all):
                break
            raise NoSolutionError(
                f"No positive semidefinite Q exists for player {i + 1}: every R_ii that makes R K C B symmetric, up to "
                f"a condition number of {_MOST_CONDITION:g}, breaks Kalman's inequality. The best found has a return "
                f"difference of {peak}, and at least 1 is needed. {_REMEDY}"
            )
        constraints.append(inequality(peak.frequency))
    return row
