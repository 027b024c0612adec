"""Formats that mljax knows of but does not read. Naming them shows that the file is not damaged."""

from mljax.errors import InputError

_BY_SUFFIX = {
    "Spike2's 64-bit format": ".smrx",
    "CED Signal": ".cfs",
    "WinEDR": ".edr",
    "an Igor experiment in HDF5 or unpacked": ".h5xp .uxp",
    "one of PatchMaster's companion files; give the .dat": ".pul .pgf .amp",
    "LabChart": ".adicht",
    "AcqKnowledge": ".acq",
    "LabVIEW TDMS": ".tdms",
    "WinDaq": ".wdq",
    "ACQ4": ".ma",
    "Intan": ".rhd .rhs .clp",
    "Plexon": ".plx .pl2",
    "Blackrock": ".nev .ns2 .ns5 .ns6",
    "Neuralynx": ".ncs",
    "the European Data Format": ".edf .bdf",
    "NIX": ".nix",
    "Parquet or Feather": ".parquet .feather",
    "a Python pickle": ".pkl .pickle",
    "R data": ".rds .rdata",
    "a Prism or Origin project": ".pzfx .prism .opj .opju",
}
_BY_CONTENT: dict[str, bytes | tuple[bytes, ...]] = {
    "CED Signal": b"CEDFILE",
    "LabVIEW TDMS": b"TDSm",
    "pCLAMP 5 or older": (b"\0\0\x80\x3f", b"\0\0\x20\x41"),
    "Parquet or Feather": (b"PAR1", b"ARROW1"),
}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!")


def refuse(suffix: str, head: bytes) -> None:
    names = [name for name, suffixes in _BY_SUFFIX.items() if suffix in suffixes.split()]
    names += [name for name, start in _BY_CONTENT.items() if head.startswith(start)]
    if names:
        raise InputError(
            f"mljax does not read this format ({names[0]}). Export the recording as text, MATLAB or NWB; "
            "in Python, `fit` also takes a signal that neo has read."
        )
    if head.startswith(_ARCHIVES):
        raise InputError("this is a workbook or an archive. Name a workbook .xlsx, or unpack the archive.")
