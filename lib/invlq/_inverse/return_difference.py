"""Kalman's frequency-domain inequality: the test for whether a semidefinite Q exists."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array
from .._base.lyapunov import Lyapunov
from .._game.model import Plant, stable_loop


def return_difference(plant: Plant, K: Any, player: int, frequencies: Any) -> Array:
    """Evaluate I + F_i (jωI − A_i)⁻¹ B_i, where A_i = A − Σ_{j≠i} B_j F_j.

    A player with one input has a cost with Q_i ⪰ 0 exactly when this has magnitude at least 1 at every ω.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing gains.
    player : index i, from 0.
    frequencies : (k,) values of ω in radians per unit time.

    Returns
    -------
    Complex (k, m_i, m_i) array.

    Raises
    ------
    InputError
        For bad arguments, or a frequency that is a pole of A_i.
    """
    _, F, loop = stable_loop(plant, K)
    i = check.indices(player, "player", plant.n_players)[0]
    response = FrequencyResponse(loop, plant.B[i], F, i)
    sensitivities = [response.sensitivity(omega) for omega in check.real_array(frequencies, "frequencies").ravel()]
    try:
        return np.linalg.inv(sensitivities)
    except np.linalg.LinAlgError:
        raise InputError("One of the frequencies is a pole of the player's open loop; leave it out.") from None


class FrequencyResponse:
    """How every player's feedback answers a sinusoid added to one player's input."""

    def __init__(self, loop: Lyapunov, B: Array, F: Sequence[Array], player: int) -> None:
        balanced, (scale, _) = la.matrix_balance(loop.A, permute=False, separate=True)
        self._T, U = la.schur(balanced, output="complex")
        self._B = U.conj().T @ (B / scale[:, None])
        self._F = [F_j * scale @ U for F_j in F]
        self._player = player
        poles = np.diag(self._T)
        sweep = np.geomspace(np.abs(poles).min() / 100, np.abs(poles).max() * 100, 300)
        self.grid = np.unique(np.concatenate([[0.0], sweep, np.abs(poles.imag)]))

    def _inputs(self, omega: float) -> list[Array]:
        state = la.solve_triangular(1j * omega * np.eye(len(self._T)) - self._T, self._B, check_finite=False)
        return [np.eye(len(F_j)) - F_j @ state if j == self._player else -F_j @ state for j, F_j in enumerate(self._F)]

    def sensitivity(self, omega: float) -> Array:
        """The inverse of the return difference."""
        return self._inputs(omega)[self._player]

    def peak(self, R_i: Sequence[Array]) -> tuple[float, float]:
        """The largest ratio of the input cost that a sinusoid causes to its own, and the frequency.

        Q ⪰ 0 exists exactly when the ratio never exceeds 1. Without cross weights it is 1 / |1 + L|².
        """

        def ratio(omega: float) -> float:
            cost = sum(U.conj().T @ R_ij @ U for U, R_ij in zip(self._inputs(omega), R_i))
            return float(la.eigvalsh(cost, R_i[self._player])[-1])

        ratios = [ratio(omega) for omega in self.grid]
        k = int(np.argmax(ratios))
        bounds = self.grid[max(k - 1, 0)], self.grid[min(k + 1, len(self.grid) - 1)]
        refined = minimize_scalar(lambda omega: -ratio(omega), bounds=bounds, options={"xatol": 1e-8 * bounds[1]})
        return (-refined.fun, refined.x) if -refined.fun > ratios[k] + 1e-12 else (ratios[k], self.grid[k])
