"""Refine a closed loop x⁺ = A_cl x + B w, y = H x + offsets, so that its simulated outputs match the logged ones."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._base.errors import ExcitationError
from .._base.linalg import Array, least_squares, norm, split_into
from .._signals.sampling import Sampling
from .even_log import EvenLog
from .kalman import free_response, recursion, without_transients
from .scoring import Innovations, maximize

_LEAST_NOISE = 1e-3  # share of a signal; one without noise would get all the weight
_REWEIGHTINGS = 2  # the first errors are those of a rough model, and not yet the noise
_MOST_STEPS = 15  # after each of those
_SETTLED = 0.1  # gain in log-likelihood that a step still promises
_MEANS_PER_PACE = 10  # enough to follow modes well above the pace of the outputs


class Realization(NamedTuple):
    """With held probing A and B are those of one step, and otherwise those of continuous time."""

    A: Array
    B: Array
    H: Array
    offsets: Array


class _Blocks(NamedTuple):
    """A log in blocks of ``size`` samples."""

    size: int
    means: Array  # of the outputs, in each block
    drive: Array  # of all its samples
    lengths: list[int]  # the number of blocks in each run
    samples: int  # in the whole log
    is_held: bool


def fit_output_error(
    log: EvenLog, y: Array, transition: Array, H: Array, pace: int, fit_offsets: bool, progress: bool
) -> tuple[Realization, Array]:
    """Fit the loop to the outputs y by Gauss–Newton steps, from a first transition and H. Returns it and its errors.

    Time is in steps until the end. Finely sampled outputs are fitted by their means over a few samples, which is that
    many times faster.
    """
    stride = max(min(min(log.lengths), pace // _MEANS_PER_PACE), 1)
    blocks = _in_blocks(log, y, stride)
    noise = np.ones(y.shape[1])

    transition, H = _in_modal_form(transition, H)
    n = len(transition)
    A = transition if log.sampling.hold else unsampled(transition, np.zeros((n, 0)), 1.0)[0]
    start = Realization(A, np.zeros((n, log.w.shape[1])), H, offsets=y.mean(axis=0) * fit_offsets)
    start = start._replace(B=_best_input_matrix(start, blocks))

    def model(parameters: Array) -> Innovations:
        errors = _simulation_errors(_unpacked(parameters, start, fit_offsets), blocks, noise)
        return Innovations(errors, np.eye(len(noise)))

    point = _packed(start, fit_offsets)
    sizes = _packed(_typical_sizes(start, transition), fit_offsets)
    unbounded = np.full(len(point), -np.inf)
    errors = model(point).errors
    for _ in range(_REWEIGHTINGS):
        noise = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _LEAST_NOISE)
        best = maximize(model, point, unbounded, sizes, progress, _MOST_STEPS, _SETTLED)
        point = best.parameters
        errors = best.innovations.errors * noise

    found = _unpacked(point, start, fit_offsets)
    errors_of_samples = _simulation_errors(found, _in_blocks(log, y, 1), noise) * noise
    step = 1.0 if log.sampling.hold else log.sampling.step
    return Realization(found.A / step, found.B / step, found.H, found.offsets), errors_of_samples


def _in_modal_form(transition: Array, H: Array) -> tuple[Array, Array]:
    """The same loop in its real modal form. Unstable poles are mirrored, since the loop that ran is stable."""
    poles, modes = np.linalg.eig(transition)
    transition, modes = la.cdf2rdf(poles / np.maximum(np.abs(poles) ** 2, 1), modes)
    return transition, H @ modes


def _band(n: int) -> Array:
    """The entries of a modal A that are fitted: its three middle diagonals. A change of basis would do the rest."""
    return np.abs(np.arange(n) - np.arange(n)[:, None]) <= 1


def _packed(loop: Realization, with_offsets: bool) -> Array:
    """The fitted entries in one vector."""
    offsets = loop.offsets if with_offsets else np.zeros(0)
    return np.concatenate([loop.A[_band(len(loop.A))], loop.B.ravel(), loop.H.ravel(), offsets])


def _unpacked(parameters: Array, like: Realization, with_offsets: bool) -> Realization:
    """The loop that `_packed` takes to these parameters."""
    band = _band(len(like.A))
    counts = [band.sum(), like.B.size, like.H.size, len(like.offsets) if with_offsets else 0]
    in_band, B, H, offsets = split_into(parameters, counts, axis=0)
    A = np.zeros(band.shape)
    A[band] = in_band
    return Realization(A, B.reshape(like.B.shape), H.reshape(like.H.shape), offsets if with_offsets else like.offsets)


def _typical_sizes(loop: Realization, transition: Array) -> Realization:
    """The size of each entry, to which its nudge for a derivative is relative."""
    n = len(transition)
    return Realization(
        A=np.full_like(loop.A, norm(transition - np.eye(n)) / n),
        B=np.full_like(loop.B, norm(loop.B) / n),
        H=np.ones_like(loop.H),
        offsets=np.ones_like(loop.offsets),
    )


def _best_input_matrix(loop: Realization, blocks: _Blocks) -> Array:
    """The B with the least errors, for a loop that has B = 0. The errors are linear in it."""
    noise = np.ones(len(loop.H))
    at_rest = _simulation_errors(loop, blocks, noise).ravel()
    effects = []
    for unit in np.eye(loop.B.size):
        pushed = loop._replace(B=unit.reshape(loop.B.shape))
        effects.append(at_rest - _simulation_errors(pushed, blocks, noise).ravel())
    return least_squares(np.column_stack(effects), at_rest).reshape(loop.B.shape)


def _simulation_errors(loop: Realization, blocks: _Blocks, noise: Array) -> Array:
    """The logged means less the simulated ones, in units of the noise, with each run's initial state fitted.

    Over a block, x⁺ = Φ x + G w and the mean of x is M x + D w, where w holds the drive of all its samples.
    """
    step, push = (loop.A, loop.B) if blocks.is_held else Sampling(1.0).flow(loop.A, loop.B, 1.0)
    if np.abs(np.linalg.eigvals(step)).max() > 1 + 1 / blocks.samples:
        raise la.LinAlgError("the loop is not stable")

    powers = np.array([np.linalg.matrix_power(step, k) for k in range(blocks.size + 1)])
    partial_means = np.cumsum([0 * step, *powers[:-1]], axis=0) / blocks.size
    Phi = powers[-1]
    M = partial_means[-1]
    G = np.hstack(list(powers[-2::-1] @ push))
    D = np.hstack(list(partial_means[-2::-1] @ push))

    of_state = loop.H @ M / noise[:, None]
    of_drive = loop.H @ D / noise[:, None]
    states = recursion(Phi, blocks.drive @ G.T)
    errors = (blocks.means - loop.offsets) / noise - states @ of_state.T - blocks.drive @ of_drive.T
    transients = free_response(Phi, of_state, max(blocks.lengths))
    return without_transients(errors, transients, blocks.lengths)


def _in_blocks(log: EvenLog, y: Array, size: int) -> _Blocks:
    starts = np.cumsum([0, *log.lengths])
    lengths = [length // size for length in log.lengths]
    rows = np.concatenate([start + np.arange(count * size) for start, count in zip(starts, lengths)]).reshape(-1, size)
    drive = log.w_drive[rows].reshape(len(rows), -1)
    return _Blocks(size, y[rows].mean(axis=1), drive, lengths, samples=len(y), is_held=log.sampling.hold)


def unsampled(A: Array, B: Array, step: float) -> tuple[Array, Array]:
    """The continuous-time plant that moves so from one sample to the next, with its input held."""
    n, m = B.shape
    poles = np.linalg.eigvals(A)
    if np.any((poles.imag == 0) & (poles.real <= 0)):
        raise ExcitationError(
            "No continuous-time plant fits: a mode is too fast for this sampling, or is a delay. Sample faster, give a "
            "lower order, or pass discrete=True."
        )
    generator = la.logm(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])).real / step
    return generator[:n, :n], generator[:n, n:]
