"""A lesson's functions, pasted into a script and called on other games. Each is right, or it stops with a sentence."""

import ast
from functools import cache
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
import scipy.linalg as la
from in_process import NOTEBOOKS
from oracles import assert_all_close, nash_error

import invlq
from invlq import Game, Plant, Recording, examples

THREE = examples.random_game(3, 3, seed=1)
SCALES = np.diag([2, 0.5, 1.5])
SEEN_OTHERWISE = Plant(THREE.plant.A, THREE.plant.B, [SCALES] * 3), [K_i @ la.inv(SCALES) for K_i in THREE.K]


@cache
def pasted(number):
    """The imports, functions and classes of a lesson, without anything that its cells compute."""
    cells = nbformat.read(NOTEBOOKS[number], 4).cells
    names = {}
    for node in ast.parse("\n".join(cell.source for cell in cells if cell.cell_type == "code")).body:
        is_definition = isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.decorator_list
        if is_definition or (isinstance(node, ast.Import | ast.ImportFrom) and "dask" not in ast.unparse(node)):
            exec(ast.unparse(node), names)
    return SimpleNamespace(**names)


def stops(words):
    return pytest.raises(AssertionError, match=words)


def test_policy_iteration_needs_a_stable_start():
    assert_all_close(pasted(1).policy_iteration(-np.eye(1), [np.eye(1)], [3 * np.eye(1)]), [[[1]]], 1e-9)
    with stops("stable A"):
        pasted(1).policy_iteration(np.eye(1), [np.eye(1)], [3 * np.eye(1)])


def test_model_based_method_with_three_players_and_outputs():
    lesson, C = pasted(2), np.diag([1.2, 0.9, 1])
    plant, K = Plant(THREE.plant.A, THREE.plant.B, [C] * 3), [K_i @ la.inv(C) for K_i in THREE.K]
    game = lesson.inverse_game(plant, K)
    Q = lesson.algorithm_2(game, lesson.stable_start(game), lesson.safe_alpha(game), lesson.safe_beta(game), 40)[1][-1]
    assert nash_error(plant, K, Q, game.R) < 1e-6
    with stops("the correction converges"):
        lesson.correct(lesson.inverse_game(Plant(-np.eye(2), [[1, 0]], [[1, 0]]), [1]), 0, np.ones((2, 2)), 1e-3)
    with stops("one input and one output"):
        lesson.first_gain(game, [np.eye(3)] * 3, 0.6)


def test_model_free_method_refuses_what_it_would_get_wrong(cart):
    lesson = pasted(3)
    maps = lesson.learn([invlq.simulate(cart.plant, cart.K, 5)])
    game = lesson.inverse_game(cart.plant, cart.K)
    Q = lesson.algorithm_4(game, maps, [np.zeros((2, 2))] * 2, *lesson.safe_steps(game, maps), steps=20)[1][-1]
    assert nash_error(cart.plant, cart.K, Q, game.R) < 1e-5

    with stops("smooth inputs"):
        lesson.learn([invlq.simulate(cart.plant, cart.K, 5, hold=True)])
    with stops("full rank"):
        lesson.learn([invlq.simulate(cart.plant, cart.K, 5, probing=None)])
    alone = lesson.inverse_game(Plant(cart.plant.A, cart.plant.B[:1]), cart.K[:1])
    for other in (alone, lesson.inverse_game(THREE.plant, THREE.K)):
        with stops("this game's plant"):
            lesson.sweep(other, maps)
        with stops("this game's plant"):
            lesson.algorithm_4(other, maps, [np.eye(2)], [0.4], [0.4], steps=1)


def test_an_agent_takes_only_a_recording_of_its_own_input(cart):
    lesson = pasted(4)
    players = lesson.players_of(cart.plant, cart.K)
    turns = invlq.run_protocol(cart.plant, cart.K, 5).recordings
    Q = [lesson.agent([own], *player, lesson.safe_step([own], player), 30)[2] for own, player in zip(turns, players)]
    assert invlq.verify(Game(cart.plant, Q, 1), cart.K, tolerance=1e-5)
    with stops("input alone"):
        lesson.agent([invlq.simulate(cart.plant, cart.K, 5)], *players[1], 0.2, 30)
    with stops("smooth inputs"):
        lesson.agent([Recording(turns[0].t, turns[0].x, turns[0].u, hold=True)], *players[0], 0.2, 30)
    with stops("the error falls"):
        lesson.agent([turns[0]], *players[0], 5, 30)


def test_closed_form_needs_a_symmetric_product():
    with stops("symmetric F B"):
        pasted(5).closed_form(np.eye(2), np.array([[1, 1], [0, 2]]), -np.eye(2))


def test_condition_matrix_acts_on_the_feedback_and_not_the_gain():
    basis = [np.diag(unit) for unit in np.eye(3)]
    (line,) = la.null_space(pasted(6).condition_matrix(*SEEN_OTHERWISE, 2, basis)).T
    assert line / line[-1] == pytest.approx([*THREE.game.Q[2].diagonal(), 1], rel=1e-6)
    with stops("continuous time"):
        pasted(6).condition_matrix(Plant(0.5, [1], dt=1), [0.2], 0, [np.eye(1)])


def test_regression_and_likelihood_refuse_held_inputs(cart):
    held = invlq.simulate(cart.plant, cart.K, 5, hold=True)
    with stops("smooth inputs"):
        pasted(7).window_regression(held)
    with stops("continuous loop"):
        pasted(13).log_likelihood(cart.plant, np.eye(2), held, cart.K, np.eye(2), np.ones(2))


def test_best_response_among_three_players_with_cross_weights():
    plant, K = SEEN_OTHERWISE
    F = pasted(11).informed(Game(plant, [1, 2, 3], [[2, 1, 3], [0, 1, 0], [0, 0, 1]]), K, 0)
    A = plant.A - plant.B[1] @ THREE.K[1] - plant.B[2] @ THREE.K[2]
    weight = np.eye(3) + THREE.K[1].T @ THREE.K[1] + 3 * THREE.K[2].T @ THREE.K[2]
    assert_all_close(F, [plant.B[0].T @ la.solve_continuous_are(A, plant.B[0], weight, 2) / 2, *THREE.K[1:]], 1e-7)


def test_fits_to_logs_take_three_players_who_have_outputs():
    plant, _ = SEEN_OTHERWISE
    x = np.random.default_rng(0).normal(size=(50, 3))
    u = -x @ np.vstack(THREE.K).T
    log = Recording(np.arange(50), x, list(u.T), reference=0 * x)
    truth = np.array([Q_i.diagonal() for Q_i in THREE.game.Q])
    assert pasted(14).persons_weights(plant, pasted(14).gains_of(log)) == pytest.approx(truth[0], rel=1e-6)
    assert len(pasted(14).with_late_row(log).u) == 3
    assert pasted(16).linear_fit(plant, x, u) == pytest.approx(truth, rel=1e-6)


def test_finite_horizon_needs_discrete_time_and_the_state_in_view(cart):
    lesson, weights = pasted(15), np.ones((1, 4))
    blinkered = Plant(np.eye(2), [[0, 1]], [[1, 0]], dt=1)
    assert len(lesson.equilibrium(blinkered, weights, 3, "open loop")) == 3
    for plant in (blinkered, Plant(np.eye(2), [[0, 1]])):
        with stops("discrete time"):
            lesson.equilibrium(plant, weights, 3, "feedback")
    with stops("a trial for each state"):
        lesson.by_costate(Plant(np.eye(2), [[0, 1]], dt=1), np.ones((4, 2, 1)), np.ones((3, 1, 1)), "feedback")
