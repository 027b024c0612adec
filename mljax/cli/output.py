"""Results go to stdout; progress, notes and errors to stderr."""

import json
import re
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mljax.presentation.tables import Table, Verdict, summary

if TYPE_CHECKING:
    from mljax.presentation.frames import Result


def remark(text: str) -> None:
    """One line. Control characters in a file's name must not reach the terminal."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), file=sys.stderr)


def complain(message: str) -> None:
    remark(f"Error: {message}")


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False))


def show(*parts: Table | Verdict | str | None) -> None:
    from rich.console import Console

    from mljax.presentation.terminal import render

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    Console(width=None if sys.stdout.isatty() else 120).print(render(parts))


def present(results: Sequence["Result"], as_json: bool, plural: str = "") -> None:
    """In JSON, several stand in a list under the key `plural`."""
    if not as_json:
        return show(*(part for one in results for part in summary(one)))
    documents = [one.to_dict() for one in results]
    print_json(documents[0] if len(documents) == 1 else {plural: documents})
