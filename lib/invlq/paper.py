"""Rerun the paper's three examples, and set the results beside the printed numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._algorithms.algorithms_1_to_4 import Stages
from ._algorithms.distributed import solve_distributed
from ._algorithms.protocol import run_protocol
from ._base import checks as check
from ._base.display import Displayed, Row
from ._base.errors import InputError
from ._base.linalg import Array
from ._game.solution import Solution
from ._printed import MISPRINTS, PRINTED
from ._signals.simulation import Probing, simulate
from .examples import paper_example

__all__ = ["Comparison", "compare", "reproduce", "table"]


class _Pair(NamedTuple):
    symbol: str
    player: int
    step: int | None
    printed: Array
    expected: Array  # the printed values, with misprints corrected
    ours: Array
    tolerance: float


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """Printed and computed matrices of one example. ``agrees`` is whether all match, known misprints aside."""

    example: int
    _pairs: list[_Pair]

    @property
    def agrees(self) -> bool:
        return all(np.abs(pair.ours - pair.expected).max() <= pair.tolerance for pair in self._pairs)

    def __bool__(self) -> bool:
        return self.agrees

    def _summary(self) -> list[str]:
        verdict = "agrees with" if self.agrees else "differs from"
        misprints = sum(int(np.sum(pair.printed != pair.expected)) for pair in self._pairs)
        aside = f", apart from {misprints} misprint" if misprints and self.agrees else ""
        return [f"Example {self.example} {verdict} the paper{aside}."]

    def _rows(self) -> list[Row]:
        rows = []
        for pair in self._pairs:
            name = f"{pair.symbol}_{{{pair.player + 1}}}" + ("" if pair.step is None else f"^{{({pair.step})}}")
            rows.append([(r"\text{printed }" + name, pair.printed), (r"\text{ours}", pair.ours.round(4))])
        return rows


def compare(example: int, solution: Solution, P: Sequence[Array] | None = None) -> Comparison:
    """Compare a solution's history, and the initial sweep P if given, with the paper's example 1, 2 or 3.

    A run that converged before a printed step is compared at its last.

    Raises
    ------
    InputError
        If the solution has no history.
    """
    if not solution.history:
        raise InputError("The paper prints iterates, so the solution needs a history; use an iterative solver.")
    pairs = []
    for symbol, step, values, tolerance in PRINTED[check.example_number(example)]:
        computed = P if step is None else getattr(solution.history[min(step, len(solution.history) - 1)], symbol)
        for i, ours in enumerate(computed or []):
            printed = np.array(values[i], dtype=float, ndmin=2)
            expected = [MISPRINTS.get((example, symbol, i, at), value) for at, value in np.ndenumerate(printed)]
            pairs.append(_Pair(symbol, i, step, printed, np.reshape(expected, printed.shape), ours, tolerance))
    return Comparison(example, pairs)


def reproduce(example: int) -> Comparison:
    """Run example 1, 2 or 3 with the paper's settings, and compare the result."""
    case = paper_example(example)
    plant, K = case.plant, case.K
    if example == 3:
        run = run_protocol(plant, K, turn=2, dt=2e-4, x0=[1, 1, 1], probing=Probing.paper())
        return compare(3, solve_distributed(run.recordings, plant.C, K, R=[4, 3, 2], gamma=1))
    if example == 1:
        stages = Stages(plant, K, [[1, 2], [0.5, 1]], (0.45, 0.9), 0.6, "paper")
    else:
        recording = simulate(plant, K, duration=2, dt=2e-4, x0=[1, 1, 1], probing=Probing.paper())
        stages = Stages(recording, K, [1, 1], (0.45, 0.9), 0.6, "paper", C=plant.C)
    return compare(example, stages.run(), stages.sweep())


def table() -> str:
    """Every number printed in the paper beside ours, as Markdown. Symmetric matrices give their upper triangle."""
    lines = [
        "# The paper's numbers beside ours\n",
        "Written by `notebooks/04_distributed.ipynb`. Entries count from 1; `docs/method.md` explains the misprint.\n",
        "| example | step | entry | printed | ours | tolerance | verdict |",
        "|---|---|---|--:|--:|--:|---|",
    ]
    for example in PRINTED:
        for pair in reproduce(example)._pairs:
            for at in zip(*np.triu_indices(len(pair.ours), m=pair.ours.shape[1])):
                verdict = "agrees" if pair.printed[at] == pair.expected[at] else "misprint"
                verdict = verdict if abs(pair.ours[at] - pair.expected[at]) <= pair.tolerance else "DIFFERS"
                lines.append(
                    f"| {example} | {'sweep' if pair.step is None else pair.step} "
                    f"| {pair.symbol}{pair.player + 1}({at[0] + 1},{at[1] + 1}) | {pair.printed[at]:.4f} "
                    f"| {pair.ours[at]:z.4f} | {pair.tolerance:g} | {verdict} |"
                )
    return "\n".join(lines) + "\n"
