"""The one interface to the scalar and the general filters."""

from dataclasses import dataclass

from jax import Array

from mljax.filters.extended import extended_filter
from mljax.filters.gaussian import GaussianPass, gaussian_filter
from mljax.filters.particle import Proposal
from mljax.filters.proposals import scalar_proposal
from mljax.filters.steering import general_proposal
from mljax.filters.tracking import SAMPLE_WEIGHT, tracking_filter
from mljax.model.cell import Cell
from mljax.model.schemes import discretise
from mljax.model.series import Series


@dataclass(frozen=True)
class Likelihood:
    scheme: str
    innovations: str
    substeps: int | None = None  # of the general filter; None for the scalar one
    tracking: bool | None = None  # the tracking filter, in place of either

    def tail(self, cell: Cell) -> Array | None:
        return cell.tail if self.innovations == "student" else None

    @property
    def sample_weight(self) -> float:
        return SAMPLE_WEIGHT if self.tracking else 1.0


def run_filter(cell: Cell, series: Series, likelihood: Likelihood, rho: float = 0.0) -> GaussianPass:
    """The Gaussian filter. `rho` is for the scalar one."""
    if likelihood.tracking:
        return tracking_filter(cell, series, likelihood.tail(cell))
    if likelihood.substeps is None:
        return gaussian_filter(discretise(cell, series, likelihood.scheme, rho), likelihood.tail(cell))
    return extended_filter(cell, series, likelihood.scheme, likelihood.substeps, likelihood.tail(cell))


def make_proposal(
    cell: Cell, series: Series, likelihood: Likelihood, kind: str, rho: float = 0.0
) -> Proposal:
    """What the particle filter needs."""
    if likelihood.substeps is None:
        return scalar_proposal(discretise(cell, series, likelihood.scheme, rho), kind, likelihood.tail(cell))
    return general_proposal(cell, series, likelihood.scheme, likelihood.substeps, likelihood.tail(cell), kind)
