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
from .fixed_steps import FixedSteps

_MOST_FROM_ROUNDING = 0.1  # gain error; two decimals of a gain near 1 leave up to a few hundredths


class Report(NamedTuple):
    """What an agent hands back."""

    solution: Solution
    warnings: list[str]  # those of its notes that the user is warned of
    of_loading: list[str]  # what its loader dropped or changed, and warned of where it ran
    settled_X: list[Array]  # at the targets, even if the run stopped short of them
    loop: Array  # the A_cl that it learned
    error: Array  # what its data allow in each entry of that
    steps: FixedSteps  # for advice, if another agent's step size fails


def disagreement(reports: Sequence[Report]) -> tuple[list[Array], list[str]]:
    """Judge each agent's answer on the others' loops.

    Returns, per agent, its players' largest gain errors that fail there; and a note if any do.
    """
    errors = []  # errors[a][b] holds those of agent a's players on the loop of agent b
    for own in reports:
        errors.append(np.array([_failure(own, other) for other in reports]))
    largest = [each.max(axis=0) for each in errors]

    fails = np.array([each.any(axis=1) for each in errors])
    differ = fails | fails.T
    if not differ.any():
        return largest, []
    odd = int(np.argmax(differ.sum(axis=1)))
    others = " and ".join(f"agent {k + 1}" for k in np.flatnonzero(differ[odd]))
    note = (
        f"Agent {odd + 1} disagrees with {others}: they have learned different closed loops, so the answer is not "
        f"certified. {_likely_cause(float(max(each.max() for each in largest)))}"
    )
    return largest, [note]


def _likely_cause(gain_error: float) -> str:
    """Why the agents disagree by this much, and what to do."""
    if gain_error > _MOST_FROM_ROUNDING:
        return (
            "Most likely a gain is not the one that was played, or the recordings are in another order than the "
            "players. Check both, and record again after any change of a gain. If the gains are rounded, give all "
            "their digits."
        )
    enough = float(f"{2 * gain_error:.0e}")  # with room for the data's own error
    return (
        f"The gain error from that is only {gain_error:.1e}, so most likely the gains are rounded. Give all their "
        f"digits, or pass tolerance={enough:g}. If they are exact, one is not the one that was played."
    )


def _failure(own: Report, other: Report) -> Array:
    """The gain errors of one agent's answer, if its loop moves to the nearest that the other's data allow.

    They are zero where they are within the tolerance. At the default one, gains typed with four decimals usually are,
    and gains typed with two are not.
    """
    part = own.solution
    allowed = own.error + other.error
    difference = other.loop - own.loop
    change = difference - np.clip(difference, -allowed, allowed)
    if not change.any():
        return np.zeros(len(part.K))
    assert part.B_estimate is not None
    F = check.feedback(part.K, part.C)
    A = own.loop + np.hstack(part.B_estimate) @ np.vstack(F)  # A_cl + Σ B_i F_i
    plant = Plant(A, part.B_estimate, part.C)
    # These costs are exact on its own loop, so that all of the error is due to the change.
    Q = implied_state_weights(condition_at(plant, F).loop, F, part.R, own.settled_X)
    moved = Game(Plant(plant.A + change, plant.B, plant.C), Q, part.R)
    errors = verify(moved, part.K, tolerance=part.certificate.tolerance).gain_error
    return np.where(errors > part.certificate.tolerance, errors, 0.0)
