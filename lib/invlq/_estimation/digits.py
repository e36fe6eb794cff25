"""What the digits of typed numbers say of their errors."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._base.linalg import Array
from .._game.plant import Plant

_SHORT = 2  # a number with no more significant digits was likely chosen, and not rounded
_PRINTED_DIGITS = 7  # one with more was computed
_CHAIN = 3  # integrators in a row, whose exact entries are a short number times dtᵏ/k!


def error_sources(entries: Array, largest: Array) -> sp.csr_array:
    """A column for each independent source of error, with the standard error that it gives each entry.

    An entry within ±e has a source of its own, of size e/√3. Symmetry repeats a number and its rounding error with it,
    so entries of equal size share one more, each with its sign. They keep their own, as they may be equal by chance.
    """
    deviations = largest / np.sqrt(3)
    inexact = np.flatnonzero(largest).tolist()
    by_size: dict[str, list[int]] = {}
    for k in inexact:
        if entries[k]:  # a zero has no sign to go by
            by_size.setdefault(f"{abs(entries[k]):.12g}", []).append(k)
    repeats = [group for group in by_size.values() if len(group) > 1]

    sources = sp.lil_array((len(entries), len(inexact) + len(repeats)))
    for column, k in enumerate(inexact):
        sources[k, column] = deviations[k]
    for column, group in enumerate(repeats, len(inexact)):
        for k in group:
            sources[k, column] = np.sign(entries[k]) * deviations[k]
    return sources.tocsr()


def plant_errors(plant: Plant) -> tuple[Array, Array]:
    """The largest error of each entry of A, and of all players' B side by side, if the plant looks rounded. Or zeros.

    Trailing zeros leave no trace, so a matrix of short numbers takes the decimals of the other, if that looks rounded.
    """
    A, B = plant.A, np.hstack(plant.B)
    is_a_chain = plant.dt is not None and _is_a_chain(A, plant.dt)
    # The zeros of a continuous plant and the ones of its A say which state is the rate of which.
    in_A = np.full(A.shape, not is_a_chain) if plant.dt else (A != 0) & (A != 1)
    in_B = np.full(B.shape, True) if plant.dt else B != 0
    if is_a_chain and all(_is_of_an_integrator(entry, plant.dt or 1.0) for entry in B.flat):
        in_B[:] = False
    in_A &= not _is_computed(A[in_A])
    in_B &= not _is_computed(B[in_B])

    both = np.concatenate([A[in_A], B[in_B]])
    errors = np.zeros_like(A), np.zeros_like(B)
    if _look_rounded(both, plant.dt is not None):
        for of_matrix, matrix, is_typed in zip(errors, (A, B), (in_A, in_B)):
            own = matrix[is_typed]
            of_matrix[is_typed] = _half_a_digit(own, like=own if _look_rounded(own, plant.dt is not None) else both)
    return errors


def _is_a_chain(A: Array, dt: float) -> bool:
    """Whether a sampled A is that of integrators alone."""
    is_unit_triangle = np.array_equal(np.tril(A), np.eye(len(A)))
    return is_unit_triangle and all(_is_of_an_integrator(entry, dt) for entry in np.triu(A, 1).flat)


def _is_of_an_integrator(entry: float, dt: float) -> bool:
    """Whether an entry is a short number times dtᵏ/k!."""
    return any(_is_short(entry * math.factorial(k) / dt**k) for k in range(1, _CHAIN + 1))


def _is_computed(entries: Array) -> bool:
    return any(len(_written(entry).digits) > _PRINTED_DIGITS for entry in np.unique(entries))


def _look_rounded(entries: Array, is_sampled: bool) -> bool:
    """Whether these numbers have too many digits to have been chosen.

    Two digits in the hundredths or beyond, as in 0.47, leave that open. But a sampled plant is seldom chosen, and nor
    are two such numbers that are no halves.
    """
    distinct = np.unique(np.abs(entries))
    if not all(map(_is_short, distinct)):
        return True
    open_ones = [each for each in map(_written, distinct) if len(each.digits) > 1 and each.last_place < -1]
    return bool(open_ones) if is_sampled else sum(not each.digits.endswith("5") for each in open_ones) > 1


def _is_short(value: float) -> bool:
    """Whether a number has at most two digits, or is a quarter such as 1.25."""
    digits = _written(value).digits
    return len(digits) <= _SHORT or (len(digits) == _SHORT + 1 and digits.endswith(("25", "75")))


def _half_a_digit(entries: Array, like: Array) -> Array:
    """The rounding of entries that were printed like these: to so many decimals, or to so many significant digits.

    The format is the one that more of the numbers fill to its end.
    """
    written = [_written(entry) for entry in like if entry]
    last_place = min(each.last_place for each in written)
    most_digits = max(len(each.digits) for each in written)
    fill_the_decimals = sum(each.last_place == last_place for each in written)
    fill_the_digits = sum(len(each.digits) == most_digits for each in written)
    if fill_the_decimals >= fill_the_digits:
        return np.full(len(entries), 0.5 * 10.0**last_place)
    first_places = np.array([_written(entry).first_place for entry in entries])
    return np.where(entries == 0, 0.0, 0.5 * 10.0 ** (first_places - most_digits + 1))


class _Written(NamedTuple):
    """The significant digits of a number, and the power of ten of the first."""

    digits: str
    first_place: int

    @property
    def last_place(self) -> int:
        return self.first_place - len(self.digits) + 1


def _written(value: float) -> _Written:
    mantissa, _, exponent = f"{abs(value):.11e}".partition("e")  # beyond twelve digits is the rounding of floats
    return _Written(mantissa.replace(".", "").rstrip("0"), int(exponent))
