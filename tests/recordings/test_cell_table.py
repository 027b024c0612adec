"""The table of an experiment's cells, as people keep it."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cells import spike_train, stepped_cell, write_csv

import mljax
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.tables.cell_table import lists_cells, read_cell_table
from mljax.recordings.tables.entries import read_entry, sweeps_in

ROWS = [
    {"file": "day 1/a.csv", "type": "D1", "age": 20.5, "sweeps": [0, 2, 3]},
    {"file": "day 1/b.csv", "type": "D2", "age": 31.0, "sweeps": None},
]
SPELLINGS = {
    "plain": 'file,type,age,sweeps\nday 1/a.csv,D1,20.5,"0,2-3"\nday 1/b.csv,D2,31,\n',
    "german": "sep=;\r\nDatei-Liste\r\n\r\nFile name;Type;Age;Sweeps\r\nday 1\\a.csv;D1;20,5;0, 2 - 3\r\n"
    "DAY 1\\B.CSV;D2;31;all\r\n;;;\r\n",
    "tabs": "folder\tfile\ttype\tage\tsweep\n\t\t\t(days)\t\nday 1\ta\t D1 \t20.5\t0 2 3\n"
    "# lost\nday 1\tb\tD2\t31\n",
}


@pytest.fixture
def folder(cli):
    for name in "ab":
        write_csv(Path("day 1", f"{name}.csv"), spike_train())


def rows_of(run):
    assert run.code == 0, run.err
    return [{key: row[key] for key in ROWS[0]} for row in run.json["cells"]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_cells(cli, folder, spelling, encoding):
    Path("cells.csv").write_bytes(SPELLINGS[spelling].encode(encoding))
    assert rows_of(cli("info", "cells.csv", "--json")) == ROWS


def test_a_workbook(cli, folder):
    rows = [
        ["My cells"],
        ["File", "Type", "Age", "Sweeps"],
        ["day 1/a", "D1", 20.5, "0,2-3"],
        ["day 1/b", "D2", 31],
    ]
    book = openpyxl.Workbook()
    book.active.append(["nothing"])
    sheet = book.create_sheet("cells")
    for row in rows:
        sheet.append(row)
    book.save("cells.xlsx")
    run = cli("info", "cells.xlsx", "--json")
    assert rows_of(run) == ROWS and "Left out the sheet(s) 'Sheet'" in run.err


def test_a_workbook_is_read_as_it_is_seen(cli, folder):
    book = openpyxl.Workbook()
    book.active.append(["File", "Sweeps", "Window (s)", "Include", "Sweeps used"])
    for name, sweeps, include in zip(
        "abcd", ("0", None, None, None), ("yes", "yes", "yes", "no"), strict=True
    ):
        write_csv(Path(f"{name}.csv"), spike_train())
        book.active.append([f"{name}.csv", sweeps, "0.01:0.05", include, 3])
    book.active.merge_cells("B2:B3")
    book.active.row_dimensions[4].hidden = True
    book.save("cells.xlsx")
    run = cli("info", "cells.xlsx", "--json")
    assert [(x["file"], x["sweeps"], x["window"]) for x in run.json["cells"]] == [
        (name, [0], [10, 50]) for name in ("a.csv", "b.csv")
    ]
    assert all(words in run.err for words in ("hidden row(s) '4'", "'include'", "'sweeps_used' does not set"))
    book.active["B2"] = "#REF!"
    book.save("cells.xlsx")
    assert "its sweeps are '#REF!'" in cli("info", "cells.xlsx").err


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1250", ["myš", "léčená"]), ("cp1250", ["żółć", "ciężki"]), ("cp1252", ["10 µM", "traité"])],
)
def test_a_windows_code_page_keeps_its_letters(cli, folder, encoding, words):
    Path("cells.csv").write_text("file;group\nday 1/a;{}\nday 1/b;{}\n".format(*words), encoding)
    assert [row["group"] for row in cli("info", "cells.csv", "--json").json["cells"]] == words


def test_names_that_look_like_numbers_stay_names(cli):
    for k in (1, 2):
        write_csv(Path(f"2024.01.0{k}.csv"), spike_train())
    Path("cells.csv").write_text("cell,clone\n2024.01.01,2D3\n2024.01.02,1E4\n")
    assert [row["clone"] for row in cli("info", "cells.csv", "--json").json["cells"]] == ["2D3", "1E4"]


def test_info_names_the_steps_that_cannot_be_timed(cli):
    np.savez("a.npz", mV=stepped_cell((0, 0, 0))[0], dt_ms=0.1)
    Path("cells.csv").write_text("file,steps\na.npz,-50:50\n")
    assert "would refuse this table. Line 2" in cli("info", "cells.csv").err


def test_without_a_column_of_files_the_cells_name_them(folder):
    Path("day 1/cells.csv").write_text("cell,type\na,D1\nb,D2\n")
    assert [entry.path.name for entry in read_cell_table(Path("day 1/cells.csv")).entries] == [
        "a.csv",
        "b.csv",
    ]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            "day 1/aa.csv\nday 2/b.csv",
            "Line 2: 'aa.csv' is missing.*mean 'a.csv'.*Line 3: 'day 2' is missing",
        ),
        ("day 1/a.csv\nday 1/A", "Line 3: it repeats sweeps of 'a.csv' from line 2"),
        ("day 1/a.csv,0-4\nday 1/a.csv,4-9", "repeats sweeps"),
        ("day 1/a.csv,9-4", "its sweeps are '9-4'"),
        ("day 1/a.csv,0-99999999999", "its sweeps are"),
        (f"day 1/a.csv,{datetime.date(2026, 3, 8)}", "turned its sweeps into the date"),
        ("day 1/a.csv,3,4,5,6", "line 2 has more values than there are headings"),
        ("day 1/a.csv,,ten", "the column steps takes the first level"),
        (",3", "Line 2: it names no file"),
        ("D:\\data\\a.abf", "Windows drive"),
        ("", "no rows"),
        ('day 1/a.csv,"0,\nday 1/b.csv,1,', "line 2 opens a quotation mark"),
    ],
)
def test_faults_are_named_by_their_lines(folder, rows, words):
    Path("cells.csv").write_text(f"file,sweeps,steps\n{rows}\n")
    with pytest.raises(mljax.InputError, match=words):
        read_cell_table(Path("cells.csv"))


def test_a_mistyped_level_or_number_is_named_before_any_recording_is_read(cli, monkeypatch):
    monkeypatch.setattr("mljax.cli.table_inputs.read_entry", lambda *_, **__: pytest.fail("it was read"))
    for name in "abcde":
        Path(f"{name}.csv").touch()
    Path("cells.csv").write_text("cell;type;mass\na;wild;1,250\nb;wild;2\nc;wlid;3\nd;ko;4\ne;ko;5\n")
    assert "'wlid' only for 'c on line 4'" in cli("population", "cells.csv", "--by", "Type").err
    assert "line 2: '1,250' could be 1250 or 1.25" in cli("population", "cells.csv", "--by", "mass").err


@pytest.mark.parametrize("seed", range(5))
def test_any_list_of_sweeps_reads_back(seed):
    rng = np.random.default_rng(seed)
    firsts, lengths = 10 * np.arange(4) + rng.integers(3, size=4), rng.integers(4, size=4)
    parts = [
        f"{a}{rng.choice(['-', ' - ', ' to '])}{a + n}" if n else str(a)
        for a, n in zip(firsts, lengths, strict=True)
    ]
    expected = [k for a, n in zip(firsts, lengths, strict=True) for k in range(a, a + n + 1)]
    assert sweeps_in(str(rng.choice([",", "; ", " "])).join(parts)) == expected


def test_steps_belong_to_the_file_unless_rows_share_it(tmp_path):
    voltages = np.vstack([stepped_cell(seed=seed)[0] for seed in range(2)])
    np.savez(tmp_path / "a.npz", mV=voltages, dt_ms=0.1)
    np.savez(tmp_path / "b.npz", mV=voltages[:3], dt_ms=0.1)
    (tmp_path / "cells.csv").write_text("file,sweeps,steps\na,0-2,50:50\na,3-5,50:50\nb,1-2,50:50\n")
    _, second, alone = read_cell_table(tmp_path / "cells.csv").entries

    def levels(entry, shares_file):
        return {
            t.sweep: t.current.max() for t in read_entry(entry, ReadOptions(), None, shares_file=shares_file)
        }

    assert levels(second, True) == {3: 50, 4: 100, 5: 150} and levels(alone, False) == {1: 100, 2: 150}


def test_rows_of_one_cell_are_pooled_only_if_all_else_agrees(tmp_path):
    for name in "abcd":
        (tmp_path / f"{name}.abf").touch()
    (tmp_path / "cells.csv").write_text("file,cell,drug\na,1,no\nb,2,no\nc,1,no\nd,1,yes\n")
    assert read_cell_table(tmp_path / "cells.csv").groups() == [[0, 2], [1], [3]]


def test_a_recording_is_not_taken_for_such_a_table(tmp_path):
    preamble = "File,a.abf\n" + "".join(f"Setting {letter},on\n" for letter in "abcdefghijklmnopq")
    texts = [preamble + "0.1,-65.0\n" * 20, "cell,time,V\n" + "first,0.1,-65\n" * 100]
    for text in texts:
        (tmp_path / "trace.csv").write_text(text)
        assert not lists_cells(tmp_path / "trace.csv")
