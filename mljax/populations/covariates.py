"""From a column of a table to labels or numbers, with the slips of typing that would spoil a comparison."""

import difflib
import math
import numbers
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mljax import checks, limits
from mljax.errors import InputError, OptionError, listed

Table = Mapping[str, Sequence[object]]

_MISSING = ("", "nan", "<na>", "nat", "n/a", "#n/a", "#div/0!", "#value!", "#ref!")
_ALIKE = 0.75  # of two spellings, by difflib's ratio
_RARE = 4  # a level may be a slip if a similar one has this many times its rows


class Covariate(NamedTuple):
    """One of the columns whose effects are wanted."""

    name: str
    values: list[str] | list[float]
    reference: str | float

    @property
    def levels(self) -> list[str]:
        """The reference comes first. A numeric column has none."""
        return (
            list(dict.fromkeys([self.reference, *map(str, self.values)]))
            if isinstance(self.reference, str)
            else []
        )

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] or [self.name]

    def coded(self, values: Sequence[object]) -> np.ndarray:
        """(values, terms)."""
        if isinstance(self.reference, str):
            return np.equal.outer(np.array(values, object), np.array(self.levels[1:], object)).astype(float)
        return np.array(values, float)[:, None] - self.reference


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def label_of_value(value: object) -> str:
    """A spreadsheet keeps the animal 7 as 7.0."""
    return f"{value:.15g}" if isinstance(value, float) else " ".join(str(value).split())


def _filled(name: str, column: Sequence[object], rows: Sequence[str]) -> list[str]:
    texts = ["" if value is None else label_of_value(value) for value in column]
    if blank := [row for row, text in zip(rows, texts, strict=True) if text.lower() in _MISSING]:
        raise InputError(f"The column {name!r} has no value for {listed(blank, 4)}. Fill it in.")
    return texts


def labels_of(name: str, column: Sequence[object], rows: Sequence[str]) -> list[str]:
    """`rows` names each row for a message."""
    labels, spellings = _filled(name, column, rows), dict[str, str]()
    for label in [label for label, _ in Counter(labels).most_common()]:
        usual = spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().replace(" ", ""), label)
        if usual != label:
            raise InputError(
                f"The column {name!r} has {label!r} for {rows[labels.index(label)]!r}, and {usual!r} "
                "elsewhere. Spell them alike, or make them clearly different."
            )
    return labels


def _require_groups(name: str, labels: list[str], rows: Sequence[str]) -> None:
    counts = Counter(labels)
    limits.require_within(len(counts), limits.TERMS, f"groups in {name!r}", "Compare fewer groups")
    for label in [label for label, count in counts.items() if count == 1]:
        close = difflib.get_close_matches(label, [other for other in counts if counts[other] > 1], 1, 0.4)
        remedy = f"Did you mean {close[0]!r}?" if close else "Correct it, or leave that row out."
        raise InputError(
            f"The column {name!r} has {label!r} only for {rows[labels.index(label)]!r}, and one recording "
            f"is no group. {remedy}"
        )


def possible_slips(covariate: Covariate) -> list[str]:
    """A warning for each rare level that is spelled much like a common one."""
    counts = Counter(map(str, covariate.values))
    return [
        f"In the column {covariate.name!r}, {rare!r} is a group of its own. Is it a slip for {usual!r}?"
        for rare, usual in permutations(covariate.levels, 2)
        if _RARE * counts[rare] <= counts[usual]
        and difflib.SequenceMatcher(None, rare, usual).ratio() >= _ALIKE
    ]


def covariate_of(name: str, column: Sequence[object], rows: Sequence[str], reference: object) -> Covariate:
    """The usual reference is the first level. For numbers it is 0 if that occurs, and else their mean."""
    texts, numeric = _filled(name, column, rows), list(map(_is_number, column))
    if len(set(texts)) == 1:
        raise OptionError(f"The column {name!r} is {texts[0]!r} throughout, so there is nothing to compare.")
    if any(numeric) and not all(numeric):
        odd = numeric.index(2 * sum(numeric) < len(numeric))
        raise InputError(
            f"The column {name!r} mixes numbers and text: {rows[odd]!r} has {texts[odd]!r}. "
            "Give numbers throughout for a trend, or names throughout for groups."
        )
    if all(numeric):
        values = [checks.finite(value, f"Each value of {name!r}") for value in column]
        usual = 0.0 if 0 in values else math.fsum(values) / len(values)
        return Covariate(name, values, usual if reference is None else checks.finite(reference, name))
    labels = labels_of(name, column, rows)
    _require_groups(name, labels, rows)
    first = labels[0] if reference is None else label_of_value(reference)
    return Covariate(name, labels, checks.known_name(first, dict.fromkeys(labels), f"level of {name}"))
