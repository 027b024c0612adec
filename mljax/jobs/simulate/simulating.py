"""Simulate the SDE."""

from typing import Literal

from numpy.typing import ArrayLike

from mljax.errors import InputError, OptionError
from mljax.jobs.simulate.sample_paths import Simulation
from mljax.model import arguments
from mljax.model.formats import model_files
from mljax.recordings.trace import Trace, label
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
) -> Simulation:
    """Simulate a neuron's voltage and gates.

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
    """
    neuron = model_files.neuron(model)
    if isinstance(current, Trace):
        if dt is not None or duration is not None:
            raise OptionError("This trace carries its own time step and duration. Leave out dt and duration.")
        if current.current is None:
            raise InputError(f"{label(current)}: the injected current is unknown. Use a file that holds it.")
        dt, duration, current = current.dt, current.time[-1] - current.start, current.current
    values = arguments.given_values(params, neuron, noiseless=True, electrode=True)
    values = arguments.with_known_noise(values, measurement_noise)
    blank = blank_trace(neuron, duration, dt, current, v0, paths)
    return Simulation.of(
        sample(neuron, values, blank, paths=paths, u0=u0, substeps=substeps, seed=seed, rho=rho)
    )
