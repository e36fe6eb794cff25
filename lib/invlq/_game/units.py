"""Balanced units for a plant under feedback. They serve accuracy, and say how large a typical state is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base.linalg import Array, column_norms, norm, rescaled
from .plant import Plant

_LEAST_RATE = 1e-2  # of the fastest state's; without a rate, an integrator would be scaled by its faintest link
_LEAST_GAIN = 1e-4  # of the size at which a gain starts to matter; a smaller one may be a rounding error


@dataclass(frozen=True)
class Units:
    """x = state · x̃ and u_i = inputs[i] · ũ_i, entry by entry. Methods take the user's units to these."""

    state: Array
    inputs: list[Array]

    @classmethod
    def balancing(cls, plant: Plant, A: Array, F: Sequence[Array]) -> "Units":
        """Balance |A| + |B||F|, whose entries are all rates. So the unit of time does not matter either."""
        B = plant.B
        drift = A if plant.dt is None else A - np.eye(len(A))
        links = np.abs(drift) + np.abs(np.hstack(B)) @ np.abs(np.vstack(F))
        state = _balanced_scale(links)
        rate = rescaled(links, state).max() or 1.0
        inputs = []
        for B_i, F_i in zip(B, F):
            # An input's unit makes its column of B, over the rate, as long as its row of F.
            reach = column_norms(B_i / state[:, None]) / rate
            inputs.append(np.sqrt(gain_sizes(F_i * state, 1 / reach) / reach))
        return cls(state, inputs)

    @property
    def ones(self) -> "Units":
        """The balanced units of what is already in these."""
        return Units(np.ones_like(self.state), [np.ones_like(e) for e in self.inputs])

    @property
    def inverse(self) -> "Units":
        return Units(1 / self.state, [1 / e for e in self.inputs])

    def plant(self, plant: Plant) -> Plant:
        B = [B_i * e / self.state[:, None] for B_i, e in zip(plant.B, self.inputs)]
        moved = plant._with(rescaled(plant.A, self.state), B)
        moved.C = [C_i * self.state for C_i in plant.C]
        return moved

    def feedback(self, F: Sequence[Array]) -> list[Array]:
        return [F_i * self.state / e[:, None] for F_i, e in zip(F, self.inputs)]

    def state_weight(self, Q: Array) -> Array:
        return Q * np.outer(self.state, self.state)

    def input_weights(self, row: Sequence[Any]) -> list[Any]:
        """One player's row of R. An open weight, None, stays open."""
        return [None if R_ij is None else R_ij * np.outer(e, e) for R_ij, e in zip(row, self.inputs)]

    def covariance(self, covariance: Array | None) -> Array | None:
        return None if covariance is None else covariance / np.outer(self.state, self.state)


def _balanced_scale(links: Array) -> Array:
    """The units that shrink the links which are large, and leave the faint ones alone.

    ``links[a, b]`` is how strongly x_b drives x_a, and its diagonal holds each state's own rate. LAPACK's balancing
    counts the diagonal too, so it does not rescale a state whose links are weaker than its rate.
    """
    rates = np.maximum(links.diagonal(), _LEAST_RATE * (links.diagonal().max() or 1.0))
    with_rates = links + np.diag(rates - links.diagonal())
    _, _, _, scale, _ = la.lapack.dgebal(with_rates, scale=1)
    of_fast_states = np.exp(np.average(np.log(scale), weights=rates**2))
    return scale / of_fast_states  # so those keep their size on average


def gain_sizes(F: Array, noticeable: Array) -> Array:
    """The length of each input's row of F, kept away from zero by the length at which it would matter."""
    return np.hypot(np.linalg.norm(F, axis=1), _LEAST_GAIN * noticeable)


def noticeable_gain(B: Array, margin: float) -> Array:
    """For each input, the size of gain that can move the slowest pole by its distance from instability."""
    return (abs(margin) or 1.0) / column_norms(B)


def relative_error(miss: Array, sizes: Array) -> float:
    """The root mean square, over a player's inputs, of each row's length relative to its own gain."""
    return norm(miss / sizes[:, None]) / len(sizes) ** 0.5
