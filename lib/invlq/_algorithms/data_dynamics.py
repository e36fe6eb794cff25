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

    method = "solve_model_free"
    plant = None
    tolerance = 1e-3
    newton_name = "algorithm 3"
    sweep_shift = 1.0

    def __init__(self, recording: Any, C: Any, interval: float | None, players: Sequence[int] = ()) -> None:
        recordings = quadratic_recordings(recording)
        n = recordings[0].n_states
        self.input_sizes = recordings[0].input_sizes
        self.C = check.output_matrices(C, n, len(self.input_sizes))
        check_excitation(recordings, players)
        self._recordings = recordings

        data = data_matrices(recordings, interval)
        self.regression, self.scale = data.regression, data.scale
        self.triangle = np.triu_indices(n)
        self._check_regression()

        # The blocks of the triangular factor of [I_xx, I_xu, δ_xx].
        unknowns = self.regression.unknowns
        self._regressors = data.factor[:unknowns, :unknowns]
        explained = data.factor[:unknowns, unknowns:]
        left_over = data.factor[unknowns:, unknowns:]
        # The part of the misfit that the regression absorbed is taken to be as large as the part that it left.
        absorbed_share = max(1.0, unknowns / (self.regression.intervals - unknowns)) ** 0.5
        self._absorbed = left_over * absorbed_share

        # Least squares on δ_xx X = I_xx (AᵀX + XA) + I_xu BᵀX, for every X at once.
        coefficients = la.solve_triangular(self._regressors, explained)
        products = len(self.triangle[0])
        self.state_map = coefficients[:products]  # X ↦ AᵀX + XA
        self.input_map = coefficients[products:].reshape(-1, n, products)  # X ↦ BᵀX

        # With X = I in the scaled coordinates, BᵀX is Bᵀ itself.
        B = (self.input_map @ np.eye(n)[self.triangle] * self.scale).T
        self.B = split_into(B, self.input_sizes, axis=1)

        # A solution's evidence.
        self.regressions = [self.regression]
        self.B_estimate = self.B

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
        """The warning for a certificate that fails on these data, if this one does."""
        if certificate.is_nash or certificate.data_error is None:
            return []
        fastest_rate = np.abs(np.linalg.eigvals(self.state_map)).max()
        blur = max(self.regression.residual, NEAR_THE_BOUNDARY) * fastest_rate  # of a pole
        marginal = f" {DISCOUNT_IT}" if abs(certificate.worst_pole) < blur else ""
        return [
            f"The data do not support this answer: the regression's residual is {self.regression.residual:.1e}, and "
            f"the gain error per player may be {numbers(certificate.gain_error + certificate.data_error)}. "
            f"{self.causes()} {MORE_STATES}{marginal}"
        ]

    def pack(self, X: Array) -> Array:
        """The upper triangle of X, in the scaled coordinates."""
        return (X * np.outer(self.scale, self.scale))[self.triangle]

    def unpack(self, entries: Array) -> Array:
        """The symmetric matrix that `pack` takes to these entries."""
        X = np.zeros((len(self.scale),) * 2)
        X[self.triangle] = X.T[self.triangle] = entries
        return X / np.outer(self.scale, self.scale)

    def feedback_term(self, F: Sequence[Array], G: Array) -> Array:
        """FᵀG + GᵀF, packed, for each (m, n) slice along G's last axis."""
        product = np.tensordot((np.vstack(F) * self.scale).T, G, 1)
        return product[self.triangle] + product[self.triangle[::-1]]

    def loop(self, F: Sequence[Array]) -> "DataLoop":
        """The map X ↦ A_clᵀX + X A_cl, which is (AᵀX + XA) − Fᵀ(BᵀX) − (BᵀX)ᵀF."""
        return DataLoop(self, self.state_map - self.feedback_term(F, self.input_map))

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        """Solve for X_i afresh, and estimate how far the regression's misfit could move the improved gain."""
        loop = self.loop(F)
        responses = split_into(self._response_to_coefficients(loop, F), self.input_sizes, axis=0)
        # The gain error is that of `verify`, from starts as large as the recorded states. Each is noisy.
        sizes = self.scale**2
        persistence = loop.solve(np.diag(1 / sizes)).diagonal() * sizes
        motion = square_root(loop.spread())
        errors = np.zeros(len(F))
        hidden = np.zeros(len(F))
        for i, (B_i, R_i) in enumerate(zip(self.B, R)):
            # One step of policy improvement would change the feedback by F_i − R_ii⁻¹B_iᵀX_i.
            X = self.pack(loop.solve(running_weight(F, Q[i], R_i, i, None)))
            BX = split_into(self.input_map @ X, self.input_sizes, axis=0)[i] / self.scale
            miss = F[i] - np.linalg.solve(R_i[i], BX)

            # What would that step save, and by how much would it change the input?
            savings = loop.solve(sym(miss.T @ R_i[i] @ miss)).diagonal() * sizes
            costs = gross_cost(loop, F, Q[i], R_i, i).diagonal() * sizes
            idle = idle_cost(B_i / self.scale[:, None], R_i[i], abs(loop.worst_pole.real))
            effort = float(loop.solve(sym(F[i].T @ R_i[i] @ F[i])).diagonal() @ sizes)
            share_saved = worst_share(savings, costs, idle, True, tolerance)
            errors[i] = max(share_saved, input_change(savings.sum(), effort, idle))

            # The same two questions, of the largest miss that the misfit could hide.
            slopes = np.tensordot(np.linalg.inv(np.linalg.cholesky(R_i[i])), responses[i], 1)
            misfit = norm(self._absorbed @ X)
            hidden_in_gain = misfit * self._sensitivity(slopes)
            hidden_in_input = misfit * self._sensitivity(motion.T @ slopes)
            share_hidden = worst_share(hidden_in_gain**2 * persistence, costs, idle, True, tolerance)
            hidden[i] = max(share_hidden, input_change(hidden_in_input**2, effort, idle))
        return Certificate(errors, loop.is_stable, loop.worst_pole, tolerance, "data", data_error=hidden)

    def loop_error(self, F: Sequence[Array]) -> Array:
        """How far the regression's misfit could move each entry of ``loop(F).matrix``."""
        per_misfit = la.solve_triangular(self._regressors, self._loop_slopes(F).T, trans="T")
        by_row = np.linalg.norm(per_misfit, axis=0)
        by_column = np.linalg.norm(self._absorbed, axis=0)
        return DataLoop(self, np.outer(by_row, by_column)).matrix

    def _loop_slopes(self, F: Sequence[Array]) -> Array:
        """The matrix that takes the regression's coefficients to the map of `loop`."""
        m, n, products = self.input_map.shape
        return np.hstack([np.eye(products), -self.feedback_term(F, np.eye(m * n).reshape(m, n, m * n))])

    def _sensitivity(self, slopes: Array) -> float:
        """The most that a unit misfit can move something with these slopes in the coefficients.

        A misfit r in the equations changes the coefficients by T⁻¹r, where T is the regressors' QR factor.
        """
        by_coefficient = slopes.reshape(-1, slopes.shape[-1]).T
        return float(np.linalg.norm(la.solve_triangular(self._regressors, by_coefficient, trans="T"), 2))

    def _response_to_coefficients(self, loop: "DataLoop", F: Sequence[Array]) -> Array:
        """The change of BᵀX per unit error in each coefficient of the regression, with shape (m, n, unknowns).

        Errors dS in AᵀX + XA and dG in BᵀX move X by the solution of A_clᵀdX + dX A_cl = −dS + FᵀdG + dGᵀF,
        and so BᵀX by BᵀdX + dG.
        """
        m, n, products = self.input_map.shape
        dX = -la.lu_solve(loop.factors, self._loop_slopes(F))
        dG = np.eye(m * n).reshape(m, n, m * n)
        return self.input_map @ dX + np.concatenate([np.zeros((m, n, products)), dG], axis=2)


class DataLoop:
    """X ↦ A_clᵀX + X A_cl, as a matrix learned from data."""

    def __init__(self, dynamics: DataDynamics, operator: Array) -> None:
        self._dynamics, self._operator = dynamics, operator

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The LU factors of the map."""
        return la.lapack.dgetrf(self._operator)[:2]

    @cached_property
    def worst_pole(self) -> complex:
        """The real part of the least stable pole. The map's eigenvalues are the sums of two poles."""
        return complex(np.linalg.eigvals(self._operator).real.max() / 2)

    @property
    def matrix(self) -> Array:
        """A_cl as the data show it: row k of apply(e_k e_kᵀ) is that of A_cl, with its diagonal entry twice."""
        rows = np.array([self.apply(np.diag(e))[k] for k, e in enumerate(np.eye(len(self._dynamics.scale)))])
        return rows - np.diag(rows.diagonal()) / 2

    @property
    def is_stable(self) -> bool:
        """Whether A_clᵀX + X A_cl = −I has a positive definite solution, which is Lyapunov's test."""
        X = self.solve(np.diag(self._dynamics.scale**-2))
        return bool(np.isfinite(X).all()) and is_positive_definite(X)

    def apply(self, X: Array) -> Array:
        return self._dynamics.unpack(self._operator @ self._dynamics.pack(X))

    def solve(self, W: Array) -> Array:
        """The X with A_clᵀX + X A_cl + W = 0."""
        return self._dynamics.unpack(la.lu_solve(self.factors, -self._dynamics.pack(W), check_finite=False))

    def spread(self) -> Array:
        """The L with tr(solve(W)) = tr(W L), where all are in the scaled coordinates."""
        triangle = self._dynamics.triangle
        L = np.eye(len(self._dynamics.scale))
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
    found = dynamics.regression
    first_order = Lyapunov(loop.matrix)
    pole = first_order.worst_pole
    poles_differ = abs(pole.real - loop.worst_pole.real) > _AGREEMENT * abs(pole.real)
    tests_disagree = first_order.is_stable or poles_differ
    if tests_disagree and not first_order.is_marginal:
        raise ExcitationError(
            "The data are too poor to show whether K stabilizes the plant: the regression has condition "
            f"{found.condition:.1e} and residual {found.residual:.1e}. {dynamics.causes()} {MORE_STATES}"
        )
    opposite = dynamics.loop([-F_i for F_i in F])
    error = unstable_gains("K", format_pole(pole), first_order.is_marginal, opposite.is_stable)
    raise InputError(f"According to the data, {error}")
