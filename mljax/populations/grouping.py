"""An experiment's design: what is compared, how the recordings nest, and whether that can be answered."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mljax import checks, limits
from mljax.errors import OptionError
from mljax.populations.covariates import (
    Covariate,
    Table,
    covariate_of,
    label_of_value,
    labels_of,
    possible_slips,
)

CELL, RECORDING = "cell", "recording"
ANIMAL_COLUMNS = ("animal", "mouse", "rat", "subject", "donor")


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


def numbered(keys: Sequence[Hashable]) -> np.ndarray:
    """From 0, in order of first appearance."""
    numbers = dict[Hashable, int]()
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _rank_within(matrix: np.ndarray, units: np.ndarray) -> int:
    """Of the covariates together with a constant for each unit."""
    sizes = np.bincount(units)
    means = np.zeros((len(sizes), matrix.shape[1]))
    np.add.at(means, units, matrix / sizes[units, None])
    scaled = (matrix - means[units]) / np.maximum(np.abs(matrix).max(0, initial=0), 1e-300)
    return len(sizes) + (int(np.linalg.matrix_rank(scaled, tol=1e-9)) if matrix.size else 0)


def _are_confounded(matrix: np.ndarray) -> bool:
    return _rank_within(matrix, np.zeros(len(matrix), int)) <= matrix.shape[1]


def spare_units(matrix: np.ndarray, units: Sequence[np.ndarray]) -> np.ndarray:
    """The degrees of freedom that the covariates leave for each level's variance."""
    return np.diff([_rank_within(matrix, level) for level in (np.zeros(len(matrix), int), *units)])


def is_answerable(matrix: np.ndarray, units: Sequence[np.ndarray]) -> bool:
    return len(matrix) > 1 and not _are_confounded(matrix) and bool((spare_units(matrix, units) > 0).all())


def without_twins(units: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A level whose units each hold just one of the next level cannot be told from it, and is left out."""
    counts = [level.max() for level in units.values()]
    return {name: level for k, (name, level) in enumerate(units.items()) if counts[k] not in counts[k + 1 :]}


def _require_answerable(grouping: Grouping) -> None:
    matrix, names = grouping.matrix, " and ".join(repr(one.name) for one in grouping.covariates)
    if _are_confounded(matrix):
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
    note = f"{covariate.name} differs within the same {level} in {mixed} of {count} cases."
    doubt = (
        f"Just one {level} has several values of {covariate.name}. Check that this is no slip in the table."
    )
    return note, [doubt] * (mixed == 1 and count > 2)


def _units(labels: Mapping[str, list[str]], count: int) -> dict[str, np.ndarray]:
    """A label counts within the level above, so that each animal may have a cell 1."""
    columns = list(labels.values())
    units = {name: numbered(list(zip(*columns[: k + 1], strict=True))) for k, name in enumerate(labels)}
    is_paired = CELL in units and units[CELL].max() + 1 < count
    return units | {RECORDING if is_paired else CELL: np.arange(count)}


def _require_one_animal(table: Table, units: Mapping[str, np.ndarray], rows: Sequence[str]) -> None:
    for name in [name for name in table if name.lower() in ANIMAL_COLUMNS and name not in units]:
        owners = dict[int, str]()
        for row, cell, animal in zip(rows, units[CELL], map(label_of_value, table[name]), strict=True):
            if owners.setdefault(cell, animal) != animal:
                raise OptionError(
                    f"{row!r} is listed for the {name} {owners[cell]!r} and for {animal!r}. Add --within "
                    f"{name} if each has its own cell of that name, or correct the table."
                )


def make_grouping(
    table: Table,
    by: Sequence[str],
    within: Sequence[str],
    reference: Mapping[str, object],
    rows: Sequence[str],
) -> Grouping:
    """Rows that agree in `within` and in a column `cell` are recordings of one cell."""
    for name in (*by, *within):
        checks.known_name(name, table, "column")
    for name in reference:
        checks.known_name(name, by, "column of --by")
    if twice := [name for name, count in Counter([*by, *within]).items() if count > 1]:
        raise OptionError(f"The column {twice[0]!r} is named twice. Name it once, in --by or in --within.")
    nesting = [name for name in within if name != CELL] + [CELL] * (CELL in table)
    labels = {name: labels_of(name, table[name], rows) for name in nesting}
    every = _units(labels, len(rows))
    _require_one_animal(table, every, rows)
    covariates = [covariate_of(name, table[name], rows, reference.get(name)) for name in by]
    grouping = Grouping(covariates, without_twins(every), labels, [], [])
    limits.require_within(len(grouping.terms), limits.TERMS, "effects", "Name fewer columns in --by")
    _require_answerable(grouping)
    notes = [
        f"Each {name} has a single cell, so the spread between cells includes theirs."
        for name in every
        if name not in grouping.units
    ]
    warnings = [warning for covariate in covariates for warning in possible_slips(covariate)]
    for covariate in covariates:
        for level, units in list(grouping.units.items())[:-1]:
            note, doubts = _how_compared(covariate, level, units)
            notes, warnings = [*notes, note], warnings + doubts
            if note.startswith("Each"):
                break
    unused = [name for name in table if name.lower() in ANIMAL_COLUMNS and name not in (*by, *within)]
    if unused and not nesting[: -1 if CELL in table else None]:
        warnings.append(
            f"The cells are taken as independent, which makes p-values too small if those of one {unused[0]} "
            f"are alike. Add --within {unused[0]}."
        )
    return grouping._replace(notes=notes, warnings=warnings)


def distinct_names(names: Sequence[str], grouping: Grouping) -> list[str]:
    """Where rows share a name, each gets what tells it from the others."""
    if len(set(names)) == len(names):
        return list(names)
    columns = [x for name, x in grouping.labels.items() if name != CELL] + [
        x.values for x in grouping.covariates
    ]
    details = [", ".join(label_of_value(column[k]) for column in columns) for k in range(len(names))]
    return [f"{name} ({detail})" if detail else name for name, detail in zip(names, details, strict=True)]
