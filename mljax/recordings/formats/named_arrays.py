"""Named arrays as channels, with a time vector, a step or a rate among them or not."""

import re

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing, units
from mljax.recordings.formats import array_exports, columns
from mljax.recordings.formats.array_exports import Variables
from mljax.recordings.raw import RawChannel, RawFile, Signal

_STEP_NAME = re.compile(r"(?i)^(dt|si|step|interval|(time|sampling|sample)_?(step|interval|period))(_\w+)?$")
_RATE_NAME = re.compile(r"(?i)^(fs|sr|rate|srate|(sampling|sample)_?(rate|freq|frequency))(_?k?hz)?$")


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _nearest_first(names: list[str], to: str) -> list[str]:
    """What stands in the same struct as `to` comes first."""

    def shared(name: str) -> int:
        scope = name[: len(name) - len(_leaf(name))]
        return len(scope) if to.startswith(scope) else -1

    return sorted(names, key=lambda name: -shared(name))


def _stated_step(variables: Variables, names: list[str], raw: RawFile) -> float | None:
    for full_name in names:
        name, number = _leaf(full_name), float(f"{float(variables[full_name]):.7g}")
        if _STEP_NAME.match(name):
            factor = units.to_milliseconds(units.split_heading(name)[1]) or timing.guess_milliseconds(number)
            step = factor and timing.in_milliseconds(number, factor)
        else:
            in_khz = name.lower().endswith("khz")
            clear = number >= 500 or name.lower().endswith("hz")
            step = (1 if in_khz else 1e3) / number if clear else None
        if step:
            raw.notes.append(f"Took the step, {step:g} ms, from {name} = {number:g} (--dt).")
            return step
        raw.missing_step = f"the unit of {name} = {number:g} is unclear. Give the step in ms with --dt."
    return None


def _as_rows(array: np.ndarray) -> np.ndarray:
    """Time runs along the longest axis."""
    return np.moveaxis(array, int(np.argmax(array.shape)), -1).reshape(-1, max(array.shape)).astype(float)


def _channels_of(block: np.ndarray) -> np.ndarray:
    """Of three axes, as (channels, sweeps, samples). Channels differ in level more than sweeps do."""
    block = np.moveaxis(block, int(np.argmax(block.shape)), -1).astype(float)
    levels = np.nanmedian(block, axis=2)
    return block if np.ptp(levels.mean(1)) >= np.ptp(levels.mean(0)) else block.swapaxes(0, 1)


def _tables(variables: Variables) -> dict[str, np.ndarray]:
    """Sweeps by samples."""
    found: dict[str, np.ndarray] = {}
    for name, array in variables.items():
        if array.dtype.kind == "U" or array.size <= 2:
            continue
        if np.squeeze(array).ndim == 3:
            found |= {f"{name} {k}": table for k, table in enumerate(_channels_of(np.squeeze(array)))}
        else:
            found[name] = _as_rows(array)
    return found


def _has_time_column(table: np.ndarray) -> bool:
    return len(table) > 1 and columns.looks_like_time(table[0]) and not columns.looks_like_time(table[-1])


def _unit(name: str, variables: Variables, alone: bool) -> str:
    """From its name, or from a `units` that can mean no other array."""
    if unit := units.split_heading(_leaf(name))[1]:
        return unit
    stated = {key: str(a) for key, a in variables.items() if re.search(r"(?i)units?$", key) and not a.ndim}
    if alone:
        return next((unit for unit in stated.values() if units.to_millivolts(unit)), "")
    beside = name.removesuffix(_leaf(name)) + "units"
    return stated.get(beside, "") if _leaf(name) in ("data", "values") else ""


def _is_time(name: str, table: np.ndarray) -> bool:
    unit = units.split_heading(_leaf(name))[1]
    return columns.looks_like_time(table[0]) and (columns.is_named_time(_leaf(name), unit) or not unit)


def _step_for(
    name: str, tables: dict[str, np.ndarray], clocks: list[str], variables: Variables, raw: RawFile
) -> timing.Step | None:
    clocks = [one for one in clocks if tables[one].shape[1] == tables[name].shape[1]]
    clocks.sort(key=lambda one: not columns.is_named_time(_leaf(one), ""))
    for clock in _nearest_first(clocks, name)[:1]:
        step = columns.step_of((clock, units.split_heading(_leaf(clock))[1], tables[clock][0]), raw)
        if step is not None:
            return step
    stated = [
        key
        for key, value in variables.items()
        if not value.ndim and value.dtype.kind != "U" and value > 0
        if _STEP_NAME.match(_leaf(key)) or _RATE_NAME.match(_leaf(key))
    ]
    return _stated_step(variables, _nearest_first(stated, name), raw)


def _loose_arrays(variables: Variables) -> RawFile:
    raw, tables = RawFile([], columns_are_sweeps=True, names_what_is_left_out=True), _tables(variables)
    if not tables:
        raise InputError(
            "the file holds no numeric array of samples. Save the voltage as a vector or a matrix."
        )
    clocks = [name for name, table in tables.items() if _is_time(name, table) and not _has_time_column(table)]
    for name, table in tables.items():
        if _has_time_column(table):
            prefix = f"{name} " * (len(tables) > 1)
            columns.add_columns(raw, [("", "", values) for values in table], named=False, prefix=prefix)
            continue
        step, unit = _step_for(name, tables, clocks, variables, raw), _unit(name, variables, len(tables) == 1)
        sweeps = [
            Signal(name if len(table) == 1 else f"{name} {k}", row, step) for k, row in enumerate(table)
        ]
        raw.channels.append(RawChannel(name, unit, sweeps, is_signal=name not in clocks))
    return raw


def from_variables(variables: Variables) -> RawFile:
    layouts = (array_exports.patchmaster, array_exports.spike2, array_exports.abfload)
    return next((raw for layout in layouts if (raw := layout(variables))), None) or _loose_arrays(variables)
