"""The notebooks as a student meets them: figures that can be read, and cells that can be run again in any order."""

import ast
import dis
import re
from itertools import combinations
from types import CodeType

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from in_process import NOTEBOOKS, opened, with_a_typed_game
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import invlq
from invlq import plots

COURSE = NOTEBOOKS[:6]


def blemishes(figure):
    """Each text that is drawn with a dollar sign in it, and each pair of tick labels that overlap."""
    drawn, draw = {}, Text.draw

    def noting_the_place(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer)

    figure.draw_without_rendering()  # settles the layout
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", noting_the_place)
        figure.draw_without_rendering()

    found = []
    for text in drawn:
        words = text.get_text()
        if r"\$" in words or ("$" in words and not (text.get_parse_math() and is_math_text(words))):
            found.append(words)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            labels = [label for label in axis.get_ticklabels(which="both") if label in drawn]
            for first, second in combinations(labels, 2):
                if drawn[first].overlaps(drawn[second]):
                    found.append((first.get_text(), second.get_text()))
    return found


def test_blemishes_are_seen():
    figure, (left, right) = plots.panels(2)
    plots.lines(left, [0, 1], {"$Q_i$": [0, 1]}, xlabel="typeset $x$", ylabel="open $x")
    right.set_xticks([0, 0.01, 1], ["one", "two", "far"])
    assert set(blemishes(figure)) == {"$Q_i$", "open $x", ("one", "two")}
    plt.close(figure)


def explore(path, folder, edit=list, **parameters):
    """Run all, and look at each figure. Then run every cell again, backwards, and in the course also at random."""
    with opened(path, folder, edit, **parameters) as notebook:
        first = {k: notebook.run(k) for k in notebook.cells}
        assert not {k: found for k in first for figure in first[k].figures if (found := blemishes(figure))}

        order = list(reversed(first))
        if path in COURSE:
            order += np.random.default_rng(0).permutation(order).tolist()
        for k in order:
            again = notebook.run(k)
            if path in COURSE:  # the others draw new noise, or measure times
                assert (again.printed, again.shown) == (first[k].printed, first[k].shown), f"cell {k}"


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_going_back_after_run_all(path, tmp_path):
    explore(path, tmp_path, **{"repeats": 1} if path.stem == "10_benchmarks" else {})


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS[2:5], ids=lambda path: path.stem)
@pytest.mark.parametrize("own", [{"edit": with_a_typed_game}, {"model": "random_game(4, 3)"}], ids=["typed", "named"])
def test_going_back_after_a_game_of_ones_own(path, own, tmp_path):
    explore(path, tmp_path, **own)


def loaded_names(code):
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    for nested in code.co_consts:
        if isinstance(nested, CodeType):
            names |= loaded_names(nested)
    return names


def variables_read_by_functions(source):
    """For each function, the variables that it takes from around it. Long names in capitals are constants."""
    statements = ast.parse(source).body
    functions = [node for node in statements if isinstance(node, ast.FunctionDef)]
    others = [node for node in statements if not isinstance(node, ast.FunctionDef | ast.ClassDef)]
    names = [node for statement in others for node in ast.walk(statement) if isinstance(node, ast.Name)]
    assigned = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    variables = {name for name in assigned if len(name) < 3 or not name.isupper()}
    read = {}
    for function in functions:
        if not function.decorator_list:  # a slider's function gets only the slider's value
            read[function.name] = loaded_names(compile(ast.unparse(function), "cell", "exec")) & variables
    return {name: found for name, found in read.items() if found}


def test_a_variable_behind_a_function_is_seen():
    source = "A, STEPS, x = 1, 2, 3\ndef f(x):\n    return [A * x for _ in range(STEPS)]\ndef g(A):\n    return A"
    assert variables_read_by_functions(source) == {"f": {"A"}}


@pytest.mark.parametrize(
    "path", [path for path in NOTEBOOKS if "benchmarks" not in path.stem], ids=lambda path: path.stem
)
def test_a_lessons_functions_can_be_copied_elsewhere(path):
    cells = nbformat.read(path, 4).cells
    assert not variables_read_by_functions("\n".join(cell.source for cell in cells if cell.cell_type == "code"))


FROM_A_NEW_CELL = {
    "02": "found = algorithm_2(own_game, stable_start(own_game), own_alpha, own_beta, 40)[0][-1]",
    "03": "found = algorithm_4(own_game, own_maps, stable_start(own_game, own_maps), own_alpha, own_beta, 40)[0][-1]",
    "04": """
found = []
for runs, player in zip(data, own_players):
    gamma = safe_step(runs, player)
    X_i = agent(runs, *player, gamma, 100)[1]
    found.append(own_plant.B[len(found)].T @ X_i @ np.linalg.pinv(player.C_i))
""",
}
NAMES_THAT_COME_TO_HAND = "A B C K R X Q P F n plant target game start run recording maps players gains solution"


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS[2:5], ids=lambda path: path.stem)
def test_a_typed_game_from_a_new_cell_and_then_the_exercises(path, tmp_path):
    with opened(path, tmp_path, with_a_typed_game) as notebook:
        first = {k: notebook.run(k) for k in notebook.cells}
        exec(FROM_A_NEW_CELL[path.name[:2]], notebook.names)
        assert np.hstack(notebook.names["found"]) == pytest.approx(np.array([[2, 1, 1.5]]), abs=1e-3)

        for k, cell in notebook.cells.items():
            if "solution" in cell.metadata.get("tags", []):
                notebook.names |= dict.fromkeys(NAMES_THAT_COME_TO_HAND.split())
                assert notebook.run(k).shown == first[k].shown


def retyped(old, new, cell_with="\ntarget = "):
    def edit(cells):
        (cell,) = [cell for cell in cells if cell_with in cell.source]
        assert old in cell.source
        cell.source = cell.source.replace(old, new)
        return cells

    return edit


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "old", "new"),
    [
        (2, "[3, 4]", "[5, 6]"),
        (2, "[[1, 1], [0, 2]]", "[[1, 2], [0, 1]]"),
        (2, "[[1, 2], [0.5, 1]]", "[1, 1]"),
        (3, "[4, 6]", "[5, 6]"),
        (3, "-3, 0.5, 4", "-2, 1, 3"),
        (3, "R = [1, 1]", "R = [[1, 2], [0.5, 1]]"),
        (4, "[2, 3, [4, 5]]", "[3, 4, [4, 6]]"),
        (4, "[4, 3, 2]", "2"),
        (2, "R = [[1, 2]", "R = [[2, 2]"),
        (2, "R = [[1, 2]", "R = [[0.5, 2]"),
        (2, "B=[[1, 0]", "B=[[2, 0]"),
        (3, "R = [1, 1]", "R = [2, 1]"),
        (3, "B=[[0, 1, 0]", "B=[[0, 1, 3]"),
        (4, "[4, 3, 2]", "[1, 1, 1]"),
    ],
)
def test_other_numbers_in_the_first_cell_run_through(number, old, new, tmp_path):
    with opened(NOTEBOOKS[number], tmp_path, retyped(old, new)) as notebook:
        shown = [notebook.run(k).shown for k in notebook.cells]
    assert any("agrees with the paper" in each for each in shown)


def run_all(number, folder, *edits):
    """What was printed, and the last thing that was shown."""
    with opened(NOTEBOOKS[number], folder, lambda cells: [edit(cells) for edit in edits][-1]) as notebook:
        outputs = [notebook.run(k) for k in notebook.cells]
    return "".join(output.printed for output in outputs), outputs[-1].shown


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "old", "new"),
    [
        (2, "B=[[1, 0]", "B=[[1, 3]"),
        (2, "C=[[1, 0]", "C=[[1, 2]"),
        (3, "C=[[0, 1, 0]", "C=[[0, 1, 2]"),
    ],
)
def test_without_a_stable_start_the_lesson_starts_near_the_targets(number, old, new, tmp_path):
    text, last = run_all(number, tmp_path, retyped(old, new))
    assert "so we start at" in text and last.startswith("Nash equilibrium")


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "old", "typed"),
    [
        (2, "lesson_beta = safe_beta(game)", "lesson_beta = [{0}, {0}]"),
        (3, "= safe_steps(game, maps)\ngains", "= [0.45, 0.9], [{0}, {0}]\ngains"),
        (4, "step_sizes = [safe_step([own], player)", "step_sizes = [{0} * player.R_ii.item() ** 2"),
    ],
)
def test_a_typed_step_size_is_told_what_helps(number, old, typed, tmp_path):
    def with_step(size):
        return retyped(old, typed.format(size), cell_with=old)

    with pytest.raises(AssertionError, match="smaller step size|γ below"):
        run_all(number, tmp_path, with_step(1.2))
    with pytest.raises(AssertionError, match="is slow.*more steps"):
        run_all(number, tmp_path, with_step(0.1))
    more_steps = retyped("steps=20)", "steps=200)", cell_with="outcome = ")
    assert run_all(number, tmp_path, with_step(0.1), more_steps)[1].startswith("Nash equilibrium")


@pytest.mark.long
def test_a_game_that_one_turn_cannot_learn_goes_through_in_the_last_section(tmp_path):
    """The closed loop is triangular with equal poles, so a turn leaves some states moving alike."""
    with pytest.raises(AssertionError, match="type it into the last section"):
        run_all(4, tmp_path, retyped("[[1, 0, 4], [0, -3, 2], [0, 5, -2]]", "[[-1, 0, 0], [0, 0, 0], [4, 5, -3]]"))
    typed = "own_plant, own_target = invlq.Plant([[-1, 0, 0], [0, 0, 0], [4, 5, -3]], plant.B, plant.C), target"
    text, last = run_all(4, tmp_path, retyped("own_plant, own_target = own.plant, own.K", typed, cell_with="own.plant"))
    assert "designed experiments" in text and last.startswith("Nash equilibrium")


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "old", "new", "error", "words"),
    [
        (2, "[3, 4]", "[3, 4, 5]", invlq.InputError, "expected 2, one per player"),
        (2, "[3, 4]", "[0, 0]", invlq.InputError, "stabiliz"),
        (4, "[2, 3, [4, 5]]", "[5, 6]", invlq.InputError, "expected 3, one per player"),
        (4, "[4, 3, 2]", "[[4, 1, 0], [0, 3, 0], [0, 0, 2]]", AssertionError, "no cross weights"),
    ],
)
def test_numbers_that_do_not_suit_are_told_so(number, old, new, error, words, tmp_path):
    with opened(NOTEBOOKS[number], tmp_path, retyped(old, new)) as notebook, pytest.raises(error, match=words):
        for k in notebook.cells:
            notebook.run(k)


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "said"),
    [
        (2, {(0.6,): "^$", (1.0,): "^This step diverges[^\n]*\n$", (1.2,): "diverges.*\nIt also destabilizes"}),
        (3, {(0,): "rank is short at every amplitude", (10,): "rank is short up to"}),
        (5, {(0, 0): "is not semidefinite", (2, 0): "is semidefinite"}),
    ],
)
def test_a_slider_says_what_its_setting_does(number, said, tmp_path, capsys):
    (slider,) = [cell for cell in nbformat.read(NOTEBOOKS[number], 4).cells if "ipywidgets.interact" in cell.source]
    with opened(NOTEBOOKS[number], tmp_path) as notebook:
        for k in notebook.cells:
            notebook.run(k)
        exec(slider.source[slider.source.index("def explore") :], notebook.names)
        for setting, words in said.items():
            notebook.names["explore"](*setting)
            assert re.search(words, capsys.readouterr().out)
    plt.close("all")


@pytest.mark.parametrize("font_type", [3, None])
def test_the_style_embeds_truetype_unless_the_user_wants_type_3(font_type, tmp_path):
    with plt.rc_context():
        plots.use_style()
        plt.rcParams.update({"pdf.fonttype": font_type} if font_type else {})
        figure, (axes,) = plots.panels()
        plots.lines(axes, [-1, 1], {"β": [-1, 1]}, xlabel="$x_1$")
        figure.savefig(tmp_path / "figure.pdf")
    plt.close(figure)
    assert (b"/Type3" in (tmp_path / "figure.pdf").read_bytes()) == (font_type == 3)
