"""Seeded wind, one sample a minute, for when there is no recording.

A slow and a fast Gaussian AR(1) process are added and mapped onto a Weibull distribution. The constants are fitted to
NREL's M2 tower at 80 m, 3-31 March 2014: mean 6.59 m/s, standard deviation 4.54 m/s, one-minute changes of 1.21 m/s,
and autocorrelation 0.965, 0.89 and 0.71 at 1, 10 and 60 minutes.
"""

import math
from itertools import accumulate

import numpy as np

from ...protocols.files.trace import Trace

_WEIBULL_SHAPE = 1.477
_WEIBULL_SCALE_M_S = 7.286
_VARIANCE_BY_MINUTES = {237.6: 0.9364, 1.649: 0.0636}


def synthetic_wind(start_s: float, duration_s: float, seed: int) -> Trace:
    """A longer trace from the same seed starts with the shorter one."""
    from scipy.special import log_ndtr

    minutes = math.ceil(duration_s / 60) + 1
    noise = np.random.default_rng(seed).standard_normal((minutes, 2)).T
    gaussian = sum(
        math.sqrt(variance) * _autoregressive(shocks, math.exp(-1 / memory))
        for shocks, (memory, variance) in zip(noise, _VARIANCE_BY_MINUTES.items(), strict=True)
    )
    speed = _WEIBULL_SCALE_M_S * (-log_ndtr(-gaussian)) ** (1 / _WEIBULL_SHAPE)
    notice = f"The wind is synthetic (seed {seed}). Give --wind FILE to play a recording."
    return Trace(
        start_s // 60 * 60 + 60.0 * np.arange(minutes), speed.round(3), f"synthetic, seed {seed}", notices=(notice,)
    )


def _autoregressive(shocks: np.ndarray, keep: float) -> np.ndarray:
    fresh = math.sqrt(1 - keep**2)
    return np.array(list(accumulate(shocks.tolist(), lambda last, shock: keep * last + fresh * shock)))
