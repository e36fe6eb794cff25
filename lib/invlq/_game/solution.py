"""What the inverse solvers return."""

from dataclasses import dataclass, field

from .._base.checks import Table
from .._base.display import Displayed, Row, cost_rows, first_few, named, numbers
from .._base.errors import ConvergenceError, InputError
from .._base.linalg import Array
from .certificate import TOLERANCE, Certificate
from .game import Game, discounting
from .plant import Plant


@dataclass(frozen=True, repr=False, eq=False)
class Step(Displayed):
    """One iterate: per player its gain K, value matrix X, state weight Q, and the norm of its error e.

    Q is None at steps for which it was not asked.
    """

    K: list[Array]
    X: list[Array]
    Q: list[Array] | None
    error: Array

    def _summary(self) -> list[str]:
        return [f"Iterate with error per player {numbers(self.error)}"]

    def _rows(self) -> list[Row]:
        return [named("K", self.K), named("X", self.X)] + ([named("Q", self.Q)] if self.Q else [])


@dataclass(frozen=True, repr=False, eq=False)
class Regression(Displayed):
    """The quality of the quadratic regression on one data set.

    Attributes
    ----------
    rank, unknowns : rank and number of columns of [I_xx, I_xu], each product x_a x_b counted once.
    condition : its condition number, with columns scaled to unit length.
    residual : share of the change in x_a x_b left unexplained, for the worst pair of states.
    intervals, interval : the number of equations, and the typical time that each spans.
    """

    rank: int
    unknowns: int
    condition: float
    residual: float
    intervals: int
    interval: float

    def _summary(self) -> list[str]:
        return [
            f"Regression on {self.intervals} intervals of {self.interval:.3g}: rank {self.rank} of {self.unknowns}, "
            f"condition {self.condition:.1e}, residual {self.residual:.1e}."
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Identifiability(Displayed):
    """Which of one player's weights the gains determine, once the scale is fixed.

    The costs in the structure that fit equally well are the positive multiples of
    ``Q[i] + Σ c_k Q_directions[k]`` with ``R[i][j] + Σ c_k R_directions[j][k]``. Signs are not taken into account.

    Attributes
    ----------
    weights, undetermined : names of the fitted weights, and of those that change along some direction.
    Q_directions : (d, n, n) array.
    R_directions : list of (d, m_j, m_j) arrays.
    condition : the condition number of the fit's equations, with each weight scaled to an effect of one. It says how
        alike the weights act, and not how accurate they are: for that, use `bracket_costs`.
    """

    weights: list[str]
    undetermined: list[str]
    Q_directions: Array
    R_directions: list[Array]
    condition: float

    @property
    def identifiable(self) -> bool:
        return not len(self.Q_directions)

    def __bool__(self) -> bool:
        return self.identifiable

    def _summary(self) -> list[str]:
        if self.identifiable:
            return ["Determined up to scale."]
        shown = first_few(self.undetermined)
        return [f"Not determined: {len(self.Q_directions)} free direction(s), which change {shown}."]


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Displayed):
    """Costs that explain the gains, with the evidence.

    Attributes
    ----------
    Q, R, S : the weights, as in `Game`. R is the full table, and S is None without cross terms.
    X : list of (n, n) value matrices.
    K, C : the gains and the output matrices.
    certificate : Certificate, computed afresh from the weights.
    method : name of the function that made the solution.
    plant : the plant, or None when only data were given.
    history : list of `Step`, from the iterative solvers. ``history[0]`` is the start.
    start : how an iterative solver started: "algorithm 1", "algorithm 3", "near target" or "zero".
    notes : each fallback, changed step or caveat, in words.
    regressions : one `Regression` per data set.
    B_estimate : the input matrices estimated from data.
    identifiability : from `fit_costs`, one `Identifiability` per player.
    discount, covariance : as in `Game`.
    """

    Q: list[Array]
    R: Table
    X: list[Array]
    K: list[Array]
    C: list[Array]
    certificate: Certificate
    method: str
    S: list[Array] | None = None
    plant: Plant | None = None
    history: list[Step] = field(default_factory=list)
    start: str | None = None
    notes: list[str] = field(default_factory=list)
    regressions: list[Regression] = field(default_factory=list)
    B_estimate: list[Array] | None = None
    identifiability: list[Identifiability] | None = None
    discount: float = 1.0
    covariance: Array | None = None

    @property
    def game(self) -> Game:
        """The game with these costs.

        Raises
        ------
        InputError
            If the plant is not known.
        """
        if self.plant is None:
            raise InputError("This solution came from data and has no plant; use Game(plant, solution.Q, solution.R).")
        return Game(self.plant, self.Q, self.R, self.S, discount=self.discount, covariance=self.covariance)

    def _summary(self) -> list[str]:
        steps = f", after {len(self.history) - 1} step(s) from the start '{self.start}'" if self.history else ""
        lines = [f"Costs from {self.method}{steps}", *self.certificate._summary(), *self.notes]
        is_plain_fit = self.method == "fit_costs" and self.certificate.basis == "model"
        if is_plain_fit and self.certificate.gain_error.max() > TOLERANCE:
            lines.append(
                "If the gains are rounded, a weight can be far off: bracket_costs says what the digits reveal."
            )
        lines += discounting(self.discount, self.plant)
        lines += [regression._summary()[0] for regression in self.regressions]
        return lines + [f"Player {i + 1}: {entry._summary()[0]}" for i, entry in enumerate(self.identifiability or [])]

    def _rows(self) -> list[Row]:
        return cost_rows(self.Q, self.R, self.S)


def certified(solution: Solution) -> Solution:
    """Let a solution that claims to be exact through only if its certificate holds."""
    certificate = solution.certificate
    if not certificate.is_nash:
        raise ConvergenceError(
            f"{solution.method} found costs that miss the certificate. {certificate} The problem is ill conditioned: "
            "pass a larger tolerance, or get the nearest fit with fit_costs.",
            solution.history,
        )
    return solution
