"""The named arrays in a MATLAB, NumPy or HDF5 file, at any depth."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mljax.errors import InputError
from mljax.recordings.formats.named_arrays import from_variables
from mljax.recordings.raw import RawFile

if TYPE_CHECKING:
    import h5py

_DEEPEST = 20


def _flatten(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays inside structs, cells and record arrays. A dot marks each level."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__"):
                yield from _flatten(f"{name}.{key}".lstrip("."), inner)
        return
    array = np.asarray(value)
    if array.dtype.names and array.dtype.hasobject:
        for index, struct in enumerate(array.ravel(order="F")):
            fields = {key: struct[key] for key in array.dtype.names}
            yield from _flatten(name if array.size == 1 else f"{name}{index}", fields)
    elif array.dtype.names:
        yield from _flatten(name, {key: array[key] for key in array.dtype.names})
    elif array.dtype == object and isinstance(value, np.ndarray):
        for index, inner in enumerate(array.ravel(order="F")):
            yield from _flatten(name if array.size == 1 else f"{name}{index}", inner)
    elif array.dtype.kind in "fiuU" and array.size:
        yield name, array.reshape(()) if array.size == 1 else array


def _contents(item: "h5py.HLObject", depth: int = 0) -> object:
    """As `loadmat` would give them. MATLAB's -v7.3 stores cells as references, and turns every array over."""
    import h5py

    if depth > _DEEPEST:
        raise InputError(f"its arrays are nested over {_DEEPEST} deep. Save the sweeps as plain arrays.")
    if isinstance(item, h5py.Group):
        inner = {key: item[key] for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink)}
        found = {key: _contents(one, depth + 1) for key, one in inner.items() if not key.startswith("#")}
        # A struct array keeps each field as a cell that has no class of its own.
        if inner and all(_is_cell(one) and "MATLAB_class" not in one.attrs for one in inner.values()):
            rows = zip(
                *(cell.ravel() for cell in found.values() if isinstance(cell, np.ndarray)), strict=True
            )
            return _cell([dict(zip(found, row, strict=True)) for row in rows])
        return found
    if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_empty") or item.shape is None:
        return None
    if _is_cell(item):
        return _cell([_contents(item.file[one], depth + 1) for one in np.ravel(item[()])])
    if item.attrs.get("MATLAB_class") == b"char":
        return np.array("".join(map(chr, np.ravel(item[()]))))
    if h5py.check_string_dtype(item.dtype):
        return np.array(item.asstr(errors="replace")[()], str)
    return np.transpose(item[()]) if "MATLAB_class" in item.attrs else item[()]


def _is_cell(item: "h5py.HLObject") -> bool:
    import h5py

    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _cell(entries: list[object]) -> np.ndarray:
    return np.fromiter(entries, object, len(entries))


def from_hdf5(file: "h5py.File") -> RawFile:
    return from_variables(dict(_flatten("", _contents(file))))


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
    return from_variables(dict(_flatten("", content)))


def read_matlab(path: Path) -> RawFile:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return from_hdf5(file)
    return from_variables(dict(_flatten("", loadmat(path))))
