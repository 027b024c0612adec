"""Which reader a file needs. Each reader imports its library only when it is called."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mljax.errors import InputError
from mljax.recordings.formats import (
    abf,
    array_files,
    hdf5,
    heka,
    igor,
    igor_text,
    neo_formats,
    text,
    unsupported,
    winwcp,
    workbooks,
)
from mljax.recordings.raw import RawFile


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]  # none where the format has no fixed first bytes
    read: Callable[[Path], RawFile]


_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF"
_TEXT = Format("text", (".csv", ".tsv", ".txt", ".dat", ".asc", ".atf"), (), text.read_text)
_FORMATS = (
    _TEXT,
    Format("ABF", (".abf",), (b"ABF ", b"ABF2"), abf.read_abf),
    Format("HDF5", (".h5", ".hdf5"), (_HDF5,), hdf5.read_hdf5),
    Format("NWB", (".nwb",), (_HDF5,), hdf5.read_hdf5),
    Format("PatchMaster", (".dat",), (b"DAT2\0", b"DAT1\0", b"DATA\0"), heka.read_heka),
    Format("Igor wave", (".ibw", ".bwav"), (), igor.read_igor_wave),
    Format("Igor experiment", (".pxp",), (), igor.read_igor_experiment),
    Format("Igor text", (".itx", ".awav"), (), igor_text.read_igor_text),
    Format("AxoGraph", (".axgd", ".axgx"), (b"AxGr", b"axgx"), neo_formats.read_axograph),
    Format("WinWCP", (".wcp",), (b"VER=",), winwcp.read_winwcp),
    Format("Spike2", (".smr",), (), neo_formats.read_spike2),
    Format("MATLAB", (".mat",), (b"MATLAB ",), array_files.read_matlab),
    Format("a workbook", workbooks.WORKBOOK_SUFFIXES, (_ZIP, b"\xd0\xcf\x11\xe0"), workbooks.read_workbook),
    Format("NumPy", (".npy", ".npz"), (b"\x93NUMPY", _ZIP), array_files.read_numpy),
)
SUFFIXES = frozenset(suffix for known in _FORMATS for suffix in known.suffixes)


def _choose(path: Path, head: bytes) -> Format:
    by_name = [known for known in _FORMATS if path.suffix.lower() in known.suffixes]
    by_content = [known for known in _FORMATS if head.startswith(known.signatures)]
    if agreed := [known for known in by_name if known in by_content]:
        return agreed[0]
    unsupported.refuse(path.suffix.lower(), head)
    if by_name and by_content:
        raise InputError(
            f"the extension {path.suffix} is wrong: the content is {by_content[0].name}. "
            f"Rename the file to end in {by_content[0].suffixes[0]}."
        )
    if by_name and by_name[0].signatures and by_name[0].name != "MATLAB":
        raise InputError(
            f"the content is not {by_name[0].name}. Check the extension, or export the recording again."
        )
    return (by_name or by_content or [_TEXT])[0]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The libraries remark on metadata that is not used here, some of them on stdout."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


def read_raw(path: Path) -> RawFile:
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"cannot open it: {error.strerror or error}. Check the path.") from None
    if not head:
        raise InputError("the file is empty. Check that it was saved or copied in full.")
    chosen = _choose(path, head)
    with _quietly():
        if chosen is _TEXT:
            return chosen.read(path)
        try:
            return chosen.read(path)
        except InputError:
            raise
        except Exception as error:  # a damaged file can make another library raise anything
            detail = " ".join(str(error).split())[:120] or type(error).__name__
            raise InputError(
                f"cannot read it as {chosen.name} ({detail}). It may be truncated or damaged, "
                "or have the wrong extension."
            ) from error
