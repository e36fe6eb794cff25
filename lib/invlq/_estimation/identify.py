"""Estimate A and B from noisy recordings, without differentiating them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, norm, split_inputs
from .._game.plant import Identification, Plant
from .._logs.block_regression import BLOCKS, BlockRegression
from .._logs.diagnosis import Diagnosis, screened
from .._logs.excitation import MORE_STATES, check_excitation
from .._logs.step_equations import StepIntegrals
from .._signals.recording import Recording, as_discrete, as_recordings, typical_step
from .plant_regressions import Windows, filtered_regression, stepwise_regression
from .realization import realize

_MOST_REFINED = 400  # entries of [A, B], which the refinement solves for all at once
_FASTEST_POLE = 1.0  # per step; splines integrate faster modes badly
PLANT_FAULTS = ("hold", "delay", "offset", "unexplained")
_WINDOWS_PER_BLOCK, _WINDOWS_PER_UNKNOWN = 4, 8  # fewer leave the standard errors unreliable
_NOISELESS = 1e-12  # variance of the noise over that of the state
_LEAST_NOISE = 1e-2  # relative to the other states: one without noise would get all the weight
_STRIDES_PER_WINDOW, _MOST_STRIDES = 8, 5000
_FORGETTING = (1.0, 0.2)  # rates of the filters that are tried, per window


def identify_plant(
    recording: Any,
    C: Any = None,
    *,
    window: float | None = None,
    order: Any = None,
    discrete: bool | None = None,
    correct: bool = False,
    progress: bool = True,
) -> Plant:
    """Estimate ẋ = A x + Σ B_i u_i from recordings whose states carry sensor noise.

    For a smooth window φ that vanishes at both ends,

        −∫ φ̇ x dt = A ∫ φ x dt + B ∫ φ u dt.

    Overlapping windows give a linear regression, which is corrected for the bias of white noise on x. If [A, B] has
    at most 400 entries, it is then solved again with a Kalman filter in place of the window, and the estimate with
    the smaller standard errors is kept. A discrete plant x⁺ = A x + Σ B_i u_i comes from two-stage least squares.

    With an ``order``, the recording need not hold the state: any outputs z will do, beside the inputs and the logged
    probing. A subspace method finds the closed loop's response to the probing, an output-error fit refines it, and the
    feedback is then taken out. The state basis is arbitrary, so only weights on outputs have a meaning. Where the
    logged signals are independent, they are made the first states.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant, with probing on every input.
    C : list of (p_i, n) output matrices for the result, or None for state feedback. With an order, C_i picks player i's
        outputs from z, and None is all of z.
    window : length of φ, which also turns the refinement off. None takes the one with the smallest standard errors.
    order : None if the recording holds the whole state. Otherwise the number of states, or "auto" to find it.
    discrete : identify a discrete plant, whose dt is the recording's step. None follows the recording's own mark.
    correct : put right the hold flag, delays and offsets that `diagnose` finds, and do not warn of them.
        With an order, fit an offset on each signal.
    progress : with an order, show a bar if the fit takes more than two seconds.

    Returns
    -------
    Plant
        Its ``identification`` has the window, the standard errors, the noise level, the residual and any faults;
        with an order, also the singular values that are the evidence for it.

    Raises
    ------
    ExcitationError
        If the data cannot separate A from B.
    InputError
        For a C that does not fit, recordings of different plants, or a window longer than the data allow.

    Warns
    -----
    DataWarning
        For a fault that `diagnose` finds, or an order that is unclear.
    """
    recordings = in_chosen_time(as_recordings(recording), discrete)
    outputs = check.output_matrices(C, recordings[0].n_states, len(recordings[0].u))
    if window is not None and (order is not None or recordings[0].discrete):
        raise InputError("window is for a continuous plant whose whole state is logged; leave it out.")
    if order is not None:
        return realize(recordings, outputs, order, check.flag(correct, "correct"), progress)
    check_excitation(recordings)
    recordings, diagnosis, notes = screened(recordings, None, correct, PLANT_FAULTS)
    return fit_plant(recordings, outputs, window, diagnosis, notes)[0]


def in_chosen_time(recordings: list[Recording], discrete: bool | None) -> list[Recording]:
    is_marked = any(recording.discrete for recording in recordings)
    if discrete is None:
        discrete = is_marked
    if check.flag(discrete, "discrete"):
        return as_discrete(recordings, typical_step(recordings))
    return (
        [Recording(r.t, r.x, r.u, r.hold, probe=r.probe, breaks=r.breaks, max_gap=np.inf) for r in recordings]
        if is_marked
        else recordings
    )


def fit_plant(
    recordings: Sequence[Recording], C: list[Array], window: float | None, diagnosis: Diagnosis, notes: list[str]
) -> tuple[Plant, BlockRegression]:
    """The plant, and the regression whose solution is [A, B]ᵀ. Doubts are added to ``notes``."""
    steps, dt = StepIntegrals(recordings), typical_step(recordings) if recordings[0].discrete else None
    if dt is None:
        regression, report = _windowed_fit(steps, window)
    else:
        regression = stepwise_regression(recordings)
        per_time = (regression.solve() - np.eye(*regression.shape)) / dt
        noise, residual = np.sqrt(steps.noise_variance(per_time)), diagnosis.unexplained[: steps.n].max(initial=0)
        report = Identification(dt, False, regression.standard_error.T, noise, float(residual))
    A, B = plant_matrices(regression.solve(), recordings[0].input_sizes)
    fastest = np.abs(np.linalg.eigvals(A)).max()
    if dt is None and fastest * steps.typical > _FASTEST_POLE:
        notes.append(
            f"The plant has a pole of size {fastest:.3g}, too fast for samples {steps.typical:.3g} apart, so the "
            f"estimate may be biased beyond its errors. Sample at a step below {_FASTEST_POLE / fastest / 2:.1g}."
        )
        warn_about_data(notes[-1:])
    return Plant(A, B, C, dt, identification=replace(report, notes=list(notes))), regression


def _windowed_fit(steps: StepIntegrals, window: float | None) -> tuple[BlockRegression, Identification]:

    def uncertainty(regression: BlockRegression) -> float:
        return norm(regression.standard_error * np.outer(steps.sizes, 1 / steps.sizes[: steps.n]))

    trials = [Windows(steps, width) for width in _widths(steps, window)]
    variances = [steps.noise_variance(trial.plain.solve()) for trial in trials if trial.plain]
    if not variances:
        raise ExcitationError(f"The data cannot separate A from B: x and u are linearly dependent. {MORE_STATES}")
    noise = np.min(variances, axis=0)
    fits = [(trial, regression) for trial in trials if (regression := trial.unbiased(noise))]
    if not fits:
        raise ExcitationError(
            "The data cannot separate A from B: some combination of states and inputs moves no more than the sensor "
            f"noise. Probe each input harder and independently. {MORE_STATES}"
        )
    windows, first = min(fits, key=lambda fit: uncertainty(fit[1]))
    refinements = _refinements(steps, first, noise, windows.width) if window is None else []
    best = min([first, *refinements], key=uncertainty)
    length, errors = windows.width * steps.typical, best.standard_error.T
    return best, Identification(length, best is not first, errors, np.sqrt(noise), windows.residual(best.solve()))


def plant_matrices(coefficients: Array, input_sizes: Sequence[int]) -> tuple[Array, list[Array]]:
    n = coefficients.shape[1]
    return coefficients[:n].T, split_inputs(coefficients[n:].T, input_sizes, axis=1)


def _widths(steps: StepIntegrals, window: float | None) -> list[int]:
    if window is None:
        fewest = max(_WINDOWS_PER_BLOCK * BLOCKS, _WINDOWS_PER_UNKNOWN * steps.unknowns)
        widths = [2**k for k in range(2, 20) if steps.count_windows(2**k) >= fewest]
        return widths if len(widths) > 1 else [1, *widths]
    width = max(round(check.positive(window, "window") / steps.typical), 1)
    if steps.count_windows(width) <= steps.unknowns:
        raise InputError(f"window = {window} is too long for these data; shorten it, or pass None.")
    return [width]


def _refinements(steps: StepIntegrals, first: BlockRegression, noise: Array, width: int) -> list[BlockRegression]:
    sizes = steps.sizes[: steps.n] ** 2 / (steps.total * steps.typical**2)
    if steps.n * steps.unknowns > _MOST_REFINED or np.max(noise / sizes) < _NOISELESS or width < _STRIDES_PER_WINDOW:
        return []
    noise = np.maximum(noise, _LEAST_NOISE * np.mean(noise / sizes) * sizes)
    A = first.solve()[: steps.n].T
    stride = max(width // _STRIDES_PER_WINDOW, min(steps.total // _MOST_STRIDES, width))
    rates = [factor / (width * steps.typical) for factor in _FORGETTING]
    return [filtered_regression(steps, A, noise, rate, stride) for rate in rates]
