"""The corrections of a log, and the one judge that each must pass."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.linalg import Array, least_squares
from .._game.plant import Plant
from .feedback_law import LEAST_MISFIT, NO_LIMITS, Lags, Law, Smoothed
from .law_at_samples import exact_lags, sample_residual, windowed_law
from .noise import needs_a_fault
from .plant_lags import INTEGRATION_ERROR, LEAST_SHIFT, explains_more, is_input_on_time, plant_lateness
from .saturation import limited_law
from .windows import Windows

_BETTER, _SPOILED = 0.99, 2.0  # times a misfit: beyond rounding, and beyond chance


@dataclass(frozen=True, eq=False)
class Reading:
    """A log with the form of each input's law in it, and how far its channels have been moved to get there."""

    windows: Windows
    smoothed: Smoothed
    laws: list[Law]
    lateness: Array
    may_be_reaction: bool = False

    @classmethod
    def of(cls, windows: Windows) -> "Reading":
        """Limits come first. The smoothed signals show the rest, and the samples any lags that those miss."""
        log, laws = windows.log, []
        limited, cuts = zip(*(limited_law(log, j, windows.noise) for j in range(log.m)))
        smoothed = Smoothed(log, windows.noise, np.column_stack(cuts))
        for j, plain in enumerate(limited):
            law = replace(smoothed.best_law(j), limits=plain.limits)
            is_explained = any(law.lags) or law.feedforward or law.change
            laws.append(law if is_explained else exact_lags(log, plain, j, windows.noise))
        return cls(windows, smoothed, laws, np.zeros(2 * (log.n + log.m)))

    def with_lags(self, lags: list[Lags]) -> "Reading":
        return replace(self, laws=[replace(law, lags=own) for law, own in zip(self.laws, lags)])

    def moved(self, lateness: Array, flip_hold: bool = False) -> tuple["Reading", "Reading"]:
        """The rows that a shift keeps: as they were logged, and then shifted."""
        log, width = self.windows.log, self.windows.width
        after = Reading.of(Windows(log.aligned(lateness, flip_hold), width))
        before = replace(after, windows=Windows(log.cut_like(lateness), width)).with_lags([Lags()] * log.m)
        return before, replace(after, lateness=self.lateness + lateness)

    def less(self, offsets: Array) -> "Reading":
        log, on_inputs = self.windows.log, offsets[-len(self.laws) :]
        laws = [replace(law, limits=tuple(law.limits - offset)) for law, offset in zip(self.laws, on_inputs)]
        return replace(self, windows=Windows(log.less(offsets), self.windows.width), laws=laws)


def is_improved(before: Reading, after: Reading, plant: Plant | None) -> bool:
    """Whether a correction explains the same rows better, spoils no law or given plant, and acts on no future."""
    (old, old_noise), (new, new_noise) = _misfits(before, plant), _misfits(after, plant)
    # A fault inflates the account of the noise, so the smaller account holds.
    noise = np.minimum(old_noise, new_noise)
    is_better = needs_a_fault(old, noise) & (new < _BETTER * old)
    # Inputs that are logged early give the disturbances away, so a right correction can worsen the best plant.
    is_spoiled = (new > _SPOILED * np.maximum(old, noise))[2 * before.windows.log.n :]
    return is_better.any() and not is_spoiled.any() and all(law.lags.state > -LEAST_SHIFT for law in after.laws)


def _misfits(reading: Reading, plant: Plant | None) -> Array:
    """What the best plant, the given one and each law leave, with a constant and without; and what noise could."""
    windows, log, found = reading.windows, reading.windows.log, list[tuple[float, float]]()
    in_plant = np.maximum(windows.noise.in_plant(windows.shape), INTEGRATION_ERROR * windows.rise.std(axis=0))
    equations = [(windows.regressors, windows.rise, in_plant)]
    if plant is not None:
        equations.append((windows.duration, windows.left_by(plant), in_plant))
    for j, law in enumerate(reading.laws):
        Z, y = windowed_law(windows, law, j)
        in_law = windows.noise.in_law(least_squares(Z, y)[: log.n, 0], j, windows.shape)
        equations.append((Z, y, np.array([max(in_law, LEAST_MISFIT * y.std())])))
    for Z, y, noise in equations:
        for columns in (Z, Z[:, :-1]):
            found += zip(np.mean((y - columns @ least_squares(columns, y)) ** 2, axis=0) ** 0.5, noise)
    # Where a controller saw these very samples, its law can leave less than any noise.
    for u, residual in (sample_residual(log, law, j) for j, law in enumerate(reading.laws)):
        found.append((residual.std(), LEAST_MISFIT * u.std()))
    return np.transpose(found)


def with_judged_laws(reading: Reading, plant: Plant | None) -> Reading:
    """With plain laws, unless the lags, limits and feedforward that are left improve on them."""
    plain = replace(reading, laws=[Law(change=law.change) for law in reading.laws])
    is_plain = not any(any(law.lags) or law.feedforward or law.limits != NO_LIMITS for law in reading.laws)
    return reading if is_plain or is_improved(plain, reading, plant) else plain


def aligned_by_plant(reading: Reading, plant: Plant | None) -> Reading:
    """With the channels moved that the plant's regression shows to be late."""
    log = reading.windows.log
    # A lag alone also keeps u from being a function of x, but then nothing from outside moves the loop.
    is_driven = log.w.any() or log.r.any() or not any(law.lags.state for law in reading.laws)
    if is_driven and log.lack_of_excitation is None and (shift := plant_lateness(reading.windows)):
        before, after = reading.moved(*shift)
        if explains_more(before.windows.misfit, after.windows.misfit) and is_improved(before, after, plant):
            return after
    return reading


def aligned_by_laws(reading: Reading, plant: Plant | None) -> Reading:
    """Lags that remain in a law are the logger's, unless the plant shows them to be the player's."""
    log, lags = reading.windows.log, [law.lags for law in reading.laws]
    lateness, of_reference, is_undecided, may_be_copied = 0 * reading.lateness, set(), False, False
    _, of_u, of_w, of_r = log.split(lateness)
    for j, (state, reference, probing) in enumerate(lags):
        on_time = is_input_on_time(log, j, state, plant) if state else False
        if not on_time or state < 0:
            of_u[j], is_undecided = state, is_undecided or (on_time is None and state > 0)
            of_reference.add(round(state - reference))
        of_w[j] = of_u[j] - probing
        may_be_copied |= state < 0 and (on_time or not reading.smoothed.needs_a_fault(j))
    if len(of_reference) == 1:  # otherwise each law keeps its own
        of_r[:] = of_reference.pop()
    if lateness.any():
        before, after = reading.moved(lateness)
        after = after.with_lags([Lags(a - by, round(b - by + of_r[0], 2)) for (a, b, _), by in zip(lags, of_u)])
        # A later state that only follows the input gives an exact law too, but moving the input then spoils the plant.
        is_copied = may_be_copied and np.any(after.windows.misfit > _SPOILED * before.windows.misfit + LEAST_MISFIT)
        if not is_copied and is_improved(before, after, plant):
            return replace(after, may_be_reaction=is_undecided)
    return reading.with_lags([own if own.state >= 0 and not own.probing else Lags() for own in lags])
