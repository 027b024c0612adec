"""What a column's heading says of its content. A guess that rests on these is always named in the result."""

import re

_ANIMALS = {"animal", "animals", "mouse", "mice", "rat", "rats", "subject", "donor", "patient"}
_PARTS = {"slice", "section", "hemisphere", "coverslip", "dish", "well"}
_FIXED_IN_ANIMAL = {"genotype", "geno", "sex", "gender", "strain", "line", "species", "cohort", "diet"}
_FIXED_IN_CELL = _FIXED_IN_ANIMAL | {"type", "celltype", "layer", "region"}
_GROUPS = _FIXED_IN_CELL | {"group", "condition", "treatment", "drug", "construct"}
_AMOUNTS = {"dose", "concentration", "conc", "age", "time", "day", "days", "week", "weeks", "temperature"}
_FILLERS = {"id", "no", "nr", "num", "number", "name", "code", "tag", "label"}


def _words(heading: str) -> set[str]:
    """'Mouse ID', 'mouseID' and 'mouse_no.' all say 'mouse'."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return {word[:-2] if word.endswith("id") and word[:-2] in _ANIMALS else word for word in words} - _FILLERS


def is_animal(heading: str) -> bool:
    return len(words := _words(heading)) == 1 and words <= _ANIMALS


def is_part_of_animal(heading: str) -> bool:
    return bool(_words(heading) & _PARTS)


def is_fixed_in_animal(heading: str) -> bool:
    return bool(words := _words(heading) - _ANIMALS) and words <= _FIXED_IN_ANIMAL


def is_fixed_in_cell(heading: str) -> bool:
    return bool(words := _words(heading) - _ANIMALS - {"cell"}) and words <= _FIXED_IN_CELL


def names_groups(heading: str) -> bool:
    return bool(words := _words(heading) - _ANIMALS - {"cell"}) and words <= _GROUPS


def names_an_amount(heading: str) -> bool:
    return bool(_words(heading) & _AMOUNTS)
