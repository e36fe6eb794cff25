import inspect

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, best_response, closed_loop, error_of, gain_error, nash_error
from scipy.optimize import minimize

import invlq
from invlq import Game, InputError, Plant, examples, fit_costs
from invlq._inverse.fit import FitOptions

PLANT = examples.random_game(4, 2, seed=2).plant


def gains_of(Q, R=1, plant=PLANT):
    return invlq.nash_equilibrium(Game(plant, Q, R)).K


@pytest.mark.parametrize("seed", range(6))
def test_diagonal_costs_are_recovered(seed):
    case = examples.random_game(2 + seed, 2, seed, inputs=1 + seed % 2)
    R = [np.diag([1, 3][:m]) for m in case.plant.input_sizes]
    fit = fit_costs(case.plant, gains_of(case.game.Q, R, case.plant))
    assert_all_close([*fit.Q, fit.R[1][1]], [*case.game.Q, R[1]], 1e-6)
    assert all(player.identifiable for player in fit.identifiability)


def test_mask_and_basis_per_player():
    mask, v = np.diag([True, True, False, False]), np.array([1, -1, 0, 2])
    mask[0, 1] = mask[1, 0] = True
    Q = [la.block_diag([[2, -1], [-1, 3]], 0, 0), 2 * np.outer(v, v) + np.eye(4)]
    assert_all_close(fit_costs(PLANT, gains_of(Q), [mask, [np.outer(v, v), np.eye(4)]]).Q, Q, 1e-8)


def test_weight_on_own_output():
    second = examples.paper_example(2)
    assert_all_close(fit_costs(second.plant, [4, 9], "output").Q, [np.diag([0, 12, 0]), np.diag([0, 0, 9])], 1e-9)


def test_cross_weights_are_fitted_or_kept():
    Q, R = [np.diag([1, 2, 0, 0]), np.diag([3, 1, 0, 0])], [[2, 0.6], [0.2, 1]]
    K, mask = gains_of(Q, R), np.diag([True, True, False, False])
    assert not fit_costs(PLANT, K, mask).certificate.is_nash
    assert np.ravel(fit_costs(PLANT, K, mask, cross_weights=True).R) == pytest.approx([1, 0.3, 0.2, 1])
    assert_all_close(fit_costs(PLANT, K, R=R).Q, Q, 1e-8)


def test_free_directions_keep_the_equilibrium(cart):
    fit = fit_costs(cart.plant, cart.K, "full", cross_weights=True)
    free = fit.identifiability[0]
    assert not free.identifiable and len(free.Q_directions) == 2
    for k, direction in enumerate(free.Q_directions):
        R = [[R_0j + change[k] for R_0j, change in zip(fit.R[0], free.R_directions)], fit.R[1]]
        assert nash_error(cart.plant, cart.K, [fit.Q[0] + direction, fit.Q[1]], R) < 1e-6


def test_undetermined_weights_are_named():
    second = examples.paper_example(2)
    assert fit_costs(second.plant, [4, 9]).identifiability[0].undetermined == ["Q[0,0]", "Q[2,2]"]


@pytest.mark.parametrize("seed", range(4))
def test_full_weights_are_semidefinite(seed):
    case = examples.random_game(5, 2, seed, inputs=1 + seed % 2)
    fit = fit_costs(case.plant, case.K, "full")
    assert error_of(fit) < 1e-6 and all(la.eigvalsh(Q)[0] > -1e-7 * la.norm(Q) for Q in fit.Q)


def test_signs_are_kept_unless_released():
    second = examples.paper_example(2)
    kept, released = (fit_costs(second.plant, second.K, nonnegative=flag) for flag in (True, False))
    assert kept.Q[1].min() >= 0 and not kept.certificate.is_nash and kept.certificate.regret[1] > 0.01
    assert released.Q[1][2, 2] == pytest.approx(-12) and released.certificate.is_nash


def shaken_distance(plant, K, Q):
    """How far the regulator of Q is from K, weighted by the closed loop's Gramian. For one input."""
    (B,), loop = plant.B, closed_loop(plant, [K])
    if plant.dt is None:
        spread = la.solve_continuous_lyapunov(loop, -B @ B.T)
    else:
        spread = la.solve_discrete_lyapunov(loop, B @ B.T)
    change = best_response(Game(plant, [Q], 1), [K], 0) - K
    return (change @ spread @ change.T).item()


@pytest.mark.parametrize(
    ("plant", "K"),
    [
        (Plant([[0, 1], [0, 0]], [[0, 1]]), [1, 0.8]),
        (Plant([[0, 1], [0, -6.1]], [[0, 20.3]]), [12.2, 0.32]),
        (Plant([[1, 0.1], [0, 1]], [[0.005, 0.1]], dt=0.1), [1, 0.6]),
    ],
)
def test_underdamped_gain_gets_the_cost_with_the_nearest_regulator(plant, K):
    fit = fit_costs(plant, [K])
    nearest = minimize(
        lambda q: shaken_distance(plant, K, np.diag(q)), [1, 1], method="Nelder-Mead", bounds=[(1e-6, 1e3), (0, 9)]
    )
    assert fit.Q[0].diagonal() == pytest.approx(nearest.x, rel=0.01, abs=1e-3) and fit.Q[0][0, 0] > 0.25 * K[0] ** 2
    assert "lower bounds: Q[1,1]." in fit.notes[0] and not fit.certificate.is_nash


def test_rounded_gains_of_two_inputs_are_nearly_reproduced():
    case = examples.random_game(4, 1, inputs=2)
    K = [case.K[0].round(1)]
    fit = fit_costs(case.plant, K)
    assert la.norm(best_response(fit.game, K, 0) - K[0]) < la.norm(case.K[0] - K[0])
    assert fit.certificate.gain_error[0] == pytest.approx(gain_error(case.plant, K, fit.Q, fit.R), rel=1e-5)
    assert not fit.certificate.is_nash and 0 < fit.certificate.regret[0] < 0.05


def test_options_that_are_passed_on_have_the_same_defaults():
    defaults = {name: p.default for name, p in inspect.signature(fit_costs).parameters.items()}
    assert vars(FitOptions()).items() <= defaults.items()


def test_gain_without_any_exact_cost_gets_a_fit():
    fit = fit_costs(Plant(np.zeros((2, 2)), [np.eye(2)]), [[[1, 1], [-1, 1]]])
    assert not fit.certificate.is_nash and la.eigvalsh(fit.R[0][0])[0] > 0


@pytest.mark.parametrize("structure", ["sparse", np.ones((3, 3)), 2 * np.eye(4), ["diagonal"], [np.eye(4)] * 2])
def test_unclear_structure_is_refused(structure):
    with pytest.raises(InputError, match="structure"):
        fit_costs(PLANT, gains_of([1, 1]), structure)


def test_weight_that_the_gains_barely_see_is_not_blown_up(cart):
    # On the exact plant x_1 x_2 is a derivative, so its weight has no effect at all.
    plant = Plant(cart.plant.A + 1e-8, [B + 1e-8 for B in cart.plant.B])
    fit = fit_costs(plant, cart.K, "full", nonnegative=False)
    assert_all_close(fit.Q, cart.game.Q, 1e-4)
