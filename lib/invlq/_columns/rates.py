"""Bring channels that were logged at different rates to one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.clock import cubic_through
from .._base.linalg import Array, norm

# A channel is slower than the rows if it is blank in this share of them, in at least this many separate places.
_BLANK_SHARE = 0.2
_FEWEST_BLANKS = 5
_LONGEST_BRIDGE = 2.5  # of a channel's own typical steps; a longer blank is a gap
_OFF_BEAT = 0.02  # share of its steps; dropping a fifth of the samples at random puts 4% off the beat
_MOST_LOSS = 0.1  # share of an input that may lie between the samples that are kept


def at_one_rate(
    t: Array, values: dict[Any, Array], rows: Array, inputs: Sequence[Any], hold: bool, notes: list[str]
) -> Array:
    """The rows to keep. Blanks in them are filled in ``values``, except across gaps.

    The slowest channel sets the rate, since that invents no samples. But inputs that are held, or that change between
    those samples, set it themselves: to thin them out would bias the plant. Holding a smooth signal would delay it,
    so it is interpolated by a cubic spline.
    """
    blanks = {name: blank_rows(column)[rows] for name, column in values.items()}
    if not any(_is_slow(t[rows], blank) for blank in blanks.values()):
        return rows
    known = {name: rows[~blank & ~np.isnan(t[rows])] for name, blank in blanks.items()}
    if min(map(len, known.values())) < 2:
        return rows
    leader = slowest = min(known, key=lambda name: len(known[name]))
    if inputs and (hold or any(_loss(t, values[name], known[name], known[slowest]) > _MOST_LOSS for name in inputs)):
        leader = max(inputs, key=lambda name: len(known[name]))
    grid = known[leader]
    filled = []
    for name, column in values.items():
        if len(blank := np.setdiff1d(grid, known[name])):
            column[blank] = _between(t[known[name]], column[known[name]], t[blank], hold and name in inputs)
            filled.append(name)
    how = f"; blanks in {filled} were interpolated, or held if they are held inputs" if filled else ""
    notes.append(
        f"The channels are logged at different rates. The {len(grid)} of {len(rows)} rows that have {leader!r} were "
        f"kept, at a step of {np.median(np.diff(t[grid])):.6g}{how}."
    )
    return grid


def blank_rows(column: Array) -> Array:
    return np.asarray(np.isnan(column).any(axis=1))


def _is_slow(t: Array, blank: Array) -> bool:
    """A slower channel is blank often, and its samples keep a beat of their own. Dropouts come at random."""
    if blank.mean() < _BLANK_SHARE or np.sum(blank[1:] & ~blank[:-1]) < _FEWEST_BLANKS:
        return False
    steps = np.diff(t[~blank & ~np.isnan(t)])
    if not len(steps):
        return False
    slack = max(1.5 * np.nanmedian(np.diff(t)), np.median(steps) / 2)
    return bool(np.sum(np.abs(steps - np.median(steps)) > slack) <= 1 + _OFF_BEAT * len(steps))


def _between(times: Array, samples: Array, wanted: Array, is_held: bool) -> Array:
    """Values at the wanted times, and NaN outside the samples or within a gap."""
    before = np.searchsorted(times, wanted, side="right") - 1
    steps = np.diff(times)
    result = samples[before] if is_held else cubic_through(times, samples)(wanted)
    result[np.append(steps, np.inf)[before] > _LONGEST_BRIDGE * np.median(steps)] = np.nan
    return result


def _loss(t: Array, column: Array, known: Array, grid: Array) -> float:
    """The share of a channel that its values at the rows ``grid`` do not predict."""
    thinned = cubic_through(t[known], column[known])(t[grid])
    error = np.nan_to_num(_between(t[grid], thinned, t[known], is_held=False) - column[known])
    return norm(error) / (norm(column[known] - column[known].mean(axis=0)) or 1.0)
