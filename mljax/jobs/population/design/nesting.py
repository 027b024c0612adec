"""Which rows come from one animal or one cell, however a table numbers them."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError, OptionError
from mljax.jobs.population.design import column_names
from mljax.jobs.population.design.coded_design import numbered
from mljax.jobs.population.design.covariates import Table, label_of_value, unit_labels

CELL, RECORDING = "cell", "recording"


class Nesting(NamedTuple):
    labels: dict[str, list[str]]  # from the outermost level
    warnings: list[str]

    def units(self, count: int) -> dict[str, np.ndarray]:
        """A label counts within the level above, so that each animal may have a cell 1."""
        units = dict(zip(self.labels, map(numbered, _paths(self.labels)), strict=True))
        is_paired = CELL in units and units[CELL].max() + 1 < count
        return units | {RECORDING if is_paired else CELL: np.arange(count)}


def _paths(labels: Mapping[str, list[str]]) -> list[list[tuple[str, ...]]]:
    """For each level, each row's label together with those above it."""
    columns = list(labels.values())
    return [list(zip(*columns[: k + 1], strict=True)) for k in range(len(columns))]


def _spanning(units: Sequence[object], values: Sequence[object]) -> list[object]:
    """The units that have several values."""
    counts = Counter(unit for unit, _ in dict.fromkeys(zip(units, values, strict=True)))
    return [unit for unit, count in counts.items() if count > 1]


def _lies_within(first: str, second: str, labels: Mapping[str, list[str]]) -> bool:
    if column_names.is_part_of_animal(first) and column_names.is_animal(second):
        return True
    is_coarser = 1 < len(set(labels[second])) < len(set(labels[first]))
    may_restart = column_names.is_animal(first) or second == CELL
    return is_coarser and not may_restart and not _spanning(labels[first], labels[second])


def _from_the_outermost(labels: dict[str, list[str]]) -> Nesting:
    order = list(labels)
    for _ in labels:
        for k, (first, second) in enumerate(pairwise(order)):
            if _lies_within(first, second, labels):
                order[k : k + 2] = second, first
                break
    named = ",".join(name for name in order if name != CELL)
    warning = f"--within begins with the outermost level, so its order is taken as {named}."
    return Nesting({name: labels[name] for name in order}, [warning] * (order != list(labels)))


def _restart(labels: Sequence[str], groups: Sequence[str]) -> bool:
    """Does the numbering begin anew in each group, as in 1, 2, 3, 1, 2 or m1, m2, m1, m2?"""
    numbers = defaultdict(list)
    for label, group in zip(labels, groups, strict=True):
        if not (match := re.fullmatch(r"(\D*)([0-9]{1,6})", label)):
            return False
        numbers[group].append((int(match[2]), match[1]))
    firsts = {min(own) for own in numbers.values()}
    return len(firsts) == 1 and firsts.pop()[0] <= 1


def _odd_row(units: Sequence[object], values: Sequence[str], unit: object) -> int:
    """The one with the unit's rarest value."""
    own = [k for k, other in enumerate(units) if other == unit]
    counts = Counter(values[k] for k in own)
    return min(own, key=lambda k: counts[values[k]])


class _Labelled(NamedTuple):
    name: str
    labels: list[str]
    units: Sequence[object]

    def counted_within(self, values: Sequence[str]) -> "_Labelled":
        labels = [f"{value} {label}" for value, label in zip(values, self.labels, strict=True)]
        return _Labelled(self.name, labels, list(zip(values, self.units, strict=True)))


def _beside(
    level: _Labelled, column: str, values: list[str], rows: Sequence[str]
) -> tuple[_Labelled, list[str]]:
    """Where labels recur in several groups, are those the same animals? Also a warning, if in doubt."""
    name, count, mixed = level.name, len(set(level.units)), _spanning(level.units, values)
    is_fixed = (
        column_names.is_fixed_in_cell(column) if name == CELL else column_names.is_fixed_in_animal(column)
    )
    if not mixed or (name == CELL and not is_fixed):
        return level, []
    restarts, remedy = _restart(level.labels, values), f"--within {column},{name}"
    if is_fixed and restarts:
        return level.counted_within(values), [
            f"The numbers in {name!r} begin anew in each {column}, so they are taken as different ones. Say "
            f"so with {remedy}. If one {name} really has several, give the column {column!r} another name."
        ]
    if is_fixed and 2 * len(mixed) < count:
        row = _odd_row(level.units, values, mixed[0])
        raise InputError(
            f"One {name} cannot have several values of {column}, but {level.labels[row]!r} has: see "
            f"{rows[row]!r}. Correct that row. If the labels count within each {column}, say {remedy}."
        )
    is_scattered = len(list(groupby(level.units))) > count
    if is_fixed or (restarts and is_scattered):
        return level, [
            f"The same {name} is listed under several values of {column}, so the comparison is made within "
            f"each {name}. If they are different ones, whose labels count within each {column}, say {remedy}."
        ]
    if len(mixed) == 1 and count > 2:
        row = _odd_row(level.units, values, mixed[0])
        return level, [
            f"Just one {name}, {level.labels[row]!r}, has several values of {column}. Check that "
            f"{rows[row]!r} is no slip in the table."
        ]
    return level, []


def _require_one_animal(table: Table, nesting: Nesting, rows: Sequence[str]) -> None:
    cells = nesting.units(len(rows))[CELL]
    for name in [name for name in table if column_names.is_animal(name) and name not in nesting.labels]:
        owners = dict[int, str]()
        for row, cell, animal in zip(rows, cells, map(label_of_value, table[name]), strict=True):
            if owners.setdefault(cell, animal) != animal:
                raise OptionError(
                    f"{row!r} is listed for the {name} {owners[cell]!r} and for {animal!r}. Add --within "
                    f"{name} if each has its own cell of that name, or correct the table."
                )


def _ignored_animals(table: Table, nesting: Nesting, named: Sequence[str], count: int) -> list[str]:
    level, units = next(iter(nesting.units(count).items()))
    unused = [name for name in table if column_names.is_animal(name) and name not in named]
    shared = [name for name in unused if _spanning(list(map(label_of_value, table[name])), units.tolist())]
    if not shared or any(map(column_names.is_animal, named)):
        return []
    return [
        f"Each {level} is taken as independent, which makes p-values too small if those of one {shared[0]} "
        f"are alike. Add --within {shared[0]}."
    ]


def nesting_of(
    table: Table,
    groups: Mapping[str, list[str]],
    by: Sequence[str],
    within: Sequence[str],
    rows: Sequence[str],
) -> Nesting:
    """`groups` are the columns of `by` that make groups. One that `within` names too is no level itself.

    The labels of the level after it count within its groups.
    """
    named = list(dict.fromkeys([*(name for name in within if name != CELL), *[CELL] * (CELL in table)]))
    if named and named[-1] in by:
        raise OptionError(
            f"The column {named[-1]!r} is named twice. In --within, a column of --by stands only before the "
            "one whose labels count within its groups, as in --within genotype,mouse."
        )
    labels = {name: unit_labels(name, table[name], rows) for name in named if name not in by}
    for k, column in enumerate(named):
        if column in by:
            name = next(later for later in named[k:] if later not in by)
            pairs = zip(map(label_of_value, table[column]), labels[name], strict=True)
            labels[name] = [f"{value} {label}" for value, label in pairs]
    labels, warnings = _from_the_outermost(labels)
    for k, name in enumerate(labels):
        level = _Labelled(name, labels[name], _paths(labels)[k])
        # A litter or a day can hold any mixture of animals.
        holds_animals = any(map(column_names.is_animal, list(labels)[k + 1 :]))
        for column, values in ({} if holds_animals else groups).items():
            level, doubts = _beside(level, column, values, rows)
            warnings += doubts
        labels[name] = level.labels
    nesting = Nesting(labels, warnings)
    _require_one_animal(table, nesting, rows)
    return Nesting(labels, warnings + _ignored_animals(table, nesting, [*by, *within], len(rows)))
