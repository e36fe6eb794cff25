"""Each fallback of the inverse solvers, on a game that is not solved without it."""

import control
import cvxpy
import numpy as np
import pytest
from oracles import assert_all_close, best_response

import invlq
from invlq import Game, Plant, examples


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


@pytest.mark.parametrize(
    ("seed", "note"), [(29, "regularized"), (76, "regularized"), (58, ""), (133, "CVXPY"), (95, "")]
)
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


def test_scs_takes_over_where_clarabel_gives_up(monkeypatch):
    solve, used = cvxpy.Problem.solve, []

    def without_clarabel(problem, solver, **options):
        used.append(solver)
        if solver == "CLARABEL":
            raise cvxpy.SolverError
        return solve(problem, solver=solver, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", without_clarabel)
    plant, K = Plant(np.diag([1, 2]), [np.eye(2)]), [np.array([[2.1, 4], [0.1, 4.1]])]
    fit = invlq.fit_costs(plant, K, "full")
    assert "SCS" in used and np.linalg.eigvalsh(fit.Q[0])[0] > -1e-6 * np.abs(fit.Q[0]).max()


def test_own_weight_that_needs_a_second_cutting_plane():
    rng = np.random.default_rng(6)
    A, B, H = rng.normal(size=(12, 12)) / 12**0.5, rng.normal(size=(12, 2)), rng.normal(size=(1, 12))
    root = rng.normal(size=(2, 2)) * [1, 10]
    notes = invlq.solve(Plant(A, [B]), [control.lqr(A, B, H.T @ H, root @ root.T)[0]], psd=True).notes
    assert "R_ii was searched" in notes[0]


@pytest.mark.parametrize("dt", [None, 1])
def test_many_states_take_a_few_lyapunov_equations(dt, monkeypatch):
    rng = np.random.default_rng(0)
    plant = Plant(rng.normal(size=(30, 30)) / 7 - (0 if dt else 1) * np.eye(30), [rng.normal(size=30)], dt=dt)
    K = invlq.nash_equilibrium(Game(plant, [1], 1)).K
    monkeypatch.delattr("invlq._inverse.responses._by_adjoint")
    assert_all_close(invlq.fit_costs(plant, K).Q, [np.eye(30)], 1e-4)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_inexact_fit_sees_a_state_that_no_input_reaches(unit):
    """The weight across the two states moves only the gain on the first. The other two gains ask for different Q."""
    plant = Plant(np.diag([-1, -2, -3]), [[0, 1, 1]])
    across = np.array([[0, unit, 0], [unit, 0, 0], [0, 0, 0]])
    fit = invlq.fit_costs(plant, [[0.3 * unit, 1, 0.5]], [[across, np.diag([0, 1, 1])]], nonnegative=False)
    assert best_response(fit.game, fit.K, 0)[0, 0] == pytest.approx(0.3 * unit, rel=1e-3)


def test_own_weight_that_fits_exactly_beats_an_identity_that_just_passes():
    case = examples.random_game(3, 1, inputs=2)
    K = invlq.nash_equilibrium(Game(case.plant, case.game.Q, [np.diag([1, 1.002])])).K
    assert invlq.solve(case.plant, K, tolerance=1e-3).certificate.gain_error[0] < 1e-8


def test_own_weight_that_is_not_determined_stays_away_from_its_bound():
    assert invlq.fit_costs(Plant(-np.eye(2), [np.eye(2)]), [np.diag([1, 2])]).R[0][0][1, 1] > 0.1


def test_cross_term_that_is_not_needed_is_exactly_zero():
    case = examples.random_profile(4, 2)
    assert not np.any(invlq.solve(case.plant, case.K, cross_term=True).S)


def test_deadbeat_gain_is_certified_wherever_the_tolerance_falls():
    """The search for X steers by the step of the gain, which can be somewhat below the gain error."""
    A, B = np.array([[1.2, 1, 0], [0, 0.5, 1], [0, 0, 0.8]]), np.eye(3)[:, 2:]
    K = np.ravel(control.acker(A, B, [0, 0, 0]))
    for tolerance in np.geomspace(1e-6, 1e-5, 40):
        found = invlq.solve(Plant(A, [B], dt=1), [K], tolerance=tolerance)
        assert np.array_equal(found.Q[0], found.Q[0].T)  # python-control takes no other
        best = control.dlqr(A, B, found.Q[0], found.R[0][0], method="scipy")[0]
        assert_all_close(best, [K], 10 * tolerance)


@pytest.mark.parametrize(
    ("A", "B", "K", "options"),
    [
        ([[0, -1], [0, 0.5]], np.ones((2, 2)), [[0, 0.25], [0.25, 0.25]], {}),
        ([[0.5, 0.5], [0, -1]], np.ones((2, 2)), [[0.25, 0], [0, -0.5]], {}),
        (0, [[1, 1]], [[-0.5], [0]], {"nonnegative": False, "R": 1}),
    ],
)
def test_fit_survives_a_singular_curvature(A, B, K, options):
    """With parallel inputs, R + BᵀXB turns singular on the way to the nearest cost. None of these gains is optimal."""
    fit = invlq.fit_costs(Plant(A, [B], dt=1), [K], **options)
    assert np.isfinite(fit.Q).all() and np.linalg.eigvalsh(fit.R[0][0])[0] > 0
    assert not fit.certificate.is_nash
