import ast
import re

import numpy as np
import pytest
from oracles import assert_all_close, error_of, is_stable, nash_error

import invlq
from invlq import ConvergenceError, InputError, Plant, Stages, examples

PAPER_STEPS = {"R": [[1, 2], [0.5, 1]], "alpha": (0.45, 0.9), "beta": 0.6}


def assert_history_is_nash(solution):
    for step in solution.history:
        assert nash_error(solution.plant, step.K, step.Q, solution.R) < 1e-6


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_every_iterate_is_a_stable_equilibrium(seed, inputs):
    case = examples.random_profile(5, 3, seed) if inputs == 1 else examples.random_game(4, 2, seed, inputs=2)
    assert_history_is_nash(invlq.solve_model_based(case.plant, case.K))


def test_exact_gradient_reaches_another_valid_answer(first):
    step = invlq.solve_model_based(first.plant, first.K, **PAPER_STEPS).history[5]
    assert_all_close(step.Q, [[[3.0007, -3.0002], [-3.0002, 1.3019]], [[-0.3789, -1.0303], [-1.0303, -0.0005]]], 5e-4)


def test_stages_called_alone_give_the_solvers_iterates(first):
    stages = Stages(first.plant, first.K, **PAPER_STEPS)
    X = stages.newton(stages.sweep())
    K = stages.gains(X)
    X, K = stages.step(stages.correct(X, K), K)
    step = invlq.solve_model_based(first.plant, first.K, **PAPER_STEPS).history[1]
    assert_all_close(stages.costs(stages.correct(X, K), K), step.Q, 1e-12)


def test_fixed_correction_converges_to_the_projection(first):
    X = [[[1, 2], [2, 3]]] * 2
    slow, exact = (Stages(first.plant, first.K, alpha=alpha).correct(X, first.K) for alpha in (0.3, None))
    assert_all_close(slow, exact, 1e-10)
    assert_all_close(exact, [np.diag([3, 3]), np.diag([1, 4])], 1e-12)


@pytest.mark.parametrize(
    ("A", "C", "K", "reason"),
    [
        ([[3, 1], [-3, 1]], [[1, -1], [-1, 1]], [4, 2], "did not converge"),
        ([[-3, 3], [2, 1]], [[1, 1], [-1, 1]], [2, 5], "do not stabilize"),
    ],
)
def test_failure_of_algorithm_1_is_recovered_from(A, C, K, reason):
    solution = invlq.solve_model_based(Plant(A, [[1, 0], [0, 1]], C), K)
    assert solution.start == "near target" and reason in solution.notes[0]
    assert_history_is_nash(solution)


def test_step_into_instability_is_lengthened():
    # Stable for k < 2 − √2 and for k > 2 + √2, but not in between.
    plant = Plant([[0, 1, 0], [0, 0, 1], [-1, -3, -1]], [[0, 0, 1]], [[8, 1, 1]])
    stages = Stages(plant, [6], beta=6)
    solution = stages.descend(stages.correct([0], [0.1]), [0.1])
    assert not is_stable(plant, [2]) and "lengthened" in solution.notes[0]
    assert_history_is_nash(solution)


def test_badly_scaled_plant_needs_no_tuning():
    case, T = examples.random_profile(5, 2, seed=3), np.logspace(-3, 3, 5)
    plant = Plant(T[:, None] * case.plant.A / T, [T[:, None] * B for B in case.plant.B], [C / T for C in case.plant.C])
    solution = invlq.solve_model_based(plant, case.K)
    assert nash_error(case.plant, case.K, [T[:, None] * Q * T for Q in solution.Q], solution.R) < 1e-5
    assert len(solution.history) < 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 1.5}, "beta = 1.5 diverges.*below 1"),
        ({"alpha": 3}, "alpha = 3 diverges.*below 1"),
        ({"beta": -1}, "positive"),
        ({"beta": [1, 2, 3]}, "expected 2"),
        ({"gradient": "steepest"}, "gradient must be"),
    ],
)
def test_bad_steps_are_named(first, options, message):
    with pytest.raises(InputError, match=message):
        invlq.solve_model_based(first.plant, first.K, **options)


def advice_on(name, size, solver, *problem):
    """The error's text, and the step sizes that it offers first."""
    with pytest.raises(ConvergenceError) as caught:
        solver(*problem, **{name: size})
    text = str(caught.value)
    return text, ast.literal_eval(re.search(rf"{name}=(\[.*\]|None|[-+.e\d]+)", text)[1])


@pytest.mark.parametrize("name", ["alpha", "beta"])
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 20))])
def test_advice_on_a_step_works_when_followed(name, seed):
    case = examples.random_profile(3, 2 + seed % 2, seed)
    text, size = advice_on(name, 1e3, invlq.solve_model_based, case.plant, case.K)
    assert "diverges" in text
    assert error_of(invlq.solve_model_based(case.plant, case.K, **{name: size})) < 1e-6
    if limit := re.search(r"below (\S+),", text):
        assert error_of(invlq.solve_model_based(case.plant, case.K, **{name: 0.98 * float(limit[1])})) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_advice_works_for_players_with_several_inputs(seed):
    case = examples.random_game(3, 2, seed, inputs=2)
    _, beta = advice_on("beta", 1e3, invlq.solve_model_based, case.plant, case.K)
    assert error_of(invlq.solve_model_based(case.plant, case.K, beta=beta)) < 1e-6

    def corrected(alpha):
        return Stages(case.plant, case.K, alpha=alpha).correct([np.eye(3)] * 2, case.K)

    assert_all_close(corrected(advice_on("alpha", 1e3, corrected)[1]), corrected(None), 1e-8)


def test_limit_of_a_step_is_that_of_the_worst_direction_and_player():
    """With B = e_i and C = I, the rates are 1/R² and 2/R²."""
    plant = Plant(-np.eye(2), [[1, 0], [0, 1]])
    for beta in (50, 5, 4.2):
        text, size = advice_on("beta", beta, invlq.solve_model_based, plant, [[1, 2], [-3, 1]], [3, 2])
        assert "below 4," in text and size == pytest.approx(2 / (1 / 9 + 2 / 4), rel=0.01)


def test_players_of_other_scales_get_a_step_each():
    problem = Plant(-np.eye(2), [[1, 0], [0, 1]]), [[1, 2], [-3, 1]], [1, 100]
    _, sizes = advice_on("beta", 5, invlq.solve_model_based, *problem)
    assert sizes == [0.666, 6660] and error_of(invlq.solve_model_based(*problem, beta=sizes)) < 1e-6


@pytest.mark.parametrize(
    ("name", "size", "verdict"),
    [
        ("beta", 1e-4, "too small"),
        ("beta", 0.9999, "too large"),
        pytest.param("alpha", 1e-6, "too small", marks=pytest.mark.long),
    ],
)
def test_a_step_that_is_too_slow_is_called_small_or_large(first, name, size, verdict):
    text, better = advice_on(name, size, invlq.solve_model_based, first.plant, first.K)
    assert verdict in text and error_of(invlq.solve_model_based(first.plant, first.K, **{name: better})) < 1e-6


def test_papers_gradient_is_refused_where_it_is_undefined():
    third = examples.paper_example(3)
    with pytest.raises(InputError, match="one input and one output"):
        invlq.solve_model_based(third.plant, third.K, gradient="paper")
    with pytest.raises(InputError, match="C B that is not zero"):
        invlq.solve_model_based(Plant([[0, 1], [0, -1]], [[0, 1]], [[1, 0]]), [2], beta=0.5, gradient="paper")


def test_running_out_of_steps_carries_the_history(first):
    with pytest.raises(ConvergenceError) as caught:
        invlq.solve_model_based(first.plant, first.K, beta=0.01, max_steps=4)
    assert len(caught.value.history) == 5
    assert error_of(invlq.solve_model_based(first.plant, first.K, beta=0.01)) < 1e-9
