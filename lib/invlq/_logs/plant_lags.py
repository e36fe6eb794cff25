"""The channels that the plant's regression shows to be late, and whether the inputs are held.

If the states are logged τ late, then ẋ = A x + B u(t − τ) ≈ A x + B u − τ B u̇. So the coefficient of the rate of
change of what excites the loop, over B, is the delay. A held input that is taken for smooth looks like half a sample
of that delay, but only in the plant's equation: the feedback law still holds at the samples.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.linalg import EPS, Array, column_norms, least_squares, norm
from .._game.plant import Plant
from .block_regression import BLOCKS, BlockRegression, is_significant, jackknife_error, predicted
from .feedback_law import LAGS, MOST_NOISE_SHARE
from .log import Log, at_lag, margins
from .windows import Windows, is_long_enough

LEAST_SHIFT = 0.2  # samples; less is within the error of integration, and is rounded away
INTEGRATION_ERROR = 2e-3  # share of a state's motion that splines may get wrong, as across the kinks of held inputs
_MOST_ROUNDS = 8  # each moves one group of channels, and few logs have more than two that are late
_CLEARLY_BETTER = 1.3  # by which one late channel must beat all the states being late
_LEAST_IMPROVEMENT = 0.95  # of the misfit; the state that gains most must then be under _EXPLAINED
_EXPLAINED = 0.2  # share of a state's motion; with more left over, a shift may only be imitating a missing state
_SCANNED_SAMPLES = 6000  # a scan fits dozens of shifts, and a delay that halves the misfit shows in these


def plant_lateness(windows: Windows) -> tuple[Array, bool] | None:
    """The lateness of each channel that the plant's regression suggests, and whether the hold flag is wrong."""
    log, width = windows.log, windows.width
    groups = _groups(log)
    # The linear estimate fails for a long delay, which leaves a large misfit. A discrete plant has only whole ones.
    is_discrete = log.sampling.dt is not None
    lateness = 0 * groups[0]
    if is_discrete or windows.misfit.max() > _EXPLAINED / 2:
        lateness = _scanned(log, width, groups)
    for _ in range(0 if is_discrete else _MOST_ROUNDS):
        current = Windows(log.aligned(lateness), width) if lateness.any() else windows
        step = _shift(current, groups, known=lateness != 0)
        if step is None or np.abs(lateness + step).max() > min(LAGS[-1], log.longest / 4):
            break
        lateness = lateness + step
    return _rounded(lateness, log) if lateness.any() else None


def explains_more(before: Array, after: Array) -> bool:
    """Whether the plant's misfit falls, and little is left of the state that gains most."""
    return bool(norm(after) <= _LEAST_IMPROVEMENT * norm(before) and after[np.argmax(before - after)] <= _EXPLAINED)


def _groups(log: Log) -> list[Array]:
    """Channels that may be late together: all states with the reference, each input with its probing, each state."""
    x, u, w, r = (columns.T for columns in log.split(np.eye(2 * (log.n + log.m))))
    return [x.sum(axis=0) + r.sum(axis=0), *(u + w), *x]


def _scanned(log: Log, width: int, groups: Sequence[Array]) -> Array:
    """The one whole shift, of the states or of an input, that halves the misfit; or none."""
    sample = log.head(_SCANNED_SAMPLES)
    width = min(width, sample.longest // 8)
    best = 0 * groups[0]
    least = Windows(sample, width).misfit.sum() / 2
    for group in groups[: 1 if log.m == 1 else 1 + log.m]:
        for shift in (sign * size for size in LAGS if size < sample.longest / 5 for sign in (1, -1)):
            if (misfit := Windows(sample.aligned(shift * group), width).misfit.sum()) < least:
                best = shift * group
                least = misfit
    return best


def _push(log: Log) -> Array:
    """What excites the loop, w + F r. Probing that was not logged is the part of u that the law does not explain."""
    error = np.column_stack([log.x - log.r, np.ones(len(log.x))])
    theta = least_squares(error, log.u - log.w)
    return (log.w if log.has_probe else log.u - error @ theta) - log.r @ theta[:-1]


def _with_rate_of_push(windows: Windows) -> tuple[Array, BlockRegression | None]:
    """The plant's regressors with the terms in u̇ last, and their fit if the log is good enough for one."""
    rows = windows.steps.rows
    push = _push(windows.log)
    Z = np.hstack([windows.Z, windows.duration, windows.sums(push[rows + 1] - push[rows])])
    return Z, windows.regression(Z, windows.noise.variance, MOST_NOISE_SHARE) if is_long_enough(Z) else None


def can_test_lags(windows: Windows) -> bool:
    return _with_rate_of_push(windows)[1] is not None


def _shift(windows: Windows, groups: Sequence[Array], known: Array) -> Array | None:
    """The lateness of the group that best accounts for the terms in u̇, if it is significant."""
    n = windows.log.n
    m = windows.log.m
    Z, fit = _with_rate_of_push(windows)
    if fit is None:
        return None
    B = fit.left_out[:, n : n + m]
    terms = -fit.left_out[:, -m:] / windows.steps.typical
    blur = INTEGRATION_ERROR * np.outer(1 / column_norms(Z[:, -m:]), column_norms(windows.rise)) / windows.steps.typical
    weights = 1 / (jackknife_error(terms) ** 2 + blur**2)
    best = None
    most = 0.0
    for k, group in enumerate(groups):
        if k > m and known.any() and not np.array_equal(known, group > 0):
            continue  # one late state is nearly a change of basis, so it would soak up whatever else is left
        effect = B * (group[:n] - group[n : n + m, None])  # of one sample, on each pair of an input and a state
        information = np.sum(weights * effect**2, axis=(1, 2))
        shifts = np.sum(weights * effect * terms, axis=(1, 2)) / np.where(information > 0, information, 1.0)
        gain = shifts.mean() ** 2 * information.mean() / (_CLEARLY_BETTER if k else 1)
        if is_significant(shifts, LEAST_SHIFT) and gain > most:
            best = shifts.mean() * group
            most = gain
    return best


def _rounded(lateness: Array, log: Log) -> tuple[Array, bool]:
    """Put half a sample down to the hold flag, and take nearly whole shifts as whole."""
    n = log.n
    sampling = log.sampling
    states = _groups(log)[0]
    # Only differences matter, so the input that was shifted least is taken to be on time.
    lateness = lateness - min(lateness[n : n + log.m], key=abs)
    without = lateness - (-0.5 if sampling.hold else 0.5) * states
    wrong_hold = sampling.dt is None and bool(_is_whole(np.median(without[:n])))
    if wrong_hold:
        lateness = without
    return np.where(_is_whole(lateness), lateness.round(), lateness.round(2)), wrong_hold


def _is_whole(value: Any) -> Array:
    return np.abs(value - np.round(value)) <= LEAST_SHIFT


def is_input_on_time(log: Log, j: int, lag: float, plant: Plant | None) -> bool | None:
    """Whether the plant obeys input j as logged, and not that of ``lag`` samples later. None if the log cannot tell.

    Add the term β B_j (u_j[k + lag] − u_j[k]) Δt to each step's equation: β is 0 if the input is on time, and 1 if not.
    """
    beta = _share_of_later_input(log, j, lag, plant)
    if beta is None:
        return None
    on_time = bool(beta.mean() < 0.5)
    the_other_answer = 1 if on_time else 0
    return on_time if is_significant(beta - the_other_answer, 0.0) else None


def _share_of_later_input(log: Log, j: int, lag: float, plant: Plant | None) -> Array | None:
    """The β of `is_input_on_time`, with each block left out in turn. None if the log does not determine it.

    Disturbances move the later input too, so what came before the step, the probing and the reference are instruments.
    """
    steps = log.steps
    if any(np.allclose(state[steps.rows + 1], log.u[steps.rows, j], atol=0) for state in log.x.T):
        return np.zeros(BLOCKS)  # a delay state's equation is x[k + 1] = u[k], so it has β = 0 with no error

    before, after = margins([lag, -lag])
    kept = np.isin(steps.rows, log.rows(before + 2, after + 1))
    rows = steps.rows[kept]
    Z = log.regressors[kept]
    rise = steps.rise[kept]
    later = (at_lag(log.u[:, j], rows, -lag) - log.u[rows, j])[:, None] * steps.duration[kept]
    if plant is None:
        regressors = np.hstack([Z, later])
    else:
        rates = log.sampling.rates(plant.A, np.hstack(plant.B))
        regressors = later
        rise = rise - Z @ rates

    past = [signal[rows - k] for signal in (log.x, log.u) for k in (1, 2, before + 2)]
    from_outside = [signal[rows + k] for signal in (log.w, log.r) for k in (0, after, -before)]
    instruments = predicted(regressors, np.hstack([*past, *from_outside]))
    if instruments is None:
        return None
    theta = BlockRegression.of(regressors, rise, np.arange(len(rows)) / len(rows), instruments).left_out

    # The later input's coefficients are β B_j, with each state in its own size.
    sizes = steps.sizes[: log.n]
    B_j = (theta[:, log.n + j] if plant is None else rates[None, log.n + j]) / sizes
    of_later = theta[:, -1]
    return np.sum(B_j * of_later / sizes, axis=1) / np.maximum(np.sum(B_j**2, axis=1), EPS**4)
