"""The one judge that each correction of a log must pass."""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, least_squares, unexplained_by
from .._game.plant import Plant
from .feedback_law import LEAST_MISFIT
from .law_at_samples import sample_residual, windowed_law
from .noise import needs_a_fault
from .plant_lags import INTEGRATION_ERROR, LEAST_SHIFT
from .reading import Reading

_BETTER = 0.99  # times a misfit; less is beyond rounding
SPOILED = 2.0  # times a misfit; more is beyond chance


class _Misfit(NamedTuple):
    """The root mean square that a regression leaves of each of its equations, and the most that noise could leave."""

    left: Array
    of_noise: Array


class _Misfits(NamedTuple):
    best_plant: _Misfit
    given_plant: list[_Misfit]  # empty if none was given
    laws: list[_Misfit]


def is_improved(before: Reading, after: Reading, plant: Plant | None) -> bool:
    """Whether a correction explains the same rows better, spoils no law or given plant, and acts on no future."""
    old = _misfits(before, plant)
    new = _misfits(after, plant)
    # Inputs that are logged early give the disturbances away, so a right correction can worsen the best plant.
    must_not_spoil = list(zip(old.given_plant + old.laws, new.given_plant + new.laws))
    may_improve = [(old.best_plant, new.best_plant), *must_not_spoil]

    is_better = any(_is_better(*pair) for pair in may_improve)
    is_spoiled = any(_is_spoiled(*pair) for pair in must_not_spoil)
    acts_on_the_future = any(law.lags.state <= -LEAST_SHIFT for law in after.laws)
    return is_better and not is_spoiled and not acts_on_the_future


def _is_better(old: _Misfit, new: _Misfit) -> bool:
    """Whether some equation needed a fault, and now leaves less."""
    was_needed = needs_a_fault(old.left, _noise(old, new))
    return bool(np.any(was_needed & (new.left < _BETTER * old.left)))


def _is_spoiled(old: _Misfit, new: _Misfit) -> bool:
    """Whether some equation now leaves far more than it did, and than noise could."""
    return bool(np.any(new.left > SPOILED * np.maximum(old.left, _noise(old, new))))


def _noise(old: _Misfit, new: _Misfit) -> Array:
    """The smaller of the two accounts of the noise, since a fault inflates its account."""
    return np.minimum(old.of_noise, new.of_noise)


def _misfits(reading: Reading, plant: Plant | None) -> _Misfits:
    """What the best plant, the given one and each law leave of the log, beside what noise could."""
    windows = reading.windows
    log = windows.log

    of_integration = INTEGRATION_ERROR * windows.rise.std(axis=0)
    in_plant = np.maximum(windows.noise.in_plant(windows.shape), of_integration)
    best_plant = _Misfit(_left_by_fit(windows.regressors, windows.rise), in_plant)
    given_plant = []
    if plant is not None:
        given_plant.append(_Misfit(_left_by_fit(windows.duration, windows.left_by(plant)), in_plant))

    laws = []
    for j, law in enumerate(reading.laws):
        Z, y = windowed_law(windows, law, j)
        gain = least_squares(Z, y)[: log.n, 0]
        in_law = np.maximum(windows.noise.in_law(gain, j, windows.shape), LEAST_MISFIT * y.std())
        laws.append(_Misfit(_left_by_fit(Z, y), in_law))
        # Where a controller saw these very samples, its law can leave less than any noise.
        u, residual = sample_residual(log, law, j)
        laws.append(_Misfit(residual.std(), LEAST_MISFIT * u.std()))
    return _Misfits(best_plant, given_plant, laws)


def _left_by_fit(Z: Array, Y: Array) -> Array:
    """The root mean square that Z leaves of each column of Y: one row with the constant that ends Z, one without."""
    with_constant = Z
    without_constant = Z[:, :-1]
    left = []
    for columns in (with_constant, without_constant):
        residual = unexplained_by(columns, Y)
        left.append(np.mean(residual**2, axis=0) ** 0.5)
    return np.array(left)
