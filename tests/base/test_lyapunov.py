import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close

from invlq._base.lyapunov import Lyapunov, Stein


@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_lyapunov_solver_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    M, W = rng.normal(size=(n, n)) - 2 * n**0.5 * np.eye(n), np.cov(rng.normal(size=(n, 9))).reshape(n, n)
    loop = Lyapunov(M)
    assert_all_close(
        [loop.solve(W), loop.solve_adjoint(W)], [la.solve_continuous_lyapunov(N, -W) for N in (M.T, M)], 1e-11
    )
    worst = max(la.eigvals(M), key=lambda pole: (round(pole.real, 9), pole.imag))
    assert loop.worst_pole == pytest.approx(worst)


@pytest.mark.parametrize("n", [1, 2, 7, 150])
def test_stein_solver_agrees_with_scipy_on_a_singular_matrix(n):
    rng = np.random.default_rng(n)
    M, W = rng.normal(size=(n, n)) / (2 * n**0.5), np.cov(rng.normal(size=(n, 9))).reshape(n, n)
    M[:, 0] = 0
    loop = Stein(M)
    assert_all_close(
        [loop.solve(W), loop.solve_adjoint(W)], [la.solve_discrete_lyapunov(N, W) for N in (M.T, M)], 1e-10
    )
    assert abs(loop.worst_pole) == pytest.approx(np.abs(la.eigvals(M)).max())
