"""Estimate the players' gains from a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.display import Displayed, Row, named, numbers
from .._base.errors import ExcitationError, InputError, warn_about_data
from .._base.linalg import Array, norm
from .._game.condition import condition_at, format_pole
from .._game.plant import Plant
from .._logs.block_regression import BlockRegression, has_independent_columns
from .._logs.diagnosis import screened, smooth_share
from .._signals.recording import Recording, as_recordings

_POOR_FIT = 0.5


@dataclass(frozen=True, repr=False, eq=False)
class GainEstimate(Displayed):
    """Estimated gains, per player.

    Attributes
    ----------
    K, standard_error : (m_i, p_i) arrays.
    r_squared : share of the input's variance that the feedback explains, for the player's worst input. From
        `infer_costs` it is NaN if the inputs were not logged.
    offset : (m_i,) input at the operating point; zero without one.
    notes : the warnings that were given, and the corrections that were made.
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
    """Fit u_i = offset_i − K_i C_i (x − x̄) by least squares.

    Probing that the recording has logged is subtracted first. Smooth probing that is not logged moves x too, and biases
    any such fit. Standard errors come from leaving out each of 40 stretches of time, so residuals may be correlated.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant.
    C : list of (p_i, n) output matrices, or None for state feedback.
    operating_point : None for x̄ = 0 and no offset. An (n,) state x̄, or "mean", also fits the offset.
    plant : if given, check that the log agrees with it, and that the gains stabilize it.
    instruments : use the previous sample as an instrument, which removes the bias of white sensor noise on x.
    correct : take out the offsets and delays that `diagnose` finds, and do not warn of them.

    Raises
    ------
    ExcitationError
        If a player's outputs do not move independently.
    InputError
        For arguments that do not fit the recording.

    Warns
    -----
    DataWarning
        If R² is below 0.5, if a smooth part of an input is left, if the gains do not stabilize the plant, or for a
        fault that `diagnose` finds.
    """
    recordings = as_recordings(recording)
    outputs = check.output_matrices(C, recordings[0].n_states, len(recordings[0].u))
    kinds = ["delay", "reaction", "plant", *(["offset"] if operating_point is None else [])]
    if correct and operating_point is not None:
        raise InputError("correct=True finds the operating point itself; leave operating_point out.")
    recordings, _, notes = screened(recordings, plant, correct, kinds)
    estimate = fit_gains(recordings, outputs, operating_point, plant, instruments)[0]
    return replace(estimate, notes=notes + estimate.notes)


def fit_gains(
    recordings: Sequence[Recording],
    C: list[Array],
    operating_point: Any,
    plant: Plant | None,
    instruments: bool,
    known: Sequence[Any] = (),
    discount: float = 1.0,
) -> tuple[GainEstimate, dict[int, BlockRegression]]:
    """The estimate, and for each player whose gain is not known the regression whose solution starts with K_iᵀ."""
    x = np.vstack([recording.x for recording in recordings])
    if isinstance(operating_point, str):
        check.choice(operating_point, "operating_point", ["mean"])
        x = x - x.mean(axis=0)
    elif operating_point is not None:
        x = x - check.matrix(operating_point, "operating_point", 1, x.shape[1])
    follows = np.concatenate([~np.isin(np.arange(len(r.t)), [0, *r.breaks]) for r in recordings])
    rows = np.flatnonzero(follows | (not instruments))
    K, errors, offsets, r_squared, notes, regressions = [], [], [], [], [], {}
    for i, C_i in enumerate(C):
        u = np.vstack([r.u[i] if r.probe is None else r.u[i] - r.probe[i] for r in recordings])
        Z = np.hstack([-x @ C_i.T, np.ones((len(x), int(operating_point is not None)))])
        if known and known[i] is not None:
            theta = check.matrix(known[i], check.label("K", i), u.shape[1], len(C_i)).T
        elif has_independent_columns(Z[rows]):
            regressions[i] = BlockRegression.of(Z[rows], u[rows], rows / len(x), Z[rows - 1] if instruments else None)
            theta = regressions[i].solve()
        else:
            raise ExcitationError(
                f"The gain of player {i + 1} is not determined: its outputs do not move independently in these "
                f"{len(rows)} samples. Record for longer, or from other initial states."
            )
        residual = u - Z @ theta
        K.append(theta[: len(C_i)].T)
        errors.append(regressions[i].standard_error[: len(C_i)].T if i in regressions else np.zeros_like(K[i]))
        offsets.append(theta[len(C_i) :].sum(axis=0))
        r_squared.append(min(map(_explained, u.T, residual.T)))
        notes += _fit_caveats(i, r_squared[-1], max(map(smooth_share, u.T, residual.T))) if i in regressions else []
    notes += [] if plant is None else _stability_caveats(plant, check.feedback(K, C), discount)
    warn_about_data(notes)
    return GainEstimate(K, errors, np.array(r_squared), offsets, notes), regressions


def _explained(u: Array, residual: Array) -> float:
    return 1 - norm(residual) ** 2 / (norm(u - u.mean()) ** 2 or norm(u) ** 2 or 1.0)


def _fit_caveats(i: int, r_squared: float, smooth: float) -> list[str]:
    if r_squared < _POOR_FIT:
        return [
            f"Player {i + 1} is not well described by linear feedback of its output (R² = {r_squared:.2f}). "
            "Check C and the operating point, and log any probing."
        ]
    if smooth:
        return [
            f"The gain of player {i + 1} may be biased beyond its standard error: feedback leaves a smooth "
            f"{smooth:.0%} of its input unexplained. If that part is probing, log it and pass it as probe."
        ]
    return []


def _stability_caveats(plant: Plant, F: list[Array], discount: float) -> list[str]:
    condition = condition_at(plant, F, discount)
    if condition.loop.is_stable:
        return []
    return [f"The estimated gains do not stabilize the plant: the worst pole is {format_pole(condition.worst_pole)}."]
