"""The plant as the iterations see it, from recordings. No model enters here."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._base import checks as check
from .._base.linalg import Array
from .._game.certificate import Certificate
from .._logs.excitation import check_excitation
from . import poor_data
from .data_certificate import certify_on_data
from .data_matrices import data_matrices, quadratic_recordings
from .dynamics import Dynamics, Target
from .learned_maps import DataLoop, LearnedMaps


class DataDynamics(Dynamics):
    """An agent gives ``players``, the indices in the whole game of those whose inputs it recorded, for messages."""

    sweep_shift = 1.0
    tolerance = 1e-3
    method = "solve_model_free"
    newton_name = "algorithm 3"

    def __init__(self, recording: Any, C: Any, interval: float | None, players: Sequence[int] | None = None) -> None:
        recordings = quadratic_recordings(recording)
        self.input_sizes = recordings[0].input_sizes
        self.C = check.output_matrices(C, recordings[0].n_states, len(self.input_sizes))
        check_excitation(recordings, players or ())

        data = data_matrices(recordings, interval)
        poor_data.check_solvable(data)
        self.maps = LearnedMaps(data, self.input_sizes)
        self.B = self.maps.B
        self._causes = partial(poor_data.likely_causes, recordings, data.regression, of_an_agent=players is not None)

        self.plant = None
        self.regressions = [data.regression]
        self.B_estimate = self.B

    def target(self, K: Any) -> Target:
        gains = check.gains(K, self.input_sizes, self.C)
        F = check.feedback(gains, self.C)
        poor_data.check_effects_show(self.maps, F)
        poor_data.check_linear(self.maps, self._causes)
        poor_data.check_stable(self.maps, F, self._causes)
        return Target(gains, F, self.loop(F).worst_pole)

    def loop(self, F: Sequence[Array]) -> DataLoop:
        return self.maps.loop(F)

    def certify(self, F: Sequence[Array], Q: Sequence[Array], R: check.Table, tolerance: float) -> Certificate:
        return certify_on_data(self.maps, F, Q, R, tolerance)

    def caveats(self, certificate: Certificate) -> list[str]:
        if certificate.is_nash:
            return []
        return [poor_data.not_supported(self.maps, certificate, self._causes)]
