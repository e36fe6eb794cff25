"""How an interval meets the bound at zero, and whether that bound hides what the gains say."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, diagonal_scale, first_true, nearest_semidefinite
from .._game.certificate import TOLERANCE

CLEARLY_NEGATIVE = 4.0  # standard errors; a singular cost has several eigenvalues that noise could take below zero
_PROJECTIONS = 200  # they converge slowly, and are needed only before a warning


class WeightInterval(NamedTuple):
    """One matrix of one player's cost: its fitted value, and its raw interval."""

    name: str
    player: int
    value: Array
    bottom: Array
    middle: Array
    top: Array
    far_top: Array  # the upper end at CLEARLY_NEGATIVE standard errors, whatever the level
    errors: Array
    moves: Array  # a stack of its changes along the free directions
    is_fitted: Array  # the entries that the structure leaves open
    is_free: Array  # the entries that the gains do not determine
    is_bounded: Array


def lower_end(weight: WeightInterval) -> Array:
    """The raw lower end, cut off at zero, and never above the fitted value. An undetermined entry has none.

    Fits that obey the bound pile up at zero, and so would their intervals. That is why the raw ones ignore it.
    """
    # A ratio that may be infinite may also come back from below, unless its sign is known.
    if_unbounded = np.where(np.isinf(weight.top), -np.inf, weight.bottom)
    bottom = np.where(weight.is_bounded, np.maximum(weight.bottom, 0), if_unbounded)
    return np.where(weight.is_free, -np.inf, np.minimum(bottom, weight.value))


def upper_end(weight: WeightInterval) -> Array:
    """The raw upper end, and never below the fitted value. An undetermined entry has none.

    An interval whose middle is negative keeps its upper half above zero.
    """
    top = np.where(weight.is_bounded, weight.top - np.minimum(weight.middle, 0), weight.top)
    return np.where(weight.is_free, np.inf, np.maximum(top, weight.value))


def hidden_by_the_bounds(weights: Sequence[WeightInterval]) -> list[str]:
    """What each of one player's matrices clearly wants to be, in words, where its bound keeps it from that."""
    found = []
    for k, weight in enumerate(weights):
        indefinite = _negative_direction(weight)
        if indefinite and len(weight.moves):
            # Of many costs that explain the gains equally well, it is no fault that some are indefinite.
            indefinite = _negative_direction(_most_nearly_semidefinite(weights)[k])
        if wanted := _negative_entry(weight) or indefinite:
            found.append(wanted)
    return found


def _most_nearly_semidefinite(weights: Sequence[WeightInterval]) -> list[WeightInterval]:
    """One player's weights, with their middles moved along the free directions toward the semidefinite ones.

    From the fit, it projects in turn on the costs that explain the gains and on those that are semidefinite.
    """

    def flat(stacks: Iterable[Array]) -> Array:
        return np.hstack([stack.reshape(len(stack), -1) for stack in stacks])

    shares_of = np.linalg.pinv(flat(weight.moves for weight in weights))  # from a change to the nearest free one
    targets = [weight.value for weight in weights]
    for _ in range(_PROJECTIONS):
        wanted = np.concatenate([target - weight.middle for target, weight in zip(targets, weights)], axis=None)
        middles = [weight.middle + np.tensordot(wanted @ shares_of, weight.moves, 1) for weight in weights]
        targets = [nearest_semidefinite(middle) for middle in middles]

    # The part of an error that lies along the free directions is undone by that move.
    undone = flat(weight.errors for weight in weights) @ shares_of
    moved = []
    for weight, middle in zip(weights, middles):
        errors = weight.errors - np.tensordot(undone, weight.moves, 1)
        moved.append(weight._replace(middle=middle, errors=errors))
    return moved


def _negative_entry(weight: WeightInterval) -> str:
    """The first diagonal entry that clearly wants to be negative, in words, if there is one."""
    is_negative = weight.is_bounded & (weight.far_top < -TOLERANCE * np.abs(weight.value).max())
    k = first_true(is_negative.diagonal())
    if k is None:
        return ""
    return f"a negative weight {weight.name}[{k},{k}] for player {weight.player + 1}, about {weight.middle[k, k]:.3g}"


def _negative_direction(weight: WeightInterval) -> str:
    """That the matrix clearly wants to be indefinite, in words, if it does.

    Along each eigenvector v, the cost vᵀ W v is tested against its own standard error.
    """
    if not weight.errors.any() or np.isinf(weight.far_top).any():  # it was given, or its errors have no bound
        return ""
    units = diagonal_scale(np.abs(weight.middle) + np.linalg.norm(weight.errors, axis=0))
    costs, vectors = np.linalg.eigh(weight.middle / np.outer(units, units))
    directions = vectors / units[:, None]
    errors = np.linalg.norm(np.sum(directions * (weight.errors @ directions), axis=1), axis=0)
    rounding = TOLERANCE * np.abs(weight.value).max() * np.sum(directions**2, axis=0)
    if not np.any(costs + CLEARLY_NEGATIVE * errors < -rounding):
        return ""
    least = np.linalg.eigvalsh(weight.middle)[0]
    return (
        f"a weight {weight.name} for player {weight.player + 1} that is not semidefinite, with an eigenvalue of about "
        f"{least:.3g}. The bound hides that from the fit"
    )
