"""Each fallback of the inverse solvers, on a game that is not solved without it."""

import numpy as np
import pytest
from oracles import assert_all_close, best_response

import invlq
from invlq import Game, Plant


def rounded_sparse_game(seed):
    """Half the weights are zero, so the rounded gains may lie just outside the semidefinite set."""
    rng = np.random.default_rng(seed)
    n, players, m, dt = rng.integers(2, 7), rng.integers(1, 3), 1 + seed % 2, 1 if seed % 5 == 0 else None
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < (0.5 if seed % 3 else 1))
    B = [rng.normal(size=(n, m)) * (rng.random((n, m)) < 0.7) + np.eye(n, m)[::-1] for _ in range(players)]
    Q = [np.diag(rng.uniform(0.5, 3, n) * (rng.random(n) < 0.5)) for _ in B]
    own = [np.diag(rng.uniform(0.5, 2, m)) for _ in B]
    R = [[own[i] * (i == j) for j in range(players)] for i in range(players)]
    plant = Plant(0.6 * A if dt else A, B, dt=dt)
    return plant, [K.round(5) for K in invlq.nash_equilibrium(Game(plant, Q, R)).K], R


@pytest.mark.parametrize(("seed", "note"), [(29, "regularized"), (58, "regularized"), (133, "CVXPY"), (95, "")])
def test_rounded_gains_get_semidefinite_costs(seed, note):
    """The last has two inputs in discrete time, where a small slope must buy the symmetry of BᵀXB."""
    plant, K, R = rounded_sparse_game(seed)
    solution = invlq.solve(plant, K, R, psd=True, tolerance=1e-3)
    assert note in "".join(solution.notes)
    assert all(np.linalg.eigvalsh(Q)[0] >= -1e-9 * np.abs(Q).max() for Q in solution.Q)
    assert_all_close(K, [best_response(solution.game, K, i) for i in range(len(K))], 1e-2)


def test_repeated_eigenvalues_of_the_gain_get_an_own_weight():
    for seed in range(5):
        V = np.random.default_rng(seed).normal(size=(3, 3))
        K = [V @ np.diag([2, 2, 3]) @ np.linalg.inv(V)]
        game = invlq.solve(Plant(np.zeros((3, 3)), [np.eye(3)]), K).game
        assert_all_close(K, [best_response(game, K, 0)], 1e-5)


def test_error_of_eigenvectors_makes_no_weight_determined(monkeypatch, cart):
    original = invlq._inverse.player_fit.responses

    def blurred(loop, B, patterns, exact):
        stacks, error = original(loop, B, patterns, True)[0], 0.0 if exact else 1e-7
        return [stack + error * np.random.default_rng(0).normal(size=stack.shape) for stack in stacks], error

    monkeypatch.setattr("invlq._inverse.player_fit.responses", blurred)
    basis = [np.diag([8, 1]), np.array([[0, 1], [1, 0]])]  # the second is a derivative, and has no effect
    fit = invlq.fit_costs(cart.plant, cart.K, [basis, "diagonal"], nonnegative=False)
    assert fit.identifiability[0].undetermined == ["basis[1]"]
