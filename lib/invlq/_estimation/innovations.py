"""What a Kalman filter's prediction errors say about the model."""

import math

import numpy as np
from scipy.special import chdtrc

from .._base.linalg import column_norms, column_spreads, norm
from .._logs.diagnosis import Diagnosis
from .._logs.log import channel_names
from .._signals.recording import Recording
from .likelihood import ClosedLoop
from .scoring import Innovations

_LAGS = 20  # the usual number for Box and Pierce's test; more would dilute it
_ALARM = 0.002  # p-value
_NOISELESS = 1e-5  # share of a signal, below which its errors are those of rounding and integration


def diagnose_innovations(model: ClosedLoop, innovations: Innovations, recordings: list[Recording]) -> Diagnosis:
    """Test a Kalman filter's prediction errors for an offset, and for whiteness by Box and Pierce's test.

    Under the right model they have mean zero, and are white.
    """
    errors = innovations.errors
    faults = {}
    channels = channel_names(recordings[0], "z")
    size = column_spreads(model.signals)
    shares = np.sqrt(np.mean(errors**2, axis=0)) / size
    noisy = np.flatnonzero(shares > _NOISELESS)
    if len(noisy):
        # Columns of unit length, at right angles. An input that exactly follows the states adds no column.
        U, singular, _ = np.linalg.svd(errors[:, noisy] / column_norms(errors[:, noisy]), full_matrices=False)
        white = U[:, singular > _NOISELESS]
        samples = len(white)
        lags = min(_LAGS, len(white) // 4)
        if chdtrc(white.shape[1], norm(white.sum(axis=0)) ** 2) < _ALARM:
            k = noisy[np.argmax(np.abs(errors.mean(axis=0)[noisy]) / (shares * size)[noisy])]
            faults["offset"] = (
                f"The log has an offset, or another operating point than zero: {channels[k]} has the mean "
                f"{model.signals[:, k].mean():.3g}, which the model does not predict. Pass correct=True."
            )
        statistic = samples * sum(norm(white[lag:].T @ white[:-lag]) ** 2 for lag in range(1, lags + 1))
        if chdtrc(lags * white.shape[1] ** 2, statistic) < _ALARM:
            unit = errors[:, noisy] / column_norms(errors[:, noisy])
            own = np.array([np.sum(unit[lag:] * unit[:-lag], axis=0) for lag in range(1, lags + 1)])
            lag, k = np.unravel_index(np.argmax(np.abs(own)), own.shape)
            faults["innovations"] = (
                f"The innovations are not white: those of {channels[noisy[k]]} have the correlation {own[lag, k]:.2f} "
                f"at a lag of {lag + 1} sample(s). So the model is wrong, and the intervals may miss. Check the "
                "plant, the sensors and the hold flag, and look for delays, feedforward, a reference or probing that "
                "was not logged, or noise that is not white."
            )
    return Diagnosis(faults, channels, shares, errors / size, recordings)


def is_far_more_likely(rival: Innovations, own: Innovations) -> bool:
    """If ``own`` is of the right model, a likelihood ratio above 1/p has a chance below p, by Markov's inequality."""
    return own.misfit - rival.misfit > -math.log(_ALARM)
