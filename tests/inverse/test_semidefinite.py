import control
import numpy as np
import pytest
import scipy.linalg as la
from oracles import error_of

import invlq
from invlq import Game, NoSolutionError, Plant, examples


def assert_semidefinite_answer(plant, K, R=None):
    solution = invlq.solve(plant, K, R, psd=True)
    assert error_of(solution) < 1e-6
    for Q in solution.Q:
        assert la.eigvalsh(Q)[0] >= -1e-9 * la.norm(Q, 2)
    return solution


@pytest.mark.parametrize("seed", range(8))
def test_gains_of_semidefinite_costs_get_some(seed):
    case = examples.random_game(3 + 2 * seed, 2, seed, inputs=1 + seed % 2)
    assert_semidefinite_answer(case.plant, case.K)


def test_first_example_has_semidefinite_costs(first):
    assert_semidefinite_answer(first.plant, first.K)


@pytest.mark.parametrize(("number", "evidence"), [(2, r"player 2\..* is 0\.5 at"), (3, r"player 3\..* is 0\.6[01]")])
def test_violation_of_kalmans_inequality_is_shown(number, evidence):
    case = examples.paper_example(number)
    with pytest.raises(NoSolutionError, match=evidence):
        invlq.solve(case.plant, case.K, psd=True)


@pytest.mark.parametrize("mixing", [0, 0.4])
@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_chain_of_integrators(n, mixing):
    A, B, Q = np.eye(n, k=1), np.eye(n)[:, -1:], np.diag(np.eye(n)[0])
    T = np.eye(n) + mixing * np.random.default_rng(n).normal(size=(n, n))
    solution = assert_semidefinite_answer(Plant(T @ A @ la.inv(T), [T @ B]), [control.lqr(A, B, Q, 1)[0] @ la.inv(T)])
    assert T.T @ solution.Q[0] @ T == pytest.approx(Q, abs=1e-4)


def test_undamped_mode_that_only_the_other_player_damps():
    plant = Plant([[0, 1, 0], [-4, 0, 0], [0, 0, 1]], [[0, 1, 1], [0, 1, 0]])
    game = Game(plant, [np.diag([0, 0, 1]), np.diag([0, 1, 0])], R=1)
    assert_semidefinite_answer(plant, invlq.nash_equilibrium(game).K)


@pytest.mark.parametrize("seen", [[0, 1, 0], [4, 0, 1]])
def test_cost_with_zeros_on_the_imaginary_axis(seen):
    A, B = [[0, 1, 0], [0, 0, 1], [-1, -2, -2]], np.eye(3)[:, -1:]
    assert_semidefinite_answer(Plant(A, [B]), [control.lqr(A, B, np.outer(seen, seen), 1)[0]])


@pytest.mark.parametrize("seed", range(10))
def test_own_weight_is_searched(seed):
    rng = np.random.default_rng(seed)
    A, B, H = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(2 + seed % 3, 4))
    root = rng.normal(size=(2, 2)) * [1, 10]
    assert_semidefinite_answer(Plant(A, [B]), [control.lqr(A, B, H.T @ H, root @ root.T)[0]])


def test_no_own_weight_can_help():
    with pytest.raises(NoSolutionError, match="every R_ii"):
        invlq.solve(Plant(np.diag([1, 4]), [np.eye(2)]), [np.diag([3, 6])], psd=True)


def test_return_difference_matches_its_formula(cart):
    (B1, B2), (K1, K2) = cart.plant.B, cart.K
    expected = 1 + K1 @ la.solve(2j * np.eye(2) - cart.plant.A + B2 @ K2, B1)
    assert invlq.return_difference(cart.plant, cart.K, 0, [2])[0] == pytest.approx(expected)
