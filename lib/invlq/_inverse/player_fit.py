"""One player's equilibrium condition, as linear equations in the weights θ of a structure."""

from collections.abc import Sequence

import numpy as np

from .._base.convex import bounded_least_squares, minimize
from .._base.errors import require
from .._base.linalg import Array, is_positive_definite, negative_share, norm, sym, unit_diagonal
from .._game.condition import Condition
from .._game.game import input_cost
from .._game.solution import Identifiability
from .responses import Pattern, responses
from .structure import Weight, balanced_forms

_LEAST_OWN_WEIGHT = 1e-8  # in balanced units, relative to R_ii[0, 0] = 1
_EXACT = 1e-9  # gain error
_RANK_TOLERANCE = 1e-9
_NO_EFFECT = 1e-10  # a weight whose effect is this far below the largest acts only through rounding errors
_MOVES = 1e-6  # a weight's part in a free direction, for it to count as undetermined
_NEGATIVE_SHARE = 1e-9
_REFINABLE, _REFINED, _MOST_REFINEMENTS = 0.1, 1e-13, 4
_MOST_STEPS, _HALVINGS, _PROGRESS = 10, 6, 0.999


class PlayerFit:
    """``forms`` is [Q, R_i1, ..., R_iN]. All work is in balanced units, and θ is too.

    The slope G and the curvature H of the `Condition` are affine in θ. Each is held as a stack whose first axis acts on
    [1, θ]. The gain error is the length of H⁻¹G, with each row over its input's size.
    """

    def __init__(self, condition: Condition, forms: Sequence[Weight], player: int) -> None:
        self._forms, self._own = forms, player + 1
        self._weights, self._to_user = balanced_forms(forms, condition.units, player)
        ends = np.cumsum([0] + [len(form.names) for form in forms])
        self._parts, self._size = [slice(*pair) for pair in zip(ends, ends[1:])], int(ends[-1])
        unit, balanced = condition.units.inputs[player], condition.balanced
        self._condition, self._player = balanced, player
        self._slope_unit = forms[self._own].offset[0, 0] * unit[0] ** 2 / unit[:, None]
        own = self._weights[self._own]
        self._R = np.zeros((1 + self._size, *own.offset.shape))
        self._R[0] = own.offset
        self._R[1:][self._parts[self._own]] = own.change(np.eye(len(own.names)))
        sizes = balanced.sizes(player)
        if own.names:
            self._sizes = sizes[:, None] * len(sizes) ** 0.5
        else:  # a known R_ii says what an error in each input costs
            price = np.sqrt(own.offset.diagonal())
            self._sizes = norm(price * sizes) / price[:, None]
        self._build(exact=False)

    def _build(self, exact: bool) -> None:
        """The stack of BᵀX, and the effect that each weight would have without cancellation."""
        condition, i, outputs = self._condition, self._player, self._weights[0].output
        signals = [np.eye(condition.plant.n_states) if outputs is None else outputs, *condition.F]
        patterns = [Pattern(T, weight.offset_basis_and_diagonal()) for T, weight in zip(signals, self._weights)]
        found, self._inexactness = responses(condition.loop, condition.plant.B[i], patterns, exact)
        fixed, free, scales = np.zeros_like(found[0][:1]), [], []
        for weight, stack in zip(self._weights, found):
            offset, basis, diagonal = np.split(stack, [1, 1 + len(weight.names)])
            fixed += offset
            free.append(basis)
            effect = condition.seen(i, condition.times_N(diagonal)) / condition.sizes(i)[:, None]
            scales.append(_natural_scale(weight, np.linalg.norm(effect, axis=(1, 2))))
        self._natural_scale = np.concatenate(scales)
        self._use(np.concatenate([fixed, *free]))

    def _use(self, BX: Array) -> None:
        condition, i, self._BX = self._condition, self._player, BX
        self._G, self._H = condition.seen(i, condition.slope(i, self._R, BX)), condition.curvature(i, self._R, BX)

    @property
    def equations(self) -> Array:
        """The matrix that takes [1, θ] to the flattened slope, as the user's condition sees it."""
        return (self._G * self._slope_unit).reshape(1 + self._size, -1).T

    def slope_sizes(self, theta: Array) -> Array:
        """For each of those equations, the slope that a gain error of 1 would have."""
        sizes = np.abs(self._stiffness(theta)[1]) @ self._sizes * self._slope_unit
        return np.repeat(sizes, self._G.shape[2])

    def costs(self, theta: Array) -> tuple[Array, list[Array]]:
        """Q and the row of R, in the user's units."""
        W, *R = _matrices(self._forms, self._parts, theta * self._to_user)
        return sym(self._forms[0].expand(W)), R

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        """The changes of Q and of the row of R, in the user's units, for each row of ``directions``."""
        W, *R = (form.change((directions * self._to_user)[:, part]) for form, part in zip(self._forms, self._parts))
        return self._forms[0].expand(W), R

    def _stiffness(self, theta: Array) -> tuple[Array, Array]:
        """The stack and the value of what `Condition.stiffness` gives."""
        point = np.append(1.0, theta)
        H = np.tensordot(point, self._H, 1)
        if self._H is self._R or is_positive_definite(sym(H)):
            return self._H, H
        return self._R, np.tensordot(point, self._R, 1)

    def _miss(self, theta: Array) -> Array:
        return np.linalg.solve(self._stiffness(theta)[1], np.tensordot(np.append(1.0, theta), self._G, 1))

    def error(self, theta: Array) -> float:
        return norm(self._miss(theta) / self._sizes)

    def _linearized(self, theta: Array, exact: bool) -> Array:
        """The relative miss near θ, as a matrix on [1, θ']. Unless ``exact``, H is frozen at θ."""
        stack, H = self._stiffness(theta)
        pivot = self._miss(theta) * exact
        system = np.linalg.inv(H) @ (self._G - stack @ pivot)
        system[0] += pivot
        return (system / self._sizes).reshape(1 + self._size, -1).T

    def best(self, nonnegative: bool) -> tuple[Array, bool]:
        """The θ with the least gain error, and whether CVXPY was needed.

        Where the responses came from eigenvectors, iterative refinement against the Schur form removes their error.
        If the fit is too ill conditioned for that, they are computed again without eigenvectors.
        """
        theta, used_sdp = self._least_error(nonnegative)
        if self._inexactness and self._inexactness * self.directions(theta)[2] > _REFINABLE:
            self._build(exact=True)
            return self._least_error(nonnegative)
        condition = self._condition
        for _ in range(_MOST_REFINEMENTS if self._inexactness else 0):
            W, *R = _matrices(self._weights, self._parts, theta)
            X = condition.loop.solve(self._weights[0].expand(W) + input_cost(condition.F, R))
            BX = condition.plant.B[self._player].T @ X
            residual = BX - np.tensordot(np.append(1.0, theta), self._BX, 1)
            if norm(residual) <= _REFINED * norm(BX):
                break
            self._use(np.concatenate([self._BX[:1] + residual, self._BX[1:]]))
            theta, used_sdp = self._least_error(nonnegative)
        return theta, used_sdp

    def _least_error(self, nonnegative: bool) -> tuple[Array, bool]:
        own = np.zeros(self._size, dtype=bool)
        own[self._parts[self._own]] = True
        # With R_ii = I and H frozen, the problem is linear.
        theta = np.zeros(self._size)
        theta[own] = self._weights[self._own].least_values(1.0) == 1
        theta, used_sdp = self._constrained(self._linearized(theta, exact=False), theta, ~own, nonnegative)
        if self._H is self._R and not own.any():
            return theta, used_sdp
        # Gauss–Newton steps free R_ii and follow H. Frozen steps come first, as they land on any exact answer at once.
        for step in range(_MOST_STEPS):
            if self.error(theta) <= _EXACT:
                break
            better = self._improved(theta, step > 0, nonnegative) or self._improved(theta, step == 0, nonnegative)
            if better is None:
                break
            theta, used_sdp = better[0], used_sdp or better[1]
        return theta, used_sdp

    def _improved(self, theta: Array, exact: bool, nonnegative: bool) -> tuple[Array, bool] | None:
        """One damped step, if it lowers the error."""
        everything = np.ones(self._size, dtype=bool)
        goal, used_sdp = self._constrained(self._linearized(theta, exact), theta, everything, nonnegative)
        for k in range(_HALVINGS):
            trial = theta + (goal - theta) / 2**k
            if self.error(trial) < _PROGRESS * self.error(theta):
                return trial, used_sdp
        return None

    def _constrained(self, system: Array, theta: Array, free: Array, nonnegative: bool) -> tuple[Array, bool]:
        """Minimize ‖system @ [1, θ]‖ over the free entries: with bounds, and if that is not enough, as an SDP."""
        floors = {k: 0.0 for k, weight in enumerate(self._weights) if weight.names and nonnegative}
        if self._weights[self._own].names:
            floors[self._own] = _LEAST_OWN_WEIGHT
        lower = np.full(self._size, -np.inf)
        for k, floor in floors.items():
            lower[self._parts[k]] = self._weights[k].least_values(floor)
        result, (scaled, scale) = np.where(free, 0.0, theta), self._scaled_columns(system[:, 1:])
        M, scale, target = scaled[:, free], scale[free], -system @ np.append(1.0, result)
        result[free] = bounded_least_squares(M, target, lower[free] * scale) / scale
        matrices = _matrices(self._weights, self._parts, result)
        is_semidefinite = all(negative_share(unit_diagonal(matrices[k])) < _NEGATIVE_SHARE for k in floors)
        if is_semidefinite and is_positive_definite(matrices[self._own]):
            return result, False
        result[free] = np.maximum(self._semidefinite(M, target, scale, free, floors), lower[free])
        return result, True

    def _semidefinite(self, M: Array, target: Array, scale: Array, free: Array, floors: dict[int, float]) -> Array:
        """The free θ that minimize ‖M (scale θ) − target‖, with weight k at least floors[k] · I."""
        cp = require("cvxpy", "sdp", "Keeping a weight that is not diagonal semidefinite")
        unknown, size, constraints = cp.Variable(len(scale)), norm(target) or 1.0, []
        for k, floor in floors.items():
            weight, order = self._weights[k], len(self._weights[k].offset)
            if free[self._parts[k]].any():
                chosen = np.cumsum(free)[self._parts[k]] - 1
                entries = weight.basis.T @ cp.multiply(size / scale[chosen], unknown[chosen])
                constraints.append(weight.offset + cp.reshape(entries, (order, order), "C") >> floor * np.eye(order))
        minimize(cp.norm(M @ unknown - target / size), constraints)
        return unknown.value * size / scale

    def _scaled_columns(self, M: Array) -> tuple[Array, Array]:
        """M with columns of unit length, and their lengths. One that nearly vanishes is not blown up."""
        norms = np.maximum(np.linalg.norm(M, axis=0), self._natural_scale)
        largest = norms.max(initial=0) or 1.0
        has_effect = norms > _NO_EFFECT * largest
        scale = np.where(has_effect, norms, largest)
        return M / scale * has_effect, scale

    def directions(self, theta: Array) -> tuple[Array, Array, float]:
        """Bases, as rows, of the changes of θ that the gains notice and do not notice; and the condition number."""
        M, scale = self._scaled_columns(self._linearized(theta, exact=True)[:, 1:])
        _, singular, Vt = np.linalg.svd(M, full_matrices=M.shape[1] > len(M))
        rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0)))
        moves = np.linalg.norm(Vt[rank:], axis=0) > _MOVES
        return Vt[:rank] / scale, Vt[rank:] * moves / scale, float(singular[0] / singular[rank - 1]) if rank else 1.0

    def identifiability(self, theta: Array) -> Identifiability:
        _, free, condition = self.directions(theta)
        names = [name for form in self._forms for name in form.names]
        undetermined = [name for name, moves in zip(names, np.abs(free).sum(axis=0)) if moves]
        Q, R = self.changes(free / np.linalg.norm(free * self._to_user, axis=1, keepdims=True))
        return Identifiability(names, undetermined, Q, R, condition)


def _matrices(weights: Sequence[Weight], parts: Sequence[slice], theta: Array) -> list[Array]:
    return [weight.offset + weight.change(theta[part]) for weight, part in zip(weights, parts)]


def _natural_scale(weight: Weight, diagonal_effects: Array) -> Array:
    """The effect that each basis matrix would have without cancellation, judged by that of the diagonal entries."""
    units = np.sqrt(diagonal_effects)
    return abs(weight.basis) @ np.outer(units, units).ravel()
