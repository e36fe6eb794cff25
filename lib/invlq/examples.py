"""Plants and gains to try things on."""

from dataclasses import dataclass

import numpy as np

from ._base import checks as check
from ._base.linalg import Array
from ._game.forward import nash_equilibrium
from ._game.model import Game, Plant

__all__ = ["Example", "paper_example", "random_profile", "random_game", "shared_cart"]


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
    rng, n = np.random.default_rng(seed), check.count(states, "states")
    p = max(n - 1, 1) if outputs is None else outputs
    B, C, K = (list(rng.normal(size=(players, *shape))) for shape in ((n, inputs), (p, n), (inputs, p)))
    K = [K_i / np.sqrt(n * p) for K_i in K]
    loop = rng.normal(size=(n, n)) * 2 / np.sqrt(n)
    loop -= (np.linalg.eigvals(loop).real.max() + 0.5) * np.eye(n)
    return Example(Plant(loop + np.hstack(B) @ np.vstack(check.feedback(K, C)), B, C), K)


def random_game(states: int, players: int, seed: int = 0, *, inputs: int = 1) -> Example:
    """A random state-feedback game with diagonal Q_i between 0.5 and 2 and R_ii = I, and an equilibrium of it."""
    rng, n = np.random.default_rng(seed), check.count(states, "states")
    plant = Plant(rng.normal(size=(n, n)) / np.sqrt(n) - 0.8 * np.eye(n), list(rng.normal(size=(players, n, inputs))))
    return _at_equilibrium(Game(plant, [np.diag(rng.uniform(0.5, 2, n)) for _ in range(players)], R=1))


def _at_equilibrium(game: Game) -> Example:
    return Example(game.plant, nash_equilibrium(game).K, game)
