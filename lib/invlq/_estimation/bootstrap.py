"""Intervals on fitted weights, by resampling stretches of the recording."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, cost_rows
from .._base.errors import ConvergenceError, ExcitationError, InputError, warn_about_data
from .._base.linalg import Array
from .._base.tasks import run_tasks
from .._game.model import Plant, loop_under
from .._game.solution import Solution
from .._inverse.fit import fit_costs
from .._inverse.player_fit import PlayerFit
from .._inverse.structure import Weight, allowed_weights
from .._signals.recording import as_recordings
from .block_regression import BLOCKS, BlockRegression
from .gains import GainEstimate, fit_gains
from .identify import fit_plant, plant_matrices

_BATCH = 20
Costs = list[list[Array]]  # per player, [Q_i, R_i1, ..., R_iN]


@dataclass(frozen=True, repr=False, eq=False)
class CostIntervals(Displayed):
    """Fitted costs with an interval on every weight.

    Attributes
    ----------
    solution : the `fit_costs` result on all the data. It holds the plant and the gains.
    gains : the `GainEstimate`, or None if K was given.
    Q_low, Q_high, R_low, R_high : the ends, shaped like Q and R. They are infinite for undetermined weights.
    level : nominal coverage of each interval.
    resamples, failures : how many resamples were drawn, and how many of them gave no stable loop or no fit.
    """

    solution: Solution
    gains: GainEstimate | None
    Q_low: list[Array]
    Q_high: list[Array]
    R_low: check.Table
    R_high: check.Table
    level: float
    resamples: int
    failures: int

    def _summary(self) -> list[str]:
        return [f"Lower and upper ends of {self.level:.0%} intervals, from {self.resamples - self.failures} resamples"]

    def _rows(self) -> list[Row]:
        ends = zip(cost_rows(self.Q_low, self.R_low, None), cost_rows(self.Q_high, self.R_high, None))
        return [
            [(f"{name}^{{{end}}}", M) for name, M in row] for pair in ends for end, row in zip(("low", "high"), pair)
        ]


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
    **fit_options: Any,
) -> CostIntervals:
    """Go from recordings to costs with error bars.

    Runs `identify_plant`, `estimate_gains` (with instruments) and `fit_costs`, then repeats them on resamples of 40
    stretches of time. The percentile intervals cover noise; they do not cover a wrong structure or biased gains.

    Parameters
    ----------
    recording, C : as in `identify_plant`. C defaults to the plant's, if that is given.
    structure, fit_options : passed to `fit_costs`.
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
        As the three functions do, and if over 5% of the resamples fail.
    """
    recordings, resamples = as_recordings(recording), check.count(resamples, "resamples", least=20)
    if not check.positive(level, "level") < 1:
        raise InputError(f"level must lie between 0 and 1; got {level}.")
    sizes, plant_regression = recordings[0].input_sizes, None
    if plant is not None:
        check.instance(plant, Plant, "plant")
        plant = plant if C is None else Plant(plant.A, plant.B, C, identification=plant.identification)
    outputs = check.output_matrices(C if plant is None else plant.C, recordings[0].n_states, len(sizes))
    known = [None] * len(sizes) if K is None else check.per_player(K, "K", len(sizes))
    unknown = [i for i, K_i in enumerate(known) if K_i is None]
    if plant is None:
        plant, plant_regression = fit_plant(recordings, outputs, None)
    elif not unknown:
        raise InputError("With both the plant and all gains given there is nothing to resample; use fit_costs.")
    estimate, regressions = fit_gains(recordings, outputs, None, plant, True, known) if unknown else (None, {})
    solution = fit_costs(plant, known if estimate is None else estimate.K, structure, **fit_options)
    solution = replace(solution, certificate=replace(solution.certificate, basis="identified model"))
    counts = np.random.default_rng(seed).multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), resamples)
    fit_options.pop("tolerance", None)
    nonnegative = fit_options.pop("nonnegative", True)
    forms = allowed_weights(plant, structure, **fit_options)
    refit = partial(_refit, plant, solution.K, plant_regression, regressions, forms, nonnegative)
    batches = [partial(refit, counts[k : k + _BATCH]) for k in range(0, resamples, _BATCH)]
    samples: list[Costs] = []
    for outcome in run_tasks(batches, executor, "resampling", progress):
        if isinstance(outcome, Exception):
            raise outcome
        samples += outcome
    failures = resamples - len(samples)
    problem = f"{failures} of {resamples} resamples gave no stable closed loop or no fit."
    if failures > resamples / 2:
        raise ExcitationError(f"{problem} Record for longer, or probe harder.")
    warn_about_data([f"{problem} The intervals are too narrow."] if failures > resamples / 20 else [])
    (Q_low, R_low), (Q_high, R_high) = (_interval_end(solution, samples, level, side) for side in (-1, 1))
    return CostIntervals(solution, estimate, Q_low, Q_high, R_low, R_high, level, resamples, failures)


def _refit(
    plant: Plant,
    K: list[Array],
    plant_regression: BlockRegression | None,
    gain_regressions: dict[int, BlockRegression],
    forms: list[list[Weight]],
    nonnegative: bool,
    batch: Array,
) -> list[Costs]:
    samples = []
    for counts in batch:
        if plant_regression is not None:
            plant = Plant(*plant_matrices(plant_regression.solve(counts), plant.input_sizes), plant.C)
        gains = [gain_regressions[i].solve(counts).T if i in gain_regressions else K_i for i, K_i in enumerate(K)]
        F = check.feedback(gains, plant.C)
        loop = loop_under(plant, F)
        if loop.is_stable:
            with suppress(ConvergenceError):
                fits = (PlayerFit(loop, B_i, F, forms[i], i) for i, B_i in enumerate(plant.B))
                costs = [fit.costs(fit.best(nonnegative)[0]) for fit in fits]
                samples.append([[Q, *R] for Q, R in costs])
    return samples


def _interval_end(solution: Solution, samples: list[Costs], level: float, side: int) -> tuple[list[Array], check.Table]:
    tail = (1 + side * level) / 2
    ends = []
    for i, free in enumerate(solution.identifiability or []):
        directions = [free.Q_directions, *free.R_directions]
        values = [
            np.quantile([s[i][k] for s in samples], tail, axis=0, method="median_unbiased")
            for k in range(len(directions))
        ]
        ends.append([np.where(d.any(axis=0), side * np.inf, value) for d, value in zip(directions, values)])
    return [row[0] for row in ends], [row[1:] for row in ends]
