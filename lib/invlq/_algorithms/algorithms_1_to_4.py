"""The paper's iterations. Algorithms 1 and 2 run on a model; 3 and 4 are the same steps on maps learned from data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base import checks as check
from .._base.errors import ConvergenceError, InputError, StepSizeError, warn_about_data
from .._base.linalg import Array, norm
from .._game.certificate import Certificate
from .._game.game import implied_state_weights, input_cost
from .._game.plant import Plant
from .._game.solution import Solution, Step, certified
from .data_dynamics import DataDynamics
from .dynamics import Dynamics, ModelDynamics
from .fixed_steps import MOST_STEPS, FixedSteps, ran_out
from .gain_map import MOST_CORRECTION_STEPS, GainMap, check_arrival, descent_steps
from .stopping import Stopping, jump_note

_NEWTON_CONVERGED = 1e-10  # relative residual; a few digits above rounding
_FAR_WORSE = 100.0  # times the error that the data leave in the smallest costs
_DIVERGED = 1e50  # its fourth power, which a step can form, is still a float


def solve_model_based(
    plant: Plant,
    K: Any,
    R: Any = None,
    alpha: Any = None,
    beta: Any = None,
    gradient: str = "exact",
    *,
    max_steps: int = MOST_STEPS,
    tolerance: float | None = None,
    steps: int | None = None,
    delta: Any = None,
) -> Solution:
    """Find costs by the paper's Algorithms 1 and 2.

    From the start that Algorithm 1 gives, repeat for each player, with e_i = R_ii⁻¹B_iᵀX_i C_i⁺ − K_i:

        X_i ← 𝒢(X_i − β_i (B_i R_ii⁻¹ e_i C_i⁺ᵀ + transpose)),

    where the correction 𝒢 makes X_i playable by output feedback. Every iterate is stable and is an equilibrium of its
    own costs. If Algorithm 1 fails, the run starts near the target, and ``start`` and ``notes`` say so.

    Parameters
    ----------
    plant, K, R : as in `solve`.
    alpha : step size of 𝒢, one number or one per player. None projects exactly.
    beta : step size of the descent, likewise. None uses a line search, preconditioned when that is slow.
    gradient : "exact", or "paper" for the scalar gradient behind the printed numbers (one input and output each).
    max_steps : most steps of Algorithm 2.
    tolerance : largest gain error that the certificate passes; 1e-6 by default.
    steps : run exactly this many steps of Algorithm 2.
    delta : stop at the paper's test ‖e_i e_iᵀ‖ ≤ δ_i, or at ``steps`` or else ``max_steps`` if that comes first. One
        number or one per player. With ``steps`` or ``delta`` the costs are the last iterate's. K is still the targets,
        so the certificate may fail, and that is no error.

    Raises
    ------
    InputError
        For bad shapes or values, a discrete-time plant, gains that do not stabilize, or fixed steps that diverge
        or are too slow to arrive.
    NoSolutionError
        If R_ii cannot work for a player with several inputs.
    ConvergenceError
        If the steps run out or the result cannot be certified. It carries the history.

    Examples
    --------
    >>> plant = Plant([[1, 1], [0, 2]], B=[[1, 0], [0, 1]], C=[[1, 0], [0, 1]])
    >>> solution = solve_model_based(plant, K=[3, 4], beta=0.6)
    >>> solution.start, solution.certificate.is_nash
    ('algorithm 1', True)
    >>> short = solve_model_based(plant, K=[3, 4], beta=0.6, steps=2)
    >>> len(short.history), short.certificate.is_nash
    (3, False)
    """
    check.instance(plant, Plant, "plant")
    stages = Stages(plant, K, R, alpha, beta, gradient, tolerance=tolerance)
    solution = stages.run(max_steps=max_steps, steps=steps, delta=delta)
    return certified(solution) if steps is None and delta is None else solution


def solve_model_free(
    recording: Any,
    C: Any,
    K: Any,
    R: Any = None,
    alpha: Any = None,
    beta: Any = None,
    gradient: str = "exact",
    *,
    interval: float | None = None,
    every_Q: bool = True,
    max_steps: int = MOST_STEPS,
    tolerance: float | None = None,
    steps: int | None = None,
    delta: Any = None,
) -> Solution:
    """Find costs from recorded trajectories by the paper's Algorithms 3 and 4, without A or B.

    Over any interval, and for any symmetric X,

        Δ(xᵀXx) = ∫ xᵀ(AᵀX + XA)x dt + 2 Σ_j ∫ u_jᵀ(B_jᵀX)x dt.

    Regression on many intervals gives both bracketed terms, and the iterations of `solve_model_based` run on those.
    Sensor noise ruins this regression: for noisy data, use `identify_plant` and `solve`.

    Parameters
    ----------
    recording : a Recording, or a list of Recordings of one plant, with at most 30 states and probing on every input.
    C : list of (p_i, n) output matrices, or None for state feedback.
    K, R, alpha, beta, gradient, max_steps, steps, delta : as in `solve_model_based`.
    interval : time that each equation spans. None chooses it from the data.
    every_Q : compute Q_i at every step of the history, or only at the last.
    tolerance : largest error that the certificate passes, the data's included; 1e-3 by default.

    Raises
    ------
    ExcitationError
        If the data do not determine the regression, or a state is at rest in them.
    InputError, NoSolutionError, ConvergenceError
        As in `solve_model_based`. `InputError` also for data that are far from any linear plant.

    Warns
    -----
    DataWarning
        If the data fit too badly to certify the answer. The certificate then fails.
    """
    if isinstance(recording, Plant):
        raise InputError("solve_model_free takes recordings; with a Plant, use solve or solve_model_based.")
    stages = Stages(recording, K, R, alpha, beta, gradient, C=C, interval=interval, tolerance=tolerance)
    solution = stages.run(max_steps=max_steps, every_Q=every_Q, steps=steps, delta=delta)
    caveats = stages._caveats(solution)
    warn_about_data(caveats)
    return replace(solution, notes=solution.notes + caveats)


class _Run(NamedTuple):
    """The iterates of Algorithm 2 or 4, and the steps among them that were not plain gradient steps, in words."""

    history: list[Step]
    notes: list[str]


class Stages:
    """The stages of Algorithms 1 to 4, to be called one at a time.

    `solve_model_based` and `solve_model_free` call `run`, which calls sweep, newton, gains, correct and descend.

    Parameters
    ----------
    system : a Plant, or a Recording or list of Recordings.
    K, R, alpha, beta, gradient, tolerance : as in `solve_model_based`.
    C, interval : as in `solve_model_free`. For recordings only.

    Attributes
    ----------
    K, R, B : the target gains, the full table of weights, and the input matrices (estimated, with recordings).

    Examples
    --------
    >>> stages = Stages(Plant([[1, 1], [0, 2]], [[1, 0], [0, 1]], [[1, 0], [0, 1]]), K=[3, 4])
    >>> X = stages.newton(stages.sweep())
    >>> [round(K_i.item(), 3) for K_i in stages.gains(X)]
    [2.414, 4.236]
    """

    def __init__(
        self,
        system: Any,
        K: Any,
        R: Any = None,
        alpha: Any = None,
        beta: Any = None,
        gradient: str = "exact",
        *,
        C: Any = None,
        interval: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        check.choice(gradient, "gradient", ["exact", "paper"])
        self._dynamics: Dynamics
        if isinstance(system, Plant):
            if C is not None or interval is not None:
                raise InputError("C and interval go with recordings; a Plant has its own C.")
            self._dynamics = ModelDynamics(system)
        else:
            self._dynamics = DataDynamics(system, C, interval)
        self.K, F, pole = self._dynamics.target(K)
        self.B, self._C, self._gradient = self._dynamics.B, self._dynamics.C, gradient
        self._tolerance = self._dynamics.tolerance if tolerance is None else check.positive(tolerance, "tolerance")
        self._alpha = check.step_sizes(alpha, "alpha", len(F))
        self._beta = check.step_sizes(beta, "beta", len(F))
        for i, K_i in enumerate(self.K):
            if gradient == "paper" and K_i.size > 1:
                raise InputError(
                    f"gradient='paper' needs one input and one output per player, but {check.label('K', i)} has "
                    f"shape {K_i.shape}. Use gradient='exact'."
                )
        self.R = check.input_weights(R, [len(K_i) for K_i in self.K])
        self._maps: list[GainMap] = []
        for i, row in enumerate(self.R):
            self._maps.append(GainMap(self.B[i], self._C[i], F[i], row[i], pole, self._tolerance, i))
            row[i] = self._maps[i].R  # chosen there, if it was left open

    def sweep(self) -> list[Array]:
        """The initial P_i: for i = 1, 2, ..., solve A_clᵀP_i + P_i A_cl + C_iᵀC_i + Σ_j F_jᵀR_ij F_j = 0.

        Players before i use F_j = R_jj⁻¹B_jᵀP_j, and the rest their targets. With recordings, I is added to C_iᵀC_i.
        """
        F = check.feedback(self.K, self._C)
        P = []
        for i, C_i in enumerate(self._C):
            trial_weight = C_i.T @ C_i + self._dynamics.sweep_shift * np.eye(C_i.shape[1])  # the paper's Q̃_i
            weight = trial_weight + input_cost(F, self.R[i])  # Q̃_i + Σ_j F_jᵀR_ij F_j
            P.append(self._dynamics.loop(F).solve(weight))
            F[i] = self._maps[i].feedback(P[i])  # R_ii⁻¹B_iᵀP_i, for the players after i
        return P

    def newton(self, P: Any, max_sweeps: int = 300) -> list[Array]:
        """Algorithm 1 or 3: from X_i = P_i, drive A_clᵀX_i + X_i A_cl + C_iᵀC_i + Σ_j F_jᵀR_ij F_j to zero.

        Here F_j = R_jj⁻¹B_jᵀX_j C_j⁺C_j.

        Raises
        ------
        ConvergenceError
            If the iteration diverges or the sweeps run out. Its history holds each sweep's relative residual.
        """
        X = self._values(P)
        F = check.feedback(self.gains(X), self._C)
        residuals: list[float] = []
        for _ in range(check.count(max_sweeps, "max_sweeps")):
            residuals.append(0.0)
            for i, (C_i, gain_map) in enumerate(zip(self._C, self._maps)):
                weight = C_i.T @ C_i + input_cost(F, self.R[i])
                residual = self._dynamics.loop(F).apply(X[i]) + weight  # ℛ_i
                residuals[-1] = max(residuals[-1], norm(residual) / norm(weight))

                # The modified Newton step Δ solves ÃᵀΔ + ΔÃ = −ℛ_i, where in Ã player i has state feedback.
                F[i] = gain_map.feedback(X[i])
                newton_step = self._dynamics.loop(F).solve(residual)
                X[i] = X[i] + newton_step
                if not np.abs(X[i]).max() < _DIVERGED:
                    raise ConvergenceError(f"Newton's iteration diverged for player {i + 1}.", residuals)
                F[i] = gain_map.gain(X[i]) @ C_i  # output feedback again
            if residuals[-1] < _NEWTON_CONVERGED:
                return X
        raise ConvergenceError(f"Newton's iteration did not converge in {max_sweeps} sweeps.", residuals)

    def gains(self, X: Any) -> list[Array]:
        """K_i = R_ii⁻¹B_iᵀX_i C_i⁺, moved to the nearest gain for which R_ii K_i C_i B_i is symmetric."""
        gains = []
        for gain_map, X_i, target in zip(self._maps, self._values(X), self.K):
            error = gain_map.gain(X_i) - target  # e_i
            gains.append(target + gain_map.reachable(error))
        return gains

    def correct(self, X: Any, K: Any) -> list[Array]:
        """The correction 𝒢: the symmetric matrices nearest to X_i with B_iᵀX_i = R_ii K_i C_i."""
        values = self._values(X)
        gains = self._gains(K)
        return [self._corrected(i, values[i], gains[i]) for i in range(len(gains))]

    def costs(self, X: Any, K: Any) -> list[Array]:
        """Q_i = −A_clᵀX_i − X_i A_cl − Σ_j F_jᵀR_ij F_j, under the gains K."""
        F = check.feedback(self._gains(K), self._C)
        return implied_state_weights(self._dynamics.loop(F), F, self.R, self._values(X))

    def step(self, X: Any, K: Any) -> tuple[list[Array], list[Array]]:
        """One gradient step X_i − β_i ∂‖K_i − K_i,target‖²/∂X_i: the new X, not yet corrected, and the new K."""
        values, gains, _ = self._step(self._values(X), self._gains(K))
        return values, gains

    def descend(
        self,
        X: Any,
        K: Any,
        *,
        max_steps: int = MOST_STEPS,
        every_Q: bool = True,
        steps: int | None = None,
        delta: Any = None,
    ) -> Solution:
        """Algorithm 2 or 4, from corrected X with stabilizing gains K. The caller judges the certificate.

        A step that would lose stability is lengthened toward the target, which is known to be stable.
        """
        stopping = Stopping.of(max_steps, steps, delta, len(self.K))
        values = self._values(X)
        gains = self._gains(K)
        if not self._is_stable(gains):
            raise InputError("The starting gains K do not stabilize the plant; start nearer to the target.")
        return self._solution(self._descend(values, gains, stopping, every_Q), stopping, start="given")

    def run(
        self, *, max_steps: int = MOST_STEPS, every_Q: bool = True, steps: int | None = None, delta: Any = None
    ) -> Solution:
        """All stages, starting near the target instead if Newton's iteration gives no usable start.

        Like `descend`, this leaves the certificate for the caller to judge.
        """
        stopping = Stopping.of(max_steps, steps, delta, len(self.K))
        name = self._dynamics.newton_name
        try:
            X = self.newton(self.sweep())
        except ConvergenceError as error:
            reason = str(error)
        else:
            K = self.gains(X)
            reason = "Its gains do not stabilize the plant."
            if self._is_stable(K):
                solution = self._solution(self._descend(self.correct(X, K), K, stopping, every_Q), stopping, name)
                if not self._start_is_to_blame(self._certificate_at_the_target(solution)):
                    return solution
                reason = "The costs that it leads to are too ill conditioned to certify."

        # The target is stable, so some gains on the way to it are too.
        K = self._stabilized([K_i / 2 for K_i in self.K])
        X = [gain_map.lift(K_i) for gain_map, K_i in zip(self._maps, K)]
        solution = self._solution(self._descend(X, K, stopping, every_Q), stopping, start="near target")
        note = f"Started near the target, because {name} gave no usable start. {reason}"
        return replace(solution, notes=[note, *solution.notes])

    def _descend(self, X: list[Array], K: list[Array], stopping: Stopping, every_Q: bool) -> _Run:
        """The loop of Algorithm 2 or 4."""
        history = [self._record(X, K, every_Q)]
        notes = []
        try:
            if not stopping.is_asked_for:
                check_arrival("beta", self._beta, self._maps, self._gradient, self._errors(K), stopping.max_steps)
            while not stopping.is_met(len(history) - 1, self._errors(K), has_arrived=not self._unconverged(K)):
                X, stepped, jumped = self._step(X, K)  # X_i − β_i ∂‖e_i‖²/∂X_i
                K = self._stabilized(stepped)
                X = self.correct(X, K)  # 𝒢 of that
                history.append(self._record(X, K, every_Q))  # Q_i, from the Riccati equation

                notes += [jump_note("beta", i, len(history) - 1) for i in jumped]
                if K is not stepped:
                    notes.append(f"Step {len(history) - 1} was lengthened to stay stable.")
        except StepSizeError as error:
            error.history = history
            raise
        if not every_Q:
            history[-1] = self._record(X, K, with_Q=True)
        return _Run(history, notes)

    def _step(self, X: list[Array], K: list[Array]) -> tuple[list[Array], list[Array], list[int]]:
        """`step`, and the players who jumped to their targets in it."""
        X, K = list(X), list(K)
        jumped = []
        for i in self._unconverged(K):
            stepped = self._maps[i].step(X[i], K[i] - self.K[i], self._beta[i], self._gradient)
            if stepped is None:
                raise descent_steps("beta", self._beta, self._maps, self._gradient).failure(i)
            X[i] = stepped.X
            K[i] = self.K[i] + stepped.error
            if stepped.is_a_jump:
                jumped.append(i)
        return X, K, jumped

    def _solution(self, run: _Run, stopping: Stopping, start: str) -> Solution:
        """The costs that a run ends with, and their certificate at the targets."""
        last = run.history[-1]
        has_arrived = not self._unconverged(last.K)
        if stopping.is_asked_for:
            X, Q = last.X, self.costs(last.X, last.K)
        elif has_arrived:  # the costs are for the target itself, not for the last iterate a rounding error away
            X, Q = self._at_the_target(last.X)
        else:
            raise ran_out(stopping.max_steps, run.history)
        return Solution(
            Q=Q,
            R=self.R,
            X=X,
            K=self.K,
            C=self._C,
            certificate=self._certify(Q),
            method=self._dynamics.method,
            plant=self._dynamics.plant,
            history=run.history,
            start=start,
            notes=run.notes + stopping.notes(len(run.history) - 1, self._errors(last.K), has_arrived),
            regressions=list(self._dynamics.regressions),
            B_estimate=self._dynamics.B_estimate,
        )

    def _at_the_target(self, X: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The nearest X that gives the target gains, and its costs."""
        values = [gain_map.project(X_i, K_i) for gain_map, X_i, K_i in zip(self._maps, X, self.K)]
        return values, self.costs(values, self.K)

    def _certify(self, Q: Sequence[Array]) -> Certificate:
        return self._dynamics.certify(check.feedback(self.K, self._C), Q, self.R, self._tolerance)

    def _certificate_at_the_target(self, solution: Solution) -> Certificate:
        """That of the run if it had gone on to the end. It judges the start and the data, and not an early stop."""
        if not self._unconverged(solution.history[-1].K):
            return solution.certificate
        return self._certify(self._at_the_target(solution.X)[1])

    def _start_is_to_blame(self, certificate: Certificate) -> bool:
        """Whether a certificate fails through the start. With data, the smallest X shows what error is their own."""
        if certificate.is_nash or certificate.data_error is None:
            return not certificate.is_nash
        _, Q = self._at_the_target([np.zeros((len(B_i), len(B_i))) for B_i in self.B])
        return _total_error(certificate) > _FAR_WORSE * _total_error(self._certify(Q))

    def _caveats(self, solution: Solution) -> list[str]:
        return self._dynamics.caveats(self._certificate_at_the_target(solution))

    def _corrected(self, i: int, X_i: Array, K_i: Array) -> Array:
        alpha = self._alpha[i]
        if alpha is None:
            return self._maps[i].project(X_i, K_i)
        corrected = self._maps[i].correct(X_i, K_i, alpha)
        if corrected is None:
            rates = [gain_map.correction_rates() for gain_map in self._maps]
            steps = FixedSteps("alpha", self._alpha, rates, range(len(rates)), "the exact projection")
            raise steps.failure(i, MOST_CORRECTION_STEPS)
        return corrected

    def _stabilized(self, K: list[Array]) -> list[Array]:
        """K itself if it is stable; otherwise the first stable point on halving its distance to the target."""
        while not self._is_stable(K):
            if not self._unconverged(K):
                return self.K
            K = [(K_i + target) / 2 for K_i, target in zip(K, self.K)]
        return K

    def _is_stable(self, K: Sequence[Array]) -> bool:
        return self._dynamics.loop(check.feedback(K, self._C)).is_stable

    def _unconverged(self, K: Sequence[Array]) -> list[int]:
        """The players whose feedback is not yet at its target."""
        players = []
        for i, gain_map in enumerate(self._maps):
            feedback_error = (K[i] - self.K[i]) @ gain_map.C
            if norm(feedback_error) > gain_map.negligible:
                players.append(i)
        return players

    def _errors(self, K: Sequence[Array]) -> list[Array]:
        return [K_i - target for K_i, target in zip(K, self.K)]

    def _record(self, X: list[Array], K: list[Array], with_Q: bool) -> Step:
        errors = np.array([norm(error) for error in self._errors(K)])
        return Step(K, X, self.costs(X, K) if with_Q else None, errors)

    def _values(self, X: Any) -> list[Array]:
        entries = check.per_player(X, "X", len(self.K))
        return [check.symmetric(X_i, check.label("X", i), len(self.B[i])) for i, X_i in enumerate(entries)]

    def _gains(self, K: Any) -> list[Array]:
        return check.gains(K, [len(K_i) for K_i in self.K], self._C)


def _total_error(certificate: Certificate) -> float:
    assert certificate.data_error is not None
    return float(np.max(certificate.gain_error + certificate.data_error))
