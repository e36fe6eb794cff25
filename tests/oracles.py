"""Checks that share no code with the library."""

import control
import numpy as np
import scipy.linalg as la
from scipy.integrate import solve_ivp


def state_feedback(plant, K):
    return [np.reshape(K_i, (B_i.shape[1], -1)) @ C_i for K_i, B_i, C_i in zip(K, plant.B, plant.C)]


def closed_loop(plant, K):
    return plant.A - sum(B_i @ F_i for B_i, F_i in zip(plant.B, state_feedback(plant, K)))


def is_stable(plant, K):
    return la.eigvals(closed_loop(plant, K)).real.max() < 0


def nash_error(plant, K, Q, R):
    """The largest relative distance between a gain and its improvement, by SciPy's Lyapunov solver."""
    assert is_stable(plant, K)
    F, errors = state_feedback(plant, K), []
    for i, B_i in enumerate(plant.B):
        assert la.eigvalsh(R[i][i]).min() > 0
        weight = Q[i] + sum(F_j.T @ R[i][j] @ F_j for j, F_j in enumerate(F))
        X = la.solve_continuous_lyapunov(closed_loop(plant, K).T, -weight)
        errors.append(la.norm(la.solve(R[i][i], B_i.T @ X) - F[i]) / (la.norm(F[i]) or 1))
    return max(errors)


def error_of(solution, plant=None):
    return nash_error(plant or solution.plant, solution.K, solution.Q, solution.R)


def best_response(game, K, i):
    """Player i's LQR gain from python-control, with the others frozen."""
    plant, F = game.plant, state_feedback(game.plant, K)
    A = closed_loop(plant, K) + plant.B[i] @ F[i]
    Q = game.Q[i] + sum(F_j.T @ game.R[i][j] @ F_j for j, F_j in enumerate(F) if j != i)
    cross = [] if game.S is None else [game.S[i]]
    return control.lqr(A, plant.B[i], (Q + Q.T) / 2, game.R[i][i], *cross)[0]


def simulated_cost(game, F, i, x0):
    """Player i's cost under state feedback F, by integrating the differential equation."""
    A = game.plant.A - sum(B_j @ F_j for B_j, F_j in zip(game.plant.B, F))

    def rate(_, z):
        x = z[:-1]
        return [*(A @ x), x @ game.Q[i] @ x + sum(F_j @ x @ game.R[i][j] @ F_j @ x for j, F_j in enumerate(F))]

    horizon = -12 / la.eigvals(A).real.max()
    return solve_ivp(rate, (0, horizon), [*x0, 0], method="DOP853", rtol=1e-10, atol=1e-12).y[-1, -1]


def assert_all_close(actual, expected, atol):
    for found, wanted in zip(actual, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=atol)
