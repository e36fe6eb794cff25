"""All that the iterations need to know of a plant, whether it comes from a model or from data."""

from collections.abc import Sequence
from typing import Any, Protocol

from ._certificate import TOLERANCE, Certificate, certify
from ._checks import Table
from ._linalg import Array, Lyapunov
from ._model import Plant, input_cost, loop_under


class Loop(Protocol):
    """The map X ↦ A_clᵀX + X A_cl of one closed loop."""

    @property
    def worst_pole(self) -> complex: ...

    @property
    def is_stable(self) -> bool: ...

    def apply(self, X: Array) -> Array: ...

    def solve(self, W: Array) -> Array:
        """The X with apply(X) + W = 0."""


def implied_state_weights(loop: Loop, F: Sequence[Array], R: Table, X: Sequence[Array]) -> list[Array]:
    """Q_i = −A_clᵀX_i − X_i A_cl − Σ_j F_jᵀR_ij F_j, which makes X_i player i's value matrix."""
    return [-loop.apply(X_i) - input_cost(F, R_i) for X_i, R_i in zip(X, R)]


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
