"""What every notebook of the course needs: its parameters checked, the style set, and its figures saved."""

import ast
import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import examples, plots
from ._base import checks as check
from ._base.display import Folded
from ._base.errors import InputError, require
from ._files.matlab_models import load_mat

__all__ = ["Figures", "example", "folded", "outcome", "parse", "project_folder", "start", "step_sizes"]

_matplotlib = require("matplotlib", "plots", "invlq.course")
_FIRST_LESSON = "00_start_here.ipynb"
_CONVERGED = 1e-6  # of the first error
_FALLS = 1 - 1e-13  # times the error before; an error that only flips its sign can round below that one
_WORDS = {"true": True, "false": False, "none": None, "null": None}


class Figures:
    """Saves figures into ``folder`` as PNG and PDF, with the same bytes for the same figure."""

    def __init__(self, folder: Any) -> None:
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", metadata={"Software": None})
        # matplotlib 3.11 reads the font type of PostScript for PDF too, and embeds each font twice if they differ.
        with _matplotlib.rc_context({"ps.fonttype": _matplotlib.rcParams["pdf.fonttype"]}):
            undated = {"CreationDate": None, "Creator": None, "Producer": None}
            figure.savefig(self.folder / f"{name}.pdf", metadata=undated)


def start(figure_dir: Any = None) -> Figures:
    """Set the figure style, and refuse parameters from papermill that the notebook does not have.

    ``figure_dir=None`` is the project's figures folder.

    Raises
    ------
    InputError
        For a misspelt parameter.
    """
    shell = require("IPython", "notebooks", "invlq.course").get_ipython()
    cells = shell.user_ns["In"] if shell else []
    for declared, injected in zip(cells, cells[1:]):
        # papermill puts this cell after the defaults, and only warns about names that they lack.
        if injected.startswith("# Parameters\n") and (known := _assigned(declared)):
            for name in sorted(_assigned(injected) - known):
                guess = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name, known, 1))
                raise InputError(f"There is no parameter {name}.{guess} Known: {', '.join(sorted(known))}.")
    plots.use_style()
    return Figures(project_folder() / "figures" if figure_dir is None else figure_dir)


def example(model: Any, paper: int) -> examples.Example:
    """The game that a notebook's parameter ``model`` names, in continuous time.

    None is the paper's example with the number ``paper``. Otherwise it is the path of a .mat file with gains, or a
    name in `invlq.examples`, with any whole numbers that it needs.

    Examples
    --------
    >>> [len(example(model, paper=1).K) for model in (None, "shared_cart", "random_game(4, 3)")]
    [2, 2, 3]
    """
    model = parse(model, lists=False)
    name, *numbers = re.split(r"[(),\s]+", str(model).strip(" )").rstrip("("))
    usual = {"paper_example": [paper], "random_game": [4, 3], "random_profile": [4, 3]}
    if model is None:
        found = examples.paper_example(paper)
    elif str(model).lower().endswith(".mat"):
        saved = load_mat(model)
        if saved.K is None:
            raise InputError(f"{model} has no gains. Save them as K, or as K1, K2 and so on.")
        found = examples.Example(saved.plant, saved.K)
    elif name.islower() and name in examples.__all__ and all(map(str.isdecimal, numbers)):
        found = getattr(examples, name)(*(map(int, numbers) if numbers else usual.get(name, [])))
    else:
        names = ", ".join(filter(str.islower, examples.__all__))
        raise InputError(f"model must be None, the path of a .mat file, or one of {names}; got {model!r}.")
    if found.plant.dt is not None:
        raise InputError(f"{model} is in discrete time, and the paper's algorithms are not. Use invlq.solve.")
    return found


def step_sizes(given: Any, safe: Sequence[float], name: str) -> list[float]:
    """A step size for each player, from a notebook's parameter: the given one, or the safe one in place of None.

    Raises
    ------
    InputError
        For a step size of zero or below, or a list of another length than ``safe``.

    Examples
    --------
    >>> step_sizes("[0.3, None]", safe=[0.6, 0.6], name="beta")
    [0.3, 0.6]
    """
    sizes = check.step_sizes(parse(given), name, len(safe))
    return [float(default if size is None else size) for size, default in zip(sizes, safe)]


def outcome(errors: Any) -> str:
    """Whether a descent converged, is slow or diverges, from its errors: a row for each step, and a column per player.

    Examples
    --------
    >>> outcome([[1, 2], [0.5, 1]])
    'Your run is slow: after 1 step(s) the error has gone from 2 to 1. Take more steps, or another step size.'
    """
    errors = np.asarray(errors, dtype=float)
    if len(errors) < 2:
        return "Your run has taken no step."
    first, before, last = errors[0], errors[-2], errors[-1]
    change = f"after {len(errors) - 1} step(s) the error has gone from {first.max():.2g} to {last.max():.2g}"
    has_converged = last <= _CONVERGED * max(first.max(), _CONVERGED)
    if has_converged.all():
        return f"Your run converged: {change}."
    if np.all(has_converged | (last < _FALLS * before)):
        return f"Your run is slow: {change}. Take more steps, or another step size."
    return f"Your run diverges: {change}, and is not falling. Take a smaller step size."


def folded(*results: Any) -> Folded:
    """Texts and results that Jupyter shows only on a click, for the last line of a solution.

    JupyterLab unfolds a cell's output whenever the cell runs, so the output has to fold itself.
    """
    return Folded(results)


def project_folder() -> Path:
    """The folder of handouts or the checkout that is worked in; failing that, the checkout that invlq runs from."""
    here = Path.cwd()
    if (here / _FIRST_LESSON).exists() and here.name != "notebooks":
        return here
    folders = [here, *here.parents, Path(__file__).parents[2]]
    return next((folder for folder in folders if (folder / "notebooks" / _FIRST_LESSON).exists()), here)


def parse(value: Any, *, lists: bool = True) -> Any:
    """Undo ``papermill -p``, which passes lists and "false" as text. Any other value is returned as it is.

    ``lists=False`` leaves commas and brackets alone, as a file name needs.

    Examples
    --------
    >>> parse("[[u1], [u2]]"), parse("x1,x2"), parse("(17, None)"), parse("false")
    ([['u1'], ['u2']], ['x1', 'x2'], [17, None], False)
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    if not lists or not ("," in text or text.startswith(("[", "("))):
        return _WORDS.get(text.lower(), value)
    try:
        parsed = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        yaml = require("yaml", "notebooks", "invlq.course")
        try:
            parsed = yaml.safe_load(text if text.startswith("[") else f"[{text}]")
        except yaml.YAMLError:
            raise InputError(f"{value!r} is not a list; write it like \"['x1', 'x2']\".") from None
        parsed = [None if entry == "None" else entry for entry in parsed]  # YAML's word for it is null
    return list(parsed) if isinstance(parsed, tuple) else parsed


def _assigned(source: str) -> set[str]:
    names = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name))
    return {node.id for node in names if isinstance(node.ctx, ast.Store)}
