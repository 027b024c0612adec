"""Results go to stdout; progress, notes and errors to stderr."""

import json
import re
import sys


def remark(text: str) -> None:
    """One line. Control characters in a file's name must not reach the terminal."""
    print(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text), file=sys.stderr)


def complain(message: str) -> None:
    remark(f"Error: {message}")


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False))


def show(renderable: object) -> None:
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    Console(width=None if sys.stdout.isatty() else 120).print(renderable)
