"""A job that is stopped while it saves is finished by the same command."""

import os
from itertools import count
from pathlib import Path

import pytest
from cells import fast_cell, write_csv
from oracles import FAST

import mljax


class Killed(BaseException):
    pass


def kill_at(patch, stage):
    """Stop at the given change to the files, once saving has begun. As after SIGKILL, no more follow."""
    changes, saving = count(), []

    def guarded(real):
        def change(path, *arguments, **options):
            if Path(path).name.startswith("saving-"):
                saving.append(path)
            if saving and next(changes) >= stage:
                raise Killed
            return real(path, *arguments, **options)

        return change

    for name in ("touch", "replace", "unlink"):
        patch.setattr(Path, name, guarded(getattr(Path, name)))


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (["study", "--replicates", 16], {"estimates.csv", "estimates.png"}),
        (["study", "--replicates", 16, "--checkpoint", "kept"], {"estimates.csv", "estimates.png"}),
        (["fit", "cell.csv", "--params", "cell.json", "--free", "gamma"], {"fits.csv", "report.html"}),
    ],
)
def test_killed_at_every_stage_of_saving(cli, tmp_path, monkeypatch, command, files):
    write_csv(tmp_path / "cell.csv", fast_cell())
    (tmp_path / "cell.json").write_text(str(FAST.to_dict()).replace("'", '"'))
    monkeypatch.setattr("mljax.jobs.reports.report_page", lambda *_: "a page")
    monkeypatch.setattr("mljax.presentation.canvas.to_png", lambda _: b"a picture")
    for stage in count():
        out = tmp_path / f"out{stage}"
        with monkeypatch.context() as patch:
            kill_at(patch, stage)
            try:
                cli(*command, "--out", out)
                break
            except Killed:
                pass
        if (out / "result.json").exists():
            assert cli(*command, "--seed", 1, "--out", out).code == 2
        assert cli(*command, "--out", out).code == 0
        assert set(os.listdir(out)) == {"result.json", *files} and mljax.load(out)
    assert stage >= 7 and cli(*command, "--out", out).code == 2


def test_a_picture_in_the_way_is_refused_before_the_work(cli, tmp_path):
    (tmp_path / "estimates-1.png").write_text("mine")
    run = cli("study", "--duration", "200,400", "--out", tmp_path)
    assert (
        run.code == 2 and "estimates-1.png exists" in run.err and os.listdir(tmp_path) == ["estimates-1.png"]
    )


def test_ctrl_c_during_an_overwrite_leaves_the_old_files_or_the_new(cli, tmp_path, monkeypatch):
    def contents(folder):
        return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}

    monkeypatch.setattr("mljax.presentation.canvas.to_png", lambda _: os.urandom(8))
    command, real = ("study", "--replicates", 16, "--out", "out", "--overwrite"), Path.replace
    cli(*command)
    old = contents("out")
    for stage in count():
        moves = count()

        def replace(path, target, moves=moves, stage=stage):
            if Path(target).parent.name == "out" and next(moves) == stage:
                raise KeyboardInterrupt
            return real(path, target)

        monkeypatch.setattr(Path, "replace", replace)
        if cli(*command, "--seed", 1).code == 0:
            break
        assert contents("out") == old
    assert stage >= 3 and contents("out").keys() == old.keys() and mljax.load("out").seed == 1


def test_an_overwrite_leaves_no_picture_of_the_earlier_study(cli, tmp_path):
    cli("study", "--replicates", 16, "--out", "out")
    (tmp_path / "out" / "estimates-1.png").write_text("of a second design")
    cli("study", "--replicates", 16, "--out", "out", "--overwrite")
    assert [path.name for path in (tmp_path / "out").glob("*.png")] == ["estimates.png"]


@pytest.mark.parametrize(
    "command",
    [["study", "--replicates", 16], ["fit", "cell.csv", "--params", "cell.json", "--free", "gamma"]],
)
def test_the_result_survives_a_checkpoint_that_cannot_be_written(cli, tmp_path, monkeypatch, command):
    write_csv(tmp_path / "cell.csv", fast_cell())
    (tmp_path / "cell.json").write_text(str(FAST.to_dict()).replace("'", '"'))
    monkeypatch.setattr("mljax.jobs.reports.report_page", lambda *_: "a page")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "checkpoints").write_text("a file is in the way")
    run = cli(*command, "--out", "out")
    assert (
        run.code == 0 and "gamma" in run.out and "Cannot write checkpoints" in run.err and mljax.load("out")
    )
