"""Ordering files, and writing them so that an interruption or a second run loses nothing."""

import contextlib
import os
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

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


def _draft_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}.part")


def _write(draft: Path, content: Content) -> None:
    draft.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("xb") as file:
        for piece in [content] if isinstance(content, str | bytes) else content:
            # A file name that is not valid Unicode may have found its way into the text.
            file.write(piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece)
        file.flush()
        os.fsync(file.fileno())


def _discard(drafts: Iterable[Path]) -> None:
    for draft in drafts:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(path: str | os.PathLike[str], content: Content, *, overwrite: bool) -> None:
    """The file appears whole or not at all. A large `content` comes in pieces."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    draft = _draft_beside(path)
    try:
        _write(draft, content)
        draft.replace(path)
    finally:
        _discard([draft])


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """After an error or Ctrl-C, what has moved is moved back."""
    try:
        for source, target in moves:
            source.replace(target)
    except BaseException:
        for source, target in reversed(moves):
            if target.exists() and not source.exists():
                target.replace(source)
        raise


def write_together(files: Mapping[Path, Content], outdated: Iterable[Path] = ()) -> None:
    """Replace all of the files or none, and remove those that are `outdated` with them.

    The last file goes first and comes last. So even after a power cut, it vouches for those beside it.
    """
    drafts = {path: _draft_beside(path) for path in files}
    old = {path: _draft_beside(path) for path in (*reversed(drafts), *outdated) if path.is_file()}
    try:
        for path, draft in drafts.items():
            _write(draft, files[path])
        _move_all([*old.items(), *((draft, path) for path, draft in drafts.items())])
    finally:
        _discard(drafts.values())
    _discard(old.values())


def natural_order(name: str) -> list[int | str]:
    """Sorts 2 before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]
