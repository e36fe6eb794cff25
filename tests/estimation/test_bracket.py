"""Intervals from printed gains, against costs whose gains SciPy computed."""

import inspect
import re
import warnings
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_all_close, assert_best_responses
from scipy.signal import cont2discrete

import invlq
from invlq import DataWarning, Game, InputError, Plant, bracket_costs, examples, fit_costs, plots
from invlq._estimation.adjustment import stable_nudge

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


def test_display_has_a_line_for_each_fitted_weight():
    """On a double integrator Q = diag(k₁², k₂² − 2 k₁), and the errors are those of the test above."""
    found = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), [[2, 3]], [[0.01, 0]])
    assert re.search(r"\n  Q\[0,0\]: 4 \(3.95\d to 4.04\d\)\n  Q\[1,1\]: 5 \(4.97\d to 5.02\d\)\nThere are", str(found))
    assert found.table(["angle", "<rate>"]).splitlines()[2].startswith("  <rate>: 5 (4.97")
    with pytest.raises(InputError, match="2 names"):
        found.table(["angle"])

    narrow = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), [[2, 3]], [[1e-6, 0]])
    assert "4 (3.999995 to 4.000005)" in str(narrow)
    assert re.search(r"R\[0\]\[1,1\]: 1\S* \(0.9", str(bracket_costs(SCALED, [regulator(np.eye(3))], 1e-4)))


def test_display_stays_short_for_many_weights():
    case = examples.random_game(4, 6)
    found = bracket_costs(case.plant, case.K, 1e-6, "full")
    assert found.table().count("Q[") == 60 and "Q[0,1]: " in found.table() and "(not determined)" in found.table()
    assert str(found).count("\n  ") == 24 and "and 5 more" in str(found) and "2 more player" in str(found)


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


@pytest.mark.parametrize("small", [1e-3, 1e-6, 1e-8])
def test_degrees_of_freedom_do_not_depend_on_the_sizes_of_the_errors(small):
    K = regulator(np.diag([1, 1, 0.01]))
    assert bracket_costs(SCALED, [K], [[[1e-2, small, small], [small] * 3]], R=1).degrees_of_freedom == 3


@pytest.mark.parametrize("gain", [2e-4, 1e-7])
def test_a_slow_pole_is_not_blamed_on_the_covariance(gain):
    found, _ = told(bracket_costs, Plant([[0, 1], [0, -1]], [[0, 1]]), [[gain, 1]], 5e-5, A_error=5e-3, covariance=1)
    assert np.all(covered(found, [np.diag([gain**2, 3 - 2 * gain])]))


def test_exact_gains_leave_no_width(cart):
    found = bracket_costs(cart.plant, cart.K, 0)
    assert_all_close(found.Q_low + found.Q_high, 2 * list(cart.game.Q), 1e-6)


def test_errors_that_reach_unstable_gains_leave_the_weights_open(cart):
    with pytest.warns(DataWarning, match="does not bound the weights"):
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


def sampled(A, B, dt):
    B = np.reshape(B, (len(A), -1))
    return cont2discrete((np.array(A, dtype=float), B, np.eye(len(A)), 0), dt)[:2]


def discrete_regulator(A, B, weights, R=1.0):
    X = la.solve_discrete_are(A, B, np.diag(weights), R * np.eye(B.shape[1]))
    return la.solve(R * np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A)


def told(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    assert all(each.category is DataWarning for each in caught)
    return result, " ".join(str(each.message) for each in caught)


def test_width_from_the_plants_digits_follows_a_formula():
    """For one state, q = k² − 2 a k / b."""
    found = bracket_costs(Plant(1, [2]), [3], 0, A_error=1e-3, B_error=[[[4e-3]]])
    half = 1.96 / 3**0.5 * np.hypot(2 * 3 / 2 * 1e-3, 2 * 3 / 2**2 * 4e-3)
    assert (found.Q_high[0] - found.Q_low[0]).item() / 2 == pytest.approx(half, rel=1e-2)
    assert "taken as exact" not in str(found) and "gains and the plant" in str(found)


@pytest.mark.parametrize("games", [3, pytest.param(40, marks=pytest.mark.long)])
def test_printed_plant_is_covered_unless_it_is_declared_exact(games):
    rng, hits, plain_hits = np.random.default_rng(0), [], []
    for _ in range(games):
        spring, lag, drive = rng.uniform([2, 3, 3], [6, 9, 30])
        A, B = sampled([[0, 1, 0], [-spring, -0.4, 1], [0, 0, -lag]], [0, 0, drive], 0.01)
        Q = np.diag(rng.uniform(1, 20, 3))
        plant, K = Plant(A.round(4), [B.round(4)], dt=0.01), [discrete_regulator(A, B, Q.diagonal()).round(4)]
        found, plain = bracket_costs(plant, K, 5e-5), bracket_costs(plant, K, 5e-5, A_error=0)
        stated = bracket_costs(plant, K, 5e-5, A_error=5e-5, B_error=5e-5)
        # A B of (0.0015, 0.29) may as well have two significant digits, so the guess can be the wider.
        assert np.all(found.Q_high[0] >= stated.Q_high[0] - 1e-9)
        assert np.array_equal(found.solution.plant.A, A.round(4)) and "A_error=0" in found.notes[0] and not plain.notes
        assert np.max(found.Q_high[0] - found.Q_low[0]) < 50
        hits += covered(found, [Q])
        plain_hits += covered(plain, [Q])
    assert np.mean(hits) > 0.8 > 0.6 > np.mean(plain_hits)


@pytest.mark.parametrize(
    ("A", "B", "dt", "allowed"),
    [
        ([[0, 1], [-3.47, -0.5]], [0, 1.5], None, "5e-03 in A and 5e-03 in B"),
        ([[0, 1], [-0.38, -0.12]], [0, 0.4], None, "5e-03 in A and 5e-03 in B"),
        ([[0, 1], [-3.4712, -0.5113]], [0, 1.53], None, "5e-05 in A and 5e-03 in B"),
        ([[0, 1], [-347.1, -0.5113]], [0, np.pi], None, "5e-02 in A"),
        ([[0.98, 0.1], [-0.32, 0.92]], [0.01, 0.19], 0.1, "5e-03 in A and 5e-03 in B"),
        ([[1, 0.01], [0, 1]], [0.0001, 0.0183], 0.01, "5e-05 in B"),
        ([[0, 1], [-9.8, -0.25]], [0, 1.25], None, None),
        ([[0, 1], [-1 / 3, -0.5]], [0, 1], None, None),
        ([[0.9, 0.1], [0, 1.1]], [0, 0.5], 1, None),
        ([[1, 0.025], [0, 1]], [1.5 * 0.025**2, 3 * 0.025], 0.025, None),
        ([[1, 0.1, 0.005], [0, 1, 0.1], [0, 0, 1]], [0.1**3 / 6, 0.005, 0.1], 0.1, None),
    ],
)
def test_the_error_of_a_plant_is_read_off_its_digits(A, B, dt, allowed):
    plant = Plant(A, [B], dt=dt)
    K = invlq.nash_equilibrium(Game(plant, [1], 1)).K
    notes = " ".join(told(bracket_costs, plant, K, 5e-5)[0].notes)
    assert f"up to {allowed}." in notes if allowed else "looks rounded" not in notes


def test_the_search_for_a_stable_nudge_ends():
    unstable = SimpleNamespace(loop=SimpleNamespace(is_stable=False))
    with pytest.raises(invlq.ConvergenceError, match="stability boundary"):
        stable_nudge(lambda z: unstable, np.zeros(1), np.ones(1), 1.0)


ROTORS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]]) * [[2], [11], [6]]


@pytest.mark.parametrize("games", [4, pytest.param(60, marks=pytest.mark.long)])
@pytest.mark.parametrize("players", [1, 4])
def test_a_number_that_symmetry_repeats_counts_once(players, games):
    """As four independent errors, the repeats would halve each interval, and cover little more than half."""
    rng, hits = np.random.default_rng(1), []
    plant = Plant(np.eye(6, k=3), np.hsplit(np.vstack([0 * ROTORS, ROTORS]), players))
    for _ in range(games if players == 1 else games // 4):
        Q = [np.diag(rng.uniform(1, 50, 6))] * players
        K = [K_i.round(2) for K_i in invlq.nash_equilibrium(Game(plant, Q, 1)).K]
        hits += covered(bracket_costs(plant, K, 0.005, R=1), Q)
    assert np.mean(hits) > 0.9


def test_width_with_a_repeated_number_follows_a_formula():
    """Two equal inputs on ẋ = u₁ + u₂ have q = 2 k². The error of their mean has the variance σ² + σ²/2."""
    found = bracket_costs(Plant(0, [[[1, -1]]]), [[[3], [-3]]], 1e-3, R=1)
    half = 1.96 * 1e-3 / 3**0.5 * 1.5**0.5 * 4 * 3
    assert (found.Q_high[0] - found.Q_low[0]).item() / 2 == pytest.approx(half, rel=1e-2)


def test_what_was_taken_as_exact_is_said_and_suspected(cart):
    assert "B was taken as exact" in str(bracket_costs(cart.plant, cart.K, 1e-3, A_error=1e-3))
    _, negative = told(bracket_costs, Plant([[0, 1], [0, 0]], [[0, 1]]), [[1, 0.8]], 5e-3)
    _, rejected = told(bracket_costs, SCALED, [regulator(np.eye(3)) + 0.01], 5e-5, R=1, nonnegative=False)
    assert re.search("negative weight.*A_error", negative) and re.search("contradicts.*A_error", rejected)


def test_fieller_gives_the_ends_of_a_known_ratio():
    """For x⁺ = x + u, q = k² / (1 − k), which has no bound at the deadbeat gain of 1."""
    plant, error = Plant(1, [1], dt=1), 0.005
    half = 1.96 * error / 3**0.5
    found = bracket_costs(plant, [0.99], error)
    ends = [k**2 / (1 - k) for k in (0.99 - half, 0.99 + half)]
    assert [found.Q_low[0].item(), found.Q_high[0].item()] == pytest.approx(ends, rel=0.03)

    found, text = told(bracket_costs, plant, [0.995], error)
    assert np.isinf(found.Q_high[0]) and "does not bound the weights in Q of player 1 from above" in text
    figure = plots.intervals(found)
    assert f"at least {found.Q_low[0].item():.4g}" in figure.axes[0].get_yticklabels()[0].get_text()
    plt.close(figure)


@pytest.mark.parametrize(
    ("A", "B", "K", "options"),
    [
        (1, 1, 1.0, {}),
        (0.8, 2, 0.4, {"discount": 0.9}),
        (1, 1, 1.0, {"covariance": 1}),
        (1, 1, 1.1, {}),
        ([[1, 1], [0, 1]], [0, 1], [1, 2], {}),
        (np.eye(2), np.eye(2), np.eye(2), {"R": 1}),
    ],
)
def test_a_gain_at_deadbeat_or_beyond_has_no_upper_end(A, B, K, options):
    found, text = told(bracket_costs, Plant(A, [B], dt=1), [K], 0.005, **options)
    assert np.isinf(found.Q_high[0].diagonal()).all() and found.Q_low[0].diagonal().max() <= 0
    assert "deadbeat or beyond" in text and not any("Go by the intervals" in note for note in found.solution.notes)


def test_an_infinite_end_gets_its_own_reason():
    integrator = Plant(1, [1], dt=1)
    assert re.search("almost deadbeat.*only the lower ends", told(bracket_costs, integrator, [0.995], 0.005)[1])
    found, text = told(bracket_costs, integrator, [0.995], 0.005, nonnegative=False)
    assert np.isinf(found.Q_low[0]) and "from below either" in text and "lower ends" not in text

    _, text = told(bracket_costs, Plant(1, [0.01], dt=1), [0.5], 0, A_error=0.01)
    assert "slowest pole" in text and "deadbeat" not in text

    found = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), [[2, 3]], 0.01, "full")
    assert np.isinf(found.Q_high[0][0, 1]) and re.search(r"Q\[0,1\]. Other values", found.notes[0])


def test_a_search_that_does_not_settle_leaves_the_upper_ends_open(monkeypatch):
    monkeypatch.setattr("invlq._estimation.adjustment._SETTLED", 0)
    found, text = told(bracket_costs, SCALED, [regulator(np.eye(3)).round(4)], 5e-5, R=1)
    assert np.isinf(found.Q_high[0].diagonal()).all() and found.Q_low[0].diagonal().min() > 0.5
    assert "no weight has an upper end" in text and np.array_equal(found.R_high, [[np.eye(2)]])


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_alarm_for_a_negative_weight_is_at_four_standard_errors_whatever_the_level(level):
    """On a double integrator q₂ = k₂² − 2 k₁, and only k₁ has an error here."""
    for standard_errors, is_warned in (3.5, False), (4.5, True):
        K = [[2 + standard_errors * 1e-3 / 3**0.5, 2]]
        _, text = told(bracket_costs, Plant([[0, 1], [0, 0]], [[0, 1]]), K, [[1e-3, 0]], level=level)
        assert ("negative weight" in text) == is_warned


def test_a_miss_that_rounding_explains_is_told_from_one_that_it_does_not():
    K = regulator(np.diag([1, 1, 0.01])).round(3)
    passed, rejected = (told(bracket_costs, SCALED, [gain], 5e-4, R=1)[0] for gain in (K, K + 0.02))
    assert passed.p_value > 0.01 > rejected.p_value
    assert re.search("Not certified.*rounded.*Go by the intervals", str(passed.solution), re.DOTALL)
    assert "Go by the intervals" not in str(rejected.solution)


FAST_LOOPS = {
    "one input": ([[0, 1], [0, -20]], [0, 80], [4000, 100]),
    "two inputs": ([[0, 1, 0], [0, -5, 1], [1, 0, -1]], [[0, 0], [60, 5], [3, 40]], [2000, 200, 300]),
}


@pytest.mark.parametrize("games", [3, pytest.param(60, marks=pytest.mark.long)])
@pytest.mark.parametrize("loop", FAST_LOOPS)
def test_fast_loops_are_covered(loop, games):
    rng, (A, B), hits = np.random.default_rng(0), sampled(*FAST_LOOPS[loop][:2], 0.02), []
    for k in range(games):
        weights, decimals = FAST_LOOPS[loop][2] * rng.uniform(0.5, 2, len(A)), 4 - k % 3
        K = [discrete_regulator(A, B, weights, R=0.1).round(decimals)]
        found, _ = told(bracket_costs, Plant(A, [B], dt=0.02), K, 0.5 * 10.0**-decimals, R=0.1)
        hits += list(covered(found, [np.diag(weights)])[0][np.isfinite(found.Q_high[0].diagonal())])
    assert len(hits) >= games / 2 and np.mean(hits) > 0.9


def by_route(route, plant, K, **options):
    if route == "bracket":
        return told(bracket_costs, plant, [K.round(4)], 5e-5, "full", R=1, **options)
    log = invlq.simulate(plant, [K], 20, 0.02, noise=0.002)
    if route == "bootstrap":
        return told(invlq.bootstrap_costs, log, None, "full", plant=plant, R=1, resamples=20, **options)
    return told(invlq.infer_costs, log, plant, "full", R=1, **options)


@pytest.mark.parametrize("route", ["bracket", "bootstrap", pytest.param("infer", marks=pytest.mark.long)])
def test_bound_that_hides_an_indefinite_cost_is_told_and_a_singular_one_is_not(route):
    plant = Plant([[-2, 1], [0, -3]], [[[1, 0.3], [0, 1]]])
    indefinite, singular = np.array([[2, 3], [3, 2]]), np.array([[1, 2], [2, 4]])
    K, K_singular = (
        plant.B[0].T @ la.solve_continuous_are(plant.A, *plant.B, Q, np.eye(2)) for Q in (indefinite, singular)
    )
    assert re.search("not semidefinite.*nonnegative=False", by_route(route, plant, K)[1])
    assert not by_route(route, plant, K_singular)[1]
    free, text = by_route(route, plant, K, nonnegative=False)
    assert not text and np.allclose(free.solution.Q[0], indefinite, atol=0.1)


def test_undetermined_cost_is_told_only_if_none_of_its_kind_is_semidefinite():
    """With one input, a semidefinite Q exists exactly when Kalman's inequality holds."""
    plant = Plant([[-1, 2], [-1, -2]], [[1, 0.5]])
    for K, passes in (np.array([[1.0, 0.8]]), True), (np.array([[1.0, -1.5]]), False):
        smallest = np.abs(invlq.return_difference(plant, [K], 0, np.geomspace(1e-3, 1e3, 200))).min()
        assert (smallest >= 1) == passes
        assert ("nonnegative=False" in by_route("bracket", plant, K)[1]) != passes


def test_given_negative_cross_weight_is_no_warning(cart):
    game = Game(cart.plant, cart.game.Q, [[1, -0.1], [0, 1]])
    found = bracket_costs(cart.plant, invlq.nash_equilibrium(game).K, 1e-4, R=game.R)
    assert found.R_low[0][1] == found.R_high[0][1] == -0.1


@pytest.mark.parametrize("games", [4, pytest.param(60, marks=pytest.mark.long)])
def test_each_separate_axis_has_a_scale_that_no_gain_reveals(games):
    rng = np.random.default_rng(0)
    A = la.block_diag([[0, 1], [0, -0.1]], [[0, 1], [0, -0.02]], [[0, 1], [0, 0]])
    B = la.block_diag([[0], [1]], [[0], [0.3]], [[0], [4]])
    for k in range(games):
        Q = np.diag(np.kron(rng.uniform(0.3, 3, 3), [1, 0]))
        K = [(B.T @ la.solve_continuous_are(A, B, Q, np.eye(3))).round(2 + k % 3)]
        fit = fit_costs(Plant(A, [B]), K)
        found = bracket_costs(Plant(A, [B]), K, 0.5 * 10.0 ** -(2 + k % 3))
        assert {"Q[2,2]", "Q[4,4]"} <= set(fit.identifiability[0].undetermined) and fit.R[0][0].diagonal().min() > 1e-4
        assert np.isfinite(found.Q_high[0].diagonal()[::2]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"error": 1e300}, r"error\[0\].*reveal nothing"),
        ({"A_error": 1e300}, "A_error.*reveal nothing"),
        ({"B_error": [0, 1e300]}, r"B_error\[1\].*reveal nothing"),
        ({"A_error": -1}, "A_error is negative"),
        ({"A_error": [0.1, 0.1]}, r"A_error.*expected \(2, 2\)"),
        ({"B_error": [0.1]}, "B_error.*expected 2, one per player"),
        ({"B_error": [0, np.ones((2, 2))]}, r"B_error\[1\].*expected \(2, 1\)"),
    ],
)
def test_bad_error_of_any_matrix_is_named(errors, message, cart):
    with pytest.raises(InputError, match=message):
        bracket_costs(cart.plant, cart.K, **{"error": 0.01} | errors)


def test_unknown_option_is_refused_in_the_name_of_the_function(cart):
    log = invlq.simulate(cart.plant, cart.K, 2)
    calls = {
        bracket_costs: (cart.plant, cart.K, 0.1),
        invlq.bootstrap_costs: (log,),
        invlq.infer_costs: (log, cart.plant),
    }
    for function, arguments in calls.items():
        with pytest.raises(
            InputError, match=f"^{function.__name__} has no option discont. Did you mean discount"
        ) as caught:
            function(*arguments, discont=0.9)
        assert isinstance(caught.value, TypeError)


def test_advice_to_discount_names_every_function_that_takes_one():
    with pytest.raises(InputError, match="discount=") as caught:
        bracket_costs(Plant([[0, 1], [0, -1]], [[0, 1]]), [[0, 1]], 0.01)
    for name in invlq.__all__:
        function = getattr(invlq, name)
        if inspect.isfunction(function) and {"discount", "fit_options"} & set(inspect.signature(function).parameters):
            assert name in str(caught.value)


@pytest.mark.parametrize("C", [np.eye(2), [np.eye(3)], [np.eye(2), np.eye(2)]])
def test_misshapen_C_hints_that_state_feedback_needs_none(C):
    with pytest.raises(InputError, match="State feedback needs no C"):
        Plant(np.eye(2), [[0, 1]], C)
