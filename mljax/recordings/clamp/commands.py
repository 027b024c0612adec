"""A voltage clamp's command: where it jumps, and which samples can be averaged under it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.protocols import Split
from mljax.recordings.trace import Trace, typical_step

SETTLING_MS = 5.0  # after a jump, in which the membrane's charging hides the channels

_SURE_JUMP_MV, _LEAST_JUMP_MV = 5.0, 0.5
_ABRUPT = 5.0  # a smaller jump is so many times the changes beside it

# A bin lasts this share of the time since the last jump, within these limits. Its mean then differs from
# the value at its centre by about 0.1% of the current.
_GROWTH, _LONGEST_BIN_MS, _WIDEST_BIN_MV = 0.1, 5.0, 1.0

_FEWEST_CLIPPED = 5
_SAME_COMMAND_MV = 0.5


def jump_sizes(command: np.ndarray) -> np.ndarray:
    """By how much the command jumps at each sample. All its other changes are parts of ramps."""
    change = np.diff(command, prepend=command[:1])
    size = np.abs(change)
    beside = np.maximum(np.append(0, size[:-1]), np.append(size[1:], 0))
    return change * ((size > _SURE_JUMP_MV) | (size > np.maximum(_ABRUPT * beside, _LEAST_JUMP_MV)))


def since_jump(trace: Trace) -> np.ndarray:
    """In ms, for each sample. It is infinite before the first."""
    time = trace.time
    return time - np.maximum.accumulate(np.where(jump_sizes(trace.voltage) != 0, time, -np.inf))


def clipped(trace: Trace) -> np.ndarray:
    """A mask of the samples at which a noisy current sticks at the end of the amplifier's range."""
    current = trace.recorded_current
    stuck = np.abs(current) == np.abs(current).max()
    before = current[: max(int(stuck.argmax()), 2)]
    is_noisy = np.mean(np.diff(np.sign(np.diff(before))) != 0) > 0.2 if len(before) > 2 else False
    return stuck & bool(is_noisy and stuck.sum() >= _FEWEST_CLIPPED)


class Bins(NamedTuple):
    """Neighbouring samples of one sweep, taken together."""

    starts: np.ndarray  # the first sample of each
    time: np.ndarray
    command: np.ndarray
    jump: np.ndarray  # see `jump_sizes`. A sample with a jump is a bin by itself
    current: np.ndarray
    counted_ms: np.ndarray  # its duration, or 0 if it is left out


def binned(trace: Trace, settling: float) -> Bins:
    """Short after a jump and on a steep ramp, and long elsewhere. `settling` ms after a jump do not count."""
    command, since = trace.voltage, since_jump(trace)
    jumps, dt = (
        jump_sizes(command),
        np.append(np.broadcast_to(trace.dt, len(command) - 1), typical_step(trace)),
    )
    counts = ~clipped(trace) & (since > settling - 1e-6)
    shares = np.maximum(
        dt / np.clip(_GROWTH * since, dt, np.maximum(dt, _LONGEST_BIN_MS)),
        np.abs(np.diff(command, prepend=command[:1])) / _WIDEST_BIN_MV,
    )
    begins = np.diff(np.floor(np.cumsum(shares.clip(max=1)) + 1e-6), prepend=-1) > 0
    begins[1:] |= (jumps[1:] != 0) | (jumps[:-1] != 0) | (counts[1:] != counts[:-1])
    begins[1:2] = True  # the model starts from its steady state at the very first command
    starts = np.flatnonzero(begins)
    duration = np.add.reduceat(dt, starts)
    time, mean_command, current = (
        np.add.reduceat(x * dt, starts) / duration for x in (trace.time, command, trace.recorded_current)
    )
    return Bins(starts, time, mean_command, jumps[starts], current, duration * counts[starts])


def furthest_level(trace: Trace) -> float:
    """The command's furthest value from its first, by which a sweep of a family is known."""
    command = trace.voltage
    return float(command[np.abs(command - command[0]).argmax()])


def main_levels(traces: Sequence[Trace]) -> list[float]:
    """Each sweep's command where the sweeps first differ most, or else its furthest level."""
    rows = [trace.voltage[: min(len(one.voltage) for one in traces)] for trace in traces]
    spread = np.ptp(rows, axis=0)
    if spread.max() < _SAME_COMMAND_MV:
        return list(map(furthest_level, traces))
    return [float(row[spread.argmax()]) for row in rows]


def _same_command(first: Trace, second: Trace) -> bool:
    if first.voltage.shape != second.voltage.shape:
        return False
    return bool(np.abs(first.voltage - second.voltage).max() < _SAME_COMMAND_MV)


def hold_out_commands(traces: Sequence[Trace]) -> Split:
    """Every second command is left to predict, but neither the lowest nor the highest.

    With fewer than three commands, every second repeat of each is held out.
    """
    groups = list[list[Trace]]()
    for trace in traces:
        if (group := next((one for one in groups if _same_command(one[0], trace)), None)) is None:
            groups.append(group := [])
        group.append(trace)
    groups.sort(key=lambda group: float(group[0].voltage.mean()))
    unseen = [trace for group in groups[1:-1:2] for trace in group]
    unseen = unseen or [trace for group in groups for trace in group[1::2]]
    note = f"Fitted {len(traces) - len(unseen)} of {len(traces)} clamp sweep(s)"
    note += ", and held out the rest (--sweep)." if unseen else ", which leaves none to predict."
    return Split([x for x in traces if x not in unseen], [x for x in traces if x in unseen], note)
