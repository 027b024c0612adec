"""The hidden gate and the likelihood, at known parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mljax import choices, limits
from mljax.api import checks, options
from mljax.batch.padding import working_dtype
from mljax.errors import InputError, OptionError
from mljax.estimation.settings import Likelihood
from mljax.estimation.uncertainty import Z_95
from mljax.filters import smoothing
from mljax.filters.gaussian import gaussian_filter
from mljax.filters.particle import ParticleSettings, particle_filter
from mljax.filters.proposals import make_plan
from mljax.model.parameters import Cell
from mljax.model.schemes import discretise
from mljax.model.series import Series
from mljax.numerics import noise
from mljax.recordings.selection import is_steady
from mljax.recordings.trace import Trace
from mljax.workflows import preparing

_PARTICLES = {"guided": 256, "transition": 1000, "conditional": 1000}
_SMOOTHING_PARTICLES = 128


class Band(NamedTuple):
    """The gate's mean, and 1.96 standard deviations to each side; all three end at 0 and 1."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Filtered:
    """Arrays have one entry for each sample."""

    log_likelihood: float
    gaussian_log_likelihood: float  # the Gaussian filter's approximation
    time: np.ndarray  # ms
    ess: np.ndarray  # effective sample size
    residuals: np.ndarray  # the Gaussian filter's standardised innovations; 0 at the first sample
    filtered: Band | None  # given the voltage so far
    smoothed: Band | None  # given the whole trace
    paths: np.ndarray  # (paths, samples): independent draws given the whole trace


def _band(mean: np.ndarray, variance: np.ndarray) -> Band:
    half = Z_95 * np.sqrt(variance)
    return Band(*(np.clip(values, 0, 1) for values in (mean, mean - half, mean + half)))


def _smoother(settings: ParticleSettings) -> ParticleSettings:
    guided = settings.proposal == "guided"
    return settings.with_particles(min(settings.particles, _SMOOTHING_PARTICLES)) if guided else settings


def _require_affordable(settings: ParticleSettings, samples: int, bands: bool, paths: int) -> None:
    runs, smoother = paths + smoothing.RUNS * bands, _smoother(settings)
    limits.require_within(paths * samples, limits.RETURNED_VALUES, "values of the gate", "Use fewer paths")
    limits.require_particle_steps((settings.particles + runs * smoother.particles) * samples)
    limits.require_memory(max(settings.memory(0), smoother.memory(samples) if runs else 0))


@jax.jit(static_argnames=("likelihood", "settings", "rho", "bands", "paths"))
def _run(
    cell: Cell,
    series: Series,
    key: Array,
    likelihood: Likelihood,
    settings: ParticleSettings,
    rho: float,
    bands: bool,
    paths: int,
) -> dict[str, Any]:
    steps, tail = discretise(cell, series, likelihood.scheme, rho), likelihood.tail(cell)
    plan = make_plan(steps, settings.proposal, tail)
    keys = jax.random.split(key, 4)
    run, rough = particle_filter(plan, keys[0], settings, tail), gaussian_filter(steps, tail)
    found: dict[str, Any] = {
        "log_likelihood": run.log_likelihood,
        "gaussian": rough.log_likelihoods.sum(),
        "ess": run.ess,
        "residuals": rough.innovation * jax.lax.rsqrt(rough.innovation_variance),
    }
    smoother = _smoother(settings)
    if bands:
        if settings.proposal == "guided":
            # Guided particles have seen the future, and cannot stand for the gate given only the past.
            blind = replace(
                settings, proposal="conditional", particles=max(settings.particles, 1000), resample_every=1
            )
            run = particle_filter(make_plan(steps, blind.proposal, tail), keys[1], blind, tail)
        found |= {
            "filtered": (run.mean, run.variance),
            "smoothed": smoothing.smooth(plan, keys[2], smoother, tail),
        }
    if paths:
        found["paths"] = smoothing.draw_paths(plan, keys[3], smoother, tail, paths)
    return found


def filter_cell(
    trace: Trace,
    cell: Cell,
    likelihood: Likelihood,
    settings: ParticleSettings,
    u0: float | None,
    rho: float,
    bands: bool,
    paths: int,
    seed: int,
) -> Filtered:
    preparing.within_limit([trace])
    series, samples = preparing.to_series([trace], u0), len(trace.voltage)
    _require_affordable(settings, len(series.dt), bands, paths)
    key = noise.stream(jax.random.key(np.uint32(seed)), "filter")
    found = jax.device_get(
        _run(cell.astype(working_dtype()), series, key, likelihood, settings, rho, bands, paths)
    )
    if not np.isfinite(found["log_likelihood"]):
        raise InputError(
            f"{trace.source}: the likelihood is not finite at these parameters. "
            "Check them and the time step; "
            "the Euler scheme is unstable where phi times the step is large."
        )
    found = jax.tree.map(lambda values: values[..., :samples] if values.ndim else float(values), found)
    filtered, smoothed = (_band(*found[name]) if bands else None for name in ("filtered", "smoothed"))
    drawn = found.get("paths", np.zeros((0, samples)))
    return Filtered(
        found["log_likelihood"],
        found["gaussian"],
        trace.time,
        found["ess"],
        found["residuals"],
        filtered,
        smoothed,
        drawn,
    )


def check_rho(rho: float, scheme: str) -> float:
    if checks.finite(rho, "rho") and scheme != "euler":
        raise OptionError("Correlated noise (rho) is defined for the Euler scheme only. Add --scheme euler.")
    return float(rho)


def filter(
    data: Any,
    params: checks.Values,
    *,
    dt: Any = None,
    current: Any = None,
    u0: float | None = None,
    scheme: choices.Scheme = "midpoint",
    proposal: choices.Proposal = "guided",
    particles: int | None = None,
    resampler: choices.Resampler = "systematic",
    resample_every: int | None = None,
    rho: float = 0.0,
    bands: bool = True,
    paths: int = 0,
    seed: int = 0,
) -> Filtered:
    """Run the particle filter on one trace, given as for `fit`.

    The trace's current is used if it is passed as `current` or if `params` names a `gain`.
    With a `tail` among `params`, the voltage noise is Student-t.
    `bands=False` skips the gate's bands, which cost far more than the likelihood.
    """
    trace, values = checks.as_trace(data, dt, current), checks.given_values(params)
    if current is None and "gain" not in values and trace.current is not None:
        if not is_steady([trace]):
            raise InputError(
                f"{trace.source}: the injected current varies. Choose a --window where it is steady, "
                "or add its `gain` to the parameters (0 ignores it)."
            )
        trace = replace(trace, current=None)
    if rho and "tail" in values:
        raise OptionError("Correlated noise (rho) is normal. Leave out rho, or the tail.")
    chosen = {
        "proposal": proposal,
        "resampler": resampler,
        "particles": particles,
        "resample_every": resample_every,
    }
    settings = options.particle_settings(
        {k: v for k, v in chosen.items() if v is not None}, _PARTICLES.get(proposal, 0)
    )
    return filter_cell(
        trace,
        checks.cell_of(values),
        Likelihood(
            checks.choice(scheme, choices.Scheme, "scheme"), "student" if "tail" in values else "gaussian"
        ),
        settings,
        checks.gate_value(u0),
        check_rho(rho, scheme),
        bands,
        checks.whole_number(paths, "The number of paths", 0, limits.GATE_PATHS),
        checks.seed(seed),
    )
