"""Results go to stdout; progress, notes and errors to stderr."""

import contextlib
import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any


def remark(text: str) -> None:
    """One line. Control characters in a file's name must not reach the terminal."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), file=sys.stderr)


def complain(message: str) -> None:
    remark(f"Error: {message}")


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def show(renderable: Any) -> None:
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    Console(width=None if sys.stdout.isatty() else 120).print(renderable)


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log, a line for each tenth of a long job."""
    if not sys.stderr.isatty():
        tenths = set()

        def log(done: int, total: int) -> None:
            if (tenth := 10 * done // total) not in tenths and done < total:
                tenths.add(tenth)
                remark(f"{description}: {done} of {total}")

        yield log
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(f"{description} (a first run compiles)", total=None)
        yield lambda done, total: bar.update(task, description=description, completed=done, total=total)


class Stages:
    """A line for each stage of a long job, in a terminal or a log."""

    def __init__(self) -> None:
        self._began, self._done = time.monotonic(), ""

    def begin(self, stage: str) -> None:
        remark(f"[{time.monotonic() - self._began:3.0f} s] {self._done}{stage.capitalize()}...")

    def count(self, done: int, total: int) -> None:
        self._done = f"{done} of {total} done. "
