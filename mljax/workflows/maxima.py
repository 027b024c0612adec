"""The local maxima that a search has found, and the choice among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.estimation.direct import Climb

# A lower maximum is as good as the highest if it falls short by fewer standard errors than this.
_VUONG_LIMIT = 2.0
_VUONG_BLOCK = 64


class Maxima(NamedTuple):
    """Highest first."""

    positions: np.ndarray
    heights: np.ndarray
    informations: np.ndarray  # for one sample
    eligible: np.ndarray  # see `eligible`
    mismatches: np.ndarray  # of their firing; infinite where it was not simulated

    @property
    def chosen(self) -> int:
        """The highest, unless it does not fire like the recording and one that is as good does."""
        return int(np.argmax(self.eligible & (self.mismatches <= 1)))


def _as_good_as_first(terms: np.ndarray) -> np.ndarray:
    """Vuong's test of each row of log-likelihood terms against the first, on sums over blocks."""
    blocks = (terms[:1] - terms)[:, : terms.shape[1] // _VUONG_BLOCK * _VUONG_BLOCK]
    blocks = blocks.reshape(len(terms), -1, _VUONG_BLOCK).sum(2)
    return blocks.sum(1) <= _VUONG_LIMIT * np.sqrt(blocks.shape[1] * blocks.var(1))


def eligible(terms: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """The climbs that could stand in for the first. An unfinished one would only move on from there."""
    with np.errstate(invalid="ignore"):
        return converged & _as_good_as_first(terms)


def ranked(climbs: Sequence[Climb], linked: np.ndarray) -> Maxima:
    """`linked` is of the series that they climbed on."""
    terms = np.array([one.local.log_likelihoods[: len(linked)] for one in climbs], float)
    order = np.argsort(-np.nan_to_num(terms.sum(1), nan=-np.inf), stable=True)
    climbs, terms = [climbs[k] for k in order], terms[order]
    return Maxima(
        np.array([one.position for one in climbs]),
        terms.sum(1),
        np.array([one.local.information for one in climbs]) / int(linked.sum()),
        eligible(terms, np.array([one.converged for one in climbs])),
        np.full(len(climbs), np.inf),
    )
