"""Output gains that are optimal on average over initial states."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, closed_loop, simulated_cost, state_feedback
from scipy.optimize import brentq, minimize

import invlq
from invlq import ConvergenceError, Game, InputError, Plant, examples, fit_costs, nash_equilibrium, verify


def output_game(seed, dt=None, discount=1.0):
    rng, plant = np.random.default_rng(seed), examples.random_profile(4, 2, seed, inputs=1 + seed % 2, outputs=2).plant
    if dt:
        plant = Plant(np.eye(4) + dt * plant.A, [dt * B for B in plant.B], plant.C, dt)
    Q = [C.T * rng.uniform(0.5, 2, 2) @ C for C in plant.C]
    return Game(plant, Q, 1, discount=discount, covariance=np.cov(rng.normal(size=(4, 20))))


def simulated_average(game, K, i):
    return sum(simulated_cost(game, state_feedback(game.plant, K), i, x0) for x0 in la.cholesky(game.covariance))


@pytest.mark.parametrize(("dt", "discount"), [(None, 1), (None, 0.7), (0.1, 1), (0.1, 0.95)])
@pytest.mark.parametrize("seed", range(3))
def test_no_small_deviation_pays_and_the_weights_come_back(seed, dt, discount):
    game, rng = output_game(seed, dt, discount), np.random.default_rng(seed)
    found = nash_equilibrium(game)
    assert all(found.playable) and "locally and on average" in repr(found.certificate)
    for i, K_i in enumerate(found.K):
        cost, step = simulated_average(game, found.K, i), 0.01 * rng.normal(size=K_i.shape)
        assert game.cost(found.K)[i] == pytest.approx(cost)
        for moved in (K_i + step, K_i - step):
            assert simulated_average(game, [*found.K[:i], moved, *found.K[i + 1 :]], i) > cost
    fit = fit_costs(game.plant, found.K, "output diagonal", discount=discount, covariance=game.covariance)
    assert_all_close(fit.Q, game.Q, 1e-6)
    assert verify(fit.game, found.K).is_nash and all(player.identifiable for player in fit.identifiability)
    assert invlq.equivalent_game(fit, R=[[None, 1], [2, None]], Z=[1, None]).certificate.is_nash


@pytest.mark.parametrize("structure", ["diagonal", "output", "full", np.eye(4, dtype=bool)])
def test_every_structure_is_fitted(structure):
    game = output_game(0)
    fit = fit_costs(game.plant, nash_equilibrium(game).K, structure, covariance=game.covariance, nonnegative=False)
    assert fit.certificate.gain_error.max() < 1e-8 and not fit.identifiability[0].identifiable


def test_state_feedback_gives_the_papers_equilibrium(cart):
    assert_all_close(nash_equilibrium(Game(cart.plant, cart.game.Q, 1, covariance=np.diag([1, 9]))).K, cart.K, 1e-8)


def test_verdict_does_not_depend_on_units():
    game, d = output_game(1), np.array([1e-4, 1, 1e3, 50])
    old, K = game.plant, [1.01 * K_i for K_i in nash_equilibrium(game).K]
    plant = Plant(old.A * d / d[:, None], [B / d[:, None] for B in old.B], [C * d for C in old.C])
    moved = Game(plant, [Q * np.outer(d, d) for Q in game.Q], 1, covariance=game.covariance / np.outer(d, d))
    assert verify(moved, K).gain_error == pytest.approx(verify(game, K).gain_error)


def test_maximum_of_the_cost_is_not_certified():
    # With this indefinite Q the average cost has a hump between the two edges of stability.
    game = Game(Plant([[0, 1, 0], [0, 0, 1], [-1, -2, -2]], [[0, 0, 1]], [[1, 0, 0]]), [-np.eye(3)], 0.01, covariance=1)

    def slope(k):
        loop, F = closed_loop(game.plant, [k]), k * game.plant.C[0]
        X = la.solve_continuous_lyapunov(loop.T, -game.Q[0] - 0.01 * F.T @ F)
        return ((0.01 * F - X[2]) @ la.solve_continuous_lyapunov(loop, -np.eye(3)))[0, 0]

    # A root is found to full precision, where the top of a hump is found only to its square root.
    top = brentq(slope, -0.9, 2.9, xtol=1e-15)
    certificate = verify(game, [top])
    assert certificate.gain_error[0] < 1e-8 and certificate.minimum == [False] and not certificate.is_nash
    with pytest.raises(ConvergenceError):
        nash_equilibrium(game, [top], max_iterations=20)


def test_regret_is_what_the_best_output_gain_saves():
    game = output_game(0)
    K = nash_equilibrium(game).K
    K[0] = 1.2 * K[0]
    least = minimize(lambda k: game.cost([k, K[1]])[0], K[0][0], method="Nelder-Mead", tol=1e-10).fun
    assert verify(game, K, regret=True).regret[0] == pytest.approx(1 - least / game.cost(K)[0], rel=1e-4)


def test_plant_that_no_output_gain_stabilizes():
    with pytest.raises(ConvergenceError, match="stabilize"):
        nash_equilibrium(Game(Plant([[0, 1], [0, 0.1]], [[0, 1]], [[1, 0]]), [1], 1, covariance=1))


def test_singular_covariance_works_where_the_output_moves(cart):
    plant = Plant(cart.plant.A, cart.plant.B, [[1, 0], [0, 1]])
    assert nash_equilibrium(Game(plant, cart.game.Q, 1, covariance=np.diag([0, 1]))).certificate.is_nash
    apart = Game(Plant(-np.eye(2), list(np.eye(2)), list(np.eye(2))), [1, 1], 1, covariance=np.diag([1, 0]))
    for call in (lambda: verify(apart, [1, 1]), lambda: nash_equilibrium(apart)):
        with pytest.raises(InputError, match=r"output of player 2: row 0 of C\[1\]"):
            call()


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(3), "has shape"),
        ([[1, 1], [0, 1]], "is not symmetric"),
        ([[1, 2], [2, 1]], "must be positive"),
        (np.diag([1, -1e-9]), "must be positive"),
        (0, "is zero"),
    ],
)
def test_bad_covariance_is_named(cart, covariance, message):
    with pytest.raises(InputError, match=f"covariance {message}"):
        Game(cart.plant, [1, 1], 1, covariance=covariance)
    with pytest.raises(InputError, match=f"covariance {message}"):
        fit_costs(cart.plant, cart.K, covariance=covariance)


def test_f16_gain_and_weights_follow_from_each_other():
    f16 = examples.f16()
    found, weighted = nash_equilibrium(f16.game).K, f16.game.Q[0] > 0
    assert la.eigvals(closed_loop(f16.plant, found)).real.max() < 0
    assert_all_close(found, f16.K, 0.02)
    fit = fit_costs(f16.plant, f16.K, weighted, R=0.1, covariance=1)
    assert fit.Q[0][weighted] == pytest.approx(f16.game.Q[0][weighted], rel=0.12)


def test_gain_error_is_not_hidden_by_states_that_cancel_in_the_cost():
    """Both states follow a slow drift, and only their difference costs anything."""
    plant, Q = Plant([[-1e-4, 0], [1, -1]], [[0, 1]]), 9 * np.outer([1, -1], [1, -1])
    game = Game(plant, [Q], 1, covariance=np.diag([1, 0]))
    K = [[-1, 1]]
    best = [-(10**0.5 - 1), 10**0.5 - 1]  # the regulator of the difference alone
    saved = 1 - game.cost([best])[0] / game.cost(K)[0]
    certificate = verify(game, K, tolerance=0.05)
    assert saved > 0.05 and not certificate.is_nash
    # The difference is worth X = (9 + 1) / (2 · 2), so one step takes its gain from 1 to 2.5.
    assert certificate.gain_error[0] == pytest.approx(1.5, rel=1e-3)
