"""Using a fitted cell: predict other sweeps, or export it."""

import os
import warnings
from dataclasses import replace

from numpy.typing import ArrayLike

from mljax import checks, limits
from mljax.errors import OptionError
from mljax.files import write_atomically
from mljax.jobs.fitted import clamping, fit_tables, prediction_job, validity
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.jobs.given_traces import Data, as_traces
from mljax.jobs.score import scoring
from mljax.jobs.score.prediction import Prediction
from mljax.model.cell import make_cell
from mljax.model.formats import model_files
from mljax.model.library import BUILT_IN
from mljax.model.neuron import Neuron
from mljax.model.parts import Protocol
from mljax.model.roles import USUAL_GAIN
from mljax.recordings.trace import by_mode, fault_of
from mljax.version import __version__


def one_fit(fit: object) -> Fit:
    """`load` gives a list for what the command line saved."""
    fit = fit[0] if isinstance(fit, list | tuple) and len(fit) == 1 else fit
    if not isinstance(fit, Fit):
        what = f"a list of {len(fit)}" if isinstance(fit, list | tuple) else type(fit).__name__
        raise OptionError(f"Give one Fit, as `fit` returns it, not {what}.")
    return fit


def predict(
    fit: Fit,
    traces: Data,
    *,
    dt: ArrayLike | None = None,
    current: ArrayLike | None = None,
    paths: int = scoring.PATHS,
    coincidence_ms: float = scoring.COINCIDENCE_MS,
    seed: int = 0,
) -> Prediction:
    """Run a fitted cell under the currents or the commands of other sweeps, and score it against them.

    Whatever the fit saw of the sweeps is left out, with a note, and an unusable sweep with a warning.

    Args:
        fit: As `fit` or `load` returns it.
        traces: One sweep or several, as for `fit`.
        dt: An array's time step in ms.
        current: The injected current for each sample: one array for all sweeps, or one for each.
        paths: How often the model runs under each sweep's current, from 2 to 200.
        coincidence_ms: Under a fluctuating current, two spikes coincide if they are this close.
        seed: Of the random numbers.
    """
    fit, (usable, faults) = one_fit(fit), as_traces(traces, dt, current, fault_of)
    free, clamped = by_mode(usable)
    settings = (
        checks.whole_number(paths, "The number of paths", 2, limits.PREDICTED_PATHS),
        checks.positive(coincidence_ms, "coincidence_ms"),
        checks.seed(seed),
    )
    found = None
    if free:
        plan = prediction_job.plan(fit, free, paths=settings[0], window=settings[1], seed=settings[2])
        found = prediction_job.predict(plan)
    if clamped or not found:
        found = clamping.with_clamp_prediction(fit, found, clamped)
    found = replace(found, warnings=[*found.warnings, *faults])
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found


def _export_warnings(fit: Fit) -> list[str]:
    found = validity.status_warnings(fit) + validity.steady_warnings(fit)
    if not fit.fires_like_recording:
        found.append("This model does not fire like the recording that it was fitted to.")
    if "gain" in fit.auxiliary and any(trace.current_unit is None for trace in fit.traces):
        found.append("The recorded current had no unit, so 1 pA stands for one unit of it (--current-unit).")
    return found


def export(fit: Fit | model_files.Model, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fitted cell, or a model at its usual values, as NeuroML 2, without its noise and electrode.

    Args:
        fit: A `Fit`; or a neuron, as for `neuron`.
        path: The file to write.
        overwrite: Whether to replace a file that exists.
    """
    from mljax.model.formats.nml import cell_writer

    if isinstance(fit, str | os.PathLike | Neuron):
        cell, gain, threshold, doubts = make_cell(model_files.neuron(fit), {}), 0.0, -10.0, []
        start, origin = cell.neuron.protocol, "at its usual values"
    else:
        fit = one_fit(fit)
        cell, trace = cell_of(fit), fit.traces[0]
        gain = fit.auxiliary["gain"]["value"] if "gain" in fit.auxiliary else 0.0
        threshold, doubts = fit.firing["threshold_mV"], _export_warnings(fit)
        start = Protocol(
            first_voltage=trace.voltage[0]
            if trace.clamp == "voltage"
            else cell.rig.membrane(trace.voltage, trace.current)[0]
        )
        origin = f"fitted to {fit_tables.fit_title(fit)}"
    if synapses := ", ".join(cell.neuron.synapses):
        doubts.append(f"The synapses ({synapses}) are written as their steady means, without fluctuations.")
    area = "1 pA stands for one unit of the recorded current" if gain else "10 pA make 1 uA/cm2"
    if cell.neuron.gain and not gain:
        gain, area = cell.neuron.gain, f"1 pA makes {cell.neuron.gain:.4g} uA/cm2"
    notes = (
        f"The model {cell.neuron.name}, {origin}, by mljax {__version__}. The area is such that {area}. "
        "Any steady current I is part of the leak, and each dendrite is written as a pair of channels."
    )
    if cell.neuron.temperature is not None:
        notes += f" Run it at {cell.neuron.temperature:g} degrees Celsius."
    cell = cell.replace(gain=gain or USUAL_GAIN)
    is_built_in = not isinstance(fit, Fit) and cell.neuron in BUILT_IN.values()
    text = cell_writer.document(cell, start, threshold, " ".join([notes, *doubts]), plain_ids=is_built_in)
    write_atomically(path, text, overwrite=overwrite)
    for warning in doubts:
        warnings.warn(warning, stacklevel=2)
