"""Run the particle filter at known parameters, for the likelihood and the hidden states."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mljax import limits
from mljax.batch import padding
from mljax.batch.mapping import run_one
from mljax.errors import InputError
from mljax.filters import smoothing
from mljax.filters.interface import Likelihood
from mljax.filters.particle import particle_filter
from mljax.filters.swarm import ParticleSettings
from mljax.jobs.filter.filtered import Band, Filtered
from mljax.model.cell import Cell
from mljax.model.series import FirstGates, Series
from mljax.numerics import noise
from mljax.recordings.selection import within_limit
from mljax.recordings.trace import Trace
from mljax.solvers.uncertainty import Z_95

_SMOOTHING_PARTICLES = 128


class Wanted(NamedTuple):
    filtered: bool
    smoothed: bool
    paths: int


class _Pass(NamedTuple):
    """States have the voltage and then the hidden ones on their last axis."""

    log_likelihood: Array
    gaussian: Array
    ess: Array
    residuals: Array
    moments: dict[str, tuple[Array, ...]]  # means and variances
    paths: Array | None


def _smoother(settings: ParticleSettings) -> ParticleSettings:
    guided = settings.proposal == "guided"
    return replace(settings, particles=min(settings.particles, _SMOOTHING_PARTICLES)) if guided else settings


def _require_affordable(settings: ParticleSettings, samples: int, bands: bool, paths: int) -> None:
    runs, smoother = paths + smoothing.RUNS * bands, _smoother(settings)
    limits.require_within(paths * samples, limits.RETURNED_VALUES, "values of the gate", "Use fewer paths")
    limits.require_particle_steps((settings.particles + runs * smoother.particles) * samples)
    limits.require_memory(max(settings.memory(0), smoother.memory(samples) if runs else 0))


def _run(
    cell: Cell,
    series: Series,
    seed: Array,
    *,
    likelihood: Likelihood,
    settings: ParticleSettings,
    wanted: Wanted,
) -> _Pass:
    keys = jax.random.split(noise.stream(jax.random.key(seed), "filter"), 4)
    proposal, smoother = likelihood.proposal(cell, series, settings.proposal), _smoother(settings)
    run, rough, moments = particle_filter(proposal, keys[0], settings), likelihood.run(cell, series), {}
    if wanted.filtered:
        past = run
        if settings.proposal == "guided":
            # Guided particles have seen the future, and cannot stand for the gate given only the past.
            blind = replace(
                settings, proposal="conditional", particles=max(settings.particles, 1000), resample_every=1
            )
            past = particle_filter(likelihood.proposal(cell, series, blind.proposal), keys[1], blind)
        moments["filtered"] = smoothing.Moments(past.mean, past.variance)
    if wanted.smoothed:
        moments["smoothed"] = smoothing.smooth(proposal, keys[2], smoother)
    exact = series.voltage, 0 * series.voltage
    whole = {name: tuple(map(likelihood.with_voltage, pair, exact)) for name, pair in moments.items()}
    paths = smoothing.draw_paths(proposal, keys[3], smoother, wanted.paths) if wanted.paths else None
    paths = None if paths is None else jax.vmap(likelihood.with_voltage, (0, None))(paths, series.voltage)
    return _Pass(run.log_likelihood, rough.log_likelihoods.sum(), run.ess, rough.standardised(), whole, paths)


def _result(found: _Pass, cell: Cell, time: np.ndarray) -> Filtered:
    names, samples = cell.neuron.hidden, len(time)
    hidden = 1 if len(names) == 1 else slice(1, None)
    is_gate = np.isin(["V", *names], cell.neuron.dynamic_gates)

    def band(kind: str, states: int | slice) -> Band | None:
        if kind not in found.moments:
            return None
        mean, variance = (np.asarray(x)[:samples] for x in found.moments[kind])
        edges = (mean + sign * Z_95 * np.sqrt(variance) for sign in (0, -1, 1))
        return Band(*(np.where(is_gate, np.clip(x, 0, 1), x)[:, states] for x in edges))

    return Filtered(
        float(found.log_likelihood),
        float(found.gaussian),
        time,
        np.asarray(found.ess)[:samples],
        np.asarray(found.residuals)[:samples],
        band("filtered", hidden),
        band("smoothed", hidden),
        np.zeros((0, samples)) if found.paths is None else np.asarray(found.paths)[:, :samples, hidden],
        names,
        None if cell.measurement_noise is None else band("smoothed", 0),
    )


def filter_cell(
    trace: Trace,
    cell: Cell,
    likelihood: Likelihood,
    settings: ParticleSettings,
    u0: FirstGates,
    wanted: Wanted,
    seed: int,
    *,
    share_compile: bool = False,
) -> Filtered:
    """`share_compile` pads further, which is worth it where the filter is quick."""
    within_limit([trace])
    series = padding.join_sweeps([trace], u0)
    _require_affordable(
        settings, len(series.dt) * max(len(cell.neuron.hidden), 1), wanted.smoothed, wanted.paths
    )
    arrays = cell.astype(series.dt.dtype), padding.roomy(series) if share_compile else series, np.uint32(seed)
    found = run_one(_run, *arrays, likelihood=likelihood, settings=settings, wanted=wanted)
    if not np.isfinite(found.log_likelihood):
        raise InputError(
            f"{trace.source}: the likelihood is not finite at these parameters. Check them and the time "
            "step; the Euler scheme is unstable where a rate times the step is large."
        )
    return _result(found, cell, trace.time)
