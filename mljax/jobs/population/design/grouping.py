"""An experiment's design: what is compared, how the recordings nest, and whether that can be answered."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mljax import checks, limits
from mljax.errors import OptionError
from mljax.jobs.population.design.coded_design import CodedDesign, are_confounded, spare_units, without_twins
from mljax.jobs.population.design.covariates import (
    Covariate,
    Table,
    covariate_of,
    doubts_about,
    label_of_value,
)
from mljax.jobs.population.design.nesting import CELL, nesting_of


class Grouping(NamedTuple):
    covariates: list[Covariate]
    units: dict[str, np.ndarray]  # each row's unit at each level, from the outermost to the rows themselves
    labels: dict[str, list[str]]  # the columns that these come from
    notes: list[str]
    warnings: list[str]

    @property
    def size(self) -> int:
        return len(self.units[CELL])

    @property
    def terms(self) -> list[str]:
        return [term for covariate in self.covariates for term in covariate.terms]

    @property
    def matrix(self) -> np.ndarray:
        """(rows, terms)."""
        return np.hstack([np.zeros((self.size, 0)), *(one.coded(one.values) for one in self.covariates)])

    @property
    def coded(self) -> CodedDesign:
        return CodedDesign(self.matrix, self.units, self.covariates)


def _require_answerable(grouping: Grouping) -> None:
    matrix, names = grouping.matrix, " and ".join(repr(one.name) for one in grouping.covariates)
    if are_confounded(matrix):
        raise OptionError(
            f"The columns {names} are confounded: one follows from the others, so their effects cannot be "
            "told apart. Leave one out of --by."
        )
    spare = spare_units(matrix, list(grouping.units.values()))
    for level, units, left in zip(grouping.units, grouping.units.values(), spare, strict=True):
        if not units.max():
            raise OptionError(
                f"All recordings have the same {level}, so the spread from one to another is unknown. "
                f"Add another {level}" + ", or leave out --within." * (level != CELL) + "." * (level == CELL)
            )
        if not left:
            raise OptionError(
                f"With only one {level} in each group, an effect of {names} cannot be told from the chance "
                f"difference between one {level} and another, however much is recorded from each. "
                f"Record at least two in a group, or both groups from the same {level}."
            )


def _how_compared(covariate: Covariate, level: str, units: np.ndarray) -> tuple[str, list[str]]:
    """A note on whether the comparison is between the units of `level` or within them, and any warnings."""
    pairs, count = set(zip(units.tolist(), covariate.values, strict=True)), units.max() + 1
    mixed = sum(size > 1 for size in Counter(unit for unit, _ in pairs).values())
    if not mixed:
        sizes = Counter(value for _, value in pairs)
        warnings = [
            f"The group {value!r} comes from a single {level}, so its test rests on the spread in the others."
            for value in covariate.levels
            if sizes[value] == 1
        ]
        return f"Each {level} has one value of {covariate.name}, so the sample size is {count}.", warnings
    return f"{covariate.name} differs within the same {level} in {mixed} of {count} cases.", []


def _remarks(grouping: Grouping, levels: Collection[str]) -> tuple[list[str], list[str]]:
    """Notes and warnings. `levels` also has those that were left out."""
    warnings, notes = (
        list[str](),
        [
            f"Each {name} has a single cell, so the spread between cells includes theirs."
            for name in levels
            if name not in grouping.units
        ],
    )
    for covariate in grouping.covariates:
        for level, units in list(grouping.units.items())[:-1]:
            note, doubts = _how_compared(covariate, level, units)
            notes, warnings = [*notes, note], warnings + doubts
            if note.startswith("Each"):
                break
    for name in grouping.coded.slopes:
        column, _, level = name.rpartition(" by ")
        notes.append(
            f"The effect of {column} may differ from one {level} to another, and its test allows for that."
        )
    return notes, warnings


def make_grouping(
    table: Table,
    by: Sequence[str],
    within: Sequence[str],
    reference: Mapping[str, object],
    rows: Sequence[str],
    groups: Collection[str] = (),
) -> Grouping:
    """Rows that agree in `within` and in a column `cell` are recordings of one cell.

    The columns of `by` that are among `groups` make groups even if they hold numbers.
    """
    for name in (*by, *within):
        checks.known_name(name, table, "column")
    for name in (*reference, *groups):
        checks.known_name(name, by, "column of --by")
    if twice := [name for names in (by, within) for name, count in Counter(names).items() if count > 1]:
        raise OptionError(f"The column {twice[0]!r} is named twice. Name it once.")
    covariates = [
        covariate_of(name, table[name], rows, reference.get(name), are_groups=name in groups) for name in by
    ]
    warnings = [
        doubt
        for one in covariates
        for doubt in doubts_about(one, None if one.name in groups else table[one.name])
    ]
    values = {one.name: list(map(label_of_value, one.values)) for one in covariates if one.makes_groups}
    nesting = nesting_of(table, values, by, within, rows)
    levels = nesting.units(len(rows))
    grouping = Grouping(covariates, without_twins(levels), nesting.labels, [], [])
    limits.require_within(len(grouping.terms), limits.TERMS, "effects", "Name fewer columns in --by")
    _require_answerable(grouping)
    notes, doubts = _remarks(grouping, levels)
    return grouping._replace(notes=notes, warnings=warnings + nesting.warnings + doubts)


def distinct_names(names: Sequence[str], grouping: Grouping) -> list[str]:
    """Where rows share a name, each gets what tells it from the others."""
    if len(set(names)) == len(names):
        return list(names)
    columns = [x for name, x in grouping.labels.items() if name != CELL] + [
        x.values for x in grouping.covariates
    ]
    details = [", ".join(label_of_value(column[k]) for column in columns) for k in range(len(names))]
    return [f"{name} ({detail})" if detail else name for name, detail in zip(names, details, strict=True)]
