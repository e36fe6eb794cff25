"""What becomes of a diagnosis in a function that fits the log: corrections, warnings, notes, or a question."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array
from .._game.plant import Plant
from . import faults as find
from .diagnosis import OF_THE_GAINS, OF_THE_PLANT, Examined, examine, not_tested
from .feedback_law import Law
from .log import Log

Estimate = Callable[[Examined], tuple[Array, Array]]  # gives values and their standard errors
_BY_DEFAULT = ("hold", "delay", "saturation", "offset")
_HARMLESS = " It moves the result by less than a standard error."
_ROUNDING = 1e-9  # of the largest entry of an estimate


def screened(
    log: Log, plant: Plant | None, correct: bool | None, kinds: Sequence[str], estimate: Estimate
) -> tuple[Examined, list[str]]:
    """Diagnose a log on behalf of a function that fits it. Returns the log to use, and notes for the result.

    Only faults of these ``kinds`` bear on the caller. A small offset or bend is in most real logs, so it counts only if
    it moves the caller's ``estimate`` by more than its standard error.

    Raises
    ------
    InputError
        For kinks that move the estimate, since only the user knows their cause.
    """
    correct = check.optional_flag(correct, "correct")
    found = examine(log, plant)
    faults = {kind: text for kind, text in found.diagnosis.faults.items() if kind in kinds or kind == "plant"}
    as_given = found._replace(log=log, laws=[Law(change=law.change) for law in found.laws])

    has_kinks = "hold" in faults and not log.sampling.hold
    if has_kinks and correct is not False:
        if _differ(estimate, as_given, found):
            raise InputError(faults["hold"])
        del faults["hold"]

    correctable = {None: _BY_DEFAULT, True: (*_BY_DEFAULT, "feedforward"), False: ()}[correct]
    notes: list[str] = []
    warnings: list[str] = []
    corrected = []
    doubted: list[str] = []
    for kind, text in faults.items():
        is_harmless = False
        if kind == "offset" and not correct and not warnings:  # after a warning, the estimate is no measure
            is_harmless = not _differ(estimate, as_given, found)
        if kind == "nonlinear" and not doubted:
            is_harmless = not _differ(estimate, found, found._replace(is_bent=True))

        if is_harmless:
            notes.append(find.without_remedy(text) + _HARMLESS)
        elif kind in correctable:
            corrected.append(kind)
            (notes if correct else warnings).append(find.corrected(find.without_remedy(text), was_asked=bool(correct)))
        else:
            doubted.append(kind)
            warnings.append(text)

    identifies_the_plant = set(OF_THE_PLANT) <= set(kinds)
    if identifies_the_plant and log.r.any() and not log.w.any():
        notes.append(find.FROM_THE_REFERENCE)
        warnings += find.too_few_references(log)
    warn_about_data(warnings)
    notes += not_tested({kind: reason for kind, reason in found.diagnosis.untested.items() if kind in kinds})

    used = as_given
    if corrected or ("reaction" in faults and correct is not False):
        used = found if "offset" in corrected else _with_offsets_back(found)
    if correct is None:
        used = _with_feedforward_withheld(used, found.laws)
    bend = found.bend if "nonlinear" in doubted else None
    return used._replace(bend=bend, is_doubted=any(kind in OF_THE_GAINS for kind in doubted)), notes + warnings


def _with_offsets_back(found: Examined) -> Examined:
    if not found.offsets.any():
        return found
    on_inputs = found.offsets[found.log.n :]
    laws = [replace(law, limits=tuple(law.limits + offset)) for law, offset in zip(found.laws, on_inputs)]
    return found._replace(log=found.log.less(-found.offsets), laws=laws)


def _with_feedforward_withheld(used: Examined, found: Sequence[Law]) -> Examined:
    """Fitting feedforward can do harm, so unless that is asked for, it is only a rival."""
    withheld = dict(used.withheld)
    for j, (law, with_all_terms) in enumerate(zip(used.laws, found)):
        if with_all_terms.feedforward:
            withheld[j] = replace(law, feedforward=with_all_terms.feedforward)
    return used._replace(laws=[replace(law, feedforward=None) for law in used.laws], withheld=withheld)


def _differ(estimate: Estimate, first: Examined, second: Examined) -> bool:
    """Whether the estimates from two forms of a log differ by more than a standard error, or either one fails."""
    try:
        before, errors_before = estimate(first)
        after, errors_after = estimate(second)
    except (ExcitationError, InputError):
        return True
    # A large offset widens the errors too, and must not hide behind them.
    errors = np.clip(errors_before, errors_after, 3 * errors_after)
    rounding = _ROUNDING * np.abs(after).max()
    return bool(np.any(np.abs(after - before) > errors + rounding))
