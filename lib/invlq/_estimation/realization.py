"""A plant from its outputs alone. The probing is independent of the noise, so the closed loop is identified from it:

x⁺ = A_cl x + B w,        [z, u − w] = [H; −F] x + noise,        and then A = A_cl + B F.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import numbers
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, column_spreads, norm, row_rank, split_inputs
from .._game.plant import Identification, Plant
from .._logs.diagnosis import channel_names, smooth_share
from .._signals.recording import Recording
from .even_log import EvenLog
from .kalman import free_response, recursion, without_transients
from .scoring import Innovations, maximize
from .subspace import subspace_estimate

_LEAST_NOISE = 1e-3  # share of a signal; one without noise would get all the weight
_POOR_FIT = 0.2
_REWEIGHTINGS = 2
_MOST_CONDITION = 1e4


def realize(recordings: Sequence[Recording], C: list[Array], order: Any, fit_offsets: bool, progress: bool) -> Plant:
    """`identify_plant` with an order. C_i acts on the logged signals."""
    if not (isinstance(order, str) and order == "auto"):
        order = check.count(order, 'order, unless it is "auto",')
    if any(recording.probe is None for recording in recordings):
        raise InputError(
            "To find a plant from outputs alone, the probing must be logged: pass probe= to the Recording."
        )
    log = EvenLog(recordings)
    signals = log.signals
    scale = column_spreads(signals)
    signals = signals / scale
    transition, outputs, singular, doubts = subspace_estimate(log, signals, order)
    A_cl, B, outputs, errors, offsets = _output_error(log, signals, transition, outputs, fit_offsets, progress)
    H, minus_F = split_inputs(outputs * scale[:, None], [log.z.shape[1], log.u.shape[1]], axis=0)
    A = A_cl - B @ minus_F
    if log.hold and not log.discrete:
        A, B = _unsampled(A, B, log.step)
    A, B, H = _signals_first(A, B, H)
    for i, C_i in enumerate(C):
        if row_rank(C_i @ H) < len(C_i):
            raise InputError(
                f"{check.label('C', i)} picks {len(C_i)} signals, but with {len(A)} state(s) some of them repeat "
                "others. Pick fewer, or give a higher order."
            )
    doubts = log.notes + doubts + _misfit_doubts(signals, errors, channel_names(recordings[0], "z"))
    warn_about_data(doubts)
    notes = (
        [f"Corrected: the offsets on the signals and inputs are {numbers(offsets * scale, '.3g')}."]
        if fit_offsets
        else []
    )
    noise, no_errors = errors.std(axis=0)[: len(H)], np.zeros((len(A), len(A) + B.shape[1]))
    report = Identification(
        0.0, True, no_errors, noise * scale[: len(H)], float(noise.max()), notes + doubts, singular, H
    )
    B_i = split_inputs(B, recordings[0].input_sizes, axis=1)
    return Plant(A, B_i, [C_i @ H for C_i in C], log.step if log.discrete else None, identification=report)


def _output_error(
    log: EvenLog, y: Array, transition: Array, H: Array, fit_offsets: bool, progress: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """A_cl, B, the output matrix, the errors and the offsets, by Gauss–Newton steps on the simulated outputs.

    With held probing the matrices are those of one step, and otherwise those of continuous time.
    """
    n, m, p = len(transition), log.w.shape[1], y.shape[1]
    poles, modes = np.linalg.eig(transition)
    if np.abs(poles).max() >= 1:  # the loop that was logged is stable
        transition = (modes * (poles / np.maximum(np.abs(poles) ** 2, 1)) @ np.linalg.inv(modes)).real
    # In continuous time, the parameters are the matrices times the step.
    A = transition if log.hold else _unsampled(transition, np.zeros((n, 0)), 1.0)[0]
    noise = np.ones(p)

    def unpacked(parameters: Array) -> list[Array]:
        shapes = [(n, n), (n, m), (p, n), (1, p * fit_offsets)]
        pieces = split_inputs(parameters, [math.prod(shape) for shape in shapes], axis=0)
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes)]

    def model(parameters: Array) -> Innovations:
        A, B, H, offsets = unpacked(parameters)
        step, push = (A, B) if log.hold else log.sampled(A / log.step, B / log.step)
        if np.abs(np.linalg.eigvals(step)).max() > 1 + 1 / len(y):
            raise la.LinAlgError("the loop is not stable")
        errors = (y - (offsets if fit_offsets else 0) - recursion(step, log.drive @ push.T) @ H.T) / noise
        response = free_response(step, H / noise[:, None], max(log.lengths))
        return Innovations(without_transients(errors, response, log.lengths), np.eye(p))

    # The errors are linear in B, so the first step from B = 0 finds it.
    point = np.concatenate([A.ravel(), np.zeros(n * m), H.ravel(), y.mean(axis=0)[: p * fit_offsets]])
    sizes = np.concatenate(
        [
            np.full(n * n, norm(transition - np.eye(n)) / n),
            np.full(n * m, 1 / norm(log.w.std(axis=0))),
            np.ones(len(point) - n * (n + m)),
        ]
    )
    errors = y
    for most in [2, *[15] * _REWEIGHTINGS]:
        best = maximize(model, point, np.full(len(point), -np.inf), sizes, progress, most)
        point, errors = best.parameters, best.innovations.errors * noise
        noise = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _LEAST_NOISE)
    A, B, H, offsets = unpacked(point)
    step = 1.0 if log.hold else log.step
    return A / step, B / step, H, errors, offsets.ravel()


def _signals_first(A: Array, B: Array, H: Array) -> tuple[Array, Array, Array]:
    """The same plant in a basis whose first states are the logged signals, if those are clearly independent."""
    lengths = column_norms(H.T)
    if len(H) > len(A) or np.linalg.cond(H / lengths[:, None]) > _MOST_CONDITION:
        return A, B, H
    T = np.vstack([H, lengths.mean() * la.null_space(H / lengths[:, None]).T])
    return T @ A @ np.linalg.inv(T), T @ B, np.eye(*H.shape)


def _unsampled(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """The continuous-time plant that `sampled` takes to these."""
    n, m = B.shape
    poles = np.linalg.eigvals(A)
    if np.any((poles.imag == 0) & (poles.real <= 0)):
        raise ExcitationError(
            "No continuous-time plant fits: a mode is too fast for this sampling, or is a delay. Sample faster, give a "
            "lower order, or pass discrete=True."
        )
    generator = la.logm(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])).real / step
    return generator[:n, :n], generator[:n, n:]


def _misfit_doubts(signals: Array, errors: Array, channels: Sequence[str]) -> list[str]:
    """Sensor noise leaves white errors with mean zero."""
    doubts, shares = [], np.sqrt(np.mean(errors**2, axis=0))
    smooth = [smooth_share(signal, error) for signal, error in zip(signals.T, errors.T)]
    if max(smooth) > 0 or shares.max() > _POOR_FIT:
        k = int(np.argmax(smooth if max(smooth) else shares))
        doubts.append(
            f"The plant leaves {shares[k]:.0%} of {channels[k]} unexplained. Look for an offset (pass correct=True), a "
            "delay, a wrong hold flag, disturbances, or too low an order."
        )
    return doubts
