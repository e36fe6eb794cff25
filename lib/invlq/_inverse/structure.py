"""The allowed forms of a weight, as sparse bases."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, column_norms
from .._game.plant import Plant
from .._game.units import Units

NAMES = ("diagonal", "output", "output diagonal", "full")


@dataclass(frozen=True)
class Weight:
    """The matrix offset + Σ θ_k E_k, where row k of ``basis`` is E_k, flattened.

    With ``output`` = C, the player pays it on C x rather than on x.
    """

    names: list[str]
    basis: Any
    offset: Array
    output: Array | None = None

    @property
    def is_diagonal(self) -> bool:
        return bool(np.all(self.basis.indices % (len(self.offset) + 1) == 0))

    @cached_property
    def _columns(self) -> Any:
        return self.basis.T

    @cached_property
    def _owners(self) -> Array:
        """For each stored entry of the sparse basis, the k of its E_k."""
        return np.repeat(np.arange(len(self.names)), np.diff(self.basis.indptr))

    @cached_property
    def magnitudes(self) -> Any:
        return abs(self.basis)

    def change(self, theta: Array) -> Array:
        """Σ θ_k E_k, for one θ or for each row of several."""
        return (self._columns @ theta.T).T.reshape(*theta.shape[:-1], *self.offset.shape)

    def expand(self, W: Array) -> Array:
        """CᵀWC, for one W or for each of several."""
        return W if self.output is None else self.output.T @ W @ self.output

    @cached_property
    def offset_basis_and_diagonal(self) -> Any:
        """Sparse rows: the offset, each E_k, and then each single diagonal entry."""
        size = len(self.offset)
        basis = self.basis
        filled = np.flatnonzero(self.offset)
        values = np.concatenate([self.offset.ravel()[filled], basis.data, np.ones(size)])
        columns = np.concatenate([filled, basis.indices, np.arange(size) * (size + 1)])
        starts = np.concatenate([[0], len(filled) + basis.indptr, len(filled) + basis.nnz + np.arange(1, size + 1)])
        return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, size**2))

    def in_units(self, unit: Array, level: float, output: Array | None = None) -> tuple["Weight", Array]:
        """The form of diag(unit) W diag(unit) / level, with each E_k's largest entry 1, and the old θ per new θ."""
        factors = np.outer(unit, unit) / level
        basis = self.basis.copy()
        basis.data *= factors.ravel()[basis.indices]
        largest = np.zeros(len(self.names))
        np.maximum.at(largest, self._owners, np.abs(basis.data))
        largest[largest == 0] = 1.0
        basis.data /= largest[self._owners]
        return Weight(self.names, basis, self.offset * factors, output), 1 / largest

    def least_values(self, floor: float) -> Array:
        """Bounds on θ that semidefiniteness implies: the floor where θ_k alone sets a diagonal entry."""
        size = len(self.offset)
        entry, is_off = np.divmod(self.basis.indices, size + 1)
        on_diagonal = is_off == 0
        diagonal = np.zeros((len(self.names), size))  # row k is the diagonal of E_k
        diagonal[self._owners[on_diagonal], entry[on_diagonal]] = self.basis.data[on_diagonal]
        sets_it_alone = (diagonal > 0) & (np.count_nonzero(diagonal, axis=0) == 1)
        return np.where(sets_it_alone.any(axis=1), floor, -np.inf)


def _masked(symbol: str, mask: Array, offset: Array | None = None, output: Array | None = None) -> Weight:
    """The form with one parameter for each marked entry on or above the diagonal."""
    size = len(mask)
    a, b = np.nonzero(np.triu(mask | mask.T))
    # Row k has a 1 at (a_k, b_k) and at (b_k, a_k). On the diagonal those are one entry, and two halves add up.
    places = np.tile(np.arange(len(a)), 2), np.concatenate([a * size + b, b * size + a])
    basis = sp.csr_array((np.tile(np.where(a == b, 0.5, 1.0), 2), places), shape=(len(a), size**2))
    names = [f"{symbol}[{row},{column}]" for row, column in zip(a, b)]
    return Weight(names, basis, np.zeros((size, size)) if offset is None else offset, output)


def _named_mask(name: str, size: int) -> Array:
    return np.eye(size, dtype=bool) if name == "diagonal" else np.ones((size, size), dtype=bool)


def allowed_weights(
    plant: Plant, structure: Any, R: Any = None, input_structure: str | None = None, cross_weights: bool = False
) -> list[list[Weight]]:
    """Per player, the forms of [Q_i, R_i1, ..., R_iN]. The arguments are those of `fit_costs`."""
    check.choice(input_structure, "input_structure", [None, "diagonal", "full"])
    given = check.weight_entries(R, plant.input_sizes)
    values = check.input_weights(R, plant.input_sizes)
    table = []
    for i, state_weight in enumerate(_state_weights(structure, plant.C)):
        form = input_structure or ("diagonal" if state_weight.is_diagonal else "full")
        table.append([state_weight])
        for j, size in enumerate(plant.input_sizes):
            is_free = given[i][j] is None and (cross_weights or j == i)
            table[i].append(_input_weight(f"R[{j}]", _named_mask(form, size) & is_free, values[i][j]))
    return table


def balanced_forms(forms: Sequence[Weight], units: Units, player: int) -> tuple[list[Weight], Array]:
    """One player's forms in these units, scaled to R_ii[0, 0] = 1, and the factors that take their θ back."""
    level = forms[1 + player].offset[0, 0] * units.inputs[player][0] ** 2
    if forms[0].output is None:
        moved = [forms[0].in_units(units.state, level)]
    else:
        C = forms[0].output * units.state
        lengths = column_norms(C.T)
        moved = [forms[0].in_units(lengths, level, C / lengths[:, None])]
    moved += [form.in_units(unit, level) for form, unit in zip(forms[1:], units.inputs)]
    return [form for form, _ in moved], np.concatenate([factors for _, factors in moved])


def _input_weight(symbol: str, mask: Array, value: Array | None) -> Weight:
    """The form of one R_ij. ``value`` is None for an open own weight, whose first entry then fixes the scale."""
    if value is None:
        value = np.zeros(mask.shape)
        value[0, 0] = 1.0
        mask[0, 0] = False
    return _masked(symbol, mask, value)


def _state_weights(structure: Any, C: list[Array]) -> list[Weight]:
    """Each player's form of Q, from one structure for all or a list with one per player."""
    if _is_one_structure(structure, len(C)):
        return [_state_weight(structure, C_i, "structure") for C_i in C]
    entries = check.per_player(structure, "structure", len(C))
    return [_state_weight(entry, C[i], check.label("structure", i)) for i, entry in enumerate(entries)]


def _is_one_structure(structure: Any, players: int) -> bool:
    """Whether this is one structure for all players, and not a list with one for each."""
    if not check.is_sequence(structure):
        return True
    try:
        array = np.asarray(structure)
    except ValueError:
        return False
    if array.ndim == 3 and len(array) == players and array.dtype.kind in "iuf" and players > 1:
        raise InputError(
            f"structure is a list of {players} numeric matrices, which could be one mask per player or one basis for "
            "all. Give masks as booleans, or repeat the basis for each player: [basis] * n_players."
        )
    is_one_mask = array.ndim == 2 and array.dtype.kind in "biuf"
    is_one_basis = array.ndim == 3 and array.dtype.kind in "iuf"
    return is_one_mask or is_one_basis


def _state_weight(structure: Any, C: Array, name: str) -> Weight:
    n = C.shape[1]
    if isinstance(structure, str):
        check.choice(structure, name, NAMES)
        if structure.startswith("output"):
            return _masked("W", _named_mask(structure.removeprefix("output "), len(C)), output=C)
        return _masked("Q", _named_mask(structure, n))
    array = check.real_array(structure, name)
    if array.ndim == 3 and len(array):
        basis = np.array([check.symmetric(E, f"matrix {k} of {name}", n).ravel() for k, E in enumerate(array)])
        return Weight([f"basis[{k}]" for k in range(len(basis))], sp.csr_array(basis), np.zeros((n, n)))
    if array.shape != (n, n) or not np.isin(array, (0, 1)).all():
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, NAMES))}, a boolean ({n}, {n}) mask, or a list of symmetric "
            f"({n}, {n}) basis matrices; got numbers of shape {array.shape}."
        )
    return _masked("Q", array == 1)
