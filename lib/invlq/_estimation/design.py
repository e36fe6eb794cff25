"""lqr or dlqr. Held inputs fit a design in continuous time and one in discrete time alike, so the user must say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base import checks as check
from .._base.display import first_few
from .._base.errors import ConvergenceError, InputError
from .._base.linalg import Array, split_into
from .._game.condition import stable_condition
from .._game.plant import Plant
from .._game.profile import Costs
from .._inverse.fit import CostFit, FitOptions
from .._signals.recording import Recording
from .._signals.sampling import Held, Sampling, sampling_of
from .intervals import fit_to_estimate

_MOST_DIFFERENCE = 0.01  # of a player's largest weight; up to this the intervals cover both, and nobody is asked
_HELD = "The inputs are held."
_MAYBE_HELD = (
    "The states have kinks at the samples. If those come from stepwise probing over continuous feedback, or from Euler "
    "steps, pass discrete=False. Otherwise the inputs are held, and the recording should have hold=True."
)
_QUESTION = "Was the controller designed in continuous time, as by lqr, or in discrete time, as by dlqr?"
_ANSWERS = "Pass discrete=False for lqr, or discrete=True for dlqr."


def as_designed(plant: Plant, recordings: Sequence[Recording], discrete: bool | None) -> Plant:
    """The plant, sampled if the design was in discrete time: as ``discrete`` says, or else the recordings' mark."""
    check.instance(plant, Plant, "plant")
    is_marked = any(recording.discrete for recording in recordings)
    is_discrete = is_marked if discrete is None else check.flag(discrete, "discrete")
    return sampled(plant, sampling_of(recordings).step) if is_discrete and plant.dt is None else plant


def sampled(plant: Plant, step: float) -> Plant:
    """The plant under inputs that are held for a step."""
    A, B = Held(step).flow(plant.A, np.hstack(plant.B), step)
    return Plant(A, split_into(B, plant.input_sizes, axis=1), plant.C, step, identification=plant.identification)


def fit_either_design(
    plant: Plant, K: list[Array], options: FitOptions, sampling: Sampling
) -> tuple[CostFit, Costs | None]:
    """For held inputs of an unknown design: the fit in continuous time, and any costs in discrete time.

    ``sampling`` is as the user declared it, and smooth if only the diagnosis has found the inputs to be held.

    Raises
    ------
    InputError
        With the question, unless both designs give nearly the same weights.
    """
    step = sampling.step
    question = f"{_HELD if sampling.hold else _MAYBE_HELD} {_QUESTION}"
    per_step = replace(options, discount=check.discount(options.discount) ** step)
    try:
        condition = stable_condition(sampled(plant, step), K, per_step.discount, options.covariance)[1]
        by_dlqr = CostFit(condition, per_step).costs
    except (InputError, ConvergenceError):  # such as gains that do not stabilize the sampled plant
        return fit_to_estimate(plant, K, options), None
    answers = _ANSWERS
    if per_step.discount != 1:
        answers += f" With discrete=True the discount is per step, and yours is then {per_step.discount:.10g}."
    try:
        fit = fit_to_estimate(plant, K, options)
    except InputError as error:
        raise InputError(f"{question} These gains stabilize only the sampled plant. {answers}") from error

    differences = [_difference(fit.costs, by_dlqr, i) for i in range(len(K))]
    i = int(np.argmax(differences))
    if differences[i] > _MOST_DIFFERENCE:
        raise InputError(
            f"{question} The log cannot show which, and the weights differ by {differences[i]:.0%} of the largest. "
            f"The diagonal of player {i + 1}'s Q is ({_diagonal(fit.costs.Q[i])}) for lqr, and "
            f"({_diagonal(by_dlqr.Q[i])}) for dlqr. {answers}"
        )
    return fit, by_dlqr


def _difference(first: Costs, second: Costs, i: int) -> float:
    """The largest change of player i's weights on the state, or on the inputs, over the largest of that kind."""
    shares = []
    for own, other in ([first.Q[i]], [second.Q[i]]), (first.R[i], second.R[i]):
        weights = np.array([np.concatenate(own, axis=None), np.concatenate(other, axis=None)])
        shares.append(np.ptp(weights, axis=0).max() / (np.abs(weights).max() or 1.0))
    return float(max(shares))


def _diagonal(Q: Array) -> str:
    return first_few([f"{value:z.3g}" for value in Q.diagonal()])
