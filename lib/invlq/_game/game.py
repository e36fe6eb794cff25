"""The game that the players' costs make of a plant."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, cost_rows
from .._base.errors import InputError
from .._base.linalg import Array, sym
from .._base.lyapunov import Loop
from .condition import condition_at
from .plant import Plant, state_feedback
from .units import Units


@dataclass(init=False, repr=False, eq=False)
class Game(Displayed):
    """A plant with costs J_i = ∫ xᵀQ_i x + Σ_j u_jᵀR_ij u_j + 2 xᵀS_i u_i dt.

    On a discrete-time plant the integral is a sum over steps.

    Parameters
    ----------
    plant : Plant
    Q : list of symmetric (n, n) matrices, which may be indefinite.
    R : table of symmetric (m_j, m_j) matrices with R[i][i] positive definite, or a flat list of own weights.
        A number stands for that multiple of the identity, in Q too.
    S : optional list of (n, m_i) cross terms. An entry None is zero.
    discount : the factor ρ on cost per step, or per unit of time in continuous time. 1 is none.
        For a rate of 5%, pass exp(−0.05).
    covariance : None asks for the paper's equilibrium, which is optimal from every initial state. An (n, n) matrix Σ
        asks for output gains that are optimal on average: over initial states with covariance Σ, or equally under
        white disturbances of that intensity. It may be singular.

    Raises
    ------
    InputError
        For a wrong shape or count, an asymmetric weight, an R[i][i] that is not positive definite, a discount
        outside (0, 1], or a covariance that is not positive semidefinite.
    """

    plant: Plant
    Q: list[Array]
    R: check.Table
    S: list[Array] | None
    discount: float = 1.0
    covariance: Array | None = None

    def __init__(
        self, plant: Plant, Q: Any, R: Any, S: Any = None, *, discount: float = 1.0, covariance: Any = None
    ) -> None:
        check.instance(plant, Plant, "plant")
        n, players, inputs = plant.n_states, plant.n_players, plant.input_sizes
        self.plant = plant
        self.discount = check.discount(discount)
        self.covariance = check.covariance(covariance, "covariance", n)
        entries = check.per_player(Q, "Q", players, bare_matrix=False)
        self.Q = [check.symmetric(Q_i, check.label("Q", i), n) for i, Q_i in enumerate(entries)]
        self.R = check.input_weights(R, inputs)
        for i, row in enumerate(self.R):
            if row[i] is None:
                raise InputError(f"R[{i}][{i}] (player {i + 1}) is missing; a game needs each player's own weight.")
        self.S = check.cross_terms(S, n, inputs)

    def cost(self, K: Any, x0: Any = None) -> Array:
        """Each player's cost under the gains K; inf if K does not stabilize.

        From the state x0 it is x0ᵀ X_i x0. Without one it is the average tr(X_i Σ) over the game's covariance.
        """
        if x0 is not None:
            state = check.matrix(x0, "x0", self.plant.n_states, 1)
            spread = state @ state.T
        elif self.covariance is not None:
            spread = self.covariance
        else:
            raise InputError("cost needs an initial state x0, or a game with a covariance to average over.")
        condition = condition_at(self.plant, state_feedback(self.plant, K), self.discount)
        if not condition.loop.is_stable:
            return np.full(self.plant.n_players, np.inf)
        weights = [running_weight(condition.F, Q_i, self.R[i], i, self.S) for i, Q_i in enumerate(self.Q)]
        return np.array([np.vdot(condition.loop.solve(W), spread) for W in weights])

    def _summary(self) -> list[str]:
        line = f"Game with {self.plant.n_states} state(s) and {self.plant.n_players} player(s)"
        line += "" if self.plant.dt is None else ", in discrete time"
        line += "" if self.covariance is None else ", on average over initial states"
        return [line, *discounting(self.discount, self.plant)]

    def _rows(self) -> list[Row]:
        return cost_rows(self.Q, self.R, self.S)


def discounting(discount: float, plant: Plant | None) -> list[str]:
    """The discount in words, if there is one. People who mean a rate of 5% pass 0.05, so the rate is shown too."""
    if discount == 1 or plant is None:
        return []
    if plant.dt is not None:
        return [f"Costs have the discount {discount:.10g} per step."]
    return [f"Costs have the discount {discount:.10g} per unit of time, which is a rate of {-math.log(discount):.3g}."]


def input_cost(F: Sequence[Array], R_i: Sequence[Array]) -> Array:
    """Σ_j F_jᵀ R_ij F_j."""
    paid = [j for j, R_ij in enumerate(R_i) if R_ij.any()] or [0]
    return sym(np.vstack([F[j] for j in paid]).T @ np.vstack([R_i[j] @ F[j] for j in paid]))


def has_cross_weights(R_i: Sequence[Array], i: int) -> bool:
    return any(R_ij.any() for j, R_ij in enumerate(R_i) if j != i)


def running_weight(F: Sequence[Array], Q_i: Array, R_i: Sequence[Array], i: int, S: Sequence[Array] | None) -> Array:
    """The W for which player i pays xᵀWx per unit time, or per step, under u_j = −F_j x."""
    W = Q_i + input_cost(F, R_i)
    return W if S is None else W - 2 * sym(S[i] @ F[i])


def implied_state_weights(
    loop: Loop, F: Sequence[Array], R: check.Table, X: Sequence[Array], S: Sequence[Array] | None = None
) -> list[Array]:
    """The Q_i that make X_i player i's value matrix: −loop.apply(X_i), less the rest of the running weight."""
    Q = []
    for i, X_i in enumerate(X):
        rest = running_weight(F, np.zeros_like(X_i), R[i], i, S)  # Σ_j F_jᵀR_ij F_j − S_i F_i − F_iᵀS_iᵀ
        Q.append(-loop.apply(X_i) - rest)
    return Q


def in_units(game: Game, units: Units) -> Game:
    """The same game, with its states and inputs measured in other units."""
    moved = copy(game)
    d = units.state
    moved.plant = units.plant(game.plant)
    moved.covariance = units.covariance(game.covariance)
    moved.Q = [units.state_weight(Q_i) for Q_i in game.Q]
    moved.R = [units.input_weights(row) for row in game.R]
    moved.S = None if game.S is None else [S_i * np.outer(d, e) for S_i, e in zip(game.S, units.inputs)]
    return moved
