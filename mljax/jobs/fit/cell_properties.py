"""A fitted cell's properties: the model and its alternatives under steps of current, beside the recording."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from mljax.features import properties
from mljax.features.names import PROPERTIES
from mljax.features.properties import Measured, StepResponse
from mljax.features.quick_paths import BIN_MS
from mljax.features.recorded_properties import IN_PA, of_recording
from mljax.jobs.fitted.alternative_cells import (
    CELLS,
    Z_90,
    CellStimulus,
    QuickPath,
    cells_of,
    run_cells,
    sweep_stimulus,
)
from mljax.jobs.fitted.fit_fields import CellProperty
from mljax.jobs.fitted.fit_result import Fit, law_of
from mljax.model.cell import Cell
from mljax.model.roles import NOISES
from mljax.objectives.block_prior import STRONG_SHARE
from mljax.recordings import protocols
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import find_step_series
from mljax.recordings.trace import Trace
from mljax.solvers.normal_law import NEAR, spread

Properties = dict[str, CellProperty]

_LEAD_IN_MS, _TAIL_MS = 300.0, 40.0
_USUAL_STEP_MS, _LONGEST_STEP_MS = 500.0, 2200.0
_BISECTIONS = 10
_ABOVE_RHEOBASE = 1.05  # right at it, the one spike is unlike any that a recording shows

# Where the recording has no such steps: the deflections that a strong and a weak one aim for, in mV.
_USUAL_DEFLECTIONS_MV = np.array([-25.0, -10.0])

_MODELLED = 8  # the first so many properties
_SIGNED = ("threshold_mV", "fi_gain_Hz_per_pA")
_FEWEST_MEASURED = 0.75  # of the alternatives, for an interval


class _Bench(NamedTuple):
    """A fit's cells, and the steps that they are given."""

    fit: Fit
    cells: Cell
    holding: float
    duration: float
    strongest: float  # of the fitted ones
    firing: Sequence[float]  # from the weakest
    passive: Sequence[float]  # from the strongest
    is_strongest_linear: bool
    recorded: Sequence[float]  # all of the recording's

    def stimulus(self, amplitudes: np.ndarray) -> CellStimulus:
        time = np.arange(0, _LEAD_IN_MS + self.duration + _TAIL_MS, BIN_MS)
        currents = self.holding + np.outer(
            amplitudes, (time >= _LEAD_IN_MS) & (time < _LEAD_IN_MS + self.duration)
        )
        most = max(one["recording"]["spikes"] for one in self.fit.firing["sweeps"])
        return CellStimulus(
            self.fit, self.cells, currents, self.fit.traces[0].voltage[0], min(most, self.duration / 4)
        )

    def response(self, amplitude: float, path: QuickPath) -> StepResponse:
        return StepResponse(float(amplitude), _LEAD_IN_MS, _LEAD_IN_MS + self.duration, *path)


def _responses(
    benches: Sequence[_Bench], amplitudes: np.ndarray, memory_mib: float | None, *, only_spikes: bool = False
) -> list[list[StepResponse]]:
    """To one step on each bench. `amplitudes` is (benches, cells)."""
    paths = run_cells(list(map(_Bench.stimulus, benches, amplitudes)), memory_mib, only_spikes=only_spikes)
    return [list(map(bench.response, *own)) for bench, *own in zip(benches, amplitudes, paths, strict=True)]


def _rheobases(benches: Sequence[_Bench], memory_mib: float | None) -> np.ndarray:
    """(benches, cells)."""

    def fire(amplitudes: np.ndarray) -> np.ndarray:
        responses = _responses(benches, amplitudes, memory_mib, only_spikes=True)
        return np.array([[len(one.spikes) > 0 for one in cells] for cells in responses])

    low = np.zeros((len(benches), CELLS))
    high = np.where(fire(low), 0, [[2 * max(bench.strongest, -bench.passive[0])] for bench in benches])
    for _ in range(_BISECTIONS):
        fires = fire(middle := (low + high) / 2)
        low, high = np.where(fires, low, middle), np.where(fires, middle, high)
    return high


def _of_model(bench: _Bench, least: StepResponse, *responses: StepResponse) -> Measured:
    firing, passive = responses[: len(bench.firing)], responses[len(bench.firing) :]
    found = properties.of_firing_steps(least, firing) if len(least.spikes) else {}
    return found | properties.of_passive_steps(passive, is_strongest_linear=bench.is_strongest_linear)


def _of_models(benches: Sequence[_Bench], memory_mib: float | None) -> list[list[Measured]]:
    """For each bench, of each of its cells."""
    steps = [
        np.broadcast_arrays(
            least, np.maximum(_ABOVE_RHEOBASE * least, bench.firing[0]), *bench.firing[1:], *bench.passive
        )
        for bench, least in zip(benches, _rheobases(benches, memory_mib), strict=True)
    ]
    repeated = [bench for bench, own in zip(benches, steps, strict=True) for _ in own]
    found = iter(_responses(repeated, np.concatenate(steps), memory_mib))
    return [
        list(map(partial(_of_model, bench), *islice(found, len(own))))
        for bench, own in zip(benches, steps, strict=True)
    ]


def _misses(
    benches: Sequence[_Bench], fitted: Sequence[Sequence[Trace]], memory_mib: float | None
) -> list[Measured]:
    """How far each model is from its cell, if both are measured in the fitted steps.

    No draw shows that, since they all lack what the neuron lacks.
    """
    fitted = [own if find_step_series(own) else [] for own in fitted]
    stimuli = [
        sweep_stimulus(bench.fit, bench.cells, trace, len(find_spikes(trace).peaks))
        for bench, own in zip(benches, fitted, strict=True)
        for trace in own
    ]
    paths, found = (cells[0] for cells in run_cells(stimuli, memory_mib)), []
    for own in fitted:
        runs = [replace(x, voltage=np.interp(x.time - x.start, *next(paths)[:2])) for x in own]
        cell, model = (of_recording(traces) if own else {} for traces in (own, runs))
        found.append({name: model[name] - cell[name] for name in cell.keys() & model.keys()})
    return found


def _interval(name: str, models: list[Measured], miss: float) -> list[float] | None:
    """Around the fitted cell's own value, which comes first."""
    values = np.array([one.get(name, np.nan) for one in models])
    if np.isnan(values[0]) or np.isfinite(values).mean() < _FEWEST_MEASURED:
        return None
    low, high = values[0] + Z_90 * np.hypot(spread(values[2:]), miss) * np.array([-1, 1])
    return [float(low if name in _SIGNED else max(low, 0)), float(high)]


def _fitted_range(fitted: Sequence[Trace]) -> tuple[float, float]:
    """The holding current, and the strongest step above that."""
    if steps := find_step_series(fitted):
        return steps.holding, steps.levels[-1].current - steps.holding
    currents = np.concatenate([protocols.binned_current(trace, BIN_MS) for trace in fitted])
    return float(currents[0]), float(np.percentile(currents, STRONG_SHARE) - currents[0])


def _bench(fit: Fit, fitted: Sequence[Trace], unseen: Sequence[Trace]) -> _Bench:
    """The model gets the recording's own steps where it has them."""
    traces, (holding, strongest) = [*fitted, *unseen], _fitted_range(fitted)
    steps = find_step_series(traces)
    responses = properties.recorded_responses(traces, steps) if steps else []
    passive, firing = properties.passive_steps(responses), properties.firing_steps(responses)

    cells = cells_of(fit)
    cells = cells.replace(**{name: 0 * cells[name] for name in fit.model.with_role(*NOISES)})
    duration = min(responses[0].stop - responses[0].start, _LONGEST_STEP_MS) if responses else _USUAL_STEP_MS
    usual = _USUAL_DEFLECTIONS_MV / fit.settings["landmarks"]["resistance"]
    upwards = [one.amplitude for one in firing] or [0.0]
    return _Bench(
        fit,
        cells,
        holding,
        duration,
        strongest,
        upwards if len(upwards) > 1 else [*upwards, strongest],
        [one.amplitude for one in passive] or list(usual),
        bool(passive) and properties.is_strongest_linear(passive),
        [one.amplitude for one in responses],
    )


def _properties(bench: _Bench, models: list[Measured], misses: Measured) -> Properties:
    found: Properties = {
        name: {
            "value": models[0].get(name),
            "interval": _interval(name, models, misses.get(name, 0.0)),
            "recorded": bench.fit.measured.get(name),
        }
        for name in list(PROPERTIES)[:_MODELLED]
        if bench.fit.whole_cell or not name.endswith(IN_PA)
    }
    # A recording can show a rheobase only as the next of its steps.
    if "rheobase_pA" in found and (ends := found["rheobase_pA"]["interval"]):
        least = models[0]["rheobase_pA"]
        ends[1] = max(ends[1], min((step for step in bench.recorded if step >= least), default=0))
    return found


def with_properties(
    cells: Sequence[tuple[Fit, Sequence[Trace], Sequence[Trace]]], memory_mib: float | None = None
) -> list[Fit]:
    """Of all cells side by side. Each is a fit, with its fitted and its unseen sweeps.

    Where the fit has failed, the recording is still measured.
    """
    fits = [replace(fit, measured=of_recording([*fitted, *unseen])) for fit, fitted, unseen in cells]
    able = [k for k, fit in enumerate(fits) if fit.status == "ok" and "gain" in fit.auxiliary]
    for k in able:
        fits[k] = replace(fits[k], alternatives=law_of(fits[k]).draws(CELLS - 2, way=NEAR))
    benches = [_bench(fits[k], *cells[k][1:]) for k in able]
    misses = _misses(benches, [cells[k][1] for k in able], memory_mib)
    models = _of_models(benches, memory_mib) if able else []
    for k, found in zip(able, map(_properties, benches, models, misses), strict=True):
        fits[k] = replace(fits[k], properties=found)
    return fits
