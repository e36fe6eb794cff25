"""Exchange plants, gains and costs with MATLAB."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io

from .._base import checks as check
from .._base.errors import InputError, warn_about_data
from .._base.linalg import Array, row_rank
from .._game.game import Game
from .._game.plant import Plant
from .._game.solution import Solution
from .limits import Budget, checked_path
from .mat_variables import mat_tree
from .storage import check_savable, write_atomically
from .variables import MATLAB_OBJECT, cell_array, is_container, leaves, loaded

_VERSION = 2
_OLD_A = "A_v2"  # the name of A in files of version 2 from before invlq 2.0
# What would change the model, but has no place in a plant.
_MUST_BE_ZERO = re.compile(r"D(_?\d+)*|(Input|Output|IO|io|Internal)Delay")
_OF_THE_MODEL = re.compile(r"A|A_v2|[BCK](_?\d+)?|E|Ts|discount|covariance|format_version")
_MAYBE_A_STEP = ("dt", "ts", "t_s", "tsample", "sample_time", "sampletime")


@dataclass(frozen=True, eq=False)
class MatlabModel:
    """What a .mat file holds. It unpacks to the plant and the gains."""

    plant: Plant
    K: list[Array] | None
    discount: float
    covariance: Array | None

    def __getitem__(self, index: int) -> Any:
        return (self.plant, self.K)[index]


def load_mat(path: Any) -> MatlabModel:
    """Read ``plant`` and gains ``K`` (None if absent) from a .mat file with variables A, B, and optionally C and K.

    Each of B, C and K is a cell array with one matrix per player, or numbered variables B1, B2, ... or B_1, B_2, ...
    A plain matrix means one player. A workspace often holds a plain C for plots, beside the K of lqr, which acts on the
    state. That C is left out if K cannot act on its outputs, and refused if K could act on either.

    A sample time ``Ts`` other than 0 makes the plant discrete; −1 counts as 1.
    The result also has the file's ``discount`` and ``covariance``, as attributes.

    Raises
    ------
    InputError
        If the file cannot be read, lacks A or B, holds matrices that do not fit together, skips a player's number, or
        has a feedthrough D, a descriptor matrix E or a delay.

    Warns
    -----
    DataWarning
        If there is no ``Ts``, but a variable such as ``dt`` that may be meant as one. And if ``Ts`` stands beside both
        ``A`` and ``Ad``, or a C is left out.
    """
    file = checked_path(path)
    with mat_tree(file, [""]) as tree:
        try:
            return _model(_variables_of_model(tree, Budget(file)))
        except InputError as error:
            raise InputError(f"{file}: {error}") from None


def _structs(struct: dict[str, Any], name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    yield name, struct
    for field, value in struct.items():
        if isinstance(value, dict):
            yield from _structs(value, f"{name}.{field}".lstrip("."))


def _variables_of_model(tree: dict[str, Any], budget: Budget) -> dict[str, Any]:
    """The variables that bear on the model, from the one place that has an A: the workspace, or else a struct."""
    places = {name: struct for name, struct in _structs(tree) if {"A", _OLD_A} & set(struct)}
    if len(places) > 1 and "" not in places:
        raise InputError(f"it has a model in each of {', '.join(places)}. Save only one.")
    place = next(iter(places), "")
    own = places.get(place, tree)
    if not places or not any(re.fullmatch(r"B(_?\d+)?", name) for name in own | tree):
        objects = [name for name, value in leaves(tree) if getattr(value, "obstacle", "") == MATLAB_OBJECT]
        hint = "".join(f" Only MATLAB can open {o}: there, run [A, B, C, D, Ts] = ssdata({o})." for o in objects[:1])
        raise InputError(f"it needs variables A and B (or B1, B2, ...). Found: {', '.join(dict(leaves(tree)))}.{hint}")
    # A model in a struct may have its gains or its step beside it, but nothing in another struct.
    chosen = {name: value for name, value in (tree | own).items() if not isinstance(value, dict)}
    needed = [name for name in chosen if _OF_THE_MODEL.fullmatch(name) or _MUST_BE_ZERO.fullmatch(name)]
    if outside := [name for name in needed if name not in own and name[0] in "BC"]:
        warn_about_data([f"The model is in {place}, but {', '.join(outside)} was taken from outside that struct."])
    variables: dict[str, Any] = dict.fromkeys(chosen)  # of the others, only the names matter
    for name in needed:
        variables[name] = loaded(chosen[name], name)
        budget.spend(8 * math.prod(np.shape(variables[name])))
    return variables


def _model(variables: dict[str, Any]) -> MatlabModel:
    B, C, K = (_per_player(variables, name) for name in "BCK")
    A = variables["A" if "A" in variables else _OLD_A]
    if not np.array_equal(A, variables.get(_OLD_A, A)):
        raise InputError(f"it has both A and {_OLD_A}, which differ. Keep only the state matrix that you mean.")
    if "format_version" in variables and not np.array_equal(variables["format_version"], [[_VERSION]]):
        raise InputError(
            f"it has format version {np.ravel(variables['format_version'])}, not {_VERSION}. Upgrade invlq."
        )
    plant = Plant(A, B, None, _sample_time(variables))
    if K is not None and _is_only_for_plots(variables, plant, K):
        warn_about_data(["K acts on the state, as that of lqr does, and cannot act on C x. So C and D were left out."])
        variables = {name: value for name, value in variables.items() if name != "D"}
    else:
        plant = Plant(A, B, C, plant.dt)
    _check_nothing_is_ignored(variables, plant.n_states)
    if plant.dt is not None and (sampled := [name for name in variables if name in ("Ad", "A_d")]):
        doubt = f"The file has Ts, so A was read as discrete. But it also has {sampled[0]}, so A may be continuous."
        warn_about_data([doubt + " Save only the model that you mean."])
    gains = None if K is None else check.gains(K, plant.input_sizes, plant.C)
    covariance = check.covariance(variables.get("covariance"), "covariance", plant.n_states)
    return MatlabModel(plant, gains, check.discount(variables.get("discount", 1.0)), covariance)


def _is_only_for_plots(variables: dict[str, Any], plant: Plant, K: list[Any]) -> bool:
    """Whether the file has a plain C, and gains that fit only the state. ``plant`` has state feedback."""
    C = variables.get("C")
    is_plain = C is not None and not _cell_entries(C) and not {"C1", "C_1"} & set(variables)
    if not is_plain or [np.size(K_i) for K_i in K] != [m * plant.n_states for m in plant.input_sizes]:
        return False
    C = check.matrix(C, "C")
    if np.array_equal(C, np.eye(plant.n_states)):
        return plant.n_players > 1
    if plant.n_players == 1 and C.shape == plant.A.shape and row_rank(C) == plant.n_states:
        raise InputError(
            "K could act on the state, as that of lqr does, or on the outputs C x. For the state, save the file "
            "without C and D. For the outputs, save C as C1."
        )
    return True


def _sample_time(variables: dict[str, Any]) -> float | None:
    if "Ts" not in variables:
        doubts = [name for name in variables if name.lower() in _MAYBE_A_STEP]
        warn_about_data(
            [f"The plant was read as continuous. If {name} is its sample time, save that as Ts." for name in doubts]
        )
        return None
    step = check.matrix(variables["Ts"], "Ts", 1, 1).item()
    return 1.0 if step == -1 else check.positive(step, "Ts", or_zero=True) or None


def _check_nothing_is_ignored(variables: dict[str, Any], states: int) -> None:
    for name, value in variables.items():
        if _MUST_BE_ZERO.fullmatch(name) and any(
            check.real_array(M, name).any() for M in _cell_entries(value) or [value]
        ):
            raise InputError(f"{name} is not zero, and a plant has no feedthrough or delay. Model it by more states.")
    E = variables.get("E", ())
    if np.shape(E) == (states, states) and not np.array_equal(check.real_array(E, "E"), np.eye(states)):
        raise InputError("E is not the identity, and a plant has no descriptor form. Save E\\A and E\\B, without E.")


def save_mat(path: Any, value: Plant | Game | Solution, K: Any = None) -> None:
    """Export to a .mat file: A, the 1 × N cell arrays B, C, K, Q, S and X, and the N × N cell array R.

    What the value lacks is left out. ``K`` adds gains to a plant or a game. The file is replaced in one step.
    A time step is ``Ts``. The file also has any ``discount`` and ``covariance``, and the ``format_version``.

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
    discount = getattr(value, "discount", 1.0)
    covariance = getattr(value, "covariance", None)
    optional = {"Ts": plant and plant.dt, "discount": None if discount == 1 else discount, "covariance": covariance}
    optional |= {"A": plant and plant.A, "format_version": float(_VERSION)}
    variables |= {name: np.asarray(entry) for name, entry in optional.items() if entry is not None}
    if not isinstance(value, Plant):
        variables["R"] = _cells(value.R)
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables)
    write_atomically(path, buffer.getvalue())


def _cells(rows: Sequence[Sequence[Array]]) -> Array:
    return cell_array((len(rows), len(rows[0])), lambda at: rows[at[0]][at[1]])


def _cell_entries(value: Any) -> list[Any]:
    return list(value.ravel()) if is_container(value) else []


def _per_player(variables: dict[str, Any], symbol: str) -> list[Any] | None:
    numbered = sorted((int(found[1]), name) for name in variables if (found := re.fullmatch(symbol + r"_?(\d+)", name)))
    names = [name for _, name in numbered]
    if [number for number, _ in numbered] != list(range(1, len(numbered) + 1)):
        raise InputError(f"it has {', '.join(names)}; expected each player's number once, from {symbol}1 on.")
    whole = variables.get(symbol)
    entries = [variables[name] for name in names]
    if not entries:
        entries = _cell_entries(whole) or ([] if whole is None else [whole])
    elif whole is not None and not np.array_equal(_numbers(_cell_entries(whole) or [whole]), _numbers(entries)):
        raise InputError(f"it has both {symbol} and {', '.join(names)}, which differ. Keep only the players' matrices.")
    # MATLAB has no 1-D arrays, so a vector may lie either way.
    return [M.ravel() if isinstance(M, np.ndarray) and 1 in M.shape else M for M in entries] or None


def _numbers(matrices: Sequence[Any]) -> Array:
    """The non-zero entries, in whichever way the matrices are stacked."""
    entries = np.concatenate([check.real_array(M, "each player's matrix").ravel() for M in matrices])
    return np.sort(entries[entries != 0])
