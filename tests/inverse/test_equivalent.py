import numpy as np
import pytest
from oracles import assert_all_close, best_response, error_of

import invlq
from invlq import InputError, NoSolutionError, Plant, equivalent_game, examples


@pytest.fixture
def solution():
    case = examples.random_profile(3, 2)
    return invlq.solve(case.plant, case.K)


@pytest.mark.parametrize("change", [{"R": [[None, 2], [-1, None]]}, {"R": [3, 0.5]}, {"Z": [[[1, 2], [2, 0]], 4]}])
def test_changes_keep_the_equilibrium(solution, change):
    other = equivalent_game(solution, **change)
    assert error_of(other) < 1e-10 and error_of(solution) < 1e-10
    assert not any(np.allclose(new, old) for new, old in zip(other.Q, solution.Q))


def test_given_X_is_used_or_refused(solution):
    other = equivalent_game(solution, Z=[1, 2])
    assert_all_close(equivalent_game(solution, X=other.X).Q, other.Q, 1e-12)
    with pytest.raises(InputError, match=r"X\[1\]"):
        equivalent_game(solution, X=[None, np.eye(3)])


def test_unworkable_own_weight_is_refused():
    case = examples.random_game(3, 1, inputs=2)
    with pytest.raises(NoSolutionError):
        equivalent_game(invlq.solve(case.plant, case.K), R=[np.diag([1, 5])])


def test_solution_from_data_can_change_only_cross_weights(probed):
    case, recording = probed
    solution = invlq.solve_model_free(recording, case.plant.C, case.K)
    assert error_of(equivalent_game(solution, R=[[1, 2], [3, 1]]), case.plant) < 1e-6
    with pytest.raises(InputError, match="needs the plant"):
        equivalent_game(solution, R=[2, 2])


@pytest.mark.parametrize("psd", [False, True])
def test_cross_term_explains_any_stabilizing_gain(psd):
    plant, K = Plant(np.zeros((2, 2)), [np.eye(2)]), [[[1, 1], [-1, 1]]]
    solution = invlq.solve(plant, K, psd=psd, cross_term=True)
    for each in (solution, equivalent_game(solution, R=[np.diag([1, 3])])):
        assert_all_close([best_response(each.game, K, 0)], K, 1e-8)
    assert not invlq.verify(invlq.Game(plant, solution.Q, solution.R), K).is_nash
