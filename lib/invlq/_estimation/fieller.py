"""Fieller's interval, for a weight whose error grows with the weights themselves.

The slopes g are affine in the weights θ, and so is their Jacobian J in the error z. Larger weights therefore come with
larger errors, which a linearization at one θ₀ leaves out. Let the errors grow by the factor s(θ) = 1 + cᵀ(θ − θ₀), and
let ε be the error of θ at θ₀. A weight with the estimate θ̂_j may then be θ̂_j + d if

    d² ≤ k² Var(s(θ̂) ε_j + d cᵀε),

where k is the normal quantile. For c = 0 that is the symmetric interval.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array


class Growth(NamedTuple):
    """How one player's errors grow with its weights."""

    at_estimate: float  # s(θ̂)
    errors: Array  # cᵀε for each source of error, so that their squares add up to its variance


def reach(errors: Array, growth: Growth, k: float) -> tuple[Array, Array]:
    """How far each entry of a weight may lie below its estimate, and how far above. Either can be infinite.

    ``errors`` is a stack with ε for each source of error. With the variance σ² of s ε_j, its covariance ρ with cᵀε,
    and the variance τ² of that, the ends are the roots of (1 − k²τ²) d² − 2 k²ρ d − k²σ² = 0.
    """
    own = growth.at_estimate * errors
    variance = k**2 * np.sum(own**2, axis=0)  # k²σ²
    lean = k**2 * np.tensordot(growth.errors, own, 1)  # k²ρ
    leading = 1 - k**2 * np.sum(growth.errors**2)  # 1 − k²τ²
    discriminant = lean**2 + leading * variance
    root = np.sqrt(np.maximum(discriminant, 0.0))

    # An estimate at which the errors have changed sign has passed through infinity, as one beyond deadbeat has.
    has_roots = (discriminant > 0) & (growth.at_estimate > 0)
    without_end = np.where(errors.any(axis=0), np.inf, 0.0)
    below = np.divide(variance, root + lean, out=without_end.copy(), where=has_roots & (root + lean > 0))
    above = np.divide(variance, root - lean, out=without_end.copy(), where=has_roots & (leading > 0))
    return below, above
