"""Whether agents have learned the same closed loop. It is asked of their reports, and no agent hears the answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks as check
from .._base.linalg import Array
from .._game.certificate import verify
from .._game.condition import condition_at
from .._game.game import Game, implied_state_weights
from .._game.plant import Plant
from .._game.solution import Solution


class Report(NamedTuple):
    """An agent's answer, the A_cl that it learned, and the error that its data allow in each entry of that."""

    solution: Solution
    loop: Array
    error: Array


def disagreement(reports: Sequence[Report]) -> tuple[list[Array], list[str]]:
    """Per agent, its players' largest gain errors on the others' loops, where those fail; and a note if any do."""
    errors = [np.array([_failure(own, other) for other in reports]) for own in reports]
    differ = np.array([each.any(axis=1) for each in errors])
    differ, notes = differ | differ.T, []
    if differ.any():
        odd = int(np.argmax(differ.sum(axis=1)))
        others = " and ".join(f"agent {k + 1}" for k in np.flatnonzero(differ[odd]))
        notes.append(
            f"Agent {odd + 1} disagrees with {others}: they have learned different closed loops, so the answer is not "
            "certified. Most likely a gain is not the one that was played, or the recordings are in another order than "
            "the players. Check both, and record again after any change of a gain."
        )
    return [each.max(axis=0) for each in errors], notes


def _failure(own: Report, other: Report) -> Array:
    """The gain errors of one agent's answer, if its loop moves to the nearest that the other's data allow.

    They are zero where they pass, as when a gain was only typed with a few decimals.
    """
    part, allowed = own.solution, own.error + other.error
    change = other.loop - own.loop - np.clip(other.loop - own.loop, -allowed, allowed)
    if not change.any():
        return np.zeros(len(part.K))
    assert part.B_estimate is not None
    F = check.feedback(part.K, part.C)
    plant = Plant(own.loop + np.hstack(part.B_estimate) @ np.vstack(F), part.B_estimate, part.C)
    # These costs are exact on its own loop, so that all of the error is due to the change.
    Q = implied_state_weights(condition_at(plant, F).loop, F, part.R, part.X)
    moved = Game(Plant(plant.A + change, plant.B, plant.C), Q, part.R)
    errors = verify(moved, part.K, tolerance=part.certificate.tolerance).gain_error
    return np.where(errors > part.certificate.tolerance, errors, 0.0)
