"""The faults of a log in words, and the shortest of their tests.

Each gives {kind: text}, or nothing. A test that could not tell gives its reason as a `NotRun`.
"""

from collections.abc import Sequence

import numpy as np

from .._base import checks as check
from .._base.display import numbers
from .._base.linalg import Array, column_space, least_squares, norm
from .._game.plant import Plant
from .._signals.sampling import READINGS_OF_KINKS
from .bending import Bend, bend_of
from .feedback_law import Law, Smoothed, smooth_share
from .given_plant import plant_misfit
from .law_at_samples import sample_residual
from .log import Log
from .offsets import Offsets
from .plant_lags import can_test_lags
from .windows import FEWEST_TO_TEST, Windows


class NotRun(str):
    """Why a test could not tell."""


_REMEDY = (
    " Functions with the keyword correct put that right by default. For others, use diagnose(recording).corrected."
)
_BY_DEFAULT = " A fit leaves them out, unless correct=False."
_ALLOW_FOR_IT = " Pass correct=True to fit it."
_GIVE_THE_PLANT = " That biases an identified plant. Give the plant, or take the friction out of the logged input."
KINKS = f"The states have a kink at each sample, as if the inputs were held. {READINGS_OF_KINKS}"
TOO_POOR = NotRun("the log is too short, or in some direction moves too little beyond its noise.")
NOT_CONFIRMED = NotRun("a constant shows, but the log is not explained clearly better without it.")
_NOT_EXCITED = NotRun("that needs probing, or a rich reference.")
_ONLY_EXACT = NotRun("only lags at which the law is exact could show in this log.")
THROUGH_THE_INPUTS = (
    "The reference must act on the plant only through the inputs. With integral action it also drives the state z "
    "that integrates y - r. With s for the integral of r, log z + s as that state, and s as its reference."
)
FROM_THE_REFERENCE = f"The plant was identified from the reference alone. {THROUGH_THE_INPUTS}"
_NAMED_OFFSET = 3.0  # standard errors
_NOTABLE_MISFIT = 0.05  # of a state's motion; less hardly biases a plant
_NEARLY_AS_WELL = 0.1  # further share of a state's motion; wrong units or a wrong order leave more
_LEAK = 0.01  # of the largest rate; a state that decays more slowly by itself is an integrator
_JUMP, _LEAST_JUMP = 10, 0.05  # times the median error of a step, plus this share of the state


def without_remedy(text: str) -> str:
    for remedy in (_REMEDY, _BY_DEFAULT, _ALLOW_FOR_IT, _GIVE_THE_PLANT):
        text = text.removesuffix(remedy)
    return text


def corrected(text: str, was_asked: bool) -> str:
    """That a fault was put right. If nobody asked for that, it is a warning, and says how to choose."""
    choice = (
        "" if was_asked else " Pass correct=True to accept that without a warning, or False to leave the log alone."
    )
    return f"Corrected: {text}{choice}"


def hold(windows: Windows, was_flipped: bool, is_excited: bool) -> dict[str, str]:
    """A wrong flag for held inputs. ``windows`` are those of the corrected log."""
    sampling = windows.log.sampling
    if was_flipped and sampling.hold:
        return {"hold": KINKS}
    if was_flipped:
        return {
            "hold": "The inputs are smooth, but the recording takes them for held, which shifts them by half a "
            f"sample ({sampling.step / 2:.3g}). It needs hold=False." + _REMEDY
        }
    if sampling.dt is not None or (is_excited and can_test_lags(windows)):
        return {}
    return {"hold": TOO_POOR if is_excited else _NOT_EXCITED}


def delay(smoothed: Smoothed, laws: Sequence[Law], lateness: Array, may_be_reaction: bool) -> dict[str, str]:
    """The channels that were logged early or late."""
    log = smoothed.log
    lags = [law.lags for law in laws]
    # Only differences matter, so the input that is least late is taken to be on time.
    x, u, w, r = log.split(lateness - min(log.split(lateness)[1], key=abs))
    inputs = log.names[log.n :]
    late = {"the states": x[0]} if log.n > 1 and not np.ptp(x) else dict(zip(log.names, x))
    late |= dict(zip(inputs, u))
    # A probing signal is named only if it does not simply go with its input.
    late |= {f"the probing of {name}": size for name, size, own in zip(inputs, w - u, log.w.T) if own.any()}
    if log.r.any():
        late["the reference"] = r[0]
        late |= {f"the reference of {name}": -own.reference for name, own in zip(inputs, lags) if not own.state}
    sizes = [f"{name} {abs(k):g} sample(s) {'late' if k > 0 else 'early'}" for name, k in late.items() if k]
    if not sizes:
        return {} if smoothed.is_testable else {"delay": _ONLY_EXACT}
    text = f"There is a delay between channels: the log has {', '.join(sizes)}, at {log.sampling.step:.3g} a sample."
    if may_be_reaction:
        text += " Or the log is right and the player reacts late; these data cannot tell which."
    return {"delay": text + _REMEDY}


def reaction(smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    """The players whose feedback still lags the state, once the channels are aligned."""
    log = smoothed.log
    step = smoothed.log.sampling.step
    sizes = []
    for name, (state, reference, _) in zip(log.names[log.n :], (law.lags for law in laws)):
        if state:
            sizes.append(f"{name} by {state * step:.3g}")
            sizes += [f"and the reference by {reference * step:.3g}"] if reference != state else []
    if not sizes:
        return {} if smoothed.is_testable else {"reaction": _ONLY_EXACT}
    return {
        "reaction": f"The feedback lags the state ({', '.join(sizes)}), and the plant obeys the inputs as logged, "
        "so a player reacts late. Unless correct=False the gains are estimated at that lag, but the costs leave it "
        "out. To include it, model the delay by more states."
    }


def saturation(log: Log, laws: Sequence[Law]) -> dict[str, str]:
    """The inputs that rest at a limit."""
    found = []
    for name, u, law in zip(log.names[log.n :], log.u.T, laws):
        sides = [u[u <= law.limits[0]], u[u >= law.limits[1]]]
        if limits := [f"{np.median(side):.3g}" for side in sides if len(side)]:
            found.append(f"{name} rests at {' or '.join(limits)} in {1 - law.is_free(u).mean():.1%} of the rows")
    if not found:
        return {}
    return {
        "saturation": f"There is saturation: {', and '.join(found)}, while the feedback asks for more. Those rows bias "
        "the gains. Gains from the other rows give the costs of the law without its limit." + _BY_DEFAULT
    }


def in_laws(smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    """The inputs whose laws have feedforward, and those whose gains drift."""
    faults = {}
    log = smoothed.log
    if not smoothed.is_testable:
        return dict.fromkeys(["drift", "feedforward"] if log.r.any() else ["drift"], TOO_POOR)
    if ahead := [log.names[log.n + j] for j, law in enumerate(laws) if law.feedforward]:
        faults["feedforward"] = (
            f"There is feedforward in {', '.join(ahead)}: it depends on the reference itself, and not only on the "
            "error x - r. Taken for feedback, that can change the weights severalfold." + _ALLOW_FOR_IT
        )
    changes = []
    for j, law in enumerate(laws):
        if law.change is not None:
            row = law.change
            before, after = smoothed.gains_around_change(law, j)
            where = f"t = {check.stamp(log.t[row])}"
            if len(log.recordings) > 1:
                ends = np.cumsum([len(recording.t) for recording in log.recordings])
                where += f" of recording {np.searchsorted(ends, row, side='right')}"
            changes.append(
                f"those of {log.names[log.n + j]} go from ({numbers(before, '.3g')}) before {where} to "
                f"({numbers(after, '.3g')}) after it"
            )
    if changes:
        faults["drift"] = (
            f"The gains drift: {'; '.join(changes)}. One cost cannot explain that, and a fit gives a mixture. "
            "Fit each stretch apart, with time_range."
        )
    return faults


def offsets(log: Log, found: Offsets | None) -> dict[str, str]:
    """The offsets of [x, u], if they are significant. ``found`` is None if the log is too poor to fit them."""
    if found is None:
        return {"offset": TOO_POOR}
    if not found.is_significant:
        return {}
    named = np.flatnonzero(found.scores >= min(_NAMED_OFFSET, found.scores.max()))
    sizes = ", ".join(f"{found.values[k]:.3g} on {log.names[k]}" for k in named)
    text = f"The log has an offset, or another operating point than zero: {sizes}."
    others = np.delete(found.values, named)
    if len(others):
        text += f" The other channels' are within their errors: {numbers(others, '.1g')}."
    return {"offset": text + _REMEDY}


def contradicted(windows: Windows, plant: Plant, bend: Bend | None) -> dict[str, str]:
    """A given plant that the log contradicts, by the state whose equation is worst, and the likely cause."""
    if len(windows.rise) < FEWEST_TO_TEST:
        return {"plant": TOO_POOR}
    found = plant_misfit(windows, plant, bend)
    if not found.is_wrong.any():
        return {}
    k = int(np.argmax(found.shares * found.is_wrong))
    of_given = found.shares[k]
    of_best = windows.misfit[k]
    text = (
        f"The log contradicts the given plant, which leaves {of_given:.1%} of the motion of x[{k}] unexplained where "
        f"the best plant leaves {of_best:.1%}. "
    )
    cause = _why_contradicted(windows, found.rates, found.residual[:, k], k, excess=of_given - of_best)
    return {"plant": text + cause}


def _is_integral_action(windows: Windows, rates: Array, residual: Array, k: int, others: Array) -> bool:
    """Whether state k is an integrator that the reference drives. The rates of the ``others`` are fitted again."""
    log = windows.log
    Z = np.hstack([others, windows.sums(log.r[windows.steps.rows] * windows.steps.duration)])
    theta = least_squares(Z, residual)
    is_integrator = abs(rates[k, k] + (theta[k] if others.size else 0)) <= _LEAK * np.abs(rates[: log.n]).max()
    return is_integrator and norm(residual - Z @ theta) < norm(residual) / 2


def _why_contradicted(windows: Windows, rates: Array, residual: Array, k: int, excess: float) -> str:
    if _is_integral_action(windows, rates, residual, k, windows.regressors[:, :0]):
        return f"The reference explains most of that. {THROUGH_THE_INPUTS}"
    if excess < _NEARLY_AS_WELL:
        return "It is nearly right. Look for a parameter that is a little off, friction, or a filter on a sensor."
    text = "Check its units and the order of its states and players."
    if not windows.log.r.any():
        text += " The states may be errors from a reference: then log x itself, and pass the reference too."
    return text


def nonlinear(windows: Windows, is_excited: bool) -> tuple[dict[str, str], Bend | None]:
    """A plant that is not linear. Also the bend that was fitted, if the log allows one."""
    if (bend := bend_of(windows) if is_excited else None) is None:
        return {"nonlinear": TOO_POOR if is_excited else _NOT_EXCITED}, None
    sizes = ", ".join(f"{share:.1%} of the motion of x[{k}]" for k, share in enumerate(bend.shares) if share)
    text = (
        f"The plant is nonlinear: it behaves differently in small motions and in large ones, by {sizes}. "
        "Dry friction, a dead zone or a spring that stiffens does that." + _GIVE_THE_PLANT
    )
    return {"nonlinear": text} if sizes else {}, bend


def unexplained(windows: Windows) -> dict[str, str]:
    """Motion well beyond the sensor noise, or else a single step that no plant explains."""
    log, steps, misfit = windows.log, windows.steps, windows.misfit
    is_poor = windows.is_beyond_noise & (misfit > _NOTABLE_MISFIT)
    if is_poor.any() and log.sampling.dt is None:  # the discrete-time estimate allows for disturbances
        k = int(np.argmax(np.where(is_poor, misfit, 0)))
        is_integral = _is_integral_action(windows, windows.fit, windows.residual[:, k], k, windows.regressors)
        return {
            "unexplained": f"A linear plant leaves {misfit[k]:.0%} of the motion of x[{k}] unexplained, which can bias "
            "it. Look for a missing state or input, nonlinearity, or heavy noise. Under disturbances, give the plant."
            + (f" {THROUGH_THE_INPUTS}" if is_integral else "")
        }
    # The windows hardly see a fast mode that dies out at once, so the steps get a fit of their own too.
    Z = np.hstack([log.regressors, steps.duration])
    errors = np.minimum(*(np.abs(steps.rise - Z @ fit) for fit in (windows.fit, least_squares(Z, steps.rise))))
    usual = np.maximum(np.median(errors, axis=0), np.sqrt(windows.noise.summed(np.ones(1))[: log.n]))
    scores = errors / (_JUMP * usual + _LEAST_JUMP * log.x.std(axis=0) + np.finfo(float).tiny)
    if scores.max() < 1:
        return {}
    step, state = np.unravel_index(np.argmax(scores), scores.shape)
    return {
        "unexplained": f"No linear plant explains the jump of {errors[step, state]:.3g} in x[{state}] at t = "
        f"{check.stamp(log.t[steps.rows[step]])}, which can bias the estimate. It is a glitch, or a transient too fast "
        "for the sampling. Leave that stretch out, or sample faster."
    }


def too_few_references(log: Log) -> list[str]:
    """A doubt about a plant that is identified without probing, if the reference cannot move each input by itself."""
    count = column_space(log.r).shape[1]
    if count >= log.m:
        return []
    return [
        f"The reference has {count} independent signal(s) for {log.m} inputs, and no probing is logged. Noise or "
        "rounding may then be all that tells the inputs apart, and the plant can be far off. Give the plant, or probe "
        "each input and log that."
    ]


def unlogged_probing(log: Log, smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    """A smooth part of an input that its law does not explain."""
    shares = [smoothed.needs_a_fault(j) * smooth_share(*sample_residual(log, law, j)) for j, law in enumerate(laws)]
    if not max(shares) or any(law.change is not None for law in laws):  # drift leaves a smooth part too
        return {}
    return {
        "probing": f"Feedback leaves a smooth {max(shares):.0%} of {log.names[log.n + int(np.argmax(shares))]} "
        "unexplained, which biases estimated gains. If that part is probing, log it and pass it as probe. If the "
        "players follow a reference, pass that. Or give the gains."
    }
