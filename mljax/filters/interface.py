"""What every filter offers. `choice.py` picks one, and no other code needs to know which it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mljax.filters.particle import particle_filter
from mljax.filters.swarm import THOROUGH, ParticleSettings, Proposal
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import noise, recursions
from mljax.numerics.recursions import Carry, In, Pair

Found = TypeVar("Found")
State = tuple[Array, ...]  # of a filter


class GaussianPass(NamedTuple):
    """All of shape (samples,). Unobserved steps have innovation 0 and log-likelihood 0."""

    log_likelihoods: Array
    innovation: Array
    innovation_variance: Array
    mean: Array
    variance: Array
    mean_before: Array | None = None  # of the scalar filter: the mean one sample earlier
    last: State | None = None  # the state from which the filter would go on

    def standardised(self) -> Array:
        return self.innovation * lax.rsqrt(self.innovation_variance)


class Stretch(NamedTuple):
    """A part of a series."""

    series: Series
    before: Array  # the voltage one sample earlier
    weights: Array | None = None  # see `Filter.weights`


class Residuals(NamedTuple):
    """Of the voltage given the hidden states, on the scale of gamma, with their slopes in some parameters."""

    values: Array
    names: list[str]
    slopes: Sequence[Array]
    tilt: Array  # the slopes of the log-likelihood's other terms
    share: Array | None = None  # of each one's variance that grows with gamma, where that is not all of it


def slopes_along(function: Callable[[In], Found], at: In, directions: In) -> tuple[Found, Found]:
    """The value, and its slopes along the `directions`. Both have those on their first axis."""
    return jax.vmap(lambda one: jax.jvp(function, (at,), (one,)), out_axes=(None, 0))(directions)


def with_derivatives(function: Callable[[Cell], Found], cell: Cell, names: list[str]) -> tuple[Found, Found]:
    """The value, and its slopes along each of `names`, on the first axis. Other parameters cost nothing."""
    if not names:
        return (found := function(cell)), jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), found)
    values = {name: cell[name] for name in names}
    units = dict(zip(names, jnp.eye(len(names), dtype=cell["C"].dtype), strict=True))

    def at(values: dict[str, Array]) -> Found:
        return function(cell.replace(**values))

    return slopes_along(at, values, units)


@dataclass(frozen=True)
class Filter(ABC):
    """It foresees each sample as a normal or Student-t variable, which is all that the optimiser needs."""

    scheme: str
    innovations: str
    substeps: int | None = None

    is_quick: ClassVar[bool] = False  # is a step so cheap that a CPU gains by taking many at once?

    @staticmethod
    def slopes_along(function: Callable[[In], Found], at: In, directions: In) -> tuple[Found, Found]:
        return slopes_along(function, at, directions)

    def tail(self, cell: Cell) -> Array | None:
        return cell["tail"] if self.innovations == "student" else None

    def weights(self, series: Series, mean: Array | None) -> Array | None:
        """What each sample counts for. In a true likelihood, each counts in full."""
        return None

    @abstractmethod
    def blank_state(self, cell: Cell, dtype: DTypeLike) -> State:
        """Any finite state will do, since the first sample starts the filter afresh."""

    @abstractmethod
    def resume(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        """Run over a stretch, from the `last` state of the one before."""

    def resume_for_slopes(self, cell: Cell, state: State | None, stretch: Stretch) -> GaussianPass:
        """The same values. Their derivatives may lack what `other_scores` finds more cheaply."""
        return self.resume(cell, state, stretch)

    def other_scores(self, cell: Cell, names: Sequence[str], stretch: Stretch, before: Array) -> list[Array]:
        return []

    def run(self, cell: Cell, series: Series) -> GaussianPass:
        return self.resume(cell, None, Stretch(series, recursions.previous(series.voltage)))

    def over_stretches(
        self,
        run: Callable[[Carry, Stretch], tuple[Carry, Found]],
        state: Carry,
        series: Series,
        weights: Array | None = None,
    ) -> Found:
        """Scan `run` along the series. Its outputs gain a first axis, and are zero where all is padding."""

        def run_columns(state: Carry, columns: tuple) -> tuple[Carry, Found]:
            voltage, dt, current, linked, clamp, *rest = columns
            return run(state, Stretch(Series(voltage, dt, current, linked, series.u0, clamp), *rest))

        columns = (*series[:4], series.clamp, recursions.previous(series.voltage), weights)
        return recursions.scan_stretches(run_columns, state, columns, series.linked)[1]

    def log_likelihoods(self, cell: Cell, series: Series) -> Array:
        return self.by_sample(lambda found: found.log_likelihoods, cell, series)

    def by_sample(self, part: Callable[[GaussianPass], Array], cell: Cell, series: Series) -> Array:
        """That `part` of what `run` gives, without the work on padding."""

        def run(state: State | None, stretch: Stretch) -> tuple[State | None, Array]:
            found = self.resume(cell, state, stretch)
            return found.last, part(found)

        first: State | None = self.blank_state(cell, series.dt.dtype)
        return self.over_stretches(run, first, series).ravel()[: len(series.dt)]


class Likelihood(Filter):
    """A filter of the model's own likelihood. It also has particles, and so can draw the hidden states."""

    def of_sweep(self, cell: Cell, series: Series) -> Array:
        """The log-likelihood of a single sweep, in the form that suits a caller's own `vmap` and `grad`."""
        return _gaussian_log_likelihood(cell, series, likelihood=self)

    def of_traces(self, cell: Cell, series: Series, voltages: Array) -> Array:
        """That of each row of `voltages`, which are sampled as `series` is."""
        return jax.vmap(lambda one: self.of_sweep(cell, series._replace(voltage=one)))(voltages)

    @abstractmethod
    def guide(self, cell: Cell, series: Series, kind: str) -> tuple:
        """The slow part of a proposal, which cells close to this one can share."""

    @abstractmethod
    def proposal(self, cell: Cell, series: Series, kind: str, guide: tuple | None = None) -> Proposal: ...

    @abstractmethod
    def map_residuals(
        self,
        summarise: Callable[[Residuals], Found],
        cell: Cell,
        series: Series,
        free: Sequence[str],
        drawn: Pair,
    ) -> Found:
        """For each path that the particles have `drawn`, with its driving noise held: see `sample_paths`."""

    @abstractmethod
    def quiet_residuals(self, cell: Cell, series: Series, free: Sequence[str]) -> Residuals:
        """If the hidden states followed the voltage without noise. That is good enough for a start."""

    @abstractmethod
    def with_voltage(self, states: Array, voltage: Array) -> Array:
        """The particles' `states` with a last axis that runs over the voltage and then the hidden states."""

    @abstractmethod
    def state_size(self, cell: Cell) -> int: ...


@jax.jit(static_argnames="likelihood")
def _gaussian_log_likelihood(cell: Cell, series: Series, *, likelihood: Filter) -> Array:
    return likelihood.run(cell, series).log_likelihoods.sum()


@jax.jit(static_argnames=("likelihood", "settings"))
def particle_log_likelihood(
    cell: Cell, series: Series, key: Array, *, likelihood: Likelihood, settings: ParticleSettings = THOROUGH
) -> Array:
    proposal = likelihood.proposal(cell, series, settings.proposal)
    return particle_filter(proposal, noise.stream(key, "filter"), settings).log_likelihood
