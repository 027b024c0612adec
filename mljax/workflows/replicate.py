"""One replicate of a simulation study: simulate, start, fit, standard errors."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.estimation import complete, uncertainty
from mljax.estimation.bootstrap import MIN_USABLE, bootstrap
from mljax.estimation.estimate import Optimum, conclude
from mljax.estimation.settings import Estimator
from mljax.estimation.space import Space
from mljax.estimation.starts import multi_start, starting_values
from mljax.estimation.status import OK, UNCORRECTED, has_complete_spike, status_code
from mljax.model.cell import Cell
from mljax.model.series import Series, single_sweep
from mljax.model.simulation import simulate_like


class Replicate(NamedTuple):
    """Of the free parameters, in their own units."""

    values: Array
    covariance: Array
    interval: Array  # (parameters, 2)
    status: Array
    iterates: Array | None


class Scenario(NamedTuple):
    """What a replicate is simulated from, and what the estimator is told."""

    truth: Cell
    space: Space
    intervals: Array
    substeps: Array
    dt: Array
    first_voltage: Array
    first_gate: Array
    known_gate: Array  # negative if the estimator is not told
    tail: Array | None  # of the simulated noise, if it is Student-t


@dataclass(frozen=True)
class StudyPlan:
    """What all replicates share, and a compile is specific to."""

    settings: Estimator
    samples: int
    substeps: int
    random_start: bool
    resamples: int
    iterates: bool


def _with_gate_observed(
    space: Space, series: Series, gate: Array, settings: Estimator, spikes: Array
) -> Optimum:
    start = starting_values(space, series, settings.likelihood, settings.search)[0]
    position, information = complete.fit_complete(start, space, series, gate)
    matrix = uncertainty.covariance(information, space)
    status = status_code(
        usable=jnp.isfinite(series.voltage).all(),
        finite=jnp.isfinite(position).all(),
        spikes=spikes,
        converged=jnp.array(True),
        identified=uncertainty.is_identified(matrix, space),
    )
    return Optimum(position, matrix, status, jnp.array(False), None)


def estimate_series(
    space: Space,
    series: Series,
    key: Array,
    plan: StudyPlan,
    start: Array | None = None,
    gate: Array | None = None,
) -> Replicate:
    settings = plan.settings
    fit_key, bootstrap_key = jax.random.split(key)
    spikes = has_complete_spike(series)
    if gate is not None:
        point = _with_gate_observed(space, series, gate, settings, spikes)
    elif start is None:
        climbs = multi_start(space, series, settings.likelihood, settings.search, spikes)
        best = jax.tree.map(lambda values: values[0], climbs)
        point, _ = conclude(best, space, series, settings, fit_key, spikes)
    else:
        point, _ = conclude(start, space, series, settings, fit_key, spikes)
    position, matrix, status = point.position, point.covariance, point.status
    if plan.resamples:
        position, stretch, usable = bootstrap(
            position, space, series, settings.likelihood, bootstrap_key, plan.resamples, plan.substeps
        )
        matrix *= stretch
        status = jnp.where((status == OK) & (usable < MIN_USABLE), UNCORRECTED, status)
    iterates = (
        jax.vmap(space.values)(point.iterates) if plan.iterates and point.iterates is not None else None
    )
    values, matrix, interval = uncertainty.in_own_units(position, matrix, space)
    return Replicate(values, matrix, interval, status, iterates)


def _papers_start(truth: Cell, space: Space, key: Array) -> Array:
    """truth + 0.1 + truth / 3 * N(0, 1), reflected where a scale would be negative."""
    values = jnp.stack([truth[name] for name in space.free])
    values += 0.1 + values / 3 * jax.random.normal(key, values.shape, values.dtype)
    return space.clip(space.position_of(jnp.where(space.logged, jnp.abs(values), values)))


def replicate(scenario: Scenario, key: Array, *, plan: StudyPlan) -> Replicate:
    path_key, start_key, fit_key = jax.random.split(key, 3)
    blank = single_sweep(jnp.full(plan.samples, scenario.first_voltage), scenario.dt, u0=scenario.first_gate)
    blank = blank._replace(linked=blank.linked & (jnp.arange(plan.samples) <= scenario.intervals))
    voltage, gate, *_ = simulate_like(
        scenario.truth, blank, path_key, plan.substeps, used=scenario.substeps, tail=scenario.tail
    )
    series = blank._replace(voltage=voltage, u0=scenario.known_gate)
    start = _papers_start(scenario.truth, scenario.space, start_key) if plan.random_start else None
    return estimate_series(
        scenario.space, series, fit_key, plan, start, gate if plan.settings.method == "complete" else None
    )
