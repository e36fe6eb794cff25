"""Estimate the players' gains from a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, named, numbers
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, norm, split_into
from .._game.condition import condition_at, format_pole
from .._game.plant import Plant
from .._logs.block_regression import SIGNIFICANT, BlockRegression, has_independent_columns, predicted
from .._logs.diagnosis import OF_THE_GAINS, Examined, screened
from .._logs.feedback_law import MOST_NOISE_SHARE, Law, smooth_share
from .._logs.law_at_samples import sample_residual
from .._logs.log import Log
from .assumptions import LEAST_MOVE, same_instant

_POOR_FIT = 0.5  # R²; below it, feedback is not even most of the input


@dataclass(frozen=True, repr=False, eq=False)
class GainEstimate(Displayed):
    """Estimated gains, per player.

    Attributes
    ----------
    K, standard_error : (m_i, p_i) arrays.
    r_squared : share of the input's variance that the feedback explains, for the player's worst input. From
        `infer_costs` it is NaN if the inputs were not logged.
    offset : (m_i,) input at the operating point; zero without one.
    notes : the warnings that were given, the corrections that were made, and what had to be assumed.
    """

    K: list[Array]
    standard_error: list[Array]
    r_squared: Array
    offset: list[Array]
    notes: list[str]

    def _summary(self) -> list[str]:
        fit = "" if np.isnan(self.r_squared).all() else f" with R² per player {numbers(self.r_squared, '.3f')}"
        return [f"Estimated gains{fit}", *self.notes]

    def _rows(self) -> list[Row]:
        return [list(pair) for pair in zip(named("K", self.K), named("SE", self.standard_error))]


def estimate_gains(
    recording: Any,
    C: Any = None,
    *,
    operating_point: Any = None,
    plant: Plant | None = None,
    instruments: bool = False,
    correct: bool = False,
) -> GainEstimate:
    """Fit u_i = offset_i − K_i C_i (x − x̄ − r) by least squares, where r is the recording's reference, if any.

    Probing that the recording has logged is subtracted first. Smooth probing that is not logged moves x too, and biases
    any such fit. Standard errors come from leaving out each of 40 stretches of time, so residuals may be correlated.

    Without probing, a log may not show whether its states are a row late. A note then says what that would change.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant.
    C : list of (p_i, n) output matrices, or None for state feedback.
    operating_point : None for x̄ = 0 and no offset. An (n,) state x̄, or "mean", also fits the offset.
    plant : if given, check that the log agrees with it, and that the gains stabilize it.
    instruments : use the previous sample as an instrument, which removes the bias of white sensor noise on x.
    correct : take out the offsets that `diagnose` finds, fit the gains at the lags that it finds, allow for
        feedforward, and leave out the rows in which an input is at its limit.

    Raises
    ------
    ExcitationError
        If a player's outputs do not move independently, or feedforward cannot be told from feedback.
    InputError
        For arguments that do not fit the recording.

    Warns
    -----
    DataWarning
        If R² is below 0.5, if a smooth part of an input is left, if the gains do not stabilize the plant, or for a
        fault that `diagnose` finds. Also if a lag or an offset that it could not settle would move a gain by far,
        and if little but noise tells feedback from feedforward.
    """
    log = Log.of(recording, plant)
    outputs = check.output_matrices(C, log.n, len(log.input_sizes))
    if correct and operating_point is not None:
        raise InputError("correct=True finds the operating point itself; leave operating_point out.")
    if isinstance(operating_point, str):
        check.choice(operating_point, "operating_point", ["mean"])
        operating_point = (log.x - log.r).mean(axis=0)
    centre = None if operating_point is None else check.matrix(operating_point, "operating_point", 1, log.n)

    def entries(examined: Examined) -> tuple[Array, Array]:
        found = fit_gains(examined, outputs, instruments, centre)[0]
        return np.concatenate(found.K, axis=None), np.concatenate(found.standard_error, axis=None)

    kinds = [kind for kind in OF_THE_GAINS if kind != "offset" or centre is None]
    examined, notes = screened(log, plant, correct, kinds, entries)
    estimate = fit_gains(examined, outputs, instruments, centre)[0]
    doubts = estimate.notes
    if plant is not None:
        loop = condition_at(plant, check.feedback(estimate.K, outputs))
        if not loop.loop.is_stable:
            pole = format_pole(loop.worst_pole)
            doubts = [*doubts, f"The estimated gains do not stabilize the plant: the worst pole is {pole}."]
    warn_about_data(doubts)
    return replace(estimate, notes=notes + doubts + same_instant(examined, outputs, with_offset=centre is not None))


def fit_gains(
    examined: Examined,
    C: list[Array],
    instruments: bool,
    centre: Array | None = None,
    known: Sequence[Array | None] = (),
) -> tuple[GainEstimate, dict[int, list[BlockRegression]]]:
    """The estimate, with its doubts as notes; and for each player whose gain is not known, a regression per input."""
    log = examined.log
    K = []
    errors = []
    offsets = []
    r_squared = []
    notes = []
    regressions = {}
    for i, inputs in enumerate(split_into(np.arange(log.m), log.input_sizes, axis=0)):
        given = known[i] if known else None
        p = len(C[i])
        fits = [
            _fit_input(log, examined.laws[j], j, C[i], instruments, centre, None if given is None else given[k], i)
            for k, j in enumerate(inputs)
        ]
        K.append(np.array([fit.theta[:p] for fit in fits]))
        offsets.append(np.array([0.0 if centre is None else fit.theta[-1] for fit in fits]))
        r_squared.append(min(_explained(fit.feedback, fit.residual) for fit in fits))
        errors.append(np.zeros_like(K[i]))
        if given is None:
            regressions[i] = [fit.regression for fit in fits if fit.regression]
            errors[i] = np.array([regression.standard_error[:p, 0] for regression in regressions[i]])
            if not examined.is_doubted:  # a fault that was named accounts for a poor fit
                notes += _fit_caveats(i, r_squared[i], _smooth_part(examined, inputs, fits))
                for j, fit in zip(inputs, fits):
                    notes += _rival_caveats(examined, j, C[i], instruments, centre, fit, i)
                    if examined.laws[j].feedforward and not instruments:
                        notes += _feedforward_caveats(examined, j, C[i], centre, fit, i)
    return GainEstimate(K, errors, np.array(r_squared), offsets, notes), regressions


class _InputFit(NamedTuple):
    theta: Array  # starts with the input's row of K_i, and ends with any offset
    feedback: Array
    residual: Array
    regression: BlockRegression | None


def _fit_input(
    log: Log, law: Law, j: int, C: Array, instruments: bool, centre: Array | None, known: Array | None, player: int
) -> _InputFit:
    before, after = law.margins
    rows = law.free_rows(log, j, before + 1 if instruments else before, after)
    feedback, error, others = law.terms(log, j, rows)
    if centre is not None:
        error = error - centre
        others = np.column_stack([others, np.ones(len(rows))])
    if known is not None:
        return _InputFit(np.append(known, 0.0), feedback, feedback + error @ C.T @ known, None)
    Z = np.hstack([-error @ C.T, others])
    outputs = Z[:, : len(C)]
    if not has_independent_columns(outputs if centre is None else np.hstack([outputs, Z[:, -1:]])):
        raise ExcitationError(
            f"The gain of player {player + 1} is not determined: its outputs do not move independently in these "
            f"{len(rows)} samples. Record for longer, or from other initial states."
        )
    # The sample before has nearly the same signal, and other noise.
    previous = law.terms(log, j, np.maximum(rows, before + 1) - 1)[1] - (0.0 if centre is None else centre)
    earlier = np.hstack([-previous @ C.T, others])
    if law.feedforward and predicted(Z, earlier) is None:
        raise ExcitationError(
            f"Player {player + 1} feeds forward, and this log cannot tell that from its feedback: the reference "
            "explains all the motion of its outputs. Add disturbances or probing, or give its gain."
        )
    regression = BlockRegression.of(Z, feedback[:, None], rows / len(log.t), earlier if instruments else None)
    theta = regression.solve()[:, 0]
    return _InputFit(theta, feedback, feedback - Z @ theta, regression)


class _Rival(NamedTuple):
    """A form of an input's law that the diagnosis neither accepted nor ruled out."""

    law: Law
    centre: Array | None
    allowing_for: str
    remedy: str


def _rivals(examined: Examined, j: int, centre: Array | None) -> list[_Rival]:
    """The rivals of input j's law: one that was withheld, and one with a constant if offsets were not tested."""
    rivals = []
    if j in examined.withheld:
        allowing_for = "other rows of the log, which explain the input clearly better but could not be confirmed"
        remedy = "Check that all channels were logged at the same instants, and look for a limit or feedforward."
        rivals.append(_Rival(examined.withheld[j], centre, allowing_for, remedy))
    if centre is None and "offset" in examined.diagnosis.untested:
        allowing_for = "an offset, which this log could not settle"
        remedy = "If there may be a trim or a bias, take it out, or pass operating_point to estimate_gains."
        rivals.append(_Rival(examined.laws[j], np.zeros(examined.log.n), allowing_for, remedy))
    return rivals


def _rival_caveats(
    examined: Examined, j: int, C: Array, instruments: bool, centre: Array | None, fit: _InputFit, player: int
) -> list[str]:
    """A doubt for each rival law that moves some entry of input j's gain well beyond that entry's error."""
    assert fit.regression is not None
    gain = fit.theta[: len(C)]
    error = fit.regression.standard_error[: len(C), 0]
    allowed = np.maximum(SIGNIFICANT * error, LEAST_MOVE * np.abs(gain))
    doubts = []
    for rival in _rivals(examined, j, centre):
        try:
            other = _fit_input(examined.log, rival.law, j, C, instruments, rival.centre, None, player).theta[: len(C)]
        except ExcitationError:  # as with a constant state, which leaves no room for an offset
            continue
        if np.any(np.abs(other - gain) > allowed):
            doubts.append(
                f"The gain of player {player + 1} may be biased beyond its standard error. That of "
                f"{examined.log.names[examined.log.n + j]} goes from ({numbers(gain, '.3g')}) to "
                f"({numbers(other, '.3g')}) if the fit allows for {rival.allowing_for}. {rival.remedy}"
            )
    return doubts


def _feedforward_caveats(
    examined: Examined, j: int, C: Array, centre: Array | None, fit: _InputFit, player: int
) -> list[str]:
    """A doubt, if noise is much of the motion that the reference does not explain. The gain rests on that motion.

    Noise shrinks a plain fit by its share of that motion, and not one with instruments.
    """
    gain = fit.theta[: len(C)]
    unbiased = _fit_input(examined.log, examined.laws[j], j, C, True, centre, None, player).theta[: len(C)]
    if np.abs(unbiased - gain).max() <= MOST_NOISE_SHARE * np.abs(unbiased).max():
        return []
    return [
        f"The gain of player {player + 1} may be far off: little but noise tells its feedback from feedforward. That "
        f"of {examined.log.names[examined.log.n + j]} goes from ({numbers(gain, '.3g')}) to "
        f"({numbers(unbiased, '.3g')}) if the fit allows for that noise. States that are late by part of a row can "
        "pass for feedforward too. Add probing or disturbances, and compare the result without correct=True."
    ]


def _explained(u: Array, residual: Array) -> float:
    return 1 - norm(residual) ** 2 / (norm(u - u.mean()) ** 2 or norm(u) ** 2 or 1.0)


def _smooth_part(examined: Examined, inputs: Array, fits: list[_InputFit]) -> float:
    """The largest share of one of a player's inputs that is left over and changes slowly."""
    share = max(smooth_share(fit.feedback, fit.residual) for fit in fits)
    if share or "probing" not in examined.diagnosis.faults:
        return share
    # A fit with instruments, or without a constant, can leave a rougher residual than the diagnosis saw.
    return max(smooth_share(*sample_residual(examined.log, examined.laws[j], j)) for j in inputs)


def _fit_caveats(i: int, r_squared: float, smooth: float) -> list[str]:
    if r_squared < _POOR_FIT:
        return [
            f"Player {i + 1} is not well described by linear feedback of its output (R² = {r_squared:.2f}). "
            "Check C and the operating point, and log any probing or reference."
        ]
    if smooth:
        return [
            f"The gain of player {i + 1} may be biased beyond its standard error: feedback leaves a smooth "
            f"{smooth:.0%} of its input unexplained. If that part is probing, log it and pass it as probe. If "
            "the player follows a reference, pass that."
        ]
    return []
