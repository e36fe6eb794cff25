"""The best costs within a structure."""

from collections.abc import Sequence
from inspect import signature
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._game.certificate import TOLERANCE, certify
from .._game.condition import Condition, condition_at, stable_condition
from .._game.plant import Plant
from .._game.profile import Costs, Profile
from .._game.solution import Solution
from .._game.units import Units
from .player_fit import PlayerFit
from .structure import Weight, allowed_weights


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
) -> Solution:
    """Find the costs of a given form that come closest to making K an equilibrium.

    The condition of `verify` is linear in the weights, and each player's gain error is minimized over those allowed.
    The scale is fixed by R_ii[0, 0] = 1, unless R_ii is given; it then also weights the errors of the player's inputs.
    An inexact fit is returned, not refused: the certificate gives its gain error and regret, and ``identifiability``
    says which weights the gains determine. Neither the fit nor its verdict depends on units.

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
    tolerance : largest relative gain error that the certificate passes.
    discount, covariance : as in `Game`. With a covariance, K is taken to be optimal on average over initial states.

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
    fit = CostFit.of(
        plant,
        K,
        structure,
        R=R,
        input_structure=input_structure,
        cross_weights=cross_weights,
        nonnegative=nonnegative,
        tolerance=tolerance,
        discount=discount,
        covariance=covariance,
    )
    return fit.solution(check.gains(K, plant.input_sizes, plant.C))


class CostFit:
    """Every player's best weights at one `Condition`."""

    def __init__(
        self,
        condition: Condition,
        forms: Sequence[Sequence[Weight]],
        nonnegative: bool,
        tolerance: float,
        discount: float,
    ) -> None:
        self.condition, self.forms, self.nonnegative = condition, forms, nonnegative
        self._tolerance, self._discount = tolerance, discount
        self.players = [PlayerFit(condition, own, i) for i, own in enumerate(forms)]
        self.theta, self._used_sdp = zip(*(player.best(nonnegative) for player in self.players))
        self.costs = costs_of(self.players, self.theta)

    @classmethod
    def of(cls, *arguments: Any, **options: Any) -> "CostFit":
        """Takes the arguments of `fit_costs`. Its signature is the one place where their defaults are written."""
        given = signature(fit_costs).bind(*arguments, **options)
        given.apply_defaults()
        plant, K, structure, R, input_structure, cross_weights, nonnegative, tolerance, discount, covariance = (
            given.arguments.values()
        )
        condition = stable_condition(plant, K, discount, covariance)[1]
        forms = allowed_weights(plant, structure, R, input_structure, cross_weights)
        # A gain on a state that the plant does not link may be mere noise, which must not pull at the other weights.
        units = Units.balancing(plant, condition.A_cl, condition.F, noisy_gains=True)
        if not np.array_equal(units.state, condition.units.state):
            condition = condition_at(plant, condition.F, check.discount(discount), condition.covariance, units)
        return cls(condition, forms, nonnegative, tolerance, check.discount(discount))

    def at(self, condition: Condition, nonnegative: bool) -> "CostFit":
        """The same structure, fitted to other gains or another plant."""
        return CostFit(condition, self.forms, nonnegative, self._tolerance, self._discount)

    def solution(self, K: list[Array]) -> Solution:
        """The result, judged as `verify` would at the gains K, which need not be those of the fit."""
        plant = self.condition.plant
        point = Profile(
            self.costs, condition_at(plant, check.feedback(K, plant.C), self._discount, self.condition.covariance)
        )
        X = [point.value(i) for i in range(len(K))]
        certificate = certify(point, self._tolerance, regret=True)
        return Solution(
            list(self.costs.Q),
            self.costs.R,
            X,
            K,
            plant.C,
            certificate,
            "fit_costs",
            plant=plant,
            notes=[
                f"Player {i + 1}: CVXPY kept the weights semidefinite." for i, sdp in enumerate(self._used_sdp) if sdp
            ],
            identifiability=[player.identifiability(theta) for player, theta in zip(self.players, self.theta)],
            discount=self._discount,
            covariance=point.condition.covariance,
        )


def costs_of(players: Sequence[PlayerFit], theta: Sequence[Array]) -> Costs:
    found = [player.costs(own) for player, own in zip(players, theta)]
    return Costs([Q for Q, _ in found], [R for _, R in found])
