"""What happens between a log's samples: the inputs are smooth, or held, or the plant itself moves in steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.clock import cubic_through
from .._base.errors import InputError
from .._base.linalg import EPS, Array, first_true, norm, sym
from .._game.plant import Plant
from .quadrature import node_values
from .recording import Recording

CLOCK_ERROR = 0.05  # share of a step, by which an even clock may be off
# Each gives exact samples of some plant under held inputs. The plants differ, and no test on the log tells them apart.
READINGS_OF_KINKS = (
    "Three things leave such kinks, and the log cannot show which it was. For held inputs, as from a digital "
    "controller, make the recording with hold=True. For stepwise probing over continuous feedback, record again with "
    "smooth probing, such as a sum of sinusoids. For Euler steps, simulate again with expm, or with solve_ivp at "
    "rtol=1e-10. In those two cases hold=True gives the costs of another plant."
)


@dataclass(frozen=True)
class Sampling:
    """Smooth signals, sampled about every ``step``. Between the samples they follow a cubic spline."""

    step: float
    hold = False
    terms = 4  # numbers that describe a signal within a step; a run needs as many samples

    @property
    def dt(self) -> float | None:
        """That of a plant which is sampled so."""
        return None

    def drive(self, t: Array, signal: Array) -> Array:
        """The signal within each step, as its value and its derivatives per step. The shape is (k, terms, columns)."""
        in_steps = (t - t[0]) / self.step
        spline = cubic_through(in_steps, signal)
        return np.stack([spline(in_steps, order) for order in range(self.terms)], axis=1)

    def flow(self, A: Array, B: Array, length: float) -> tuple[Array, Array]:
        """The transition over one step of this length, and the matrix that takes a row of `drive` to its effect."""
        # The derivatives of the input are the states of a chain of integrators.
        n, m = B.shape
        generator = la.block_diag(A, np.eye(self.terms * m, k=m) / self.step)
        generator[:n, n : n + m] = B
        flow = la.expm(length * generator)
        return flow[:n, :n], flow[:n, n:]

    def noise(self, A: Array, intensity: Array, length: float) -> Array:
        """∫ exp(As) Σ exp(Aᵀs) ds over one step, by Van Loan's method on a short step that is then doubled."""
        n = len(A)
        doublings = max(0, math.ceil(math.log2(norm(A) * length + EPS)))
        size = norm(intensity) * length or 1.0
        flow = la.expm(length / 2**doublings * np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]]))
        transition = flow[n:, n:].T
        spread = size * transition @ flow[:n, n:]
        for _ in range(doublings):
            spread = spread + transition @ spread @ transition.T
            transition = transition @ transition
        return sym(spread)

    def integrals(self, recording: Recording, segment: slice) -> Array:
        """[∫x, ∫u] over each step. On jittered samples a spline of higher degree would amplify the noise."""
        chunks = node_values(recording, segment, degree=3)
        return np.vstack([np.einsum("sg,sgk->sk", weights, values) for _, values, weights in chunks])

    def rates(self, A: Array, B: Array) -> Array:
        """The Θ with Δx = [∫x, ∫u] Θ. Where the inputs are held, x Δt from the start of the step stands for ∫x."""
        return np.hstack([A, B]).T


class Held(Sampling):
    """Inputs that are constant until the next sample, on a plant in continuous time."""

    hold = True
    terms = 1

    def drive(self, t: Array, signal: Array) -> Array:
        return signal[:, None]

    def rates(self, A: Array, B: Array) -> Array:
        transition, push = self.flow(A, B, self.step)
        return np.hstack([transition - np.eye(len(A)), push]).T / self.step


class Discrete(Held):
    """A plant that moves in steps. Its integrals are the samples times the step."""

    @property
    def dt(self) -> float:
        return self.step

    def flow(self, A: Array, B: Array, length: float) -> tuple[Array, Array]:
        return A, B

    def noise(self, A: Array, intensity: Array, length: float) -> Array:
        return intensity

    def integrals(self, recording: Recording, segment: slice) -> Array:
        return np.hstack([recording.x, *recording.u])[segment][:-1] * self.step


def sampling_of(recordings: Sequence[Recording]) -> Sampling:
    # Differences of stamps are not exact, so the median step is taken to twelve digits.
    step = float(f"{np.median(np.concatenate([np.diff(recording.t) for recording in recordings])):.12g}")
    if recordings[0].discrete:
        return Discrete(step)
    return Held(step) if recordings[0].hold else Sampling(step)


def in_time_of(recordings: Sequence[Recording], plant: Plant | None, discrete: bool | None = None) -> list[Recording]:
    """The recordings, all marked as discrete or as not: as the plant is, or as ``discrete`` says, or as they were."""
    is_marked = any(recording.discrete for recording in recordings)
    if plant is None:
        is_discrete = is_marked if discrete is None else check.flag(discrete, "discrete")
    else:
        is_discrete = plant.dt is not None
        if discrete not in (None, is_discrete):
            raise InputError(
                f"discrete={discrete} contradicts the plant, whose dt is {plant.dt}. Give a continuous one."
            )
        if is_marked and discrete is None and not is_discrete:
            raise InputError("The recording is of a discrete plant, but the plant given is continuous. Give it its dt.")
    if not is_discrete:
        return [recording._with(discrete=False) for recording in recordings]
    dt = (plant and plant.dt) or sampling_of(recordings).step
    for recording in recordings:
        for segment in recording.segments:
            check_steps(recording.t[segment], dt)
    return [recording._with(discrete=True, hold=True) for recording in recordings]


def check_steps(t: Array, dt: float) -> None:
    """The times of a discrete plant's samples must be one step apart."""
    steps = np.diff(t)
    if (k := first_true(np.abs(steps / dt - 1) > CLOCK_ERROR)) is not None:
        raise InputError(f"The plant is discrete with dt = {dt:g}, but some samples are {steps[k]:.6g} apart.")
