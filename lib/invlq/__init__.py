"""Inverse linear-quadratic differential games with output feedback.

Players steer ẋ = A x + Σ B_i u_i by u_i = −K_i C_i x. Given the gains, find costs that make them a Nash equilibrium.
Start with `Plant` and `solve`. The modules examples, paper, platoon, plots and course are imported by name.
"""

from ._agent import Agent
from ._bootstrap import CostIntervals, bootstrap_costs
from ._certificate import Certificate, verify
from ._data_matrices import regression_quality
from ._direct import equivalent_game, solve
from ._display import show
from ._distributed import solve_distributed
from ._errors import AgentError, ConvergenceError, DataWarning, ExcitationError, InputError, NoSolutionError
from ._fit import fit_costs
from ._forward import Equilibrium, nash_equilibrium
from ._gains import GainEstimate, estimate_gains
from ._identify import identify_plant
from ._iterative import solve_model_based, solve_model_free
from ._kalman import return_difference
from ._matlab import load_mat, save_mat
from ._model import Game, Plant
from ._protocol import run_protocol
from ._reading import read_recording
from ._recording import Recording
from ._simulation import Probing, simulate
from ._solution import Solution
from ._stages import Stages
from ._storage import load, save

__all__ = [
    "Agent",
    "AgentError",
    "Certificate",
    "ConvergenceError",
    "CostIntervals",
    "DataWarning",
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
    "equivalent_game",
    "estimate_gains",
    "fit_costs",
    "identify_plant",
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
