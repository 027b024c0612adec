"""A linear mixed model for rows whose log-likelihoods are quadratic in their parameters.

A row's parameters are the intercepts, plus the effects of its covariates, plus a normal deviation for each
unit that it belongs to: its animal, its cell, itself. Only those that vary have effects and deviations.
Where a covariate changes within an animal, that animal can also have its own deviation from the effect.

The deviations are integrated out level by level, so the work is linear in the number of rows. The matrices
are small and badly conditioned, so this runs in float64 on the host.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

_MOST_ITERATIONS = 100


class Quadratics(NamedTuple):
    """Each row's log-likelihood to second order around its `centre`."""

    centre: np.ndarray  # (rows, parameters)
    height: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # (rows, parameters, parameters)


class Slope(NamedTuple):
    """An effect that differs between the units of one level: a random slope."""

    level: int
    contrasts: np.ndarray  # (rows, contrasts). Each has its own deviations, and all have one variance


class NormalPriors(NamedTuple):
    """Independent normal priors."""

    mean: np.ndarray
    precision: np.ndarray


class Marginal(NamedTuple):
    """The log-likelihood of the coefficients, with the deviations integrated out."""

    at_zero: float  # at the best deviations, and without the determinant
    gradient: np.ndarray
    information: np.ndarray
    log_determinant: float

    def at(self, coefficients: np.ndarray) -> float:
        return float(self.at_zero + coefficients @ (self.gradient - self.information @ coefficients / 2))

    def with_prior(self, prior: NormalPriors) -> "Marginal":
        return self._replace(
            at_zero=self.at_zero - prior.precision @ prior.mean**2 / 2,
            gradient=self.gradient + prior.precision * prior.mean,
            information=self.information + np.diag(prior.precision),
        )

    def covariance(self) -> np.ndarray:
        scale = np.diagonal(self.information) ** -0.5
        return np.linalg.inv(self.information * np.outer(scale, scale)) * np.outer(scale, scale)


class _Level(NamedTuple):
    """What integrating out one level's deviations leaves for the way back down."""

    covariance: np.ndarray  # of each unit's deviation, given those above it and the coefficients
    pull: np.ndarray  # the rows of its quadratic form that belong to the deviation, after the integration


class Conditional(NamedTuple):
    """Given the variances and the data."""

    rows: np.ndarray  # (rows, parameters): the most probable values
    expected: np.ndarray  # what each row would be without its own deviation
    expected_variance: np.ndarray  # the uncertainty of that
    shrinkage: np.ndarray  # (varying,): the mean weight of `expected` in `rows`
    # In the shape of the variances. The log-likelihood's slope in a variance is half of their difference.
    squares: np.ndarray
    traces: np.ndarray


class MixedModel:
    """The coefficients are the intercepts less `origin`, and then each covariate's effects in turn.

    `units` numbers each row's unit at each level, from the outermost. The last level is the rows themselves.
    `variances` have a row for each slope and then for each level, and a column for each that varies.
    """

    def __init__(
        self,
        rows: Quadratics,
        covariates: np.ndarray,
        units: Sequence[np.ndarray],
        varies: np.ndarray,
        origin: np.ndarray,
        prior: NormalPriors,
        slopes: Sequence[Slope] = (),
    ) -> None:
        self.prior, self._rows, self._height = prior, rows, rows.height.sum()
        self._varies, self._parents, self._owners = varies, _parents(units), _owners(len(units), slopes)
        self._deviations = int(varies.sum()) * self._owners.shape[1]
        levels = [*(slope.level for slope in slopes), *range(len(units))]
        self._units = np.array([[len(self._parents[level])] for level in levels])  # behind each variance
        self._design = _design(covariates, slopes, varies, origin - rows.centre)
        # Minus twice each log-likelihood, as a quadratic form in (deviations, coefficients, 1).
        self._forms = self._design.mT @ rows.information @ self._design
        linear = np.vecmat(rows.gradient, self._design)
        self._forms[:, -1, :] -= linear
        self._forms[:, :, -1] -= linear

    def _by_level(self, variances: np.ndarray) -> np.ndarray:
        """(levels, deviations)."""
        return np.einsum("lbo,ov->lbv", self._owners, variances).reshape(len(self._parents), -1)

    def _by_variance(self, values: np.ndarray) -> np.ndarray:
        """The sums of (levels, deviations) over all that share a variance."""
        return np.einsum("lbo,lbv->ov", self._owners, values.reshape(*self._owners.shape[:2], -1))

    def _integrate(self, variances: np.ndarray) -> tuple[Marginal, list[_Level]]:
        forms, count, levels, log_determinant = self._forms, self._deviations, list[_Level](), 0.0
        for variance, parents in zip(self._by_level(variances)[::-1], self._parents[::-1], strict=True):
            scales = np.sqrt(np.outer(variance, variance))
            precision = np.eye(count) + scales * forms[:, :count, :count]
            covariance = scales * np.linalg.inv(precision)
            log_determinant += np.linalg.slogdet(precision)[1].sum()
            forms = forms - forms[:, :, :count] @ (covariance @ forms[:, :count])
            levels.insert(0, _Level(covariance, forms[:, :count]))
            forms = _sums(forms, parents)
        form = forms[0, count:, count:]
        marginal = Marginal(self._height - form[-1, -1] / 2, -form[-1, :-1], form[:-1, :-1], log_determinant)
        return marginal, levels

    def marginal(self, variances: np.ndarray) -> Marginal:
        """Without the prior."""
        return self._integrate(variances)[0]

    def _descend(
        self, variances: np.ndarray, levels: list[_Level], coefficients: np.ndarray, doubt: np.ndarray
    ) -> Conditional:
        count, variances = self._deviations, self._by_level(variances)
        mean, covariance = np.r_[np.zeros(count), coefficients, 1][None], np.pad(doubt, (count, 1))[None]
        squares, traces = np.zeros((2, *variances.shape))
        for k, ((_, pull), parents) in enumerate(zip(levels, self._parents, strict=True)):
            mean, covariance = mean[parents], covariance[parents]
            score, shared = -np.matvec(pull, mean), pull @ covariance
            squares[k] = (score**2).sum(0)
            traces[k] = (np.diagonal(pull, axis1=1, axis2=2) - (shared * pull).sum(2)).sum(0)
            if k == len(levels) - 1:
                break
            mean[:, :count] += variances[k] * score
            covariance = _with_deviation(covariance, levels[k], variances[k])
        expected = self._rows.centre + np.matvec(self._design, mean)
        return Conditional(
            rows=expected + np.matvec(self._design[:, :, :count], variances[-1] * score),
            expected=expected,
            expected_variance=((self._design @ covariance) * self._design).sum(2),
            shrinkage=(1 - variances[-1] * np.diagonal(pull, axis1=1, axis2=2).mean(0))[: self._varies.sum()],
            squares=self._by_variance(squares),
            traces=self._by_variance(traces),
        )

    def posterior(self, variances: np.ndarray, coefficients: np.ndarray | None = None) -> Conditional:
        """By default at the best coefficients."""
        marginal, levels = self._integrate(variances)
        marginal = marginal.with_prior(self.prior)
        doubt = marginal.covariance()
        best = doubt @ marginal.gradient if coefficients is None else coefficients
        return self._descend(variances, levels, best, doubt)

    def row_covariances(self, variances: np.ndarray) -> np.ndarray:
        """Of each row's parameters, given the data and the coefficients."""
        covariance = np.zeros((1, *self._forms.shape[1:]))
        for level, variance, parents in zip(
            self._integrate(variances)[1], self._by_level(variances), self._parents, strict=True
        ):
            covariance = _with_deviation(covariance[parents], level, variance)
        return self._design @ covariance @ self._design.mT

    def residuals(self, variances: np.ndarray) -> np.ndarray:
        """(rows, parameters): how hard each row pulls away from what is expected of it, in standard errors.

        They are NaN where a row says nothing of a parameter.
        """
        rows, own = self._rows, np.zeros(len(self._varies))
        own[self._varies] = variances[-1]
        slope = rows.gradient - np.matvec(rows.information, self.posterior(variances).expected - rows.centre)
        widened = np.linalg.inv(np.eye(len(own)) + rows.information * own)
        information = np.diagonal(widened @ rows.information, axis1=1, axis2=2)
        return np.matvec(widened, slope) / np.sqrt(np.where(information > 0, information, np.nan))

    def criterion(self, variances: np.ndarray, *, restricted: bool) -> tuple[float, Conditional]:
        """The log-likelihood at the best coefficients; or, if `restricted`, integrated over them."""
        marginal, levels = self._integrate(variances)
        marginal = marginal.with_prior(self.prior)
        doubt = marginal.covariance()
        best = doubt @ marginal.gradient
        log_determinant = marginal.log_determinant + restricted * np.linalg.slogdet(marginal.information)[1]
        height = marginal.at(best) - log_determinant / 2
        return height, self._descend(variances, levels, best, restricted * doubt)

    def total_variances(self, posterior: Conditional) -> np.ndarray:
        """Roughly each variance plus the error of one unit's mean: the scale on which it is known."""
        return self._units / np.maximum(posterior.traces, 1e-100)

    def best_variances(
        self, start: np.ndarray, least: np.ndarray, most: np.ndarray, *, restricted: bool = True
    ) -> np.ndarray:
        """By restricted maximum likelihood (REML), or else by maximum likelihood."""
        start = np.clip(start, least, most)
        first, posterior = self.criterion(start, restricted=restricted)
        # In these coordinates the criterion is about equally curved along all, and a variance can reach 0.
        errors = np.clip(self.total_variances(posterior) - start, 1e-3 * start + 1e-12 * most, most)
        stretch = np.sqrt(self._units / 2)

        def coordinates(variances: np.ndarray) -> np.ndarray:
            return (stretch * np.log1p(variances / errors)).ravel()

        def variances_at(point: np.ndarray) -> np.ndarray:
            return errors * np.expm1(point.reshape(start.shape) / stretch)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            variances = variances_at(point)
            height, found = self.criterion(variances, restricted=restricted)
            return first - height, (
                (found.traces - found.squares) / 2 * (variances + errors) / stretch
            ).ravel()

        bounds = np.column_stack([coordinates(least), coordinates(most)])
        options = {"maxiter": _MOST_ITERATIONS, "gtol": 1e-3, "ftol": 1e-8}
        found = minimize(
            loss, coordinates(start), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return variances_at(found.x)


def _with_deviation(covariance: np.ndarray, level: _Level, variance: np.ndarray) -> np.ndarray:
    """Of each unit's (deviations, coefficients, 1), once its own deviation is added to those above it."""
    count, shared, whole = len(variance), variance[:, None] * (level.pull @ covariance), covariance.copy()
    whole[:, :count] -= shared
    whole[:, :, :count] -= shared.mT
    whole[:, :count, :count] += level.covariance + variance * (shared @ level.pull.mT)
    return whole


def _design(
    covariates: np.ndarray, slopes: Sequence[Slope], varies: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Each row's matrix, which turns (deviations, coefficients, 1) into parameters less its centre."""
    identity = np.broadcast_to(np.eye(len(varies)), (len(offsets), len(varies), len(varies)))
    varying = identity[:, :, varies]
    own_effects = (column[:, None, None] * varying for slope in slopes for column in slope.contrasts.T)
    effects = (column[:, None, None] * varying for column in covariates.T)
    return np.concatenate([varying, *own_effects, identity, *effects, offsets[:, :, None]], axis=2)


def _owners(levels: int, slopes: Sequence[Slope]) -> np.ndarray:
    """(levels, blocks, variances): 1 where a block of deviations has that variance at that level.

    The first block is the intercept's, and each contrast of a slope has another.
    """
    of_contrasts = [(slope.level, k) for k, slope in enumerate(slopes) for _ in slope.contrasts.T]
    owners = np.zeros((levels, 1 + len(of_contrasts), len(slopes) + levels))
    owners[:, 0, len(slopes) :] = np.eye(levels)
    for block, (level, k) in enumerate(of_contrasts, 1):
        owners[level, block, k] = 1
    return owners


def _parents(units: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each level, the unit one level up that each of its units lies in. The outermost all lie in 0."""
    above = [np.zeros_like(units[0]), *units[:-1]]
    return [outer[np.unique(own, return_index=True)[1]] for own, outer in zip(units, above, strict=True)]


def _sums(forms: np.ndarray, parents: np.ndarray) -> np.ndarray:
    order = np.argsort(parents, stable=True)
    return np.add.reduceat(forms[order], np.flatnonzero(np.diff(parents[order], prepend=-1)))
