"""Follow an equilibrium from a game whose answer is known to the one that is asked, by pseudo-arclength continuation.

If all players share one cost, their only stable equilibrium is its regulator. As the costs blend into the true ones,
that equilibrium traces a curve which cannot come back, so it passes the points where Newton's method alone stalls.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, norm
from .profile import Costs, Profile, krylov_solve

_FIRST_LENGTH, _SHORTEST_LENGTH, _GROWTH = 0.1, 1e-8, 1.5  # of steps along a curve whose length is about 1
_MOST_CORRECTIONS = 6  # if Newton's method needs more, a shorter step is cheaper
_ACCURACY = 1e-6  # enough to stay on the curve; Newton's method on the true game does the rest


def continue_from_team(regulator: Profile, Q: Array, most_steps: int) -> Iterator[Profile]:
    """Ever closer guesses at an equilibrium, from the regulator of the shared cost xᵀQx + Σ u_jᵀR_jj u_j."""
    curve = _Curve(regulator, Q)
    point = np.append(np.vstack(regulator.F).ravel() / curve.scale, 0.0)  # the blend s comes last, and starts at 0
    along_s = np.append(np.zeros(len(point) - 1), 1.0)
    found = curve.project(point, along_s)
    if found is None:
        return
    point, tangent = found
    length = _FIRST_LENGTH
    for _ in range(most_steps):
        # Predict along the tangent, and correct onto the curve.
        found = curve.project(point + length * tangent, tangent)
        if found is None:
            length /= 2
        else:
            reached, new_tangent = found
            s = point[-1]
            s_reached = reached[-1]
            if s_reached >= 1:  # past the true costs: interpolate back to them
                share = (1 - s) / (s_reached - s)
                guess = curve.profile(point + share * (reached - point))
                if guess.condition.loop.is_stable:
                    yield guess
                length /= 2
            else:
                point, tangent = reached, new_tangent
                length *= _GROWTH
        if length < _SHORTEST_LENGTH:
            return


class _Curve:
    """The points [gains / scale, s] that are an equilibrium of (1 − s) times the team's cost plus s times one's own."""

    def __init__(self, regulator: Profile, Q: Array) -> None:
        own = [row[i] for i, row in enumerate(regulator.costs.R)]
        self._start = regulator
        self._gains = np.vstack(regulator.F)
        self._team = Costs.shared(Q, own)
        self._R_inverse = np.linalg.inv(la.block_diag(*own))
        self.scale = norm(self._gains) or 1.0

    def profile(self, point: Array) -> Profile:
        """The players' own costs at the gains of this point."""
        return self._start.moved(self.scale * point[:-1].reshape(self._gains.shape) - self._gains)

    def project(self, point: Array, heading: Array) -> tuple[Array, Array] | None:
        """Move onto the curve, at right angles to ``heading``: the point and its unit tangent, or None on failure."""
        largest = 1 + norm(point)
        for _ in range(_MOST_CORRECTIONS):
            own = self.profile(point)
            s = point[-1]
            if not own.condition.loop.is_stable:
                return None
            team = Profile(self._team, own.condition, own.count)
            at_team = self._flat(team.slopes()) / self.scale
            at_own = self._flat(own.slopes()) / self.scale
            blended = (1 - s) * at_team + s * at_own  # zero on the curve
            jacobian = partial(self._derivative, team, own, s, at_own - at_team, heading)
            step = krylov_solve(jacobian, np.append(-blended, 0.0), _ACCURACY)
            if not norm(step) < largest:
                return None
            point = point + step
            largest = norm(step)
            if largest < _ACCURACY * norm(point):
                tangent = krylov_solve(jacobian, np.append(np.zeros_like(at_own), 1.0), _ACCURACY)
                return point, tangent / norm(tangent)
        return None

    def _derivative(self, team: Profile, own: Profile, s: float, along_s: Array, heading: Array, step: Array) -> Array:
        """The change of the blended slopes under a step, and the step's part along ``heading``."""
        change = step[:-1].reshape(self._gains.shape)
        of_team = self._flat(team.slope_changes(change))
        of_own = self._flat(own.slope_changes(change))
        return np.append((1 - s) * of_team + s * of_own + step[-1] * along_s, heading @ step)

    def _flat(self, slopes: Sequence[Array]) -> Array:
        """R_ii⁻¹ times each player's slope, in one vector."""
        return (self._R_inverse @ np.vstack(slopes)).ravel()
