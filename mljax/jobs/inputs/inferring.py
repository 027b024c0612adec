"""Read a known cell's input from its voltage."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mljax import checks, choices, limits
from mljax.checks import Names, names_in
from mljax.errors import InputError, OptionError
from mljax.jobs.fitted import validity
from mljax.jobs.fitted.fit_result import Fit, cell_of, require_whole_cell
from mljax.jobs.fitted.predicting import one_fit
from mljax.jobs.given_traces import Data, as_trace, is_collection
from mljax.jobs.inputs import input_model
from mljax.jobs.inputs.input_job import InputRequest, infer
from mljax.jobs.inputs.input_model import Reversals
from mljax.jobs.inputs.input_result import Inputs
from mljax.jobs.inputs.input_statistics import make_inputs
from mljax.model import arguments
from mljax.model.cell import Cell, make_cell
from mljax.model.formats import model_files
from mljax.model.neuron import Neuron
from mljax.model.roles import NOISES
from mljax.recordings.current_units import compare_units
from mljax.recordings.response import response
from mljax.recordings.selection import within_limit
from mljax.recordings.trace import MIN_SAMPLES, Trace, label, noted

_LEAST_GAP_MV, _MOST_REVERSAL_MV = 10.0, 200.0

# Units lie a factor of 1,000 apart. And nobody injects less than so many pA.
_ANOTHER_UNIT, _FEWEST_PA = 30.0, 3.0


_NO_GAIN = (
    "{} is in pA, and the cell does not say what 1 pA does. Give its `gain` in the model or among the "
    "parameters."
)


class _Known(NamedTuple):
    cell: Cell
    trace: Trace  # with a current only where it is an input
    in_pa: bool
    width: float | None  # of its spikes, if it imitates a real cell
    warnings: list[str]


def _reversals(kind: str, reversal: Sequence[float]) -> Reversals:
    if checks.choice(kind, choices.InputKind, "kind") == "current":
        return {"current": None}
    if np.array(reversal, object).shape != (2,):
        raise OptionError(f"Give two reversal potentials in mV, such as 0 and -75, not {reversal!r}.")
    high, low = (checks.finite(value, "A reversal potential") for value in reversal)
    if not (low + _LEAST_GAP_MV <= high and max(high, -low) <= _MOST_REVERSAL_MV):
        raise OptionError(
            f"The reversal potentials are {high:g} and {low:g} mV. Give excitation's first, at least "
            f"{_LEAST_GAP_MV:g} mV above inhibition's, and both within {_MOST_REVERSAL_MV:g} mV of 0."
        )
    return {"excitation": high, "inhibition": low}


def _with_holding(trace: Trace, holding: float | None) -> Trace:
    if holding is None:
        return trace
    own = np.zeros(len(trace.voltage)) if trace.current is None else trace.current
    held = replace(trace, current=own + checks.finite(holding, "The holding current"))
    held = held if own.any() else replace(held, current_unit="pA")
    return noted(
        held, f"A holding current of {holding:g} pA is added to any that the recording has (--holding)."
    )


def _unit_doubts(trace: Trace, cell: Cell) -> list[str]:
    """For a cell whose gain is for pA, and a current that does not say that it is."""
    if trace.current is None or trace.current_unit or not trace.current.any():
        return []
    remedy = "Give its unit with --current-unit, or convert it and set the Trace's current_unit to 'pA'."
    found, size = response([trace.current], [trace]), float(np.abs(trace.current).max())
    ratio = found.slope / float(cell.gain / cell["C"])
    if found.is_clear and not 1 / _ANOTHER_UNIT < ratio < _ANOTHER_UNIT:
        raise InputError(
            f"{label(trace)}: the current has no unit, and cannot be in pA: one unit of it moves the voltage "
            f"{ratio:.2g} times as much as 1 pA moves this cell's. {remedy}"
        )
    if size < _FEWEST_PA and not found.is_clear:
        raise InputError(
            f"{label(trace)}: the current has no unit, and reaches only {size:.2g}, as one in nA would. "
            + remedy
        )
    return [] if found.is_clear else [f"The current has no unit, and is taken to be in pA. {remedy}"]


def _of_fit(fit: Fit, trace: Trace, params: arguments.Params) -> _Known:
    require_whole_cell(fit)
    values, doubts = arguments.given_values(params, fit.model, rig=True), validity.status_warnings(fit)
    cell, in_pa = cell_of(fit).replace(**values), fit.whole_cell is not None
    validity.check_steps(fit, [trace])
    if "gain" not in (*fit.auxiliary, *values):
        doubts, trace = doubts + validity.check_currents(fit, [trace]), replace(trace, current=None)
    elif fit.traces[0].current_unit or "gain" in values:
        doubts += _unit_doubts(trace, cell)
    elif trace.current is not None and trace.current_unit and trace.current.any():
        doubts += compare_units([*fit.traces, trace])
    width = fit.settings.get("landmarks", {}).get("width")
    return _Known(cell, trace, in_pa or "gain" in values, width, doubts)


def _of_model(model: model_files.Model, trace: Trace, params: arguments.Params) -> _Known:
    neuron = model_files.neuron(model)
    values = arguments.given_values(params, neuron, noiseless=True, rig=True)
    in_pa = neuron.gain is not None or "gain" in values
    if trace.current_unit and not in_pa and trace.current is not None and trace.current.any():
        raise InputError(_NO_GAIN.format(f"{label(trace)}: the injected or holding current"))
    cell = make_cell(neuron, values)
    return _Known(cell, trace, in_pa, None, _unit_doubts(trace, cell) if in_pa else [])


def _adjusted(bare: Cell, free: Names, *, is_imitation: bool) -> list[str]:
    neuron = bare.neuron
    if free is None:
        return [str(neuron.shift)] * (bool(neuron.gates) and not is_imitation)
    able = [name for name in neuron.parameters if neuron.role(name) not in NOISES]
    return list(
        dict.fromkeys(checks.known_name(name, able, "parameter to adjust") for name in names_in(free))
    )


def inputs(
    cell: Fit | model_files.Model,
    trace: Data,
    kind: choices.InputKind = "conductances",
    reversal: Sequence[float] = (0, -75),
    *,
    dt: ArrayLike | None = None,
    current: ArrayLike | None = None,
    holding: float | None = None,
    params: arguments.Params = None,
    free: Names = None,
    measurement_noise: float | None = None,
    samples: int | None = None,
) -> Inputs:
    """Estimate the unknown input that drove a known cell, over time and through its spikes.

    Args:
        cell: A `Fit`; or a neuron, as for `neuron`. Any synapses of its own are replaced.
        trace: One recording of that cell, as for `fit`. Its injected current is taken as known.
        kind: "conductances" for excitation and inhibition, or "current" for one hidden current.
        reversal: The reversal potentials of excitation and inhibition, in mV.
        dt: An array's time step in ms.
        current: The known injected current, with shape (samples,).
        holding: A steady current to add to that, in pA. The cell's gain must be known.
        params: Values by name, in place of the cell's. With a `gain`, the results are in nS and pA.
        free: The cell's parameters that may be somewhat wrong, and are fitted too. By default that is
            `shift`, which moves all gates' curves together; or none, if "tracking" fitted the cell.
        measurement_noise: The amplifier's noise as a standard deviation in mV. By default it is estimated.
        samples: How many samples give the statistics. By default that suits the size of the model.
    """
    if is_collection(trace):
        raise OptionError("The inputs are those of one sweep. Give a single trace.")
    reversals, recorded = _reversals(kind, reversal), _with_holding(as_trace(trace, dt, current), holding)
    within_limit([recorded])
    if cell is None or isinstance(cell, str | os.PathLike | Neuron):
        known = _of_model(cell, recorded, params)
    else:
        known = _of_fit(one_fit(cell), recorded, params)
        validity.check_junction_potential(one_fit(cell), [recorded])
    if holding and known.trace.current is not None and not known.in_pa:
        if not isinstance(cell, Fit):
            raise InputError(_NO_GAIN.format("The holding current"))
        known.warnings.append(
            "The fitted current has no unit. The holding current is taken to be in the same."
        )
    if measurement_noise is not None:
        checks.positive(arguments.noise_level(measurement_noise), "The measurement noise")
    if samples is not None:
        checks.whole_number(samples, "The number of samples", MIN_SAMPLES, limits.SAMPLES)
    bare = input_model.without_synapses(known.cell)
    adjusted = _adjusted(bare, free, is_imitation=known.width is not None)
    request = InputRequest(reversals, adjusted, measurement_noise, samples, known.width)
    found = make_inputs(infer(bare, known.trace, request), bare, recorded, request, in_pa=known.in_pa)
    notes = ["The cell's own synapses are replaced by the inputs."] * bool(known.cell.neuron.synapses)
    if steady := float(bare["I"]):
        notes.append(
            f"The cell's steady current I, {steady:.3g} uA/cm2, stays on and is no part of the input."
        )
    found = replace(found, warnings=known.warnings + found.warnings, notes=found.notes + notes)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=2)
    return found
