"""An experiment for the paper's data-driven methods."""

from typing import Any

import numpy as np

from .._base import checks as check
from .._base.linalg import column_norms, split_into
from .._game.condition import stable_condition
from .._game.plant import Plant, require_continuous
from .._game.units import Units
from .recording import Recording
from .simulation import Probing, simulate

# A designed run, in units of the fastest closed-loop pole.
_RUN_LENGTH = 6.0
_RUN_STEP = 0.05
_RUN_BAND = (0.3, 2.0)
_RUN_SINUSOIDS = 8


def design_experiment(plant: Plant, K: Any, players: Any = None, seed: Any = 0) -> list[Recording]:
    """Simulate an experiment that excites even a stiff plant, for the paper's data-driven methods.

    One long run needs far more samples, as it must resolve the fast poles and outlast the slow ones. With ω the size of
    the fastest closed-loop pole, this makes n(n + 1)/2 + n runs of length 6/ω at the step 0.05/ω, probed between
    0.3ω and 2ω. Each starts from a random state, in units that balance the loop. Copy that recipe on a real rig.

    Parameters
    ----------
    plant, K, players, seed : as in `simulate`. For `solve_distributed`, call it once per player, and keep that
        player's input.

    Raises
    ------
    InputError
        For bad arguments, gains that do not stabilize, or a discrete-time plant.

    Examples
    --------
    >>> len(design_experiment(Plant([[0, 1], [0, 0]], [[0, 1]]), K=[[1, 2]]))
    5
    """
    require_continuous(plant, "design_experiment", "simulate, and then bootstrap_costs")
    condition = stable_condition(plant, K)[1]
    n = plant.n_states
    rng = np.random.default_rng(seed)
    units, balanced = condition.units, condition.balanced
    fastest = float(np.abs(balanced.loop.poles).max())
    B = np.hstack(balanced.plant.B)
    # Probing is as strong as the feedback, or as strong as it takes to move the state.
    strength = np.maximum(np.linalg.norm(np.vstack(balanced.F), axis=1), fastest / column_norms(B))
    input_units = split_into(np.concatenate(units.inputs) * strength, plant.input_sizes, axis=0)
    scaled = Units(units.state, input_units)
    moved = scaled.plant(plant)
    gains = [K_i / e[:, None] for K_i, e in zip(check.gains(K, plant.input_sizes, plant.C), input_units)]
    probing = Probing(_RUN_SINUSOIDS**-0.5, _RUN_SINUSOIDS, (_RUN_BAND[0] * fastest, _RUN_BAND[1] * fastest))
    runs = []
    for _ in range(n * (n + 1) // 2 + n):
        run = simulate(
            moved, gains, _RUN_LENGTH / fastest, _RUN_STEP / fastest, probing=probing, players=players, seed=rng
        )
        u, w = (list(map(np.multiply, signals or [], input_units)) for signals in (run.u, run.probe))
        runs.append(Recording(run.t, run.x * scaled.state, u, probe=w))
    return runs
