"""Using a fitted cell: predict other sweeps, or export it."""

import os
from typing import Any

from mljax import limits
from mljax.api import checks, models
from mljax.api.fitting import as_traces
from mljax.errors import OptionError
from mljax.files import write_atomically
from mljax.model.cell import make_cell
from mljax.results import tables
from mljax.results.prediction import Prediction
from mljax.results.records import Fit, cell_of
from mljax.version import __version__
from mljax.workflows import predicting


def _one_fit(fit: Any) -> Fit:
    """`load` gives a list for what the command line saved."""
    fit = fit[0] if isinstance(fit, list | tuple) and len(fit) == 1 else fit
    if not isinstance(fit, Fit):
        what = f"a list of {len(fit)}" if isinstance(fit, list | tuple) else type(fit).__name__
        raise OptionError(f"Give one Fit, as `fit` returns it, not {what}.")
    return fit


def predict(
    fit: Fit,
    traces: Any,
    *,
    dt: Any = None,
    current: Any = None,
    paths: int = predicting.PATHS,
    coincidence_ms: float = predicting.COINCIDENCE_MS,
    seed: int = 0,
) -> Prediction:
    """Run the fitted cell `paths` times under each trace's current, and score it against the trace.

    `traces` are given as for `fit`. Whatever the fit saw of them is left out, with a note. Under a
    fluctuating current, spikes coincide if they lie within `coincidence_ms` of each other.
    """
    return predicting.predict(
        _one_fit(fit),
        as_traces(traces, dt, current),
        paths=checks.whole_number(paths, "The number of paths", 2, limits.PREDICTED_PATHS),
        window=checks.positive(coincidence_ms, "coincidence_ms"),
        seed=checks.seed(seed),
    )


def export(fit: Fit | models.Model, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fitted cell, or a model at its usual values, as NeuroML 2, without its noise and electrode."""
    from mljax.report import neuroml

    if isinstance(fit, str | os.PathLike | models.Neuron):
        cell, gain, threshold = make_cell(models.neuron(fit), {}), 0.0, -10.0
        first, origin = cell.neuron.protocol.first_voltage, "at its usual values"
    else:
        fit = _one_fit(fit)
        cell, gain, threshold = (
            cell_of(fit),
            fit.auxiliary.get("gain", {}).get("value", 0.0),
            fit.firing["threshold_mV"],
        )
        trace, origin = fit.traces[0], f"fitted to {tables.fit_title(fit.to_dict())}"
        first = trace.voltage[0] - (cell.electrode or 0.0) * (
            0.0 if trace.current is None else trace.current[0]
        )
    area = "1 pA stands for one unit of the recorded current" if gain else "10 pA make 1 uA/cm2"
    notes = (
        f"The model {cell.neuron.name}, {origin}, by mljax {__version__}. The area is such that {area}. "
        "Any steady current I is part of the leak, and each dendrite is written as a pair of channels."
    )
    cell = cell.replace(gain=gain or neuroml.USUAL_GAIN)
    write_atomically(path, neuroml.document(cell, first, threshold, notes), overwrite=overwrite)
