"""What the balance of currents says of one hypothesis, from the normal posterior of its fit.

Some recordings drift far less than others. So each result is a mean over a usual and a steady recording.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.jobs.compare.hypotheses import Hypothesis
from mljax.jobs.compare.shared_fit import HypothesisFit
from mljax.objectives.balance.constants import CONSTANTS

# The logarithm of a factor, or a shift in tens of mV.
SIZES = np.linspace(-5, 2.5, 376)
MV_A_SIZE = 10.0


class CurrentsEvidence(NamedTuple):
    """Both are log-likelihoods."""

    overall: float  # averaged over the sizes
    at_sizes: np.ndarray


class _Estimate(NamedTuple):
    evidence: float
    size: float
    sd: float


def _if_narrowed(fitted: HypothesisFit, narrowing: np.ndarray) -> _Estimate:
    """Had each coefficient's prior sd been multiplied by that."""
    (mean, covariance), sd = fitted.first_change, fitted.landscape.hypothesis.sd
    mean, precision = mean / sd, np.linalg.inv(covariance / np.outer(sd, sd))
    covariance = np.linalg.inv(precision + np.diag(narrowing**-2.0 - 1))
    moved = covariance @ precision @ mean
    gain = (np.linalg.slogdet(covariance @ precision)[1] + (moved - mean) @ precision @ mean) / 2
    return _Estimate(
        fitted.evidence + gain - np.log(narrowing).sum(),
        moved[-1] * sd[-1],
        covariance[-1, -1] ** 0.5 * sd[-1],
    )


def _straightened(size: np.ndarray | float) -> np.ndarray:
    """A block's current goes with the factor itself, and so hardly changes once little is left."""
    return np.expm1(np.minimum(size, 0)) + np.maximum(size, 0)


def _at_sizes(hypothesis: Hypothesis, estimate: _Estimate) -> np.ndarray:
    """The evidence, times the size's posterior over its prior."""
    evidence, size, sd = estimate
    if not hypothesis.channels:
        return np.full(len(SIZES), evidence)
    if hypothesis.is_shift:
        sizes = SIZES * MV_A_SIZE
    else:
        sizes = size + (_straightened(SIZES) - _straightened(size)) / np.exp(min(size, 0))
    return (
        evidence
        + scipy.stats.norm.logpdf(sizes, size, sd)
        - scipy.stats.norm.logpdf(sizes, 0, hypothesis.sd[-1])
    )


def evidence_of(fitted: HypothesisFit, nothing: Hypothesis) -> CurrentsEvidence:
    """A coefficient is drift if it has the prior that it has when `nothing` has changed."""
    if not np.isfinite(fitted.evidence):
        return CurrentsEvidence(-np.inf, np.full(len(SIZES), -np.inf))
    hypothesis = fitted.landscape.hypothesis
    is_drift = hypothesis.sd == nothing.sd
    each = [_if_narrowed(fitted, np.where(is_drift, x, 1.0)) for x in (1.0, CONSTANTS.steady)]
    return CurrentsEvidence(
        float(scipy.special.logsumexp([one.evidence for one in each], b=0.5)),
        scipy.special.logsumexp([_at_sizes(hypothesis, one) for one in each], axis=0, b=0.5),
    )
