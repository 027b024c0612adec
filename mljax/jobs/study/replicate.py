"""One replicate of a simulation study: simulate it, and estimate its parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.batch.runs import Run, call
from mljax.jobs import stages
from mljax.jobs.study.clamp_designs import Commanded, recorded_under
from mljax.methods.base import Method, Observed
from mljax.model.cell import Cell
from mljax.model.series import Series, single_sweep
from mljax.objectives.space import Space
from mljax.simulation.simulator import simulate_like
from mljax.solvers import uncertainty
from mljax.solvers.bootstrap import MIN_USABLE, Corrected
from mljax.solvers.optimum import Optimum
from mljax.solvers.status import OK, UNCORRECTED, has_complete_spike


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
    clamp: Commanded | None = None  # in voltage clamp, it replaces the timing and the first state


@dataclass(frozen=True)
class StudyPlan:
    """What all replicates share, and a compile is specific to."""

    method: Method
    samples: int
    substeps: int = 1  # of the simulator
    resamples: int = 0
    iterates: bool = False
    match_firing: bool = False


class Simulator(NamedTuple):
    """The part of a plan that the simulation depends on, so that all methods share its compile."""

    samples: int
    substeps: int
    random_start: bool
    with_gate: bool
    subtracted: bool

    @classmethod
    def of(cls, plan: StudyPlan) -> "Simulator":
        method = plan.method
        subtracted = bool(method.settings({}).get("subtracted"))
        return cls(plan.samples, plan.substeps, method.starts_afar, method.observes_gate, subtracted)


def _papers_start(truth: Cell, space: Space, key: Array) -> Array:
    """truth + 0.1 + truth / 3 * N(0, 1), reflected where a scale would be negative."""
    values = jnp.stack([truth[name] for name in space.free])
    values += 0.1 + values / 3 * jax.random.normal(key, values.shape, values.dtype)
    return space.clip(space.position_of(jnp.where(space.logged, jnp.abs(values), values)))


def observe(series: Series, key: Array, start: Array | None = None, gate: Array | None = None) -> Observed:
    fit_key, bootstrap_key = jax.random.split(key)
    return Observed(series, has_complete_spike(series), fit_key, bootstrap_key, start, gate)


def simulate(scenario: Scenario, key: Array, simulator: Simulator) -> Observed:
    (path_key, start_key, fit_key), samples = jax.random.split(key, 3), simulator.samples
    if scenario.clamp is not None:
        return observe(
            recorded_under(scenario.truth, scenario.clamp, path_key, subtracted=simulator.subtracted), fit_key
        )
    blank = single_sweep(jnp.full(samples, scenario.first_voltage), scenario.dt, u0=scenario.first_gate)
    blank = blank._replace(linked=blank.linked & (jnp.arange(samples) <= scenario.intervals))
    voltage, *hidden = simulate_like(
        scenario.truth, blank, path_key, simulator.substeps, used=scenario.substeps, tail=scenario.tail
    )
    return observe(
        blank._replace(voltage=voltage, u0=scenario.known_gate),
        fit_key,
        _papers_start(scenario.truth, scenario.space, start_key) if simulator.random_start else None,
        hidden[0] if simulator.with_gate else None,
    )


def _in_own_units(point: Optimum, corrected: Corrected | None, space: Space, *, iterates: bool) -> Replicate:
    position, matrix, status = point.position, point.covariance, point.status
    if corrected is not None:
        position, matrix = corrected.position, matrix * corrected.stretch
        status = jnp.where((status == OK) & (corrected.usable < MIN_USABLE), UNCORRECTED, status)
    path = jax.vmap(space.values)(point.iterates) if iterates and point.iterates is not None else None
    found = Replicate(*uncertainty.in_own_units(position, matrix, space), status, path)
    if point.interval is None or corrected is not None:
        return found
    return found._replace(interval=jax.vmap(space.values)(point.interval).T)


def estimate_series(
    space: Space, observed: Observed, plan: StudyPlan, run: Run = call
) -> tuple[Replicate, Optimum]:
    sizes = {"resamples": plan.resamples, "substeps": plan.substeps}
    optimum, corrected = stages.estimate(plan.method, space, observed, run, **sizes)
    return run(_in_own_units, optimum, corrected, space, iterates=plan.iterates), optimum


def replicate(scenario: Scenario, key: Array, *, plan: StudyPlan) -> Replicate:
    return estimate_series(scenario.space, simulate(scenario, key, Simulator.of(plan)), plan)[0]
