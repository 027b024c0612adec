"""Do the standardised innovations look like independent draws from the fitted law?"""

from typing import TypedDict

import numpy as np

_LAGS = 10
LEVEL = 1e-3

# At this lag-1 correlation, measurement noise already inflates gamma by as much.
_NOTICEABLE_CORRELATION = 0.03


class ResidualTests(TypedDict, total=False):
    autocorrelation: float
    excess_kurtosis: float
    independence_p: float
    normality_p: float
    rejected: bool


def normal_scores(residuals: np.ndarray, tail: float | None) -> np.ndarray:
    """Residuals that follow the fitted t law become standard normal."""
    from scipy.special import ndtri, stdtr

    if tail is None:
        return residuals
    return -np.sign(residuals) * ndtri(stdtr(1 / tail, -np.abs(residuals.astype(float))))


def autocorrelation(residuals: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`."""
    centred = residuals.astype(float) - residuals.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred)


def check_residuals(residuals: np.ndarray) -> ResidualTests:
    """The Ljung-Box and Jarque-Bera tests."""
    from scipy.special import chdtrc

    count = len(residuals)
    correlations = autocorrelation(residuals, _LAGS)
    ljung_box = count * (count + 2) * (correlations**2 / (count - np.arange(1, _LAGS + 1))).sum()
    standard = (residuals.astype(float) - residuals.mean()) / residuals.std()
    skewness, kurtosis = (standard**3).mean(), (standard**4).mean() - 3
    independence = float(chdtrc(_LAGS, ljung_box))
    normality = float(chdtrc(2, count * (skewness**2 + kurtosis**2 / 4) / 6))
    return {
        "autocorrelation": float(correlations[0]),
        "excess_kurtosis": float(kurtosis),
        "independence_p": independence,
        "normality_p": normality,
        "rejected": min(independence, normality) < LEVEL,
    }


def points_to_measurement_noise(tests: ResidualTests, count: int) -> bool:
    """White noise on the voltage makes each increment undo part of the one before."""
    return tests.get("autocorrelation", 0.0) < -max(_NOTICEABLE_CORRELATION, 4 / count**0.5)
