"""Costs with intervals, from gains and a plant that are known to a few digits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, split_into
from .._game.condition import Condition, stable_condition
from .._game.plant import Plant
from .._inverse.fit import CostFit, FitOptions
from .adjustment import LEFT_BY_ROUNDING, adjust
from .digits import error_sources, plant_errors
from .fieller import adjusted_intervals
from .finishing import finished
from .intervals import CostIntervals, Evidence, checked_level

_MOST_ERROR = 1e3  # times the size of its matrix; the search nudges an entry by a thousandth of its error


class _Numbers(NamedTuple):
    """The matrices that were typed in, or the largest errors of their entries."""

    K: list[Array]
    A: Array
    B: list[Array]

    @property
    def entries(self) -> Array:
        return np.concatenate([*self.K, self.A, *self.B], axis=None)

    def with_entries(self, entries: Array) -> "_Numbers":
        """Matrices of the same shapes, with these entries."""
        old = [*self.K, self.A, *self.B]
        parts = split_into(entries, [M.size for M in old], axis=0)
        new = [part.reshape(M.shape) for part, M in zip(parts, old)]
        players = len(self.K)
        return _Numbers(K=new[:players], A=new[players], B=new[players + 1 :])


def bracket_costs(
    plant: Plant,
    K: Any,
    error: Any,
    structure: Any = "diagonal",
    *,
    level: float = 0.95,
    A_error: Any = None,
    B_error: Any = None,
    **fit_options: Any,
) -> CostIntervals:
    """Find what rounded numbers reveal of the weights, and test whether any cost of the structure gives those digits.

    An entry within ±e has the standard error e/√3. Entries of equal size, as a symmetric plant gives, share one more
    error of that size. The costs are those that are exact for the numbers nearest to the given ones in standard
    errors, and that distance squared is the χ² behind ``p_value``. The rounding of a sampled A often matters more
    than the gain's.

    The intervals are Fieller's. They reach further up than down where large weights hardly move the gains, and may
    have no upper end.

    Each inexact entry takes a Schur form. So with n states the time grows as n⁴ for the gains, and as n⁵ with all of A.

    Parameters
    ----------
    plant, K, structure, fit_options : as in `fit_costs`, such as ``R``, ``S``, ``discount`` and ``covariance``.
    error : the largest error of an entry of K, such as 5e-5 for four decimals. It is one number, or a list with a
        number or an array shaped like the gain for each player. Zero marks an exact entry.
    level : nominal coverage of the intervals.
    A_error : the same for A: one number, or an array shaped like A. None takes half the last digit if the plant
        looks rounded, with a note, and otherwise takes A as exact. 0 alone takes both A and B as exact.
    B_error : the same for B: one number, or a list with a number or an array shaped like its B for each player.

    Raises
    ------
    InputError
        For an error that is negative, misshapen or far larger than its matrix, and as `fit_costs` does.

    Warns
    -----
    DataWarning
        If the gains contradict the structure, want a cost that is not semidefinite, or leave a weight no upper end.

    Examples
    --------
    >>> found = bracket_costs(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[2.0, 3.0]], error=0.05)
    >>> found.Q_low[0].diagonal().round(1).tolist(), found.Q_high[0].diagonal().round(1).tolist()
    ([3.8, 4.6], [4.2, 5.4])
    """
    options = FitOptions.of(bracket_costs, structure, fit_options)
    level = checked_level(level)
    gains, condition = stable_condition(plant, K, options.discount, options.covariance)
    A_error, B_error, notes = _with_rounding_of_the_plant(plant, A_error, B_error)
    given = _Numbers(gains, plant.A, plant.B)
    largest = _Numbers(
        K=_errors_per_player(error, "error", gains),
        A=_errors(A_error, "A_error", plant.A),
        B=_errors_per_player(B_error, "B_error", plant.B),
    )
    _check_sizes(largest, condition)
    sources = error_sources(given.entries, largest.entries)

    def condition_of(z: Array) -> Condition:
        moved = given.with_entries(given.entries + sources @ z)
        return condition.at(check.feedback(moved.K, plant.C), plant=plant._with(moved.A, moved.B))

    fit = CostFit(condition, options)
    found = adjust(condition_of, sources.shape[1], fit, LEFT_BY_ROUNDING)
    raw = adjusted_intervals(found, fit, gains, condition_of, level, "bracket_costs")
    return finished(fit, raw, _evidence(largest), notes=notes)


def _with_rounding_of_the_plant(plant: Plant, A_error: Any, B_error: Any) -> tuple[Any, Any, list[str]]:
    """Both errors, with those that the digits suggest in place of None, and a note if any are."""
    if B_error is None and A_error is not None and not check.real_array(A_error, "A_error").any():
        return A_error, 0, []
    of_A, of_B = plant_errors(plant)
    guessed = []
    if A_error is None:
        A_error = of_A
        guessed += [f"{of_A.max():.0e} in A"] if of_A.any() else []
    if B_error is None:
        B_error = split_into(of_B, plant.input_sizes, axis=1)
        guessed += [f"{of_B.max():.0e} in B"] if of_B.any() else []
    note = (
        f"The plant looks rounded, so the intervals allow for half its last digit: up to {' and '.join(guessed)}. "
        "Pass A_error=0 if it is exact, or give A_error and B_error."
    )
    return A_error, B_error, [note] if guessed else []


def _errors(error: Any, name: str, matrix: Array) -> Array:
    """The largest error of each entry of the matrix, from one number or an array."""
    bound = check.real_array(error, name)
    if np.any(bound < 0):
        raise InputError(f"{name} is negative; expected the largest error of each entry, or zero.")
    return check.matrix(bound, name, *matrix.shape) if bound.ndim else np.full(matrix.shape, bound)


def _errors_per_player(error: Any, name: str, matrices: Sequence[Array]) -> list[Array]:
    entries = check.for_each_player(error, name, len(matrices))
    return [_errors(entries[i], check.label(name, i), matrix) for i, matrix in enumerate(matrices)]


def _check_sizes(largest: _Numbers, condition: Condition) -> None:
    """Refuse errors that dwarf every number of their kind. An entry of zero has no size of its own to go by."""
    plant = condition.plant
    rate = float(np.abs(condition.loop.poles).max())
    A_size = max(float(np.abs(plant.A).max()), rate) or 1.0
    sizes = [("A_error", largest.A, A_size)]
    for i, B_i in enumerate(plant.B):
        B_size = float(np.abs(B_i).max()) or 1.0
        noticeable_gain = A_size / B_size / np.abs(plant.C[i]).max()
        K_size = max(np.abs(condition.F[i]).max() / np.abs(plant.C[i]).max(), noticeable_gain)
        sizes.append((check.label("error", i), largest.K[i], K_size))
        sizes.append((check.label("B_error", i), largest.B[i], B_size))
    for name, errors, size in sizes:
        if errors.max() > _MOST_ERROR * size:
            raise InputError(
                f"{name} is {errors.max():.3g}, for numbers of size {size:.3g}, so they reveal nothing. Expected the "
                "largest error of an entry, such as 5e-5 for four decimals."
            )


def _evidence(largest: _Numbers) -> Evidence:
    """The words for the result, which say what of the plant was taken as exact."""
    A_is_exact = not largest.A.any()
    B_is_exact = not any(errors.any() for errors in largest.B)
    if A_is_exact and B_is_exact:
        assumption = "The plant was taken as exact. If its digits are rounded too, give A_error and B_error."
    elif A_is_exact or B_is_exact:
        name = "A" if A_is_exact else "B"
        assumption = f"{name} was taken as exact. If its digits are rounded too, give {name}_error."
    else:
        assumption = ""
    return Evidence(
        subject="The set of gains",
        source="the errors of the gains" if A_is_exact and B_is_exact else "the errors of the gains and the plant",
        other_causes="Check the gains and their errors. The plant's digits can be the cause too: see that A_error and "
        "B_error cover their rounding.",
        assumption=assumption,
    )
