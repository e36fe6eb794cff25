"""Each safeguard of the verdicts and of the forward search, on a game that goes wrong without it."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, assert_best_responses, is_stable
from test_verdicts import KINDS, blurred, sparse_game

import invlq
from invlq import Game, Plant, examples, nash_equilibrium, verify
from invlq._base.lyapunov import Lyapunov


def in_far_units(seed):
    """A sparse game with faint links and units up to 1e6 apart, and its equilibrium."""
    game, K = sparse_game(np.random.default_rng([7, seed]), *KINDS[seed % 4])
    for attempt in range(8):
        other, d = blurred(game, np.random.default_rng(attempt), 3)
        yield other, [K_i * d for K_i in K]


@pytest.mark.parametrize("seed", [35, 95])
def test_state_without_a_rate_is_not_scaled_by_a_faint_link(seed):
    for game, K in in_far_units(seed):
        wrong = [1.3 * K[0], *K[1:]]
        assert verify(game, K).is_nash and not verify(game, wrong).is_nash


@pytest.mark.parametrize("seed", [0, 10, 12])
def test_search_finds_its_own_units(seed):
    case, d = examples.random_game(4, 2, seed), 10 ** np.random.default_rng(seed).uniform(-5, 5, 4)
    plant = Plant(case.plant.A * d / d[:, None], [B / d[:, None] for B in case.plant.B])
    found = nash_equilibrium(Game(plant, [Q * np.outer(d, d) for Q in case.game.Q], 1))
    assert_all_close(found.K / d, case.K, 1e-6)


def test_inverse_falls_back_on_balanced_units_and_on_scaling():
    for game, K in in_far_units(151):
        found = invlq.solve(game.plant, K, game.R, discount=game.discount)
        moved = invlq.equivalent_game(found, R=[0.03 * row[i] for i, row in enumerate(game.R)])
        assert verify(found.game, K).is_nash and verify(moved.game, K).is_nash


@pytest.mark.parametrize("small", [1e-9, 1e-7])
def test_loose_tolerance_does_not_pass_a_pole_that_only_the_error_keeps_stable(small):
    game = Game(Plant([[0, 1], [0, 0]], [[0, 1]]), [np.diag([0, 1])], 1)
    assert not verify(game, [[small, 1]], tolerance=1e-2).is_nash


def test_small_variance_still_excites_its_state():
    game = Game(Plant(-np.eye(2), [[1, 0]]), [np.diag([3, 0])], 1, covariance=np.diag([1, 1e-16]))
    assert verify(game, [[1, 0]]).is_nash


def test_cost_that_curves_downward_gets_a_verdict():
    certificate = verify(Game(Plant(0.5, [1], dt=1), [-3], 1, covariance=1), [0.3])
    assert certificate.minimum == [False] and certificate.gain_error[0] > 0.1


def test_exact_gains_cost_one_lyapunov_equation_for_each_player(monkeypatch):
    case, solve, weights = examples.paper_example(1), Lyapunov.solve, []
    monkeypatch.setattr(Lyapunov, "solve", lambda loop, W: weights.append(W) or solve(loop, W))
    assert invlq.solve(case.plant, case.K).certificate.is_nash and len(weights) == 2


@pytest.mark.parametrize("seed", [6, 13])
def test_discrete_game_gets_the_equilibrium_that_long_games_approach(seed):
    rng = np.random.default_rng(seed)
    A, B = 2 * rng.normal(size=(2, 2)), rng.normal(size=(2, 2))
    X = Q = [np.eye(2), 2 * np.eye(2)]
    for _ in range(2000):
        BX = np.array([b @ X_i for b, X_i in zip(B, X)])
        F = la.solve(np.eye(2) + BX @ B.T, BX @ A)
        X = [Q_i + np.outer(f, f) + (A - B.T @ F).T @ X_i @ (A - B.T @ F) for Q_i, f, X_i in zip(Q, F, X)]
    assert_all_close(np.vstack(nash_equilibrium(Game(Plant(A, list(B), dt=1), Q, 1)).K), F, 1e-6)


@pytest.mark.parametrize("seed", [1, 8, 24])
def test_stability_that_the_outputs_lose_is_regained_by_discounting(seed):
    rng = np.random.default_rng(seed)
    plant = Plant(rng.normal(size=(3, 3)), [rng.normal(size=3)], [rng.normal(size=(2, 3))])
    assert is_stable(plant, nash_equilibrium(Game(plant, [1], 1, covariance=1)).K)


def indefinite_game(seed):
    rng = np.random.default_rng(seed)
    n, players = rng.integers(2, 5), rng.integers(2, 4)
    A, Q = 2 * rng.normal(size=(n, n)), []
    for _ in range(players):
        M = rng.normal(size=(n, n))
        Q.append((M + M.T) * 10 ** rng.uniform(-1, 1))
    return Game(Plant(A, list(rng.normal(size=(players, n, 1)))), Q, 1)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(109, id="a random start"),
        pytest.param(116, id="Newton's method from the start"),
        pytest.param(175, id="a random start, or Newton's method from it"),
        pytest.param(177, id="Newton's method from the end"),
        pytest.param(329, id="continuation"),
    ],
)
def test_game_that_needs(seed):
    game = indefinite_game(seed)
    assert_best_responses(game, nash_equilibrium(game).K)


def test_newton_does_not_wait_for_the_last_iteration():
    assert len(nash_equilibrium(indefinite_game(11)).residuals) < 100


def test_game_that_needs_the_zero_sum_start():
    rng = np.random.default_rng(20)
    n = rng.integers(2, 5)
    plant, price = Plant(rng.normal(size=(n, n)), list(rng.normal(size=(2, n, 1)))), rng.uniform(2, 6) ** 2
    game = Game(plant, [1, -1], [[1, -price], [-1, price]])
    assert_best_responses(game, nash_equilibrium(game).K)


def test_descent_does_not_zigzag_on_steps_that_save_next_to_nothing():
    rng = np.random.default_rng(59)
    springs, identity = rng.normal(size=(3, 3)), np.eye(3)
    A = np.block([[0 * identity, identity], [-springs @ springs.T, -(10 ** rng.uniform(-3, -1)) * identity]])
    plant = Plant(A, list(rng.normal(size=(2, 6))), list(rng.normal(size=(2, 6))))
    found = nash_equilibrium(Game(plant, [10 ** rng.uniform(-1, 2)] * 2, 1, covariance=1), start=[0, 0])
    assert is_stable(plant, found.K) and len(found.residuals) < 36


@pytest.mark.parametrize("discount", [1, 0.9, 0.8, 0.7])
def test_rounding_does_not_decide_whether_a_flat_cost_has_a_minimum(discount):
    """With x⁺ = u the cost is Q x₀² + (1 + ρ Q) Σ ρᵏu², so Q = −1/ρ makes all gains alike."""
    plant = Plant(0, [1], dt=1)
    for K in np.linspace(0.1, 0.9, 9):
        assert verify(Game(plant, [-1 / discount], 1, discount=discount), [K]).minimum == [False]
        with pytest.raises(invlq.ConvergenceError, match="has a minimum"):
            invlq.solve(plant, [K], discount=discount)
        assert_best_responses(invlq.solve(plant, [K], cross_term=True, discount=discount).game, [K])


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_rounding_of_the_check_fails_no_exact_gain(seed):
    """A slow state that drives nothing has a huge entry of X, whose rounding reaches the small gain."""
    rng, A, B = np.random.default_rng(seed), np.zeros((5, 5)), 10 * np.eye(5)[:, 3:4]
    A[:4, :4] = rng.normal(size=(4, 4)) - np.diag([1, 10, 100, 1000])
    A[4] = *rng.normal(size=3), 0, -1e-3
    K = B.T @ la.solve_continuous_are(A, B, np.eye(5), 1e4) / 1e4
    for _ in range(3):
        K = B.T @ la.solve_continuous_lyapunov((A - B @ K).T, -np.eye(5) - 1e4 * K.T @ K) / 1e4
    for d in 10 ** rng.uniform(-3, 3, (10, 5)):
        game = Game(Plant(A * d / d[:, None], [B / d[:, None]]), [np.diag(d**2)], 1e4)
        assert verify(game, [K * d], tolerance=3e-11).is_nash
