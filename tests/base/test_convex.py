import numpy as np
import pytest

from invlq._base.convex import bounded_least_squares


def test_bounded_minimum_that_an_older_nnls_missed():
    """Without bounds the answer is (−1, 3). With the first entry at zero, the second is (2 + 6) / (1 + 4)."""
    found = bounded_least_squares(np.array([[1.0, 1], [3, 2]]), np.array([2.0, 3]), np.zeros(2))
    assert found == pytest.approx([0, 1.6])


def test_bounded_minimum_meets_the_conditions_of_optimality():
    rng = np.random.default_rng(0)
    for _ in range(1000):
        rows, columns = rng.integers(1, 5, 2)
        M, target = rng.normal(size=(rows, columns)), rng.normal(size=rows)
        theta = bounded_least_squares(M, target, np.zeros(columns))
        slope = M.T @ (M @ theta - target) / (1 + theta.max())
        assert theta.min() >= 0 and slope.min() > -1e-9 and np.abs(slope[theta > 0]).max(initial=0) < 1e-9
