"""What the digits of typed numbers say of their errors."""

import math

import numpy as np
import scipy.sparse as sp

from .._base.linalg import Array
from .._game.plant import Plant

_EXACT_DIGITS = 2  # a number with no more significant digits was likely chosen, and not rounded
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


def looks_rounded(plant: Plant) -> bool:
    """Whether A or B of a sampled plant has too many digits to be chosen, and too few to be computed."""
    if plant.dt is None:
        return False
    for matrix in (plant.A, np.hstack(plant.B)):
        longest = max(_digits_to_write(entry, plant.dt) for entry in np.unique(matrix))
        if _EXACT_DIGITS < longest <= _PRINTED_DIGITS:
            return True
    return False


def _digits_to_write(entry: float, dt: float) -> int:
    """The significant digits of an entry, or none if it is short once the factor of an integrator is taken out."""
    for k in range(1, _CHAIN + 1):
        if _significant_digits(entry * math.factorial(k) / dt**k) <= _EXACT_DIGITS:
            return 0
    return _significant_digits(entry)


def _significant_digits(value: float) -> int:
    mantissa = f"{abs(value):.11e}".partition("e")[0]  # beyond twelve digits is the rounding of floats
    return len(mantissa.replace(".", "").rstrip("0"))
