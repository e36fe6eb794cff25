"""The forward problem: from costs to an equilibrium."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import Displayed, Row, named
from .._base.errors import ConvergenceError, NoSolutionError
from .._base.linalg import Array, column_norms, norm, right_inverse, sym
from .certificate import TOLERANCE, Certificate, certify, gain_scale, improved_gain, verify
from .continuation import continue_from_team
from .model import Game, Plant, format_pole, stable_loop
from .profile import Profile, newton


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
        equilibrium finds that one. None tries several starts of its own, and then follows the equilibrium
        of a shared cost as that cost changes into the players' own.
    max_iterations : most policy iterations from each start, and most steps of that continuation.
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
    residuals: list[float] = []
    if start is None:
        candidates = _own_search(game, max_iterations, residuals)
    else:
        given = Profile(game, np.vstack(stable_loop(game.plant, start, "start")[1]))
        candidates = ((point, []) for point in _iterate(given, max_iterations, residuals, newton_first=True))
    for point, notes in candidates:
        if certify(game.plant, point.loop, point.F, game.Q, game.R, game.S, tolerance=tolerance).is_nash:
            return _equilibrium(point, tolerance, residuals, notes)
    raise ConvergenceError(
        f"No equilibrium was found; the smallest gain error reached was {min(residuals, default=np.inf):.1e}. "
        "One may still exist: try another start.",
        residuals,
    )


def _own_search(game: Game, most: int, residuals: list[float]) -> Iterator[tuple[Profile, list[str]]]:
    """Candidates for an equilibrium, the cheapest first, each with a note on how it was found."""
    Q = _shared_weight(game)
    for attempt, gains in enumerate(_own_starts(game, Q)):
        start = Profile(game, gains)
        notes = [f"Found from start {attempt + 1}; the earlier ones did not converge."] if attempt else []
        if start.loop.is_stable:
            yield from ((point, notes) for point in _iterate(start, most, residuals, newton_first=False))
    for regulator in _regulator(game, Q, np.ones(game.plant.n_players)):
        for guess in continue_from_team(game, Q, regulator, most):
            yield newton(guess, residuals), ["Found by continuation from a shared cost; no start converged."]


def _iterate(point: Profile, most: int, residuals: list[float], newton_first: bool) -> Iterator[Profile]:
    """Run policy iteration, and offer the outcome of Newton's method when it is near, slow or stuck."""
    first, damping, near = point, 1.0, 1e-2
    if newton_first:
        yield newton(point, residuals)
    for iteration in range(1, most + 1):
        residuals.append(point.residual)
        if point.residual < near or iteration % 50 == 0:
            yield newton(point, residuals)
            near, damping = min(near, point.residual) / 100, damping / 2
        following = next(point.moves(point.improvement, damping, tries=20), None)
        if following is None:
            break
        point = following
    yield newton(point, residuals)
    if not newton_first:
        yield newton(first, residuals)


def _shared_weight(game: Game) -> Array:
    """Σ |Q_i|, made positive definite."""
    total = np.sum([np.abs(values) * vectors @ vectors.T for values, vectors in map(np.linalg.eigh, game.Q)], axis=0)
    return sym(total + 1e-6 * (norm(total) or 1e6) * np.eye(len(total)))


def _own_starts(game: Game, Q: Array) -> Iterator[Array]:
    """A regulator for all inputs together, no feedback at all, and then regulators with varied weights."""
    plant, rng = game.plant, np.random.default_rng(0)
    yield from _regulator(game, Q, np.ones(plant.n_players))
    _check_stabilizable(plant)
    yield np.zeros((sum(plant.input_sizes), plant.n_states))
    for attempt in range(1, 8):
        yield from _regulator(game, Q + (attempt % 2) * np.eye(len(Q)), 10 ** rng.uniform(-2, 2, plant.n_players))


def _regulator(game: Game, Q: Array, shares: Array) -> Iterator[Array]:
    """The gain that minimizes xᵀQx + Σ share_i u_iᵀR_ii u_i, or nothing if the Riccati solver fails."""
    B, R = np.hstack(game.plant.B), la.block_diag(*(share * game.R[i][i] for i, share in enumerate(shares)))
    with suppress(la.LinAlgError, ValueError):
        yield improved_gain(B, R, la.solve_continuous_are(game.plant.A, B, Q, R))


def _check_stabilizable(plant: Plant) -> None:
    A, (scale, _) = la.matrix_balance(plant.A, permute=False, separate=True)
    B, size = np.hstack(plant.B) / scale[:, None], norm(A) or 1.0
    for pole in np.linalg.eigvals(A):
        if pole.real >= 0:
            pencil = np.hstack([(A - pole * np.eye(len(A))) / size, B / column_norms(B)])
            if np.linalg.matrix_rank(pencil) < len(A):
                raise NoSolutionError(f"No equilibrium is stable: no input reaches the pole at {format_pole(pole)}.")


def _equilibrium(point: Profile, tolerance: float, residuals: list[float], notes: list[str]) -> Equilibrium:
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
