"""The feedback's regression, and the terms that each fault adds to it. For each input,

    u[k] − w[k − c] = −F (x[k − a] − r[k − b]) + d + (feedforward) + (drift).

Lags are a, b and c. Feedforward is any mixture of earlier and later values of r. Drift is a step of F at one time, and
a parabola in time. Every set of these faults is fitted, and each fault must pay for itself by shrinking the misfit.
An input may also have limits, and the law then holds only between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d
from scipy.optimize import least_squares as gauss_newton

from .._base.linalg import Array, column_norms, column_space, least_squares, norm, unexplained_by
from .block_regression import BLOCKS
from .log import Log, at_lag, margins
from .noise import Noise, needs_a_fault
from .windows import FEWEST_WINDOWS, OVERLAP, natural_width, window_shape

LAGS = sorted({round(2 ** (k / 2)) for k in range(17)})  # those that a scan tries; from there, steps refine them
MOST_NOISE_SHARE = 0.1  # of a regressor in a test; beyond it, the noise's bias would pass for a fault
NO_LIMITS = (-np.inf, np.inf)
_MOST_WINDOWS = 2000  # more would not sharpen a comparison of misfits
_PRICE = 2.0  # of a fault: the factor by which it must shrink the mean square
_PRICE_IF_SMOOTH = 4.0  # where a smooth residual remains, since any smooth term explains some of that
LEAST_MISFIT = 1e-3  # share of an input; less is rounding, and moves no weight
_WHOLE = 1.2  # whole lags are taken if their misfit is within this factor
_ALIKE = 1.02  # the log cannot tell laws apart whose misfits are within this factor
_INDEPENDENT = 1e-6  # least singular value of the reference's shifts; logs are often rounded to about this share
_LEAST_SMOOTH_SHARE = 0.02  # of an input; less is not worth a warning


class Lags(NamedTuple):
    """In samples, behind the input."""

    state: float = 0.0
    reference: float = 0.0
    probing: float = 0.0


@dataclass(frozen=True, eq=False)
class Law:
    """The form of one input's regression.

    ``feedforward`` is the shifts of r and a basis of their mixtures. ``change`` is the row of a drift's step.
    """

    lags: Lags = Lags()
    feedforward: tuple[list[int], Array] | None = None
    change: int | None = None
    limits: tuple[float, float] = NO_LIMITS

    def is_free(self, u: Array) -> Array:
        return (u > self.limits[0]) & (u < self.limits[1])

    def free_rows(self, log: Log, j: int, before: int, after: int) -> Array:
        """The rows with these margins at which input j is within its limits."""
        rows = log.rows(before, after)
        return rows[self.is_free(log.u[rows, j])]

    @property
    def margins(self) -> tuple[int, int]:
        return margins([*self.lags, *(self.feedforward[0] if self.feedforward else [])])

    def terms(self, signals: "Log | Smoothed", j: int, rows: Array) -> tuple[Array, Array, Array]:
        """At these rows: input j's feedback u − w, the error x − r that it acts on, and the feedforward's terms."""
        feedback = signals.u[rows, j] - at_lag(signals.w[:, j], rows, self.lags.probing)
        error = at_lag(signals.x, rows, self.lags.state) - at_lag(signals.r, rows, self.lags.reference)
        if self.feedforward is None:
            return feedback, error, error[:, :0]
        shifts, basis = self.feedforward
        return feedback, error, np.hstack([signals.r[rows + shift] for shift in shifts]) @ basis


class Smoothed:
    """The signals under a sliding window, and the ``rows`` at which the regression is taken.

    ``cut`` is what limits took off the inputs. It is put back, because a window cannot leave single rows out.
    """

    def __init__(self, log: Log, noise: Noise, cut: Array) -> None:
        self.log = log
        self._noise = noise
        self.width = natural_width(log, 2 * FEWEST_WINDOWS)
        self.shape = window_shape(self.width) / window_shape(self.width).sum()
        self._cut = cut
        self.x, self.u, self.w, self.r = (
            correlate1d(each, self.shape, axis=0) for each in (log.x, log.u + cut, log.w, log.r)
        )
        self.reach = min(log.longest // 20, LAGS[-1])  # the longest lag that is tried
        rows = log.rows(*[self.reach + self.width // 2 + 2] * 2)
        stride = max(self.width // OVERLAP, len(rows) // _MOST_WINDOWS, 1)
        self.rows = rows[::stride]
        self.position = np.arange(len(rows))[::stride] / max(len(rows), 1)
        self._independent = min(len(self.rows), 2 * len(rows) / self.width)  # a window's weight lies in half of it
        # The gains for the noise come from every row, since a transient may be over before ``rows`` begin.
        error = np.column_stack([self.x - self.r, np.ones(len(log.t))])[::stride]
        gains = least_squares(error, (self.u - self.w)[::stride])[:-1].T
        self._of_noise = [noise.in_law(gain, j, self.shape) for j, gain in enumerate(gains)]
        self.is_testable = self._independent >= max(BLOCKS, 5 * log.n) and self._stands_out()

    def _stands_out(self) -> bool:
        """Whether x − r moves well beyond the noise, in every direction."""
        error = (self.x - self.r)[self.rows]
        noise = np.diag(np.sqrt(self._noise.summed(self.shape, self._noise.unseen.max())[: self.log.n] * len(error)))
        scale = column_norms(error)
        return bool(np.linalg.norm(noise / scale @ np.linalg.pinv(error / scale), 2) ** 2 < MOST_NOISE_SHARE)

    def regression(self, law: Law, j: int) -> tuple[Array, Array]:
        """Z and y of input j's law. Z starts with the error x − r, and ends with a constant."""
        feedback, error, ahead = law.terms(self, j, self.rows)
        drifts = [] if law.change is None else [self.rows >= law.change, self.position, self.position**2]
        changes = [error * drift[:, None] for drift in drifts]
        return np.column_stack([error, *changes, ahead, np.ones(len(error))]), feedback

    def residual(self, law: Law, j: int) -> Array:
        Z, y = self.regression(law, j)
        return unexplained_by(Z, y)

    def misfit(self, law: Law, j: int) -> float:
        """The mean square that the law leaves, allowing for what its unknowns fit by chance."""
        Z, y = self.regression(law, j)
        if Z.shape[1] > self._independent / 2:
            return np.inf
        square = np.mean(unexplained_by(Z, y) ** 2) / (1 - Z.shape[1] / self._independent)
        return float(square + self._of_rounding(j))

    def _of_rounding(self, j: int) -> float:
        """The mean square of input j that counts as rounding."""
        return float(LEAST_MISFIT**2 * self.u[self.rows, j].var())

    def _is_smooth(self, law: Law, j: int) -> bool:
        """Whether the misfit is well above that of white noise, such as the sensors'."""
        theta = least_squares(*self.regression(law, j))[: self.log.n]
        now, error, _ = law.terms(self.log, j, self.rows)
        then, next_error, _ = law.terms(self.log, j, self.rows + 1)
        now = now + self._cut[self.rows, j]
        then = then + self._cut[self.rows + 1, j]
        white = np.mean((then - now - (next_error - error) @ theta) ** 2) / 2 * np.sum(self.shape**2)
        return self.misfit(law, j) > _PRICE * (white + self._of_rounding(j))

    def needs_a_fault(self, j: int) -> bool:
        """Whether input j's plain law leaves more than the noise could."""
        return needs_a_fault(self.misfit(Law(), j) ** 0.5, self._of_noise[j])

    def best_law(self, j: int) -> Law:
        """The set of faults that explains input j best, at its price."""
        if not (self.is_testable and self.needs_a_fault(j)):
            return Law()
        lagged = self._lagged(Law(), j)
        beside_lags = self._noise.in_law(least_squares(*self.regression(lagged, j))[: self.log.n], j, self.shape)
        laws = [Law(), lagged]
        if self._is_smooth(Law(), j):  # feedforward and drift leave a smooth trace
            for feedforward in self._shifts_of_reference():
                laws += [Law(feedforward=feedforward), self._lagged(Law(feedforward=feedforward), j)]
            for law in list(laws):
                drifting = self._drifting(law, j)
                laws.append(self._drifting(self._lagged(drifting, j), j) if any(law.lags) else drifting)
        if self._only_lowers_the_noise(lagged, j, beside_lags):
            laws.remove(lagged)
        prices = []
        for law in laws:
            of_noise = self._of_noise[j]
            if law.feedforward:  # it distorts the plain gain, and the noise with it; lags imitate it, and come nearer
                of_noise = beside_lags
            elif any(law.lags):
                of_noise = min(of_noise, beside_lags)  # or feedforward would win by its account of the noise alone
            prices.append(self._priced(law, j, of_noise))
        return laws[np.argmin(prices)]  # of equal prices the first, which is the simplest

    def _only_lowers_the_noise(self, lagged: Law, j: int, of_noise: float) -> bool:
        """Whether a lag pays its price only because its gain passes less noise, which is ``of_noise``.

        In a release every lag fits, and a long one has a smaller gain. So each law is held against its own noise.
        """
        rounding = self._of_rounding(j)
        noise_of_plain = self._of_noise[j] ** 2 + rounding
        noise_of_lagged = of_noise**2 + rounding
        # The two ratios of misfit to noise, crosswise, since an exact log at rest has no noise to divide by.
        return bool(_PRICE * self.misfit(lagged, j) * noise_of_plain >= self.misfit(Law(), j) * noise_of_lagged)

    def _priced(self, law: Law, j: int, of_noise: float) -> float:
        """The law's mean square, times a price for each of its faults."""
        # Other signals can stand in for noisy sensors, which earns a fault nothing.
        misfit = max(self.misfit(law, j), of_noise**2)
        faults = len(set(law.lags) - {0}) + (0 if law.change is None else 1)
        if law.feedforward:
            faults += 2  # it can imitate a lag, which is the simpler cause
        if not faults or not self._is_smooth(law, j):
            return misfit * _PRICE**faults
        # A smooth residual has about as many independent values as changes of sign. A few terms fit a few by chance.
        swings = np.count_nonzero(np.diff(np.sign(self.residual(Law(), j))))
        return misfit * _PRICE_IF_SMOOTH**faults if swings > 3 * self.regression(law, j)[0].shape[1] else np.inf

    def _shifts_of_reference(self) -> list[tuple[list[int], Array]]:
        """The feedforward's terms, if the reference moves."""
        if not np.ptp(self.log.r, axis=0).any():
            return []
        shifts = [0, *(sign * 2**k for k in range(self.reach.bit_length()) for sign in (1, -1))]
        bank = np.hstack([self.r[self.rows + shift] for shift in shifts])
        scale = column_norms(bank)
        _, singular, Vt = np.linalg.svd((bank - bank.mean(axis=0)) / scale, full_matrices=False)
        return [(shifts, (Vt[singular > _INDEPENDENT * singular[0]] / scale).T)]

    def _lagged(self, law: Law, j: int) -> Law:
        """The law at its best lags: scan whole ones, refine them, and round them where that costs little."""
        moves = lag_moves(self.log, law, j)

        def at(sizes: Array) -> Law:
            return replace(law, lags=Lags(*np.clip(sizes @ moves, -self.reach, self.reach).tolist()))

        def best(candidates: list[Array]) -> Array:
            return min(candidates, key=lambda sizes: self.misfit(at(sizes), j))

        units = np.eye(len(moves))
        directions = list(units)
        if can_lag_the_reference(self.log, law):
            directions.append(units[0] - units[1])  # the states alone
        scanned = [sign * lag * each for lag in LAGS if lag <= self.reach for sign in (1, -1) for each in directions]
        start = best([0 * units[0], *scanned])
        size = norm(self.residual(at(start), j)) or 1.0
        exact = gauss_newton(lambda sizes: self.residual(at(sizes), j) / size, start + 0.1, ftol=1e-3, max_nfev=15).x
        found = best([start, *(np.floor(exact) + corner for corner in product([0, 1], repeat=len(moves)))])
        if not self.log.sampling.dt and self.misfit(at(found), j) > _WHOLE * self.misfit(at(exact), j):
            # Only the states can be late by part of a sample, as through a filter. The rest are rows of a table.
            found = np.append(exact[0].round(2), exact[1:].round())
        return simplest(at(found), lambda each: self.misfit(each, j))

    def _drifting(self, law: Law, j: int) -> Law:
        """The law with drift, whose step is at the row where it explains most."""
        Z, y = self.regression(replace(law, change=None), j)
        basis = column_space(Z)
        error = Z[:, : self.log.n] / column_norms(Z[:, : self.log.n])
        # For every row at once: the normal equations of the error before it, with Z projected out.
        overlap = np.cumsum(error[:, :, None] * basis[:, None], axis=0)
        gram = np.cumsum(error[:, :, None] * error[:, None], axis=0) - overlap @ overlap.mT
        moment = np.cumsum(error * (y - basis @ (basis.T @ y))[:, None], axis=0)[:, :, None]
        explained = moment.mT @ np.linalg.solve(gram + _INDEPENDENT**2 * np.eye(self.log.n), moment)
        edge = len(y) // BLOCKS
        return replace(law, change=int(self.rows[edge + 1 + np.argmax(explained[edge : -edge - 1])]))

    def gains_around_change(self, law: Law, j: int) -> list[Array]:
        """Input j's row of F, before the change and after it."""
        Z, y = self.regression(replace(law, change=None), j)
        is_after = (self.rows >= law.change)[:, None]
        n = self.log.n
        theta = least_squares(np.hstack([np.where(is_after, Z[:, :n], 0.0), Z]), y)
        return [-theta[n : 2 * n], -theta[n : 2 * n] - theta[:n]]


def can_lag_the_reference(log: Log, law: Law) -> bool:
    """Whether a lag of the reference can show: it moves, and no feedforward stands in for its shifts."""
    return bool(np.ptp(log.r, axis=0).any()) and not law.feedforward


def lag_moves(log: Log, law: Law, j: int) -> list[Array]:
    """The directions in the lags (state, reference, probing) that can be told apart."""
    moves = [np.array([1.0, 1.0, 0.0])]
    if can_lag_the_reference(log, law):
        moves.append(np.array([0.0, 1.0, 0.0]))
    if log.w[:, j].any():
        moves.append(np.array([0.0, 0.0, 1.0]))
    return moves


def simplest(law: Law, misfit: Callable[[Law], float]) -> Law:
    """The law without any lag of the reference or the probing that the log cannot tell from none of their own.

    A shift of a ramp, as under integral action, only adds a constant. A search fits one, and so could end at any
    shift. The gains are then fitted without a constant.
    """
    for of_its_own in ({"reference": law.lags.state}, {"probing": 0.0}):
        simpler = replace(law, lags=law.lags._replace(**of_its_own))
        if simpler.lags != law.lags and misfit(simpler) <= _ALIKE * misfit(law):
            law = simpler
    return law


def smooth_share(u: Array, residual: Array) -> float:
    """The share of an input that is left over and changes slowly, or zero if it is too small to bias a gain."""
    smooth = float(np.sum(residual[1:] * residual[:-1]))
    share = max(smooth, 0.0) ** 0.5 / (norm(u - u.mean(axis=0)) or np.inf)
    return share if smooth > norm(residual) ** 2 / 2 and share > _LEAST_SMOOTH_SHARE else 0.0
