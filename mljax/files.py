"""Ordering files, and writing them so that an interruption or a second run loses nothing."""

import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mljax.errors import OptionError

# What a killed write leaves behind.
DRAFT_PATTERN = r"\.[0-9a-f]{16}\.part"

Content = str | bytes | Iterable[str | bytes]


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if path.exists():
            raise OptionError(
                f"{path} exists already. Choose another name, or overwrite it with --overwrite."
            )


def write_atomically(path: str | os.PathLike[str], content: Content, *, overwrite: bool) -> None:
    """The file appears whole or not at all. A large `content` comes in pieces."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            for piece in [content] if isinstance(content, str | bytes) else content:
                # A file name that is not valid Unicode may have found its way into the text.
                file.write(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def natural_order(name: str) -> list[Any]:
    """Sorts 2 before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
