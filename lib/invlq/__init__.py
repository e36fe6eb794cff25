"""Inverse linear-quadratic differential games with output feedback.

Players steer ẋ = A x + Σ B_i u_i by u_i = −K_i C_i x. Given the gains, find costs that make them a Nash equilibrium.
Start with `Plant` and `solve`. The modules examples, paper, platoon, plots and course are imported by name.
"""

from ._algorithms.agent import Agent
from ._algorithms.algorithms_1_to_4 import Stages, solve_model_based, solve_model_free
from ._algorithms.data_matrices import regression_quality
from ._algorithms.distributed import solve_distributed
from ._algorithms.protocol import run_protocol
from ._base.display import show
from ._base.errors import AgentError, ConvergenceError, DataWarning, ExcitationError, InputError, NoSolutionError
from ._estimation.bootstrap import bootstrap_costs
from ._estimation.bracket import bracket_costs
from ._estimation.gains import GainEstimate, estimate_gains
from ._estimation.identify import identify_plant
from ._estimation.inference import infer_costs
from ._estimation.intervals import CostIntervals
from ._files.matlab_models import load_mat, save_mat
from ._files.reading import read_recording
from ._files.storage import load, save
from ._game.certificate import Certificate, verify
from ._game.forward import Equilibrium, nash_equilibrium
from ._game.game import Game
from ._game.plant import Plant
from ._game.solution import Solution
from ._inverse.direct import solve
from ._inverse.equivalent import equivalent_game
from ._inverse.fit import fit_costs
from ._inverse.return_difference import return_difference
from ._logs.diagnosis import Diagnosis, diagnose
from ._signals.experiment import design_experiment
from ._signals.recording import Recording
from ._signals.simulation import Probing, simulate

__version__ = "2.0.0"
__all__ = [
    "Agent",
    "AgentError",
    "Certificate",
    "ConvergenceError",
    "CostIntervals",
    "DataWarning",
    "Diagnosis",
    "Equilibrium",
    "ExcitationError",
    "GainEstimate",
    "Game",
    "InputError",
    "NoSolutionError",
    "Plant",
    "Probing",
    "Recording",
    "Solution",
    "Stages",
    "bootstrap_costs",
    "bracket_costs",
    "design_experiment",
    "diagnose",
    "equivalent_game",
    "estimate_gains",
    "fit_costs",
    "identify_plant",
    "infer_costs",
    "load",
    "load_mat",
    "nash_equilibrium",
    "read_recording",
    "regression_quality",
    "return_difference",
    "run_protocol",
    "save",
    "save_mat",
    "show",
    "simulate",
    "solve",
    "solve_distributed",
    "solve_model_based",
    "solve_model_free",
    "verify",
]
