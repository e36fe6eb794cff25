"""Estimate A and B from noisy recordings, without differentiating them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, norm, split_into
from .._game.plant import Identification, Plant
from .._logs.block_regression import BlockRegression
from .._logs.diagnosis import OF_THE_PLANT, Examined
from .._logs.excitation import MORE_STATES
from .._logs.log import Log
from .._logs.noise import Noise
from .._logs.screening import screened
from .._logs.step_equations import StepIntegrals
from .._logs.windows import FEWEST_WINDOWS, Windows, count_windows
from .._signals.recording import as_recordings
from .._signals.sampling import in_time_of
from .plant_regressions import filtered_regression, stepwise_regression
from .realization import realize

_MOST_REFINED = 400  # entries of [A, B], which the refinement solves for all at once
_FASTEST_POLE = 1.0  # per step; splines integrate faster modes badly
_WINDOWS_PER_UNKNOWN = 8  # fewer leave the standard errors unreliable
_MOST_NOISE_SHARE = 0.5  # of any direction of [x, u]
_NOISELESS = 1e-12  # variance of the noise over that of the state
_LEAST_NOISE = 1e-2  # relative to the other states: one without noise would get all the weight
_STRIDES_PER_WINDOW, _MOST_STRIDES = 8, 5000  # finer strides add equations, and hardly any information
_FORGETTING = 0.2  # least rate of the filter, per window; a faster one wastes what a lightly damped plant remembers


def identify_plant(
    recording: Any,
    C: Any = None,
    *,
    window: float | None = None,
    order: Any = None,
    discrete: bool | None = None,
    correct: bool | None = None,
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
    recording : a Recording, or a list of Recordings of one plant, with probing on every input, or a reference that
        excites the loop as well.
    C : list of (p_i, n) output matrices for the result, or None for state feedback. With an order, C_i picks player i's
        outputs from z, and None is all of z.
    window : length of φ, which also turns the refinement off. None takes the one with the smallest standard errors.
    order : None if the recording holds the whole state. Otherwise the number of states, or "auto" to find it.
        Those of a controller's filter count too.
    discrete : identify a discrete plant, whose dt is the recording's step. None follows the recording's own mark.
    correct : None puts right the delays and offsets that `diagnose` confirms, with a warning. True does so without
        one, and False leaves the log alone. With an order, only offsets are fitted: by None if the errors show one.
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
        For a C that does not fit, recordings of different plants, or a window longer than the data allow. Also for
        kinks at the samples that move the plant, unless the recording has ``hold=True``, or ``correct`` is False.

    Warns
    -----
    DataWarning
        For a fault that `diagnose` finds, or an order that is unclear.
    """
    recordings = in_time_of(as_recordings(recording), None, discrete)
    outputs = check.output_matrices(C, recordings[0].n_states, len(recordings[0].u))
    if window is not None and (order is not None or recordings[0].discrete):
        raise InputError("window is for a continuous plant whose whole state is logged; leave it out.")
    if order is not None:
        return realize(recordings, outputs, order, check.optional_flag(correct, "correct"), progress)
    log = Log.of(recordings)
    if log.lack_of_excitation:
        raise log.lack_of_excitation

    def entries(examined: Examined) -> tuple[Array, Array]:
        regression = fit_plant(examined, outputs, window, [])[1]
        return regression.solve(), regression.standard_error

    examined, notes = screened(log, None, correct, OF_THE_PLANT, entries)
    plant, _, doubts = fit_plant(examined, outputs, window, notes)
    warn_about_data(doubts)
    return plant


def fit_plant(
    examined: Examined, C: list[Array], window: float | None, notes: Sequence[str]
) -> tuple[Plant, BlockRegression, list[str]]:
    """The plant, the regression whose solution is [A, B]ᵀ, and doubts. The plant keeps ``notes`` and those doubts."""
    log, step, dt = examined.log, examined.log.sampling.step, examined.log.sampling.dt
    if dt is None:
        regression, report = _windowed_fit(log, window)
        doubts = []
        fastest = np.abs(np.linalg.eigvals(regression.solve()[: log.n])).max()
        if fastest * step > _FASTEST_POLE:
            doubts.append(
                f"The plant has a pole of size {fastest:.3g}, too fast for samples {step:.3g} apart, so the "
                f"estimate may be biased beyond its errors. Sample at a step below {_FASTEST_POLE / fastest / 2:.1g}."
            )
    else:
        regression, doubts = stepwise_regression(log)
        noise = Noise(log, (regression.solve() - np.eye(*regression.shape)) / dt).variance
        residual = float(examined.diagnosis.unexplained[: log.n].max(initial=0))
        report = Identification(dt, False, regression.standard_error.T, np.sqrt(noise), residual)
    if examined.is_bent:
        regression = bent(regression, examined, 1.0)
    A, B = plant_matrices(regression.solve(), log.input_sizes)
    return Plant(A, B, C, dt, identification=replace(report, notes=[*notes, *doubts])), regression, doubts


def bent(regression: BlockRegression, examined: Examined, share: float) -> BlockRegression:
    """The plant's regression, moved by this share of the difference between small motions and large ones."""
    assert examined.bend is not None
    return regression.shifted(share * examined.bend * (examined.log.sampling.dt or 1.0))


def _windowed_fit(log: Log, window: float | None) -> tuple[BlockRegression, Identification]:
    steps = log.steps

    def uncertainty(regression: BlockRegression) -> float:
        return norm(regression.standard_error * np.outer(steps.sizes, 1 / steps.sizes[: steps.n]))

    trials = [Windows(log, width) for width in _widths(steps, window)]
    noise = np.min([trial.noise.variance for trial in trials], axis=0)
    fits = [(trial, found) for trial in trials if (found := trial.regression(trial.Z, noise, _MOST_NOISE_SHARE))]
    if not fits:
        raise ExcitationError(
            "The data cannot separate A from B: some combination of states and inputs moves no more than the sensor "
            f"noise. Probe each input harder and independently. {MORE_STATES}"
        )
    windows, first = min(fits, key=lambda fit: uncertainty(fit[1]))
    refined = _refined(steps, first, noise, windows.width) if window is None else first
    best = min(first, refined, key=uncertainty)
    residual = float(windows.share(windows.rise - windows.Z @ best.solve()).max())
    length = windows.width * steps.typical
    return best, Identification(length, best is not first, best.standard_error.T, np.sqrt(noise), residual)


def plant_matrices(coefficients: Array, input_sizes: Sequence[int]) -> tuple[Array, list[Array]]:
    n = coefficients.shape[1]
    return coefficients[:n].T, split_into(coefficients[n:].T, input_sizes, axis=1)


def _widths(steps: StepIntegrals, window: float | None) -> list[int]:
    if window is None:
        fewest = max(FEWEST_WINDOWS, _WINDOWS_PER_UNKNOWN * steps.unknowns)
        widths = [2**k for k in range(2, 20) if count_windows(steps, 2**k) >= fewest]
        return widths if len(widths) > 1 else [1, *widths]
    width = max(round(check.positive(window, "window") / steps.typical), 1)
    if count_windows(steps, width) <= steps.unknowns:
        raise InputError(f"window = {window} is too long for these data; shorten it, or pass None.")
    return [width]


def _refined(steps: StepIntegrals, first: BlockRegression, noise: Array, width: int) -> BlockRegression:
    """The estimate with a Kalman filter in place of the window, unless that would be too slow or gain nothing."""
    sizes = steps.sizes[: steps.n] ** 2 / (steps.total * steps.typical**2)
    if steps.n * steps.unknowns > _MOST_REFINED or np.max(noise / sizes) < _NOISELESS or width < _STRIDES_PER_WINDOW:
        return first
    noise = np.maximum(noise, _LEAST_NOISE * np.mean(noise / sizes) * sizes)
    A = first.solve()[: steps.n].T
    stride = max(width // _STRIDES_PER_WINDOW, min(steps.total // _MOST_STRIDES, width))
    return filtered_regression(steps, A, noise, _FORGETTING / (width * steps.typical), stride)
