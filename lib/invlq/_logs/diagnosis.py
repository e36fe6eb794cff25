"""Test what the data-driven methods assume of a log, and put right what can be. Five rules hold throughout.

1. Every test takes the noise from one account, which is `Noise`.
2. No fault is named unless a misfit `needs_a_fault`. A test that cannot tell says so itself, by a `NotRun`.
3. No correction is used unless `is_improved` accepts it, and each one that is used is named as a fault.
4. A veto may withhold a name or a correction, but never the doubt. `fit_gains` tries what was withheld or not tested,
   and warns if that moves a gain well beyond its error.
5. The model that is judged is the one that is returned. Of lags that the log cannot tell apart, it has the `simplest`.

A fault adds terms to the law's regression or to the plant's. The law's are fitted to smoothed signals, and need no
probing; whole lags are then tried on the samples themselves. The plant decides whether a lag in the law is the logger's
or the player's. If it cannot, the fault is a delay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, least_squares
from .._game.plant import Plant
from .._signals.recording import Recording
from . import faults as find
from .corrections import aligned_by_laws, aligned_by_plant, with_judged_laws
from .feedback_law import Law
from .judge import is_improved
from .law_at_samples import windowed_law
from .log import Log
from .offsets import fit_offsets
from .reading import Reading
from .windows import Windows, natural_width

# The faults that bear on each estimate. "plant" bears on whatever a plant is given to.
OF_THE_PLANT = ("hold", "delay", "offset", "nonlinear", "unexplained")
OF_THE_GAINS = ("delay", "reaction", "saturation", "feedforward", "drift", "offset")
_CORRECTABLE = ("hold", "delay", "saturation", "feedforward", "offset")
_HARMLESS = " It moves the result by less than a standard error."
_ROUNDING = 1e-9  # of the largest entry of an estimate


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """What a log says about the assumptions behind a result.

    Attributes
    ----------
    faults : from each kind of fault that was found to its channel, size and remedy, in words. The likeliest cause is
        first. The kinds are "plant", "hold", "delay", "reaction", "saturation", "feedforward", "drift", "offset",
        "nonlinear", "unexplained", "probing" and, from `infer_costs`, "innovations".
    channels, unexplained : the channels' names, and the share of each that the model leaves unexplained, after any
        correction. For a state that is a share of its motion, and for an input a share of its feedback.
    residuals : (k, channels) what is left, in order through the log, relative to each channel's size.
    corrected : the recordings with the hold flag, delays and offsets put right.
    untested : from each kind of fault that this log could hide, because its test could not be run, to the reason.
    """

    faults: dict[str, str]
    channels: list[str]
    unexplained: Array
    residuals: Array
    corrected: list[Recording]
    untested: dict[str, str] = field(default_factory=dict)

    def _summary(self) -> list[str]:
        shares = ", ".join(f"{name} {share:.2%}" for name, share in zip(self.channels, self.unexplained))
        lines = [*self.faults.values(), *_not_tested(self.untested)] or ["No fault was found in the log."]
        return [*lines, f"Unexplained: {shares or 'not known'}."]


def _not_tested(untested: dict[str, str]) -> list[str]:
    """One line for each reason, with the kinds of fault that it kept from being tested."""
    kinds_by_reason: dict[str, list[str]] = {}
    for kind, reason in untested.items():
        kinds_by_reason.setdefault(reason, []).append(kind)
    return [f"Not tested ({', '.join(kinds)}): {reason}" for reason, kinds in kinds_by_reason.items()]


def diagnose(recording: Any, plant: Plant | None = None) -> Diagnosis:
    """Test a log of the whole state for lags, offsets, limits, friction, feedforward, drift and missing signals.

    Each fault adds terms to ẋ = A x + B u or to u = −F (x − r) + w, and is reported when they explain the log clearly
    better. The functions that take logs of the whole state run these tests themselves.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant.
    plant : a plant that the log should agree with.

    Raises
    ------
    InputError
        For a recording without inputs, or a plant of other sizes.

    Examples
    --------
    >>> from invlq import simulate
    >>> log = simulate(Plant(-1, [1]), [2], noise=0.01)
    >>> list(diagnose(Recording(log.t, log.x + 0.1, log.u, probe=log.probe)).faults)
    ['offset']
    """
    return examine(Log.of(recording, plant), plant).diagnosis


class Examined(NamedTuple):
    """A log, the form of each input's feedback law in it, and the diagnosis that led to both.

    ``is_doubted`` is whether the user was warned of a fault in those laws. ``bend`` is to be added to the fitted
    [A, B]ᵀ, to show what a nonlinearity could change. ``withheld`` is as in `Reading`.
    """

    log: Log
    laws: list[Law]
    diagnosis: Diagnosis
    withheld: dict[int, Law]
    is_doubted: bool = False
    bend: Array | None = None


def examine(log: Log, plant: Plant | None) -> Examined:
    """Find each fault, put it right, and test the rest on what is left. The result holds the corrected log."""
    try:
        as_logged = Reading.of(Windows(log, natural_width(log)))
    except ExcitationError:
        return _too_short_to_test(log)

    # Timing comes first, since a lag imitates the other faults.
    timed = aligned_by_plant(as_logged, plant)
    timed = aligned_by_laws(timed, plant)
    timed = with_judged_laws(timed, plant)
    of_limits = find.saturation(timed.windows.log, timed.laws)
    is_excited = _is_excited(log, is_limited=bool(of_limits))
    hold_was_flipped = timed.windows.log.sampling.hold != log.sampling.hold

    # The plant is tested on the log without its offsets.
    centred, of_offsets = _without_offsets(timed, plant)
    windows, laws = centred.windows, centred.laws
    of_bend, bend = find.nonlinear(windows, is_excited)

    # The likeliest cause is first. A plant that is contradicted may cause all the rest.
    found = {} if plant is None else find.contradicted(windows, plant, bend)
    found |= find.hold(timed.windows, hold_was_flipped, is_excited)
    found |= find.delay(timed.smoothed, timed.laws, timed.lateness, timed.may_be_reaction)
    found |= find.reaction(timed.smoothed, timed.laws)
    found |= of_limits
    found |= find.in_laws(timed.smoothed, timed.laws)
    found |= of_offsets
    found |= of_bend
    found |= find.unexplained(windows)
    found |= find.unlogged_probing(windows.log, timed.smoothed, laws)
    diagnosis = _diagnosis(found, windows, laws)
    return Examined(windows.log, laws, diagnosis, timed.withheld, bend=None if bend is None else bend.slopes)


def _too_short_to_test(log: Log) -> Examined:
    """The log as it is, with every test marked as not run."""
    diagnosis = Diagnosis(
        faults={},
        channels=[],
        unexplained=np.zeros(0),
        residuals=np.zeros((0, 0)),
        corrected=log.recordings,
        untested=dict.fromkeys([*OF_THE_PLANT, *OF_THE_GAINS], str(find.TOO_POOR)),
    )
    return Examined(log, [Law()] * log.m, diagnosis, withheld={})


def _is_excited(log: Log, is_limited: bool) -> bool:
    """Whether the log can tell A from B."""
    if log.lack_of_excitation is not None:
        return False
    # A limit also keeps u from being a function of x, but then only disturbances may move the loop.
    is_driven = bool(log.w.any() or log.r.any())
    return is_driven or not is_limited


def _without_offsets(reading: Reading, plant: Plant | None) -> tuple[Reading, dict[str, str]]:
    """The reading with its offsets taken out, if they are significant and the judge agrees; and what to say of them."""
    offsets = fit_offsets(reading.windows, reading.smoothed, reading.laws)
    said = find.offsets(reading.windows.log, offsets)
    if offsets is None or not offsets.is_significant:
        return reading, said
    centred = reading.less(offsets.values)
    if is_improved(reading, centred, plant):
        return centred, said
    return reading, {"offset": find.NOT_CONFIRMED}


def _diagnosis(found: dict[str, str], windows: Windows, laws: Sequence[Law]) -> Diagnosis:
    """The result for users: what was ``found``, and what the best plant and the laws leave of each channel."""
    log = windows.log
    untested = {kind: str(text) for kind, text in found.items() if isinstance(text, find.NotRun)}
    faults = {kind: text for kind, text in found.items() if kind not in untested}
    residuals = [windows.residual]
    sizes = [column_norms(windows.rise)]
    for j, law in enumerate(laws):
        Z, y = windowed_law(windows, law, j)
        residuals.append(y - Z @ least_squares(Z, y))
        sizes.append(column_norms(y))
    shares = np.hstack(residuals) / np.concatenate(sizes)
    unexplained = np.linalg.norm(shares, axis=0)
    return Diagnosis(faults, log.names, unexplained, shares * len(shares) ** 0.5, log.recordings, untested)


def screened(
    log: Log,
    plant: Plant | None,
    correct: bool,
    kinds: Sequence[str],
    estimate: Callable[[Examined], tuple[Array, Array]],
) -> tuple[Examined, list[str]]:
    """Diagnose a log on behalf of a function that fits it. Returns the log to use, and notes for the result.

    Only faults of these ``kinds`` bear on the caller, who is warned of those that are not corrected. A small offset or
    bend is in most real logs, so it counts only if it moves the caller's ``estimate`` by more than its standard error.
    """
    correct = check.flag(correct, "correct")
    bent = examine(log, plant)
    corrected = bent._replace(bend=None)
    diagnosis = corrected.diagnosis
    as_given = Examined(log, [Law()] * log.m, diagnosis, corrected.withheld)

    notes: list[str] = []
    doubts: list[str] = []
    for kind, text in diagnosis.faults.items():
        may_be_harmless = kind in kinds and not doubts  # after a warning, the estimate is no measure
        if correct and kind in _CORRECTABLE:
            notes.append("Corrected: " + text.removesuffix(find.REMEDY).removesuffix(find.ALLOW_FOR_IT))
        elif kind == "offset" and may_be_harmless and not _differ(estimate, as_given, corrected):
            notes.append(text.removesuffix(find.REMEDY) + _HARMLESS)
        elif kind == "nonlinear" and may_be_harmless and not _differ(estimate, corrected, bent):
            notes.append(text.removesuffix(find.GIVE_THE_PLANT) + _HARMLESS)
        elif kind in kinds or kind == "plant":
            doubts.append(text)

    identifies_the_plant = set(OF_THE_PLANT) <= set(kinds)
    if identifies_the_plant and log.r.any() and not log.w.any():
        notes.append(find.FROM_THE_REFERENCE)
        doubts += find.too_few_references(log)
    warn_about_data(doubts)
    notes += _not_tested({kind: reason for kind, reason in diagnosis.untested.items() if kind in kinds})
    used = corrected if correct and diagnosis.faults else as_given
    is_doubted = any(diagnosis.faults.get(kind) in doubts for kind in OF_THE_GAINS)
    return used._replace(is_doubted=is_doubted), notes + doubts


def _differ(estimate: Callable[[Examined], tuple[Array, Array]], first: Examined, second: Examined) -> bool:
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
