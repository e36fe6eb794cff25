"""Intervals on fitted weights, by resampling stretches of the recording."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array
from .._base.tasks import run_tasks
from .._game.plant import Plant
from .._game.profile import Costs
from .._inverse.fit import CostFit, FitOptions
from .._logs.block_regression import BLOCKS, BlockRegression
from .._logs.diagnosis import OF_THE_GAINS, OF_THE_PLANT, Examined
from .._logs.log import Log
from .._logs.screening import screened
from .._signals.recording import as_recordings
from .._signals.sampling import sampling_of
from .design import as_designed, fit_either_design
from .finishing import DRAWS, Ends, RawIntervals, finished
from .gains import FittedGains, fit_gains
from .identify import bent, fit_plant
from .intervals import CostIntervals, Evidence, checked_level, fit_to_estimate, if_nearly_marginal, known_gains
from .resampling import Resampler
from .rivals import rivals_of
from .signs import CLEARLY_NEGATIVE

_BATCH = 20  # resamples in a task, so that sending it to a worker costs less than running it
_MOST_FAILURES, _FEW_FAILURES = 0.5, 0.05  # shares of the resamples
_SHARES_OF_A_BEND = (-1.0, -0.5, 0.5, 1.0)  # a linear fit lies between the slopes of small motions and of large ones


def bootstrap_costs(
    recording: Any,
    C: Any = None,
    structure: Any = "diagonal",
    *,
    K: Any = None,
    plant: Plant | None = None,
    level: float = 0.95,
    resamples: int = 200,
    seed: Any = 0,
    executor: Any = None,
    progress: bool = True,
    discrete: bool | None = None,
    correct: bool | None = None,
    same_instant: bool = False,
    **fit_options: Any,
) -> CostIntervals:
    """Go from recordings to costs with error bars.

    Runs `diagnose`, `identify_plant`, `estimate_gains` (with instruments) and `fit_costs`, then repeats the last three
    on resamples of 40 stretches of time. The percentile intervals cover noise. They are widened to cover any other fit
    that the log allows: the states a row early or late, feedforward, drift, a bend, or another plant than the given
    one. They do not cover a wrong structure. With more equations than weights, that is tested as in `infer_costs`.

    Parameters
    ----------
    recording, C : as in `identify_plant`. C defaults to the plant's. A given plant needs no probing.
    discrete : True if the controller was designed in discrete time, as by dlqr, which samples a continuous plant.
        False if it was designed in continuous time. None follows a discrete plant or the recording's own mark.
        Failing both, held inputs get a question, unless the two designs agree within 1% of the largest weight.
    correct, same_instant : as in `identify_plant` and `estimate_gains`.
    structure, fit_options : passed to `fit_costs`, such as ``S``, ``discount`` and ``covariance``.
    K : gains that are known, as a list with None for each player whose gain is to be estimated.
    plant : the plant, if it is known.
    level : nominal coverage.
    resamples, seed : number of resamples, and their seed. The result does not depend on the executor.
    executor, progress : as in `solve_distributed`.

    Raises
    ------
    InputError
        For bad arguments, or gains that do not stabilize the plant. Also with a question that only you can answer:
        lqr or dlqr, or the cause of kinks at the samples.
    ExcitationError
        If the data do not determine the plant or the gains, or over half of the resamples fail.

    Warns
    -----
    DataWarning
        As those functions do, if the log contradicts the structure, and if over 5% of the resamples fail.
    """
    recordings = as_recordings(recording)
    plant = None if plant is None else as_designed(plant, recordings, discrete)
    log = Log.of(recordings, plant, discrete)
    same_instant = check.flag(same_instant, "same_instant")
    options = FitOptions.of(bootstrap_costs, structure, fit_options)
    resamples = check.count(resamples, "resamples", 20)
    level = checked_level(level)
    if plant is not None and C is not None:
        plant = Plant(plant.A, plant.B, C, plant.dt, identification=plant.identification)
    outputs = check.output_matrices(C if plant is None else plant.C, log.n, len(log.input_sizes))
    known = known_gains(K, log.input_sizes, outputs)
    kinds: list[str] = []
    if plant is None:
        kinds += OF_THE_PLANT
        if log.lack_of_excitation:
            raise log.lack_of_excitation
    if any(K_i is None for K_i in known):
        kinds += OF_THE_GAINS
    if not kinds:
        raise InputError("With both the plant and all gains given there is nothing to resample; use fit_costs.")
    counts = np.random.default_rng(seed).multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), resamples)

    def weights(examined: Examined) -> tuple[Array, Array]:
        found = _Estimate.of(examined, plant, outputs, known, [])
        model = found.resampler(fit_to_estimate(found.plant, found.K, options))
        samples = [_flat(costs) for costs in [model.fit.costs, *model.costs(counts[:_BATCH])]]
        return samples[0], np.std(samples, axis=0)

    # The estimate from all the data. Its doubts come before the fit, whose failure they may explain.
    examined, notes = screened(log, plant, correct, kinds, weights)
    found = _Estimate.of(examined, plant, outputs, known, notes)
    rivals = rivals_of(examined, found.gains.fits if found.gains else [], same_instant)
    warn_about_data(found.doubts + rivals.warnings)
    notes = notes + found.doubts + rivals.warnings
    # The inputs count as held if the log that is used says so, or if its diagnosis does.
    is_held = examined.log.sampling.hold or sampling_of(examined.diagnosis.corrected).hold
    if discrete is None and found.plant.dt is None and is_held:
        fit, by_dlqr = fit_either_design(found.plant, found.K, options, log.sampling)
    else:
        fit, by_dlqr = fit_to_estimate(found.plant, found.K, options), None
    model = found.resampler(fit)

    # Resample it.
    samples = _gathered(model, counts, executor, progress)
    failures = resamples - len(samples)
    problem = f"{failures} of {resamples} resamples gave no stable closed loop or no fit."
    advice = if_nearly_marginal(model.fit.condition)
    if failures > _MOST_FAILURES * resamples:
        raise ExcitationError(f"{problem} Record for longer, or probe harder.{advice}")
    if failures > _FEW_FAILURES * resamples:
        notes.append(f"{problem} The intervals are too narrow.{advice}")
        warn_about_data(notes[-1:])
    p_value, degrees = model.test()
    centre = _quantile(samples, 0.5)
    errors = Costs.entrywise(_deviations, centre, *samples)
    raw = RawIntervals(
        solution=model.fit.solution(model.K),
        low=_quantile(samples, (1 - level) / 2),
        centre=centre,
        high=_quantile(samples, (1 + level) / 2),
        far_high=Costs.entrywise(_far_above, centre, errors),
        errors=errors,
        level=level,
        draws=[model.condition(each) for each in counts[:DRAWS]],
        p_value=p_value,
        degrees_of_freedom=degrees,
    )

    # Widen the intervals to cover the other fits that the log allows.
    others = [model.with_gains(reading) for reading in rivals.readings]
    others += [replace(model, of_plant=regression) for regression in _other_plants(examined, found, outputs)]
    ends = [each for other in others if (each := other.rough_ends(counts[:_BATCH], level))]
    if by_dlqr is not None:
        ends.append(Ends.moved(raw, fit.costs, by_dlqr))
    if rivals.unbounded:
        ends.append(Ends.without_bounds(fit.costs))
    return finished(
        model.fit,
        raw,
        Evidence.of_a_log(f"{len(samples)} resamples"),
        notes=notes,
        rivals=ends,
        of_rivals=rivals.notes,
        gains=found.gains and found.gains.covering(rivals),
        diagnosis=examined.diagnosis,
        resamples=resamples,
        failures=failures,
    )


def _flat(costs: Costs) -> Array:
    return np.concatenate([*costs.Q, *(R_ij for row in costs.R for R_ij in row)], axis=None)


class _Estimate(NamedTuple):
    """The plant and the gains, given or fitted, with the fits behind them and their doubts."""

    plant: Plant
    K: list[Array]
    of_plant: BlockRegression | None
    gains: FittedGains | None
    doubts: list[str]

    @classmethod
    def of(
        cls, examined: Examined, plant: Plant | None, C: list[Array], known: list[Array | None], notes: list[str]
    ) -> "_Estimate":
        of_plant = None
        doubts: list[str] = []
        if plant is None:
            plant, of_plant, doubts = fit_plant(examined, C, None, notes)
        K = [K_i for K_i in known if K_i is not None]
        if len(K) == len(known):
            return cls(plant, K, of_plant, None, doubts)
        gains = fit_gains(examined, C, instruments=True, known=known)
        return cls(plant, gains.estimate.K, of_plant, gains, doubts + gains.estimate.notes)

    def resampler(self, fit: CostFit) -> Resampler:
        return Resampler(fit, self.K, self.of_plant, self.gains.fits if self.gains else [])


def _other_plants(examined: Examined, found: _Estimate, C: list[Array]) -> list[BlockRegression]:
    """The plants of small and of large motions, if the log is bent; or the best one, if it contradicts the given."""
    if found.of_plant is not None and examined.bend is not None:
        return [bent(found.of_plant, examined, share) for share in _SHARES_OF_A_BEND]
    if "plant" in examined.diagnosis.faults and examined.log.lack_of_excitation is None:
        with suppress(ExcitationError):
            return [fit_plant(examined, C, None, [])[1]]
    return []


def _gathered(model: Resampler, counts: Array, executor: Any, progress: bool) -> list[Costs]:
    batches = [partial(model.costs, counts[k : k + _BATCH]) for k in range(0, len(counts), _BATCH)]
    samples: list[Costs] = []
    for outcome in run_tasks(batches, executor, "resampling", progress):
        if isinstance(outcome, Exception):
            raise outcome
        samples += outcome
    return samples


def _quantile(samples: Sequence[Costs], share: float) -> Costs:
    return Costs.entrywise(lambda *weights: np.quantile(weights, share, axis=0, method="median_unbiased"), *samples)


def _deviations(centre: Array, *samples: Array) -> Array:
    """The samples' distances from the centre, scaled so that their squares add up to the variance."""
    return (np.array(samples) - centre) / len(samples) ** 0.5


def _far_above(centre: Array, deviations: Array) -> Array:
    return centre + CLEARLY_NEGATIVE * np.linalg.norm(deviations, axis=0)
