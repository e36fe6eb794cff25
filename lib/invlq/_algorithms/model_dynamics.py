"""The plant as the iterations see it, from a model. `DataDynamics` gives the same from recordings."""

from collections.abc import Sequence

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._base.lyapunov import Lyapunov
from .._game.certificate import TOLERANCE, Certificate, certify
from .._game.condition import condition_at
from .._game.plant import Plant, require_continuous
from .._game.profile import Costs, Profile
from .._game.solution import Regression


class ModelDynamics:
    method = "solve_model_based"
    tolerance = TOLERANCE
    newton_name = "algorithm 1"
    sweep_shift = 0.0  # the multiple of I added to CᵀC in the initial sweep

    def __init__(self, plant: Plant) -> None:
        require_continuous(plant, "The model-based iteration", "solve or fit_costs")
        self.plant = plant
        self.B, self.C = plant.B, plant.C
        # A solution's evidence from data, of which a model has none.
        self.regressions: list[Regression] = []
        self.B_estimate = None

    def loop(self, F: Sequence[Array]) -> Lyapunov:
        """The map X ↦ A_clᵀX + X A_cl, for A_cl = A − Σ B_j F_j."""
        return Lyapunov(self.plant.A - np.hstack(self.B) @ np.vstack(F))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        return certify(Profile(Costs(Q, R), condition_at(self.plant, F)), tolerance)
