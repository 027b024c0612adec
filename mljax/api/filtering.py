"""The hidden gate and the likelihood, at known parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mljax import choices, limits
from mljax.api import checks, models, options
from mljax.batch.mapping import run_one
from mljax.batch.padding import FirstGates, roomy, working_dtype
from mljax.errors import InputError, OptionError
from mljax.estimation.uncertainty import Z_95
from mljax.filters import smoothing
from mljax.filters.likelihood import Likelihood, make_proposal, run_filter
from mljax.filters.particle import ParticleSettings, particle_filter
from mljax.model.cell import Cell, make_cell
from mljax.model.series import Series
from mljax.numerics import noise
from mljax.recordings.selection import is_steady
from mljax.recordings.trace import Trace
from mljax.workflows import preparing

_PARTICLES = {"guided": 256, "transition": 1000, "conditional": 1000}
_SMOOTHING_PARTICLES = 128


class Band(NamedTuple):
    """A state's mean, and 1.96 standard deviations to each side. For a gate, all three end at 0 and 1."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Filtered:
    """Arrays have one entry for each sample. With several `hidden` states, these lie along a last axis."""

    log_likelihood: float
    gaussian_log_likelihood: float  # the Gaussian filter's approximation
    time: np.ndarray  # ms
    ess: np.ndarray  # effective sample size
    residuals: np.ndarray  # the Gaussian filter's standardised innovations; 0 at the first sample
    filtered: Band | None  # given the voltage so far
    smoothed: Band | None  # given the whole trace
    paths: np.ndarray  # (paths, samples): independent draws given the whole trace
    hidden: tuple[str, ...] = ()  # the names of the dynamic gates, then of the loads
    voltage: Band | None = None  # the true voltage given the whole trace, where there is measurement noise


def _band(mean: np.ndarray, variance: np.ndarray, is_gate: Any) -> Band:
    half = Z_95 * np.sqrt(variance)
    return Band(*(np.where(is_gate, np.clip(x, 0, 1), x) for x in (mean, mean - half, mean + half)))


def _smoother(settings: ParticleSettings) -> ParticleSettings:
    guided = settings.proposal == "guided"
    return settings.with_particles(min(settings.particles, _SMOOTHING_PARTICLES)) if guided else settings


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
    rho: float,
    bands: tuple[str, ...],
    paths: int,
) -> dict[str, Any]:
    keys = jax.random.split(noise.stream(jax.random.key(seed), "filter"), 4)
    proposal = make_proposal(cell, series, likelihood, settings.proposal, rho)
    run, rough = particle_filter(proposal, keys[0], settings), run_filter(cell, series, likelihood, rho)
    found: dict[str, Any] = {
        "log_likelihood": run.log_likelihood,
        "gaussian": rough.log_likelihoods.sum(),
        "ess": run.ess,
        "residuals": rough.standardised(),
    }
    smoother = _smoother(settings)
    if "filtered" in bands:
        if settings.proposal == "guided":
            # Guided particles have seen the future, and cannot stand for the gate given only the past.
            blind = replace(
                settings, proposal="conditional", particles=max(settings.particles, 1000), resample_every=1
            )
            run = particle_filter(
                make_proposal(cell, series, likelihood, blind.proposal, rho), keys[1], blind
            )
        found["filtered"] = run.mean, run.variance
    if "smoothed" in bands:
        found["smoothed"] = tuple(smoothing.smooth(proposal, keys[2], smoother))
    if paths:
        found["paths"] = smoothing.draw_paths(proposal, keys[3], smoother, paths).swapaxes(0, 1)
    return found


def filter_cell(
    trace: Trace,
    cell: Cell,
    likelihood: Likelihood,
    settings: ParticleSettings,
    u0: FirstGates,
    rho: float,
    bands: tuple[str, ...],
    paths: int,
    seed: int,
    *,
    share_compile: bool = False,
) -> Filtered:
    """`share_compile` pads further, which is worth it where the filter is quick."""
    preparing.within_limit([trace])
    series, samples = preparing.to_series([trace], u0), len(trace.voltage)
    _require_affordable(settings, len(series.dt) * len(cell.neuron.hidden), "smoothed" in bands, paths)
    arrays = cell.astype(working_dtype()), roomy(series) if share_compile else series, np.uint32(seed)
    found = run_one(
        _run, *arrays, likelihood=likelihood, settings=settings, rho=rho, bands=bands, paths=paths
    )
    if not np.isfinite(found["log_likelihood"]):
        raise InputError(
            f"{trace.source}: the likelihood is not finite at these parameters. "
            "Check them and the time step; "
            "the Euler scheme is unstable where a rate times the step is large."
        )
    found = jax.tree.map(lambda values: values[:samples] if values.ndim else float(values), found)
    return _result(found, cell, trace.time, general=likelihood.substeps is not None)


def _result(found: dict[str, Any], cell: Cell, time: np.ndarray, *, general: bool) -> Filtered:
    """The general filter's state has the voltage first."""
    names = cell.neuron.hidden
    hidden = (..., slice(1, None) if len(names) > 1 else 1) if general else (...,)
    is_gate = np.squeeze(np.arange(len(names)) < len(cell.neuron.dynamic_gates))
    filtered, smoothed = (
        _band(found[name][0][hidden], found[name][1][hidden], is_gate) if name in found else None
        for name in ("filtered", "smoothed")
    )
    voltage = None
    if smoothed and cell.measurement_noise is not None:
        voltage = _band(found["smoothed"][0][:, 0], found["smoothed"][1][:, 0], False)
    paths = found["paths"].swapaxes(0, 1)[hidden] if "paths" in found else np.zeros((0, len(time)))
    likelihoods = found["log_likelihood"], found["gaussian"]
    return Filtered(
        *likelihoods, time, found["ess"], found["residuals"], filtered, smoothed, paths, names, voltage
    )


def check_rho(rho: float, likelihood: Likelihood) -> float:
    if checks.rho(rho, likelihood.substeps is None) and (likelihood.scheme, likelihood.innovations) != (
        "euler",
        "gaussian",
    ):
        raise OptionError(
            "Correlated noise (rho) is normal, and defined for the Euler scheme only. Add --scheme euler."
        )
    return float(rho)


def filter(
    data: Any,
    params: checks.Params = None,
    *,
    dt: Any = None,
    current: Any = None,
    u0: checks.Gates = None,
    scheme: choices.Scheme = "midpoint",
    proposal: choices.Proposal = "guided",
    particles: int | None = None,
    resampler: choices.Resampler = "systematic",
    resample_every: int | None = None,
    rho: float = 0.0,
    bands: bool = True,
    paths: int = 0,
    seed: int = 0,
    model: models.Model = None,
    measurement_noise: float | None = None,
    substeps: int | None = None,
) -> Filtered:
    """Run the particle filter on one trace, given as for `fit`.

    The trace's current is used if it is passed as `current` or if `params` names a `gain`.
    With a `tail` among `params`, the voltage noise is Student-t.
    `bands=False` skips the gate's bands, which cost far more than the likelihood.
    """
    neuron, trace = models.neuron(model), checks.as_trace(data, dt, current)
    values = checks.with_known_noise(checks.given_values(params, neuron), measurement_noise)
    if current is None and "gain" not in values and trace.current is not None:
        if not is_steady([trace]):
            raise InputError(
                f"{trace.source}: the injected current varies. Choose a --window where it is steady, "
                "or add its `gain` to the parameters (0 ignores it)."
            )
        trace = replace(trace, current=None)
    chosen = {
        "proposal": proposal,
        "resampler": resampler,
        "particles": particles,
        "resample_every": resample_every,
    }
    settings = options.particle_settings(
        {k: v for k, v in chosen.items() if v is not None}, _PARTICLES.get(proposal, 0)
    )
    cell, law = make_cell(neuron, values), "student" if "tail" in values else "gaussian"
    checks.require_noise(cell)
    noisy, step = cell.measurement_noise is not None, preparing.step_by_time(trace)
    likelihood = options.make_likelihood(cell, scheme, law, noisy=noisy, dt=step, substeps=substeps)
    return filter_cell(
        trace,
        cell,
        likelihood,
        settings,
        checks.first_gates(u0, neuron),
        check_rho(rho, likelihood),
        ("filtered", "smoothed") if bands else (),
        checks.whole_number(paths, "The number of paths", 0, limits.GATE_PATHS),
        checks.seed(seed),
    )
