"""The best costs within a structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import OptionError
from .._base.linalg import Array
from .._game.certificate import TOLERANCE, certify
from .._game.condition import Condition, stable_condition
from .._game.plant import Plant
from .._game.profile import Costs, Profile
from .._game.solution import Identifiability, Solution
from .nearest_response import motion, nearest_response, target_of
from .player_fit import PlayerFit
from .structure import allowed_weights


def fit_costs(
    plant: Plant,
    K: Any,
    structure: Any = "diagonal",
    *,
    R: Any = None,
    input_structure: str | None = None,
    cross_weights: bool = False,
    nonnegative: bool = True,
    tolerance: float = TOLERANCE,
    discount: float = 1.0,
    covariance: Any = None,
    S: Any = None,
) -> Solution:
    """Find the costs of a given form that come closest to making K an equilibrium.

    The condition of `verify` is linear in the weights, so an exact fit is a linear problem. The scale is fixed by
    R_ii[0, 0] = 1, unless R_ii is given. ``identifiability`` says which weights the gains determine.

    Real gains are seldom exact. The fit is then the cost whose own best response is nearest to the player's gain,
    along the directions in which the loop moves. Its certificate gives the gain error and the regret, and ``notes``
    names the weights that sit at their bounds. A small gain error does not make the weights accurate: rounding in the
    fourth decimal can lose one. `bracket_costs` gives them intervals.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing (m_i, p_i) gains.
    structure : the form of Q_i, for all players or in a list with one per player: "diagonal"; "output" for C_iᵀ W C_i;
        "output diagonal" for the same with a diagonal W; "full"; a boolean (n, n) mask of the entries that may be
        non-zero; or a list of symmetric (n, n) basis matrices.
    R : weights to keep fixed, as a table or flat list with None for the rest. A given R_ii sets the scale.
    input_structure : "diagonal" or "full", the form of R_ij. None is "diagonal" where Q_i is, and "full" elsewhere.
    cross_weights : also fit the R_ij, j ≠ i, that R leaves open. Otherwise they are zero.
    nonnegative : keep Q_i and R_ij positive semidefinite. R_ii always stays positive definite.
        Forms that are not diagonal may need the extra ``sdp`` for this.
    tolerance : largest gain error that the certificate passes.
    discount, covariance : as in `Game`. With a covariance, K is taken to be optimal on average over initial states.
    S : known cross terms 2 xᵀS_i u_i, as a list of (n, m_i) matrices on the scale of R_ii. An entry None is zero.

    Raises
    ------
    InputError
        For bad shapes, an unknown structure, or gains that do not stabilize.
    ConvergenceError
        If the semidefinite solver fails.

    Examples
    --------
    >>> fit = fit_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[2, 3]])
    >>> fit.Q[0].diagonal().round(6).tolist(), fit.identifiability[0].identifiable
    ([4.0, 5.0], True)
    """
    options = FitOptions(structure, R, input_structure, cross_weights, nonnegative, tolerance, discount, covariance, S)
    gains, condition = stable_condition(plant, K, discount, covariance)
    return CostFit(condition, options).solution(gains)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit_costs`, for the functions that pass them on."""

    structure: Any = "diagonal"
    R: Any = None
    input_structure: str | None = None
    cross_weights: bool = False
    nonnegative: bool = True
    tolerance: float = TOLERANCE
    discount: float = 1.0
    covariance: Any = None
    S: Any = None

    @classmethod
    def of(cls, function: Callable[..., Any], structure: Any, options: dict[str, Any]) -> "FitOptions":
        """The options from the further keywords of a public function. One that is unknown is refused in its name."""
        passed_on = [field.name for field in fields(cls)]
        for name in options:
            if name not in passed_on:
                known = sorted({*passed_on, *signature(function).parameters} - {"fit_options"})
                guess = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
                raise OptionError(f"{function.__name__} has no option {name}.{guess} Known: {', '.join(known)}.")
        return cls(structure, **options)


class CostFit:
    """Every player's best weights θ at one `Condition`."""

    def __init__(self, condition: Condition, options: FitOptions) -> None:
        self.condition = condition
        self.options = options
        self.notes: list[str] = []
        forms = allowed_weights(
            condition.plant, options.structure, options.R, options.input_structure, options.cross_weights
        )
        S = check.cross_terms(options.S, condition.plant.n_states, condition.plant.input_sizes)
        self.players = [PlayerFit(condition, own, i, None if S is None else S[i]) for i, own in enumerate(forms)]
        self.theta = [self._best(i) for i in range(len(self.players))]
        self.costs = costs_of(self.players, self.theta)

    @cached_property
    def _motion(self) -> Array | None:
        return motion(self.condition) if self.condition.covariance is None else None

    def _best(self, i: int) -> Array:
        """Player i's exact θ if there is one, and otherwise the θ whose best response is nearest to its gain."""
        player = self.players[i]
        nonnegative = self.options.nonnegative
        theta = player.best(nonnegative)
        if player.used_sdp:
            self.notes.append(f"Player {i + 1}: CVXPY kept the weights semidefinite.")
        if player.error(theta) <= TOLERANCE:
            return theta
        target = target_of(self.condition, i, self._motion)
        nearest = nearest_response(self.condition, player, i, target, nonnegative)
        if nearest is None:
            self.notes.append(
                f"Player {i + 1}: no nearest best response was found, so these weights only make the first step of "
                "policy improvement small."
            )
        else:
            theta = nearest
        is_at_bound = np.isclose(theta, player.lower_bounds(nonnegative), atol=0)
        bounded = [name for name, at_bound in zip(player.names, is_at_bound) if at_bound]
        if bounded:
            self.notes.append(
                f"Player {i + 1}: no cost of this form is exact. These weights sit at their lower bounds: "
                f"{', '.join(bounded)}."
            )
        return theta

    def nearby(self, condition: Condition) -> Costs:
        """The costs at slightly other gains or another plant, to first order, and without regard to signs."""
        players = [player.at(condition, target_of(condition, i, self._motion)) for i, player in enumerate(self.players)]
        return costs_of(players, [player.best(nonnegative=False) for player in players])

    def identifiability(self, draws: Sequence[Condition] = ()) -> list[Identifiability]:
        """Which weights the gains determine, allowing for errors of estimation as large as those of the ``draws``."""
        return [
            player.identifiability(self.theta[i], [player.at(draw) for draw in draws])
            for i, player in enumerate(self.players)
        ]

    def solution(self, K: list[Array], method: str = "fit_costs", judged_at: Condition | None = None) -> Solution:
        """The result, for the gains K. The fit may be at numbers near the user's, whose condition is ``judged_at``."""
        condition = judged_at or self.condition
        plant = condition.plant
        point = Profile(self.costs, condition)
        return Solution(
            Q=list(self.costs.Q),
            R=self.costs.R,
            X=[point.value(i) for i in range(len(K))],
            K=K,
            C=plant.C,
            certificate=certify(point, self.options.tolerance, regret=True),
            method=method,
            S=None if self.costs.S is None else list(self.costs.S),
            plant=plant,
            notes=list(self.notes),
            identifiability=self.identifiability(),
            discount=check.discount(self.options.discount),
            covariance=condition.covariance,
        )


def costs_of(players: Sequence[PlayerFit], theta: Sequence[Array]) -> Costs:
    """All players' costs at their weights θ, in the user's units."""
    found = [player.costs(own) for player, own in zip(players, theta)]
    S = [player.S for player in players if player.S is not None]
    return Costs([Q for Q, _ in found], [R for _, R in found], S or None)
