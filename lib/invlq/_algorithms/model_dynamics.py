"""The plant as the iterations see it, from a model. `DataDynamics` gives the same from recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._base.lyapunov import Lyapunov
from .._game.certificate import TOLERANCE, Certificate, certify
from .._game.condition import condition_at
from .._game.plant import Plant, require_continuous
from .._game.profile import Costs, Profile


class ModelDynamics:
    tolerance = TOLERANCE
    newton_name = "algorithm 1"
    sweep_shift = 0.0  # the multiple of I added to CᵀC in the initial sweep

    def __init__(self, plant: Plant) -> None:
        require_continuous(plant, "The model-based iteration", "solve or fit_costs")
        self._plant, self.B, self.C = plant, plant.B, plant.C

    def loop(self, F: Sequence[Array]) -> Lyapunov:
        return Lyapunov(self._plant.A - np.hstack(self.B) @ np.vstack(F))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        return certify(Profile(Costs(Q, R), condition_at(self._plant, F)), tolerance)

    def provenance(self) -> dict[str, Any]:
        """The fields of a Solution that say where it came from."""
        return {"method": "solve_model_based", "plant": self._plant}
