"""The plant that the players share, and the game that their costs make of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.checks import Table
from .._base.display import Displayed, Row, cost_rows, named
from .._base.errors import InputError
from .._base.linalg import Array, sym
from .._base.lyapunov import Loop, Lyapunov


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
    """

    window: float
    refined: bool
    standard_error: Array
    sensor_noise: Array
    residual: float


@dataclass(init=False, repr=False, eq=False)
class Plant(Displayed):
    """The system ẋ = A x + Σ B_i u_i with outputs y_i = C_i x. Players act by u_i = −K_i y_i.

    Parameters
    ----------
    A : (n, n) matrix.
    B : list of (n, m_i) matrices, one per player. A 1-D entry is one input.
    C : list of (p_i, n) matrices with independent rows. A 1-D entry is one output. None is state feedback.
    identification : set by `identify_plant`, so that certificates say they rest on data.

    Raises
    ------
    InputError
        For a wrong shape or count, entries that are not real and finite, or dependent rows in C_i.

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

    def __init__(self, A: Any, B: Any, C: Any = None, *, identification: Identification | None = None) -> None:
        self.A = check.matrix(A, "A")
        if self.A.shape[0] != self.A.shape[1]:
            raise InputError(f"A has shape {self.A.shape}; expected a square matrix.")
        entries = check.per_player(B, "B", bare_matrix=False)
        self.B = [check.matrix(B_i, check.label("B", i), rows=self.n_states) for i, B_i in enumerate(entries)]
        self.C = check.output_matrices(C, self.n_states, self.n_players)
        self.identification = identification

    @classmethod
    def from_statespace(cls, system: Any, inputs: Any, outputs: Any = None) -> "Plant":
        """Split a python-control or SciPy state-space model among players.

        ``inputs[i]`` and ``outputs[i]`` are player i's indices; ``outputs=None`` is state feedback.
        Raises `InputError` for a discrete-time model, a shared input, or feedthrough D between the chosen signals.
        """
        if not all(hasattr(system, name) for name in "ABCD"):
            raise InputError("system must be a state-space model; convert it with control.ss(...) or .to_ss().")
        if getattr(system, "dt", None):
            raise InputError(f"system is discrete-time (dt={system.dt}); invlq needs a continuous-time model.")
        B, C, D = (np.asarray(M) for M in (system.B, system.C, system.D))
        columns = [
            check.indices(entry, check.label("inputs", i), B.shape[1])
            for i, entry in enumerate(check.per_player(inputs, "inputs"))
        ]
        used = check.indices([k for entry in columns for k in entry], "the players' inputs together", B.shape[1])
        if outputs is None:
            return cls(system.A, [B[:, entry] for entry in columns])
        rows = [
            check.indices(entry, check.label("outputs", i), len(C))
            for i, entry in enumerate(check.per_player(outputs, "outputs", len(columns)))
        ]
        if any(D[np.ix_(entry, used)].any() for entry in rows):
            raise InputError("system has feedthrough: D must be zero from the players' inputs to their outputs.")
        return cls(system.A, [B[:, entry] for entry in columns], [C[entry] for entry in rows])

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
        return loop_under(self, check.feedback(check.gains(K, self.input_sizes, self.C), self.C)).A

    def _summary(self) -> list[str]:
        source = ", identified from data" if self.identification else ""
        return [f"Plant with {self.n_states} state(s) and {self.n_players} player(s){source}"]

    def _rows(self) -> list[Row]:
        return [[("A", self.A)], named("B", self.B), named("C", self.C)]


@dataclass(init=False, repr=False, eq=False)
class Game(Displayed):
    """A plant with costs J_i = ∫ xᵀQ_i x + Σ_j u_jᵀR_ij u_j + 2 xᵀS_i u_i dt.

    Parameters
    ----------
    plant : Plant
    Q : list of symmetric (n, n) matrices, which may be indefinite.
    R : table of symmetric (m_j, m_j) matrices with R[i][i] positive definite, or a flat list of own weights.
        A number stands for that multiple of the identity, in Q too.
    S : optional list of (n, m_i) cross terms.

    Raises
    ------
    InputError
        For a wrong shape or count, an asymmetric weight, or an R[i][i] that is not positive definite.
    """

    plant: Plant
    Q: list[Array]
    R: check.Table
    S: list[Array] | None

    def __init__(self, plant: Plant, Q: Any, R: Any, S: Any = None) -> None:
        check.instance(plant, Plant, "plant")
        n, players, inputs = plant.n_states, plant.n_players, plant.input_sizes
        self.plant = plant
        entries = check.per_player(Q, "Q", players, bare_matrix=False)
        self.Q = [check.symmetric(Q_i, check.label("Q", i), n) for i, Q_i in enumerate(entries)]
        self.R = check.input_weights(R, inputs)
        for i, row in enumerate(self.R):
            if row[i] is None:
                raise InputError(f"R[{i}][{i}] (player {i + 1}) is missing; a game needs each player's own weight.")
        self.S = None
        if S is not None:
            entries = check.per_player(S, "S", players)
            self.S = [check.matrix(S_i, check.label("S", i), n, inputs[i]) for i, S_i in enumerate(entries)]

    def cost(self, K: Any, x0: Any) -> Array:
        """Each player's cost J_i = x0ᵀ X_i x0 from the state x0 under the gains K; inf if K does not stabilize."""
        plant = self.plant
        F = check.feedback(check.gains(K, plant.input_sizes, plant.C), plant.C)
        state = check.matrix(x0, "x0", plant.n_states, 1)[:, 0]
        loop = loop_under(plant, F)
        if not loop.is_stable:
            return np.full(plant.n_players, np.inf)
        return np.array([state @ loop.solve(W) @ state for W in running_weights(F, self.Q, self.R, self.S)])

    def _summary(self) -> list[str]:
        return [f"Game with {self.plant.n_states} state(s) and {self.plant.n_players} player(s)"]

    def _rows(self) -> list[Row]:
        return cost_rows(self.Q, self.R, self.S)


def loop_under(plant: Plant, F: Sequence[Array]) -> Lyapunov:
    return Lyapunov(plant.A - np.hstack(plant.B) @ np.vstack(F))


def stable_loop(plant: Plant, K: Any, name: str = "K") -> tuple[list[Array], list[Array], Lyapunov]:
    """The checked gains K, their state feedback F, and the closed loop, which must be stable."""
    check.instance(plant, Plant, "plant")
    gains = check.gains(K, plant.input_sizes, plant.C, name)
    F = check.feedback(gains, plant.C)
    loop = loop_under(plant, F)
    if not loop.is_stable:
        raise unstable_gains(name, loop.worst_pole, loop_under(plant, [-F_i for F_i in F]).is_stable)
    return gains, F, loop


def unstable_gains(name: str, pole: complex, opposite_is_stable: bool) -> InputError:
    remedy = (
        f"The sign convention is u = −K y, and −{name} would stabilize it: flip the sign."
        if opposite_is_stable
        else "Only gains that stabilize the plant have finite costs."
    )
    return InputError(f"{name} does not stabilize the plant: the worst pole is {format_pole(pole)}. {remedy}")


def format_pole(pole: complex) -> str:
    return f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")


def input_cost(F: Sequence[Array], R_i: Sequence[Array]) -> Array:
    """Σ_j F_jᵀ R_ij F_j."""
    paid = [j for j, R_ij in enumerate(R_i) if R_ij.any()] or [0]
    return sym(np.vstack([F[j] for j in paid]).T @ np.vstack([R_i[j] @ F[j] for j in paid]))


def running_weights(F: Sequence[Array], Q: Sequence[Array], R: check.Table, S: Sequence[Array] | None) -> list[Array]:
    """The W_i for which player i pays xᵀ W_i x per unit time under u_j = −F_j x."""
    weights = [Q_i + input_cost(F, R_i) for Q_i, R_i in zip(Q, R)]
    return weights if S is None else [W - 2 * sym(S_i @ F_i) for W, S_i, F_i in zip(weights, S, F)]


def implied_state_weights(loop: Loop, F: Sequence[Array], R: Table, X: Sequence[Array]) -> list[Array]:
    """Q_i = −A_clᵀX_i − X_i A_cl − Σ_j F_jᵀR_ij F_j, which makes X_i player i's value matrix."""
    return [-loop.apply(X_i) - input_cost(F, R_i) for X_i, R_i in zip(X, R)]
