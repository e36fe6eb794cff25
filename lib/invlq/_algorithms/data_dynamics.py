"""The maps X ↦ AᵀX + XA and X ↦ BᵀX, learned from recordings. No model enters here."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from .._base import checks as check
from .._base.display import numbers
from .._base.errors import ExcitationError, InputError
from .._base.linalg import Array, is_positive_definite, norm, split_into, square_root, sym
from .._base.lyapunov import NEAR_THE_BOUNDARY, Lyapunov
from .._game.certificate import Certificate
from .._game.condition import DISCOUNT_IT, format_pole, unstable_gains
from .._game.gain_error import gross_cost, idle_cost, input_change, worst_share
from .._game.game import running_weight
from .._logs.diagnosis import diagnose
from .._logs.excitation import MORE_STATES, check_excitation
from .data_matrices import data_matrices, quadratic_recordings

_SPARE_INTERVALS = 5  # beyond the unknowns, so that a misfit can show
_NOT_LINEAR = 0.5  # residual
_AGREEMENT = 0.1  # between two readings of the worst pole
_POOR_FIT = (
    "Likely causes are sensor noise, a nonlinear plant, coarse sampling, weak probing or a wrong hold flag. "
    "For noisy data, use identify_plant and solve."
)


class DataDynamics:
    """Both maps as matrices on the upper triangle of X, in coordinates scaled by each state's size."""

    tolerance = 1e-3
    newton_name = "algorithm 3"
    sweep_shift = 1.0

    def __init__(self, recording: Any, C: Any, interval: float | None, players: Sequence[int] = ()) -> None:
        recordings = quadratic_recordings(recording)
        n, self.input_sizes = recordings[0].n_states, recordings[0].input_sizes
        self.C = check.output_matrices(C, n, len(self.input_sizes))
        check_excitation(recordings, players)
        self._recordings = recordings
        data = data_matrices(recordings, interval)
        self.regression, self.scale, self.triangle = data.regression, data.scale, np.triu_indices(n)
        self._check_regression()
        k, products = self.regression.unknowns, len(self.triangle[0])
        # The part of the misfit that the regression absorbed is taken to be as large as the part that it left.
        absorbed_share = max(1.0, k / (self.regression.intervals - k)) ** 0.5
        self._regressors, self._absorbed = data.factor[:k, :k], data.factor[k:, k:] * absorbed_share
        coefficients = la.solve_triangular(self._regressors, data.factor[:k, k:])
        self.state_map, self.input_map = coefficients[:products], coefficients[products:].reshape(-1, n, products)
        # With X = I in the scaled coordinates, BᵀX is Bᵀ itself.
        B = (self.input_map @ np.eye(n)[self.triangle] * self.scale).T
        self.B = split_into(B, self.input_sizes, axis=1)

    def _check_regression(self) -> None:
        found = self.regression
        if found.intervals < found.unknowns + _SPARE_INTERVALS:
            raise ExcitationError(
                f"Too few samples: they give {found.intervals} intervals, and {found.unknowns + _SPARE_INTERVALS} are "
                f"needed to fit and check {found.unknowns} unknowns. Record for longer, or use a shorter interval."
            )
        if found.rank < found.unknowns:
            raise ExcitationError(
                f"The inputs do not excite the whole state: the data matrix has rank {found.rank}, and "
                f"{found.unknowns} is needed. {MORE_STATES}"
            )
        if found.residual > _NOT_LINEAR:
            raise InputError(
                f"The data do not fit a linear plant: the residual is {found.residual:.0%}. {self.causes()}"
            )

    def causes(self) -> str:
        """Why the data may fit poorly: what `diagnose` finds, or else the usual reasons."""
        faults = diagnose(self._recordings).faults
        return " ".join(faults[kind] for kind in ("hold", "delay", "offset") if kind in faults) or _POOR_FIT

    def caveats(self, certificate: Certificate) -> list[str]:
        if certificate.is_nash or certificate.data_error is None:
            return []
        blur = max(self.regression.residual, NEAR_THE_BOUNDARY) * np.abs(np.linalg.eigvals(self.state_map)).max()
        marginal = f" {DISCOUNT_IT}" if abs(certificate.worst_pole) < blur else ""
        return [
            f"The data do not support this answer: the regression's residual is {self.regression.residual:.1e}, and "
            f"the gain error per player may be {numbers(certificate.gain_error + certificate.data_error)}. "
            f"{self.causes()} {MORE_STATES}{marginal}"
        ]

    def pack(self, X: Array) -> Array:
        return (X * np.outer(self.scale, self.scale))[self.triangle]

    def unpack(self, entries: Array) -> Array:
        X = np.zeros((len(self.scale),) * 2)
        X[self.triangle] = X.T[self.triangle] = entries
        return X / np.outer(self.scale, self.scale)

    def feedback_term(self, F: Sequence[Array], G: Array) -> Array:
        """FᵀG + GᵀF, packed, for each (m, n) slice along G's last axis."""
        product = np.tensordot((np.vstack(F) * self.scale).T, G, 1)
        return product[self.triangle] + product[self.triangle[::-1]]

    def loop(self, F: Sequence[Array]) -> "DataLoop":
        return DataLoop(self, self.state_map - self.feedback_term(F, self.input_map))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        """Solve for X_i afresh, and estimate how far the regression's misfit could move the improved gain."""
        loop = self.loop(F)
        responses = split_into(self._response_to_coefficients(loop, F), self.input_sizes, axis=0)
        # The gain error is that of `verify`, from starts as large as the recorded states. Each is noisy.
        errors, hidden, sizes = np.zeros(len(F)), np.zeros(len(F)), self.scale**2
        persistence = loop.solve(np.diag(1 / sizes)).diagonal() * sizes
        motion = square_root(loop.spread())
        for i, (B_i, R_i) in enumerate(zip(self.B, R)):
            X = self.pack(loop.solve(running_weight(F, Q[i], R_i, i, None)))
            BX = split_into(self.input_map @ X, self.input_sizes, axis=0)[i] / self.scale
            miss = F[i] - np.linalg.solve(R_i[i], BX)
            savings = loop.solve(sym(miss.T @ R_i[i] @ miss)).diagonal() * sizes
            costs = gross_cost(loop, F, Q[i], R_i, i).diagonal() * sizes
            idle = idle_cost(B_i / self.scale[:, None], R_i[i], abs(loop.worst_pole.real))
            effort = float(loop.solve(sym(F[i].T @ R_i[i] @ F[i])).diagonal() @ sizes)
            errors[i] = max(
                worst_share(savings, costs, idle, True, tolerance), input_change(savings.sum(), effort, idle)
            )
            # The same two questions, of the largest miss that the misfit could hide.
            slopes = np.tensordot(np.linalg.inv(np.linalg.cholesky(R_i[i])), responses[i], 1)
            misfit = norm(self._absorbed @ X)
            of_gain, of_input = (misfit * self._sensitivity(each) for each in (slopes, motion.T @ slopes))
            share = worst_share(of_gain**2 * persistence, costs, idle, True, tolerance)
            hidden[i] = max(share, input_change(of_input**2, effort, idle))
        return Certificate(errors, loop.is_stable, loop.worst_pole, tolerance, "data", data_error=hidden)

    def loop_error(self, F: Sequence[Array]) -> Array:
        """How far that misfit could move each entry of ``loop(F).matrix``."""
        by_row = np.linalg.norm(la.solve_triangular(self._regressors, self._loop_slopes(F).T, trans="T"), axis=0)
        return DataLoop(self, np.outer(by_row, np.linalg.norm(self._absorbed, axis=0))).matrix

    def _loop_slopes(self, F: Sequence[Array]) -> Array:
        """The matrix that takes the regression's coefficients to the map of `loop`."""
        m, n, products = self.input_map.shape
        return np.hstack([np.eye(products), -self.feedback_term(F, np.eye(m * n).reshape(m, n, m * n))])

    def _sensitivity(self, slopes: Array) -> float:
        """A misfit r in the equations changes the coefficients by T⁻¹r, where T is the regressors' QR factor."""
        by_coefficient = slopes.reshape(-1, slopes.shape[-1]).T
        return float(np.linalg.norm(la.solve_triangular(self._regressors, by_coefficient, trans="T"), 2))

    def _response_to_coefficients(self, loop: "DataLoop", F: Sequence[Array]) -> Array:
        """The change of BᵀX per unit error in each coefficient of the regression, with shape (m, n, unknowns).

        Errors dS in AᵀX + XA and dG in BᵀX move X by the solution of A_clᵀdX + dX A_cl = −dS + FᵀdG + dGᵀF,
        and so BᵀX by BᵀdX + dG.
        """
        m, n, products = self.input_map.shape
        dX, dG = -la.lu_solve(loop.factors, self._loop_slopes(F)), np.eye(m * n).reshape(m, n, m * n)
        return self.input_map @ dX + np.concatenate([np.zeros((m, n, products)), dG], axis=2)

    def provenance(self) -> dict[str, Any]:
        return {"method": "solve_model_free", "regressions": [self.regression], "B_estimate": self.B}


class DataLoop:
    """X ↦ A_clᵀX + X A_cl, as a matrix learned from data."""

    def __init__(self, dynamics: DataDynamics, operator: Array) -> None:
        self._dynamics, self._operator = dynamics, operator

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        return la.lapack.dgetrf(self._operator)[:2]

    @cached_property
    def worst_pole(self) -> complex:
        """Its real part only: the map's eigenvalues are the sums of two poles."""
        return complex(np.linalg.eigvals(self._operator).real.max() / 2)

    @property
    def matrix(self) -> Array:
        """A_cl as the data show it: row k of apply(e_k e_kᵀ) is that of A_cl, with its diagonal entry twice."""
        rows = np.array([self.apply(np.diag(e))[k] for k, e in enumerate(np.eye(len(self._dynamics.scale)))])
        return rows - np.diag(rows.diagonal()) / 2

    @property
    def is_stable(self) -> bool:
        """Lyapunov's test."""
        X = self.solve(np.diag(self._dynamics.scale**-2))
        return bool(np.isfinite(X).all()) and is_positive_definite(X)

    def apply(self, X: Array) -> Array:
        return self._dynamics.unpack(self._operator @ self._dynamics.pack(X))

    def solve(self, W: Array) -> Array:
        return self._dynamics.unpack(la.lu_solve(self.factors, -self._dynamics.pack(W), check_finite=False))

    def spread(self) -> Array:
        """The L with tr(solve(W)) = tr(W L), where all are in the scaled coordinates."""
        triangle, L = self._dynamics.triangle, np.eye(len(self._dynamics.scale))
        L[triangle] = la.lu_solve(self.factors, -L[triangle], trans=1, check_finite=False)
        return sym(L)


def stable_data_loop(dynamics: DataDynamics, K: Any) -> tuple[list[Array], list[Array], complex]:
    """The checked gains, their state feedback, and the worst pole of a loop that the data show to be stable."""
    gains = check.gains(K, dynamics.input_sizes, dynamics.C)
    F = check.feedback(gains, dynamics.C)
    loop = dynamics.loop(F)
    if loop.is_stable:
        return gains, F, loop.worst_pole
    # The learned map gives three tests of stability. Only if they agree are the data good enough to blame the gains.
    found, first_order = dynamics.regression, Lyapunov(loop.matrix)
    pole = first_order.worst_pole
    disagree = first_order.is_stable or abs(pole.real - loop.worst_pole.real) > _AGREEMENT * abs(pole.real)
    if disagree and not first_order.is_marginal:
        raise ExcitationError(
            "The data are too poor to show whether K stabilizes the plant: the regression has condition "
            f"{found.condition:.1e} and residual {found.residual:.1e}. {dynamics.causes()} {MORE_STATES}"
        )
    error = unstable_gains(
        "K", format_pole(pole), first_order.is_marginal, dynamics.loop([-F_i for F_i in F]).is_stable
    )
    raise InputError(f"According to the data, {error}")
