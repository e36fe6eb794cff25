"""Intervals from printed gains, against costs whose gains SciPy computed."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, assert_best_responses

import invlq
from invlq import DataWarning, Game, InputError, Plant, bracket_costs, examples, fit_costs

A, B = np.array([[-0.5, -0.03, 0.01], [120, -6, 0], [0, 250, -25]]), np.array([[0, 0.02], [1, 0], [0, 0]])
SCALED = Plant(A, [B])


def regulator(Q, R=(1, 1)):
    return np.diag(1 / np.array(R)) @ B.T @ la.solve_continuous_are(A, B, Q, np.diag(R))


def covered(found, Q):
    return [((low <= Q_i) & (Q_i <= high)).diagonal() for low, Q_i, high in zip(found.Q_low, Q, found.Q_high)]


@pytest.mark.parametrize("weights", [(1, 1, 0.01), (1, 0, 0.01), (1, 0, 0)], ids=str)
def test_finds_a_weight_that_the_plain_fit_loses(weights):
    K = [regulator(np.diag(weights)).round(4)]
    found = bracket_costs(SCALED, K, 5e-5, R=1, level=0.99)
    assert np.all(covered(found, [np.diag(weights)])) and np.max(found.Q_high[0] - found.Q_low[0]) < 0.1
    assert_all_close(found.solution.Q, [np.diag(weights)], 0.02)
    assert found.solution.certificate.basis == "model" and "errors of the gains" in str(found)


def test_only_an_inexact_fit_points_here():
    K = regulator(np.diag([1, 1, 0.01]))
    exact, rounded = (str(fit_costs(SCALED, [gain], R=1)) for gain in (K, K.round(4)))
    assert "bracket_costs" in rounded and "bracket_costs" not in exact and "condition" not in exact + rounded


def test_width_follows_the_digits_and_a_formula():
    """On a double integrator Q = diag(k₁², k₂² − 2 k₁)."""
    for error in (1e-2, 1e-5):
        found = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), [[2, 3]], [[error, 0]])
        half = 1.96 * error / 3**0.5 * np.array([4, 2])
        assert (found.Q_high[0] - found.Q_low[0]).diagonal() / 2 == pytest.approx(half, rel=1e-2)


def printed_game(seed, dt=None, inputs=1, cross=False, **options):
    plant, rng = examples.random_game(3, 2, seed=seed, inputs=inputs).plant, np.random.default_rng(seed)
    if dt:
        plant = Plant(np.eye(3) + dt * plant.A, [dt * B_i for B_i in plant.B], dt=dt)
    if cross:
        options["S"] = [0.2 * rng.normal(size=(3, inputs)), None]
    game = Game(plant, [np.diag(rng.uniform(0.5, 5, 3)) for _ in range(2)], 2, **options)
    K = invlq.nash_equilibrium(game).K
    assert_best_responses(game, K)
    return game, [K_i.round(3) for K_i in K], options | {"R": 2}


@pytest.mark.parametrize("games", [1, pytest.param(30, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "kind", [{"dt": 0.1, "discount": 0.9}, {"covariance": 1}, {"inputs": 2, "cross": True}], ids=str
)
def test_covers_in_every_kind_of_game(kind, games):
    hits = []
    for seed in range(games):
        game, K, options = printed_game(seed, **kind)
        hits += covered(bracket_costs(game.plant, K, 5e-4, **options), game.Q)
    assert np.mean(hits) > 0.9 if games > 1 else np.mean(hits) > 0.8


@pytest.mark.parametrize("error", [5e-5, 0])
def test_digits_that_no_diagonal_cost_gives(error):
    K = [regulator(np.array([[1, 0.4, 0], [0.4, 1, 0.05], [0, 0.05, 0.01]])).round(4)]
    with pytest.warns(DataWarning) as caught:
        found = bracket_costs(SCALED, K, error, R=1)
    text = " ".join(str(warning.message) for warning in caught)
    assert found.p_value < 1e-6 and "gains contradicts the assumed structure" in text and "log" not in text + str(found)


def test_exact_gains_leave_no_width(cart):
    found = bracket_costs(cart.plant, cart.K, 0)
    assert_all_close(found.Q_low + found.Q_high, 2 * list(cart.game.Q), 1e-6)


def test_errors_that_reach_unstable_gains_leave_the_weights_open(cart):
    found = bracket_costs(cart.plant, cart.K, 20, covariance=1)
    assert np.all(covered(found, cart.game.Q)) and np.max(found.Q_high) > 80


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (-0.1, "negative"),
        ([0.1, [0.1, -0.1]], r"error\[1\] \(player 2\) is negative"),
        ([0.1], "expected 2, one per player"),
        ([0.1, [1, 2, 3]], r"error\[1\].*expected \(1, 2\)"),
        (np.nan, "NaN"),
        (None, "real numbers"),
    ],
)
def test_bad_error_is_named(error, message, cart):
    with pytest.raises(InputError, match=message):
        bracket_costs(cart.plant, cart.K, error)
