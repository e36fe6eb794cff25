"""The plant, the gains and their costs, as functions of how often each block of a log counts."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtrit

from .._base import checks as check
from .._base.errors import ConvergenceError, InputError
from .._base.linalg import Array, split_into
from .._game.condition import Condition
from .._game.profile import Costs
from .._inverse.fit import CostFit
from .._logs.block_regression import BLOCKS, BlockRegression
from .adjustment import adjust
from .finishing import Ends
from .identify import plant_matrices
from .input_fit import InputFit

_MOST_DEGREES = BLOCKS // 2  # of freedom, whose covariance the blocks can still estimate
_WHOLE_LOG = np.ones((1, BLOCKS))


@dataclass(frozen=True)
class Resampler:
    """``K`` has the gains that were given. ``of_plant`` is None if the plant was, and ``of_gains`` has the others."""

    fit: CostFit
    K: list[Array]
    of_plant: BlockRegression | None
    of_gains: Sequence[InputFit]

    def with_gains(self, others: Sequence[InputFit]) -> "Resampler":
        """The same, with other fits of some inputs."""
        by_input = {fit.input.j: fit for fit in [*self.of_gains, *others]}
        return replace(self, of_gains=list(by_input.values()))

    def condition(self, counts: Array) -> Condition:
        """The condition at the plant and the gains of one resample, which takes each block so many times."""
        plant = self.fit.condition.plant
        K = [K_i.copy() for K_i in self.K]
        if self.of_plant is not None:
            plant = plant._with(*plant_matrices(self.of_plant.solve(counts), plant.input_sizes))
        for fit in self.of_gains:
            K[fit.input.player][fit.input.row] = fit.resampled(counts)
        return self.fit.condition.at(check.feedback(K, plant.C), plant=plant)

    def costs(self, batch: Array) -> list[Costs]:
        """The costs of each resample that has any, without regard to signs. `finished` brings those in."""
        samples = []
        for condition in map(self.condition, batch):
            if condition.loop.is_stable:
                with suppress(ConvergenceError, InputError):  # the latter if the covariance leaves an output at rest
                    samples.append(self.fit.nearby(condition))
        return samples

    def rough_ends(self, batch: Array, level: float) -> Ends | None:
        """Student's intervals, from a few resamples. None if the loop is not stable, and so is not the real one."""
        whole = self.costs(_WHOLE_LOG)
        samples = self.costs(batch) if whole else []
        if len(samples) < 2:
            return None
        quantile = stdtrit(len(samples) - 1, (1 + level) / 2)
        reach = Costs.entrywise(lambda *weights: quantile * np.std(weights, axis=0, ddof=1), *samples)
        return Ends(Costs.entrywise(np.subtract, whole[0], reach), Costs.entrywise(np.add, whole[0], reach))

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
