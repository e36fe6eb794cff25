"""What makes gains an equilibrium. The certificate, the fits and the forward solver all ask this one object."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._base.linalg import Array, column_norms, is_positive_definite, norm, sym
from .._base.lyapunov import Lyapunov, Stein
from .._base.riccati import continuous_riccati, discrete_riccati
from .plant import Plant
from .units import Units, gain_sizes, noticeable_gain, relative_error

_UNEXCITED = 1e-13  # variance of an output, relative to the state's
_FLAT = 1e-9  # curvature, relative to its first term; where the others cancel that, rounding leaves less
DISCOUNT_IT = (
    "A state that nobody minds, such as the position under speed control, leaves a pole on the stability boundary. The "
    "costs can then be finite, but an equilibrium must make every mode decay. A discount just below 1 does that: pass "
    "discount= to Game, solve, fit_costs, bracket_costs, bootstrap_costs, infer_costs or return_difference."
)


class Condition:
    """The equilibrium condition at the state feedback F, in continuous time.

    Player i's value matrix is X = loop.solve(running weight), and its gain is optimal when the slope

        G = R_ii F_i − S_iᵀ − B_iᵀ X N

    vanishes, and the curvature H is positive definite. Here N = I and H = R_ii. Three things vary:

    - A discount ρ adds the rate ``decay`` = −½ ln ρ to the decay of every mode.
    - Discrete time has other N and H: see `DiscreteCondition`.
    - Averaging over initial states with a ``covariance`` asks only for G L C_iᵀ = 0, where L = `spread`.

    The methods take BX = B_iᵀX. They are linear in it and in R, so they take stacks of both too.
    """

    def __init__(
        self, plant: Plant, F: Sequence[Array], decay: float, covariance: Array | None, units: Units | None = None
    ) -> None:
        self.plant = plant
        self.F = list(F)
        self.decay = decay
        self.covariance = covariance
        self.A_cl = plant.A - np.hstack(plant.B) @ np.vstack(F)
        self.units = units or Units.balancing(plant, self.A_cl, F)
        self._views: dict[int, tuple[Array, Array]] = {}

    # What depends on the kind of time

    input_factor = 1.0  # the discounted state is driven through this multiple of B

    @cached_property
    def loop(self) -> Lyapunov:
        """The closed loop of the discounted state, which must be stable."""
        return Lyapunov(self.A_cl - self.decay * np.eye(len(self.A_cl)), self.units.state)

    def undiscounted(self, pole: complex) -> complex:
        """The pole of A_cl behind one of `loop`."""
        return pole + self.decay

    def times_N(self, M: Array) -> Array:
        return M

    def N_change(self, BX: Array, loop_change: Array) -> Array | float:
        """BX dN, for a change of A_cl."""
        return 0.0

    def singular_form(self) -> tuple[Array, Array, Array] | None:
        """The singular value decomposition of N, or None where N = I."""
        return None

    def curvature(self, i: int, R: Array, BX: Array) -> Array:
        return R

    def riccati(self, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array]:
        """The value and the gain of the best further feedback through B. Raises LinAlgError if there is none."""
        return continuous_riccati(self.loop.A, B, Q, R, S)

    # The same in both

    @property
    def worst_pole(self) -> complex:
        return self.undiscounted(self.loop.worst_pole)

    def at(self, F: Sequence[Array], decay: float | None = None, plant: Plant | None = None) -> "Condition":
        """The same condition at other gains, keeping these units."""
        return type(self)(plant or self.plant, F, self.decay if decay is None else decay, self.covariance, self.units)

    @cached_property
    def balanced(self) -> "Condition":
        """The same condition in its own `units`. It shares the Schur form."""
        units = self.units
        moved = type(self)(
            units.plant(self.plant), units.feedback(self.F), self.decay, units.covariance(self.covariance), units.ones
        )
        moved.loop.schur = self.loop.schur
        return moved

    def slope(self, i: int, R: Array, BX: Array, S: Array | None = None) -> Array:
        G = R @ self.F[i] - self.times_N(BX)
        return G if S is None else G - S.T

    def stiffness(self, i: int, R: Array, BX: Array) -> Array:
        """What turns a slope into a change of gain: the curvature, or R where that gives no minimum."""
        H = self.curvature(i, R, BX)
        return H if H is R or curves_upward(H, R) else R

    def miss(self, i: int, R: Array, BX: Array, S: Array | None = None) -> Array:
        """F_i minus the feedback that one step of policy improvement would give."""
        return np.linalg.solve(self.stiffness(i, R, BX), self.playable_part(i, self.slope(i, R, BX, S)))

    def seen(self, i: int, M: Array) -> Array:
        """Rows such as F_i's, in the coordinates where their length is measured.

        Those are the balanced units. On average they are the player's outputs, scaled to unit covariance.
        """
        return M * self.units.state if self.covariance is None else M @ self._view(i)[0]

    def sizes(self, i: int) -> Array:
        """What a change in each of the player's inputs is relative to."""
        scale = self.units.state
        noticeable = noticeable_gain(self.plant.B[i] / scale[:, None], self.loop.margin)
        if self.covariance is not None:
            noticeable = noticeable * norm(self._view(i)[0] / scale[:, None])
        return gain_sizes(self.seen(i, self.F[i]), noticeable)

    def step_size(self, i: int, miss: Array) -> float:
        """The length of a change of feedback, relative to the feedback. Searches steer by it, as it needs no costs."""
        return relative_error(self.seen(i, miss), self.sizes(i))

    def is_minimum(self, i: int, R: Array, BX: Array, S: Array | None = None) -> bool:
        """The second-order test."""
        if self.covariance is None:
            return curves_upward(self.curvature(i, R, BX), R)
        return bool(np.linalg.eigvalsh(self._averaged_hessian(i, R, BX, S))[0] > _FLAT)

    # Averaging

    @cached_property
    def spread(self) -> Array:
        """L, the discounted sum of the state's covariance over time. Without a covariance, starts are of unit size."""
        return self.loop.solve_adjoint(np.diag(self.units.state**2) if self.covariance is None else self.covariance)

    def spread_change(self, loop_change: Array) -> Array:
        """dL, for a change of A_cl."""
        N = self.times_N(np.eye(len(loop_change)))
        return self.loop.solve_adjoint(2 * sym(loop_change @ self.spread @ N.T))

    def playable_part(self, i: int, M: Array, spread_change: Array | None = None) -> Array:
        """M L C_iᵀ (C_i L C_iᵀ)⁻¹ C_i on average, and otherwise M. ``spread_change`` replaces the first L."""
        if self.covariance is None:
            return M
        view, white = self._view(i)
        return (M @ view if spread_change is None else M @ spread_change @ white.T) @ white

    def _view(self, i: int) -> tuple[Array, Array]:
        """L Wᵀ and W, where W x is the player's output scaled to unit covariance."""
        if i not in self._views:
            scale = self.units.state
            C = self.plant.C[i]
            C = C / column_norms((C * scale).T)[:, None]
            self._check_excited(i, C @ self.spread @ C.T, norm(self.spread / np.outer(scale, scale)))
            white = np.linalg.solve(np.linalg.cholesky(C @ self.spread @ C.T), C)
            self._views[i] = self.spread @ white.T, white
        return self._views[i]

    def _check_excited(self, i: int, output_spread: Array, state_spread: float) -> None:
        assert self.covariance is not None
        values, vectors = np.linalg.eigh(output_spread)
        if values[0] > _UNEXCITED * state_spread:
            return
        if is_positive_definite(self.covariance) and is_positive_definite(output_spread):
            return
        rows = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3).tolist()
        which = f"row {rows[0]}" if len(rows) == 1 else f"a combination of rows {rows}"
        raise InputError(
            f"The covariance does not excite the output of player {i + 1}: {which} of C[{i}] never moves, so no "
            "average can judge the gain on it. Add variance that reaches it, or drop that output."
        )

    def _averaged_hessian(self, i: int, R: Array, BX: Array, S: Array | None) -> Array:
        """The Hessian of tr(XΣ)/2 in K_i, in coordinates where the first of its terms is about I.

        For two changes a and b of F_i it is ⟨a, H b L⟩ + ⟨a, G dL(b)⟩ + ⟨b, G dL(a)⟩.
        """
        white = self._view(i)[1]
        G = self.slope(i, R, BX, S)
        root = np.linalg.inv(np.linalg.cholesky(sym(self.stiffness(i, R, BX))))
        B = self.plant.B[i] @ root.T
        coupling = []
        for a, b in np.ndindex(len(R), len(white)):
            coupling.append((root @ G @ self.spread_change(-np.outer(B[:, a], white[b])) @ white.T).ravel())
        first = np.kron(sym(root @ self.curvature(i, R, BX) @ root.T), np.eye(len(white)))
        return first + 2 * sym(np.array(coupling))


class DiscreteCondition(Condition):
    """The same in discrete time, where N = ρ A_cl and H = R_ii + ρ B_iᵀXB_i."""

    @cached_property
    def input_factor(self) -> float:  # type: ignore[override]
        return math.exp(-self.decay)

    @cached_property
    def loop(self) -> Lyapunov:
        return Stein(self.input_factor * self.A_cl, self.units.state)

    def undiscounted(self, pole: complex) -> complex:
        return pole / self.input_factor

    def times_N(self, M: Array) -> Array:
        return self.input_factor * M @ self.loop.A

    def N_change(self, BX: Array, loop_change: Array) -> Array:
        return self.input_factor**2 * BX @ loop_change

    def singular_form(self) -> tuple[Array, Array, Array]:
        return np.linalg.svd(self.input_factor * self.loop.A)

    def curvature(self, i: int, R: Array, BX: Array) -> Array:
        return R + self.input_factor**2 * BX @ self.plant.B[i]

    def riccati(self, B: Array, Q: Array, R: Array, S: Array) -> tuple[Array, Array]:
        return discrete_riccati(self.loop.A, self.input_factor * B, Q, R, S)


def curves_upward(H: Array, R: Array) -> bool:
    return is_positive_definite(sym(H) - _FLAT * R)


def condition_at(
    plant: Plant, F: Sequence[Array], discount: float = 1.0, covariance: Any = None, units: Units | None = None
) -> Condition:
    kind = Condition if plant.dt is None else DiscreteCondition
    return kind(plant, F, -math.log(discount) / 2, covariance, units)


def stable_condition(
    plant: Plant, K: Any, discount: Any = 1.0, covariance: Any = None, name: str = "K"
) -> tuple[list[Array], Condition]:
    """Check what the user gave: the gains, and the condition at them. They must stabilize the plant."""
    check.instance(plant, Plant, "plant")
    gains = check.gains(K, plant.input_sizes, plant.C, name)
    spread = check.covariance(covariance, "covariance", plant.n_states)
    condition = condition_at(plant, check.feedback(gains, plant.C), check.discount(discount), spread)
    if not condition.loop.is_stable:
        opposite = condition.at([-F_i for F_i in condition.F])
        place = format_pole(condition.worst_pole)
        if plant.dt is not None and not condition.loop.is_marginal:
            place += f", and in discrete time its size must be below {1 / condition.input_factor:.4g}"
            place += f", which it exceeds by {abs(condition.worst_pole) - 1 / condition.input_factor:.2g}"
        raise unstable_gains(name, place, condition.loop.is_marginal, opposite.loop.is_stable)
    return gains, condition


def unstable_gains(name: str, pole: str, is_marginal: bool, opposite_is_stable: bool) -> InputError:
    remedies = [DISCOUNT_IT] if is_marginal else []
    if opposite_is_stable:
        remedies.append(f"The sign convention is u = -K y, and -{name} would stabilize it: flip the sign.")
    remedy = " ".join(remedies) or "Only gains that stabilize can be an equilibrium."
    return InputError(f"{name} does not stabilize the plant: the worst pole is {pole}. {remedy}")


def format_pole(pole: complex) -> str:
    return f"{pole.real:.4g}" + (f" ± {abs(pole.imag):.4g}j" if pole.imag else "")
