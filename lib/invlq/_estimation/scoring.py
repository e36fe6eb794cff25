"""Maximize a Gaussian likelihood by Fisher's scoring, with Levenberg and Marquardt's damping and lower bounds."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.convex import bounded_least_squares
from .._base.linalg import Array, diagonal_scale, norm
from .._base.tasks import with_progress

_NUDGE = 1e-6  # relative, for derivatives
_SETTLED = 1e-3  # gain in log-likelihood that a full step still promises
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-12, 1e8  # from Newton's step to one lost in rounding
_MOST_STEPS = 80  # a likelihood that still rises after these has no clear maximum


class Innovations(NamedTuple):
    """(k, p) prediction errors, and the covariance that the model gives each."""

    errors: Array
    covariance: Array

    @property
    def whitening(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    @property
    def misfit(self) -> float:
        """Minus the log-likelihood, up to a constant: ½ Σ eᵀS⁻¹e + ½ k log det S."""
        whitening = self.whitening
        return norm(self.errors @ whitening.T) ** 2 / 2 - len(self.errors) * float(np.log(whitening.diagonal()).sum())


class Maximum(NamedTuple):
    parameters: Array
    innovations: Innovations
    information: Array
    settled: bool


def maximize(
    model: Callable[[Array], Innovations],
    start: Array,
    lower: Array,
    sizes: Array,
    progress: bool,
    most: int = _MOST_STEPS,
    settled: float = _SETTLED,
) -> Maximum:
    """Derivatives nudge a parameter relative to itself plus its size.

    ``model`` may raise LinAlgError. No step goes where it does, or so near that a derivative would.
    """
    point = start
    now = model(start)
    damping = _FIRST_DAMPING
    gradient, information = _score(model, point, now, sizes)
    for _ in with_progress(range(most), "fitting", progress, most):
        if -gradient @ _step(gradient, information, lower - point, _LEAST_DAMPING) / 2 < settled:
            return Maximum(point, now, information, True)
        while damping < _MOST_DAMPING:
            trial = np.maximum(point + _step(gradient, information, lower - point, damping), lower)
            with suppress(la.LinAlgError), np.errstate(all="ignore"):
                if (then := model(trial)).misfit < now.misfit:
                    gradient, information = _score(model, trial, then, sizes)
                    break
            damping *= 10
        else:  # no step helps, so this is the maximum as far as rounding shows
            return Maximum(point, now, information, True)
        point = trial
        now = then
        damping = max(damping / 10, _LEAST_DAMPING)
    return Maximum(point, now, information, False)


def _score(model: Callable[[Array], Innovations], point: Array, now: Innovations, sizes: Array) -> tuple[Array, Array]:
    """The gradient of the misfit, and Fisher's information Σ ėᵀS⁻¹ė + ½ k tr(S⁻¹Ṡ S⁻¹Ṡ), by finite differences."""
    whitening = now.whitening
    samples = len(now.errors)
    white = now.errors @ whitening.T
    of_errors = np.empty((len(point), white.size))
    of_covariance = np.empty((len(point), whitening.size))
    for j, (nudge, unit) in enumerate(zip(_NUDGE * (np.abs(point) + sizes), np.eye(len(point)))):
        moved = model(point + nudge * unit)
        of_errors[j] = ((moved.errors - now.errors) @ whitening.T).ravel() / nudge
        of_covariance[j] = (whitening @ (moved.covariance - now.covariance) @ whitening.T).ravel() / nudge
    excess = samples * np.eye(len(whitening)) - white.T @ white
    gradient = of_errors @ white.ravel() + of_covariance @ excess.ravel() / 2
    return gradient, of_errors @ of_errors.T + samples / 2 * of_covariance @ of_covariance.T


def _step(gradient: Array, information: Array, lower: Array, damping: float) -> Array:
    """Minimize gᵀs + ½ sᵀ(I + damping · diag I) s with s ≥ lower."""
    scale = diagonal_scale(information)
    root = np.linalg.cholesky(information / np.outer(scale, scale) + damping * np.eye(len(scale)))
    return bounded_least_squares(root.T, -np.linalg.solve(root, gradient / scale), lower * scale) / scale
