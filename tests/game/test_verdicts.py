"""What is certified cannot be bettered, and what SciPy calls optimal is certified, on plants with structure.

The plants have delays, integrators, states that no input reaches, and zeros that are rounding errors.
"""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.signal
from oracles import assert_all_close, assert_best_responses, closed_loop, simulated_cost

import invlq
from invlq import Game, InputError, NoSolutionError, Plant, examples, fit_costs, nash_equilibrium, plots, solve, verify

KINDS = [(None, 1), (None, 0.8), (1, 1), (1, 0.8)]
I2 = np.eye(2)


def decay(plant, K, discount):
    poles = la.eigvals(closed_loop(plant, K))
    return -np.log(discount) / 2 - (poles.real.max() if plant.dt is None else np.log(np.abs(poles).max() + 1e-3))


def regulator(A, B, Q, R, dt, discount):
    root = np.sqrt(discount)
    if dt is None:
        return la.solve(R, B.T @ la.solve_continuous_are(A + np.log(root) * np.eye(len(A)), B, Q, R))
    X = la.solve_discrete_are(root * A, root * B, Q, R)
    return la.solve(R + discount * B.T @ X @ B, discount * B.T @ X @ A)


def sparse_game(rng, dt, discount, price=1, on_a_difference=0):
    """One or two players of one or two inputs, at an equilibrium that SciPy's best responses reach.

    Inputs cost ``price``, and every player has a further weight on the difference of the first two states.
    """
    while True:
        n, sizes = rng.integers(2, 5), rng.integers(1, 3, rng.integers(1, 3))
        A = rng.choice([0, 0, 0, 0.5, 1, -0.5], (n, n)) - (0 if dt else rng.choice([0, 0.3]) * np.eye(n))
        B, Q = [rng.choice([0, 0, 1.0], (n, m)) for m in sizes], [np.diag(rng.choice([0, 1.0, 2], n)) for _ in sizes]
        R = [[np.eye(m) * (1 if i == j else rng.choice([0, 0.5])) for j, m in enumerate(sizes)] for i in range(len(B))]
        R, difference = [[price * R_ij for R_ij in row] for row in R], np.eye(n)[0] - np.eye(n)[1]
        Q = [Q_i + on_a_difference * np.outer(difference, difference) for Q_i in Q]
        K = [np.zeros((m, n)) for m in sizes]
        try:
            for _ in range(25):
                before = np.vstack(K)
                for i in range(len(B)):
                    others = [j for j in range(len(B)) if j != i]
                    rest, weight = A - sum(B[j] @ K[j] for j in others), sum(K[j].T @ R[i][j] @ K[j] for j in others)
                    K[i] = regulator(rest, B[i], Q[i] + weight, R[i][i], dt, discount)
                if np.abs(np.vstack(K) - before).max() < 1e-13 * max(on_a_difference, 1):
                    break
            else:
                continue
        except (la.LinAlgError, ValueError):
            continue
        game = Game(Plant(A, B, dt=dt), Q, R, discount=discount)
        if np.abs(before).max() > 0.05 / price and decay(game.plant, K, discount) > 0.05:
            return game, K


def blurred(game, rng, decades=0, covariance=None):
    """The game with faint links in place of some zeros, in other units; and what takes gains to those units."""
    A, d = game.plant.A, 10 ** rng.uniform(-decades, decades, game.plant.n_states)
    A = A + (A == 0) * (rng.random(A.shape) < 0.3) * 10.0 ** rng.choice([-30, -17, -13, -12])
    plant = Plant(A * d / d[:, None], [B / d[:, None] for B in game.plant.B], dt=game.plant.dt)
    spread = None if covariance is None else covariance / np.outer(d, d)
    return Game(plant, [Q * np.outer(d, d) for Q in game.Q], game.R, discount=game.discount, covariance=spread), d


@pytest.mark.parametrize(("dt", "discount"), KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_verdict_is_that_of_the_simulated_cost(seed, dt, discount):
    rng = np.random.default_rng([seed, KINDS.index((dt, discount))])
    game, K = sparse_game(rng, dt, discount)
    n = game.plant.n_states
    versions = [blurred(game, rng), blurred(game, rng, 2), blurred(game, rng, 2, np.eye(n))]
    assert all(verify(other, [K_i * d for K_i in K]).is_nash for other, d in versions)
    wrong = [K[0] + 0.1 * np.eye(K[0].size)[rng.integers(K[0].size)].reshape(K[0].shape), *K[1:]]
    if decay(game.plant, wrong, discount) > 0.02:
        now, best = (sum(simulated_cost(game, F, 0, x0) for x0 in np.eye(n)) for F in (wrong, K))
        assert verify(game, wrong, regret=True).regret[0] == pytest.approx(1 - best / now, rel=1e-3)
        assert not any(verify(other, [K_i * d for K_i in wrong]).is_nash for other, d in versions)


@pytest.mark.parametrize(("dt", "discount"), KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_certified_costs_cannot_be_bettered(seed, dt, discount):
    rng = np.random.default_rng([seed, KINDS.index((dt, discount)), 1])
    game, K = sparse_game(rng, dt, discount)
    other, d = blurred(game, rng, seed % 3)
    gains, options = [K_i * d for K_i in K], {"R": game.R, "discount": discount}
    for found in (
        solve(other.plant, gains, **options),
        solve(other.plant, gains, psd=True, **options),
        fit_costs(other.plant, gains, **options),
    ):
        assert found.certificate.is_nash
        costs, x0 = Game(game.plant, [Q / np.outer(d, d) for Q in found.Q], found.R, discount=discount), np.ones(len(d))
        least, step = simulated_cost(costs, K, 0, x0), 0.003 * rng.normal(size=K[0].shape)
        for moved in (K[0] + step, K[0] - step):
            assert simulated_cost(costs, [moved, *K[1:]], 0, x0) > least - 1e-8 * (1 + abs(least))


@pytest.mark.parametrize(("dt", "discount"), KINDS)
@pytest.mark.parametrize("weights", [{}, {"price": 1e4}, {"on_a_difference": 1e4}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_gain_that_is_five_percent_off_fails_whatever_the_weights(seed, weights, dt, discount):
    rng = np.random.default_rng([seed, KINDS.index((dt, discount)), 2])
    game, K = sparse_game(rng, dt, discount, **weights)
    i = np.argmax([la.norm(K_i) for K_i in K])
    for other, d in blurred(game, rng), blurred(game, rng, 2), blurred(game, rng, 2, np.eye(game.plant.n_states)):
        for factor in (0.95, 0.9999, 1.0001, 1.05):
            gains = [K_j * d * (factor if j == i else 1) for j, K_j in enumerate(K)]
            assert (verify(other, gains, tolerance=0.01).gain_error[i] < 0.01) == (abs(factor - 1) < 0.01)


@pytest.mark.parametrize("covariance", [None, 1])
@pytest.mark.parametrize("factor", [1.01, 2, -1])
def test_dear_control_hides_no_mistake(factor, covariance):
    best = (1 + 1e-4) ** 0.5 - 1
    certificate = verify(Game(Plant(-1, [1]), [1], 1e4, covariance=covariance), [factor * best])
    assert certificate.gain_error[0] == pytest.approx(abs(1 - 1 / factor), rel=1e-3)


@pytest.mark.parametrize("covariance", [None, 1])
def test_heavy_weight_on_a_difference_hides_no_mistake_in_the_sum(covariance):
    Q, mean = 1e5 * np.outer([1, -1], [1, -1]) + I2, np.full((2, 2), 0.5)
    game, K = Game(Plant(-I2, [I2]), [Q], 1, covariance=covariance), regulator(-I2, I2, Q, I2, None, 1)
    assert verify(game, [K]).is_nash and not verify(game, [K + 2 * K @ mean], tolerance=0.01).is_nash


@pytest.mark.parametrize("link", [0, 1e-30, 1e-17, 2e-13, 1e-11, 1e-9])
def test_a_faint_link_changes_neither_verdict_nor_answer(link):
    A, B = np.array([[0.9, 1], [0, 0.8]]), I2[:, :1]
    plant, K = Plant(A + [[0, 0], [link, 0]], [B], dt=1), regulator(A, B, I2, np.eye(1), 1, 1)
    assert verify(Game(plant, [1], 1), [K]).is_nash
    assert verify(Game(plant, [1], 1), [[0.538, -4.21]], tolerance=0.1).gain_error[0] > 0.9
    for solver in (fit_costs, solve, lambda *given: solve(*given, psd=True)):
        assert_all_close(solver(plant, [K]).Q, solver(Plant(A, [B], dt=1), [K]).Q, 1e-6)


def test_gains_that_are_rounding_errors_pass():
    assert verify(Game(Plant(np.eye(3, k=1), [[0, 0, 1]], dt=1), [1], 1), [[0, 1e-33, 2.6e-17]]).is_nash
    idle = Game(Plant(-I2, [[0, 1]]), [0], 1)
    assert verify(idle, [[1e-17, 3e-16]]).is_nash and not verify(idle, [[0, 1e-6]]).is_nash


def test_noise_on_a_state_that_costs_nothing_passes_a_loose_tolerance_only():
    second = examples.paper_example(2)
    true, log = solve(second.plant, second.K), invlq.simulate(second.plant, second.K, 60, x0=[9, 1, 1], noise=0.002)
    game = Game(invlq.identify_plant(log, second.plant.C), true.Q, true.R)
    assert verify(game, second.K, tolerance=0.01).is_nash and not verify(game, second.K).is_nash
    assert not verify(game, [4.4, 6], tolerance=0.01).is_nash


@pytest.mark.parametrize(("A", "K"), [([[0, 1], [0, -6.1]], [12.172, 0.3226]), ([[0, 1], [0, 0]], [1, 0.8])])
def test_without_a_state_weight_all_effort_is_waste(A, K):
    assert verify(Game(Plant(A, [[0, 20.3]]), [0], 1), [K], regret=True).regret[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize("inputs", [1, 2])
def test_open_weight_is_searched_beside_cross_weights(inputs, dt):
    plant = examples.random_game(3, 2, inputs=inputs).plant
    plant = plant if dt is None else Plant(np.eye(3) + dt * plant.A, [dt * B for B in plant.B], dt=dt)
    K = nash_equilibrium(Game(plant, [5, 5], [[50, 40], [40, 50]])).K
    found = solve(plant, K, R=[[None, 40], [40, None]], psd=True)
    assert_best_responses(found.game, K, 1e-5)
    assert all(la.eigvalsh(Q)[0] > -1e-9 * la.norm(Q) for Q in found.Q) and found.R[0][1][0, 0] == 40


def test_no_own_weight_helps_a_lazy_gain_beside_cross_weights():
    with pytest.raises(NoSolutionError, match="Kalman"):
        solve(Plant(3, [1, 1]), [3, 1], R=[[None, 4], [4, None]], psd=True)


@pytest.mark.parametrize("R", [0.2, 0.01, np.diag([0.11, 0.1])])
def test_equivalent_game_on_average(R):
    plant = Plant([[-1, 1, 0], [0, -1, 2], [1, 0, -2]], [np.eye(3)[:, :2]], [[[1, 0, 1], [0, 1, 0]]])
    K = nash_equilibrium(Game(plant, [1], 0.1, covariance=1)).K
    moved = invlq.equivalent_game(fit_costs(plant, K, R=0.1, covariance=1), R=[R])
    assert_all_close(nash_equilibrium(moved.game, [1.01 * K[0]]).K, K, 1e-6)


@pytest.mark.parametrize("R", [0.01, 3, 100])
def test_equivalent_game_with_a_cross_term_or_deadbeat(R):
    crossed = solve(Plant(0.5, [1], dt=1), [0.8], cross_term=True)
    for solution in (crossed, solve(Plant([[1, 1], [0, 1]], [[0, 1]], dt=1), [[1, 2]])):
        assert_best_responses(invlq.equivalent_game(solution, R=[R]).game, solution.K, 1e-4)


def test_equivalent_game_still_rests_on_the_data(cart):
    found = invlq.bootstrap_costs(invlq.simulate(cart.plant, cart.K), plant=cart.plant, resamples=20).solution
    assert invlq.equivalent_game(found, R=[2, 2]).certificate.basis == "identified model"


def test_arguments_are_not_reread(cart):
    with pytest.raises(InputError, match="one index"):
        invlq.return_difference(cart.plant, cart.K, [0, 1], [1.0])
    assert Plant.from_statespace(scipy.signal.dlti([[0.5]], [[1]], [[1]], [[0]], dt=None), [0]).dt == 1
    with pytest.raises(InputError, match="no iterates"):
        plots.poles(cart.plant, solve(cart.plant, cart.K))


@pytest.mark.parametrize("discount", [1, 0.8])
@pytest.mark.parametrize("A", [[[1.1, 1], [0, 0]], [[1.1, 1], [0, 0.3]]])
def test_a_regulator_stays_out_of_the_nyquist_disc(A, discount):
    K = regulator(np.array(A), I2[:, 1:], np.diag([2, 9]), np.eye(1), 1, discount)
    (axes,) = plots.nyquist(Plant(A, [[0, 1]], dt=1), [K], discount=discount).axes
    real, imaginary = axes.lines[-1].get_data()
    assert all(np.hypot(real + 1, imaginary).min() > disc.radius for disc in axes.patches)
    assert len(axes.patches) == (A[1][1] != 0)


def test_faint_link_from_a_state_that_costs_nothing():
    """The link moves the best gain on the last state by 3e-11, which is all of that state's cost."""
    A, B, Q = np.array([[0.2, 0.5, 0], [0, -0.8, 0], [1, -0.5, -0.3]]), np.array([[0, 1, 1.0]]).T, np.diag([2.0, 0, 0])
    K = B.T @ la.solve_continuous_are(A, B, Q, 1)
    A[0, 2] = 1e-11
    game = invlq.Game(invlq.Plant(A, [B]), [Q], R=1)
    assert invlq.verify(game, [K]).is_nash and not invlq.verify(game, [K + [0, 0, 1e-6]]).is_nash


@pytest.mark.parametrize("covariance", [None, 1])
@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("seed", range(3))
def test_gain_that_is_zero_by_symmetry(seed, dt, covariance):
    """Player 2 pushes a lightly damped mode, and has a large weight on another. The basis mixes the two."""
    rng, b, q = np.random.default_rng(seed), I2[:, 1:], np.diag([1.0, 0])
    modes = [np.array([[0, 1], [-1, -damping]]) for damping in (0.5, 10 ** rng.uniform(-3, -1))]
    modes, T = [la.expm(0.3 * M) if dt else M for M in modes], la.qr(rng.normal(size=(4, 4)))[0]
    plant, Q = Plant(T @ la.block_diag(*modes) @ T.T, [T[:, 1], T[:, 3]], dt=dt), np.outer(T[:, 0], T[:, 0])
    game, first = Game(plant, [Q, 1e4 * Q], 1, covariance=covariance), regulator(modes[0], b, q, np.eye(1), dt, 1)
    assert verify(game, [first @ T[:, :2].T, np.zeros(4)])
    assert not verify(game, [first @ T[:, :2].T, 1e-4 * T[:, 3]])
    assert np.abs(nash_equilibrium(game).K[1]).max() < 1e-6


def test_a_verdict_is_its_truth_value(cart):
    assert verify(cart.game, cart.K) and not verify(cart.game, [2 * cart.K[0], cart.K[1]])
    assert all(fit_costs(cart.plant, cart.K).identifiability)
    assert not any(fit_costs(cart.plant, cart.K, "full").identifiability)


@pytest.mark.parametrize(
    ("pole", "dt", "discount", "is_on_the_boundary"),
    [(0, None, 1, True), (1, None, 1, False), (-1, 1, 1, True), (2, 1, 1, False), (2, 1, 0.25, True)],
)
def test_a_discount_is_advised_only_on_the_boundary(pole, dt, discount, is_on_the_boundary):
    text = str(verify(Game(Plant(pole, [1], dt=dt), [1], 1, discount=discount), [0]))
    assert "not safely stable" in text and ("discount" in text) == is_on_the_boundary


@pytest.mark.parametrize("weight", [1e90, 1e150, 1e200, 1e280])
def test_costs_that_overflow_do_not_pass(weight, first):
    with np.errstate(over="ignore"):
        assert not invlq.verify(invlq.Game(first.plant, [weight, weight], 1), first.K)
