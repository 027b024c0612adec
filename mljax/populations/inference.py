"""Intervals and p-values that allow for the nesting, and for how few animals there are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mljax.populations.mixed_model import MixedModel, NormalPriors, Quadratics, Slope

_DIFFERENCE = 1e-5  # of a variance's own scale
_MOST_DEGREES = 1e6
_LEAST_SHARE = 0.01  # of a squared error, that negative variances may leave

# An observed value is a row whose error has this share of the values' variance, which is as good as none.
_EXACT = 1e-6


class Coefficients(NamedTuple):
    """Each estimate follows Student's t with its own degrees of freedom."""

    value: np.ndarray
    se: np.ndarray
    degrees: np.ndarray

    def interval(self) -> np.ndarray:
        """(..., 2), of 95%."""
        half_width = special.stdtrit(self.degrees, 0.975) * self.se
        return np.stack([self.value - half_width, self.value + half_width], axis=-1)

    def p(self) -> np.ndarray:
        return 2 * special.stdtr(self.degrees, -np.abs(self.value) / self.se)


class Law(NamedTuple):
    """Of some quantities across a population, on the scale of its effects."""

    typical: Coefficients  # (quantities,)
    effects: Coefficients  # (covariates, those that vary)
    variances: np.ndarray  # (slopes and levels, those that vary)
    residuals: np.ndarray  # (rows, quantities)


class _Errors(NamedTuple):
    """For each coefficient."""

    squared: np.ndarray  # its squared standard error
    unbounded: np.ndarray  # the same, if variances may be negative
    degrees: np.ndarray  # Satterthwaite's: how well that is known


def _errors(model: MixedModel, variances: np.ndarray) -> _Errors:
    """A variance that is estimated as 0 is still uncertain, and counts towards the degrees of freedom.

    It also makes the errors too large, since it would often be negative if it could. One step of Fisher
    scoring, without the bound, takes that bias out. A balanced design then gets the t-test of its animals.
    """

    def at(variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = model.marginal(variances).with_prior(model.prior).covariance()
        return np.diagonal(covariance), model.posterior(variances).traces.ravel()

    posterior = model.posterior(variances)
    scales = model.total_variances(posterior).ravel()
    (errors, traces), steps = at(variances), np.diag(_DIFFERENCE * scales)
    moved = [at(variances + step.reshape(variances.shape)) for step in steps]
    slopes = np.array([(other - errors) / _DIFFERENCE for other, _ in moved])
    # Fisher's information of the variances is minus half the slope of the traces.
    information = np.array([(traces - other) * scales / (2 * _DIFFERENCE) for _, other in moved])
    doubt = np.linalg.pinv((information + information.T) / 2, rtol=1e-6, hermitian=True)
    step = doubt @ (scales * (posterior.squares.ravel() - traces) / 2)
    scatter = np.maximum((slopes * (doubt @ slopes)).sum(0), 2 * errors**2 / _MOST_DEGREES)
    unbounded = np.maximum(errors + step @ slopes, _LEAST_SHARE * errors)
    return _Errors(errors, unbounded, np.maximum(2 * errors**2 / scatter, 1))


def law_of(model: MixedModel, variances: np.ndarray, origin: np.ndarray, coefficients: np.ndarray) -> Law:
    errors, count = _errors(model, variances), len(origin)
    typical = origin + coefficients[:count], np.sqrt(errors.squared[:count]), errors.degrees[:count]
    effects = np.array([coefficients, np.sqrt(errors.unbounded), errors.degrees])[:, count:]
    effects = effects.reshape(3, effects.shape[1] // variances.shape[1], variances.shape[1])
    return Law(Coefficients(*typical), Coefficients(*effects), variances, model.residuals(variances))


def law_of_observed(
    values: np.ndarray, covariates: np.ndarray, units: Sequence[np.ndarray], slopes: Sequence[Slope] = ()
) -> Law:
    """Of one quantity with a value for each row. Any error in those is part of the scatter between rows."""
    count, scatter, origin = len(values), values.var(), values.mean(keepdims=True)
    exact = np.full((count, 1, 1), 1 / (_EXACT * scatter))
    rows = Quadratics(values[:, None], np.zeros(count), np.zeros((count, 1)), exact)
    flat = NormalPriors(*np.zeros((2, 1 + covariates.shape[1])))
    model = MixedModel(rows, covariates, units, np.ones(1, bool), origin, flat, slopes)
    start = np.full((len(slopes) + len(units), 1), scatter / len(units))
    variances = model.best_variances(start, 0 * start, 1e4 * start)
    marginal = model.marginal(variances)
    return law_of(model, variances, origin, marginal.covariance() @ marginal.gradient)


def holm(p: np.ndarray) -> np.ndarray:
    """Adjusted so that the chance of any false finding among them is at most the level."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)
