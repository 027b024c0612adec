"""A cell's properties as its sweeps show them, without any model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.features import properties
from mljax.features.properties import Measured, StepResponse
from mljax.files import natural_order
from mljax.recordings import averages, protocols, response
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import BIN_MS, find_step_series
from mljax.recordings.trace import Trace

IN_PA = ("pA", "MOhm")  # the endings of the names that need the current's unit

_STEADY_SHARE = 0.02  # of the current's range: a smaller change is no stimulus
_SHORTEST_REST_MS, _LEAST_TIME_MS = 5.0, 100.0  # in one sweep; and in all, for a rate
_REBOUND_MS = (50.0, 200.0)  # the least and the most that is looked at after the step


class _Rest(NamedTuple):
    """One sweep, before anything is done to the cell."""

    place: int
    duration: float
    spikes: int
    voltage: float  # the median between spikes


def _rests(traces: Sequence[Trace]) -> list[_Rest]:
    """Sweeps that begin at different currents have no holding current, so only 0 is rest for them."""
    currents = [protocols.binned_current(trace, BIN_MS) for trace in traces]
    slack, firsts = _STEADY_SHARE * protocols.current_range(traces) + 1e-9, [one[0] for one in currents]
    holding, found = float(np.median(firsts)) if np.ptp(firsts) <= 2 * slack else 0.0, []
    for place, (trace, current) in enumerate(zip(traces, currents, strict=True)):
        duration = BIN_MS * int(np.argmax(np.append(np.abs(current - holding) > slack, True)))
        before = trace.time - trace.start < duration
        calm = before & ~response.near_spikes(trace, trace.time)
        if duration >= _SHORTEST_REST_MS and calm.any():
            voltage = averages.median(trace.voltage[calm], averages.durations(trace)[calm])
            found.append(_Rest(place, duration, int(before[find_spikes(trace).peaks].sum()), float(voltage)))
    return found


def _of_rests(rests: Sequence[_Rest]) -> Measured:
    from scipy.stats import theilslopes

    if not rests:
        return {}
    places, durations, spikes, voltages = np.array(rests).T
    found = {"resting_potential_mV": float(np.median(voltages))}
    if durations.sum() >= _LEAST_TIME_MS:
        found["spontaneous_rate_Hz"] = float(1000 * spikes.sum() / durations.sum())
    if len(rests) > 2:
        found["drift_mV"] = float(theilslopes(voltages, places).slope * np.ptp(places))
    return found


def _rebound(step: StepResponse, until: float, rate: float) -> Measured:
    """After the strongest hyperpolarising step, whose current is back at rest `until` then."""
    start, stop = step.stop + 2 * BIN_MS, min(until, step.stop + _REBOUND_MS[1])
    if stop - step.stop < _REBOUND_MS[0]:
        return {}
    spikes = step.all_spikes[(step.all_spikes >= start) & (step.all_spikes < stop)]
    found = {"rebound_spikes": len(spikes) - rate * (stop - start) / 1000}
    if step.fired_before:
        return found
    # A rebound that fires has reached the threshold, and shows no more than that.
    top = properties.of_spikes(step.time, step.voltage, spikes[:1], stop).get("threshold_mV")
    return found | {"rebound_mV": (top or float(step.smoothed(start, stop).max())) - step.baseline()}


def _of_steps(traces: Sequence[Trace], rate: float) -> Measured:
    if not (steps := find_step_series(traces)):
        return {}
    responses, found = properties.recorded_responses(traces, steps), Measured()
    if firing := properties.firing_steps(responses):
        found |= properties.of_firing_steps(firing[0], firing)
    if passive := properties.passive_steps(responses):
        found |= properties.of_passive_steps(
            passive, is_strongest_linear=properties.is_strongest_linear(passive)
        )
        after = round(passive[0].stop / BIN_MS) + 1
        current = steps.current_at(steps.holding + passive[0].amplitude)[after:]
        moved = np.abs(current - steps.holding) > -0.1 * passive[0].amplitude
        found |= _rebound(passive[0], BIN_MS * (after + int(np.argmax(np.append(moved, True)))), rate)
    return found


def of_recording(sweeps: Sequence[Trace]) -> Measured:
    """Whatever these sweeps of one cell can show. Without their current, that is only the spike's shape."""
    traces = sorted(sweeps, key=lambda trace: (natural_order(trace.source), trace.sweep or 0))
    found = Measured()
    if all(trace.current is not None for trace in traces):
        found = _of_rests(_rests(traces))
        found |= _of_steps(traces, found.get("spontaneous_rate_Hz", 0.0))
    if "threshold_mV" not in found:
        first = next((trace for trace in traces if len(find_spikes(trace).peaks)), traces[0])
        spikes = first.time[find_spikes(first).peaks]
        found |= properties.of_spikes(first.time, first.voltage, spikes, first.time[-1])
    in_pA = all(trace.current_unit == "pA" for trace in traces)
    return {name: float(value) for name, value in found.items() if in_pA or not name.endswith(IN_PA)}
