"""The --out folder of a long job. Wherever the job is killed, the same command finishes it."""

import contextlib
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from mljax.cli.arguments import Arguments
from mljax.cli.output import remark
from mljax.errors import OptionError, listed
from mljax.files import DRAFT_PATTERN, Content, refuse_existing, write_together

RESULT = "result.json"
CHECKPOINTS = "checkpoints"

# These change how a job runs, not what it computes.
_INCIDENTAL = ("out", "overwrite", "json", "memory", "distributed", "checkpoint")
_LEFTOVERS = rf"[0-9a-f]{{32}}\.(npz|json)|{DRAFT_PATTERN}"

# An earlier study may have had more designs, and so more of these.
_PICTURES = r"estimates(-[0-9]+)?\.png"


class OutputFolder:
    """`result.json` is written last. From the first file until the clean-up, a marker names the command."""

    def __init__(self, arguments: Arguments, names: Sequence[str]) -> None:
        """Fails now, not after the work, if the files `names` and the result could not be written."""
        self.path: Path = arguments["out"]
        self.checkpoints, self._names = self.path / CHECKPOINTS, names
        self._keeps_chunks = arguments.get("checkpoint") is not None
        command = repr({name: value for name, value in arguments.items() if name not in _INCIDENTAL})
        self._marker = self.checkpoints / f"saving-{hashlib.sha256(command.encode()).hexdigest()[:16]}"
        if self.path.exists() and not self.path.is_dir():
            raise OptionError(f"--out takes a folder, but {self.path} is a file. Choose another name.")
        if not (arguments["overwrite"] or self._was_killed_while_saving()):
            refuse_existing(*(self.path / name for name in (RESULT, *names)))
        self.path.mkdir(parents=True, exist_ok=True)

    def _was_killed_while_saving(self) -> bool:
        unfinished = any(self.checkpoints.glob("*.npz")) and not (self.path / RESULT).exists()
        return unfinished or self._marker.exists()

    def save(self, result: object, *contents: Content) -> None:
        """`contents` are those of the other files. Once all are safe, the checkpoints go."""
        from mljax.presentation.tagged_json import encoded

        files = dict(zip((*self._names, RESULT), (*contents, encoded(result)), strict=True))
        with contextlib.suppress(OSError):  # the result matters more than the marker
            self.checkpoints.mkdir(exist_ok=True)
            self._marker.touch()
        pictures = _matching(self.path, _PICTURES) if (self.path / RESULT).exists() else []
        write_together({self.path / name: content for name, content in files.items()}, pictures)
        with contextlib.suppress(OSError):
            leftovers = [] if self._keeps_chunks else _matching(self.checkpoints, _LEFTOVERS)
            markers = _matching(self.checkpoints, r"saving-[0-9a-f]{16}")
            for path in (*_matching(self.path, DRAFT_PATTERN), *leftovers, *markers):
                path.unlink()
            self.checkpoints.rmdir()
        remark(f"Saved {listed([RESULT, *self._names])} in {self.path}.")


def _matching(folder: Path, pattern: str) -> list[Path]:
    return [path for path in folder.iterdir() if re.fullmatch(pattern, path.name)]


def is_own_table(file: Path) -> bool:
    """A table that a job wrote, finished or not, and so no recording."""
    if file.name == "predictions.csv":
        return file.with_name("prediction.html").exists()
    beside = (file.with_name(name).exists() for name in (RESULT, CHECKPOINTS))
    return file.name in (
        "fits.csv",
        "estimates.csv",
        "effects.csv",
        "experiments.csv",
        "inputs.csv",
        "draws.csv",
        "candidates.csv",
        "sensitive.csv",
        "stimulus.csv",
        "stimulus.atf",
    ) and any(beside)
