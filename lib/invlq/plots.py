"""Figures in one style: a colour-blind-safe colour per player, and labelled axes. Needs the extra ``plots``.

Each plotting function returns its matplotlib Figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._algorithms.protocol import ProtocolRun
from ._base import checks as check
from ._base.errors import InputError, require
from ._estimation.intervals import CostIntervals
from ._estimation.weight_table import in_words
from ._game.certificate import TOLERANCE
from ._game.condition import stable_condition
from ._game.game import Game
from ._game.plant import Plant, require_continuous
from ._game.solution import Solution
from ._inverse.return_difference import return_difference
from ._inverse.values import Values
from ._logs.diagnosis import Diagnosis
from ._signals.recording import Recording

__all__ = [
    "deviation",
    "history",
    "intervals",
    "iterates",
    "lines",
    "nyquist",
    "panels",
    "player_color",
    "player_lines",
    "poles",
    "residuals",
    "signals",
    "timeline",
    "use_style",
]

_plt = require("matplotlib.pyplot", "plots", "invlq.plots")
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's palette
# For whatever is not a player: colours of other hues, each with a dash and a marker of its own.
_OTHERS = (
    ("#000000", "-", "o"),
    ("#882255", "--", "s"),
    ("#999933", "-.", "^"),
    ("#7B68EE", ":", "D"),
    ("#332288", "-", "v"),
)
_MOST_PANELS = 6
_LONG = 500  # samples
_LEAST_ERROR = 1e-16  # a log scale has no place for zero
_HISTORY_LABELS = {"Q": r"$\|Q_i\|$", "K": r"$\|K_i\|$", "X": r"$\|X_i\|$", "error": r"$\|e_i\|$"}


def use_style() -> None:
    """Set matplotlib's defaults to those of the course. PDF files then embed TrueType fonts."""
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
            "pdf.fonttype": 42,  # TrueType, since publishers refuse the default of Type 3
            "savefig.dpi": 150,
        }
    )


def player_color(player: int) -> str:
    """The colour of the player with this index. Nothing else is drawn in these colours."""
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
    """Draw named series that are not players, in colours of their own. ``labels`` go to ``axes.set``."""
    for k, (name, values) in enumerate(series.items()):
        color, style, _ = _OTHERS[k % len(_OTHERS)]
        # Dashes would blur a long, jagged signal.
        look = {"linewidth": 1.0} if len(x) > _LONG else {"linestyle": style}
        axes.plot(x, values, color=color, marker=_marker(k, x), label=name, **look)
    _finish(axes, x, labels)


def _marker(k: int, x: Any) -> str:
    return _OTHERS[k % len(_OTHERS)][2] if len(x) <= 40 else ""


def _finish(axes: Any, x: Any, labels: dict[str, Any]) -> None:
    axes.set(**labels)
    if np.asarray(x).dtype.kind == "i" and axes.get_xscale() == "linear" and "xticks" not in labels:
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


def history(
    solution: Solution | dict[str, Solution],
    quantities: Sequence[str] = ("Q", "K", "error"),
    steps: int | None = None,
) -> Any:
    """Spectral norms of "Q", "K" or "X", or the "error" on a log scale, over the first ``steps`` steps.

    One solution gets a line for each player, and its target gains are dashed lines. A dict of named solutions gets a
    line for each solution, which is the largest over its players.
    """
    for name in quantities:
        check.choice(name, "each quantity", list(_HISTORY_LABELS))
    if not isinstance(solution, Solution) and not (isinstance(solution, dict) and solution):
        raise InputError("solution must be an invlq.Solution, or a dict of them by name.")
    figure, row = panels(len(quantities))
    if len(quantities) > 2:  # so that the text stays legible at the width of a page
        figure.set_size_inches(2.7 * len(quantities), 2.9)
    for axes, name in zip(row, quantities):
        labels = {"xlabel": "step $s$", "yscale": "log" if name == "error" else "linear"}
        if isinstance(solution, dict):
            series = {str(key): _norms(each, name, steps).max(axis=1) for key, each in solution.items()}
            longest = max(map(len, series.values()))
            padded = {
                key: np.pad(each, (0, longest - len(each)), constant_values=np.nan) for key, each in series.items()
            }
            lines(axes, range(longest), padded, ylabel=f"largest {_HISTORY_LABELS[name]}", **labels)
            continue
        values = _norms(solution, name, steps)
        for i, target in enumerate(solution.K if name == "K" else []):
            axes.axhline(np.linalg.norm(target, 2), color=player_color(i), ls="--", lw=1, label=f"target {i + 1}")
        player_lines(axes, range(len(values)), values, ylabel=_HISTORY_LABELS[name], **labels)
    return figure


def _norms(solution: Solution, name: str, steps: int | None) -> Any:
    """One quantity of a history, with a row for each step and a column for each player."""
    check.instance(solution, Solution, "each solution")
    shown = solution.history[: None if steps is None else steps + 1]
    if not shown or (name == "Q" and shown[0].Q is None):
        raise InputError("This solution has no such history; use an iterative solver, with every_Q=True to plot Q.")
    if name == "error":
        return np.maximum([step.error for step in shown], _LEAST_ERROR)
    return np.array([[np.linalg.norm(M, 2) for M in getattr(step, name)] for step in shown])


def iterates(gains: Sequence[Sequence[Any]], target: Sequence[Any]) -> Any:
    """The size of each player's gain beside its target, and that of its error, from a list of gains for each step."""
    steps = np.arange(len(gains))
    sizes = [[np.linalg.norm(K_i) for K_i in K] for K in gains]
    errors = [[np.linalg.norm(np.subtract(K_i, goal)) + _LEAST_ERROR for K_i, goal in zip(K, target)] for K in gains]
    figure, (left, right) = panels(2)
    for i, goal in enumerate(target):
        left.axhline(np.linalg.norm(goal), color=player_color(i), linestyle="--", linewidth=1)
    player_lines(left, steps, sizes, xlabel="step $s$", ylabel=r"$\|K_i^{(s)}\|$ (dashed: the target)")
    player_lines(right, steps, errors, xlabel="step $s$", ylabel=r"$\|e_i\|$", yscale="log")
    return figure


def poles(plant: Plant, solution: Solution, steps: int | None = None) -> Any:
    """The real parts of the closed-loop poles at each step, and the complex plane too if any leave the real axis."""
    require_continuous(plant, "A history of iterates", "numpy.linalg.eigvals(plant.closed_loop(K))")
    shown = solution.history[: None if steps is None else steps + 1]
    if not shown:
        raise InputError("This solution has no iterates to plot; use an iterative solver, such as solve_model_based.")
    values = np.array([np.sort_complex(np.linalg.eigvals(plant.closed_loop(step.K))) for step in shown])
    target = np.linalg.eigvals(plant.closed_loop(solution.K))
    figure, row = panels(2 if values.imag.any() else 1)
    if len(row) > 1:
        order = np.repeat(range(len(values)), plant.n_states)
        figure.colorbar(row[0].scatter(values.real, values.imag, c=order, cmap="cividis_r"), label="step $s$")
        row[0].plot(target.real, target.imag, "k+", markersize=13, label="target")
        row[0].axvline(0, color="0.5", linewidth=1)
        row[0].set(xlabel="real part", ylabel="imaginary part")
        row[0].legend()
    row[-1].axhline(0, color="0.5", linewidth=1, label="stability limit")
    series = {"slowest pole": values.real[:, -1], "fastest pole": values.real[:, 0]}
    lines(row[-1], range(len(values)), series, xlabel="step $s$", ylabel="real part")
    return figure


def signals(recording: Recording, state_names: Sequence[str] | None = None) -> Any:
    """States and inputs against time, each state and each player in a panel of its own. No line crosses a break."""
    names = state_names or _default_names(recording.n_states)
    t, x, *u = (np.insert(s, recording.breaks, np.nan, axis=0) for s in (recording.t, recording.x, *recording.u))
    rows = min(max(len(names), len(u)), _MOST_PANELS)
    figure = _plt.figure(figsize=(7.8, 1.0 + 1.15 * rows), layout="constrained")
    sides = figure.subfigures(1, 2 if u else 1, squeeze=False)[0]
    _strips(sides[0], t, dict(zip(map(str, names), x.T)), "time")
    if u:
        colors = [player_color(i) for i in range(len(u))]
        _strips(sides[1], t, {f"input {i + 1}": u_i for i, u_i in enumerate(u)}, "time", colors)
    return figure


def _strips(figure: Any, x: Any, series: dict[str, Any], xlabel: str, colors: Sequence[str] | None = None) -> Any:
    """A panel for each series, one above the other. Many series share the panels in turn."""
    column = figure.subplots(min(len(series), _MOST_PANELS), sharex=True, squeeze=False)[:, 0]
    for k, values in enumerate(series.values()):
        color = colors[k] if colors else _OTHERS[k // len(column) % len(_OTHERS)][0]
        column[k % len(column)].plot(x, values, color=color, linewidth=0.8)
    for k, axes in enumerate(column):
        axes.set_ylabel(", ".join(list(series)[k :: len(column)]), parse_math=False)
    column[-1].set_xlabel(xlabel)
    return column


def residuals(diagnosis: Diagnosis) -> Any:
    """What the model leaves unexplained of each channel. It should be small and even, with no drift or bursts."""
    if not diagnosis.channels:
        raise InputError("This log was too short to have residuals.")
    figure = _plt.figure(figsize=(7.8, 0.8 + min(len(diagnosis.channels), _MOST_PANELS)), layout="constrained")
    series = dict(zip(diagnosis.channels, 100 * diagnosis.residuals.T))
    column = _strips(figure, np.linspace(0, 100, len(diagnosis.residuals)), series, "way through the log (%)")
    reach = max(np.abs(axes.get_ylim()).max() for axes in column)
    for axes in column:  # on one scale, a faulty channel stands out
        axes.set_ylim(-reach, reach)
    figure.supylabel("residual (% of the channel's size)", size="medium")
    return figure


def timeline(run: ProtocolRun) -> Any:
    """The coordinator's signals, above the first states that they move."""
    shown = min(run.x.shape[1], _MOST_PANELS)
    layout = {"figsize": (7.8, 2.2 + shown), "height_ratios": [1.8] + [1] * shown, "layout": "constrained"}
    figure, (bars, *states) = _plt.subplots(1 + shown, sharex=True, **layout)
    agents = range(len(run.recordings))
    for agent in agents:
        own = [signal for signal in run.log if signal.agent == agent]
        for signal, following in zip(own, own[1:]):
            length = following.time - signal.time
            probes = signal.command == "probe"
            color = player_color(agent) if probes else "0.88"
            bars.barh(agent, length, left=signal.time, height=0.6, color=color)
            if length > run.t[-1] / 8:
                text, ink = ("probes, records", "white") if probes else ("plays its target", "black")
                bars.text(signal.time + length / 2, agent, text, color=ink, ha="center", va="center", size="small")
    bars.set(yticks=agents, yticklabels=[f"agent {k + 1}" for k in agents], ylabel="signal from $a_0$")
    bars.invert_yaxis()
    for axes, name, values in zip(states, _default_names(shown), run.x.T):
        axes.plot(run.t, values, color="k", linewidth=0.8)
        axes.set_ylabel(name)
    states[-1].set_xlabel("time")
    return figure


def deviation(game: Game, K: Any, x0: Any = None, factors: Any = None) -> Any:
    """Each player's cost from x0 when it alone multiplies its gain by a factor. An equilibrium has minima at 1.

    Without x0, the cost is the average over the game's covariance.
    """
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


def nyquist(plant: Plant, K: Any, *, discount: float = 1.0) -> Any:
    """Each single-input player's loop gain. A semidefinite Q exists if it stays out of the disc around −1.

    The disc's radius is 1, or in discrete time 1 / √(1 + F_i A_cl⁻¹B_i). Where the input passes through a delay
    state, a weight on that state can shrink the disc to nothing, so none is drawn. ``discount`` is as in `Game`.
    """
    if max(plant.input_sizes) > 1:
        raise InputError("A Nyquist plot needs one input per player; use return_difference for several.")
    condition = stable_condition(plant, K, discount)[1]
    rates = np.abs(condition.loop.rates) / (plant.dt or 1.0)
    frequencies = np.geomspace(rates.min() / 1e3, rates.max() * 1e3 if plant.dt is None else np.pi / plant.dt, 1000)
    figure, row = panels(plant.n_players)
    for i, axes in enumerate(row):
        L = return_difference(plant, K, i, frequencies, discount=discount).ravel() - 1
        values = Values.of(condition, i, TOLERANCE)
        if values.is_partly_free:
            axes.plot(-1, 0, "k+", label="$-1$ (a delay state: no disc)")
        else:
            radius = condition.stiffness(i, np.eye(1), plant.B[i].T @ values.smallest(np.eye(1))).item() ** -0.5
            axes.add_patch(_plt.Circle((-1, 0), radius, color="0.85", label=f"$|1 + L| < {radius:.3g}$"))
        axes.plot(L.real, L.imag, L.real, -L.imag, color=player_color(i))
        reach = float(np.clip(1.1 * np.abs(L + 1).max(), 1.5, 8))
        axes.set(xlim=(-1 - reach, reach - 1), ylim=(-reach, reach), aspect="equal")
        axes.set(xlabel=r"Re $L(j\omega)$", ylabel=r"Im $L(j\omega)$", title=f"player {i + 1}")
        axes.legend(loc="upper right")
    return figure


def intervals(result: CostIntervals, state_names: Sequence[str] | None = None, truth: Any = None) -> Any:
    """The diagonal of each Q_i with its interval, and with the true Q_i if ``truth`` lists them.

    A player's weights share one axis from zero, so that their sizes compare. A narrow interval can hide behind its dot,
    so the labels give its ends. Weights that are fixed at zero are left out.
    """
    Q = result.solution.Q
    names = state_names or _default_names(len(Q[0]))
    shown = [np.flatnonzero(np.diag(high) > np.diag(low)) for low, high in zip(result.Q_low, result.Q_high)]
    most = max(max(map(len, shown)), 1)
    figure = _plt.figure(figsize=(max(3.9 * len(Q), 5.6), 1.3 + 0.55 * most), layout="constrained")
    for i, axes in enumerate(figure.subplots(1, len(Q), squeeze=False)[0]):
        labels = []
        for place, k in enumerate(shown[i].tolist()):
            low, value, high = (M[i][k, k] for M in (result.Q_low, Q, result.Q_high))
            labels.append(f"{names[k]}\n{in_words(low, value, high)}")
            axes.plot(value, -place, "o", color=player_color(i))
            if np.isfinite([low, high]).all():
                axes.plot([low, high], [-place] * 2, color=player_color(i), lw=7, solid_capstyle="butt", alpha=0.5)
            if truth is not None:
                axes.plot(np.asarray(truth[i])[k, k], -place, "k|", markersize=16, markeredgewidth=1.5)
        axes.axvline(0, color="0.5", linewidth=1)
        axes.set_yticks(-np.arange(len(labels)), labels, parse_math=False, size="small")
        axes.set(ylim=(0.4 - max(len(labels), 1), 0.6), title=f"player {i + 1}")
        axes.locator_params(axis="x", nbins=4)
    key = f"dot: estimate, bar: {result.level:.0%} interval" + ("" if truth is None else ", line: true")
    figure.supxlabel(f"weight in $Q$ ({key})", size="medium")
    return figure
