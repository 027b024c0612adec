"""`read`, and the choice of sweeps and windows."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NotRequired, TypedDict, Unpack, overload

import numpy as np

from mljax import choices
from mljax.errors import InputError, OptionError
from mljax.recordings import averages, selection
from mljax.recordings.channels import command_channel
from mljax.recordings.clamp.membrane_test import membrane_test
from mljax.recordings.folders import open_recording
from mljax.recordings.formats import read_raw
from mljax.recordings.opening import Recording, naming
from mljax.recordings.read_options import FilePath, ReadOptions
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_options import Steps, StepTimes
from mljax.recordings.trace import Trace, by_mode, noted, railed, typical_step

Window = tuple[float | None, float | None] | Literal["auto"] | None
Sweeps = int | Sequence[int] | Literal["all"] | None


def pick_sweeps(recording: Recording, sweep: Sweeps) -> list[Trace]:
    sweeps = recording.sweeps
    if sweep is None:
        if len(sweeps) == 1:
            return sweeps
        if sweeps[0].clamp == "voltage":
            best = int(np.argmax([trace.recorded_current.std() for trace in sweeps]))
            note = f"Chose sweep {best} of {len(sweeps)}, whose current varies most (--sweep)."
            return [noted(sweeps[best], note)]
        counts = [-1 if railed(trace) else len(find_spikes(trace).peaks) for trace in sweeps]
        best = int(np.argmax(counts))
        reason = f"which has most spikes ({counts[best]})" if counts[best] > 0 else "since none has a spike"
        return [noted(sweeps[best], f"Chose sweep {best} of {len(sweeps)}, {reason} (--sweep).")]
    if isinstance(sweep, str):
        if sweep != "all":
            raise OptionError(f"A sweep is a number, a list of numbers or 'all', not {sweep!r}.")
        return sweeps
    numbers = np.atleast_1d(sweep).tolist()
    for number in numbers:
        if not (isinstance(number, int) and 0 <= number < len(sweeps)):
            raise InputError(
                f"{sweeps[0].source}: sweep {number} is out of range. "
                f"Choose a --sweep from 0 to {len(sweeps) - 1}."
            )
    return [sweeps[number] for number in numbers]


def apply_window(trace: Trace, window: Window) -> Trace:
    if window is None:
        return trace
    if window == "auto":
        return selection.spiking_window(trace) if trace.clamp == "current" else trace
    if isinstance(window, str) or len(window) != 2:
        raise OptionError(f"A window is (start, stop) in ms, 'auto' or None, not {window!r}.")
    return selection.crop(trace, *window)


class _How(TypedDict, total=False):
    window: Window
    channel: int | None
    dt: float | None
    unit: str | None
    current_file: FilePath | None
    current_channel: int | None
    current_unit: str | None
    steps: Steps | None
    step_times: StepTimes | None
    spike_threshold: float | None
    junction_potential: float | None
    clamp: choices.Clamp | None
    holding: float | None


@overload
def read(path: FilePath, *, sweep: int | None = None, **how: Unpack[_How]) -> Trace: ...
@overload
def read(path: FilePath, *, sweep: Sequence[int] | Literal["all"], **how: Unpack[_How]) -> list[Trace]: ...
def read(
    path: FilePath,
    *,
    sweep: Sweeps = None,
    window: Window = None,
    channel: int | None = None,
    dt: float | None = None,
    unit: str | None = None,
    current_file: FilePath | None = None,
    current_channel: int | None = None,
    current_unit: str | None = None,
    steps: Steps | None = None,
    step_times: StepTimes | None = None,
    spike_threshold: float | None = None,
    junction_potential: float | None = None,
    clamp: choices.Clamp | None = None,
    holding: float | None = None,
) -> Trace | list[Trace]:
    """Read the membrane potential, with the injected current where the file has it.

    Args:
        path: A file, or a folder with a file for each sweep of one cell.
        sweep: A sweep's number, counted from 0. A list of numbers, or "all", gives a list of traces. By
            default it is the sweep with most spikes.
        window: The start and stop in ms from the start of the sweep, or "auto" for the part in which the
            cell fires. By default all of the sweep is kept.
        channel: The channel of the membrane potential, as `mljax info` numbers them.
        dt: The time step in ms, where the file lacks it or is wrong.
        unit: The voltage's unit, such as "mV", where the file lacks it or is wrong.
        current_file: Another file that holds the injected current.
        current_channel: The channel that holds it.
        current_unit: The current's unit, such as "nA", where the file does not state it.
        steps: Each sweep's step in pA, where the file has no current: a list, or the first level and the
            increment, such as "-150:50".
        step_times: The step's start and stop in ms. By default they are found from the voltage.
        spike_threshold: A level in mV above which every excursion is a spike. By default spikes are found
            by their shape.
        junction_potential: The liquid junction potential in mV, which is subtracted from the voltage. With
            14, a recorded -60 mV becomes -74. A `spike_threshold` is a level of the corrected voltage.
        clamp: "voltage" reads the command and the recorded current of a voltage clamp. `channel` is then
            that of the current, and `steps` are levels in mV. "both" reads whichever modes the file has.
        holding: The voltage clamp's potential before its first step, in mV, where the file lacks it.
    """
    options = ReadOptions(
        channel=channel,
        dt=dt,
        unit=unit,
        current_file=current_file,
        current_channel=current_channel,
        current_unit=current_unit,
        steps=steps,
        step_times=step_times,
        spike_threshold=spike_threshold,
        junction_potential=junction_potential,
        clamp=clamp,
        holding=holding,
    )
    recording = open_recording(path, options)
    traces = [apply_window(trace, window) for trace in pick_sweeps(recording, sweep)]
    return traces[0] if sweep is None or isinstance(sweep, int | np.integer) else traces


def read_commands(path: FilePath, dt: float | None) -> list[Trace]:
    """Those of a voltage clamp; or any file's voltages, as for an action-potential clamp."""
    try:
        return read(path, sweep="all", dt=dt, clamp="voltage")
    except InputError:
        with naming(path):
            named = command_channel(read_raw(Path(path)))
        return read(path, sweep="all", dt=dt, channel=named)


class SweepSummary(TypedDict):
    index: int | None
    name: str
    samples: int
    min_mV: float | None
    max_mV: float | None
    mean_mV: float | None
    spikes: int
    missing: int
    dt_ms: float
    has_current: bool
    railed: bool
    clamp: str
    min_pA: NotRequired[float]  # of a voltage clamp's current
    max_pA: NotRequired[float]


class Description(TypedDict):
    channels: list[dict[str, str]]
    voltage_channel: int | None
    dt_ms: float
    sweeps: list[SweepSummary]
    current_channel: NotRequired[int]  # these two in voltage clamp
    membrane_test: NotRequired[dict[str, float] | None]


def _summary(name: str, trace: Trace) -> SweepSummary:
    known = np.isfinite(trace.voltage)
    finite = trace.voltage[known]
    average = partial(np.average, weights=averages.durations(trace)[known])
    # Rounded, so that the same trace saved in volts gives the same description.
    low, high, mean = (round(float(f(finite)), 6) if len(finite) else None for f in (np.min, np.max, average))
    found: SweepSummary = {
        "index": trace.sweep,
        "name": name,
        "samples": len(trace.voltage),
        "min_mV": low,
        "max_mV": high,
        "mean_mV": mean,
        "spikes": len(find_spikes(trace).peaks) if trace.clamp == "current" else 0,
        "missing": len(trace.voltage) - len(finite),
        "dt_ms": float(f"{typical_step(trace):.10g}"),
        "has_current": trace.current is not None,
        "railed": railed(trace) is not None,
        "clamp": trace.clamp,
    }
    if trace.clamp == "voltage" and len(current := trace.recorded_current):
        found["min_pA"], found["max_pA"] = (float(f"{x:.6g}") for x in (current.min(), current.max()))
    return found


def describe(recording: Recording, sweep: Sweeps, window: Window) -> tuple[Description, list[str]]:
    """What `mljax info` prints, and the reader's notes."""
    traces = [
        apply_window(trace, window) for trace in pick_sweeps(recording, "all" if sweep is None else sweep)
    ]
    sweeps = [_summary(recording.names[trace.sweep or 0], trace) for trace in traces]
    notes = list(dict.fromkeys(note for trace in traces for note in trace.notes))
    notes += [
        f"Sweep {s['index']} holds {s['missing']} NaN or missing value(s)." for s in sweeps if s["missing"]
    ]
    is_clamped, clamped = recording.sweeps[0].clamp == "voltage", by_mode(traces)[1]
    found: Description = {
        "channels": [{"name": name, "unit": unit} for name, unit in recording.channels],
        "voltage_channel": None if is_clamped else recording.recorded_channel,
        "dt_ms": sweeps[0]["dt_ms"],
        "sweeps": sweeps,
    }
    if is_clamped:
        found["current_channel"] = recording.recorded_channel
    if clamped:
        test = membrane_test(clamped)
        found["membrane_test"] = test and {name: float(f"{x:.4g}") for name, x in test._asdict().items()}
        notes += ["No jump of the command shows the membrane's charging, so there is no membrane test."] * (
            not test
        )
    return found, notes
