"""The corrections of a log's timing and of its laws. Each must pass the judge, `is_improved`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._game.plant import Plant
from .feedback_law import LEAST_MISFIT, NO_LIMITS, Lags, Law
from .judge import SPOILED, is_improved
from .law_at_samples import is_a_copy
from .plant_lags import explains_more, is_input_on_time, plant_lateness
from .reading import Reading


def with_judged_laws(reading: Reading, plant: Plant | None) -> Reading:
    """The reading with plain laws, unless the lags, limits and feedforward that are left improve on them."""
    has_terms = any(any(law.lags) or law.feedforward or law.limits != NO_LIMITS for law in reading.laws)
    if not has_terms:
        return reading
    plain = reading.falling_back_on([Law(change=law.change) for law in reading.laws])
    return reading if is_improved(plain, reading, plant) else plain


def aligned_by_plant(reading: Reading, plant: Plant | None) -> Reading:
    """The reading with the channels moved that the plant's regression shows to be late."""
    log = reading.windows.log
    # A lag alone also keeps u from being a function of x, but then nothing from outside moves the loop.
    has_lag = any(law.lags.state for law in reading.laws)
    is_driven = log.w.any() or log.r.any() or not has_lag
    if not is_driven or log.lack_of_excitation is not None:
        return reading
    shift = plant_lateness(reading.windows)
    if shift is None:
        return reading
    before, after = reading.moved(*shift)
    if explains_more(before.windows.misfit, after.windows.misfit) and is_improved(before, after, plant):
        return after
    return reading


class _Shift(NamedTuple):
    """How late each channel of a log is, and what else the lags behind that could mean."""

    lateness: Array
    may_be_reaction: bool  # the plant cannot tell a late logger from a late player
    may_be_copied: bool  # a later state may only follow the input, which gives an exact law too


def aligned_by_laws(reading: Reading, plant: Plant | None) -> Reading:
    """The reading with the channels moved that the lags of its laws show to be late.

    Those lags are the logger's, unless the plant shows them to be the player's.
    """
    shift = _shift_that_removes_the_lags(reading, plant)
    if not shift.lateness.any():
        return _with_possible_lags_only(reading)
    before, after = reading.moved(shift.lateness)
    after = after.with_lags(_lags_that_remain(reading, shift.lateness))
    is_copied = shift.may_be_copied and _spoils_the_plant(before, after)
    if is_copied or not is_improved(before, after, plant):
        return _with_possible_lags_only(reading)
    return replace(after, may_be_reaction=shift.may_be_reaction)


def _shift_that_removes_the_lags(reading: Reading, plant: Plant | None) -> _Shift:
    """The lateness of each input, its probing and the reference that accounts for the lags, with the states on time."""
    log = reading.windows.log
    of_inputs = np.zeros(log.m)
    of_probing = np.zeros(log.m)
    asked_of_reference = set()
    may_be_reaction = False
    may_be_copied = False
    for j, law in enumerate(reading.laws):
        lags = law.lags
        on_time = is_input_on_time(log, j, lags.state, plant) if lags.state else False  # None if the log cannot tell
        is_the_players_lag = on_time and lags.state > 0
        if not is_the_players_lag:
            of_inputs[j] = lags.state
            asked_of_reference.add(round(lags.state - lags.reference))
        of_probing[j] = of_inputs[j] - lags.probing
        if lags.state > 0 and on_time is None:
            may_be_reaction = True
        if lags.state < 0 and (on_time or is_a_copy(log, law, j)):
            may_be_copied = True

    # Where the laws ask for different shifts of the reference, each keeps its own lag.
    of_reference = asked_of_reference.pop() if len(asked_of_reference) == 1 else 0
    lateness = np.concatenate([np.zeros(log.n), of_inputs, of_probing, np.full(log.n, of_reference)])
    return _Shift(lateness, may_be_reaction, may_be_copied)


def _lags_that_remain(reading: Reading, lateness: Array) -> list[Lags]:
    """The lags of each law, once the channels have been moved back by this lateness."""
    _, of_inputs, _, of_reference = reading.windows.log.split(lateness)
    remaining = []
    for law, of_input in zip(reading.laws, of_inputs):
        state = law.lags.state - of_input
        reference = round(law.lags.reference - of_input + of_reference[0], 2)
        remaining.append(Lags(state, reference))
    return remaining


def _spoils_the_plant(before: Reading, after: Reading) -> bool:
    """Whether the best plant explains some state far worse after a shift, as it does if an input was on time."""
    return bool(np.any(after.windows.misfit > SPOILED * before.windows.misfit + LEAST_MISFIT))


def _with_possible_lags_only(reading: Reading) -> Reading:
    """The reading without the lags that no player can have: behind a future state, or behind its own probing."""
    kept = []
    for law in reading.laws:
        is_possible = law.lags.state >= 0 and not law.lags.probing
        kept.append(law if is_possible else replace(law, lags=Lags()))
    return reading.falling_back_on(kept)
