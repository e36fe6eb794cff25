"""Exchange plants, gains and costs with MATLAB."""

import io
from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array
from .._game.model import Game, Plant
from .._game.solution import Solution
from .array_file import checked_path, mat_variables, with_short_names
from .storage import check_savable, write_atomically


class PlantAndGains(NamedTuple):
    plant: Plant
    K: list[Array] | None


def load_mat(path: Any) -> PlantAndGains:
    """Read ``plant`` and gains ``K`` (None if absent) from a .mat file with variables A, B, and optionally C and K.

    Each of B, C and K is a cell array with one matrix per player, or numbered variables B1, B2, ...
    A plain matrix means one player.

    Raises
    ------
    InputError
        If the file cannot be read, lacks A or B, or holds matrices that do not fit together.
    """
    file = checked_path(path)
    variables = with_short_names(mat_variables(file))
    B, C, K = (_per_player(variables, name) for name in "BCK")
    if "A" not in variables or B is None:
        raise InputError(f"{file} needs variables A and B (or B1, B2, ...). Found: {', '.join(variables)}.")
    try:
        plant = Plant(variables["A"], B, C)
        return PlantAndGains(plant, None if K is None else check.gains(K, plant.input_sizes, plant.C))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def save_mat(path: Any, value: Plant | Game | Solution, K: Any = None) -> None:
    """Export to a .mat file: A, the 1 × N cell arrays B, C, K, Q, S and X, and the N × N cell array R.

    What the value lacks is left out. ``K`` adds gains to a plant or a game. The file is replaced in one step.

    Raises
    ------
    InputError
        For another kind of value, or gains that do not fit.
    """
    check_savable(value, "save_mat")
    plant = value if isinstance(value, Plant) else value.plant
    lists = {name: getattr(value, name, None) or getattr(plant, name, None) for name in "BCKQSX"}
    if K is not None:
        if isinstance(value, Solution) or plant is None:
            raise InputError("A Solution has its own gains; leave K out.")
        lists["K"] = check.gains(K, plant.input_sizes, plant.C)
    variables = {name: _cells([matrices]) for name, matrices in lists.items() if matrices}
    variables |= {} if plant is None else {"A": plant.A}
    variables |= {} if isinstance(value, Plant) else {"R": _cells(value.R)}
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables)
    write_atomically(path, buffer.getvalue())


def _cells(rows: Sequence[Sequence[Array]]) -> Array:
    cells = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(cells.shape):
        cells[i, j] = rows[i][j]
    return cells


def _per_player(variables: dict[str, Any], name: str) -> list[Any] | None:
    numbered = [variables[key] for key in takewhile(variables.__contains__, (f"{name}{i}" for i in count(1)))]
    value = variables.get(name)
    if value is not None and value.dtype == object:
        entries = list(value.ravel())
    else:
        entries = numbered or ([] if value is None else [value])
    # MATLAB has no 1-D arrays, so a vector may lie either way.
    return [M.ravel() if isinstance(M, np.ndarray) and 1 in M.shape else M for M in entries] or None
