"""Simulate the SDE."""

from typing import Literal

from numpy.typing import ArrayLike

from mljax.errors import InputError, OptionError
from mljax.jobs.simulate.sample_paths import Simulation
from mljax.model import arguments
from mljax.model.cell import make_cell
from mljax.model.formats import model_files
from mljax.recordings.trace import Trace, label, require_current_clamp
from mljax.simulation import clamp_sampling
from mljax.simulation.sampling import blank_trace, sample


def simulate(
    params: arguments.Params = None,
    *,
    duration: float | None = None,
    dt: ArrayLike | None = None,
    paths: int | None = None,
    current: ArrayLike | Trace | None = None,
    v0: float | None = None,
    u0: arguments.Gates | Literal["usual"] = "usual",
    rho: float = 0.0,
    substeps: int | None = None,
    seed: int = 0,
    model: model_files.Model = None,
    measurement_noise: float | None = None,
    command: ArrayLike | Trace | None = None,
    access_MOhm: float | None = None,
    compensation: float = 0.0,
    pipette_pF: float | None = None,
    filter_kHz: float | None = None,
) -> Simulation:
    """Simulate a neuron's voltage and gates; or with a `command`, its current in voltage clamp.

    Args:
        params: Values by name, in place of the model's usual ones. `gain` turns `current` into uA/cm2, and
            is 1 unless it is given here or by the model. With a `tail`, the voltage noise is Student-t.
        duration: In ms. This, `dt`, `v0` and `u0` default to the model's protocol.
        dt: The sampling step in ms. An array of shape (samples - 1,) gives unequal steps, and replaces
            `duration`.
        paths: How many independent paths to draw. Path k depends on the seed and k alone.
        current: The injected current, with shape (samples,). Each value flows until the next sample. A
            `Trace` gives its current and its steps.
        v0: The first voltage, in mV.
        u0: The first value of every gate, or of some by name. With None they start at their steady states.
        rho: The loading of each noise on the other coordinate, for a neuron with one gate.
        substeps: The simulator's steps for each sample. By default they last at most 0.01 ms, and less
            for a neuron with very large conductances.
        seed: Of the random numbers.
        model: The neuron, as for `neuron`.
        measurement_noise: The standard deviation of the amplifier's noise, in mV.
        command: A `Trace`, or an array of shape (samples,) in mV with its `dt`. The neuron then runs without
            noise, from its steady state at the first command. The result's `current` is in pA.
        access_MOhm: The clamp's access resistance. Without one it is ideal, and gives the ionic current.
        compensation: The share of that resistance that the amplifier compensates, from 0 to 1.
        pipette_pF: The pipette's capacitance that the amplifier does not cancel.
        filter_kHz: The cut-off of the amplifier's Bessel filter of four poles.
    """
    neuron, rig = model_files.neuron(model), (access_MOhm, compensation, pipette_pF, filter_kHz)
    others = {"duration": duration, "paths": paths, "current": current, "v0": v0, "substeps": substeps}
    first = None if isinstance(u0, str) else u0
    clamp_sampling.refuse_other_mode(
        command, rig, **others, u0=first, rho=rho or None, measurement_noise=measurement_noise
    )
    if command is not None:
        cell = make_cell(neuron, arguments.given_values(params, neuron, noiseless=True, rig=True))
        trace = clamp_sampling.commanded(command, dt)
        return Simulation.of_clamp(clamp_sampling.run_command(clamp_sampling.with_rig(cell, *rig), trace))
    if isinstance(current, Trace):
        require_current_clamp(current)
        if dt is not None or duration is not None:
            raise OptionError("This trace carries its own time step and duration. Leave out dt and duration.")
        if current.current is None:
            raise InputError(f"{label(current)}: the injected current is unknown. Use a file that holds it.")
        dt, duration, current = current.dt, current.time[-1] - current.start, current.current
    values = arguments.given_values(params, neuron, noiseless=True, rig=True)
    values = arguments.with_known_noise(values, measurement_noise)
    blank = blank_trace(neuron, duration, dt, current, v0, paths)
    return Simulation.of(
        sample(neuron, values, blank, paths=paths, u0=u0, substeps=substeps, seed=seed, rho=rho)
    )
