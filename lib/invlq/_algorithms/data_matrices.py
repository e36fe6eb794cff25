"""The paper's data matrices, reduced to one triangular factor as they are built."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, column_norms, triangular_factor
from .._game.solution import Regression
from .._signals.quadrature import CHUNK, node_values
from .._signals.recording import Recording, as_recordings

MOST_STATES = 30  # the time for each equation grows as n⁴
_RANK_TOLERANCE = 1e-11  # relative; the integrals of exact samples are good to about 1e-13
_EQUATIONS_PER_UNKNOWN = 8  # so that a misfit has room to show
_MOST_INTERVALS = 1024  # at a time, which bounds the memory that their n × n integrals take
_SHORTEST_SPLINE = 6  # samples


@dataclass(frozen=True, eq=False)
class DataMatrices:
    """R of the QR factorization of [I_xx, I_xu, δ_xx], in coordinates x / scale.

    A symmetric matrix is represented by its upper triangle, so products x_a x_b with a < b count twice.
    """

    factor: Array
    scale: Array
    regression: Regression


def regression_quality(recording: Any, interval: float | None = None) -> Regression:
    """Report rank, conditioning and residual of the model-free regression, even when it cannot be solved.

    The method needs rank [I_xx, I_xu] = n(n + 1)/2 + n m, for n states and m inputs in all.

    Parameters
    ----------
    recording, interval : as in `solve_model_free`.

    Raises
    ------
    InputError
        For more than 30 states, or recordings of different plants.
    """
    return data_matrices(quadratic_recordings(recording), interval).regression


def quadratic_recordings(recording: Any) -> list[Recording]:
    """The recordings as a list, checked to suit the paper's regression."""
    recordings = as_recordings(recording, is_exact=True)
    if any(each.discrete for each in recordings):
        raise InputError(
            "The paper's regression is in continuous time, and this recording is of a discrete plant. "
            "Use bootstrap_costs, or identify_plant and solve."
        )
    if recordings[0].n_states > MOST_STATES:
        raise InputError(
            f"The quadratic regression takes at most {MOST_STATES} states, and this recording has "
            f"{recordings[0].n_states}. Use identify_plant and solve instead."
        )
    return recordings


def data_matrices(recordings: Sequence[Recording], interval: float | None) -> DataMatrices:
    """Build [I_xx, I_xu, δ_xx] of section 4.1, with one row for each interval of this length."""
    n = recordings[0].n_states
    m = sum(recordings[0].input_sizes)
    products = n * (n + 1) // 2
    unknowns = products + n * m
    samples = sum(len(recording.t) for recording in recordings)
    norms = np.array([np.linalg.norm(recording.x, axis=0) for recording in recordings])
    scale = column_norms(norms) / samples**0.5  # each state's root mean square

    # Rows are folded into the factor as they come, so that memory does not grow with the recording.
    factor = np.zeros((unknowns + products, unknowns + products))
    pending = []
    lengths = []
    rows = 0
    for recording in recordings:
        step = float(np.median(np.diff(recording.t)))
        if interval is None:
            span = min(_steps_to_move(recording), samples // (_EQUATIONS_PER_UNKNOWN * unknowns))
        else:
            span = round(check.positive(interval, "interval") / step)
        span = max(span, 1)
        lengths.append(span * step)
        for block in _equations(recording, span, scale):
            pending.append(block)
            rows += len(block)
            if sum(map(len, pending)) > 2 * len(factor):
                factor = triangular_factor(np.vstack([factor, *pending]))
                pending = []
    factor = triangular_factor(np.vstack([factor, *pending]))
    return DataMatrices(factor, scale, _quality(factor, unknowns, rows, float(np.median(lengths))))


def _quality(factor: Array, unknowns: int, intervals: int, interval: float) -> Regression:
    """Read the rank, the conditioning and the residual off the triangular factor."""
    scaled = factor / column_norms(factor)
    singular = np.linalg.svd(scaled[:unknowns, :unknowns], compute_uv=False)
    left_over = scaled[unknowns:, unknowns:]
    return Regression(
        rank=int(np.sum(singular > _RANK_TOLERANCE * singular[0])),
        unknowns=unknowns,
        condition=float(singular[0] / singular[-1]) if singular[-1] > 1e-100 else np.inf,
        residual=float(np.linalg.norm(left_over, axis=0).max()),
        intervals=intervals,
        interval=interval,
    )


def _steps_to_move(recording: Recording) -> int:
    """About half the samples in which a typical state changes by its own size. Longer intervals blur the probing."""
    ratios = [column.std() / (np.diff(column).std() or np.inf) for column in recording.x.T]
    return round(float(np.median(ratios)) / 2)


def _equations(recording: Recording, span: int, scale: Array) -> Iterator[Array]:
    """Rows [I_xx, I_xu, δ_xx], one for every ``span`` steps.

    Over an interval, I_xx = ∫ x_a x_b dt, I_xu = 2 ∫ u_c x_a dt and δ_xx = Δ(x_a x_b), for a ≤ b.
    """
    n = recording.n_states
    a, b = np.triu_indices(n)
    counted = np.where(a == b, 1.0, 2.0) / (scale[a] * scale[b])
    chunk = span * int(np.clip(CHUNK // span, 1, _MOST_INTERVALS))
    for segment in recording.segments:
        if segment.stop - segment.start < (2 if recording.hold else _SHORTEST_SPLINE):
            continue
        for first, values, weights in node_values(recording, segment, chunk):
            # Gather the Gauss nodes of z = [x, u] by interval.
            intervals = len(values) // span
            nodes = span * values.shape[1]
            signals = values.shape[2]
            z = values[: intervals * span].reshape(intervals, nodes, signals)
            weighted = z * weights[: intervals * span].reshape(intervals, nodes, 1)
            # ∫ z xᵀ dt holds the integrals of x xᵀ above those of u xᵀ.
            integrals = weighted.transpose(0, 2, 1) @ z[:, :, :n]
            I_xx = integrals[:, a, b] * counted
            I_xu = (2 * integrals[:, n:] / scale).reshape(intervals, (signals - n) * n)
            ends = recording.x[first : first + intervals * span + 1 : span]
            delta_xx = np.diff(ends[:, a] * ends[:, b], axis=0) * counted
            yield np.hstack([I_xx, I_xu, delta_xx])
