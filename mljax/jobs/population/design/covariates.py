"""From a column of a table to labels or numbers, with the slips of typing that would spoil a comparison."""

import difflib
import math
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mljax import checks, limits
from mljax.errors import InputError, OptionError, listed
from mljax.jobs.population.design import column_names

Table = Mapping[str, Sequence[object]]

# Also a spreadsheet's errors. "none" and "-" can name a group, but hardly an animal.
_MISSING = re.compile(r"|nan?|<na>|nat|n/a|n\.a\.?|null|\?+|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_NO_UNIT = re.compile(r"none|unknown|missing|n\.?d\.?|-+", re.IGNORECASE)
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

    @property
    def makes_groups(self) -> bool:
        """A trend through two values does too."""
        return bool(self.levels) or len(set(self.values)) == 2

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
    _refuse_missing(name, texts, rows, _MISSING)
    return texts


def _refuse_missing(name: str, texts: Sequence[str], rows: Sequence[str], missing: re.Pattern[str]) -> None:
    if blank := {row: text for row, text in zip(rows, texts, strict=True) if missing.fullmatch(text)}:
        word = next(iter(blank.values()))
        remedy = f" If {word!r} is a name here, spell it out." * word.isalpha()
        raise InputError(
            f"The column {name!r} has no value for {listed(list(blank), 4)}. Fill it in.{remedy}"
        )


def _spelling(label: str) -> str:
    """What 'M 01' and 'm1' have in common, or '1' and '1.0'."""
    plain = unicodedata.normalize("NFKC", label).casefold().replace(" ", "")
    return re.sub(r"(?<![0-9.,])0+(?=[0-9])|(?<=[0-9])[.,]0+$", "", plain)


def labels_of(name: str, column: Sequence[object], rows: Sequence[str]) -> list[str]:
    """`rows` names each row for a message."""
    labels, spellings = _filled(name, column, rows), dict[str, str]()
    for label in [label for label, _ in Counter(labels).most_common()]:
        usual = spellings.setdefault(_spelling(label), label)
        if usual != label:
            raise InputError(
                f"The column {name!r} has {label!r} for {rows[labels.index(label)]!r}, and {usual!r} "
                "elsewhere. Spell them alike, or make them clearly different."
            )
    return labels


def unit_labels(name: str, column: Sequence[object], rows: Sequence[str]) -> list[str]:
    """Of animals, cells and the like."""
    _refuse_missing(name, labels := labels_of(name, column, rows), rows, _NO_UNIT)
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


def _possible_slips(covariate: Covariate) -> list[str]:
    """A warning for each rare level that is spelled much like a common one."""
    counts = Counter(map(str, covariate.values))
    return [
        f"In the column {covariate.name!r}, {rare!r} is a group of its own. Is it a slip for {usual!r}?"
        for rare, usual in permutations(covariate.levels, 2)
        if _RARE * counts[rare] <= counts[usual]
        and difflib.SequenceMatcher(None, rare, usual).ratio() >= _ALIKE
    ]


def _look_like_codes(name: str, column: Sequence[object]) -> bool:
    """Whole numbers that may stand for groups. With only two, it makes no difference."""
    codes = sorted({float(value) for value in column if isinstance(value, numbers.Real)})
    if len(codes) < 3 or not all(map(float.is_integer, codes)) or column_names.names_an_amount(name):
        return False
    count_up = codes[0] in (0, 1) and codes[-1] - codes[0] == len(codes) - 1
    return (count_up or column_names.names_groups(name)) and min(Counter(column).values()) > 1


def doubts_about(covariate: Covariate, column: Sequence[object] | None) -> list[str]:
    """`column` is None if the caller has said that it makes groups."""
    name, doubts = covariate.name, _possible_slips(covariate)
    if column is None or not any(map(_is_number, column)):
        return doubts
    if covariate.levels:
        trend = "leave out --reference" if all(map(_is_number, column)) else "give only numbers"
        doubts.append(
            f"The values of {name!r} are taken as {len(covariate.levels)} groups. Say so with --groups "
            f"{name}. For a trend, {trend}."
        )
    elif _look_like_codes(name, column):
        doubts.append(
            f"The numbers in {name!r} are taken as a straight trend. "
            f"If they stand for groups, add --groups {name}."
        )
    return doubts


def _refuse_stray_text(name: str, texts: list[str], numeric: list[bool], rows: Sequence[str]) -> None:
    """Layers 2/3, 5 and 6 are groups. Among ages, one that says '4 d' is a slip."""
    if min(Counter(texts).values()) < 2 or column_names.names_an_amount(name):
        odd = numeric.index(2 * sum(numeric) < len(numeric))
        raise InputError(
            f"The column {name!r} mixes numbers and text: {rows[odd]!r} has {texts[odd]!r}. "
            f"Give numbers throughout for a trend, or add --groups {name}."
        )


def covariate_of(
    name: str, column: Sequence[object], rows: Sequence[str], reference: object, *, are_groups: bool = False
) -> Covariate:
    """The usual reference is the first level. For numbers it is 0 if that occurs, and else their mean."""
    texts, numeric = _filled(name, column, rows), list(map(_is_number, column))
    if len(set(texts)) == 1:
        raise OptionError(f"The column {name!r} is {texts[0]!r} throughout, so there is nothing to compare.")
    if any(numeric) and not all(numeric) and not are_groups:
        _refuse_stray_text(name, texts, numeric, rows)
    names_a_code = reference is not None and label_of_value(reference) in texts
    if all(numeric) and not are_groups and not (names_a_code and _look_like_codes(name, column)):
        values = [checks.finite(value, f"Each value of {name!r}") for value in column]
        usual = 0.0 if 0 in values else math.fsum(values) / len(values)
        return Covariate(name, values, usual if reference is None else checks.finite(reference, name))
    labels = labels_of(name, column, rows)
    _require_groups(name, labels, rows)
    first = labels[0] if reference is None else label_of_value(reference)
    first = next((label for label in labels if first.isdigit() and _spelling(label) == first), first)
    return Covariate(name, labels, checks.known_name(first, dict.fromkeys(labels), f"level of {name}"))
