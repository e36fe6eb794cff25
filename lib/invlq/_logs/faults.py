"""The faults of a log in words, and the tests for those that need no search.

Each gives {kind: text}, or nothing. A test that could not tell gives its reason as a `NotRun`.
"""

from collections.abc import Sequence

import numpy as np

from .._base import checks as check
from .._base.display import numbers
from .._base.linalg import Array, column_norms, column_space, column_spreads, least_squares, norm
from .._game.plant import Plant
from .bending import Bend, bend_of
from .block_regression import BLOCKS, SIGNIFICANT, BlockRegression, block_of, has_independent_columns, jackknife_error
from .feedback_law import MOST_NOISE_SHARE, Law, Smoothed, smooth_share
from .law_at_samples import sample_residual
from .log import Log
from .noise import Noise
from .plant_lags import INTEGRATION_ERROR, LEAST_SHIFT, can_test_lags
from .windows import FEWEST_TO_TEST, Windows


class NotRun(str):
    """Why a test could not tell."""


REMEDY = " Pass correct=True where it is offered, or use diagnose(recording).corrected."
ALLOW_FOR_IT = " Pass correct=True to allow for it."
GIVE_THE_PLANT = " That biases an identified plant. Give the plant, or take the friction out of the logged input."
TOO_POOR = NotRun("the log is too short, or in some direction moves too little beyond its noise.")
_NOT_EXCITED = NotRun("that needs probing, or a rich reference.")
_ONLY_EXACT = NotRun("only lags at which the law is exact could show in this log.")
THROUGH_THE_INPUTS = (
    "The reference must act on the plant only through the inputs. With integral action it also drives the state "
    "z = ∫(y − r): log z + ∫r as that state, and ∫r as its reference."
)
FROM_THE_REFERENCE = f"The plant was identified from the reference alone. {THROUGH_THE_INPUTS}"
_LEAST_OFFSET = 1e-3  # of a channel's standard deviation
_NAMED_OFFSET = 3.0  # standard errors
_NOTABLE_MISFIT = 0.05  # of a state's motion; less hardly biases a plant
_CONTRADICTED, _CONTRADICTED_IF_BENT = 1.2, 3.0  # times the misfit of the best plant
_NEARLY_AS_WELL = 0.1  # further share of a state's motion; wrong units or a wrong order leave more
_LEAK = 0.01  # of the largest rate; a state that decays more slowly by itself is an integrator
_JUMP, _LEAST_JUMP = 10, 0.05  # times the median error of a step, plus this share of the state


def hold(windows: Windows, was_flipped: bool, is_excited: bool) -> dict[str, str]:
    """``windows`` are those of the corrected log."""
    sampling = windows.log.sampling
    if was_flipped:
        actual, taken = ("held between samples", "smooth") if sampling.hold else ("smooth", "held")
        return {
            "hold": f"The inputs are {actual}, but the recording takes them for {taken}, which shifts them by half a "
            f"sample ({sampling.step / 2:.3g}). It needs hold={sampling.hold}." + REMEDY
        }
    if sampling.dt is not None or (is_excited and can_test_lags(windows)):
        return {}
    return {"hold": TOO_POOR if is_excited else _NOT_EXCITED}


def delay(smoothed: Smoothed, laws: Sequence[Law], lateness: Array, may_be_reaction: bool) -> dict[str, str]:
    log, lags = smoothed.log, [law.lags for law in laws]
    # Only differences matter, so the input that is least late is taken to be on time.
    x, u, w, r = log.split(lateness - min(log.split(lateness)[1], key=abs))
    inputs = log.names[log.n :]
    late = {"the states": x[0]} if log.n > 1 and not np.ptp(x) else dict(zip(log.names, x))
    late |= dict(zip(inputs, u))
    # A probing signal is named only if it does not simply go with its input.
    late |= {f"the probing of {name}": size for name, size, own in zip(inputs, w - u, log.w.T) if own.any()}
    if log.r.any():
        late["the reference"] = r[0]
        late |= {f"the reference of {name}": -b for name, (a, b, _) in zip(inputs, lags) if not a}
    sizes = [f"{name} {abs(k):g} sample(s) {'late' if k > 0 else 'early'}" for name, k in late.items() if k]
    if not sizes:
        return {} if smoothed.is_testable else {"delay": _ONLY_EXACT}
    text = f"There is a delay between channels: the log has {', '.join(sizes)}, at {log.sampling.step:.3g} a sample."
    if may_be_reaction:
        text += " Or the log is right and the player reacts late; these data cannot tell which."
    return {"delay": text + REMEDY}


def reaction(smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    log, step, sizes = smoothed.log, smoothed.log.sampling.step, []
    for name, (state, reference, _) in zip(log.names[log.n :], (law.lags for law in laws)):
        if state:
            sizes.append(f"{name} by {state * step:.3g}")
            sizes += [f"and the reference by {reference * step:.3g}"] if reference != state else []
    if not sizes:
        return {} if smoothed.is_testable else {"reaction": _ONLY_EXACT}
    return {
        "reaction": f"The feedback lags the state ({', '.join(sizes)}), and the plant obeys the inputs as logged, "
        "so a player reacts late. With correct=True the gains are estimated at that lag, but the costs leave it out. "
        "To include it, model the delay by more states."
    }


def saturation(log: Log, laws: Sequence[Law]) -> dict[str, str]:
    found = []
    for name, u, law in zip(log.names[log.n :], log.u.T, laws):
        sides = [u[u <= law.limits[0]], u[u >= law.limits[1]]]
        if limits := [f"{np.median(side):.3g}" for side in sides if len(side)]:
            found.append(f"{name} rests at {' or '.join(limits)} in {1 - law.is_free(u).mean():.1%} of the rows")
    if not found:
        return {}
    return {
        "saturation": f"There is saturation: {', and '.join(found)}, while the feedback asks for more. Those rows bias "
        "the gains. Gains from the other rows give the costs of the law without its limit." + ALLOW_FOR_IT
    }


def in_laws(smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    """Feedforward and drift."""
    faults, log = {}, smoothed.log
    if not smoothed.is_testable:
        return dict.fromkeys(["drift", "feedforward"] if log.r.any() else ["drift"], TOO_POOR)
    if ahead := [log.names[log.n + j] for j, law in enumerate(laws) if law.feedforward]:
        faults["feedforward"] = (
            f"There is feedforward in {', '.join(ahead)}: it depends on the reference itself, and not only on the "
            "error x − r. Taken for feedback, that can change the weights severalfold." + ALLOW_FOR_IT
        )
    changes = []
    for j, law in enumerate(laws):
        if law.change is not None:
            row, (before, after) = law.change, smoothed.gains_around_change(law, j)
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


def offsets(windows: Windows, smoothed: Smoothed, laws: Sequence[Law]) -> tuple[dict[str, str], Array | None]:
    """Also any offsets x̄ and ū, from c = −A x̄ − B ū and d = F x̄ + ū."""
    log, n, m, noise = windows.log, windows.log.n, windows.log.m, windows.noise.variance
    plant = of_plant = windows.regression(windows.regressors, noise, MOST_NOISE_SHARE)
    if of_plant is None:  # B cannot be fitted, so take the closed loop, and whatever drives it
        drives = column_space(windows.sums(np.hstack([log.w, log.r])[windows.steps.rows]))
        Z = np.hstack([windows.regressors[:, :n], drives, windows.duration])
        plant = windows.regression(Z, noise, MOST_NOISE_SHARE)
    designs = [smoothed.regression(law, j) for j, law in enumerate(laws)]
    if plant is None or not smoothed.is_testable or not all(has_independent_columns(Z) for Z, _ in designs):
        return {"offset": TOO_POOR}, None
    fits = [BlockRegression.of(Z, y[:, None], smoothed.position).left_out[:, :, 0] for Z, y in designs]
    F, d = np.stack([-fit[:, :n] for fit in fits], axis=1), np.stack([fit[:, -1] for fit in fits], axis=1)
    size, estimates = column_spreads(np.hstack([log.x, log.u])), []
    for theta, F_b, d_b in zip(plant.left_out, F, d):
        B = theta[n:-1].T if of_plant else np.zeros((n, m))
        system = np.block([[-theta[:n].T, -B], [F_b, np.eye(m)]]) * size
        rows = column_norms(system.T)
        estimates.append(np.linalg.lstsq(system / rows[:, None], np.append(theta[-1], d_b) / rows)[0])
    # An offset can be plain in c or d, and yet hard to assign to a channel.
    c = plant.left_out[:, -1] * norm(windows.duration) / column_norms(windows.rise)
    found = np.hstack([estimates, c, d / size[n:]])
    scores = np.abs(found.mean(axis=0)) / (jackknife_error(found) + _LEAST_OFFSET / SIGNIFICANT)
    if scores.max() < SIGNIFICANT:
        return {}, None
    named = np.flatnonzero(scores[: n + m] >= min(_NAMED_OFFSET, scores[: n + m].max()))
    values = np.mean(estimates, axis=0) * size
    sizes = ", ".join(f"{values[k]:.3g} on {log.names[k]}" for k in named)
    text = f"The log has an offset, or another operating point than zero: {sizes}."
    if len(named) < n + m:
        text += f" The other channels' are within their errors: {numbers(np.delete(values, named), '.1g')}."
    return {"offset": text + REMEDY}, values


def contradicted(windows: Windows, plant: Plant, bend: Bend | None) -> dict[str, str]:
    """A right plant leaves only noise and disturbances, which neither the past nor the excitation can predict."""
    log, rows = windows.log, windows.steps.rows
    if len(windows.rise) < FEWEST_TO_TEST:
        return {"plant": TOO_POOR}
    rates, residual = log.sampling.rates(plant.A, np.hstack(plant.B)), windows.left_by(plant)
    # A delay of the inputs that is too short to be corrected is no fault of the plant's.
    of_delay = windows.sums(log.u[rows + 1] - log.u[rows]) @ rates[log.n :] * log.sampling.step
    delay = np.sum(of_delay * residual, axis=0) / column_norms(of_delay) ** 2
    residual = residual - of_delay * np.clip(delay, -LEAST_SHIFT, LEAST_SHIFT)
    misfit = windows.share(residual)
    # Each block's sum of products with the sample before the window, and with the probing and the reference.
    before = np.maximum(rows[windows.first_steps] - 1, 0)
    predictors = np.hstack([log.x[before], log.u[before], windows.sums(np.hstack([log.w, log.r])[rows])])
    blocks = np.eye(BLOCKS)[block_of(windows.position)]
    sums = np.stack([blocks.T @ (predictors * column[:, None]) for column in residual.T], axis=1)
    is_predicted = np.any(np.abs(sums.sum(axis=0)) > SIGNIFICANT * BLOCKS**0.5 * sums.std(axis=0, ddof=1), axis=1)
    # A short transient fills too few blocks for that test, but then most of the residual is predicted.
    left = residual - predictors @ least_squares(predictors, residual)
    is_predicted |= column_norms(left) < column_norms(residual) / 2
    # The best plant absorbs part of a bend, so there the true one fits somewhat worse.
    factor = _CONTRADICTED if bend is None else np.where(bend.shares > 0, _CONTRADICTED_IF_BENT, _CONTRADICTED)
    allowed = np.maximum(factor * windows.misfit, INTEGRATION_ERROR)
    if (is_wrong := is_predicted & (misfit > allowed)).any():  # a second account takes a pass over the log
        is_wrong &= windows.is_beyond(windows.noise, misfit) | windows.is_beyond(Noise(log, rates), misfit)
    if not is_wrong.any():
        return {}
    k = int(np.argmax(misfit * is_wrong))
    text = (
        f"The log contradicts the given plant, which leaves {misfit[k]:.1%} of the motion of x[{k}] unexplained where "
        f"the best plant leaves {windows.misfit[k]:.1%}. "
    )
    return {"plant": text + _why_contradicted(windows, rates, residual[:, k], k, misfit[k] - windows.misfit[k])}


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
    if (bend := bend_of(windows) if is_excited else None) is None:
        return {"nonlinear": TOO_POOR if is_excited else _NOT_EXCITED}, None
    sizes = ", ".join(f"{share:.1%} of the motion of x[{k}]" for k, share in enumerate(bend.shares) if share)
    text = (
        f"The plant is nonlinear: it behaves differently in small motions and in large ones, by {sizes}. "
        "Dry friction, a dead zone or a spring that stiffens does that." + GIVE_THE_PLANT
    )
    return {"nonlinear": text} if sizes else {}, bend


def unexplained(windows: Windows) -> dict[str, str]:
    """Motion well beyond the sensor noise, or else a single step that no plant explains."""
    log, steps, misfit = windows.log, windows.steps, windows.misfit
    if log.sampling.dt is not None:  # the discrete-time estimate allows for disturbances
        return {}
    is_poor = windows.is_beyond(windows.noise, misfit) & (misfit > _NOTABLE_MISFIT)
    if is_poor.any():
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


def unlogged_probing(log: Log, smoothed: Smoothed, laws: Sequence[Law]) -> dict[str, str]:
    shares = [smoothed.needs_a_fault(j) * smooth_share(*sample_residual(log, law, j)) for j, law in enumerate(laws)]
    if not max(shares) or any(law.change is not None for law in laws):  # drift leaves a smooth part too
        return {}
    return {
        "probing": f"Feedback leaves a smooth {max(shares):.0%} of {log.names[log.n + int(np.argmax(shares))]} "
        "unexplained, which biases estimated gains. If that part is probing, log it and pass it as probe. If the "
        "players follow a reference, pass that. Or give the gains."
    }
