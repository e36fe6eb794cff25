"""A refusal names its true cause, and the remedy that it names works."""

import re
import warnings

import control
import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, best_response, nash_error

import invlq
from invlq import ConvergenceError, DataWarning, Game, InputError, NoSolutionError, Plant, Recording, solve

MOTOR, ON_SPEED, SPEED_GAIN = Plant([[0, 1], [0, -1]], [[0, 1]]), np.diag([0, 1]), [0, 2**0.5 - 1]


def printed(K, digits):
    return np.vectorize(lambda entry: float(f"{entry:.{digits}g}"))(K)


def advised_tolerance(plant, K, **options):
    try:
        return solve(plant, K, **options).certificate.tolerance
    except (NoSolutionError, ConvergenceError) as error:
        assert "diagonalizable" not in str(error)
        return float(re.search(r"pass tolerance=([\d.]+)", str(error))[1])


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("R", [None, 2])
@pytest.mark.parametrize("dt", [0.01, 0.03, 0.2])
def test_printed_gain_behind_a_delay_gets_the_tolerance_that_works(dt, R, psd):
    A, B = np.array([[1, dt, dt**2 / 2], [0, 1, dt], [0, 0, 0]]), np.eye(3)[:, 2:]
    plant, K = Plant(A, [B], dt=dt), [printed(control.dlqr(A, B, np.diag([3, 0, 0]), 1)[0], 4)]
    found = solve(plant, K, R, psd, tolerance=advised_tolerance(plant, K, R=R, psd=psd))
    assert best_response(found.game, K, 0) == pytest.approx(K[0], rel=0.02)


def test_gain_that_is_far_from_any_optimum_gets_no_such_advice():
    with pytest.raises(NoSolutionError, match="^No R_ii works"):
        solve(Plant(np.zeros((2, 2)), [np.eye(2)]), [[[1, 1], [-1, 1]]])
    with pytest.raises(NoSolutionError, match="^No R_ii works.*gone after one step"):
        solve(Plant([[0, 0], [1, 0.5]], [[0, 1]], dt=1), [[0.3, 0.1]])


@pytest.mark.parametrize("solver", [solve, invlq.solve_model_based])
@pytest.mark.parametrize("seed", range(6))
def test_parallel_motors_with_printed_gains(seed, solver):
    rng = np.random.default_rng(seed)
    A, unit = rng.normal(size=(3, 3)), 10.0 ** rng.integers(-3, 4, 2)
    B = np.outer(rng.normal(size=3), [1, 2])
    K = control.lqr(A, B, np.eye(3), np.diag(rng.uniform(0.5, 5, 2)))[0]
    plant, gains = Plant(A, [B * unit]), [printed(K / unit[:, None], 4)]
    found = solver(plant, gains, tolerance=1e-2)
    Q, R = found.Q, [[found.R[0][0] / np.outer(unit, unit)]]
    assert nash_error(Plant(A, [B]), [K], Q, R) < 2e-2 and advised_tolerance(plant, gains) <= 1e-2


@pytest.mark.parametrize("method", ["model", "data", "agents"])
@pytest.mark.parametrize("seed", range(3))
def test_papers_methods_take_inputs_in_far_apart_units(seed, method):
    rng, unit = np.random.default_rng(seed), np.array([1e-5, 1e5])
    A, B = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    K = control.lqr(A, B, np.eye(3), np.diag([1, 3]))[0]
    plant, gains = Plant(A, [B * unit]), [K / unit[:, None]]
    found = {
        "model": lambda: invlq.solve_model_based(plant, gains),
        "data": lambda: invlq.solve_model_free(invlq.design_experiment(plant, gains), None, gains),
        "agents": lambda: invlq.solve_distributed([invlq.design_experiment(plant, gains)], None, gains),
    }[method]()
    assert nash_error(Plant(A, [B]), [K], found.Q, [[found.R[0][0] / np.outer(unit, unit)]]) < 1e-3


@pytest.mark.parametrize("unit", [1e3, 1e6])
def test_data_certificate_is_not_blinded_by_huge_weights(unit):
    """In these units the paper's start leads to a Q so large that any gain is nearly optimal by cost."""
    A, B, K = np.array([[-1, 1], [0, -1]]), np.array([[0, 1], [1, 0]]), np.array([[0.04, 0.02], [1.4, 0.4]])
    inputs = np.array([1e3, 1])
    plant, gains = Plant(A, list(unit * (B * inputs).T)), list(K / unit / inputs[:, None])
    found = invlq.solve_model_free(invlq.design_experiment(plant, gains), None, gains)
    assert found.certificate.is_nash and nash_error(plant, gains, found.Q, found.R) < 1e-3


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("angle", [0, 0.9])
def test_state_that_nobody_minds_needs_a_discount(angle, dt):
    T = la.expm(angle * np.array([[0, 1], [-1, 0]]))
    A, B = (MOTOR.A, MOTOR.B[0]) if dt is None else (np.eye(2) + dt * MOTOR.A, dt * MOTOR.B[0])
    plant, Q = Plant(T @ A @ T.T, [T @ B], dt=dt), T @ ON_SPEED @ T.T
    with pytest.raises(ConvergenceError, match="discount just below 1"):
        invlq.nash_equilibrium(Game(plant, [Q], 1), max_iterations=60)
    K = invlq.nash_equilibrium(Game(plant, [Q], 1, discount=1 - 1e-6)).K
    on_speed = (control.dlqr if dt else control.lqr)(A[1, 1], B[1, 0], 1, 1)[0].item()
    exact = [[0, on_speed] @ T.T]
    assert_all_close(K[0], exact, 1e-5)
    for solver in (solve, invlq.fit_costs):
        with pytest.raises(InputError, match="can then be finite.*discount just below 1"):
            solver(plant, exact)
    assert "discount" in str(invlq.verify(Game(plant, [Q], 1), exact))
    assert_all_close(invlq.fit_costs(plant, exact, [[Q]], discount=1 - 1e-6).Q, [Q], 1e-4)


def test_clearly_unstable_gain_is_not_told_to_discount():
    with pytest.raises(InputError) as caught:
        solve(Plant(3, [1]), [1])
    assert "discount" not in str(caught.value) + str(invlq.verify(Game(Plant(3, [1]), [1], 1), [1]))


def test_output_or_input_that_misses_a_marginal_mode_needs_a_discount():
    with pytest.raises(ConvergenceError, match="discount just below 1"):
        invlq.nash_equilibrium(Game(Plant(MOTOR.A, MOTOR.B, [[0, 1]]), [1], 1, covariance=1), max_iterations=20)
    with pytest.raises(NoSolutionError, match="no input reaches.*discount just below 1"):
        invlq.nash_equilibrium(Game(Plant(np.eye(2), [[0, 1]], dt=1), [1], 1))


def test_log_of_speed_control_needs_a_discount():
    t = 0.01 * np.arange(3000)
    w = np.sin(np.outer(t, [0.4, 1.1, 2.3, 3.7])).sum(axis=1)
    x = control.forced_response(control.ss(MOTOR.closed_loop([SPEED_GAIN]), MOTOR.B[0], np.eye(2), 0), t, w).states.T
    log = Recording(t, np.random.default_rng(0).normal(x, 1e-3), [w - x @ SPEED_GAIN], probe=[w])
    with pytest.warns(DataWarning) as caught:
        try:
            invlq.bootstrap_costs(log, resamples=40)
        except invlq.ExcitationError as error:  # the estimate of the pole falls on either side of zero
            warnings.warn(str(error), DataWarning, stacklevel=1)
    assert "discount just below 1" in str(caught[0].message)
    assert_all_close(invlq.bootstrap_costs(log, resamples=20, discount=0.999).solution.Q, [ON_SPEED], 0.01)


def test_continuous_discount_is_shown_as_a_rate(cart):
    game = Game(cart.plant, cart.game.Q, 1, discount=0.05)
    found = invlq.nash_equilibrium(game)
    intervals = invlq.bootstrap_costs(invlq.simulate(cart.plant, found.K), resamples=20, discount=0.05)
    for result in (game, found, solve(cart.plant, found.K, discount=0.05), intervals):
        assert "discount 0.05 per unit of time, which is a rate of 3." in str(result)
    assert "rate" not in str(Game(Plant(1, [1], dt=1), [1], 1, discount=0.05)) + str(cart.game)


def test_a_narrow_miss_shows_its_size():
    """With Q ⪰ 0 the gain on ẋ = x + u is at least 2. The return difference at ω = 0 is K − 1."""
    with pytest.raises(NoSolutionError, match=r"0\.9999998 at the frequency 0, short by 2e-07"):
        solve(Plant(1, [1]), [2 - 2e-7], psd=True, tolerance=1e-9)
    with pytest.raises(InputError, match="below 1, which it exceeds by 1e-05"):
        solve(Plant(2, [1], dt=1), [1 - 1e-5])
