"""A voltage clamp as a caller asks for it: checked, refined, run, and brought back as NumPy arrays."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mljax import checks, limits
from mljax.batch import mapping
from mljax.batch.clamp_series import join_clamped
from mljax.errors import InputError, OptionError
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.recursions import previous
from mljax.recordings.clamp.commands import Bins, jump_sizes
from mljax.recordings.trace import RANGE_MV, Trace, label
from mljax.simulation import clamp

_LONGEST_STEP_MS = 0.025  # where the samples are taken in turn


class ClampRun(NamedTuple):
    """Of one sweep."""

    time: np.ndarray
    command: np.ndarray
    current: np.ndarray
    voltage: np.ndarray
    hidden: dict[str, np.ndarray]
    currents: dict[str, np.ndarray]  # of each channel, and of the leak


def refuse_other_mode(command: object, rig: Sequence[float | None], **of_current_clamp: object) -> None:
    """`rig` has the arguments of `with_rig`."""
    if command is None and any(rig):
        raise OptionError(
            "The access resistance, the pipette and the filter are a voltage clamp's. Give its command."
        )
    if command is not None and (unused := [name for name, x in of_current_clamp.items() if x is not None]):
        raise OptionError(
            f"{', '.join(unused)}: a voltage clamp has no use for this. Leave it out, or the command."
        )


def with_rig(
    cell: Cell, access: float | None, compensation: float, pipette: float | None, bandwidth: float | None
) -> Cell:
    """What is None stays as the cell has it. A resistance or a bandwidth of 0 stands for none."""
    if bandwidth == 0 and pipette is None:
        pipette = 0  # without the filter, a fitted pipette cannot show
    given = {"access_MOhm": access, "pipette_pF": pipette, "filter_kHz": bandwidth}
    values = {
        name: checks.finite(cell[name] if x is None else x, name)
        for name, x in given.items()
        if not (x is None and cell[name] is None)
    }
    for name, most in (("access_MOhm", limits.ACCESS_MOHM), ("filter_kHz", limits.FILTER_KHZ)):
        if not 0 <= values.get(name, 0) <= most:
            raise OptionError(f"{name} must lie from 0 to {most:,}, not {values[name]:g}. Check its unit.")
    if not 0 <= checks.finite(compensation, "The compensation") <= 1:
        raise OptionError(f"The compensation is a share from 0 to 1, such as 0.7, not {compensation:g}.")
    if compensation and not values.get("access_MOhm"):
        raise OptionError("An ideal clamp has nothing to compensate. Give access_MOhm too.")
    if values.get("pipette_pF") and not values.get("filter_kHz"):
        raise OptionError("A pipette charges at once, and shows only through a filter. Give filter_kHz too.")
    values["access_MOhm"] = values.get("access_MOhm", 0) * (1 - compensation)
    return cell.replace(**{name: values.get(name) or None for name in given})


def commanded(command: ArrayLike | Trace, dt: ArrayLike | None) -> Trace:
    """A sweep that has the command, checked. Its current does not matter."""
    if isinstance(command, Trace):
        if dt is not None:
            raise OptionError("This trace carries its own time step. Leave out dt.")
        trace = command
    elif dt is None:
        raise OptionError("A command needs its time step in ms, as in dt=0.1.")
    else:
        trace = Trace(*cast(tuple[np.ndarray, float], (command, dt)))
    volts = trace.voltage
    if len(volts) < 2 or not RANGE_MV[0] <= volts.min() <= volts.max() <= RANGE_MV[1]:
        raise OptionError(
            f"The command needs at least two samples, all from {RANGE_MV[0]:g} to {RANGE_MV[1]:g} mV."
        )
    if 0 < np.abs(volts).max() < 0.25:
        raise OptionError(
            f"The command reaches only {np.abs(volts).max():g}, as one in volts would. Give it in mV."
        )
    limits.require_step(float(np.max(trace.dt)))
    return Trace(volts, trace.dt, np.zeros(len(volts)), start=trace.start, current_unit="pA", clamp="voltage")


def _refined(trace: Trace, parts: int) -> Bins:
    """With so many rows for each interval."""
    command, jumps = trace.voltage, jump_sizes(trace.voltage)
    limits.require_within(
        parts * len(command), limits.CLAMP_STEPS, "steps of the clamp", "Shorten the command"
    )

    def between(starts: np.ndarray, ends: np.ndarray, last: float) -> np.ndarray:
        return np.append(starts[:, None] + np.outer(ends - starts, np.arange(parts) / parts), last)

    time = between(trace.time[:-1], trace.time[1:], trace.time[-1])
    fine, zeros = between(command[:-1], (command - jumps)[1:], command[-1]), np.zeros(len(time))
    return Bins(np.arange(len(time)), time, fine, np.kron(jumps, np.eye(parts)[0])[: len(time)], zeros, zeros)


def _run(
    cell: Cell, series: Series, *, subtracted: bool
) -> tuple[Array, Array, Sequence[Array], dict[str, Array]]:
    first = clamp.blank_state(cell, series.dt.dtype)
    found = clamp.clamp(cell, series, previous(series.voltage), first, subtracted=subtracted)
    return (
        found.current,
        found.voltage,
        found.hidden,
        clamp.channel_currents(cell, found.voltage, found.hidden),
    )


def run_bins(cell: Cell, sweeps: Sequence[Bins], *, subtracted: bool) -> list[ClampRun]:
    """At the centres of the bins."""
    series, rows = join_clamped(sweeps)
    found = mapping.run_one(_run, cell.astype(series.dt.dtype), series, subtracted=subtracted)
    current, voltage, *hidden = (np.asarray(x) for x in (*found[:2], *found[2]))
    names = cell.neuron.channels if subtracted else found[3]
    currents = {name: np.broadcast_to(found[3][name], current.shape) for name in names}
    states = dict(zip(cell.neuron.hidden, hidden, strict=True))
    return [
        ClampRun(bins.time, bins.command, *mapping.take((current, voltage, states, currents), own))
        for bins, own in zip(sweeps, rows, strict=True)
    ]


def run_command(cell: Cell, trace: Trace, *, subtracted: bool = False) -> ClampRun:
    """At each sample."""
    if subtracted and cell.rig.access is not None:
        raise OptionError(
            "A channel by itself has no membrane to charge, so its clamp is ideal. Leave out access_MOhm."
        )
    is_stepped = cell.rig.access is not None or cell.neuron.coupled
    parts = int(np.ceil(0.9999 * np.median(trace.dt) / _LONGEST_STEP_MS)) if is_stepped else 1
    (found,) = run_bins(cell, [_refined(trace, parts)], subtracted=subtracted)
    if not np.isfinite(found.current).all():
        raise InputError(f"{label(trace)}: the clamped current is not finite. Check the parameters.")
    return mapping.take(found, slice(None, None, parts))
