"""Estimate the players' gains from a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, named, numbers
from .._base.errors import InputError, warn_about_data
from .._base.linalg import Array, norm, split_into
from .._game.condition import condition_at, format_pole
from .._game.plant import Plant
from .._logs.diagnosis import OF_THE_GAINS, Examined
from .._logs.feedback_law import smooth_share
from .._logs.law_at_samples import sample_residual
from .._logs.log import Log
from .._logs.screening import screened
from .input_fit import Input, InputFit
from .rivals import Rivals, rivals_of

_POOR_FIT = 0.5  # R²; below it, feedback is not even most of the input


@dataclass(frozen=True, repr=False, eq=False)
class GainEstimate(Displayed):
    """Estimated gains, per player.

    Attributes
    ----------
    K, standard_error : (m_i, p_i) arrays. The error covers noise, and any other fit that the log allows.
    r_squared : share of the input's variance that the feedback explains, for the player's worst input. From
        `infer_costs` it is NaN if the inputs were not logged.
    offset : (m_i,) input at the operating point; zero without one.
    notes : the warnings that were given, the corrections that were made, and why the errors are wide.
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
    correct: bool | None = None,
    same_instant: bool = False,
) -> GainEstimate:
    """Fit u_i = offset_i − K_i C_i (x − x̄ − r) by least squares, where r is the recording's reference, if any.

    Probing that the recording has logged is subtracted first. Smooth probing that is not logged moves x too, and biases
    any such fit. Standard errors come from leaving out each of 40 stretches of time, so residuals may be correlated.

    Without probing, a log may not show whether its states are a row late. The standard errors then include one row
    either way. They also include the bias of sensor noise, and any other fit that `diagnose` has made and that was not
    adopted. They are infinite if the log cannot show a gain, as for an output that moves only by its noise.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant.
    C : list of (p_i, n) output matrices, or None for state feedback.
    operating_point : None for x̄ = 0 and no offset. An (n,) state x̄, or "mean", also fits the offset.
    plant : if given, check that the log agrees with it, and that the gains stabilize it.
    instruments : use the previous sample as an instrument, which removes the bias of white sensor noise on x.
    correct : None takes out the offsets that `diagnose` confirms, fits the gains at its lags, and leaves out the rows
        in which an input is at its limit, with a warning. True also allows for feedforward, and does not warn.
        False leaves the log alone.
    same_instant : True if you know that the states and the inputs were logged at the same instant.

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
    same_instant = check.flag(same_instant, "same_instant")
    if correct and operating_point is not None:
        raise InputError("correct=True finds the operating point itself; leave operating_point out.")
    if isinstance(operating_point, str):
        check.choice(operating_point, "operating_point", ["mean"])
        operating_point = (log.x - log.r).mean(axis=0)
    centre = None if operating_point is None else check.matrix(operating_point, "operating_point", 1, log.n)

    def entries(examined: Examined) -> tuple[Array, Array]:
        found = fit_gains(examined, outputs, instruments, centre).estimate
        return np.concatenate(found.K, axis=None), np.concatenate(found.standard_error, axis=None)

    kinds = [kind for kind in OF_THE_GAINS if kind != "offset" or centre is None]
    examined, notes = screened(log, plant, correct, kinds, entries)
    fitted = fit_gains(examined, outputs, instruments, centre)
    rivals = rivals_of(examined, fitted.fits, same_instant)
    doubts = fitted.estimate.notes + rivals.warnings
    if plant is not None:
        loop = condition_at(plant, check.feedback(fitted.estimate.K, outputs))
        if not loop.loop.is_stable:
            pole = format_pole(loop.worst_pole)
            doubts = [*doubts, f"The estimated gains do not stabilize the plant: the worst pole is {pole}."]
    warn_about_data(doubts)
    return replace(fitted.covering(rivals), notes=notes + doubts + rivals.notes)


class FittedGains(NamedTuple):
    """An estimate whose errors are those of noise and whose notes are its doubts, and the fits of its inputs."""

    estimate: GainEstimate
    fits: list[InputFit]

    def covering(self, rivals: Rivals) -> GainEstimate:
        """The estimate with errors that cover the rivals too."""
        errors = [error.copy() for error in self.estimate.standard_error]
        for fit in self.fits:
            errors[fit.input.player][fit.input.row] = rivals.standard_error(fit)
        notes = self.estimate.notes + rivals.warnings + rivals.notes
        return replace(self.estimate, standard_error=errors, notes=notes)


def fit_gains(
    examined: Examined,
    C: list[Array],
    instruments: bool,
    centre: Array | None = None,
    known: Sequence[Array | None] = (),
) -> FittedGains:
    """Fit each input of the players whose gains are not known."""
    log = examined.log
    K = []
    errors = []
    offsets = []
    r_squared = []
    doubts = []
    all_fits = []
    for i, columns in enumerate(split_into(np.arange(log.m), log.input_sizes, axis=0)):
        inputs = [Input(log, j, i, row, C[i], examined.laws[j], instruments, centre) for row, j in enumerate(columns)]
        given = known[i] if known else None
        if given is not None:
            K.append(given)
            errors.append(np.zeros_like(given))
            offsets.append(np.zeros(len(given)))
            r_squared.append(min(_explained(*each.left_by(gain)) for each, gain in zip(inputs, given)))
            continue
        fits = [each.fit() for each in inputs]
        all_fits += fits
        K.append(np.array([fit.gain for fit in fits]))
        errors.append(np.array([fit.standard_error for fit in fits]))
        offsets.append(np.array([0.0 if centre is None else fit.theta[-1] for fit in fits]))
        r_squared.append(min(_explained(fit.feedback, fit.residual) for fit in fits))
        if not examined.is_doubted:  # a fault that was named accounts for a poor fit
            doubts += _fit_caveats(i, r_squared[i], _smooth_part(examined, fits))
    return FittedGains(GainEstimate(K, errors, np.array(r_squared), offsets, doubts), all_fits)


def _explained(u: Array, residual: Array) -> float:
    return 1 - norm(residual) ** 2 / (norm(u - u.mean()) ** 2 or norm(u) ** 2 or 1.0)


def _smooth_part(examined: Examined, fits: list[InputFit]) -> float:
    """The largest share of one of a player's inputs that is left over and changes slowly."""
    share = max(smooth_share(fit.feedback, fit.residual) for fit in fits)
    if share or "probing" not in examined.diagnosis.faults:
        return share
    # A fit with instruments, or without a constant, can leave a rougher residual than the diagnosis saw.
    return max(smooth_share(*sample_residual(examined.log, fit.input.law, fit.input.j)) for fit in fits)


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
