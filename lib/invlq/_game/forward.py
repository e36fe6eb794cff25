"""The forward problem: from costs to an equilibrium."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, named
from .._base.errors import ConvergenceError, warn
from .._base.linalg import Array, right_inverse
from .._base.tasks import with_progress
from .certificate import TOLERANCE, Certificate, certify, verify
from .condition import DISCOUNT_IT, condition_at, stable_condition
from .continuation import continue_from_team
from .game import Game, discounting, in_units
from .profile import HALVINGS, Costs, Profile, newton
from .starts import ignores_a_marginal_mode, playable_start, shared_weight, starts, team
from .units import Units

_NEAR = 1e-2  # residual at which Newton's method is first tried
_PATIENCE = 50  # iterations, after which it is tried anyway; policy iteration can crawl, or circle for ever
# Schur forms and Lyapunov equations for each allowed iteration. This many end a hopeless small game in about 2 s.
_EVALUATIONS = 60
_SMALL = 12  # entries of the gains; with more, each Newton step needs more equations
Candidate = tuple[Profile, list[str]]  # with notes on how it was found


class _OutOfEvaluations(Exception):
    pass


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Displayed):
    """A feedback Nash equilibrium.

    Attributes
    ----------
    F, X : the state feedback u_i = −F_i x, and the value matrices.
    playable : per player, whether F_i = K_i C_i for some K_i.
    K : the output gains F_i C_i⁺. They are the equilibrium only if all are playable.
    certificate : `verify` applied to K.
    residuals : at each iterate, the size of the step of policy iteration, relative to the gains.
    notes : restarts, and who cannot play.
    """

    K: list[Array]
    F: list[Array]
    X: list[Array]
    playable: list[bool]
    certificate: Certificate
    residuals: list[float]
    notes: list[str]
    _discounting: Sequence[str] = ()

    def _summary(self) -> list[str]:
        return [*self.notes, *self.certificate._summary(), *self._discounting]

    def _rows(self) -> list[Row]:
        return [named("K", self.K) if all(self.playable) else named("F", self.F), named("X", self.X)]


def nash_equilibrium(
    game: Game, start: Any = None, *, max_iterations: int = 300, tolerance: float = TOLERANCE, progress: bool = True
) -> Equilibrium:
    """Solve the coupled Riccati equations of a game.

    Finds a stabilizing F_i = R_ii⁻¹(B_iᵀX_i + S_iᵀ), with X_i as in `verify`, by policy iteration and then
    Newton steps. A game can have several equilibria; this returns one. Discrete time and a discount change the
    equations as in `verify`.

    With a covariance, the gains are output feedback that is locally optimal on average. The players then take turns
    at descending on their own cost, before Newton's method finishes.

    Parameters
    ----------
    game : Game
    start : list of stabilizing (m_i, p_i) gains. Newton's method is tried first from there, so a start near an
        equilibrium finds that one. None tries several starts of its own, and then follows the equilibrium
        of a shared cost as that cost changes into the players' own. With a covariance, it finds stabilizing gains
        by starting under a heavy discount.
    max_iterations : most policy iterations from each start, and most steps of that continuation. The work of the
        whole search is limited in proportion.
    tolerance : largest gain error that passes.
    progress : show a bar once the search takes long.

    Raises
    ------
    InputError
        If the start does not fit the plant or does not stabilize it, or the covariance leaves an output at rest.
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
    >>> from invlq import Plant
    >>> game = Game(Plant(0, B=[1, 1]), Q=[3, 3], R=[1, 1])
    >>> [round(K_i.item(), 6) for K_i in nash_equilibrium(game).K]
    [1.0, 1.0]
    """
    check.instance(game, Game, "game")
    tolerance = check.positive(tolerance, "tolerance")
    max_iterations = check.count(max_iterations, "max_iterations")
    units = _natural_units(game)
    residuals: list[float] = []
    balanced = in_units(game, units)
    if start is None:
        F = [np.zeros_like(B_i.T) for B_i in game.plant.B]
    else:
        _, at_start = stable_condition(game.plant, start, game.discount, name="start")
        F = units.feedback(at_start.F)
    condition = condition_at(balanced.plant, F, game.discount, balanced.covariance, units.ones)
    allowed = int(_EVALUATIONS * max_iterations * max(np.vstack(F).size / _SMALL, 1))
    evaluations = with_progress(range(allowed), "Searching", progress, allowed)

    def count() -> None:
        if next(evaluations, None) is None:
            raise _OutOfEvaluations

    first = Profile(Costs(balanced.Q, balanced.R, balanced.S), condition, count)
    if start is None:
        candidates = _own_search(first, max_iterations, residuals)
    else:
        candidates = ((point, []) for point in _iterate(first, max_iterations, residuals, newton_first=True))

    def has_ignored_mode() -> bool:
        without_feedback = condition.at([np.zeros_like(F_i) for F_i in F])
        return ignores_a_marginal_mode(without_feedback, balanced.Q)

    with closing(evaluations), suppress(_OutOfEvaluations):
        for point, notes in candidates:
            is_stable_by_rounding = point.condition.loop.is_marginal and has_ignored_mode()
            if not is_stable_by_rounding and point.residual < _NEAR:
                found = _if_certified(game, units, point, tolerance, residuals, notes)
                if found is not None:
                    return found
    remedy = DISCOUNT_IT if has_ignored_mode() else "One may still exist: try another start, or more iterations."
    raise ConvergenceError(f"No equilibrium was found; {_why_not_found(residuals, tolerance)}. {remedy}", residuals)


def _why_not_found(residuals: list[float], tolerance: float) -> str:
    if not residuals:
        return "no gains were found that stabilize the plant"
    if min(residuals) <= tolerance:
        return "the gains that solve the equations are no minimum, or leave a pole on the stability boundary"
    return f"the smallest residual reached was {min(residuals):.1e}"


def _natural_units(game: Game) -> Units:
    """Balanced units before any gain is known: √(Q_bb / R_aa) has the units of the gain from x_b to u_a."""
    plant = game.plant
    F = []
    for i, Q_i in enumerate(game.Q):
        F.append(np.sqrt(np.outer(1 / game.R[i][i].diagonal(), np.abs(Q_i.diagonal()))))
    return Units.balancing(plant, plant.A, F)


def _own_search(idle: Profile, most: int, residuals: list[float]) -> Iterator[Candidate]:
    """Candidates for an equilibrium, the cheapest first. ``idle`` is the game without feedback."""
    averaged = idle.condition.covariance is not None
    for attempt, start in enumerate(filter(None, starts(idle)), 1):
        notes = [f"Found from start {attempt}; the earlier ones did not converge."] if residuals else []
        if not start.condition.loop.is_stable:
            continue
        first = playable_start(start) if averaged else start
        if first is None:
            continue
        for point in _iterate(first, most, residuals, newton_first=False):
            yield point, notes

    regulator = None if averaged else team(idle)
    if regulator is not None:
        for guess in continue_from_team(regulator, shared_weight(idle), most):
            yield newton(guess, residuals), ["Found by continuation from a shared cost; no start converged."]


def _iterate(point: Profile, most: int, residuals: list[float], newton_first: bool) -> Iterator[Profile]:
    """Run policy iteration, and offer the outcome of Newton's method when it is near, slow or stuck."""
    first, near = point, _NEAR
    if newton_first:
        yield newton(point, residuals)
    for iteration in range(1, most + 1):
        residuals.append(point.residual)
        if point.residual < near or iteration % _PATIENCE == 0:
            yield newton(point, residuals)
            near = min(near, point.residual) * _NEAR
        following = _improved(point)
        if following is point:
            break
        point = following
    yield newton(point, residuals)
    if not newton_first:
        yield newton(first, residuals)


def _improved(point: Profile) -> Profile:
    """One step of all players, or the same point if none can be made."""
    if point.condition.covariance is None:
        _, first_stable = next(point.moves(point.improvement, HALVINGS), (0.0, point))
        return first_stable
    # The average cost is not convex in an output gain, so each step needs a line search.
    for i in range(len(point.F)):
        point = point.descended(i)
    return point


def _if_certified(
    game: Game, units: Units, point: Profile, tolerance: float, residuals: list[float], notes: list[str]
) -> Equilibrium | None:
    """Take a candidate back to the user's units, and judge it there from the costs alone."""
    plant = game.plant
    F = units.inverse.feedback(point.F)
    K = [_output_gain(F_i, C_i, units.state) for F_i, C_i in zip(F, plant.C)]
    played = check.feedback(K, plant.C)
    if game.covariance is not None:
        F = played
    found = Profile(Costs(game.Q, game.R, game.S), condition_at(plant, F, game.discount, game.covariance))
    certificate = certify(found, tolerance)
    if not certificate.is_nash:
        return None
    playable = [found.gain_error(i, tolerance, played[i] - F_i) <= tolerance for i, F_i in enumerate(F)]
    if not all(map(np.array_equal, played, F)):
        certificate = verify(game, K, tolerance=tolerance)
    if not all(playable):
        names = ", ".join(str(i + 1) for i, can_play in enumerate(playable) if not can_play)
        notes.append(
            f"This equilibrium cannot be played with the output of player(s) {names}. .F holds it as state feedback; "
            ".K is only the nearest output feedback. Give the game a covariance for gains that are optimal on average."
        )
        warn(notes[-1], UserWarning)
    X = [found.value(i) for i in range(len(F))]
    return Equilibrium(K, F, X, playable, certificate, residuals, notes, discounting(game.discount, plant))


def _output_gain(F: Array, C: Array, scale: Array) -> Array:
    """F C⁺, with the right inverse taken in balanced units."""
    return F if np.array_equal(C, np.eye(len(scale))) else F * scale @ right_inverse(C * scale)
