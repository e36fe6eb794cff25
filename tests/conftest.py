import pytest
from threadpoolctl import threadpool_limits

import invlq
from invlq import examples


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """On small matrices, threads only contend."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def first():
    return examples.paper_example(1)


@pytest.fixture
def cart():
    return examples.shared_cart()


@pytest.fixture(scope="session")
def probed():
    """A random game of three states and two players, and a clean recording of it."""
    case = examples.random_profile(3, 2, seed=1)
    return case, invlq.simulate(case.plant, case.K)
