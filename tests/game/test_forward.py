import numpy as np
import pytest
from oracles import assert_all_close, best_response

import invlq
from invlq import ConvergenceError, Game, NoSolutionError, Plant, examples, nash_equilibrium


@pytest.mark.parametrize("by_continuation", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_each_gain_is_a_best_response(seed, by_continuation, monkeypatch):
    if by_continuation:
        monkeypatch.setattr("invlq._game.forward.starts", lambda _: [])
    rng, n, players = np.random.default_rng(seed), 2 + seed % 5, 1 + seed % 3
    plant = Plant(rng.normal(size=(n, n)), [rng.normal(size=(n, 1 + i % 2)) for i in range(players)])
    R = np.eye(players) + rng.uniform(0, 0.3, (players, players))
    S = [0.1 * rng.normal(size=B.shape) for B in plant.B] if seed % 2 else None
    game = Game(plant, [np.diag(rng.uniform(0.5, 3, n)) for _ in range(players)], R, S)
    result = nash_equilibrium(game)
    assert_all_close(result.K, [best_response(game, result.K, i) for i in range(players)], 1e-7)
    assert result.residuals[-1] < 1e-10
    assert ("continuation" in "".join(result.notes)) == by_continuation


def test_start_selects_among_equilibria():
    # k_i² − 2 k_i (a − k_j) = q has the solutions below for a = 3 and q = 2.
    game = Game(Plant(3, [1, 1]), [2, 2], R=1)
    even, uneven = 1 + np.sqrt(5 / 3), 3 + np.sqrt(7) * np.array([1, -1])
    for K in ([even, even], uneven, uneven[::-1]):
        assert np.ravel(nash_equilibrium(game, start=np.multiply(K, 1.05)).K) == pytest.approx(K)


def test_exact_start_reports_its_residual():
    assert nash_equilibrium(Game(Plant(0, [1]), [4], R=1), start=[2]).residuals == [0]


@pytest.mark.parametrize("number", [1, 2, 3])
def test_indefinite_costs_lead_back_to_the_gains(number):
    case = examples.paper_example(number)
    game = invlq.solve(case.plant, case.K).game
    result = nash_equilibrium(game, start=[1.02 * K for K in case.K])
    assert all(result.playable)
    assert_all_close(result.K, case.K, 1e-8)


def test_unplayable_equilibrium_is_flagged(first):
    with pytest.warns(UserWarning, match="cannot be played"):
        result = nash_equilibrium(Game(first.plant, [1, 1], R=1))
    assert not all(result.playable) and not result.certificate.is_nash


def test_failure_to_converge_is_not_called_non_existence():
    with pytest.raises(ConvergenceError, match="may still exist") as caught:
        nash_equilibrium(Game(Plant(0, [1]), [-1], R=1))
    assert caught.value.history


def test_unreachable_unstable_pole_is_non_existence():
    with pytest.raises(NoSolutionError, match="pole at 2"):
        nash_equilibrium(Game(Plant(np.diag([1, 2]), [[1, 0]]), [1], R=1))


def test_regret_is_what_the_best_response_saves(cart):
    K = [1.5 * cart.K[0], cart.K[1]]
    best = [best_response(cart.game, K, 0), K[1]]
    now, then = (sum(cart.game.cost(gains, x0)[0] for x0 in np.eye(2)) for gains in (K, best))
    assert invlq.verify(cart.game, K, regret=True).regret[0] == pytest.approx(1 - then / now)


def test_regret_is_infinite_when_the_cost_has_no_lower_bound():
    assert invlq.verify(Game(Plant(0, [1]), [-1], R=1), [1], regret=True).regret[0] == np.inf


@pytest.mark.parametrize("progress", [True, False])
def test_hopeless_search_shows_progress_and_ends(progress, monkeypatch, capsys):
    monkeypatch.setattr("invlq._base.tasks._QUIET_SECONDS", 0)
    game = Game(Plant([[0, 1], [-1, 0]], [[0, 1]]), [-1], R=1)  # rewarded for swinging
    with pytest.raises(ConvergenceError, match="more iterations"):
        nash_equilibrium(game, max_iterations=5, progress=progress)
    assert ("Searching" in capsys.readouterr().err) == progress
