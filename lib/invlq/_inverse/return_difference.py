"""Kalman's frequency-domain inequality: the test for whether a semidefinite Q exists."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, norm, sym
from .._game.condition import Condition, stable_condition
from .._game.plant import Plant
from .values import Values

# The grid also holds the frequency of each pole, where any narrow peak lies. One that it misses proves nothing false.
_GRID_POINTS = 300
_BEYOND_THE_POLES = 100
_ROUNDING = 1e-9  # gain error that is always allowed for


def return_difference(plant: Plant, K: Any, player: int, frequencies: Any, *, discount: float = 1.0) -> Array:
    """Evaluate I + F_i (jωI − A_i)⁻¹ B_i, where A_i = A − Σ_{j≠i} B_j F_j.

    A player with one input has a cost with Q_i ⪰ 0 exactly when this has magnitude at least 1 at every ω.
    In discrete time, exp(jω dt) replaces jω, and the bound is 1 / √(1 + F_i A_cl⁻¹B_i); there is none if the input
    passes through a delay state. A discount ρ replaces A_i by A_i + ½ ln(ρ) I, or in discrete time A_i and B_i by √ρ
    times themselves.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing gains.
    player : index i, from 0.
    frequencies : (k,) values of ω in radians per unit time.
    discount : as in `Game`.

    Returns
    -------
    Complex (k, m_i, m_i) array.

    Raises
    ------
    InputError
        For bad arguments, or a frequency that is a pole of A_i.
    """
    _, condition = stable_condition(plant, K, discount)
    players = check.indices(player, "player", plant.n_players)
    if len(players) > 1:
        raise InputError(f"player must be one index; got {player!r}. Call return_difference once for each player.")
    response = FrequencyResponse(condition, players[0])
    omegas = check.real_array(frequencies, "frequencies").ravel() * (plant.dt or 1.0)
    sensitivities = [response.sensitivity(omega) for omega in omegas]
    try:
        return np.linalg.inv(sensitivities)
    except np.linalg.LinAlgError:
        raise InputError("One of the frequencies is a pole of the player's open loop; leave it out.") from None


class Peak(NamedTuple):
    """Where Kalman's inequality comes off worst. It fails beyond doubt if ``excess`` is positive."""

    excess: float
    ratio: float
    frequency: float
    dt: float | None

    def __str__(self) -> str:
        size = self.ratio**-0.5
        digits = max(6, 2 - int(np.log10(1 - size)))  # enough to tell it from 1
        text = f"{size:.{digits}g} at the frequency {self.frequency / (self.dt or 1.0):.4g}, short by {1 - size:.2g}"
        return text if self.dt is None else f"{text}, relative to its bound in discrete time"


class FrequencyResponse:
    """How every player's feedback answers a sinusoid added to one player's input. Frequencies are per step, if any."""

    def __init__(self, condition: Condition, player: int) -> None:
        self._condition = condition
        self._player = player
        loop = condition.loop
        scale = condition.units.state
        self._T, U = la.rsf2csf(*loop.schur)
        self._B = U.conj().T @ (condition.input_factor * condition.plant.B[player] / scale[:, None])
        self._F = [F_j * scale @ U for F_j in condition.F]
        rates = np.abs(loop.rates)
        sweep = np.geomspace(rates.min() / _BEYOND_THE_POLES, rates.max() * _BEYOND_THE_POLES, _GRID_POINTS)
        highest = np.inf if condition.plant.dt is None else np.pi
        self.grid = np.unique(np.minimum(np.concatenate([[0.0], sweep, np.abs(loop.rates.imag)]), highest))

    def _state(self, omega: float) -> Array:
        """The state's response (jωI − A_cl)⁻¹B_i, in the basis of the Schur form."""
        shifted = self._condition.loop.frequency_point(omega) * np.eye(len(self._T)) - self._T
        return la.solve_triangular(shifted, self._B, check_finite=False)

    def _inputs(self, state: Array) -> list[Array]:
        """Each player's input under that response. The player's own includes the sinusoid."""
        return [np.eye(len(F_j)) - F_j @ state if j == self._player else -F_j @ state for j, F_j in enumerate(self._F)]

    def sensitivity(self, omega: float) -> Array:
        """The inverse of the return difference."""
        return self._inputs(self._state(omega))[self._player]

    def peak(self, R_i: Sequence[Array], values: Values, tolerance: float) -> Peak:
        """The largest ratio of the input cost that a sinusoid causes to the largest curvature H that the gain allows.

        With the state's response G, any Q that makes the gain optimal has G*QG = H − (input cost). So Q ⪰ 0 exists
        exactly when the ratio never exceeds 1. Without cross weights and in continuous time it is 1 / |1 + L|².
        A gain error e moves it by up to 2‖eG‖, in the norm of H, and that much is allowed for.
        """
        condition, i = self._condition, self._player
        *_, X = values.boosted(R_i[i])
        H = sym(condition.stiffness(i, R_i[i], condition.plant.B[i].T @ X))
        root = np.linalg.cholesky(H).T
        root_inverse = np.linalg.inv(root)
        gain_error = max(tolerance, _ROUNDING) * norm(root * condition.sizes(i)) * len(H) ** 0.5

        def at(omega: float) -> Peak:
            state = self._state(omega)
            cost = sum(U.conj().T @ R_ij @ U for U, R_ij in zip(self._inputs(state), R_i))
            ratio = float(la.eigvalsh(cost, H)[-1])
            allowed = 1 + 2 * gain_error * norm(state @ root_inverse) + _ROUNDING
            return Peak(ratio - allowed, ratio, omega, condition.plant.dt)

        return max(map(at, self.grid))
