"""Test what the data-driven methods assume of a log."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, column_spreads, norm
from .._game.plant import Plant
from .._signals.recording import Recording, as_recordings, in_time_of
from .block_regression import BLOCKS, block_of, jackknife_error
from .excitation import check_excitation
from .plant_lags import SIGNIFICANT, Timing, find_timing, late_reactions
from .step_equations import WINDOW_OVERLAP
from .windowed_log import WindowedLog

_LEAST_OFFSET = 1e-3  # of a channel's standard deviation
_NAMED_OFFSET = 3.0  # standard errors
_POOR_MISFIT, _NOTABLE_MISFIT, _BEYOND_NOISE = 0.2, 0.05, 3.0
_CONTRADICTED = 1.2  # times the misfit of the best plant, ...
_LEAST_PLANT_MISFIT = 2e-3  # ... and at least this, which leaves room for the error of integration
_JUMP, _LEAST_JUMP = 10, 0.05  # times the median error of a step, plus this share of the state
_LEAST_SMOOTH_SHARE = 0.02
_CORRECTABLE = ("hold", "delay", "offset")
_REMEDY = "Pass correct=True where it is offered, or use diagnose(recording).corrected."


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """What a log says about the assumptions behind a result.

    Attributes
    ----------
    faults : from each kind of fault that was found to its channel, size and remedy, in words. The kinds are "hold",
        "delay", "offset", "reaction", "plant", "unexplained", "probing" and, from `infer_costs`, "innovations".
    channels, unexplained : the channels' names, and the share of each that the model leaves unexplained, after any
        correction. For a state that is a share of its motion, and for an input a share of its feedback.
    residuals : (k, channels) what is left, in order through the log, relative to each channel's size.
    corrected : the recordings with the hold flag, delays and offsets put right.
    """

    faults: dict[str, str]
    channels: list[str]
    unexplained: Array
    residuals: Array
    corrected: list[Recording]

    def _summary(self) -> list[str]:
        shares = ", ".join(f"{name} {share:.2%}" for name, share in zip(self.channels, self.unexplained))
        return [*(self.faults.values() or ["No fault was found in the log."]), f"Unexplained: {shares or 'not known'}."]


def diagnose(recording: Any, plant: Plant | None = None) -> Diagnosis:
    """Test a log of the whole state for offsets, delays, a wrong hold flag, and signals that it lacks.

    Each fault adds a term to ẋ = A x + B u or to u = −F x + w. It is reported when its coefficient is 4.5 standard
    errors from zero and large enough to matter. Delays can be seen only with probing.
    The functions that take logs of the whole state run these tests themselves.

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
    recordings = as_recordings(recording)
    if plant is not None:
        recordings = of_plant(recordings, plant)
    channels = channel_names(recordings[0], "x")
    try:
        log = WindowedLog(recordings)
    except ExcitationError:  # too short to test
        return Diagnosis({}, [], np.zeros(0), np.zeros((0, 0)), recordings)
    faults, is_probed = {}, False
    with suppress(ExcitationError):
        check_excitation(recordings)
        is_probed = True
        timing, log = find_timing(recordings, log)
        faults = _timing_faults(timing, log, channels, recordings[0].hold)
        recordings = timing.applied(recordings)
    offsets, named = _offsets(log, is_probed)
    if named:
        sizes = ", ".join(f"{offsets[k]:.3g} on {channels[k]}" for k in named)
        faults["offset"] = f"The log has an offset, or another operating point than zero: {sizes}. {_REMEDY}"
        recordings = [each._less(offsets) for each in recordings]
        log = WindowedLog(recordings, log.width)
    if plant is not None:
        faults |= _plant_fault(log, plant)
    faults |= _lacking_signals(log, channels, recordings[0].discrete)
    misfits = np.concatenate([log.plant_misfit, log.feedback_misfit])
    residuals = np.hstack(
        [log.plant_residual / column_norms(log.rise), log.feedback_residual / column_norms(log.feedback)]
    )
    return Diagnosis(faults, channels, misfits, residuals * len(residuals) ** 0.5, recordings)


def of_plant(recordings: Sequence[Recording], plant: Plant) -> list[Recording]:
    """Check the recordings against a given plant, whose kind of time they then take."""
    check.instance(plant, Plant, "plant")
    if (plant.n_states, plant.input_sizes) != (recordings[0].n_states, recordings[0].input_sizes):
        raise InputError(
            f"plant has {plant.n_states} states and input sizes {plant.input_sizes}, unlike the recording."
        )
    return in_time_of(recordings, plant)


def screened(
    recordings: Sequence[Recording], plant: Plant | None, correct: bool, kinds: Sequence[str]
) -> tuple[list[Recording], Diagnosis, list[str]]:
    """What every function does with a log: the recordings to use, their diagnosis, and notes for the result.

    Only faults of these ``kinds`` matter to the caller. It is warned of those that are not corrected.
    """
    diagnosis, notes, doubts = diagnose(recordings, plant), [], []
    for kind, text in diagnosis.faults.items():
        if check.flag(correct, "correct") and kind in _CORRECTABLE:
            notes.append("Corrected: " + text.removesuffix(" " + _REMEDY))
        elif kind in kinds:
            doubts.append(text)
    warn_about_data(doubts)
    return diagnosis.corrected if correct else list(recordings), diagnosis, notes + doubts


def _timing_faults(timing: Timing, log: WindowedLog, channels: Sequence[str], hold: bool) -> dict[str, str]:
    faults, (n, m), step = {}, (log.n, log.m), log.steps.typical
    if timing.wrong_hold:
        actual, taken = ("smooth", "held") if hold else ("held between samples", "smooth")
        faults["hold"] = (
            f"The inputs are {actual}, but the recording takes them for {taken}, which shifts them by half a sample "
            f"({step / 2:.3g}). It needs hold={not hold}. {_REMEDY}"
        )
    # A probing signal is named only if it does not simply go with its input.
    late = timing.lateness - np.concatenate([np.zeros(n + m), timing.lateness[n : n + m]])
    names = dict(enumerate([*channels, *(f"the probing of {name}" for name in channels[n:])]))
    if n > 1 and np.ptp(late[:n]) == 0:
        names = {0: "the states"} | {k: name for k, name in names.items() if k >= n}
    delays = [
        f"{name} {abs(late[k]):g} sample(s) {'late' if late[k] > 0 else 'early'}"
        for k, name in names.items()
        if late[k]
    ]
    if delays:
        faults["delay"] = (
            f"There is a delay between channels: the log has {', '.join(delays)}, at {step:.3g} a sample. {_REMEDY}"
        )
    if reactions := late_reactions(log):
        sizes = ", ".join(f"{channels[n + j]} by {delay * step:.3g}" for j, delay in reactions.items())
        faults["reaction"] = (
            f"The feedback lags the state ({sizes}), so it is not a constant gain, and estimated gains are biased. "
            "Model that delay by more states."
        )
    return faults


def _offsets(log: WindowedLog, is_probed: bool) -> tuple[Array, list[int]]:
    """The offsets x̄ and ū, from c = −A x̄ − B ū and d = F x̄ + ū, and the channels to name: none if they are absent."""
    n, m = log.n, log.m
    plant = log.plant_regression(*([log.I_u] if is_probed else []), log.duration)
    feedback = log.feedback_regression()
    if plant is None or feedback is None:
        return np.zeros(n + m), []
    size, estimates = column_spreads(np.hstack([log.x, log.u])), []
    for theta, of_feedback in zip(plant.left_out, feedback.left_out):
        B = theta[n:-1].T if is_probed else np.zeros((n, m))  # without probing, A is the closed loop's
        system = np.block([[-theta[:n].T, -B], [-of_feedback[:n].T, np.eye(m)]]) * size
        rows = column_norms(system.T)
        estimates.append(np.linalg.lstsq(system / rows[:, None], np.append(theta[-1], of_feedback[-1]) / rows)[0])
    # An offset can be plain in c or d, and yet hard to assign to a channel.
    constants = np.hstack(
        [plant.left_out[:, -1] * norm(log.duration) / column_norms(log.rise), feedback.left_out[:, -1] / size[n:]]
    )
    found = np.hstack([estimates, constants])
    scores = np.abs(found.mean(axis=0)) / (jackknife_error(found) + _LEAST_OFFSET / SIGNIFICANT)
    if scores.max() < SIGNIFICANT:
        return np.zeros(n + m), []
    named = np.flatnonzero(scores[: n + m] >= min(_NAMED_OFFSET, scores[: n + m].max()))
    return np.mean(estimates, axis=0) * size, named.tolist()


def _plant_fault(log: WindowedLog, plant: Plant) -> dict[str, str]:
    """A right plant leaves only noise and disturbances, which neither the past nor the probing can predict."""
    drift = plant.A if plant.dt is None else plant.A - np.eye(log.n)
    Z = np.hstack([log.I_x, log.I_u])
    residual = log.rise - Z @ np.hstack([drift, *plant.B]).T / (1 if plant.dt is None else log.steps.typical)
    misfit = np.linalg.norm(residual, axis=0) / column_norms(log.rise)
    # Each block's sum of products with what came a whole window earlier, and with the probing.
    lag = WINDOW_OVERLAP + 1
    predictors = np.hstack([Z[:-lag], log.push[lag:] * log.has_probe])
    blocks = np.eye(BLOCKS)[block_of(log.position[lag:])]
    sums = np.stack([blocks.T @ (predictors * column[:, None]) for column in residual[lag:].T], axis=1)
    is_predicted = np.any(np.abs(sums.sum(axis=0)) > SIGNIFICANT * BLOCKS**0.5 * sums.std(axis=0, ddof=1), axis=1)
    # A short transient fills too few blocks for that test, but then the best plant is far better.
    is_beaten = misfit > np.where(is_predicted, _CONTRADICTED, _BEYOND_NOISE) * log.plant_misfit
    wrong = np.flatnonzero(is_beaten & (misfit > _LEAST_PLANT_MISFIT))
    if not len(wrong) or len(Z) < 2 * BLOCKS:
        return {}
    k = wrong[np.argmax(misfit[wrong])]
    return {
        "plant": f"The log contradicts the given plant, which leaves {misfit[k]:.1%} of the motion of x[{k}] "
        f"unexplained where the best plant leaves {log.plant_misfit[k]:.1%}. Check its units and the order of its "
        "states and players, or pass plant=None to identify it."
    }


def _lacking_signals(log: WindowedLog, channels: Sequence[str], discrete: bool) -> dict[str, str]:
    faults, misfit = {}, log.plant_misfit
    is_poor = misfit > np.clip(_BEYOND_NOISE * log.noise_misfit(), _NOTABLE_MISFIT, _POOR_MISFIT)
    if is_poor.any() and not discrete:  # the discrete-time estimate allows for disturbances
        k = int(np.argmax(misfit * is_poor))
        faults["unexplained"] = (
            f"A linear plant leaves {misfit[k]:.0%} of the motion of x[{k}] unexplained, which can bias it. Look for a "
            "missing state or input, nonlinearity, or heavy noise. Under disturbances, use infer_costs."
        )
    elif not discrete:
        faults |= _jump(log)
    shares = [smooth_share(u, residual) for u, residual in zip(log.u.T, log.input_residual.T)]
    if max(shares) > 0:
        faults["probing"] = (
            f"Feedback leaves a smooth {max(shares):.0%} of {channels[log.n + int(np.argmax(shares))]} unexplained, "
            "which biases estimated gains. If that part is probing, log it and pass it as probe, or give the gains."
        )
    return faults


def _jump(log: WindowedLog) -> dict[str, str]:
    """A single step that no plant explains: a glitch, or a transient too sharp for the sampling."""
    errors = np.abs(np.vstack(log.steps.residuals(log.plant_fit[:-1])) - log.plant_fit[-1] * log.steps.typical)
    scores = errors / (_JUMP * np.median(errors, axis=0) + _LEAST_JUMP * log.x.std(axis=0) + np.finfo(float).tiny)
    if scores.max() < 1:
        return {}
    step, k = np.unravel_index(np.argmax(scores), scores.shape)
    starts = np.concatenate([recording.t[segment][:-1] for recording, segment in log.steps.sources])
    return {
        "unexplained": f"No linear plant explains the jump of {errors[step, k]:.3g} in x[{k}] at t = "
        f"{check.stamp(starts[step])}, which can bias the estimate. It is a glitch, or a transient too fast for the "
        "sampling. Leave that stretch out, or sample faster."
    }


def smooth_share(u: Array, residual: Array) -> float:
    """The share of an input that is left over and changes slowly, or zero if it is too small to bias a gain."""
    smooth = float(np.sum(residual[1:] * residual[:-1]))
    share = max(smooth, 0.0) ** 0.5 / (norm(u - u.mean(axis=0)) or np.inf)
    return share if smooth > norm(residual) ** 2 / 2 and share > _LEAST_SMOOTH_SHARE else 0.0


def channel_names(recording: Recording, symbol: str) -> list[str]:
    """The measured signals under this symbol, and then the inputs."""
    names = [f"{symbol}[{k}]" for k in range(recording.n_states)]
    for i, size in enumerate(recording.input_sizes):
        names += [f"u[{i}]"] if size == 1 else [f"u[{i}][{k}]" for k in range(size)]
    return names
