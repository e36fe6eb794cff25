"""All that the iterations need to know of a plant, whether it comes from a model or from data."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._base.lyapunov import Loop, Lyapunov
from .._game.certificate import TOLERANCE, Certificate, certify
from .._game.condition import condition_at
from .._game.plant import Plant, require_continuous
from .._game.profile import Costs, Profile


class Dynamics(Protocol):
    B: list[Array]
    C: list[Array]
    tolerance: float
    newton_name: str
    sweep_shift: float  # the multiple of I added to CᵀC in the initial sweep

    def loop(self, F: Sequence[Array]) -> Loop: ...

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate: ...

    def caveats(self, certificate: Certificate) -> list[str]:
        """Why a certificate that fails may be the fault of the data."""

    def provenance(self) -> dict[str, Any]:
        """The fields of a Solution that say where it came from."""


class ModelDynamics:
    tolerance = TOLERANCE
    newton_name = "algorithm 1"
    sweep_shift = 0.0

    def __init__(self, plant: Plant) -> None:
        require_continuous(plant, "The model-based iteration", "solve or fit_costs")
        self._plant, self.B, self.C = plant, plant.B, plant.C

    def loop(self, F: Sequence[Array]) -> Lyapunov:
        return Lyapunov(self._plant.A - np.hstack(self.B) @ np.vstack(F))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        return certify(Profile(Costs(Q, R), condition_at(self._plant, F)), tolerance)

    def caveats(self, certificate: Certificate) -> list[str]:
        return []

    def provenance(self) -> dict[str, Any]:
        return {"method": "solve_model_based", "plant": self._plant}
