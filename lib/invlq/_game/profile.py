"""A game at one choice of gains: how each player would improve, and Newton's method on all of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._base import checks as check
from .._base.linalg import Array, norm, split_into, sym
from .condition import Condition
from .gain_error import gross_cost, idle_cost, input_change, rounding_saving, worst_share
from .game import running_weight

_MOST_NEWTON_STEPS = 30  # near an answer a handful do, so beyond these another start is the better bet
_CONVERGED = 1e-11  # relative step
_ROUNDING = 1e-12  # relative step that computing X alone can cause
_NEWTON_HALVINGS, HALVINGS = 8, 20  # a Newton step that needs more has failed; a descent always has some length
_KRYLOV_ACCURACY = (1e-6, 1e-2)  # between these, it follows the residual
_KRYLOV_VECTORS = 200  # bounds the memory of GMRES
_DIVERGED = 1e100  # its square is still a float
_ARMIJO = 0.1  # share of the predicted saving that a step must bring


class Costs(NamedTuple):
    Q: Sequence[Array]
    R: check.Table
    S: Sequence[Array] | None = None

    @classmethod
    def shared(cls, Q: Array, R_i: list[Array], S_i: Array | None = None) -> "Costs":
        """One cost for all players. It also serves to ask about one player alone, who may have a cross term."""
        return cls([Q] * len(R_i), [R_i] * len(R_i), None if S_i is None else [S_i] * len(R_i))

    @classmethod
    def entrywise(cls, function: Callable[..., Array], *costs: "Costs") -> "Costs":
        """New costs, in which each Q_i and R_ij is the function of that same matrix in each of the given costs."""
        players = range(len(costs[0].Q))
        Q = [function(*(each.Q[i] for each in costs)) for i in players]
        R = []
        for i in players:
            R.append([function(*(each.R[i][j] for each in costs)) for j in players])
        return cls(Q, R)


class Profile:
    """Costs at the feedback of a `Condition`. Changes of the feedback are stacked over the players.

    A search passes ``count``, which is called for each Schur form and each Lyapunov equation.
    """

    def __init__(self, costs: Costs, condition: Condition, count: Callable[[], None] = lambda: None) -> None:
        self.costs, self.condition, self.count = costs, condition, count
        self.F, self.B = condition.F, condition.plant.B
        self._values: dict[int, Array] = {}

    def value(self, i: int) -> Array:
        """Player i's value matrix X_i."""
        if i not in self._values:
            self.count()
            self._values[i] = self.condition.loop.solve(self._running_weight(i))
        return self._values[i]

    def refine(self, i: int) -> None:
        """Refine X_i by one step, since the Schur form spreads the rounding of its largest entry over all."""
        loop = self.condition.loop
        X = self.value(i)
        self._values[i] = X + loop.solve(loop.apply(X) + self._running_weight(i))

    def _running_weight(self, i: int) -> Array:
        Q, R, S = self.costs
        return running_weight(self.F, Q[i], R[i], i, S)

    def terms(self, i: int) -> tuple[int, Array, Array, Array | None]:
        """The arguments that the condition takes for player i: i, R_ii, B_iᵀX_i and S_i."""
        _, R, S = self.costs
        return i, R[i][i], self.B[i].T @ self.value(i), None if S is None else S[i]

    def miss(self, i: int) -> Array:
        """F_i minus the feedback that one step of policy improvement would give."""
        return self.condition.miss(*self.terms(i))

    def stiffness(self, i: int) -> Array:
        """H, which turns player i's slope into a change of its gain."""
        _, R_ii, BX, _ = self.terms(i)
        return self.condition.stiffness(i, R_ii, BX)

    @cached_property
    def improvement(self) -> Array:
        """The step of policy iteration."""
        return -np.vstack([self.miss(i) for i in range(len(self.F))])

    @cached_property
    def residual(self) -> float:
        """The largest relative step that policy iteration would make."""
        steps = self._by_player(self.improvement)
        return max(self.condition.step_size(i, step) for i, step in enumerate(steps))

    def gain_error(self, i: int, tolerance: float, change: Array | None = None) -> float:
        """The size of the step of policy iteration, or of another ``change``, beside the player's cost or its input.

        A change M of the feedback is worth as much as the running weight MᵀHM, with the curvature H.
        """
        condition = self.condition
        M = self.miss(i) if change is None else change
        step = condition.step_size(i, M)
        if step < _ROUNDING:  # worth nothing, so spare the equations
            return step
        if not step < _DIVERGED:  # an overflow gives a NaN, which would be lost in the comparisons below
            return np.inf

        Q_i = self.costs.Q[i]
        R_i = self.costs.R[i]
        F_i = self.F[i]
        H = self.stiffness(i)
        L = condition.spread
        scale = condition.units.state
        saving = float(np.vdot(H @ M, M @ L))  # tr(MᵀHM L)
        effort = float(np.vdot(H @ F_i, F_i @ L))  # tr(F_iᵀH F_i L)
        idle = idle_cost(self.B[i] / scale[:, None], R_i[i], condition.loop.margin)
        Y = gross_cost(condition.loop, self.F, Q_i, R_i, i)

        # First: what share of its cost would the player save?
        if condition.covariance is None:
            D = condition.loop.solve(sym(M.T @ H @ M))
            savings = D.diagonal() * scale**2  # from each state alone
            costs = Y.diagonal() * scale**2
            share_saved = worst_share(savings, costs, idle, Q_i.diagonal() == 0, tolerance)
        else:
            # There is one cost. Only a reward could cancel the player's own effort in it, and that is undone.
            paid = np.vdot(R_i[i] @ F_i, F_i @ L)
            cost = abs(self.average_cost(i) - paid) + paid
            idle *= np.max(condition.covariance.diagonal() / scale**2)
            share_saved = worst_share(np.array([saving]), np.array([cost]), idle, False, tolerance)

        # Second: by what share would its input change?
        beyond_rounding = saving - rounding_saving(self.B[i], H, Y, L)
        return max(share_saved, input_change(beyond_rounding, effort, idle))

    def slopes(self) -> list[Array]:
        """The equations that an equilibrium solves. They are linear in the costs."""
        return [self.condition.playable_part(i, self.condition.slope(*self.terms(i))) for i in range(len(self.F))]

    @cached_property
    def _levers(self) -> list[tuple[Array, list[Array]]]:
        """Per player, B_iᵀX_i and the blocks by which its value equation changes: Σ_j dF_jᵀ lever_j + transpose."""
        levers = []
        for i, R_i in enumerate(self.costs.R):
            X_i = self.value(i)
            rows = []
            for j, (F_j, B_j) in enumerate(zip(self.F, self.B)):
                if j == i:
                    rows.append(self.condition.slope(*self.terms(i)))
                else:
                    rows.append(R_i[j] @ F_j - self.condition.times_N(B_j.T @ X_i))  # R_ij F_j − B_jᵀX_i N
            levers.append((self.B[i].T @ X_i, rows))
        return levers

    def slope_changes(self, change: Array) -> list[Array]:
        """The derivative of `slopes` along a change of the feedback, at one Lyapunov solve per player.

        dG = R dF_i − BᵀdX N − BᵀX dN. On average, the spread of the state moves too.
        """
        condition = self.condition
        loop_change = -np.hstack(self.B) @ change
        spread_change = None if condition.covariance is None else condition.spread_change(loop_change)
        results = []
        for i, own in enumerate(self._by_player(change)):
            self.count()
            BX, levers = self._levers[i]
            dX = condition.loop.solve(2 * sym(change.T @ np.vstack(levers)))
            dG = self.costs.R[i][i] @ own - condition.times_N(self.B[i].T @ dX) - condition.N_change(BX, loop_change)
            results.append(condition.playable_part(i, dG))
            if spread_change is not None:
                results[i] = results[i] + condition.playable_part(i, levers[i], spread_change)
        return results

    def newton_direction(self) -> Array:
        """Newton's step on `slopes`. GMRES finds it, with each player's equations divided by its curvature."""
        inverses = [np.linalg.inv(self.stiffness(i)) for i in range(len(self.F))]
        shape = self.improvement.shape

        def product(change: Array) -> Array:
            slope_changes = self.slope_changes(change.reshape(shape))
            return np.vstack([inverse @ dG for inverse, dG in zip(inverses, slope_changes)]).ravel()

        accuracy = float(np.clip(self.residual, *_KRYLOV_ACCURACY))
        return krylov_solve(product, self.improvement.ravel(), accuracy).reshape(shape)

    def moved(self, change: Array) -> "Profile":
        """The same costs, after this change of the feedback."""
        return self.at(self._by_player(np.vstack(self.F) + change))

    def _by_player(self, stacked: Array) -> list[Array]:
        return split_into(stacked, self.condition.plant.input_sizes, axis=0)

    def at(self, F: Sequence[Array], decay: float | None = None) -> "Profile":
        """The same costs at the feedback F, and at another decay if one is given."""
        self.count()
        return Profile(self.costs, self.condition.at(F, decay), self.count)

    def moves(self, direction: Array, tries: int) -> Iterator[tuple[float, "Profile"]]:
        """The stable points along a direction, and the share of it that each is at: 1, ½, ¼, ..."""
        if not np.abs(direction).max() < _DIVERGED:
            return
        for k in range(tries):
            point = self.moved(direction / 2**k)
            if point.condition.loop.is_stable:
                yield 1 / 2**k, point

    def average_cost(self, i: int) -> float:
        """tr(X_i Σ), player i's cost over initial states with the condition's covariance, or else I."""
        covariance = self.condition.covariance
        return float(np.trace(self.value(i)) if covariance is None else np.vdot(self.value(i), covariance))

    def own_change(self, i: int, change: Array) -> Array:
        """A change of player i's feedback alone, stacked."""
        return np.vstack([change if j == i else np.zeros_like(F_j) for j, F_j in enumerate(self.F)])

    def descended(self, i: int) -> "Profile":
        """One step of Anderson and Moore's descent on player i's average cost, with Armijo's line search."""
        miss = self.miss(i)
        saving = 2 * np.vdot(self.condition.slope(*self.terms(i)), miss @ self.condition.spread)
        for share, point in self.moves(self.own_change(i, -miss), HALVINGS):
            if point.average_cost(i) <= self.average_cost(i) - _ARMIJO * share * saving:
                return point
        return self


def newton(point: Profile, residuals: list[float]) -> Profile:
    """The best point that damped Newton–Krylov steps reach. ``residuals`` is extended, and ends with that point's."""
    if residuals[-1:] != [point.residual]:
        residuals.append(point.residual)
    for _ in range(_MOST_NEWTON_STEPS):
        if point.residual < _CONVERGED:
            break
        for _, trial in point.moves(point.newton_direction(), _NEWTON_HALVINGS):
            if norm(trial.improvement) < norm(point.improvement):
                break
        else:
            break
        point = trial
        residuals.append(point.residual)
    return point


def krylov_solve(product: Callable[[Array], Array], right_side: Array, accuracy: float) -> Array:
    """The x with product(x) = right_side, to this relative accuracy, by one cycle of GMRES."""
    operator = LinearOperator((len(right_side),) * 2, product, dtype=float)
    return np.asarray(gmres(operator, right_side, rtol=accuracy, restart=_KRYLOV_VECTORS, maxiter=1)[0])
