"""The coupled Riccati equations at one choice of gains, and Newton's method on them."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._base.linalg import Array, norm, split_inputs, sym
from .certificate import gain_scale, improved_gain
from .model import Game, loop_under, running_weights


class Profile:
    """The players' stacked state feedback, and how each would improve on its part."""

    def __init__(self, game: Game, gains: Array) -> None:
        self.game, self.gains = game, gains
        self.F = split_inputs(gains, game.plant.input_sizes, axis=0)
        self.loop = loop_under(game.plant, self.F)

    @cached_property
    def X(self) -> list[Array]:
        return [self.loop.solve(W) for W in running_weights(self.F, self.game.Q, self.game.R, self.game.S)]

    @cached_property
    def improvement(self) -> Array:
        B, R = self.game.plant.B, self.game.R
        S = self.game.S or [np.zeros_like(B_i) for B_i in B]
        return np.vstack([improved_gain(B[i], R[i][i], X, S[i]) for i, X in enumerate(self.X)]) - self.gains

    @property
    def residual(self) -> float:
        return norm(self.improvement) / gain_scale(self.gains, np.hstack(self.game.plant.B), self.loop.worst_pole)

    @cached_property
    def _levers(self) -> list[Array]:
        """Player i's Lyapunov equation changes by dFᵀ levers[i] + transpose."""
        game, levers = self.game, []
        for i, X in enumerate(self.X):
            rows = [game.R[i][j] @ F_j - game.plant.B[j].T @ X for j, F_j in enumerate(self.F)]
            if game.S is not None:
                rows[i] = rows[i] - game.S[i].T
            levers.append(np.vstack(rows))
        return levers

    def decrease(self, change: Array) -> Array:
        """How much a small change of the flattened gains lowers `improvement`, at one Lyapunov solve per player."""
        B, R = self.game.plant.B, self.game.R
        moved = [self.loop.solve(2 * sym(change.reshape(self.gains.shape).T @ lever)) for lever in self._levers]
        return change - np.vstack([improved_gain(B[i], R[i][i], X) for i, X in enumerate(moved)]).ravel()

    def newton_direction(self) -> Array:
        accuracy = float(np.clip(self.residual, 1e-6, 1e-3))
        return krylov_solve(self.decrease, self.improvement.ravel(), accuracy).reshape(self.gains.shape)

    def moves(self, direction: Array, length: float, tries: int) -> Iterator["Profile"]:
        """The stable points along a direction, halving the length each time."""
        for k in range(tries if np.abs(direction).max() < 1e100 else 0):
            point = Profile(self.game, self.gains + length / 2**k * direction)
            if point.loop.is_stable:
                yield point


def newton(point: Profile, residuals: list[float]) -> Profile:
    """The best point that damped Newton steps reach. ``residuals`` is extended, and ends with that point's."""
    if residuals[-1:] != [point.residual]:
        residuals.append(point.residual)
    for _ in range(30):
        if point.residual < 1e-13:
            break
        # Close to the answer a step that fails has met rounding, and shorter ones would not help.
        trials = point.moves(point.newton_direction(), 1.0, tries=1 if point.residual < 1e-9 else 8)
        better = next((trial for trial in trials if norm(trial.improvement) < 0.99 * norm(point.improvement)), None)
        if better is None:
            break
        point = better
        residuals.append(point.residual)
    return point


def krylov_solve(product: Callable[[Array], Array], right_side: Array, accuracy: float) -> Array:
    operator = LinearOperator((len(right_side),) * 2, product, dtype=float)
    return np.asarray(gmres(operator, right_side, rtol=accuracy, restart=200, maxiter=1)[0])
