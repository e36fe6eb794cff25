"""One player's equilibrium condition BᵀX(θ) = R(θ) F, which is linear in the weights θ."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la
from scipy.optimize import nnls

from .._base.convex import minimize
from .._base.errors import require
from .._base.linalg import Array, is_positive_definite, negative_share, norm, sym
from .._base.lyapunov import Lyapunov
from .._game.solution import Identifiability
from .structure import Weight

_LEAST_OWN_WEIGHT = 1e-6  # relative to R_ii[0, 0] = 1
_EXACT = 1e-9
_RANK_TOLERANCE = 1e-9


class PlayerFit:
    """``weights`` is [Q, R_i1, ..., R_iN]. The condition is held as (m, n, 1 + k) arrays acting on [1, θ]."""

    def __init__(self, loop: Lyapunov, B: Array, F: Sequence[Array], weights: Sequence[Weight], player: int) -> None:
        self._F, self._weights, self._own = F[player], weights, player + 1
        ends = np.cumsum([0] + [len(weight.names) for weight in weights])
        self._parts, self._size = [slice(*pair) for pair in zip(ends, ends[1:])], int(ends[-1])
        n, m = B.shape
        self._BX, diagonals = np.zeros((m, n, 1 + self._size)), []
        for a, b in np.ndindex(m, n):
            # Entry (a, b) of BᵀX is ⟨Y, W⟩ for the running weight W: one adjoint solve, whatever the basis.
            Y = loop.solve_adjoint(sym(np.outer(B[:, a], np.arange(n) == b)))
            seen = [weights[0].restrict(Y), *(F_j @ Y @ F_j.T for F_j in F)]
            self._BX[a, b, 0] = sum(np.vdot(weight.offset, Y_w) for weight, Y_w in zip(weights, seen))
            self._BX[a, b, 1:] = np.concatenate([weight.basis @ Y_w.ravel() for weight, Y_w in zip(weights, seen)])
            diagonals.append([Y_w.diagonal().copy() for Y_w in seen])
        self._natural_scale = np.concatenate(list(map(_natural_scale, weights, zip(*diagonals))))
        own = weights[self._own]
        self._R = np.zeros((m, m, 1 + self._size))
        self._R[:, :, 0] = own.offset
        self._R[:, :, 1:][:, :, self._parts[self._own]] = own.basis.T.toarray().reshape(m, m, -1)

    def _column_scale(self, M: Array) -> Array:
        """Column norms, except that a column which nearly vanishes is not blown up to unit length."""
        norms = np.maximum(np.linalg.norm(M, axis=0), self._natural_scale)
        largest = norms.max(initial=0) or 1.0
        return np.where(norms > 1e-14 * largest, norms, largest)

    def costs(self, theta: Array) -> tuple[Array, list[Array]]:
        """Q and the row of R."""
        W, *R = self._matrices(theta)
        return sym(self._weights[0].expand(W)), R

    def _matrices(self, theta: Array) -> list[Array]:
        return [weight.offset + weight.change(theta[part]) for weight, part in zip(self._weights, self._parts)]

    def _miss(self, theta: Array) -> Array:
        point = np.append(1.0, theta)
        return np.linalg.solve(self._R @ point, self._BX @ point) - self._F

    def _linearized(self, theta: Array, gain: Array) -> Array:
        """R(θ)⁻¹(BᵀX − R·gain), as a matrix on [1, θ']."""
        inverse = np.linalg.inv(self._R @ np.append(1.0, theta))
        condition = self._BX - np.einsum("ack,cb->abk", self._R, gain)
        return np.tensordot(inverse, condition, 1).reshape(self._F.size, -1)

    def best(self, nonnegative: bool) -> tuple[Array, bool]:
        """The θ with the least gain error, and whether CVXPY was needed."""
        own = np.zeros(self._size, dtype=bool)
        own[self._parts[self._own]] = True
        theta = np.zeros(self._size)
        theta[own] = self._weights[self._own].least_values(1.0) == 1  # R_ii = I
        theta, used_sdp = self._constrained(self._linearized(theta, self._F), theta, ~own, nonnegative)
        # The error is not linear in R_ii. Gauss-Newton steps move it only if the identity leaves an error.
        for step in range(10 if own.any() else 0):
            miss = self._miss(theta)
            if norm(miss) <= _EXACT * norm(self._F):
                break
            for pivot in (miss, 0 * miss) if step else (0 * miss, miss):
                system = self._linearized(theta, self._F + pivot)
                system[:, 0] += pivot.ravel()
                trial, sdp = self._constrained(system, theta, np.ones_like(own), nonnegative)
                moves = (theta + (trial - theta) / 2**k for k in range(6))
                better = next((move for move in moves if norm(self._miss(move)) < 0.999 * norm(miss)), None)
                if better is not None:
                    theta, used_sdp = better, used_sdp or sdp
                    break
            else:
                break
        return theta, used_sdp

    def _constrained(self, system: Array, theta: Array, free: Array, nonnegative: bool) -> tuple[Array, bool]:
        """Minimize ‖system @ [1, θ]‖ over the free entries: with bounds, and if that is not enough, as an SDP."""
        definite = [k for k, w in enumerate(self._weights) if w.names and (nonnegative or k == self._own)]
        floors = [_LEAST_OWN_WEIGHT if k == self._own else 0.0 for k in range(len(self._weights))]
        lower = np.full(self._size, -np.inf)
        for k in definite:
            lower[self._parts[k]] = self._weights[k].least_values(floors[k])
        result, scale = np.where(free, 0.0, theta), self._column_scale(system[:, 1:])[free]
        M, target = system[:, 1:][:, free] / scale, -system @ np.append(1.0, result)
        result[free] = _bounded_least_squares(M, target, lower[free] * scale) / scale
        matrices = self._matrices(result)
        if is_positive_definite(matrices[self._own]) and all(negative_share(matrices[k]) < 1e-9 for k in definite):
            return result, False
        cp = require("cvxpy", "sdp", "Keeping a weight that is not diagonal semidefinite")
        result[free], size = 0.0, norm(target) or 1.0
        unknown = cp.Variable(len(scale))
        constraints = []
        for k in definite:
            weight, order = self._weights[k], len(matrices[k])
            if free[self._parts[k]].any():
                chosen = np.cumsum(free)[self._parts[k]] - 1
                entries = weight.basis.T @ cp.multiply(size / scale[chosen], unknown[chosen])
                constraints.append(
                    weight.offset + cp.reshape(entries, (order, order), "C") >> floors[k] * np.eye(order)
                )
        minimize(cp.norm(M @ unknown - target / size), constraints)
        result[free] = np.maximum(unknown.value * size / scale, lower[free])
        return result, True

    def identifiability(self, theta: Array) -> Identifiability:
        M = self._linearized(theta, self._F + self._miss(theta))[:, 1:]
        scale = self._column_scale(M)
        _, singular, Vt = np.linalg.svd(M / scale, full_matrices=M.shape[1] > len(M))
        rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0)))
        names = [name for weight in self._weights for name in weight.names]
        moves = np.linalg.norm(Vt[rank:], axis=0) > 1e-6
        directions = Vt[rank:] * moves / scale
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        W, *R = (weight.change(directions[:, part]) for weight, part in zip(self._weights, self._parts))
        Q = self._weights[0].expand(W)
        condition = float(singular[0] / singular[rank - 1]) if rank else 1.0
        return Identifiability(names, [name for name, m in zip(names, moves) if m], Q, R, condition)


def _natural_scale(weight: Weight, diagonals: Sequence[Array]) -> Array:
    """The effect that each basis matrix would have without cancellation, judged by that of the diagonal entries."""
    units = np.sqrt(np.linalg.norm(diagonals, axis=0))
    return abs(weight.basis) @ np.outer(units, units).ravel()


def _bounded_least_squares(M: Array, target: Array, lower: Array) -> Array:
    """Minimize ‖Mθ − target‖ with θ ≥ lower, where a bound may be −inf."""
    theta = np.linalg.lstsq(M, target, rcond=1e-13)[0]
    if np.all(theta >= lower):
        return theta
    bounded = np.isfinite(lower)
    shifted, spanned = target - M[:, bounded] @ lower[bounded], la.orth(M[:, ~bounded], rcond=1e-13)
    reduced = np.column_stack([M[:, bounded], shifted])
    reduced -= spanned @ (spanned.T @ reduced)
    # What the free columns span leaves only rounding here, which must not be fitted.
    reduced[:, :-1][:, np.linalg.norm(reduced[:, :-1], axis=0) < 1e-12] = 0.0
    theta[bounded] = lower[bounded] + nnls(reduced[:, :-1], reduced[:, -1], maxiter=100 * len(theta))[0]
    theta[~bounded] = np.linalg.lstsq(M[:, ~bounded], target - M[:, bounded] @ theta[bounded], rcond=1e-13)[0]
    return theta
