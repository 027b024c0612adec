"""Which designs are refused, and what is said about the others."""

import numpy as np
import pytest

import mljax
from mljax.jobs.population.design.grouping import make_grouping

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


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"animal": ["1", "01", *"223344"]}, "'01' for 'row 1', and '1' elsewhere"),
        ({"animal": [*"aabbcc", "NA", "NA"]}, "no value for 'row 6'"),
        ({"genotype": ["wt", "ko", "wt", "wt"] + ["ko"] * 4}, "One animal cannot have several values"),
    ],
)
def test_slips_in_the_animals_are_refused(changes, words):
    with pytest.raises(mljax.InputError, match=words):
        grouped(ANIMALS | {"genotype": ANIMALS["type"]} | changes, ["genotype"])


def test_animals_that_are_numbered_within_their_group_are_no_pairs():
    table = {"animal": [1, 1, 2, 2] * 2} | dict.fromkeys(("genotype", "group"), ANIMALS["type"])
    guessed, said = grouped(table, ["genotype"]), grouped(table, ["group"], ["group", "animal"])
    assert guessed.units["animal"].tolist() == said.units["animal"].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    assert "begin anew in each genotype" in guessed.warnings[0] and not said.warnings
    assert "--within group,animal" in grouped(table, ["group"]).warnings[0]


def test_slices_lie_within_animals_whatever_the_order():
    rows = np.arange(16)
    table = {"slice": (rows // 2 % 2).tolist(), "Mouse ID": (rows // 4).tolist(), "t": list("ab" * 8)}
    found = make_grouping(table, ["t"], ["slice", "Mouse ID"], {}, list(map(str, rows)))
    assert [x.max() + 1 for x in found.units.values()] == [4, 8, 16] and "outermost" in found.warnings[0]
    assert "--within Mouse ID" in make_grouping(table, ["t"], [], {}, list(map(str, rows))).warnings[0]


def test_numbers_can_be_groups():
    table, rows = (
        {"line": [1, 1, 2, 2, 2, 3, 3, 3], "layer": ["2/3", 5, 5, "2/3", 6, 6, 5, 6]},
        list("abcdefgh"),
    )
    assert "straight trend" in grouped(table, ["line"], []).warnings[0]
    assert make_grouping(table, ["line"], [], {}, rows, ["line"]).terms == ["line=2", "line=3"]
    assert grouped(table, ["line"], [], line=2).terms == ["line=1", "line=3"]
    assert grouped(table, ["layer"], []).terms == ["layer=5", "layer=6"]
