"""From bytes to lines of text, whatever wrote them."""

import re
from pathlib import Path

from mljax.errors import InputError
from mljax.limits import SETTINGS_FILE_BYTES

# Among a few labels and many numbers, an Asian code page would take "µV" for one of its own signs.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "mac-roman"),
    *(f"cp{page}" for page in (1250, 1251, 1252, 1253, 1254, 1257)),
)

# Typographic minus signs and spaces, and marks that take no room.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
)


def decoded(data: bytes) -> str:
    import chardet

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return data.decode(found["encoding"] or "utf-8", "replace")


def label_of(field: bytes) -> str:
    """A name or a unit in a binary header, which ends at the first NUL."""
    return decoded(field.split(b"\0")[0]).strip()


def plain(text: str) -> str:
    return text.translate(_PLAIN)


def decode_lines(data: bytes) -> list[str]:
    """The last line is empty if the text ends in a line break."""
    text = decoded(data).rstrip("\0")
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
