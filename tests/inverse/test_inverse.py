"""Properties that the direct and the model-based solver share."""

import numpy as np
import pytest
from oracles import assert_all_close, best_response, error_of, gain_error, nash_error, simulated_cost, state_feedback

import invlq
from invlq import Game, NoSolutionError, Plant, examples

pytestmark = pytest.mark.parametrize("solver", [invlq.solve, invlq.solve_model_based])
ROTATION = Plant(np.zeros((2, 2)), [np.eye(2)])


@pytest.mark.parametrize("seed", range(15))
def test_random_games_are_solved(solver, seed):
    rng = np.random.default_rng(seed)
    n, players = int(rng.integers(1, 9)), int(rng.integers(1, 5))
    case = examples.random_profile(n, players, seed, outputs=int(rng.integers(1, n + 1)))
    solution = solver(case.plant, case.K, R=rng.uniform(0.5, 2, (players, players)))
    assert error_of(solution) < 1e-7
    assert invlq.verify(solution.game, case.K).is_nash


@pytest.mark.parametrize("seed", range(4))
def test_answer_survives_new_coordinates_and_reordering(solver, seed):
    case, order = examples.random_profile(4, 3, seed), [2, 0, 1]
    T = np.diag([1e-2, 1, 10, 1e2]) @ (np.eye(4) + 0.3 * np.random.default_rng(seed).normal(size=(4, 4)))
    plant, back = case.plant, np.linalg.inv(T)
    moved = Plant(T @ plant.A @ back, [T @ plant.B[i] for i in order], [plant.C[i] @ back for i in order])
    solution, undo = solver(moved, [case.K[i] for i in order]), np.argsort(order)
    R = [[solution.R[i][j] for j in undo] for i in undo]
    assert nash_error(plant, case.K, [T.T @ solution.Q[i] @ T for i in undo], R) < 1e-5


@pytest.mark.parametrize("seed", range(3))
def test_verify_rejects_perturbed_costs(solver, seed):
    case = examples.random_profile(4, 2, seed)
    solution = solver(case.plant, case.K)
    Q = [solution.Q[0], solution.Q[1] + 1e-3 * np.eye(4)]
    certificate = invlq.verify(Game(case.plant, Q, solution.R), case.K)
    assert not certificate.is_nash and certificate.gain_error[0] < 1e-8
    assert certificate.gain_error[1] == pytest.approx(gain_error(case.plant, case.K, Q, solution.R), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_no_deviation_pays(solver, seed):
    case, rng = examples.random_profile(3, 2, seed), np.random.default_rng(seed)
    game, F, x0 = solver(case.plant, case.K).game, state_feedback(case.plant, case.K), rng.normal(size=3)
    for i in range(2):
        assert_all_close([best_response(game, case.K, i)], [F[i]], 1e-6)
        deviating = [F_j + 0.03 * (j == i) * rng.normal(size=F_j.shape) for j, F_j in enumerate(F)]
        assert simulated_cost(game, deviating, i, x0) > simulated_cost(game, F, i, x0)


@pytest.mark.parametrize("seed", range(6))
def test_weight_is_chosen_for_several_inputs(solver, seed):
    rng, plant = np.random.default_rng(seed), examples.random_game(5, 2, seed, inputs=3).plant
    R = [np.cov(rng.normal(size=(3, 8))) for _ in range(2)]
    K = invlq.nash_equilibrium(Game(plant, [1, 2], R)).K
    assert error_of(solver(plant, K)) < 1e-7
    assert error_of(solver(plant, K, R)) < 1e-7
    with pytest.raises(NoSolutionError, match=r"R\[0\]\[0\] cannot work"):
        solver(plant, K, R=1)


def test_identity_is_kept_where_it_works(solver):
    case = examples.random_game(4, 2, inputs=2)
    assert np.array_equal(solver(case.plant, case.K).R[1][1], np.eye(2))


def test_repeated_eigenvalues_get_a_weight(solver):
    V = np.array([[1, 2, 0], [0, 1, 3], [1, 0, 1]])
    assert error_of(solver(Plant(np.zeros((3, 3)), [np.eye(3)]), [V * [2, 2, 5] @ np.linalg.inv(V)])) < 1e-8


@pytest.mark.parametrize(
    ("plant", "K", "reason"),
    [
        (ROTATION, [[1, 1], [-1, 1]], "complex eigenvalue"),
        (ROTATION, [[1, 1], [0, 1]], "not diagonalizable"),
        (Plant(-np.eye(2), [[[1, 1], [0, 0]]]), [[1, 0], [0, 1]], "no effect on the state"),
    ],
)
def test_impossible_gains_are_refused_with_a_way_out(solver, plant, K, reason):
    with pytest.raises(NoSolutionError, match=f"{reason}.*cross_term.*fit_costs"):
        solver(plant, [K])
