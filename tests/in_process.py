"""Run a notebook's cells in this process and in any order, since a kernel takes seconds to start."""

import ast
import contextlib
import io
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import nbformat

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


class Output(NamedTuple):
    printed: str
    shown: str  # the value of the last line
    figures: list


class Notebook:
    def __init__(self, cells, parameters):
        self.cells, self.parameters, self.names = {}, parameters, {}
        for k, cell in enumerate(cells):
            if cell.cell_type == "code" and "skip-execution" not in cell.metadata.get("tags", []):
                self.cells[k] = cell

    def run(self, k):
        tree, value = ast.parse(self.cells[k].source), None
        last = tree.body.pop().value if tree.body and isinstance(tree.body[-1], ast.Expr) else None
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(tree, f"cell {k}", "exec"), self.names)
            if last:
                value = eval(compile(ast.Expression(last), f"cell {k}", "eval"), self.names)
        if "parameters" in self.cells[k].metadata.get("tags", []):
            assert set(self.parameters) <= set(self.names)
            self.names |= self.parameters
        figures = [plt.figure(number) for number in plt.get_fignums()]
        plt.close("all")
        return Output(printed.getvalue(), repr(value), figures)


@contextlib.contextmanager
def opened(path, folder, edit=list, /, **parameters):
    matplotlib.use("agg")
    with contextlib.chdir(folder), plt.rc_context(), warnings.catch_warnings():
        warnings.simplefilter("default")
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        yield Notebook(edit(nbformat.read(path, 4).cells), parameters | {"figure_dir": str(folder / "figures")})


def with_a_typed_game(cells):
    """Do as "Your own game" says."""
    (cell,) = [cell for cell in cells if "# own_plant = " in cell.source]
    cell.source = cell.source.replace("# own_", "own_")
    return cells
