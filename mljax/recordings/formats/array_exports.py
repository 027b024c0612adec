"""How abfload, Spike2 and PatchMaster lay out their MATLAB variables. Each gives None for any other."""

import re

import numpy as np

from mljax.files import natural_order
from mljax.recordings import timing
from mljax.recordings.raw import RawChannel, RawFile, Signal

Variables = dict[str, np.ndarray]

_LARGEST_CURRENT_A = 1e-6


def _texts(variables: Variables, field: str, count: int) -> list[str]:
    found = [str(value).strip() for name, value in variables.items() if re.search(rf"\b{field}\d*$", name)]
    return found if len(found) == count else [""] * count


def abfload(variables: Variables) -> RawFile | None:
    """Samples by channels by sweeps, with the step `si` in microseconds."""
    step = next((value for name, value in variables.items() if re.search(r"\bsi$", name)), None)
    series = {
        name: a for name, a in variables.items() if a.dtype.kind != "U" and a.size > 2 and "." not in name
    }
    if step is None or step.ndim or step.dtype.kind == "U" or not step >= 1 or len(series) != 1:
        return None
    ((name, data),), dt = series.items(), timing.in_milliseconds(float(step), 1e-3)
    if data.ndim < 2 or len(data) < max(data.shape):
        return None
    data = data.reshape(*data.shape[:2], -1).astype(float)
    names, labels = (_texts(variables, field, data.shape[1]) for field in ("recChNames", "recChUnits"))
    # Without its channels' names, a matrix is more often squeezed sweeps than one sweep of many channels.
    loose = data.shape[2] == 1 and not any(names)
    channels = [
        RawChannel(
            names[k] or f"{name} {k}",
            labels[k],
            [Signal(str(j), row, dt) for j, row in enumerate(data[:, k].T)],
        )
        for k in range(data.shape[1])
    ]
    note = f"Took the step, {dt:g} ms, from si = {float(step):g} microseconds (--dt)."
    return RawFile(channels, columns_are_sweeps=loose, names_what_is_left_out=True, notes=[note])


def spike2(variables: Variables) -> RawFile | None:
    """A struct for each channel, with its `interval` and `start` in seconds."""
    channels = []
    for name in (name.removesuffix(".values") for name in variables if name.endswith(".values")):
        field = {
            key[len(name) + 1 :]: value for key, value in variables.items() if key.startswith(f"{name}.")
        }
        if "interval" not in field or "title" not in field or np.squeeze(field["values"]).ndim != 1:
            continue
        values = field["values"].ravel()
        if values.dtype.kind == "i":
            values = values * field.get("scale", 1.0) + field.get("offset", 0.0)
        dt = timing.in_milliseconds(float(field["interval"]), 1e3)
        signal = Signal("0", values.astype(float), dt, start=1e3 * float(field.get("start", 0.0)))
        channels.append(RawChannel(str(field["title"]), str(field.get("units", "")).strip(), [signal]))
    return RawFile(channels, names_what_is_left_out=True) if channels else None


def patchmaster(variables: Variables) -> RawFile | None:
    """`Trace_group_series_sweep_trace` holds seconds, beside volts or amperes."""
    channels: dict[tuple[str, str], RawChannel] = {}
    for name in sorted(variables, key=natural_order):
        match, table = re.fullmatch(r"Trace(_\d+){3}_(\d+)", name), variables[name]
        if match and table.ndim == 2 and table.shape[1] == 2:
            unit = "A" if np.abs(table[:, 1]).max() < _LARGEST_CURRENT_A else "V"
            dt = timing.in_milliseconds(timing.step_from_stamps(table[:, 0].astype(float)), 1e3)
            channel = channels.setdefault((match[2], unit), RawChannel(f"trace {match[2]}", unit, []))
            channel.sweeps.append(Signal(name, table[:, 1].astype(float), dt))
    return RawFile(list(channels.values()), names_what_is_left_out=True) if channels else None
