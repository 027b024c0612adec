"""One replicate of a simulation study: simulate, start, fit, standard errors.

Each stage goes through `run`. The pure functions just call it. A study makes it a program of its own, so that
the stages compile side by side, and each is mapped over a chunk in the way that suits it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch import programs
from mljax.estimation import complete, uncertainty
from mljax.estimation.bootstrap import MIN_USABLE, Corrected, bootstrap
from mljax.estimation.curvature import with_exact_hessian
from mljax.estimation.direct import Climb, Evidence, Local, climb, step_budget
from mljax.estimation.estimate import Optimum, conclude
from mljax.estimation.saem import SaemRun, saem
from mljax.estimation.settings import Estimator, SearchSettings
from mljax.estimation.space import Space
from mljax.estimation.starts import starting_values
from mljax.estimation.status import OK, UNCORRECTED, has_complete_spike, status_code
from mljax.filters.likelihood import Likelihood
from mljax.model.cell import Cell
from mljax.model.series import Series, single_sweep
from mljax.model.simulation import simulate_like
from mljax.numerics.recursions import each

# (stage, *arrays, **settings) -> the stage's result
Run = Callable[..., Any]

programs.register(Climb, Corrected, Evidence, Local, Optimum, SaemRun)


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


class Observed(NamedTuple):
    """What an estimator is given."""

    series: Series
    fit_key: Array
    bootstrap_key: Array
    start: Array | None = None
    gate: Array | None = None


def _with_gate_observed(space: Space, series: Series, gate: Array, *, settings: Estimator) -> Optimum:
    start = starting_values(space, series, settings.likelihood, settings.search)[0]
    position, information = complete.fit_complete(start, space, series, gate)
    matrix = uncertainty.covariance(information, space)
    status = status_code(
        usable=jnp.isfinite(series.voltage).all(),
        finite=jnp.isfinite(position).all(),
        spikes=has_complete_spike(series),
        converged=jnp.array(True),
        identified=uncertainty.is_identified(matrix, space),
    )
    return Optimum(position, matrix, status, jnp.array(False), None)


def _starts(space: Space, series: Series, *, likelihood: Likelihood, search: SearchSettings) -> Array:
    """A single start is a plain position, so that its climb shares a compile with that after SAEM."""
    starts = starting_values(space, series, likelihood, search)
    return starts if search.starts > 1 else starts[0]


def _highest_climb(
    starts: Array, space: Space, series: Series, steps: Array, *, likelihood: Likelihood
) -> tuple[Climb, Array]:
    """Also whether the series has a spike."""
    spikes = has_complete_spike(series)

    def one(start: Array) -> Climb:
        return climb(start, space, series, likelihood, step_budget(steps, spikes))

    if starts.ndim == 1:
        return one(starts), spikes
    climbs = each(one, starts)
    best = jnp.argmax(jnp.nan_to_num(climbs.local.log_likelihoods.sum(1), nan=-jnp.inf))
    return jax.tree.map(lambda values: values[best], climbs), spikes


def saem_stages(start: Any, space: Any, series: Any, key: Any, settings: Estimator, run: Run) -> Any:
    assert settings.saem is not None
    static = {
        "likelihood": settings.likelihood,
        "settings": settings.saem,
        "from_afar": not settings.climb_first,
    }
    found = run(saem, start, space, series, key, **static)
    if settings.saem.exact_hessian:
        return run(with_exact_hessian, found, space, series, key, likelihood=settings.likelihood)
    return found


def _from_voltage(space: Space, observed: Observed, settings: Estimator, run: Run) -> Optimum:
    series, position, likelihood, saem_run = observed.series, observed.start, settings.likelihood, None
    if position is None:
        starts = run(_starts, space, series, likelihood=likelihood, search=settings.search)
        steps = np.int32(settings.search.steps)
        end, spikes = run(_highest_climb, starts, space, series, steps, likelihood=likelihood)
        position = end.position
    if settings.saem is not None:
        saem_run = saem_stages(position, space, series, observed.fit_key, settings, run)
        # A climb of one evaluation stays where it is.
        end, spikes = run(
            _highest_climb, saem_run.position, space, series, np.int32(1), likelihood=likelihood
        )
    return run(conclude, end, saem_run, space, series, spikes, from_afar=observed.start is not None)


def _in_own_units(point: Optimum, corrected: Corrected | None, space: Space, *, iterates: bool) -> Replicate:
    position, matrix, status = point.position, point.covariance, point.status
    if corrected is not None:
        position, matrix = corrected.position, matrix * corrected.stretch
        status = jnp.where((status == OK) & (corrected.usable < MIN_USABLE), UNCORRECTED, status)
    path = jax.vmap(space.values)(point.iterates) if iterates and point.iterates is not None else None
    return Replicate(*uncertainty.in_own_units(position, matrix, space), status, path)


def _call(stage: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
    return stage(*arrays, **settings)


def estimate_series(space: Space, observed: Observed, plan: StudyPlan, run: Run = _call) -> Replicate:
    settings, series, corrected = plan.settings, observed.series, None
    if observed.gate is None:
        point = _from_voltage(space, observed, settings, run)
    else:
        point = run(_with_gate_observed, space, series, observed.gate, settings=settings)
    if plan.resamples:
        sizes = {"likelihood": settings.likelihood, "resamples": plan.resamples, "substeps": plan.substeps}
        corrected = run(bootstrap, point.position, space, series, observed.bootstrap_key, **sizes)
    return run(_in_own_units, point, corrected, space, iterates=plan.iterates)


def _papers_start(truth: Cell, space: Space, key: Array) -> Array:
    """truth + 0.1 + truth / 3 * N(0, 1), reflected where a scale would be negative."""
    values = jnp.stack([truth[name] for name in space.free])
    values += 0.1 + values / 3 * jax.random.normal(key, values.shape, values.dtype)
    return space.clip(space.position_of(jnp.where(space.logged, jnp.abs(values), values)))


class Simulator(NamedTuple):
    """The part of a plan that the simulation depends on, so that all estimators share its compile."""

    samples: int
    substeps: int
    random_start: bool
    with_gate: bool

    @classmethod
    def of(cls, plan: StudyPlan) -> "Simulator":
        return cls(plan.samples, plan.substeps, plan.random_start, plan.settings.method == "complete")


def simulate(scenario: Scenario, key: Array, simulator: Simulator) -> Observed:
    (path_key, start_key, fit_key), samples = jax.random.split(key, 3), simulator.samples
    blank = single_sweep(jnp.full(samples, scenario.first_voltage), scenario.dt, u0=scenario.first_gate)
    blank = blank._replace(linked=blank.linked & (jnp.arange(samples) <= scenario.intervals))
    voltage, gate, *_ = simulate_like(
        scenario.truth, blank, path_key, simulator.substeps, used=scenario.substeps, tail=scenario.tail
    )
    return observe(
        blank._replace(voltage=voltage, u0=scenario.known_gate),
        fit_key,
        _papers_start(scenario.truth, scenario.space, start_key) if simulator.random_start else None,
        gate if simulator.with_gate else None,
    )


def observe(series: Series, key: Array, start: Array | None = None, gate: Array | None = None) -> Observed:
    fit_key, bootstrap_key = jax.random.split(key)
    return Observed(series, fit_key, bootstrap_key, start, gate)


def replicate(scenario: Scenario, key: Array, *, plan: StudyPlan) -> Replicate:
    return estimate_series(scenario.space, simulate(scenario, key, Simulator.of(plan)), plan)
