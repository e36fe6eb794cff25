"""The likelihood of a log under a known plant, as a function of the gains and the noise levels."""

import math
from collections.abc import Sequence

import numpy as np

from .._base import checks as check
from .._base.linalg import Array, column_norms, norm, row_rank, split_inputs
from .._game.plant import Plant
from .._signals.sampling import sampled_noise
from .even_log import EvenLog
from .kalman import free_response, recursion, steady_filter, without_transients
from .scoring import Innovations

_LEAST_NOISE = 1e-14  # variance, relative to the signal's
_FIRST_NOISE, _FIRST_DISTURBANCE = 0.5, 0.1
_SMALLEST_NUDGED = 1e-3  # variance, relative to its first guess


class ClosedLoop:
    """The model, from one sample to the next:

        x⁺ = A_cl x + (effect of the probing w) + d,        [z, u − w] = [H; −F] x + offsets + v.

    The sensor noise v is white, and independent between signals. The disturbance d is a mixture of ``patterns``: one
    for each state, and one for each input, as a player's hand shakes. Where a held input is logged, its v is that
    shaking. The parameters are the unknown gains, the offsets if they are fitted, the variances of v, and the mixture's
    shares. The plant is in units in which its states are of similar sizes.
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
        self.log, self._plant, self._H, self._known, self._patterns = log, plant, H, known, np.array(patterns)
        self._B = np.hstack(plant.B)
        self.signals = log.signals
        self._shapes = [(B_i.shape[1], len(C_i)) for B_i, C_i in zip(plant.B, plant.C)]
        self.gain_count = sum(math.prod(shape) for shape, K_i in zip(self._shapes, known) if K_i is None)
        measured = self.signals.shape[1]
        self._counts = [self.gain_count, measured * fit_offsets, measured, len(patterns)]
        # With held inputs the plant alone is sampled, and neither it nor its noise depends on the gains.
        self._held = log.sampled(plant.A, self._B) if log.hold else None
        self._held_patterns = self._patterns
        if log.hold and not log.discrete:
            self._held_patterns = np.array([sampled_noise(plant.A, pattern, log.step) for pattern in patterns])

    def on(self, log: EvenLog) -> "ClosedLoop":
        return ClosedLoop(log, self._plant, self._H, self._known, bool(self._counts[1]), list(self._patterns))

    def parts(self, parameters: Array) -> list[Array]:
        """Gains, offsets, variances and shares."""
        return split_inputs(parameters, self._counts, axis=0)

    def gains(self, entries: Array) -> list[Array]:
        sizes = [math.prod(shape) * (K_i is None) for shape, K_i in zip(self._shapes, self._known)]
        pieces = zip(split_inputs(entries, sizes, axis=0), self._shapes, self._known)
        return [piece.reshape(shape) if K_i is None else K_i for piece, shape, K_i in pieces]

    def disturbance(self, parameters: Array) -> Array:
        return np.tensordot(self.parts(parameters)[3], self._patterns, 1)

    def first_guess(self, K: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Parameters, their lower bounds and their sizes. Strong disturbances make the filter follow the log."""
        spread, state = self.signals.var(axis=0), norm(self.log.z.std(axis=0) / column_norms(self._H.T)) or 1.0
        spread = np.where(spread > 0, spread, 1.0)
        noise = np.maximum(_FIRST_NOISE * np.diff(self.signals, 2, axis=0).var(axis=0) / 6, _LEAST_NOISE * spread)
        rate = (
            1.0
            if self.log.discrete
            else norm(self._plant.A - self._B @ np.vstack(check.feedback(K, self._plant.C))) or 1 / self.log.step
        )
        shares = _FIRST_DISTURBANCE * state**2 * rate / np.trace(self._patterns, axis1=1, axis2=2)
        gains = [K_i.ravel() for K_i, given in zip(K, self._known) if given is None]
        sizes = [
            np.outer(rate / column_norms(B_i), 1 / column_norms(C_i.T)).ravel()
            for B_i, C_i, given in zip(self._plant.B, self._plant.C, self._known)
            if given is None
        ]
        offsets = slice(0, self._counts[1])
        return (
            np.concatenate([*gains, self.signals.mean(axis=0)[offsets], noise, shares]),
            np.concatenate([np.full(sum(self._counts[:2]), -np.inf), _LEAST_NOISE * spread, 0 * shares]),
            np.concatenate(
                [*sizes, np.sqrt(spread)[offsets], 0 * noise, _SMALLEST_NUDGED * shares * np.min(noise / spread)]
            ),
        )

    def __call__(self, parameters: Array) -> Innovations:
        """The Kalman filter's prediction errors, with each run's unknown initial state fitted."""
        entries, offsets, noise, shares = self.parts(parameters)
        log, F = self.log, np.vstack(check.feedback(self.gains(entries), self._plant.C))
        H = np.vstack([self._H, -F]) if log.u.size else self._H
        cross = np.zeros_like(H.T)
        if self._held is None:
            A_cl = self._plant.A - self._B @ F
            transition, push = log.sampled(A_cl, self._B if log.w.size else self._B[:, :0])
            process = sampled_noise(A_cl, self.disturbance(parameters), log.step)
        else:
            (A, push), process = self._held, np.tensordot(shares, self._held_patterns, 1)
            transition = A - push @ F
            if log.u.size:  # what the feedback does not explain of a held input still drives the plant
                cross[:, len(self._H) :] = push * noise[len(self._H) :]
                process = process + cross[:, len(self._H) :] @ push.T
        predictor = steady_filter(transition, H, process, np.diag(noise), cross)
        signals = self.signals - offsets if offsets.size else self.signals
        pushes = signals @ predictor.gain.T
        if log.w.size:
            pushes += log.drive @ push.T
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
    B = np.hstack(plant.B)
    patterns: list[Array] = []
    for pattern in [
        *(np.outer(g, g) for g in [*np.eye(plant.n_states), *B.T]),
        *([] if covariance is None else [covariance]),
    ]:
        stacked = np.reshape([*patterns, pattern], (len(patterns) + 1, -1))
        if row_rank(stacked) == len(stacked):
            patterns.append(pattern)
    return patterns
