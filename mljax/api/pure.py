"""Functions to use inside your own `jit`, `vmap` and `grad`. They cannot inspect values, only options."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax import choices, limits
from mljax.api import checks, designs, models
from mljax.api import options as option_rules
from mljax.api.filtering import check_rho
from mljax.api.options import Options
from mljax.batch.padding import working_dtype
from mljax.errors import InputError, OptionError
from mljax.estimation.space import Space
from mljax.filters.likelihood import make_proposal, run_filter
from mljax.filters.particle import particle_filter
from mljax.model.cell import make_cell
from mljax.model.names import AUXILIARY
from mljax.model.series import UNKNOWN_GATE, Series, single_sweep
from mljax.numerics import noise
from mljax.recordings.trace import MIN_SAMPLES
from mljax.workflows import replicate as core
from mljax.workflows import spaces

_estimate_series = jax.jit(core.estimate_series, static_argnames="plan")
_replicate = jax.jit(core.replicate, static_argnames="plan")


class Estimate(NamedTuple):
    """A pytree. `status` indexes `mljax.STATUSES`, in which 0 is "ok"."""

    params: Any  # `Parameters` for morris-lecar, else `Values`
    se: dict[str, Array]
    interval: dict[str, Array]  # (2,) each: 95%
    covariance: dict[str, dict[str, Array]]
    status: Array


class NoisyEstimate(NamedTuple):
    """What `measurement_noise="fit"` gives in place of an `Estimate`."""

    params: Any
    se: dict[str, Array]
    interval: dict[str, Array]
    covariance: dict[str, dict[str, Array]]
    status: Array
    auxiliary: dict[str, dict[str, Array]]  # `value` and `se`, by name


def _public(found: core.Replicate, space: Space) -> Estimate | NoisyEstimate:
    def named(values: Any) -> dict[str, Any]:
        return {name: value for name, value in zip(space.free, values, strict=True) if name not in AUXILIARY}

    params = jax.tree.map(jnp.asarray, space.held.params.replace(**named(found.values)))
    se = jnp.sqrt(jnp.diagonal(found.covariance))
    plain = Estimate(
        params, named(se), named(found.interval), named(map(named, found.covariance)), found.status
    )
    if "measurement_noise" not in space.free:
        return plain
    others = {
        name: {"value": found.values[k], "se": se[k]}
        for k, name in enumerate(space.free)
        if name in AUXILIARY
    }
    return NoisyEstimate(*plain, others)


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
    params: checks.Params,
    voltage: ArrayLike,
    dt: ArrayLike,
    *,
    key: Array | None = None,
    u0: ArrayLike | Mapping[str, float] | None = None,
    scheme: choices.Scheme = "midpoint",
    proposal: choices.Proposal = "guided",
    particles: int = 100,
    resampler: choices.Resampler = "systematic",
    resample_every: int | None = None,
    rho: float = 0.0,
    model: models.Model = None,
    measurement_noise: ArrayLike | None = None,
    substeps: int | None = None,
) -> Array:
    """log p(voltage[1:] | voltage[0]), by the particle filter if a `key` is given.

    Without a key it is the Gaussian filter's approximation, which is smooth in `params` and in
    `measurement_noise`. `params` may be a dict that names only some of them.
    """
    neuron = models.neuron(model)
    values = checks.named_values(params, neuron)
    if isinstance(measurement_noise, int | float | str):
        values = checks.with_known_noise(values, measurement_noise)
    elif measurement_noise is not None:
        values["measurement_noise"] = measurement_noise
    checks.require_noise(make_cell(neuron, values))
    cell = make_cell(neuron, values).astype(working_dtype())
    series = _series(voltage, dt, checks.first_gates(u0, neuron) if isinstance(u0, Mapping) else u0)
    # By the neuron's usual speed, so that the function is the same under `grad` and for all `params`.
    likelihood = option_rules.make_likelihood(
        make_cell(neuron, {}),
        scheme,
        "student" if "tail" in values else "gaussian",
        noisy=cell.measurement_noise is not None,
        dt=dt,
        substeps=substeps,
    )
    rho = check_rho(rho, likelihood)
    if key is None:
        return run_filter(cell, series, likelihood, rho).log_likelihoods.sum()
    chosen = {"proposal": proposal, "resampler": resampler} | (
        {"resample_every": resample_every} if resample_every else {}
    )
    settings = option_rules.particle_settings(chosen, particles)
    limits.require_memory(settings.memory(0))
    limits.require_particle_steps(settings.particles * len(series.dt))
    return particle_filter(
        make_proposal(cell, series, likelihood, proposal, rho), noise.stream(key, "filter"), settings
    ).log_likelihood


def estimate(
    key: Array,
    voltage: ArrayLike,
    dt: Any,
    params: checks.Params = None,
    *,
    gate: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Estimate | NoisyEstimate:
    """Fit one trace as `study` does, with the parameters that are not free held at `params`.

    With the `gate` observed too, this is the complete-data estimator. Bad values in the trace give
    the status "failed".
    """
    given = ({} if gate is None else {"method": "complete"}) | option_rules.stated(options)
    if (given.get("method") == "complete") != (gate is not None):
        raise OptionError("The complete-data estimator needs the `gate`, and no other method uses it.")
    neuron, series = spaces.neuron_of(given), _series(voltage, dt, given.get("u0"))
    values = checks.named_values(params, neuron)
    held, given = make_cell(neuron, values), designs.with_noise(values, given)[1]
    free = option_rules.free_parameters(given, {})
    plan = designs.plan_study(given, free, held, len(series.dt), dt, False)
    if plan.resamples:
        plan = designs.with_simulator(plan, float(np.max(dt)))
    space = spaces.simulated_space(held, spaces.with_noise_laws(free, plan.settings, given, {}), given)
    designs.require_feasible(plan, space)
    observed = None if gate is None else jnp.asarray(gate, series.dt.dtype)
    return _public(_estimate_series(space, core.observe(series, key, gate=observed), plan), space)


def replicate(
    key: Array, design: designs.Design | None = None, **options: Unpack[Options]
) -> Estimate | NoisyEstimate:
    """Simulate one trace and fit it. `jit(vmap(replicate))(keys)` is a whole study in one call.

    Replicate i of `study(seed=s)` uses the key `fold_in(key(s), i)`. `design.params` may be traced.
    """
    design, given = design or designs.Design(), option_rules.stated(options)
    neuron = spaces.neuron_of(given)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(design.params))
    values = (checks.named_values if traced else checks.given_values)(design.params, neuron)
    values, given = designs.with_noise(values, given)
    protocol, truth = designs.protocol_of(design, neuron), make_cell(neuron, values)
    free = option_rules.free_parameters(given, {})
    plan = designs.plan_study(given, free, truth, designs.samples_of(protocol), protocol.dt, False)
    plan = designs.with_simulator(plan, protocol.dt)
    space = spaces.simulated_space(truth, spaces.with_noise_laws(free, plan.settings, given, {}), given)
    designs.require_feasible(plan, space)
    scenario = designs.make_scenario(protocol, values, space, given)
    return _public(_replicate(scenario, key, plan=plan), scenario.space)
