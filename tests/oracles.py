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


def improvements(plant, K, Q, R):
    """Per player, its feedback and the step of policy improvement, by SciPy's Lyapunov solver."""
    assert is_stable(plant, K)
    F = state_feedback(plant, K)
    for i, B_i in enumerate(plant.B):
        assert la.eigvalsh(R[i][i]).min() > 0
        weight = Q[i] + sum(F_j.T @ R[i][j] @ F_j for j, F_j in enumerate(F))
        X = la.solve_continuous_lyapunov(closed_loop(plant, K).T, -weight)
        yield F[i], la.solve(R[i][i], B_i.T @ X) - F[i]


def nash_error(plant, K, Q, R):
    """The largest relative distance between a gain and its improvement."""
    return max(la.norm(step) / (la.norm(F) or 1) for F, step in improvements(plant, K, Q, R))


def gain_error(plant, K, Q, R):
    """The largest gain error, as docs/method.md defines it, where there are no cross weights."""
    loop, shares = closed_loop(plant, K).T, []
    links = np.abs(loop.T) + np.abs(np.hstack(plant.B)) @ np.abs(np.vstack(state_feedback(plant, K)))
    starts = la.matrix_balance(links, permute=False)[1].diagonal() ** 2
    for i, (F, step) in enumerate(improvements(plant, K, Q, R)):
        saving = la.solve_continuous_lyapunov(loop, -step.T @ R[i][i] @ step)
        effort = la.solve_continuous_lyapunov(loop, -F.T @ R[i][i] @ F)
        cost = effort + la.solve_continuous_lyapunov(loop, -np.diag(np.abs(Q[i].diagonal())))
        shares += [*(saving.diagonal() / cost.diagonal()), saving.diagonal() @ starts / (effort.diagonal() @ starts)]
    return max(shares) ** 0.5


def error_of(solution, plant=None):
    return nash_error(plant or solution.plant, solution.K, solution.Q, solution.R)


def best_response(game, K, i):
    """Player i's LQR gain from python-control, with the others frozen. The discount is put into the plant."""
    plant, F = game.plant, state_feedback(game.plant, K)
    A = closed_loop(plant, K) + plant.B[i] @ F[i]
    Q = game.Q[i] + sum(F_j.T @ game.R[i][j] @ F_j for j, F_j in enumerate(F) if j != i)
    cross = [] if game.S is None else [game.S[i]]
    weights, root = [(Q + Q.T) / 2, game.R[i][i], *cross], np.sqrt(game.discount)
    if plant.dt is None:
        return control.lqr(A + np.log(root) * np.eye(len(A)), plant.B[i], *weights, method="scipy")[0]
    return control.dlqr(root * A, root * plant.B[i], *weights, method="scipy")[0]


def assert_best_responses(game, K, atol=1e-6):
    assert_all_close([best_response(game, K, i) for i in range(len(K))], state_feedback(game.plant, K), atol)


def simulated_cost(game, F, i, x0):
    """Player i's cost under state feedback F, by integrating the differential equation or by summing steps."""
    A = game.plant.A - sum(B_j @ F_j for B_j, F_j in zip(game.plant.B, F))

    def running(x):
        return x @ game.Q[i] @ x + sum(F_j @ x @ game.R[i][j] @ F_j @ x for j, F_j in enumerate(F))

    def rate(t, z):
        return [*(A @ z[:-1]), game.discount**t * running(z[:-1])]

    if game.plant.dt is not None:
        total, x = 0.0, np.asarray(x0, dtype=float)
        for _ in range(1000):
            total, x = total + running(x), np.sqrt(game.discount) * A @ x
        return total

    horizon = -12 / (la.eigvals(A).real.max() + np.log(game.discount) / 2)
    return solve_ivp(rate, (0, horizon), [*x0, 0], method="DOP853", rtol=1e-10, atol=1e-12).y[-1, -1]


def assert_all_close(actual, expected, atol):
    for found, wanted in zip(actual, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=atol)


def probed_loop(plant, K, seed=0):
    """The loop under smooth probing, as a reader would write it: ẋ(t, x), the probing w(t) and the stacked F."""
    A, B, F = closed_loop(plant, K), np.hstack(plant.B), np.vstack(state_feedback(plant, K))
    frequencies = np.random.default_rng(seed).uniform(0.3, 8, (len(F), 10))

    def probing(t):
        return 0.3 * np.sin(np.multiply.outer(t, frequencies)).sum(axis=-1)

    return (lambda t, x: A @ x + B @ probing(t)), probing, F


def probed_path(plant, K, duration):
    """A function from any times to x, u and the probing, for players with one input each."""
    motion, probing, F = probed_loop(plant, K)
    start = np.ones(plant.n_states)
    path = solve_ivp(motion, (0, duration), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13).sol
    return lambda t: (path(t).T, list((probing(t) - path(t).T @ F.T).T), list(probing(t).T))


def stepwise_probing(plant, K, dt=0.05, rows=400, steps_per_level=10):
    """t, x, u and the probing, which jumps at samples while the feedback is continuous."""
    B, F = np.hstack(plant.B), np.vstack(state_feedback(plant, K))
    n, m = B.shape
    flow = la.expm(dt * np.block([[closed_loop(plant, K), B], [np.zeros((m, n + m))]]))[:n]
    w = np.repeat(np.random.default_rng(0).normal(size=(rows // steps_per_level, m)), steps_per_level, axis=0)
    x = np.ones((rows, n))
    for k in range(rows - 1):
        x[k + 1] = flow @ [*x[k], *w[k]]
    return dt * np.arange(rows), x, list((w - x @ F.T).T), list(w.T)
