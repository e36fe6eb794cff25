"""One player's equilibrium condition, as linear equations in the weights θ of a structure."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np

from .._base.convex import bounded_least_squares, minimize
from .._base.errors import require
from .._base.linalg import Array, is_positive_definite, negative_share, norm, sym, unit_diagonal
from .._game.condition import Condition, curves_upward
from .._game.solution import Identifiability
from .responses import Pattern, responses
from .structure import Weight, balanced_forms

_LEAST_OWN_WEIGHT = 1e-8  # in balanced units, relative to R_ii[0, 0] = 1; it keeps R_ii invertible
_SUNK = 100 * _LEAST_OWN_WEIGHT  # an own weight below this is held up only by that floor
_ROUNDING = 1e-9  # relative size of an error, a singular value or a negative eigenvalue that counts as zero
_MOVES, _MOVES_IN_NOISE = 1e-6, 0.05  # a weight's part in a free direction, for it to count as undetermined
_CLEAR = 3.0  # standard errors by which an effect must stand out; dividing by a smaller one has no bound
_MOST_BLUR = 0.1  # of the weakest direction; beyond it, the error of eigenvectors could make a free one look determined
_MOST_STEPS, _HALVINGS, _PROGRESS = 10, 6, 1 - 1e-6  # an exact fit takes one step, and an inexact one a few


class Target(NamedTuple):
    """The feedback F to come near to, in balanced units. The distance to F' is ‖(F' − F) view / sizes‖."""

    F: Array
    view: Array
    sizes: Array


class Directions(NamedTuple):
    """Bases, as rows, of the changes of θ that the gains notice and of those that they do not."""

    determined: Array
    free: Array
    condition: float  # the condition number of the equations, along the determined ones


class PlayerFit:
    """Fits one player's weights θ to its gain.

    ``forms`` is [Q, R_i1, ..., R_iN], and S a known cross term. All work is in balanced units, and θ is too.

    The slope G and the curvature H of the `Condition` are affine in θ. Each is held as a stack whose first axis acts on
    [1, θ]. One step of policy improvement takes the feedback to F_i − H⁻¹G, and the fit brings that near a
    `Target`, which is F_i itself unless `at` says otherwise.
    """

    def __init__(self, condition: Condition, forms: Sequence[Weight], player: int, S: Array | None = None) -> None:
        self._forms = forms
        self._player = player
        self._own = player + 1
        self.S = S
        self._weights, self._to_user = balanced_forms(forms, condition.units, player)
        ends = np.cumsum([0] + [len(form.names) for form in forms])
        self._parts = [slice(*pair) for pair in zip(ends, ends[1:])]
        self._size = int(ends[-1])
        self.names = [name for form in forms for name in form.names]
        self.used_sdp = False

        own = self._weights[self._own]
        # R_ii as a stack, and the factor that takes a slope back to the user's units.
        self._R = np.zeros((1 + self._size, *own.offset.shape))
        self._R[0] = own.offset
        self._R[1:][self._parts[self._own]] = own.change(np.eye(len(own.names)))
        unit = condition.units.inputs[player]
        self._slope_unit = forms[self._own].offset[0, 0] * unit[0] ** 2 / unit[:, None]
        self._cross = None if S is None else S * condition.units.state[:, None] / self._slope_unit.T
        self._set_up(condition, None)

    def at(self, condition: Condition, target: Target | None = None) -> "PlayerFit":
        """The same structure under another condition in the same units."""
        other = copy(self)
        other._set_up(condition, target)
        return other

    def _set_up(self, condition: Condition, target: Target | None) -> None:
        """Take this condition and target, and build the equations for them."""
        self._condition = balanced = condition.balanced
        player = self._player
        own = self._weights[self._own]
        if target is None:
            view = balanced.seen(player, np.eye(balanced.plant.n_states))
            target = Target(balanced.F[player], view, balanced.sizes(player))
        self._view = target.view
        self._away = (balanced.F[player] - target.F) @ target.view
        if own.names:
            self._sizes = target.sizes[:, None] * len(target.sizes) ** 0.5
        else:  # a known R_ii says what an error in each input costs
            price = np.sqrt(own.offset.diagonal())
            self._sizes = norm(price * target.sizes) / price[:, None]
        self._build(exact=False)

    # The equations

    def _build(self, exact: bool) -> None:
        """Build the stacks G and H, and the effect that each weight would have without cancellation."""
        condition, i = self._condition, self._player
        B = condition.plant.B[i]

        # Q is paid on the state or on the outputs, and R_ij on player j's feedback.
        outputs = self._weights[0].output
        signals = [np.eye(condition.plant.n_states) if outputs is None else outputs, *condition.F]
        patterns = [Pattern(T, weight.offset_basis_and_diagonal) for T, weight in zip(signals, self._weights)]
        found, self._inexactness = responses(condition.loop, B, patterns, exact)

        # BᵀX has a fixed part, and a part for each entry of θ.
        fixed = np.zeros_like(found[0][:1])
        free, scales = [], []
        for weight, stack in zip(self._weights, found):
            of_offset, of_basis, of_diagonal = np.split(stack, [1, 1 + len(weight.names)])
            fixed += of_offset
            free.append(of_basis)
            effects = np.linalg.norm(self._seen(condition.times_N(of_diagonal)) / self._sizes, axis=(1, 2))
            scales.append(weight.magnitudes @ np.sqrt(np.outer(effects, effects)).ravel())
        self._natural_scale = np.concatenate(scales)
        BX = np.concatenate([fixed, *free])

        known_slope = np.zeros_like(condition.F[i])
        if self._cross is not None:  # it adds −S F − FᵀSᵀ to the running weight, and −Sᵀ to the slope
            BX[0] -= B.T @ condition.loop.solve(2 * sym(self._cross @ condition.F[i]))
            known_slope = self._cross.T
        G = condition.slope(i, self._R, BX)  # R_ii F_i − BᵀX N
        G[0] -= known_slope
        self._G = self._seen(G)
        self._H = condition.curvature(i, self._R, BX)

    def _seen(self, slopes: Array) -> Array:
        """The part of the slopes that the player can act on, in the coordinates of the target's distance."""
        return self._condition.playable_part(self._player, slopes) @ self._view

    @property
    def equations(self) -> Array:
        """The matrix that takes [1, θ] to the flattened slope, as the user's condition sees it."""
        return (self._G * self._slope_unit).reshape(1 + self._size, -1).T

    def slope_sizes(self, theta: Array) -> Array:
        """The slope that would move the gain by its own size, for each row of `equations`."""
        sizes = np.abs(_at(self._stiffness(theta), theta)) @ self._sizes * self._slope_unit
        return np.repeat(sizes, self._G.shape[2])

    def _stiffness(self, theta: Array) -> Array:
        """The stack that stands for H, as in `Condition.stiffness`: R where H is singular or gives no minimum."""
        if self._H is self._R:  # as in continuous time
            return self._R
        return self._H if curves_upward(_at(self._H, theta), _at(self._R, theta)) else self._R

    def _miss(self, theta: Array) -> Array:
        """M = H⁻¹G."""
        return np.linalg.solve(_at(self._stiffness(theta), theta), _at(self._G, theta))

    def error(self, theta: Array) -> float:
        """The distance from the improved feedback to the target."""
        return norm((self._miss(theta) - self._away) / self._sizes)

    def _linearized(self, theta: Array, follow_curvature: bool) -> Array:
        """The entries of that distance near θ, as a matrix on [1, θ'].

        To first order, M(θ') = M + H⁻¹(G(θ') − H(θ') M), where M and H are those at θ. With H frozen it is H⁻¹G(θ').
        """
        H = self._stiffness(theta)
        inverse = np.linalg.inv(_at(H, theta))
        system = inverse @ self._G
        if follow_curvature:
            miss = self._miss(theta)
            system -= inverse @ H @ miss
            system[0] += miss
        system[0] -= self._away
        return (system / self._sizes).reshape(1 + self._size, -1).T

    # Solving them

    def best(self, nonnegative: bool) -> Array:
        """The θ with the least error. A fit that is too ill conditioned for eigenvectors is done again without them."""
        theta = self._least_error(nonnegative)
        if self._inexactness and self._inexactness * self.directions(theta).condition > _MOST_BLUR:
            self._build(exact=True)
            return self._least_error(nonnegative)
        return theta

    def _least_error(self, nonnegative: bool) -> Array:
        """The θ whose improved feedback is nearest to the target."""
        # Step 1: with R_ii = I and H frozen, the error is linear in the other weights.
        # An R_ii that the gains do not determine is then left as it is, and not pushed to its bound.
        theta = self._at_own_weights(self._own_identity, nonnegative)
        is_linear = self._H is self._R and not self._own_identity.size
        if is_linear:
            return theta
        # Step 2: free R_ii too, and let H follow the weights.
        return self.descended(theta, nonnegative)

    @property
    def _own_identity(self) -> Array:
        """The entries of θ for R_ii = I."""
        return np.maximum(self._weights[self._own].least_values(1.0), 0.0)  # 1 on the diagonal, 0 off it

    def _at_own_weights(self, own: Array, nonnegative: bool) -> Array:
        """The θ with these entries for R_ii, and the best others while H is frozen."""
        is_own = np.zeros(self._size, dtype=bool)
        is_own[self._parts[self._own]] = True
        theta = np.zeros(self._size)
        theta[is_own] = own
        system = self._linearized(theta, follow_curvature=False)
        return self._constrained(system, theta, ~is_own, nonnegative)

    def _lifted(self, theta: Array, nonnegative: bool) -> Array:
        """θ with each own weight that has sunk to its floor put back at 1, and the other matrices fitted again."""
        own = theta[self._parts[self._own]]
        has_sunk = (self._own_identity > 0) & (own < _SUNK)
        if not has_sunk.any():
            return theta
        return self._at_own_weights(np.where(has_sunk, 1.0, own), nonnegative)

    def descended(self, theta: Array, nonnegative: bool) -> Array:
        """Gauss–Newton steps on the error itself, from θ, for as long as they help."""
        for _ in range(_MOST_STEPS):
            if self.error(theta) <= _ROUNDING:
                break
            previous = theta
            theta = self._improved(theta, nonnegative)
            if theta is previous:
                break
        # A step can take the weights of an axis to nothing, if no gain reveals their scale.
        lifted = self._lifted(theta, nonnegative)
        is_as_good = _PROGRESS * self.error(lifted) <= max(self.error(theta), _ROUNDING)
        return lifted if is_as_good else theta

    def _improved(self, theta: Array, nonnegative: bool) -> Array:
        """One damped step if it lowers the error, and otherwise θ itself."""
        everything = np.ones(self._size, dtype=bool)
        system = self._linearized(theta, follow_curvature=True)
        goal = self._constrained(system, theta, everything, nonnegative)
        for k in range(_HALVINGS):
            trial = (1 - 0.5**k) * theta + 0.5**k * goal
            if self.error(trial) < _PROGRESS * self.error(theta):
                return trial
        return theta

    def _floors(self, nonnegative: bool) -> dict[int, float]:
        """The least eigenvalue allowed to each matrix that is kept semidefinite, by its place in ``forms``."""
        floors = {k: 0.0 for k, weight in enumerate(self._weights) if weight.names and nonnegative}
        if self._weights[self._own].names:
            floors[self._own] = _LEAST_OWN_WEIGHT
        return floors

    def lower_bounds(self, nonnegative: bool) -> Array:
        """The least value of each entry of θ, or −inf."""
        lower = np.full(self._size, -np.inf)
        for k, floor in self._floors(nonnegative).items():
            lower[self._parts[k]] = self._weights[k].least_values(floor)
        return lower

    def _constrained(self, system: Array, theta: Array, free: Array, nonnegative: bool) -> Array:
        """Minimize ‖system @ [1, θ]‖ over the free entries of θ, with the weights kept semidefinite."""
        floors = self._floors(nonnegative)
        lower = self.lower_bounds(nonnegative)[free]
        # Move the fixed entries to the right side, and scale the columns of the others.
        result = np.where(free, 0.0, theta)
        right_side = -_at(system.T, result)
        M, scale = self._scaled_columns(system[:, 1:])
        M = M[:, free]
        scale = scale[free]
        # Bounds on the diagonal are enough for diagonal weights.
        result[free] = bounded_least_squares(M, right_side, lower * scale) / scale
        matrices = self._matrices(self._weights, result)
        is_semidefinite = all(negative_share(unit_diagonal(matrices[k])) < _ROUNDING for k in floors)
        if is_semidefinite and is_positive_definite(matrices[self._own]):
            return result
        # Others need a semidefinite program.
        self.used_sdp = True
        result[free] = np.maximum(self._semidefinite(M, right_side, scale, free, floors), lower)
        return result

    def _semidefinite(self, M: Array, target: Array, scale: Array, free: Array, floors: dict[int, float]) -> Array:
        """The free θ that minimize ‖M (scale θ) − target‖, with weight k at least floors[k] · I."""
        cp = require("cvxpy", "sdp", "Keeping a weight that is not diagonal semidefinite")
        unknown = cp.Variable(len(scale))
        size = norm(target) or 1.0
        constraints = []
        for k, floor in floors.items():
            weight = self._weights[k]
            order = len(self._weights[k].offset)
            if free[self._parts[k]].any():
                chosen = np.cumsum(free)[self._parts[k]] - 1
                entries = weight.basis.T @ cp.multiply(size / scale[chosen], unknown[chosen])
                constraints.append(weight.offset + cp.reshape(entries, (order, order), "C") >> floor * np.eye(order))
        minimize(cp.norm(M @ unknown - target / size), constraints)
        return unknown.value * size / scale

    def _scaled_columns(self, M: Array) -> tuple[Array, Array]:
        """M with columns of unit length, and their lengths. One that acts only through rounding is not blown up."""
        norms = np.maximum(np.linalg.norm(M, axis=0), self._natural_scale)
        largest = norms.max(initial=0) or 1.0
        has_effect = norms > _ROUNDING / 10 * largest
        scale = np.where(has_effect, norms, largest)
        return np.where(has_effect, M / scale, 0.0), scale

    # Reading the answer

    def _matrices(self, weights: Sequence[Weight], theta: Array) -> list[Array]:
        return [weight.offset + weight.change(theta[part]) for weight, part in zip(weights, self._parts)]

    def costs(self, theta: Array) -> tuple[Array, list[Array]]:
        """Q and the row of R, in the user's units."""
        W, *R = self._matrices(self._forms, theta * self._to_user)
        return sym(self._forms[0].expand(W)), R

    def changes(self, directions: Array) -> tuple[Array, list[Array]]:
        """The changes of Q and of the row of R, in the user's units, for each row of ``directions``."""
        W, *R = (form.change((directions * self._to_user)[:, part]) for form, part in zip(self._forms, self._parts))
        return self._forms[0].expand(W), R

    def fitted_entries(self) -> list[Array]:
        """Masks of the entries that depend on θ, for Q and then for each R_ij."""
        of_Q, of_R = self.changes(np.eye(self._size))
        return [np.count_nonzero(stack, axis=0) > 0 for stack in (of_Q, *of_R)]

    def directions(self, theta: Array, draws: Sequence["PlayerFit"] = ()) -> Directions:
        """Split the changes of θ into those that the gains notice and those that they do not, by a test of rank.

        ``draws`` are the same equations under errors of estimation. An effect that they blur is not noticed either.
        """
        # At the floor, the direction that rescales an input's own axis would be too short to see.
        theta = self._lifted(theta, nonnegative=False)
        M, scale = self._scaled_columns(self._effects(theta))
        U, singular, Vt = np.linalg.svd(M, full_matrices=M.shape[1] > len(M))
        exact_rank = int(np.sum(singular > _ROUNDING * singular.max(initial=0)))
        rank = exact_rank
        if draws:
            others = np.array([draw._effects(theta) / scale for draw in draws])
            blur = np.einsum("ak,dab,kb->dk", U[:, :rank], others, Vt[:rank]).std(axis=0)  # of each singular value
            stands_out = singular[:rank] > _CLEAR * blur
            rank = int(np.sum(np.cumprod(stands_out)))  # up to the first that does not

        determined, free = Vt[:rank], Vt[rank:]
        least_part = _MOVES if rank == exact_rank else _MOVES_IN_NOISE
        moves = np.linalg.norm(free, axis=0) > least_part
        condition = float(singular[0] / singular[rank - 1]) if rank else 1.0
        return Directions(determined / scale, np.where(moves, free / scale, 0.0), condition)

    def _effects(self, theta: Array) -> Array:
        """How the improved feedback moves with each entry of θ, as columns."""
        return self._linearized(theta, follow_curvature=True)[:, 1:]

    def identifiability(self, theta: Array, draws: Sequence["PlayerFit"]) -> Identifiability:
        _, free, condition = self.directions(theta, draws)
        undetermined = [self.names[k] for k in np.flatnonzero(free.any(axis=0))]
        Q, R = self.changes(free / np.linalg.norm(free * self._to_user, axis=1, keepdims=True))
        return Identifiability(self.names, undetermined, Q, R, condition)


def _at(stack: Array, theta: Array) -> Array:
    """The value at θ of a stack that acts on [1, θ]."""
    return np.tensordot(np.append(1.0, theta), stack, 1)
