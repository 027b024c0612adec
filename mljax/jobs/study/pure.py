"""Functions to use inside your own `jit`, `vmap` and `grad`. They cannot inspect values, only options."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax import checks, choices, limits
from mljax.batch.padding import working_dtype
from mljax.errors import InputError, OptionError
from mljax.filters.choice import choose_filter, choose_particles
from mljax.filters.interface import Found, particle_log_likelihood
from mljax.jobs.options import Options
from mljax.jobs.study import designs
from mljax.jobs.study import replicate as core
from mljax.jobs.study.gathering import Arm
from mljax.model import arguments
from mljax.model.cell import make_cell
from mljax.model.formats import model_files
from mljax.model.library.morris_lecar import Parameters
from mljax.model.roles import AUXILIARY
from mljax.model.series import FirstGates, Series, single_sweep
from mljax.model.values import Values
from mljax.objectives.chosen import neuron_of
from mljax.objectives.space import Space
from mljax.presentation import frames
from mljax.recordings.trace import MIN_SAMPLES

if TYPE_CHECKING:
    from pandas import DataFrame

_estimate_series = jax.jit(core.estimate_series, static_argnames="plan")
_replicate = jax.jit(core.replicate, static_argnames="plan")


def _columns(found: "Estimate | NoisyEstimate") -> frames.Columns:
    columns = {"status": found.status}
    for name, ends in found.interval.items():
        columns |= {name: jnp.asarray(found.params[name]), f"{name}_se": found.se[name]}
        columns |= {f"{name}_low": ends[..., 0], f"{name}_high": ends[..., 1]}
    for name, entry in getattr(found, "auxiliary", {}).items():
        columns |= {name: entry["value"], f"{name}_se": entry["se"]}
    return {name: np.ravel(values) for name, values in columns.items()}


class Estimate(NamedTuple):
    """What the pure functions find. It is a pytree, so under `vmap` each array gains a first axis.

    Attributes:
        params: All of the model's parameters.
        se: The standard error of each free one.
        interval: Their 95% intervals, each of shape (2,).
        covariance: By two names, as in `covariance["g_K"]["phi"]`.
        status: An index into `STATUSES`, in which 0 is "ok".
    """

    params: Parameters | Values
    se: dict[str, Array]
    interval: dict[str, Array]
    covariance: dict[str, dict[str, Array]]
    status: Array

    def to_pandas(self) -> "DataFrame":
        """A row for each estimate. It needs pandas."""
        return frames.to_frame(_columns(self))

    def _repr_html_(self) -> str:
        return frames.first_rows(_columns(self))


class NoisyEstimate(NamedTuple):
    """An `Estimate` with fitted measurement noise, whose `value` and `se` are under `auxiliary`."""

    params: Parameters | Values
    se: dict[str, Array]
    interval: dict[str, Array]
    covariance: dict[str, dict[str, Array]]
    status: Array
    auxiliary: dict[str, dict[str, Array]]

    def to_pandas(self) -> "DataFrame":
        """A row for each estimate. It needs pandas."""
        return frames.to_frame(_columns(self))

    def _repr_html_(self) -> str:
        return frames.first_rows(_columns(self))


def _public(found: core.Replicate, space: Space) -> Estimate | NoisyEstimate:
    def named(values: Iterable[Found]) -> dict[str, Found]:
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


def _series(
    voltage: ArrayLike, dt: ArrayLike, u0: ArrayLike | FirstGates, current: ArrayLike | None = None
) -> Series:
    voltage = jnp.asarray(voltage, working_dtype())
    if voltage.ndim != 1 or len(voltage) < MIN_SAMPLES:
        raise InputError(
            f"Pass one trace of at least {MIN_SAMPLES} samples, not shape {voltage.shape}; vmap over many."
        )
    if isinstance(dt, int | float):
        checks.positive(dt, "The time step")
    if current is not None and jnp.shape(jnp.asarray(current)) != voltage.shape:
        raise InputError(f"The current needs a value for each of the {len(voltage)} samples.")
    return single_sweep(voltage, dt, 0.0 if current is None else jnp.asarray(current)[:-1], u0)


def log_likelihood(
    params: arguments.Params,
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
    model: model_files.Model = None,
    measurement_noise: ArrayLike | None = None,
    substeps: int | None = None,
    current: ArrayLike | None = None,
) -> Array:
    """The log-likelihood of a trace, given its first sample.

    Args:
        params: Values by name, in place of the model's usual ones. They may be traced.
        voltage: In mV, with shape (samples,). The Gaussian filter also takes (traces, samples), and gives a
            value for each. For a neuron with over five hidden states, a CPU does that faster than `vmap`.
        dt: The time step in ms. Unequal steps have the shape (samples - 1,).
        key: A JAX key, for the particle filter's unbiased estimate. Without one, the result is the Gaussian
            filter's approximation, which is smooth in `params` and `measurement_noise`.
        u0: The first value of every gate, or of some by name, if it is known.
        scheme: The discretisation, as in `Options`.
        proposal: How the particles move, as in `Options`.
        particles: Their number.
        resampler: As in `Options`.
        resample_every: The number of samples between two resamplings.
        rho: The loading of each noise on the other coordinate. It needs one gate and the Euler scheme.
        model: The neuron, as for `neuron`.
        measurement_noise: The standard deviation of the amplifier's noise, in mV.
        substeps: The general filter's steps for each sample. They must be given if `dt` is traced.
        current: The injected current, with shape (samples,). Each value flows until the next sample, and
            the `gain` among the `params` turns it into uA/cm2, as in `simulate`.
    """
    neuron = model_files.neuron(model)
    values = arguments.named_values(params, neuron)
    is_number = isinstance(measurement_noise, int | float | str)
    cell = make_cell(neuron, arguments.with_known_noise(values, measurement_noise) if is_number else values)
    if measurement_noise is not None and not is_number:
        cell = cell.replace(measurement_noise=jnp.asarray(measurement_noise))
    arguments.require_single_values(cell)
    arguments.require_noise(cell)
    voltage = jnp.asarray(voltage, working_dtype())
    is_many = key is None and voltage.ndim == 2 and len(voltage) > 0
    gates = arguments.first_gates(u0, neuron) if isinstance(u0, Mapping) else u0
    series = _series(voltage[0] if is_many else voltage, dt, gates, current)
    # By the neuron's usual speed, so that the function is the same under `grad` and for all `params`.
    usual = make_cell(neuron, {}).replace(measurement_noise=cell.measurement_noise)
    likelihood = choose_filter(
        usual, scheme, "student" if "tail" in values else "gaussian", dt, substeps, rho=rho
    )
    cell = cell.astype(working_dtype())
    if is_many:
        return likelihood.of_traces(cell, series, voltage)
    if key is None:
        return likelihood.of_sweep(cell, series)
    settings = choose_particles(proposal, particles, resampler, resample_every or None)
    limits.require_memory(settings.memory(0))
    limits.require_particle_steps(settings.particles * len(series.dt))
    return particle_log_likelihood(cell, series, key, likelihood=likelihood, settings=settings)


def estimate(
    key: Array,
    voltage: ArrayLike,
    dt: ArrayLike,
    params: arguments.Params = None,
    *,
    gate: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Estimate | NoisyEstimate:
    """Fit one trace as `study` does. Bad values in the trace give the status "failed".

    Args:
        key: A JAX key.
        voltage: In mV, with shape (samples,).
        dt: The time step in ms.
        params: Values by name for the parameters that are not free.
        gate: The gate at each sample, if it was observed too. This chooses the complete-data estimator.
        **options: The neuron, the method and its settings, as `Options` lists them.
    """
    given = designs.options_for([designs.Design()], options)
    if gate is not None:
        given.setdefault("method", "complete")
    neuron, series = neuron_of(given), _series(voltage, dt, given.get("u0"))
    values = arguments.named_values(params, neuron)
    held, given = make_cell(neuron, values), designs.with_noise(values, given)[1]
    arguments.require_single_values(held)
    free = designs.free_names(given, {})
    plan = designs.plan_study(given, free, held, len(series.dt), dt)
    if plan.method.observes_gate != (gate is not None):
        raise OptionError("The complete-data estimator needs the `gate`, and no other method uses it.")
    if plan.resamples:
        plan = designs.with_simulator(plan, neuron, float(np.max(dt)))
    space = plan.method.for_simulated(held, free, given, ()).space
    plan.method.require_affordable(space, plan.samples, plan.samples)
    observed = None if gate is None else jnp.asarray(gate, series.dt.dtype)
    return _public(_estimate_series(space, core.observe(series, key, gate=observed), plan)[0], space)


def replicate(
    key: Array, design: designs.Design | None = None, **options: Unpack[Options]
) -> Estimate | NoisyEstimate:
    """Simulate one trace and fit it. `jit(vmap(replicate))(keys)` is a whole study in one call.

    Args:
        key: A JAX key. Replicate i of `study(seed=s)` uses `fold_in(key(s), i)`.
        design: What to simulate. Its `params` may be traced.
        **options: The neuron, the method and its settings, as `Options` lists them.
    """
    design = design or designs.Design()
    given = designs.options_for([design], options)
    neuron = neuron_of(given)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(design.params))
    values = (arguments.named_values if traced else arguments.given_values)(design.params, neuron)
    if design.command is None:
        values, given = designs.with_noise(values, given)
        arm = Arm(designs.protocol_of(design, neuron), values, make_cell(neuron, values), given)
    else:
        arm = designs.clamped_arm(design, given, values, {})
    arguments.require_single_values(arm.held)
    free, dt = designs.free_names(given, {}), arm.protocol.dt
    plan = designs.with_simulator(
        designs.plan_study(given, free, arm.held, designs.samples_in(arm), dt), neuron, dt
    )
    space = plan.method.for_simulated(arm.held, free, given, ()).space
    plan.method.require_affordable(space, plan.samples, plan.samples)
    scenario = designs.make_scenario(arm.protocol, arm.truth, space, given, arm.clamp)
    return _public(_replicate(scenario, key, plan=plan), space)
