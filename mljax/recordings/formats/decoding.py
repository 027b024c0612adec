"""From bytes to lines of text, whatever wrote them."""

import codecs
import re
from pathlib import Path

from mljax.errors import InputError
from mljax.limits import SETTINGS_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

# Typographic minus signs and spaces, and marks that take no room.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.8 * len(high_bytes) > 0 and head.count(0) < 0.6 * len(head):
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        # Only labels can differ between code pages, and the micro sign is the same byte in the usual ones.
        return "cp1252"
    return "utf-8"


def label_of(field: bytes) -> str:
    """A name or a unit in a binary header, which ends at the first NUL."""
    field = field.split(b"\0")[0]
    try:
        return field.decode().strip()
    except UnicodeDecodeError:
        return field.decode("cp1252", "replace").strip()


def plain(text: str) -> str:
    return text.translate(_PLAIN)


def decode_lines(data: bytes) -> list[str]:
    """The last line is empty if the text ends in a line break."""
    text = data.decode(_encoding(data), errors="replace").rstrip("\0")
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(
            "this is neither text nor a recording format that mljax knows. "
            "Export it as ABF, NWB, Igor, MATLAB, NumPy or delimited text."
        )
    return re.split(r"\r*\n|\r", plain(text))


def read_settings(path: Path) -> str:
    """The text of a small file that a person wrote, such as parameters or a model."""
    try:
        with path.open("rb") as file:
            content = file.read(SETTINGS_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot open it: {error.strerror}. Check the path.") from None
    if len(content) > SETTINGS_FILE_BYTES:
        raise InputError(
            f"it exceeds the limit of {SETTINGS_FILE_BYTES:,} bytes. Check that it is the right file."
        )
    return "\n".join(decode_lines(content))
