"""A change of the units of states, inputs or time changes no verdict and no identified cost."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, error_of, gain_error

import invlq
from invlq import ConvergenceError, Game, InputError, NoSolutionError, Plant, examples, fit_costs, solve, verify

I2, DOUBLE_INTEGRATOR = np.eye(2), np.array([[0, 1.0], [0, 0]])


@pytest.mark.parametrize("seed", range(12))
def test_random_units_change_nothing(seed):
    case, rng = examples.random_game(3 + seed % 4, 2, seed, inputs=1 + seed % 2), np.random.default_rng(seed)
    old = case.plant
    d, speed = 10 ** rng.uniform(-4, 4, old.n_states), 10 ** rng.uniform(-3, 3)
    units = [10 ** rng.uniform(-4, 4, m) for m in old.input_sizes]
    plant = Plant(speed * old.A * d / d[:, None], [speed * B * e / d[:, None] for B, e in zip(old.B, units)])
    game = Game(plant, [Q * np.outer(d, d) for Q in case.game.Q], [np.diag(e**2) for e in units])

    def there(K):
        return [K_i * d / e[:, None] for K_i, e in zip(K, units)]

    def back(solution):
        return [Q / np.outer(d, d) * e[0] ** 2 for Q, e in zip(solution.Q, units)]

    rough = [K * (1 + 1e-3 * rng.normal(size=K.shape)) for K in case.K]
    assert verify(game, there(case.K)).is_nash
    moved = verify(game, there(rough)).gain_error
    assert moved.max() == pytest.approx(gain_error(plant, there(rough), game.Q, game.R), rel=1e-4)
    assert np.all(np.abs(np.log(moved / verify(case.game, rough).gain_error)) < np.log(2))
    assert_all_close(back(fit_costs(plant, there(case.K))), case.game.Q, 1e-6)
    assert_all_close(back(fit_costs(plant, there(rough))), fit_costs(old, rough).Q, 1e-4)
    assert all(la.eigvalsh(Q)[0] > -1e-9 for Q in back(solve(plant, there(case.K), psd=True)))
    assert all(solve(plant, there(case.K), cross_term=flag).certificate.is_nash for flag in (False, True))
    assert all(map(np.allclose, np.divide(invlq.nash_equilibrium(game).K, there(case.K)), [1, 1]))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_each_input_is_judged_by_its_own_size(unit):
    A, d = np.diag([-1.0, -3.0]), np.array([1 / unit, unit])
    K, game = control.lqr(A, I2, I2, I2)[0], Game(Plant(A, [np.diag(d)]), [np.diag(d**-2)], [I2])
    assert verify(game, [K / d]).is_nash and verify(game, [K * [1, 3] / d]).gain_error[0] > 0.25


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_state_that_no_input_reaches_is_judged_too(unit):
    A, B, Q = np.array([[-1, 0], [unit, -2]]), [[0], [1]], np.diag([0, 1])
    K, game = control.lqr(A, B, Q, 1)[0], Game(Plant(A, [B]), [Q], 1)
    assert verify(game, [K]).is_nash and verify(game, [K * [2, 1]]).gain_error[0] > 0.1


@pytest.mark.parametrize("unit", [1e-7, 1, 1e4, 1e7])
def test_semidefinite_verdict_in_any_unit_of_position(unit):
    plant = Plant(DOUBLE_INTEGRATOR / unit, [[0, 1]])
    with pytest.raises(NoSolutionError, match="return difference"):
        solve(plant, [[2 * unit, 1]], psd=True)
    assert solve(plant, [[2 * unit, 3]], psd=True).Q[0].diagonal() == pytest.approx([4 * unit**2, 5])


def test_fit_with_one_input_in_other_units():
    A, unit = np.array([[0, 1], [-1, -0.5]]), np.array([1, 5000.0])
    fit = fit_costs(Plant(A, [I2 / unit]), [control.lqr(A, I2, np.diag([4, 1]), I2)[0] * unit[:, None]])
    assert fit.Q[0].diagonal() == pytest.approx([4, 1]) and fit.R[0][0][1, 1] == pytest.approx(5000.0**-2)


@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("rank", [1, 4])
@pytest.mark.parametrize("seed", range(5))
def test_semidefinite_costs_on_the_boundary_and_from_rounded_gains(seed, rank, dt):
    rng, R = np.random.default_rng(seed), np.array([[1, 0.4], [0.4, 3]])
    A, B, H = rng.normal(size=(4, 4)) / 2, rng.normal(size=(4, 2)), rng.normal(size=(rank, 4))
    plant, K = Plant(A, [B], dt=dt), (control.dlqr if dt else control.lqr)(A, B, H.T @ H, R)[0]
    for solution in solve(plant, [K], psd=True), solve(plant, [K.round(4)], [R], psd=True, tolerance=1e-2):
        assert la.eigvalsh(solution.Q[0])[0] > -1e-12 * la.norm(solution.Q[0])
        found = (control.dlqr if dt else control.lqr)(A, B, (solution.Q[0] + solution.Q[0].T) / 2, solution.R[0][0])[0]
        assert la.norm(found - K) < 5 * solution.certificate.tolerance * la.norm(K)


@pytest.mark.parametrize("n", [12, 17, 21])
def test_rounding_proves_no_impossibility(n):
    A, B = np.eye(n, k=1), np.eye(n)[:, -1:]
    try:
        outcome = solve(Plant(A, [B]), [control.lqr(A, B, np.diag(np.eye(n)[0]), 1)[0]], psd=True).certificate.is_nash
    except ConvergenceError as error:
        outcome = "does not rule one out" in str(error)
    assert outcome


@pytest.mark.parametrize("K", [[[1, 1e-12], [2e-12, 1]], [[1, 1e-13], [0, 1]], [[1, 0], [0, 1]]])
def test_rounding_makes_no_weight_identifiable(K):
    fit = fit_costs(Plant(np.diag([-1, -3]), list(I2)), K)
    assert [player.undetermined for player in fit.identifiability] == [["Q[1,1]"], ["Q[0,0]"]]
    assert_all_close(fit.Q, [np.diag([3, 0]), np.diag([0, 7])], 1e-9)


@pytest.mark.parametrize("dt", [None, 1])
def test_pole_on_the_boundary_is_not_certified(dt):
    game = Game(Plant(DOUBLE_INTEGRATOR + (dt or 0) * I2, [[0, 1]], dt=dt), [np.diag([0, 1])], 1)
    with pytest.raises(ConvergenceError, match="stability boundary"):
        invlq.nash_equilibrium(game)
    on_speed = (5**0.5 - 1) / 2 if dt else 1
    assert not any(verify(game, [[small, on_speed]]).is_nash for small in (1e-16, 1e-12, 1e-9))
    with pytest.raises(InputError, match="does not stabilize"):
        solve(game.plant, [[1e-17, on_speed]])


def test_zero_sum_game_near_its_limit():
    # With b = 1 and d = 1/γ, the value solves 2x + 1 − (1 − γ⁻²) x² = 0, and grows without bound as γ falls to 1.
    level = 1.001**2
    found = invlq.nash_equilibrium(Game(Plant(1, [1, 1]), [1, -1], [[1, -level], [-1, level]]))
    assert found.X[0].item() == pytest.approx(np.roots([1 / level - 1, 2, 1]).max())


def test_diagonal_fit_of_many_states_takes_either_route():
    case = examples.random_game(100, 2)
    assert_all_close(fit_costs(case.plant, case.K).Q, case.game.Q, 1e-6)
    # A Jordan block has no basis of eigenvectors.
    A, B = 0.3 * np.eye(30, k=1) - np.eye(30), np.ones((30, 1))
    K = control.lqr(A, B, np.eye(30), 1)[0]
    assert error_of(fit_costs(Plant(A, [B]), [K])) < 1e-8
    assert error_of(fit_costs(Plant(A + B @ K, [B]), [K], nonnegative=False)) < 1e-6


def test_noise_in_a_gain_on_an_unlinked_state_does_not_move_the_fit():
    assert fit_costs(Plant(np.diag([-3, 0.5]), [[0, 1]]), [[1e-3, 4]]).Q[0][1, 1] == pytest.approx(12, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_gain_on_an_unlinked_state_is_judged_by_its_own_size(unit):
    A, B, Q = np.diag([-3, 0.5]), [[0], [1]], np.array([[unit**2, unit / 2], [unit / 2, 1]])
    K, game = control.lqr(A, B, [[1, 0.5], [0.5, 1]], 1)[0] * [unit, 1], Game(Plant(A, [B]), [Q], 1)
    assert verify(game, [K]).is_nash and not verify(game, [K * [3, 1]]).is_nash


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_errors_of_estimation_do_not_link_what_is_apart(seed, hold):
    case = examples.paper_example(2)
    log = invlq.simulate(case.plant, case.K, 10, x0=[1, 1, 1], hold=hold, seed=seed)
    assert invlq.solve_model_free(log, case.plant.C, case.K).certificate.is_nash
    plant, true = invlq.identify_plant(log, case.plant.C), solve(case.plant, case.K)
    assert verify(Game(plant, true.Q, true.R), case.K, tolerance=1e-2).is_nash
