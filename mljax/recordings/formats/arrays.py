"""MATLAB and NumPy files: named arrays, with a time vector, a step or a rate among them or not."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing, units
from mljax.recordings.formats import columns
from mljax.recordings.raw import Channel, RawFile, Signal

_STEP_NAME = re.compile(r"(?i)^(dt|si|step|interval|(time|sampling|sample)_?(step|interval|period))(_\w+)?$")
_RATE_NAME = re.compile(r"(?i)^(fs|sr|rate|srate|(sampling|sample)_?(rate|freq|frequency))(_?k?hz)?$")

Variables = dict[str, np.ndarray]


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays inside structs, cells and record arrays."""
    if hasattr(value, "items"):
        for key, inner in value.items():
            if not key.startswith(("__", "#")):
                yield from _flatten(f"{name}.{key}".lstrip("."), inner)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, inner in enumerate(value if isinstance(value, list) else value.ravel()):
            yield from _flatten(f"{name}{index}", inner)
    elif (array := np.squeeze(np.asarray(value))).dtype.names:
        yield from _flatten(name, {key: array[key] for key in array.dtype.names})
    elif array.dtype.kind in "fiuU":
        yield name, array


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _stated_step(variables: Variables, raw: RawFile) -> float | None:
    for name, value in variables.items():
        if value.ndim or value.dtype.kind == "U" or not value > 0:
            continue
        name, number = _leaf(name), float(f"{float(value):.7g}")
        if _STEP_NAME.match(name):
            factor = units.to_milliseconds(units.split_heading(name)[1]) or timing.guess_milliseconds(number)
            step = factor and timing.in_milliseconds(number, factor)
        elif _RATE_NAME.match(name):
            in_khz = name.lower().endswith("khz")
            step = (
                (1 if in_khz else 1e3) / number
                if in_khz or number >= 500 or name.lower().endswith("hz")
                else None
            )
        else:
            continue
        if step:
            raw.notes.append(f"Took the step, {step:g} ms, from {name} = {number:g} (--dt).")
            return step
        raw.missing_step = f"the unit of {name} = {number:g} is unclear. Give the step in ms with --dt."
    return None


def _as_columns(array: np.ndarray) -> np.ndarray:
    """Time runs along the longest axis."""
    return np.moveaxis(array, int(np.argmax(array.shape)), -1).reshape(-1, max(array.shape)).astype(float)


def _from_variables(variables: Variables) -> RawFile:
    series = {name: _as_columns(a) for name, a in variables.items() if a.dtype.kind != "U" and a.size > 2}
    if not series:
        raise InputError(
            "the file holds no numeric array of samples. Save the voltage as a vector or a matrix."
        )
    if (
        len(series) == 1
        and len(table := next(iter(series.values()))) > 1
        and columns.looks_like_time(table[0])
    ):
        raw = columns.from_columns([("", "", values) for values in table], named=False)
    else:
        raw = RawFile([], columns_are_sweeps=True)
        stated = [str(a) for name, a in variables.items() if re.search(r"(?i)units?$", name) and not a.ndim]
        stated = [unit for unit in stated if units.to_millivolts(unit)]
        steps = {}
        for name, table in series.items():
            unit = units.split_heading(_leaf(name))[1]
            is_time = columns.looks_like_time(table[0]) and (
                columns.is_named_time(_leaf(name), unit) or not unit
            )
            if is_time and (table.shape[1] not in steps or columns.is_named_time(_leaf(name), unit)):
                steps[table.shape[1]] = columns.step_of((name, unit, table[0]), raw)
            if not unit and not is_time and len(stated) == len(series) == 1:
                unit = stated[0]
            sweeps = [
                Signal(name if len(table) == 1 else f"{name} {k}", row, None) for k, row in enumerate(table)
            ]
            raw.channels.append(Channel(name, unit, sweeps, is_signal=not is_time))
        for channel in raw.channels:
            for sweep in channel.sweeps:
                sweep.dt = steps.get(len(sweep.values))
    untimed = [sweep for channel in raw.channels for sweep in channel.sweeps if sweep.dt is None]
    step = _stated_step(variables, raw) if untimed else None
    for sweep in untimed:
        sweep.dt = step
    return raw


def read_numpy(path: Path) -> RawFile:
    try:
        with path.open("rb") as file:
            stored = np.load(file, allow_pickle=False)
            content = {"data": stored} if isinstance(stored, np.ndarray) else dict(stored)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise InputError(
            "the file holds pickled objects, which are unsafe to load. Save plain arrays."
        ) from None
    return _from_variables(dict(_flatten("", content)))


def read_matlab(path: Path) -> RawFile:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):  # MATLAB's -v7.3
        with h5py.File(path, "r") as file:
            found = dict(_flatten("", file))
            # Text is stored as 16-bit integers, and would pass for samples.
            text = [
                name for name in found if file[name.replace(".", "/")].attrs.get("MATLAB_class") == b"char"
            ]
            return _from_variables(
                found | {name: np.array("".join(map(chr, found[name].ravel()))) for name in text}
            )
    return _from_variables(dict(_flatten("", loadmat(path, simplify_cells=True))))
