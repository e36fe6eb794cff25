"""Test what the data-driven methods assume of a log, and put right what can be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, least_squares
from .._game.plant import Plant
from .._signals.recording import Recording
from . import faults as find
from .bending import bend_of
from .feedback_law import Law, Smoothed
from .law_at_samples import exact_lags, sample_regression, sample_residual
from .log import Log
from .plant_lags import LEAST_SHIFT, is_input_on_time, plant_lateness
from .saturation import limited_law
from .windows import FEWEST_TO_TEST, Windows, natural_width

# The faults that bear on each estimate. "plant" bears on whatever a plant is given to.
OF_THE_PLANT = ("hold", "delay", "offset", "nonlinear", "unexplained")
OF_THE_GAINS = ("delay", "reaction", "saturation", "feedforward", "drift", "offset")
_CORRECTABLE = ("hold", "delay", "saturation", "feedforward", "offset")
_REMEDY = " Pass correct=True where it is offered, or use diagnose(recording).corrected."
_HARMLESS = " It moves the result by less than a standard error."
_SPOILED = 2.0  # times the plant's misfit, which chance does not reach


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
    kinds = {reason: [kind for kind in untested if untested[kind] == reason] for reason in untested.values()}
    return [f"Not tested ({', '.join(own)}): {reason}" for reason, own in kinds.items()]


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
    [A, B]ᵀ, to show what a nonlinearity could change.
    """

    log: Log
    laws: list[Law]
    diagnosis: Diagnosis
    is_doubted: bool = False
    bend: Array | None = None


class _Laws(NamedTuple):
    smoothed: Smoothed
    laws: list[Law]

    @classmethod
    def of(cls, windows: Windows) -> "_Laws":
        """Limits come first. The smoothed signals show the rest, and where they cannot, the samples may show lags."""
        log = windows.log
        laws, cuts = zip(*(limited_law(log, j) for j in range(log.m)))
        smoothed = Smoothed(log, windows.noise, np.column_stack(cuts))
        if smoothed.is_testable:
            return cls(smoothed, [replace(smoothed.best_law(j), limits=law.limits) for j, law in enumerate(laws)])
        return cls(smoothed, [exact_lags(log, law, j, windows.noise) for j, law in enumerate(laws)])


def examine(log: Log, plant: Plant | None) -> Examined:
    """Find each fault, put it right, and test the rest on what is left. The result holds the corrected log."""
    try:
        windows = Windows(log, natural_width(log))
    except ExcitationError:
        untested = dict.fromkeys([*OF_THE_PLANT, *OF_THE_GAINS], find.TOO_POOR)
        return Examined(
            log, [Law()] * log.m, Diagnosis({}, [], np.zeros(0), np.zeros((0, 0)), log.recordings, untested)
        )
    found, lateness, wrong_hold = _Laws.of(windows), np.zeros(2 * (log.n + log.m)), False

    # Step 1: channels that the plant's regression shows to be late, unless a law would then act on the future.
    # A lag alone also keeps u from being a function of x, but then nothing from outside moves the loop.
    is_driven = log.w.any() or log.r.any() or not any(law.lags.state for law in found.laws)
    if is_driven and log.lack_of_excitation is None:
        late, flip, aligned = plant_lateness(windows)
        if aligned is not windows:
            moved = _Laws.of(aligned)
            if all(law.lags.state > -LEAST_SHIFT for law in moved.laws):
                lateness, wrong_hold, windows, found = late, flip, aligned, moved

    # Step 2: lags that remain in the feedback law are the logger's, unless the plant shows them to be the player's.
    laws = [Law(limits=law.limits) if _is_chance(windows, law, j) else law for j, law in enumerate(found.laws)]
    found = found._replace(laws=laws)
    late, reactions, is_undecided = _lags_in_laws(windows.log, found.laws, plant)
    if late.any():
        lateness, windows = lateness + late, Windows(windows.log.aligned(late), windows.width)
        found = _Laws.of(windows)
    faults = find.timing(log, lateness, wrong_hold, is_undecided) | find.reaction(log, reactions)
    faults |= find.saturation(windows.log, found.laws) | find.in_laws(found.smoothed, found.laws)

    # Step 3: constants in either regression.
    constants = find.offsets(windows, found.smoothed, found.laws, is_excited=log.lack_of_excitation is None)
    if constants is not None and constants[1]:
        offsets, named = constants
        sizes = ", ".join(f"{offsets[k]:.3g} on {log.names[k]}" for k in named)
        faults["offset"] = f"The log has an offset, or another operating point than zero: {sizes}."
        windows = Windows(windows.log.less(offsets), windows.width)
        found = found._replace(laws=[law.less(offset) for law, offset in zip(found.laws, offsets[log.n :])])
    faults = {kind: text + _REMEDY if kind in ("hold", "delay", "offset") else text for kind, text in faults.items()}

    # Step 4: what is still left. A plant that is contradicted comes first, since it may cause all the rest.
    inputs = [sample_residual(windows.log, law, j) for j, law in enumerate(found.laws)]
    # A limit also keeps u from being a function of x, but then only disturbances may move the loop.
    is_excited = log.lack_of_excitation is None and bool(log.w.any() or log.r.any() or "saturation" not in faults)
    bend = bend_of(windows) if is_excited else None
    if plant is not None:
        faults = find.contradicted(windows, plant, bend) | faults
    faults |= find.nonlinear(bend) | find.unexplained(windows)
    if "drift" not in faults:
        faults |= find.unlogged_probing(log, inputs)

    # Step 5: what could not be tested.
    is_long = plant is None or len(windows.rise) >= FEWEST_TO_TEST
    could_run = {"plant": is_long, "offset": constants is not None, "nonlinear": bend is not None}
    untested = find.untested(found.smoothed, windows, is_excited, could_run)
    untested = {kind: reason for kind, reason in untested.items() if kind not in faults}
    diagnosis = _diagnosis(faults, untested, windows, found.laws)
    return Examined(windows.log, found.laws, diagnosis, bend=None if bend is None else bend.slopes)


def _is_chance(windows: Windows, law: Law, j: int) -> bool:
    """Whether a law acts on the future, although moving its input to match would spoil the plant's fit.

    Where the input passes through a delay state, the next state holds the feedback too, and may have less noise.
    """
    if law.lags.state > -LEAST_SHIFT or law.feedforward or law.change is not None:
        return False
    log = windows.log
    lateness = np.zeros(2 * (log.n + log.m))
    _, of_u, of_w, _ = log.split(lateness)
    of_u[j], of_w[j] = law.lags.state, law.lags.state - law.lags.probing
    moved = Windows(log.aligned(lateness), windows.width)
    return bool(moved.misfit.max() > _SPOILED * windows.misfit.max())


def _lags_in_laws(log: Log, laws: Sequence[Law], plant: Plant | None) -> tuple[Array, dict[int, float], bool]:
    """The lateness of the channels, the inputs that react late, and whether any lag could be either."""
    lateness, reactions, is_undecided, of_reference = np.zeros(2 * (log.n + log.m)), {}, False, set()
    _, of_u, of_w, of_r = log.split(lateness)
    for j, (state, reference, probing) in enumerate(law.lags for law in laws):
        on_time = is_input_on_time(log, j, state, plant) if state else False
        if not on_time:
            of_u[j], is_undecided = state, is_undecided or (on_time is None and state > 0)
            of_reference.add(round(state - reference))
        elif state > 0:  # no player acts on the future, so such a lag is chance
            reactions[j] = state
        of_w[j] = of_u[j] - probing
    if len(of_reference) == 1:  # otherwise each law keeps its own
        of_r[:] = of_reference.pop()
    return lateness, reactions, is_undecided


def _diagnosis(faults: dict[str, str], untested: dict[str, str], windows: Windows, laws: Sequence[Law]) -> Diagnosis:
    log = windows.log
    residuals, sizes = [windows.residual], [column_norms(windows.rise)]
    for j, law in enumerate(laws):
        rows = np.clip(windows.steps.rows, law.margins[0], len(log.t) - 1 - law.margins[1])
        regressors, feedback = sample_regression(log, law, j, rows)
        table = np.column_stack([feedback, regressors]) * law.is_free(log.u[rows, j])[:, None]
        y, Z = np.split(windows.sums(table), [1], axis=1)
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
    """What every function does with a log: the one to use, and notes for the result.

    Only faults of these ``kinds`` bear on the caller, who is warned of those that are not corrected. A small offset or
    bend is in most real logs, so it counts only if it moves the caller's ``estimate`` by more than its standard error.
    """
    correct, bent = check.flag(correct, "correct"), examine(log, plant)
    corrected = bent._replace(bend=None)
    as_given, notes, doubts = Examined(log, [Law()] * log.m, corrected.diagnosis), list[str](), list[str]()
    faults = corrected.diagnosis.faults
    for kind, text in faults.items():
        if correct and kind in _CORRECTABLE:
            notes.append("Corrected: " + text.removesuffix(_REMEDY).removesuffix(find.ALLOW_FOR_IT))
        elif kind == "offset" and kind in kinds and not doubts and not _differ(estimate, as_given, corrected):
            notes.append(text.removesuffix(_REMEDY) + _HARMLESS)
        elif kind == "nonlinear" and kind in kinds and not doubts and not _differ(estimate, corrected, bent):
            notes.append(text.removesuffix(find.GIVE_THE_PLANT) + _HARMLESS)
        elif kind in kinds or kind == "plant":
            doubts.append(text)
    warn_about_data(doubts)
    if set(OF_THE_PLANT) <= set(kinds) and log.r.any() and not log.w.any():
        notes.append(find.FROM_THE_REFERENCE)
    notes += _not_tested({kind: reason for kind, reason in corrected.diagnosis.untested.items() if kind in kinds})
    is_doubted = any(faults.get(kind) in doubts for kind in OF_THE_GAINS)
    return (corrected if correct else as_given)._replace(is_doubted=is_doubted), notes + doubts


def _differ(estimate: Callable[[Examined], tuple[Array, Array]], first: Examined, second: Examined) -> bool:
    try:
        (before, shown), (after, errors) = estimate(first), estimate(second)
    except (ExcitationError, InputError):
        return True
    # A large offset widens the errors too, and must not hide behind them.
    return bool(np.any(np.abs(after - before) > np.clip(shown, errors, 3 * errors)))
