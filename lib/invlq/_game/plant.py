"""The plant that the players share."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, named, numbers
from .._base.errors import InputError
from .._base.linalg import Array


@dataclass(frozen=True, eq=False)
class Identification:
    """How `identify_plant` estimated a plant.

    Attributes
    ----------
    window : length of the windows, in the recording's time unit.
    refined : whether the estimate is the one refined with a Kalman filter.
    standard_error : (n, n + m) standard errors of [A, B_1, ..., B_N].
    sensor_noise : (n,) estimated standard deviation of the noise on each state.
    residual : share of the windowed ẋ that the model leaves unexplained, for the worst state.
    notes : the faults that were found in the log, and what was done about them.
    singular_values, sensors : for a plant found from outputs alone, the evidence for its order, and the H with
        z = H x for the logged signals. The state basis is then arbitrary, there is no window or standard error (both
        are zero), and the noise and the residual are those of the logged signals.
    """

    window: float
    refined: bool
    standard_error: Array
    sensor_noise: Array
    residual: float
    notes: list[str] = field(default_factory=list)
    singular_values: Array | None = None
    sensors: Array | None = None


@dataclass(init=False, repr=False, eq=False)
class Plant(Displayed):
    """The system ẋ = A x + Σ B_i u_i with outputs y_i = C_i x. Players act by u_i = −K_i y_i.

    Parameters
    ----------
    A : (n, n) matrix.
    B : list of (n, m_i) matrices, one per player. A 1-D entry is one input.
    C : list of (p_i, n) matrices with independent rows. A 1-D entry is one output. None is state feedback.
    dt : the time step of the discrete-time plant x⁺ = A x + Σ B_i u_i. None or 0 is continuous time.
    identification : set by `identify_plant`, so that certificates say they rest on data.

    Raises
    ------
    InputError
        For a wrong shape or count, entries that are not real and finite, dependent rows in C_i, or dt < 0.

    Examples
    --------
    >>> plant = Plant([[1, 1], [0, 2]], B=[[1, 0], [0, 1]], C=[[1, 0], [0, 1]])
    >>> plant.closed_loop([3, 4]).tolist()
    [[-2.0, 1.0], [0.0, -2.0]]
    """

    A: Array
    B: list[Array]
    C: list[Array]
    identification: Identification | None
    dt: float | None = None

    def __init__(
        self, A: Any, B: Any, C: Any = None, dt: float | None = None, *, identification: Identification | None = None
    ) -> None:
        self.A = check.matrix(A, "A")
        if self.A.shape[0] != self.A.shape[1]:
            raise InputError(f"A has shape {self.A.shape}; expected a square matrix.")
        entries = check.per_player(B, "B", bare_matrix=False)
        self.B = [check.matrix(B_i, check.label("B", i), rows=self.n_states) for i, B_i in enumerate(entries)]
        self.C = check.output_matrices(C, self.n_states, self.n_players)
        self.identification = identification
        if isinstance(dt, bool):
            raise InputError(f"dt must be the length of a step, or None for continuous time; got {dt}.")
        self.dt = None if dt is None else check.positive(dt, "dt", or_zero=True) or None

    @classmethod
    def from_statespace(cls, system: Any, inputs: Any, outputs: Any = None) -> "Plant":
        """Split a python-control or SciPy state-space model among players.

        ``inputs[i]`` and ``outputs[i]`` are player i's indices; ``outputs=None`` is state feedback.
        A discrete-time model keeps its step, which is 1 if the model does not say.

        Raises
        ------
        InputError
            For a shared input, or feedthrough D between the chosen signals.
        """
        if not all(hasattr(system, name) for name in "ABCD"):
            raise InputError("system must be a state-space model; convert it with control.ss(...) or .to_ss().")
        dt = float(getattr(system, "dt", None) or 0) or None
        if dt is None and any(kind.__name__ == "dlti" for kind in type(system).__mro__):  # SciPy's, without a step
            dt = 1.0
        B, C, D = (np.asarray(M) for M in (system.B, system.C, system.D))
        columns = [
            check.indices(entry, check.label("inputs", i), B.shape[1])
            for i, entry in enumerate(check.per_player(inputs, "inputs"))
        ]
        used = check.indices([k for entry in columns for k in entry], "the players' inputs together", B.shape[1])
        if outputs is None:
            return cls(system.A, [B[:, entry] for entry in columns], dt=dt)
        rows = [
            check.indices(entry, check.label("outputs", i), len(C))
            for i, entry in enumerate(check.per_player(outputs, "outputs", len(columns)))
        ]
        if any(D[np.ix_(entry, used)].any() for entry in rows):
            raise InputError("system has feedthrough: D must be zero from the players' inputs to their outputs.")
        return cls(system.A, [B[:, entry] for entry in columns], [C[entry] for entry in rows], dt)

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_players(self) -> int:
        return len(self.B)

    @property
    def input_sizes(self) -> list[int]:
        return [B_i.shape[1] for B_i in self.B]

    def closed_loop(self, K: Any) -> Array:
        """A − Σ B_i K_i C_i, for one (m_i, p_i) gain per player."""
        return self.A - np.hstack(self.B) @ np.vstack(state_feedback(self, K))

    def _with(self, A: Array, B: list[Array]) -> "Plant":
        """A copy with these matrices, which are taken as checked."""
        moved = copy(self)
        moved.A = A
        moved.B = B
        return moved

    def _summary(self) -> list[str]:
        report = self.identification
        time = "" if self.dt is None else f", in discrete time with step {self.dt:g}"
        source = ", identified from data" if report else ""
        lines = [f"Plant with {self.n_states} state(s) and {self.n_players} player(s){time}{source}"]
        if report and report.singular_values is not None:
            shown = numbers(report.singular_values[: self.n_states + 3], ".2g")
            lines.append(f"The order rests on these singular values of the response: {shown}, ...")
            lines.append("The state basis is arbitrary, so only weights on outputs have a meaning.")
        return lines + (report.notes if report else [])

    def _rows(self) -> list[Row]:
        return [[("A", self.A)], named("B", self.B), named("C", self.C)]


def state_feedback(plant: Plant, K: Any, name: str = "K") -> list[Array]:
    """F_i = K_i C_i, for gains as the user gave them."""
    return check.feedback(check.gains(K, plant.input_sizes, plant.C, name), plant.C)


def require_continuous(plant: Plant, function: str, instead: str) -> None:
    check.instance(plant, Plant, "plant")
    if plant.dt is not None:
        raise InputError(
            f"{function} follows the paper, which is in continuous time, and this plant is discrete "
            f"(dt = {plant.dt:g}). Use {instead}."
        )
