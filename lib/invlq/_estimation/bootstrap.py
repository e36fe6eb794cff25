"""Intervals on fitted weights, by resampling stretches of the recording."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import fdtrc

from .._base import checks as check
from .._base.errors import ConvergenceError, ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, split_into
from .._base.tasks import run_tasks
from .._game.condition import Condition
from .._game.plant import Plant
from .._game.profile import Costs
from .._inverse.fit import CostFit, FitOptions
from .._logs.block_regression import BLOCKS, BlockRegression
from .._logs.diagnosis import OF_THE_GAINS, OF_THE_PLANT, Examined, screened
from .._logs.log import Log
from .._signals.sampling import sampling_of
from .adjustment import adjust
from .assumptions import continuous_design, same_instant
from .finishing import DRAWS, RawIntervals, finished
from .gains import GainEstimate, fit_gains
from .identify import fit_plant, plant_matrices
from .intervals import CostIntervals, Evidence, checked_level, fit_to_estimate, if_nearly_marginal, known_gains
from .signs import CLEARLY_NEGATIVE

_BATCH = 20  # resamples in a task, so that sending it to a worker costs less than running it
_MOST_FAILURES, _FEW_FAILURES = 0.5, 0.05  # shares of the resamples
_MOST_DEGREES = BLOCKS // 2  # of freedom, whose covariance the blocks can still estimate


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
    correct: bool = False,
    **fit_options: Any,
) -> CostIntervals:
    """Go from recordings to costs with error bars.

    Runs `diagnose`, `identify_plant`, `estimate_gains` (with instruments) and `fit_costs`, then repeats the last three
    on resamples of 40 stretches of time. The percentile intervals cover noise; they do not cover a wrong structure or
    biased gains. With more equations than weights, the structure is tested as in `infer_costs`.

    Notes that begin with "Assumed" say what the log cannot show, and what is at stake: that held inputs come from a
    design in continuous time, or that the states and the inputs were logged at the same instant.

    Parameters
    ----------
    recording, C : as in `identify_plant`. C defaults to the plant's. A given plant needs no probing.
    discrete : True if the controller was designed in discrete time, as by dlqr. None follows the plant, or else the
        recording's own mark.
    correct : as in `identify_plant` and `estimate_gains`.
    structure, fit_options : passed to `fit_costs`, such as ``S``, ``discount`` and ``covariance``.
    K : gains that are known, as a list with None for each player whose gain is to be estimated.
    plant : the plant, if it is known.
    level : nominal coverage.
    resamples, seed : number of resamples, and their seed. The result does not depend on the executor.
    executor, progress : as in `solve_distributed`.

    Raises
    ------
    InputError
        For bad arguments, or gains that do not stabilize the plant.
    ExcitationError
        If the data do not determine the plant or the gains, or over half of the resamples fail.

    Warns
    -----
    DataWarning
        As those functions do, if the log contradicts the structure, and if over 5% of the resamples fail.
    """
    log = Log.of(recording, plant, discrete)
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
        model = _Estimate.of(examined, plant, outputs, known, options, [])
        samples = [_flat(costs) for costs in [model.fit.costs, *model.costs(counts[:_BATCH])]]
        return samples[0], np.std(samples, axis=0)

    # The estimate from all the data.
    examined, notes = screened(log, plant, correct, kinds, weights)
    model = _Estimate.of(examined, plant, outputs, known, options, notes, warn=True)
    notes = notes + model.doubts
    of_timing = same_instant(examined, outputs, known=known)
    gains = None if model.gains is None else replace(model.gains, notes=model.gains.notes + of_timing)
    # The inputs count as held if the recording says so, or if its diagnosis does.
    sampling = log.sampling if log.sampling.hold else sampling_of(examined.diagnosis.corrected)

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
    return finished(
        model.fit,
        raw,
        Evidence.of_a_log(f"{len(samples)} resamples"),
        notes=notes,
        assumed=of_timing + continuous_design(sampling, model.fit),
        gains=gains,
        diagnosis=examined.diagnosis,
        resamples=resamples,
        failures=failures,
    )


def _flat(costs: Costs) -> Array:
    return np.concatenate([*costs.Q, *(R_ij for row in costs.R for R_ij in row)], axis=None)


@dataclass(frozen=True)
class _Estimate:
    """The plant, the gains and their costs, also as functions of how often each block of the log counts."""

    fit: CostFit
    K: list[Array]
    gains: GainEstimate | None
    doubts: list[str]
    plant_regression: BlockRegression | None
    gain_regressions: dict[int, list[BlockRegression]]

    @classmethod
    def of(
        cls,
        examined: Examined,
        plant: Plant | None,
        C: list[Array],
        known: list[Array | None],
        options: FitOptions,
        notes: list[str],
        warn: bool = False,
    ) -> "_Estimate":
        of_plant = None
        gains = None
        of_gains: dict[int, list[BlockRegression]] = {}
        doubts: list[str] = []
        if plant is None:
            plant, of_plant, doubts = fit_plant(examined, C, None, notes)
        K = [K_i for K_i in known if K_i is not None]
        if len(K) < len(known):
            gains, of_gains = fit_gains(examined, C, instruments=True, known=known)
            K = gains.K
            doubts = doubts + gains.notes
        if warn:  # before the fit, whose failure they may explain
            warn_about_data(doubts)
        return cls(fit_to_estimate(plant, K, options), K, gains, doubts, of_plant, of_gains)

    def condition(self, counts: Array) -> Condition:
        """The condition at the plant and the gains of one resample, which takes each block so many times."""
        plant = self.fit.condition.plant
        K = list(self.K)
        if self.plant_regression is not None:
            plant = plant._with(*plant_matrices(self.plant_regression.solve(counts), plant.input_sizes))
        for i, regressions in self.gain_regressions.items():
            K[i] = np.array([regression.solve(counts)[: len(plant.C[i]), 0] for regression in regressions])
        return self.fit.condition.at(check.feedback(K, plant.C), plant=plant)

    def costs(self, batch: Array) -> list[Costs]:
        """The costs of each resample that has any, without regard to signs. `finished` brings those in."""
        samples = []
        for condition in map(self.condition, batch):
            if condition.loop.is_stable:
                with suppress(ConvergenceError, InputError):  # the latter if the covariance leaves an output at rest
                    samples.append(self.fit.nearby(condition))
        return samples

    def test(self) -> tuple[float, int]:
        """The p-value of the structure and its degrees of freedom.

        Counting block b 1 + z_b times, with unit variance on z, gives the estimate its sampling error. That covariance
        rests on few blocks, so the statistic is Hotelling's T² and not χ².
        """
        spare = sum(
            len(player.equations) - len(player.directions(theta).determined)
            for player, theta in zip(self.fit.players, self.fit.theta)
        )
        if spare == 0 or spare > _MOST_DEGREES:
            return math.nan, spare
        found = adjust(self._linearized(), BLOCKS, self.fit)
        degrees = found.degrees_of_freedom
        rest = BLOCKS - found.degrees_of_freedom
        if not degrees:
            return math.nan, 0
        return float(fdtrc(degrees, rest, found.chi_square * rest / ((BLOCKS - 1) * degrees))), degrees

    def _linearized(self) -> Callable[[Array], Condition]:
        """The condition as a function of z, with the plant and the gains linear in it, by the jackknife."""
        centre = self.fit.condition
        left_out = [self.condition(counts) for counts in 1 - np.eye(BLOCKS)]

        def table(condition: Condition) -> Array:
            return np.vstack([condition.plant.A.T, np.hstack(condition.plant.B).T, *condition.F])

        changes = np.array([table(condition) for condition in left_out])
        changes = (changes.mean(axis=0) - changes) * (1 - 1 / BLOCKS) ** 0.5
        plant, sizes = centre.plant, centre.plant.input_sizes

        def condition_of(z: Array) -> Condition:
            rows = table(centre) + np.tensordot(z, changes, 1)
            moved = plant._with(*plant_matrices(rows[: -sum(sizes)], sizes))
            return centre.at(split_into(rows[-sum(sizes) :], sizes, axis=0), plant=moved)

        return condition_of


def _gathered(model: _Estimate, counts: Array, executor: Any, progress: bool) -> list[Costs]:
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
