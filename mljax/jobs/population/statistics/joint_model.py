"""A nonlinear mixed-effects model: what varies, within which limits, and its linear form around a point."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mljax.jobs.population.design.coded_design import CodedDesign
from mljax.jobs.population.statistics.mixed_model import MixedModel, NormalPriors, Quadratics, Slope
from mljax.jobs.population.statistics.scale import Scale
from mljax.methods.base import JointPlan
from mljax.objectives.priors import Priors
from mljax.objectives.space import Space

_SD_PER_DEVIATION = 1.4826  # of a normal law, for its median absolute deviation

# The largest spread that is looked for: in the logarithm, or else as a multiple of the values' size.
_REACH_OF_LOGS, _REACH_IN_SIZES = 3.0, 30.0

_NEAR = 1e-5  # of that, for a value on a bound

_FINEST = 0.01  # of a limited prior's sd: no cell is known better than that


class Alone(NamedTuple):
    """What each recording gave when it was fitted by itself."""

    position: np.ndarray  # (rows, parameters)
    is_sound: np.ndarray
    absent: np.ndarray  # (rows, parameters): the optional channels that it does not support
    weight: np.ndarray | None = None  # see `Space`


class JointModel(NamedTuple):
    scale: Scale
    covariates: np.ndarray  # (rows, terms)
    units: Sequence[np.ndarray]
    slopes: Sequence[Slope]
    varies: np.ndarray
    absent: np.ndarray  # such a value stays where it is, and says nothing about the population
    lower: np.ndarray
    upper: np.ndarray
    reach: np.ndarray
    priors: Priors | None  # of the typical values
    least: np.ndarray  # (slopes and levels, varying), of the variances
    most: np.ndarray
    widest: np.ndarray  # the sd of a prior that the population gives a cell
    plan: JointPlan

    @property
    def is_final(self) -> bool:
        """See `JointPlan`."""
        return self.plan.spread_shares is None

    def _prior(self, typical: np.ndarray) -> NormalPriors:
        """Of the coefficients. One without a prior of its own gets a vague one, so that all are defined."""
        mean, precision = np.zeros(len(typical)), (10 * self.reach) ** -2.0
        of_effects = np.outer(self.covariates.var(0), precision[self.varies]).ravel()
        if self.priors:
            distance, slope = _prior_distances(self.priors, self.scale, typical)
            counts = slope**2 > precision
            mean, precision = -distance * counts / np.where(counts, slope, 1), np.maximum(slope**2, precision)
        return NormalPriors(np.r_[mean, 0 * of_effects], np.r_[precision, of_effects])

    def on_bounds(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks for the lower bounds, and for the upper ones."""
        return points <= self.lower + _NEAR * self.reach, points >= self.upper - _NEAR * self.reach

    def _pressing(self, rows: Quadratics) -> np.ndarray:
        """The values on a bound that together would go beyond it."""
        low, high = self.on_bounds(rows.centre)
        return self.varies & (
            low & ((rows.gradient * low).sum(0) < 0) | high & ((rows.gradient * high).sum(0) > 0)
        )

    def linearised(self, rows: Quadratics, typical: np.ndarray) -> MixedModel:
        """A value that presses on its bound counts as measured there, apart from the other parameters."""
        rows = _no_sharper_than(rows, _FINEST * self.widest) if np.isfinite(self.widest).all() else rows
        coupled = ~self.absent & ~self._pressing(rows)
        kept = (
            coupled[:, :, None] & coupled[:, None] | np.eye(len(typical), dtype=bool) & ~self.absent[:, None]
        )
        rows = rows._replace(
            height=np.nan_to_num(rows.height),
            gradient=rows.gradient * coupled,
            information=rows.information * kept,
        )
        prior = self._prior(typical)
        return MixedModel(rows, self.covariates, self.units, self.varies, typical, prior, self.slopes)


def _no_sharper_than(rows: Quadratics, errors: np.ndarray) -> Quadratics:
    """As if each value had this further error. Near a missed spike, the curvature can be absurdly high."""
    values, vectors = np.linalg.eigh(rows.information * np.outer(errors, errors))
    values, scaled = np.maximum(values, 0), vectors / errors[:, None]
    gradient = np.matvec(scaled, np.vecmat(rows.gradient * errors, vectors) / (1 + values))
    return rows._replace(
        gradient=gradient, information=(scaled * (values / (1 + values))[:, None]) @ scaled.mT
    )


def _prior_distances(priors: Priors, scale: Scale, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the priors' means, in their sds; and the slopes of that."""
    values, (mean, weight, on_log) = scale.values(point), map(np.asarray, priors)
    positive = np.where(on_log, np.maximum(values, 1e-30), 1)
    distance = (np.where(on_log, np.log(positive), values) - mean) * weight
    return distance, weight * np.where(scale.logged, values, 1) / positive


def centre_and_scatter(scale: Scale, alone: Alone) -> tuple[np.ndarray, np.ndarray]:
    """Robust ones, of the sound fits if there are any."""
    points = scale.point(alone.position)
    counted = alone.is_sound if alone.is_sound.any() else np.isfinite(points).all(1)
    points, absent = points[counted], alone.absent[counted]
    points = np.where(absent & ~absent.all(0), np.nan, points)
    centre = np.nanmedian(points, axis=0)
    return centre, _SD_PER_DEVIATION * np.nanmedian(np.abs(points - centre), axis=0)


def make_joint_model(
    spaces: Space, design: CodedDesign, vary: Collection[str], alone: Alone, plan: JointPlan
) -> JointModel:
    scale, varies = Scale.of(spaces), spaces.among(tuple(vary))
    centre, scatter = centre_and_scatter(scale, alone)
    lower, upper = scale.point(spaces.lower).min(0), scale.point(spaces.upper).max(0)
    sizes = np.abs(centre) + scatter + 1e-6
    reach = np.minimum(upper - lower, np.where(scale.logged, _REACH_OF_LOGS, _REACH_IN_SIZES * sizes))
    slopes = [] if plan.spread_shares else list(design.slopes.values())
    priors, least, most = None, np.zeros((len(slopes) + len(design.units), len(reach))), reach
    widest = np.full(len(reach), np.inf)
    if own := spaces.priors:
        priors = Priors._make([own.mean.mean(0, float), own.weight.mean(0, float), own.on_log[0]])
    if priors and plan.spread_shares:
        slope = _prior_distances(priors, scale, centre)[1]
        least[-1], most, widest = np.outer([*plan.spread_shares, 1], 1 / slope)
    return JointModel(
        scale,
        design.matrix[:, : 0 if plan.spread_shares else None],
        list(design.units.values()),
        slopes,
        varies,
        alone.absent,
        lower,
        upper,
        reach,
        priors,
        least[:, varies] ** 2,
        np.broadcast_to(most, least.shape)[:, varies] ** 2,
        widest,
        plan,
    )
