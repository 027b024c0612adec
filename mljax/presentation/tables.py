"""What every result is shown as: tables and sentences, for the terminal, a notebook and a page."""

import math
from collections.abc import Collection, Iterable, Sequence
from functools import singledispatch
from typing import NamedTuple


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    left: Collection[int] = (0,)  # the columns that are aligned to the left
    is_long: bool = False  # too long for the terminal


class Title(str):
    """A sentence that stands out."""


class Verdict(NamedTuple):
    words: str
    grade: str  # "good", "fair" or "poor" news


Summary = Sequence[Table | Verdict | str | None]


@singledispatch
def summary(result: object) -> Summary:
    """How a result prints. Each job registers its own."""
    raise NotImplementedError


def remarks(result: object) -> list[str]:
    kinds = {"Note": getattr(result, "notes", ()), "Warning": getattr(result, "warnings", ())}
    return [f"{kind}: {text}" for kind, texts in kinds.items() for text in texts]


def number(value: float | None, digits: int = 4) -> str:
    """Rounded to so many digits, and without an exponent below a million."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def span(ends: Iterable[float | None] | None) -> str:
    return " to ".join(number(end, 3) for end in ends or ())


def percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.0%}"
