"""What a waiting user is waiting for: the library logs each stage, and counts what is done."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from mljax.cli.output import remark

if TYPE_CHECKING:
    from rich.progress import Progress

# In a log, a stage that comes round again gets a line only after this many seconds of silence.
_PATIENCE = 10.0

_BEGAN = time.monotonic()


class _Lines(logging.Handler):
    """For a log: a line for each stage, and for each tenth of the work."""

    def __init__(self, noun: str) -> None:
        super().__init__()
        self._noun, self._last, self._said = noun, time.monotonic(), set[str | int]()

    def _say(self, topic: str | int, text: str) -> None:
        if topic not in self._said or time.monotonic() > self._last + _PATIENCE:
            self._said.add(topic)
            self._last = time.monotonic()
            remark(f"[{self._last - _BEGAN:3.0f} s] {text}")

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage(), f"{record.getMessage()}...")

    def count(self, done: int, total: int) -> None:
        if done < total:
            self._say(10 * done // total, f"{self._noun}: {done} of {total}")


class _Bar(logging.Handler):
    """For a terminal: one line, which is rewritten."""

    def __init__(self, bar: "Progress", noun: str) -> None:
        super().__init__()
        self._bar, self._noun, self._task = bar, noun, bar.add_task("Starting", total=None, done="")

    def emit(self, record: logging.LogRecord) -> None:
        self._bar.update(self._task, description=record.getMessage(), refresh=True)

    def count(self, done: int, total: int) -> None:
        self._bar.update(self._task, completed=done, total=total, done=f"{self._noun}: {done} of {total}")


def _terminal_bar() -> "Progress":
    from rich import progress
    from rich.console import Console

    words, done = progress.TextColumn("{task.description}"), progress.TextColumn("{task.fields[done]}")
    times = progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
    return progress.Progress(
        words, progress.BarColumn(), done, *times, console=Console(stderr=True), transient=True
    )


@contextlib.contextmanager
def shown(noun: str, *, quiet: bool = False) -> Iterator[Callable[[int, int], None] | None]:
    """Shows the stages on stderr. Yields the function to call with the number done, and the total."""
    if quiet:
        yield None
        return
    with contextlib.ExitStack() as stack:
        display = _Bar(stack.enter_context(_terminal_bar()), noun) if sys.stderr.isatty() else _Lines(noun)
        log = logging.getLogger("mljax")
        stack.callback(log.setLevel, log.level)
        stack.callback(log.removeHandler, display)
        log.setLevel(logging.INFO)
        log.addHandler(display)
        yield display.count
