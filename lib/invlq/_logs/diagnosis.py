"""Test what the data-driven methods assume of a log, and put right what can be. Five rules hold throughout.

1. Every test takes the noise from one account, which is `Noise`.
2. No fault is named unless a misfit `needs_a_fault`. A test that cannot tell says so itself, by a `NotRun`.
3. No correction is used unless `is_improved` accepts it, and each one that is used is named as a fault.
4. A fit that was made and not adopted still counts. The error bars cover it, with a warning if it moves a gain far.
5. The model that is judged is the one that is returned. Of lags that the log cannot tell apart, it has the `simplest`.

A fault adds terms to the law's regression or to the plant's. The law's are fitted to smoothed signals, and need no
probing; whole lags are then tried on the samples themselves. The plant decides whether a lag in the law is the logger's
or the player's. If it cannot, the fault is a delay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.display import Displayed
from .._base.errors import ExcitationError
from .._base.linalg import Array, column_norms, unexplained_by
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
    corrected : the recordings with delays and offsets put right, and with kinks taken for held inputs.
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
        lines = [*self.faults.values(), *not_tested(self.untested)] or ["No fault was found in the log."]
        return [*lines, f"Unexplained: {shares or 'not known'}."]


def not_tested(untested: dict[str, str]) -> list[str]:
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

    ``withheld`` is as in `Reading`. ``offsets`` are those of [x, u] that were taken out of the log. ``bend`` is the
    change of [A, B]ᵀ that a nonlinearity could make, and ``is_bent`` whether a fit is to add it. ``is_doubted`` is
    whether the user was warned of a fault in the laws that remains.
    """

    log: Log
    laws: list[Law]
    diagnosis: Diagnosis
    withheld: dict[int, Law]
    offsets: Array
    bend: Array | None = None
    is_bent: bool = False
    is_doubted: bool = False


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
    centred, offsets, of_offsets = _without_offsets(timed, plant)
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
    return Examined(windows.log, laws, diagnosis, timed.withheld, offsets, bend=None if bend is None else bend.slopes)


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
    return Examined(log, [Law()] * log.m, diagnosis, withheld={}, offsets=np.zeros(log.n + log.m))


def _is_excited(log: Log, is_limited: bool) -> bool:
    """Whether the log can tell A from B."""
    if log.lack_of_excitation is not None:
        return False
    # A limit also keeps u from being a function of x, but then only disturbances may move the loop.
    is_driven = bool(log.w.any() or log.r.any())
    return is_driven or not is_limited


def _without_offsets(reading: Reading, plant: Plant | None) -> tuple[Reading, Array, dict[str, str]]:
    """The reading with its offsets taken out, if they are significant and the judge agrees; those; and what to say."""
    log = reading.windows.log
    none = np.zeros(log.n + log.m)
    offsets = fit_offsets(reading.windows, reading.smoothed, reading.laws)
    said = find.offsets(log, offsets)
    if offsets is None or not offsets.is_significant:
        return reading, none, said
    centred = reading.less(offsets.values)
    if is_improved(reading, centred, plant):
        return centred, offsets.values, said
    return reading, none, {"offset": find.NOT_CONFIRMED}


def _diagnosis(found: dict[str, str], windows: Windows, laws: Sequence[Law]) -> Diagnosis:
    """The result for users: what was ``found``, and what the best plant and the laws leave of each channel."""
    log = windows.log
    untested = {kind: str(text) for kind, text in found.items() if isinstance(text, find.NotRun)}
    faults = {kind: text for kind, text in found.items() if kind not in untested}
    residuals = [windows.residual]
    sizes = [column_norms(windows.rise)]
    for j, law in enumerate(laws):
        Z, y = windowed_law(windows, law, j)
        residuals.append(unexplained_by(Z, y))
        sizes.append(column_norms(y))
    shares = np.hstack(residuals) / np.concatenate(sizes)
    unexplained = np.linalg.norm(shares, axis=0)
    return Diagnosis(faults, log.names, unexplained, shares * len(shares) ** 0.5, log.recordings, untested)
