"""Fits beside cross terms that are known."""

import numpy as np
import pytest
from oracles import assert_all_close, assert_best_responses, best_response

import invlq
from invlq import Game, InputError, Plant, examples, fit_costs


def crossed_game(dt=None, inputs=1, **options):
    case, rng = examples.random_game(3, 2, seed=2, inputs=inputs), np.random.default_rng(0)
    plant = case.plant if dt is None else Plant(np.eye(3) + dt * case.plant.A, [dt * B for B in case.plant.B], dt=dt)
    game = Game(plant, case.game.Q, 1, [0.3 * rng.normal(size=(3, inputs)), None], **options)
    return game, invlq.nash_equilibrium(game).K


@pytest.mark.parametrize("options", [{}, {"discount": 0.9}, {"covariance": 1}], ids=str)
@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_weights_come_back_in_any_units_and_on_the_scale_of_R(dt, inputs, options):
    game, K = crossed_game(dt, inputs, **options)
    assert_best_responses(game, K)
    assert_all_close(fit_costs(game.plant, K, S=[game.S[0], None], **options).Q, game.Q, 1e-6)
    d, e, old = np.array([1e-3, 1, 1e2]), 50.0, game.plant
    plant = Plant(old.A * d / d[:, None], [B * e / d[:, None] for B in old.B], dt=dt)
    S = [7 * e * d[:, None] * game.S[0], None]
    fit = fit_costs(plant, [K_i * d / e for K_i in K], R=7 * e**2, S=S, **options)
    assert fit.certificate.is_nash and np.array_equal(fit.game.S[0], S[0]) and not fit.S[1].any()
    assert_all_close([Q / np.outer(d, d) / 7 for Q in fit.Q], game.Q, 1e-5)


def test_inexact_fit_keeps_the_cross_term(tmp_path):
    game, K = crossed_game()
    rough = [K_i.round(2) for K_i in K]
    fit = fit_costs(game.plant, rough, [[Q] for Q in game.Q], S=game.S)
    assert_all_close([best_response(fit.game, rough, 0)], rough[:1], 0.01)
    invlq.save(tmp_path / "fit.json", fit)
    assert_all_close(invlq.load(tmp_path / "fit.json").S, game.S, 0)


@pytest.mark.parametrize("route", [invlq.bootstrap_costs, invlq.infer_costs])
def test_routes_from_logs_pass_it_on(route, cart):
    game = Game(cart.plant, cart.game.Q, 1, [[0.5, 0.4], None])
    log = invlq.simulate(cart.plant, invlq.nash_equilibrium(game).K, noise=0.002)
    result = route(log, plant=cart.plant, S=game.S)
    for found in (result.solution.Q, result.Q_low, result.Q_high):
        assert_all_close(found, game.Q, 0.05)


def test_wrong_shape_is_named(cart):
    with pytest.raises(InputError, match=r"S\[1\] \(player 2\)"):
        fit_costs(cart.plant, cart.K, S=[None, [1, 2, 3]])


@pytest.mark.parametrize("options", [{}, {"covariance": 1}], ids=str)
@pytest.mark.parametrize("change", [{}, {"Z": [1, 2]}, {"R": [[None, 1], [2, None]]}, {"R": [3, None]}], ids=str)
def test_an_equivalent_game_keeps_the_cross_term_and_the_verdict(change, options):
    game, K = crossed_game(**options)
    for gains, is_exact in (K, True), ([K_i.round(1) for K_i in K], False):
        fit = fit_costs(game.plant, gains, [[Q] for Q in game.Q], S=game.S, **options)
        other = invlq.equivalent_game(fit, **change)
        assert_all_close(other.S, game.S, 1e-9)
        assert other.certificate.is_nash == fit.certificate.is_nash == is_exact
