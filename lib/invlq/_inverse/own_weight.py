"""Choose or check R_ii. A symmetric X with BᵀX = R F exists only when R F B is symmetric."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg as la

from .._base.checks import OpenTable, Table
from .._base.errors import NoSolutionError
from .._base.linalg import Array, InputSpace, column_norms, is_positive_definite, norm, sym
from .._game.certificate import improved_gain

_REMEDY = "Allow a cross term with solve(..., cross_term=True), which always works, or get the best fit with fit_costs."


def complete_weights(
    R: OpenTable, B: Sequence[Array], F: Sequence[Array], tolerance: float, players: Sequence[int] = ()
) -> Table:
    """Fill the open diagonal of R, and check the weights that are given. ``players`` names the rows."""
    table = [list(row) for row in R]
    for i, row in enumerate(table):
        row[i] = _own_weight(row[i], B[i], F[i], tolerance, players[i] if players else i)
    return table


def _own_weight(given: Array | None, B: Array, F: Array, tolerance: float, player: int) -> Array:
    inputs = InputSpace(B)

    def miss(R: Array) -> float:
        return norm(improved_gain(B, R, inputs.least_norm(R @ F)) - F) / (norm(F) or 1.0)

    if given is not None and miss(given) <= tolerance:
        return given
    best, least = None, tolerance
    for candidate in _candidates(B, F, inputs):
        if is_positive_definite(candidate) and (error := miss(candidate)) <= least:
            best, least = candidate, error
            if error <= tolerance / 100:
                break
    if best is None:
        raise NoSolutionError(f"No R_ii works for player {player + 1}: {_obstacle(B, F, inputs)}. {_REMEDY}")
    if given is not None:
        raise NoSolutionError(
            f"The given R[{player}][{player}] cannot work for player {player + 1}: no symmetric X has BᵀX = R K C, "
            f"which needs R K C B to be symmetric (the gain would be missed by {miss(given):.1e}). "
            f"Pass R=None to choose one that works. {_REMEDY}"
        )
    return best


def _candidates(B: Array, F: Array, inputs: InputSpace) -> Iterator[Array]:
    """The identity, then V⁻ᵀV⁻¹ for eigenvectors V of F B, merging ever less close eigenvalues."""
    yield np.eye(len(F))
    basis = _active_and_idle(F, inputs)
    if basis is None:
        return
    active = inputs.range.shape[1]
    product = np.linalg.solve(basis, F @ B @ basis)[:active, :active]
    for closeness in (0, 1e-10, 1e-8, 1e-6, 1e-4) if active else ():
        V = basis @ la.block_diag(_eigenvectors(product, closeness), np.eye(len(F) - active))
        if np.linalg.cond(V) < 1e8:
            inverse = np.linalg.inv(V)
            R = sym(inverse.T @ inverse)
            yield R / R[0, 0]


def _active_and_idle(F: Array, inputs: InputSpace) -> Array | None:
    """A basis of the inputs: first directions that contain the range of F, then those that B ignores."""
    idle = inputs.idle_inputs / column_norms(inputs.idle_inputs)
    if not idle.size:
        return np.eye(len(F))
    used = la.orth(F, rcond=1e-10)
    rest = la.null_space(np.hstack([used, idle]).T, rcond=1e-8)
    basis = np.hstack([used, rest, idle])
    return basis if basis.shape[1] == len(F) else None


def _eigenvectors(M: Array, closeness: float) -> Array:
    """Real eigenvectors, orthonormal within each cluster of eigenvalues."""
    values = np.sort(np.linalg.eigvals(M).real)
    clusters = np.split(values, np.flatnonzero(np.diff(values) > closeness * np.abs(values).max()) + 1)
    return np.hstack([np.linalg.svd(M - c.mean() * np.eye(len(M)))[2][-len(c) :].T for c in clusters])


def _obstacle(B: Array, F: Array, inputs: InputSpace) -> str:
    if _active_and_idle(F, inputs) is None:
        return "its gain spends effort on a combination of inputs that has no effect on the state"
    values = np.linalg.eigvals(F @ B)
    worst = values[np.argmax(np.abs(values.imag))]
    if abs(worst.imag) > 1e-7 * np.abs(values).max():
        return f"R K C B must be symmetric, but K C B has the complex eigenvalue {worst:.4g}"
    return "R K C B must be symmetric, but K C B is not diagonalizable"
