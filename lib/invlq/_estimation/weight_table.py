"""Fitted weights and their intervals, as lines of text."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.linalg import Array
from .._game.profile import Costs

_FEWEST_DIGITS, _MOST_DIGITS = 4, 8


def weight_lines(low: Costs, value: Costs, high: Costs, i: int, state_names: Sequence[str] | None = None) -> list[str]:
    """A line for each of player i's fitted weights. Those that were given, or are zero by the structure, have none."""
    lines = _of_matrix("Q", low.Q[i], value.Q[i], high.Q[i], state_names)
    for j, R_ij in enumerate(value.R[i]):
        lines += _of_matrix(f"R[{j}]", low.R[i][j], R_ij, high.R[i][j], None)
    return lines


def _of_matrix(symbol: str, low: Array, value: Array, high: Array, names: Sequence[str] | None) -> list[str]:
    """The diagonal first, and then the entries above it."""
    places = [(k, k) for k in range(len(value))] + list(zip(*np.triu_indices(len(value), 1)))
    lines = []
    for a, b in places:
        if low[a, b] == high[a, b]:
            continue
        name = f"{symbol}[{a},{b}]"
        if names is not None:
            name = f"{names[a]}" if a == b else f"{names[a]} × {names[b]}"
        lines.append(f"  {name}: {in_words(low[a, b], value[a, b], high[a, b])}")
    return lines


def in_words(low: float, value: float, high: float) -> str:
    """A weight with its interval, to as many digits as tell the ends apart."""
    if math.isinf(low):
        return f"{value:z.4g} (not determined)"
    if math.isinf(high):
        return f"{value:z.4g} (at least {low:z.4g})"
    to_tell_the_ends_apart = 2 + math.floor(math.log10(max(abs(low), abs(high)) / (high - low)))
    style = f"z.{min(max(to_tell_the_ends_apart, _FEWEST_DIGITS), _MOST_DIGITS)}g"
    return f"{value:{style}} ({low:{style}} to {high:{style}})"
