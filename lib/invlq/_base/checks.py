"""Turn what people type into float matrices of known shape. Every result is a copy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import InputError
from .linalg import EPS, Array, is_positive_definite, negative_share, norm, row_rank, sym, unit_diagonal

_ROUNDING = 1e-8  # relative asymmetry or indefiniteness that is let through
Table = list[list[Array]]
OpenTable = list[list[Any]]  # None on the diagonal leaves that weight to the solver


def label(name: str, player: int) -> str:
    return f"{name}[{player}] (player {player + 1})"


def real_array(value: Any, name: str) -> Array:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; remove or fill them.")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if value is None or array.dtype.kind in "USMm":
            raise TypeError
        result = np.array(array.real, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers; got {value!r:.60}.") from None
    if np.iscomplexobj(array) and np.any(array.imag):
        raise InputError(f"{name} has complex entries; expected real numbers.")
    finite = np.isfinite(result)
    if not finite.all():
        place = [int(k) for k in np.argwhere(~np.atleast_1d(finite))[0]]
        raise InputError(f"{name} has NaN or infinity at index {place}; expected finite numbers.")
    return result


def matrix(value: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """The one shape check. A scalar or a 1-D array becomes the row or column that fits."""
    array = real_array(value, name)
    given = array.shape
    if array.ndim < 2:
        is_row = rows == 1 or (rows is None and columns != 1)
        array = array.reshape((1, -1) if is_row else (-1, 1))
    if array.ndim > 2 or not array.size or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        transposed = array.ndim == 2 and rows in (None, array.shape[1]) and columns in (None, len(array))
        hint = " Is it transposed?" if transposed and len(given) == 2 and array.size else ""
        raise InputError(f"{name} has shape {given}; expected ({rows or 'any'}, {columns or 'any'}).{hint}")
    return array


def symmetric(value: Any, name: str, size: int) -> Array:
    """A symmetric matrix. A scalar stands for that multiple of the identity."""
    array = real_array(value, name)
    array = array * np.eye(size) if array.ndim == 0 else matrix(array, name, size, size)
    if norm(array - array.T) > _ROUNDING * norm(array):
        raise InputError(f"{name} is not symmetric; pass (M + M.T) / 2 if that is what you mean.")
    return sym(array)


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def per_player(value: Any, name: str, players: int | None = None, *, bare_matrix: bool = True) -> list[Any]:
    is_matrix = isinstance(value, np.ndarray) and value.ndim <= 2 and value.dtype != object
    if not is_sequence(value) or not len(value) or (is_matrix and not bare_matrix):
        raise InputError(f"{name} must be a list with one entry per player; for one player, pass [{name}].")
    if players is not None and len(value) != players:
        hint = f" If it is that player's matrix, pass [{name}]." if players == 1 else ""
        raise InputError(f"{name} has {len(value)} entries; expected {players}, one per player.{hint}")
    return list(value)


def output_matrices(C: Any, states: int, players: int | None) -> list[Array]:
    """Each player's C_i, which is the identity where none is given."""
    try:
        entries = [None] * (players or 1) if C is None else per_player(C, "C", players, bare_matrix=False)
        result = []
        for i, entry in enumerate(entries):
            result.append(np.eye(states) if entry is None else matrix(entry, label("C", i), columns=states))
    except InputError as error:
        raise InputError(f"{error} State feedback needs no C: leave it out, or pass None.") from None
    for i, C_i in enumerate(result):
        if entries[i] is not None and (rank := row_rank(C_i)) < len(C_i):
            raise InputError(
                f"{label('C', i)} has {len(C_i)} rows but rank {rank}; expected independent rows. "
                "Drop the outputs that repeat others."
            )
    return result


def gains(K: Any, inputs: Sequence[int | None], C: Sequence[Array], name: str = "K") -> list[Array]:
    entries = per_player(K, name, len(C))
    return [matrix(entry, label(name, i), inputs[i], len(C[i])) for i, entry in enumerate(entries)]


def feedback(K: Sequence[Array], C: Sequence[Array]) -> list[Array]:
    """F_i = K_i C_i."""
    return [K_i @ C_i for K_i, C_i in zip(K, C)]


def input_weights(R: Any, inputs: Sequence[int]) -> OpenTable:
    """The table R[i][j] from a table, a flat list of own weights, one number or None."""
    rows = weight_entries(R, inputs)
    return [[_input_weight(entry, i, j, inputs[j]) for j, entry in enumerate(row)] for i, row in enumerate(rows)]


def weight_entries(R: Any, inputs: Sequence[int]) -> OpenTable:
    """R laid out as a table but not yet checked, with None for what was not given."""
    players = len(inputs)
    rows: list[Any] = [R] * players if R is None or np.isscalar(R) else per_player(R, "R", players)
    if all(_is_table_row(row, players, size) for row, size in zip(rows, inputs)):
        return [list(row) for row in rows]
    return [[row if j == i else None for j in range(players)] for i, row in enumerate(rows)]


def _is_table_row(row: Any, players: int, own_size: int) -> bool:
    if not is_sequence(row) or len(row) != players:
        return False
    is_own_matrix = own_size == players and all(is_sequence(entry) and np.ndim(entry) == 1 for entry in row)
    return not is_own_matrix


def _input_weight(entry: Any, i: int, j: int, size: int) -> Array | None:
    if entry is None:
        return None if i == j else np.zeros((size, size))
    name = f"R[{i}][{j}] (player {i + 1})"
    weight = symmetric(entry, name, size)
    if i == j and not is_positive_definite(weight):
        raise InputError(
            f"{name} must be positive definite; its smallest eigenvalue is {np.linalg.eigvalsh(weight)[0]:.3g}."
        )
    return weight


def cross_terms(S: Any, states: int, inputs: Sequence[int]) -> list[Array] | None:
    if S is None:
        return None
    entries = enumerate(zip(per_player(S, "S", len(inputs)), inputs))
    return [np.zeros((states, m)) if S_i is None else matrix(S_i, label("S", i), states, m) for i, (S_i, m) in entries]


def stamp(t: float) -> str:
    """A time, with enough digits to tell it from its neighbours."""
    return f"{t:.15g}" if abs(t) < 1e9 else repr(float(t))


def stamps(t: Any) -> Array:
    """A vector of times, in any order."""
    array = real_array(t, "t")
    if array.ndim > 2 or array.size < 2 or array.size != max(array.shape):
        raise InputError(f"t has shape {array.shape}; expected a vector of at least two times.")
    return array.ravel()


def increasing(t: Array, except_after: Any = ()) -> None:
    """Each time must be later than the one before, unless the index of that one is in ``except_after``."""
    faults = np.setdiff1d(np.flatnonzero(np.diff(t) <= 0), except_after)
    if len(faults):
        k = faults[0] + 1
        fault = "repeats" if stamp(t[k]) == stamp(t[k - 1]) else "runs backwards"
        raise InputError(
            f"Time {fault} at index {k}: t[{k - 1}] = {stamp(t[k - 1])} and t[{k}] = {stamp(t[k])}. "
            "Times must increase; pass separate runs as separate recordings."
        )


def times(t: Any) -> Array:
    checked = stamps(t)
    increasing(checked)
    return checked


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = real_array(value, name)
    if number.size != 1 or number.item() < 0 or (number.item() == 0 and not or_zero):
        raise InputError(f"{name} must be a positive number{' or zero' if or_zero else ''}; got {value!r}.")
    return float(number.item())


def count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def for_each_player(value: Any, name: str, players: int) -> list[Any]:
    """One entry per player, from a list of them or from one value for all."""
    return per_player(value, name, players) if is_sequence(value) else [value] * players


def step_sizes(value: Any, name: str, players: int) -> list[float | None]:
    entries = for_each_player(value, name, players)
    return [None if entry is None else positive(entry, label(name, i)) for i, entry in enumerate(entries)]


def indices(value: Any, name: str, size: int) -> list[int]:
    entries = list(value) if is_sequence(value) else [value]
    valid = all(isinstance(k, int | np.integer) and 0 <= k < size for k in entries)
    if not entries or not valid or len(set(entries)) < len(entries):
        raise InputError(f"{name} must hold distinct indices from 0 to {size - 1}; got {value!r}.")
    return [int(k) for k in entries]


def instance(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be an invlq.{kind.__name__}; got {type(value).__name__}.")


def choice(value: Any, name: str, options: Sequence[Any]) -> None:
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def example_number(number: Any) -> int:
    if number not in (1, 2, 3):
        raise InputError(f"The paper has examples 1, 2 and 3; got {number!r}.")
    return int(number)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def optional_flag(value: Any, name: str) -> bool | None:
    return None if value is None else flag(value, name)


def discount(value: Any) -> float:
    number = real_array(value, "discount")
    if number.size != 1 or not 0 < number.item() <= 1:
        raise InputError(f"discount must be above 0 and at most 1, where 1 is no discount; got {value!r}.")
    return float(number.item())


def covariance(value: Any, name: str, size: int) -> Array | None:
    """A symmetric positive semidefinite matrix, judged in the units of its own diagonal. None stays None."""
    if value is None:
        return None
    M = symmetric(value, name, size)
    if not M.any():
        raise InputError(f"{name} is zero; expected a positive semidefinite matrix that excites some state.")
    # A variance that is a rounding error beside the largest gives no unit to judge by.
    if negative_share(unit_diagonal(M + 16 * size * EPS * M.diagonal().max() * np.eye(size))) > _ROUNDING:
        raise InputError(
            f"{name} must be positive semidefinite, but has the eigenvalue {np.linalg.eigvalsh(M)[0]:.3g}."
        )
    return M
