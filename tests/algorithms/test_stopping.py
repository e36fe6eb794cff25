"""The run that was asked for, in all three solvers, and step sizes that cannot give it."""

import ast
import re
from functools import partial

import numpy as np
import pytest
from oracles import assert_all_close, error_of, nash_error

import invlq
from invlq import ConvergenceError, InputError, Plant, examples, plots

METHODS = ["model-based", "model-free", "distributed"]


def solvers(plant, K):
    """Each method as a function of its step size and other options."""
    runs, turns = invlq.design_experiment(plant, K), invlq.run_protocol(plant, K, turn=5).recordings
    return {
        "model-based": partial(invlq.solve_model_based, plant, K, None, None),
        "model-free": partial(invlq.solve_model_free, runs, plant.C, K, None, None),
        "distributed": partial(invlq.solve_distributed, turns, plant.C, K, None),
    }


FIRST = examples.paper_example(1)
ON_FIRST = solvers(FIRST.plant, FIRST.K)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [0, 2, 150])
def test_so_many_steps_are_run(method, steps):
    whole, run = ON_FIRST[method](0.3), ON_FIRST[method](0.3, steps=steps)
    assert len(run.history) == steps + 1 and 2 < len(whole.history) < 150
    assert_all_close(run.Q, whole.history[min(steps, len(whole.history) - 1)].Q, 1e-9)
    assert_all_close(run.K, FIRST.K, 0)
    assert run.certificate.is_nash == (error_of(run, FIRST.plant) < 1e-6) == (steps == 150)
    assert any("Stopped after" in note for note in run.notes) == (steps < 150)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_short_run_is_an_equilibrium_at_its_own_gains(method):
    run = ON_FIRST[method](0.3, steps=2)
    assert nash_error(FIRST.plant, run.history[-1].K, run.Q, run.R) < 1e-6 and run.start.startswith("algorithm")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("delta", [1e-6, [1e-2, 1e-8]])
def test_the_papers_test_stops_at_the_first_iterate_that_passes(method, delta):
    *_, before, last = ON_FIRST[method](0.3, delta=delta).history
    assert np.all(last.error**2 <= delta) and not np.all(before.error**2 <= delta)


@pytest.mark.parametrize("method", METHODS)
def test_a_slow_run_is_a_result_only_if_its_end_was_asked_for(method):
    assert len(ON_FIRST[method](1e-4, delta=1e-6, steps=7).history) == 8
    assert "max_steps" in " ".join(ON_FIRST[method](1e-4, delta=1e-6, max_steps=7).notes)
    with pytest.raises(ConvergenceError, match="too small") as caught:
        ON_FIRST[method](1e-4)
    assert len(caught.value.history) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("option", [{"steps": -1}, {"steps": 2.5}, {"delta": 0}, {"delta": [1, 1, 1]}])
def test_bad_stopping_rules_are_named(method, option):
    with pytest.raises(InputError, match=next(iter(option))):
        ON_FIRST[method](0.3, **option)


def test_a_short_run_does_not_hide_poor_data():
    with pytest.warns(invlq.DataWarning, match="do not support"):
        invlq.solve_model_free(invlq.simulate(FIRST.plant, FIRST.K, noise=1e-2), FIRST.plant.C, FIRST.K, steps=2)


def test_a_jump_to_the_target_is_noted_and_a_line_search_is_not():
    case = examples.random_profile(5, 2)
    on_random = solvers(case.plant, case.K)
    for method in METHODS[:2]:
        assert re.search("preconditioned.*beta", " ".join(on_random[method](None).notes))
    assert not any(ON_FIRST[method](None).notes for method in METHODS)


def test_named_solutions_share_a_figure():
    runs = {method: ON_FIRST[method](0.3, steps=3 + k) for k, method in enumerate(METHODS)}
    axes = plots.history(runs, ["error"]).axes[0]
    assert [line.get_label() for line in axes.lines] == METHODS
    for line, run in zip(axes.lines, runs.values()):
        drawn = line.get_ydata()
        assert drawn[~np.isnan(drawn)] == pytest.approx([step.error.max() for step in run.history])


def test_a_strong_motor_beside_a_weak_one_is_refused_before_any_step():
    plant = Plant(np.eye(3, k=1) - np.eye(3), [[[0.1, 0], [0, 0.03], [0, 0]]], [[[1, 0, 1], [0, 1, 1]]])
    with pytest.raises(ConvergenceError, match="beta = 0.6 is too small") as caught:
        invlq.solve_model_based(plant, [np.diag([20, 100])], R=[np.diag([1, 30])], beta=0.6)
    assert len(caught.value.history) == 1


def test_a_slow_direction_without_error_is_no_reason_to_refuse():
    """The weak input's gain starts at its target."""
    stages = invlq.Stages(Plant(-np.eye(2), [np.diag([1, 1e-3])]), [np.diag([2, 1])], beta=0.2)
    K = [np.diag([1, 1])]
    assert stages.descend(stages.correct([0], K), K).certificate.is_nash


@pytest.mark.parametrize(
    ("plant", "K", "R", "groups", "gamma"),
    [
        (Plant([[0, 1], [-1, -0.5]], [[0, 1], [0, 20]]), [[1, 1], [0.1, 0.1]], None, None, 0.6),
        (examples.paper_example(3).plant, examples.paper_example(3).K, [1, 100, 1], [[2, 0], [1]], 5),
    ],
)
def test_one_advice_on_gamma_serves_all_agents(plant, K, R, groups, gamma):
    turns = invlq.run_protocol(plant, K, turn=3, groups=groups).recordings
    with pytest.raises(invlq.AgentError) as caught:
        invlq.solve_distributed(turns, plant.C, K, R, gamma, groups=groups)
    (advice,) = re.findall(r"(?:such as|Use) gamma=(\[.*?\]|[\d.e+-]*\d)", str(caught.value))
    solution = invlq.solve_distributed(turns, plant.C, K, R, ast.literal_eval(advice), groups=groups)
    assert error_of(solution, plant) < 1e-6


@pytest.mark.parametrize("name", ["alpha", "beta"])
def test_advice_allows_for_a_player_without_effect(name):
    plant = Plant([[1, 1], [0, -2]], [[1, 0], [0, 0]], [[1, 0], [0, 1]])
    with pytest.raises(InputError, match=f"{name} = 5 diverges") as caught:
        invlq.solve_model_based(plant, [3, 0], **{name: 5})
    advised = float(re.search(rf"such as {name}=(\S+),", str(caught.value))[1])
    assert invlq.solve_model_based(plant, [3, 0], **{name: advised}).certificate.is_nash
