"""Notes on what a log cannot show, and a result had to assume. Each says what is at stake, and none is a warning."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import first_few
from .._base.errors import ConvergenceError, InputError
from .._base.linalg import Array, least_squares, split_into
from .._game.condition import condition_at
from .._game.plant import Plant
from .._inverse.fit import CostFit
from .._logs.diagnosis import Examined
from .._logs.feedback_law import Lags, Law, lag_moves
from .._logs.log import Log
from .._signals.sampling import Sampling

LEAST_MOVE = 0.01  # of a gain; less is not worth a word
_ABOUT_AS_WELL = 2.0  # times the root mean square that is left; a skew changes the gain, and the noise that it passes
_ROUNDING = 1e-10  # of an input, which even an exact law leaves
_MARGIN = 2  # rows that a value between two samples needs on either side
_MOST_ROWS = 5000  # more would not sharpen a comparison of fits


class _Skew(NamedTuple):
    """What a shift of the states by one row does to one input's gain."""

    share: float
    name: str
    gain: Array
    shifted_gain: Array


def same_instant(
    examined: Examined, C: Sequence[Array], with_offset: bool = False, known: Sequence[Array | None] = ()
) -> list[str]:
    """A note, if the states one row earlier or later explain an input about as well, and with another gain.

    In a release x[k − 1] is a fixed matrix times x[k], so some gain fits any lag. Under a smooth reference that nearly
    holds. Logged probing shows the timing, and so does a law that is exact in the logged noise.
    """
    log = examined.log
    if examined.is_doubted:  # a fault that was warned of spoils every fit alike
        return []
    skews = []
    for i, inputs in enumerate(split_into(np.arange(log.m), log.input_sizes, axis=0)):
        is_estimated = not known or known[i] is None
        for j in inputs:
            if is_estimated and not log.w[:, j].any():
                skews += _skews(log, examined.laws[j], j, C[i], with_offset)
    worst = max(skews, key=lambda skew: skew.share, default=None)
    if worst is None or worst.share <= LEAST_MOVE:
        return []
    return [
        "Assumed: the states and the inputs were logged at the same instant. The feedback fits about as well with the "
        f"states up to a row off, and one row moves the gains by {worst.share:.1%}: that of {worst.name} goes from "
        f"({_listed(worst.gain)}) to ({_listed(worst.shifted_gain)}). The error bars leave that out. Check the "
        "logger's timing, or add probing and log it."
    ]


def _skews(log: Log, law: Law, j: int, C: Array, with_offset: bool) -> list[_Skew]:
    """What one row does to input j's gain, in each direction that its law cannot rule out.

    The reference may go with the states, or stay. A logger that is slower than the controller is off by part of a row.
    """
    before, after = law.margins
    rows = law.free_rows(log, j, before + _MARGIN, after + _MARGIN)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    if len(rows) <= len(C) + with_offset:
        return []

    def fit(shift: Array) -> tuple[Array, float]:
        """The gain by plain least squares, and the root mean square that it leaves."""
        shifted = replace(law, lags=Lags(*np.add(law.lags, shift).tolist()))
        feedback, error, ahead = shifted.terms(log, j, rows)
        Z = np.hstack([-error @ C.T, ahead, np.ones((len(rows), int(with_offset)))])
        theta = least_squares(Z, feedback)
        return theta[: len(C)], float(np.mean((feedback - Z @ theta) ** 2) ** 0.5)

    gain, left = fit(np.zeros(3))
    allowed = _ABOUT_AS_WELL * left + _ROUNDING * log.u[rows, j].std()
    output_sizes = (law.terms(log, j, rows)[1] @ C.T).std(axis=0)
    with_reference, *reference_alone = lag_moves(log, law, j)
    skews = []
    for move in [with_reference, *(with_reference - each for each in reference_alone)]:
        for sign in (1, -1):
            shifted_gain, left_by_a_row = fit(sign * move)
            _, left_by_half_a_row = fit(sign * move / 2)
            if min(left_by_a_row, left_by_half_a_row) < allowed:
                skews.append(_Skew(_change(gain, shifted_gain, output_sizes), log.names[log.n + j], gain, shifted_gain))
    return skews


def _change(gain: Array, other: Array, output_sizes: Array) -> float:
    """The largest change of an entry, over the largest entry.

    Units can make an entry that matters look small. So the entries are also compared by what they add to the input.
    """
    shares = []
    for scale in (1.0, output_sizes):
        largest = np.abs(gain * scale).max()
        shares.append(np.abs((other - gain) * scale).max() / largest if largest else 0.0)
    return float(max(shares))


def continuous_design(sampling: Sampling, fit: CostFit) -> list[str]:
    """A note, if held inputs got a cost in continuous time. They fit a design in discrete time just as well."""
    if not sampling.hold or sampling.dt is not None:
        return []
    return [
        "Assumed: the inputs are held, but the controller was designed in continuous time, as by lqr. If it was "
        "designed in discrete time, as by dlqr, give the sampled plant, or pass discrete=True where the plant is "
        f"identified.{_if_discrete(sampling, fit)}"
    ]


def _if_discrete(sampling: Sampling, fit: CostFit) -> str:
    """The weights of the same gains on the sampled plant, if it has any, for the player whose weights change most."""
    continuous = fit.condition
    plant = continuous.plant
    A, B = sampling.flow(plant.A, np.hstack(plant.B), sampling.step)
    sampled = Plant(A, split_into(B, plant.input_sizes, axis=1), plant.C, sampling.step)
    discount = check.discount(fit.options.discount) ** sampling.step
    discrete = condition_at(sampled, continuous.F, discount, continuous.covariance, continuous.units)
    if not discrete.loop.is_stable:
        return ""
    with suppress(ConvergenceError, InputError):
        pairs = [(Q.diagonal(), other.diagonal()) for Q, other in zip(fit.costs.Q, fit.nearby(discrete).Q)]
        i = int(np.argmax([_change(weights, other, np.ones(1)) for weights, other in pairs]))
        weights, other = pairs[i]
        return f" The diagonal of player {i + 1}'s Q would go from ({_listed(weights)}) to about ({_listed(other)})."
    return ""


def _listed(values: Array) -> str:
    return first_few([f"{value:z.3g}" for value in values])
