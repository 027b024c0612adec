"""The posterior as an estimator, so that a study can show how its intervals cover."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from mljax.batch.runs import Run
from mljax.filters.interface import Likelihood
from mljax.methods.base import Observed
from mljax.methods.direct.direct_method import Direct
from mljax.numerics.linalg import gram
from mljax.objectives.space import Space
from mljax.solvers import status
from mljax.solvers.optimum import Optimum

_DRAWS = 800
_HIGHEST_RHAT = 1.05


def _from_draws(top: Optimum, positions: Array, rhat: Array) -> Optimum:
    low, median, high = jnp.quantile(positions, jnp.array([0.025, 0.5, 0.975], positions.dtype), axis=0)
    centred = positions - positions.mean(0, keepdims=True)
    is_unsettled = (top.status == status.OK) & ~(rhat < _HIGHEST_RHAT).all()
    return top._replace(
        position=median,
        covariance=gram(centred.T) / (len(positions) - 1),
        interval=jnp.stack([low, high]),
        status=jnp.where(is_unsettled, status.NOT_CONVERGED, top.status),
    )


@dataclass(frozen=True)
class PosteriorMedian(Direct):
    name = "posterior"

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        from mljax.solvers import sampler  # BlackJAX takes a while to load

        top = super().maximise(starts, space, observed, run)
        arrays = top.position, top.covariance, space, observed.series, observed.fit_key
        drawn = run(sampler.draw, *arrays, likelihood=self.filter, sampling=sampler.Sampling(_DRAWS))
        return run(_from_draws, top, drawn.positions, drawn.rhat)

    def working_bytes(self, space: Space, samples: int, searched: int) -> int:
        return super().working_bytes(space, samples, searched) + chain_bytes(self.filter, space, samples, 16)


def chain_bytes(likelihood: Likelihood, space: Space, samples: int, chains: int) -> int:
    """A gradient keeps some dozens of matrices for each step of the filter."""
    return 32 * likelihood.state_size(space.held) ** 2 * (likelihood.substeps or 1) * samples * chains
