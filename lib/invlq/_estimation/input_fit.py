"""The gain of one input, by regression of its feedback on its player's outputs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.errors import ExcitationError
from .._base.linalg import Array, norm, unexplained_by
from .._logs.block_regression import SIGNIFICANT, BlockRegression, has_independent_columns, predicted
from .._logs.feedback_law import Law
from .._logs.log import Log

ROUNDING = 1e-10  # of an input, which even an exact law leaves


@dataclass(frozen=True, eq=False)
class Input:
    """Input j of a log, which is this row of this player's gain, and the form in which it is to be fitted.

    ``centre`` is an operating point, which brings an offset into the fit. Only the rows within ``stretch`` count.
    """

    log: Log
    j: int
    player: int
    row: int
    C: Array
    law: Law
    instruments: bool
    centre: Array | None
    stretch: tuple[float, float] = (0, np.inf)

    @property
    def name(self) -> str:
        return self.log.names[self.log.n + self.j]

    def left_by(self, gain: Array) -> tuple[Array, Array]:
        """The feedback, and what a known gain leaves of it."""
        feedback, error, _ = self._terms(self._rows())
        return feedback, feedback + error @ self.C.T @ gain

    def fit(self) -> "InputFit":
        rows = self._rows()
        feedback, error, others = self._terms(rows)
        Z = np.hstack([-error @ self.C.T, others])
        outputs = Z[:, : len(self.C)]
        if not has_independent_columns(outputs if self.centre is None else np.hstack([outputs, Z[:, -1:]])):
            raise ExcitationError(
                f"The gain of player {self.player + 1} is not determined: its outputs do not move independently in "
                f"these {len(rows)} samples. Record for longer, or from other initial states."
            )
        # The sample before has nearly the same signal, and other noise.
        previous = self._terms(self._rows_before(rows))[1]
        earlier = np.hstack([-previous @ self.C.T, others])
        if self.law.feedforward and predicted(Z, earlier) is None:
            raise ExcitationError(
                f"Player {self.player + 1} feeds forward, and this log cannot tell that from its feedback: the "
                "reference explains all the motion of its outputs. Add disturbances or probing, or give its gain."
            )
        position = rows / len(self.log.t)
        regression = BlockRegression.of(Z, feedback[:, None], position, earlier if self.instruments else None)
        theta = regression.solve()[:, 0]
        return InputFit(self, theta, feedback, feedback - Z @ theta, regression)

    def moves_only_by_noise(self, k: int) -> bool:
        """Whether the past and the reference fail to predict what the other regressors leave of output k."""
        rows = self._rows()
        _, error, others = self._terms(rows)
        Z = np.hstack([error @ self.C.T, others])
        rest = np.delete(Z, k, axis=1)
        own = unexplained_by(rest, Z[:, [k]])
        before = self._rows_before(rows)
        sources = np.hstack([self._terms(before)[1], self.log.u[before], self.log.r[before], self.log.r[rows]])
        return predicted(own, sources) is None

    def _rows_before(self, rows: Array) -> Array:
        return np.maximum(rows, self.law.margins[0] + 1) - 1

    def _rows(self) -> Array:
        before, after = self.law.margins
        rows = self.law.free_rows(self.log, self.j, before + 1 if self.instruments else before, after)
        return rows[(rows >= self.stretch[0]) & (rows < self.stretch[1])]

    def _terms(self, rows: Array) -> tuple[Array, Array, Array]:
        """`Law.terms`, about any operating point and with the offset's constant last."""
        feedback, error, others = self.law.terms(self.log, self.j, rows)
        if self.centre is None:
            return feedback, error, others
        return feedback, error - self.centre, np.column_stack([others, np.ones(len(rows))])


class InputFit(NamedTuple):
    input: Input
    theta: Array  # starts with the gain, and ends with any offset
    feedback: Array
    residual: Array
    regression: BlockRegression

    @property
    def gain(self) -> Array:
        return self.theta[: len(self.input.C)]

    @property
    def standard_error(self) -> Array:
        return self.regression.standard_error[: len(self.input.C), 0]

    def output_lost_in_noise(self) -> int | None:
        """An output that moves only by its noise, and whose gain is like zero.

        A fit puts about zero on such an output whatever the true gain, unless the controller acted on that very noise.
        """
        # Row k of the whitening has the length 1 / ‖what the other regressors leave of regressor k‖.
        sensitivity = np.linalg.norm(self.regression.whitening[: len(self.gain)], axis=1)
        of_rounding = ROUNDING * norm(self.feedback) * sensitivity
        is_like_zero = np.abs(self.gain) <= SIGNIFICANT * self.standard_error + of_rounding
        for k in np.flatnonzero(is_like_zero).tolist():
            if self.input.moves_only_by_noise(k):
                return k
        return None

    def resampled(self, counts: Array) -> Array:
        """The gain, with each block of the log taken so many times."""
        return self.regression.solve(counts)[: len(self.input.C), 0]
