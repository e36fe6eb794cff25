"""What to tell the user of a fixed step size that fails.

Both descents are linear. A step of size s multiplies each part of the error by 1 − s λ, where the rates λ are the
eigenvalues of what a step of unit size takes away. So every error shrinks if s < 2 / λ_max, and the slowest part does
so fastest at s = 2 / (λ_min + λ_max).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.errors import ConvergenceError, StepSizeError
from .._base.linalg import Array

CONVERGED = 1e-11  # relative gain error at which a descent stops
MOST_STEPS = 2000  # of a descent, unless the user says otherwise
_SHRINKING = 1e-3 * CONVERGED  # what advised steps must achieve, since a start can be far larger than its target


class FixedSteps(NamedTuple):
    """The step sizes of one descent. The lists are per player, and ``players`` has their indices in the whole game."""

    name: str
    sizes: Sequence[float | None]
    rates: Sequence[Array]
    players: Sequence[int]
    without_them: str = "a line search"

    @classmethod
    def joined(cls, parts: Sequence["FixedSteps"], players: int) -> "FixedSteps":
        """Those of the whole game, from those of its agents. A player that is in no part has no rates."""
        sizes: list[float | None] = [None] * players
        rates = [np.zeros(0)] * players
        for part in parts:
            for k, player in enumerate(part.players):
                sizes[player], rates[player] = part.sizes[k], part.rates[k]
        return cls(parts[0].name, sizes, rates, range(players))

    def failure(self, i: int, most_steps: int = MOST_STEPS) -> StepSizeError:
        """What is wrong with entry i of the sizes, and which would converge within so many steps."""
        size, rates = self.sizes[i], self.rates[i]
        assert size is not None
        if size * rates.max() >= 2:
            verdict = "diverges"
        elif size > _fastest(rates):
            verdict = f"is too large to settle within {most_steps} steps"
        else:
            verdict = f"is too small to arrive within {most_steps} steps"
        cause = f"The fixed step {self.name} = {size:g} {verdict} for player {self.players[i] + 1}."
        error = StepSizeError(f"{cause} {self.advice(most_steps)}")
        error.cause, error.steps = cause, self
        return error

    def advice(self, most_steps: int) -> str:
        """Sizes for all players at once, since advice for one alone could fail the next."""
        otherwise = f"{self.name}=None for {self.without_them}"
        of_all = np.concatenate(self.rates)
        shared = _fast_enough(of_all, most_steps)
        if shared is not None:
            limit = _rounded_down(2 / of_all.max())
            return f"Use one below {limit:g}, such as {self.name}={shared:g}, or {otherwise}."
        own = [_fast_enough(rates, most_steps) for rates in self.rates]
        if any(own):
            return f"No one step suits every player. Use {self.name}={own}, or {otherwise}."
        return f"No fixed step is sure to converge in {most_steps} steps here. Use {otherwise}."


def ran_out(max_steps: int, history: Sequence[object]) -> ConvergenceError:
    """For a descent that is short of its target after the last step, though its step size would arrive."""
    return ConvergenceError(f"The gains are not reached after {max_steps} steps. Raise max_steps.", history)


def _fastest(rates: Array) -> float:
    return float(2 / (rates.min() + rates.max()))


def _fast_enough(rates: Array, most_steps: int) -> float | None:
    """The fastest step size as it is printed, or None if even that takes too many steps."""
    if not len(rates) or rates.min() <= 0:
        return None
    size = _rounded_down(_fastest(rates))
    left_by_a_step = np.abs(1 - size * rates).max()
    return size if left_by_a_step <= _SHRINKING ** (1 / most_steps) else None


def _rounded_down(value: float) -> float:
    """To three digits. Rounding up could take a step size beyond its limit."""
    decimals = 2 - math.floor(math.log10(value))
    digits = math.floor(round(value * 10.0**decimals, 6))  # the inner rounding keeps 0.5 from becoming 0.499
    return float(f"{digits}e{-decimals}")
