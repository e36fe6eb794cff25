"""Other fits of the gains that a log allows, and that were not adopted. The error bars cover each of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.display import numbers
from .._base.errors import ExcitationError
from .._base.linalg import Array
from .._logs.block_regression import SIGNIFICANT
from .._logs.diagnosis import Examined
from .._logs.feedback_law import Lags
from .input_fit import InputFit
from .skews import possible_skews

_LEAST_MOVE = 0.01  # of a gain; less is not worth a word
_MOST_SHRINKING = 0.1  # of a gain, by noise, before feedback is hard to tell from feedforward


@dataclass
class Rivals:
    """Each reading is the fits that differ in it. ``unbounded`` are the inputs for which some reading has no fit."""

    readings: list[list[InputFit]] = field(default_factory=list)
    unbounded: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, fits: Sequence[InputFit]) -> None:
        """A cause that may act on any one of these inputs, or on all of them."""
        self.readings += [[fit] for fit in fits]
        if len(fits) > 1:
            self.readings.append(list(fits))

    def standard_error(self, fit: InputFit) -> Array:
        """√(s² + d²), for the largest standard error s of any fit of this input, and its largest distance d."""
        if fit.input.j in self.unbounded:
            return np.full(len(fit.gain), np.inf)
        own = [fit, *(other for reading in self.readings for other in reading if other.input.j == fit.input.j)]
        of_noise = np.max([other.standard_error for other in own], axis=0)
        distance = np.max([np.abs(other.gain - fit.gain) for other in own], axis=0)
        return np.hypot(of_noise, distance)


def rivals_of(examined: Examined, fits: Sequence[InputFit], same_instant: bool) -> Rivals:
    """The rivals of these fits, with what to say of them."""
    rivals = Rivals()
    _add_withheld(rivals, examined, fits)
    _add_no_lag(rivals, examined, fits)
    _add_offsets(rivals, examined, fits)
    _add_drift(rivals, fits)
    _add_sensor_noise(rivals, fits)
    if examined.is_doubted:  # a fault that was warned of accounts for any move
        rivals.warnings.clear()
    if not same_instant:
        _add_skews(rivals, fits)
    return rivals


def _refitted(fit: InputFit, **changes: Any) -> InputFit | None:
    """The fit in another form, or None if the log does not determine it."""
    with suppress(ExcitationError):
        return replace(fit.input, **changes).fit()
    return None


def _moves_far(fit: InputFit, other: InputFit) -> bool:
    allowed = np.maximum(SIGNIFICANT * fit.standard_error, _LEAST_MOVE * np.abs(fit.gain))
    return bool(np.any(np.abs(other.gain - fit.gain) > allowed))


def _both_ways(fit: InputFit, other: InputFit) -> str:
    return f"{fit.input.name} goes from ({numbers(fit.gain, 'z.3g')}) to ({numbers(other.gain, 'z.3g')})"


def _may_be_biased(fit: InputFit, other: InputFit, allowing_for: str, remedy: str) -> str:
    return (
        f"The gain of player {fit.input.player + 1} may be biased. That of {_both_ways(fit, other)} if the fit "
        f"allows for {allowing_for}. The error bars cover both. {remedy}"
    )


def _add_withheld(rivals: Rivals, examined: Examined, fits: Sequence[InputFit]) -> None:
    """Laws that explain an input clearly better: with lags that were not confirmed, or with feedforward."""
    others = []
    for fit in fits:
        law = examined.withheld.get(fit.input.j)
        if law is None:
            continue
        other = _refitted(fit, law=law, instruments=fit.input.instruments or bool(law.feedforward))
        if other is not None:
            others.append(other)
        elif law.feedforward:
            rivals.unbounded.append(fit.input.j)
            rivals.notes.append(
                f"The error bars have no ends, since this log cannot tell the feedback of {fit.input.name} from its "
                "feedforward. Add disturbances or probing, or give that gain."
            )
        if other is not None and _moves_far(fit, other):
            allowing_for = "other rows of the log, which explain the input clearly better but could not be confirmed"
            remedy = "Check the logger's timing, and look for a limit or feedforward."
            rivals.warnings.append(_may_be_biased(fit, other, allowing_for, remedy))
    rivals.add(others)


def _add_no_lag(rivals: Rivals, examined: Examined, fits: Sequence[InputFit]) -> None:
    """Laws without their lag, where it was found beside feedforward that is left out, and may owe everything to it."""
    others = []
    for fit in fits:
        withheld = examined.withheld.get(fit.input.j)
        if withheld is not None and withheld.feedforward and any(fit.input.law.lags):
            others.append(_refitted(fit, law=replace(fit.input.law, lags=Lags())))
    rivals.add([other for other in others if other is not None])


def _add_offsets(rivals: Rivals, examined: Examined, fits: Sequence[InputFit]) -> None:
    """Laws with a constant, if offsets were not tested. One that moves no gain far would only add its noise."""
    if "offset" not in examined.diagnosis.untested:
        return
    others = []
    for fit in fits:
        other = _refitted(fit, centre=np.zeros(examined.log.n)) if fit.input.centre is None else None
        if other is not None and _moves_far(fit, other):
            others.append(other)
            remedy = "If there may be a trim or a bias, take it out, or pass operating_point to estimate_gains."
            rivals.warnings.append(_may_be_biased(fit, other, "an offset, which this log could not settle", remedy))
    rivals.add(others)


def _add_drift(rivals: Rivals, fits: Sequence[InputFit]) -> None:
    """The gains before a change, and those after it."""
    drifting = [fit for fit in fits if fit.input.law.change is not None]
    before = [_refitted(fit, stretch=(0, fit.input.law.change)) for fit in drifting]
    after = [_refitted(fit, stretch=(fit.input.law.change, np.inf)) for fit in drifting]
    for others in (before, after):
        rivals.add([other for other in others if other is not None])


def _add_sensor_noise(rivals: Rivals, fits: Sequence[InputFit]) -> None:
    """Noise shrinks a plain fit by its share of the outputs' motion, and not one with instruments.

    With feedforward, only the motion that the reference does not explain counts. Where it is all noise, no fit helps.
    """
    others = []
    moves = []
    for fit in fits:
        other = fit if fit.input.instruments else _refitted(fit, instruments=True)
        if other is None:
            continue
        if (k := other.output_lost_in_noise()) is not None:
            rivals.unbounded.append(fit.input.j)
            rivals.notes.append(
                f"The error bars have no ends, since this log cannot show how {fit.input.name} depends on y[{k}] of "
                f"player {fit.input.player + 1}. Within its noise, that output is at rest or only follows the others. "
                "Record from other initial states, or with probing."
            )
        elif other is not fit and (fit.input.law.feedforward or _moves_far(fit, other)):
            others.append(other)
            share = np.abs(other.gain - fit.gain).max() / np.abs(other.gain).max()
            if fit.input.law.feedforward and share > _MOST_SHRINKING:
                rivals.warnings.append(_little_but_noise(fit, other))
            else:
                moves.append((share, _both_ways(fit, other)))
    rivals.add(others)
    share, both_ways = max(moves, default=(0.0, ""))
    if share > _LEAST_MOVE:
        rivals.notes.append(
            "The error bars cover the bias that sensor noise may have left. With instruments=True, the gain of "
            f"{both_ways}."
        )


def _little_but_noise(fit: InputFit, other: InputFit) -> str:
    allowing_for = "sensor noise, since little but noise tells its feedback from feedforward"
    remedy = "States that are late by part of a row can pass for feedforward too. Add probing or disturbances."
    return _may_be_biased(fit, other, allowing_for, remedy)


def _add_skews(rivals: Rivals, fits: Sequence[InputFit]) -> None:
    """The states one row earlier or later, where that explains an input about as well."""
    by_shift: dict[Lags, list[InputFit]] = {}
    moves = []
    for fit in fits:
        for skew in possible_skews(fit.input):
            if (other := _refitted(fit, law=skew.law)) is not None:
                by_shift.setdefault(skew.shift, []).append(other)
                moves.append((skew.share, _both_ways(fit, other)))
    for others in by_shift.values():
        rivals.add(others)
    share, both_ways = max(moves, default=(0.0, ""))
    if share > _LEAST_MOVE:
        rivals.notes.append(
            "The error bars are wide, since this log cannot show that the states and the inputs were logged at the "
            f"same instant. One row moves the gains by {share:.1%}: that of {both_ways}. If you know that they were, "
            "pass same_instant=True. Or add probing, and log it."
        )
