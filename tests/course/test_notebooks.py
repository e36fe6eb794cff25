"""Each notebook under papermill with changed parameters. nbval runs them with the defaults."""

import ast
import contextlib
import os
import re
import subprocess
import sys

import handouts
import nbformat
import numpy as np
import papermill
import pytest
from in_process import NOTEBOOKS, opened, with_a_typed_game
from oracles import assert_all_close

import invlq
from invlq import course, examples, platoon

# Lists and booleans are given as text here and there, which is how `papermill -p` passes them.
CHANGED = {
    "00": {"gains": "[4, 5]"},
    "01": {"position_weight": 3},
    "02": {"alpha": "[0.3, 0.5]", "beta": "None"},
    "03": {"duration": 1.5, "seed": 3, "noise": 1e-2},
    "04": {"turn": 1.5, "workers": 1, "model": "paper_example(2)"},
    "05": {"shift": -2},
    "06": {"decimals": 2},
    "07": {"states": 3, "seeds": 12},
    "08": {"time_range": "[50, 450]"},
    "09": {"structure": "full", "hold": "false", "resamples": 20},
    "10": {"full": "false", "repeats": 1},
    "11": {"speed_variance": 4},
    "12": {"first_outputs": "[2, 0]"},
    "13": {"minutes": 30, "seed": 2},
    "14": {"seed": 3},
    "15": {"steps": 20, "seed": 1, "repeats": 15},
    "16": {"swing": 1, "seed": 1, "repeats": 20},
}
LESSONS = NOTEBOOKS[:9] + NOTEBOOKS[11:]


def under_papermill(number, folder, **parameters):
    parameters["figure_dir"] = str(folder / "figures")
    papermill.execute_notebook(
        NOTEBOOKS[int(number)], None, parameters, progress_bar=False, cwd=folder, execution_timeout=600
    )


def without_exercises(cells):
    return [cell for cell in cells if not handouts.is_solution(cell)]


def run(number, folder, edit=list, **parameters):
    """The text that the notebook printed."""
    with opened(NOTEBOOKS[int(number)], folder, edit, **parameters) as notebook:
        return "".join(notebook.run(k).printed for k in notebook.cells)


def own_game(number, folder, edit=list, **parameters):
    """What one of the paper's lessons printed, and the certificate that it ends with."""
    with opened(NOTEBOOKS[int(number)], folder, lambda cells: without_exercises(edit(cells)), **parameters) as notebook:
        outputs = [notebook.run(k) for k in notebook.cells]
    return "".join(output.printed for output in outputs), outputs[-1].shown


@pytest.mark.parametrize(
    "path",
    [path if path.stem == "02_model_based" else pytest.param(path, marks=pytest.mark.long) for path in NOTEBOOKS],
    ids=lambda path: path.stem,
)
def test_runs_with_changed_parameters(path, tmp_path):
    under_papermill(path.name[:2], tmp_path, **CHANGED[path.name[:2]])
    assert list((tmp_path / "figures").glob("*.png"))
    assert not any(b"/Type3" in figure.read_bytes() for figure in (tmp_path / "figures").glob("*.pdf"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_with_clean_outputs_and_links_on(path):
    cells = nbformat.read(path, 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert NOTEBOOKS[(NOTEBOOKS.index(path) + 1) % len(NOTEBOOKS)].name in cells[-1].source


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_solutions_are_folded_and_left_out_of_the_handout(path):
    cells = nbformat.read(path, 4).cells
    solutions = list(filter(handouts.is_solution, cells))
    assert len(solutions) >= 4
    for cell in solutions:
        if cell.cell_type == "code":
            assert cell.metadata.jupyter.source_hidden and "hide-cell" in cell.metadata.tags and cell.execution_count
            assert all("<details>" in str(output.get("data")) for output in cell.outputs)
        else:
            assert cell.source.startswith("<details>")
    handout = handouts.handout(path).cells
    assert not any(cell.source.startswith(("# Solution", "<details>")) for cell in handout)
    assert sum(not cell.source for cell in handout) == len(solutions) / 2


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_every_assert_says_what_it_expected(path):
    """The message is read when the claim is false."""
    code = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    asserts = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Assert)]
    assert all(node.msg and ast.unparse(node.msg).lstrip("f'\"").startswith("expected: ") for node in asserts)


def test_handouts_have_no_dead_link_and_no_word_of_solutions(tmp_path):
    handouts.write_lessons(tmp_path)
    texts = {path: path.read_text("utf-8") for path in tmp_path.glob("docs/*")}
    for path in tmp_path.glob("*.ipynb"):
        texts[path] = "\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
    links = [path.parent / link for path in texts for link in re.findall(r"\]\(([\w./]+)[#)]", texts[path])]
    assert tmp_path / "figures/figure_2b.png" in links and not [link for link in links if not link.exists()]
    assert not any("is folded" in text for text in texts.values()) and not (tmp_path / "docs/map.md").exists()


@pytest.mark.long
def test_handouts_keep_to_their_own_folder(tmp_path):
    handouts.write(tmp_path)
    assert (tmp_path / (tmp_path / "requirements.txt").read_text().split()[-1].removesuffix("[notebooks]")).exists()
    with contextlib.chdir(tmp_path):
        assert course.project_folder() == tmp_path
    assert "support these costs" in run("09", tmp_path, resamples=20)


@pytest.mark.handouts
def test_handouts_work_alone_in_a_new_environment(tmp_path):
    folder, environment = tmp_path / "handouts", tmp_path / "environment"
    scripts = environment / ("Scripts" if os.name == "nt" else "bin")
    handouts.write(folder)
    variables = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": ""}
    for command in (
        [sys.executable, "-m", "venv", environment],
        [scripts / "python", "-m", "pip", "install", "--no-compile", "-r", "requirements.txt"],
        [scripts / "papermill", NOTEBOOKS[9].name, "out.ipynb", "-p", "resamples", "20"],
        [scripts / "python", "-c", "import invlq.course; invlq.course.start()"],
    ):
        result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
    assert "support these costs" in (folder / "results/verdict.txt").read_text("utf-8")
    assert (folder / "figures").is_dir() and (folder / "docs/method.md").exists()


@pytest.mark.long
@pytest.mark.parametrize("number", ["02", "03", "04"])
@pytest.mark.parametrize("model", ["shared_cart", "random_game(4, 3)", "own.mat"])
def test_the_papers_lessons_take_another_game(number, model, tmp_path):
    case = examples.random_profile(4, 2, seed=1, outputs=2)
    game = invlq.Game(invlq.Plant(case.plant.A, [np.hstack(case.plant.B), np.ones(4)]), [1, 2], R=1)
    invlq.save_mat(tmp_path / "own.mat", invlq.solve(game.plant, invlq.nash_equilibrium(game).K))
    text, certificate = own_game(number, tmp_path, model=model)
    assert (tmp_path / f"figures/{number}_convergence.png").exists() and "Nash equilibrium: " in certificate
    assert model == "own.mat" or "the library's" not in text


@pytest.mark.long
@pytest.mark.parametrize("number", ["02", "03", "04"])
def test_the_suggested_game_needs_no_help(number, tmp_path):
    text, certificate = own_game(number, tmp_path, with_a_typed_game)
    assert "Your run converged" in text and certificate.startswith("Nash equilibrium")


@pytest.mark.parametrize("path", NOTEBOOKS[2:5], ids=lambda path: path.stem)
def test_the_papers_lessons_run_straight_to_the_papers_figure(path):
    cells = nbformat.read(path, 4).cells
    last = next(k for k, cell in enumerate(cells) if re.search('"figure_(1|2a|2b)"', cell.source))
    code = "\n".join(cell.source for cell in cells[:last] if cell.cell_type == "code")
    steps = [node for node in ast.parse(code).body if not isinstance(node, ast.FunctionDef)]
    assert not any(isinstance(node, ast.If | ast.IfExp | ast.Try) for step in steps for node in ast.walk(step))


@pytest.mark.long
@pytest.mark.parametrize(
    ("noise", "verdict"), [(0, "\nNash"), (1e-8, "\nNash"), (1e-3, "Not certified"), (0.1, "refuses")]
)
def test_model_free_lesson_under_noise(noise, verdict, tmp_path):
    text = run("03", tmp_path, without_exercises, noise=noise)
    assert verdict in text[text.index("With noise") : text.index("needed 12, without")]


@pytest.mark.long
def test_game_without_a_solution_is_not_blamed_on_the_data(tmp_path):
    spiral = invlq.solve(invlq.Plant(np.zeros((2, 2)), [np.eye(2)]), [[[1, 1], [-1, 1]]], cross_term=True)
    invlq.save_mat(tmp_path / "spiral.mat", spiral)
    with pytest.raises(invlq.NoSolutionError, match="complex eigenvalue"):
        run("04", tmp_path, without_exercises, model="spiral.mat")


@pytest.mark.long
def test_a_typed_game_leaves_the_papers_figure_alone(tmp_path):
    figures = []
    for edit in (with_a_typed_game, list):
        run("02", tmp_path, edit)
        figures.append([(tmp_path / f"figures/{name}.png").read_bytes() for name in ("figure_1", "02_convergence")])
    assert figures[0][0] == figures[1][0] and figures[0][1] != figures[1][1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "name", "sizes", "factor"),
    [
        ("02", "beta", (0.1, 0.4, 1.2, 1e9), lambda beta: 1 - 2 * beta),
        ("03", "beta", (0.1, 0.4, 1.2, 1e9), lambda beta: 1 - 2 * beta),
        ("04", "gamma", (0.01, 0.4, 5, 1e9), lambda gamma: 1 - 2 * gamma),
    ],
)
def test_the_saved_figure_is_the_run_that_was_asked_for(number, name, sizes, factor, tmp_path):
    """In all three examples a step multiplies the first player's error by 1 − 2 times its size."""
    saved = set()
    with opened(NOTEBOOKS[int(number)], tmp_path, without_exercises, steps=25) as notebook:
        for k in notebook.cells:
            notebook.run(k)
        drawing, last = list(notebook.cells)[-2:]
        for size, word in zip(sizes, ["is slow", "converged", "diverges", "diverges"]):
            notebook.names[name] = f"[{size}, None]" if number != "04" else [size, None, None]
            drawn, answer = notebook.run(drawing), notebook.run(last)
            errors = drawn.figures[0].axes[-1].lines[0].get_ydata()
            assert errors[1:4] == pytest.approx(abs(factor(size)) * errors[:3], rel=1e-5)
            assert f"Your run {word}" in drawn.printed and (len(errors) == 26 or size == 1e9)
            assert ("the library's" in answer.printed) == (word != "converged") and "Nash equilibrium: " in answer.shown
            saved.add((tmp_path / f"figures/{number}_convergence.png").read_bytes())
        for size in (0, -1):
            notebook.names[name] = size
            with pytest.raises(invlq.InputError, match=f"{name}.*positive"):
                notebook.run(drawing)
    assert len(saved) == len(sizes)


@pytest.mark.long
@pytest.mark.parametrize(("number", "alpha"), [("02", 0.01), ("02", 1.98), ("02", 5), ("03", 5)])
def test_a_correction_that_fails_is_told_and_the_librarys_answer_follows(number, alpha, tmp_path):
    text, answer = own_game(number, tmp_path, alpha=alpha, model="paper_example(1)")
    assert re.search("Only the start is drawn.*α_i.*the library's", text, re.DOTALL) and "Nash equilibrium: " in answer


@pytest.mark.long
def test_finite_horizon_on_a_file_of_trials(tmp_path):
    """One player with two inputs, whose play comes from the textbook's Riccati recursion."""
    rng, A, B = np.random.default_rng(0), np.array([[1, 0.1], [0, 0.9]]), 0.1 * np.eye(2)
    X, gains, rows = np.diag([20.0, 5]), [], []
    for _ in range(12):
        gains.insert(0, np.linalg.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A))
        X = np.diag([4, 2]) + A.T @ X @ (A - B @ gains[0])
    for trial, x in enumerate(rng.normal(size=(6, 2))):
        for F in [*gains, 0 * B]:
            rows.append([trial, *rng.normal([*x, *(-F @ x)], 1e-5)])
            x = (A - B @ F) @ x
    np.savetxt(tmp_path / "reach.csv", rows, delimiter=",", header="run,p,v,a,b")
    invlq.save_mat(tmp_path / "arm.mat", invlq.Plant(A, [B], dt=0.1))
    options = {"trial": "run", "states": "[p, v]", "inputs": "[[a, b]]", "noise": 1e-5, "steps": 12, "repeats": 10}
    text = run("15", tmp_path, path="reach.csv", model="arm.mat", **options)
    assert re.search(r"feedback fits.*\n  player 1: 4 ± \S+ 2 ± \S+ 20 ± \S+ 5 ± ", text)
    text = run("15", tmp_path, path="reach.csv", model="arm.mat", **options | {"noise": 5e-6})
    assert re.search(r"feedback is rejected.*\n  It is the better fit.*\n  player 1: 4 ± ", text)


@pytest.mark.long
@pytest.mark.parametrize(("swing", "seed"), [(0.1, 2), (2.5, 3), (3, 4)])
def test_nonlinear_lesson_holds_over_its_range_of_swings(swing, seed, tmp_path):
    assert "Free directions of a diagonal Q_1: 0" in run("16", tmp_path, swing=swing, seed=seed, repeats=20)


def test_no_figure_has_fonts_that_publishers_refuse():
    figures = list((handouts.ROOT / "figures").glob("*.pdf"))
    assert figures and not [path.name for path in figures if b"/Type3" in path.read_bytes()]


def test_papermill_skips_the_sliders_and_nothing_else():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    sliders = [cell for cell in cells if "ipywidgets.interact" in cell.source]
    assert sliders and sliders == [cell for cell in cells if "skip-execution" in cell.metadata.get("tags", [])]


def test_kernels_need_no_ports(tmp_path, pytestconfig):
    if not pytestconfig.pluginmanager.has_plugin("socket_kernels") or os.name != "posix":
        pytest.skip("only make starts kernels on Unix sockets")
    notebook = nbformat.read(NOTEBOOKS[0], 4)
    notebook.cells = [nbformat.v4.new_code_cell("import ipykernel; print(ipykernel.get_connection_info())")]
    nbformat.write(notebook, tmp_path / "probe.ipynb")
    (cell,) = papermill.execute_notebook(tmp_path / "probe.ipynb", None, progress_bar=False, cwd=tmp_path).cells
    assert '"transport": "ipc"' in cell.outputs[0].text


STALLING = """
import threading
kernel = get_ipython().kernel
publish, request = kernel._publish_status, kernel.get_parent("shell")
kernel._publish_status = lambda status, channel, *_: threading.Timer(6, publish, [status, channel, request]).start()
"""


@pytest.mark.long
def test_the_runner_outlasts_a_kernel_whose_output_stalls(tmp_path):
    notebook = nbformat.read(NOTEBOOKS[0], 4)
    notebook.cells = [nbformat.v4.new_code_cell(STALLING)]
    nbformat.write(notebook, tmp_path / "probe.ipynb")
    command = [sys.executable, handouts.ROOT / "tools/socket_kernels.py", "probe.ipynb", "out.ipynb"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.long
def test_stored_outputs_outlast_a_stall_too(tmp_path):
    notebook = nbformat.read(NOTEBOOKS[0], 4)
    late = "threading.Timer(5, print, ['late']).start()"
    notebook.cells = [nbformat.v4.new_code_cell(STALLING + late)]
    nbformat.write(notebook, tmp_path / "probe.ipynb")
    dry_run = ["make", "--dry-run", "--old-file=.venv/ready", "notebooks", f"NOTEBOOKS={tmp_path / 'probe.ipynb'}"]
    commands = subprocess.run(dry_run, cwd=handouts.ROOT, capture_output=True, text=True, check=True).stdout
    arguments = re.search(r"jupyter (nbconvert --execute.*)", commands.replace("\\\n", " "))[1].split()
    subprocess.run([sys.executable, "-m", *arguments], check=True, capture_output=True)
    assert "late" in str(nbformat.read(tmp_path / "probe.ipynb", 4).cells[0].outputs)


@pytest.mark.long
def test_misspelt_parameter_stops_the_run(tmp_path):
    with pytest.raises(papermill.PapermillExecutionError, match="Did you mean states"):
        under_papermill("09", tmp_path, sates="[a, b]")


@pytest.mark.long
def test_template_on_another_file(tmp_path):
    case = examples.random_game(3, 1)
    log = invlq.simulate(case.plant, case.K, duration=40, hold=True, noise=0.002)
    np.savetxt(
        tmp_path / "a, b.tsv", np.column_stack([log.t, log.x, *log.u]), delimiter="\t", header="T\ta\t$b^$\tc\tu"
    )
    columns = {"time": "T", "states": "a,$b^$,c", "inputs": "[[u]]", "hold": "true"}
    with pytest.raises(invlq.InputError, match="dlqr.*Set the parameter discrete=False"):
        run("09", tmp_path, path="a, b.tsv", gains=str([case.K[0].tolist()]), **columns)
    with pytest.raises(invlq.InputError, match="set the parameter hold=True"):
        run("09", tmp_path, path="a, b.tsv", gains=str([case.K[0].tolist()]), **columns | {"hold": False})
    columns["discrete"] = "false"
    verdict = run("09", tmp_path, path="a, b.tsv", gains=str([case.K[0].tolist()]), **columns)
    assert "the data support these costs" in verdict
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, case.game.Q, 0.1)
    assert "DO NOT RELY" in run("09", tmp_path, path="a, b.tsv", resamples=20, **columns)


@pytest.mark.long
def test_template_covers_a_skew_that_the_log_cannot_show(tmp_path, cart):
    log = invlq.simulate(cart.plant, cart.K, 8, probing=None, noise=1e-4)
    np.savez(tmp_path / "log.npz", t=log.t, x=log.x, a=log.u[0], b=log.u[1])
    invlq.save(tmp_path / "cart.json", cart.plant)
    options = {"path": "log.npz", "time": "t", "states": "x", "inputs": "[a, b]", "model": "cart.json", "resamples": 20}
    assert "set the parameter same_instant=True" in run("09", tmp_path, **options)
    assert "same instant" in invlq.load(tmp_path / "results/solution.json").notes[-1]
    assert "same instant" not in run("09", tmp_path, same_instant="true", **options)


@pytest.mark.long
def test_template_takes_the_advice_on_negative_weights(tmp_path):
    log = invlq.simulate(invlq.Plant(1, [1]), [1.5], noise=1e-3)  # its weight is -0.75
    np.savez(tmp_path / "log.npz", t=log.t, x=log.x, u=log.u[0], w=log.probe[0])
    options = {"path": "log.npz", "time": "t", "states": "x", "inputs": "u", "probes": "w", "resamples": 20}
    assert "Set the parameter nonnegative=False" in run("09", tmp_path, **options)
    assert "support these costs" in run("09", tmp_path, nonnegative="false", **options)
    assert invlq.load(tmp_path / "results/solution.json").Q[0] == pytest.approx(-0.75, rel=0.01)


@pytest.mark.long
def test_template_takes_known_input_weights(tmp_path):
    plant, R = invlq.Plant(np.diag([-1, -2]), [np.eye(2)]), np.diag([1, 3])
    game = invlq.Game(plant, [np.diag([8, 20])], [R])
    log = invlq.simulate(plant, invlq.nash_equilibrium(game).K, 40)
    np.savez(tmp_path / "log.npz", t=log.t, x=log.x, u=log.u[0], w=log.probe[0])
    options = {"path": "log.npz", "time": "t", "states": "x", "inputs": "[u]", "probes": "[w]", "resamples": 20}
    assert "support these costs" in run("09", tmp_path, R=str([R.tolist()]), **options)
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, game.Q, 1e-3)


def save_log_of_positions(folder, plant, K):
    log = invlq.simulate(plant, K, 150, 0.05, hold=True, noise=0.002)
    (a, b), (v, w) = log.u, log.probe
    np.savez(folder / "log.npz", t=log.t, p=log.x[:, 0], q=log.x[:, 1], a=a, b=b, v=v, w=w)


@pytest.mark.long
def test_template_picks_the_route_for_partial_logs(tmp_path):
    masses, own_mass = examples.two_masses(), "[[[1,0,0,0],[0,0,0,0],[0,0,1,0],[0,0,0,0]], 'diagonal']"
    save_log_of_positions(tmp_path, masses.plant, masses.K)
    invlq.save(tmp_path / "plant.json", masses.plant)
    columns = {"path": "log.npz", "time": "t", "states": "[p, q]", "inputs": "[a, b]", "probes": "[v, w]"}
    columns |= {"hold": True, "discrete": False}
    text = run("09", tmp_path, model="plant.json", sensors="[[1,0,0,0],[0,1,0,0]]", structure=own_mass, **columns)
    assert "Test of the structure" in text and "  p: 6" in text.replace("5.99", "6")
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, masses.game.Q, 0.05)

    game = invlq.Game(
        invlq.Plant(masses.plant.A, masses.plant.B, list(np.eye(4)[:2])),
        [np.diag([6, 0, 0, 0]), np.diag([0, 4, 0, 0])],
        1,
        covariance=np.diag([0, 0, 1, 1]),
    )
    save_log_of_positions(tmp_path, game.plant, invlq.nash_equilibrium(game).K)
    text = run("09", tmp_path, order="auto", outputs="[p, q]", structure="output", covariance="inputs", **columns)
    assert "not the error of the identified plant" in text
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, game.Q, 0.05)


@pytest.mark.long
def test_template_in_discrete_time_carries_the_diagnosis(tmp_path):
    game = invlq.Game(invlq.Plant([[1, 0.1], [-0.1, 0.95]], [[0, 0.1]], dt=0.1), [np.diag([8, 1])], 1, discount=0.98)
    log = invlq.simulate(game.plant, invlq.nash_equilibrium(game).K, 300, noise=0.002)
    np.savez(tmp_path / "log.npz", t=log.t, x=log.x + [0.1, 0], u=log.u[0], w=log.probe[0])
    options = {
        "path": "log.npz",
        "time": "t",
        "states": "x",
        "inputs": "u",
        "probes": "w",
        "discrete": True,
        "discount": 0.98,
    }
    assert "DO NOT RELY on these costs.\n- The log has an offset" in run(
        "09", tmp_path, resamples=20, correct="false", **options
    )
    assert "support these costs.\n- Corrected" in run("09", tmp_path, resamples=20, **options)
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, game.Q, 0.05)


@pytest.mark.long
def test_tracked_file_without_times(tmp_path):
    cart, rates = examples.shared_cart(), np.array([0.5, 1.3, 2.9, 4.7])
    log = invlq.simulate(
        cart.plant, cart.K, 40, probing=None, noise=1e-3, reference=lambda t: [np.sin(rates * t).sum(), 0]
    )
    table = np.column_stack([log.x[1:], log.reference[1:, 0], log.u[0][:-1], log.u[1][1:]])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="p,v,goal,a,b")
    invlq.save(tmp_path / "cart.json", cart.plant)
    options = {"path": "log.csv", "time": "None", "dt": 0.01, "states": "[p, v]", "inputs": "[a, b]", "hold": "false"}
    options |= {"reference": "[goal, None]", "model": "cart.json"}
    assert re.search(
        r"u\[0\] 1 sample.s. late.*\n(Not tested.*\n)?player 1 has the weights \[(8\.|7\.9)",
        run("14", tmp_path, **options),
    )
    assert "support these costs" in run("09", tmp_path, resamples=20, **options)
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, cart.game.Q, 0.05)


@pytest.mark.long
def test_platoon_flags_a_driver_who_is_not_linear_feedback(tmp_path):
    platoon.write_simulated_log(tmp_path / "cars.csv", [(0.02, 0.3)] * 2, [1.5] * 2)
    log = np.loadtxt(tmp_path / "cars.csv", delimiter=",", skiprows=1)
    log[:, 3] += 0.3 * np.sin(3 * log[:, 0])
    np.savetxt(tmp_path / "cars.csv", log, delimiter=",", header="Time,Speed2,Speed3,Speed4,IVS2,IVS3", comments="")
    text = run("08", tmp_path, path="cars.csv")
    assert "player 1: it drives as if" in text and "player 2: FLAGGED" in text and "SIMULATED" not in text
