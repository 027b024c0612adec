"""The access resistance and the passive membrane, from the current that charges it after a small jump."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.clamp.commands import clipped, jump_sizes
from mljax.recordings.trace import Trace, typical_step

_SHORTEST_MS, _LONGEST_MS = 3.0, 50.0  # for which the command stands still on either side of a jump
_LARGEST_SHARE = 1.5  # of the smallest jump. Larger ones open more channels
_CLEAR = 5.0  # times the noise, which a transient must exceed

# The decay is fitted between these shares of its peak: after the filter has let go, and before the dendrites
# take over.
_DECAY = (0.85, 0.45)


class MembraneTest(NamedTuple):
    access_MOhm: float
    membrane_MOhm: float
    capacitance_pF: float
    holding_mV: float
    holding_pA: float
    pulse_mV: float


class _Pulse(NamedTuple):
    size: float
    holding: float
    before: np.ndarray  # the current
    after: np.ndarray
    dt: float


def _first_pulses(traces: Sequence[Trace]) -> Iterator[_Pulse]:
    """Only before a sweep's first jump is the membrane surely at rest."""
    for trace in (one for one in traces if not np.ndim(one.dt)):
        sizes, dt = jump_sizes(trace.voltage), typical_step(trace)
        at, most = int(np.argmax(sizes != 0)), round(_LONGEST_MS / dt)
        before, after = (
            int(np.argmax(np.append(np.abs(part - part[:1]) > 0.1 * abs(sizes[at]), True)))
            for part in (trace.voltage[:at][::-1][:most], trace.voltage[at:][:most])
        )
        is_long = before >= 3 and after * dt >= _SHORTEST_MS
        if is_long and not clipped(trace)[at : at + after].any():
            current = trace.recorded_current
            parts = current[at - before : at], current[at : at + after]
            yield _Pulse(float(sizes[at]), float(trace.voltage[at - 1]), *parts, dt)


def _initial_height(transient: np.ndarray, dt: float) -> float | None:
    """What it would have been without the amplifier's filter, which delays the charge but loses none."""
    peak = int(transient.argmax())
    first, last = (peak + int(np.argmax(transient[peak:] < share * transient[peak])) for share in _DECAY)
    decay = transient[first : max(last, first + 1) + 1]
    if first == peak or len(decay) < 2 or decay.min() <= 0:
        return None
    slope, level = np.polyfit(dt * np.arange(len(decay)), np.log(decay), 1)
    return float(np.exp(level) - slope * np.trapezoid(transient[: first + 1], dx=dt)) if slope < 0 else None


def membrane_test(traces: Sequence[Trace]) -> MembraneTest | None:
    """From the mean answer to the smallest jumps, downwards if there are any.

    None if there is no such jump, or no transient, as after leak subtraction or capacitance compensation.
    """
    pulses = list(_first_pulses(traces))
    pulses = [one for one in pulses if one.size < 0] or pulses
    if not pulses:
        return None
    least = min(pulses, key=lambda one: abs(one.size))
    pulses = [x for x in pulses if abs(x.size) <= _LARGEST_SHARE * abs(least.size) and x.dt == least.dt]
    samples = min(len(one.after) for one in pulses)
    # In nS, as is all that follows.
    answer = np.mean([(one.after[:samples] - one.before.mean()) / one.size for one in pulses], axis=0)
    late = answer[-max(samples // 5, 2) :]
    steady, transient = float(late.mean()), answer - late.mean()
    if transient.max() < max(_CLEAR * late.std(), abs(steady) / 2):
        return None
    height, charge = _initial_height(transient, least.dt), float(np.trapezoid(transient, dx=least.dt))
    if height is None or steady <= 0 or charge <= 0:
        return None
    access = 1000 / (height + steady)
    capacitance = charge * (1 + steady / height) ** 2
    holding = float(np.mean([one.before.mean() for one in pulses]))
    return MembraneTest(access, 1000 / steady - access, capacitance, least.holding, holding, least.size)
