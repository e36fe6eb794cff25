"""Costs from a log of a few sensors, without probing, when the plant is known."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import numbers
from .._base.errors import ConvergenceError, ExcitationError, InputError, warn_about_data
from .._base.linalg import EPS, Array, column_norms, diagonal_scale, norm, right_inverse, row_rank, split_into
from .._game.condition import Condition, condition_at
from .._game.plant import Plant
from .._game.units import Units
from .._inverse.fit import FitOptions
from .._logs.diagnosis import Diagnosis
from .._logs.faults import KINKS, corrected
from .._logs.log import check_reference
from .._signals.recording import Recording, as_recordings
from .._signals.sampling import in_time_of
from .adjustment import adjust
from .design import as_designed, fit_either_design
from .even_log import EvenLog
from .fieller import adjusted_intervals
from .finishing import Ends, finished
from .gains import GainEstimate
from .innovations import diagnose_innovations, is_far_more_likely
from .intervals import CostIntervals, Evidence, checked_level, fit_to_estimate, known_gains
from .likelihood import ClosedLoop, disturbance_patterns
from .scoring import Maximum, maximize

_FIRST_SAMPLES = 4000  # on which the starts are compared
_FIRST_STEPS = 40  # for each start; the best is then run on to the end
_EFFORTS = (1.0, 0.03, 30.0)  # price of the inputs in the regulators that serve as starts
_SINGULAR = 1e-9  # information about the gains in their worst direction, relative to each one's own
_MOST_ERROR = 1.0  # standard error of the gains, relative to their size


class _Filter(NamedTuple):
    """The most likely Kalman filter for one reading of the log, and what its prediction errors say."""

    model: ClosedLoop
    best: Maximum
    diagnosis: Diagnosis
    with_offsets: bool


def infer_costs(
    recording: Any,
    plant: Plant,
    structure: Any = "diagonal",
    *,
    sensors: Any = None,
    K: Any = None,
    start: Any = None,
    level: float = 0.95,
    correct: bool | None = None,
    progress: bool = True,
    discrete: bool | None = None,
    **fit_options: Any,
) -> CostIntervals:
    """Infer costs from measured signals z = H x + noise, and test their structure. No probing is needed.

    With the plant known, the closed loop is a linear stochastic system whose unknowns are the gains and the noise
    levels. A Kalman filter gives their likelihood, which is maximized. The condition of `fit_costs` is then fitted by
    generalized least squares under the gains' covariance. Its minimum is χ², and gives ``p_value``.

    Sensor noise is taken to be white and independent between signals. So are the disturbances, which may act on each
    state, through each input, and in the shape of a given ``covariance``.

    Parameters
    ----------
    recording : a Recording of z, or a list of them: one long run under disturbances, or trials from unknown initial
        states. Inputs, probing and a reference are used if they were logged. Mark a digital controller with
        ``hold=True``.
    plant : Plant, in continuous or discrete time. Its C_i are what the players see.
    structure, fit_options : as in `fit_costs`, such as ``S``, ``discount`` and ``covariance``.
    sensors : the (p, n) matrix H. None means that z is the whole state.
    K : gains that are known, as a list with None for each player whose gain is to be estimated.
    start : a guess at all the gains. None tries a few regulators.
    level : nominal coverage of the intervals.
    correct : None fits an offset on each logged signal if the prediction errors show one, with a warning. True always
        fits them, and False never.
    discrete : as in `bootstrap_costs`.
    progress : show a bar if the fit takes more than two seconds.

    Raises
    ------
    InputError
        For arguments that do not fit the plant or the recording, or held inputs whose weights depend on ``discrete``.
        Also for kinks at the samples that move the gains, unless the recording has ``hold=True``, or ``correct`` is
        False.
    ExcitationError
        If the log does not determine the gains. The message says what to log.
    ConvergenceError
        If no maximum of the likelihood is found.

    Warns
    -----
    DataWarning
        If the prediction errors are not white or have an offset, or if the log contradicts the structure.
    """
    check.instance(plant, Plant, "plant")
    correct = check.optional_flag(correct, "correct")
    recordings = as_recordings(recording, needs_inputs=False)
    plant = as_designed(plant, recordings, discrete)
    recordings = in_time_of(recordings, plant, discrete)
    level = checked_level(level)
    H, known = _checked(recordings[0], plant, sensors, K)
    check_reference(recordings, plant.n_states)
    options = FitOptions.of(infer_costs, structure, fit_options)

    # The most likely gains. Their units do not depend on those of the state.
    units = Units.balancing(plant, plant.A, [np.zeros_like(B_i.T) for B_i in plant.B])
    units = Units(units.state, units.ones.inputs)
    balanced = units.plant(plant)
    scaled = [r if r.reference is None else r._with(reference=r.reference / units.state) for r in recordings]
    log = EvenLog(scaled)
    warn_about_data(log.notes)
    covariance = check.covariance(options.covariance, "covariance", plant.n_states)
    patterns = disturbance_patterns(balanced, units.covariance(covariance))
    if start is None:
        starts = _regulators(balanced, check.discount(options.discount))
    else:
        starts = [check.gains(start, plant.input_sizes, plant.C, "start")]

    def fit_filter(log: EvenLog, with_offsets: bool = bool(correct)) -> _Filter:
        model = ClosedLoop(log, balanced, H * units.state, known, with_offsets, patterns)
        best = _most_likely(model, starts, progress)
        diagnosis = diagnose_innovations(model, best.innovations, recordings)
        if correct is None and not with_offsets and "offset" in diagnosis.faults:
            return fit_filter(log, with_offsets=True)
        return _Filter(model, best, diagnosis, with_offsets)

    as_declared = fit_filter(log)
    model, best, diagnosis, with_offsets = as_declared
    entries, offsets, noise, _ = model.parts(best.parameters)
    root = _gain_errors(model, best, plant, H)
    as_held = None if correct is False else _explained_by_hold(as_declared, scaled, fit_filter)
    if as_held is not None:
        change = as_held.best.parameters[: len(entries)] - entries
        if np.any(np.abs(change) > np.linalg.norm(root, axis=1)):
            raise InputError(KINKS)
    gains = model.gains(entries)
    notes = list(log.notes)
    if with_offsets:
        of_offsets = f"the offsets on {', '.join(diagnosis.channels)} are {numbers(offsets, '.3g')}."
        notes.append(corrected(of_offsets, was_asked=bool(correct)))
    if with_offsets and not correct:
        warn_about_data(notes[-1:])
    warn_about_data(list(diagnosis.faults.values()))

    # The costs whose equilibrium is nearest to those gains, measured by their covariance.
    if discrete is None and plant.dt is None and (log.sampling.hold or as_held is not None):
        fit, by_dlqr = fit_either_design(plant, gains, options, log.sampling)
    else:
        fit, by_dlqr = fit_to_estimate(plant, gains, options), None

    def condition_of(z: Array) -> Condition:
        return fit.condition.at(check.feedback(model.gains(entries + root @ z), plant.C))

    found = adjust(condition_of, len(entries), fit)
    raw = adjusted_intervals(found, fit, gains, condition_of, level, "infer_costs")
    return finished(
        fit,
        raw,
        Evidence.of_a_log("the likelihood"),
        gains=_gain_estimate(model, best, root, known),
        diagnosis=diagnosis,
        notes=[*notes, *diagnosis.faults.values()],
        rivals=[] if by_dlqr is None else [Ends.moved(raw, fit.costs, by_dlqr)],
        sensor_noise=np.sqrt(noise),
        disturbance=units.inverse.covariance(model.disturbance(best.parameters)),
    )


def _checked(recording: Recording, plant: Plant, sensors: Any, K: Any) -> tuple[Array, list[Array | None]]:
    n, measured = plant.n_states, recording.n_states
    if sensors is None and measured != n:
        raise InputError(
            f"The recording has {measured} signal(s) and the plant {n} states; pass sensors=H, with z = H x."
        )
    if recording.u and recording.input_sizes != plant.input_sizes:
        raise InputError(f"plant has input sizes {plant.input_sizes}, but the recording has {recording.input_sizes}.")
    known = known_gains(K, plant.input_sizes, plant.C)
    if all(K_i is not None for K_i in known):
        raise InputError("With both the plant and all gains given there is nothing to infer; use fit_costs.")
    return np.eye(n) if sensors is None else check.matrix(sensors, "sensors", measured, n), known


def _regulators(plant: Plant, discount: float) -> list[list[Array]]:
    """Output gains near the regulators of neutral costs, or no gains at all if the plant has no regulator."""
    idle = condition_at(plant, [np.zeros_like(B_i.T) for B_i in plant.B], discount)
    B = np.hstack(plant.B)
    pole_at_rest = 0.0 if plant.dt is None else 1.0
    rate = float(np.abs(idle.loop.poles - pole_at_rest).mean()) or 1.0
    starts = []
    for effort in _EFFORTS:
        with suppress(la.LinAlgError):
            F = idle.riccati(B, np.eye(len(B)), effort * np.diag(column_norms(B) ** 2) / rate**2, np.zeros_like(B))[1]
            starts.append([F_i @ right_inverse(C_i) for F_i, C_i in zip(split_into(F, plant.input_sizes, 0), plant.C)])
    return starts or [[np.zeros((m, len(C_i))) for m, C_i in zip(plant.input_sizes, plant.C)]]


def _most_likely(model: ClosedLoop, starts: Sequence[Sequence[Array]], progress: bool) -> Maximum:
    """Climb from each start on the first samples, until two agree. Then finish on the whole log."""
    short = model.on(model.log.head(_FIRST_SAMPLES))
    tries: list[Maximum] = []
    for K in starts:
        with suppress(la.LinAlgError):
            tries.append(maximize(short, *short.first_guess(K), progress, _FIRST_STEPS))
        misfits = sorted(each.innovations.misfit for each in tries)
        if len(misfits) > 1 and misfits[1] - misfits[0] < 1:
            break
    if not tries:
        raise ExcitationError("No Kalman filter exists for these sensors: they miss a mode that is not stable. Log it.")
    best = min(tries, key=lambda each: each.innovations.misfit)
    _, lower, sizes = model.first_guess(starts[0])
    return maximize(model, np.maximum(best.parameters, lower), lower, sizes, progress)


def _explained_by_hold(
    as_declared: _Filter, recordings: Sequence[Recording], fit_filter: Callable[[EvenLog], _Filter]
) -> _Filter | None:
    """The filter for held inputs, if it explains a log that was declared smooth, and is far more likely."""
    log = as_declared.model.log
    if log.sampling.hold or not log.u.size:  # without logged inputs, a hold looks like other gains
        return None
    try:
        as_held = fit_filter(EvenLog([recording._with(hold=True) for recording in recordings]))
    except (ExcitationError, la.LinAlgError):  # a reading that has no filter explains nothing
        return None
    is_better = is_far_more_likely(as_held.best.innovations, as_declared.best.innovations)
    is_white = "innovations" not in as_held.diagnosis.faults
    return as_held if is_better and is_white else None


def _gain_errors(model: ClosedLoop, best: Maximum, plant: Plant, H: Array) -> Array:
    """A square root of the gains' covariance, allowing for the error of the other parameters."""
    count = model.gain_count
    scale = diagonal_scale(best.information)
    whole = best.information / np.outer(scale, scale)
    # The Schur complement of the other parameters, which need not be determined themselves.
    own = (
        whole[:count, :count]
        - whole[:count, count:] @ la.pinvh(whole[count:, count:], atol=_SINGULAR / 100) @ whole[count:, :count]
    )
    values, vectors = np.linalg.eigh(own)
    root = vectors / np.sqrt(np.maximum(values, EPS)) / scale[:count, None]
    sizes = model.first_guess(model.gains(best.parameters[:count]))[2][:count]
    is_vague = norm(root / sizes[:, None]) > _MOST_ERROR * max(norm(best.parameters[:count] / sizes), 1.0)
    if values[0] < _SINGULAR or is_vague:
        raise ExcitationError(f"The log does not determine the gains. {_what_to_log(model.log, plant, H)}")
    if not best.settled:
        raise ConvergenceError(
            "No maximum of the likelihood was found. Check the plant and the sensors, or pass a start."
        )
    return root


def _what_to_log(log: EvenLog, plant: Plant, H: Array) -> str:
    B = np.hstack(plant.B)
    if not log.u.size and row_rank(B.T) < B.shape[1]:
        return (
            "Some inputs push the plant the same way (their B_i are parallel), so only their sum shows. Log the inputs."
        )
    A = plant.A / (norm(plant.A) or 1.0)
    observability = np.vstack([H @ np.linalg.matrix_power(A, k) for k in range(len(A))])
    hidden = np.flatnonzero(
        np.linalg.norm(la.null_space(observability / column_norms(observability.T)[:, None]), axis=1) > 0.1
    )
    if len(hidden):
        return f"The sensors do not observe the states {hidden.tolist()}. Log a signal that depends on them."
    return (
        "Log more signals or the inputs, record for longer, or start trials from more varied states, so that every "
        "output of every player moves well beyond the noise."
    )


def _gain_estimate(model: ClosedLoop, best: Maximum, root: Array, known: Sequence[Array | None]) -> GainEstimate:
    K = model.gains(best.parameters[: model.gain_count])
    errors = model.gains(np.linalg.norm(root, axis=1))
    errors = [error if K_i is None else np.zeros_like(error) for error, K_i in zip(errors, known)]
    r_squared = np.full(len(K), np.nan)
    sizes = [len(K_i) for K_i in K]
    if model.log.u.size:
        inputs = slice(-sum(sizes), None)
        explained = 1 - model.parts(best.parameters).noise[inputs] / np.maximum(
            model.signals[:, inputs].var(axis=0), EPS
        )
        r_squared = np.array([own.min() for own in split_into(explained, sizes, axis=0)])
    return GainEstimate(K, errors, r_squared, [np.zeros(size) for size in sizes], [])
