"""Functions to use inside your own `jit`, `vmap` and `grad`. They cannot inspect values, only options."""

from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax import choices, limits
from mljax.api import checks, studying
from mljax.api import options as option_rules
from mljax.api.filtering import check_rho
from mljax.api.options import Options
from mljax.batch.padding import working_dtype
from mljax.errors import InputError, OptionError
from mljax.estimation.space import Space
from mljax.filters.gaussian import gaussian_filter
from mljax.filters.particle import particle_filter
from mljax.filters.proposals import make_plan
from mljax.model.names import PAPER_FREE
from mljax.model.parameters import PAPER, Cell, Parameters
from mljax.model.schemes import discretise
from mljax.model.series import UNKNOWN_GATE, Series, single_sweep
from mljax.model.simulation import MAX_SUBSTEP_MS
from mljax.numerics import noise
from mljax.recordings.trace import MIN_SAMPLES
from mljax.workflows import replicate as core
from mljax.workflows import spaces

_estimate_series = jax.jit(core.estimate_series, static_argnames="plan")
_replicate = jax.jit(core.replicate, static_argnames="plan")


class Estimate(NamedTuple):
    """A pytree. `status` indexes `mljax.STATUSES`, in which 0 is "ok"."""

    params: Parameters
    se: dict[str, Array]
    interval: dict[str, Array]  # (2,) each: 95%
    covariance: dict[str, dict[str, Array]]
    status: Array


def _public(found: core.Replicate, space: Space) -> Estimate:
    def named(values: Any) -> dict[str, Any]:
        return {name: value for name, value in zip(space.free, values, strict=True) if name != "tail"}

    params = jax.tree.map(jnp.asarray, space.held.params.replace(**named(found.values)))
    se, covariance = named(jnp.sqrt(jnp.diagonal(found.covariance))), named(map(named, found.covariance))
    return Estimate(params, se, named(found.interval), covariance, found.status)


def _series(voltage: ArrayLike, dt: ArrayLike, u0: Any) -> Series:
    voltage = jnp.asarray(voltage, working_dtype())
    if voltage.ndim != 1 or len(voltage) < MIN_SAMPLES:
        raise InputError(
            f"Pass one trace of at least {MIN_SAMPLES} samples, not shape {voltage.shape}; vmap over many."
        )
    if isinstance(dt, int | float):
        checks.positive(dt, "The time step")
    return single_sweep(voltage, dt, u0=UNKNOWN_GATE if u0 is None else u0)


def log_likelihood(
    params: Parameters,
    voltage: ArrayLike,
    dt: ArrayLike,
    *,
    key: Array | None = None,
    u0: ArrayLike | None = None,
    scheme: choices.Scheme = "midpoint",
    proposal: choices.Proposal = "guided",
    particles: int = 100,
    resampler: choices.Resampler = "systematic",
    resample_every: int | None = None,
    rho: float = 0.0,
) -> Array:
    """log p(voltage[1:] | voltage[0]), by the particle filter if a `key` is given.

    Without a key it is the Gaussian filter's approximation, which is smooth in `params`.
    """
    checks.choice(scheme, choices.Scheme, "scheme")
    steps = discretise(
        Cell(params).astype(working_dtype()), _series(voltage, dt, u0), scheme, check_rho(rho, scheme)
    )
    if key is None:
        return gaussian_filter(steps).log_likelihoods.sum()
    chosen = {"proposal": proposal, "resampler": resampler} | (
        {"resample_every": resample_every} if resample_every else {}
    )
    settings = option_rules.particle_settings(chosen, particles)
    limits.require_memory(settings.memory(0))
    limits.require_particle_steps(settings.particles * len(steps.observed))
    return particle_filter(
        make_plan(steps, proposal, None), noise.stream(key, "filter"), settings
    ).log_likelihood


def estimate(
    key: Array,
    voltage: ArrayLike,
    dt: Any,
    params: Parameters = PAPER,
    *,
    gate: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """Fit one trace as `study` does, with the parameters that are not free held at `params`.

    With the `gate` observed too, this is the complete-data estimator. Bad values in the trace give
    the status "failed".
    """
    given = ({} if gate is None else {"method": "complete"}) | option_rules.stated(options)
    if (given.get("method") == "complete") != (gate is not None):
        raise OptionError("The complete-data estimator needs the `gate`, and no other method uses it.")
    series, free = (
        _series(voltage, dt, given.get("u0")),
        option_rules.free_parameters(given.get("free"), {}, PAPER_FREE),
    )
    # Only the bootstrap simulates, and so needs the step's value at compile time.
    longest = float(np.max(dt)) if given.get("bootstrap") else MAX_SUBSTEP_MS
    plan = studying.plan_study(given, free, len(series.dt), longest, False)
    space = studying.simulated_space(Cell(params), spaces.with_tail(free, plan.settings, {}), given)
    observed = None if gate is None else jnp.asarray(gate, series.dt.dtype)
    return _public(_estimate_series(space, series, key, plan, None, observed), space)


def replicate(key: Array, design: studying.Design | None = None, **options: Unpack[Options]) -> Estimate:
    """Simulate one trace and fit it. `jit(vmap(replicate))(keys)` is a whole study in one call.

    Replicate i of `study(seed=s)` uses the key `fold_in(key(s), i)`. `design.params` may be traced.
    """
    design, given = design or studying.Design(), option_rules.stated(options)
    truth = Cell(design.params) if isinstance(design.params, Parameters) else checks.cell_of(design.params)
    free = option_rules.free_parameters(given.get("free"), {}, PAPER_FREE)
    plan = studying.plan_study(given, free, studying.samples_of(design), design.dt, False)
    space = studying.simulated_space(truth, spaces.with_tail(free, plan.settings, {}), given)
    scenario = studying.make_scenario(design, truth, space, given)
    return _public(_replicate(scenario, key, plan=plan), scenario.space)
