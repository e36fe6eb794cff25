"""Intervals on fitted weights, by resampling stretches of the recording."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import fdtrc

from .._base import checks as check
from .._base.errors import ConvergenceError, ExcitationError, InputError, UnexcitedError, warn_about_data
from .._base.linalg import Array, split_inputs
from .._base.tasks import run_tasks
from .._game.condition import Condition
from .._game.plant import Plant
from .._game.profile import Costs
from .._inverse.fit import CostFit
from .._logs.block_regression import BLOCKS, BlockRegression
from .._logs.diagnosis import of_plant, screened
from .._logs.excitation import check_excitation
from .._signals.recording import as_recordings
from .adjustment import adjust
from .gains import fit_gains
from .identify import PLANT_FAULTS, fit_plant, in_chosen_time, plant_matrices
from .intervals import CostIntervals, checked_level, fit_to_estimate, interval_ends, on_data, structure_doubts

_BATCH = 20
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

    Parameters
    ----------
    recording, C, discrete, correct : as in `identify_plant`. C defaults to the plant's, if that is given.
    structure, fit_options : passed to `fit_costs`, such as ``discount`` and ``covariance``.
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
    recordings = as_recordings(recording)
    resamples, level = check.count(resamples, "resamples", 20), checked_level(level)
    players = len(recordings[0].u)
    known = [None] * players if K is None else check.per_player(K, "K", players)
    has_unknown_gains = any(K_i is None for K_i in known)
    if plant is None:
        recordings = in_chosen_time(recordings, discrete)
        check_excitation(recordings)
    else:
        recordings = of_plant(recordings, plant)
        plant = plant if C is None else Plant(plant.A, plant.B, C, plant.dt, identification=plant.identification)
        if discrete not in (None, plant.dt is not None):
            raise InputError(f"discrete={discrete} contradicts the plant, whose dt is {plant.dt}.")
        if not has_unknown_gains:
            raise InputError("With both the plant and all gains given there is nothing to resample; use fit_costs.")
    outputs = check.output_matrices(C if plant is None else plant.C, recordings[0].n_states, players)

    # The estimate from all the data.
    kinds = [*PLANT_FAULTS, "plant", *(["reaction"] if has_unknown_gains else [])]
    recordings, diagnosis, notes = screened(recordings, plant, correct, kinds)
    plant_regression, estimate, regressions = None, None, dict[int, BlockRegression]()
    if plant is None:
        plant, plant_regression = fit_plant(recordings, outputs, None, diagnosis, notes)
    if has_unknown_gains:
        discount = check.discount(fit_options.get("discount", 1.0))
        estimate, regressions = fit_gains(recordings, outputs, None, plant, True, known, discount)
        notes += estimate.notes
    gains = check.gains(known if estimate is None else estimate.K, plant.input_sizes, plant.C)
    fit = fit_to_estimate(plant, gains, structure, fit_options)
    solution = on_data(fit.solution(gains))

    # Resample it.
    model = _Resampled(fit, gains, plant_regression, regressions)
    counts = np.random.default_rng(seed).multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), resamples)
    samples = _gathered(model, counts, executor, progress)
    failures = resamples - len(samples)
    problem = f"{failures} of {resamples} resamples gave no stable closed loop or no fit."
    if failures > _MOST_FAILURES * resamples:
        raise ExcitationError(f"{problem} Record for longer, or probe harder.")
    quantiles = (_quantile(samples, share) for share in ((1 - level) / 2, 0.5, (1 + level) / 2))
    Q_low, Q_high, R_low, R_high, doubts = interval_ends(solution, fit.options.nonnegative, *quantiles)
    p_value, degrees = model.test()
    doubts += [f"{problem} The intervals are too narrow."] if failures > _FEW_FAILURES * resamples else []
    doubts += structure_doubts(p_value, degrees)
    warn_about_data(doubts)
    return CostIntervals(
        solution,
        estimate,
        Q_low,
        Q_high,
        R_low,
        R_high,
        level,
        resamples,
        failures,
        p_value,
        degrees,
        diagnosis,
        notes + doubts,
    )


@dataclass(frozen=True)
class _Resampled:
    """The plant and the gains as functions of how often each block of the log counts."""

    fit: CostFit
    K: list[Array]
    plant_regression: BlockRegression | None
    gain_regressions: dict[int, BlockRegression]

    def condition(self, counts: Array) -> Condition:
        plant = copy(self.fit.condition.plant)
        if self.plant_regression is not None:
            plant.A, plant.B = plant_matrices(self.plant_regression.solve(counts), plant.input_sizes)
        K = [
            self.gain_regressions[i].solve(counts).T if i in self.gain_regressions else K_i
            for i, K_i in enumerate(self.K)
        ]
        return self.fit.condition.at(check.feedback(K, plant.C), plant=plant)

    def costs(self, batch: Array) -> list[Costs]:
        """Without regard to signs; `interval_ends` brings those in."""
        samples = []
        for condition in map(self.condition, batch):
            if condition.loop.is_stable:
                with suppress(ConvergenceError, UnexcitedError):
                    samples.append(self.fit.nearby(condition))
        return samples

    def test(self) -> tuple[float, int]:
        """The p-value of the structure and its degrees of freedom.

        Counting block b 1 + z_b times, with unit variance on z, gives the estimate its sampling error. That covariance
        rests on few blocks, so the statistic is Hotelling's T² and not χ².
        """
        spare = sum(
            len(player.equations) - len(player.directions(theta)[0])
            for player, theta in zip(self.fit.players, self.fit.theta)
        )
        if spare == 0 or spare > _MOST_DEGREES:
            return math.nan, spare
        found = adjust(self._linearized(), BLOCKS, self.fit)
        degrees, rest = found.degrees_of_freedom, BLOCKS - found.degrees_of_freedom
        if not degrees:
            return math.nan, 0
        return float(fdtrc(degrees, rest, found.chi_square * rest / ((BLOCKS - 1) * degrees))), degrees

    def _linearized(self) -> Callable[[Array], Condition]:
        """The condition as a function of z, with the plant and the gains linear in it, by the jackknife."""
        centre, left_out = self.fit.condition, [self.condition(counts) for counts in 1 - np.eye(BLOCKS)]

        def table(condition: Condition) -> Array:
            return np.vstack([condition.plant.A.T, np.hstack(condition.plant.B).T, *condition.F])

        changes = np.array([table(condition) for condition in left_out])
        changes = (changes.mean(axis=0) - changes) * (1 - 1 / BLOCKS) ** 0.5
        plant, sizes = centre.plant, centre.plant.input_sizes

        def condition_of(z: Array) -> Condition:
            moved, rows = copy(plant), table(centre) + np.tensordot(z, changes, 1)
            moved.A, moved.B = plant_matrices(rows[: -sum(sizes)], sizes)
            return centre.at(split_inputs(rows[-sum(sizes) :], sizes, axis=0), plant=moved)

        return condition_of


def _gathered(model: _Resampled, counts: Array, executor: Any, progress: bool) -> list[Costs]:
    batches = [partial(model.costs, counts[k : k + _BATCH]) for k in range(0, len(counts), _BATCH)]
    samples: list[Costs] = []
    for outcome in run_tasks(batches, executor, "resampling", progress):
        if isinstance(outcome, Exception):
            raise outcome
        samples += outcome
    return samples


def _quantile(samples: Sequence[Costs], share: float) -> Costs:
    def of(matrices: Iterable[Array]) -> Array:
        return np.quantile(list(matrices), share, axis=0, method="median_unbiased")

    players = range(len(samples[0].Q))
    R = [[of(sample.R[i][j] for sample in samples) for j in players] for i in players]
    return Costs([of(sample.Q[i] for sample in samples) for i in players], R)
