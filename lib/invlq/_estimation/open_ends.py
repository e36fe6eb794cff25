"""Ends of intervals that are infinite, each with its reason."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from .._base.display import first_few
from .._base.linalg import sym
from .._game.certificate import TOLERANCE
from .._game.condition import Condition
from .._game.profile import Costs, Profile
from .._game.solution import Identifiability, Solution
from .signs import WeightInterval, lower_end

FREE_EFFORT = TOLERANCE  # below this share, no certificate could tell the effort from none
_CHEAP_EFFORT = 0.1  # share below which a loop is called almost deadbeat
_WITHIN_REACH = 4.0  # standard errors; an interval can lose its end well before the boundary is inside it
_MOST_NAMED = 6


def effort_share(costs: Costs, condition: Condition, i: int) -> float:
    """The least share of R_ii in player i's curvature R_ii + ρ B_iᵀX_i B_i. In continuous time it is 1.

    A deadbeat gain is optimal only as this goes to zero, and one beyond deadbeat never is. Their fits stop at weights
    that are merely huge, where no linearization means anything.
    """
    if condition.plant.dt is None:
        return 1.0
    _, R, BX, _ = Profile(costs, condition).terms(i)
    return float(1 / la.eigvalsh(sym(condition.curvature(i, R, BX)), R)[-1].clip(min=1))


def without_upper_end(weight: WeightInterval) -> WeightInterval:
    return weight._replace(top=np.where(weight.is_fitted, np.inf, weight.top))


def without_ends(weight: WeightInterval) -> WeightInterval:
    return without_upper_end(weight)._replace(bottom=np.where(weight.is_fitted, -np.inf, weight.bottom))


def at_deadbeat(subject: str, player: int) -> str:
    return (
        f"{subject} does not bound the weights of player {player + 1} from above: its loop is deadbeat or beyond, and "
        "weights come nearer to its gain only by growing without end. The fitted values mean nothing. Check the gain, "
        "or get more accurate numbers."
    )


def if_unbounded(
    subject: str, weights: Sequence[WeightInterval], effort: float, estimate: Condition, draws: Sequence[Condition]
) -> list[str]:
    """A warning, if the intervals of some of one player's weights have no upper end."""
    unbounded = [weight for weight in weights if np.isinf(weight.top).any()]
    if not unbounded:
        return []
    names = " and ".join(weight.name for weight in unbounded)
    text = (
        f"{subject} does not bound the weights in {names} of player {weights[0].player + 1} from above: far larger "
        f"ones give gains that are as near, since {_cause(effort, estimate, draws)}. The fitted values are one choice "
        "of many."
    )
    has_lower_ends = all(np.isfinite(lower_end(weight)[np.isinf(weight.top)]).all() for weight in unbounded)
    if has_lower_ends:
        return [f"{text} Read only the lower ends, or get more accurate numbers."]
    return [f"{text} Some are not bounded from below either. Get more accurate numbers."]


def _cause(effort: float, estimate: Condition, draws: Sequence[Condition]) -> str:
    """Why the errors reach weights without bound. The ``draws`` are as far from the estimate as its errors."""
    if effort < _CHEAP_EFFORT:
        return "the loop is almost deadbeat"
    margin = estimate.loop.margin
    error_of_margin = np.mean([(draw.loop.margin - margin) ** 2 for draw in draws]) ** 0.5
    if margin < _WITHIN_REACH * error_of_margin:
        return "the errors could move the slowest pole to the stability boundary"
    return "the errors are large beside what these weights do to the gains"


def why_undetermined(within_errors: Sequence[Identifiability], solution: Solution) -> list[str]:
    """A note for each player with undetermined weights. The ``solution`` has those that exact numbers would leave."""
    assert solution.identifiability is not None
    notes = []
    for i, (free, if_exact) in enumerate(zip(within_errors, solution.identifiability)):
        if free.identifiable:
            continue
        names = first_few(free.undetermined, _MOST_NAMED)
        if len(free.Q_directions) > len(if_exact.Q_directions):
            reason = "Some change of them moves the gains by less than the errors do. Get more accurate numbers"
        else:
            reason = "Other values of them give the very same gains. Fit fewer weights"
        several_inputs = ", or give R if you know it" if len(solution.K[i]) > 1 else ""
        notes.append(
            f"These weights of player {i + 1} are not determined, so their intervals have no ends: {names}. "
            f"{reason}{several_inputs}."
        )
    return notes
