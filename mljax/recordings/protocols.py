"""The currents that a cell was given, and which of its sweeps to fit so that others are left to predict."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.recordings import selection
from mljax.recordings.response import binned
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, label

_COARSE_MS = 4.0

# A current fluctuates if it travels its own range this many times. Steps and ramps do so a few times.
_MANY_SWINGS = 20

_RAMP_BIN_MS, _RAMP_SHARE = 10.0, 0.2
_SAME_CURRENT = 0.01  # of the range

_FIRING_SWEEPS = 3
_FITTED_SHARE = 0.7
_LONGEST_FITTED_MS = 30_000.0
_LEAD_IN_MS = 3000.0


class Split(NamedTuple):
    fitted: list[Trace]
    unseen: list[Trace]  # whole sweeps, even where only their last part is unseen
    note: str


def binned_current(trace: Trace, step: float) -> np.ndarray:
    """The mean current in each whole `step` of ms; at least one."""
    return binned(np.zeros(len(trace.voltage)) if trace.current is None else trace.current, trace.time, step)


def current_range(traces: Sequence[Trace]) -> float:
    return float(np.ptp(np.concatenate([binned_current(trace, _COARSE_MS) for trace in traces])))


def fluctuates(traces: Sequence[Trace]) -> bool:
    """Under such a current a cell repeats its spike times. Under steps it repeats only its rate."""
    travel = max(np.abs(np.diff(binned_current(trace, _COARSE_MS))).sum() for trace in traces)
    return bool(travel > _MANY_SWINGS * current_range(traces))


def drive(trace: Trace) -> float:
    """The mean current, by which the sweeps of one protocol are ordered."""
    return float(binned_current(trace, _COARSE_MS).mean())


def repeats(traces: Sequence[Trace]) -> list[list[int]]:
    """The traces' places, grouped where they got the same current but for a monitor's noise."""
    currents, groups = [binned_current(trace, _COARSE_MS) for trace in traces], list[list[int]]()
    limit = 0.01 * current_range(traces)

    def same(first: np.ndarray, second: np.ndarray) -> bool:
        if first.shape != second.shape:
            return False
        difference = first - second
        return bool(difference.std() <= limit and abs(difference.mean()) <= limit / 10)

    for k, current in enumerate(currents):
        group = next((group for group in groups if same(currents[group[0]], current)), None)
        if group is None:
            groups.append(group := [])
        group.append(k)
    return groups


def _first_part(trace: Trace) -> Trace:
    times = trace.time[find_spikes(trace).peaks]
    if not len(times):
        return selection.crop(
            trace, None, trace.start + min(_FITTED_SHARE * np.ptp(trace.time), _LONGEST_FITTED_MS)
        )
    if len(times) < 2:
        raise InputError(
            f"{label(trace)}: one spike cannot be both fitted and predicted. Use a recording with more, "
            "or name the sweeps to fit with --sweep."
        )
    last = int(np.clip(_FITTED_SHARE * len(times), 1, np.searchsorted(times, times[0] + _LONGEST_FITTED_MS)))
    start = max(trace.start, times[0] - _LEAD_IN_MS)
    return selection.crop(trace, start, (times[last - 1] + times[last]) / 2)


def _not_too_long(trace: Trace) -> Trace:
    stop = trace.start + _LONGEST_FITTED_MS
    return trace if trace.time[-1] <= stop else selection.crop(trace, None, stop)


def _spread(firing: list[int]) -> list[int]:
    """From weak firing to the strongest, and always leaving one out."""
    count = min(_FIRING_SWEEPS, len(firing) - 1)
    places = np.linspace(len(firing) - 1, 0.1 * len(firing), count)
    return [firing[k] for k in sorted({round(place) for place in places})]


def _not_stopped_early(traces: Sequence[Trace], counts: Sequence[int]) -> list[int]:
    """Their places. All count if no whole sweep fires."""
    durations = np.array([trace.time[-1] - trace.start for trace in traces])
    whole = np.flatnonzero(durations > np.median(durations) / 2).tolist()
    return whole if any(counts[k] for k in whole) else list(range(len(traces)))


def hold_out(traces: Sequence[Trace]) -> Split:
    """Fit the lowest current and up to three that make the cell fire, and leave the rest."""
    counts = [len(find_spikes(trace).peaks) for trace in traces]
    whole = _not_stopped_early(traces, counts)
    groups = [[whole[k] for k in group] for group in repeats([traces[k] for k in whole])]
    groups.sort(key=lambda group: drive(traces[group[0]]))
    ladder = [max(group, key=counts.__getitem__) if not counts[group[0]] else group[0] for group in groups]
    # Beyond its fastest firing a cell is going into block, which is not what the model is for.
    top = max(range(len(ladder)), key=lambda place: (counts[ladder[place]], place))
    firing = [k for k in ladder[: top + 1] if counts[k] > counts[ladder[0]] or k == ladder[top]]
    if not any(counts):
        firing = ladder[1:] or ladder
    if len(firing) == 1:
        part = _first_part(traces[firing[0]])
        lowest = [traces[ladder[0]]] if ladder[0] != firing[0] else []
        note = (
            f"Fitted {_which([*lowest, part])} up to {part.time[-1]:g} ms, and held out the rest (--sweep)."
        )
        return Split([*lowest, part], [trace for trace in traces if trace not in lowest], note)
    fitted = [_not_too_long(traces[k]) for k in sorted({ladder[0], *_spread(firing)})]
    unseen = [trace for trace in traces if trace not in fitted]
    return Split(
        fitted, unseen, f"Fitted {_which(fitted)} of {len(traces)}, and held out the rest (--sweep)."
    )


def _which(traces: Sequence[Trace]) -> str:
    numbers = [str(trace.sweep) for trace in traces if trace.sweep is not None]
    return f"sweep{'s' * (len(numbers) > 1)} {', '.join(numbers)}" if numbers else f"{len(traces)} sweep(s)"


def _is_ramp(trace: Trace) -> bool:
    """Does the current spend a good part of the sweep moving one way?"""
    current = binned_current(trace, _RAMP_BIN_MS)
    moving = np.abs(np.diff(current)) > np.ptp(current) / (2 * len(current)) + 1e-6 * np.abs(current).max()
    return bool(
        len(moving) and moving.mean() > _RAMP_SHARE and np.abs(np.diff(current)).sum() < 3 * np.ptp(current)
    )


def _kind(trace: Trace) -> str:
    return "noise" if fluctuates([trace]) else "ramp" if _is_ramp(trace) else "steps"


def extrapolations(fitted: Sequence[Trace], traces: Sequence[Trace]) -> list[str | None]:
    """How each of `traces` goes beyond the `fitted` currents: "other protocol", "stronger" or "weaker"."""
    known = np.concatenate([binned_current(trace, _COARSE_MS) for trace in fitted])
    slack, kinds = (
        _SAME_CURRENT * np.ptp(known),
        {_kind(t) for t in fitted if current_range([t]) > 0.1 * np.ptp(known)},
    )

    def of(trace: Trace) -> str | None:
        current = binned_current(trace, _COARSE_MS)
        if np.ptp(current) > 0.1 * np.ptp(known) and _kind(trace) not in kinds:
            return "other protocol"
        return (
            "stronger"
            if current.max() > known.max() + slack
            else "weaker"
            if current.min() < known.min() - slack
            else None
        )

    return list(map(of, traces))
