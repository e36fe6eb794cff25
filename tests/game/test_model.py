import copy
import html
import pickle
import re

import control
import numpy as np
import pytest
import scipy.signal
from oracles import assert_all_close, error_of, simulated_cost, state_feedback

import invlq
from invlq import Game, InputError, Plant

A, B = [[1, 1], [0, 2]], [[1, 0], [0, 1]]
SOLVERS = [invlq.solve, invlq.solve_model_based]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Plant([[1, 2, 3], [4, 5, 6]], B), "square"),
        (lambda: Plant([[1, 2], [3]], B), "rectangular"),
        (lambda: Plant([[np.nan, 0], [0, 1]], B), r"A has NaN.*\[0, 0\]"),
        (lambda: Plant([[1j, 0], [0, 1]], B), "complex"),
        (lambda: Plant("1", B), "real numbers"),
        (lambda: Plant(A, np.eye(2)), "one entry per player"),
        (lambda: Plant(A, []), "one entry per player"),
        (lambda: Plant(A, [[1, 0], [[0, 1]]]), r"B\[1\] \(player 2\).*transposed"),
        (lambda: Plant(A, B, [[1, 0]]), "C has 1 entries; expected 2"),
        (lambda: Plant(A, B, [[1, 0], [[1, 1], [2, 2]]]), r"C\[1\].*rank 1"),
        (lambda: Game(Plant(A, B), [1, [[1, 2], [0, 1]]], 1), r"Q\[1\].*not symmetric"),
        (lambda: Game(Plant(A, B), [1, 1], None), "missing"),
        (lambda: Game(A, [1, 1], 1), "invlq.Plant"),
    ],
)
def test_bad_model_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("solver", [*SOLVERS, invlq.fit_costs])
@pytest.mark.parametrize(
    ("K", "R", "message"),
    [
        ([3], None, "K has 1 entries"),
        ([3, [4, 5]], None, r"K\[1\] \(player 2\) has shape"),
        ([3, 4], [1, 0], r"R\[1\]\[1\].*positive definite"),
        ([3, 1], None, "worst pole is 1. Only"),
        ([3, 2], None, "worst pole is 0"),
        ([-3, -4], None, "sign convention"),
    ],
)
def test_bad_gains_and_weights_are_named(first, solver, K, R, message):
    with pytest.raises(InputError, match=message):
        solver(first.plant, K, R=R)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("plant", "K"),
    [
        pytest.param(Plant(1, [1]), [2], id="one state"),
        pytest.param(Plant([[-1, 1], [0, 2]], B, B), [0, 4], id="zero gain"),
        pytest.param(Plant(-np.eye(2), B, B), [0, 0], id="all gains zero"),
        pytest.param(Plant([[0, 1], [0, -1]], [[0, 1]], [[1, 0]]), [2], id="C B = 0"),
        pytest.param(Plant([[0, 1], [0, 0]], [[[0, 0], [1, 2]]]), [[[1, 1], [2, 2]]], id="dependent inputs"),
        pytest.param(Plant([[0, 1], [0, 0]], [[[0, 0], [1, 1]]]), [[[1, 1], [3, 3]]], id="unevenly shared inputs"),
        pytest.param(Plant(np.array(A, np.uint8), B, B), np.array([3, 4], np.uint8), id="unsigned integers"),
    ],
)
def test_edge_cases_are_solved(solver, plant, K):
    assert error_of(solver(plant, K)) < 1e-9


def test_flat_weights_and_tables_are_told_apart():
    plant, own = Plant(-np.eye(2), [np.eye(2), np.eye(2)]), np.array([[2, 1], [1, 2]])
    assert_all_close(Game(plant, [1, 1], [own, own]).R[0], [own, np.zeros((2, 2))], 0)
    assert_all_close(Game(plant, [1, 1], [[own, 3], [0, 1]]).R[0], [own, 3 * np.eye(2)], 0)


@pytest.mark.parametrize("solver", [*SOLVERS, invlq.fit_costs])
def test_callers_arrays_are_neither_changed_nor_shared(solver):
    given = [np.array(A, float), np.array([[1.0], [0]]), np.array([[0.0], [1]]), np.array([[3.0, 0]]), np.eye(1)]
    before = copy.deepcopy(given)
    solution = solver(Plant(given[0], given[1:3]), [given[3], [0, 4]], R=[given[4], 1])
    for M in (solution.plant.A, solution.plant.B[0], solution.K[0], solution.R[0][0]):
        M += 1
    assert_all_close(given, before, 0)


@pytest.mark.parametrize("build", [control.ss, scipy.signal.StateSpace])
def test_from_statespace(build):
    matrices = A, [[1, 0], [0, 2]], [[3, 0], [0, 4]], np.zeros((2, 2))
    plant = Plant.from_statespace(build(*matrices), inputs=[[1], 0], outputs=[[0, 1], [1]])
    assert_all_close([*plant.B, plant.C[1]], [[[0], [2]], [[1], [0]], [[0, 4]]], 0)
    assert [plant.dt, *(Plant.from_statespace(build(*matrices, dt=dt), [0, 1]).dt for dt in (0.1, True))] == [
        None,
        0.1,
        1,
    ]
    with pytest.raises(InputError, match="distinct"):
        Plant.from_statespace(build(*matrices), [0, 0])
    with pytest.raises(InputError, match="feedthrough"):
        Plant.from_statespace(build(*matrices[:3], np.eye(2)), [0, 1], [0, 1])


def test_cost_is_the_integral(cart):
    F = state_feedback(cart.plant, cart.K)
    assert cart.game.cost(cart.K, [1, 2]) == pytest.approx([simulated_cost(cart.game, F, i, [1, 2]) for i in (0, 1)])


def test_results_display_as_matrices_and_as_text(first):
    solution = invlq.solve(first.plant, first.K)
    for value in (first.plant, solution, solution.game):
        assert r"\begin{bmatrix}" in value._repr_markdown_()
        assert "\\" not in repr(value) and "[[" in repr(value)
    assert "Nash equilibrium" in repr(solution.certificate)


def test_sentences_stand_outside_the_formula(first):
    solution = invlq.solve(first.plant, first.K)
    sentences, formula, _ = solution._repr_markdown_().split("$")
    assert "<p>Nash equilibrium" in sentences and "Nash" not in formula
    assert "$" not in solution.certificate._repr_markdown_()


def test_a_users_text_stays_text(first):
    text = "}$ \\href{x}{<b>} *a* $b$ `c` &amp;\n\n# d"
    solution = invlq.solve(first.plant, first.K)
    solution.notes.append(text)
    (paragraph,) = [block for block in solution._repr_markdown_().split("\n\n") if "href" in block]
    assert paragraph.startswith("<p>") and not set("$\\`") & set(paragraph)
    assert html.unescape(re.sub("</?(p|span)>", "", paragraph).replace("<br>  ", "")) == text

    formula = invlq.show(**{text: 1})._repr_markdown_()
    assert r"\href" not in formula and not set("<\n") & set(formula) and formula.replace(r"\$", "").count("$") == 2


def test_a_small_weight_beside_a_huge_one_is_shown_and_rounding_is_not():
    for shown in repr, lambda game: game._repr_markdown_():
        assert re.search(r"50|5\.e\+01", shown(invlq.Game(invlq.Plant(-np.eye(2), [[0, 1]]), [np.diag([1e14, 50])], 1)))
        assert not re.search("-17", shown(invlq.Game(invlq.Plant(-np.eye(2), [[0, 1]]), [np.diag([1, 3e-17])], 1)))


def test_habits_from_python_control():
    assert invlq.Plant(1, [1], dt=0).dt is None
    with pytest.raises(InputError, match=r"pass \[K\]"):
        invlq.fit_costs(invlq.Plant(-np.eye(2), [np.eye(2)]), np.eye(2))


def test_errors_survive_a_trip_to_a_worker(first):
    with pytest.raises(InputError) as caught:
        invlq.solve_model_based(first.plant, first.K, beta=5)
    assert len(pickle.loads(pickle.dumps(caught.value)).history) == 1
