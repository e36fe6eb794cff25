import numpy as np
import pytest
import scipy.linalg as la

from invlq._base.riccati import continuous_riccati, discrete_riccati


@pytest.mark.parametrize("seen", [0, 1], ids=["no weight on the state", "full weight"])
@pytest.mark.parametrize(
    ("ours", "scipys"), [(continuous_riccati, la.solve_continuous_are), (discrete_riccati, la.solve_discrete_are)]
)
@pytest.mark.parametrize("n", [1, 4, 12])
def test_solution_is_scipys(n, ours, scipys, seen):
    rng = np.random.default_rng(n)
    A, B, S = rng.normal(size=(n, n)) / 2 + 0.8 * np.eye(n), rng.normal(size=(n, 3)), seen * rng.normal(size=(n, 3)) / 9
    Q, R = seen * np.eye(n), np.diag([1.0, 2, 3])
    assert ours(A, B, Q, R, S)[0] == pytest.approx(scipys(A, B, Q, R, s=S), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_ill_conditioned_equation_is_polished_without_scipys_solver(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(12, 12)) / 12**0.5 + 0.1 * np.eye(12), rng.normal(size=(12, 1))
    expected = B.T @ la.solve_continuous_are(A, B, np.eye(12), 1)
    monkeypatch.delattr(la, "solve_continuous_are")
    assert la.norm(continuous_riccati(A, B, np.eye(12), np.eye(1), 0 * B)[1] - expected) < 1e-5 * la.norm(expected)
