"""The hidden gate and the likelihood, at known parameters."""

from dataclasses import replace

from numpy.typing import ArrayLike

from mljax import checks, choices, limits
from mljax.errors import InputError
from mljax.filters.choice import choose_filter, choose_particles
from mljax.jobs.filter.filtered import Filtered
from mljax.jobs.filter.hidden_states import Wanted, filter_cell
from mljax.jobs.given_traces import Data, as_trace
from mljax.model import arguments
from mljax.model.cell import make_cell
from mljax.model.formats import model_files
from mljax.recordings.averages import step_by_time
from mljax.recordings.selection import is_steady


def filter(
    data: Data,
    params: arguments.Params = None,
    *,
    dt: ArrayLike | None = None,
    current: ArrayLike | None = None,
    u0: arguments.Gates = None,
    scheme: choices.Scheme = "midpoint",
    proposal: choices.Proposal = "guided",
    particles: int | None = None,
    resampler: choices.Resampler = "systematic",
    resample_every: int | None = None,
    rho: float = 0.0,
    bands: bool = True,
    paths: int = 0,
    seed: int = 0,
    model: model_files.Model = None,
    measurement_noise: float | None = None,
    substeps: int | None = None,
) -> Filtered:
    """Run the particle filter on one trace at known parameters, and infer the hidden gates.

    Args:
        data: One trace, as for `fit`.
        params: Values by name, in place of the model's usual ones. With a `tail`, the voltage noise is
            Student-t. With a `gain`, here or in the model, the trace's own current is an input.
        dt: An array's time step in ms.
        current: The injected current, with shape (samples,).
        u0: The first value of every gate, or of some by name, if it is known.
        scheme: The discretisation, as in `Options`.
        proposal: How the particles move, as in `Options`.
        particles: Their number: by default 256 if they are guided, and otherwise 1,000.
        resampler: As in `Options`.
        resample_every: The number of samples between two resamplings.
        rho: The loading of each noise on the other coordinate. It needs one gate and the Euler scheme.
        bands: False skips the gates' bands, which cost far more than the likelihood.
        paths: How many paths of the hidden states to draw.
        seed: Of the random numbers.
        model: The neuron, as for `neuron`.
        measurement_noise: The standard deviation of the amplifier's noise, in mV.
        substeps: The general filter's steps for each sample.
    """
    neuron, trace = model_files.neuron(model), as_trace(data, dt, current)
    values = arguments.with_known_noise(arguments.given_values(params, neuron), measurement_noise)
    has_gain = "gain" in values or (neuron.gain is not None and trace.current_unit == "pA")
    if current is None and not has_gain and trace.current is not None:
        if not is_steady([trace]):
            raise InputError(
                f"{trace.source}: the injected current varies. Choose a --window where it is steady, "
                "or add its `gain` to the parameters (0 ignores it)."
            )
        trace = replace(trace, current=None)
    usual = 256 if proposal == "guided" else 1000
    settings = choose_particles(
        proposal, usual if particles is None else particles, resampler, resample_every
    )
    cell, law = make_cell(neuron, values), "student" if "tail" in values else "gaussian"
    arguments.require_noise(cell)
    likelihood = choose_filter(cell, scheme, law, step_by_time(trace), substeps, rho=rho)
    wanted = Wanted(bands, bands, checks.whole_number(paths, "The number of paths", 0, limits.GATE_PATHS))
    return filter_cell(
        trace, cell, likelihood, settings, arguments.first_gates(u0, neuron), wanted, checks.seed(seed)
    )
