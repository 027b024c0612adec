"""From the hypotheses' curves to each kind's probability and factor, for one cell or for several."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import NamedTuple, TypedDict

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.choices import NO_KINDS, NOTHING
from mljax.jobs.compare.currents_evidence import MV_A_SIZE, SIZES
from mljax.jobs.compare.size_curves import Curve
from mljax.objectives.balance.constants import CONSTANTS

_SMALL = 0.15  # a smaller change of a conductance, in the logarithm, is ever more likely to be drift
_DEGREES = 4
# That a change may have among cells: the levels of a half-normal law.
_SPREADS = np.array([NormalDist(0, 0.2).inv_cdf((k + 8.5) / 16) for k in range(8)])


class Shift(TypedDict):
    mV: float
    interval: list[float]
    probability: float


class Candidate(TypedDict):
    factor: float
    interval: list[float]
    probability: float
    channels: list[str]
    shift: Shift | None


class Weighed(NamedTuple):
    changed: str | None
    candidates: dict[str, Candidate]  # the likeliest first
    others: dict[str, float]  # the probabilities of `NO_KINDS`
    masses: np.ndarray  # (curves, sizes): the whole posterior


def _log_prior(curve: Curve, variants: int) -> np.ndarray:
    if not curve.channels:
        weight, density = (
            CONSTANTS.of_nothing if curve.kind == NOTHING else CONSTANTS.of_several,
            SIZES * 0 + 1,
        )
    elif curve.is_shift:
        weight, density = CONSTANTS.of_shift, scipy.stats.norm.pdf(SIZES * MV_A_SIZE, 0, CONSTANTS.shift_mV)
    else:
        block, increase = scipy.stats.expon.pdf(-SIZES, scale=1.25), scipy.stats.expon.pdf(SIZES, scale=0.67)
        density = (1 - CONSTANTS.increase) * block + CONSTANTS.increase * increase
        weight, density = 1 / variants, -density * np.expm1(-((SIZES / _SMALL) ** 2))
    return np.log(weight * density / density.sum() + 1e-300)


@cache
def _misjudged() -> np.ndarray:
    """(sizes, sizes): the chance of each true size, given the one that is found. Both have the same sign.

    A cell's current at rest can be shared out among its kinds in many ways. So the current that a kind has
    lost is better known than the share that this is.
    """
    edges = np.r_[-np.inf, (SIZES[1:] + SIZES[:-1]) / 2, np.inf]
    ratios = (edges / np.where(SIZES == 0, 1e-9, SIZES)[:, None]).clip(1e-9)
    return np.abs(np.diff(scipy.stats.t.cdf(np.log(ratios), _DEGREES, scale=CONSTANTS.imitation)))


def quantiles(mass: np.ndarray) -> np.ndarray:
    """The median of the size, and its 95% interval."""
    return np.interp([0.5, 0.025, 0.975], (np.cumsum(mass) - mass / 2) / mass.sum(), SIZES)


def _candidate(curves: Sequence[Curve], masses: np.ndarray) -> Candidate:
    """Its factor is that of whichever of its channels changed."""
    is_shift, shift = np.array([one.is_shift for one in curves]), None
    factor, *interval = np.exp(quantiles(masses[~is_shift].sum(0))).tolist()
    if is_shift.any():
        size, *ends = (MV_A_SIZE * quantiles(masses[is_shift][0])).tolist()
        shift = Shift(mV=size, interval=ends, probability=float(masses[is_shift].sum()))
    channels = list(curves[int((masses.sum(1) * ~is_shift).argmax())].channels)
    return Candidate(
        factor=factor, interval=interval, probability=float(masses.sum()), channels=channels, shift=shift
    )


def is_shifted(one: Candidate) -> bool:
    return one["shift"] is not None and 2 * one["shift"]["probability"] > one["probability"]


def _has_direction(one: Candidate) -> bool:
    """A kind that may as well have risen as fallen only stands in for some other."""
    return is_shifted(one) or not one["interval"][0] < 1 < one["interval"][1]


def weigh(curves: Sequence[Curve]) -> Weighed:
    variants = Counter(one.kind for one in curves if not one.is_shift)
    heights = np.array([one.log_likelihood + _log_prior(one, variants[one.kind]) for one in curves])
    masses, kinds = scipy.special.softmax(heights) + 1e-300, np.array([one.kind for one in curves])
    if len(variants) > len(NO_KINDS) + 1:
        masses = masses @ _misjudged()
    found = {
        kind: _candidate([one for one in curves if one.kind == kind], masses[kinds == kind])
        for kind in variants
        if kind not in NO_KINDS
    }
    chances = {kind: float(masses[kinds == kind].sum()) for kind in variants}
    first = max(chances, key=chances.__getitem__)
    is_clear = first == NOTHING or (first in found and _has_direction(found[first]))
    changed = first if is_clear and chances[first] >= CONSTANTS.sure else None
    ordered = dict(sorted(found.items(), key=lambda pair: -pair[1]["probability"]))
    return Weighed(changed, ordered, {kind: chances[kind] for kind in NO_KINDS}, masses)


def pooled(cells: Sequence[Sequence[Curve]]) -> list[Curve]:
    """The same hypothesis holds for all. Each cell's size is normal around the common one."""
    kernels = scipy.special.softmax(-(((SIZES[:, None] - SIZES) / _SPREADS[:, None, None]) ** 2) / 2, axis=2)
    found = []
    for same in zip(*cells, strict=True):
        heights = np.array([one.log_likelihood for one in same])
        tops = heights.max(1, keepdims=True)
        together = np.log(kernels @ np.exp(heights - tops).T + 1e-300).sum(2) + tops.sum()
        found.append(
            same[0]._replace(log_likelihood=scipy.special.logsumexp(together, axis=0) - np.log(len(_SPREADS)))
        )
    return found
