"""The allowed forms of a weight, as sparse bases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks as check
from ._errors import InputError
from ._linalg import Array

NAMES = ("diagonal", "output", "full")


@dataclass(frozen=True)
class Weight:
    """The matrix offset + Σ θ_k E_k, which the player pays on the signal ``lift @ x``.

    Row k of ``basis`` is E_k, flattened.
    """

    names: list[str]
    basis: Any
    offset: Array
    lift: Array

    @property
    def is_diagonal(self) -> bool:
        return bool(np.all(self.basis.indices % (len(self.offset) + 1) == 0))

    def change(self, theta: Array) -> Array:
        """Σ θ_k E_k, for one θ or for each row of several."""
        return (self.basis.T @ theta.T).T.reshape(*theta.shape[:-1], *self.offset.shape)

    def least_values(self, floor: float) -> Array:
        """Bounds on θ that semidefiniteness implies: the floor where θ_k alone sets a diagonal entry."""
        diagonal = self.basis[:, :: len(self.offset) + 1].toarray()
        alone = (diagonal > 0) & (np.count_nonzero(diagonal, axis=0) == 1)
        return np.where(alone.any(axis=1), floor, -np.inf)


def masked(symbol: str, mask: Array, lift: Array, offset: Array | None = None) -> Weight:
    """One parameter for each marked entry on or above the diagonal."""
    size = len(mask)
    a, b = np.nonzero(np.triu(mask | mask.T))
    places = np.tile(np.arange(len(a)), 2), np.concatenate([a * size + b, b * size + a])
    basis = sp.csr_array((np.tile(np.where(a == b, 0.5, 1.0), 2), places), shape=(len(a), size**2))
    names = [f"{symbol}[{row},{column}]" for row, column in zip(a, b)]
    return Weight(names, basis, np.zeros((size, size)) if offset is None else offset, lift)


def named_mask(name: str, size: int) -> Array:
    return np.eye(size, dtype=bool) if name == "diagonal" else np.ones((size, size), dtype=bool)


def state_weights(structure: Any, C: list[Array]) -> list[Weight]:
    """Each player's form of Q, from one structure for all or a list with one per player."""
    if _is_one_structure(structure, len(C)):
        return [_state_weight(structure, C_i, "structure") for C_i in C]
    entries = check.per_player(structure, "structure", len(C))
    return [_state_weight(entry, C[i], check.label("structure", i)) for i, entry in enumerate(entries)]


def _is_one_structure(structure: Any, players: int) -> bool:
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
    return array.dtype.kind in "biuf" and (array.ndim == 2 or (array.ndim == 3 and array.dtype.kind != "b"))


def _state_weight(structure: Any, C: Array, name: str) -> Weight:
    n = C.shape[1]
    if isinstance(structure, str):
        check.choice(structure, name, NAMES)
        if structure == "output":
            return masked("W", named_mask("full", len(C)), lift=C)
        return masked("Q", named_mask(structure, n), np.eye(n))
    array = check.real_array(structure, name)
    if array.ndim == 3 and len(array):
        basis = np.array([check.symmetric(E, f"matrix {k} of {name}", n).ravel() for k, E in enumerate(array)])
        return Weight([f"basis[{k}]" for k in range(len(basis))], sp.csr_array(basis), np.zeros((n, n)), np.eye(n))
    if array.shape != (n, n) or not np.isin(array, (0, 1)).all():
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, NAMES))}, a boolean ({n}, {n}) mask, or a list of symmetric "
            f"({n}, {n}) basis matrices; got numbers of shape {array.shape}."
        )
    return masked("Q", array == 1, np.eye(n))
