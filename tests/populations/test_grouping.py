"""Which designs are refused, and what is said about the others."""

import numpy as np
import pytest

import mljax
from mljax.populations.grouping import make_grouping

ANIMALS = {"animal": list("aabbccdd"), "type": ["wt"] * 4 + ["ko"] * 4}


def grouped(table, by=("type",), within=("animal",), **reference):
    return make_grouping(table, by, within, reference, [f"row {k}" for k in range(8)])


@pytest.mark.parametrize(
    ("changes", "by", "words"),
    [
        ({"animal": list("aaaabbbb")}, ["type"], "only one animal in each group"),
        ({"animal": ["a"] * 8}, ["type"], "the same animal"),
        ({"type": ["wt"] * 8}, ["type"], "nothing to compare"),
        ({"sex": list("mmmmffff")}, ["type", "sex"], "confounded"),
        ({"type": ["wt"] * 4 + ["ko"] * 3 + ["KO"]}, ["type"], "'KO' for 'row 7', and 'ko' elsewhere"),
        ({"type": ["wild"] * 3 + ["wlid"] + ["ko"] * 4}, ["type"], "'wlid' only for 'row 3'.*mean 'wild'"),
        ({"type": ["wt"] * 4 + ["ko"] * 3 + [np.nan]}, ["type"], "no value for 'row 7'"),
        ({"age": [1, 2, 3, "4 d", 5, 6, 7, 8]}, ["age"], "'row 3' has '4 d'"),
        ({"age": [1, 2, 3, np.inf, 5, 6, 7, 8]}, ["age"], "finite"),
        ({}, ["typ"], "Did you mean type"),
        ({}, ["type", "animal"], "named twice"),
    ],
)
def test_what_cannot_be_answered_is_refused(changes, by, words):
    with pytest.raises((mljax.InputError, mljax.OptionError), match=words):
        grouped(ANIMALS | changes, by)


def test_the_reference_is_the_first_level_unless_it_is_named():
    assert grouped(ANIMALS).terms == ["type=ko"] and grouped(ANIMALS, type="ko").terms == ["type=wt"]
    ages = ANIMALS | {"age": [20, 22, 21, 25, 20, 27, 23, 26], "dose": [0, 1, 0, 3] * 2}
    np.testing.assert_array_equal(grouped(ages, ["age", "dose"]).matrix[:2], [[-3, 0], [-1, 1]])


def test_each_animal_may_have_its_own_cell_1():
    table = ANIMALS | {"cell": [1, 2] * 4}
    assert grouped(table).units["cell"].tolist() == list(range(8))
    with pytest.raises(mljax.OptionError, match="for the animal 'a' and for 'b'"):
        grouped(table, within=())


def test_a_repeated_cell_makes_the_design_paired():
    table = {"animal": list("aaaabbbb"), "cell": list("11221122"), "drug": ["before", "after"] * 4}
    grouping = grouped(table, ["drug"])
    assert list(grouping.units) == ["animal", "cell", "recording"] and not grouping.warnings
    assert grouping.units["cell"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_ignoring_the_animals_is_warned_of():
    assert "Add --within animal" in grouped(ANIMALS, within=()).warnings[0]
