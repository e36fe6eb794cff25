"""Exact simulation of the closed loop with probing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, split_into, square_root
from .._game.condition import stable_condition
from .._game.plant import Plant
from .recording import Recording
from .sampling import Discrete, Held, Sampling, check_steps

_CHUNK = 4096  # samples at a time, which bounds the memory
_MOST_NUMBERS = 10**8  # samples times states and inputs; a run takes several times their 800 MB
_DEFAULT_STEP = 0.01
_NEARLY_ONE = 1 - 1e-6  # a discount under which poles on the unit circle are stable


@dataclass(frozen=True)
class Probing:
    """The signal amplitude · Σ_k sin(ω_k t + φ_k), with each input's own random frequencies.

    Parameters
    ----------
    amplitude : of each sinusoid.
    sinusoids : how many are summed.
    band : lowest and highest ω, in radians per unit time.
    random_phase : draw the phases φ_k, or leave them zero.
    """

    amplitude: float = 0.3
    sinusoids: int = 30
    band: tuple[float, float] = (0.2, 10.0)
    random_phase: bool = True

    def __post_init__(self) -> None:
        check.positive(self.amplitude, "amplitude", or_zero=True)
        check.count(self.sinusoids, "sinusoids", least=0)
        low, high = check.matrix(self.band, "band", 1, 2)[0]
        if low > high:
            raise InputError(f"band must be (lowest, highest); got {self.band}.")

    @classmethod
    def paper(cls) -> "Probing":
        """The paper's 100 Σ sin(ω_k t) with ω_k in [−500, 500]. Sample it with dt = 5e-4 or less."""
        return cls(amplitude=100.0, sinusoids=100, band=(-500.0, 500.0), random_phase=False)


def simulate(
    plant: Plant,
    K: Any,
    duration: float = 20.0,
    dt: float | None = None,
    *,
    t: Any = None,
    x0: Any = None,
    probing: Probing | None = Probing(),
    players: Any = None,
    hold: bool = False,
    noise: float = 0.0,
    disturbance: Any = None,
    seed: Any = 0,
    reference: Any = None,
) -> Recording:
    """Record the plant under u_i = −K_i C_i (x − r) + w_i, where w_i is the probing and r the reference, if any.

    The samples are exact up to rounding: the response to the sinusoids is in closed form, and the rest is propagated
    by matrix exponentials. A discrete-time plant is stepped, and may have poles on the unit circle.

    Parameters
    ----------
    plant : Plant
    K : list of stabilizing gains.
    duration, dt : length of the run and time step. None is the step of a discrete plant, and otherwise 0.01.
    t : (k,) sample times, even or not, in place of duration and dt.
    x0 : (n,) initial state. None draws it from a standard normal distribution.
    probing : Probing, or None for none.
    players : indices of the players who probe. None means all.
    hold : compute the inputs at the samples and hold them in between.
    noise : white noise added to the recorded states, as a share of each state's standard deviation.
    disturbance : (n, n) intensity of white noise that drives the state, or its covariance per step in discrete time.
    seed : anything that `numpy.random.default_rng` takes.
    reference : (k, n) values of r at the samples, or a function from a time to the n values. Between the samples r
        follows a cubic spline, unless the inputs are held.

    Raises
    ------
    InputError
        For bad arguments, gains that do not stabilize, or a time step too long for the probing or for held inputs.
        Also if the samples times the states and inputs are more than 1e8 numbers.

    Examples
    --------
    >>> simulate(Plant(0, [1]), [2], duration=1, dt=0.5, x0=1, probing=None).x.round(4).ravel().tolist()
    [1.0, 0.3679, 0.1353]
    """
    check.instance(plant, Plant, "plant")
    is_discrete = plant.dt is not None
    condition = stable_condition(plant, K, _NEARLY_ONE if is_discrete else 1.0)[1]
    if t is None:
        dt = check.positive((plant.dt or _DEFAULT_STEP) if dt is None else dt, "dt")
        times = dt * np.arange(step_count(plant, check.positive(duration, "duration"), dt) + 1)
    else:
        times = check.times(t)
    if plant.dt is not None:
        check_steps(times, plant.dt)
    rng = np.random.default_rng(seed)
    n = plant.n_states
    B = np.hstack(plant.B)
    F = np.vstack(condition.F)
    start = rng.normal(size=n) if x0 is None else check.matrix(x0, "x0", n, 1)[:, 0]
    omega, phasors = _draw_sinusoids(probing, plant, players, rng)
    intensity = check.covariance(disturbance, "disturbance", n)
    if callable(reference):
        reference = [np.ravel(reference(time)) for time in times]
    r = np.zeros((len(times), n)) if reference is None else check.matrix(reference, "reference", len(times), n)
    step = float(np.median(np.diff(times)))
    if hold or is_discrete:
        sampling = Discrete(step) if is_discrete else Held(step)
        if not is_discrete:
            _check_held_loop(*sampling.flow(plant.A, B, step), F, step)
        probe = _sum_of_sinusoids(times, omega, phasors)
        x = _propagate(sampling, plant.A, B, F, times, start, probe + r @ F.T, intensity, rng)
    else:
        if np.abs(omega).max(initial=0) * step > np.pi:
            raise InputError(
                f"The time step is too long to sample the probing; use dt < {1 / np.abs(omega).max():.1g}."
            )
        # The steady response to the sinusoids, plus the response to the reference from what is left of the start.
        responses = [np.linalg.solve(1j * w * np.eye(n) - condition.A_cl, B @ p) for w, p in zip(omega, phasors)]
        steady = _sum_of_sinusoids(times, omega, np.hstack([np.reshape(responses, (-1, n)), phasors]))
        x, probe = steady[:, :n], steady[:, n:]
        used = slice(0 if reference is None else len(F))
        loop = (condition.A_cl, B[:, used], np.zeros_like(F[used]))
        push = r @ F[used].T
        x += _propagate(Sampling(step), *loop, times, start - x[0], push, intensity, rng)
    u, w = (split_into(signal, plant.input_sizes, axis=1) for signal in (probe - (x - r) @ F.T, probe))
    if check.positive(noise, "noise", or_zero=True):
        x = x + noise * x.std(axis=0) * rng.normal(size=x.shape)
    followed = None if reference is None else r
    return Recording(times, x, u, hold, probe=w, max_gap=np.inf, discrete=is_discrete, reference=followed)


def _check_held_loop(A: Array, B: Array, F: Array, step: float) -> None:
    if np.abs(np.linalg.eigvals(A - B @ F)).max() > 1:
        raise InputError(f"Held for {step:.3g}, these gains are unstable; shorten dt.")


def step_count(plant: Plant, duration: float, dt: float) -> int:
    """The steps in a run of this duration, which must be at least one and not too many to hold."""
    most = _MOST_NUMBERS // (plant.n_states + sum(plant.input_sizes))
    if duration / dt > most:
        raise InputError(
            f"A run of {duration:g} at dt = {dt:g} has {duration / dt:.3g} samples, and the limit for this plant is "
            f"{most:.3g}. Shorten the run, or lengthen dt."
        )
    if round(duration / dt) < 1:
        raise InputError(f"duration = {duration} is shorter than one step dt = {dt}.")
    return round(duration / dt)


def _draw_sinusoids(
    probing: Probing | None, plant: Plant, players: Any, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Frequencies, and for each its complex amplitude on every input."""
    probing = Probing(sinusoids=0) if probing is None else probing
    check.instance(probing, Probing, "probing")
    probers = range(plant.n_players) if players is None else check.indices(players, "players", plant.n_players)
    owners = np.repeat(np.arange(plant.n_players), plant.input_sizes)
    channels = np.repeat(np.eye(len(owners))[np.isin(owners, probers)], probing.sinusoids, axis=0)
    omega = rng.uniform(*probing.band, len(channels))
    phases = rng.uniform(0, 2 * np.pi, len(channels)) * (1.0 if probing.random_phase else 0.0)
    return omega, probing.amplitude * np.exp(1j * phases)[:, None] * channels


def _sum_of_sinusoids(t: Array, omega: Array, phasors: Array) -> Array:
    angles = (np.outer(t[k : k + _CHUNK], omega) for k in range(0, len(t), _CHUNK))
    return np.vstack([np.sin(angle) @ phasors.real + np.cos(angle) @ phasors.imag for angle in angles])


def _propagate(
    sampling: Sampling,
    A: Array,
    B: Array,
    F: Array,
    t: Array,
    start: Array,
    push: Array,
    intensity: Array | None,
    rng: np.random.Generator,
) -> Array:
    """Samples of ẋ = Ax + Bu + noise, with u = −F x + push and that feedback held. Or the same in steps."""
    steps = np.diff(t)
    if np.ptp(steps) <= 4 * np.spacing(np.abs(t).max()):
        steps = np.full_like(steps, steps.mean())
    drive = sampling.drive(t, push).reshape(len(t), -1) if push.size else push
    x = np.vstack([start, np.empty((len(steps), len(A)))])
    for first in range(0, len(steps), _CHUNK):
        # One transition for each distinct length of step.
        lengths, which = np.unique(steps[first : first + _CHUNK], return_inverse=True)
        flows, effects = map(np.array, zip(*(sampling.flow(A, B, length) for length in lengths)))
        transition = flows - effects[:, :, : len(F)] @ F
        forcing = np.einsum("kab,kb->ka", effects[which], drive[first : first + len(which)])
        if intensity is not None:
            roots = np.array([square_root(sampling.noise(A, intensity, length)) for length in lengths])
            forcing += np.einsum("kab,kb->ka", roots[which], rng.normal(size=forcing.shape))
        for k, (j, force) in enumerate(zip(which, forcing), first):
            x[k + 1] = transition[j] @ x[k] + force
    return x
