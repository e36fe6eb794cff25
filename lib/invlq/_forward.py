"""The forward problem: from costs to an equilibrium."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import LinearOperator, gmres

from . import _checks as check
from ._certificate import TOLERANCE, Certificate, certify, gain_scale, improved_gain, verify
from ._display import Displayed, Row, named
from ._errors import ConvergenceError, NoSolutionError
from ._linalg import Array, column_norms, norm, right_inverse, sym
from ._model import Game, Plant, format_pole, loop_under, running_weights, stable_loop
from ._recording import split_inputs


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Displayed):
    """A feedback Nash equilibrium.

    Attributes
    ----------
    F, X : the state feedback u_i = −F_i x, and the value matrices.
    playable : per player, whether F_i = K_i C_i for some K_i.
    K : the output gains F_i C_i⁺. They are the equilibrium only if all are playable.
    certificate : `verify` applied to K.
    residuals : the relative gain error at each iterate.
    notes : restarts, and who cannot play.
    """

    K: list[Array]
    F: list[Array]
    X: list[Array]
    playable: list[bool]
    certificate: Certificate
    residuals: list[float]
    notes: list[str]

    def _summary(self) -> list[str]:
        return [*self.notes, *self.certificate._summary()]

    def _rows(self) -> list[Row]:
        return [named("K", self.K) if all(self.playable) else named("F", self.F), named("X", self.X)]


def nash_equilibrium(
    game: Game, start: Any = None, *, max_iterations: int = 300, tolerance: float = TOLERANCE
) -> Equilibrium:
    """Solve the coupled Riccati equations of a game.

    Finds a stabilizing F_i = R_ii⁻¹(B_iᵀX_i + S_iᵀ), with X_i as in `verify`, by damped policy iteration and then
    Newton steps. A game can have several equilibria; this returns one.

    Parameters
    ----------
    game : Game
    start : list of stabilizing (m_i, p_i) gains. Newton's method is tried first from there, so a start near an
        equilibrium finds that one. None tries several starts of its own.
    max_iterations : most policy iterations from each start.
    tolerance : largest relative gain error that passes.

    Raises
    ------
    InputError
        If the start does not fit the plant or does not stabilize it.
    NoSolutionError
        If no feedback can stabilize the plant.
    ConvergenceError
        If none is found, which does not show that there is none. Its history holds the residuals.

    Warns
    -----
    UserWarning
        If the equilibrium needs more of the state than some player's output shows.

    Examples
    --------
    >>> game = Game(Plant(0, B=[1, 1]), Q=[3, 3], R=[1, 1])
    >>> [round(K_i.item(), 6) for K_i in nash_equilibrium(game).K]
    [1.0, 1.0]
    """
    check.instance(game, Game, "game")
    tolerance, max_iterations = check.positive(tolerance, "tolerance"), check.count(max_iterations, "max_iterations")
    starts = _own_starts(game) if start is None else [np.vstack(stable_loop(game.plant, start, "start")[1])]
    residuals: list[float] = []
    for attempt, gains in enumerate(starts):
        point = _Profile(game, gains)
        if not point.loop.is_stable:
            continue
        for candidate in _candidates(point, max_iterations, residuals, newton_first=start is not None):
            F = candidate.F
            if certify(game.plant, candidate.loop, F, game.Q, game.R, game.S, tolerance=tolerance).is_nash:
                notes = [f"Found from start {attempt + 1}; the earlier ones did not converge."] if attempt else []
                return _equilibrium(candidate, tolerance, residuals, notes)
    raise ConvergenceError(
        f"No equilibrium was found; the smallest gain error reached was {min(residuals, default=np.inf):.1e}. "
        "One may still exist: try another start.",
        residuals,
    )


class _Profile:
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

    def newton_direction(self) -> Array:
        """Solve the linearized equations by GMRES, at one Lyapunov solve per player and product."""
        game, shape = self.game, self.gains.shape
        B = game.plant.B
        levers = []  # player i's Lyapunov equation changes by dFᵀ levers[i] + transpose
        for i, X in enumerate(self.X):
            rows = [game.R[i][j] @ F_j - B[j].T @ X for j, F_j in enumerate(self.F)]
            if game.S is not None:
                rows[i] = rows[i] - game.S[i].T
            levers.append(np.vstack(rows))

        def jacobian(change: Array) -> Array:
            moved = [self.loop.solve(2 * sym(change.reshape(shape).T @ lever)) for lever in levers]
            return change - np.vstack([improved_gain(B[i], game.R[i][i], X) for i, X in enumerate(moved)]).ravel()

        operator = LinearOperator((self.gains.size,) * 2, jacobian, dtype=float)
        accuracy = float(np.clip(self.residual, 1e-6, 1e-3))
        return gmres(operator, self.improvement.ravel(), rtol=accuracy, restart=200, maxiter=1)[0].reshape(shape)

    def moves(self, direction: Array, length: float, tries: int) -> Iterator["_Profile"]:
        """The stable points along a direction, halving the length each time."""
        for k in range(tries if np.abs(direction).max() < 1e100 else 0):
            point = _Profile(self.game, self.gains + length / 2**k * direction)
            if point.loop.is_stable:
                yield point


def _candidates(point: _Profile, most: int, residuals: list[float], newton_first: bool) -> Iterator[_Profile]:
    """Run policy iteration, and offer the outcome of Newton's method when it is near, slow or stuck."""
    first, damping, near = point, 1.0, 1e-2
    if newton_first:
        yield _newton(point, residuals)
    for iteration in range(1, most + 1):
        residuals.append(point.residual)
        if point.residual < near or iteration % 50 == 0:
            yield _newton(point, residuals)
            near, damping = min(near, point.residual) / 100, damping / 2
        following = next(point.moves(point.improvement, damping, tries=20), None)
        if following is None:
            break
        point = following
    yield _newton(point, residuals)
    if not newton_first:
        yield _newton(first, residuals)


def _newton(point: _Profile, residuals: list[float]) -> _Profile:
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


def _own_starts(game: Game) -> Iterator[Array]:
    """A regulator for all inputs together, no feedback at all, and then regulators with varied weights."""
    plant, rng = game.plant, np.random.default_rng(0)
    B, n = np.hstack(plant.B), plant.n_states
    total = sum(np.abs(values) * vectors @ vectors.T for values, vectors in map(np.linalg.eigh, game.Q))
    Q = sym(total + 1e-6 * (norm(np.asarray(total)) or 1e6) * np.eye(n))
    for attempt in range(8):
        shares = 10 ** rng.uniform(-2, 2, plant.n_players) if attempt else np.ones(plant.n_players)
        R = la.block_diag(*(share * game.R[i][i] for i, share in enumerate(shares)))
        with suppress(la.LinAlgError, ValueError):
            yield improved_gain(B, R, la.solve_continuous_are(plant.A, B, Q + (attempt % 2) * np.eye(n), R))
        if not attempt:
            _check_stabilizable(plant)
            yield np.zeros_like(B.T)


def _check_stabilizable(plant: Plant) -> None:
    A, (scale, _) = la.matrix_balance(plant.A, permute=False, separate=True)
    B, size = np.hstack(plant.B) / scale[:, None], norm(A) or 1.0
    for pole in np.linalg.eigvals(A):
        if pole.real >= 0:
            pencil = np.hstack([(A - pole * np.eye(len(A))) / size, B / column_norms(B)])
            if np.linalg.matrix_rank(pencil) < len(A):
                raise NoSolutionError(f"No equilibrium is stable: no input reaches the pole at {format_pole(pole)}.")


def _equilibrium(point: _Profile, tolerance: float, residuals: list[float], notes: list[str]) -> Equilibrium:
    plant = point.game.plant
    K = [F_i @ right_inverse(C_i) for F_i, C_i in zip(point.F, plant.C)]
    playable = [
        norm(K_i @ C_i - F_i) <= tolerance * gain_scale(F_i, B_i, point.loop.worst_pole)
        for K_i, B_i, C_i, F_i in zip(K, plant.B, plant.C, point.F)
    ]
    if not all(playable):
        names = ", ".join(str(i + 1) for i, can_play in enumerate(playable) if not can_play)
        notes.append(
            f"This equilibrium cannot be played with the output of player(s) {names}. "
            ".F holds it as state feedback; .K is only the nearest output feedback."
        )
        warnings.warn(notes[-1], UserWarning, stacklevel=3)
    return Equilibrium(K, point.F, point.X, playable, verify(point.game, K, tolerance=tolerance), residuals, notes)
