"""Find the channels of a log that are late, and whether its inputs are held.

If the states are logged τ late, then ẋ = A x + B u(t − τ) ≈ A x + B u − τ B u̇. So the coefficient of the probing's
rate of change, over B, is the delay. A held input that is taken for smooth looks like half a sample of that delay, but
only in the plant's equation: the feedback law still holds at the samples.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .._base.errors import ExcitationError
from .._base.linalg import EPS, Array
from .._signals.recording import Recording
from .block_regression import BlockRegression, jackknife_error
from .windowed_log import WindowedLog

SIGNIFICANT = 4.5  # standard errors
_LEAST_SHIFT = 0.2  # samples
_NEARLY_WHOLE = 0.15  # samples
_MOST_ROUNDS = 8
_CLEARLY_BETTER = 1.3  # by which one late channel must beat all the states being late
_LEAST_IMPROVEMENT = 0.95  # of some state's misfit
_EXPLAINED = 0.2  # misfit which that state must then be under
_SCAN_ABOVE = 0.1  # misfit, beyond which a delay may be too long for the linear estimate
_SCANNED = sorted({round(2 ** (k / 2)) for k in range(17)})
_SCANNED_SAMPLES = 6000


class Timing(NamedTuple):
    """How many samples late each column of [x, u, probe] is, and whether the hold flag is wrong."""

    lateness: Array
    wrong_hold: bool = False

    def applied(self, recordings: Sequence[Recording]) -> list[Recording]:
        """The recordings with their channels aligned. Each segment loses the samples that some channel then lacks."""
        if not self.lateness.any() and not self.wrong_hold:
            return list(recordings)
        aligned = (_shifted(recording, self) for recording in recordings)
        return [recording for recording in aligned if recording is not None]


def _shifted(recording: Recording, timing: Timing) -> Recording | None:
    table, lateness = recording._table, timing.lateness
    before, after = math.ceil(max(-lateness.min(), 0)), math.ceil(max(lateness.max(), 0))
    times, parts = [], []
    for segment in recording.segments:
        index = np.arange(segment.start, segment.stop)
        kept = index[before : max(len(index) - after, 0)]
        if len(kept) > 1:
            columns = [
                column[kept + int(late)] if late == int(late) else CubicSpline(index, column[index])(kept + late)
                for column, late in zip(table.T, lateness)
            ]
            times.append(recording.t[kept])
            parts.append(np.column_stack(columns))
    if not parts:
        return None
    return recording._with(
        np.concatenate(times),
        np.vstack(parts),
        np.cumsum([len(t) for t in times[:-1]]).tolist(),
        recording.hold != timing.wrong_hold,
    )


def find_timing(recordings: Sequence[Recording], log: WindowedLog) -> tuple[Timing, WindowedLog]:
    """The timing that explains the log best, and the log under it. It is kept only if it does explain the log."""
    nothing = Timing(np.zeros(log.n + 2 * log.m))
    groups = _groups(log.n, log.m)
    lateness = _scanned(recordings, log, groups) if log.plant_misfit.max() > _SCAN_ABOVE else nothing.lateness
    current = _under(Timing(lateness), recordings, log)
    for _ in range(_MOST_ROUNDS):
        # Once some channel is known to be late, its delay is refined to any size.
        step = _plant_shift(current, groups, known=lateness != 0)
        if step is None or np.abs(lateness + step).max() > _SCANNED[-1]:
            break
        lateness = lateness + step
        current = _under(Timing(lateness), recordings, log)
    timing, aligned = nothing, log
    if lateness.any():
        timing = _rounded(lateness, recordings, current)
        aligned = _under(timing, recordings, log)
        change = (aligned.plant_misfit + EPS) / (log.plant_misfit + EPS)
        if change.min() > _LEAST_IMPROVEMENT or aligned.plant_misfit[change.argmin()] > _EXPLAINED:
            timing, aligned = nothing, log
    return _with_probes_aligned(timing, aligned, recordings)


def _under(timing: Timing, recordings: Sequence[Recording], log: WindowedLog) -> WindowedLog:
    if not timing.lateness.any() and not timing.wrong_hold:
        return log
    aligned = timing.applied(recordings)
    if not aligned:
        raise ExcitationError("No samples are left at this delay.")
    return WindowedLog(aligned, log.width)


def _groups(n: int, m: int) -> list[Array]:
    """Channels that may be late together: all states, each input with its probing, and each state."""
    e = np.eye(n + 2 * m)
    return [e[:n].sum(axis=0), *(e[n + j] + e[n + m + j] for j in range(m)), *e[:n]]


def _scanned(recordings: Sequence[Recording], log: WindowedLog, groups: Sequence[Array]) -> Array:
    """The one whole shift, of the states or of an input, that halves the misfit; or none."""
    longest = max(recordings, key=lambda recording: len(recording.t))
    sample = [longest._head(_SCANNED_SAMPLES)] if len(longest.t) > _SCANNED_SAMPLES else recordings
    reach = min(max(segment.stop - segment.start for segment in longest.segments), _SCANNED_SAMPLES) / 5
    best, least = 0 * groups[0], WindowedLog(sample, log.width).plant_misfit.sum() / 2
    for group in groups[: 1 + log.m * (log.m > 1)]:
        for shift in (sign * size for size in _SCANNED if size < reach for sign in (1, -1)):
            if (misfit := _under(Timing(shift * group), sample, log).plant_misfit.sum()) < least:
                best, least = shift * group, misfit
    return best


def _plant_shift(log: WindowedLog, groups: Sequence[Array], known: Array) -> Array | None:
    """The lateness of the group that best accounts for the terms in u̇, if it is significant."""
    fit = log.plant_regression(log.I_u, log.duration, log.push_change)
    if fit is None:
        return None
    n, m = log.n, log.m
    B, terms = fit.left_out[:, n : n + m], -fit.left_out[:, -m:] / log.steps.typical
    weights = 1 / (jackknife_error(terms) ** 2 + EPS * np.mean(terms**2) + np.finfo(float).tiny)
    best, most = None, 0.0
    for k, group in enumerate(groups):
        effect = B * (group[:n] - group[n : n + m, None])  # of one sample, on each pair of an input and a state
        information = np.sum(weights * effect**2, axis=(1, 2))
        shifts = np.sum(weights * effect * terms, axis=(1, 2)) / information
        least = _LEAST_SHIFT / 10 if known[group > 0].all() else _LEAST_SHIFT
        gain = shifts.mean() ** 2 * information.mean() / (_CLEARLY_BETTER if k else 1)
        if _is_significant(shifts, least) and gain > most:
            best, most = shifts.mean() * group, gain
    return best


def _is_significant(left_out: Array, least: float) -> bool:
    return bool(abs(left_out.mean()) > max(least, SIGNIFICANT * jackknife_error(left_out)))


def _rounded(lateness: Array, recordings: Sequence[Recording], aligned: WindowedLog) -> Timing:
    """Put half a sample down to the hold flag where that fits, and take nearly whole shifts as whole."""
    n, m, hold = aligned.n, aligned.m, recordings[0].hold
    # Only differences matter, so the input that was shifted least is the reference.
    lateness = lateness - min(lateness[n : n + m], key=abs)
    half = -0.5 if hold else 0.5
    without = lateness - half * (np.arange(len(lateness)) < n)
    wrong_hold = not recordings[0].discrete and _is_whole(np.median(without[:n]), _LEAST_SHIFT)
    if wrong_hold and (delays := feedback_delays(aligned)) is not None:
        wrong_hold = abs(np.median(delays.mean(axis=0)) - half) < abs(half) / 2
    lateness = without if wrong_hold else lateness
    # Held inputs and discrete states have no values between their samples.
    must_be_whole = recordings[0].discrete | ((np.arange(len(lateness)) >= n) & (hold != wrong_hold))
    is_whole = must_be_whole | _is_whole(lateness, _LEAST_SHIFT if wrong_hold else _NEARLY_WHOLE)
    return Timing(np.where(is_whole, lateness.round(), lateness.round(2)), bool(wrong_hold))


def _is_whole(value: Any, within: float) -> Any:
    return np.abs(value - np.round(value)) <= within


def _feedback_fit(log: WindowedLog) -> BlockRegression | None:
    return log.feedback_regression(log.push, log.push_change) if log.has_probe else None


def feedback_delays(log: WindowedLog) -> Array | None:
    """By how many samples each input follows the states, with each block left out in turn. Needs logged probing.

    −F x(t − τ) ≈ −F x + τ F (A_cl x + B w), so the delay shows in the coefficient of w.
    """
    fit, n, m = _feedback_fit(log), log.n, log.m
    if fit is None:
        return None
    effect = -log.plant_fit[n : n + m] @ fit.solve()[:n] * log.steps.typical
    weights = 1 / (fit.standard_error[n + 1 : n + 1 + m] ** 2 + EPS * np.mean(effect**2) + np.finfo(float).tiny)
    information = np.sum(weights * effect**2, axis=0)
    return np.sum(weights * effect * fit.left_out[:, n + 1 : n + 1 + m], axis=1) / np.where(
        information > 0, information, np.inf
    )


def late_reactions(log: WindowedLog) -> dict[int, float]:
    """The inputs that follow the states with a significant delay, in samples."""
    delays = feedback_delays(log)
    found = [] if delays is None else list(enumerate(delays.T))
    return {j: float(own.mean()) for j, own in found if _is_significant(own, 2 * _LEAST_SHIFT)}


def _with_probes_aligned(
    timing: Timing, log: WindowedLog, recordings: Sequence[Recording]
) -> tuple[Timing, WindowedLog]:
    """A probing signal that is logged τ late leaves τ ẇ in u − w."""
    for _ in range(_MOST_ROUNDS):
        fit, step = _feedback_fit(log), np.zeros_like(timing.lateness)
        if fit is None:
            break
        for j in range(log.m):
            if _is_significant(shifts := fit.left_out[:, j - log.m, j], 0.5):
                step[j - log.m] = np.clip(round(shifts.mean()), -log.width, log.width)
        moved = timing._replace(lateness=timing.lateness + step)
        if not step.any():
            break
        aligned = _under(moved, recordings, log)
        if aligned.feedback_misfit.sum() > _LEAST_IMPROVEMENT * log.feedback_misfit.sum():
            break
        timing, log = moved, aligned
    return timing, log
