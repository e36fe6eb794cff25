"""Figures in one style: a colour-blind-safe colour per player, and labelled axes. Needs the extra ``plots``.

Each plotting function returns its matplotlib Figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._algorithms.protocol import ProtocolRun
from ._base import checks as check
from ._base.errors import InputError, require
from ._estimation.bootstrap import CostIntervals
from ._game.model import Game, Plant
from ._game.solution import Solution
from ._inverse.return_difference import return_difference
from ._signals.recording import Recording

__all__ = [
    "deviation",
    "history",
    "intervals",
    "lines",
    "nyquist",
    "panels",
    "player_color",
    "player_lines",
    "poles",
    "signals",
    "timeline",
    "use_style",
]

_plt = require("matplotlib.pyplot", "plots", "invlq.plots")
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's palette
_GREYS = (("0", "-", "o"), ("0.45", "--", "s"), ("0.7", "-", "^"), ("0.2", ":", "D"), ("0.7", "-.", "v"))
_LONG = 500  # samples
_HISTORY_LABELS = {"Q": r"$\|Q_i\|$", "K": r"$\|K_i\|$", "X": r"$\|X_i\|$", "error": r"$\|e_i\|$"}


def use_style() -> None:
    """Set matplotlib's defaults to those of the course."""
    _plt.rcParams.update(
        {
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.spines.right": False,
            "axes.spines.top": False,
            "axes.titlesize": "medium",
            "figure.dpi": 90,
            "grid.color": "0.92",
            "legend.fontsize": "small",
            "lines.markersize": 4,
            "savefig.dpi": 150,
        }
    )


def player_color(player: int) -> str:
    """The colour of the player with this index. Colour means a player and nothing else."""
    return _COLORS[player % len(_COLORS)]


def panels(count: int = 1) -> tuple[Any, Any]:
    """A figure and its row of axes."""
    size = (max(3.9 * count, 5.6), 3.3)
    figure, axes = _plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    return figure, axes[0]


def player_lines(axes: Any, x: Any, values: Any, **labels: Any) -> None:
    """Draw column i of ``values`` in player i's colour. ``labels`` go to ``axes.set``."""
    for i, column in enumerate(np.transpose(values)):
        axes.plot(x, column, color=player_color(i), marker=_marker(i, x), label=f"player {i + 1}")
    _finish(axes, x, labels)


def lines(axes: Any, x: Any, series: dict[str, Any], **labels: Any) -> None:
    """Draw named series that are not players, in greys. ``labels`` go to ``axes.set``."""
    for k, (name, values) in enumerate(series.items()):
        color, style, _ = _GREYS[k % len(_GREYS)]
        # Dashes would blur a long, jagged signal.
        look = {"linewidth": 1.0} if len(x) > _LONG and k < 3 else {"linestyle": style}
        axes.plot(x, values, color=color, marker=_marker(k, x), label=name, **look)
    _finish(axes, x, labels)


def _marker(k: int, x: Any) -> str:
    return _GREYS[k % len(_GREYS)][2] if len(x) <= 40 else ""


def _finish(axes: Any, x: Any, labels: dict[str, Any]) -> None:
    axes.set(**labels)
    if np.asarray(x).dtype.kind == "i" and axes.get_xscale() == "linear":
        axes.xaxis.get_major_locator().set_params(integer=True)
    placement = {}
    if len(x) > _LONG:  # no corner is free, so make room above
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.15 * (high - low))
        placement = {"loc": "upper center", "ncols": 4, "columnspacing": 0.8, "handlelength": 1}
    for text in axes.legend(**placement).get_texts():
        text.set_parse_math(False)


def _default_names(states: int) -> list[str]:
    return [f"x{k + 1}" for k in range(states)]


def history(solution: Solution, quantities: Sequence[str] = ("Q", "K", "error"), steps: int | None = None) -> Any:
    """Spectral norms of "Q", "K" or "X", or the "error" on a log scale, over the first ``steps`` steps."""
    iterates = solution.history[: None if steps is None else steps + 1]
    if not iterates or ("Q" in quantities and iterates[0].Q is None):
        raise InputError("This solution has no such history; use an iterative solver, with every_Q=True to plot Q.")
    figure, row = panels(len(quantities))
    for axes, name in zip(row, quantities):
        check.choice(name, "each quantity", list(_HISTORY_LABELS))
        if name == "error":
            values, scale = np.maximum([step.error for step in iterates], 1e-16), "log"
        else:
            values, scale = np.array([[np.linalg.norm(M, 2) for M in getattr(s, name)] for s in iterates]), "linear"
        player_lines(axes, range(len(iterates)), values, xlabel="step $s$", ylabel=_HISTORY_LABELS[name], yscale=scale)
    return figure


def poles(plant: Plant, solution: Solution, steps: int | None = None) -> Any:
    """The closed-loop poles at each step: in the complex plane, and their largest real part."""
    iterates = solution.history[: None if steps is None else steps + 1]
    values = np.array([np.linalg.eigvals(plant.closed_loop(step.K)) for step in iterates])
    target = np.linalg.eigvals(plant.closed_loop(solution.K))
    figure, (plane, worst) = panels(2)
    order = np.repeat(range(len(values)), plant.n_states)
    figure.colorbar(plane.scatter(values.real, values.imag, c=order, cmap="cividis_r"), label="step $s$")
    plane.plot(target.real, target.imag, "k+", markersize=13, label="target")
    plane.axvline(0, color="0.5", linewidth=1)
    plane.set(xlabel="real part", ylabel="imaginary part")
    plane.legend()
    worst.axhline(0, color="0.5", linewidth=1, label="stability limit")
    lines(worst, range(len(values)), {"slowest pole": values.real.max(axis=1)}, xlabel="step $s$", ylabel="real part")
    return figure


def signals(recording: Recording, state_names: Sequence[str] | None = None) -> Any:
    """States and inputs against time, with no line across a break."""
    names = state_names or _default_names(recording.n_states)
    t, x, *u = (np.insert(s, recording.breaks, np.nan, axis=0) for s in (recording.t, recording.x, *recording.u))
    figure, (states, inputs) = panels(2)
    lines(states, t, dict(zip(map(str, names), x.T)), xlabel="time", ylabel="state")
    for i, u_i in enumerate(u):
        inputs.plot(t, u_i, color=player_color(i), linewidth=0.8, alpha=0.85)[0].set_label(f"player {i + 1}")
    _finish(inputs, t, {"xlabel": "time", "ylabel": "input"})
    return figure


def timeline(run: ProtocolRun) -> Any:
    """The coordinator's signals, above the state that they produce."""
    figure, (bars, states) = _plt.subplots(2, sharex=True, figsize=(7.8, 4.4), layout="constrained")
    agents = range(len(run.recordings))
    for agent in agents:
        own = [signal for signal in run.log if signal.agent == agent]
        for signal, following in zip(own, own[1:]):
            length, probes = following.time - signal.time, signal.command == "probe"
            color = player_color(agent) if probes else "0.88"
            bars.barh(agent, length, left=signal.time, height=0.6, color=color)
            if length > run.t[-1] / 8:
                text, ink = ("probes, records", "white") if probes else ("plays its target", "black")
                bars.text(signal.time + length / 2, agent, text, color=ink, ha="center", va="center", size="small")
    bars.set(yticks=agents, yticklabels=[f"agent {k + 1}" for k in agents], ylabel="signal from $a_0$")
    bars.invert_yaxis()
    lines(states, run.t, dict(zip(_default_names(run.x.shape[1]), run.x.T)), xlabel="time", ylabel="state")
    return figure


def deviation(game: Game, K: Any, x0: Any, factors: Any = None) -> Any:
    """Each player's cost from x0 when it alone multiplies its gain by a factor. An equilibrium has minima at 1."""
    gains = check.gains(K, game.plant.input_sizes, game.plant.C)
    factors = np.linspace(0.4, 2, 81) if factors is None else factors
    figure, row = panels(len(gains))
    for i, axes in enumerate(row):
        costs = [game.cost([*gains[:i], factor * gains[i], *gains[i + 1 :]], x0)[i] for factor in factors]
        axes.plot(factors, costs, color=player_color(i))
        axes.plot(1, game.cost(gains, x0)[i], "ko", label="given gain")
        axes.set(xlabel=f"factor on $K_{{{i + 1}}}$", ylabel=f"cost $J_{{{i + 1}}}$", title=f"player {i + 1}")
        axes.legend()
    return figure


def nyquist(plant: Plant, K: Any) -> Any:
    """Each single-input player's loop gain. A semidefinite Q exists if it stays out of the unit disc around −1."""
    if max(plant.input_sizes) > 1:
        raise InputError("A Nyquist plot needs one input per player; use return_difference for several.")
    rates = np.abs(np.linalg.eigvals(plant.closed_loop(K)))
    frequencies = np.geomspace(rates.min() / 1e3, rates.max() * 1e3, 1000)
    figure, row = panels(plant.n_players)
    for i, axes in enumerate(row):
        L = return_difference(plant, K, i, frequencies).ravel() - 1
        axes.add_patch(_plt.Circle((-1, 0), 1, color="0.85", label="$|1 + L| < 1$"))
        axes.plot(L.real, L.imag, L.real, -L.imag, color=player_color(i))
        reach = float(np.clip(1.1 * np.abs(L + 1).max(), 1.5, 8))
        axes.set(xlim=(-1 - reach, reach - 1), ylim=(-reach, reach), aspect="equal")
        axes.set(xlabel=r"Re $L(j\omega)$", ylabel=r"Im $L(j\omega)$", title=f"player {i + 1}")
        axes.legend(loc="upper right")
    return figure


def intervals(result: CostIntervals, state_names: Sequence[str] | None = None, truth: Any = None) -> Any:
    """The diagonal of each Q_i with its interval, and with the true Q_i if ``truth`` lists them."""
    Q = result.solution.Q
    places = np.arange(len(Q[0]))
    figure, row = panels(len(Q))
    for i, axes in enumerate(row):
        low, high = np.diag(result.Q_low[i]), np.diag(result.Q_high[i])
        known = np.isfinite(high)
        axes.vlines(places[known], low[known], high[known], player_color(i), lw=3, label=f"{result.level:.0%} interval")
        axes.plot(places[known], np.diag(Q[i])[known], "o", color=player_color(i), label="estimate")
        for k in places[known] if len(places) <= 4 else []:  # a narrow interval hides behind its dot
            ends = f"{low[k]:.4g} to {high[k]:.4g}"
            axes.annotate(ends, (k, high[k]), (0, 5), textcoords="offset points", ha="center", size="small")
        axes.margins(y=0.12)
        if not known.all():
            axes.plot(places[~known], np.diag(Q[i])[~known], "x", color="0.4", label="not determined")
        if truth is not None:
            axes.plot(places, np.diag(truth[i]), "k_", markersize=22, label="true")
        axes.set_xticks(places, state_names or _default_names(len(places)), parse_math=False)
        axes.set(xlim=(-0.5, len(places) - 0.5), xlabel="state", ylabel="weight in $Q$", title=f"player {i + 1}")
        axes.axhline(0, color="0.5", linewidth=1)
        axes.legend()
    return figure
