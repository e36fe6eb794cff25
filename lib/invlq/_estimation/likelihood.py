"""The likelihood of a log under a known plant, as a function of the gains and the noise levels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import checks as check
from .._base.linalg import Array, column_norms, norm, split_into
from .._game.plant import Plant
from .even_log import EvenLog
from .kalman import free_response, recursion, steady_filter, without_transients
from .scoring import Innovations

_LEAST_NOISE = 1e-14  # of any variance; with none at all, a constant state would have no stable filter
_FIRST_NOISE, _FIRST_DISTURBANCE = 0.5, 0.1  # shares of their rough estimates in `first_guess`
_SMALLEST_NUDGED = 1e-3  # variance, relative to its first guess


class Parameters(NamedTuple):
    """The unknown gains' entries, the offsets if they are fitted, the variances of v, and the patterns' shares."""

    gains: Array
    offsets: Array
    noise: Array
    shares: Array


class ClosedLoop:
    """The model, from one sample to the next:

        x⁺ = A_cl x + (effect of w + F r) + d,        [z, u − w − F r] = [H; −F] x + offsets + v.

    The sensor noise v is white, and independent between signals. The disturbance d is a mixture of ``patterns``: one
    for each state, and one for each input, as a player's hand shakes. Where a held input is logged, its v is that
    shaking, and the first equation is x⁺ = A x + B u + d. The states are in units that give them similar sizes.
    """

    def __init__(
        self,
        log: EvenLog,
        plant: Plant,
        H: Array,
        known: Sequence[Array | None],
        fit_offsets: bool,
        patterns: Sequence[Array],
    ) -> None:
        self.log = log
        self._plant = plant
        self._H = H
        self._known = known
        self._patterns = np.array(patterns)
        self._B = np.hstack(plant.B)
        self.signals = log.signals
        self._shapes = [(B_i.shape[1], len(C_i)) for B_i, C_i in zip(plant.B, plant.C)]
        self.gain_count = sum(math.prod(shape) for shape, K_i in zip(self._shapes, known) if K_i is None)
        self._offset_count = self.signals.shape[1] if fit_offsets else 0
        # With held inputs the plant alone is sampled, and neither it nor its noise depends on the gains.
        sampling = log.sampling
        self._held = None
        if sampling.hold:
            noises = np.array([sampling.noise(plant.A, pattern, sampling.step) for pattern in patterns])
            self._held = *sampling.flow(plant.A, self._B, sampling.step), noises

    def on(self, log: EvenLog) -> "ClosedLoop":
        return ClosedLoop(log, self._plant, self._H, self._known, self._offset_count > 0, list(self._patterns))

    def parts(self, parameters: Array) -> Parameters:
        counts = [self.gain_count, self._offset_count, self.signals.shape[1], len(self._patterns)]
        return Parameters(*split_into(parameters, counts, axis=0))

    def gains(self, entries: Array) -> list[Array]:
        """Every player's gain, with these entries for those that are not known."""
        gains = []
        for shape, K_i in zip(self._shapes, self._known):
            if K_i is None:
                K_i = entries[: math.prod(shape)].reshape(shape)
                entries = entries[math.prod(shape) :]
            gains.append(K_i)
        return gains

    def disturbance(self, parameters: Array) -> Array:
        return np.tensordot(self.parts(parameters).shares, self._patterns, 1)

    def first_guess(self, K: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Parameters to start from at the gains K, their lower bounds, and the sizes by which to nudge them."""
        plant, sampling = self._plant, self.log.sampling
        unknown = [i for i, given in enumerate(self._known) if given is None]
        # A signal that never moves is measured against its own size.
        spread = np.where(np.ptp(self.signals, axis=0) > 0, self.signals.var(axis=0), self.signals[0] ** 2)
        spread = np.where(spread > 0, spread, 1.0)
        # White noise of variance σ² has second differences of variance 6σ².
        noise = np.maximum(_FIRST_NOISE * np.diff(self.signals, 2, axis=0).var(axis=0) / 6, _LEAST_NOISE * spread)
        # Disturbances start strong, as a share of what would move the state so far. The filter then follows the log.
        rate = 1.0 if sampling.dt else norm(plant.closed_loop(K)) or 1 / sampling.step
        state = norm(self.log.z.std(axis=0) / column_norms(self._H.T)) or 1.0
        shares = _FIRST_DISTURBANCE * state**2 * rate / np.trace(self._patterns, axis1=1, axis2=2)
        # A gain matters from the size at which it moves a pole by that rate.
        gain_sizes = [np.outer(rate / column_norms(plant.B[i]), 1 / column_norms(plant.C[i].T)) for i in unknown]

        offsets = slice(self._offset_count)
        start = Parameters(np.concatenate([K[i] for i in unknown], None), self.signals.mean(0)[offsets], noise, shares)
        unbounded = np.full(self.gain_count, -np.inf), np.full(self._offset_count, -np.inf)
        lower = Parameters(*unbounded, noise=_LEAST_NOISE * spread, shares=_LEAST_NOISE * shares)
        sizes = Parameters(
            gains=np.concatenate(gain_sizes, None),
            offsets=np.sqrt(spread)[offsets],
            noise=np.zeros_like(noise),
            shares=_SMALLEST_NUDGED * shares * np.min(noise / spread),
        )
        return np.concatenate(start), np.concatenate(lower), np.concatenate(sizes)

    def _drives(self, F: Array, offsets: Array) -> list[Array]:
        """What enters through B: a held input as it was logged, and otherwise w and F r."""
        log = self.log
        if self._held is not None and log.u.size:
            return [log.u - offsets[len(self._H) :] if offsets.size else log.u]
        drives = [log.w_drive] if log.w.size else []
        if log.r.size:
            drives.append(log.r_drive @ F.T)
        return drives

    def __call__(self, parameters: Array) -> Innovations:
        """The Kalman filter's prediction errors, with each run's unknown initial state fitted."""
        entries, offsets, noise, shares = self.parts(parameters)
        log = self.log
        F = np.vstack(check.feedback(self.gains(entries), self._plant.C))
        H = np.vstack([self._H, -F]) if log.u.size else self._H
        signals = self.signals - offsets if offsets.size else self.signals
        step = log.sampling.step
        drives = self._drives(F, offsets)
        if log.r.size and log.u.size:
            signals = signals - log.r @ np.vstack([0 * self._H, F]).T

        # The model over one step.
        if self._held is None:
            A_cl = self._plant.A - self._B @ F
            transition, push = log.sampling.flow(A_cl, self._B if drives else self._B[:, :0], step)
            process = log.sampling.noise(A_cl, self.disturbance(parameters), step)
        else:
            transition, push, noises = self._held
            process = np.tensordot(shares, noises, 1)
            if not log.u.size:
                transition = transition - push @ F

        # Its filter, run over the log.
        predictor = steady_filter(transition, H, process, np.diag(noise))
        pushes = signals @ predictor.gain.T
        for drive in drives:
            pushes += drive.reshape(len(pushes), -1) @ push.T
        errors = signals - recursion(predictor.transition, pushes) @ H.T
        # Transients are fitted in units of the innovation, which is what makes that fit the most likely one.
        root = np.linalg.cholesky(predictor.innovation)
        whitening = np.linalg.inv(root)
        response = free_response(predictor.transition, whitening @ H, max(log.lengths))
        return Innovations(
            without_transients(errors @ whitening.T, response, log.lengths) @ root.T, predictor.innovation
        )


def disturbance_patterns(plant: Plant, covariance: Array | None) -> list[Array]:
    """The disturbances that are allowed for: on each state, through each input, and in the shape of the covariance."""
    # An input that pushes a single state adds nothing new, and would only slow the search.
    inputs = [column for column in np.hstack(plant.B).T if np.count_nonzero(column) > 1]
    patterns = [np.outer(g, g) for g in [*np.eye(plant.n_states), *inputs]]
    return patterns if covariance is None else [*patterns, covariance]
