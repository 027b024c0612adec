"""The one interface to the scalar and the general filters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.extended import extended_filter
from mljax.filters.gaussian import GaussianPass, gaussian_filter
from mljax.filters.particle import Proposal
from mljax.filters.proposals import scalar_proposal
from mljax.filters.steering import general_proposal
from mljax.filters.tracking import SAMPLE_WEIGHT, tracking_filter
from mljax.model.cell import Cell
from mljax.model.schemes import discretise
from mljax.model.series import Series
from mljax.numerics import recursions


@dataclass(frozen=True)
class Likelihood:
    scheme: str
    innovations: str
    substeps: int | None = None  # of the general filter; None for the scalar one
    tracking: bool | None = None  # the tracking filter, in place of either

    def tail(self, cell: Cell) -> Array | None:
        return cell.tail if self.innovations == "student" else None

    @property
    def is_scalar_and_implicit(self) -> bool:
        return self.substeps is None and not self.tracking and self.scheme != "euler"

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


class Stretch(NamedTuple):
    """A part of a series."""

    series: Series
    before: Array  # the voltage one sample earlier


def blank_state(cell: Cell, likelihood: Likelihood, dtype: Any) -> recursions.Pair | None:
    """Any finite state will do, since the first sample starts the filter afresh."""
    if likelihood.tracking:
        return None
    shape = () if likelihood.substeps is None else (1 + len(cell.neuron.hidden),)
    return jnp.zeros(shape, dtype), jnp.zeros(2 * shape, dtype)


def filter_stretch(
    cell: Cell,
    state: recursions.Pair | None,
    stretch: Stretch,
    likelihood: Likelihood,
    *,
    jacobian_apart: bool = False,
) -> GaussianPass:
    """`run_filter`, going on from `state`. With `jacobian_apart`, its slopes lack the `jacobian_scores`."""
    series, tail = stretch.series, likelihood.tail(cell)
    if likelihood.tracking:
        return tracking_filter(cell, series, tail)
    if likelihood.substeps is None:
        steps = discretise(cell, series, likelihood.scheme, 0.0, stretch.before)
        if jacobian_apart:
            jacobian, slope = lax.stop_gradient((steps.jacobian, steps.jacobian_slope))
            steps = steps._replace(jacobian=jacobian, jacobian_slope=slope)
        return gaussian_filter(steps, tail, state)
    return extended_filter(cell, series, likelihood.scheme, likelihood.substeps, tail, state)


def jacobian_scores(
    cell: Cell, values: dict[str, Array], stretch: Stretch, gates: Array, scheme: str
) -> dict[str, Array]:
    """Each sample's slopes of the scalar scheme's log Jacobian in `values`, with the `gates` before it held.

    They are second derivatives of the model, and dear. Each sample has its own copy of a parameter, so that
    one pass backwards gives them all.
    """

    def log_jacobian(copies: dict[str, Array]) -> Array:
        steps = discretise(cell.replace(**copies), stretch.series, scheme, 0.0, stretch.before)
        return jnp.log(steps.stretch(gates)).sum()

    return jax.grad(log_jacobian)({name: jnp.broadcast_to(x, gates.shape) for name, x in values.items()})


def over_stretches(
    run: Callable[[Any, Stretch], tuple[Any, Any]], state: Any, series: Series, likelihood: Likelihood
) -> Any:
    """Scan `run` along the series. Its outputs gain a first axis, and are zero where all is padding."""

    def run_columns(state: Any, columns: tuple[Array, ...]) -> tuple[Any, Any]:
        voltage, dt, current, linked, before = columns
        return run(state, Stretch(Series(voltage, dt, current, linked, series.u0), before))

    columns = (*series[:4], recursions.previous(series.voltage))
    if likelihood.tracking:  # it skips padding by itself
        return recursions.one_stretch(run_columns, state, columns)[1]
    return recursions.scan_stretches(run_columns, state, columns, series.linked)[1]


def log_likelihoods(cell: Cell, series: Series, likelihood: Likelihood) -> Array:
    """Those of `run_filter`, without the work on padding."""

    def run(state: Any, stretch: Stretch) -> tuple[Any, Array]:
        found = filter_stretch(cell, state, stretch, likelihood)
        return found.last, found.log_likelihoods

    first = blank_state(cell, likelihood, series.dt.dtype)
    return over_stretches(run, first, series, likelihood).ravel()[: len(series.dt)]


def make_proposal(
    cell: Cell, series: Series, likelihood: Likelihood, kind: str, rho: float = 0.0
) -> Proposal:
    """What the particle filter needs."""
    if likelihood.substeps is None:
        return scalar_proposal(discretise(cell, series, likelihood.scheme, rho), kind, likelihood.tail(cell))
    return general_proposal(cell, series, likelihood.scheme, likelihood.substeps, likelihood.tail(cell), kind)
