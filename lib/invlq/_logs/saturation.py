"""An input at its limit: it rests at its largest or smallest value, while its law asks for more."""

import numpy as np

from .._base.linalg import Array, least_squares, norm
from .block_regression import SIGNIFICANT
from .feedback_law import NO_LIMITS, Law
from .law_at_samples import sample_regression, whole_lags
from .log import Log
from .noise import Noise, needs_a_fault

_SAME = 1e-9  # of the input's range; values that differ by less are one level
_FEWEST_ROWS = 5  # in a band at one extreme
_BAND = 6  # times the step from an extreme sample to its neighbour, which then holds all the noise of a measured input
_CROWDED = 4  # times the rows in the next band; a smooth peak has about 2.4
_FEWEST_VALUES = 10  # an input with fewer is a relay's, whose gain the other rows do not show
_ASKS_FOR_MORE = 2.0  # times what the law leaves of the other rows


def limited_law(log: Log, j: int, noise: Noise) -> tuple[Law, Array]:
    """The plain law with the limits of input j, and at each row how much they take off it."""
    u = log.u[:, j]
    cut = np.zeros(len(log.t))
    resting = Law(limits=(-_plateau(-u), _plateau(u)))
    if resting.limits == NO_LIMITS or len(np.unique(u)) < _FEWEST_VALUES:
        return Law(), cut
    law = whole_lags(log, resting, j)
    rows = log.rows(*law.margins)
    Z, feedback = sample_regression(log, law, j, rows)
    is_free = law.is_free(u[rows])
    if is_free.sum() < 2 * Z.shape[1]:
        return Law(), cut
    # Fit the law between the limits, and see what it asks for at each.
    asked = Z @ least_squares(Z[is_free], feedback[is_free]) - feedback
    scatter = norm(asked[is_free]) / is_free.sum() ** 0.5 + _SAME * np.ptp(u)
    limits = list(NO_LIMITS)
    # The peaks of repeated steps are equal too, but a law without limits explains them.
    plain, y = sample_regression(log, Law(), j, rows)
    theta = least_squares(plain, y)
    unlimited = plain @ theta - y
    of_noise = max(noise.in_law(theta[: log.n], j, np.ones(1)), scatter)
    for side, sign in enumerate((-1, 1)):
        at_limit = sign * u[rows] >= sign * law.limits[side]
        if not (count := at_limit.sum()):
            continue
        is_needed = needs_a_fault(norm(unlimited[at_limit]), of_noise * (2 * count + SIGNIFICANT**2) ** 0.5)
        if is_needed and sign * asked[at_limit].mean() > max(_ASKS_FOR_MORE, SIGNIFICANT / count**0.5) * scatter:
            limits[side] = law.limits[side]
            cut[rows[at_limit]] = asked[at_limit]
    return Law(limits=(limits[0], limits[1])), cut


def _plateau(u: Array) -> float:
    """The lower edge of a crowd of rows at the largest value, or inf if there is none."""
    if len(u) <= _FEWEST_ROWS:
        return np.inf
    if np.sum(u >= (edge := u.max() - _SAME * np.ptp(u))) > 1:
        return float(edge)
    # A measured input has noise, which spreads the crowd over a band.
    steps = np.abs(np.diff(u, prepend=np.inf, append=np.inf))
    highest = np.argpartition(u, -_FEWEST_ROWS)[-_FEWEST_ROWS:]
    band = _BAND * np.median(np.minimum(steps[highest], steps[highest + 1]))
    top, below = (int(np.sum(u >= u.max() - k * band)) for k in (1, 2))
    return float(u.max() - band) if top >= max(_FEWEST_ROWS, _CROWDED * (below - top)) else np.inf
