"""Intervals and p-values that allow for the nesting, and for how few animals there are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mljax.jobs.population.statistics.mixed_model import (
    Conditional,
    MixedModel,
    NormalPriors,
    Quadratics,
    Slope,
)

_DIFFERENCE = 1e-5  # of a variance's own scale
_MOST_DEGREES = 1e6
_LEAST_WEIGHED = 2.5  # times the squared error of one unit's mean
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


class _Local(NamedTuple):
    """Around some variances, each in units of its `scales`."""

    squared: np.ndarray  # each coefficient's squared standard error
    slopes: np.ndarray  # (variances, coefficients): of those
    doubt: np.ndarray  # the covariance of the variances' estimates
    step: np.ndarray  # of Fisher scoring

    @property
    def degrees(self) -> np.ndarray:
        """Satterthwaite's: how well each standard error is known."""
        scatter = (self.slopes * (self.doubt @ self.slopes)).sum(0) / self.squared**2
        return np.maximum(2 / np.maximum(scatter, 2 / _MOST_DEGREES), 1)


def _best(model: MixedModel, variances: np.ndarray) -> np.ndarray:
    marginal = model.marginal(variances).with_prior(model.prior)
    return marginal.covariance() @ marginal.gradient


def _local(model: MixedModel, variances: np.ndarray, scales: np.ndarray) -> _Local:
    def at(variances: np.ndarray) -> tuple[np.ndarray, Conditional]:
        covariance = model.marginal(variances).with_prior(model.prior).covariance()
        return np.diagonal(covariance), model.posterior(variances)

    squared, here = at(variances)
    moved = [at(variances + step.reshape(variances.shape)) for step in np.diag(_DIFFERENCE * scales)]
    slopes = np.array([other - squared for other, _ in moved]) / _DIFFERENCE
    # Fisher's information of the variances is minus half the slope of the traces.
    information = np.array([(here.traces - x.traces).ravel() * scales for _, x in moved]) / (2 * _DIFFERENCE)
    doubt = np.linalg.pinv((information + information.T) / 2, rtol=1e-6, hermitian=True)
    return _Local(squared, slopes, doubt, doubt @ (scales * (here.squares - here.traces).ravel() / 2))


def _tested(
    model: MixedModel, variances: np.ndarray, scales: np.ndarray, best: np.ndarray, local: _Local
) -> Coefficients:
    """A variance that is estimated as 0 makes the errors too large, since it would often be negative.

    One step of Fisher scoring without that bound (Rao's MINQUE) takes the bias out. A balanced design then
    gets the t-test of its animals. In any other, the largest animals would count almost alone at a variance
    of 0. So the estimates and their errors both weigh the animals as if there were some.
    """
    floors = _LEAST_WEIGHED * (scales - variances)
    floors[-1] = 0  # the rows' own variance is known well enough
    weighed = np.maximum(variances, floors)
    local = local if (weighed == variances).all() else _local(model, weighed, scales.ravel())
    squared = np.maximum(local.squared + local.step @ local.slopes, _LEAST_SHARE * local.squared)
    moved = _best(model, weighed) - _best(model, variances)
    return Coefficients(best + moved, np.sqrt(squared), local.degrees)


def law_of(model: MixedModel, variances: np.ndarray, origin: np.ndarray, coefficients: np.ndarray) -> Law:
    scales, count = model.total_variances(model.posterior(variances)), len(origin)
    local = _local(model, variances, scales.ravel())
    typical = origin + coefficients[:count], np.sqrt(local.squared[:count]), local.degrees[:count]
    effects = np.array(_tested(model, variances, scales, coefficients, local))[:, count:]
    effects = effects.reshape(3, effects.shape[1] // variances.shape[1], variances.shape[1])
    return Law(Coefficients(*typical), Coefficients(*effects), variances, model.residuals(variances))


def law_of_observed(
    values: np.ndarray,
    covariates: np.ndarray,
    units: Sequence[np.ndarray],
    slopes: Sequence[Slope] = (),
    errors: np.ndarray | float = 0.0,
) -> Law:
    """Of one quantity with a value for each row. Any error beyond `errors` is part of their scatter."""
    count, scatter, origin = len(values), values.var(), values.mean(keepdims=True)
    exact = 1 / (np.full(count, _EXACT * scatter) + errors**2)[:, None, None]
    rows = Quadratics(values[:, None], np.zeros(count), np.zeros((count, 1)), exact)
    flat = NormalPriors(*np.zeros((2, 1 + covariates.shape[1])))
    model = MixedModel(rows, covariates, units, np.ones(1, bool), origin, flat, slopes)
    start = np.full((len(slopes) + len(units), 1), scatter / len(units))
    variances = model.best_variances(start, 0 * start, 1e4 * start)
    return law_of(model, variances, origin, _best(model, variances))


def holm(p: np.ndarray) -> np.ndarray:
    """Adjusted so that the chance of any false finding among them is at most the level."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)
