"""Plants and gains to try things on."""

from dataclasses import dataclass

import numpy as np

from ._base import checks as check
from ._base.linalg import Array, sym
from ._game.forward import nash_equilibrium
from ._game.game import Game
from ._game.plant import Plant

__all__ = ["Example", "duopoly", "f16", "paper_example", "random_profile", "random_game", "shared_cart", "two_masses"]


@dataclass(frozen=True, eq=False)
class Example:
    """A plant with stabilizing gains K. ``game`` holds the costs behind the gains, where they are known."""

    plant: Plant
    K: list[Array]
    game: Game | None = None


def paper_example(number: int) -> Example:
    """The plant and the target gains of the paper's example 1, 2 or 3."""
    e = np.eye(3)
    A, B, C, K = [
        ([[1, 1], [0, 2]], [[1, 0], [0, 1]], [[1, 0], [0, 1]], [3, 4]),
        (np.diag([-3, 0.5, 4]), [e[1], e[2]], [e[1], e[2]], [4, 6]),
        ([[1, 0, 4], [0, -3, 2], [0, 5, -2]], list(e), [e[0], [0, 1, 1], e[:2]], [2, 3, [4, 5]]),
    ][check.example_number(number) - 1]
    plant = Plant(A, B, C)
    return Example(plant, check.gains(K, plant.input_sizes, plant.C))


def shared_cart() -> Example:
    """Two people push one cart on a spring. The first minds its position most, and the second its speed."""
    plant = Plant([[0, 1], [-1, -0.5]], B=[[0, 1], [0, 1.5]])
    return _at_equilibrium(Game(plant, Q=[np.diag([8, 1]), np.diag([2, 3])], R=1))


def random_profile(states: int, players: int, seed: int = 0, *, inputs: int = 1, outputs: int | None = None) -> Example:
    """A random plant with stabilizing output feedback, whose slowest closed-loop pole is at −0.5.

    Each player has ``inputs`` inputs and ``outputs`` outputs; None is one fewer than there are states.
    """
    rng = np.random.default_rng(seed)
    n = check.count(states, "states")
    p = max(n - 1, 1) if outputs is None else outputs
    B, C, K = (list(rng.normal(size=(players, *shape))) for shape in ((n, inputs), (p, n), (inputs, p)))
    K = [K_i / np.sqrt(n * p) for K_i in K]
    loop = rng.normal(size=(n, n)) * 2 / np.sqrt(n)
    loop -= (np.linalg.eigvals(loop).real.max() + 0.5) * np.eye(n)
    return Example(Plant(loop + np.hstack(B) @ np.vstack(check.feedback(K, C)), B, C), K)


def random_game(states: int, players: int, seed: int = 0, *, inputs: int = 1) -> Example:
    """A random state-feedback game with diagonal Q_i between 0.5 and 2 and R_ii = I, and an equilibrium of it."""
    rng = np.random.default_rng(seed)
    n = check.count(states, "states")
    plant = Plant(rng.normal(size=(n, n)) / np.sqrt(n) - 0.8 * np.eye(n), list(rng.normal(size=(players, n, inputs))))
    return _at_equilibrium(Game(plant, [np.diag(rng.uniform(0.5, 2, n)) for _ in range(players)], R=1))


def two_masses(coupling: float = 0.0) -> Example:
    """Two masses between three springs, with the state [p_1, p_2, v_1, v_2]. Each player pushes one of them.

    It minds its own mass's position and speed. ``coupling`` is the first player's further weight on (p_1 − p_2)².
    """
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.2, 0], [1, -1.8, 0, -0.2]]
    Q = [np.diag([6.0, 0, 3, 0]) + coupling * np.outer([1, -1, 0, 0], [1, -1, 0, 0]), np.diag([0.0, 4, 0, 7])]
    return _at_equilibrium(Game(Plant(A, B=list(np.eye(4)[2:])), Q, R=1))


def duopoly() -> Example:
    """The two firms of QuantEcon's lecture on Markov perfect equilibrium, with the state [1, q_1, q_2].

    The price is 10 − 2 (q_1 + q_2). A firm pays 12 u² to change its output by u, and discounts by 0.96 a period.
    """
    e = np.eye(3)
    price = 10 * e[0] - 2 * (e[1] + e[2])
    Q = [-sym(np.outer(output, price)) for output in e[1:]]
    return _at_equilibrium(Game(Plant(e, B=list(e[1:]), dt=1), Q, R=12, discount=0.96))


def f16() -> Example:
    """The F-16's lateral regulator of Stevens and Lewis, Aircraft Control and Simulation, example 5.3-1.

    The states are sideslip, bank, roll rate, yaw rate, aileron, rudder and a washout filter. K is as printed, to two
    decimals, and is optimal on average over initial states. The numbers are from public transcriptions of the book.
    """
    degrees = 57.2958
    A = [
        [-0.322, 0.064, 0.0364, -0.9917, 0.0003, 0.0008, 0],
        [0, 0, 1, 0.0037, 0, 0, 0],
        [-30.6492, 0, -3.6784, 0.6646, -0.7333, 0.1315, 0],
        [8.5396, 0, -0.0254, -0.4764, -0.0319, -0.062, 0],
        [0, 0, 0, 0, -20.2, 0, 0],
        [0, 0, 0, 0, 0, -20.2, 0],
        [0, 0, 0, degrees, 0, 0, -1],
    ]
    e = np.eye(7)
    plant = Plant(A, [20.2 * e[:, 4:6]], [[degrees * e[3] - e[6], degrees * e[2], degrees * e[0], degrees * e[1]]])
    K = np.array([[-0.56, -0.44, 0.11, -0.35], [-1.19, -0.21, -0.44, 0.26]])
    return Example(plant, [K], Game(plant, [np.diag([50, 100, 100, 50, 0, 0, 1])], R=0.1, covariance=e))


def _at_equilibrium(game: Game) -> Example:
    return Example(game.plant, nash_equilibrium(game, progress=False).K, game)
