"""What the long commands share: a folder, a cluster, checkpoints and a display of their progress."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict

from mljax import checks
from mljax.cli import cluster, startup, waiting
from mljax.cli.arguments import Arguments
from mljax.cli.folder import OutputFolder


class Keywords(TypedDict):
    memory_mib: float | None
    checkpoint: Path | None
    progress: Callable[[int, int], None] | None


class Job(NamedTuple):
    folder: OutputFolder | None
    reports: bool  # in a cluster, only the first process does, once the block has ended
    keywords: Keywords


@contextlib.contextmanager
def long_job(given: Arguments, noun: str, files: Sequence[str]) -> Iterator[Job]:
    """It counts its `noun`, and will write the `files` beside its result."""
    checks.memory_budget(given["memory"])
    folder = OutputFolder(given, files) if given["out"] else None
    chunks = given["checkpoint"] or (folder.checkpoints if folder else None)
    startup.start_jax()
    with (
        cluster.shared_work(given["distributed"]) as reports,
        waiting.shown(noun, quiet=not reports) as progress,
    ):
        yield Job(folder, reports, Keywords(memory_mib=given["memory"], checkpoint=chunks, progress=progress))
