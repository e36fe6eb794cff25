"""The plant as the iterations see it: the interface, and its form for a model. `DataDynamics` is that for data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._base.lyapunov import Loop, Lyapunov
from .._game.certificate import TOLERANCE, Certificate, certify
from .._game.condition import condition_at, stable_condition
from .._game.plant import Plant, require_continuous
from .._game.profile import Costs, Profile
from .._game.solution import Regression


class Target(NamedTuple):
    """The checked gains, their state feedback F_i = K_i C_i, and the worst pole of their loop, which is stable."""

    K: list[Array]
    F: list[Array]
    pole: complex


class Dynamics(Protocol):
    """All that Algorithms 1 to 4 ask of a plant. None of it is A itself."""

    B: list[Array]
    C: list[Array]
    sweep_shift: float  # the multiple of I added to CᵀC in the initial sweep
    tolerance: float  # of the certificate, unless the user gives one

    # What a solution says of its origin.
    method: str
    newton_name: str
    plant: Plant | None
    regressions: list[Regression]
    B_estimate: list[Array] | None

    def target(self, K: Any) -> Target:
        """Check the gains that are to be explained."""

    def loop(self, F: Sequence[Array]) -> Loop:
        """The map X ↦ A_clᵀX + X A_cl, for A_cl = A − Σ B_j F_j."""

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        """Whether the feedback is an equilibrium of these costs."""

    def caveats(self, certificate: Certificate) -> list[str]:
        """What to warn of, where data are to blame for a certificate that fails."""


class ModelDynamics(Dynamics):
    sweep_shift = 0.0
    tolerance = TOLERANCE
    method = "solve_model_based"
    newton_name = "algorithm 1"
    plant: Plant

    def __init__(self, plant: Plant) -> None:
        require_continuous(plant, "The model-based iteration", "solve or fit_costs")
        self.plant = plant
        self.B, self.C = plant.B, plant.C
        self.regressions = []
        self.B_estimate = None

    def target(self, K: Any) -> Target:
        gains, condition = stable_condition(self.plant, K)
        return Target(gains, condition.F, condition.worst_pole)

    def loop(self, F: Sequence[Array]) -> Lyapunov:
        return Lyapunov(self.plant.A - np.hstack(self.B) @ np.vstack(F))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        return certify(Profile(Costs(Q, R), condition_at(self.plant, F)), tolerance)

    def caveats(self, certificate: Certificate) -> list[str]:
        return []
