"""Estimate A and B from noisy recordings, without differentiating them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, norm, split_inputs
from .._game.model import Identification, Plant
from .._signals.excitation import MORE_STATES, check_excitation
from .._signals.recording import Recording, as_recordings
from .block_regression import BLOCKS, BlockRegression
from .plant_regressions import StepIntegrals, Windows, filtered_regression, window_starts

_MOST_REFINED = 400  # entries of [A, B], which the refinement solves for all at once
_POOR_RESIDUAL = 0.2
_WINDOWS_PER_BLOCK, _WINDOWS_PER_UNKNOWN = 4, 8  # fewer leave the standard errors unreliable
_NOISELESS = 1e-12  # variance of the noise over that of the state
_LEAST_NOISE = 1e-2  # relative to the other states: one without noise would get all the weight
_STRIDES_PER_WINDOW, _MOST_STRIDES = 8, 5000
_FORGETTING = (1.0, 0.2)  # rates of the filters that are tried, per window


def identify_plant(recording: Any, C: Any = None, *, window: float | None = None) -> Plant:
    """Estimate ẋ = A x + Σ B_i u_i from recordings whose states carry sensor noise.

    For a smooth window φ that vanishes at both ends,

        −∫ φ̇ x dt = A ∫ φ x dt + B ∫ φ u dt.

    Overlapping windows give a linear regression, which is corrected for the bias of white noise on x. If [A, B] has
    at most 400 entries, it is then solved again with a Kalman filter in place of the window, and the estimate with
    the smaller standard errors is kept.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant, with probing on every input.
    C : list of (p_i, n) output matrices for the result, or None for state feedback.
    window : length of φ, which also turns the refinement off. None takes the one with the smallest standard errors.

    Returns
    -------
    Plant
        Its ``identification`` has the window, the standard errors, the noise level and the residual.

    Raises
    ------
    ExcitationError
        If the data cannot separate A from B.
    InputError
        For a C that does not fit, recordings of different plants, or a window longer than the data allow.

    Warns
    -----
    DataWarning
        If a linear plant describes the data poorly.
    """
    recordings = as_recordings(recording)
    outputs = check.output_matrices(C, recordings[0].n_states, len(recordings[0].u))
    return fit_plant(recordings, outputs, window)[0]


def fit_plant(recordings: Sequence[Recording], C: list[Array], window: float | None) -> tuple[Plant, BlockRegression]:
    """The plant, and the regression whose solution is [A, B]ᵀ."""
    check_excitation(recordings)
    steps = StepIntegrals(recordings)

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
    residual = windows.residual(best.solve())
    if residual > _POOR_RESIDUAL:
        problem = f"A linear plant leaves {residual:.0%} of some state's motion unexplained."
        warn_about_data([f"{problem} Look for a missing state or input, an offset, nonlinearity, or heavy noise."])
    length, errors = windows.width * steps.typical, best.standard_error.T
    report = Identification(length, best is not first, errors, np.sqrt(noise), residual)
    return Plant(*plant_matrices(best.solve(), recordings[0].input_sizes), C, identification=report), best


def plant_matrices(coefficients: Array, input_sizes: Sequence[int]) -> tuple[Array, list[Array]]:
    n = coefficients.shape[1]
    return coefficients[:n].T, split_inputs(coefficients[n:].T, input_sizes, axis=1)


def _widths(steps: StepIntegrals, window: float | None) -> list[int]:
    def windows(width: int) -> int:
        return sum(map(len, window_starts(steps, width)))

    if window is None:
        fewest = max(_WINDOWS_PER_BLOCK * BLOCKS, _WINDOWS_PER_UNKNOWN * steps.unknowns)
        widths = [2**k for k in range(2, 20) if windows(2**k) >= fewest]
        return widths if len(widths) > 1 else [1, *widths]
    width = max(round(check.positive(window, "window") / steps.typical), 1)
    if windows(width) <= steps.unknowns:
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
