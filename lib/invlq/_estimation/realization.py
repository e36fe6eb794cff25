"""A plant from its outputs alone. The probing is independent of the noise, so the closed loop is identified from it:

x⁺ = A_cl x + B w,        [z, u − w] = [H; −F] x + noise,        and then A = A_cl + B F.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import numbers
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, column_norms, column_spreads, least_squares, norm, row_rank, split_into
from .._game.plant import Identification, Plant
from .._logs.faults import FROM_THE_REFERENCE
from .._logs.feedback_law import smooth_share
from .._logs.log import channel_names
from .._signals.recording import Recording
from .._signals.sampling import Sampling
from .even_log import EvenLog
from .kalman import free_response, recursion, without_transients
from .scoring import Innovations, maximize
from .subspace import Subspace, subspace_estimate

_LEAST_NOISE = 1e-3  # share of a signal; one without noise would get all the weight
_POOR_FIT = 0.2  # share of a signal; sensors are seldom that noisy
_REWEIGHTINGS, _MOST_STEPS = 2, 15  # the first errors are those of a rough model, and not yet the noise
_SETTLED = 0.1  # gain in log-likelihood that a step still promises
_MEANS_PER_PACE = 10  # enough to follow modes well above the pace of the outputs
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


def realize(recordings: Sequence[Recording], C: list[Array], order: Any, fit_offsets: bool, progress: bool) -> Plant:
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

    def fitted(n: int) -> _Fit:
        first = subspace.realization(n)
        A_cl, B, outputs, errors, offsets = _output_error(log, signals, *first, subspace.pace, fit_offsets, progress)
        H, minus_F = split_into(outputs * scale[:, None], [log.z.shape[1], log.u.shape[1]], axis=0)
        A = A_cl - B @ minus_F
        if log.sampling.hold and log.sampling.dt is None:
            A, B = _unsampled(A, B, log.sampling.step)
        poles = np.linalg.eigvals(A_cl if log.sampling.hold else la.expm(log.sampling.step * A_cl))
        return _Fit(*_signals_first(A, B, H), errors, offsets, np.abs(poles).max() ** max(log.lengths) < _DIED_OUT)

    if order == "auto":
        A, B, H, errors, offsets, _ = _best_order(fitted, subspace, signals)
        doubts = subspace.doubts(len(A), was_given=False)
    else:
        doubts = subspace.doubts(order, was_given=True)
        A, B, H, errors, offsets, _ = fitted(order)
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
    if fit_offsets:
        notes.append(f"Corrected: the offsets on the signals and inputs are {numbers(offsets * scale, '.3g')}.")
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


def _best_order(fitted: Callable[[int], _Fit], subspace: Subspace, signals: Array) -> _Fit:
    """Fit the orders from the lowest up, and keep the last that explains the log clearly better."""
    (first, is_clear), best, least, failures = subspace.least_order(), None, np.inf, []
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
    """Where the players feed back the logged signals, u − w = −K z + G r, and so w + G r excites the loop."""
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


def _output_error(
    log: EvenLog, y: Array, transition: Array, H: Array, pace: int, fit_offsets: bool, progress: bool
) -> tuple[Array, Array, Array, Array, Array]:
    """A_cl, B, the output matrix, the errors and the offsets, by Gauss–Newton steps on the simulated outputs.

    With held probing the matrices are those of one step, and otherwise those of continuous time. A_cl starts in its
    real modal form, and only its three middle diagonals are fitted: a change of basis would do the rest.
    """
    n, m, p, is_held = len(transition), log.w.shape[1], y.shape[1], log.sampling.hold
    poles, modes = np.linalg.eig(transition)
    transition, modes = la.cdf2rdf(poles / np.maximum(np.abs(poles) ** 2, 1), modes)  # the loop that ran is stable
    A = transition if is_held else _unsampled(transition, np.zeros((n, 0)), 1.0)[0]  # in units of one step
    band, unit_step = np.abs(np.arange(n) - np.arange(n)[:, None]) <= 1, Sampling(1.0)
    counts = [band.sum(), n * m, p * n, p if fit_offsets else 0]
    noise = np.ones(p)
    # Finely sampled outputs are fitted by their means over a few samples, which is that many times faster.
    stride = max(min(min(log.lengths), pace // _MEANS_PER_PACE), 1)
    blocks = {size: _in_blocks(log, y, size) for size in {1, stride}}

    def unpacked(parameters: Array) -> tuple[Array, Array, Array, Array]:
        A = np.zeros((n, n))
        A[band], B, H, offsets = split_into(parameters, counts, axis=0)
        return A, B.reshape(n, m), H.reshape(p, n), offsets if fit_offsets else np.zeros(p)

    def model(parameters: Array, size: int = stride) -> Innovations:
        A, B, H, offsets = unpacked(parameters)
        step, push = (A, B) if is_held else unit_step.flow(A, B, 1.0)
        if np.abs(np.linalg.eigvals(step)).max() > 1 + 1 / len(y):
            raise la.LinAlgError("the loop is not stable")
        # Over a block, x⁺ = Φ x + G w and the mean of x is M x + D w, where w holds the drive of all its samples.
        powers = np.array([np.linalg.matrix_power(step, k) for k in range(size + 1)])
        sums = np.cumsum([0 * step, *powers[:-1]], axis=0) / size
        G, D = (np.hstack(list(each[-2::-1] @ push)) for each in (powers, sums))
        means, drive, lengths = blocks[size]
        seen, direct = H @ sums[-1] / noise[:, None], H @ D / noise[:, None]
        errors = (means - offsets) / noise - recursion(powers[-1], drive @ G.T) @ seen.T - drive @ direct.T
        errors = without_transients(errors, free_response(powers[-1], seen, max(lengths)), lengths)
        return Innovations(errors, np.eye(p))

    # The errors are linear in B, so that is found first.
    point = np.concatenate([A[band], np.zeros(n * m), (H @ modes).ravel(), y.mean(axis=0)[: counts[3]]])
    of_B, at_rest = np.eye(len(point))[counts[0] : counts[0] + n * m], model(point).errors.ravel()
    effects = np.column_stack([at_rest - model(point + unit).errors.ravel() for unit in of_B])
    point += least_squares(effects, at_rest) @ of_B
    typical = [norm(transition - np.eye(n)) / n, norm(point @ of_B.T) / n, 1.0, 1.0]
    errors = model(point).errors
    for _ in range(_REWEIGHTINGS):
        noise = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _LEAST_NOISE)
        unbounded, sizes = np.full(len(point), -np.inf), np.repeat(typical, counts)
        best = maximize(model, point, unbounded, sizes, progress, _MOST_STEPS, _SETTLED)
        point, errors = best.parameters, best.innovations.errors * noise
    A, B, H, offsets = unpacked(point)
    step = 1.0 if is_held else log.sampling.step
    return A / step, B / step, H, model(point, 1).errors * noise, offsets


def _in_blocks(log: EvenLog, y: Array, size: int) -> tuple[Array, Array, list[int]]:
    """The mean of y and all the drive in each block of this many samples, and the number of blocks in each run."""
    starts, lengths = np.cumsum([0, *log.lengths]), [length // size for length in log.lengths]
    rows = np.concatenate([start + np.arange(count * size) for start, count in zip(starts, lengths)]).reshape(-1, size)
    return y[rows].mean(axis=1), log.w_drive[rows].reshape(len(rows), -1), lengths


def _signals_first(A: Array, B: Array, H: Array) -> tuple[Array, Array, Array]:
    """The same plant in a basis whose first states are the logged signals, if those are clearly independent."""
    lengths = column_norms(H.T)
    if len(H) > len(A) or np.linalg.cond(H / lengths[:, None]) > _MOST_CONDITION:
        return A, B, H
    T = np.vstack([H, lengths.mean() * la.null_space(H / lengths[:, None]).T])
    return T @ A @ np.linalg.inv(T), T @ B, np.eye(*H.shape)


def _unsampled(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """The continuous-time plant that moves so from one sample to the next, with its input held."""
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
