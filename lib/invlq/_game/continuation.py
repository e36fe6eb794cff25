"""Follow an equilibrium from a game whose answer is known to the one that is asked.

If all players share one cost, their only stable equilibrium is its regulator. As the costs blend into the true ones,
that equilibrium traces a curve which cannot come back, so it passes the points where Newton's method alone stalls.
"""

from collections.abc import Iterator

import numpy as np

from .._base.linalg import Array, norm
from .model import Game
from .profile import Profile, krylov_solve


def continue_from_team(game: Game, Q: Array, regulator: Array, most_steps: int) -> Iterator[Profile]:
    """Ever closer guesses at an equilibrium, from the regulator of the shared cost xᵀQx + Σ u_jᵀR_jj u_j."""
    curve = _Curve(game, Q, regulator)
    point, length = np.append(regulator.ravel() / curve.scale, 0.0), 0.1
    found = curve.project(point, np.append(np.zeros(regulator.size), 1.0))
    if found is None:
        return
    point, tangent = found
    for _ in range(most_steps):
        found = curve.project(point + length * tangent, tangent)
        # A long correction or a sharp turn may have landed on another curve.
        if found is None or found[1] @ tangent < 0.8 or norm(found[0] - point) > 1.2 * length:
            length /= 2
        elif found[0][-1] >= 1:
            share = (1 - point[-1]) / (found[0][-1] - point[-1])
            guess = Profile(game, curve.gains(point + share * (found[0] - point)))
            if guess.loop.is_stable:
                yield guess
            length /= 2
        else:
            (point, tangent), length = found, 1.5 * length
        if length < 1e-8:
            return


class _Curve:
    """The points [gains / scale, s] that are an equilibrium of (1 − s) times the team's cost plus s times one's own."""

    def __init__(self, game: Game, Q: Array, regulator: Array) -> None:
        own = [row[i] for i, row in enumerate(game.R)]
        self._games = Game(game.plant, [Q] * len(own), [own] * len(own)), game
        self._shape, self.scale = regulator.shape, norm(regulator) or 1.0

    def gains(self, point: Array) -> Array:
        return self.scale * point[:-1].reshape(self._shape)

    def project(self, point: Array, heading: Array) -> tuple[Array, Array] | None:
        """Move onto the curve, at right angles to ``heading``: the point and its unit tangent, or None on failure."""
        largest = 1 + norm(point)
        for _ in range(6):
            team, own = (Profile(game, self.gains(point)) for game in self._games)
            if not own.loop.is_stable:
                return None
            s = point[-1]
            miss = ((1 - s) * team.improvement + s * own.improvement).ravel() / self.scale
            step = self._solve(team, own, s, heading, np.append(miss, 0.0))
            if not norm(step) < largest:
                return None
            point, largest = point + step, norm(step)
            if largest < 1e-6 * norm(point):
                tangent = self._solve(team, own, s, heading, np.append(np.zeros_like(miss), 1.0))
                return point, tangent / norm(tangent)
        return None

    def _solve(self, team: Profile, own: Profile, s: float, heading: Array, right_side: Array) -> Array:
        """The linearized equations. Both games have the same R_ii, so the improvement is linear in s."""
        slope = (own.improvement - team.improvement).ravel() / self.scale

        def product(step: Array) -> Array:
            decrease = (1 - s) * team.decrease(step[:-1]) + s * own.decrease(step[:-1])
            return np.append(decrease - step[-1] * slope, heading @ step)

        return krylov_solve(product, right_side, 1e-6)
