"""A fitted cell's properties: the model and its alternatives under steps of current, beside the recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.firing import properties
from mljax.firing.properties import Measured, StepResponse
from mljax.firing.quick_paths import BIN_MS
from mljax.model.cell import Cell
from mljax.model.roles import NOISES
from mljax.recordings import protocols
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import find_step_series
from mljax.recordings.trace import Trace
from mljax.results.fields import CellProperty
from mljax.results.records import Fit
from mljax.results.tables import PROPERTIES
from mljax.workflows.alternative_cells import CELLS, cells_of, run_cells

_LEAD_IN_MS, _TAIL_MS = 300.0, 40.0
_USUAL_STEP_MS, _LONGEST_STEP_MS = 500.0, 2200.0
_BISECTIONS = 10
_ABOVE_RHEOBASE = 1.05  # right at it, the one spike is unlike any that a recording shows

# Where the recording has no such steps: the deflections that the weak and the strong one aim for, in mV.
_USUAL_DEFLECTIONS_MV = np.array([-10.0, -25.0])
_STRONG_SHARE = 95  # the percentile of any other current that stands for its strongest step

# What all alternatives get wrong together, as seen on public cells: in the property's unit, and as a share.
_MODEL_ERROR = {
    "rheobase_pA": (0.0, 0.1),
    "fi_gain_Hz_per_pA": (0.0, 0.12),
    "input_resistance_MOhm": (0.0, 0.22),
    "time_constant_ms": (0.5, 0.25),
    "sag_ratio": (0.09, 0.0),
    "adaptation_ratio": (0.0, 0.45),
    "threshold_mV": (3.8, 0.0),
    "spike_width_ms": (0.0, 0.23),
}
_GAP_SHARE = 0.25  # of the way from rheobase to the weakest fitted step that fires, which no fit can see
_SIGNED = ("threshold_mV", "fi_gain_Hz_per_pA")
_FEWEST_MEASURED = 0.75  # of the alternatives, for an interval


class _Bench(NamedTuple):
    """The cells, and the steps that they are given."""

    fit: Fit
    cells: Cell
    holding: float
    duration: float

    def step(self, amplitudes: np.ndarray | float) -> list[StepResponse]:
        start, stop, each = _LEAD_IN_MS, _LEAD_IN_MS + self.duration, np.broadcast_to(amplitudes, CELLS)
        time = np.arange(0, stop + _TAIL_MS, BIN_MS)
        currents = self.holding + np.outer(each, (time >= start) & (time < stop))
        most = max(one["recording"]["spikes"] for one in self.fit.firing["sweeps"])
        paths = run_cells(
            self.fit, self.cells, currents, self.fit.traces[0].voltage[0], min(most, self.duration / 4)
        )
        return [
            StepResponse(
                float(amplitude), start, stop, time, voltage, spikes[(spikes > start) & (spikes < stop)]
            )
            for amplitude, (time, voltage, spikes) in zip(each, paths, strict=True)
        ]

    def fires(self, amplitudes: np.ndarray) -> np.ndarray:
        return np.array([len(one.spikes) > 0 for one in self.step(amplitudes)])

    def rheobase(self, most: float) -> np.ndarray:
        low = np.zeros(CELLS)
        high = np.where(self.fires(low), 0, most)
        for _ in range(_BISECTIONS):
            fires = self.fires(middle := (low + high) / 2)
            low, high = np.where(fires, low, middle), np.where(fires, middle, high)
        return high


def _of_models(bench: _Bench, weakest: float, strongest: float, passive: Sequence[float]) -> list[Measured]:
    rheobase = bench.rheobase(2 * max(strongest, -passive[1]))
    firing = map(bench.step, (rheobase, np.maximum(_ABOVE_RHEOBASE * rheobase, weakest)))
    return [
        (properties.of_firing_steps(least, weak, strong) if len(least.spikes) else {})
        | ({} if len(small.spikes) or len(large.spikes) else properties.of_passive_steps(small, large))
        for least, weak, strong, small, large in zip(
            *firing, *map(bench.step, (strongest, *passive)), strict=True
        )
    ]


def _of_recording(
    traces: Sequence[Trace], passive: list[StepResponse], firing: list[StepResponse]
) -> Measured:
    found = properties.of_passive_steps(*passive) if passive else {}
    if firing:
        return found | properties.of_firing_steps(firing[0], firing[0], firing[-1])
    first = next((trace for trace in traces if len(find_spikes(trace).peaks)), traces[0])
    return found | properties.of_spikes(first.time, first.voltage, first.time[find_spikes(first).peaks])


def _interval(name: str, models: list[Measured], weakest_fitted: float) -> list[float] | None:
    """Around the fitted cell's own value, which comes first."""
    values = np.array([one.get(name, np.nan) for one in models])
    if np.isnan(values[0]) or np.isfinite(values).mean() < _FEWEST_MEASURED:
        return None
    low, high = np.nanquantile(values[1:], [0.05, 0.95])
    least, share = _MODEL_ERROR[name]
    if name == "rheobase_pA" and values[0]:
        least = _GAP_SHARE * max(weakest_fitted - values[0], 0)
    below, above = np.hypot(
        np.maximum([values[0] - low, high - values[0]], 0), least + share * abs(values[0])
    )
    return [float(max(values[0] - below, -np.inf if name in _SIGNED else 0)), float(values[0] + above)]


def _fitted_range(fitted: Sequence[Trace]) -> tuple[float, float, float]:
    """The holding current; and above that, the weakest step that fires and the strongest."""
    if steps := find_step_series(fitted):
        weakest = next((one.current for one in steps.levels if len(one.spikes)), steps.holding)
        return steps.holding, weakest - steps.holding, steps.levels[-1].current - steps.holding
    currents = np.concatenate([protocols.binned_current(trace, BIN_MS) for trace in fitted])
    strongest = float(np.percentile(currents, _STRONG_SHARE) - currents[0])
    return float(currents[0]), strongest, strongest


def measure(fit: Fit, fitted: Sequence[Trace], unseen: Sequence[Trace]) -> dict[str, CellProperty]:
    """The model gets the recording's own steps where it has them, up to the strongest that was fitted."""
    traces, (holding, weakest_fitted, strongest) = [*fitted, *unseen], _fitted_range(fitted)
    steps, slack = find_step_series(traces), 0.01 * protocols.current_range(traces)
    responses = properties.recorded_responses(traces, steps) if steps else []
    firing = [one for one in responses if len(one.spikes) and -slack <= one.amplitude <= strongest + slack]
    passive = properties.passive_steps(responses)
    recorded = _of_recording(traces, passive, firing)

    cells = cells_of(fit)
    cells = cells.replace(**{name: 0 * cells[name] for name in fit.model.with_role(*NOISES)})
    duration = min(responses[0].stop - responses[0].start, _LONGEST_STEP_MS) if responses else _USUAL_STEP_MS
    usual = _USUAL_DEFLECTIONS_MV / fit.settings["landmarks"]["resistance"]
    amplitudes = (
        firing[0].amplitude if firing else 0.0,
        strongest,
        [x.amplitude for x in passive] or list(usual),
    )
    models = _of_models(_Bench(fit, cells, holding, duration), *amplitudes)
    return {
        name: {
            "value": models[0].get(name),
            "interval": _interval(name, models, weakest_fitted) if fit.alternatives else None,
            "recorded": recorded.get(name),
        }
        for name in PROPERTIES
        if fit.whole_cell or not name.endswith(("pA", "MOhm"))
    }
