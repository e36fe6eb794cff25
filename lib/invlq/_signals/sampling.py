"""A continuous-time plant from one sample to the next."""

import math

import numpy as np
import scipy.linalg as la

from .._base.errors import InputError
from .._base.linalg import EPS, Array, first_true, norm, sym

_CLOCK_ERROR = 0.05  # share of a step


def check_steps(t: Array, dt: float) -> None:
    """The times of a discrete plant's samples must be one step apart."""
    steps = np.diff(t)
    if (k := first_true(np.abs(steps / dt - 1) > _CLOCK_ERROR)) is not None:
        raise InputError(f"The plant is discrete with dt = {dt:g}, but some samples are {steps[k]:.6g} apart.")


def sampled(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """The A and B of ẋ = Ax + Bu from one sample to the next, with u held."""
    n, m = B.shape
    flow = la.expm(step * np.block([[A, B], [np.zeros((m, n + m))]]))
    return flow[:n, :n], flow[:n, n:]


def sampled_noise(A: Array, intensity: Array, step: float) -> Array:
    """∫ exp(As) Σ exp(Aᵀs) ds over one step, by Van Loan's method on a short step that is then doubled."""
    n, doublings = len(A), max(0, math.ceil(math.log2(norm(A) * step + EPS)))
    size = norm(intensity) * step or 1.0
    flow = la.expm(step / 2**doublings * np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]]))
    transition = flow[n:, n:].T
    spread = size * transition @ flow[:n, n:]
    for _ in range(doublings):
        spread, transition = spread + transition @ spread @ transition.T, transition @ transition
    return sym(spread)
