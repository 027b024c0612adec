"""From a name as someone typed it into a table to the file or folder that it means."""

import difflib
from collections import defaultdict
from pathlib import Path

from mljax.errors import InputError, listed
from mljax.recordings.formats import SUFFIXES
from mljax.recordings.tables.grids import loosely


class Finder:
    """A path counts from the table's folder, and may have either kind of slash.

    Where nothing has the very name, it may differ in its case or lack a recording's extension.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._contents = folder, dict[Path, dict[str, list[Path]]]()

    def _by_spelling(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._contents:
            self._contents[folder] = found = defaultdict[str, list[Path]](list)
            for path in sorted(folder.iterdir()):
                for name in (path.name, path.stem) if path.suffix.lower() in SUFFIXES else (path.name,):
                    found[loosely(name)].append(path)
        return self._contents[folder]

    def _existing(self, path: Path) -> Path:
        if path.exists() or path == path.parent:
            return path
        folder, name = self._existing(path.parent), loosely(path.name)
        contents = self._by_spelling(folder)
        if len(found := contents.get(name, [])) > 1:
            raise InputError(
                f"{path.name!r} could be {listed([x.name for x in found])}. Give its whole name."
            )
        if not found:
            close = difflib.get_close_matches(name, contents, 1)
            remedy = (
                f"Did you mean {contents[close[0]][0].name!r}?" if close else "Correct it, or remove the row."
            )
            raise InputError(f"{path.name!r} is missing from {folder.resolve()}. {remedy}")
        return found[0]

    def find(self, text: str) -> Path:
        if not text:
            raise InputError("it names no file. Fill it in, or remove the row.")
        if text[1:3] in (":\\", ":/") and not Path(text).drive:
            raise InputError(f"{text!r} is on a Windows drive. Give its path from the table's folder.")
        try:
            return self._existing(self._folder / Path(text.replace("\\", "/")).expanduser())
        except InputError:
            raise
        except (OSError, ValueError, RuntimeError):
            raise InputError(f"{text[:60]!r} cannot be opened as a path. Correct it.") from None
