"""All that the iterations need to know of a plant, whether it comes from a model or from data."""

from collections.abc import Sequence
from typing import Any, Protocol

from .._base.checks import Table
from .._base.linalg import Array
from .._base.lyapunov import Loop, Lyapunov
from .._game.certificate import TOLERANCE, Certificate, certify
from .._game.model import Plant, loop_under


class Dynamics(Protocol):
    B: list[Array]
    C: list[Array]
    tolerance: float
    newton_name: str
    sweep_shift: float  # the multiple of I added to CᵀC in the initial sweep

    def loop(self, F: Sequence[Array]) -> Loop: ...

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: Table, tolerance: float) -> Certificate: ...

    def provenance(self) -> dict[str, Any]:
        """The fields of a Solution that say where it came from."""


class ModelDynamics:
    tolerance = TOLERANCE
    newton_name = "algorithm 1"
    sweep_shift = 0.0

    def __init__(self, plant: Plant) -> None:
        self._plant, self.B, self.C = plant, plant.B, plant.C

    def loop(self, F: Sequence[Array]) -> Lyapunov:
        return loop_under(self._plant, F)

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: Table, tolerance: float) -> Certificate:
        return certify(self._plant, self.loop(F), F, Q, R, tolerance=tolerance)

    def provenance(self) -> dict[str, Any]:
        return {"method": "solve_model_based", "plant": self._plant}
