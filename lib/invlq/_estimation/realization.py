"""A plant from its outputs alone. The probing is independent of the noise, so the closed loop is identified from it:

x⁺ = A_cl x + B w,        [z, u − w] = [H; −F] x + noise,        and then A = A_cl + B F.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import numbers
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, column_spreads, least_squares, row_rank, split_into
from .._game.plant import Identification, Plant
from .._logs.block_regression import BLOCKS, SIGNIFICANT
from .._logs.faults import FROM_THE_REFERENCE, corrected
from .._logs.feedback_law import smooth_share
from .._logs.log import channel_names
from .._logs.offsets import LEAST_OFFSET
from .._signals.recording import Recording
from .even_log import EvenLog
from .output_error import fit_output_error, unsampled
from .subspace import Subspace, subspace_estimate

_POOR_FIT = 0.2  # share of a signal; sensors are seldom that noisy
_MOST_CONDITION = 1e4  # of the sensors; as states, less independent ones would magnify the plant's error
_WORTH_A_STATE = 1.2  # the factor by which more states must shrink the errors; fitting noise gains a few percent
_EXPLAINED = 5e-3  # share of a signal; errors below this are not worth a state
_DIED_OUT = 0.05  # share of a mode that is left
_PATIENCE = 2  # orders without that gain, since a pair of complex poles needs two


class _Fit(NamedTuple):
    A: Array
    B: Array
    H: Array
    errors: Array
    offsets: Array
    dies_out: bool  # whether every mode of the closed loop does, within the longest run


def realize(recordings: Sequence[Recording], C: list[Array], order: Any, correct: bool | None, progress: bool) -> Plant:
    """`identify_plant` with an order. C_i acts on the logged signals."""
    if not (isinstance(order, str) and order == "auto"):
        order = check.count(order, 'order, unless it is "auto",')
    if any(recording.probe is None and recording.reference is None for recording in recordings):
        raise InputError(
            "To find a plant from outputs alone, the probing must be logged: pass probe= to the Recording, or "
            "reference= if that is what moves the loop."
        )
    log = EvenLog(_with_reference_as_probing(recordings))
    signals = log.signals
    scale = column_spreads(signals)
    signals = signals / scale
    subspace = subspace_estimate(log, signals, order)

    def fitted(n: int, fit_offsets: bool) -> _Fit:
        transition, first_outputs = subspace.realization(n)
        loop, errors = fit_output_error(log, signals, transition, first_outputs, subspace.pace, fit_offsets, progress)
        A_cl, B, outputs, offsets = loop
        H, minus_F = split_into(outputs * scale[:, None], [log.z.shape[1], log.u.shape[1]], axis=0)
        A = A_cl - B @ minus_F
        if log.sampling.hold and log.sampling.dt is None:
            A, B = unsampled(A, B, log.sampling.step)
        poles = np.linalg.eigvals(A_cl if log.sampling.hold else la.expm(log.sampling.step * A_cl))
        dies_out = np.abs(poles).max() ** max(log.lengths) < _DIED_OUT
        return _Fit(*_signals_first(A, B, H), errors, offsets, dies_out)

    def best(fit_offsets: bool) -> _Fit:
        of_order = partial(fitted, fit_offsets=fit_offsets)
        return _best_order(of_order, subspace, signals) if order == "auto" else of_order(order)

    doubts = [] if order == "auto" else subspace.doubts(order, was_given=True)
    fit = best(fit_offsets=bool(correct))
    is_corrected_unasked = correct is None and _has_an_offset(fit.errors)
    A, B, H, errors, offsets, _ = best(fit_offsets=True) if is_corrected_unasked else fit
    if order == "auto":
        doubts = subspace.doubts(len(A), was_given=False)
    of_offsets = f"the offsets on the signals and inputs are {numbers(offsets * scale, '.3g')}."
    if is_corrected_unasked:
        doubts.append(corrected(of_offsets, was_asked=False))
    for i, C_i in enumerate(C):
        if row_rank(C_i @ H) < len(C_i):
            raise InputError(
                f"{check.label('C', i)} picks {len(C_i)} signals, but with {len(A)} state(s) some of them repeat "
                "others. Pick fewer, or give a higher order."
            )
    doubts = log.notes + doubts + _misfit_doubts(signals, errors, channel_names(recordings[0], "z"))
    warn_about_data(doubts)
    is_probed = any(w.any() for each in recordings for w in each.probe or [])
    notes = [] if is_probed else [FROM_THE_REFERENCE]
    if correct:
        notes.append(corrected(of_offsets, was_asked=True))
    noise = errors.std(axis=0)[: len(H)]
    report = Identification(
        window=0.0,
        refined=True,
        standard_error=np.zeros((len(A), len(A) + B.shape[1])),
        sensor_noise=noise * scale[: len(H)],
        residual=float(noise.max()),
        notes=notes + doubts,
        singular_values=subspace.singular,
        sensors=H,
    )
    B_i = split_into(B, recordings[0].input_sizes, axis=1)
    return Plant(A, B_i, [C_i @ H for C_i in C], log.sampling.dt, identification=report)


def _has_an_offset(errors: Array) -> bool:
    """Whether the mean of some signal's errors stands clear of their scatter from one stretch of time to the next."""
    means = np.array([block.mean(axis=0) for block in np.array_split(errors, min(BLOCKS, len(errors)))])
    standard_error = means.std(axis=0, ddof=1) / len(means) ** 0.5
    return bool(np.any(np.abs(means.mean(axis=0)) > SIGNIFICANT * standard_error + LEAST_OFFSET))


def _best_order(fitted: Callable[[int], _Fit], subspace: Subspace, signals: Array) -> _Fit:
    """Fit the orders from the lowest up, and keep the last that explains the log clearly better."""
    first, is_clear = subspace.least_order()
    best = None
    least = np.inf
    failures = []
    for n in range(first, len(subspace.singular)):
        if best is not None and (n > len(best.A) + _PATIENCE or least < _WORTH_A_STATE * _EXPLAINED):
            break
        try:
            fit = fitted(n)
        except (ExcitationError, la.LinAlgError) as error:  # a state that is fitted to noise may be like no plant's
            failures.append(error)
            continue
        if n == first and is_clear and not any(map(smooth_share, signals.T, fit.errors.T)):
            return fit
        size = np.exp(np.mean(np.log(np.hypot(fit.errors.std(axis=0), _EXPLAINED))))
        if best is None or (fit.dies_out and size * _WORTH_A_STATE < least):  # a mode that lasts is a hum
            best, least = fit, size
    if best is None:
        raise failures[0]
    return best


def _with_reference_as_probing(recordings: Sequence[Recording]) -> list[Recording]:
    """The recordings with their reference turned into probing.

    Where the players feed back the logged signals, u − w = −K z + G r, and so w + G r excites the loop.
    """
    if any(recording.reference is None for recording in recordings):
        return list(recordings)
    z, r = (np.vstack([getattr(each, name) for each in recordings]) for name in ("x", "reference"))
    probes = [np.hstack(each.probe or [0 * u_i for u_i in each.u]) for each in recordings]
    feedback = np.vstack([np.hstack(each.u) for each in recordings]) - np.vstack(probes)
    G = least_squares(np.column_stack([r, z, np.ones(len(z))]), feedback)[: r.shape[1]]
    return [
        each._with(probe=split_into(w + each.reference @ G, each.input_sizes, axis=1), reference=None)
        for each, w in zip(recordings, probes)
    ]


def _signals_first(A: Array, B: Array, H: Array) -> tuple[Array, Array, Array]:
    """The same plant in a basis whose first states are the logged signals, if those are clearly independent."""
    lengths = column_norms(H.T)
    if len(H) > len(A) or np.linalg.cond(H / lengths[:, None]) > _MOST_CONDITION:
        return A, B, H
    T = np.vstack([H, lengths.mean() * la.null_space(H / lengths[:, None]).T])
    return T @ A @ np.linalg.inv(T), T @ B, np.eye(*H.shape)


def _misfit_doubts(signals: Array, errors: Array, channels: Sequence[str]) -> list[str]:
    """A warning, if the errors are smooth or large. Sensor noise would leave white ones."""
    doubts = []
    shares = np.sqrt(np.mean(errors**2, axis=0))
    smooth = [smooth_share(signal, error) for signal, error in zip(signals.T, errors.T)]
    if max(smooth) > 0 or shares.max() > _POOR_FIT:
        k = int(np.argmax(smooth if max(smooth) else shares))
        doubts.append(
            f"The plant leaves {shares[k]:.0%} of {channels[k]} unexplained. Look for an offset, a "
            "delay, a wrong hold flag, disturbances, or too low an order."
        )
    return doubts
