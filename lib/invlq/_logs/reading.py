"""One way to read a log: where its channels stand in time, and which terms each feedback law has."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._base.linalg import Array
from .feedback_law import NO_LIMITS, Lags, Law, Smoothed
from .law_at_samples import exact_lags
from .saturation import limited_law
from .windows import Windows


@dataclass(frozen=True, eq=False)
class Reading:
    """A log with the form of each input's law in it, and how far its channels have been moved to get there.

    ``withheld`` has, by input, a law that explained it clearly better, and yet was not accepted.
    """

    windows: Windows
    smoothed: Smoothed
    laws: list[Law]
    lateness: Array
    may_be_reaction: bool = False
    withheld: dict[int, Law] = field(default_factory=dict)

    @classmethod
    def of(cls, windows: Windows) -> "Reading":
        """Find the form of each input's law in the log as it stands.

        Limits come first. The smoothed signals show the rest, and the samples any lags that those miss.
        """
        log = windows.log
        plain_laws, cuts = zip(*(limited_law(log, j, windows.noise) for j in range(log.m)))
        smoothed = Smoothed(log, windows.noise, np.column_stack(cuts))
        laws = []
        for j, plain in enumerate(plain_laws):
            law = replace(smoothed.best_law(j), limits=plain.limits)
            has_a_fault = any(law.lags) or law.feedforward or law.change
            laws.append(law if has_a_fault else exact_lags(log, plain, j, windows.noise))
        return cls(windows, smoothed, laws, lateness=np.zeros(2 * (log.n + log.m)))

    def with_lags(self, lags: list[Lags]) -> "Reading":
        return replace(self, laws=[replace(law, lags=own) for law, own in zip(self.laws, lags)])

    def falling_back_on(self, simpler: list[Law]) -> "Reading":
        """The reading with simpler laws. Where the plain law leaves more than noise, the present one stays a doubt."""
        withheld = dict(self.withheld)
        for j, (law, instead) in enumerate(zip(self.laws, simpler)):
            is_dropped = law.lags != instead.lags or law.feedforward is not instead.feedforward
            if is_dropped and self.smoothed.needs_a_fault(j):
                withheld[j] = replace(law, limits=NO_LIMITS)
        return replace(self, laws=simpler, withheld=withheld)

    def moved(self, lateness: Array, flip_hold: bool = False) -> tuple["Reading", "Reading"]:
        """Two readings of the rows that a shift keeps: as they were logged and without lags, and then shifted."""
        log, width = self.windows.log, self.windows.width
        after = Reading.of(Windows(log.aligned(lateness, flip_hold), width))
        as_logged = Windows(log.cut_like(lateness), width)
        before = replace(after, windows=as_logged).with_lags([Lags()] * log.m)
        return before, replace(after, lateness=self.lateness + lateness)

    def less(self, offsets: Array) -> "Reading":
        """The reading with the offsets of [x, u] taken out of the log, and out of the inputs' limits."""
        log = self.windows.log
        on_inputs = offsets[log.n :]
        laws = [replace(law, limits=tuple(law.limits - offset)) for law, offset in zip(self.laws, on_inputs)]
        return replace(self, windows=Windows(log.less(offsets), self.windows.width), laws=laws)
