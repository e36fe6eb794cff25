"""Gains from which the search for an equilibrium can begin."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg as la

from .._base.errors import NoSolutionError
from .._base.linalg import Array, column_norms, nearest_semidefinite, norm
from .._base.lyapunov import NEAR_THE_BOUNDARY
from .condition import Condition, DiscreteCondition, format_pole
from .profile import Profile

_LEAST_WEIGHT = 1e-6  # on every state, relative to the shared weight
_RANDOM_STARTS = 7  # they solve about 4% of small games with indefinite costs, and few need more than five
_DECADES = 2  # by which a random start's input weights may differ from the game's, either way
_LONGEST_HORIZON = 2000  # steps
_SETTLED, _DIVERGED = 1e-12, 1e100  # a change at the level of rounding, and a size whose square is still a float
_MOST_STAGES, _SWEEPS_PER_STAGE = 60, 4  # a plant that no output gain stabilizes uses them all
_STAGE_SHARE = 0.7  # of the stability margin, which each stage gives up


def starts(idle: Profile) -> Iterator[Profile | None]:
    """The starts for a game, cheapest first, with None for one that fails. ``idle`` is the game without feedback."""
    if idle.condition.covariance is None:
        yield _long_horizon(idle)
    yield team(idle)
    _check_stabilizable(idle)
    for Q_i, R_i in zip(idle.costs.Q, idle.costs.R):
        if all(R_ij.any() for R_ij in R_i):  # one player's cost made everyone's, which solves a zero-sum game
            yield _regulator(idle, Q_i, R_i)
    rng = np.random.default_rng(0)
    Q = shared_weight(idle)
    for attempt in range(1, _RANDOM_STARTS + 1):
        shares = 10 ** rng.uniform(-_DECADES, _DECADES, len(idle.F))
        R = [share * idle.costs.R[i][i] for i, share in enumerate(shares)]
        on_every_state = norm(Q) / len(Q) * np.eye(len(Q))
        yield _regulator(idle, Q + on_every_state if attempt % 2 else Q, R)


def shared_weight(idle: Profile) -> Array:
    """Σ |Q_i|, made positive definite."""
    total = np.sum([2 * nearest_semidefinite(Q_i) - Q_i for Q_i in idle.costs.Q], axis=0)
    return total + (_LEAST_WEIGHT * norm(total) or 1.0) * np.eye(len(total))


def team(idle: Profile) -> Profile | None:
    """The regulator for the shared weight and each player's own R_ii."""
    return _regulator(idle, shared_weight(idle), [row[i] for i, row in enumerate(idle.costs.R)])


def _regulator(idle: Profile, Q: Array, R: Sequence[Array]) -> Profile | None:
    """The gains at which xᵀQx + Σ u_jᵀR_j u_j is stationary."""
    B = np.hstack(idle.B)
    try:
        _, F = idle.condition.riccati(B, Q, la.block_diag(*R), np.zeros_like(B))
        return idle.moved(F)
    except la.LinAlgError:
        return None


def _long_horizon(idle: Profile) -> Profile | None:
    """In discrete time, the first move of a game that ends far ahead, by backward induction. Otherwise None.

    Given the values X_i of the next step, all gains solve the linear equations R_ii F_i − S_iᵀ = ρ B_iᵀX_i (A − BF).
    A step takes a few matrix products and no Lyapunov equation, so this is the cheapest start. Of several
    equilibria it also leads to the one that long finite games approach.
    """
    condition, (Q, R, S) = idle.condition, idle.costs
    if not isinstance(condition, DiscreteCondition):
        return None
    A = condition.loop.A
    B = condition.input_factor * np.hstack(idle.B)
    owner = np.repeat(np.arange(len(Q)), condition.plant.input_sizes)
    inputs = np.arange(len(owner))
    # Stacks over the players, of each one's weights on the state, on all inputs, and between the two.
    state_weights = np.array(Q)
    input_weights = np.array([la.block_diag(*R_i) for R_i in R])
    cross = np.zeros_like(B.T) if S is None else np.hstack(S).T
    cross_weights = None if S is None else np.array([cross * (owner == i)[:, None] for i in range(len(Q))])
    own_weights = input_weights[owner, inputs]
    X = state_weights
    F = np.zeros_like(B.T)
    with suppress(la.LinAlgError):
        for _ in range(_LONGEST_HORIZON):
            BX = (B.T @ X)[owner, inputs]  # each input's row of its own player's BᵀX_i
            previous = F
            F = np.linalg.solve(own_weights + BX @ B, BX @ A + cross)
            size = norm(F)
            if norm(F - previous) < _SETTLED * size:
                break
            A_cl = A - B @ F
            X = state_weights + F.T @ (input_weights @ F) + A_cl.T @ X @ A_cl
            if cross_weights is not None:
                X -= F.T @ cross_weights + cross_weights.mT @ F
            if not max(size, np.abs(X).max()) < _DIVERGED:
                return None
        return idle.moved(F)
    return None


def playable_start(regulator: Profile) -> Profile | None:
    """Stabilizing output feedback near a stabilizing state feedback, if any is found.

    Keep the part that each player's output predicts. If that is unstable, it is still stable under a heavy discount.
    Let the players lower their costs, which moves the poles away from the boundary, give up part of that margin, and
    repeat until the discount is the game's own.
    """
    point = regulator.at([regulator.condition.playable_part(i, F_i) for i, F_i in enumerate(regulator.F)])
    if point.condition.loop.is_stable:
        return point
    goal, loop = point.condition.decay, point.condition.loop
    decay = goal + max(-2 * loop.margin, float(np.abs(loop.rates).mean()) / 10) or 1.0
    for _ in range(_MOST_STAGES):
        point = point.at(point.F, decay)
        if not point.condition.loop.is_stable:
            return None
        if decay == goal:
            return point
        for _ in range(_SWEEPS_PER_STAGE):
            for i in range(len(point.F)):
                point = point.descended(i)
        decay = max(goal, decay - _STAGE_SHARE * point.condition.loop.margin)
    return None


def _check_stabilizable(idle: Profile) -> None:
    """Raise `NoSolutionError` if no input reaches some mode that does not decay."""
    condition, loop = idle.condition, idle.condition.loop
    unstable = np.flatnonzero(loop.rates.real >= 0)
    out_of_reach = [k for k in unstable if _misses(np.hstack(idle.B), loop.A, loop.poles[k])]
    if out_of_reach:
        worst = max(out_of_reach, key=lambda k: loop.rates[k].real)
        remedy = " A discount just below 1 makes that mode decay." if loop.on_the_boundary[worst] else ""
        place = format_pole(condition.undiscounted(loop.poles[worst]))
        raise NoSolutionError(f"No equilibrium is stable: no input reaches the pole at {place}.{remedy}")


def ignores_a_marginal_mode(idle: Condition, Q: Sequence[Array]) -> bool:
    """Whether a mode on the stability boundary shows in no player's Q, or in no player's output."""
    loop = idle.loop
    weighted, seen = np.vstack(Q), np.vstack(idle.plant.C)
    for pole in loop.poles[loop.on_the_boundary]:
        if any(_misses(signals.T, loop.A.T, pole, NEAR_THE_BOUNDARY) for signals in (weighted, seen)):
            return True
    return False


def _misses(B: Array, A: Array, pole: complex, rounding: float | None = None) -> bool:
    """Whether B does not reach the mode at λ. By the Popov–Belevitch–Hautus test, [A − λI, B] then loses rank."""
    shifted = (A - pole * np.eye(len(A))) / (np.abs(A).max() or 1.0)
    pencil = np.hstack([shifted, B / column_norms(B)])
    return bool(np.linalg.matrix_rank(pencil, rounding) < len(A))
