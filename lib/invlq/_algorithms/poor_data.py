"""Why recordings do not serve the paper's regression, and what to do about it."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.display import numbers
from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array
from .._base.lyapunov import NEAR_THE_BOUNDARY, Lyapunov
from .._game.certificate import Certificate
from .._game.condition import DISCOUNT_IT, format_pole, unstable_gains
from .._game.solution import Regression
from .._logs.diagnosis import diagnose
from .._logs.excitation import MORE_STATES
from .._signals.recording import Recording
from .data_matrices import DataMatrices, data_matrices
from .learned_maps import LearnedMaps

_SPARE_INTERVALS = 5  # beyond the unknowns, so that a misfit can show
_NOT_LINEAR = 0.5  # residual
_AGREEMENT = 0.1  # between two readings of the worst pole
_MENDED = 0.2  # times the residual
_SMALL = 1e-3  # of the largest state; a state that is larger is not what is left of a transient
_UNKNOWN = 0.1  # error of a column of A_cl over its size, at which the data show next to nothing of it
_ACCURATE_SOLVER = (
    "The default tolerance of solve_ivp and of ode45 is too rough: pass rtol=1e-10 and atol=1e-12, which are RelTol "
    "and AbsTol in MATLAB."
)
_POOR_FIT = (
    f"If the data are simulated, suspect the solver. {_ACCURATE_SOLVER} Euler steps are too rough as well. Otherwise "
    "the likely causes are sensor noise, a nonlinear plant, coarse sampling, weak probing or a fault that diagnose "
    "names. For noisy data, use identify_plant and solve."
)
TAKE_TURNS = "Only one agent may probe at a time, while the others play their targets: see run_protocol."


def check_solvable(data: DataMatrices) -> None:
    """The regression needs full rank, and a few equations to spare."""
    found = data.regression
    if found.intervals < found.unknowns + _SPARE_INTERVALS:
        raise ExcitationError(
            f"Too few samples: they give {found.intervals} intervals, and {found.unknowns + _SPARE_INTERVALS} are "
            f"needed to fit and check {found.unknowns} unknowns. Record for longer, or use a shorter interval. "
            f"If an ODE solver chose these times, it took long steps. {_ACCURATE_SOLVER}"
        )
    if found.rank < found.unknowns:
        small = np.flatnonzero(data.scale < _SMALL * data.scale.max())
        at_rest = f" Perhaps {_states(small)} died out before the recording began." if len(small) else ""
        raise ExcitationError(
            f"The inputs do not excite the whole state: the data matrix has rank {found.rank}, and "
            f"{found.unknowns} is needed.{at_rest} {MORE_STATES}"
        )


def check_effects_show(maps: LearnedMaps, F: Sequence[Array]) -> None:
    """Column k of A_cl is what state k does to the loop. For a state at rest, it is all magnified misfit.

    Take each state in turn to be as large as the largest, and measure the rate of each other one by its own size.
    """
    weights = np.repeat(maps.scale.max() / maps.scale[:, None], len(maps.scale), axis=1)
    np.fill_diagonal(weights, 1.0)
    effects = np.linalg.norm(weights * maps.loop(F).matrix, axis=0)
    errors = np.linalg.norm(weights * maps.loop_error(F), axis=0)
    check_not_at_rest(maps.scale, is_unknown=errors > _UNKNOWN * effects)


def check_not_at_rest(scale: Array, is_unknown: Array) -> None:
    """Refuse the states that are small, and whose effect the data leave unknown. ``scale`` is each state's size."""
    shares = scale / scale.max()
    resting = np.flatnonzero(is_unknown & (shares < _SMALL))
    if len(resting):
        raise ExcitationError(
            f"The data do not determine the costs: {_states(resting)} stayed all but at rest, at "
            f"{numbers(shares[resting], '.0e')} of the largest state, which is too little to show an effect. A state "
            "that no input reaches dies out. Record while it still moves: start it away from rest in each recording, "
            "or take shorter turns in run_protocol. If it does move, and only its unit is small, rescale it."
        )


def _states(indices: Array) -> str:
    return " and ".join(f"x[{k}]" for k in indices)


def check_linear(maps: LearnedMaps, causes: Callable[[], str]) -> None:
    residual = maps.regression.residual
    if residual > _NOT_LINEAR:
        raise InputError(f"The data do not fit a linear plant: the residual is {residual:.0%}. {causes()}")


def check_stable(maps: LearnedMaps, F: Sequence[Array], causes: Callable[[], str]) -> None:
    """The learned map gives three tests of stability. Only if they agree are the data good enough to blame K."""
    loop = maps.loop(F)
    if loop.is_stable:
        return
    found = maps.regression
    first_order = Lyapunov(loop.matrix)
    pole = first_order.worst_pole
    poles_differ = abs(pole.real - loop.worst_pole.real) > _AGREEMENT * abs(pole.real)
    tests_disagree = first_order.is_stable or poles_differ
    if tests_disagree and not first_order.is_marginal:
        raise ExcitationError(
            "The data are too poor to show whether K stabilizes the plant: the regression has condition "
            f"{found.condition:.1e} and residual {found.residual:.1e}. {causes()} {MORE_STATES}"
        )
    opposite = maps.loop([-F_i for F_i in F])
    error = unstable_gains("K", format_pole(pole), first_order.is_marginal, opposite.is_stable)
    raise InputError(f"According to the data, {error}")


def not_supported(maps: LearnedMaps, certificate: Certificate, causes: Callable[[], str]) -> str:
    """The warning for a certificate that fails on these data."""
    assert certificate.data_error is not None
    residual = maps.regression.residual
    fastest_rate = np.abs(np.linalg.eigvals(maps.state_map)).max()
    blur = max(residual, NEAR_THE_BOUNDARY) * fastest_rate  # of a pole
    marginal = f" {DISCOUNT_IT}" if abs(certificate.worst_pole) < blur else ""
    return (
        f"The data do not support this answer: the regression's residual is {residual:.1e}, and the gain error per "
        f"player may be {numbers(certificate.gain_error + certificate.data_error)}. "
        f"{causes()} {MORE_STATES}{marginal}"
    )


def likely_causes(recordings: Sequence[Recording], found: Regression, of_an_agent: bool) -> str:
    """Why the data may fit poorly: what `diagnose` finds, if putting that right mends the fit, or the usual reasons.

    The errors of an ODE solver are smooth, and can pass for a delay or an offset.
    """
    diagnosis = diagnose(recordings)
    faults = [diagnosis.faults[kind] for kind in ("hold", "delay", "offset") if kind in diagnosis.faults]
    if faults and data_matrices(diagnosis.corrected, found.interval).regression.residual < _MENDED * found.residual:
        return " ".join(faults)
    return f"{_POOR_FIT} {TAKE_TURNS}" if of_an_agent else _POOR_FIT
