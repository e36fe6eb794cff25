"""When a descent ends: at its target, or where the user asks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.linalg import Array


class Stopping(NamedTuple):
    """The arguments ``max_steps``, ``steps`` and ``delta``, checked. ``delta`` has an entry for each player."""

    max_steps: int
    steps: int | None
    delta: list[float] | None

    @classmethod
    def of(cls, max_steps: Any, steps: Any, delta: Any, players: int) -> "Stopping":
        if steps is not None:
            steps = check.count(steps, "steps", least=0)
        if delta is not None:
            entries = check.for_each_player(delta, "delta", players)
            delta = [check.positive(entry, check.label("delta", i)) for i, entry in enumerate(entries)]
        return cls(check.count(max_steps, "max_steps"), steps, delta)

    @property
    def is_asked_for(self) -> bool:
        """Whether the user said where to stop. The last iterate is then the result, wherever it is."""
        return self.steps is not None or self.delta is not None

    def is_met(self, taken: int, errors: Sequence[Array], has_arrived: bool) -> bool:
        """Whether to stop after so many steps, at these errors e_i."""
        if self._passes_the_test(errors):
            return True
        if self.steps is not None:
            return taken >= self.steps
        return has_arrived or taken >= self.max_steps

    def notes(self, taken: int, errors: Sequence[Array], has_arrived: bool) -> list[str]:
        """What a run that ends short of its targets says of itself."""
        if has_arrived:
            return []
        if self._passes_the_test(errors):
            reason = "where the errors passed the test with delta"
        elif self.steps is not None:
            reason = "as asked"
        else:
            reason = "which is max_steps, before the errors passed the test with delta"
        return [
            f"Stopped after {taken} step(s), {reason}. The costs are those of the last iterate, and the certificate "
            "judges them at the targets."
        ]

    def _passes_the_test(self, errors: Sequence[Array]) -> bool:
        """The paper's ‖e_i e_iᵀ‖ ≤ δ_i, in the spectral norm."""
        if self.delta is None:
            return False
        return all(np.linalg.norm(e @ e.T, 2) <= delta for e, delta in zip(errors, self.delta))


def jump_note(name: str, player: int, step: int) -> str:
    """That a line search gave way to the preconditioned step."""
    return (
        f"Step {step} of player {player + 1} was preconditioned, since a gradient step was slow, and so landed on the "
        f"target at once. For the paper's gradient steps throughout, give a step size as {name}."
    )
