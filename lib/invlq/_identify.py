"""Estimate A and B from noisy recordings, without differentiating them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import _checks as check
from ._block_regression import BLOCKS, BlockRegression, has_independent_columns
from ._errors import ExcitationError, InputError, warn_about_data
from ._excitation import MORE_STATES, check_excitation
from ._linalg import Array, column_norms, norm
from ._model import Identification, Plant
from ._quadrature import node_values
from ._recording import Recording, as_recordings, split_inputs

_MOST_NOISE_SHARE = 0.5
_POOR_RESIDUAL = 0.2


def identify_plant(recording: Any, C: Any = None, *, window: float | None = None) -> Plant:
    """Estimate ẋ = A x + Σ B_i u_i from recordings whose states carry sensor noise.

    For a smooth window φ that vanishes at both ends,

        −∫ φ̇ x dt = A ∫ φ x dt + B ∫ φ u dt.

    Overlapping windows give a linear regression, which is corrected for the bias of white noise on x.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant, with probing on every input.
    C : list of (p_i, n) output matrices for the result, or None for state feedback.
    window : length of φ. None takes the length that gives the smallest standard errors.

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
    steps = _Steps(recordings)
    if window is None:
        # Wide windows are few, and too few leave the standard errors unreliable.
        widths = [2**k for k in range(2, 20) if steps.windows(2**k) >= max(4 * BLOCKS, 8 * steps.unknowns)]
        widths = widths if len(widths) > 1 else [1, *widths]
    else:
        widths = [max(round(check.positive(window, "window") / steps.typical), 1)]
        if steps.windows(widths[0]) <= steps.unknowns:
            raise InputError(f"window = {window} is too long for these data; shorten it, or pass None.")
    trials = {width: fit for width in widths if (fit := steps.regress(width, noise=None))}
    if not trials:
        raise ExcitationError(f"The data cannot separate A from B: x and u are linearly dependent. {MORE_STATES}")
    noise = np.min([steps.noise_variance(fit.regression.solve()) for fit in trials.values()], axis=0)
    fits = [fit for width in trials if (fit := steps.regress(width, noise))]
    if not fits:
        raise ExcitationError(
            "The data cannot separate A from B: some combination of states and inputs moves no more than the sensor "
            f"noise. Probe each input harder and independently. {MORE_STATES}"
        )
    best = min(fits, key=lambda fit: norm(fit.standard_error * steps.units))
    if best.residual > _POOR_RESIDUAL:
        warn_about_data(
            [
                f"A linear plant leaves {best.residual:.0%} of some state's motion unexplained. Look for a missing "
                "state or input, an offset from the operating point, nonlinearity, or heavy noise."
            ]
        )
    report = Identification(best.width * steps.typical, best.standard_error.T, np.sqrt(noise), best.residual)
    A, B = plant_matrices(best.regression.solve(), recordings[0].input_sizes)
    return Plant(A, B, C, identification=report), best.regression


def plant_matrices(coefficients: Array, input_sizes: Sequence[int]) -> tuple[Array, list[Array]]:
    n = coefficients.shape[1]
    return coefficients[:n].T, split_inputs(coefficients[n:].T, input_sizes, axis=1)


@dataclass(frozen=True)
class _WindowFit:
    width: int
    regression: BlockRegression
    standard_error: Array
    residual: float


class _Steps:
    """Rows [∫x, ∫u, Δx, Δt²] of every time step, by segment.

    Each row obeys Δx = A∫x + B∫u, and so does any weighted sum of rows. A window is such a sum, so it may be laid over
    step numbers rather than time, and uneven sampling costs no accuracy.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.n = recordings[0].n_states
        self.unknowns = self.n + sum(recordings[0].input_sizes)
        self.segments = [
            _step_rows(recording, segment)
            for recording in recordings
            for segment in recording.segments
            if segment.stop - segment.start >= (2 if recording.hold else 4)
        ]
        self.total = sum(map(len, self.segments))
        if self.total < self.unknowns + 5:
            raise ExcitationError(f"Too few samples: {self.total} usable time steps for {self.unknowns} unknowns.")
        self.typical = float(np.median(np.concatenate([rows[:, -1] for rows in self.segments]))) ** 0.5
        sizes = column_norms(np.array([np.linalg.norm(rows[:, : self.unknowns], axis=0) for rows in self.segments]))
        self.units = np.outer(sizes, 1 / sizes[: self.n])

    def windows(self, width: int) -> int:
        return sum(len(_starts(len(rows), width)) for rows in self.segments)

    def noise_variance(self, coefficients: Array) -> Array:
        """White noise v on x enters the residual as v_{k+1} − v_k, whose covariance at lag one is −σ²."""
        k = self.unknowns
        residuals = (rows[:, k:-1] - rows[:, :k] @ coefficients for rows in self.segments)
        return np.maximum(-sum(np.sum(r[1:] * r[:-1], axis=0) for r in residuals) / self.total, 0.0)

    def regress(self, width: int, noise: Array | None) -> _WindowFit | None:
        """The fit with windows of ``width`` steps, or None if it is singular or if noise dominates some direction."""
        shape = (1 - ((np.arange(width) + 0.5) * 2 / width - 1) ** 2) ** 2
        sums, positions, offset = [], [], 0
        for rows in self.segments:
            starts = _starts(len(rows), width)
            if starts:
                sums.append(sliding_window_view(rows, width, axis=0)[:: starts.step] @ shape)
                positions.append((offset + np.array(starts) + width / 2) / self.total)
            offset += len(rows)
        table, position = np.vstack(sums), np.concatenate(positions)
        Z, Y = table[:, : self.unknowns], table[:, self.unknowns : -1]
        if not has_independent_columns(Z):
            return None
        regression = BlockRegression.of(Z, Y, position)
        if noise is not None:
            # Noise adds σ² Σ(φ Δt)² to the Gram matrix of each window; taking it out again removes the bias.
            at_samples = np.convolve(shape, [0.5, 0.5])
            spread = table[:, -1] / shape.sum() * np.sum(at_samples**2)
            per_block = np.bincount((position * BLOCKS).astype(int), spread, BLOCKS)
            added = regression.whitening[: self.n].T * noise @ regression.whitening[: self.n]
            if np.linalg.eigvalsh(added)[-1] * per_block.sum() > _MOST_NOISE_SHARE:
                return None
            regression = replace(regression, gram=regression.gram - per_block[:, None, None] * added)
        residual = np.max(np.linalg.norm(Y - Z @ regression.solve(), axis=0) / column_norms(Y))
        return _WindowFit(width, regression, regression.standard_error(), float(residual))


def _starts(steps: int, width: int) -> range:
    return range(0, steps - width + 1, max(width // 4, 1))


def _step_rows(recording: Recording, segment: slice) -> Array:
    # On jittered samples a spline of higher degree would amplify the noise.
    chunks = node_values(recording, segment, degree=3)
    integrals = np.vstack([np.einsum("sg,sgk->sk", weights, values) for _, values, weights in chunks])
    return np.column_stack([integrals, np.diff(recording.x[segment], axis=0), np.diff(recording.t[segment]) ** 2])
