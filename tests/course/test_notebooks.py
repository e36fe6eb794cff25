"""Each notebook under papermill with changed parameters. nbval runs them with the defaults."""

import os
from pathlib import Path

import nbformat
import numpy as np
import papermill
import pytest
from oracles import assert_all_close

import invlq
from invlq import examples, platoon

pytestmark = pytest.mark.slow
NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
# Lists and booleans are given as text here and there, which is how `papermill -p` passes them.
CHANGED = {
    "00": {"gains": "[4, 5]"},
    "01": {"position_weight": 3},
    "02": {"alpha": "[0.3, 0.5]", "beta": 0.3},
    "03": {"duration": 1.5, "seed": 3},
    "04": {"turn": 1.5, "workers": 1},
    "05": {"shift": -2},
    "06": {"decimals": 2},
    "07": {"states": 3, "seeds": 3},
    "08": {"time_range": "[50, 450]"},
    "09": {"structure": "full", "hold": "false", "resamples": 20},
    "10": {"full": "false", "repeats": 1},
}


def run(number, folder, **parameters):
    """The text that the notebook printed."""
    parameters["figure_dir"] = str(folder / "figures")
    notebook = papermill.execute_notebook(
        NOTEBOOKS[int(number)], None, parameters, progress_bar=False, cwd=folder, execution_timeout=600
    )
    return "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_with_changed_parameters(path, tmp_path):
    run(path.name[:2], tmp_path, **CHANGED[path.name[:2]])
    assert list((tmp_path / "figures").glob("*.png"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_with_clean_outputs_and_links_on(path):
    cells = nbformat.read(path, 4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert NOTEBOOKS[(NOTEBOOKS.index(path) + 1) % len(NOTEBOOKS)].name in cells[-1].source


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


def test_misspelt_parameter_stops_the_run(tmp_path):
    with pytest.raises(papermill.PapermillExecutionError, match="Did you mean states"):
        run("09", tmp_path, sates="[a, b]")


def test_template_on_another_file(tmp_path):
    case = examples.random_game(3, 1)
    log = invlq.simulate(case.plant, case.K, duration=40, hold=True, noise=0.002)
    np.savetxt(
        tmp_path / "a, b.tsv", np.column_stack([log.t, log.x, *log.u]), delimiter="\t", header="T\ta\t$b^$\tc\tu"
    )
    columns = {"time": "T", "states": "a,$b^$,c", "inputs": "[[u]]", "hold": "true"}
    assert "the data support" in run("09", tmp_path, path="a, b.tsv", gains=str([case.K[0].tolist()]), **columns)
    assert_all_close(invlq.load(tmp_path / "results/solution.json").Q, case.game.Q, 0.1)
    assert "DO NOT RELY" in run("09", tmp_path, path="a, b.tsv", resamples=20, **columns)


def test_platoon_flags_a_driver_who_is_not_linear_feedback(tmp_path):
    platoon.write_simulated_log(tmp_path / "cars.csv", [(0.02, 0.3)] * 2, [1.5] * 2)
    log = np.loadtxt(tmp_path / "cars.csv", delimiter=",", skiprows=1)
    log[:, 3] += 0.3 * np.sin(3 * log[:, 0])
    np.savetxt(tmp_path / "cars.csv", log, delimiter=",", header="Time,Speed2,Speed3,Speed4,IVS2,IVS3", comments="")
    text = run("08", tmp_path, path="cars.csv")
    assert "player 1: it drives as if" in text and "player 2: FLAGGED" in text and "SIMULATED" not in text
