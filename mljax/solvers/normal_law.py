"""A posterior as a normal law, and what follows from its draws."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mljax.model.neuron import Neuron
from mljax.model.roles import ROLES_BY_FACTORS

# The law is right to first order only: a whole draw leaves the curved set of models that fire like the cell.
# So what must be simulated is run this share of the way to a draw, and its change is scaled up again.
NEAR = 1 / 3


class NormalLaw(NamedTuple):
    """Of the logarithm of a positive parameter, and else in its unit."""

    neuron: Neuron
    values: Mapping[str, float]
    covariance: Mapping[str, np.ndarray]  # a row for each value, in their own units
    bounds: Mapping[str, Sequence[float]]

    def draws(self, count: int, seed: int = 0, way: float = 1.0) -> dict[str, np.ndarray]:
        """In opposite pairs, so that the estimate is their median."""
        names, values = list(self.covariance), np.array([self.values[name] for name in self.covariance])
        logged = np.array([ROLES_BY_FACTORS[self.neuron.role(name)].logged for name in names]) & (values > 0)
        covariance = np.nan_to_num(np.array(list(self.covariance.values()), float))
        sd = np.sqrt(np.abs(covariance.diagonal())) + 1e-300
        variances, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        root = (vectors * np.sqrt(variances.clip(0))) @ vectors.T * sd / np.where(logged, values, 1)
        steps = np.random.default_rng(seed).normal(size=(-(-count // 2), len(names))) @ root
        steps = way * np.stack([steps, -steps], axis=1).reshape(-1, len(names))[:count]
        draws = np.where(logged, values * np.exp(steps.clip(max=100)), values + steps)
        return {
            name: draws[:, k].clip(*self.bounds.get(name, (-np.inf, np.inf))) for k, name in enumerate(names)
        }


def spread(near: np.ndarray) -> np.ndarray:
    """The posterior's sd of a quantity, from its values at draws that are `NEAR`. They may be NaN."""
    return np.sqrt(np.nanmean((near[0::2] - near[1::2]) ** 2, axis=0)) / (2 * NEAR)
