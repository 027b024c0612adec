"""WaveSurfer, Stimfit and plain HDF5 files, through h5py.

PyWaveSurfer pins an old NumPy, and Stimfit's library is not on PyPI.
"""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mljax.errors import InputError
from mljax.files import natural_order
from mljax.recordings import timing, units
from mljax.recordings.formats import array_files, nwb
from mljax.recordings.formats.decoding import label_of
from mljax.recordings.raw import RawChannel, RawFile, Signal

if TYPE_CHECKING:
    import h5py

# WaveSurfer's names for each field, from the newest version to the oldest.
_WAVESURFER = {
    "rate": ("AcquisitionSampleRate", "Acquisition/SampleRate"),
    "names": ("AIChannelNames", "Acquisition/AnalogChannelNames", "Acquisition/ChannelNames"),
    "units": ("AIChannelUnits", "Acquisition/AnalogChannelUnits", "Acquisition/ChannelUnits"),
    "scales": ("AIChannelScales", "Acquisition/AnalogChannelScales", "Acquisition/ChannelScales"),
    "active": ("IsAIChannelActive", "Acquisition/IsAnalogChannelActive", "Acquisition/IsChannelActive"),
    "calibration": ("AIScalingCoefficients", "Acquisition/AnalogScalingCoefficients"),
}


def _text(value: bytes | str | np.ndarray) -> str:
    value = np.ravel(value)[0]
    return label_of(value if isinstance(value, bytes) else str(value).encode())


def _numbered(group: "h5py.Group", *prefixes: str) -> list[str]:
    return sorted((name for name in group if name.startswith(prefixes)), key=natural_order)


def _wavesurfer(file: "h5py.File") -> RawFile:
    """Counts become volts by each input's polynomial, and then its own unit by a scale."""
    header = {}
    for field, names in _WAVESURFER.items():
        name = next((name for name in names if name in file["header"]), None)
        if name is None:
            raise InputError(f"this WaveSurfer file is too old: it lacks {names[0]}. Export it as MATLAB.")
        header[field] = np.asarray(file["header"][name][()])
    dt, channels = timing.in_milliseconds(1 / float(header["rate"].item()), 1e3), []
    for row, k in enumerate(np.flatnonzero(header["active"])):
        sweeps = [
            Signal(
                name,
                np.polyval(header["calibration"][row, ::-1], file[name]["analogScans"][row].astype(float))
                / header["scales"].ravel()[k],
                dt,
            )
            for name in _numbered(file, "sweep_", "trial_")
        ]
        channels.append(
            RawChannel(_text(header["names"].ravel()[k]), _text(header["units"].ravel()[k]), sweeps)
        )
    return RawFile(channels)


def _stimfit(file: "h5py.File") -> RawFile:
    channels = []
    for key in _numbered(file["channels"], "ch"):
        stored = np.ravel(file["channels"][key][()])[0]
        group, sweeps, unit = file[stored if stored in file else _text(stored)], [], ""
        for name in _numbered(group, "section_"):
            about = group[name]["description"][0]
            unit, factor = _text(about["yunits"]), units.to_milliseconds(_text(about["xunits"]))
            # Stimfit itself takes every step to be in ms.
            dt = timing.in_milliseconds(float(about["dt"]), factor or 1.0)
            sweeps.append(Signal(name, np.asarray(group[name]["data"], float), dt))
        channels.append(RawChannel(_text(stored), unit, sweeps))
    return RawFile(channels)


def read_hdf5(path: Path) -> RawFile:
    import h5py

    with h5py.File(path, "r") as file:
        if "nwb_version" in file and "nwb_version" not in file.attrs:
            raise InputError("this is NWB 1, which mljax cannot read. Convert it to NWB 2, as IPFX can.")
        if "header" in file and _numbered(file, "sweep_", "trial_"):
            return _wavesurfer(file)
        if all(name in file for name in ("channels/ch0", "description")):
            return _stimfit(file)
        if "nwb_version" not in file.attrs:
            return array_files.from_hdf5(file)
    return nwb.read_nwb(path)
